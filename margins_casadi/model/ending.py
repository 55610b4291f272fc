"""When the equations stop changing with time, and a time that can stand for "in the end"."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.model.forcing import Forcing

# The equations at this time are those that they end with. They must be so by the second, since
# beyond it every float is a whole number, and rounding alone would end a train of pulses.
FINAL_TIME, _LATEST = 1e30, 1e15
# A change below this share of a value is rounding error, and one below that share of the whole
# change has died out.
_ROUNDING, _DIED_OUT = 1e-13, 1e-12
# Where terms that grow with time cancel, as in a table or in ramp(t) - ramp(t - 1), an earlier time
# must stand for the end. These are tried.
_EARLIER_TIMES = np.geomspace(_LATEST, 1e-7, 23)
# Its rounding error may be this share of the change at the nominal value, and that at any other.
_CRISP, _BLURRED = 1e-9, 1e-7
# Such a time is at most so many times the nominal end, and at least that many times every other.
_MOST_ROOM, _LEAST_ROOM = 1e4, 10.0
# The times ahead at which to look for more forcing, and how often to start again from its end.
_AHEAD, _MOST_RESTARTS = np.r_[0, np.geomspace(1e-9, FINAL_TIME, 1600)], 40


class History(NamedTuple):
    """Times from 0 until the equations have stopped changing, and their values (rows) at them."""

    times: Array
    values: Array


def history(
    forcing: Forcing, state: Array, q: Array, last_time: float, blur: float = _BLURRED
) -> History | None:
    """Return how the equations come to be those at `last_time`, or None if they do not stay so."""
    effects, telling_times = forcing.effects(state, q)
    share = _DIED_OUT if last_time == FINAL_TIME else blur
    final, times, values = effects(np.full(1, last_time)), np.zeros(1), effects(np.zeros(1))
    for _ in range(_MOST_RESTARTS):
        ahead = times[-1] + _AHEAD
        ahead = np.unique(np.r_[ahead, telling_times(ahead)])
        found = effects(ahead)
        whole = np.abs(np.vstack([values, found[ahead <= last_time]]) - final).max(axis=0)
        # Rounding error grows with the time.
        allowed = np.outer(np.maximum(ahead / last_time, 1), share * whole + _ROUNDING * abs(final))
        differs = np.flatnonzero((np.abs(found - final) > allowed).any(axis=1))
        if not differs.size:
            return History(times, values)
        if ahead[differs[-1]] > min(_LATEST, last_time / _LEAST_ROOM):
            break
        kept = slice(1, differs[-1] + 2)
        times, values = np.r_[times, ahead[kept]], np.vstack([values, found[kept]])
    return None


def last_time_of(forcing: Forcing, state: Array, q: Array) -> float:
    """Return a time at which the equations are those that they end with."""
    # A parameter at zero could hide a term.
    q = np.where(q == 0, np.abs(q).max() or 1.0, q)
    for time in (FINAL_TIME, *_EARLIER_TIMES):
        if (found := history(forcing, state, q, time, _CRISP)) is not None:
            return time if time == FINAL_TIME else min(time, _MOST_ROOM * found.times[-1] or time)
    raise ValueError(
        "the equations, limits or events never stop changing with t, so there is no equilibrium to "
        "settle at: let the forcing end (a table needs a flat last piece), or use "
        "recovery=StaysWithin(..., horizon=)"
    )
