"""Converges where the boundary is not smooth, by a bundle of tangent planes (Kiwiel, 1985).

Planes that meet in a point do not show that the lost set ends there, since its faces may curve.
So a corner is accepted only when its vertex is bracketed: every active plane comes from a narrow
bracket next to it, and a run past the vertex along each face recovers.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.optimize import nnls

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Crossing, Path
from margins_casadi.boundary.candidate import Face
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.space import Space
from margins_casadi.methods.sqp import TangentPlane
from margins_casadi.numerics.functions import EPSILON


class Corner:
    """One search for a corner. All its lengths are relative to the iterate's distance.

    Attributes
    ----------
    best, blocked : TangentPlane, Crossing or None
        The iterate, and a crossing with no verdict that ended the search.
    max_curvature : float
        A normal that turns by more than this for each unit of length has jumped.
    max_radius, shrink : float
        The first and greatest trust radius, and its factor after a null step.
    locality : float
        A plane stays in the bundle within this many trust radii of the iterate.
    null_steps : int
        The trials allowed without a gain, for each of the m + 1 planes that can be active.
    closeness : float
        An active plane must touch within this multiple of sqrt(tol) of the vertex. It would need a
        curvature of 1000 to misplace the vertex by tol.
    line : float
        The boundary is looked for on a line this long to each side of a trial point.
    min_aperture : float
        The thinnest wedge that is resolved, as its thickness over the length from its vertex.
    overshoot : float
        A trial has passed a wedge's vertex if it lands this many times as far off as it aimed.
    """

    max_curvature, max_radius, shrink, locality, null_steps = 30.0, 0.05, 0.7, 10.0, 7
    closeness, line, min_aperture, overshoot = 0.03, 0.3, 5e-3, 5.0

    def __init__(self, oracle: Oracle, best: TangentPlane, others: list[TangentPlane]) -> None:
        self._oracle, self._space, self._norm, self.best = oracle, oracle.space, oracle.norm, best
        self._bundle, self._radius = [*others, best], self.max_radius
        self._axis, self._sharpness = self._bisector([best])
        self._close = max(self.closeness * oracle.tol**0.5, 10 * oracle.tol)
        self.blocked: Crossing | None = None

    @classmethod
    def lies(cls, space: Space, plane: TangentPlane, other: TangentPlane) -> bool:
        """Say whether a corner lies between two planes, which are near yet face different ways."""
        apart = space.length(other.p - plane.p) / plane.distance
        return plane.turn(space, other.normal) > cls.max_curvature * (apart + plane.width)

    def settle(
        self, improved: Callable[[TangentPlane], None]
    ) -> Literal["vertex", "left", "jammed"]:
        """Iterate, telling `improved` of each new `best`. Having left a corner, the SQP goes on."""
        tol, space, entry, idle = self._oracle.tol, self._space, self.best, 0
        while idle < self.null_steps * (space.m + 1) and self.blocked is None:
            best, idle, reach = self.best, idle + 1, self.locality * self._radius
            self._bundle = [it for it in self._bundle if self._apart(it) <= reach]
            vertex, normal, weights = self._intersection(self._bundle)
            active = [it for it, w in zip(self._bundle, weights, strict=True) if w > 0] or [best]
            self._axis, self._sharpness = self._bisector(active)
            inexact = [it for it in active if not self._is_exact(it)]
            furthest = max(inexact or active, key=self._apart)
            gap = 1 - space.distance(vertex) / best.distance
            is_closed = gap <= tol / 2 and self._is_exact(best)
            if is_closed and not inexact:
                # The answer's two sides must lie along the axis, where the lost one has room.
                if (trial := self._land(vertex, tol, self._finest)) is None:
                    break
                if trial.distance <= (1 + tol / 2) * space.distance(vertex):
                    mean = TangentPlane.at(self._oracle, trial.crossing, normal)
                    sides = [(it.crossing, it.normal) for it in active]
                    faces = tuple(Face(it.inside_run, it.outside_run, n) for it, n in sides)
                    self.best = replace(mean, corner=faces)
                    self._look_past(vertex, active)
                    return "vertex"
            if is_closed and self._apart(furthest) > 0:
                trial = self._draw_in(furthest)
            else:
                trial = self._step(vertex, gap)
            if trial is not None and self._improves(trial):
                self.best, idle = trial, 0
                improved(trial)
                if self._apart(entry) > self.max_radius:
                    return "left"
        return "jammed"

    @property
    def _finest(self) -> float:
        """The narrowest bracket needed. The sharper a vertex, the more a face's error moves it."""
        return self._oracle.tol / 8 * max(self._sharpness, self.min_aperture)

    def _apart(self, plane: TangentPlane) -> float:
        return self._space.length(plane.p - self.best.p) / self.best.distance

    def _is_exact(self, plane: TangentPlane) -> bool:
        """Say whether a plane is near enough, and its bracket narrow enough, to fix the vertex."""
        return plane.width <= self._oracle.resolution and self._apart(plane) <= self._close

    def _look_past(self, vertex: Array, faces: list[TangentPlane]) -> None:
        """Simulate where the lost set would go on if one of the faces had a wrong normal.

        Such a run is nearer than the vertex, so if it is lost the search cannot end there.
        """
        oracle, space, reach = self._oracle, self._space, 3 * self._close * self.best.distance
        for face in faces if len(faces) > 1 else ():
            others = [plane for plane in faces if plane is not face]
            step = self._intersection(others)[0] - vertex
            along = vertex + step * reach / max(space.length(step), reach)
            depth = (space.distance(vertex) - space.distance(along)) / 2
            if depth > oracle.tol * self.best.distance:
                p = space.clip(along + depth * self._bisector(others)[0])
                oracle.run(p, oracle.rtol_for(depth, p))

    def _improves(self, trial: TangentPlane) -> bool:
        """Say whether a trial is nearer, or has a far narrower bracket and may be."""
        best = self.best
        return trial.distance < best.distance * (1 + best.width * (trial.width < best.width / 2))

    def _intersection(self, planes: list[TangentPlane]) -> tuple[Array, Array, Array]:
        """Return the closest point beyond all the planes, their mean normal, and their weights."""
        space, norm, size = self._space, self._norm, self.best.distance
        rows = np.array([norm.whiten_normal(plane.normal) for plane in planes])
        touching = np.array([space.whitened(plane.crossing.point) for plane in planes])
        here, axes = space.whitened(self.best.p), np.eye(space.m)
        # A plane that cuts off the iterate is wrong there by that much, so it moves back as far.
        offsets = rows @ here - np.abs(((here - touching) * rows).sum(axis=1))
        limits = np.r_[space.lower - space.nominal, space.nominal - space.upper]
        walls = norm.whiten_gradient(np.vstack([axes, -axes])[np.isfinite(limits)])
        sides = np.r_[offsets, limits[np.isfinite(limits)]] / size
        point, weights = _least_distance(np.vstack([rows, walls]), sides)
        weights = weights[: len(rows)]
        normal = norm.unwhiten_normal(weights @ rows) if weights.any() else self.best.normal
        return space.clip(space.nominal + norm.unwhiten(point) * size), normal, weights

    def _bisector(self, faces: list[TangentPlane]) -> tuple[Array, float]:
        """Return the direction, of length 1, that leads into the lost set furthest from its faces.

        A ray from the nominal value may only graze a thin wedge, or miss it. With the direction
        comes the sine of its angle to the faces.
        """
        space, p = self._space, self.best.p
        rows = np.array([self._norm.whiten_normal(plane.normal) for plane in faces])
        _, weights = _least_distance(rows, np.ones(len(rows)))
        axis = np.where(space.is_free(p), self._norm.unwhiten(weights @ rows), 0)
        axis = axis if axis.any() else p - space.nominal
        return axis / space.length(axis), float(np.linalg.norm(weights @ rows) / weights.sum())

    def _step(self, vertex: Array, gap: float) -> TangentPlane | None:
        """Go towards where the planes meet. If that gains nothing, learn what is in the way."""
        best = self.best
        length = self._space.length(vertex - best.p) / best.distance
        fraction = min(self._radius / length, 1.0) if length else 1.0
        target, gain = best.p + fraction * (vertex - best.p), max(fraction * gap, 0.0)
        width = float(np.clip(best.gain_fraction * gain / 2, self._finest, Bracket.coarse / 2))
        trial = self._land(target, max(gain / 2, best.width), width)
        if trial is not None and self._improves(trial):
            self._radius = max(self._radius, min(2 * fraction * length, self.max_radius))
            return trial
        if not trial or self._apart(trial) > self.overshoot * fraction * length + 2 * best.width:
            self._find_back_face(target, width)
        self._radius = max(self.shrink * min(self._radius, 3 * length), self._close)
        return None

    def _draw_in(self, far: TangentPlane) -> TangentPlane | None:
        """Replace a plane by one from nearer the iterate, on the same side."""
        self._bundle, apart = [it for it in self._bundle if it is not far], self._apart(far)
        fraction = float(np.clip(self._close / 2 / apart, 0.02, 0.25))
        target = self.best.p + fraction * (far.p - self.best.p)
        trial = self._land(target, fraction * apart / 10, self._finest)
        if trial is None or self._apart(trial) > self.overshoot * fraction * apart:
            self._find_back_face(target, self._finest)
        return trial

    def _land(self, target: Array, spread: float, width: float) -> TangentPlane | None:
        """Find the boundary on the line through `target` along the axis."""
        oracle, distance = self._oracle, self.best.distance
        stride, rtol = self.line * distance * self._axis, oracle.rtol_for(width * distance, target)
        line = oracle.bracket(Path(lambda s: self._space.clip(target + (s - 1) * stride), np.inf))
        furthest = 1 + min(10 * self.locality * self._radius / self.line, 1.0)
        if not line.enclose(1.0, max(spread, width) / self.line, rtol, furthest):
            return None
        return self._add(line.narrow(width * distance, rtol))

    def _find_back_face(self, target: Array, width: float) -> None:
        """Find the far face of a wedge whose vertex a step has passed, through the wedge's base."""
        best, space = self.best, self._space
        length = max(space.length(target - best.p), self._close * best.distance / 4)
        width = min(width, self.min_aperture * length / best.distance)
        step = (target - best.p) * length / (space.length(target - best.p) or 1)
        self._axis, _ = self._bisector([best])
        if (front := self._land(space.clip(best.p - step), width, width)) is None:
            return
        lost = front.crossing.outside_run
        behind = space.clip(lost.p + 2 * length * self._axis)
        path = Path(lambda s: lost.p if s == 1 else behind + s * (lost.p - behind), 1.0)
        if (line := self._oracle.bracket(path, {1.0: lost})).probe(0.0, lost.rtol).recovered:
            self._add(line.narrow(width * best.distance, lost.rtol))

    def _add(self, crossing: Crossing) -> TangentPlane | None:
        if not crossing.is_lost:
            self.blocked = crossing
            return None
        self._bundle.append(TangentPlane.at(self._oracle, crossing))
        return self._bundle[-1]


def _least_distance(rows: Array, sides: Array) -> tuple[Array, Array]:
    """Return the shortest y with ``rows @ y >= sides``, and multipliers up to a common factor.

    This is least distance programming, by non-negative least squares (Lawson and Hanson, 1974).
    """
    system = np.vstack([rows.T, sides])
    weights, _ = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(sides))
    fit = system @ weights
    return fit[:-1] / max(1 - fit[-1], EPSILON), weights
