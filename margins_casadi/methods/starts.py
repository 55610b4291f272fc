"""Directions in which to look for the boundary, as unit vectors in whitened coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import product

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Path
from margins_casadi.boundary.norm import unit
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.space import generic_direction


class Directions:
    """The starts of one search: the user's, of length 1, or else ours, the most promising first.

    Attributes
    ----------
    tested : list of ndarray
        The starts that were tried.
    max_count : int
        The most directions that are taken from one source, such as the states or the modes.
    parallel : float
        Two starts with a greater cosine, of 14 degrees, count as one.
    tilt : float
        The angle by which a start is moved out of any plane of symmetry, which the SQP could not
        leave.
    lean : float
        A start that the bounds stop is turned by this angle towards the `worsening` direction.
    """

    max_count, parallel, tilt, lean = 24, 0.97, 0.03, 0.25

    def __init__(self, oracle: Oracle, given: list[Array] | None) -> None:
        self._oracle, self._space, self._norm = oracle, oracle.space, oracle.norm
        self._given = given and [unit(self._norm.whiten(direction)) for direction in given]
        self.tested: list[Array] = []

    @cached_property
    def worsening(self) -> tuple[Array, float]:
        """The first of our starts, and a guess of the boundary's distance along it."""
        if self._given:
            return np.zeros(self._space.m), np.inf
        return self._oracle.predictor.worsening()

    def __iter__(self) -> Iterator[Array]:
        if self._given:
            yield from self._given
            return
        yield from (self.worsening[0], -self.worsening[0])
        for direction in self._others:
            yield from (direction, -direction)

    @cached_property
    def _others(self) -> list[Array]:
        """The directions that cost a forward solve, which a single start is spared."""
        found = [self.worsening[0]]
        for source in self._oracle.predictor.sensitive(max_modes=2 * self.max_count):
            found += self.distinct(source)[: self.max_count]
        return self.distinct([*found, *self._norm.whiten(np.eye(self._space.m)).T])[1:]

    def untested(self, directions: list[Array]) -> list[Array]:
        """Return the directions that are not within the tilt of a tested one, and mark them."""
        count = len(self.tested)
        for direction in directions:
            if not any(direction @ other > np.cos(self.tilt) for other in self.tested):
                self.tested.append(direction)
        return self.tested[count:]

    def is_novel(self, direction: Array, others: list[Array]) -> bool:
        """Say whether a direction is far from the tested ones, and from some others."""
        return all(direction @ other < self.parallel for other in self.tested + others)

    def distinct(self, directions: list[Array]) -> list[Array]:
        """Drop the directions that are zero, or near an earlier one in either sense."""
        kept: list[Array] = []
        for it in map(unit, directions):
            if it.any() and (not kept or np.abs(np.array(kept) @ it).max() < self.parallel):
                kept.append(it)
        return kept

    def ray(self, direction: Array, distance: float) -> Bracket:
        """Return the ray of a start that is to be followed to about that distance."""
        space = self._space
        direction = unit(direction + self.tilt * generic_direction(space.m, 1))
        if not space.contains(space.nominal + self._norm.unwhiten(direction) * distance):
            direction = unit(direction + self.lean * self.worsening[0])
        return self._oracle.ray(Path.ray(space, self._norm.unwhiten(direction)))


def fan(size: int) -> list[Array]:
    """Return directions all round: 16 in the plane and 26 in space. More would take 80 or more."""
    if size == 2:
        return [np.array([np.cos(a), np.sin(a)]) for a in 0.1 + np.arange(16) * np.pi / 8]
    corners = product((-1.0, 0, 1), repeat=size) if size <= 3 else ()
    return [unit(np.array(corner)) for corner in corners if any(corner)]
