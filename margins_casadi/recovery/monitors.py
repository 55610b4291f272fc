"""The one place that asks the monitors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.criteria import Settles
from margins_casadi.model.model import Model, OperatingPoint
from margins_casadi.recovery.averaging import Averaging
from margins_casadi.recovery.course import Course
from margins_casadi.recovery.envelope import Aids
from margins_casadi.recovery.escape import FAR, Escape
from margins_casadi.recovery.limits import Limits, Slack
from margins_casadi.recovery.oscillation import Oscillation
from margins_casadi.recovery.pole_slip import Periods, PoleSlip
from margins_casadi.recovery.settling import Settling
from margins_casadi.recovery.singularity import Singularity
from margins_casadi.simulation.forcing import Forcing
from margins_casadi.simulation.run import Verdict
from margins_casadi.simulation.segments import Segments, Stopped
from margins_casadi.simulation.stepper import GRID
from margins_casadi.trajectory import Outcome

# At a loose tolerance BDF misjudges light damping, so a run that is still open after this many
# segments goes on at this tolerance at most, unless it is receding or calming.
_LONG_RUN, _LONG_RUN_RTOL = 12, 1e-8
# How often one run may go from leaps back to plain simulation.
_MOST_RESUMPTIONS = 2


class Monitors:
    """Watches one run. `forcings` has an entry for each phase, and one for what follows."""

    def __init__(
        self,
        model: Model,
        point: OperatingPoint,
        slack: Slack | None,
        periods: Periods,
        forcings: list[Forcing],
    ) -> None:
        self._model, self._point, self._slack = model, point, slack
        self._periods, self._forcings = periods, forcings
        self.limits = Limits(model, slack, point)
        self._far, self._resumptions = 0.0, 0

    def go_through(self, phase: int, segments: Segments) -> None:
        """Integrate a phase to its end. Raises `Stopped` if the run is decided within it."""
        for _ in self._motion(phase, segments):
            pass

    def decide(self, segments: Segments, *, brief: bool = False) -> Verdict:
        """Integrate what follows the disturbance until its fate is known; see `Settling`."""
        after = len(self._model.phases)
        try:
            if self._model.settles:
                return self._settle(segments, self._motion(after, segments), brief)
            self.go_through(after, segments)
        except Stopped as stop:
            return stop.verdict
        return Verdict(Outcome.RECOVERED, "it stays within its limits")

    def _motion(self, phase: int, segments: Segments) -> Iterator[tuple[Array, Array]]:
        """Yield a phase's segments, under the monitors that every problem has."""
        model, point, record = self._model, self._point, segments.record
        system, end = [*model.phases, model.after][phase], point.times[phase]
        singularity = Singularity(system, segments, self._escape_distance(segments))
        pulse = self._forcings[phase].briefest(record.start, point.q, record.scale, end)
        _stop_if(self.limits.begin(phase, segments))
        # The integrator takes at least a step for each grid point, so two fall within the pulse.
        for times, states in segments.until(end, GRID * pulse / 2):
            if len(times) > 1:
                _stop_if(self.limits.see(times, states))
                yield times, states
            if verdict := singularity.see(times[-1]):
                raise Stopped(replace(verdict, phase=phase))

    def _escape_distance(self, segments: Segments) -> float:
        sizes = (segments.record.scale, segments.record.start, self._point.equilibrium)
        self._far = max(self._far, FAR * float(np.abs(sizes).max()))
        return self._far

    def _settle(
        self, segments: Segments, motion: Iterator[tuple[Array, Array]], brief: bool
    ) -> Verdict:
        """Follow the motion until one of the monitors of settling decides it."""
        course, far = Course(self._model, self._point, segments), self._escape_distance(segments)
        course.see(segments.record.start[None])
        rest, recovery = course.chart.lift(course.target), self._model.problem.recovery
        _stop_if(self.limits.at_rest(rest))

        tol = recovery.tol if isinstance(recovery, Settles) else Settles.tol
        is_clear = partial(self.limits.are_clear, equilibrium=rest)
        # A horizon asks when the run has settled, and not only whether it will.
        settling = Settling(course, tol, is_clear, brief=brief and np.isinf(self._point.times[-1]))
        slip, escape = PoleSlip(course, self._periods), Escape(course, far)
        slacks = partial(self.limits.shares, equilibrium=rest)
        aids = Aids(settling, slacks, partial(self._resume, segments), far)
        oscillation, averaging = Oscillation(course, aids), Averaging(course, aids)
        for times, states in motion:
            points = course.see(states)
            verdict = slip.see(times, points) or settling.see(points) or escape.see(points)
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
        later = Monitors(self._model, self._point, self._slack, self._periods, self._forcings)
        later._far, later._resumptions = self._far, self._resumptions + 1
        verdict = later.decide(segments.restarted(state))
        # The leaps place a limit's crossing too roughly for it to count.
        is_known = verdict.outcome in (Outcome.RECOVERED, Outcome.LOST) and verdict.cause != "limit"
        return verdict if is_known else None


def _stop_if(verdict: Verdict | None) -> None:
    if verdict is not None:
        raise Stopped(verdict)
