"""G and DG of a problem with time, switches or events, from replays of its runs.

No fixed graph can follow the events, so these Functions call back into Python.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._callbacks import ColumnCallback
from margins_casadi._checks import SMALLEST, Array
from margins_casadi.flow.stepper import GRID
from margins_casadi.sensitivity.derivatives import (
    DerivativeError,
    Tangents,
    forward_sensitivities,
    weights_of,
)
from margins_casadi.sensitivity.peak import Peak, PeakSettings, default_rtol, differenced
from margins_casadi.sensitivity.refinement import grid_maximum
from margins_casadi.sensitivity.replay import Replay
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator


class Replayed:
    """Has the methods of `Reciprocal`. DG is a central difference of G in each parameter."""

    def __init__(self, simulator: Simulator, rtol: float) -> None:
        self._simulator, self._rtol, self._nx = simulator, rtol, simulator.model.nx
        self._settings = PeakSettings(rtol)

    def peak(self, run: Run) -> Peak:
        """Return the peak of the sensitivities of a run that has an operating point."""
        simulator, nx = self._simulator, self._nx
        if not run.t.size:
            return Peak(run, np.nan, 0.0, np.zeros(0))
        model, path = simulator.model, forward_sensitivities(simulator, run)
        given, length = model.derivatives(run.operating), run.t[-1]
        longest = self._settings.length_range * length if run.recovered and model.settles else 0
        # A run can be at rest long before its sensitivities are.
        while length < longest:
            late, length = path[-GRID // 2 :, :nx], 4 * max(length, run.t[-1])
            # Along a family of equilibria, their limit is not that of the operating point.
            final = late[-1] if model.symmetries(model.after).is_free else given["equilibrium"][:nx]
            transient = self._norms(late - final).max()
            if self._settings.is_final(self._norms(path).max(), np.abs(final).sum(), transient):
                break
            longer = simulator.run_aside(run.p, run.rtol, least=length, checked=run.checked)
            if not longer.recovered:
                break
            run, path = longer, forward_sensitivities(simulator, longer)
        return self._highest(run, path, given["q"])

    def _highest(self, run: Run, path: Array, dq: Array) -> Peak:
        replay = Replay(self._simulator, run, -1)
        tangents, norms = Tangents(self._simulator, replay, dq), self._norms(path)
        best = float(norms.max()), float(run.t[np.argmax(norms)]), path[np.argmax(norms)]
        rises = np.diff(norms, prepend=norms[0], append=norms[-1])
        is_jump = np.array([False, *map(replay.is_jump, range(norms.size))])
        rises[is_jump] = 0
        # A local maximum can exceed its sample by about the greater of the adjacent differences.
        bounds = (norms + np.maximum(rises[:-1], -rises[1:])) * (rises[:-1] >= 0) * (rises[1:] <= 0)
        for row in np.argsort(-bounds)[: self._settings.candidates]:
            for first in (row - 1, row) if bounds[row] > best[0] else ():
                if 0 <= first < norms.size - 1 and not is_jump[first + 1]:
                    found = self._within(replay, tangents, int(first), path[first])
                    best = max(best, found, key=lambda it: it[0])
        return Peak(run, *best)

    def _norms(self, path: Array) -> Array:
        return np.asarray(np.abs(path[:, : self._nx]).sum(axis=(1, 2)))

    def _within(
        self, replay: Replay, tangents: Tangents, row: int, change: Array
    ) -> tuple[float, float, Array]:
        """Return the greatest norm between a row and the next, its time and its sensitivities."""
        segment, bundle = replay.segment_from(row), np.c_[replay.states[row], change]
        start, length = replay.times[row], replay.times[row + 1] - replay.times[row]
        for _ in range(self._settings.levels):
            bundles = np.r_[bundle[None], tangents.advance(segment, bundle, start, length)]
            norms, spacing = self._norms(bundles[:, :, 1:]), length / GRID
            value, index, first, is_smooth = grid_maximum(ca.DM(norms), self._settings.noise)
            found = float(value), float(start + index * spacing), bundles[norms.argmax(), :, 1:]
            if is_smooth:
                break
            bundle, start, length = bundles[int(first)], start + int(first) * spacing, 2 * spacing
        return found

    def gradient(self, peak: Peak) -> Array:
        """Return the gradient of a peak's norm in p."""
        run, nominal = peak.run, self._simulator.problem.nominal
        sizes = np.maximum(np.abs(run.p), np.abs(nominal))
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        growth = np.maximum(1, sizes * weights_of(peak.bundle, run.phases[-1].scale))
        # G varies over sizes / growth, and its relative error is noise * growth. The best step of a
        # central difference is the cube root of that error.
        steps = sizes / growth * np.minimum(np.cbrt(self._settings.noise * growth), 0.5)
        # G is nearly linear close to the boundary, where the norm is not.
        slopes = np.array([self._slope(peak, step) for step in np.diag(steps)])
        return np.asarray(-slopes * peak.norm**2)

    def _slope(self, peak: Peak, step: Array) -> float:
        """Return the derivative of 1 / norm along a step, from runs with the same outcome."""
        run, (lower, upper) = peak.run, self._simulator.problem.bounds or (-np.inf, np.inf)
        shortest = self._rtol * step.max()
        while step.max() > shortest:
            places = [np.clip(run.p + side * step, lower, upper) for side in (1, -1)]
            runs = [self._simulator.run_aside(p, run.rtol, checked=run.checked) for p in places]
            if all(it.verdict.outcome is run.verdict.outcome and it.t.size for it in runs):
                ahead, behind = (1 / max(self.peak(it).norm, SMALLEST) for it in runs)
                return float((ahead - behind) / ((places[0] - places[1]).sum() or 1.0))
            step = step / 4
        raise DerivativeError("the outcome changes too close by for DG's differences")

    @property
    def functions(self) -> tuple[ca.Function, ca.Function]:
        """G and DG. They hold the simulator, so they would never be freed if it kept them."""
        simulator, m = self._simulator, self._simulator.model.m
        lower, upper = simulator.problem.bounds or (-np.inf, np.inf)

        @lru_cache(2)
        def peak_at(key: bytes) -> Peak | None:
            p = np.frombuffer(key)
            is_within = ((lower <= p) & (p <= upper)).all()
            run = simulator.run(p, self._rtol, checked=True) if is_within else None
            if run is not None and run.phases and run.verdict.outcome == "solver_failure":
                raise DerivativeError(run.verdict.reason)
            return self.peak(run) if run is not None and run.t.size else None

        def g(p: Array) -> Any:
            if (peak := peak_at(p.tobytes())) is None:
                return np.nan
            return (1 if peak.run.recovered else -1) / peak.norm if peak.norm else np.inf

        def dg(p: Array) -> Any:
            if (peak := peak_at(p.tobytes())) is None:
                return np.full(m, np.nan)
            return -g(p) / peak.norm * self.gradient(peak) if peak.norm else np.zeros(m)

        slope = _Called("DG", dg, simulator, None)
        return _Called("G", g, simulator, slope), slope


class _Called(ColumnCallback):
    """G, whose Jacobian is its `slope`, or DG, which has none. A pickle holds only the problem."""

    def __init__(
        self, name: str, value: Callable[[Array], Any], simulator: Simulator, slope: Any
    ) -> None:
        self._simulator, self._slope = simulator, slope
        m = simulator.model.m
        super().__init__(name, value, "p", m, (m if slope is None else 1, 1))

    def eval(self, arguments: Any) -> Any:
        try:
            return super().eval(arguments)
        except (DerivativeError, np.linalg.LinAlgError) as error:
            raise RuntimeError(
                f"{self.name()} could not be evaluated, because {error}. Check that the model is "
                "defined all along the run, which simulate(problem, p) shows"
            ) from None

    def derivative(self, column: ca.MX) -> Any:
        if self._slope is None:
            return differenced(self, column, self._simulator)
        return self._slope(column).T

    def __reduce__(self) -> tuple[Any, ...]:
        which = 1 if self._slope is None else 0
        return _unpickled, (self._simulator.problem, self._simulator.settings, which)


def _unpickled(problem: Any, settings: Any, which: int) -> ca.Function:
    simulator = Simulator.of(problem, settings)
    return Replayed(simulator, default_rtol(simulator)).functions[which]
