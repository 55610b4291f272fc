"""The return map of an oscillation: from one maximum of a coordinate to the next like it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.dynamics.chart import Chart
from margins_casadi.flow.segments import Segments
from margins_casadi.flow.stepper import GRID
from margins_casadi.numerics.functions import power_of_ten

# The maximum is looked for this share of the period to either side of where it is expected.
_WINDOW = 1 / 16
# It is placed by the polynomial through this many grid points on each side.
_STENCIL = 3
_INTERPOLATION = np.linalg.inv(np.vander(np.arange(-_STENCIL, _STENCIL + 1.0), increasing=True))
# Two maxima are alike if no coordinate differs by more than this share of its range.
_ALIKE, _VERY_ALIKE = 0.3, 0.05
# A period may hold up to this many maxima, as a burst does.
_MOST_MAXIMA = 32
# The step of a central difference, as a share of each coordinate's size.
_DIFFERENCE, _LEAST_DIFFERENCE = 1e-4, 5e-11
# The step is too long if it changes the period by more than this share.
_SAME_PERIOD = 0.02
# The integrator's tolerance, as a share of the change to be resolved, and its limits. IDAS fails
# sooner than CVODES.
_RESOLUTION, _LOOSEST, _TIGHTEST, _TIGHTEST_DAE = 3e-6, 1e-8, 1e-12, 1e-11
# A coordinate oscillates if it has several maxima, and this share of the greatest swing.
_OSCILLATING = 0.1
# The nearest earlier maximum is taken that misses by at most this many times the least miss.
_NEARLY = 2.0
# Newton's steps, as shares of the sizes: one that has converged, one after which the Jacobian is
# stale, and one that has strayed. It is stale too unless the step fell to the last share.
_CONVERGED, _LONG_STEP, _STRAYED, _CONTRACTION = 1e-8, 1e-2, 0.5, 0.2
# An orbit that keeps less than this share of the amplitude may be the equilibrium.
_KEPT_AMPLITUDE = 0.5
# The true maximum is within a row of the greatest sample, so a fit that goes further has failed.
_MOST_OFFSET = 1.5
# A range counts as at least this share of the greatest swing, so that a still coordinate is alike.
_LEAST_RANGE = 1e-2
# An image is good to this many tolerances.
_IMAGE_ERROR = 50
# The most windows in which a maximum is looked for, and the most steps of Newton's method.
_MOST_WINDOWS, _MOST_NEWTON_STEPS = 5, 12


class NoReturnError(RuntimeError):
    """The motion from a point does not come back to a maximum."""


@dataclass(frozen=True)
class Cut:
    """A plane through a point, across a smooth stretch that lasts `room` to each side of it.

    `chart` has the flags and timers that the run has there.
    """

    chart: Chart
    point: Array
    normal: Array
    room: float


@dataclass(frozen=True)
class Recurrence:
    """A maximum of the `section` coordinate, near `point`, like the one a `period` before.

    `time` is that of `point`. `change` is the relative change of its swing in each period.
    If it has a `cut`, the run returns to that, and `section` only measures the amplitude.
    """

    point: Array
    time: float
    period: float
    section: int
    change: float
    cut: Cut | None = None


def wrapped(differences: Array, turns: Array) -> Array:
    """Take the whole turns out of differences of coordinates, where their period is finite."""
    finite = np.where(np.isfinite(turns), turns, 1)
    return np.where(
        np.isfinite(turns), differences - finite * np.round(differences / finite), differences
    )


def measuring_rtol(wanted: float, *, is_dae: bool) -> float:
    """Return a tolerance for measuring a slow drift, as near as may be to the one wanted."""
    tightest = _TIGHTEST_DAE if is_dae else _TIGHTEST
    return min(power_of_ten(max(wanted, tightest)), _LOOSEST)


def recurrence(
    times: Array, points: Array, sizes: Array, noise: Array, turns: Array
) -> Recurrence | None:
    """Find the last recurrence in a run. Swings count relative to `sizes`, and above `noise`."""
    x = points[:, : sizes.size]
    steps = np.diff(x, axis=0)
    is_maximum = (steps[:-1] > 0) & (steps[1:] <= 0)
    counts = is_maximum.sum(axis=0)
    swings = (np.abs(steps).sum(axis=0) - np.abs(x[-1] - x[0])) / np.maximum(2 * counts, 1)
    shares = np.where((counts > 1) & (swings > noise), swings / sizes, 0)
    if not shares.any():
        return None
    # Of the coordinates that really oscillate, the smoothest has the clearest maxima.
    roughness = np.abs(np.diff(steps, axis=0)).max(axis=0) / np.maximum(swings, SMALLEST)
    section = int(np.argmin(np.where(shares >= _OSCILLATING * shares.max(), roughness, np.inf)))
    rows = np.flatnonzero(is_maximum[:, section])[-_MOST_MAXIMA:] + 1
    peak_times, peaks = _peaks(times, x, rows, section)
    ranges = np.minimum(np.ptp(x, axis=0), turns) + _LEAST_RANGE * shares.max() * sizes
    misses = (np.abs(wrapped(peaks[-2::-1] - peaks[-1], turns)) / ranges).max(axis=1)
    lag = 1 + int(np.argmax(misses <= max(_NEARLY * misses.min(), _VERY_ALIKE)))
    if misses[lag - 1] > _ALIKE:
        return None
    periods = min((len(rows) - 1) // lag, 4)
    change = (peaks[-1, section] - peaks[-1 - periods * lag, section]) / periods
    swing = np.ptp(x[rows[-1 - lag] : rows[-1] + 1, section])
    period = peak_times[-1] - peak_times[-1 - lag]
    return Recurrence(points[rows[-1]], times[rows[-1]], period, section, 2 * change / swing)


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


@dataclass(frozen=True)
class Return:
    """One period of the motion: from the coordinates `start` to `end`, through `points`."""

    start: Array
    end: Array
    period: float
    points: Array

    @property
    def drift(self) -> Array:
        """How far the differential coordinates moved."""
        return self.end - self.start

    @property
    def amplitudes(self) -> Array:
        """Half the range of each differential coordinate."""
        return np.asarray(np.ptp(self.points[:, : self.start.size], axis=0) / 2)


class ReturnMap:
    """Takes the differential coordinates of a point to those at the maximum a period later.

    A step along the orbit does not change the image, so its multiplier is 0 here, not 1.
    `sizes` scale the differences and the integrator's error; `rtol` is its tolerance.
    """

    def __init__(
        self, chart: Chart, segments: Segments, found: Recurrence, sizes: Array, turns: Array
    ) -> None:
        self.chart = found.cut.chart if found.cut else chart
        self._segments, self._turns = segments, turns
        self.section, self.period, self.sizes = found.section, found.period, sizes
        self._cut = found.cut
        self._window = min(_WINDOW, found.cut.room / found.period) if found.cut else _WINDOW
        self.rtol, self.calls = min(segments.rtol, _LOOSEST), 0
        self._difference = _DIFFERENCE
        self._algebraic = found.point[self.chart.nx :]

    def resolve(self, change: float) -> bool:
        """Set the tolerance for a relative change in a period; say whether that tightened it."""
        wanted = min(_RESOLUTION * change, _DIFFERENCE * self._difference)
        last, self.rtol = self.rtol, measuring_rtol(wanted, is_dae=bool(self._algebraic.size))
        return self.rtol < last

    def state(self, point: Array) -> Array:
        """Return the state with the given differential coordinates."""
        state = self._segments.consistent(self.chart.lift(np.r_[point, self._algebraic]))
        if state is None:
            raise NoReturnError
        return state

    def __call__(self, point: Array) -> Return:
        """Integrate for a period. Raises `NoReturnError` if no maximum comes near its end."""
        chart, state, period = self.chart, self.state(point), self.period
        self.calls += 1
        sizes = self._segments.scaling.size.copy()
        sizes[chart.kept[: chart.nx]] = self.sizes
        frame = self._segments.scaling.frame_about(state, sizes, self.rtol)

        def advance(state: Array, length: float) -> Array:
            output = self._segments.probe(state, length, frame, self.rtol)
            if output.failure:
                raise NoReturnError
            return output.states

        for _ in range(_MOST_WINDOWS):
            approach, window = (1 - self._window) * period, 2 * self._window * period
            early = advance(state, approach)
            late = chart.project(advance(early[-1], window))
            heights = self._heights(late)
            row = int(np.argmax(heights))
            if _STENCIL <= row < GRID - _STENCIL:
                near = slice(row - _STENCIL, row + _STENCIL + 1)
                offset, end = _top(late[near], heights[near])
                end = point + wrapped(end[: chart.nx] - point, self._turns)
                points = np.vstack([chart.project(early), late[7:row:8]])
                return Return(point, end, approach + window * (row + 1 + offset) / GRID, points)
            period *= 1 + 1.5 * self._window * (-1 if row < _STENCIL else 1)
        raise NoReturnError

    def _heights(self, points: Array) -> Array:
        """Return what is greatest where the run returns."""
        if self._cut is None:
            return points[:, self.section]
        offsets = wrapped(points[:, : self.chart.nx] - self._cut.point, self._turns)
        return np.asarray(-((offsets @ self._cut.normal) ** 2))

    def move_to(self, passed: Return, sizes: Array) -> None:
        """Expect periods like the one just `passed`, with coordinates of the given sizes."""
        self.period, self._algebraic = passed.period, passed.points[-1, self.chart.nx :]
        state = self.chart.lift(np.r_[passed.end, self._algebraic])
        in_trough = self._segments.scaling.in_trough(state)[self.chart.kept[: self.chart.nx]]
        self.sizes = np.where(in_trough, np.minimum(sizes, np.abs(passed.end)), sizes)

    def jacobian(self, point: Array) -> Array:
        """Return the derivative, whose eigenvalues at a fixed point are Floquet's multipliers."""
        while True:
            with suppress(NoReturnError):
                steps = np.diag(self._difference * self.sizes)
                pairs = [(self(point + step), self(point - step)) for step in steps]
                if all(abs(a.period - b.period) < _SAME_PERIOD * self.period for a, b in pairs):
                    columns = [ahead.end - behind.end for ahead, behind in pairs]
                    return np.asarray(np.transpose(columns) / (2 * steps.diagonal()))
            # An orbit that all but touches a saddle has little room beside it.
            self._difference /= 100
            if self._difference < _LEAST_DIFFERENCE:
                raise NoReturnError
            self.resolve(self.rtol / _RESOLUTION)

    @property
    def jacobian_error(self) -> float:
        """A bound on the error of a multiplier."""
        return 3 * self.rtol / self._difference

    @property
    def noise(self) -> Array:
        """A bound on the error of an image."""
        return np.asarray(_IMAGE_ERROR * self.rtol * self.sizes)

    def fixed_point(self, passed: Return, jacobian: Array) -> Return | None:
        """Converge to a periodic orbit by Newton's method, or return None if that strays."""
        first, last = passed, np.inf
        for _ in range(_MOST_NEWTON_STEPS):
            step = np.linalg.solve(np.eye(len(jacobian)) - jacobian, passed.drift)
            length = np.abs(step / self.sizes).max()
            if (np.abs(passed.drift) <= self.noise).all() or length < _CONVERGED:
                kept = (
                    passed.amplitudes[self.section]
                    > _KEPT_AMPLITUDE * first.amplitudes[self.section]
                )
                return passed if kept else None
            if not length < min(last, _STRAYED):
                return None
            passed = self(passed.start + step)
            if length > _CONTRACTION * last or length > _LONG_STEP:
                jacobian = self.jacobian(passed.start)
            last = length
        return None


def _top(rows: Array, heights: Array) -> tuple[float, Array]:
    """Return the place of the maximum near the middle row, in rows, and the coordinates there."""
    coefficients = _INTERPOLATION @ (rows - rows[_STENCIL])
    powers, offset = np.arange(len(rows)), 0.0
    slope = powers[1:] * (_INTERPOLATION @ (heights - heights[_STENCIL]))[1:]
    bend = powers[1:-1] * slope[1:]
    for _ in range(4):
        values = offset ** powers[:-1]
        offset -= (slope @ values) / (bend @ values[:-1])
    if not abs(offset) <= _MOST_OFFSET:
        raise NoReturnError
    return float(offset), rows[_STENCIL] + offset**powers @ coefficients
