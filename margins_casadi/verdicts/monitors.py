"""The one place that asks the monitors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.criteria import Settles
from margins_casadi.dynamics.model import Model, OperatingPoint
from margins_casadi.flow.record import Stopped, Verdict
from margins_casadi.flow.segments import Segments
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.averaging import Averaging
from margins_casadi.verdicts.course import Course
from margins_casadi.verdicts.envelope import Aids
from margins_casadi.verdicts.escape import FAR, Escape
from margins_casadi.verdicts.limits import LimitMonitor, Slack
from margins_casadi.verdicts.oscillation import Oscillation
from margins_casadi.verdicts.pole_slip import Periods, PoleSlip
from margins_casadi.verdicts.settling import Settling
from margins_casadi.verdicts.singularity import Singularity
from margins_casadi.verdicts.standstill import Standstill

# At a loose tolerance BDF misjudges light damping, so a run that is still open after this many
# segments goes on at this tolerance at most, unless it is receding or calming.
_LONG_RUN, _LONG_RUN_RTOL = 12, 1e-8
# How often one run may go from leaps back to plain simulation.
_MOST_RESUMPTIONS = 2


class Monitors:
    """Watches one run."""

    def __init__(
        self,
        model: Model,
        point: OperatingPoint,
        slack: Slack | None,
        periods: Periods,
    ) -> None:
        self._model, self._point, self._slack = model, point, slack
        self._periods = periods
        self.limits = LimitMonitor(model, slack, point)
        self._far, self._resumptions = 0.0, 0

    def go_through(self, phase: int, segments: Segments) -> None:
        """Integrate a phase to its end. Raises `Stopped` if the run is decided within it."""
        for _ in self._motion(phase, segments):
            pass

    def decide(self, segments: Segments, *, brief: bool = False, least: float = 0.0) -> Verdict:
        """Integrate what follows the disturbance until its fate is known; see `Settling`."""
        after = len(self._model.phases)
        try:
            if self._model.settles:
                return self._settle(segments, least, brief)
            self.go_through(after, segments)
        except Stopped as stop:
            return stop.verdict
        return Verdict(Outcome.RECOVERED, "it stays within its limits")

    def _motion(self, phase: int, segments: Segments) -> Iterator[tuple[Array, Array]]:
        """Yield a phase's segments, under the monitors that every problem has."""
        singularity = Singularity(segments, self._escape_distance(segments))
        _stop_if(self.limits.begin(phase, segments))
        for times, states in segments.until(self._point.times[phase]):
            _stop_if(self.limits.see(times, states))
            if len(times) > 1:
                yield times, states
            if verdict := singularity.see(times[-1]):
                raise Stopped(replace(verdict, phase=phase))

    def _escape_distance(self, segments: Segments) -> float:
        sizes = (segments.record.scale, segments.record.start, self._point.equilibrium)
        self._far = max(self._far, FAR * float(np.abs(sizes).max()))
        return self._far

    def _settle(self, segments: Segments, least: float, brief: bool) -> Verdict:
        """Follow the motion, for at `least` a time, until a monitor of settling decides it."""
        motion = self._motion(len(self._model.phases), segments)
        # What time does to the equations may show only at the state that it has led to.
        while segments.record.times[-1][-1] < (forced := segments.forcing_end(least)):
            if not any(times[-1] >= forced for times, _ in motion):
                break
        course, far = Course(self._model, self._point, segments), self._escape_distance(segments)
        course.see(np.vstack(segments.record.states))
        rest, recovery = course.chart.lift(course.target), self._model.problem.recovery
        if not (self._model.problem.events and course.symmetries.pivots.size):
            # Otherwise an event could yet move the equilibrium.
            _stop_if(self.limits.at_rest(rest))

        def is_clear(states: Array) -> bool:
            return self.limits.are_clear(states, course.chart.lift(course.target))

        tol = recovery.tol if isinstance(recovery, Settles) else Settles.tol
        # A horizon asks when the run has settled, and not only whether it will.
        settling = Settling(course, tol, is_clear, brief=brief and np.isinf(self._point.times[-1]))
        slip, escape = PoleSlip(course, self._periods), Escape(course, far)
        slacks = partial(self.limits.shares, equilibrium=rest)
        aids = Aids(settling, slacks, partial(self._resume, segments), far)
        oscillation, averaging = Oscillation(course, aids), Averaging(course, aids)
        standstill = Standstill(course) if segments.record.mode else None
        for times, states in motion:
            points = course.see(states)
            verdict = slip.see(times, points) or settling.see(points) or escape.see(points)
            if not verdict and standstill:
                verdict = standstill.see(times, points)
            if not verdict and course.is_under_review:
                verdict = oscillation.review() or averaging.review()
            if verdict:
                return verdict
            if course.count >= _LONG_RUN and not (course.is_receding or segments.is_calming):
                segments.rtol = min(segments.rtol, _LONG_RUN_RTOL)
        reason = f"it has not settled by the horizon {self._point.times[-1]:g}: lengthen it"
        return Verdict(Outcome.UNDECIDED, reason)

    def _resume(self, segments: Segments, state: Array) -> Verdict | None:
        """Decide the run from a state that leaps have taken it to. That motion is not recorded."""
        if self._resumptions >= _MOST_RESUMPTIONS:
            return None
        later = Monitors(self._model, self._point, self._slack, self._periods)
        later._far, later._resumptions = self._far, self._resumptions + 1
        verdict = later.decide(segments.restarted(state))
        # The leaps place a limit's crossing too roughly for it to count.
        is_known = verdict.outcome in (Outcome.RECOVERED, Outcome.LOST) and verdict.cause != "limit"
        return verdict if is_known else None


def _stop_if(verdict: Verdict | None) -> None:
    if verdict is not None:
        raise Stopped(verdict)
