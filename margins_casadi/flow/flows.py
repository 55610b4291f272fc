"""The `Flow` of each of a model's systems: what is common to all of its trajectories."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.criteria import StaysWithin
from margins_casadi.dynamics.hybrid_system import HybridState, Mode, Regime
from margins_casadi.dynamics.model import Model, OperatingPoint
from margins_casadi.dynamics.system import System
from margins_casadi.flow.clocked import ClockedStepper
from margins_casadi.flow.cursor import Hybrid
from margins_casadi.flow.hybrid import HybridIntegration
from margins_casadi.flow.integration import Integration
from margins_casadi.flow.record import PhaseRecord
from margins_casadi.flow.scaling import TIME_CONSTANTS, NominalScales, Scaling, noise_at
from margins_casadi.flow.signs import Signs
from margins_casadi.flow.stepper import Stepper, steps_per_segment
from margins_casadi.integrator import Integrator
from margins_casadi.numerics.functions import EPSILON
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.numerics.paths import RESOLVED_DEGREE, Observable


class SegmentEquations(NamedTuple):
    """The equations in force at one time, their integrator, and their constants then.

    The constants are q, which a hybrid system follows with the time and its mode.
    """

    system: System
    stepper: Stepper
    constants: Array
    regime: Regime | None = None
    time_rate: float = 0.0


class Flow:
    """The flow of a smooth autonomous system. Other kinds of dynamics are subclasses.

    A flow starts an `Integration`, which advances and probes, and gives the `equations` with
    which a recorded segment is differentiated.
    """

    def __init__(
        self, system: System, signs: Signs, clocks: Any, build: Callable[..., Stepper]
    ) -> None:
        self.system, self.signs, self._clocks, self._build = system, signs, clocks, build
        self._steppers: dict[System, Stepper] = {}

    @property
    def is_hybrid(self) -> bool:
        """Whether its trajectories have modes."""
        return False

    @property
    def is_forced(self) -> bool:
        """Whether time or a clock drives it."""
        return False

    @property
    def opaque_in_time(self) -> set[str]:
        """The functions that time or a clock drives, and whose graphs cannot be seen."""
        return set()

    def stepper(self, timed: System | None = None) -> Stepper:
        """Return the integrators of the system, or of a `timed` one with the same states."""
        timed = timed or self.system.timed
        if timed not in self._steppers:
            self._steppers[timed] = self._build(
                Stepper, timed, self.signs.nonnegative, has_clock=bool(self._clocks.size)
            )
        return self._steppers[timed]

    def start(
        self,
        scaling: Scaling,
        q: Array,
        state: Array,
        rtol: float,
        length: float,
        time: float | None,
        earlier: Integration | None,
    ) -> Integration:
        """Return a trajectory from a state at a `time`, or with None under the final equations."""
        return Integration(self.system, self.stepper(), scaling, q, state, rtol, length)

    def equations(self, mode: Mode | None, q: Array, time: float) -> SegmentEquations:
        """Return the equations of a recorded segment."""
        return SegmentEquations(self.system, self.stepper(), q)


class HybridFlow(Flow):
    """The flow of a system with time, switches, events, or a pulse that a clock drives."""

    def __init__(self, model: Model, system: System, *others: Any) -> None:
        super().__init__(system, *others)
        self.hybrid = Hybrid(
            model.hybrid_system(system), self._clocks, self._clocked, model.last_time
        )

    @property
    def is_hybrid(self) -> bool:
        """See `Flow.is_hybrid`."""
        return True

    @property
    def is_forced(self) -> bool:
        """See `Flow.is_forced`."""
        return self.hybrid.is_forced

    @cached_property
    def opaque_in_time(self) -> set[str]:
        """See `Flow.opaque_in_time`."""
        motion = self.hybrid.motion
        found = [motion.forcing.observable] if motion.is_timed else []
        if self._clocks.size:
            found.append(Observable(self.system.on_path, self._clocks, RESOLVED_DEGREE))
        return {name for it in found if it for name in it.enclosure.opaque}

    def _clocked(self, regime: Regime) -> Stepper:
        if regime.clocked not in self._steppers:
            self._steppers[regime.clocked] = self._build(
                ClockedStepper,
                regime.clocked,
                np.insert(self.signs.nonnegative, self.system.nx, False),
                has_clock=self.is_forced,
                has_guards=bool(self.hybrid.motion.switches.count),
            )
        return self._steppers[regime.clocked]

    def start(
        self,
        scaling: Scaling,
        q: Array,
        state: Array,
        rtol: float,
        length: float,
        time: float | None,
        earlier: Integration | None,
    ) -> Integration:
        """See `Flow.start`."""
        mode = Mode(np.zeros(0), frozen_time=self.hybrid.last_time if time is None else None)
        first = HybridState(state, time or 0.0, mode)
        return HybridIntegration(self.hybrid, scaling, q, first, rtol, length, earlier)

    def equations(self, mode: Mode | None, q: Array, time: float) -> SegmentEquations:
        """See `Flow.equations`."""
        assert mode is not None
        regime = self.hybrid.motion.regime(mode)
        constants = mode.constants(q, time)
        return SegmentEquations(
            regime.system, self._clocked(regime), constants, regime, mode.time_rate
        )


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
            is_tiny &= rates * self.first_scales.length > EPSILON**0.5 * sizes
        return (sizes > 0) & ~is_tiny
