"""Finds where a run repeats its switches and events. Its maxima may be jumps or corners."""

from __future__ import annotations

from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.flow.record import Jump
from margins_casadi.verdicts.course import Course
from margins_casadi.verdicts.return_map import Cut, Recurrence, wrapped

# A period may hold up to this many jumps, as a burst does.
_MOST_JUMPS = 64
# Two jumps are alike if no coordinate differs by more than this share of its range, and no flag or
# timer by more than that share.
_ALIKE, _SAME = 1e-2, 1e-4
# The jumps have ceased if none has come for this many periods.
_OVERDUE = 1.5
# The run returns within this share of its longest smooth stretch, to each side of the middle.
_ROOM = 1 / 4


def repetition(course: Course) -> Recurrence | None:
    """Return the middle of a smooth stretch that has come again after the same jumps, if any."""
    jumps = [it.jump for it in course.segments.record.segments if it.jump][-2 * _MOST_JUMPS - 1 :]
    if not jumps:
        return None
    (times, states), kinds = course.rows(1.0), list(map(_kind, jumps))
    when = np.array([it.after.time for it in jumps])
    for lag in range(1, (len(jumps) + 1) // 2):
        first, period = when[-1 - lag], when[-1] - when[-1 - lag]
        if kinds[-lag:] != kinds[-2 * lag : -lag] or times[-1] > when[-1] + _OVERDUE * period:
            continue
        rows = (first < times) & (times <= when[-1])
        ends = jumps[-1 - lag].after.state, jumps[-1].after.state
        if rows.any() and (sizes := _sizes_if_alike(course, states[rows], *ends)) is not None:
            return _in_longest_flight(course, times, states, when[-1 - lag :], sizes)
    return None


def _kind(jump: Jump) -> Any:
    return jump.trigger, jump.after.mode.active, [event for event, _ in jump.resets]


def _sizes_if_alike(course: Course, states: Array, start: Array, end: Array) -> Array | None:
    """Return the range of each coordinate over a period's states, if it ends about as it starts."""
    chart, nx = course.chart, course.nx
    ranges = np.minimum(np.ptp(chart.project(states)[:, :nx], axis=0), course.turns)
    misses = np.abs(wrapped((chart.project(end) - chart.project(start))[:nx], course.turns))
    if (misses > _ALIKE * ranges + course.noise).any() or (ranges <= course.noise).all():
        return None
    # The coordinates leave out what only events change, such as a count of them.
    others = course.model.in_events & ~np.isin(np.arange(end.size), chart.kept)
    if (np.abs(end - start) > _SAME * np.ptp(np.vstack([states, end]), axis=0))[others].any():
        return None
    return np.asarray(ranges + course.noise)


def _in_longest_flight(
    course: Course, times: Array, states: Array, when: Array, sizes: Array
) -> Recurrence:
    """Return the recurrence of a period whose jumps come at the times `when`."""
    k = int(np.argmax(flights := np.diff(when)))
    row = int(np.searchsorted(times, when[k] + flights[k] / 2))
    before, point, after = course.chart.project(states[row - 1 : row + 2])
    normal = (after - before)[: course.nx] / sizes**2
    cut = Cut(course.chart.through(states[row]), point[: course.nx], normal, _ROOM * flights[k])
    # A coordinate that stands still has no amplitude to measure.
    section = int(np.argmax(sizes / course.sizes * (sizes > 2 * course.noise)))
    return Recurrence(point, times[row], when[-1] - when[0], section, 0.0, cut)
