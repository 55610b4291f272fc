"""Integrates through switches and events to the points of an even grid, and records nothing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.flow.cursor import Cursor
from margins_casadi.flow.record import Stopped
from margins_casadi.flow.stepper import GRID, Output

# It gives up after so many calls and jumps, or after that many failures in a row.
_MOST_MOVES, _MOST_FAILURES = 6000, 8


def probe(cursor: Cursor, length: float) -> Output:
    """Return the states on a grid over some `length` ahead, as far as they can be had."""
    if length < 0:
        return _backwards(cursor, length)
    grid = cursor.place.time + np.linspace(0, length, GRID + 1)
    rows: list[Array] = []
    # After a failure, which may lie just beyond a surface, it feels its way forward.
    reach, failures, failure = np.inf, 0, "it switches too often"
    try:
        for _ in range(_MOST_MOVES):
            place, ahead = cursor.place, grid[len(rows) :]
            crossings, column = cursor.crossings()
            if column is not None:
                cursor.go_to(cursor.cross(column).after)
                continue
            is_on_grid = place.time == ahead[0] and reach == np.inf
            end = place.time + length if is_on_grid else min(ahead[1], place.time + reach)
            output, times, states = cursor.grid(place.state, place.time, end)
            if is_on_grid:
                times, states = ahead[: len(times)], states[: len(ahead)]
            found = crossings.first(times, states)
            time, state = (times[-1], states[-1]) if found is None else (found.time, found.state)
            if is_on_grid:
                rows += list(states[1:][times[1:] <= time])
            elif time == ahead[1]:
                rows.append(state)
            if len(rows) == GRID:
                return Output(np.array(rows))
            cursor.go_to(replace(place, state=state, time=float(time)))
            if found is not None:
                cursor.go_to(cursor.cross(found.column).after)
            if found is None and output.failure:
                reach, failures = (end - place.time) / GRID, 1 + failures * (len(times) < GRID / 2)
            else:
                reach, failures = np.inf if found or time == ahead[1] else 4 * reach, 0
            if failures > _MOST_FAILURES:
                failure = output.failure
                break
    except Stopped as stop:
        failure = stop.verdict.reason
    return Output(np.reshape(rows, (-1, cursor.place.state.size)), failure=failure)


def _backwards(cursor: Cursor, length: float) -> Output:
    """Go back within one mode. Through a reset or onto a hold, the past is not unique."""
    place = cursor.place
    output, times, states = cursor.grid(place.state, place.time, place.time + length)
    if place.mode.active or (cursor.room(times, states) < 0).any():
        return Output(states[:0], failure="it cannot be followed back through a switch")
    return output
