"""One trajectory of a smooth autonomous system, and the loop that advances every trajectory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.mode import Mode
from margins_casadi.dynamics.slack import Slack
from margins_casadi.dynamics.system import System
from margins_casadi.flow.control import MethodSelector, SegmentController, StallDetector
from margins_casadi.flow.features import StateCheck
from margins_casadi.flow.record import Grid, PhaseRecord, Segment, Stopped
from margins_casadi.flow.scaling import Frame, Scaling
from margins_casadi.flow.stepper import (
    GLOBAL_ERROR,
    GRID,
    MANY_STEPS,
    OSCILLATIONS,
    Output,
    Stepper,
    steps_per_segment,
)
from margins_casadi.numerics.functions import generic
from margins_casadi.numerics.paths import Observable
from margins_casadi.trajectory import Outcome


class Integration:
    """Integrates a system from a state in segments, each one call of the integrator.

    A segment covers a few oscillations, so that its grid resolves the motion and a run can stop
    soon after its outcome is known.

    Attributes
    ----------
    record : PhaseRecord
        The motion so far.
    long_run : int
        The segments after which a run counts as long, so that costly tests are worth making.
    review_interval : int
        The segments between two measurements of the rounding error, which cost a Jacobian.
    ringing_amplitude : float
        The greatest second difference, in tolerances, of an oscillation that BDF itself sustains.
    """

    long_run = 12
    review_interval = 4
    ringing_amplitude = 500.0

    def __init__(
        self,
        system: System,
        stepper: Stepper,
        scaling: Scaling,
        q: Array,
        start: Array,
        rtol: float,
        length: float,
    ) -> None:
        self.system, self.stepper, self.scaling, self.q = system, stepper, scaling, q
        self.rtol, self.control = rtol, SegmentController(length, length)
        self.record = PhaseRecord([np.zeros(1)], [start[None]], scaling.size)
        # The segments that count as effort: not those that a narrow feature has cut short.
        self.count = 0
        self._state, self._frame = start, scaling.frame(start, rtol)
        self._stall, self._failure, self._is_ringing = StallDetector(), "", False
        self._method = MethodSelector(stepper, self.long_run)
        self._probe_method = MethodSelector(stepper, 1)

    @property
    def time(self) -> float:
        """The time that has been reached."""
        return float(self.record.times[-1][-1])

    def advance(self, end: float) -> Iterator[Grid]:
        """Yield the times and states of each segment up to `end`, from the last point before it.

        The state after a jump comes as a single row. Raises `Stopped` if it cannot go on.
        """
        control, stall = self.control, self._stall
        control.longest = min(control.longest, end)
        yield from self._jumps_at_start()
        while (time := self.time) < end:
            yield from self._step(end)
            if stall.failures >= stall.max_failures or (self._failure and self.scaling.is_swamped):
                raise Stopped(Outcome.SOLVER_FAILURE, f"at t = {self.time:.4g}: {self._failure}")
            if control.is_short:
                stall.require_progress(self.time, min(end - time, control.longest) / control.length)
        yield from self._jumps_at_end(end)

    def probe(
        self, state: Array, length: float, frame: Frame, rtol: float, max_steps: int = MANY_STEPS
    ) -> Output:
        """Integrate from any state, with up to `max_steps` for each row, without recording it."""
        constants, method = np.append(self.q, length), self._probe_method
        call = partial(self.stepper.advance, state, constants, rtol=rtol, max_steps=max_steps)
        output = call(frame := replace(frame, adams=method.gain > 1))
        method.review(output, frame, rtol, call)
        return output

    def refine(self, state: Array, length: float, time: float = 0.0) -> Output:
        """Integrate again from a row of the last segment, without recording it."""
        return self.stepper.advance(state, np.append(self.q, length), self._frame, self.rtol)

    def restarted(self, state: Array) -> Integration:
        """Return an integration with the present settings, from another state."""
        length = self.control.length
        scaling = self.scaling.reviewed(state, length)
        return Integration(self.system, self.stepper, scaling, self.q, state, self.rtol, length)

    def consistent(self, state: Array) -> Array | None:
        """Solve for the z of a state."""
        return self.system.consistent(state, self.q)

    def forcing_end(self, least: float) -> float:
        """Return when the equations become autonomous, but no earlier than `least`."""
        return least

    def slack(self, limits: Slack, times: Array, states: Array) -> Array:
        """Return the slack of each limit (columns) at each row of the last segment."""
        return limits(states, self.q)

    def nonlinear_slack(self, limits: Slack) -> Observable:
        """Return the entries of `slack` that are not affine, with `q` for their constants."""
        return limits.nonlinear

    def keeps_mode(self, states: Array, *, events_only: bool = False) -> bool:
        """Say whether some states lie on the present side of every switch and event."""
        return True

    def is_autonomous_for(self, duration: float, tolerance: float) -> bool:
        """Say whether time alone changes the rates by less than a relative `tolerance`."""
        return True

    def _jumps_at_start(self) -> Iterable[Grid]:
        return ()

    def _jumps_at_end(self, end: float) -> Iterable[Grid]:
        return ()

    def _step(self, end: float) -> Iterator[Grid]:
        """Integrate a segment, again if its scales were too coarse or it spanned a feature."""
        time, state, natural = self.time, self._state, self.control.length
        self._stall.require_effort(time, end, self.count, natural)
        length = aim = end - time if is_last(end - time, natural) else natural
        while True:
            self._frame = self._next_frame(state)
            output = self.refine(state, length)
            states = np.vstack([state, output.states])
            self._relax_z(output)
            times = time + length * np.arange(len(states)) / GRID
            if (sooner := self._end_at_feature(times, states, len(states) - 1)) is not None:
                length = sooner - time
            elif self.scaling.accepts(states, self._frame):
                break
        if length == end - time and not output.failure:
            times[-1] = end
        self._keep(times, states, length, output)
        self._state = self._adapt(states, length, output, self.q)
        if length < aim and not output.failure:
            self.control.length = max(self.control.length, natural)
        else:
            self.count += len(times) > 1
        yield times, states

    def _next_frame(self, state: Array) -> Frame:
        adams = self._method.gain > 1 and not self._is_ringing
        return replace(self.scaling.frame(state, self.rtol), damped=self._is_ringing, adams=adams)

    def _relax_z(self, output: Output) -> None:
        """Drop the error test on z if it fails, or keeps IDAS at first order, as at a jump of z."""
        is_first_order = output.last_order == 1 and 2 * output.steps > steps_per_segment(self.rtol)
        if self.system.nz and (is_first_order or (output.failure and self.control.has_collapsed)):
            self.scaling.z_follows = True

    @property
    def _observable(self) -> Observable:
        return self.system.observable(self.scaling.resolves)

    def _end_at_feature(self, times: Array, states: Array, cells: int) -> float | None:
        """Return an earlier end for a checked run's segment, if it has stepped over a feature."""
        if not (self.scaling.checked and cells and self._observable):
            return None
        arguments = self._observable, self.q, self.refine, self._frame, self.rtol, self.record
        if (miss := StateCheck(*arguments).missed(times, states, cells)) is None:
            return None
        self.record.has_feature = True
        self.scaling.allow_for(miss.moves)
        end = miss.start if miss.start > times[0] else miss.end
        # The same call again would give the same grid.
        return end if end < times[-1] else float(times[0] + times[-1]) / 2

    def _keep(
        self, times: Array, states: Array, length: float, output: Output, mode: Mode | None = None
    ) -> None:
        record, self._failure = self.record, output.failure
        if kept := len(output.states):
            record.times.append(times[1:])
            record.states.append(output.states)
            record.segments.append(Segment(length, kept, output.steps, self._frame, mode))
            record.scale = np.maximum(record.scale, self.scaling.size)
            if len(record.segments) % self.review_interval == 0:
                self.scaling.review(states[-1], length)

    def _adapt(self, states: Array, length: float, output: Output, q: Array) -> Array:
        """Choose how the next segment is integrated; return its start, whose constants are `q`."""
        control, frame, state = self.control, self._frame, np.asarray(states[-1])
        call = partial(self.stepper.advance, states[0], np.append(self.q, length), rtol=self.rtol)
        self._method.review(output, frame, self.rtol, call)
        if self.system.has_roots and not self.scaling.smoothed:
            self.scaling.smoothed = self._is_on_cusp(state, q)
        if output.failure:
            self._stall.failures += 1
            control.shorten(length, output)
            state = state if (solved := self.system.consistent(state, q)) is None else solved
            self.scaling.review(state, control.length)
            return state
        wanted = steps_per_segment(self.rtol) + 2 * self.stepper.least_steps
        wanted /= self._method.gain if frame.adams else 1
        # Half of a checked run's steps may be due to its greatest step size, and not to its error.
        steps = min(output.steps, 2 * (output.steps - 2 * GRID)) if frame.checked else output.steps
        is_limited = control.adapt(length, output, wanted, steps) < 2
        tolerance = self.rtol * (frame.scale + np.abs(state - frame.centre))
        is_long = len(self.record.segments) >= self.long_run
        may_ring = is_long and is_limited and not (frame.damped or control.is_short)
        self._is_ringing = may_ring and self._rings(np.diff(states, 2, axis=0) / tolerance)
        if not control.is_short:
            self._stall.failures = 0
        elif is_limited:
            motion = (np.ptp(states, axis=0) / tolerance)[: self.system.nx].max()
            if motion < GLOBAL_ERROR * output.steps:
                self._stall.stalled += 1
            else:
                self._stall.failures = 0
        return state

    def _is_on_cusp(self, state: Array, q: Array) -> bool:
        """Say whether the equations are only Hölder continuous at a state, as a root is at zero.

        Their exponent is log(far / near) / log(w), from differences over one and w tolerances.
        """
        wider = 1e3
        step = 3 * self.rtol * self._frame.scale * generic(state.size)
        values = self.system.residuals(state + np.outer([1, -1, wider, -wider], step), q)
        near, far = np.abs(values[0] - values[1]), np.abs(values[2] - values[3])
        return bool(((wider**0.3 * near < far) & (far < wider**0.7 * near)).any())

    def _rings(self, second_differences: Array) -> bool:
        """Say whether the steps are limited by an oscillation no larger than their error.

        BDF is not A-stable above order 2, so it can sustain a lightly damped mode (Hairer and
        Wanner, Solving Ordinary Differential Equations II, 1996, section V.1). One segment by
        backward Euler removes it.
        """
        ripples = second_differences - np.median(second_differences, axis=0)
        sizes = np.abs(ripples).max(axis=0)
        sign_changes = np.count_nonzero(np.diff(ripples[:, np.argmax(sizes)] > 0))
        return bool(1 < sizes.max() < self.ringing_amplitude and sign_changes > 2 * OSCILLATIONS)


def is_last(remaining: float, length: float) -> bool:
    """Say whether the time that remains, rounded to whole segments, is one at most."""
    return remaining < length * (1 + 1 / 2)
