"""One set of equations as they are integrated: with their time, switches, events and limits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.forcing import Forcing
from margins_casadi.dynamics.sliding import Sliding
from margins_casadi.dynamics.switches import ON, ActiveConstraint, Switches
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.functions import (
    Batched,
    Buffered,
    Jacobian,
    generic_signed,
    symbols_like,
)
from margins_casadi.numerics.linear import LU, dense, is_singular
from margins_casadi.numerics.paths import RESOLVED_DEGREE, Observable

# The rows of a segment, which are evaluated in one call.
_ROWS = 65


@dataclass(frozen=True, eq=False)
class Mode:
    """Each surface's level, and the surfaces that hold the motion; see `Switches` and `Sliding`.

    Once the equations have stopped changing, they are kept at the time `frozen_time`.
    """

    levels: Array
    active: tuple[ActiveConstraint, ...] = ()
    baumgarte_gain: float = 0.0
    frozen_time: float | None = None

    @property
    def time_rate(self) -> float:
        """How fast the equations' time passes."""
        return float(self.frozen_time is None)

    def constants(self, q: Array, time: float) -> Array:
        """Return the constants of a `Regime`: q, then the time, and then the mode's own."""
        time = time if self.frozen_time is None else self.frozen_time
        return np.concatenate([q, [time, self.time_rate, self.baumgarte_gain], self.levels])

    def active_on(self, surface: int) -> ActiveConstraint | None:
        """Return the hold on a surface, if there is one."""
        return next((it for it in self.active if it.surface == surface), None)

    def changed(
        self, surface: int, level: float, constraint: ActiveConstraint | None = None
    ) -> Mode:
        """Return the mode with another level of one surface, and no hold on it but that given."""
        levels, active = self.levels.copy(), [it for it in self.active if it.surface != surface]
        levels[surface] = level
        active += [] if constraint is None else [constraint]
        return replace(self, levels=levels, active=tuple(sorted(active, key=lambda it: it.surface)))


@dataclass(frozen=True, eq=False)
class HybridState:
    """A state at a time, in a mode."""

    state: Array
    time: float
    mode: Mode


class RegimeFunction:
    """An expression of a `Regime`, in the stacked state and the constants, on arrays."""

    def __init__(self, state: Any, constants: Any, nq: int, value: Any) -> None:
        self._inputs, self._nq, self._value = [state, constants], nq, ca.densify(value)
        self._function = ca.Function("reading", self._inputs, [self._value])
        self._at = Buffered(self._function)

    def __call__(self, state: Array, constants: Array) -> Array:
        """Return the value, column after column."""
        return self._at(state, constants)[0]

    @cached_property
    def _batched(self) -> Batched:
        (state, constants), nq = self._inputs, self._nq
        point = type(state).sym("point", state.numel() + 1)
        time = constants[nq] + constants[nq + 1] * point[-1]
        value = self._function(point[:-1], ca.vertcat(constants[:nq, 0], time, constants[nq + 1 :]))
        return Batched(ca.Function("along", [point, constants], [value]), _ROWS)

    @cached_property
    def on_path(self) -> ca.Function:
        """The value as a Function of a `Path`'s row, which is the state and then the run's time."""
        (state, constants), nq = self._inputs, self._nq
        point, time_rate = type(state).sym("point", state.numel() + 1), constants[nq + 1]
        time = time_rate * point[-1] + (1 - time_rate) * constants[nq]
        value = self._function(point[:-1], ca.vertcat(constants[:nq, 0], time, constants[nq + 1 :]))
        return ca.Function("on_path", [point, constants], [value])

    @cached_property
    def nonlinear(self) -> Observable:
        """The entries that are not affine in the state and the time."""
        return Observable(self.on_path, range(self.on_path.numel_in(0)), 1)

    def along(self, elapsed: Array, states: Array, constants: Array) -> Array:
        """Return a row for each state, which comes so long after the time in the constants."""
        if not self._value.numel():
            return np.zeros((len(states), 0))
        return self._batched(np.column_stack([states, elapsed]), constants)

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._inputs, self._value, ca.vertcat(*self._inputs))

    def slopes(self, state: Array, constants: Array) -> tuple[Array, Array]:
        """Return the Jacobians in the state, and in q and the time."""
        matrix = dense(self._jacobian(state, constants))
        return matrix[:, : state.size], matrix[:, state.size : state.size + self._nq + 1]


class Regime:
    """The smooth equations under one set of holds. `Mode.constants` gives their constants.

    `guards` has each surface's guard, and then each hold's share.
    """

    def __init__(self, sliding: Sliding, nx: int) -> None:
        self._sliding, self._nx, self._nq = sliding, nx, sliding.q.numel()
        self._state, size = sliding.state, sliding.state.numel()
        self._constants = ca.vertcat(
            sliding.q, sliding.time, sliding.time_rate, sliding.baumgarte_gain, sliding.levels
        )
        values, guards = sliding.mixed(sliding.shares)
        self._residual = ca.Function("regime", [self._state, self._constants], [values[:size]])
        self.guards = self._reading(ca.vertcat(guards, sliding.watched_shares))
        self.slack = self._reading(values[size:, 0])
        self._observables: dict[Any, Observable] = {}

    def _reading(self, value: Any) -> RegimeFunction:
        return RegimeFunction(self._state, self._constants, self._nq, value)

    @cached_property
    def residual(self) -> RegimeFunction:
        """The ode and alg, stacked."""
        return self._reading(self._residual(self._state, self._constants))

    def observable(self, with_sensitivities: bool, clocks: Any = None) -> Observable:
        """See `System.observable`. Given some `clocks`, only they and the time move."""
        size = self._state.numel()
        variables = (*range(size), size) if clocks is None else (*map(int, clocks), size)
        if (key := (with_sensitivities, variables)) not in self._observables:
            direction = np.pad(
                generic_signed(self._nq), (size + 1, self._constants.numel() - self._nq)
            )
            self._observables[key] = Observable(
                self.residual.on_path,
                variables,
                RESOLVED_DEGREE,
                direction if with_sensitivities else None,
            )
        return self._observables[key]

    @cached_property
    def constraints(self) -> RegimeFunction:
        """See `Sliding.constraints`."""
        return self._reading(self._sliding.constraints)

    @cached_property
    def constraint_forces(self) -> RegimeFunction:
        """See `Sliding.constraint_forces`."""
        return self._reading(self._sliding.constraint_forces)

    @cached_property
    def restitutions(self) -> RegimeFunction:
        """See `Sliding.restitutions`."""
        return self._reading(self._sliding.restitutions())

    @cached_property
    def interaction(self) -> RegimeFunction:
        """See `Sliding.interaction`."""
        return self._reading(self._sliding.interaction())

    @cached_property
    def has_constant_rate(self) -> Any:
        """A mask of the variables whose equations read neither the state nor the time."""
        by_state, by_constants = (self._residual.jac_sparsity(0, i) for i in range(2))
        rows = [*by_state.row(), *ca.DM.ones(by_constants)[:, self._nq].sparsity().row()]
        return ~np.isin(np.arange(self._state.numel()), rows)

    def _symbols(self) -> list[Any]:
        sizes = self._nx, self._state.numel() - self._nx, self._constants.numel()
        return [self._sliding.kind.sym("v", size) for size in sizes]

    def _sides(self, x: Any, z: Any, constants: Any) -> list[Any]:
        (residual,) = self._residual.call([ca.vertcat(x, z), constants], True, False)
        return [ca.densify(residual[: self._nx]), ca.densify(residual[self._nx :, 0])]

    @cached_property
    def system(self) -> System:
        """The equations at the time that is in their constants."""
        inputs = self._symbols()
        return System(ca.Function("regime", inputs, self._sides(*inputs)))

    @cached_property
    def clocked(self) -> System:
        """The same as `System.timed`, with the share of the duration gone as a last state."""
        (x, z, constants), nq = self._symbols(), self._nq
        gone, duration = (self._sliding.kind.sym(name) for name in ("gone", "duration"))
        time = constants[nq] + constants[nq + 1] * duration * gone
        ode, alg = self._sides(x, z, ca.vertcat(constants[:nq, 0], time, constants[nq + 1 :]))
        inputs = [ca.vertcat(x, gone), z, ca.vertcat(constants, duration)]
        return System(ca.Function("clocked", inputs, [ca.vertcat(duration * ode, 1), alg]))

    def algebraic_response(self, state: Array, constants: Array) -> tuple[Array, Array]:
        """Return the derivatives of z in x, and in q and the time."""
        nx, system = self._nx, self.system
        if not system.nz:
            return np.zeros((0, nx)), np.zeros((0, self._nq + 1))
        by_state = system.jacobian(state, constants)
        by_q = dense(system.constants_jacobian(state, constants))[nx:, : self._nq + 1]
        lu = LU(by_state[nx:, nx:])
        return -lu.solve(dense(by_state[nx:, :nx])), -lu.solve(by_q)

    def total_slopes(
        self, reading: RegimeFunction, state: Array, constants: Array
    ) -> tuple[Array, Array]:
        """Return a reading's Jacobians in x, and in q and the time, with z following."""
        (by_state, by_q), nx = reading.slopes(state, constants), self._nx
        if not by_state[:, nx:].any():
            return by_state[:, :nx], by_q
        z_by_x, z_by_q = self.algebraic_response(state, constants)
        return by_state[:, :nx] + by_state[:, nx:] @ z_by_x, by_q + by_state[:, nx:] @ z_by_q

    def projection(
        self, state: Array, constants: Array, sizes: Array
    ) -> tuple[Array, Array, Array]:
        """Return the change of x that undoes a unit of each constraint, and their `total_slopes`.

        It is what the shares' impulses do. The guard of a hold of second order, on which they do
        not act, is undone by the least change in units of `sizes`.
        """
        by_x, by_q = self.total_slopes(self.constraints, state, constants)
        constraint_forces = self.constraint_forces(state, constants).reshape(-1, self._nx)
        directions = np.vstack(
            [constraint_forces, by_x[len(constraint_forces) :] * sizes[: self._nx] ** 2]
        )
        if is_singular(matrix := directions @ by_x.T):
            raise np.linalg.LinAlgError("the switches that hold the run are not independent")
        return -np.linalg.solve(matrix, directions).T, by_x, by_q


class HybridSystem:
    """The equations of a phase, or those after the disturbance, as `function` has them.

    That is ``(state, time, q) -> (values, whens)``, where the values are ode, alg and the limits'
    slack. Each of the `resets` gives an event's new x from the same inputs.
    """

    def __init__(
        self, function: ca.Function, nx: int, resets: list[ca.Function], near: Array, q: Array
    ) -> None:
        self.function, self.nx, self._resets = function, nx, resets
        self.switches = Switches(function, near, q)
        self.is_timed = any(
            it.jac_sparsity(o, 1).nnz() for it in (function, *resets) for o in range(it.n_out())
        )
        self._regimes: dict[tuple[ActiveConstraint, ...], Regime] = {}

    @cached_property
    def with_resets(self) -> ca.Function:
        """`function`, with the resets after its values."""
        inputs = [symbols_like(self.function).sym("v", self.function.numel_in(i)) for i in range(3)]
        values, whens = self.function.call(inputs, True, False)
        resets = [reset(*inputs) for reset in self._resets]
        return ca.Function("motion", inputs, [ca.vertcat(values, *resets), whens])

    @cached_property
    def forcing(self) -> Forcing:
        """How `with_resets` depends on time."""
        return Forcing(self.with_resets)

    def sliding(self, active: tuple[ActiveConstraint, ...], *, alone: bool = False) -> Sliding:
        """Return the expressions under some holds. If `alone`, other switches stay as written."""
        held = [it.surface for it in active]
        frozen = self.switches.frozen(held if alone else None, held)
        resets = list(zip(self.switches.events, self._resets, strict=True))
        return Sliding(frozen, self.nx, active, resets)

    def mode_at(self, state: Array, q: Array, time: float, like: Mode) -> Mode:
        """Return the mode, with no holds, that a state has as the equations are written."""
        mode = replace(like, levels=np.full(self.switches.count, ON), active=())
        # An inner switch's level decides an outer one's guard.
        for _ in range(self.switches.count):
            guards = self.regime(mode).guards(state, mode.constants(q, time))
            last, mode = mode.levels, replace(mode, levels=self.switches.levels_at(guards))
            if np.array_equal(last, mode.levels):
                break
        return mode

    def consistent(self, state: Array, q: Array) -> Array | None:
        """Solve for z at time 0, with the switches held. Newton's method can stall at a jump."""
        mode = self.mode_at(state, q, 0.0, Mode(np.zeros(0)))
        for _ in range(1 + self.switches.count):
            if (solved := self.regime(mode).system.consistent(state, mode.constants(q, 0))) is None:
                return None
            state, last, mode = solved, mode, self.mode_at(solved, q, 0.0, mode)
            if np.array_equal(last.levels, mode.levels):
                return state
        return None

    def _written(self, time: float | None) -> System:
        kind, nx, size = symbols_like(self.function), self.nx, self.function.numel_in(0)
        nq = self.function.numel_in(2)
        x, z, q = (kind.sym("v", n) for n in (nx, size - nx, nq + (time is None)))
        arguments = [ca.vertcat(x, z), q[nq] if time is None else kind(time), q[:nq]]
        values = self.function.call(arguments, True, False)[0]
        return System(ca.Function("dynamics", [x, z, q], [values[:nx], values[nx:size, 0]]))

    def at(self, time: float) -> System:
        """Return the equations as they are written, at one time."""
        return self._written(time)

    @cached_property
    def with_time(self) -> System:
        """The equations as they are written, with the time as a last constant."""
        return self._written(None)

    def regime(self, mode: Mode) -> Regime:
        """Return the equations in a mode."""
        if mode.active not in self._regimes:
            self._regimes[mode.active] = Regime(self.sliding(mode.active), self.nx)
        return self._regimes[mode.active]

    @cached_property
    def resets(self) -> list[RegimeFunction]:
        """Each event's new x."""
        kind, nq = symbols_like(self.function), self.function.numel_in(2)
        state = kind.sym("state", self.function.numel_in(0))
        constants = kind.sym(
            "constants", Mode(np.zeros(self.switches.count)).constants(np.zeros(nq), 0).size
        )
        return [
            RegimeFunction(state, constants, nq, reset(state, constants[nq], constants[:nq]))
            for reset in self._resets
        ]
