"""The monitor of `StaysWithin` limits."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import SMALLEST, Array, Mask
from margins_casadi.dynamics.slack import StateLimits
from margins_casadi.flow.stepper import GRID
from margins_casadi.numerics.minima import Minima
from margins_casadi.numerics.paths import FEWEST_FLOATS, Path, Restriction
from margins_casadi.numerics.subdivision import Subdivision
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.monitor import Monitor, View
from margins_casadi.verdicts.run import Approach
from margins_casadi.verdicts.verdict import LimitCrossing, Verdict


class LimitMonitor(Monitor):
    """Decides that a run is lost when it crosses a limit, and keeps its closest `approach`.

    Evidence: a state of the run is beyond the limit. Wherever the slack might dip below zero
    between two grid points, that interval is integrated again on a finer grid. A limit that is not
    affine is also enclosed along the spline through the grid, and followed as deep as that shows a
    crossing.

    Assumes: that no spike of the state is so brief that it leaves no trace on the grid.

    Attributes
    ----------
    max_depth : int
        The levels of finer grids. Each cuts the dip that can hide by the square of a grid's size.
    is_enclosed : bool
        False once a search for a crossing has run out of cells.
    """

    observes_points = True
    max_depth = 2

    def __init__(self, limits: StateLimits, rest: Array) -> None:
        self._limits, self.is_enclosed = limits, True
        self._widest = np.fmax(limits(rest[None])[0], SMALLEST)
        self._lowest = np.full(self._widest.size, np.inf)
        self._when, self._where = np.zeros(self._widest.size), np.zeros(self._widest.size, int)
        self._states = [rest] * self._widest.size

    @property
    def approach(self) -> Approach | None:
        """The closest approach, judged by the fraction of its slack that a limit has left."""
        if self._limits.slack is None:
            return None
        with np.errstate(over="ignore"):
            fractions = self._lowest / self._widest
        k = int(np.argmin(fractions))
        where = float(self._when[k]), k, int(self._where[k]), self._states[k].copy()
        return Approach(
            float(fractions[k]), float(self._lowest[k]), *where, self._lowest, self._widest
        )

    def observe(self, view: View) -> Verdict | None:
        """See `Monitor.observe`."""
        return self._search(view, view.times, view.states, 0)

    def _search(self, view: View, times: Array, states: Array, depth: int) -> Verdict | None:
        assert self._limits.slack is not None
        slack = view.integration.slack(self._limits.slack, times, states)
        bad = ~(slack >= 0).all(axis=1)
        inside = int(np.argmax(bad)) if bad.any() else len(slack)
        minima = Minima(slack, inside)
        if inside:
            self._record(view.phase, times, states, slack[:inside], minima)
        cells = set(self._excursions(view, times, states, min(inside, len(times) - 1)))
        for i in sorted(cells.union(_cells(minima.doubtful) if depth < self.max_depth else ())):
            length = times[i + 1] - times[i]
            closer = view.integration.refine(states[i], length, times[i])
            if closer.failure:
                if i + 1 == inside:
                    break
                return Verdict(Outcome.SOLVER_FAILURE, f"at t = {times[i]:.4g}: {closer.failure}")
            fine = np.linspace(times[i], times[i + 1], GRID + 1)
            if verdict := self._search(
                view, fine, np.vstack([states[i], closer.states]), depth + 1
            ):
                return verdict
        return self._crossing(view.phase, times, slack, inside) if bad.any() else None

    def _excursions(self, view: View, times: Array, states: Array, count: int) -> list[int]:
        """List those of the first cells in which a limit is crossed, unseen by the grid."""
        assert self._limits.slack is not None
        observable = view.integration.nonlinear_slack(self._limits.slack)
        if not (observable and count) or times[1] - times[0] < FEWEST_FLOATS * np.spacing(times[1]):
            return []
        along = Restriction(observable, Path.through(times, states, count), view.integration.q)
        lower = np.zeros(observable.outputs.size)
        found, is_complete = Subdivision().leaving(along, lower, lower + np.inf, count)
        self.is_enclosed &= is_complete
        return [int(i) for i in np.flatnonzero(found)]

    def _record(
        self, phase: int, times: Array, states: Array, slack: Array, minima: Minima
    ) -> None:
        self._widest = np.maximum(self._widest, slack.max(axis=0))
        rows = minima.values.argmin(axis=0)
        for k in np.flatnonzero(minima.values[rows, np.arange(rows.size)] < self._lowest):
            row, spacing = rows[k], times[min(1, len(times) - 1)] - times[0]
            self._lowest[k], self._states[k] = minima.values[row, k], states[row]
            self._when[k] = times[row] + minima.offsets[row, k] * spacing
            self._where[k] = phase

    def _crossing(self, phase: int, times: Array, slack: Array, i: int) -> Verdict:
        if not (slack[i] < 0).any():
            reason = f"the StaysWithin expression is NaN at t = {times[i]:.4g}"
            return Verdict(Outcome.SOLVER_FAILURE, reason)
        crossed = np.flatnonzero(slack[i] < 0)
        k, time = int(crossed[0]), float(times[i])
        if i:
            fractions = slack[i - 1, crossed] / (slack[i - 1, crossed] - slack[i, crossed])
            k = int(crossed[np.argmin(fractions)])
            time = float(times[i - 1] + fractions.min() * (times[i] - times[i - 1]))
        reason = f"it crosses {self._limits.model.limit_name(k)} at t = {time:.4g}"
        return Verdict(Outcome.LOST, reason, LimitCrossing(k, time, phase), time)


def _cells(doubtful: Mask) -> list[int]:
    """List the cells next to the rows that are doubtful in some column."""
    points = np.asarray(doubtful.any(axis=1))
    return [int(i) for i in np.flatnonzero(points[:-1] | points[1:])]
