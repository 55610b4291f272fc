"""The Poincaré map of an oscillation, and its fixed points by shooting.

See Kuznetsov, Elements of Applied Bifurcation Theory, 2004, sections 1.5 and 10.3.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.recurrence import Recurrence, wrapped
from margins_casadi.dynamics.chart import Chart
from margins_casadi.flow.integration import Integration
from margins_casadi.flow.scaling import NEGLIGIBLE
from margins_casadi.flow.stepper import GLOBAL_ERROR, GRID, TIGHT_RTOL
from margins_casadi.numerics.functions import EPSILON, power_of_ten

# A maximum is placed by the polynomial through this many grid points on each side.
_STENCIL = 3
_INTERPOLATION = np.linalg.inv(np.vander(np.arange(-_STENCIL, _STENCIL + 1.0), increasing=True))


class NoReturnError(RuntimeError):
    """The motion from a point does not come back to the section."""


def drift_rtol(change: float, *, is_dae: bool) -> float:
    """Return the tolerance that resolves a relative `change`. IDAS fails sooner than CVODES."""
    tightest = EPSILON**0.75 * (10 if is_dae else 1)
    return min(power_of_ten(max(PoincareMap.resolution * change, tightest)), TIGHT_RTOL)


@dataclass(frozen=True)
class Return:
    """One period of the motion: from the coordinates `start` to `end`, through `points`."""

    start: Array
    end: Array
    period: float
    points: Array

    @property
    def drift(self) -> Array:
        """The displacement P(x) - x."""
        return self.end - self.start

    @property
    def amplitudes(self) -> Array:
        """Half the range of each differential coordinate."""
        return np.asarray(np.ptp(self.points[:, : self.start.size], axis=0) / 2)


class PoincareMap:
    """Takes the differential coordinates of a point to those on the section a period later.

    A step along the orbit does not change the image, so its multiplier is 0 here, not 1. With a
    negative period this is the inverse map.

    Attributes
    ----------
    sizes : ndarray
        The scale of each coordinate, for differences and for the integrator's tolerance `rtol`.
    window : float
        The section is looked for this fraction of the period to each side of where it is expected.
    resolution : float
        The integrator's tolerance, relative to the change in a period that is to be resolved.
    max_iterations : int
        The steps of Newton's method. Half as many windows are tried for one return.
    """

    window = 1 / 16
    resolution = 3e-6
    max_iterations = 12

    def __init__(
        self,
        chart: Chart,
        integration: Integration,
        found: Recurrence,
        sizes: Array,
        periods: Array | float = np.inf,
    ) -> None:
        self.chart, self._plane = found.plane.chart if found.plane else chart, found.plane
        self._integration, self._periods = integration, periods
        self.section, self.period, self.sizes = found.section, found.period, sizes
        self._window = min(self.window, found.plane.duration / found.period if found.plane else 1)
        self.rtol, self.calls = min(integration.rtol, TIGHT_RTOL), 0
        # The relative step of a central difference, which is optimal at the tightest tolerance.
        self.difference = float(np.cbrt(drift_rtol(0.0, is_dae=False)))
        self._algebraic = found.point[self.chart.nx :]

    def resolve(self, change: float) -> bool:
        """Set the tolerance for a relative change in a period; say whether that tightened it."""
        change = min(change, NEGLIGIBLE * self.difference / self.resolution)
        last, self.rtol = self.rtol, drift_rtol(change, is_dae=bool(self._algebraic.size))
        return self.rtol < last

    def state(self, point: Array) -> Array:
        """Return the state with the given differential coordinates."""
        state = self._integration.consistent(self.chart.lift(np.r_[point, self._algebraic]))
        if state is None:
            raise NoReturnError
        return state

    def __call__(self, point: Array) -> Return:
        """Integrate for a period. Raises `NoReturnError` if the section is not near its end."""
        chart, state, period, integration = (
            self.chart,
            self.state(point),
            self.period,
            self._integration,
        )
        frame = integration.scaling.frame_in(chart, state, self.sizes, self.rtol)
        self.calls += 1

        def advance(state: Array, length: float) -> Array:
            if (output := integration.probe(state, length, frame, self.rtol)).failure:
                raise NoReturnError
            return output.states

        for _ in range(self.max_iterations // 2):
            approach, window = (1 - self._window) * period, 2 * self._window * period
            early = advance(state, approach)
            late = chart.project(advance(early[-1], window))
            heights = self._heights(late)
            row = int(np.argmax(heights))
            if _STENCIL <= row < GRID - _STENCIL:
                near = slice(row - _STENCIL, row + _STENCIL + 1)
                offset, end = _maximum(late[near], heights[near])
                end = point + wrapped(end[: chart.nx] - point, self._periods)
                stride = round(1 / (2 * self.window))
                points = np.vstack([chart.project(early), late[stride - 1 : row : stride]])
                return Return(point, end, approach + window * (row + 1 + offset) / GRID, points)
            period *= 1 + 1.5 * self._window * (-1 if row < _STENCIL else 1)
        raise NoReturnError

    def _heights(self, points: Array) -> Array:
        """Return a function that is greatest on the section."""
        if self._plane is None:
            return points[:, self.section]
        offsets = wrapped(points[:, : self.chart.nx] - self._plane.point, self._periods)
        return np.asarray(-((offsets @ self._plane.normal) ** 2))

    def move_to(self, passed: Return, sizes: Array) -> None:
        """Expect periods like the one just `passed`, with coordinates of the given sizes."""
        self.period, self._algebraic = passed.period, passed.points[-1, self.chart.nx :]
        state = self.chart.lift(np.r_[passed.end, self._algebraic])
        in_trough = self._integration.scaling.in_trough(state)[self.chart.kept[: self.chart.nx]]
        self.sizes = np.where(in_trough, np.minimum(sizes, np.abs(passed.end)), sizes)

    def relative(self, change: Any) -> float:
        """Return the scaled maximum norm of a change of the coordinates."""
        return float(np.abs(change / self.sizes).max())

    def jacobian(self, point: Array) -> Array:
        """Return the derivative, whose eigenvalues at a fixed point are the Floquet multipliers."""
        while self.difference > GLOBAL_ERROR * drift_rtol(0.0, is_dae=False):
            with suppress(NoReturnError):
                steps = np.diag(self.difference * self.sizes)
                pairs = [(self(point + step), self(point - step)) for step in steps]
                if all(abs(a.period / b.period - 1) < self.window / 3 for a, b in pairs):
                    columns = [ahead.end - behind.end for ahead, behind in pairs]
                    return np.asarray(np.transpose(columns) / (2 * steps.diagonal()))
            # Near a saddle, the period changes too fast for that step.
            self.difference /= 100
            self.resolve(self.rtol / self.resolution)
        raise NoReturnError

    @property
    def jacobian_error(self) -> float:
        """An estimate of the error of a multiplier."""
        return 3 * self.rtol / self.difference

    @property
    def noise(self) -> Array:
        """A bound on the error of an image."""
        return np.asarray(GLOBAL_ERROR * self.rtol * self.sizes)

    def fixed_point(self, passed: Return, jacobian: Array) -> Return | None:
        """Solve P(x) = x by Newton's method, which keeps its Jacobian while it converges fast.

        Return None if that diverges, or halves the amplitude, as it does towards an equilibrium.
        """
        least, last = passed.amplitudes[self.section] / 2, np.inf
        for _ in range(self.max_iterations):
            step = np.linalg.solve(np.eye(len(jacobian)) - jacobian, passed.drift)
            length = self.relative(step)
            if (np.abs(passed.drift) <= self.noise).all() or length < TIGHT_RTOL:
                return passed if passed.amplitudes[self.section] > least else None
            if not length < min(last, 1 / 2):
                return None
            passed = self(passed.start + step)
            if length > min(last / 4, self.difference**0.5):
                jacobian = self.jacobian(passed.start)
            last = length
        return None


def _maximum(rows: Array, heights: Array) -> tuple[float, Array]:
    """Return the offset of the maximum from the middle row, and the coordinates there."""
    coefficients = _INTERPOLATION @ (rows - rows[_STENCIL])
    powers, offset = np.arange(len(rows)), 0.0
    slope = powers[1:] * (_INTERPOLATION @ (heights - heights[_STENCIL]))[1:]
    curvature = powers[1:-1] * slope[1:]
    # From within a row of the root, each of Newton's steps doubles the digits.
    for _ in range(4):
        values = offset ** powers[:-1]
        offset -= (slope @ values) / (curvature @ values[:-1])
    if not abs(offset) <= _STENCIL / 2:
        raise NoReturnError
    return float(offset), rows[_STENCIL] + offset**powers @ coefficients
