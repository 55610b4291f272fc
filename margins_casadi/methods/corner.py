"""Converges where the boundary is not smooth, by a bundle of tangent planes (Kiwiel, 1985).

Planes that meet in a point do not show that the lost set ends there, since its faces may curve.
So a corner is accepted only when its tip is bracketed: every plane that holds it comes from a
narrow bracket next to it, and a run past the tip along each face recovers.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.optimize import nnls

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Crossing, Path
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.space import Space
from margins_casadi.methods.sqp import WIDEST, TangentPlane

# The relative length of the first step, and the trials allowed without a gain: in all, and more
# for each parameter.
_FIRST_RADIUS, _TRIALS, _TRIALS_EACH = 0.05, 16, 3
# A plane from too far off is replaced by one from between these shares of the way there.
_DRAWN_IN = (0.02, 0.25)
# A trial that is no nearer has taught something if the expected gain fell to this share.
_LEARNT = 0.9
# The boundary is looked for on a line this long to each side, relative to the distance.
_LINE = 0.3
# The thickness of a spike that is resolved, as a share of the length from its tip.
_THINNEST, _THICKEST = 5e-3, 2.0
# The SQP is at a corner after this many refused steps, if the normal at the last has turned by
# this many times the way there: no smooth boundary that it meets curves so fast.
_REFUSALS, _SHARP = 3, 30.0
# As shares of tol: the gain left at a tip, and the width of its bracket.
_TIP_GAP, _TIP_WIDTH = 1 / 2, 1 / 3
# A trial has passed a spike's tip if it lands this many times as far off as it aimed, and further
# than that many bracket widths.
_OVERSHOT, _WIDTHS = 5.0, 2.0
# A trial with this share of the iterate's width may be nearer, although its middle is not.
_SHARPER = 0.5
# The runs past a tip go this many times as far as its planes may be from it.
_PAST = 3.0
# A face is close to the tip within this many times the root of tol, and at least so many tol.
# It would need a curvature of 1000 to misplace the tip by tol.
_CLOSE, _CLOSE_TOLS = 0.03, 10
# A plane is believed this many step lengths from the iterate.
_BELIEVED = 10
# A trial's bracket resolves this share of its gain. One that fails cuts the step to that share.
_RESOLVED, _SHRINKING = 0.05, 0.7

# The iterate is a bracketed tip; or has left the place, so the SQP may go on; or is neither.
Ending = Literal["tip", "left", "jammed"]


def is_corner(space: Space, plane: TangentPlane, refused: list[TangentPlane]) -> bool:
    """Say whether the normal jumps: a refused point is very near, yet faces another way."""
    if len(refused) < _REFUSALS:
        return False
    turn = np.linalg.norm(
        space.whiten_normal(refused[-1].normal) - space.whiten_normal(plane.normal)
    )
    apart = space.length(refused[-1].p - plane.p) / plane.distance
    return bool(turn > _SHARP * (apart + plane.width))


class Corner:
    """One search for a corner. `best` is its iterate, and `blocked` a crossing with no verdict."""

    def __init__(self, oracle: Oracle, best: TangentPlane, others: list[TangentPlane]) -> None:
        self._oracle, self._runs, self._space, self.best = oracle, oracle.runs, oracle.space, best
        self._bundle, self._radius = [*others, best], _FIRST_RADIUS
        self._axis, self._sharpness = self._bisector([best])
        self._bracketed = max(_CLOSE * oracle.tol**0.5, _CLOSE_TOLS * oracle.tol)
        self.blocked: Crossing | None = None

    def settle(self, improved: Callable[[TangentPlane], None]) -> Ending:
        """Iterate, telling `improved` of each new `best`, and say how that ends."""
        tol, entry, last = self._oracle.tol, self.best, (self.best, np.inf)
        idle = 0
        while idle < _TRIALS + _TRIALS_EACH * self._space.m and self.blocked is None:
            idle += 1
            best = self.best
            self._bundle = [c for c in self._bundle if self._apart(c) <= self._reach]
            tip, normal, weights = self._intersection(self._bundle)
            holding = [c for c, w in zip(self._bundle, weights, strict=True) if w > 0] or [best]
            self._axis, self._sharpness = self._bisector(holding)
            doubted = [c for c in holding if not self._is_at_tip(c)]
            furthest = max(doubted or holding, key=self._apart)
            gap = 1 - self._space.distance(tip) / best.distance
            is_closed = gap <= _TIP_GAP * tol and best.width <= _TIP_WIDTH * tol
            # If the last trial taught nothing, the fault is with a plane from too far off.
            is_stuck = last[0] is best and gap > _LEARNT * last[1] and len(holding) > 1
            last = best, np.inf if is_stuck else gap
            if is_closed and not doubted:
                # The answer's two sides must lie along the axis, where the lost one has room.
                if (trial := self._land(tip, tol, self._finest)) is None:
                    break
                if trial.distance <= (1 + _TIP_GAP * tol) * self._space.distance(tip):
                    mean = TangentPlane.at(self._oracle, trial.crossing, normal)
                    self.best = replace(mean, corner=tuple(holding))
                    self._look_past(tip, holding)
                    return "tip"
            if (is_closed or is_stuck) and self._apart(furthest) > 0:
                trial = self._draw_in(furthest)
            else:
                trial = self._step(tip, gap)
            if trial is not None and self._improves(trial):
                self.best, idle = trial, 0
                improved(trial)
                if self._apart(entry) > _FIRST_RADIUS:
                    return "left"
        return "jammed"

    @property
    def _finest(self) -> float:
        """The narrowest bracket needed. The sharper a tip, the more a face's error moves it."""
        return self._oracle.tol / 8 * max(self._sharpness, _THINNEST)

    @property
    def _reach(self) -> float:
        """How far from the iterate a plane is believed."""
        return _BELIEVED * self._radius

    def _apart(self, plane: TangentPlane) -> float:
        return self._space.length(plane.p - self.best.p) / self.best.distance

    def _is_at_tip(self, plane: TangentPlane) -> bool:
        """Say whether a plane is near enough, and its bracket narrow enough, to hold the tip."""
        is_narrow = plane.width <= _TIP_WIDTH * self._oracle.tol
        return is_narrow and self._apart(plane) <= self._bracketed

    def _look_past(self, tip: Array, faces: list[TangentPlane]) -> None:
        """Simulate where the lost set would go on if one of the faces had a wrong normal.

        Such a run is nearer than the tip, so if it is lost the search cannot end at the tip.
        """
        space, reach = self._space, _PAST * self._bracketed * self.best.distance
        for face in faces if len(faces) > 1 else ():
            others = [plane for plane in faces if plane is not face]
            step = self._intersection(others)[0] - tip
            along = tip + step * reach / max(space.length(step), reach)
            gain = space.distance(tip) - space.distance(along)
            if (depth := gain / 2) > self._oracle.tol * self.best.distance:
                p = space.clip(along + depth * self._bisector(others)[0])
                self._runs.run(p, self._runs.rtol_for(depth, p))

    def _improves(self, trial: TangentPlane) -> bool:
        """Say whether a trial is nearer, or is sharper and may be."""
        best = self.best
        benefit = best.width if trial.width < _SHARPER * best.width else 0.0
        return trial.distance < best.distance * (1 + benefit)

    def _intersection(self, planes: list[TangentPlane]) -> tuple[Array, Array, Array]:
        """Return the closest point beyond all the planes, their mean normal, and their weights."""
        space, size, here = self._space, self.best.distance, self._space.whitened(self.best.p)
        rows = np.array([space.whiten_normal(plane.normal) for plane in planes])
        touching = np.array([space.whitened(plane.crossing.point) for plane in planes])
        # A plane that cuts off the iterate is wrong there by that much, so it moves back as far.
        offsets = rows @ here - np.abs(((here - touching) * rows).sum(axis=1))
        limits = np.r_[space.lower - space.nominal, space.nominal - space.upper]
        walls = np.vstack([space.inverse_cholesky, -space.inverse_cholesky])[np.isfinite(limits)]
        # Least distance programming, by non-negative least squares (Lawson and Hanson, 1974).
        sides = np.r_[offsets, limits[np.isfinite(limits)]] / size
        system = np.vstack([np.vstack([rows, walls]).T, sides])
        weights, _ = nnls(system, np.eye(space.m + 1)[-1], maxiter=100 * system.shape[1])
        fit, weights = system @ weights, weights[: len(rows)]
        tip = space.clip(space.nominal + space.unwhiten(fit[:-1]) * size / max(1 - fit[-1], 1e-12))
        normal = space.unwhiten_normal(weights @ rows) if weights.any() else self.best.normal
        return tip, normal, weights

    def _bisector(self, faces: list[TangentPlane]) -> tuple[Array, float]:
        """Return the direction, of length 1, that leads into the lost set furthest from its faces.

        A ray from the nominal value may only graze a spike, or miss it. With the direction comes
        the sine of its angle to the faces.
        """
        space = self._space
        rows = np.array([space.whiten_normal(plane.normal) for plane in faces])
        system = np.vstack([rows.T, np.ones(len(rows))])
        weights, _ = nnls(system, np.eye(space.m + 1)[-1], maxiter=100 * len(rows))
        axis = space.unwhiten(weights @ rows)
        p = self.best.p
        axis = np.where(space.is_free(p), axis, 0)
        axis = axis if axis.any() else p - space.nominal
        return axis / space.length(axis), float(np.linalg.norm(weights @ rows) / weights.sum())

    def _step(self, tip: Array, gap: float) -> TangentPlane | None:
        """Go towards where the planes meet. If that gains nothing, learn what is in the way."""
        best, space = self.best, self._space
        length = space.length(tip - best.p) / best.distance
        share = min(self._radius / length, 1.0) if length else 1.0
        target, gain = best.p + share * (tip - best.p), max(share * gap, 0.0)
        width = float(np.clip(_RESOLVED * gain, self._finest, WIDEST))
        trial = self._land(target, max(gain / 2, best.width), width)
        if trial is not None and self._improves(trial):
            self._radius = max(self._radius, min(2 * share * length, _FIRST_RADIUS))
            return trial
        if trial is None or self._apart(trial) > _OVERSHOT * share * length + _WIDTHS * best.width:
            self._round_spike(target, width)
        self._radius = max(_SHRINKING * min(self._radius, 3 * length), self._bracketed)
        return None

    def _draw_in(self, far: TangentPlane) -> TangentPlane | None:
        """Replace a plane by one from nearer the iterate, on the same side."""
        best = self.best
        self._bundle = [plane for plane in self._bundle if plane is not far]
        share = float(np.clip(self._bracketed / 2 / self._apart(far), *_DRAWN_IN))
        target = best.p + share * (far.p - best.p)
        trial = self._land(target, share * self._apart(far) / 10, self._finest)
        if trial is None or self._apart(trial) > _OVERSHOT * share * self._apart(far):
            self._round_spike(target, self._finest)
        return trial

    def _land(self, target: Array, spread: float, width: float) -> TangentPlane | None:
        """Find the boundary on the line through `target` along the axis."""
        space, distance = self._space, self.best.distance
        stride = _LINE * distance * self._axis
        path = Path(lambda s: space.clip(target + (s - 1) * stride), np.inf)
        bracket, rtol = Bracket(self._runs, path), self._runs.rtol_for(width * distance, target)
        furthest = 1 + min(10 * self._reach / _LINE, 1.0)
        if not bracket.enclose(1.0, max(spread, width) / _LINE, rtol, furthest):
            return None
        return self._add(bracket.narrow(width * distance, rtol))

    def _round_spike(self, target: Array, width: float) -> None:
        """Find the back of a spike whose tip a step has passed, by going through its base."""
        best, space, runs = self.best, self._space, self._runs
        length = max(space.length(target - best.p), self._bracketed * best.distance / 4)
        width = min(width, _THINNEST * length / best.distance)
        step = (target - best.p) * length / (space.length(target - best.p) or 1)
        self._axis, _ = self._bisector([best])
        if (front := self._land(space.clip(best.p - step), width, width)) is None:
            return
        lost = front.crossing.outside
        behind = space.clip(lost + _THICKEST * length * self._axis)
        path = Path(lambda s: lost if s == 1 else behind + s * (lost - behind), 1.0)
        bracket, rtol = Bracket(runs, path), front.crossing.outside_run.rtol
        bracket.probes[1.0] = front.crossing.outside_run
        if bracket.probe(0.0, rtol).recovered:
            self._add(bracket.narrow(width * best.distance, rtol))

    def _add(self, crossing: Crossing | None) -> TangentPlane | None:
        if crossing is None or not crossing.is_lost:
            self.blocked = crossing or self.blocked
            return None
        self._bundle.append(TangentPlane.at(self._oracle, crossing))
        return self._bundle[-1]
