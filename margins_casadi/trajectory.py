"""What a simulation returns."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from margins_casadi._checks import Array


class Outcome(StrEnum):
    """The fate of one simulation. Members compare equal to their text."""

    RECOVERED = "recovered"
    LOST = "lost"
    UNDECIDED = "undecided"
    SOLVER_FAILURE = "solver_failure"


class Occurrence(NamedTuple):
    """An event or a switch, as a run met it.

    Attributes
    ----------
    t : float
        Its time since the end of the disturbance, which is negative during that.
    kind : {"event", "switch", "stick", "release"}
        An `Event` fires; the equations switch; the run starts to slide along a switch, or to rest
        against an event's surface; or it leaves that again.
    event : int or None
        The place of the event in ``problem.events``.
    before, after : ndarray
        The state x on either side.
    """

    t: float
    kind: str
    event: int | None
    before: Array
    after: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Trajectory:
    """One simulation, from the end of the disturbance until its fate was known.

    Attributes
    ----------
    p : ndarray
        The parameter value.
    t : ndarray, shape (k,)
        Times since the end of the disturbance, unevenly spaced.
    x, z : ndarray, shapes (k, states) and (k, algebraic variables)
        The motion.
    outcome : Outcome
        ``"recovered"``, ``"lost"``, ``"undecided"`` or ``"solver_failure"``.
    reason : str
        What decided the outcome.
    equilibrium : ndarray or None
        The operating point at `p`: the one to settle at, or else the one before the disturbance.
    sensitivities : ndarray of shape (k, states, parameters), or None
        dx/dp, if asked for.
    events : tuple of Occurrence
        The events and switches that it met, in order. Each has two rows, one float apart in `t`.
    notes : tuple of str
        What could not be checked, such as a Callback that depends on time.
    """

    p: Array
    t: Array
    x: Array
    z: Array
    outcome: Outcome
    reason: str
    equilibrium: Array | None
    sensitivities: Array | None
    events: tuple[Occurrence, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def recovered(self) -> bool:
        """Whether the run is known to recover. False does not imply that it is lost."""
        return self.outcome is Outcome.RECOVERED

    def __repr__(self) -> str:
        return f"<Trajectory: {self.outcome} ({self.reason}), {self.t.size} points>"
