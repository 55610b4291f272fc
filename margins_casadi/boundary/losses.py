"""The values of one search that did not recover, and the nearest whose loss is confirmed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.space import Space
from margins_casadi.verdicts.run import Run


class Losses:
    """Takes in each run of a search.

    Attributes
    ----------
    confirmed : ndarray or None
        The nearest value that a checked run has lost, which bounds the margin from above.
    reserve : float
        The seconds to keep back for confirming a nearer loss, or zero if none is worth that.
    cost : float
        A confirming run may take this many times as long as the loose one.
    worthwhile : float
        A loss is worth confirming if it is nearer than this fraction of the confirmed one.
    """

    cost, worthwhile = 10.0, 0.8

    def __init__(self, space: Space) -> None:
        self._space, self.reserve = space, 0.0
        self.confirmed: Array | None = None
        # Each value, and whether it is lost and not merely without a verdict.
        self._unrecovered: dict[bytes, tuple[Array, bool]] = {}

    @property
    def _bound(self) -> float:
        return np.inf if self.confirmed is None else self._space.distance(self.confirmed)

    def add(self, run: Run, seconds: float, *, is_confirmed: bool) -> None:
        """Take in a run. A value is only run again to be more accurate, so the last one holds."""
        self._unrecovered.pop(run.p.tobytes(), None)
        if not run.recovered:
            self._unrecovered[run.p.tobytes()] = run.p, run.lost
        distance = self._space.distance(run.p) if run.lost else np.inf
        if is_confirmed and distance < self._bound:
            self.confirmed, self.reserve = run.p, 0.0
        elif distance < self.worthwhile * self._bound:
            self.reserve = max(self.reserve, self.cost * seconds)

    def forget(self) -> None:
        """Drop all but the confirmed loss."""
        self._unrecovered.clear()

    def nearest_unrecovered(self, ahead: Array | None = None) -> Array | None:
        """Return the nearest value that did not recover, in the half-space `ahead` if given."""
        found = [p for p, _ in self._unrecovered.values()]
        if ahead is not None:
            found = [p for p in found if (p - self._space.nominal) @ ahead > 0]
        return min(found, key=self._space.distance, default=None)

    @property
    def lost(self) -> list[Array]:
        """The values that some run has lost, nearest first."""
        found = [p for p, is_lost in self._unrecovered.values() if is_lost]
        return sorted(found, key=self._space.distance)

    def confirm(self, is_lost: Callable[[Array], bool]) -> None:
        """Test the nearest losses accurately, until one holds."""
        self.reserve = 0.0
        for p in self.lost:
            if self._space.distance(p) < self._bound and is_lost(p):
                self.confirmed = p
