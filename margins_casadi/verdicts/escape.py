"""The monitor of a run that goes away for good."""

from __future__ import annotations

from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.flow.record import Verdict
from margins_casadi.flow.stepper import FEW_STEPS, GRID, steps_per_segment
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.course import Course

# A state has escaped when it is this many times further out than any variable started or rests.
FAR = 1e12
# A drift is suspected if its rate over each quarter of the recent past is this share of the last.
_KEPT_UP = 0.8
# No other state may meanwhile have gone further from the equilibrium by more than this.
_STEADY = 1.1
# It is tested this many times further out, with the other states' motion scaled by a share: each
# share at the two ends of the ladder, and by turns between.
_SHARES = (1.0, 0.3, 0.0)
_RUNGS = 8
_LADDER = [
    (16.0**k, share)
    for k in range(_RUNGS)
    for share in (_SHARES if k in (0, _RUNGS - 1) else [_SHARES[k % len(_SHARES)]])
]
# A suspect that has failed the test is still taken this much further out, but no more: far out,
# an angle is all rounding error.
_BESIDE = 4096.0
# Only the sign of a drift is wanted. It counts if it is this share of what the run shows.
_RTOL, _LEAST_GAIN = 1e-5, 1e-2
# A short run may take the steps of this many segments.
_SEGMENTS = 8
_TAPER = np.hanning(GRID // 2) / np.hanning(GRID // 2).sum()
# Before this segment a run is too short to be cut into quarters that show a drift.
_FIRST_REVIEW = 9
# A drift shows if it is this share of the coordinate's range, which is its amplitude.
_ABOVE_SWING = 1 / 2
# Segments shorter than this share of the time so far are held back by an oscillation.
_HELD_BACK = 1 / 2


class Escape:
    """Decides that a run is lost when it goes out without bound, but not in finite time.

    Evidence: a state has been integrated out to `far`. Or, where an oscillation makes that too
    slow, some states drift, and short runs show that they go on outwards from every one of a
    ladder of places out to 1e8 times as far, whether the other states keep their motion,
    or lose part or all of it. The trend so far only chooses what to test.

    Assumes: that nothing turns the run back beyond `far`, or between two rungs of the ladder.
    """

    def __init__(self, course: Course, far: float) -> None:
        self._course, self._far = course, far

    def see(self, points: Array) -> Verdict | None:
        """Take in a segment, and return the verdict if it decides the run."""
        course = self._course
        if np.abs(points[-1] - course.target)[: course.nx].max() > self._far:
            return Verdict(Outcome.LOST, "the state escapes to infinity", "escape")
        if not course.is_under_review or course.count < _FIRST_REVIEW:
            return None
        suspects, rates = self._suspects()
        proven = suspects
        while proven.any():
            tested, proven = proven, self._persisting(proven, suspects, rates)
            if (proven == tested).all():
                name = course.name(int(np.argmax(proven)))
                return Verdict(Outcome.LOST, f"{name} drifts away without bound", "escape")
        return None

    def _suspects(self) -> tuple[Any, Array]:
        """Return a mask of the coordinates that seem to drift, and each one's mean rate."""
        course = self._course
        times, points = course.history(0.5)
        quarters = np.array_split(np.c_[times, (points - course.target)[:, : course.nx]], 4)
        means = np.array([quarter.mean(axis=0) for quarter in quarters])
        rates = np.diff(means[:, 1:], axis=0) / np.diff(means[:, :1], axis=0)
        outwards = rates * np.sign(means[-1, 1:])
        suspects = (outwards[1:] > _KEPT_UP * outwards[:-1]).all(axis=0) & (outwards[0] > 0)
        # The drift must show above each coordinate's own swing, and above the integrator's error.
        gone = np.abs(means[-1, 1:] - means[0, 1:])
        swings = _ABOVE_SWING * np.ptp(quarters[-1][:, 1:], axis=0)
        suspects &= gone > np.maximum(swings, course.noise)
        reaches = np.array([np.abs(quarter[:, 1:]).max(axis=0) for quarter in quarters])
        is_steady = reaches[2:].max(axis=0) <= _STEADY * reaches[:2].max(axis=0) + course.noise
        # Without an oscillation the segments lengthen, and the run soon decides itself.
        is_slow = course.segments.length < _HELD_BACK * times[-1]
        return suspects & (suspects | is_steady).all() & is_slow, rates[-1]

    def _persisting(self, tested: Any, suspects: Any, rates: Array) -> Any:
        """Return those of the `tested` coordinates that go on outwards from every place."""
        course, nx, persisting = self._course, self._course.nx, tested.copy()
        now = course.chart.project(course.segments.record.end)
        away, length = (now - course.target)[:nx], course.segments.length
        for rung, share in _LADDER:
            pushed = away * np.where(tested, rung, np.where(suspects, min(rung, _BESIDE), 1))
            point = course.target[:nx] + np.where(tested | (share == 1), pushed, share * away)
            found, steps = self._rates(np.r_[point, now[nx:]], length)
            persisting &= found / rates > _LEAST_GAIN
            # Further out an oscillation may be faster, and as many periods of it will do.
            length *= min(1.0, _SEGMENTS * steps_per_segment(_RTOL) / max(steps, 1))
            if (persisting != tested).any():
                break
        return persisting

    def _rates(self, point: Array, length: float) -> tuple[Array, int]:
        """Return each coordinate's mean rate in a short run, or zero if it fails; and its steps."""
        course, segments = self._course, self._course.segments
        state = segments.consistent(course.chart.lift(point))
        # An event on the way to there might turn the run back.
        if state is not None and segments.keeps_mode(state[None], events_only=True):
            scaling = segments.scaling.reviewed(state, length)
            frame = scaling.frame_about(state, scaling.size, _RTOL)
            output = segments.probe(state, 2 * length, frame, _RTOL, FEW_STEPS)
            if not output.failure:
                points = (course.chart.project(output.states) - point)[:, : course.nx]
                gain = _TAPER @ (points[GRID // 2 :] - points[: GRID // 2])
                return np.asarray(gain / length), output.steps
        return np.zeros(course.nx), 0
