"""When the equations stop changing with time, and a time that stands for t = infinity."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.system import STATE_RANGE
from margins_casadi.numerics.functions import (
    ABOVE_ROUNDING,
    EPSILON,
    ROUNDOFF,
    Batched,
    generic_signed,
    symbols_like,
    units_of,
)
from margins_casadi.numerics.paths import Observable, Path, Restriction
from margins_casadi.numerics.rounding import rounding_error
from margins_casadi.numerics.subdivision import Subdivision

# The equations must have stopped changing by this time. Not far beyond it every float is a whole
# number, so that rounding alone would end a train of pulses.
_LATEST = 10.0 ** int(np.finfo(float).precision)
# The time that stands for infinity, wherever the equations can be evaluated accurately at it.
FINAL_TIME = _LATEST * _LATEST
# The times that are tried in its place where they cannot be.
_EARLIER_TIMES = np.geomspace(_LATEST, 1e-7, 23)


class Forcing:
    """How a Function ``(state, time, q) -> (values, whens)`` depends on time, at a few states.

    Of an event that reads no state, only the sign of its guard matters.

    Attributes
    ----------
    delays : ndarray
        The times after the last known change at which to look for another.
    max_restarts : int
        How many times a later change may be found before the forcing counts as endless.
    rtol : float
        The forcing has ended once each value stays within this fraction of its whole change.
    cancellation_rtol : float
        The same where terms that grow with time cancel, as in a table or ramp(t) - ramp(t - 1). A
        time before `FINAL_TIME` then stands for infinity. It is chosen at the nominal value with
        the tolerance divided by `nominal_safety`, so that it also serves at other values.
    nominal_safety : float
        See `cancellation_rtol`.
    min_headroom, max_headroom : float
        That time is at least `min_headroom` times the end of the forcing at every parameter value,
        and at most `max_headroom` times the nominal end.
    pieces : int
        To follow an equilibrium through time, the `History` is cut into this many pieces of equal
        change, each with a convex homotopy.
    """

    delays = np.r_[0, np.geomspace(1e-9, FINAL_TIME, 1600)]
    max_restarts = 40
    rtol = 1e-12
    cancellation_rtol = 1e-7
    nominal_safety = 100.0
    min_headroom = 10.0
    max_headroom = 1e4
    pieces = 48
    # The test states' offsets, relative to a given state.
    _distances = (1 / STATE_RANGE, 1.0, -1.0, STATE_RANGE, -STATE_RANGE)

    def __init__(self, function: ca.Function) -> None:
        kind, size = symbols_like(function), function.numel_in(0)
        time, q = kind.sym("time"), kind.sym("q", function.numel_in(2))
        states, columns = kind.sym("states", size, len(self._distances)), []
        reads_state = set(function.jac_sparsity(1, 0).row())
        for state in ca.horzsplit(states):
            values, whens = function(state, time, q)
            columns += [values[sorted(set(function.jac_sparsity(0, 1).row())), 0]]
            for k in range(whens.numel()):
                columns += [whens[k] if k in reads_state else ca.sign(whens[k])]
        inputs = [time, ca.vertcat(ca.vec(states), q)]
        self._function = ca.Function("forcing", inputs, [ca.densify(ca.vertcat(*columns))])

    def constants(self, state: Array, q: Array) -> Array:
        """Return the test states about a state, and then q."""
        steps = np.outer(self._distances, generic_signed(state.size) * units_of(state))
        return np.concatenate([*(state + steps), q])

    @cached_property
    def _batched(self) -> Batched:
        return Batched(self._function)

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

    def is_constant(self, constants: Array) -> bool:
        """Say whether the values change only by a rounding error that grows in proportion to t.

        `history` allows for such an error, and so takes a slow enough forcing for one.
        """
        times = self.delays[(self.delays > 0) & (self.delays <= _LATEST)]
        values, first = self(times, constants), self(np.zeros(1), constants)
        errors = [
            rounding_error(lambda rows: self(rows[:, 0], constants), it, it) / it
            for it in _EARLIER_TIMES[_EARLIER_TIMES >= 1, None]
        ]
        allowed = ABOVE_ROUNDING * np.outer(times, np.max(errors, axis=0)) + ROUNDOFF * abs(first)
        return not (np.abs(values - first) > allowed).any()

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
    forcing: Forcing, state: Array, q: Array, last_time: float, safety: float = 1.0
) -> History | None:
    """Return how the equations come to be those at `last_time`, or None if they do not stay so.

    Samples find the slow changes, and interval enclosures any narrow pulse after them.
    """
    constants, times = forcing.constants(state, q), np.zeros(1)
    rtol = forcing.rtol if last_time == FINAL_TIME else forcing.cancellation_rtol / safety
    final, values = forcing(np.full(1, last_time), constants), forcing(times, constants)
    if (np.isnan(final) & ~np.isnan(values)).any():
        return None
    latest, pulses = min(_LATEST, last_time / forcing.min_headroom), list[float]()
    for _ in range(forcing.max_restarts):
        origins = [times[-1], *(it for it in pulses if it > times[-1])]
        ahead = np.unique(np.add.outer(origins, forcing.delays))
        found = forcing(ahead, constants)
        whole = np.fmax.reduce(np.abs(np.vstack([values, found[ahead <= last_time]]) - final))
        noise = rtol * whole + ROUNDOFF * abs(final[0])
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
            span = max(times[-1], forcing.delays[1]), _LATEST
            if (pulse := forcing.last_pulse(span, constants, noise)) is None or pulse <= times[-1]:
                return History(times, np.nan_to_num(values))
            pulses.append(pulse)
    return None


def last_time_of(forcing: Forcing, state: Array, q: Array) -> float:
    """Return a time at which the equations are those that they end with."""
    # A parameter at zero could hide a term.
    q = np.where(q == 0, np.abs(q).max() or 1.0, q)
    for time in (FINAL_TIME, *_EARLIER_TIMES):
        if (found := history(forcing, state, q, time, forcing.nominal_safety)) is None:
            continue
        if time == FINAL_TIME or found.times[-1]:
            return time if time == FINAL_TIME else min(time, forcing.max_headroom * found.times[-1])
        if forcing.is_constant(forcing.constants(state, q)):
            return time
    raise ValueError(
        "the equations, limits or events never stop changing with t, so there is no equilibrium to "
        "settle at: let the forcing end (a table needs a flat last piece), or use "
        "recovery=StaysWithin(..., horizon=)"
    )
