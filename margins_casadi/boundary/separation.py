"""Where two runs that start together, on either side of the boundary, part."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.chart import Chart
from margins_casadi.flow.stepper import GRID
from margins_casadi.sensitivity.derivatives import state_at
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator

# Runs have parted if some state's range differs by this share of the wider one.
_PARTED = 0.3
# A run shows its fate from this share of its length on, when its transient is over.
_LATE = 0.75
# Runs that are this share of the sizes apart are parting. Interpolation on two grids can part them
# by a few percent, so this is much more.
_PARTING = 0.5
# If the true gap is below this, that error was all that parted them.
_TOGETHER = _PARTING / 2
# A grid shows the parting if the gap grows by less than this factor from one row to the next.
_ABRUPT = 10.0
# One that does not is refined up to this often, which resolves a billionth of its interval.
_MOST_REFINEMENTS = 5
# A state that moves by this many times its size between two rows is escaping.
_ESCAPING = 2.0
# A gap is noise below this share of a state's scale, or that many times the integrator's tolerance.
_ROUNDING, _TOLERANCES = 1e-6, 1e3

# Gives the differences of two states, or of rows of them, as shares of the sizes.
Gaps = Callable[[Array, Array], Array]


def _parting(gaps: Array) -> float:
    """Return the gap at which runs count as parting, given how far apart they get."""
    return _PARTING * min(1.0, float(gaps.max()))


def have_parted(inside: Run, outside: Run) -> bool:
    """Say whether two runs' records show their different fates. Those of a leap may not."""
    if not (inside.verdict.leapt or outside.verdict.leapt) or not outside.has_motion:
        return True
    ends = [run.states[run.t >= _LATE * run.t[-1]] for run in (inside, outside)]
    spans = np.array([[end.min(axis=0), end.max(axis=0)] for end in ends])
    whole = np.ptp(np.vstack([inside.states, outside.states]), axis=0)
    return bool((np.abs(spans[0] - spans[1]) > _PARTED * whole).any())


def chart_of(simulator: Simulator, run: Run) -> Chart:
    """Return the coordinates in which a run's equilibria are isolated."""
    model, point = simulator.model, run.operating
    chart = model.chart(model.after, point.equilibrium, point.q)
    return chart.through(run.states[0])


def _comparable(inside: Run, outside: Run) -> Any:
    """Return each row of `outside`, or an earlier one if just one run has had a reset by then."""
    rows = np.arange(outside.t.size)
    resets = [
        [it.jump.after.time for it in run.phases[-1].segments if it.jump and it.jump.resets]
        for run in (inside, outside)
    ]
    for times in zip(*resets, strict=False):
        rows[(min(times) <= outside.t) & (outside.t <= np.nextafter(max(times), np.inf))] = 0
    return np.maximum.accumulate(rows)


def separation_point(simulator: Simulator, inside: Run, outside: Run) -> tuple[int, int, Array]:
    """Return the row of `outside` where the runs part, the coordinate that shows it, and scales."""
    chart = chart_of(simulator, inside)
    nx, kept = chart.nx, chart.kept[: chart.nx]
    apart = np.abs(chart.project(outside.states) - chart.project(inside.at(outside.t)))[:, :nx]
    moved = np.abs(chart.project(inside.states) - chart.project(inside.operating.equilibrium))
    sizes = np.maximum(moved.max(axis=0)[:nx], 4 * apart[0])
    if nx == simulator.model.nx:
        sizes = np.maximum(sizes, simulator.nominal_scales.excursion[:nx])
    # Nor is the integrator's error, or rounding error, any sign of parting.
    errors = np.max([it.frame.scale for it in inside.phases[-1].segments], axis=0)
    noise = np.maximum(_ROUNDING * inside.phases[-1].scale, _TOLERANCES * inside.rtol * errors)
    sizes = np.maximum(sizes, noise[kept])
    shares = apart[_comparable(inside, outside)] / sizes
    row = int(np.argmax(shares.max(axis=1) >= _parting(shares)))
    return row, int(np.argmax(shares[row])), sizes


def separation_time(simulator: Simulator, inside: Run, outside: Run) -> tuple[float, int]:
    """Return a time at which the runs are parting, and the coordinate that shows it.

    In a stiff system, a fast state can part, and forget why, between two rows of either record.
    So the parting is checked by integrating to it, and on a finer grid if it is abrupt.
    """
    row, index, sizes = separation_point(simulator, inside, outside)
    chart, last = chart_of(simulator, inside), outside.t.size - 1
    rows = _comparable(inside, outside)

    def gaps(one: Array, other: Array) -> Array:
        apart = np.abs(chart.project(one) - chart.project(other))
        return np.asarray(apart[..., : chart.nx] / sizes)

    @cache
    def kept_at(i: int) -> Array:
        return state_at(simulator, inside, outside.t[i])

    def true_gaps(i: int) -> Array:
        return gaps(kept_at(rows[i]), outside.states[rows[i]])

    if true_gaps(row).max() < _TOGETHER and true_gaps(row).max() < true_gaps(last).max():
        parting = _parting(true_gaps(last))
        row = bisect_left(range(last), True, row, key=lambda i: true_gaps(i).max() >= parting)
    if row == 0 or rows[row - 1] != row - 1:
        return float(outside.t[row]), index
    kept = np.array([kept_at(row - 1), kept_at(row)])
    return _between_rows(simulator, (inside, outside), row, kept, gaps)


def _between_rows(
    simulator: Simulator, runs: tuple[Run, Run], row: int, kept: Array, gaps: Gaps
) -> tuple[float, int]:
    """Return the time and coordinate of a parting that shows at one `row` of the lost run.

    `kept` holds the states of the run that recovers, at that row's time and the one before.
    """
    inside, outside = runs
    times, lost = outside.t[row - 1 : row + 1], outside.states[row - 1 : row + 1]
    before, after = gaps(kept, lost)
    index, parting = int(np.argmax(after)), _parting(after)
    for _ in range(_MOST_REFINEMENTS):
        if after.max() < _ABRUPT * before.max():
            break
        kept_rows = _finer(simulator, inside, kept[0], times)
        lost_rows = _finer(simulator, outside, lost[0], times)
        # An escape leaves no rows after it, and those count as parted.
        row = int(np.argmax(~(gaps(kept_rows, lost_rows).max(axis=1) < parting)))
        if row == 0:
            break
        rows = slice(row - 1, row + 1)
        times = np.linspace(times[0], times[1], GRID + 1)[rows]
        kept, lost = kept_rows[rows], lost_rows[rows]
        before, after = gaps(kept, lost)
        index = int(np.argmax(after if np.isfinite(after).all() else before))
    return float(times[1] if gaps(lost[0], lost[1])[index] <= _ESCAPING else times[0]), index


def _finer(simulator: Simulator, run: Run, state: Array, times: Array) -> Array:
    """Return a state and the grid of those that follow it, with NaN where the solver stopped."""
    segments = simulator.segments(
        simulator.model.after, run.operating, state, run.rtol, time=times[0]
    )
    rows = np.vstack([state, segments.ahead(state, np.ptp(times)).states])
    return np.pad(rows, ((0, GRID + 1 - len(rows)), (0, 0)), constant_values=np.nan)
