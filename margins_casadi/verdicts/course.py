"""A run after the disturbance, as the monitors of settling see it."""

from __future__ import annotations

from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.model import Model, OperatingPoint
from margins_casadi.flow.record import Stopped, Verdict
from margins_casadi.flow.scaling import NEGLIGIBLE
from margins_casadi.flow.segments import Segments
from margins_casadi.numerics.continuation import End, Homotopy, follow
from margins_casadi.numerics.newton import TINY
from margins_casadi.trajectory import Outcome

# The segments after which a run that is still open is examined by the costly monitors.
_REVIEWS = frozenset((4, 6, 9, 14, 21, 32, 48, 72, 108, 162, 243, 364))
# A run recedes while each segment takes some coordinate this much further than it has been.
_RECEDING = 1.02
# An output has returned if it is this close to its value, relative to its terms and its motion.
_SAME_OUTPUT = 1e-7
# The integrator's error may add up to this many tolerances.
_TOLERANCES = 100.0
# Conserved totals that differ by less than this share of the state differ by rounding error.
_SAME_TOTALS = 1e-12


class Course:
    """The run in the coordinates of `chart`, in which it has to end at `target`.

    `excursion` is how far each differential coordinate has been from there, and `turns` its
    period where that is known and does no harm. It `is_rotating` if some period holds only from
    where the run is now, onwards. An event may leave it, for a while, with no equilibrium to end
    at: then it no longer `has_target`.
    """

    def __init__(self, model: Model, point: OperatingPoint, segments: Segments) -> None:
        self.model, self.point, self.segments = model, point, segments
        self.symmetries = model.symmetries(model.after)
        self._quotient = self.symmetries.quotient(point.equilibrium, point.q)
        self._nominal_chart = self.chart = (
            self._quotient
            if self.symmetries.curved
            else self.symmetries.chart(point.equilibrium, point.q)
        )
        self.nx, self.target = self.chart.nx, self.chart.project(point.equilibrium)
        self._level = self._latest_level = np.zeros(point.equilibrium.size)
        self.has_target = True
        self._output_range: Any = 0.0
        self.excursion, self.turns = np.zeros(self.nx), np.full(self.nx, np.inf)
        self.is_under_review = self.is_receding = self.is_rotating = False
        self._count = 0

    def see(self, states: Array) -> Array:
        """Take in a segment, and return its coordinates."""
        if self.symmetries.pivots.size and not self.symmetries.curved:
            self._follow_totals(states[-1])
        points = self.chart.project(states)
        moved = np.abs(points - self.target)[:, : self.nx].max(axis=0)
        self.is_receding = bool((moved > _RECEDING * self.excursion + TINY).any())
        self.excursion = np.maximum(self.excursion, moved)
        if self.model.output is not None:
            self._output_range = np.fmax(self._output_range, self._output_error(states).max(axis=0))
        last, self._count = self._count, self.segments.count
        self.is_under_review = self._count != last and self._count in _REVIEWS
        return points

    def _follow_totals(self, state: Array) -> None:
        """Move the target along its family, to the conserved totals that the run has."""
        chart, quotient = self._nominal_chart, self._quotient
        level = quotient.lift(quotient.project(state)) - chart.lift(chart.project(state))
        same = _SAME_TOTALS * (np.abs(state) + np.abs(chart.origin))
        if (np.abs(level - self._latest_level) <= same).all():
            return
        start, change, self._latest_level = self._level, level - self._level, level

        def at(s: float) -> Chart:
            return chart.through(chart.origin + start + s * change)

        homotopy = Homotopy(
            residual=lambda u, s: at(s).residual(u),
            jacobian=lambda u, s: at(s).jacobian(u),
            slope=lambda u, s: at(s).slope(u, change),
        )
        end, where = follow(homotopy, self.target), "with the totals that the disturbance leaves"
        self.chart, has_events = at(1), bool(self.model.problem.events)
        if isinstance(end, End) and has_events:
            # Between the values that events give a flag, the equations may jump.
            found = self.chart.equilibrium(self.target)
            end = end if found is None else found
        if isinstance(end, End) or self.model.linearise(self.chart, end).stability == "unstable":
            self.has_target = False
            if has_events:
                return  # a later one may bring it back
            if isinstance(end, End) and not end.folded:
                reason = f"the equilibrium could not be followed to that {where}"
                raise Stopped(Verdict(Outcome.SOLVER_FAILURE, reason))
            reason = f"the equilibrium has vanished or is unstable {where}"
            raise Stopped(Verdict(Outcome.LOST, reason, "family"))
        self.target, self._level, self.has_target = end, level, True

    @property
    def count(self) -> int:
        """The segments so far."""
        return self._count

    @property
    def may_end_at_target(self) -> bool:
        """Whether that is recovery. With other totals, ``Settles(of=)`` may not be met there."""
        return self.has_target and (self.model.output is None or not self._level.any())

    @property
    def may_leap(self) -> bool:
        """Whether a stretch of the motion may be skipped. An event in it would be missed."""
        return not (self.model.problem.events or self.is_rotating)

    @property
    def noise(self) -> Array:
        """How far the integrator's error may have moved each differential coordinate."""
        segments = self.segments
        scale = segments.scaling.frame(segments.record.end, segments.rtol).scale
        return np.asarray(_TOLERANCES * segments.rtol * self.chart.sizes(scale)[: self.nx])

    @property
    def sizes(self) -> Array:
        """Each differential coordinate's excursion, but no less than a negligible ripple."""
        ripple = NEGLIGIBLE * self.segments.scaling.magnitude[self.chart.kept[: self.nx]]
        return np.asarray(np.maximum(self.excursion, ripple + TINY))

    def history(self, share: float) -> tuple[Array, Array]:
        """Return the times and coordinates of the last `share` of the segments."""
        times, states = self.rows(share)
        return times, self.chart.project(states)

    def rows(self, share: float) -> tuple[Array, Array]:
        """Return the times and states of the last `share` of the segments."""
        record = self.segments.record
        # The row after a jump is no time later than the one before, and would pass for a peak.
        blocks = [
            j
            for j in range(int((1 - share) * len(record.times)), len(record.times))
            if j == 0 or not record.segments[j - 1].jump
        ] or [-1]
        states = np.vstack([record.states[j] for j in blocks])
        return np.concatenate([record.times[j] for j in blocks]), states

    def has_fired(self, share: float) -> bool:
        """Say whether an event has fired within the last `share` of the segments."""
        segments = self.segments.record.segments
        return any(
            it.jump and it.jump.resets for it in segments[int((1 - share) * len(segments)) :]
        )

    def name(self, index: int) -> str:
        """Return the name of the state behind a coordinate."""
        return self.model.problem.state_names[int(self.chart.kept[index])]

    def _output_error(self, states: Array) -> Array:
        values = self.model.outputs(np.vstack([self.point.equilibrium, states]), self.point.q)
        return np.asarray(np.abs(values[1:] - values[0]))

    def has_returned(self, states: Array, errors: Array | None = None) -> bool:
        """Say whether ``Settles(of=)`` is met at all of some states, within their `errors`."""
        if self.model.output is None:
            return False
        jacobian = self.model.observed_jacobian(states[0], self.point.q)
        terms = np.abs(jacobian) @ np.abs(states[0]) + self._output_range
        blur = (
            0.0 if errors is None else np.abs(self.chart.gradients(jacobian))[:, : self.nx] @ errors
        )
        return bool((self._output_error(states) <= _SAME_OUTPUT * terms + blur).all())
