"""The monitor of a run that stops on a switch or against a wall, where no trap can be drawn."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.flow.record import Verdict
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.course import Course

# A run has stopped once it has been still for this many times as long as it took to get there, or
# for that many times if its rates would keep it so for the rest.
_STILL, _SEEN_STILL = 1e6, 30.0
# A mode that grows more slowly than this share of the fastest rate is rounding error.
_NEUTRAL = 1e-9
# It is at its target if it is within this many times the integrator's error of that.
_ERRORS = 10.0


class Standstill:
    """Decides a run that no longer moves: recovered at its target, and lost anywhere else.

    Evidence: it has stayed within the integrator's error of one state for 30 times as long as it
    took to get there, and would at its present rates for a million times. No mode there grows.

    Assumes: that nothing creeps more slowly than that.
    """

    def __init__(self, course: Course) -> None:
        self._course, self._since = course, 0.0
        self._point: Array | None = None

    def see(self, times: Array, points: Array) -> Verdict | None:
        """Take in a segment, and return the verdict if it decides the run."""
        course, segments, nx = self._course, self._course.segments, self._course.nx
        noise = course.noise
        if self._point is None or (np.abs(points - self._point)[:, :nx] > noise).any():
            self._point, self._since = points[-1], float(times[-1])
        state, system, ahead = segments.record.end, segments.system, _STILL * self._since
        if times[-1] < _SEEN_STILL * self._since:
            return None
        rates = system.residual(state, segments.q)
        is_moving = (np.abs(rates[course.chart.kept[:nx]]) * ahead > noise).any()
        is_timing = (np.abs(rates) * ahead > segments.scaling.size)[course.model.in_events].any()
        if times[-1] < ahead and (is_moving or is_timing):
            return None
        linear = Linearisation(system.jacobian(state, segments.q), system.nx)
        if linear.leading.real > _NEUTRAL * linear.fastest_rate:
            return None
        is_there = (np.abs(points[-1] - course.target)[:nx] <= _ERRORS * noise).all()
        if (is_there and course.may_end_at_target) or course.has_returned(
            state[None], _ERRORS * noise
        ):
            return Verdict(Outcome.RECOVERED, "it settles at the equilibrium")
        return Verdict(Outcome.LOST, "it comes to a stop elsewhere", "rest")
