"""When the equations stop changing with time, and a time that can stand for "in the end"."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import EPSILON, Batched, generic_signed, symbols_like
from margins_casadi.numerics.paths import Observable, Path, Restriction
from margins_casadi.numerics.subdivision import Subdivision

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
# The equations are watched at states this far from a given one, relative to that.
_DISTANCES = (1e-2, 1.0, -1.0, 1e2, -1e2)


class Forcing:
    """How a Function ``(state, time, q) -> (values, whens)`` depends on time, at a few states.

    Of an event that reads no state, only the sign of its guard matters.
    """

    def __init__(self, function: ca.Function) -> None:
        kind, size = symbols_like(function), function.numel_in(0)
        time, q = kind.sym("time"), kind.sym("q", function.numel_in(2))
        states, columns = kind.sym("states", size, len(_DISTANCES)), []
        reads_state = set(function.jac_sparsity(1, 0).row())
        for state in ca.horzsplit(states):
            values, whens = function(state, time, q)
            columns += [values[sorted(set(function.jac_sparsity(0, 1).row())), 0]]
            for k in range(whens.numel()):
                columns += [whens[k] if k in reads_state else ca.sign(whens[k])]
        inputs = [time, ca.vertcat(ca.vec(states), q)]
        self._function = ca.Function("forcing", inputs, [ca.densify(ca.vertcat(*columns))])

    @staticmethod
    def constants(state: Array, q: Array) -> Array:
        """Return the test states about a state, and then q."""
        steps = np.outer(_DISTANCES, generic_signed(state.size) * np.where(state == 0, 1, state))
        return np.concatenate([*(state + steps), q])

    @cached_property
    def _batched(self) -> Batched:
        return Batched(self._function, 128)

    def __call__(self, times: Array, constants: Array) -> Array:
        """Return a row of values for each time, with NaN where they are not finite."""
        if not self._function.numel_out(0):
            return np.zeros((times.size, 0))
        values = self._batched(times[:, None], constants)
        return np.where(np.isfinite(values), values, np.nan)

    @cached_property
    def observable(self) -> Observable:
        """The values that are not affine in time."""
        return Observable(self._function, [0], 1)

    def last_pulse(self, span: tuple[float, float], constants: Array, noise: Array) -> float | None:
        """Return a time just after the last pulse above some `noise`, within a positive span."""
        if not self.observable or not span[0] < span[1]:
            return None
        # Time runs backwards, and halves in each cell.
        times = span[1] / 2.0 ** np.arange(np.ceil(np.log2(span[1] / span[0])) + 1)
        path = Path(times[:, None], -np.log(2) * times[:, None])
        along = Restriction(self.observable, path, constants)
        noise = np.nan_to_num(noise[self.observable.outputs])
        found, _ = Subdivision().first_feature(along, EPSILON, noise=noise)
        return None if found is None else float(path.at(np.array([found.place]), [0])[0, 0])


class History(NamedTuple):
    """Times from 0 until the equations have stopped changing, and their values (rows) at them."""

    times: Array
    values: Array


def history(
    forcing: Forcing, state: Array, q: Array, last_time: float, blur: float = _BLURRED
) -> History | None:
    """Return how the equations come to be those at `last_time`, or None if they do not stay so.

    Samples find what is broad, and enclosures any pulse that follows it.
    """
    constants, times = forcing.constants(state, q), np.zeros(1)
    share = _DIED_OUT if last_time == FINAL_TIME else blur
    final, values = forcing(np.full(1, last_time), constants), forcing(times, constants)
    if (np.isnan(final) & ~np.isnan(values)).any():
        return None
    latest, pulses = min(_LATEST, last_time / _LEAST_ROOM), list[float]()
    for _ in range(_MOST_RESTARTS):
        origins = [times[-1], *(it for it in pulses if it > times[-1])]
        ahead = np.unique(np.add.outer(origins, _AHEAD))
        found = forcing(ahead, constants)
        whole = np.fmax.reduce(np.abs(np.vstack([values, found[ahead <= last_time]]) - final))
        noise = share * whole + _ROUNDING * abs(final[0])
        # Rounding error grows with the time.
        allowed = np.outer(np.maximum(ahead / last_time, 1), noise)
        differs = np.flatnonzero((np.abs(found - final) > allowed).any(axis=1))
        if differs.size:
            if ahead[differs[-1]] > latest:
                break
            kept = slice(1, differs[-1] + 2)
            times, values = np.r_[times, ahead[kept]], np.vstack([values, found[kept]])
        elif pulses:
            return History(times, np.nan_to_num(values))
        else:
            span = max(times[-1], _AHEAD[1]), _LATEST
            if (pulse := forcing.last_pulse(span, constants, noise)) is None or pulse <= times[-1]:
                return History(times, np.nan_to_num(values))
            pulses.append(pulse)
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
