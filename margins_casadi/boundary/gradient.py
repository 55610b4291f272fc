"""The margin's derivative in each nominal value, by the envelope theorem.

A nominal value that is varied moves the centre of the margin's ball, so the closest point gives
its derivative. One that is held moves the boundary, so its derivative takes the boundary's normal
in the space of all the parameters: one adjoint solve for each face that holds the point.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Crossing, Path
from margins_casadi.boundary.candidate import Face
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.fitted_normal import normal_from_sensitivities
from margins_casadi.boundary.space import generic_direction
from margins_casadi.slicing import Slice


class NoGradientError(Exception):
    """The margin has no derivative that could be found. The text says why."""


class Gradients:
    """Differentiates the answers of one search, within that search's budget.

    Attributes
    ----------
    angle_error : float
        A normal, and a closest point's direction, are accurate to this multiple of sqrt(tol).
    agreement : float
        The relative tolerance between an adjoint and the finite difference that tests it.
    """

    angle_error, agreement = 3.0, 0.02

    def __init__(self, evaluator: Evaluator, cut: Slice, *, use_adjoint: bool) -> None:
        self._sliced, self._space, self._cut = evaluator, evaluator.space, cut
        self._tol, self._use_adjoint = evaluator.limits.tol, use_adjoint
        self._angle = self.angle_error * self._tol**0.5

    def on_ray(self, point: Array, face: Face) -> Array:
        """Return the gradient of the distance to a point, along a ray of fixed direction."""
        normal, step = self._whole_normal(face), point - self._space.nominal
        if not (rate := normal[self._cut.varied] @ step) > 0:
            raise NoGradientError("the ray does not pass through the boundary")
        return np.asarray(-normal * self._space.length(step) / rate + 0.0)

    def of_margin(self, point: Array, faces: Sequence[Face]) -> Array:
        """Return the gradient of the distance to a closest point that these faces hold."""
        space, cut = self._space, self._cut
        if not space.distance(point):
            raise NoGradientError("the margin is zero")
        slope = space.norm.gradient(point - space.nominal)
        gradient = cut.pad(-slope)
        if cut.held:
            normals = np.array([self._whole_normal(face) for face in faces])
            weights = self._multipliers(point, slope, normals[:, cut.varied])
            gradient[cut.held] = -weights @ normals[:, cut.held]
        return gradient + 0.0

    def _multipliers(self, point: Array, slope: Array, normals: Array) -> Array:
        """Return the faces' Lagrange multipliers: slope = sum of their and the bounds' normals."""
        space, axes = self._space, np.eye(self._space.m)
        near = self._tol * space.distance(point) / space.units
        walls = [*axes[point - space.lower <= near], *-axes[space.upper - point <= near]]
        columns = space.norm.whiten_gradient(np.array([*normals, *walls])).T
        lengths = np.linalg.norm(columns, axis=0)
        weights, miss = nnls(columns / lengths, space.norm.whiten_gradient(slope))
        if miss > self._angle:
            raise NoGradientError("the boundary is not smooth at the point")
        return np.asarray((weights / lengths)[: len(normals)])

    def _whole_normal(self, face: Face) -> Array:
        """Return a face's outward normal in all the parameters, of any length."""
        cut, space = self._cut, self._space
        if face.normal is None:
            raise NoGradientError("the normal is missing")
        if not cut.held:
            return cut.pad(face.normal)
        line = _Line(self._whole, cut, face, space.distance(face.inside.p))
        crossing = line.crossing(self._tol)
        normal = normal_from_sensitivities(self._whole, crossing) if self._use_adjoint else None
        if normal is not None and self._is_valid(normal, face.normal, line):
            return normal
        self._sliced.stage("finding the gradient by differences")
        normal = cut.pad(face.normal / (face.normal @ line.step[cut.varied]))
        for i in cut.held:
            normal[i] = -line.shift(self._sizes[i] * np.eye(normal.size)[i]) / self._sizes[i]
        return normal

    def _is_valid(self, normal: Array, known: Array, line: _Line) -> bool:
        """Say whether an adjoint agrees with the search's normal and, if needed, a difference."""
        cut, norm = self._cut, self._space.norm
        turn = norm.whiten_normal(normal[cut.varied]) - norm.whiten_normal(known)
        if np.linalg.norm(turn) > self._angle:
            return False
        if not self._whole.simulator.model.may_hide_a_switch:
            return True
        change = self._sizes * generic_direction(normal.size, 3)
        change[cut.varied] = 0
        terms = -normal * change / (normal @ line.step)
        return bool(abs(line.shift(change) - terms.sum()) <= self.agreement * np.abs(terms).sum())

    @cached_property
    def _sizes(self) -> Array:
        """A change of each parameter that is large, for all that is known of its units."""
        whole = self._cut.whole
        lower, upper = whole.bounds or (-np.inf, np.inf)
        spans = np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, 1.0)
        return np.where(whole.nominal != 0, np.abs(whole.nominal), spans)

    @cached_property
    def _whole(self) -> Evaluator:
        """The evaluator of the problem with all its parameters."""
        margin = self._space.distance(lost[0]) if (lost := self._sliced.lost) else 1.0
        norm = self._space.norm.embedded(margin / self._sizes, self._cut.varied)
        return self._sliced.for_problem(self._cut.whole, norm)


class _Line:
    """The line through a face's two sides, in the space of all the parameters.

    Attributes
    ----------
    step : ndarray
        The way from one side to the other, which is the unit of places along the line.
    reach : float
        The face is looked for this many steps to each side.
    increments : tuple of float
        The relative changes of a parameter that a finite difference tries in turn.
    max_shift, width : float
        Relative to the margin: how far a difference may move the face, and its brackets' width.
    """

    reach, max_shift, width = 100.0, 0.03, 1e-7
    increments = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)

    def __init__(self, evaluator: Evaluator, cut: Slice, face: Face, margin: float) -> None:
        self._evaluator, self._margin = evaluator, margin
        self._start, self._rtol = cut.widen(face.inside.p), face.inside.rtol
        self.step = cut.widen(face.outside.p) - self._start

    def crossing(self, tol: float) -> Crossing:
        """Find the face again, at most twice `tol` wide."""
        found = self._near(self._start, self.reach, 1.0, 2 * tol, self._rtol)
        if found is None:
            raise NoGradientError("the boundary was not found again with all the parameters free")
        return found

    def shift(self, change: Array) -> float:
        """Return by how many steps the face moves for each unit of a change, by a difference."""
        space = self._evaluator.space
        reach = self.max_shift * self._margin / space.length(self.step)
        rtol = self._evaluator.rtol_for(self.width * self._margin, self._start)
        for h in self.increments:
            # Next to a bound the difference is one-sided.
            sides = [it for it in (h, -h) if space.contains(self._start + it * change)]
            if not sides:
                continue
            sides = [*sides, 0.0][:2]
            starts = [self._start + side * change for side in sides]
            ends = [self._near(it, reach, reach / 30, self.width, rtol) for it in starts]
            if ends[0] is not None and ends[1] is not None:
                return (ends[0].low - ends[1].low) / (sides[0] - sides[1])
        if np.array_equal(space.clip(self._start + change), space.clip(self._start - change)):
            raise NoGradientError("the bounds leave no room for a difference")
        raise NoGradientError(
            "neither the sensitivities nor differences show how the boundary moves"
        )

    def _near(
        self, start: Array, reach: float, spread: float, width: float, rtol: float
    ) -> Crossing | None:
        """Bracket the boundary within `reach` steps of a start, to a `width` in margins."""
        space = self._evaluator.space
        path = Path(lambda s: space.clip(start + (s - reach) * self.step), 2 * reach)
        bracket = Bracket(self._evaluator, path)
        # Where the whole way back is lost, `enclose` would take some fifty runs to give up.
        if not any(bracket.probe(s, rtol).recovered for s in (reach, reach / 10)):
            return None
        if not bracket.enclose(reach, spread, rtol):
            return None
        found = bracket.narrow(width * self._margin, rtol)
        return found if found.is_lost else None
