"""The monitor of a run that comes to rest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.trap import MODAL_LIMIT, Basin
from margins_casadi.dynamics.chart import Chart
from margins_casadi.flow.record import Verdict
from margins_casadi.numerics.functions import ABOVE_ROUNDING
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.numerics.newton import uncertainty
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.course import Course
from margins_casadi.verdicts.run import TAIL

# From this segment on, a trap is looked for at each review, however large the motion still is.
# Not so in a large system, whose trap is checked in too few directions for that.
_PATIENCE = 14
# At a kink no trap exists. The run must instead have shrunk to this share of its excursion.
_SHRUNK_AT_A_KINK = 1e-6
# Two roots that Newton's method found are one if they agree to this share, or to that many times
# their rounding error.
_SAME_ROOT, _BLURS = 1e-9, 100
# A brief run looks for its trap from this many tol on, and again whenever its motion has shrunk by
# that factor.
_EARLY, _BETWEEN_TRIES = 50.0, 2.0
# Once focused, the integrator resolves a motion this many times the present one.
_FOCUS = 3.0

# Says whether states (rows) keep well within the limits, if there are any.
Clearance = Callable[[Array], bool]


class Settling:
    """Decides a run that comes to rest: recovered at its target, and lost anywhere else.

    Evidence: the run is inside a `trap` about a stable equilibrium, and the trap is within the
    limits. On a curved family of equilibria, the neighbours have traps too. Where the equations
    have a kink at rest, it has instead shrunk a millionfold, into the range where they look the
    same at every scale. A `brief` run ends as soon as it is trapped, and any other is followed
    down to `tol` first.

    Assumes: what `trap` assumes; and at a kink, that the linearisation's stability is real.
    """

    def __init__(self, course: Course, tol: float, is_clear: Clearance, *, brief: bool) -> None:
        self._course, self._tol, self._is_clear = course, tol, is_clear
        self._unstable: Array | None = None
        self._next_try = min(_EARLY * tol, TAIL) if brief and not course.symmetries.curved else 0

    def see(self, points: Array) -> Verdict | None:
        """Take in a segment, and return the verdict if it decides the run."""
        course, nx = self._course, self._course.nx
        if course.model.after in course.model.sliding_systems or not course.has_target:
            return None
        recent = points[-max(len(points) // 4, 2) :]
        near = self._tol * course.sizes + course.noise
        is_near = (np.abs(recent - course.target)[:, :nx] <= near).all()
        amplitudes = np.ptp(recent[:, :nx], axis=0) / 2
        is_still = (amplitudes <= near).all()
        is_due = course.is_under_review and course.count >= _PATIENCE and nx <= MODAL_LIMIT
        if not (is_near or is_due) and (verdict := self._decide_early(recent)):
            return verdict
        if not (is_near or is_still or is_due):
            return None
        basins = (
            [] if course.symmetries.curved or not (is_near or is_due) else [self.target_basin()]
        )
        if basins and (verdict := self.decide(basins[0], recent)):
            return verdict
        other = self.basin_near(recent.mean(axis=0)) if is_still or is_due else None
        if other is not None and other.rest is not course.target:
            if verdict := self.decide(other, recent):
                return verdict
            basins.append(other)
        for basin in reversed(basins):
            if (np.abs(recent - self._place(basin))[:, :nx] <= near).all():
                self._focus(basin, recent)
                break
        return None

    def _decide_early(self, recent: Array) -> Verdict | None:
        if not self._next_try:
            return None
        course = self._course
        share = (np.abs(recent - course.target)[:, : course.nx] / course.sizes).max()
        if not share < self._next_try:
            return None
        self._next_try = share / _BETWEEN_TRIES
        return self.decide(self.target_basin(), recent)

    def target_basin(self) -> Basin:
        """Return the basin in which the run has to end."""
        course = self._course
        return Basin(
            course.chart, course.target, course.model.linearise(course.chart, course.target)
        )

    def _place(self, basin: Basin) -> Array:
        """Return a basin's equilibrium in the run's own coordinates."""
        return self._course.chart.project(basin.chart.lift(basin.rest))

    def basin_near(self, point: Array) -> Basin | None:
        """Return the basin of the equilibrium near a point, if there is one and it is stable."""
        course = self._course
        if course.symmetries.curved:
            return self._basin_on_family(course.chart.lift(point))
        rest = course.chart.equilibrium(point)
        if rest is None:
            return None
        target = self.target_basin()
        blur = uncertainty(course.chart.residual, target.linear.jacobian, target.linear.lu, rest)
        allowed = _SAME_ROOT * (np.abs(rest) + np.abs(point - rest)) + _BLURS * blur
        if (np.abs(rest - course.target) <= allowed).all():
            return target
        # A run that lingers near a saddle finds it again and again.
        if self._unstable is not None and (np.abs(rest - self._unstable) <= allowed).all():
            return None
        found = _stable(course.chart, rest)
        self._unstable = rest if found is None and not course.symmetries.pivots.size else None
        return found

    def _basin_on_family(self, state: Array) -> Basin | None:
        """Return the basin, within its fibre, of the member of a family that a state ends at."""
        symmetries, q, rest = self._course.symmetries, self._course.point.q, state
        for _ in range(3):
            chart = symmetries.chart(rest, q).through(state)
            if (found := chart.equilibrium(chart.project(state))) is None:
                return None
            rest = chart.lift(found)
        if not symmetries.is_balanced(rest, q, np.abs(state - rest)):
            return None
        return _stable(chart, chart.project(rest))

    def decide(self, basin: Basin, recent: Array, exempt: Any = False) -> Verdict | None:
        """Return the verdict if the last of some `recent` points is trapped in a basin."""
        course = self._course
        # Equations that rest on a surface are not the run's beside it: see `Standstill`.
        if course.model.after in course.model.sliding_systems:
            return None
        states = course.chart.lift(recent)
        points = basin.chart.project(states)
        sizes = np.zeros(course.chart.origin.size)
        sizes[course.chart.kept[: course.nx]] = course.sizes
        edge = basin.edge(points, sizes[basin.chart.kept[: basin.chart.nx]], exempt)
        if edge is None and self._has_shrunk(basin, recent) and basin.is_conical(points):
            edge = points
        if edge is None or not course.segments.keeps_mode(basin.chart.lift(edge), events_only=True):
            return None
        rests = [basin.chart.lift(basin.rest)]
        # What is conserved in one mode may run on in another, as a timer does.
        moved = np.abs(states[-1] - rests[0])
        if not (
            course.model.is_smooth_autonomous
            or course.symmetries.is_balanced(rests[0], course.point.q, moved)
        ):
            return None
        if course.symmetries.curved:
            if (neighbours := self._neighbours(states[-1], rests[0])) is None:
                return None
            rests += neighbours
        returned = [
            (basin.rest is course.target and course.may_end_at_target)
            or course.has_returned(it[None])
            for it in rests
        ]
        if not returned[0]:
            return Verdict(Outcome.LOST, "it settles at another equilibrium", "rest")
        if all(returned) and self._is_clear(basin.chart.lift(edge)):
            return Verdict(Outcome.RECOVERED, "it settles at the equilibrium")
        return None

    def _has_shrunk(self, basin: Basin, recent: Array) -> bool:
        course = self._course
        left = np.abs(recent - self._place(basin))[:, : course.nx]
        rounding = course.chart.sizes(course.segments.scaling.rounding)[: course.nx]
        return bool((left <= _SHRUNK_AT_A_KINK * course.sizes + ABOVE_ROUNDING * rounding).all())

    def _neighbours(self, state: Array, rest: Array) -> list[Array] | None:
        """Return the equilibria on each side of one on a family, if they trap the run as well.

        The run drifts along the family by less than its distance from it.
        """
        course, found = self._course, []
        quotient, symmetries = course.chart, course.symmetries
        share = (
            np.abs(quotient.project(state) - quotient.project(rest))[: course.nx] / course.sizes
        ).max()
        for pivot in symmetries.pivots:
            for side in (share, -share):
                moved = state.copy()
                moved[quotient.kept[pivot]] += side * course.sizes[pivot]
                basin = self._basin_on_family(moved)
                if basin is None:
                    return None
                if basin.edge(basin.chart.project(moved[None]), np.ones(basin.chart.nx)) is None:
                    return None
                found.append(basin.chart.lift(basin.rest))
        return found

    def _focus(self, basin: Basin, recent: Array) -> None:
        """Shrink the integrator's scales: the motion is small beside its excursion, yet is open."""
        course, segments = self._course, self._course.segments
        left = np.abs(recent - self._place(basin))[:, : course.nx].max(axis=0)
        # Not too fast, since a state that is still now may be driven by one that is not.
        chosen = course.chart.kept[: course.nx]
        sizes = np.maximum(_FOCUS * left, self._tol * segments.scaling.size[chosen])
        segments.scaling.focus(segments.record.end, chosen, sizes, segments.length)


def _stable(chart: Chart, rest: Array) -> Basin | None:
    linear = Linearisation(chart.jacobian(rest), chart.nx)
    try:
        return Basin(chart, rest, linear) if linear.stability == "stable" else None
    except np.linalg.LinAlgError:
        return None
