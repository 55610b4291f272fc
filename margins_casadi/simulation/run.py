"""The record of one simulation, as the searches use it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.model.branch import BranchEnd
from margins_casadi.model.model import OperatingPoint
from margins_casadi.model.motion import Mode, Place
from margins_casadi.simulation.scaling import Frame
from margins_casadi.trajectory import Outcome

# A brief run may leave out its tail: the motion below this share of its excursion.
TAIL = 0.05

Cause = Literal[
    "", "fold", "unstable", "family", "limit", "slip", "escape", "singularity", "rest", "cycle"
]


@dataclass(frozen=True)
class Passage:
    """One period of an oscillation, from a `state` near a maximum of the `section` coordinate.

    `growth` is how far that maximum rose, and `drift` how far any coordinate moved, both as shares
    of the coordinates' `sizes`. `time` is NaN past the end of the run's record.
    """

    state: Array
    time: float
    period: float
    section: int
    amplitudes: Array
    sizes: Array
    growth: float
    drift: float


@dataclass(frozen=True)
class Verdict:
    """A run's fate.

    `time` is when it passed the threshold that decided a loss, counted in its `phase`, and
    `index` says which one: an entry of the model's slack, or a state. A run that its return map
    decided has that map's `first` passage and its `slowest`, and may have `leapt` past its record.
    """

    outcome: Outcome
    reason: str
    cause: Cause = ""
    time: float = np.nan
    index: int = -1
    phase: int = -1
    first: Passage | None = None
    slowest: Passage | None = None
    leapt: bool = False


class Stopped(Exception):
    """The integration cannot go on."""

    def __init__(self, verdict: Verdict) -> None:
        self.verdict = verdict


@dataclass(frozen=True)
class Approach:
    """Where a run came closest to a limit. `share` is the slack left, as part of the largest.

    `lowest` and `widest` are the least and the greatest slack of every limit.
    """

    share: float
    slack: float
    time: float
    index: int
    phase: int
    state: Array
    lowest: Array
    widest: Array


@dataclass(frozen=True)
class Jump:
    """A change of mode, or of the state, at one instant.

    Its time is that at which the run crossed the surface `trigger`, if any. `resets` holds each
    event that fired, by its index, with the place that it was applied to. It `is_switch` if the
    equations or the limits change, other than at the start of a phase.
    """

    before: Place
    after: Place
    trigger: int | None
    resets: tuple[tuple[int, Place], ...]
    is_switch: bool

    @property
    def is_idle(self) -> bool:
        """Whether it changes nothing."""
        old, new = self.before.mode, self.after.mode
        return np.array_equal(old.levels, new.levels) and old.holds == new.holds and not self.resets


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


@dataclass(frozen=True)
class Run:
    """One simulation. `t` and `states` cover the time after the disturbance, if it is `whole`.

    One that is `checked` has had its equations enclosed along its motion, and audited.
    """

    p: Array
    rtol: float
    verdict: Verdict
    point: OperatingPoint | BranchEnd
    t: Array
    states: Array
    phases: tuple[PhaseRecord, ...] = ()
    approach: Approach | None = None
    brief: bool = False
    checked: bool = False
    whole: bool = True

    @property
    def steps(self) -> int:
        """The integrator's steps, in a whole run."""
        return sum(it.steps for record in self.phases for it in record.segments)

    @cached_property
    def area(self) -> Array:
        """The integral over time of each variable's distance from rest, less its tail."""
        distances = np.abs(self.states - self.operating.equilibrium)
        beyond = np.maximum(distances[1:] - TAIL * distances.max(axis=0), 0)
        return np.asarray(np.diff(self.t) @ beyond)

    def without_motion(self) -> Run:
        """Return all but the trajectory, which takes the memory."""
        if not self.whole:
            return self
        light = replace(
            self, t=self.t[:0].copy(), states=self.states[:0].copy(), phases=(), whole=False
        )
        if self.recovered:
            vars(light)["area"] = self.area
        return light

    @property
    def has_motion(self) -> bool:
        """Whether it went on past the end of the disturbance, and that is still on record."""
        return self.t.size > 1

    @property
    def recovered(self) -> bool:
        """Whether it is known to recover."""
        return self.verdict.outcome is Outcome.RECOVERED

    @property
    def lost(self) -> bool:
        """Whether it is known not to recover."""
        return self.verdict.outcome is Outcome.LOST

    @property
    def operating(self) -> OperatingPoint:
        """The operating point of a run that has one."""
        assert isinstance(self.point, OperatingPoint)
        return self.point

    def at(self, times: Array) -> Array:
        """Interpolate the states linearly, holding the last one."""
        place = np.interp(times, self.t, np.arange(self.t.size))
        left = place.astype(int)
        right, share = np.minimum(left + 1, self.t.size - 1), (place - left)[:, None]
        return np.asarray((1 - share) * self.states[left] + share * self.states[right])
