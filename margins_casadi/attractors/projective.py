"""Projective integration of a Poincaré map: many periods in one step.

With the Jacobian J and the displacement d = P(x) - x, n iterates of the linearised map lead to
x + (I + J + ... + J^(n - 1)) d. That is the exponential Rosenbrock-Euler step of a map. It tends
to the fixed point of a stable linearisation, and so cannot pass a periodic orbit. For projective
integration, see Gear and Kevrekidis, SIAM J. Sci. Comput. 24 (2003).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.attractors.poincare import NoReturnError, PoincareMap, Return
from margins_casadi.flow.scaling import NEGLIGIBLE
from margins_casadi.numerics.functions import EPSILON, TINY


@dataclass(frozen=True)
class Iterates:
    """n = `count` iterates of a linear map J: its `power` J^n, and the `total` of those below."""

    count: float
    total: Array
    power: Array

    def then(self, other: Iterates) -> Iterates:
        """Return these iterates followed by some others."""
        total = self.total + self.power @ other.total
        return Iterates(self.count + other.count, total, self.power @ other.power)

    def error(self, defect: Array) -> Array:
        """Estimate the error of a step from the defect of its final displacement.

        The defect builds up towards the end, so a growing mode has had little time to amplify it.
        """
        return np.asarray(self.total @ np.linalg.solve(np.eye(defect.size) + self.power, defect))

    @property
    def has_converged(self) -> bool:
        """Whether more iterates would lead no further."""
        return bool(np.abs(self.power).max() < NEGLIGIBLE)


def doublings(jacobian: Array) -> list[Iterates]:
    """Return 1, 2, 4, ... iterates, until they converge, overflow or amplify rounding error."""
    found = [Iterates(1, np.eye(len(jacobian)), jacobian)]
    while (last := found[-1]).count * EPSILON**0.75 < 1 and not last.has_converged:
        if not np.abs(last.power).max() * TINY < 1:
            break
        found.append(last.then(last))
    return found


def longest(powers: list[Iterates], drift: Array, radius: float) -> Iterates:
    """Return the most iterates, to four binary digits, that stay within a radius; at least one."""
    within = [np.abs(it.total @ drift).max() <= radius for it in powers]
    last = max([*within, False].index(False) - 1, 0)
    best = powers[last]
    for shorter in reversed(powers[max(last - 3, 0) : last]):
        if np.abs(best.then(shorter).total @ drift).max() <= radius:
            best = best.then(shorter)
    return best


class ProjectiveIntegrator:
    """Takes projective steps under a trust region, and adds up their errors.

    Attributes
    ----------
    jacobian, error : ndarray
        The map's Jacobian, and the global error less its part along the motion.
    max_shrinkage, max_radius : float
        The longest step relative to each coordinate's size: as the amplitude falls, and at all.
    max_error : float
        The greatest local error, relative to the step.
    min_periods : int
        A step costs about this many periods, so a shorter one is no use.
    max_attempts : int
        The rejections of one step.
    max_rescaling : float
        The Jacobian is taken again once the amplitude has changed by this factor.
    """

    max_shrinkage = 0.45
    max_radius = 1.5
    max_error = 0.4
    min_periods = 4
    max_attempts = 8
    max_rescaling = 4.0

    def __init__(self, poincare: PoincareMap) -> None:
        self.map, self._radius, self._amplitude = poincare, self.max_shrinkage, 0.0
        self.jacobian, self.error = np.zeros((0, 0)), np.zeros(poincare.sizes.size)

    @property
    def moduli(self) -> Array:
        """The moduli of the multipliers."""
        return np.asarray(np.abs(np.linalg.eigvals(self._scaled_jacobian)))

    @property
    def _scaled_jacobian(self) -> Array:
        return self.jacobian * self.map.sizes / self.map.sizes[:, None]

    def _differentiate(self, passed: Return) -> None:
        self.jacobian = self.map.jacobian(passed.start)
        self._amplitude = passed.amplitudes[self.map.section]

    def linearise(self, passed: Return) -> Return:
        """Bring the tolerance and the Jacobian up to date, repeating the period if need be."""
        ratio = self._amplitude / passed.amplitudes[self.map.section]
        if is_stale := not 1 / self.max_rescaling < ratio < self.max_rescaling:
            self._differentiate(passed)
        moduli, drift = self.moduli, self.map.relative(passed.drift)
        neutrality = np.abs(moduli - 1).min()
        # Beside an unstable orbit the displacement decides the side. A stable one damps its errors.
        if self.map.resolve(
            min(100 * drift, neutrality) if moduli.max() > 1 else max(drift, neutrality)
        ):
            passed = self.map(passed.start)
            if is_stale and neutrality < self.map.jacobian_error / NEGLIGIBLE:
                self._differentiate(passed)
        return passed

    def step(self, passed: Return) -> Return | None:
        """Return the period that follows the longest step that passes the error test, or None."""
        sizes, drift = self.map.sizes, passed.drift / self.map.sizes
        powers = doublings(self._scaled_jacobian)
        for _ in range(self.max_attempts):
            chosen = longest(powers, drift, self._radius)
            if (chosen.total @ drift)[self.map.section] < -self.max_shrinkage:
                chosen = longest(powers, drift, self.max_shrinkage)
            if chosen.count < self.min_periods and not chosen.has_converged:
                return None
            length = np.abs(step := chosen.total @ drift).max()
            with suppress(NoReturnError):
                # One period damps the fast modes that a straight step along a curve has excited.
                ahead = self.map(self.map(passed.start + sizes * step).end)
                error = chosen.error(ahead.drift / sizes - chosen.power @ drift)
                if np.abs(error).max() <= self.max_error * length:
                    self._radius = min(max(self._radius, 2 * length), self.max_radius)
                    return self._accepted(
                        passed, ahead, chosen.power @ (self.error / sizes) + error
                    )
            self._radius = length / 2
        return None

    def _accepted(self, passed: Return, ahead: Return, error: Array) -> Return | None:
        """Return `ahead`, unless the scaled global `error` could change its side of an orbit."""
        sizes = self.map.sizes
        drift, step = ahead.drift / sizes, ahead.start - passed.start
        delay = error @ drift / (drift @ drift + SMALLEST)
        self.error = (error - delay * drift) * sizes
        # Leaving an unstable orbit, a delay of one e-fold is an error as large as the distance.
        growth = np.log(max(self.moduli.max(), 1.0))
        if not max(abs(delay) * growth, self.map.relative(self.error)) < 1:
            return None
        # Broyden's update costs no integration.
        weights, defect = step / sizes**2, ahead.end - passed.end - self.jacobian @ step
        self.jacobian = self.jacobian + np.outer(defect, weights / (weights @ step + SMALLEST))
        return ahead
