"""One phase of a finished run, as its segments' equations, to be gone through again."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.mode import Mode
from margins_casadi.flow.flows import SegmentEquations
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator


class Replay:
    """One phase of a run. Segment j starts at the last row of block j of its record."""

    def __init__(self, simulator: Simulator, run: Run, phase: int) -> None:
        self.phase = phase % len(simulator.systems)
        self.run, self.record, self.q = run, run.phases[self.phase], run.operating.q
        self.flow = simulator.flows.phases[self.phase]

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

    def equations_at(self, time: float) -> SegmentEquations:
        """Return the equations under which the run came to a time."""
        return self.flow.equations(self.mode_at(time), self.q, time)

    def equations_of(self, segment: int, time: float) -> SegmentEquations:
        """Return the equations of a segment, at a time within it."""
        return self.flow.equations(self.record.segments[segment].mode, self.q, time)

    def state_at(self, time: float) -> Array:
        """Return the state at any time, to the integrator's accuracy."""
        row = self.row_at(time)
        if time > self.times[row] and self.record.segments:
            j = self.segment_from(row)
            equations, frame = self.equations_of(j, self.times[row]), self.record.segments[j].frame
            constants = np.append(equations.constants, time - self.times[row])
            output = equations.stepper.advance(self.states[row], constants, frame, self.run.rtol)
            if not output.failure:
                return np.asarray(output.states[-1])
        return np.asarray(self.states[row])

    def jump_at(self, time: float) -> int | None:
        """Return the jump that ends at a time, or else the one that starts there, if any does."""
        jumps = [j for j, it in enumerate(self.record.segments) if it.jump]
        ending = [j for j in jumps if self.record.times[j + 1][0] == time]
        return next(iter(ending or [j for j in jumps if self.record.times[j][-1] == time]), None)
