"""The record of one phase of a run: its segments and jumps."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.mode import HybridState, Mode
from margins_casadi.flow.scaling import Frame
from margins_casadi.trajectory import Outcome

# Times, and a row of states for each.
Grid = tuple[Array, Array]


class Stopped(Exception):
    """The integration cannot go on, which leaves its run with this outcome."""

    def __init__(self, outcome: Outcome, reason: str) -> None:
        self.outcome, self.reason = outcome, reason


@dataclass(frozen=True)
class Jump:
    """A change of mode, or of the state, at one instant.

    Its time is that at which the run crossed the surface `trigger`, if any. `resets` holds each
    event that fired, by its index, with the state that it was applied to. It `is_switch` if the
    equations or the limits change, other than at the start of a phase.
    """

    before: HybridState
    after: HybridState
    trigger: int | None
    resets: tuple[tuple[int, HybridState], ...]
    is_switch: bool

    @property
    def is_idle(self) -> bool:
        """Whether it changes nothing."""
        old, new = self.before.mode, self.after.mode
        return (
            np.array_equal(old.levels, new.levels) and old.active == new.active and not self.resets
        )


@dataclass(frozen=True)
class Segment:
    """One call of the integrator, and how many of its grid points it reached; or else a `jump`."""

    length: float
    kept: int
    steps: int
    frame: Frame
    mode: Mode | None = None
    jump: Jump | None = None


@dataclass
class PhaseRecord:
    """The motion under one system: a phase, or what follows the last.

    `times` and `states` hold the start, and then a block of rows for each of the `segments`. A
    motion with time, switches or events has the `mode` of its start. It `has_feature` if a segment
    was cut short after it had stepped over a narrow feature, and `is_enclosed` unless a search for
    one ran out of cells.
    """

    times: list[Array]
    states: list[Array]
    scale: Array
    segments: list[Segment] = field(default_factory=list)
    mode: Mode | None = None
    has_feature: bool = False
    is_enclosed: bool = True

    @property
    def start(self) -> Array:
        """The first state."""
        return np.asarray(self.states[0][0])

    @property
    def end(self) -> Array:
        """The last state so far."""
        return np.asarray(self.states[-1][-1])

    def frame(self, segment: int, end: float = np.inf) -> Frame:
        """Return a segment's frame, with no scale too far below its state for derivatives."""
        frame, rows = self.segments[segment].frame, self.states[segment + 1]
        states = np.vstack([self.states[segment][-1], rows[self.times[segment + 1] <= end]])
        least = np.abs(states - frame.centre).min(axis=0)
        return replace(frame, scale=np.maximum(frame.scale, least))

    def rows(self, first: int = 0) -> Grid:
        """Return the times and states from one block on, less those just after a jump.

        Such a row is no time later than the one before, and would pass for a maximum.
        """
        blocks = [j for j in range(first, len(self.times)) if not (j and self.segments[j - 1].jump)]
        times = np.concatenate([self.times[j] for j in blocks or [-1]])
        return times, np.vstack([self.states[j] for j in blocks or [-1]])
