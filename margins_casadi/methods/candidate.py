"""What a method offers as its answer."""

from __future__ import annotations

from dataclasses import dataclass

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, confirm
from margins_casadi.boundary.gradient import Face
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.methods.sqp import TangentPlane
from margins_casadi.results import Iteration
from margins_casadi.verdicts.run import Run


@dataclass(frozen=True)
class Candidate:
    """A run that recovers and a lost one just beyond it, with the way there.

    `is_polled` says that the rays beside it were searched for a nearer loss, and `is_scanned`
    that its own ray was. The library does whichever a method has left undone. A `corner` is
    held by these faces.
    """

    inside: Run
    outside: Run
    normal: Array | None
    history: tuple[Iteration, ...]
    is_polled: bool = False
    is_scanned: bool = False
    corner: tuple[TangentPlane, ...] = ()

    @property
    def faces(self) -> list[Face]:
        """The smooth pieces of the boundary that hold it."""
        found = [
            Face(it.crossing.inside_run, it.crossing.outside_run, it.normal) for it in self.corner
        ]
        return found or [Face(self.inside, self.outside, self.normal)]


def confirmed(oracle: Oracle, plane: TangentPlane, history: list[Iteration]) -> Candidate:
    """Confirm the two sides of a plane's crossing at a far tighter tolerance, and record that."""
    width = oracle.tol * plane.crossing.distance * (1 - oracle.tol)
    sides = confirm(Bracket.around(oracle.runs, plane.crossing), width)
    oracle.runs.record(history, sides.point, residual=plane.stationarity)
    inside, outside = sides.inside_run, sides.outside_run
    return Candidate(inside, outside, plane.normal, tuple(history), corner=plane.corner)
