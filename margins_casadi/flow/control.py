"""Chooses the length of each segment and its multistep method, and detects a stall."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from margins_casadi.flow.record import Stopped
from margins_casadi.flow.scaling import Frame
from margins_casadi.flow.stepper import GRID, TIGHT_RTOL, Output, Stepper
from margins_casadi.numerics.functions import TINY
from margins_casadi.trajectory import Outcome


@dataclass
class SegmentController:
    """Sets the length of the next segment, so that each takes about the same number of steps.

    Attributes
    ----------
    length, longest : float
        The length of the next segment, and of the longest so far.
    max_growth : float
        The greatest ratio of two successive lengths. The least is a half.
    safety : float
        The steps to come are expected to be this fraction of the last one.
    collapse_ratio : float
        Segments have collapsed once they are shorter than this fraction of the longest.
    """

    length: float
    longest: float
    max_growth: float = 4.0
    safety: float = 0.4
    collapse_ratio: float = 1e-3

    @property
    def has_collapsed(self) -> bool:
        """Whether the motion has become far faster than it was."""
        return self.length < self.collapse_ratio * self.longest

    @property
    def is_short(self) -> bool:
        """Whether a segment is shorter than one grid interval of the longest."""
        return self.length * GRID < self.longest

    def adapt(self, length: float, output: Output, wanted: float, steps: float) -> float:
        """Follow a segment that took `steps` in place of those `wanted`; return their ratio."""
        # A restart at first order can take most of the steps, so the last step size counts too.
        growth = max(wanted / max(steps, 1), self.safety * wanted * output.last_step)
        self.length = length * min(max(growth, 1 / 2), self.max_growth)
        self.longest = max(self.longest, length)
        return growth

    def shorten(self, length: float, output: Output) -> None:
        """Follow a segment that failed: end the next just after the grid interval that did."""
        self.length = length / GRID * ((len(output.states) > 0) + 1 / 2)


@dataclass
class StallDetector:
    """Stops a run that takes too many segments, or makes no progress.

    A short segment is *stalled* if each step moved the state by no more than the integrator's
    error, as when the run chatters on a switch that is hidden in an external function.

    Attributes
    ----------
    max_segments : int
        The segments of a run with no end time. Each covers about four oscillations.
    max_segments_to_horizon : int
        The same for a run with one.
    max_failures : int
        The failures of the integrator with no progress between them.
    max_stalled : int
        The stalled segments that reaching the end may take, as extrapolated from a tenth of them.
    """

    max_segments: int = 500
    max_segments_to_horizon: int = 100_000
    max_failures: int = 40
    max_stalled: int = 2500
    failures: int = 0
    stalled: int = 0

    def require_effort(self, time: float, end: float, segments: int, length: float) -> None:
        """Raise `Stopped` if the segments so far are too many, or the next would overflow."""
        most = self.max_segments if end == np.inf else self.max_segments_to_horizon
        if segments - self.stalled >= most or length * TINY > 1:
            raise Stopped(Outcome.UNDECIDED, f"its fate is open at t = {time:.4g}")

    def require_progress(self, time: float, remaining: float) -> None:
        """Raise `Stopped` if the stalled segments, with those `remaining`, are too many."""
        if self.max_stalled <= min(self.stalled + remaining, 10 * self.stalled):
            reason = f"it makes no headway at t = {time:.4g}, as if it chatters on a hidden switch"
            raise Stopped(Outcome.SOLVER_FAILURE, reason)


class MethodSelector:
    """Chooses between BDF and the Adams-Moulton methods, by repeating a call with the other.

    Adams' methods go up to order 12, and so take fewer steps at a tight tolerance unless the
    problem is stiff.

    Attributes
    ----------
    gain : float
        BDF's steps over those of Adams' methods, which are used while this is above 1.
    """

    def __init__(self, stepper: Stepper, first: int) -> None:
        self.gain, self._calls, self._first = 1.0, 0, first
        # The user's own options may choose the method, or its order.
        self._is_free = stepper.plugin == "cvodes" and not stepper.settings.options

    def review(
        self, output: Output, frame: Frame, rtol: float, call: Callable[..., Output]
    ) -> None:
        """Take in a `call` in a frame. The `first` tight one is repeated, and one in `GRID`."""
        self._calls += self._is_free and rtol <= TIGHT_RTOL and not frame.damped
        if output.failure:
            self.gain = 1.0
        elif self._calls == self._first:
            other, self._first = call(replace(frame, adams=not frame.adams)), self._first + GRID
            bdf, adams = (other, output) if frame.adams else (output, other)
            self.gain = 1.0 if other.failure else max(bdf.steps / adams.steps, 1.0)
