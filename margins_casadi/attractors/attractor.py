"""The interface of an attractor, and that of the one to which a run must return."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from margins_casadi._checks import Array
from margins_casadi.dynamics.branch import BranchEnd
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.steady_state import OperatingPoint
from margins_casadi.flow.record import Stopped
from margins_casadi.numerics.linearisation import Stability


class Trap(NamedTuple):
    """A positively invariant region that holds a run, as states (rows).

    `boundary` samples the region. The run ends at the first row of `limit_set`, or at a state
    like the other rows.
    """

    boundary: Array
    limit_set: Array


class Attractor(Protocol):
    """An invariant set at one parameter value.

    Attributes
    ----------
    chart : Chart
        Coordinates in which it is isolated.
    point : ndarray
        The coordinates of one of its points.
    """

    chart: Chart
    point: Array

    @property
    def stability(self) -> Stability:
        """Whether it attracts, by its eigenvalues or its Floquet multipliers."""

    def deviation(self, states: Array) -> Array:
        """Return the differential coordinates of some states (rows), relative to it."""

    def trap(self, states: Array, sizes: Array, rounding: Array) -> Trap | None:
        """Return a trapping region that holds the last of some states, if one is found.

        `sizes` and `rounding` are each variable's excursion and rounding error.
        """


class Target(Attractor, Protocol):
    """The attractor that counts as recovery.

    Attributes
    ----------
    operating : OperatingPoint
        What is known at its parameter value before any run.
    failure : Stopped or None
        Why it does not exist at the conserved quantities of the run, if it does not.
    """

    operating: OperatingPoint
    failure: Stopped | None

    @property
    def is_isolated(self) -> bool:
        """False on a curved family, where a run may end at any of the attractors `near` it."""

    @property
    def is_recovery(self) -> bool:
        """Whether a run that ends on it recovers, whatever ``Settles(of=)`` finds there."""

    @property
    def decay_rate(self) -> float:
        """Minus the greatest real part of an exponent. It is zero where stability is lost."""

    def decay_gradients(self) -> tuple[Array, Array]:
        """Return each mode's rate of decay, and the gradients of those in p (rows)."""

    def growth_gradient(self) -> Array:
        """Return the gradient in p of the rate of the mode that grows fastest."""

    def at(self, p: Array) -> Target | BranchEnd:
        """Return the target on the same branch at another value, or the end of that branch."""

    def reached_from(self, state: Array) -> Target:
        """Return the target that has the conserved quantities of a state."""

    def near(self, point: Array) -> Attractor | None:
        """Return the attractor near some coordinates, stable or not. It may be this one."""
