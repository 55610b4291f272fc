"""The monitor of an angle that slips a pole."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.system import System
from margins_casadi.flow.record import Verdict
from margins_casadi.numerics.functions import DENSE_LIMIT, Buffered, Jacobian, symbols_like
from margins_casadi.numerics.graph import is_opaque, sine_arguments
from margins_casadi.numerics.linear import dense
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.course import Course

_TURN = 2 * np.pi
# Sines of several multiples of one angle may share only a longer period: up to this many turns.
_MOST_TURNS = 4
# Rates are the same a period apart if they agree to this share of what they vary in between.
_SAME_RATES = 1e-8
# Periods are tested at these shares of one from the equilibrium, where nothing saturates.
_PLACES = (0.0, 0.003, 0.35, -0.4)
# Equations that are periodic only beyond some switch are tested so many periods further on.
_ONWARDS = (1, 2, 3, 5, 10, 30, 100, 1000, 10_000)
# A slip in no single coordinate is costly to look for, so it waits for this segment.
_FIRST_REVIEW = 9
# An angle must have travelled this far, so that its last turn is no transient; and a copy of the
# equilibrium is another one if some angle differs by the second.
_TRAVELLED, _TURNED = 2 * _TURN, _TURN / 2
# Rates vary between a point and one this share of a period on. Their rounding error is below that
# share of their terms.
_BETWEEN, _ROUNDING = 0.01, 1e-3 * _SAME_RATES
# A run is thinned to about this many points for its angles.
_MOST_POINTS = 64


class Periods:
    """Guesses a system's periods from the arguments of its sines, and tests such guesses.

    A variable that is `in_events` has none: an event could bring it back.
    """

    def __init__(self, system: System, in_events: Any) -> None:
        self._system, self._in_events = system, in_events

    @cached_property
    def _angles(self) -> tuple[Buffered, Jacobian] | None:
        """The arguments, and their Jacobian in the state."""
        function = sine_arguments(self._system.stacked)
        if function is None:
            return None
        state, q = (symbols_like(function).sym("v", function.numel_in(i)) for i in range(2))
        return Buffered(function), Jacobian([state, q], function(state, q), state)

    @cached_property
    def _is_opaque(self) -> bool:
        return is_opaque(self._system.function)

    def angles(self, states: Array, q: Array) -> Array:
        """Return the argument of each sine (columns) at each state (rows)."""
        if self._angles is None:
            return np.zeros((len(states), 0))
        return np.array([self._angles[0](state, q)[0] for state in states])

    def candidates(self, chart: Chart, rest: Array) -> Array:
        """Guess each differential coordinate's period; infinite if it enters no sine."""
        unseen = np.full(chart.nx, _TURN if self._is_opaque else np.inf)
        if self._angles is None:
            return unseen
        rates = chart.gradients(self._angles[1](chart.lift(rest), chart.q))
        found = _longest_period(rates[:, : chart.nx])
        if rest.size <= DENSE_LIMIT and abs(rates[:, chart.nx :]).sum():
            following = Linearisation(chart.jacobian(rest), chart.nx).algebraic_response(
                np.eye(chart.nx)
            )
            through_z = _longest_period(dense(rates[:, chart.nx :]) @ following)
            found = np.where(found > 0, found, through_z)
        return np.where(found > 0, found, unseen)

    def is_period(self, chart: Chart, period: Array, rest: Array, visited: Array) -> bool:
        """Say whether all that drives the moved coordinates repeats after `period`.

        It is tested about the equilibrium `rest`, and at the `visited` points.
        """
        moved = np.zeros(chart.origin.size, dtype=bool)
        moved[chart.kept[: chart.nx][period != 0]] = True
        if (moved & self._in_events).any():
            return False
        period = np.pad(period, (0, rest.size - chart.nx))
        points = [*(rest + share * period for share in _PLACES), *visited]
        return self.repeats(chart, period, points, (1, -1))

    def repeats(self, chart: Chart, period: Array, points: Any, counts: tuple[int, ...]) -> bool:
        """Say whether all that drives the moved coordinates is the same some periods further on."""
        moved = np.zeros(chart.origin.size, dtype=bool)
        moved[chart.kept[period != 0]] = True
        rows, tested = self._system.structure.drivers(moved)[chart.kept[: chart.nx]], 0
        for point in points:
            here, between, *others = (
                _rates(chart, point + s * period) for s in (0, _BETWEEN, *counts)
            )
            if not np.isfinite([here, between]).all():
                continue  # the algebraic equations need not have a solution everywhere
            furthest = np.abs(point) + max(counts) * np.abs(period)
            terms = (chart.terms(point) @ furthest)[: chart.nx]
            allowed = _SAME_RATES * (np.abs(between - here) + np.abs(here)) + _ROUNDING * terms
            if not (np.abs(others - here) <= allowed)[:, rows].all():
                return False
            tested += 1
        return tested > 1

    def turns(self, chart: Chart, rest: Array, visited: Array) -> Array:
        """Return each differential coordinate's period, or infinity if it has none."""
        found = self.candidates(chart, rest)
        for i in map(int, np.flatnonzero(np.isfinite(found))):
            if not self.is_period(chart, found[i] * np.eye(1, found.size, i)[0], rest, visited):
                found[i] = np.inf
        return found


def _longest_period(rates: Any) -> Array:
    """Return for each column the longest period of any angle (row) in it, or zero."""
    longest, (rows, columns) = np.zeros(rates.shape[1]), rates.nonzero()
    if rows.size:
        sizes = np.abs(np.asarray(rates[rows, columns]).ravel())
        np.maximum.at(longest, columns, np.nan_to_num(_TURN / sizes, posinf=0))
    return longest


def _rates(chart: Chart, point: Array) -> Array:
    state = chart.system.consistent(chart.lift(point), chart.q)
    return np.full(chart.nx, np.nan) if state is None else chart.rates(state)


class PoleSlip:
    """Decides that a run is lost once it has gone a whole period of its equations.

    Evidence: a state is a whole period from the equilibrium, and half of one further than it
    started; and the rates of all that drives it repeat with that period, at this parameter
    value, both about the equilibrium and along the run.

    Assumes: that it does not count as recovery to swing all the way back. With ``Settles(of=)``
    a slip is no loss if the expression has the same period.
    """

    def __init__(self, course: Course, periods: Periods) -> None:
        self._course, self._periods = course, periods
        self._single = periods.candidates(course.chart, course.target)
        self._turn, self._rotating = self._single.copy(), list[int]()
        start = course.chart.project(course.segments.record.start)
        self._offset = np.abs(start - course.target)[: course.nx]

    def see(self, times: Array, points: Array) -> Verdict | None:
        """Take in a segment, and return the verdict if it decides the run."""
        course = self._course
        threshold = np.maximum(self._turn, self._offset + self._turn / 2)
        size, crossings = np.abs(points - course.target)[:, : course.nx], []
        for i in map(int, np.flatnonzero((size > threshold).any(axis=0))):
            row = max(int(np.argmax(size[:, i] > threshold[i])), 1)
            pair = slice(row - 1, row + 1)
            crossings.append((float(np.interp(threshold[i], size[pair, i], times[pair])), i))
        for time, i in sorted(crossings):
            period = self._turn[i] * np.eye(1, course.nx, i)[0]
            if not self._periods.is_period(course.chart, period, course.target, points[[0, -1]]):
                longer = self._turn[i] + self._single[i]
                self._turn[i] = longer if round(longer / self._single[i]) <= _MOST_TURNS else np.inf
            elif self._is_harmless(period):
                course.turns[i], self._turn[i] = self._turn[i], np.inf
            else:
                return Verdict(Outcome.LOST, f"{course.name(i)} slips a pole", "slip", time, i)
        is_due = course.is_under_review and course.count >= _FIRST_REVIEW
        if course.is_under_review:
            self._note_rotation()
        return self._mixed_slip() if is_due else None

    def _note_rotation(self) -> None:
        """Find the angles that have gone past all that is not periodic, such as a switch.

        That could yet bring them back, so it is for `Oscillation` to show that they turn for ever.
        """
        course, chart = self._course, self._course.chart
        course.turns[self._rotating], self._rotating = np.inf, []
        points = course.history(0.5)[1]
        travel = (points[-1] - points[0])[: course.nx]
        has_turned = np.abs(travel) * _TURN > _TRAVELLED * self._single
        for i in map(int, np.flatnonzero(has_turned & np.isinf(course.turns))):
            period = np.sign(travel[i]) * self._single[i] * np.eye(1, points.shape[1], i)[0]
            last_turn = points[np.abs(points[:, i] - points[-1, i]) <= self._single[i]]
            ahead = chart.lift(points[-1] + np.outer(_ONWARDS, period))
            if course.segments.keeps_mode(ahead, events_only=True) and self._periods.repeats(
                chart, period, last_turn[:: len(last_turn) // len(_PLACES) + 1], _ONWARDS
            ):
                course.turns[i] = self._single[i]
                self._rotating.append(i)
        course.is_rotating = bool(self._rotating)

    def _is_harmless(self, period: Array) -> bool:
        course = self._course
        copy = course.target + np.pad(period, (0, course.target.size - course.nx))
        state = course.segments.consistent(course.chart.lift(copy))
        return state is not None and course.has_returned(state[None])

    def _mixed_slip(self) -> Verdict | None:
        """Look for a period that is in no single coordinate, over the last turn of some angle."""
        course, chart = self._course, self._course.chart
        if np.isfinite(course.turns).any():
            return None
        points = course.history(0.5)[1]
        points = points[:: len(points) // _MOST_POINTS + 1]
        angles = self._periods.angles(chart.lift(points), chart.q)
        travel = np.abs(angles - angles[-1])
        if not travel.size or travel[0].max() < _TRAVELLED:
            return None
        travel = travel[:, np.argmax(travel[0])]
        row = np.flatnonzero(travel >= _TURN)[-1]
        guess = (points[-1] - points[row]) * _TURN / travel[row]
        if (copy := chart.equilibrium(course.target + guess)) is None:
            return None
        period = (copy - course.target)[: course.nx]
        turned = np.diff(
            self._periods.angles(chart.lift(np.array([course.target, copy])), chart.q), axis=0
        )
        if np.abs(turned).max() < _TURNED or self._is_harmless(period):
            return None
        if not self._periods.is_period(chart, period, course.target, points[[0, -1]]):
            return None
        name = course.name(int(np.argmax(np.abs(period) / course.sizes)))
        return Verdict(Outcome.LOST, f"{name} slips a pole", "slip")
