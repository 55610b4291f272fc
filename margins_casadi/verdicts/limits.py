"""The monitor of `StaysWithin` limits."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from margins_casadi._checks import SMALLEST, Array, Mask
from margins_casadi.criteria import StaysWithin
from margins_casadi.dynamics.model import Model, OperatingPoint
from margins_casadi.flow.record import Verdict
from margins_casadi.flow.segments import Segments
from margins_casadi.flow.stepper import GRID
from margins_casadi.numerics.functions import Batched, Buffered, symbols_like
from margins_casadi.numerics.minima import Minima
from margins_casadi.numerics.paths import FEWEST_FLOATS, Observable, Path, Restriction
from margins_casadi.numerics.subdivision import Subdivision
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.run import Approach

# A region is clear of a limit if its samples keep this share of the slack at rest.
CLEAR = 0.5
# A doubtful interval is integrated again on a finer grid, and so on to this depth. Each level
# cuts the dip that can hide by the square of the grid's size.
_DEEPEST = 2


class Slack:
    """A model's slack function, on many states at once."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._batched = Batched(function, GRID + 1)

    def __call__(self, states: Array, q: Array) -> Array:
        """Return the slack of each limit (columns) at each state (rows)."""
        return self._batched(states, q)

    @cached_property
    def nonlinear(self) -> Observable:
        """The limits that are not affine in the state."""
        kind, size = symbols_like(self._function), self._function.numel_in(0)
        point, q = kind.sym("point", size + 1), kind.sym("q", self._function.numel_in(1))
        on_path = ca.Function("on_path", [point, q], [self._function(point[:-1], q)])
        return Observable(on_path, range(size), 1)

    @cached_property
    def _gradient(self) -> Buffered:
        kind, function = symbols_like(self._function), self._function
        state, q = (kind.sym("v", function.numel_in(i)) for i in range(2))
        weights = kind.sym("weights", function.numel_out(0))
        value = ca.dot(weights, function(state, q))
        gradients = [ca.densify(ca.gradient(value, v)) for v in (state, q)]
        return Buffered(ca.Function("gradient", [state, q, weights], gradients))

    def gradient(self, state: Array, q: Array, index: int) -> list[Array]:
        """Return one limit's gradients with respect to the state and to q."""
        return self._gradient(state, q, np.arange(self._function.numel_out(0)) == index)


class LimitMonitor:
    """Decides that a run is lost when it crosses a limit, and keeps its closest `approach`.

    Evidence: a state of the run, or the equilibrium at which it must settle, is beyond the limit.
    Wherever the slack might dip below zero between two grid points, that interval is integrated
    again on a grid 64 times finer, and once more within that. A limit that is not affine is also
    enclosed along the spline through the grid, and followed as deep as that shows a crossing.

    Assumes: that no spike of the state is so brief that it leaves no trace on the grid.
    """

    def __init__(self, model: Model, slack: Slack | None, point: OperatingPoint) -> None:
        self._model, self._slack, self._q = model, slack, point.q
        recovery = model.problem.recovery
        self._during = isinstance(recovery, StaysWithin) and recovery.during
        self._widest = np.fmax(self._slacks(point.equilibrium[None])[0], SMALLEST)
        self._lowest = np.full(self._widest.size, np.inf)
        self._when, self._where = np.zeros(self._widest.size), np.zeros(self._widest.size, int)
        self._states = [point.equilibrium] * self._widest.size
        self._segments: Segments | None = None
        self._phase = 0

    def _slacks(self, states: Array) -> Array:
        return np.zeros((len(states), 0)) if self._slack is None else self._slack(states, self._q)

    @property
    def approach(self) -> Approach | None:
        """The closest approach, judged by the share of its slack that a limit has left."""
        if self._slack is None:
            return None
        with np.errstate(over="ignore"):
            shares = self._lowest / self._widest
        k = int(np.argmin(shares))
        place = float(self._when[k]), k, int(self._where[k]), self._states[k].copy()
        return Approach(
            float(shares[k]), float(self._lowest[k]), *place, self._lowest, self._widest
        )

    def at_rest(self, equilibrium: Array) -> Verdict | None:
        """Return a loss if the equilibrium itself is beyond a limit."""
        slack = self._slacks(equilibrium[None])[0]
        if not (slack < 0).any():
            return None
        k = int(np.argmin(slack))
        reason = f"the equilibrium is beyond {self._model.limit_name(k)}"
        return Verdict(Outcome.LOST, reason, "limit", np.nan, k)

    def shares(self, states: Array, equilibrium: Array) -> Array:
        """Return each limit's least slack at some states, as a share of that at the equilibrium."""
        slack = self._slacks(np.vstack([equilibrium, states]))
        return np.asarray((slack[1:].min(axis=0) + SMALLEST) / (slack[0] + SMALLEST))

    def are_clear(self, states: Array, equilibrium: Array) -> bool:
        """Say whether some states keep so far within the limits that all between them do."""
        is_within = (self._slacks(equilibrium[None]) >= 0).all()
        return bool(is_within and (self.shares(states, equilibrium) >= CLEAR).all())

    def begin(self, phase: int, segments: Segments) -> Verdict | None:
        """Start on a phase, or on what follows the last, and check its first state."""
        applies = self._slack is not None and (self._during or phase == len(self._model.phases))
        self._phase, self._segments = phase, segments if applies else None
        return self.see(segments.record.times[0], segments.record.states[0])

    def see(self, times: Array, states: Array, depth: int = 0) -> Verdict | None:
        """Take in a segment, and return the verdict if it decides the run."""
        if self._segments is None:
            return None
        slack = self._segments.slack(times, states)
        slack = self._slacks(states) if slack is None else slack
        bad = ~(slack >= 0).all(axis=1)
        inside = int(np.argmax(bad)) if bad.any() else len(slack)
        minima = Minima(slack, inside)
        if inside:
            self._record(times, states, slack[:inside], minima)
        cells = set(self._excursions(times, states, min(inside, len(times) - 1)))
        for i in sorted(cells.union(_cells(minima.doubtful) if depth < _DEEPEST else ())):
            length = times[i + 1] - times[i]
            closer = self._segments.call(states[i], length, times[i])
            if closer.failure:
                if i + 1 == inside:
                    break
                return Verdict(Outcome.SOLVER_FAILURE, f"at t = {times[i]:.4g}: {closer.failure}")
            fine = np.linspace(times[i], times[i + 1], GRID + 1)
            if verdict := self.see(fine, np.vstack([states[i], closer.states]), depth + 1):
                return verdict
        return self._crossing(times, slack, inside) if bad.any() else None

    def _excursions(self, times: Array, states: Array, count: int) -> list[int]:
        """List those of the first cells in which a limit is crossed, unseen by the grid."""
        segments = self._segments
        assert self._slack is not None and segments is not None
        observable = self._slack.nonlinear if segments.limits is None else segments.limits
        if not (observable and count) or times[1] - times[0] < FEWEST_FLOATS * np.spacing(times[1]):
            return []
        along = Restriction(observable, Path.through(times, states, count), segments.q)
        lower = np.zeros(observable.outputs.size)
        found, is_complete = Subdivision().leaving(along, lower, lower + np.inf, count)
        segments.record.is_enclosed &= is_complete
        return [int(i) for i in np.flatnonzero(found)]

    def _record(self, times: Array, states: Array, slack: Array, minima: Minima) -> None:
        self._widest = np.maximum(self._widest, slack.max(axis=0))
        rows = minima.values.argmin(axis=0)
        for k in np.flatnonzero(minima.values[rows, np.arange(rows.size)] < self._lowest):
            row, spacing = rows[k], times[min(1, len(times) - 1)] - times[0]
            self._lowest[k], self._states[k] = minima.values[row, k], states[row]
            self._when[k] = times[row] + minima.offsets[row, k] * spacing
            self._where[k] = self._phase

    def _crossing(self, times: Array, slack: Array, i: int) -> Verdict:
        if not (slack[i] < 0).any():
            reason = f"the StaysWithin expression is NaN at t = {times[i]:.4g}"
            return Verdict(Outcome.SOLVER_FAILURE, reason)
        crossed = np.flatnonzero(slack[i] < 0)
        k, time = int(crossed[0]), float(times[i])
        if i:
            shares = slack[i - 1, crossed] / (slack[i - 1, crossed] - slack[i, crossed])
            k = int(crossed[np.argmin(shares)])
            time = float(times[i - 1] + shares.min() * (times[i] - times[i - 1]))
        reason = f"it crosses {self._model.limit_name(k)} at t = {time:.4g}"
        return Verdict(Outcome.LOST, reason, "limit", time, k, self._phase)


def _cells(doubtful: Mask) -> list[int]:
    """List the cells next to the rows that are doubtful in some column."""
    points = np.asarray(doubtful.any(axis=1))
    return [int(i) for i in np.flatnonzero(points[:-1] | points[1:])]
