"""The smooth equations that hold between two changes of the active constraints."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.sliding import Sliding
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.functions import Batched, Buffered, Jacobian, generic_signed
from margins_casadi.numerics.linear import LU, dense, is_singular
from margins_casadi.numerics.paths import RESOLVED_DEGREE, Observable


def _with_time(constants: Any, nq: int, time: Any) -> Any:
    return ca.vertcat(constants[:nq, 0], time, constants[nq + 1 :])


class RegimeFunction:
    """An expression of a `Regime`, in the stacked state and the constants, on arrays."""

    def __init__(self, state: Any, constants: Any, nq: int, value: Any) -> None:
        self._inputs, self._nq, self._value = [state, constants], nq, ca.densify(value)
        self._function = ca.Function("value", self._inputs, [self._value])
        self._at = Buffered(self._function)

    def __call__(self, state: Array, constants: Array) -> Array:
        """Return the value, column after column."""
        return self._at(state, constants)[0]

    def _of_row(self, is_elapsed: bool) -> ca.Function:
        """Return the value as a Function of (state, time), with a run's or an elapsed time."""
        (state, constants), nq = self._inputs, self._nq
        row, start, rate = (
            type(state).sym("row", state.numel() + 1),
            constants[nq],
            constants[nq + 1],
        )
        time = rate * row[-1] + (start if is_elapsed else (1 - rate) * start)
        value = self._function(row[:-1], _with_time(constants, nq, time))
        return ca.Function("on_path", [row, constants], [value])

    @cached_property
    def _batched(self) -> Batched:
        return Batched(self._of_row(True))

    @cached_property
    def on_path(self) -> ca.Function:
        """The value as a Function of a `Path`'s row, which is the state and then the run's time."""
        return self._of_row(False)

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
    """The smooth equations under some active constraints. `Mode.constants` gives their constants.

    `guards` has each surface's guard, and then each constraint's multiplier.
    """

    def __init__(self, sliding: Sliding, nx: int) -> None:
        self._sliding, self._nx, self._nq = sliding, nx, sliding.q.numel()
        self._state, size = sliding.state, sliding.state.numel()
        self._constants = sliding.constants
        values, guards = sliding.combined(sliding.multipliers)
        self._residual = ca.Function("regime", [self._state, self._constants], [values[:size]])
        self.guards = self._function_of(ca.vertcat(guards, sliding.release_conditions))
        self.slack = self._function_of(values[size:, 0])
        self._observables: dict[Any, Observable] = {}

    def _function_of(self, value: Any) -> RegimeFunction:
        return RegimeFunction(self._state, self._constants, self._nq, value)

    @cached_property
    def residual(self) -> RegimeFunction:
        """The ode and alg, stacked."""
        return self._function_of(self._residual(self._state, self._constants))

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
        return self._function_of(self._sliding.constraints)

    @cached_property
    def constraint_forces(self) -> RegimeFunction:
        """See `Sliding.constraint_forces`."""
        return self._function_of(self._sliding.constraint_forces)

    @cached_property
    def restitutions(self) -> RegimeFunction:
        """See `Sliding.restitutions`."""
        return self._function_of(self._sliding.restitutions())

    @cached_property
    def interaction(self) -> RegimeFunction:
        """See `Sliding.interaction`."""
        return self._function_of(self._sliding.interaction())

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
        """The same as `System.timed`, with the elapsed fraction of the duration as a last state."""
        (x, z, constants), nq = self._symbols(), self._nq
        elapsed, duration = (self._sliding.kind.sym(name) for name in ("elapsed", "duration"))
        time = constants[nq] + constants[nq + 1] * duration * elapsed
        ode, alg = self._sides(x, z, _with_time(constants, nq, time))
        inputs = [ca.vertcat(x, elapsed), z, ca.vertcat(constants, duration)]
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
        self, function: RegimeFunction, state: Array, constants: Array
    ) -> tuple[Array, Array]:
        """Return a function's Jacobians in x, and in q and the time, with z following."""
        (by_state, by_q), nx = function.slopes(state, constants), self._nx
        if not by_state[:, nx:].any():
            return by_state[:, :nx], by_q
        z_by_x, z_by_q = self.algebraic_response(state, constants)
        return by_state[:, :nx] + by_state[:, nx:] @ z_by_x, by_q + by_state[:, nx:] @ z_by_q

    def projection(
        self, state: Array, constants: Array, sizes: Array
    ) -> tuple[Array, Array, Array]:
        """Return the change of x that undoes a unit of each constraint, and their `total_slopes`.

        The change is along the multipliers' directions b_k. The guard of a constraint of second
        order, on which they do not act, is corrected by the least change in units of `sizes`.
        """
        by_x, by_q = self.total_slopes(self.constraints, state, constants)
        forces = self.constraint_forces(state, constants).reshape(-1, self._nx)
        directions = np.vstack([forces, by_x[len(forces) :] * sizes[: self._nx] ** 2])
        if is_singular(matrix := directions @ by_x.T):
            raise np.linalg.LinAlgError("the switches that hold the run are not independent")
        return -np.linalg.solve(matrix, directions).T, by_x, by_q
