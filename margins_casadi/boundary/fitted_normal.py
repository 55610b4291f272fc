"""The boundary's normal at a crossing: by an adjoint solve, or fitted to nearby crossings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Crossing, Path
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.norm import unit
from margins_casadi.boundary.sides import boundary_gradient
from margins_casadi.sensitivity.derivatives import DerivativeError


def normal_from_sensitivities(evaluator: Evaluator, crossing: Crossing) -> Array | None:
    """Return the outward normal, of unit Euclidean length, or None if they give none."""
    inside, outside = map(evaluator.with_motion, (crossing.inside_run, crossing.outside_run))
    gradient = evaluator.differentiate(boundary_gradient, evaluator.space, inside, outside)
    if gradient is None or not np.isfinite(gradient).all():
        return None
    outward = gradient @ (outside.p - inside.p)
    return unit(gradient * np.sign(outward)) if outward else None


@dataclass(frozen=True)
class PlaneFit:
    """Finite differences of the boundary, between the crossings of slightly tilted rays.

    Attributes
    ----------
    max_central : int
        Up to this many parameters the differences are central. One side halves a large cost.
    max_tilt : float
        The greatest angle between the rays.
    significance : float
        A slope counts if it is this many times the bend between the two sides. Less is a corner.
    """

    _evaluator: Evaluator
    max_central: int = 3
    max_tilt: float = 0.03
    significance: float = 3.0

    def normal(self, crossing: Crossing) -> Array:
        """Return the outward normal of the least-squares plane."""
        space, p = self._evaluator.space, crossing.point
        sides = null_space(space.whitened(p)[None]).T
        tilts = [np.zeros(space.m), *sides, *(-sides if space.m <= self.max_central else ())]
        points = np.array([self._tilted(crossing, tilt) for tilt in tilts])
        normal = space.norm.unwhiten_normal(np.linalg.svd(points - points.mean(axis=0))[2][-1])
        return np.asarray(normal * np.sign(normal @ (crossing.outside - p)))

    def contradicts(self, crossing: Crossing, normal: Array, towards: Array) -> bool:
        """Say whether the crossings on both sides lie on a line that is not orthogonal to a normal.

        Sensitivities miss the jump at a hidden switch, and give a wrong normal without failing.
        """
        space = self._evaluator.space
        radial, side = unit(space.whitened(crossing.point)), space.norm.whiten(towards)
        side = unit(side - radial * (radial @ side))
        try:
            left, middle, right = (self._tilted(crossing, s * side) for s in (-1, 0, 1))
        except DerivativeError:
            return False
        chords = np.array([unit(middle - left), unit(right - middle)])
        slopes = chords @ space.norm.whiten_normal(normal)
        # An angle a costs the margin a^2 / 2.
        harmless = (2 * self._evaluator.limits.tol) ** 0.5
        return bool(np.abs(slopes).min() > max(self.significance * np.ptp(slopes), harmless))

    def _tilted(self, crossing: Crossing, tilt: Array) -> Array:
        """Return, in whitened coordinates, the boundary a little way off a crossing's ray."""
        space, p = self._evaluator.space, crossing.point
        width = space.length(crossing.outside - p) / space.distance(p)
        # The error of the slope is width / angle from the brackets, and angle from the curvature.
        angle = min(width**0.5, self.max_tilt)
        aim = space.clip(p + angle * space.distance(p) * space.norm.unwhiten(tilt))
        bracket = Bracket(self._evaluator, Path.ray(space, aim - space.nominal))
        found = bracket.enclose(1.0, angle if tilt.any() else width, crossing.inside_run.rtol, 2.0)
        if not found or not (near := bracket.narrow_relative(width / 10)).is_lost:
            raise DerivativeError("neither the sensitivities nor nearby crossings show its slope")
        return space.whitened(near.point)
