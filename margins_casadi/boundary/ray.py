"""Crossings on a ray from the nominal value: the first one, or one near a guess."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import COARSE, Bracket, Crossing, Path
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.failure import no_boundary
from margins_casadi.boundary.scan import scan
from margins_casadi.boundary.space import Space
from margins_casadi.flow.stepper import GRID
from margins_casadi.numerics.functions import ABOVE_ROUNDING, EPSILON

# The first step changes the parameters by this share of their size.
_FIRST_SHARE = 0.25
# The response to a step is proportional if it is within this fraction of twice that to its half.
_NONLINEARITY = 0.3
# In first steps: beyond the first of these a ray takes long strides, and at the second it ends.
_FAR, _FURTHEST = 1e4, 1e9
# A parameter on a bound aims this many times as far, so that it stays there along the ray.
_OVERSHOOT = 1.5
# A first step of unknown size is cut by this factor, at most so often.
_CUT, _MOST_CUTS = 8, 12
# A ray is narrowed anew for at most this many earlier losses.
_MOST_LOSSES = 20
# A parameter is on a bound if it agrees with it to this share.
_ON_BOUND = 1e-12
# The tolerance near a guess resolves this part of its first step, or else the bracket's width.
_STEP_PARTS = 300
# A lead from an earlier search is followed out to this multiple of its expected distance.
LEAD_REACH = 3.0


def first_radius(runs: Evaluator, direction: Array, bracket: Bracket | None = None) -> float:
    """Guess a distance along a direction, of length 1, that is short but not negligible.

    A run on the way that does not recover is added to the direction's `bracket`.
    """
    space = runs.space
    spans = np.where(np.isfinite(space.upper - space.lower), space.upper - space.lower, 0)
    sizes, weights = np.abs(space.nominal) * space.units, space.whiten(direction) ** 2
    # Beside the other parameters, a value of the size of their rounding error is zero.
    sizes = np.where(sizes > ABOVE_ROUNDING * EPSILON * sizes.max(), sizes, spans / 4 * space.units)
    if weights @ (sizes > 0) > COARSE:
        return _FIRST_SHARE * float(weights @ sizes)
    # Nothing tells the parameters' units, so come in until the response is simply proportional.
    first = radius = _FIRST_SHARE * space.length(direction / np.linalg.norm(direction))
    for _ in range(_MOST_CUTS):
        if _is_proportional(runs, direction, radius, bracket):
            return radius
        radius /= _CUT
    return first


def _is_proportional(
    runs: Evaluator, direction: Array, radius: float, bracket: Bracket | None
) -> bool:
    space, found = runs.space, []
    for s in (radius, radius / 2):
        s = min(s, bracket.path.end) if bracket else s
        p = space.clip(space.nominal + s * direction)
        found.append(run := runs.run(p, runs.loose_rtol(p), brief=False))
        if bracket is not None and not run.recovered:
            bracket.probes[s] = run
    if not all(run.recovered for run in found):
        return False
    times = found[1].t
    far, near = (run.at(times) - runs.simulator.nominal_run.at(times) for run in found)
    # After the response has peaked, oscillations drift out of phase for any step.
    rows = (
        2 * int(np.argmax(np.linalg.norm(near, axis=1) >= np.linalg.norm(near, axis=1).max() / 2))
        + GRID
    )
    far, near = far[:rows], near[:rows]
    # The error of the interpolation is the same in both, and so is not twice as large in one.
    return bool(np.linalg.norm(far - 2 * near) < _NONLINEARITY * np.linalg.norm(far))


def radii(first: float, *, quickly: bool = False) -> Iterator[float]:
    """Yield growing distances, up to a billion times the first."""
    radius = first
    while radius < _FURTHEST * first:
        yield radius
        radius *= 4 if quickly or radius > _FAR * first else 2
    yield _FURTHEST * first


def go_out(runs: Evaluator, direction: Array, *, slide: bool) -> Bracket:
    """Follow a direction of length 1 until some run does not recover."""
    path = Path.ray(runs.space, direction, slide=slide)
    bracket = Bracket(runs, path, runs.nominal)
    first = first_radius(runs, direction, bracket)
    # Long strides first, since a scan follows; the places between only if those find nothing.
    for radius in chain(radii(first, quickly=True), radii(first)):
        s = min(radius, path.end)
        if s >= bracket.high or not bracket.explore(s).recovered:
            break
    if not bracket.is_closed and not (s > 0 and scan(bracket, s)):
        runs.verified(bracket.probes[max(bracket.probes)])
        raise no_boundary(runs.space.distance(path.at(s)), "along the direction", s == path.end)
    return bracket


def first_crossing(bracket: Bracket) -> Crossing:
    """Return a coarse crossing with no loss found before it, once some run has not recovered."""
    for _ in range(_MOST_LOSSES):
        bracket.come_back(np.inf)
        crossing = bracket.narrow_relative(COARSE, leeway=3)
        if not scan(bracket, crossing.low):
            break
    return crossing


def sliding(space: Space, direction: Array) -> Path:
    """Return the ray along a direction that, where it meets a bound, goes on along it."""
    return Path.ray(space, direction, slide=True)


def towards(space: Space, p: Array) -> Path:
    """Return the ray through a value other than the nominal one, which keeps its active bounds."""
    is_active = np.isclose(p, space.lower, _ON_BOUND, 0) | np.isclose(p, space.upper, _ON_BOUND, 0)
    return sliding(space, (p - space.nominal) * np.where(is_active, _OVERSHOOT, 1))


@dataclass(frozen=True)
class Guess:
    """The boundary is expected near `p`, at a `distance` that may be off by a share `spread`.

    `scale` is a distance that is known to be of the right size.
    """

    p: Array
    distance: float
    scale: float
    spread: float


def crossing_near(
    runs: Evaluator, path: Path, guess: Guess, width: float, *, furthest: float
) -> Crossing | None:
    """Bracket the boundary on a path to a relative `width`, by stepping out from a guess.

    None means that the path recovers as far as the distance `furthest`.
    """
    space, bracket = runs.space, Bracket(runs, path)
    if not (s := path.reach(space, guess.distance)):
        return None  # the bounds leave no room
    beyond = path.reach(space, guess.distance * (1 + max(guess.spread, 0.9 * width)))
    step = max(beyond - s, width * s / 2)
    rtol = runs.rtol_for(max(width, step / s / _STEP_PARTS) * guess.scale, guess.p)
    if not bracket.enclose(s, step, rtol, path.reach(space, furthest)):
        return None
    return bracket.narrow_relative(width)
