"""Finds where a stretch of smooth motion first leaves its mode."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import brentq

from margins_casadi._checks import Array, Mask
from margins_casadi.flow.record import Grid
from margins_casadi.flow.stepper import GLOBAL_ERROR, GRID
from margins_casadi.numerics.functions import EPSILON, ROUNDOFF
from margins_casadi.numerics.minima import doubtful
from margins_casadi.numerics.paths import FEWEST_FLOATS

# Doubtful intervals are integrated again on finer grids, as long as floats can tell the rows apart.
_MAX_DEPTH = int(np.log(FEWEST_FLOATS * EPSILON) / np.log(1 / GRID))
# The rows that determine a cubic.
_STENCIL = 4


@dataclass(frozen=True)
class Exit:
    """The time and the state at which one `column` of a mode's slack falls through zero."""

    time: float
    state: Array
    column: int


@dataclass(frozen=True)
class Crossings:
    """Locates the first zero of a mode's slack on a grid of times and states, or between its rows.

    Attributes
    ----------
    slack : callable
        The distance of each state (rows) from each bound of the mode (columns).
    excursions : callable
        The cells in which the enclosure of a nonlinear guard leaves its bounds.
    finer : callable
        Integrates from a state over an interval of time, and returns the grid that it reached.
    band, errors : ndarray
        The integrator's error in each slack, and in each variable.
    is_across : callable
        Whether an exit is transversal. It then counts even within the band, if the start
        `is_clear` of that.
    """

    slack: Callable[[Array, Array], Array]
    excursions: Callable[[Grid, Array, int], Mask]
    finer: Callable[[Array, float, float], Grid]
    band: Array
    errors: Array
    is_transversal: Callable[[Exit], bool]
    is_clear: Mask
    # The times and slack of every grid that has been looked into.
    _seen: list[Grid] = field(default_factory=list)

    def first(self, times: Array, states: Array) -> Exit | None:
        """Return the first exit on a grid, or between its rows."""
        if not self.band.size:
            return None
        self._seen.clear()
        # A transversal crossing is certain, even if the guard then turns back within its band.
        found = replace(self, band=self.band * ~self.is_clear)._first(times, states)
        if found is None or self.is_transversal(found) or not self.is_clear.any():
            return found
        return self._first(times, states)

    def touch(
        self, grid: Grid, column: int, found: Exit | None, *, has_flown: bool
    ) -> float | None:
        """Return when, before the exit that `first` has found, a bound was met but not crossed.

        A run that `has_flown` came to the grid's first row from within its mode.
        """
        times, slack = grid[0], self._seen[0][1][:, column]
        is_before = times <= (times[-1] if found is None else found.time)
        rounding = ROUNDOFF * slack[is_before].max()
        if not 0 < rounding < np.inf:
            return None
        away = times[is_before & (slack > rounding)]
        first, last = -np.inf if has_flown else away[0], away[-1]
        if found is None and not slack[-_STENCIL:].any():
            last = np.inf  # it stays at zero
        met = np.concatenate([t[np.abs(it[:, column]) <= rounding] for t, it in self._seen])
        return min(map(float, met[(first < met) & (met < last)]), default=None)

    def _first(self, times: Array, states: Array, depth: int = 0) -> Exit | None:
        slack = self.slack(times, states)
        self._seen.append((times, slack))
        is_out = slack < -self.band
        inside = int(np.argmax(np.r_[is_out.any(axis=1), True]))
        leaving = np.flatnonzero(is_out[inside : inside + 1])
        low = doubtful(slack + self.band, min(inside + 1, len(slack)))
        low[inside:, leaving] = False
        # A run that starts on a surface has been seen to leave it.
        low[0] &= (slack[0] > self.band) | (depth > 0)
        rows = np.asarray(low.any(axis=1))
        cells = rows[:-1] | rows[1:]
        if cells.size:
            cells |= self.excursions((times, states), self.band, cells.size)
        for i in np.flatnonzero(cells) if depth < _MAX_DEPTH else ():
            if _is_divisible(times[i], times[i + 1]) and (
                found := self._first(*self.finer(states[i], times[i], times[i + 1]), depth + 1)
            ):
                return found
        exits = [self._located(times, states, slack[:, k], int(k)) for k in leaving]
        return min(exits, key=lambda it: it.time, default=None)

    def _located(self, times: Array, states: Array, slack: Array, column: int) -> Exit:
        """Return where a column was last at zero, before it went beyond its band."""
        for _ in range(_MAX_DEPTH):
            out = int(np.argmax(np.r_[slack < -self.band[column], True]))
            i = int(np.flatnonzero(np.r_[True, slack[1:out] >= 0])[-1])
            if i + 1 == len(times):
                break
            # From the first row, a run may yet go into its mode before it comes back.
            if i and self._is_smooth(states, i):
                return self._on_cubic(times, states, i, column)
            if not _is_divisible(times[i], times[i + 1]):
                return (
                    self._on_cubic(times, states, i, column)
                    if slack[i] > 0
                    else Exit(float(times[i]), states[i], column)
                )
            spacing = (times[i + 1] - times[i]) / GRID
            times, states = self.finer(states[i], times[i], times[i + 1])
            slack, i = self.slack(times, states)[:, column], 0
            if len(times) <= GRID:
                # The integrator has failed beyond the surface, so that is in the next interval.
                times, slack = np.r_[times, times[-1] + spacing], np.r_[slack, -np.inf]
                states = np.vstack([states, states[-1]])
        return Exit(float(times[i]), states[i], column)

    def _is_smooth(self, states: Array, i: int) -> bool:
        rows = states[max(i - 2, 0) : i + _STENCIL]
        return len(rows) > _STENCIL and bool(
            (np.abs(np.diff(rows, _STENCIL, axis=0)) <= GLOBAL_ERROR * self.errors).all()
        )

    def _on_cubic(self, times: Array, states: Array, i: int, column: int) -> Exit:
        first = max(min(i - 1, len(times) - _STENCIL), 0)
        rows = states[first : first + _STENCIL] - states[i]
        powers = np.arange(len(rows))
        coefficients = np.linalg.solve((powers + first - i)[:, None] ** powers, rows)

        def at(fraction: float) -> Exit:
            time = float(times[i] + fraction * (times[i + 1] - times[i]))
            return Exit(time, states[i] + fraction ** powers[1:] @ coefficients[1:], column)

        def slack(fraction: float) -> float:
            point = at(fraction)
            return float(self.slack(np.array([point.time]), point.state[None])[0, column])

        return at(
            brentq(slack, 0, 1, xtol=FEWEST_FLOATS * EPSILON, disp=False)
            if slack(1) < 0 <= slack(0)
            else 1.0
        )


def _is_divisible(start: float, end: float) -> bool:
    return bool(end - start > FEWEST_FLOATS * np.spacing(end))
