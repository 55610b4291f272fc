"""The slack of a problem's limits, on arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.criteria import StaysWithin
from margins_casadi.dynamics.model import Model
from margins_casadi.numerics.functions import Batched, Buffered, symbols_like
from margins_casadi.numerics.paths import Observable


class Slack:
    """A model's slack function, on up to so many `rows` in one call."""

    def __init__(self, function: ca.Function, rows: int) -> None:
        self._function = function
        self._batched = Batched(function, rows)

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


@dataclass(frozen=True)
class StateLimits:
    """A model's limits, if it has any, at the constants `q`."""

    model: Model
    slack: Slack | None
    q: Array

    def __call__(self, states: Array) -> Array:
        """Return the slack of each limit (columns) at each state (rows)."""
        return np.zeros((len(states), 0)) if self.slack is None else self.slack(states, self.q)

    def apply(self, *, is_last: bool) -> bool:
        """Say whether there are limits in a phase of the disturbance, or in what follows."""
        recovery = self.model.problem.recovery
        return isinstance(recovery, StaysWithin) and (is_last or recovery.during)
