"""What the starts of one search have found, and whether another is worth a descent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket
from margins_casadi.boundary.candidate import Candidate
from margins_casadi.boundary.failure import Failure
from margins_casadi.boundary.norm import unit
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.methods.sqp import TangentPlane


@dataclass(frozen=True)
class Minimum:
    """A local closest point."""

    plane: TangentPlane
    candidate: Candidate
    distance: float


class Findings:
    """The tangent planes, minima and failures of all starts so far.

    Attributes
    ----------
    allowance : float
        A start is pursued if its tangent plane comes within this many margins, since the boundary
        can curve in from it.
    horizon : float
        A ray is not followed beyond this many margins.
    max_alternatives : int
        The other minima that are reported, and one more for each warm start after the first.
    same_minimum : float
        Minima this close, relative to their distance, are one that was reached twice.
    same_basin : float
        A step aimed within this cosine, of 10 degrees, of a minimum or an earlier step leads there.
    """

    allowance, horizon, max_alternatives, same_minimum, same_basin = 1.5, 12.0, 4, 0.03, 0.985

    def __init__(self, oracle: Oracle, warm_starts: int = 0) -> None:
        self._oracle, self._space = oracle, oracle.space
        self._max_minima = self.max_alternatives + max(warm_starts, 1)
        self.planes: list[TangentPlane] = []
        self.minima: list[Minimum] = []
        self._failures: list[tuple[float, Failure]] = []
        self._dead_ends: list[Array] = []
        # The direction in which each step of the finished descents went.
        self._aims: list[Array] = []

    @property
    def least_distance(self) -> float:
        """The least distance at which the boundary, or a failure, is known."""
        known = [it.distance for it in self.planes] + [it.distance for it in self.minima]
        return min(known + [distance for distance, _ in self._failures], default=np.inf)

    @property
    def best(self) -> Minimum | None:
        """The nearest minimum."""
        return min(self.minima, key=lambda it: it.distance, default=None)

    @property
    def nearest_failure(self) -> Failure | None:
        """The failure that happened nearest to the nominal value."""
        return min(self._failures, key=lambda it: it[0])[1] if self._failures else None

    def linearise(self, ray: Bracket, width: float = Bracket.coarse) -> TangentPlane | None:
        """Return the tangent plane on a ray where some run did not recover, or keep why not."""
        ray.come_back(ray.high / 4)
        crossing = ray.narrow_relative(width)
        try:
            self.planes.append(TangentPlane.at(self._oracle, crossing.require_loss()))
        except Failure as failure:
            self._failures.append((crossing.distance, failure))
            return None
        return self.planes[-1]

    def add_minimum(self, plane: TangentPlane, candidate: Candidate) -> None:
        """Keep a minimum, in place of any worse copy of it."""
        space, others, copies = self._space, list[Minimum](), list[Minimum]()
        new = Minimum(plane, candidate, space.distance(candidate.inside.p))
        for known in self.minima:
            is_copy = space.length(known.plane.p - plane.p) < self.same_minimum * new.distance
            (copies if is_copy else others).append(known)
        if all(new.distance < copy.distance for copy in copies):
            self.minima = [*others, new]
        self.planes.append(plane)

    def add_descent(self, planes: list[TangentPlane]) -> None:
        """Keep the planes from which a descent went on, to a minimum or to a known basin."""
        self._aims += [unit(self._space.whitened(plane.projection)) for plane in planes]

    def add_dead_end(self, plane: TangentPlane, failure: Failure) -> None:
        """Keep the place at which a descent failed, and why."""
        self._dead_ends.append(plane.p)
        self._failures.append((plane.distance, failure))

    def is_redundant(self, plane: TangentPlane) -> bool:
        """Say whether a descent from here would add nothing to what is known."""
        space, furthest = self._space, plane.distance * (1 + plane.width)
        near = Bracket.coarse * plane.distance
        if sum(space.length(plane.p - p) < near for p in self._dead_ends) > 1:
            return True
        if self.best is None or furthest < self.best.distance:
            return False
        aim = unit(space.whitened(plane.projection))
        basins = [unit(space.whitened(it.plane.p)) for it in self.minima if it.distance <= furthest]
        if any(aim @ other > self.same_basin for other in basins + self._aims):
            return True
        allowance = self.allowance
        if len(self.minima) >= self._max_minima:
            # Only a new best counts now, and a plane at a smaller angle has less to gain.
            allowance = min(allowance, 1 + plane.stationarity + plane.width)
        return space.distance(plane.projection) > allowance * self.least_distance

    def nearest(self) -> list[Candidate]:
        """Return the answer and its alternatives, and note the starts that failed near them."""
        minima = sorted(self.minima, key=lambda it: it.distance)[: self._max_minima]
        if near := [d for d, _ in self._failures if d < self.allowance * minima[0].distance]:
            self._oracle.notes.append(
                f"{len(near)} of the other starts could not be followed to their end, the nearest "
                f"at distance {min(near):.6g}"
            )
        return [minimum.candidate for minimum in minima]
