"""The boundary's normal from nearby crossings, which needs no sensitivity."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import null_space

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Crossing, Path
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.sides import boundary_gradient
from margins_casadi.boundary.space import unit
from margins_casadi.sensitivity.derivatives import DerivativeError

# Up to this many parameters, a plane is fitted to crossings on both sides.
_TWO_SIDED = 3
# A normal that is off by less than this angle moves the margin by only 1e-5.
_LEAST_CONTRADICTION = 4e-3
# A contradiction must also be this many times the bend between the two sides, or it is a corner.
_BENDS = 3.0
# The crossings that are fitted lie within this angle of the ray.
_WIDEST_TILT = 0.03


def normal_from_sensitivities(runs: Evaluator, crossing: Crossing) -> Array | None:
    """Return the outward normal, of unit Euclidean length, or None if they give none."""
    inside, outside = runs.with_motion(crossing.inside_run), runs.with_motion(crossing.outside_run)
    try:
        with np.errstate(all="ignore"), runs.budget.spend("sensitivities"):
            key = tuple((it.p.tobytes(), it.rtol, it.brief) for it in (inside, outside))
            gradient = runs.unless_ready(
                key, partial(boundary_gradient, runs.simulator, runs.space, inside, outside)
            )
    except (DerivativeError, np.linalg.LinAlgError):
        return None
    if not np.isfinite(gradient).all() or not (outward := gradient @ (outside.p - inside.p)):
        return None
    return unit(gradient * np.sign(outward))


def normal_from_crossings(runs: Evaluator, crossing: Crossing) -> Array:
    """Return the outward normal of a plane fitted to nearby crossings."""
    space, p = runs.space, crossing.point
    sides = null_space(space.whitened(p)[None]).T
    # One side is enough for the margin, and with many parameters it halves a large cost.
    tilts = [np.zeros(space.m), *sides, *(-sides if space.m <= _TWO_SIDED else ())]
    points = np.array([_tilted(runs, crossing, tilt) for tilt in tilts])
    normal = space.unwhiten_normal(np.linalg.svd(points - points.mean(axis=0))[2][-1])
    return np.asarray(normal * np.sign(normal @ (crossing.outside - p)))


def _tilted(runs: Evaluator, crossing: Crossing, tilt: Array) -> Array:
    """Return, in whitened coordinates, the boundary a little way off a crossing's ray."""
    space, p = runs.space, crossing.point
    width = space.length(crossing.outside - p) / space.distance(p)
    # The error of the slope is width / reach from the brackets, and reach from the curvature.
    reach = min(width**0.5, _WIDEST_TILT)
    aim = space.clip(p + reach * space.distance(p) * space.unwhiten(tilt))
    bracket = Bracket(runs, Path.ray(space, aim - space.nominal, slide=True))
    found = bracket.enclose(1.0, reach if tilt.any() else width, crossing.inside_run.rtol, 2.0)
    if not found or not (near := bracket.narrow_relative(width / 10)).is_lost:
        raise DerivativeError("neither the sensitivities nor nearby crossings show its slope")
    return space.whitened(near.point)


def is_contradicted(runs: Evaluator, crossing: Crossing, normal: Array, towards: Array) -> bool:
    """Say whether the crossings on both sides lie on a line that a normal is not square to.

    Sensitivities miss the jump at a switch, and then give a wrong normal without failing.
    """
    space = runs.space
    radial, side = unit(space.whitened(crossing.point)), space.whiten(towards)
    side = unit(side - radial * (radial @ side))
    try:
        left, middle, right = (_tilted(runs, crossing, s * side) for s in (-1, 0, 1))
    except DerivativeError:
        return False
    slopes = np.array([unit(middle - left), unit(right - middle)]) @ space.whiten_normal(normal)
    return bool(
        np.abs(slopes).min() > max(_BENDS * abs(slopes[0] - slopes[1]), _LEAST_CONTRADICTION)
    )
