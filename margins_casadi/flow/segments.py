"""Integration in segments whose length follows the motion."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.hybrid_system import Mode
from margins_casadi.dynamics.system import System
from margins_casadi.flow.features import StateCheck
from margins_casadi.flow.record import PhaseRecord, Segment, Stopped, Verdict
from margins_casadi.flow.scaling import Frame, Scaling
from margins_casadi.flow.stepper import GRID, MANY_STEPS, Output, Stepper, steps_per_segment
from margins_casadi.numerics.functions import generic
from margins_casadi.numerics.paths import Observable
from margins_casadi.trajectory import Outcome

# The effort after which a run is undecided: about 2000 oscillations, or to a horizon 400,000.
MOST_SEGMENTS, _MOST_SEGMENTS_TO_AN_END = 500, 100_000
# Nothing that is still to happen takes this long.
_LONGEST = 1e100
# Each failure shortens the segment some fifty times, so this many leave nothing to try.
_MOST_FAILURES = 40
# A segment this much shorter than the longest so far has met something abrupt.
_COLLAPSED = 1e-3
# A short segment is futile if each step moved the state by only a few tolerances. So many futile
# ones are a stall, unless at their pace the end is within the last number of them.
_SHORT, _FUTILE_STEP, _MANY_FUTILE, _MOST_FUTILE = 1e-2, 30.0, 200, 2500
# At the cusp of a square root, the slope over a tolerance is 30 times that over a thousand.
_CUSP = 8.0
# From this tolerance down, the higher orders of Adams' methods can save steps.
_HIGH_ORDER_PAYS = 1e-8
# A run compares them with BDF in this segment, and again after that many more.
_FIRST_COMPARISON, _BETWEEN_COMPARISONS = 8, 64
# Ringing leaves second differences of up to this many tolerances.
_RINGING = 500.0
# It is looked for only in a run that has gone on for this many segments.
_FIRST_DAMPED = 16
# A segment may be this many times its length to reach the end, rather than leave a sliver.
_TO_THE_END = 1.25
# A solver that takes this share of a segment's steps and is still at first order is held there.
_HELD = 1 / 2
# The scales are reviewed every so many segments, since that costs a Jacobian.
_BETWEEN_REVIEWS = 4
# Segments that could grow by less than this factor are kept short by something.
_FREE_GROWTH = 2.0
# The trend of their lengths is that of this many.
_TREND = 4
# The slope at a cusp is compared over a step, and over this many times that step.
_WIDER = 1e3
# Ringing changes the sign of the second difference at least this often in a segment.
_FEWEST_FLIPS = GRID / 8
# One segment is between these multiples of the last.
_LEAST_GROWTH, _MOST_GROWTH = 0.5, 4.0
# The steps to come are expected to be this share of the last one.
_PACE = 0.4


class Segments:
    """Advances one system from a state. Iterating yields each segment's times and states.

    Each yield starts with the last point of the one before, and has no other if the integrator
    failed at once. A segment covers a few oscillations, so its grid resolves the motion and a run
    can stop soon after its fate is known. `length` is that of the next one.
    """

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
        self.rtol, self.length, self._longest = rtol, length, length
        self.record = PhaseRecord([np.zeros(1)], [start[None]], scaling.size)
        self._frame = scaling.frame(start, rtol)
        self._failures = self._futile = self._cut = 0
        self._rings = False
        # BDF's steps over those of Adams' methods, which are used while that is above 1.
        self._adams_gain = 1.0
        self._prefers_adams: bool | None = None if stepper.plugin == "cvodes" else False

    @property
    def count(self) -> int:
        """The segments so far, less those that a feature has cut short."""
        return len(self.record.segments) - self._cut

    @property
    def collapsed(self) -> bool:
        """Whether the segments have shrunk to a small part of what they were."""
        return self.length < _COLLAPSED * self._longest

    def is_imminent(self, delay: float) -> bool:
        """Say whether what comes after some delay could be why the segments have `collapsed`."""
        return _COLLAPSED * delay < self.length

    @property
    def is_calming(self) -> bool:
        """Whether the segments still lengthen, as they do not while an oscillation lingers."""
        recent = self.record.segments[-_TREND:]
        return recent[-1].length > _FREE_GROWTH * recent[0].length

    def restarted(self, state: Array) -> Segments:
        """Return an integration like this one, at its present pace, from another state."""
        scaling = self.scaling.reviewed(state, self.length)
        return Segments(self.system, self.stepper, scaling, self.q, state, self.rtol, self.length)

    def forcing_end(self, least: float) -> float:
        """Return when the equations stop changing, but at `least` a time."""
        return least

    def slack(self, times: Array, states: Array) -> Array | None:
        """Return the limits' slack at some rows, if it depends on more than the state."""
        return None

    @property
    def limits(self) -> Observable | None:
        """The entries of `slack` that are not affine, with `q` for their constants."""
        return None

    @property
    def _observable(self) -> Observable:
        return self.system.observable(self.scaling.resolves)

    def keeps_mode(self, states: Array, *, events_only: bool = False) -> bool:
        """Say whether some states lie on this side of every switch and event."""
        return True

    def is_steady(self, duration: float) -> bool:
        """Say whether time alone hardly changes the equations for a while."""
        return True

    def call(self, state: Array, length: float, time: float = 0.0) -> Output:
        """Integrate once more from a row of the last segment, without recording it."""
        return self.stepper.advance(state, np.append(self.q, length), self._frame, self.rtol)

    def ahead(self, state: Array, length: float) -> Output:
        """Integrate from any state in the last segment's frame, without recording it."""
        return self.call(state, length)

    def probe(
        self, state: Array, length: float, frame: Frame, rtol: float, max_steps: int = MANY_STEPS
    ) -> Output:
        """Integrate from any state, with up to `max_steps` for each row, without recording it.

        The first accurate call tries Adams' methods too, which take fewer steps unless it is stiff.
        """

        def advance(*, adams: bool) -> Output:
            constants = np.append(self.q, length)
            return self.stepper.advance(
                state, constants, replace(frame, adams=adams), rtol, max_steps
            )

        if self._prefers_adams is None and rtol <= _HIGH_ORDER_PAYS:
            bdf, adams = advance(adams=False), advance(adams=True)
            self._prefers_adams = not adams.failure and adams.steps < bdf.steps
            return adams if self._prefers_adams else bdf
        return advance(adams=bool(self._prefers_adams))

    def consistent(self, state: Array) -> Array | None:
        """Solve for the z of a state."""
        return self.system.consistent(state, self.q)

    def until(self, end: float) -> Iterator[tuple[Array, Array]]:
        """Go on to the time `end`."""
        time, state = 0.0, self.record.start
        self._longest = min(self._longest, end)
        while time < end:
            self._require_effort(time, end, self.count)
            natural, (aim, is_last) = self.length, self._towards(end - time, self.length)
            output, states, length = self._advance(state, time, aim)
            times = time + length * np.arange(len(states)) / GRID
            if is_last and length == aim and not output.failure:
                times[-1] = end
            self._keep(times, states, length, output)
            self._compare_methods(state, np.append(self.q, length), output)
            time, state = float(times[-1]), self._take_stock(states, length, output)
            if length < aim and not output.failure:
                self.length, self._cut = max(self.length, natural), self._cut + 1
            yield times, states
            self._require_headway(time, min(end - time, self._longest), output.failure)

    def _require_effort(self, time: float, end: float, spent: int) -> None:
        most = MOST_SEGMENTS if end == np.inf else _MOST_SEGMENTS_TO_AN_END
        if spent - self._futile >= most or self.length > _LONGEST:
            raise Stopped(Verdict(Outcome.UNDECIDED, f"its fate is open at t = {time:.4g}"))

    @staticmethod
    def _towards(left: float, length: float) -> tuple[float, bool]:
        """Return the next segment's length, and whether it takes all the time that is `left`."""
        return (left, True) if _TO_THE_END * length >= left else (length, False)

    def _take_stock(self, states: Array, length: float, output: Output) -> Array:
        """Choose the next segment's length, and return the state to go on from."""
        if self.system.has_roots and not self.scaling.smoothed:
            self.scaling.smoothed = self._is_on_cusp(states[-1])
        if output.failure:
            return self._shorten(states[-1], length, len(output.states))
        self._adapt(states, length, output)
        return np.asarray(states[-1])

    def _note_strain(self, output: Output) -> None:
        # An error test on z cannot pass a jump in it, and can hold IDAS at first order.
        is_held = output.last_order == 1 and output.steps > _HELD * steps_per_segment(self.rtol)
        if self.system.nz and (is_held or (output.failure and self.collapsed)):
            self.scaling.z_follows = True

    def _frame_at(self, state: Array) -> Frame:
        adams = self._adams_gain > 1 and not self._rings
        return replace(self.scaling.frame(state, self.rtol), damped=self._rings, adams=adams)

    def _compare_methods(self, start: Array, constants: Array, output: Output) -> None:
        """Repeat a segment of a long run by the other method, from time to time, to choose one."""
        frame, count = self._frame, len(self.record.segments)
        # The user's own options may choose the method, or its order.
        is_open = self.stepper.plugin == "cvodes" and not self.stepper.settings.options
        is_due = count % _BETWEEN_COMPARISONS == _FIRST_COMPARISON and not frame.damped
        if output.failure:
            self._adams_gain = 1.0
        elif is_open and is_due and self.rtol <= _HIGH_ORDER_PAYS:
            frame = replace(frame, adams=not frame.adams)
            other = self.stepper.advance(start, constants, frame, self.rtol)
            bdf, adams = (output, other) if frame.adams else (other, output)
            self._adams_gain = 1.0 if other.failure else max(bdf.steps / adams.steps, 1.0)

    def _advance(self, state: Array, time: float, length: float) -> tuple[Output, Array, float]:
        """Integrate a segment, again if its frame was too coarse or its length too great."""
        while True:
            self._frame = self._frame_at(state)
            output = self.call(state, length)
            states = np.vstack([state, output.states])
            self._note_strain(output)
            times = time + length * np.arange(len(states)) / GRID
            if (end := self._resolving_end(times, states, len(states) - 1)) is not None:
                length = end - time
            elif self.scaling.accepts(states, self._frame):
                return output, states, length

    def _resolving_end(self, times: Array, states: Array, cells: int) -> float | None:
        """Return an earlier end for a checked run's segment, if it has stepped over a feature."""
        if not (self.scaling.checked and cells and self._observable):
            return None
        check = StateCheck(self._observable, self.q, self.call, self._frame, self.rtol, self.record)
        if (miss := check.missed(times, states, cells)) is None:
            return None
        self.record.has_feature = True
        self.scaling.allow_for(miss.moves)  # or the feature's tail would pass for a seed
        end = miss.start if miss.start > times[0] else miss.end
        # The same call again would give the same grid.
        return end if end < times[-1] else float(times[0] + times[-1]) / 2

    def _keep(
        self, times: Array, states: Array, length: float, output: Output, mode: Mode | None = None
    ) -> None:
        record = self.record
        if kept := len(output.states):
            record.times.append(times[1:])
            record.states.append(output.states)
            record.segments.append(Segment(length, kept, output.steps, self._frame, mode))
            record.scale = np.maximum(record.scale, self.scaling.size)
            if len(record.segments) % _BETWEEN_REVIEWS == 0:
                self.scaling.review(states[-1], length)

    def _shorten(self, state: Array, length: float, kept: int) -> Array:
        """Aim at the interval that failed, and return the state to go on from."""
        self._failures += 1
        self.length = length / GRID * (1.5 if kept else 0.5)
        solved = self.system.consistent(state, self.q)
        state = state if solved is None else solved
        self.scaling.review(state, self.length)
        return state

    def _adapt(self, states: Array, length: float, output: Output) -> None:
        wanted = steps_per_segment(self.rtol) + 2 * self.stepper.least_steps
        # The last step tells the pace when restarting took most of the steps.
        # Half of a checked run's steps may be due to its greatest step size, and not to its error.
        steps = (
            min(output.steps, 2 * (output.steps - 2 * GRID))
            if self._frame.checked
            else output.steps
        )
        wanted /= self._adams_gain if self._frame.adams else 1
        growth = max(wanted / max(steps, 1), _PACE * wanted * output.last_step)
        self.length = length * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)
        self._longest = max(self._longest, length)
        self._rings = (
            len(self.record.segments) >= _FIRST_DAMPED
            and growth < _FREE_GROWTH
            and not self._frame.damped
            and self._is_ringing(states)
        )
        if self.length > _SHORT * self._longest:
            self._failures = 0
        elif growth < _FREE_GROWTH:
            frame = self._frame
            motion = np.ptp(states, axis=0) / (frame.scale + np.abs(states[-1] - frame.centre))
            if motion[: self.system.nx].max() < _FUTILE_STEP * output.steps * self.rtol:
                self._futile += 1
            else:
                self._failures = 0

    def _is_on_cusp(self, state: Array) -> bool:
        """Say whether a state rests where the slope of the equations is infinite."""
        widths = np.array([1, -1, _WIDER, -_WIDER])[:, None]
        step = 3 * self.rtol * self._frame.scale * generic(state.size)
        values = self.system.residuals(state + widths * step, self.q)
        near, far = np.abs(values[0] - values[1]), np.abs(values[2] - values[3])
        return bool(((_CUSP * far < _WIDER * near) & (far > _CUSP * near)).any())

    def _is_ringing(self, states: Array) -> bool:
        """Say whether the steps are kept short by an oscillation no larger than their error.

        BDF then feeds a lightly damped mode as fast as that decays. Backward Euler ends it.
        """
        frame = self._frame
        tolerance = self.rtol * (frame.scale + np.abs(states[-1] - frame.centre))
        bends = np.diff(states, 2, axis=0) / tolerance
        bends -= np.median(bends, axis=0)
        sizes = np.abs(bends).max(axis=0)
        if not 1 < sizes.max() < _RINGING or self.length < _SHORT * self._longest:
            return False
        return bool(np.count_nonzero(np.diff(bends[:, np.argmax(sizes)] > 0)) > _FEWEST_FLIPS)

    def _require_headway(self, time: float, ahead: float, failure: str) -> None:
        if self._failures >= _MOST_FAILURES or (failure and self.scaling.is_swamped):
            raise Stopped(Verdict(Outcome.SOLVER_FAILURE, f"at t = {time:.4g}: {failure}"))
        is_stalled = self._futile + ahead / self.length >= _MOST_FUTILE
        if self._futile >= _MANY_FUTILE and is_stalled and self.length < _SHORT * self._longest:
            reason = f"it makes no headway at t = {time:.4g}, as if it chatters on a hidden switch"
            raise Stopped(Verdict(Outcome.SOLVER_FAILURE, reason))
