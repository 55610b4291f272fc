"""The motion under active constraints: sliding along switches, or resting against walls.

The equations are f + sum_k m_k b_k, with one *multiplier* m_k for each constraint. On a switch, f
is the lower side, b_k the upper side less the lower, and m_k in [0, 1] the Filippov coefficient
(Filippov, Differential Equations with Discontinuous Righthand Sides, 1988). On a wall, b_k is the
direction of the event's impulse and m_k >= 0 the contact force.

The multipliers keep each guard g at zero, with Baumgarte's stabilisation (1972) of gain a. If they
act on g', the constraint is of first order and g' + a g = 0. If they act only on g'', as on a wall
or for gravity on a rocking block, it is of second order and g'' + 2 a g' + a^2 g = 0.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi.dynamics.switches import ActiveConstraint, Side
from margins_casadi.numerics.functions import new_inputs, symbols_like

FIRST_ORDER, SECOND_ORDER = 1, 2


class Sliding:
    """The expressions of that motion, in the symbols `state`, `time`, `q` and `levels`.

    An active switch has the level below its surface. Time passes at `time_rate`. `resets` gives
    each event's side of its surface and its Function of (state, time, q).
    """

    def __init__(
        self,
        frozen: ca.Function,
        nx: int,
        active: tuple[ActiveConstraint, ...],
        resets: list[tuple[Side, ca.Function]],
    ) -> None:
        self._frozen, self._nx, self._active, self._resets = frozen, nx, active, resets
        kind = self.kind = symbols_like(frozen)
        self.state, self.time, self.q, self.levels = new_inputs(frozen)
        self.time_rate, self.baumgarte_gain = kind.sym("time_rate"), kind.sym("baumgarte_gain")
        # In the order of `Mode.constants`.
        self.constants = ca.vertcat(
            self.q, self.time, self.time_rate, self.baumgarte_gain, self.levels
        )
        self._size = self.state.numel()
        self._below = self._raised()
        self._guards = self._below[frozen.numel_out(0) :, 0]

    def _raised(self, *active: ActiveConstraint) -> Any:
        """Return the values and guards with the level of some surfaces one higher."""
        steps = np.isin(np.arange(self.levels.numel()), [it.surface for it in active])
        arguments = [self.state, self.time, self.q, self.levels + ca.DM(steps.astype(float))]
        return ca.vertcat(*self._frozen.call(arguments, True, False))

    def _algebraic_step(self, residual: Any) -> Any:
        """Return the change of z that cancels a change of the algebraic equations."""
        return -self._solved(self._alg_slopes[:, self._nx : self._size], residual)

    @cached_property
    def _alg_slopes(self) -> Any:
        return ca.jacobian(self._below[self._nx : self._size], ca.vertcat(self.state, self.time))

    def _slopes(self, value: Any) -> tuple[Any, Any]:
        """Return the derivatives in x and in time, with z following."""
        nx, size = self._nx, self._size
        slopes = ca.jacobian(value, ca.vertcat(self.state, self.time))
        free, by_z = [*range(nx), size], slopes[:, nx:size]
        total = slopes[:, free]
        if by_z.nnz():
            total = total + by_z @ self._algebraic_step(self._alg_slopes[:, free])
        return total[:, :nx], total[:, nx]

    def _field(self, values: Any) -> Any:
        """Return the rates of x, to first order as they are once z has solved its equations."""
        nx, size = self._nx, self._size
        if size == nx:
            return values[:nx]
        by_z = ca.jacobian(self._below[:nx], self.state)[:, nx:]
        return values[:nx] + by_z @ self._algebraic_step(values[nx:size])

    def _rate(self, value: Any, values: Any = None) -> Any:
        by_x, by_time = self._slopes(value)
        field = self._field(self._below if values is None else values)
        return by_x @ field + by_time * self.time_rate

    def _speed(self, constraint: ActiveConstraint) -> Any:
        """Return a guard's rate, as the mean of the two sides' in case they differ beside it."""
        other = self._raised(constraint) if constraint.wall is None else self._below
        return self._rate(self._offset(constraint), (self._below + other) / 2)

    def _impulse(self, constraint: ActiveConstraint) -> tuple[Any, Any]:
        """Return the jumps of x and of g' in a slow impact, for each unit of g' before it."""
        assert constraint.wall is not None
        guard, (_, reset) = self._guards[constraint.surface], self._resets[constraint.wall]
        normal, speed = self._slopes(guard)[0].T, self._slopes(self._rate(guard))[0].T
        direction = speed - normal * ca.dot(normal, speed) / ca.sumsqr(normal)
        direction = direction / ca.dot(speed, direction)
        change = self._slopes(reset(self.state, self.time, self.q))[0] @ direction - direction
        return change, ca.dot(speed, change)

    @cached_property
    def _changes(self) -> Any:
        """The columns b_k, for the values and the guards."""
        columns = [self.kind(self._below.numel(), 0)]
        for constraint in self._active:
            if constraint.wall is None:
                columns.append(self._raised(constraint) - self._below)
            else:
                sign = 1 if self._resets[constraint.wall][0].above else -1
                impulse = sign * self._impulse(constraint)[0]
                columns.append(ca.vertcat(impulse, self.kind(self._below.numel() - self._nx, 1)))
        return ca.horzcat(*columns)

    @cached_property
    def constraint_forces(self) -> Any:
        """The columns b_k, for the rates of x with z eliminated."""
        return ca.horzcat(self.kind(self._nx, 0), *map(self._field, ca.horzsplit(self._changes)))

    def _offset(self, constraint: ActiveConstraint) -> Any:
        """Return the guard, less the whole number at which a stair is active."""
        level = self.levels[constraint.surface] if constraint.wall is None else 0
        return self._guards[constraint.surface] - level

    @cached_property
    def constraints(self) -> Any:
        """For each constraint g or, if of second order, g'. Then g of those of second order."""
        second = [self._offset(it) for it in self._active if it.order == SECOND_ORDER]
        kept = [
            self._offset(it) if it.order == FIRST_ORDER else self._speed(it) for it in self._active
        ]
        return ca.vertcat(self.kind(0, 1), *kept, *second)

    @cached_property
    def _multiplier_equations(self) -> tuple[Any, Any]:
        """The matrix and the right side of the multipliers' linear equations."""
        kept, gain = self.constraints[: len(self._active)], self.baumgarte_gain
        stabilisation = [
            gain * (kept[k] if it.order == FIRST_ORDER else 2 * kept[k] + gain * self._offset(it))
            for k, it in enumerate(self._active)
        ]
        matrix = ca.densify(self._slopes(kept)[0] @ self.constraint_forces)
        return matrix, -(self._rate(kept) + ca.vertcat(*stabilisation))

    def _solved(self, matrix: Any, right: Any) -> Any:
        if matrix.is_scalar():
            return right / matrix
        return ca.solve(matrix, right, "qr") if self.kind is ca.MX else ca.solve(matrix, right)

    @cached_property
    def multipliers(self) -> Any:
        """The multipliers. A constraint is released when its multiplier leaves its range."""
        return self._solved(*self._multiplier_equations) if self._active else self.kind(0, 1)

    @cached_property
    def release_conditions(self) -> Any:
        """`multipliers`, with the lesser of its two sides' contact forces for a two-sided wall."""
        found = ca.vertsplit(self.multipliers) if self._active else []
        for k, constraint in enumerate(self._active):
            if constraint.is_two_sided and constraint.wall is not None:
                x = self._resets[constraint.wall][1](self.state, self.time, self.q)
                mirrored = ca.vertcat(x, self.state[self._nx :, 0])
                found[k] = ca.fmin(found[k], ca.substitute(found[k], self.state, mirrored))
        return ca.vertcat(self.kind(0, 1), *found)

    def combined(self, multipliers: Any) -> tuple[Any, Any]:
        """Return the values and the guards for some multipliers."""
        values = self._below + self._changes @ multipliers if self._active else self._below
        count = self._frozen.numel_out(0)
        return values[:count, 0], values[count:, 0]

    def saturated_multipliers(self) -> Any:
        """Return multipliers clipped to their range, which off the surfaces give the equations."""
        matrix, right = self._multiplier_equations
        is_wall = np.array([it.wall is not None for it in self._active])
        rising = [it.wall is None or self._resets[it.wall][0].above for it in self._active]
        attracts = ca.mmax(ca.diag(matrix) * ca.DM(np.where(rising, 1.0, -1.0))) < 0
        multipliers = self._solved(ca.if_else(attracts, matrix, ca.DM.eye(is_wall.size)), right)
        multipliers = ca.fmin(ca.fmax(multipliers, 0), ca.DM(np.where(is_wall, np.inf, 1)))
        sides = ca.vertcat(*(self._offset(it) > 0 for it in self._active)) * ca.DM(1.0 * ~is_wall)
        return ca.if_else(attracts, multipliers, sides)

    def restitutions(self) -> Any:
        """Return for each wall g' after a slow impact over g' before: minus the restitution."""
        walls = [1 + self._impulse(it)[1] for it in self._active if it.wall is not None]
        return ca.vertcat(self.kind(0, 1), *walls)

    def interaction(self) -> Any:
        """Return the largest relative amount by which two active switches' effects do not add."""
        found, size = [self.kind(0)], self._size
        for pair in combinations([it for it in self._active if it.wall is None], 2):
            one, other, both = (
                (self._raised(*it) - self._below)[:size] for it in (pair[:1], pair[1:], pair)
            )
            terms = ca.fabs(one) + ca.fabs(other) + ca.fabs(both) + ca.fabs(self._below[:size])
            found.append(ca.if_else(terms > 0, ca.fabs(both - one - other) / terms, 0))
        return ca.mmax(ca.vertcat(*found))
