"""Finds the unstable periodic orbit that the runs on both sides of the boundary follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from margins_casadi._checks import Array
from margins_casadi.dynamics.chart import Chart
from margins_casadi.flow.segments import Segments
from margins_casadi.verdicts.return_map import NoReturnError

# The monodromy comes from differences of this size, which the integrator must resolve.
_RTOL, _DIFFERENCE, _CONVERGED = 1e-11, 1e-7, 1e-6
# A part of a run is a first guess of an orbit if its ends are this close, for its extent.
_CLOSING = 0.1
# An earlier return is taken if it misses by at most this many times as much.
_NEARLY = 2.5
# A path that stays within this share of the motion may only be resting at an equilibrium.
_LEAST_EXTENT = 0.03
# Newton's method may shrink a first guess somewhat, but below this it is falling to one.
_COLLAPSED = _LEAST_EXTENT / 2
# All pairs of a path's points are compared, so it is thinned to this many.
_MOST_POINTS = 600
# A planar run is followed backwards in this many pieces, each as long as it took to be decided.
_BACKWARD_PIECES = 6
# Newton's method converges in far fewer steps, if the guess is near an orbit.
_MOST_NEWTON_STEPS = 12


@dataclass(frozen=True)
class Orbit:
    """A periodic orbit's period, and its largest multiplier but for the one along it."""

    period: float
    multiplier: float


def closing(times: Array, scaled: Array, share: float) -> tuple[int, int] | None:
    """Return two rows, a turn apart, between which a path closes to a `share` of its extent."""
    every = len(times) // _MOST_POINTS + 1
    scaled = scaled[::every]
    apart = np.triu(cdist(scaled, scaled, "chebyshev"))
    extent = np.maximum.accumulate(apart, axis=1)
    misses = np.where(extent > _LEAST_EXTENT, apart / np.maximum(extent, _LEAST_EXTENT), np.inf)
    first = int(np.argmin(misses.min(axis=1)))
    if not misses[first].min() < share:
        return None
    # One turn is enough: take the first return that is nearly as close.
    row = np.r_[misses[first], np.inf]
    returns = (row[1:-1] <= row[:-2]) & (row[1:-1] <= row[2:]) & (row[1:-1] < _NEARLY * share)
    return every * first, every * (int(np.argmax(returns)) + 1)


class Shooting:
    """Newton's method on a point and a period, in coordinates divided by their `sizes`."""

    def __init__(self, chart: Chart, segments: Segments, sizes: Array) -> None:
        self._chart, self._segments, self._sizes = chart, segments, sizes

    def _motion(self, point: Array, time: float) -> Array:
        chart, segments = self._chart, self._segments
        if (state := segments.consistent(chart.lift(point))) is None:
            raise NoReturnError
        sizes = segments.scaling.size.copy()
        sizes[chart.kept[: chart.nx]] = self._sizes
        output = segments.probe(
            state, time, segments.scaling.frame_about(state, sizes, _RTOL), _RTOL
        )
        if output.failure:
            raise NoReturnError
        return chart.project(output.states)

    def along(self, times: Array, points: Array) -> Orbit | None:
        """Return the orbit that a run nearly closes on, if Newton's method finds it."""
        if (found := closing(times, points[:, : self._chart.nx] / self._sizes, _CLOSING)) is None:
            return None
        first, last = found
        try:
            return self._converged(points[first], float(times[last] - times[first]))
        except (NoReturnError, np.linalg.LinAlgError):
            return None

    def backwards(self, point: Array, time: float) -> Orbit | None:
        """Return the orbit that a planar run comes from. Backwards, any unstable one attracts."""
        pieces = [point[None]]
        try:
            for _ in range(4 * _BACKWARD_PIECES):
                pieces.append(self._motion(pieces[-1][-1], -time / 4))
        except NoReturnError:
            return None
        points = np.vstack(pieces[-2 * _BACKWARD_PIECES :])
        return self.along(np.linspace(0, -time * _BACKWARD_PIECES / 2, len(points) + 1)[1:], points)

    def _converged(self, point: Array, period: float) -> Orbit | None:
        nx, sizes, point = self._chart.nx, self._sizes, point.copy()
        nudges = np.eye(nx, point.size) * _DIFFERENCE * sizes[:, None]
        for _ in range(_MOST_NEWTON_STEPS):
            path = self._motion(point, period)
            if np.ptp(path[:, :nx] / sizes, axis=0).max() < _COLLAPSED:
                return None  # an equilibrium closes at any period
            ends = np.array([self._motion(point + nudge, period)[-1, :nx] for nudge in nudges])
            monodromy = ((ends - path[-1, :nx]) / sizes).T / _DIFFERENCE
            flow = self._chart.rates(self._chart.lift(path[-1])) * period / sizes
            bordered = np.block([[monodromy - np.eye(nx), flow[:, None]], [flow, 0]])
            step = np.linalg.solve(bordered, np.r_[(point - path[-1])[:nx] / sizes, 0])
            if np.abs(step).max() < _CONVERGED:
                across = np.eye(nx) - np.outer(flow, flow) / (flow @ flow)
                largest = np.abs(np.linalg.eigvals(across @ monodromy)).max()
                return Orbit(
                    abs(period), float(largest if period > 0 else 1 / max(largest, _DIFFERENCE))
                )
            step *= min(1.0, 2 * _CLOSING / np.abs(step).max())
            point[:nx], period = point[:nx] + sizes * step[:nx], period * (1 + step[nx])
        return None
