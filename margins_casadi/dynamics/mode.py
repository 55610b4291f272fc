"""The discrete part of a hybrid state."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.switches import ActiveConstraint


@dataclass(frozen=True, eq=False)
class Mode:
    """Each surface's level, and the active constraints; see `Switches` and `Sliding`.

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
        """Return the active constraint on a surface, if there is one."""
        return next((it for it in self.active if it.surface == surface), None)

    def changed(
        self, surface: int, level: float, constraint: ActiveConstraint | None = None
    ) -> Mode:
        """Return the mode with a new level, and a new constraint or none, on one surface."""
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
