"""The motion along surfaces that hold it: Filippov's, or against a wall.

On a surface that both sides drive into, the equations are a convex mix of the two sides', and the
*share* of the upper side keeps the guard at rest. If the switch acts only on the guard's second
derivative, as gravity does on a rocking block, the hold is of second order. So is the contact with
a wall, where an event's impacts have merged into a force: there the share is that force.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi.dynamics.switches import ActiveConstraint, Side
from margins_casadi.numerics.functions import symbols_like

FIRST_ORDER, SECOND_ORDER = 1, 2


class Sliding:
    """The expressions of the motion under some holds, in `state`, `time`, `q` and `levels`.

    A held switch has the level below its surface. Time passes at `time_rate`, and a guard that has
    drifted comes back at the rate `baumgarte_gain` (Baumgarte, 1972). `resets` gives each event's
    side of its surface and its Function of (state, time, q).
    """

    def __init__(
        self,
        frozen: ca.Function,
        nx: int,
        active: tuple[ActiveConstraint, ...],
        resets: list[tuple[Side, ca.Function]],
    ) -> None:
        self._frozen, self._nx, self._holds, self._resets = frozen, nx, active, resets
        kind = self.kind = symbols_like(frozen)
        self.state, self.time, self.q, self.levels = (
            kind.sym("v", frozen.numel_in(i)) for i in range(4)
        )
        self.time_rate, self.baumgarte_gain = kind.sym("pace"), kind.sym("grip")
        self._size = self.state.numel()
        self._below = self._raised()
        self._guards = self._below[frozen.numel_out(0) :, 0]

    def _raised(self, *active: ActiveConstraint) -> Any:
        """Return the values and guards with the level of some holds one higher."""
        steps = np.isin(np.arange(self.levels.numel()), [it.surface for it in active])
        arguments = [self.state, self.time, self.q, self.levels + ca.DM(steps.astype(float))]
        return ca.vertcat(*self._frozen.call(arguments, True, False))

    def _undone(self, residual: Any) -> Any:
        """Return the change of z that undoes a change of the algebraic equations."""
        by_z = self._alg_slopes[:, self._nx : self._size]
        return -(ca.solve(by_z, residual, "qr") if self.kind is ca.MX else ca.solve(by_z, residual))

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
            total = total + by_z @ self._undone(self._alg_slopes[:, free])
        return total[:, :nx], total[:, nx]

    def _field(self, values: Any) -> Any:
        """Return the rates of x, to first order as they are once z has solved its equations."""
        nx, size = self._nx, self._size
        if size == nx:
            return values[:nx]
        by_z = ca.jacobian(self._below[:nx], self.state)[:, nx:]
        return values[:nx] + by_z @ self._undone(values[nx:size])

    def _rate(self, value: Any, values: Any = None) -> Any:
        by_x, by_time = self._slopes(value)
        return (
            by_x @ self._field(self._below if values is None else values) + by_time * self.time_rate
        )

    def _speed(self, constraint: ActiveConstraint) -> Any:
        """Return a guard's rate, as the mean of the two sides' in case they differ beside it."""
        other = self._raised(constraint) if constraint.wall is None else self._below
        return self._rate(self._offset(constraint), (self._below + other) / 2)

    def _impulse(self, constraint: ActiveConstraint) -> tuple[Any, Any]:
        """Return how a slow impact changes x, and the guard's rate, for a unit of that rate."""
        assert constraint.wall is not None
        guard, (_, reset) = self._guards[constraint.surface], self._resets[constraint.wall]
        normal, speed = self._slopes(guard)[0].T, self._slopes(self._rate(guard))[0].T
        faster = speed - normal * ca.dot(normal, speed) / ca.sumsqr(normal)
        faster = faster / ca.dot(speed, faster)
        change = self._slopes(reset(self.state, self.time, self.q))[0] @ faster - faster
        return change, ca.dot(speed, change)

    @cached_property
    def _changes(self) -> Any:
        """What a unit of each hold's share (columns) adds to the values and guards."""
        columns = [self.kind(self._below.numel(), 0)]
        for constraint in self._holds:
            if constraint.wall is None:
                columns.append(self._raised(constraint) - self._below)
            else:
                push = self._impulse(constraint)[0] * (
                    1 if self._resets[constraint.wall][0].above else -1
                )
                columns.append(ca.vertcat(push, self.kind(self._below.numel() - self._nx, 1)))
        return ca.horzcat(*columns)

    @cached_property
    def constraint_forces(self) -> Any:
        """What a unit of each hold's share (columns) adds to the rates of x."""
        return ca.horzcat(self.kind(self._nx, 0), *map(self._field, ca.horzsplit(self._changes)))

    def _offset(self, constraint: ActiveConstraint) -> Any:
        return self._guards[constraint.surface] - (
            self.levels[constraint.surface] if constraint.wall is None else 0
        )

    @cached_property
    def constraints(self) -> Any:
        """What the shares keep at zero: for each hold, its guard or the guard's rate.

        The guards of those of second order follow.
        """
        second = [self._offset(it) for it in self._holds if it.order == SECOND_ORDER]
        kept = [
            self._offset(it) if it.order == FIRST_ORDER else self._speed(it) for it in self._holds
        ]
        return ca.vertcat(self.kind(0, 1), *kept, *second)

    @cached_property
    def _balance(self) -> tuple[Any, Any]:
        """The matrix and the right side of the shares' equations."""
        kept, baumgarte_gain = self.constraints[: len(self._holds)], self.baumgarte_gain
        wanted = [
            baumgarte_gain * kept[k]
            if it.order == FIRST_ORDER
            else baumgarte_gain * (2 * kept[k] + baumgarte_gain * self._offset(it))
            for k, it in enumerate(self._holds)
        ]
        matrix = ca.densify(self._slopes(kept)[0] @ self.constraint_forces)
        return matrix, -(self._rate(kept) + ca.vertcat(*wanted))

    def _solved(self, matrix: Any, right: Any) -> Any:
        if matrix.is_scalar():
            return right / matrix
        return ca.solve(matrix, right, "qr") if self.kind is ca.MX else ca.solve(matrix, right)

    @cached_property
    def shares(self) -> Any:
        """Each hold's share. It holds while that is between 0 and 1, or positive for a wall."""
        return self._solved(*self._balance) if self._holds else self.kind(0, 1)

    @cached_property
    def watched_shares(self) -> Any:
        """`shares`, but a two-sided wall lets go when its force would pull on either side."""
        found = ca.vertsplit(self.shares) if self._holds else []
        for k, constraint in enumerate(self._holds):
            if constraint.is_two_sided and constraint.wall is not None:
                x = self._resets[constraint.wall][1](self.state, self.time, self.q)
                mirrored = ca.substitute(
                    found[k], self.state, ca.vertcat(x, self.state[self._nx :, 0])
                )
                found[k] = ca.fmin(found[k], mirrored)
        return ca.vertcat(self.kind(0, 1), *found)

    def mixed(self, shares: Any) -> tuple[Any, Any]:
        """Return the values and the guards for some shares."""
        values = self._below + self._changes @ shares if self._holds else self._below
        count = self._frozen.numel_out(0)
        return values[:count, 0], values[count:, 0]

    def saturated_shares(self) -> Any:
        """Return shares that are defined off the surfaces too, and give the same equilibria."""
        matrix, right = self._balance
        is_wall = np.array([it.wall is not None for it in self._holds])
        rising = [it.wall is None or self._resets[it.wall][0].above for it in self._holds]
        attracts = ca.mmax(ca.diag(matrix) * ca.DM(np.where(rising, 1.0, -1.0))) < 0
        shares = self._solved(ca.if_else(attracts, matrix, ca.DM.eye(is_wall.size)), right)
        shares = ca.fmin(ca.fmax(shares, 0), ca.DM(np.where(is_wall, np.inf, 1)))
        sides = ca.vertcat(*(self._offset(it) > 0 for it in self._holds)) * ca.DM(1.0 * ~is_wall)
        return ca.if_else(attracts, shares, sides)

    def restitutions(self) -> Any:
        """Return for each wall the guard's rate after a slow impact, over that before."""
        walls = [1 + self._impulse(it)[1] for it in self._holds if it.wall is not None]
        return ca.vertcat(self.kind(0, 1), *walls)

    def interaction(self) -> Any:
        """Return how far two held switches are from adding up, as a share of what they change."""
        found, size = [self.kind(0)], self._size
        for pair in combinations([it for it in self._holds if it.wall is None], 2):
            one, other, both = (
                (self._raised(*it) - self._below)[:size] for it in (pair[:1], pair[1:], pair)
            )
            terms = ca.fabs(one) + ca.fabs(other) + ca.fabs(both) + ca.fabs(self._below[:size])
            found.append(ca.if_else(terms > 0, ca.fabs(both - one - other) / terms, 0))
        return ca.mmax(ca.vertcat(*found))
