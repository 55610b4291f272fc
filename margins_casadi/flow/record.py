"""The record of one simulation, as the searches use it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.hybrid_system import HybridState, Mode
from margins_casadi.flow.scaling import Frame
from margins_casadi.trajectory import Outcome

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
class Jump:
    """A change of mode, or of the state, at one instant.

    Its time is that at which the run crossed the surface `trigger`, if any. `resets` holds each
    event that fired, by its index, with the place that it was applied to. It `is_switch` if the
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
