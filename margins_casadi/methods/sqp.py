"""The parts of one SQP step: the tangent plane, the way back to the boundary, and BFGS."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary import ray
from margins_casadi.boundary.bracket import Crossing
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.space import Space, unit

# A bracket this wide, relative to its distance, is good enough for a first step.
WIDEST = 5e-3
# A ray is followed from this share of the present distance to this multiple of it.
_NEAREST, _FURTHEST = 0.3, 1.5
# A step shorter than this many bracket widths shows only their noise.
_LEAST_STEP = 3.0
# Normals with a smaller cosine than this belong to different faces.
_SAME_FACE = 0.5
# Powell's value: the curvature along a step may fall to this share of what was expected.
_DAMPING = 0.2
# The estimate's eigenvalues stay within this factor of the metric's, so that each QP is well posed.
_MOST_CURVATURE = 1e3
# A bracket resolves this share of the gain that its step expects.
RESOLVED = 0.1


@dataclass(frozen=True)
class TangentPlane:
    """The boundary, linearised at a crossing.

    `p` is the crossing's middle and `width` its relative width. `projection` is the closest point
    of the plane, and `stationarity` the relative distance from `p` to that: the angle between the
    normal and the ray, which is zero at a closest point. The plane at the tip of a `corner` is the
    mean of those of its faces.
    """

    crossing: Crossing
    p: Array
    distance: float
    width: float
    normal: Array
    projection: Array
    stationarity: float
    corner: tuple[TangentPlane, ...] = ()

    @staticmethod
    def at(oracle: Oracle, crossing: Crossing, normal: Array | None = None) -> TangentPlane:
        """Linearise the boundary at a crossing."""
        space, p = oracle.space, (crossing.point + crossing.outside) / 2
        normal = oracle.normal(crossing) if normal is None else normal
        projection, distance = oracle.project(normal, p), space.distance(p)
        oracle.normals.append((p, normal))
        width = space.length(crossing.outside - crossing.point) / distance
        stationarity = space.length(projection - p) / distance
        return TangentPlane(
            crossing.without_motion(), p, distance, width, normal, projection, stationarity
        )


def retract(
    oracle: Oracle, plane: TangentPlane, step: Array, hessian: Array, finest: float
) -> Crossing | None:
    """Find the boundary on the ray through the end of a step along a plane.

    `hessian` is whitened. The bracket is as narrow as the step's gain needs, down to `finest`.
    None means that the ray recovers well past the plane.
    """
    space, target = oracle.space, plane.p + step
    # The gain falls with the square of the step, and the bracket must resolve it.
    gain = space.length(step) / plane.distance * plane.stationarity / 2
    width = float(np.clip(RESOLVED * min(gain, plane.stationarity**2), finest, WIDEST))
    moved = space.whiten(step)
    bending = float(moved @ (hessian @ moved - moved))
    expected = max(space.distance(target) ** 2 + bending, 0.0) ** 0.5
    guess = ray.Guess(
        target,
        max(expected, _NEAREST * plane.distance),
        plane.distance,
        spread=max(gain / 3, plane.width / 2),
    )
    return crossing_through(oracle, guess, width)


def crossing_through(oracle: Oracle, guess: ray.Guess, width: float) -> Crossing | None:
    """Find the boundary on the ray through a guess, unless that recovers well past it."""
    if np.array_equal(guess.p, oracle.nominal):
        return None
    path = ray.towards(oracle.space, guess.p)
    return ray.crossing_near(oracle.runs, path, guess, width, furthest=_FURTHEST * guess.scale)


def bfgs_update(space: Space, hessian: Array, old: TangentPlane, new: TangentPlane) -> Array:
    """Return the whitened Hessian of the Lagrangian, updated along the boundary only."""
    before, after = space.whiten_normal(old.normal), space.whiten_normal(new.normal)
    step, mean = space.whitened(new.p) - space.whitened(old.p), unit(before + after)
    step -= mean * (mean @ step)
    noise = _LEAST_STEP * max(old.width, new.width) * new.distance
    if np.linalg.norm(step) < noise or before @ after < _SAME_FACE:
        return hessian
    # The multiplier comes from the parameters that are not held by a bound.
    free = space.is_free(new.projection)
    row = (space.cholesky.T @ after)[free]
    pull = (space.metric @ (new.projection - space.nominal))[free]
    multiplier = (row @ pull) / (row @ row or 1)

    values, vectors = np.linalg.eigh(
        damped_bfgs(hessian, step, step - multiplier * (after - before))
    )
    return np.asarray((vectors * np.clip(values, 1 / _MOST_CURVATURE, _MOST_CURVATURE)) @ vectors.T)


def damped_bfgs(hessian: Array, step: Array, change: Array) -> Array:
    """Return a Hessian that has learnt the gradient's `change` over a step.

    A boundary may curve either way, so the update is damped to stay positive definite
    (Powell, 1978).
    """
    predicted = hessian @ step
    seen, expected = step @ change, step @ predicted
    if seen < _DAMPING * expected:
        blend = (1 - _DAMPING) * expected / (expected - seen)
        change = blend * change + (1 - blend) * predicted
    updated = hessian + np.outer(change, change) / (step @ change)
    return np.asarray(updated - np.outer(predicted, predicted) / expected)
