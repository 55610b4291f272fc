"""The coordinates in which a system's equations are periodic, as they are in an angle."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.system import System
from margins_casadi.flow.scaling import NEGLIGIBLE
from margins_casadi.numerics.functions import (
    DENSE_LIMIT,
    SQRT_EPSILON,
    ZERO_RTOL,
    Buffered,
    Jacobian,
    finite,
    symbols_like,
)
from margins_casadi.numerics.graph import is_opaque, sine_arguments
from margins_casadi.numerics.linear import dense
from margins_casadi.numerics.linearisation import Linearisation

TURN = 2 * np.pi


class Periods:
    """Guesses a system's periods from the arguments of its sines, and tests such guesses.

    A variable that is `in_events` has none: an event could bring it back.

    Attributes
    ----------
    max_multiple : int
        Sines of several multiples of one angle may have up to this multiple of the longest period.
    fractions : tuple of float
        A period is tested at these fractions of it from the equilibrium, where nothing saturates.
    """

    max_multiple = 4
    fractions = (0.0, 0.003, 0.35, -0.4)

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
        unseen = np.full(chart.nx, TURN if self._is_opaque else np.inf)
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
        points = [*(rest + it * period for it in self.fractions), *visited]
        return self.repeats(chart, period, points, (1, -1))

    def repeats(self, chart: Chart, period: Array, points: Any, counts: Sequence[int]) -> bool:
        """Say whether all that drives the moved coordinates is the same some periods further on."""
        moved = np.zeros(chart.origin.size, dtype=bool)
        moved[chart.kept[period != 0]] = True
        rows, tested = self._system.structure.drivers(moved)[chart.kept[: chart.nx]], 0
        for point in points:
            here, between, *others = (
                _rates(chart, point + s * period) for s in (0, NEGLIGIBLE**0.5, *counts)
            )
            if not np.isfinite([here, between]).all():
                continue  # the algebraic equations need not have a solution everywhere
            furthest = np.abs(point) + max(counts) * np.abs(period)
            terms = (chart.terms(point) @ furthest)[: chart.nx]
            allowed = SQRT_EPSILON * (np.abs(between - here) + np.abs(here)) + ZERO_RTOL * terms
            if not (np.abs(others - here) <= allowed)[:, rows].all():
                return False
            tested += 1
        return tested > 1

    def least_period(
        self, chart: Chart, i: int, guess: float, rest: Array, visited: Array
    ) -> float:
        """Return the least multiple of a `guess` that is a period of a coordinate, or inf."""
        for period in guess * np.arange(1, self.max_multiple + 1):
            if self.is_period(chart, period * np.eye(1, chart.nx, i)[0], rest, visited):
                return float(period)
        return np.inf

    def turns(self, chart: Chart, rest: Array, visited: Array) -> Array:
        """Return each differential coordinate's period, or infinity if it has none."""
        found = self.candidates(chart, rest)
        for i in map(int, np.flatnonzero(np.isfinite(found))):
            found[i] = self.least_period(chart, i, found[i], rest, visited)
        return found


def _longest_period(rates: Any) -> Array:
    """Return for each column the longest period of any angle (row) in it, or zero."""
    longest, (rows, columns) = np.zeros(rates.shape[1]), rates.nonzero()
    if rows.size:
        sizes = np.abs(np.asarray(rates[rows, columns]).ravel())
        np.maximum.at(longest, columns, finite(TURN / sizes))
    return longest


def _rates(chart: Chart, point: Array) -> Array:
    state = chart.system.consistent(chart.lift(point), chart.q)
    return np.full(chart.nx, np.nan) if state is None else chart.rates(state)
