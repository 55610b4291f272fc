"""One set of equations as they are integrated: with their time, switches, events and limits."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.forcing import Forcing
from margins_casadi.dynamics.mode import Mode
from margins_casadi.dynamics.regime import Regime, RegimeFunction
from margins_casadi.dynamics.sliding import Sliding
from margins_casadi.dynamics.surface_samples import ON
from margins_casadi.dynamics.switches import ActiveConstraint, Switches
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.functions import (
    new_inputs,
    symbols_like,
)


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
        inputs = new_inputs(self.function)
        values, whens = self.function.call(inputs, True, False)
        resets = [reset(*inputs) for reset in self._resets]
        return ca.Function("motion", inputs, [ca.vertcat(values, *resets), whens])

    @cached_property
    def forcing(self) -> Forcing:
        """How `with_resets` depends on time."""
        return Forcing(self.with_resets)

    def sliding(self, active: tuple[ActiveConstraint, ...], *, alone: bool = False) -> Sliding:
        """Return the expressions under some constraints. If `alone`, other switches are left in."""
        surfaces = [it.surface for it in active]
        frozen = self.switches.frozen(surfaces if alone else None, surfaces)
        resets = list(zip(self.switches.events, self._resets, strict=True))
        return Sliding(frozen, self.nx, active, resets)

    def mode_at(self, state: Array, q: Array, time: float, like: Mode) -> Mode:
        """Return the mode, with no constraint, that a state has as the equations are written."""
        mode = replace(like, levels=np.full(self.switches.count, ON), active=())
        # An inner switch's level decides an outer one's guard.
        for _ in range(self.switches.count):
            guards = self.regime(mode).guards(state, mode.constants(q, time))
            last, mode = mode.levels, replace(mode, levels=self.switches.levels_at(guards))
            if np.array_equal(last, mode.levels):
                break
        return mode

    def consistent(self, state: Array, q: Array) -> Array | None:
        """Solve for z at time 0, with the switches frozen. Newton's method can stall at a jump."""
        mode = self.mode_at(state, q, 0.0, Mode(np.zeros(0)))
        for _ in range(1 + self.switches.count):
            if (solved := self.regime(mode).system.consistent(state, mode.constants(q, 0))) is None:
                return None
            state, last, mode = solved, mode, self.mode_at(solved, q, 0.0, mode)
            if np.array_equal(last.levels, mode.levels):
                return state
        return None

    def at(self, time: float | None) -> System:
        """Return the equations as they are written, at one time, or with it as a last constant."""
        kind, nx, size = symbols_like(self.function), self.nx, self.function.numel_in(0)
        nq = self.function.numel_in(2)
        x, z, q = (kind.sym("v", n) for n in (nx, size - nx, nq + (time is None)))
        arguments = [ca.vertcat(x, z), q[nq] if time is None else kind(time), q[:nq]]
        values = self.function.call(arguments, True, False)[0]
        return System(ca.Function("dynamics", [x, z, q], [values[:nx], values[nx:size, 0]]))

    def regime(self, mode: Mode) -> Regime:
        """Return the equations in a mode."""
        if mode.active not in self._regimes:
            self._regimes[mode.active] = Regime(self.sliding(mode.active), self.nx)
        return self._regimes[mode.active]

    @cached_property
    def resets(self) -> list[RegimeFunction]:
        """Each event's new x."""
        sliding, nq = self.sliding(()), self.function.numel_in(2)
        state, constants = sliding.state, sliding.constants
        return [
            RegimeFunction(state, constants, nq, reset(state, constants[nq], constants[:nq]))
            for reset in self._resets
        ]
