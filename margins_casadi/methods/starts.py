"""Directions in which to look for the boundary, as unit vectors in whitened coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import null_space

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.boundary.bracket import Path
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.normal import output_gradient, slack_gradient
from margins_casadi.boundary.ray import sliding
from margins_casadi.boundary.space import Space, generic_direction, unit
from margins_casadi.methods.sqp import TangentPlane
from margins_casadi.sensitivity.derivatives import DerivativeError, forward_sensitivities, roughly
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator

# At most this many starts come from single states, and as many from modes.
_MOST_ROWS = 24
# With more states than this the modes are too many to choose from, and costly.
_MOST_MODES = 2 * _MOST_ROWS
# A singular value below this share of the largest is the integrator's error.
_NOISE = 1e-6
# A squared nonlinear share below this is rounding error: the equations are linear.
_LINEAR = 1e-12
# A start is tilted by this angle out of any plane of symmetry, where the SQP could stop at a point
# that is no minimum. Once the bounds stop it, it leans by the second to where it does most harm.
_TILT, _LEAN = 0.03, 0.25
# A fan all round has 16 rays in the plane and 26 in space. In four dimensions it would need 80.
_PLANE, _SPACE = 2, 3
# Rough normals span a direction only if its singular value is above this.
_SPANNED = 0.03
# Directions closer than this cosine count as one.
SAME = 0.97
# The boundary is rugged if, within this angle of a point, it curves this many times as fast as the
# margin's ball, by more than a rough normal's error; or if it turns by the last of these at all.
_CAP, _CURVATURE, _LEAST_TURN, _MOST_TURN = 0.3, 6.0, 0.05, 0.8
# A survey of that cap has two rays on each of this many rings, 0.0125 rad apart.
_CAP_RINGS = 24
# The equations' nonlinearity is measured in the first so many rows of a run.
_EARLY_ROWS = 200


class Directions:
    """The starts of one search: the user's, of length 1, or else ours, the most promising first.

    `tested` holds those that were tried.
    """

    def __init__(self, runs: Evaluator, given: list[Array] | None) -> None:
        self._runs, self._space, self._nominal = runs, runs.space, runs.nominal
        self._given = given and [self._space.whiten(direction) for direction in given]
        self.tested: list[Array] = []

    @cached_property
    def _worsening(self) -> tuple[Array, float]:
        """Found when first needed, since a search that only follows leads can spare its cost."""
        if self._given:
            return np.zeros(self._space.m), np.inf
        return worsening(self._runs, self._nominal)

    @property
    def _leading(self) -> Array:
        return self._worsening[0]

    @property
    def radius(self) -> float:
        """A guess of the distance to the boundary."""
        return self._worsening[1]

    def __iter__(self) -> Iterator[Array]:
        if self._given:
            yield from self._given
            return
        yield from (self._leading, -self._leading)
        for direction in self._others:
            yield from (direction, -direction)

    @cached_property
    def _others(self) -> list[Array]:
        """The directions that cost a forward solve, which a single start is spared."""
        others = from_sensitivities(self._runs, self._nominal)
        others += [unit(column) for column in self._space.cholesky.T]
        return distinct([self._leading, *others])[1:]

    def path(self, direction: Array, distance: float) -> Path:
        """Return the ray of a start that is to be followed to about that distance."""
        space = self._space
        direction = unit(direction + _TILT * generic_direction(space.m, 1))
        if not space.contains(space.nominal + space.unwhiten(direction) * distance):
            direction = unit(direction + _LEAN * self._leading)
        return sliding(space, space.unwhiten(direction))


def worsening(runs: Evaluator, nominal: Run) -> tuple[Array, float]:
    """Return the direction that most worsens the nominal response, by one adjoint solve.

    Worse is closer to a limit, or else further from linear. With the direction comes the distance
    at which the slack would be spent, or the nonlinearity be much greater.
    """
    simulator, space = runs.simulator, runs.space
    if space.m == 1:
        return np.ones(1), np.inf
    try:
        with runs.budget.spend("sensitivities"), np.errstate(all="ignore"):
            if (near := nominal.approach) is not None:
                gradient, size = -slack_gradient(simulator, nominal, near), near.slack
            else:
                time, seed, size = _most_nonlinear(simulator, nominal)
                gradient = output_gradient(simulator, nominal, time, seed)
                # An equilibrium that merely moves is no worse a response.
                gradient = gradient - simulator.model.pull_back(nominal.operating, equilibrium=seed)
    except (DerivativeError, np.linalg.LinAlgError):
        gradient = np.zeros(space.m)
    slope = space.slope(gradient)
    if not 0 < slope < np.inf:
        return generic_direction(space.m, 0), np.inf
    return space.whiten_normal(gradient), size / slope or np.inf


def _most_nonlinear(simulator: Simulator, run: Run) -> tuple[float, Array, float]:
    """Return when the equations are least linear, that measure's gradient there, and its size.

    Each equation's nonlinear part counts relative to its linear terms, so units cancel, and so
    do states that only ripple.
    """
    system, point, scale = simulator.model.after, run.operating, run.phases[-1].scale
    at_rest = system.jacobian(point.equilibrium, point.q)
    rows = range(0, min(run.t.size, _EARLY_ROWS), 2)
    terms = abs(at_rest) @ scale + SMALLEST
    parts = [
        system.residual(run.states[i], point.q) - at_rest @ (run.states[i] - point.equilibrium)
        for i in rows
    ]
    sizes = ((parts / terms) ** 2).sum(axis=1)
    k = int(np.argmax(sizes))
    if not sizes[k] > _LINEAR:
        return 0.0, generic_direction(scale.size, 0) / scale, 0.0
    change = system.jacobian(run.states[rows[k]], point.q) - at_rest
    return float(run.t[rows[k]]), change.T @ (parts[k] / terms**2), 3 * float(sizes[k])


def from_sensitivities(runs: Evaluator, nominal: Run) -> list[Array]:
    """Return the leading singular directions, and those that push single states or modes most."""
    simulator, space, nx = runs.simulator, runs.space, runs.simulator.model.nx
    if space.m == 1:
        return []
    runs.reporter.stage("choosing more starts")
    try:
        with runs.budget.spend("sensitivities"), np.errstate(all="ignore"):
            early = min(nominal.t[-1], simulator.nominal_scales.length)
            found = forward_sensitivities(simulator, roughly(nominal), early)[:, :nx]
            found = found @ space.inverse_cholesky
    except (DerivativeError, np.linalg.LinAlgError):
        return []
    scaled = found / np.maximum(np.abs(found).max(axis=(0, 2), keepdims=True), SMALLEST)
    _, values, leading = np.linalg.svd(scaled[::4].reshape(-1, space.m), full_matrices=False)
    directions = list(leading[:4][values[:4] > _NOISE * values[0]])
    start = found[0] if found[0].any() else found[-1]
    weight = np.linalg.norm(start, axis=1) / nominal.phases[-1].scale[:nx]
    directions += distinct(list(start[np.argsort(-weight)]))[:_MOST_ROWS]
    if nx <= _MOST_MODES and simulator.model.settles:
        point = nominal.operating
        chart = simulator.model.chart(simulator.model.after, point.equilibrium, point.q)
        modes = simulator.model.linearise(chart).real_modes()
        modes = chart.pull(np.pad(modes, ((0, 0), (0, chart.kept.size - chart.nx))))[:, :nx]
        directions += distinct(list(modes @ start))[:_MOST_ROWS]
    return directions


def is_axis(space: Space, direction: Array) -> bool:
    """Say whether a start changes a single parameter."""
    changes = np.abs(space.unwhiten(direction)) * space.units
    return bool(np.count_nonzero(changes > _NOISE * changes.max()) == 1)


def fan(size: int) -> list[Array]:
    """Return directions all round, if there are few enough parameters to afford them."""
    if size == _PLANE:
        return [np.array([np.cos(a), np.sin(a)]) for a in 0.1 + np.arange(16) * np.pi / 8]
    if size > _SPACE:
        return []
    return [unit(np.array(corner)) for corner in product((-1.0, 0, 1), repeat=size) if any(corner)]


def is_rugged(space: Space, plane: TangentPlane, normals: list[tuple[Array, Array]]) -> bool:
    """Say whether the `normals` seen near a plane, each at its point, turn as on a thin finger."""
    facing = space.whiten_normal(plane.normal)
    for at, other in normals:
        apart = space.length(at - plane.p) / plane.distance
        turn = np.linalg.norm(space.whiten_normal(other) - facing)
        if apart < _CAP and turn > min(_LEAST_TURN + _CURVATURE * apart, _MOST_TURN):
            return True
    return False


def cap(centre: Array) -> list[Array]:
    """Return directions close about one, nearest first."""
    tangents, rng = null_space(centre[None]), np.random.default_rng(0)
    found = []
    for tilt in np.linspace(0, _CAP, _CAP_RINGS + 1)[1:]:
        side = float(tilt) * (tangents @ unit(rng.standard_normal(size=(tangents.shape[1],))))
        found += [unit(centre + side), unit(centre - side)]
    return found


def distinct(directions: list[Array]) -> list[Array]:
    """Drop the directions that are zero, or along an earlier one in either sense."""
    kept: list[Array] = []
    for direction in map(unit, directions):
        if direction.any() and (not kept or np.abs(np.array(kept) @ direction).max() < SAME):
            kept.append(direction)
    return kept


def unexplored(normals: list[Array], size: int) -> Array | None:
    """Return a direction parallel to all the faces found so far, which must meet another."""
    if not normals:
        return None
    _, values, basis = np.linalg.svd(np.array(normals))
    rest = basis[np.count_nonzero(values > _SPANNED) :]
    return unit(rest.T @ (rest @ generic_direction(size, len(normals)))) if len(rest) else None
