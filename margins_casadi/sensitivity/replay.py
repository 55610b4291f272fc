"""One phase of a finished run, as its segments' equations, to be gone through again."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.hybrid_system import Mode, Regime
from margins_casadi.dynamics.system import System
from margins_casadi.flow.scaling import Frame
from margins_casadi.flow.stepper import Stepper
from margins_casadi.sensitivity.saltation import Saltation, saltation
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator


class SegmentEquations(NamedTuple):
    """The equations in force at one time, their integrator, and their constants then.

    Those are q, and with time, switches or events, the time and more after it.
    """

    system: System
    stepper: Stepper
    constants: Array
    regime: Regime | None = None
    time_rate: float = 0.0


class Replay:
    """One phase of a run. Segment j starts at the last row of block j of its record."""

    def __init__(self, simulator: Simulator, run: Run, phase: int) -> None:
        self.phase = phase % len(simulator.systems)
        self._simulator, self.run, self.record = simulator, run, run.phases[self.phase]
        self.q, self._system = run.operating.q, simulator.systems[self.phase]

    @property
    def is_forced(self) -> bool:
        """Whether time or a clock drives the phase."""
        hybrid = self._simulator.hybrids.get(self._system)
        return hybrid is not None and hybrid.is_forced

    @cached_property
    def times(self) -> Array:
        """The time of each row."""
        return np.concatenate(self.record.times)

    @cached_property
    def states(self) -> Array:
        """The state of each row."""
        return np.vstack(self.record.states)

    @cached_property
    def _ends(self) -> Array:
        return np.cumsum([it.kept for it in self.record.segments])

    def row_at(self, time: float) -> int:
        """Return the last row that is no later than a time."""
        return max(int(np.searchsorted(self.times, time, side="right")) - 1, 0)

    def segment_from(self, row: int) -> int:
        """Return the segment that goes on from a row, or else the last."""
        return min(int(np.searchsorted(self._ends, row, side="right")), len(self._ends) - 1)

    def is_jump(self, row: int) -> bool:
        """Say whether a jump follows a row."""
        return row + 1 < self.times.size and bool(self.record.segments[self.segment_from(row)].jump)

    def mode_at(self, time: float) -> Mode | None:
        """Return the mode in which the run came to a time."""
        row = self.row_at(time) - int(time == self.times[self.row_at(time)])
        if row < 0 or not self.record.segments:
            return self.record.mode
        return self.record.segments[self.segment_from(row)].mode

    def law_at(self, time: float) -> SegmentEquations:
        """Return the equations under which the run came to a time."""
        return self._law(self.mode_at(time), time)

    def law_of(self, segment: int, time: float) -> SegmentEquations:
        """Return the equations of a segment, at a time within it."""
        return self._law(self.record.segments[segment].mode, time)

    def _law(self, mode: Mode | None, time: float) -> SegmentEquations:
        if mode is None:
            return SegmentEquations(self._system, self._simulator.stepper(self._system), self.q)
        hybrid = self._simulator.hybrids[self._system]
        regime = hybrid.motion.regime(mode)
        return SegmentEquations(
            regime.system,
            hybrid.stepper(regime),
            mode.constants(self.q, time),
            regime,
            mode.time_rate,
        )

    def state_at(self, time: float) -> Array:
        """Return the state at any time, to the integrator's accuracy."""
        row = self.row_at(time)
        if time > self.times[row] and self.record.segments:
            j = self.segment_from(row)
            law, frame = self.law_of(j, self.times[row]), self.record.segments[j].frame
            constants = np.append(law.constants, time - self.times[row])
            output = law.stepper.advance(self.states[row], constants, frame, self.run.rtol)
            if not output.failure:
                return np.asarray(output.states[-1])
        return np.asarray(self.states[row])

    def frame(self, segment: int, end: float = np.inf) -> Frame:
        """Return a segment's frame, with no scale too far below its state for derivatives."""
        record, frame = self.record, self.record.segments[segment].frame
        rows = record.states[segment + 1][record.times[segment + 1] <= end]
        states = np.vstack([record.states[segment][-1], rows])
        return replace(
            frame, scale=np.maximum(frame.scale, np.abs(states - frame.centre).min(axis=0))
        )

    def saltation(self, segment: int) -> Saltation:
        """Return the derivatives across a segment that is a jump."""
        motion, jump = (
            self._simulator.hybrids[self._system].motion,
            self.record.segments[segment].jump,
        )
        assert jump is not None
        return saltation(motion, jump, self.q, self.record.scale)

    def jump_at(self, time: float) -> int | None:
        """Return the jump that ends at a time, or else the one that starts there, if any does."""
        jumps = [j for j, it in enumerate(self.record.segments) if it.jump]
        ending = [j for j in jumps if self.record.times[j + 1][0] == time]
        return next(iter(ending or [j for j in jumps if self.record.times[j][-1] == time]), None)
