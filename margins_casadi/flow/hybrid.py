"""Segments of a motion with time, switches or events: each is smooth, and ends where that does."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.forcing import history
from margins_casadi.dynamics.hybrid_system import HybridState, Mode
from margins_casadi.flow.crossings import Crossings
from margins_casadi.flow.cursor import Accuracy, Cursor, Hybrid
from margins_casadi.flow.features import BLIND_SAMPLES, resolved_fraction
from margins_casadi.flow.probe import probe
from margins_casadi.flow.record import Jump, Segment, Stopped, Verdict
from margins_casadi.flow.scaling import Frame, Scaling
from margins_casadi.flow.segments import Segments
from margins_casadi.flow.stepper import FEW_STEPS, GRID, Output
from margins_casadi.numerics.functions import generic
from margins_casadi.numerics.newton import TINY
from margins_casadi.numerics.paths import Observable, Path, Restriction
from margins_casadi.trajectory import Outcome

# After a crossing, the next segment is tried at this many times the longer of the last two flights.
_FLIGHTS = 3.0
# A guard that has drifted off its hold comes back this many times over in the first segment.
_GRIP = 4.0
# Time is stopped only after this many times the end of the forcing, which may be a switch.
_PAST_THE_END = 1.01
# Rates that change by less than this share are steady.
_STEADY = 0.1
# The forces of a hold cancel but for rounding error. So that this does not pass for a motion, the
# scales allow for this share of them.
_RESIDUE = 1e-4
# Pulses are looked for at a state that is off by this share of its motion.
_BESIDE = 1e-3
# They are looked for in so many segments at once, whose lengths are within that factor.
_AT_ONCE, _ALIKE = 8, 1.25
# A run is given up after so many jumps, unless at their pace it ends within that many.
_MANY_JUMPS, _MOST_JUMPS = 3000, 50_000
# Or after so many in a row, for each surface, that hardly move the time.
_MOST_AT_ONCE, _AN_INSTANT = 20, 1e-13


class HybridSegments(Segments):
    """Advances a `Hybrid` from a place, whose mode only says whether its time has stopped.

    After a segment that ends on a surface, iterating yields the state beyond it as a single row,
    one float later. `earlier` is the integration of the phase before, if there is one.
    """

    def __init__(
        self,
        hybrid: Hybrid,
        scaling: Scaling,
        q: Array,
        place: HybridState,
        pace: tuple[float, float],
        earlier: Segments | None = None,
    ) -> None:
        self._hybrid, self._surfaces = hybrid, hybrid.motion.switches.count
        free = hybrid.motion.regime(place.mode)
        super().__init__(free.system, hybrid.stepper(free), scaling, q, place.state, *pace)
        place = replace(place, mode=replace(place.mode, baumgarte_gain=_GRIP / self.length))
        self._cursor: Cursor = Cursor(hybrid, q, place, self._accuracy(self._frame, self.rtol))
        self._go_to(self._place)
        self.record.mode = self._place.mode
        self._forced_until, self._counted, self._was_held = np.inf, 0, False
        self._is_continued = isinstance(earlier, HybridSegments)
        self._flights, self._jumps, self._at_once = [np.inf, np.inf], 0, 0
        self._last_jump = place.time
        # A mode, the time up to which it has no pulse, and the longest segment it was tested for.
        self._enclosed: tuple[Mode | None, float, float] = None, 0.0, 0.0
        if isinstance(earlier, HybridSegments):
            self._cursor.risen = earlier._cursor.risen
            self._was_held = bool(earlier._place.mode.active)

    @property
    def _place(self) -> HybridState:
        return self._cursor.place

    def _go_to(self, place: HybridState) -> None:
        cursor = self._cursor
        cursor.go_to(place)
        self.system, self.stepper, self.q = cursor.regime.system, cursor.stepper, cursor.constants

    def _accuracy(self, frame: Frame, rtol: float) -> Accuracy:
        return Accuracy(frame, rtol, self._longest if self.collapsed else self.length)

    def _take_frame(self, *, is_segment: bool = False) -> None:
        state = self._place.state
        self._frame = self._frame_at(state) if is_segment else self.scaling.frame(state, self.rtol)
        self._cursor.accuracy = self._accuracy(self._frame, self.rtol)

    @property
    def count(self) -> int:
        """The segments since the forcing ended."""
        return self._counted

    @property
    def is_calming(self) -> bool:
        """See `Segments.is_calming`. Segments that surfaces cut short show nothing of that."""
        return False

    def forcing_end(self, least: float) -> float:
        """See `Segments.forcing_end`. From then on the equations are held."""
        hybrid, place, self._forced_until = self._hybrid, self._place, 0.0
        if place.mode.frozen_time is not None:
            return 0.0
        if hybrid.motion.is_timed:
            found = history(hybrid.motion.forcing, place.state, self._cursor.q, hybrid.last_time)
            if found is None:
                raise Stopped(Verdict(Outcome.UNDECIDED, "its equations do not stop changing"))
            least = max(least, _PAST_THE_END * float(found.times[-1]))
        self._forced_until = least
        return least

    def restarted(self, state: Array) -> Segments:
        """See `Segments.restarted`."""
        scaling = self.scaling.reviewed(state, self.length)
        place = HybridState(state, 0.0, replace(self._place.mode, active=()))
        return HybridSegments(
            self._hybrid, scaling, self._cursor.q, place, (self.rtol, self.length)
        )

    def consistent(self, state: Array) -> Array | None:
        """Solve for the z of a state, at the levels that it has."""
        if not self.system.nz:
            return state
        try:
            return self._cursor_at(state, self._frame, self.rtol).place.state
        except Stopped:
            return None

    def slack(self, times: Array, states: Array) -> Array:
        """Return the limits' slack in the present mode."""
        return self._cursor.regime.slack.along(times - self._place.time, states, self.q)

    @property
    def _observable(self) -> Observable:
        return self._cursor.regime.observable(self.scaling.resolves)

    @property
    def limits(self) -> Observable:
        """See `Segments.limits`."""
        return self._cursor.regime.slack.nonlinear

    def keeps_mode(self, states: Array, *, events_only: bool = False) -> bool:
        """See `Segments.keeps_mode`."""
        return self._cursor.keeps_mode(states, events_only=events_only)

    def is_steady(self, duration: float) -> bool:
        """See `Segments.is_steady`."""
        elapsed, cursor = np.linspace(0, duration, GRID + 1), self._cursor
        states = np.tile(self._place.state, (elapsed.size, 1))
        values = cursor.regime.residual.along(elapsed, states, self.q) / self.scaling.size
        is_same = np.abs(values - values[0]).max() <= _STEADY * np.abs(values[0]).max()
        room = cursor.room(self._place.time + elapsed, states)
        return bool(is_same and (room >= np.minimum(room[0], 0)).all())

    def call(self, state: Array, length: float, time: float = 0.0) -> Output:
        """Integrate once more in the last segment's mode and frame, without recording it."""
        return self._cursor.call(state, length, time)

    def ahead(self, state: Array, length: float) -> Output:
        """See `Segments.ahead`."""
        return self.probe(state, length, self._frame, self.rtol)

    def probe(
        self, state: Array, length: float, frame: Frame, rtol: float, max_steps: int = FEW_STEPS
    ) -> Output:
        """Integrate from any state, through its switches and events, without recording it."""
        try:
            return probe(self._cursor_at(state, frame, rtol), length)
        except Stopped as stop:
            return Output(state[None][:0], failure=stop.verdict.reason)

    def _cursor_at(self, state: Array, frame: Frame, rtol: float) -> Cursor:
        """Return a cursor at another state at this time, in its first mode."""
        place, accuracy = replace(self._place, state=state), self._accuracy(frame, rtol)
        cursor = Cursor(self._hybrid, self._cursor.q, place, accuracy)
        cursor.go_to(cursor.begin(was_held=bool(place.mode.active)).after)
        return cursor

    def until(self, end: float) -> Iterator[tuple[Array, Array]]:
        """Go on to the time `end`."""
        self._longest = min(self._longest, end)
        if self._begin():
            yield self.record.times[-1], self.record.states[-1]
        while (time := self._place.time) < end:
            is_forced = self._forced_until < np.inf and self._place.mode.frozen_time is None
            if is_forced and time >= self._forced_until:
                self._go_to(replace(self._place, mode=replace(self._place.mode, frozen_time=time)))
                is_forced, self._counted = False, 0
            stop = min(end, self._forced_until) if is_forced else end
            self._require_effort(time, stop, self._counted - self._jumps)
            self._take_frame()
            (crossings, column), failure = self._cursor.crossings(), ""
            if column is None:
                until = self._next_time(stop)
                times, states, column, failure = self._segment(until, crossings)
                yield times, states
            if column is not None:
                self._keep_jump(self._cursor.cross(column))
                yield self.record.times[-1], self.record.states[-1]
                self._require_fewer_jumps(end)
            self._require_headway(self._place.time, min(end - time, self._longest), failure)
        # An event at the very end belongs to this phase.
        while end > 0 and (jump := self._cursor.last_event()):
            self._keep_jump(jump)
            yield self.record.times[-1], self.record.states[-1]
            self._require_fewer_jumps(end)

    def _begin(self) -> bool:
        """Choose the first mode, and say whether that made a jump."""
        if not self._surfaces:
            return False
        self._take_frame()
        jump = self._cursor.begin(was_held=self._was_held, is_continued=self._is_continued)
        if jump.is_idle:
            return False
        self._keep_jump(jump)
        return True

    def _next_time(self, stop: float) -> float:
        """Return the end of the next segment, which hides no pulse from its grid."""
        place, clocks = self._place, self._hybrid.clocks
        length = min(self.length, _FLIGHTS * max(self._flights))
        length = max(length, GRID * np.spacing(place.time))
        length, is_last = self._towards(stop - place.time, length)
        if not self._hybrid.is_forced:
            return stop if is_last else place.time + length
        velocity = np.zeros(place.state.size + 1)
        velocity[clocks] = self.system.residual(place.state, self.q)[clocks]
        if place.mode.active:
            velocity[: self.system.nx][self._constraint_forces() > 0] = (
                0  # such a rate is no longer constant
            )
        velocity[-1] = 1.0
        resolved = self._resolved(velocity, length, stop)
        self._expect_forcing(resolved, velocity[:-1])
        return stop if is_last and resolved == length else place.time + resolved

    def _resolved(self, velocity: Array, length: float, stop: float) -> float:
        """Return the most of a `length` that hides no pulse, as time and the clocks advance."""
        place, clocks = self._place, self._hybrid.clocks
        forced = self._cursor.regime.observable(True, clocks)
        if not forced or not (place.mode.time_rate or clocks.size):
            return length
        # Beside the state, since what a pulse multiplies may be zero just now.
        beside = _BESIDE * generic(place.state.size) * self.scaling.size * (velocity[:-1] == 0)
        start = np.r_[place.state + beside, place.time]

        def fraction_of(span: float, segments: int) -> tuple[float, bool]:
            # A cell spans two steps, so that the integrator takes one well within a pulse.
            cells = segments * GRID // 2
            rows = start + np.outer(np.linspace(0, span, cells + 1), velocity)
            path = Path(rows, np.tile(velocity * span / cells, (cells + 1, 1)))
            samples = BLIND_SAMPLES * (span / stop if stop < np.inf else 1)
            along = Restriction(forced, path, self.q)
            return resolved_fraction(along, self.rtol, self.record, samples)

        # Several segments of about one length are enclosed at once, which costs little more.
        mode, until, longest = self._enclosed
        if mode is place.mode and place.time + length <= until and length <= longest:
            return length
        if (
            mode is place.mode
            and length <= longest
            and (count := int(min(_AT_ONCE, (stop - place.time) / length))) > 1
        ):
            fraction, is_open = fraction_of(count * length, count)
            self._enclosed = mode, place.time + fraction * count * length, _ALIKE * length
            if not is_open and fraction * count >= 1:
                return length
        self._enclosed, is_open = (place.mode, place.time, _ALIKE * length), True
        while is_open and length > GRID * np.spacing(place.time):
            fraction, is_open = fraction_of(length, 1)
            length *= fraction
        return length

    def _expect_forcing(self, length: float, velocity: Array) -> None:
        """Let the scales allow for what time, and clocks with their `velocity`, are about to do."""
        elapsed, state = np.linspace(0, length, GRID + 1), self._place.state
        states = state + np.outer(elapsed, velocity)
        values = self._cursor.regime.residual.along(elapsed, states, self.q)
        if self._surfaces:
            # Beyond a surface these are not the equations.
            room = self._cursor.room(self._place.time + elapsed, states)
            is_out = (room < 2 * np.minimum(room[0], 0)).any(axis=1)
            values = values[: np.argmax(np.r_[is_out, True]) + 1]
        # A force that only ceases causes no motion.
        changes = np.nan_to_num(np.minimum(np.abs(values - values[0]), np.abs(values)), posinf=0)
        if changes.any():
            rows = (changes.sum(axis=0) / (changes.max(axis=0) + TINY))[changes.any(axis=0)]
            self.scaling.expect(state, changes.max(axis=0), elapsed[1] * max(rows.min(), 1))

    def _segment(self, end: float, crossings: Crossings) -> tuple[Array, Array, int | None, str]:
        """Integrate to `end` or to the first exit; return the grid, that exit, and any failure."""
        cursor, start, natural, aim = self._cursor, self._place, self.length, end
        while True:
            self._take_frame(is_segment=True)
            output, times, states = cursor.grid(start.state, start.time, end)
            self._note_strain(output)
            found, grid = crossings.first(times, states), (times, states)
            cells = len(times) - 1 if found is None else int(np.searchsorted(times, found.time))
            if (sooner := self._resolving_end(times, states, cells)) is None and found:
                output, times, states = cursor.up_to(found)
            if sooner is not None:
                end = sooner
            elif self.scaling.accepts(states, self._frame):
                break
            self._take_frame()
            crossings = cursor.crossings()[0]
        if self._surfaces:
            cursor.require_no_touch(crossings, grid, found)
        length = (end if found is None else found.time) - start.time
        self._keep(times, states, length, output, start.mode)
        self._counted += len(times) > 1 and end == aim
        if found is None:
            self._compare_methods(start.state, np.append(self.q, length), output)
        self._go_to(replace(start, state=states[-1], time=float(times[-1])))
        if found is None:
            self._go_to(replace(self._place, state=self._take_stock(states, length, output)))
            self._flights = [_FLIGHTS * max(self._flights)] * 2
            # A segment that was cut short for another reason says nothing against a longer one.
            if not output.failure and self.length >= length:
                self.length = max(self.length, natural)
        else:
            self._flights, self._failures = [self._flights[1], length or self._flights[0]], 0
        if self._surfaces:
            cursor.watch(times, states)
            self.record.is_enclosed &= cursor.is_enclosed
        return times, states, None if found is None else found.column, output.failure

    def _keep_jump(self, jump: Jump) -> None:
        time, record = float(np.nextafter(jump.after.time, np.inf)), self.record
        is_at_once = time - self._last_jump <= _AN_INSTANT * (time + self.length)
        self._at_once, self._last_jump = (self._at_once + 1) * is_at_once, time
        self._jumps, self._enclosed = self._jumps + 1, (None, 0.0, 0.0)
        if jump.after.mode.active != jump.before.mode.active:
            self._flights = [np.inf, np.inf]
        if self.collapsed:
            self.length = self._longest
        self._go_to(replace(jump.after, time=time))
        record.times.append(np.array([time]))
        record.states.append(jump.after.state[None])
        record.segments.append(Segment(0.0, 1, 0, self._frame, jump.after.mode, jump))
        self.scaling.follow(self.system, self.q)
        if jump.after.mode.active:
            residue = _RESIDUE * np.pad(self._constraint_forces(), (0, self.system.nz))
            self.scaling.expect(jump.after.state, residue, self.length)

    def _constraint_forces(self) -> Array:
        """Return the most that a hold can add to the rate of each state."""
        constraint_forces = self._cursor.regime.constraint_forces(self._place.state, self.q)
        return np.asarray(np.abs(constraint_forces).reshape(-1, self.system.nx).max(axis=0))

    def _require_fewer_jumps(self, end: float) -> None:
        time = self._place.time
        is_stuck = self._at_once > _MOST_AT_ONCE * (1 + self._surfaces)
        if is_stuck or (self._jumps > _MANY_JUMPS and self._jumps * end > _MOST_JUMPS * time):
            how = "infinitely often" if is_stuck else f"{self._jumps} times by then"
            reason = f"its fate is open at t = {time:.4g}: it meets a switch or an event {how}"
            raise Stopped(Verdict(Outcome.UNDECIDED, reason))
