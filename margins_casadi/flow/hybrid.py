"""One trajectory with time, switches or events. Each segment ends where the smooth motion does."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline

from margins_casadi._checks import Array
from margins_casadi.dynamics.forcing import history
from margins_casadi.dynamics.mode import HybridState
from margins_casadi.dynamics.slack import Slack
from margins_casadi.flow.crossings import Crossings
from margins_casadi.flow.cursor import Accuracy, Cursor, Hybrid
from margins_casadi.flow.features import ForcingPath, PulseCheck
from margins_casadi.flow.integration import Integration, is_last
from margins_casadi.flow.record import Grid, Jump, PhaseRecord, Segment, Stopped
from margins_casadi.flow.scaling import TIME_CONSTANTS, FixedScaling, Frame, Scaling
from margins_casadi.flow.stepper import GRID, MANY_STEPS, Output
from margins_casadi.numerics.functions import EPSILON, TINY, finite
from margins_casadi.numerics.paths import FEWEST_FLOATS, RESOLVED_DEGREE, Observable
from margins_casadi.trajectory import Outcome


class HybridIntegration(Integration):
    """Advances a `Hybrid` from a state, whose mode only says whether its time is frozen.

    The state after a jump is recorded one float later. `earlier` is the integration of the phase
    before, if there is one.

    Attributes
    ----------
    flight_factor : float
        After a crossing, a segment is at most this multiple of the last two times between jumps.
    max_jumps : int
        The jumps that reaching the end may take, as extrapolated from a sixteenth of them.
    max_simultaneous : int
        The successive jumps for each surface that leave the time unchanged but for rounding.
    """

    flight_factor = 3.0
    max_jumps = 50_000
    max_simultaneous = 20

    def __init__(
        self,
        hybrid: Hybrid,
        scaling: Scaling,
        q: Array,
        start: HybridState,
        rtol: float,
        length: float,
        earlier: Integration | None = None,
    ) -> None:
        self._hybrid, self._surfaces = hybrid, hybrid.motion.switches.count
        free = hybrid.motion.regime(start.mode)
        super().__init__(free.system, hybrid.stepper(free), scaling, q, start.state, rtol, length)
        # A guard that drifts off its constraint returns at the rate of the motion itself.
        gain = start.mode.baumgarte_gain or TIME_CONSTANTS / length
        first = replace(start, mode=replace(start.mode, baumgarte_gain=gain))
        self._cursor: Cursor = Cursor(hybrid, q, first, self._accuracy(self._frame, rtol))
        self._go_to(self._point)
        self.record.mode, self.record.times[0][0] = self._point.mode, start.time
        self._pulses, self._forced_until = PulseCheck(self.record), np.inf
        self._flights, self._jumps, self._simultaneous = [np.inf, np.inf], 0, 0
        self._last_jump, self._was_constrained = start.time, bool(start.mode.active)
        self._is_continued = isinstance(earlier, HybridIntegration)
        if isinstance(earlier, HybridIntegration):
            self._cursor.risen = earlier._cursor.risen
            self._was_constrained = bool(earlier._point.mode.active)

    @property
    def _point(self) -> HybridState:
        return self._cursor.point

    def _go_to(self, point: HybridState) -> None:
        cursor = self._cursor
        cursor.go_to(point)
        self.system, self.stepper, self.q = cursor.regime.system, cursor.stepper, cursor.constants

    def _accuracy(self, frame: Frame, rtol: float) -> Accuracy:
        control = self.control
        return Accuracy(frame, rtol, control.longest if control.has_collapsed else control.length)

    def _take_frame(self) -> None:
        self._frame = self._next_frame(self._point.state)
        self._cursor.accuracy = self._accuracy(self._frame, self.rtol)

    def _from(self, start: HybridState, scaling: Scaling, rtol: float) -> HybridIntegration:
        span = self._accuracy(self._frame, rtol).span
        return HybridIntegration(self._hybrid, scaling, self._cursor.q, start, rtol, span)

    def probe(
        self, state: Array, length: float, frame: Frame, rtol: float, max_steps: int = MANY_STEPS
    ) -> Output:
        """See `Integration.probe`. The rows after a jump are interpolated within their segments."""
        start, failure = replace(self._point, state=state), ""
        other = self._from(start, FixedScaling(self.scaling, frame), rtol)
        try:
            if length < 0:
                return other._backwards(length)
            for _ in other.advance(start.time + length):
                pass
        except Stopped as stop:
            failure = stop.reason
        grid = np.linspace(start.time, start.time + length, GRID + 1)[1:]
        return Output(_interpolated(other.record, grid[grid <= other.time]), failure=failure)

    def _backwards(self, length: float) -> Output:
        """Go back within one mode. Through a reset or a sliding motion, the past is not unique."""
        self._jumps_at_start()
        point = self._point
        output, times, states = self._cursor.grid(point.state, point.time, point.time + length)
        if point.mode.active or (self._cursor.slack(times, states) < 0).any():
            return Output(states[:0], failure="it cannot be followed back through a switch")
        return output

    def refine(self, state: Array, length: float, time: float = 0.0) -> Output:
        """See `Integration.refine`."""
        return self._cursor.call(state, length, time)

    def restarted(self, state: Array) -> Integration:
        """See `Integration.restarted`."""
        start = HybridState(state, 0.0, replace(self._point.mode, active=(), baumgarte_gain=0.0))
        return self._from(start, self.scaling.reviewed(state, self.control.length), self.rtol)

    def consistent(self, state: Array) -> Array | None:
        """Solve for the z of a state, on its own side of each surface."""
        if not self.system.nz:
            return state
        point, accuracy = replace(self._point, state=state), self._accuracy(self._frame, self.rtol)
        try:
            cursor = Cursor(self._hybrid, self._cursor.q, point, accuracy)
            return cursor.begin(was_constrained=bool(point.mode.active)).after.state
        except Stopped:
            return None

    def forcing_end(self, least: float) -> float:
        """See `Integration.forcing_end`. From then on the equations' time is frozen."""
        hybrid, point, self._forced_until = self._hybrid, self._point, 0.0
        if point.mode.frozen_time is not None:
            return 0.0
        if hybrid.motion.is_timed:
            found = history(hybrid.motion.forcing, point.state, self._cursor.q, hybrid.last_time)
            if found is None:
                raise Stopped(Outcome.UNDECIDED, "its equations do not stop changing")
            # The forcing may end with a switch, which has to be passed.
            least = max(least, (1 + 1 / GRID) * float(found.times[-1]))
        self._forced_until = least
        return least

    def slack(self, limits: Slack, times: Array, states: Array) -> Array:
        """See `Integration.slack`."""
        return self._cursor.regime.slack.along(times - self._point.time, states, self.q)

    def nonlinear_slack(self, limits: Slack) -> Observable:
        """See `Integration.nonlinear_slack`."""
        return self._cursor.regime.slack.nonlinear

    @property
    def _observable(self) -> Observable:
        return self._cursor.regime.observable(self.scaling.resolves)

    def keeps_mode(self, states: Array, *, events_only: bool = False) -> bool:
        """See `Integration.keeps_mode`."""
        return self._cursor.keeps_mode(states, events_only=events_only)

    def is_autonomous_for(self, duration: float, tolerance: float) -> bool:
        """See `Integration.is_autonomous_for`."""
        elapsed, cursor = np.linspace(0, duration, GRID + 1), self._cursor
        states = np.tile(self._point.state, (elapsed.size, 1))
        values = cursor.regime.residual.along(elapsed, states, self.q) / self.scaling.size
        is_same = np.abs(values - values[0]).max() <= tolerance * np.abs(values[0]).max()
        slack = cursor.slack(self._point.time + elapsed, states)
        return bool(is_same and (slack >= np.minimum(slack[0], 0)).all())

    def _jumps_at_start(self) -> list[Grid]:
        if not self._surfaces:
            return []
        self._take_frame()
        jump = self._cursor.begin(
            was_constrained=self._was_constrained, is_continued=self._is_continued
        )
        return [] if jump.is_idle else [self._keep_jump(jump)]

    def _jumps_at_end(self, end: float) -> Iterator[Grid]:
        while end > 0 and (jump := self._cursor.last_event()):
            yield self._keep_jump(jump)
            self._require_fewer_jumps(end)

    def _step(self, end: float) -> Iterator[Grid]:
        """Integrate to the next exit from the mode, or for one segment, and cross that exit."""
        time, mode = self._point.time, self._point.mode
        is_forced = self._forced_until < np.inf and mode.frozen_time is None
        if is_forced and time >= self._forced_until:
            self._go_to(replace(self._point, mode=replace(mode, frozen_time=time)))
            is_forced, self.count = False, 0
        stop = min(end, self._forced_until) if is_forced else end
        self._stall.require_effort(time, stop, self.count - self._jumps, self.control.length)
        self._take_frame()
        (crossings, column), self._failure = self._cursor.crossings(), ""
        if column is None:
            grid, column = self._segment(self._segment_end(stop), crossings)
            yield grid
        if column is not None:
            yield self._keep_jump(self._cursor.cross(column))
            self._require_fewer_jumps(end)

    def _segment_end(self, stop: float) -> float:
        """Return the end of the next segment, whose grid resolves every pulse of the forcing."""
        point, clocks = self._point, self._hybrid.clocks
        length = min(self.control.length, self.flight_factor * max(self._flights))
        length = max(length, GRID * np.spacing(point.time))
        end = stop if is_last(stop - point.time, length) else point.time + length
        if not self._hybrid.is_forced:
            return end
        velocity, length = np.zeros(point.state.size), end - point.time
        velocity[clocks] = self.system.residual(point.state, self.q)[clocks]
        if point.mode.active:
            forces = self._cursor.regime.constraint_forces(point.state, self.q)
            # A rate on which a constraint acts is no longer constant.
            velocity[: self.system.nx][forces.reshape(-1, self.system.nx).any(axis=0)] = 0
        forced = self._cursor.regime.observable(True, clocks)
        if forced and (point.mode.time_rate or clocks.size):
            path = ForcingPath(forced, self.q, point, velocity, self.scaling.size, self.rtol, stop)
            if (resolved := self._pulses.resolved_length(path, length)) < length:
                length, end = resolved, point.time + resolved
        self._expect_forcing(length, velocity)
        return end

    def _expect_forcing(self, length: float, velocity: Array) -> None:
        """Let the scales allow for what time, and clocks with their `velocity`, are about to do."""
        elapsed, state = np.linspace(0, length, GRID + 1), self._point.state
        states = state + np.outer(elapsed, velocity)
        values = self._cursor.regime.residual.along(elapsed, states, self.q)
        if self._surfaces:
            # Beyond a surface these are not the equations.
            slack = self._cursor.slack(self._point.time + elapsed, states)
            is_out = (slack < 2 * np.minimum(slack[0], 0)).any(axis=1)
            values = values[: np.argmax(np.r_[is_out, True]) + 1]
        # A force that only ceases causes no motion.
        changes = finite(np.minimum(np.abs(values - values[0]), np.abs(values)))
        if changes.any():
            rows = (changes.sum(axis=0) / (changes.max(axis=0) + TINY))[changes.any(axis=0)]
            self.scaling.expect(state, changes.max(axis=0), elapsed[1] * max(rows.min(), 1))

    def _segment(self, end: float, crossings: Crossings) -> tuple[Grid, int | None]:
        """Integrate to `end` or to the first exit; return the grid, and that exit's column."""
        cursor, start, natural, aim = self._cursor, self._point, self.control.length, end
        while True:
            self._take_frame()
            output, times, states = cursor.grid(start.state, start.time, end)
            self._relax_z(output)
            found, grid = crossings.first(times, states), (times, states)
            cells = len(times) - 1 if found is None else int(np.searchsorted(times, found.time))
            if (sooner := self._end_at_feature(times, states, cells)) is None and found:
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
        self.count += len(times) > 1 and end == aim
        state = states[-1]
        if found is None:
            state = self._adapt(states, length, output, start.mode.constants(cursor.q, times[-1]))
            self._flights = [self.flight_factor * max(self._flights)] * 2
            # A segment that was cut short for another reason says nothing against a longer one.
            if not output.failure and self.control.length >= length:
                self.control.length = max(self.control.length, natural)
        else:
            self._flights, self._stall.failures = [self._flights[1], length or self._flights[0]], 0
        self._go_to(replace(start, state=state, time=float(times[-1])))
        if self._surfaces:
            cursor.watch(times, states)
            self.record.is_enclosed &= cursor.is_enclosed
        return (times, states), None if found is None else found.column

    def _keep_jump(self, jump: Jump) -> Grid:
        time, record = float(np.nextafter(jump.after.time, np.inf)), self.record
        is_simultaneous = time - self._last_jump <= FEWEST_FLOATS * EPSILON * (
            time + self.control.length
        )
        self._simultaneous, self._last_jump = (self._simultaneous + 1) * is_simultaneous, time
        self._jumps, self._pulses = self._jumps + 1, PulseCheck(record)
        if jump.after.mode.active != jump.before.mode.active:
            self._flights = [np.inf, np.inf]
        if self.control.has_collapsed:
            self.control.length = self.control.longest
        self._go_to(replace(jump.after, time=time))
        record.times.append(np.array([time]))
        record.states.append(jump.after.state[None])
        record.segments.append(Segment(0.0, 1, 0, self._frame, jump.after.mode, jump))
        self.scaling.follow(self.system, self.q)
        return record.times[-1], record.states[-1]

    def _require_fewer_jumps(self, end: float) -> None:
        time, start = self._point.time, self.record.times[0][0]
        is_zeno = self._simultaneous > self.max_simultaneous * (1 + self._surfaces)
        if is_zeno or self._jumps * min((end - start) / (time - start), 16) > self.max_jumps:
            how = "infinitely often" if is_zeno else f"{self._jumps} times by then"
            reason = f"its fate is open at t = {time:.4g}: it meets a switch or an event {how}"
            raise Stopped(Outcome.UNDECIDED, reason)


def _interpolated(record: PhaseRecord, times: Array) -> Array:
    """Return the states at some times, by a spline of BDF's highest order through each segment."""
    found = np.empty((times.size, record.start.size))
    blocks = np.searchsorted([it[-1] for it in record.times], times)
    for j in np.unique(blocks):
        before = max(j - 1, 0)
        knots = np.r_[record.times[before][-1], record.times[j]]
        states, rows = (
            np.vstack([record.states[before][-1], record.states[j]]),
            np.arange(knots.size),
        )
        spline = make_interp_spline(rows, states, k=min(RESOLVED_DEGREE, knots.size - 1))
        found[blocks == j] = spline(np.interp(times[blocks == j], knots, rows))
    return found
