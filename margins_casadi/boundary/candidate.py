"""An answer with its evidence."""

from __future__ import annotations

from dataclasses import dataclass

from margins_casadi._checks import Array
from margins_casadi.results import Iteration
from margins_casadi.verdicts.run import Run


@dataclass(frozen=True)
class Face:
    """One smooth piece of the boundary: the runs on its two sides, and its normal if known."""

    inside: Run
    outside: Run
    normal: Array | None


@dataclass(frozen=True)
class Candidate(Face):
    """A run that recovers and a lost one just beyond it, with the iterates that led there.

    `is_polled` says that the rays beside it were searched for a nearer loss, and `is_scanned`
    that its own ray was. The library does whichever a method has left undone. At a corner,
    `corner` has the faces that meet there.
    """

    history: tuple[Iteration, ...] = ()
    is_polled: bool = False
    is_scanned: bool = False
    corner: tuple[Face, ...] = ()
