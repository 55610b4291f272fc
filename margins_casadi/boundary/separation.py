"""Where two runs that start together, on either side of the boundary, separate."""

from __future__ import annotations

from bisect import bisect_left
from functools import cache, cached_property
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.recurrence import RecurrenceFinder
from margins_casadi.dynamics.chart import Chart
from margins_casadi.flow.scaling import Scaling
from margins_casadi.flow.stepper import FEW_STEPS, GLOBAL_ERROR, GRID
from margins_casadi.sensitivity.replay import Replay
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator


def chart_of(simulator: Simulator, run: Run) -> Chart:
    """Return the coordinates in which a run's equilibria are isolated."""
    model, point = simulator.model, run.operating
    return model.chart(model.after, point.equilibrium, point.q).through(run.states[0])


def _threshold(gaps: Array) -> float:
    """Return the gap at which runs separate: half of the motion, or of their greatest gap.

    Interpolation on two grids can leave gaps of a few percent, so it has to be far more.
    """
    return min(1.0, float(gaps.max())) / 2


class Separation:
    """Compares a run that recovers with one that is lost.

    Attributes
    ----------
    max_growth : float
        A grid resolves the separation if the gap grows by less than this factor between two rows.
    max_refinements : int
        The finer grids that are tried if it does not.
    """

    max_growth = 10.0
    max_refinements = 5

    def __init__(self, simulator: Simulator, inside: Run, outside: Run) -> None:
        self._simulator, self._inside, self._outside = simulator, inside, outside

    @cached_property
    def chart(self) -> Chart:
        """The coordinates in which they are compared."""
        return chart_of(self._simulator, self._inside)

    @property
    def is_recorded(self) -> bool:
        """Whether the last quarters of the records differ. After projective steps they may not."""
        runs = self._inside, self._outside
        if not any(it.verdict.is_projected for it in runs) or not self._outside.has_motion:
            return True
        ends = [run.states[run.t >= 3 / 4 * run.t[-1]] for run in runs]
        spans = np.array([[end.min(axis=0), end.max(axis=0)] for end in ends])
        whole = np.ptp(np.vstack([run.states for run in runs]), axis=0)
        return bool((np.abs(spans[0] - spans[1]) > RecurrenceFinder.max_miss * whole).any())

    @cached_property
    def _comparable(self) -> Any:
        """Each row of the lost run, or an earlier one if just one run has had a reset by then."""
        t, rows = self._outside.t, np.arange(self._outside.t.size)
        resets = [
            [it.jump.after.time for it in run.phases[-1].segments if it.jump and it.jump.resets]
            for run in (self._inside, self._outside)
        ]
        for times in zip(*resets, strict=False):
            rows[(min(times) <= t) & (t <= np.nextafter(max(times), np.inf))] = 0
        return np.maximum.accumulate(rows)

    @cached_property
    def on_grid(self) -> tuple[int, int, Array]:
        """The lost run's row at which they separate, the coordinate that shows it, and scales."""
        chart, inside, outside, nx = self.chart, self._inside, self._outside, self.chart.nx
        apart = np.abs(chart.project(outside.states) - chart.project(inside.at(outside.t)))[:, :nx]
        moved = np.abs(chart.project(inside.states) - chart.project(inside.operating.equilibrium))
        sizes = np.maximum(moved.max(axis=0)[:nx], 4 * apart[0])
        if nx == self._simulator.model.nx:
            sizes = np.maximum(sizes, self._simulator.nominal_scales.excursion[:nx])
        # The integrator's error, or a motion that it did not resolve, is no separation.
        record = inside.phases[-1]
        errors = GLOBAL_ERROR * inside.rtol * np.max([it.frame.scale for it in record.segments], 0)
        noise = np.maximum(Scaling.min_fraction * record.scale, 2 * self.max_growth * errors)
        sizes = np.maximum(sizes, noise[chart.kept[:nx]])
        gaps = apart[self._comparable] / sizes
        row = int(np.argmax(gaps.max(axis=1) >= _threshold(gaps)))
        return row, int(np.argmax(gaps[row])), sizes

    def _gaps(self, one: Array, other: Array) -> Array:
        apart = np.abs(self.chart.project(one) - self.chart.project(other))
        return np.asarray(apart[..., : self.chart.nx] / self.on_grid[2])

    def time(self) -> tuple[float, int]:
        """Return a time at which the runs are separating, and the coordinate that shows it.

        In a stiff system, a fast state can separate and relax again between two rows. So the
        separation is checked by integrating to it, and on a finer grid if it is abrupt.
        """
        (row, index, _), outside, rows = self.on_grid, self._outside, self._comparable
        kept_at = cache(Replay(self._simulator, self._inside, -1).state_at)

        def true_gaps(i: int) -> Array:
            return self._gaps(kept_at(outside.t[rows[i]]), outside.states[rows[i]])

        gap, last = true_gaps(row).max(), outside.t.size - 1
        # Less than half the threshold was only the error of interpolation.
        if gap < 1 / 4 and gap < true_gaps(last).max():
            least = _threshold(true_gaps(last))
            row = bisect_left(range(last), True, row, key=lambda i: true_gaps(i).max() >= least)
        if row == 0 or rows[row - 1] != row - 1:
            return float(outside.t[row]), index
        times, lost = outside.t[row - 1 : row + 1], outside.states[row - 1 : row + 1]
        return self._between_rows(times, np.array([kept_at(it) for it in times]), lost)

    def _between_rows(self, times: Array, kept: Array, lost: Array) -> tuple[float, int]:
        """Return the time and the coordinate, given both runs' states at two times."""
        before, after = self._gaps(kept, lost)
        index, least = int(np.argmax(after)), _threshold(after)
        for _ in range(self.max_refinements):
            if after.max() < self.max_growth * before.max():
                break
            kept_rows = self._finer(self._inside, kept[0], times)
            lost_rows = self._finer(self._outside, lost[0], times)
            # An escape leaves no rows after it, and those count as separated.
            row = int(np.argmax(~(self._gaps(kept_rows, lost_rows).max(axis=1) < least)))
            if row == 0:
                break
            rows = slice(row - 1, row + 1)
            times = np.linspace(times[0], times[1], GRID + 1)[rows]
            kept, lost = kept_rows[rows], lost_rows[rows]
            before, after = self._gaps(kept, lost)
            index = int(np.argmax(after if np.isfinite(after).all() else before))
        # A state that moves by twice its size in one row is escaping.
        return float(times[int(self._gaps(lost[0], lost[1])[index] <= 2)]), index

    def _finer(self, run: Run, state: Array, times: Array) -> Array:
        """Return a state and the grid that follows it, with NaN where the solver stopped."""
        integration = self._simulator.start(run.operating, state, run.rtol, times[0])
        frame = integration.scaling.frame(state, run.rtol)
        output = integration.probe(state, np.ptp(times), frame, run.rtol, FEW_STEPS)
        rows = np.vstack([state, output.states])
        return np.pad(rows, ((0, GRID + 1 - len(rows)), (0, 0)), constant_values=np.nan)
