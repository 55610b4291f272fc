"""Builds the `Flow` of each phase of a model, and the scales with which its runs start."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.criteria import StaysWithin
from margins_casadi.dynamics.model import Model
from margins_casadi.dynamics.steady_state import OperatingPoint
from margins_casadi.dynamics.system import System
from margins_casadi.flow.flows import Flow, HybridFlow
from margins_casadi.flow.integration import Integration
from margins_casadi.flow.record import PhaseRecord
from margins_casadi.flow.scaling import TIME_CONSTANTS, NominalScales, Scaling, noise_at
from margins_casadi.flow.signs import Signs
from margins_casadi.flow.stepper import Stepper, steps_per_segment
from margins_casadi.integrator import Integrator
from margins_casadi.numerics.functions import EPSILON, SQRT_EPSILON
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.numerics.paths import RESOLVED_DEGREE, Observable


class Flows:
    """Builds the flow of each phase, and then of the system after the disturbance, once."""

    def __init__(self, model: Model, settings: Integrator) -> None:
        self._model, self._settings = model, settings
        point, recovery = model.nominal, model.problem.recovery
        self._limits_read_z = isinstance(recovery, StaysWithin) and ca.depends_on(
            recovery.expr, model.problem.z
        )
        self._at_rest = Linearisation(model.after.jacobian(point.equilibrium, point.q), model.nx)
        rate, durations = self._at_rest.fastest_rate, point.times[np.isfinite(point.times)]
        length = min(
            TIME_CONSTANTS / rate if rate else np.inf,
            2 * TIME_CONSTANTS * durations.max(initial=0) or np.inf,
        )
        # What can be said of the scales before any run.
        self.first_scales = NominalScales(
            length if length < np.inf else 1.0, np.zeros(point.equilibrium.size)
        )
        # The equations are tested by relative changes, which would leave a rounding error at zero.
        noise = noise_at(self._at_rest, point.equilibrium, self.first_scales)
        near = np.where(np.abs(point.start) > noise, point.start, 0.0)
        near = np.where(np.abs(point.equilibrium) > noise, point.equilibrium, near)
        systems = [*model.phases, model.after]
        with np.errstate(all="ignore"):
            built = {it: self._flow(it, near, point.q) for it in dict.fromkeys(systems)}
        self.phases = [built[it] for it in systems]

    @property
    def are_hybrid(self) -> bool:
        """Whether any phase has time, switches or events."""
        return any(it.is_hybrid for it in self.phases)

    def _flow(self, system: System, near: Array, q: Array) -> Flow:
        model = self._model
        # The equations of a pseudo-equilibrium do not hold beside its surface.
        is_sliding = system in model.sliding_systems
        written = model.hybrid_system(system).at(model.last_time) if is_sliding else system
        signs, clocks = Signs.of(written, near, q), written.clocks(near, q)
        if not model.is_smooth_autonomous or clocks.size:
            motion = model.hybrid_system(system)
            can_pulse = clocks.size and Observable(system.on_path, clocks, RESOLVED_DEGREE)
            if motion.is_timed or motion.switches.count or can_pulse:
                return HybridFlow(model, system, signs, clocks, self._stepper)
        return Flow(system, signs, clocks, self._stepper)

    def _stepper(
        self,
        kind: type[Stepper],
        system: System,
        nonnegative: Any,
        *,
        has_clock: bool,
        has_guards: bool = False,
    ) -> Stepper:
        watch_z = self._limits_read_z or has_guards
        return kind(
            system, self._settings, watch_z=watch_z, nonnegative=nonnegative, has_clock=has_clock
        )

    def scales_of(
        self, records: Sequence[PhaseRecord], rtol: float, *, recovered: bool
    ) -> NominalScales:
        """Return what other runs may expect, given the nominal one."""
        guess, segments = self.first_scales, records[-1].segments
        # Restarts inflate the count of steps, so take the longest of the early segments.
        early = np.cumsum([it.steps for it in segments]) <= 3 * steps_per_segment(rtol)
        length = max(it.length for it in segments[: max(int(early.sum()), 1)]) or guess.length
        if self.phases[-1].is_hybrid:
            length = (
                guess.length
            )  # surfaces cut its segments short, and a quiet start lengthens them
        if not recovered:
            return NominalScales(length, guess.excursion)
        rest = self._model.nominal.equilibrium
        moved = [np.abs(np.vstack(it.states) - rest).max(axis=0) for it in records]
        return NominalScales(length, np.max(moved, axis=0))

    def start(
        self,
        phase: int,
        point: OperatingPoint,
        state: Array,
        rtol: float,
        scales: NominalScales,
        *,
        time: float | None = None,
        earlier: Integration | None = None,
        checked: bool = False,
        resolves: bool = False,
    ) -> Integration:
        """Return the integration of one phase from a state, not yet begun; see `Flow.start`."""
        flow = self.phases[phase]
        # A population that is to die out need not be followed down, unless it may grow again first.
        may_return = self._is_nonzero(point) | (flow.signs.coupled & (not self._model.settles))
        populations = flow.signs.populations & may_return
        scaling = Scaling(
            flow.system, point.q, state, point.equilibrium, self._at_rest, scales, populations
        )
        scaling.checked, scaling.resolves = checked, resolves
        return flow.start(scaling, point.q, state, rtol, scales.length, time, earlier)

    def _is_nonzero(self, point: OperatingPoint) -> Any:
        """Return a mask of the variables that rest away from zero, by more than Newton's error.

        That error is tiny beside the other variables, and unlike a small equilibrium it moves.
        """
        sizes = np.abs(point.equilibrium)
        is_tiny = (sizes > 0) & (sizes < EPSILON * sizes.max())
        if is_tiny.any():
            rates = np.abs(self._model.after.residual(point.equilibrium, point.q))
            is_tiny &= rates * self.first_scales.length > SQRT_EPSILON * sizes
        return (sizes > 0) & ~is_tiny
