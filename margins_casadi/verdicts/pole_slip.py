"""The monitor of an angle that slips a pole."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.angles import TURN, Periods
from margins_casadi.flow.stepper import GRID
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.monitor import Monitor, View
from margins_casadi.verdicts.verdict import Evidence, Verdict


class PoleSlip(Monitor):
    """Decides that a run is lost once it has gone a whole period of its equations.

    Evidence: a state is a whole period from the target, and half of one further than it started;
    and the rates of all that drives it repeat with that period, at this parameter value, both
    about the target and along the run.

    Assumes: that it does not count as recovery to swing all the way back. With ``Settles(of=)``
    a slip is no loss if the expression has the same period.
    """

    def __init__(self, periods: Periods, start: View) -> None:
        self._periods, target = periods, start.target
        self._turn = periods.candidates(target.chart, target.point)
        self._offset = np.abs(target.deviation(start.integration.record.start))

    def observe(self, view: View) -> Verdict | None:
        """See `Monitor.observe`."""
        chart, rest = view.chart, view.target.point
        threshold = np.maximum(self._turn, self._offset + self._turn / 2)
        size, crossings = np.abs(view.target.deviation(view.states)), []
        for i in map(int, np.flatnonzero((size > threshold).any(axis=0))):
            row = max(int(np.argmax(size[:, i] > threshold[i])), 1)
            pair = slice(row - 1, row + 1)
            crossings.append((float(np.interp(threshold[i], size[pair, i], view.times[pair])), i))
        for time, i in sorted(crossings):
            visited = chart.project(view.states[[0, -1]])
            period = self._periods.least_period(chart, i, self._turn[i], rest, visited)
            if period > self._turn[i]:
                self._turn[i] = period
            elif _is_harmless(view, period * np.eye(1, chart.nx, i)[0]):
                self._turn[i] = np.inf
            else:
                return Verdict(Outcome.LOST, f"{view.name(i)} slips a pole", Evidence(i), time)
        return self._mixed_slip(view) if view.shows_trend else None

    def _mixed_slip(self, view: View) -> Verdict | None:
        """Look for a period that is in no single coordinate, over the last turn of some angle."""
        chart, rest, points = view.chart, view.target.point, view.history[1]
        points = points[:: len(points) // GRID + 1]
        angles = self._periods.angles(chart.lift(points), chart.q)
        travel = np.abs(angles - angles[-1])
        # After two turns, the last is no transient.
        if not travel.size or travel[0].max() < 2 * TURN:
            return None
        travel = travel[:, np.argmax(travel[0])]
        row = np.flatnonzero(travel >= TURN)[-1]
        guess = (points[-1] - points[row]) * TURN / travel[row]
        if (image := chart.equilibrium(rest + guess)) is None:
            return None
        period = (image - rest)[: chart.nx]
        turned = np.diff(self._periods.angles(chart.lift(np.array([rest, image])), chart.q), axis=0)
        if np.abs(turned).max() < TURN / 2 or _is_harmless(view, period):
            return None
        if not self._periods.is_period(chart, period, rest, points[[0, -1]]):
            return None
        i = int(np.argmax(np.abs(period) / view.sizes))
        return Verdict(Outcome.LOST, f"{view.name(i)} slips a pole", Evidence(i))


def _is_harmless(view: View, period: Array) -> bool:
    rest = view.target.point
    image = rest + np.pad(period, (0, rest.size - period.size))
    state = view.integration.consistent(view.chart.lift(image))
    return state is not None and view.has_returned(state[None])
