"""The record of one simulation, as the searches use it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.branch import BranchEnd
from margins_casadi.dynamics.steady_state import OperatingPoint
from margins_casadi.flow.record import PhaseRecord
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.verdict import Verdict

# A brief run may leave out its tail: the motion below this fraction of its excursion.
TAIL = 0.05


@dataclass(frozen=True)
class Approach:
    """Where a run came closest to a limit. `relative_slack` is the slack left, over the largest.

    `lowest` and `widest` are the least and the greatest slack of every limit.
    """

    relative_slack: float
    slack: float
    time: float
    index: int
    phase: int
    state: Array
    lowest: Array
    widest: Array


@dataclass(frozen=True)
class Run:
    """One simulation. `t` and `states` cover the time after the disturbance, if it is `whole`.

    One that is `checked` has had its equations enclosed along its motion, and audited. It
    `is_enclosed` unless a search for a feature or a crossing ran out of cells.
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
    is_enclosed: bool = True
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
        row = np.interp(times, self.t, np.arange(self.t.size))
        left = row.astype(int)
        right, weight = np.minimum(left + 1, self.t.size - 1), (row - left)[:, None]
        return np.asarray((1 - weight) * self.states[left] + weight * self.states[right])
