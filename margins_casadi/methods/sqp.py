"""The local model of the boundary: its tangent plane, and a BFGS estimate of its curvature."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Crossing
from margins_casadi.boundary.candidate import Candidate, Face
from margins_casadi.boundary.norm import unit
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.space import Space
from margins_casadi.results import Iteration


@dataclass(frozen=True)
class TangentPlane:
    """The boundary, linearised at a crossing.

    Attributes
    ----------
    p, distance, width : ndarray, float, float
        The crossing's middle, the distance to that, and its width relative to the distance.
    projection : ndarray
        The plane's closest point.
    stationarity : float
        The relative distance from `p` to the projection. It is the angle between the normal and
        the ray, which is zero at a closest point.
    corner : tuple of Face
        At a corner, the faces whose mean this plane is.
    gain_fraction : float
        The bracket of a trial resolves this fraction of the decrease that the step predicts.
    """

    gain_fraction: ClassVar[float] = 0.1

    crossing: Crossing
    p: Array
    distance: float
    width: float
    normal: Array
    projection: Array
    stationarity: float
    corner: tuple[Face, ...] = ()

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

    def turn(self, space: Space, normal: Array) -> float:
        """Return how far another normal is from this one, both whitened: their angle, if small."""
        one, other = map(space.norm.whiten_normal, (self.normal, normal))
        return float(np.linalg.norm(one - other))

    def confirmed(self, oracle: Oracle, history: list[Iteration]) -> Candidate:
        """Confirm the crossing's two sides at a far tighter tolerance, and record that."""
        it = self.crossing
        bracket = oracle.bracket(it.path, {it.low: it.inside_run, it.high: it.outside_run})
        sides = bracket.confirm(oracle.tol * it.distance * (1 - oracle.tol))
        oracle.record(history, sides.point, residual=self.stationarity)
        inside, outside = sides.inside_run, sides.outside_run
        return Candidate(inside, outside, self.normal, tuple(history), corner=self.corner)


class Curvature:
    """The Hessian of the Lagrangian of half the squared distance, in whitened coordinates.

    Attributes
    ----------
    max_turn : float
        Unit normals that differ by more than this belong to different faces, and give no update.
    max_eigenvalue : float
        The eigenvalues stay between this and its reciprocal, so that each QP is well posed.
    damping : float
        The curvature along a step may fall to this fraction of its estimate (Powell, 1978).
    """

    max_turn, max_eigenvalue, damping = 1.0, 1e3, 0.2

    def __init__(self, space: Space) -> None:
        self._space, self.whitened = space, np.eye(space.m)

    @property
    def hessian(self) -> Array:
        """The Hessian in the parameters' own units."""
        norm = self._space.norm
        return norm.unwhiten_gradient(norm.unwhiten_gradient(self.whitened).T)

    def update(self, old: TangentPlane, new: TangentPlane) -> None:
        """Make a BFGS update with the tangential part of the step between two planes."""
        space, norm = self._space, self._space.norm
        before, after = norm.whiten_normal(old.normal), norm.whiten_normal(new.normal)
        step, mean = norm.whiten(new.p - old.p), unit(before + after)
        step -= mean * (mean @ step)
        noise = (old.width + new.width) * new.distance
        if np.linalg.norm(step) <= noise or old.turn(space, new.normal) > self.max_turn:
            return
        # The multiplier comes from the parameters that are not held by a bound.
        free, offset = space.is_free(new.projection), new.projection - space.nominal
        row, slope = norm.unwhiten_gradient(after)[free], norm.gradient(offset)[free]
        multiplier = norm.length(offset) * (row @ slope) / (row @ row or 1)
        updated = damped_bfgs(self.whitened, step, step - multiplier * (after - before))
        values, vectors = np.linalg.eigh(updated)
        values = np.clip(values, 1 / self.max_eigenvalue, self.max_eigenvalue)
        self.whitened = (vectors * values) @ vectors.T


def damped_bfgs(hessian: Array, step: Array, change: Array) -> Array:
    """Return the BFGS update for a gradient's `change` over a step, damped to stay definite."""
    predicted = hessian @ step
    seen, expected = step @ change, step @ predicted
    if seen < Curvature.damping * expected:
        blend = (1 - Curvature.damping) * expected / (expected - seen)
        change = blend * change + (1 - blend) * predicted
    updated = hessian + np.outer(change, change) / (step @ change)
    return np.asarray(updated - np.outer(predicted, predicted) / expected)
