"""Tests at random points whether two switching surfaces coincide, and whether a switch jumps."""

from __future__ import annotations

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.system import STATE_RANGE
from margins_casadi.numerics.functions import (
    ROUNDOFF,
    ZERO_RTOL,
    Buffered,
    Jacobian,
    new_inputs,
    symbols_like,
    units_of,
)
from margins_casadi.numerics.linear import dense
from margins_casadi.numerics.newton import gauss_newton

# The level of a point exactly on a surface; see `switches`.
ON = 0.5


class SurfaceSamples:
    """Random points (state, time), constants and levels, at which to test `Switches.frozen`.

    Attributes
    ----------
    count : int
        The number of samples.
    offset : float
        A point *beside* a surface is this fraction of the way from the surface back to its sample.
    max_jump : float
        A switch is a kink if its two sides differ on the surface by less than this fraction of
        their difference beside it.
    """

    count = 24
    offset = 1e-2
    max_jump = 1e-5

    def __init__(self, frozen: ca.Function, near: Array, q: Array) -> None:
        rng, kind, count = np.random.default_rng(0), symbols_like(frozen), self.count
        self._units = np.r_[units_of(near), 1]
        spread = STATE_RANGE ** rng.uniform(-1, 1, (count, 1))
        steps = spread * self._units * rng.standard_normal((count, self._units.size))
        self._points = np.c_[near + steps[:, :-1], np.abs(steps[:, -1])]
        self._q = q + 0.2 * np.where(q == 0, 1, q) * rng.uniform(0, 1, (count, q.size))
        self.levels = rng.integers(0, 2, (count, frozen.numel_in(3))).astype(float)
        inputs = [kind.sym("point", self._units.size), *new_inputs(frozen)[2:]]
        values, guards = frozen(inputs[0][:-1], inputs[0][-1], *inputs[1:])
        self._values = Buffered(ca.Function("sampled", inputs, [values, guards]))
        self._slopes = Jacobian(inputs, guards, inputs[0])

    def guards(self) -> Array:
        """Return a row of guards for each sample."""
        samples = zip(self._points, self._q, self.levels, strict=True)
        return np.array([self._values(*it)[1] for it in samples])

    def ratio(self, one: Array, other: Array) -> float:
        """Return the ratio of two sampled guards, or 0 unless it is constant and often finite."""
        ratios = (one / other)[np.isfinite(one / other)]
        if ratios.size < self.count // 4 or np.ptp(ratios) > ZERO_RTOL * np.abs(ratios).max():
            return 0.0
        return 1.0 if abs(ratios[0] - 1) <= ZERO_RTOL else float(ratios[0])

    def is_continuous(self, members: dict[int, bool], has_equality: bool) -> bool:
        """Say whether all values are continuous across the surface of some guards.

        `members` says of each whether it is positive above the surface. An equality has a value of
        its own on the surface, which must be the limit from both sides.
        """
        which, above, is_tested = list(members), np.array(list(members.values())), False
        for point, q, levels in zip(self._points, self._q, self.levels, strict=True):
            if (on := self._projected(which[0], point, q, levels)) is None:
                continue
            sides = np.tile(levels, (3, 1))
            sides[:, which] = [above, ~above, np.full(above.size, ON)]
            beside = on + self.offset * (point - on)
            if has_equality:
                # The difference must fall at least as the square root of the distance.
                value, rtol = self._at(on, q, sides[2:]), self.offset
                places = on + self.offset**3 * (point - on), beside
                near, far = (np.abs(self._at(it, q, sides[:2]) - value) for it in places)
                is_tested |= bool(np.isfinite([near, far]).all(axis=(0, 2)).any())
            else:
                value, rtol = self._at(on, q, sides[:2]), self.max_jump
                near, far = (np.ptp(it, axis=0) for it in (value, self._at(beside, q, sides[:2])))
                if not np.isfinite([near, far]).all():
                    continue
                is_tested |= bool(far.any())
            if (near > rtol * far + ROUNDOFF * np.abs(value[0])).any():
                return False
        return is_tested

    def _at(self, point: Array, q: Array, levels: Array) -> Array:
        """Return a row of the values and guards for each row of levels."""
        return np.array([np.concatenate(self._values(point, q, it)) for it in levels])

    def _projected(self, surface: int, point: Array, q: Array, levels: Array) -> Array | None:
        """Return a point of a surface near a sample, or None."""

        def guard(point: Array) -> Array:
            return self._values(point, q, levels)[1][[surface]]

        def gradient(point: Array) -> Array:
            return dense(self._slopes(point, q, levels))[[surface]]

        found, has_converged = gauss_newton(guard, gradient, point, self._units)
        # Least squares also ends where the guard is flat.
        return found if has_converged and gradient(found).any() else None
