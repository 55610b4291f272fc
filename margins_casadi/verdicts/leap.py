"""Many periods of a return map at once, by its linearisation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from margins_casadi._checks import Array

# Past a trillion periods, the drift in one is rounding error.
_MOST_DOUBLINGS = 40
# Once the derivative of a leap is this small, a longer one goes no further.
_ARRIVED = 1e-3
# The square of a larger derivative could overflow.
_LARGEST = 1e100


@dataclass(frozen=True)
class Leap:
    """`count` periods.

    A drift of d in the first adds up to ``total @ d``, and ends as ``power @ d``.
    """

    count: float
    total: Array
    power: Array

    def then(self, other: Leap) -> Leap:
        """Return this leap followed by another."""
        total = self.total + self.power @ other.total
        return Leap(self.count + other.count, total, self.power @ other.power)

    def error(self, missed: Array) -> Array:
        """Estimate how far off the leap lands, from how its final drift missed the prediction.

        The error builds up towards the end, so what grows fast has had little time to grow it.
        """
        return np.asarray(self.total @ np.linalg.solve(np.eye(missed.size) + self.power, missed))

    @property
    def arrives(self) -> bool:
        """Whether it ends at a stable fixed point of the linearisation."""
        return bool(np.abs(self.power).max() < _ARRIVED)


def doublings(jacobian: Array) -> list[Leap]:
    """Return the leaps of 1, 2, 4, ... periods, for a Jacobian in scaled coordinates."""
    found = [Leap(1, np.eye(len(jacobian)), jacobian)]
    while len(found) < _MOST_DOUBLINGS and not found[-1].arrives:
        if not np.abs(found[-1].power).max() < _LARGEST:
            break
        found.append(found[-1].then(found[-1]))
    return found


def longest(leaps: list[Leap], drift: Array, radius: float) -> Leap:
    """Return about the longest leap that stays within `radius` all the way; at least one period."""
    within = [np.abs(leap.total @ drift).max() <= radius for leap in leaps]
    last = max([*within, False].index(False) - 1, 0)
    best = leaps[last]
    for shorter in reversed(leaps[max(last - 3, 0) : last]):
        if np.abs(best.then(shorter).total @ drift).max() <= radius:
            best = best.then(shorter)
    return best
