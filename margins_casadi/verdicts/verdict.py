"""A run's verdict, and the evidence of a loss, which gives the boundary's normal and mechanism."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.attractor import Target
from margins_casadi.results import Mechanism
from margins_casadi.trajectory import Outcome


class Sides(Protocol):
    """The runs just inside and just outside the boundary, and what can be computed from them.

    A normal is any vector in p along it, of either sign. A mechanism is None if it does not apply.
    """

    @property
    def reason(self) -> str:
        """Why the run outside is lost."""

    def separation_normal(self, *, may_stick: bool = False) -> Array:
        """Return the gradient of a state in which the runs separate."""

    def limit_normal(self, crossing: LimitCrossing) -> Array:
        """Return the gradient of a limit's slack."""

    def bifurcation(self, kind: str) -> Mechanism | None:
        """Describe the critical mode of the operating point."""

    def grazing(self) -> Mechanism | None:
        """Describe a switch or an event that only one run meets."""

    def saddle(self) -> Mechanism | None:
        """Describe the saddle that the runs leave on opposite sides."""

    def periodic_orbit(self, *, ends_on_cycle: bool = False) -> Mechanism | None:
        """Describe the periodic orbit that divides the runs."""


@dataclass(frozen=True)
class Evidence:
    """A loss by the motion itself. The boundary is then the stable manifold of some invariant set.

    `index` is that of the state or the limit which shows the loss, if one does.
    """

    index: int = -1

    def is_like(self, other: Evidence) -> bool:
        """Say whether two runs are lost in the same way."""
        return type(self) is type(other) and self.index == other.index

    def normal(self, sides: Sides) -> Array:
        """Return a vector along the boundary's normal."""
        return sides.separation_normal()

    def describe(self, sides: Sides) -> Mechanism | None:
        """Return the mechanism of the loss, if it can be identified."""
        return sides.grazing() or sides.saddle() or sides.periodic_orbit()


class OtherEquilibrium(Evidence):
    """The run comes to rest elsewhere."""

    def normal(self, sides: Sides) -> Array:
        """See `Evidence.normal`."""
        return sides.separation_normal(may_stick=True)


class LimitCycle(Evidence):
    """The run ends on a stable periodic orbit."""

    def describe(self, sides: Sides) -> Mechanism | None:
        """See `Evidence.describe`."""
        return sides.grazing() or sides.saddle() or sides.periodic_orbit(ends_on_cycle=True)


class Singular(Evidence):
    """The run reaches a pole of its equations, or an impasse point."""

    def describe(self, sides: Sides) -> Mechanism | None:
        """See `Evidence.describe`."""
        own = Mechanism(kind="singularity", description=f"as {sides.reason}")
        return super().describe(sides) or own


@dataclass(frozen=True, kw_only=True)
class Instability(Evidence):
    """The target is unstable."""

    target: Target

    def normal(self, sides: Sides) -> Array:
        """See `Evidence.normal`."""
        return self.target.growth_gradient()

    def describe(self, sides: Sides) -> Mechanism | None:
        """See `Evidence.describe`."""
        return sides.bifurcation("unstable")


@dataclass(frozen=True, kw_only=True)
class Fold(Evidence):
    """The operating point has vanished in a fold, whose normal the continuation has found."""

    gradient: Array

    def normal(self, sides: Sides) -> Array:
        """See `Evidence.normal`."""
        return self.gradient

    def describe(self, sides: Sides) -> Mechanism | None:
        """See `Evidence.describe`."""
        return sides.bifurcation("fold")


@dataclass(frozen=True)
class LimitCrossing(Evidence):
    """A limit is crossed at a `time` of some `phase`; with NaN, by the equilibrium itself."""

    time: float = np.nan
    phase: int = -1

    def normal(self, sides: Sides) -> Array:
        """See `Evidence.normal`."""
        return sides.limit_normal(self)

    def describe(self, sides: Sides) -> Mechanism | None:
        """See `Evidence.describe`."""
        how = f"by a StaysWithin limit: {sides.reason}"
        if grazing := sides.grazing():
            return grazing
        if saddle := sides.saddle():
            return replace(saddle, kind="limit", description=f"{how}, after passing a saddle")
        return Mechanism(kind="limit", description=how)


@dataclass(frozen=True)
class Period:
    """One period of an oscillation, from a `state` near a maximum of the coordinate `section`.

    `growth` is how far that maximum rose, and `drift` how far any coordinate moved, both relative
    to the coordinates' `sizes`. `time` is NaN past the end of the run's record.
    """

    state: Array
    time: float
    period: float
    section: int
    amplitudes: Array
    sizes: Array
    growth: float
    drift: float


@dataclass(frozen=True)
class Verdict:
    """A run's outcome.

    Attributes
    ----------
    evidence : Evidence
        How it is lost, if it is.
    time : float
        When it passed the threshold that decided a loss, within its phase.
    first, slowest : Period or None
        Two periods of a run that its Poincaré map decided.
    is_projected : bool
        Whether the verdict is of a motion beyond the run's record.
    """

    outcome: Outcome
    reason: str
    evidence: Evidence = Evidence()
    time: float = np.nan
    first: Period | None = None
    slowest: Period | None = None
    is_projected: bool = False
