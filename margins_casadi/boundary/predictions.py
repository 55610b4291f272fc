"""Directions in which the nominal run's linearisation in p predicts a loss.

A quantity c(p) that must stay positive reaches zero, to first order, at the distance c / |grad c|
along its gradient. Every direction here is a unit vector in whitened coordinates.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.norm import unit
from margins_casadi.boundary.normal import output_gradient, slack_gradient
from margins_casadi.boundary.space import generic_direction
from margins_casadi.numerics.functions import SQRT_EPSILON
from margins_casadi.sensitivity.derivatives import forward_sensitivities, roughly
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator


@dataclass(frozen=True)
class Predictor:
    """Suggests starts. With one parameter there is nothing to choose.

    Attributes
    ----------
    early_rows : int
        The equations' nonlinearity is measured in the first so many rows of the nominal run.
    max_entries : int
        The sensitivities of the limits are integrated until they hold this many numbers.
    """

    _evaluator: Evaluator
    early_rows: int = 200
    max_entries: int = 2**24

    def worsening(self) -> tuple[Array, float]:
        """Return the direction that most worsens the nominal response, by one adjoint solve.

        Worse is closer to a limit, or else further from linear. With the direction comes the
        distance at which the slack would be spent, or the nonlinearity be much greater.
        """
        evaluator, space = self._evaluator, self._evaluator.space
        if space.m == 1:
            return np.ones(1), np.inf
        found = evaluator.differentiate(self._worsening_gradient, evaluator.nominal)
        if found is None or not 0 < (slope := float(space.norm.dual(found[0]))) < np.inf:
            return generic_direction(space.m, 0), np.inf
        return space.norm.whiten_normal(found[0]), found[1] / slope or np.inf

    def _worsening_gradient(self, simulator: Simulator, run: Run) -> tuple[Array, float]:
        if (near := run.approach) is not None:
            return -slack_gradient(simulator, run, near), near.slack
        time, seed, size = self._most_nonlinear(simulator, run)
        # An equilibrium that merely moves is no worse a response.
        shift = simulator.model.pull_back(run.operating, equilibrium=seed)
        return output_gradient(simulator, run, time, seed) - shift, size

    def _most_nonlinear(self, simulator: Simulator, run: Run) -> tuple[float, Array, float]:
        """Return when the equations are least linear, that measure's gradient in x, and its size.

        The measure is the sum of squares of f(x) - J (x - x*), each relative to its equation's
        linear terms, so that units cancel.
        """
        system, point, scale = simulator.model.after, run.operating, run.phases[-1].scale
        at_rest = system.jacobian(point.equilibrium, point.q)
        times, states = run.t[: self.early_rows : 2], run.states[: self.early_rows : 2]
        terms = abs(at_rest) @ scale + SMALLEST
        parts = [system.residual(x, point.q) - at_rest @ (x - point.equilibrium) for x in states]
        sizes = ((parts / terms) ** 2).sum(axis=1)
        k = int(np.argmax(sizes))
        if not sizes[k] > run.rtol**2:  # the equations are linear, within the run's error
            return 0.0, generic_direction(scale.size, 0) / scale, 0.0
        change = system.jacobian(states[k], point.q) - at_rest
        return float(times[k]), change.T @ (parts[k] / terms**2), 3 * float(sizes[k])

    def sensitive(self, max_modes: int) -> list[list[Array]]:
        """Return three lists of directions, each with the strongest first, by one forward solve.

        They are the leading right singular vectors of the sensitivities, the directions that
        displace single states most, and those for single modes if there are at most `max_modes`.
        """
        evaluator, space, run = self._evaluator, self._evaluator.space, self._evaluator.nominal
        if space.m == 1:
            return []
        evaluator.stage("choosing more starts")
        model, nx = evaluator.simulator.model, evaluator.simulator.model.nx
        early = min(run.t[-1], evaluator.simulator.nominal_scales.length)
        if (found := evaluator.differentiate(forward_sensitivities, roughly(run), early)) is None:
            return []
        found = space.norm.whiten_gradient(found[:, :nx])
        scaled = found / np.maximum(np.abs(found).max(axis=(0, 2), keepdims=True), SMALLEST)
        _, values, leading = np.linalg.svd(scaled[::4].reshape(-1, space.m), full_matrices=False)
        start = found[0] if found[0].any() else found[-1]
        weight = np.linalg.norm(start, axis=1) / run.phases[-1].scale[:nx]
        groups = [leading[values > run.rtol * values[0]][:4], start[np.argsort(-weight)]]
        if nx <= max_modes and model.settles:
            chart = model.chart(model.after, run.operating.equilibrium, run.operating.q)
            modes = model.linearise(chart).real_modes()
            modes = chart.pull(np.pad(modes, ((0, 0), (0, chart.kept.size - chart.nx))))[:, :nx]
            groups.append(modes @ start)
        return [list(map(unit, group)) for group in groups]

    def towards_instability(self, reach: float) -> list[Array]:
        """Return the directions in which a mode's decay rate may vanish within `reach`."""
        simulator = self._evaluator.simulator
        with suppress(np.linalg.LinAlgError):
            if simulator.model.settles and simulator.model.m > 1:
                return self._within(*simulator.target.decay_gradients(), reach)
        return []

    def towards_limits(self, reach: float) -> list[Array]:
        """Return the directions in which a limit's slack, at any time, may vanish in `reach`."""
        evaluator, space, run = self._evaluator, self._evaluator.space, self._evaluator.nominal
        if (slack := evaluator.simulator.slack) is None or space.m == 1 or not run.t.size:
            return []
        rows = min(run.t.size, self.max_entries // (run.states.shape[1] * space.m) + 1)
        changes = evaluator.differentiate(forward_sensitivities, roughly(run), run.t[rows - 1])
        if changes is None:
            return []
        states, q = run.states[: min(rows, len(changes))], run.operating.q
        by_q, values = evaluator.simulator.model.derivatives(run.operating)["q"], slack(states, q)
        h, limits, nearest = SQRT_EPSILON * reach, np.arange(values.shape[1]), []
        steps = h * space.norm.unwhiten(np.eye(space.m)).T
        # Forward differences along the sensitivities, a block of rows at a time.
        blocks = min(values.size * space.m // self.max_entries + 1, len(states))
        for block in np.array_split(np.arange(len(states)), blocks):
            moved = [slack(states[block] + changes[block] @ it, q + by_q @ it) for it in steps]
            slopes = np.moveaxis(np.nan_to_num(np.array(moved) - values[block]) / h, 0, -1)
            slopes = space.norm.unwhiten_gradient(slopes)
            distances = values[block] / (space.norm.dual(slopes) + SMALLEST**0.5)
            best = distances.argmin(axis=0), limits
            nearest.append((distances[best], values[block][best], slopes[best]))
        distances, least, gradients = map(np.array, zip(*nearest, strict=True))
        best = distances.argmin(axis=0), limits
        return self._within(least[best], gradients[best], reach)

    def _within(self, values: Array, gradients: Array, reach: float) -> list[Array]:
        """Return the directions of descent of those quantities that may vanish, nearest first."""
        norm, gradients = self._evaluator.space.norm, np.nan_to_num(gradients, posinf=0, neginf=0)
        slopes = norm.dual(gradients)
        chosen = np.flatnonzero(values / reach < slopes)
        chosen = chosen[np.argsort(values[chosen] / slopes[chosen])]
        return [-norm.whiten_normal(gradients[i]) for i in chosen]
