"""Finds a near-recurrence of a run: two crossings of a Poincaré section that almost coincide.

The section is that of one coordinate's maxima. A hybrid run's maxima may be jumps or corners, so
its jumps serve too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from margins_casadi._checks import SMALLEST, Array, Mask
from margins_casadi.dynamics.chart import Chart
from margins_casadi.flow.record import PhaseRecord
from margins_casadi.flow.scaling import NEGLIGIBLE
from margins_casadi.flow.stepper import OSCILLATIONS


@dataclass(frozen=True)
class Hyperplane:
    """A section through a point, across a flight that is smooth for a `duration` to each side.

    `chart` has the flags and timers that the run has there.
    """

    chart: Chart
    point: Array
    normal: Array
    duration: float


@dataclass(frozen=True)
class Recurrence:
    """The coordinates `point`, at a `time`, which are like those one `period` before.

    They are near a maximum of the coordinate `section`, unless there is a `plane`. `change` is
    the relative change of that coordinate's amplitude in a period, and `miss` the relative distance
    between the two crossings.
    """

    point: Array
    time: float
    period: float
    section: int
    change: float = 0.0
    miss: float = 0.0
    plane: Hyperplane | None = None


def wrapped(differences: Array, periods: Array | float) -> Array:
    """Reduce differences of coordinates modulo their periods, where those are finite."""
    finite = np.where(np.isfinite(periods), periods, 1)
    return np.asarray(differences - np.isfinite(periods) * finite * np.round(differences / finite))


@dataclass(frozen=True)
class RecurrenceFinder:
    """Compares a run's last crossing of a section with the earlier ones.

    Attributes
    ----------
    sizes, noise, periods : ndarray
        Each differential coordinate's excursion, its error, and its period if it is an angle.
    max_lag : int
        The most crossings in one period, as in a burst.
    max_miss, close_miss : float
        Relative to each coordinate's range: the greatest distance between two crossings that are
        alike, and one so small that no longer period is preferred.
    min_amplitude : float
        A coordinate oscillates if it has this fraction of the greatest relative amplitude.
    """

    sizes: Array
    noise: Array | float = 0.0
    periods: Array | float = np.inf
    max_lag: int = 64
    max_miss: float = 0.3
    close_miss: float = 0.05
    min_amplitude: float = 0.1

    def _lag(self, crossings: Array, ranges: Array, is_allowed: Any = True) -> tuple[int, float]:
        """Return the least lag that misses at most twice as far as the best, and that miss."""
        gaps = np.abs(wrapped(crossings[-2::-1] - crossings[-1], self.periods))
        misses = np.where(is_allowed, (gaps / ranges).max(axis=1), np.inf)
        lag = int(np.argmax(misses <= max(2 * misses.min(), self.close_miss)))
        return lag + 1, float(misses[lag])

    def at_maxima(self, times: Array, points: Array) -> Recurrence | None:
        """Return the recurrence at the last maximum of some coordinate, if there is one."""
        x = points[:, : self.sizes.size]
        steps = np.diff(x, axis=0)
        is_maximum = (steps[:-1] > 0) & (steps[1:] <= 0)
        counts = is_maximum.sum(axis=0)
        swings = (np.abs(steps).sum(axis=0) - np.abs(x[-1] - x[0])) / np.maximum(2 * counts, 1)
        amplitudes = np.where((counts > 1) & (swings > self.noise), swings / self.sizes, 0)
        if not (least := self.min_amplitude * amplitudes.max()):
            return None
        # Of the coordinates that oscillate, the smoothest has the clearest maxima.
        roughness = np.abs(np.diff(steps, axis=0)).max(axis=0) / np.maximum(swings, SMALLEST)
        section = int(np.argmin(np.where(amplitudes >= least, roughness, np.inf)))
        rows = np.flatnonzero(is_maximum[:, section])[-self.max_lag :] + 1
        peak_times, peaks = _peaks(times, x, rows, section)
        ranges = np.minimum(np.ptp(x, axis=0), self.periods)
        lag, miss = self._lag(peaks, ranges + self.min_amplitude * least * self.sizes)
        if miss > self.max_miss:
            return None
        count = min((len(rows) - 1) // lag, OSCILLATIONS)
        rise = (peaks[-1, section] - peaks[-1 - count * lag, section]) / count
        swing = np.ptp(x[rows[-1 - lag] : rows[-1] + 1, section])
        period = peak_times[-1] - peak_times[-1 - lag]
        return Recurrence(
            points[rows[-1]], times[rows[-1]], period, section, 2 * rise / swing, miss
        )

    def at_jumps(self, chart: Chart, record: PhaseRecord, in_events: Mask) -> Recurrence | None:
        """Return the middle of the longest flight between jumps whose sequence has repeated."""
        jumps = [it.jump for it in record.segments if it.jump][-2 * self.max_lag - 1 :]
        if not (lags := np.arange(1, (len(jumps) + 1) // 2)).size:
            return None
        (times, states), nx = record.rows(), chart.nx
        kinds = [(it.trigger, it.after.mode.active, [k for k, _ in it.resets]) for it in jumps]
        when = np.array([it.after.time for it in jumps])
        after = np.array([it.after.state for it in jumps[-lags.size - 1 :]])
        first, last = np.searchsorted(times, when[-1 - lags]), np.searchsorted(times, when[-1])
        # The range over each candidate period, accumulated backwards.
        back = np.vstack([after[-1], states[first[-1] : last][::-1]])
        ranges, whole = (
            (np.maximum.accumulate(it) - np.minimum.accumulate(it))[last - first]
            for it in (chart.project(back)[:, :nx], back)
        )
        ranges = np.minimum(ranges, self.periods)
        # The coordinates leave out what only events change, such as a count of them.
        others = in_events & ~np.isin(np.arange(in_events.size), chart.kept)
        is_allowed = (np.abs(after[-2::-1] - after[-1]) <= NEGLIGIBLE * whole)[:, others].all(
            axis=1
        )
        is_allowed &= [kinds[-lag:] == kinds[-2 * lag : -lag] for lag in lags]
        is_allowed &= times[-1] - when[-1] <= 2 * (when[-1] - when[-1 - lags])
        is_allowed &= (ranges > self.noise).any(axis=1)
        lag, miss = self._lag(chart.project(after)[:, :nx], ranges + 100 * self.noise, is_allowed)
        if miss > self.close_miss:
            return None
        when, sizes = when[-1 - lag :], ranges[lag - 1] + self.noise
        k = int(np.argmax(flights := np.diff(when)))
        row = int(np.searchsorted(times, when[k] + flights[k] / 2))
        before, point, ahead = chart.project(states[row - 1 : row + 2])
        normal = (ahead - before)[:nx] / sizes**2
        plane = Hyperplane(chart.through(states[row]), point[:nx], normal, flights[k] / 4)
        # A coordinate that stands still has no amplitude to measure.
        section = int(np.argmax(sizes / self.sizes * (sizes > 2 * self.noise)))
        return Recurrence(point, times[row], when[-1] - when[0], section, miss, miss, plane)


def _peaks(times: Array, x: Array, rows: Any, section: int) -> tuple[Array, Array]:
    """Return the times and the coordinates at maxima, by parabolas through the grid points."""
    before, after = (times[rows + side] - times[rows] for side in (-1, 1))
    left, right = (
        (x[rows + side] - x[rows]) / gap[:, None] for side, gap in ((-1, before), (1, after))
    )
    bend = (right - left) / (after - before)[:, None]
    slope = right - bend * after[:, None]
    offset = (-slope[:, section] / (2 * bend[:, section]))[:, None]
    return times[rows] + offset[:, 0], x[rows] + offset * (slope + offset * bend)
