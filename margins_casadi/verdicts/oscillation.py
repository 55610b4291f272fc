"""The monitor of an oscillation that lasts for ever, or too long to be simulated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.flow.record import Verdict
from margins_casadi.flow.segments import MOST_SEGMENTS
from margins_casadi.verdicts.course import Course
from margins_casadi.verdicts.envelope import Aids, Envelope
from margins_casadi.verdicts.repetition import repetition
from margins_casadi.verdicts.return_map import NoReturnError, Recurrence, recurrence

# An oscillation that changes by more than this in a period is cheaper to simulate.
_SLOW = 3e-2
# A run that recedes or drifts is left to the cheaper monitor of escapes until this segment.
_AFTER_ESCAPE = 32
# Attempts that fail may cost about as much as the run has, which is this many periods a segment.
_PERIODS_A_SEGMENT = 4


class Oscillation:
    """Decides an oscillating run from its return map.

    Evidence of a loss: Newton's method has converged on a periodic orbit, all of its multipliers
    are inside the unit circle, and the run is inside a `trap` of the map about it.

    A lightly damped run is first carried on in leaps of many periods. Each is the exact iterate
    of the map's linearisation, is checked against the map where it lands, and cannot pass a
    periodic orbit. Their errors are added up, and there is no verdict if those could have
    changed the side on which the run passes an unstable orbit.

    Evidence of coming to rest: the leaps have brought the amplitude down to where its rate of
    decay tends to the equilibrium's own, as a normal form's does, and the other modes are trapped.
    If instead the motion becomes quick again, it is simulated on from there, and from as far to
    each side as the leaps may be off, and all must have one verdict.

    Assumes: that the drift has no feature much narrower than a leap, which is less than half the
    amplitude.
    """

    def __init__(self, course: Course, aids: Aids) -> None:
        self._course, self._aids, self._spent = course, aids, 0

    def review(self) -> Verdict | None:
        """Return the verdict if the return map decides the run."""
        course = self._course
        jacobian_cost = 2 * course.nx
        if self._spent + jacobian_cost > _PERIODS_A_SEGMENT * course.count:
            return None
        if course.is_receding and not course.is_rotating and course.count < _AFTER_ESCAPE:
            return None
        times, points = course.history(0.5)
        if (found := repetition(course)) and (verdict := self._follow(found, points)):
            return verdict
        if course.model.problem.events and course.has_fired(0.5):
            return None  # its coordinates may repeat while a count of those does not
        found = recurrence(times, points, course.sizes, course.noise, course.turns)
        return None if found is None or abs(found.change) > _SLOW else self._follow(found, points)

    def _follow(self, found: Recurrence, points: Array) -> Verdict | None:
        course = self._course
        reach = np.minimum(np.abs(points - course.target)[:, : course.nx].max(axis=0), course.turns)
        # An orbit that has just doubled its period looks like the single one.
        for periods in (1, 2):
            envelope = Envelope(
                course, self._aids, replace(found, period=periods * found.period), reach
            )
            try:
                verdict = envelope.follow(2 * _SLOW if course.count < _AFTER_ESCAPE else np.inf)
            except (NoReturnError, np.linalg.LinAlgError):
                verdict = None
            self._spent += envelope.map.calls // 2 + envelope.was_resumed * 2 * MOST_SEGMENTS
            if verdict or not envelope.flips:
                break
        return verdict
