"""Measures a run against its surfaces: how near it is to each, and which way it is heading."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.hybrid_system import HybridSystem
from margins_casadi.dynamics.mode import HybridState, Mode
from margins_casadi.flow.record import Stopped
from margins_casadi.numerics.functions import EPSILON, finite
from margins_casadi.trajectory import Outcome

# The guard of an active constraint may drift by this multiple of its error.
DRIFT = 1e3


class Departure(NamedTuple):
    """The side to which a guard g leaves its surface, or 0, and dg/dt.

    That derivative decides the side if the crossing `is_transversal`, and else the second does.
    """

    sign: int
    rate: float
    is_transversal: bool


@dataclass(frozen=True)
class Resolution:
    """What a run resolves: each variable's `sizes` and `errors`, and a `span` of time.

    A flight from a surface that is lower than its entry of `chatter` counts as none.
    """

    sizes: Array
    errors: Array
    span: float
    chatter: Array


class Surfaces:
    """Measures a state against the surfaces of its hybrid system.

    A mode bounds each guard and each constraint's multiplier. Its columns are all the lower bounds,
    and then the upper.

    Attributes
    ----------
    errors, roundings : float
        A guard is on its surface within this many local errors, plus this many rounding errors.
    """

    errors = 3.0
    roundings = 16.0

    def __init__(
        self, motion: HybridSystem, q: Array, resolution: Resolution, known: dict[Any, Any]
    ) -> None:
        self.motion, self.q, self.resolution = motion, q, resolution
        # The rates at states so far: one crossing asks for the same ones many times.
        self._known = known

    def constants(self, point: HybridState) -> Array:
        """Return the constants of the equations at a state."""
        return point.mode.constants(self.q, point.time)

    def guards(self, point: HybridState) -> Array:
        """Return the guards and the multipliers."""
        return self.motion.regime(point.mode).guards(point.state, self.constants(point))

    def bounds(self, mode: Mode) -> tuple[Array, Array]:
        """Return the least and the greatest that each guard and multiplier may be."""
        return self.motion.switches.ends(mode.levels, mode.active)

    def bands(self, point: HybridState) -> Array:
        """Return the error of each guard and multiplier."""
        constants, state = self.constants(point), point.state
        by_state, by_q = self.motion.regime(point.mode).guards.slopes(state, constants)
        given = np.abs(constants[: self.q.size + 1])
        given[-1] *= point.mode.time_rate
        errors = self.errors * self.resolution.errors + self.roundings * EPSILON * np.abs(state)
        bands = np.abs(by_state) @ errors + self.roundings * EPSILON * np.abs(by_q) @ given
        bands[self.motion.switches.count :] += self.roundings * EPSILON
        return finite(bands)

    def solved(self, point: HybridState) -> HybridState:
        """Return a state with its z solved for."""
        system = self.motion.regime(point.mode).system
        if (state := system.consistent(point.state, self.constants(point))) is None:
            reason = (
                f"at t = {point.time:.4g}: the algebraic equations have no solution after a switch"
            )
            raise Stopped(Outcome.SOLVER_FAILURE, reason)
        return replace(point, state=state)

    def projected(self, point: HybridState, fraction: float) -> HybridState | None:
        """Return a state moved onto its constraints, by at most a `fraction` of the sizes."""
        regime, constants = self.motion.regime(point.mode), self.constants(point)
        try:
            undoing = regime.projection(point.state, constants, self.resolution.sizes)[0]
        except np.linalg.LinAlgError:
            return None
        change = undoing @ regime.constraints(point.state, constants)
        change = np.pad(change, (0, point.state.size - change.size))
        is_near = (np.abs(change) <= fraction * self.resolution.sizes).all()
        return replace(point, state=point.state + change) if is_near else None

    def rates(self, point: HybridState) -> tuple[Array, Array]:
        """Return the rates of the guards, and of the stacked state."""
        levels = point.mode.levels[self.motion.switches.is_switch]
        key = point.state.tobytes(), point.time, levels.tobytes(), point.mode.active
        if key not in self._known:
            self._known[key] = self._rates(point)
        found: tuple[Array, Array] = self._known[key]
        return found

    def _rates(self, point: HybridState) -> tuple[Array, Array]:
        regime, constants = self.motion.regime(point.mode), self.constants(point)
        rates, time_rate = (
            regime.system.residual(point.state, constants)[: self.motion.nx],
            point.mode.time_rate,
        )
        z_by_x, z_by_q = regime.algebraic_response(point.state, constants)
        velocity = np.concatenate([rates, z_by_x @ rates + z_by_q[:, -1] * time_rate])
        by_state, by_q = regime.guards.slopes(point.state, constants)
        return by_state @ velocity + by_q[:, -1] * time_rate, velocity

    def _rounding_error(self, point: HybridState, surface: int) -> float:
        """Return the rounding error of a guard's rate, in which the constraint forces cancel."""
        if not point.mode.active:
            return 0.0
        regime, constants, nx = (
            self.motion.regime(point.mode),
            self.constants(point),
            self.motion.nx,
        )
        slopes = regime.total_slopes(regime.guards, point.state, constants)[0][surface]
        constraint_forces = regime.constraint_forces(point.state, constants).reshape(-1, nx)
        return float(self.roundings * EPSILON * (np.abs(constraint_forces) @ np.abs(slopes)).sum())

    def departure(self, point: HybridState, surface: int, band: float) -> Departure:
        """Return which way a run leaves a surface that it is on."""
        span, (rates, velocity) = self.resolution.span, self.rates(point)
        rate, height = float(rates[surface]), max(band, self.resolution.chatter[surface])

        def curvature_over(step: float) -> float:
            ahead = replace(point, state=point.state + step * velocity, time=point.time + step)
            change = float(np.nan_to_num(self.rates(ahead)[0][surface] - rate))
            return change / step if abs(change) > self._rounding_error(point, surface) else 0.0

        step = EPSILON**0.25 / max(np.abs(velocity / self.resolution.sizes).max(), 1 / span)
        curvature, time_rate = curvature_over(step), abs(rate) / (height or np.inf)
        # Transversal if the parabola's vertex, g'^2 / (2 g''), is beyond the guard's error. A
        # narrow window needs a shorter difference for g''.
        if abs(rate) * span > band and (
            rate**2 > 2 * abs(curvature) * height
            or rate**2
            > 2 * abs(curvature_over(min(step, EPSILON**0.25 / (time_rate or 1)))) * height
        ):
            return Departure(int(np.sign(rate)), rate, True)
        return Departure(
            int(np.sign(curvature)) if abs(curvature) * span**2 > 2 * band else 0, rate, False
        )
