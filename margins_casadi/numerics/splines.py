"""Enclosures of tensor-product B-splines. A linear table is one of degree 1.

A spline lies in the hull of the coefficients whose basis functions are not zero, and its derivative
is a spline too (de Boor, A Practical Guide to Splines, 2001, chapters IX and X). That hull is
intersected with the mean value form, which converges as the box shrinks.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.interpolate import NdBSpline

from margins_casadi._checks import Array
from margins_casadi.numerics import intervals
from margins_casadi.numerics.functions import EPSILON
from margins_casadi.numerics.intervals import add, multiply, outwards, pair, subtract


class Spline:
    """A scalar spline, continued beyond its knots by its first and last pieces.

    `coefficients` are intervals, with an axis for each variable after that of the bounds.
    """

    def __init__(self, knots: list[Array], degrees: list[int], coefficients: Array) -> None:
        self.knots, self.degrees, self._coefficients = knots, degrees, coefficients
        self._slopes: dict[int, Spline] = {}

    def slope(self, axis: int) -> Spline:
        """Return the derivative in one variable, within each piece."""
        if axis not in self._slopes:
            knots, degrees, k = list(self.knots), list(self.degrees), self.degrees[axis]
            found = np.zeros_like(self._coefficients)
            if k:
                c, t = np.moveaxis(self._coefficients, axis + 1, -1), knots[axis]
                ends = (pair(it, it) for it in (t[k + 1 : -1], t[1 : -k - 1]))
                spans = subtract(*ends).reshape(2, *[1] * (len(knots) - 1), -1)
                rises, spans = np.broadcast_arrays(subtract(c[..., 1:], c[..., :-1]), spans)
                with np.errstate(all="ignore"):
                    found = multiply(intervals.divide(rises, spans), np.full(rises.shape, float(k)))
                found = np.moveaxis(np.where(spans[1] > 0, found, 0), -1, axis + 1)
                knots[axis], degrees[axis] = t[1:-1], k - 1
            self._slopes[axis] = Spline(knots, degrees, found)
        return self._slopes[axis]

    def breaks(self, axis: int) -> Array:
        """Return the inner knots of one variable at which the spline may jump."""
        knots, counts = np.unique(self.knots[axis], return_counts=True)
        return np.asarray(knots[1:-1][counts[1:-1] > self.degrees[axis]])

    @cached_property
    def _midpoint(self) -> NdBSpline:
        return NdBSpline(tuple(self.knots), self._coefficients.mean(axis=0), tuple(self.degrees))

    def __call__(self, box: Array) -> Array:
        """Return the enclosure on boxes, whose axes are bound, variable and box."""
        is_empty = np.isnan(box).any(axis=(0, 1))
        box = np.where(is_empty, 0.0, box)
        return np.where(is_empty, np.nan, self._enclosure(box, self._pieces(box)))

    def _pieces(self, box: Array) -> list[Array]:
        """Return the knot interval of each variable's bounds. At a knot, both sides count."""
        found = []
        for t, k, (lower, upper) in zip(self.knots, self.degrees, box.swapaxes(0, 1), strict=True):
            places = np.searchsorted(t, lower, "left"), np.searchsorted(t, upper, "right")
            found.append((np.array(places) - 1).clip(k, t.size - k - 2))
        return found

    def _hull(self, pieces: list[Array]) -> Array:
        ranges = [it - [[k], [0]] for it, k in zip(pieces, self.degrees, strict=True)]
        if len(ranges) == 1:
            return intervals.over_ranges(self._coefficients[:, :, None], *ranges[0].astype(int))
        distinct, places = np.unique(np.vstack(ranges).T, axis=0, return_inverse=True)
        found = np.empty((2, len(distinct)))
        for i, row in enumerate(distinct):
            lower, upper = self._coefficients[:, *(slice(a, b + 1) for a, b in row.reshape(-1, 2))]
            found[:, i] = lower.min(), upper.max()
        return np.asarray(found[:, places.ravel()])

    def _bound(self, box: Array) -> Array:
        """Return the coefficients' hull if that is an enclosure, and else the mean value form."""
        pieces = self._pieces(box)
        return self._enclosure(box, pieces) if self._beyond(box).any() else self._hull(pieces)

    def _beyond(self, box: Array) -> Array:
        """Return how far each variable goes beyond the knots, in lengths of the end piece."""
        found = np.zeros(box.shape[1:])
        for i, (t, k) in enumerate(zip(self.knots, self.degrees, strict=True)):
            if k:
                below = (t[k] - box[0, i]) / (t[k + 1] - t[k])
                above = (box[1, i] - t[-k - 1]) / (t[-k - 1] - t[-k - 2])
                found[i] = np.fmax(np.fmax(below, above), 0)
        return found

    def _enclosure(self, box: Array, pieces: list[Array]) -> Array:
        whole = self._hull(pieces)
        if not any(self.degrees):
            return whole
        centre, beyond = np.nan_to_num(box.mean(axis=0), posinf=0, neginf=0), self._beyond(box)
        # The sum of the basis functions' magnitudes multiplies the coefficients' errors.
        lebesgue = ((1 + 2 * beyond) ** np.array(self.degrees)[:, None]).prod(axis=0)
        operations = 8 * (1 + sum(self.degrees)) + np.prod(np.add(self.degrees, 1))
        error = operations * EPSILON * intervals.magnitude(whole) + self._radius
        value = self._midpoint(centre.T)
        found = outwards(pair(value - lebesgue * error, value + lebesgue * error), 1)
        for axis, (lower, upper) in enumerate(box.swapaxes(0, 1)):
            steps = subtract(box[:, axis], pair(centre[axis], centre[axis]))
            if self.degrees[axis]:
                found = add(found, multiply(self.slope(axis)._bound(box), steps))
            if (breaks := self.breaks(axis)).size:
                has_jump = np.searchsorted(breaks, lower) < np.searchsorted(breaks, upper, "right")
                intervals.entire_where(has_jump, found)
        return np.where(beyond.any(axis=0), found, found.clip(whole[0], whole[1]))

    @cached_property
    def _radius(self) -> float:
        return float(np.ptp(self._coefficients, axis=0).max())
