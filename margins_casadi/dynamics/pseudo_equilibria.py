"""Smooth equations for a pseudo-equilibrium: a state of rest on a switching surface or a wall.

No side's equations vanish there, but those of the sliding motion do; see `Sliding`. A guess is
known to fewer digits than a root, so the tests here are to the relative tolerance sqrt(eps).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.guesses import stable_root
from margins_casadi.dynamics.hybrid_system import HybridSystem
from margins_casadi.dynamics.mode import Mode
from margins_casadi.dynamics.regime import Regime
from margins_casadi.dynamics.sliding import FIRST_ORDER, SECOND_ORDER
from margins_casadi.dynamics.switches import ActiveConstraint
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.functions import SQRT_EPSILON, TINY
from margins_casadi.numerics.linear import is_singular
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.numerics.newton import gauss_newton


def sliding_system(
    hybrid: HybridSystem, time: float, written: System, guess: Array, q: Array
) -> System | None:
    """Return the sliding motion's equations if the equilibrium near a guess lies on a surface.

    `written` has the equations at this time, with their switches in them.
    """
    gain = Linearisation(written.jacobian(guess, q), written.nx).fastest_rate or 1.0
    surfaces = _Surfaces(hybrid, time, q)
    on = surfaces.attracting_through(guess)
    # A constraint of second order also keeps the speed at zero, so a switch on that is redundant.
    for active in (on, [it for it in on if it.order == SECOND_ORDER]):
        if active and surfaces.are_independent(active, guess):
            return surfaces.system(active, gain)
    root = stable_root(written, guess, q)
    if root is not None and not surfaces.attracting_through(root):
        return None
    for constraint in surfaces.attracting(guess):
        system = surfaces.system([constraint], gain)
        residual, jacobian = partial(system.residual, q=q), partial(system.jacobian, q=q)
        root, _ = gauss_newton(residual, jacobian, guess if root is None else root)
        if surfaces.contains(constraint, root, np.abs(guess)):
            return system
        root = None
    return None


@dataclass(frozen=True)
class _Surfaces:
    """The surfaces of a hybrid system, at a fixed time and fixed constants."""

    hybrid: HybridSystem
    time: float
    q: Array

    def _mode(self, state: Array) -> Mode:
        return self.hybrid.mode_at(
            state, self.q, self.time, Mode(np.zeros(0), frozen_time=self.time)
        )

    def _under(self, mode: Mode, active: Sequence[ActiveConstraint]) -> tuple[Regime, Array]:
        """Return the regime, and its constants, once some constraints are added to a mode."""
        for constraint in active:
            mode = mode.changed(constraint.surface, self._level(constraint), constraint)
        return self.hybrid.regime(mode), mode.constants(self.q, self.time)

    def _level(self, constraint: ActiveConstraint) -> float:
        """Return the level of an active surface: below a switch, and outside a wall."""
        events = self.hybrid.switches.events
        return float(constraint.wall is not None and not events[constraint.wall].above)

    def attracting(self, state: Array) -> Iterator[ActiveConstraint]:
        """Yield the constraint of each surface into which both sides would drive, near a state."""
        mode, switches = self._mode(state), self.hybrid.switches
        for i in map(int, np.flatnonzero(~switches.is_stair)):
            walls = [(SECOND_ORDER, k) for k, it in enumerate(switches.events) if it.surface == i]
            for order, wall in ((FIRST_ORDER, None), (SECOND_ORDER, None), *walls):
                constraint = ActiveConstraint(i, order, wall)
                regime, constants = self._under(mode, [constraint])
                try:
                    gradient = regime.total_slopes(regime.constraints, state, constants)[0][0]
                except np.linalg.LinAlgError:
                    break
                if (
                    wall is not None
                    and not regime.restitutions(state, constants)[0] <= SQRT_EPSILON
                ):
                    continue
                terms = gradient * regime.constraint_forces(state, constants)
                # The first order at which the multiplier acts decides, by its sign.
                if abs(terms.sum()) > SQRT_EPSILON * np.abs(terms).sum():
                    if (terms.sum() < 0) != self._level(constraint):
                        yield constraint
                    break

    def attracting_through(self, state: Array) -> list[ActiveConstraint]:
        """Return those of `attracting` that contain the state."""
        return [it for it in self.attracting(state) if self.contains(it, state)]

    def contains(
        self, constraint: ActiveConstraint, state: Array, sizes: Array | float = 0
    ) -> bool:
        """Say whether a state is on a surface, relative to its magnitude plus some `sizes`."""
        (regime, constants), sizes = self._under(self._mode(state), []), np.abs(state) + sizes
        if constraint.wall is not None:
            # A run can rest against an event only if the reset then changes nothing.
            x = self.hybrid.resets[constraint.wall](state, constants)
            if (np.abs(x - state[: x.size]) > SQRT_EPSILON * sizes.max() + TINY).any():
                return False
        terms = np.abs(regime.guards.slopes(state, constants)[0]) @ sizes
        is_on = np.abs(regime.guards(state, constants)) <= SQRT_EPSILON * terms + TINY
        return bool(is_on[constraint.surface])

    def are_independent(self, active: list[ActiveConstraint], state: Array) -> bool:
        """Say whether some constraints determine their multipliers."""
        regime, constants = self._under(self._mode(state), active)
        gradients = regime.total_slopes(regime.constraints, state, constants)[0][: len(active)]
        forces = regime.constraint_forces(state, constants).reshape(len(active), -1)
        return not is_singular(gradients @ forces.T)

    def system(self, active: list[ActiveConstraint], gain: float) -> System:
        """Return the sliding motion, continued off the surfaces by saturated multipliers."""
        sliding, nx = self.hybrid.sliding(tuple(active), alone=True), self.hybrid.nx
        levels, size = np.zeros(self.hybrid.switches.count), sliding.state.numel()
        levels[[it.surface for it in active]] = [*map(self._level, active)]
        values = sliding.combined(sliding.saturated_multipliers())[0][:size]
        function = ca.Function("sliding", [sliding.state, sliding.constants], [ca.densify(values)])
        x, z, q = (sliding.kind.sym("v", n) for n in (nx, size - nx, self.q.size))
        residual = function(ca.vertcat(x, z), ca.vertcat(q, self.time, 0, gain, levels))
        return System(ca.Function("sliding", [x, z, q], [residual[:nx], residual[nx:, 0]]))
