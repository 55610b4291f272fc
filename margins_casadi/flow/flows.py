"""The `Flow` of each of a model's systems: what is common to all of its trajectories."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.mode import HybridState, Mode
from margins_casadi.dynamics.model import Model
from margins_casadi.dynamics.regime import Regime
from margins_casadi.dynamics.system import System
from margins_casadi.flow.clocked import ClockedStepper
from margins_casadi.flow.cursor import Hybrid
from margins_casadi.flow.hybrid import HybridIntegration
from margins_casadi.flow.integration import Integration
from margins_casadi.flow.record import Jump, PhaseRecord
from margins_casadi.flow.saltation import Saltation, saltation
from margins_casadi.flow.scaling import Scaling
from margins_casadi.flow.signs import Signs
from margins_casadi.flow.stepper import GRID, Stepper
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

    A flow starts an `Integration`, which advances and probes, and pulls a covector back along the
    record of one.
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

    def saltation(self, jump: Jump, q: Array, sizes: Array) -> Saltation:
        """Return the derivatives across a recorded jump."""
        raise TypeError("a smooth flow has no jumps")

    def pull_back(
        self,
        record: PhaseRecord,
        q: Array,
        rtol: float,
        end: float,
        seed: Array,
        by_delay: Mapping[int | None, float],
    ) -> tuple[Array, Array]:
        """Return the gradients of ``seed @ x(end)`` in a record's start and in q, by the adjoint.

        `by_delay` adds the derivatives in the times of some jumps, by their segments.
        """
        nx, by_q = seed.size, np.zeros(q.size)
        for j, segment in reversed(list(enumerate(record.segments))):
            start = float(record.times[j][-1])
            length = min(segment.length * segment.kept / GRID, end - start)
            if segment.jump and (start < end or j in by_delay):
                matrix, delay = self.saltation(segment.jump, q, record.scale)
                both = seed @ matrix if start < end else np.r_[seed, np.zeros(q.size)]
                both = both + by_delay.get(j, 0.0) * delay
                seed, by_q = both[:nx], by_q + both[nx:]
            elif length > 0:
                _, stepper, constants, *_ = self.equations(segment.mode, q, start)
                seed, by_constants = stepper.pull_back(
                    record.states[j][-1],
                    np.append(constants, length),
                    record.frame(j, end),
                    rtol,
                    seed,
                )
                by_q += by_constants[: q.size]
        return seed, by_q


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

    def saltation(self, jump: Jump, q: Array, sizes: Array) -> Saltation:
        """See `Flow.saltation`."""
        return saltation(self.hybrid.motion, jump, q, sizes)
