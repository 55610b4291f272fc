"""Branch and bound along a path: for an unresolved feature, or for a level crossing.

A cell is discarded by its enclosure, never by samples. One that remains is divided, until a sample
shows what the enclosure allows, or floating point resolves no finer cell.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from margins_casadi._checks import Array
from margins_casadi._interrupts import checkpoint
from margins_casadi.numerics.intervals import hull
from margins_casadi.numerics.paths import Bounds, Restriction


class Feature(NamedTuple):
    """A peak or a dip at `place`, which samples a `width` to each side do not show."""

    place: float
    width: float


@dataclass(frozen=True)
class Subdivision:
    """The settings of the branch and bound.

    Attributes
    ----------
    parts : int
        The parts into which a cell is divided; a power of 2.
    batch : int
        The cells that are divided at a time, from the start of the path on.
    max_cells : int
        The most cells that one search divides. Beyond that its answer is incomplete.
    spread : float
        A cell is resolved if the width of its slope's enclosure is within this factor of what the
        first-order term at its ends predicts.
    probe_ratio : int
        That term is measured on a *probe* at each end: a cell that is this many times shorter.
    """

    parts: int = 8
    batch: int = 64
    max_cells: int = 4096
    spread: float = 3.0
    probe_ratio: int = 1024

    def first_feature(
        self, along: Restriction, rtol: float, samples: int = 0, noise: Any = 0.0
    ) -> tuple[Feature | None, bool]:
        """Return the first of `features`, without looking beyond it."""
        found, is_complete = self.features(along, rtol, samples, noise, stops=True)
        return next(iter(found), None), is_complete

    def features(
        self,
        along: Restriction,
        rtol: float,
        samples: int = 0,
        noise: Any = 0.0,
        *,
        stops: bool = False,
    ) -> tuple[list[Feature], bool]:
        """Return each cell's first feature that is narrower than it, and whether that is all.

        One whose area is below `rtol` times the integral of its output's magnitude does not count,
        nor one lower than the output's `noise`. An opaque function is sampled at least `samples`
        times in each cell.
        """
        count = along.path.cells
        with np.errstate(all="ignore"):
            search = _FeatureSearch(along, self, noise, stops=stops)
            starts = np.arange(count, dtype=float)
            bounds, expected = search.enclose(starts[None], 1.0, np.arange(count + 1.0))
            search.negligible += rtol * count * bounds.sizes[:, None, None]
            points = np.pad(bounds.points, ((0, 0), (0, 0), (2, 2)), constant_values=np.nan)
            is_open = search.is_open(bounds, expected, points[:, :, None], 1.0)[:, 0]
            if along.observable.enclosure.opaque:
                parts = max(self.parts, 2 ** (samples - 1).bit_length())
                search.sample(starts, 1.0, parts, np.zeros((0, 1)))
            search.narrow(is_open.any(axis=1))
            waiting, spent = [(starts[is_open.any(axis=0)], 1.0)], 0
            while waiting and spent < self.max_cells:
                starts, width = waiting.pop()
                starts = search.undecided(starts)
                if starts.size > self.batch:
                    waiting.append((starts[self.batch :], width))
                if (starts := starts[: self.batch]).size:
                    checkpoint()
                    waiting.append((search.divide(starts, width, self.parts), width / self.parts))
                    spent += starts.size
        return search.features, not any(search.undecided(it).size for it, _ in waiting)

    def leaving(
        self, along: Restriction, lower: Array, upper: Array, count: int
    ) -> tuple[Any, bool]:
        """Look for values beyond each output's bounds, in the path's first `count` cells.

        Return a mask of the cells that have one between two rows that have none, or in which an
        output that leaves at the cell's end may do so earlier too. Also return whether all the
        other cells were excluded.
        """
        lower, upper, found = lower[:, None, None], upper[:, None, None], np.zeros(count, bool)
        starts, width, parts, spent = np.zeros(1), float(count), count, 0
        is_watched = np.ones((lower.size, count), bool)
        with np.errstate(all="ignore"):
            while starts.size and spent < self.max_cells:
                width /= parts
                edges = starts[:, None] + width * np.arange(parts + 1)
                bounds = along(edges[:, :-1].ravel(), width, edges.ravel())
                values, slopes, points = (
                    it.reshape(2, lower.size, starts.size, -1) for it in bounds
                )
                values = Bounds(values, slopes, points).tightened(
                    points[..., :-1], points[..., 1:], width
                )
                is_out = (points[1] < lower) | (points[0] > upper)
                # Rounding error at the ends is no excursion in between.
                ends = hull(points[..., :-1], points[..., 1:])
                is_open = (values[0] < np.fmin(lower, ends[0])) | (
                    values[1] > np.fmax(upper, ends[1])
                )
                cells = edges[:, :-1].astype(int)
                if not spent:
                    is_watched = ~(is_out[:, 0, :-1] | is_out[:, 0, 1:])
                    turns = (slopes[0, :, 0] < 0) & (slopes[1, :, 0] > 0)
                    found |= (turns & ~is_out[:, 0, :-1] & is_out[:, 0, 1:]).any(axis=0)
                else:
                    found[cells[(is_out[..., 1:] & is_watched[:, cells]).any(axis=0)]] = True
                is_open = (is_open & is_watched[:, cells]).any(axis=0) & ~found[cells]
                spent, starts, parts = spent + starts.size, edges[:, :-1][is_open], self.parts
                starts = starts[along.path.is_divisible(starts, width)]
        return found, not starts.size


class _FeatureSearch:
    """One search, which `stops` at the first feature, or else at the first in each cell.

    A feature whose area is below `negligible` is ignored. A cell is *open* until it is discarded.
    """

    def __init__(
        self, along: Restriction, settings: Subdivision, noise: Any, *, stops: bool
    ) -> None:
        self._along, self._settings, self._stops = along, settings, stops
        zeros = np.zeros((along.observable.outputs.size, 1, 1))
        self._noise = zeros + np.reshape(noise, (-1, 1, 1))
        self.negligible = zeros + np.finfo(float).tiny ** 0.5
        self._found: dict[int, Feature] = {}

    @property
    def features(self) -> list[Feature]:
        return sorted(self._found.values())

    def _group(self, places: Any) -> Any:
        return np.zeros_like(places, int) if self._stops else np.asarray(places, int)

    def undecided(self, starts: Array) -> Array:
        """Return those of some cells that come before the feature found for them."""
        ends = np.full(self._along.path.cells + 1, np.inf)
        ends[list(self._found)] = [it.place for it in self._found.values()]
        return np.asarray(starts[starts < ends[self._group(starts)]])

    def narrow(self, is_open: Any) -> None:
        """Go on with only the outputs that have open cells."""
        if is_open.any() and not is_open.all():
            part = self._along.observable.only(np.flatnonzero(is_open))
            self._along = replace(self._along, observable=part)
            self._noise, self.negligible = self._noise[is_open], self.negligible[is_open]

    def _errors(self, points: Array) -> Array:
        return np.asarray(np.fmax.reduce(points[1] - points[0], -1)[..., None] + self._noise)

    def divide(self, starts: Array, width: float, parts: int) -> Array:
        """Look for a feature in some cells, and return those of their parts that remain open."""
        edges = starts[:, None] + width / parts * np.arange(parts)
        bounds, expected, points = self.sample(starts, width, parts, edges)
        near = points[..., parts - 2 : 2 * parts + 3]
        is_open = self.is_open(bounds, expected, near, width / parts).any(axis=0)
        return np.asarray(
            edges[is_open][self._along.path.is_divisible(edges[is_open], width / parts)]
        )

    def enclose(self, cells: Array, width: float, points: Array) -> tuple[Bounds, Array]:
        """Return the bounds on rows of adjacent cells, and the expected widths of their slopes.

        On a short cell that width is proportional to the cell's, by the curvature and by the
        overestimation of interval arithmetic. The factor is measured on a probe at each end.
        """
        ratio, count = self._settings.probe_ratio, cells.size
        probe = width / ratio
        ends = np.hstack([cells, cells[:, -1:] + (width - probe)])
        widths = np.r_[np.full(count, width), np.full(ends.size, probe)]
        values, slopes, found = self._along(np.r_[cells.ravel(), ends.ravel()], widths, points)
        rises, rates = (
            (it[1] - it[0])[:, count:].reshape(it.shape[1], *ends.shape) for it in (values, slopes)
        )
        least, most = (f(rates[..., :-1], rates[..., 1:]) for f in (np.minimum, np.maximum))
        # A probe is on a feature if it holds much of its cell's range, or differs from the other.
        ranges = (values[1] - values[0])[:, :count].reshape(most.shape)
        is_typical = ratio**0.5 * np.fmax(rises[..., :-1], rises[..., 1:]) <= ranges
        expected = np.where(is_typical & (most <= ratio**0.5 * least), ratio * most, 0)
        return Bounds(values[..., :count], slopes[..., :count], found), expected

    def sample(
        self, starts: Array, width: float, parts: int, cells: Array
    ) -> tuple[Bounds, Array, Array]:
        """Sample some cells and their neighbours, and keep the first feature that shows.

        A sample shows one if it is far from all three secants through the samples at s and 2 s to
        each side. A step, a kink and any convex or concave function lie between those secants.
        """
        path, spacing = self._along.path, width / parts
        places = starts[:, None] + spacing * np.arange(-parts, 2 * parts + 1)
        distinct, index = np.unique(places.clip(0, path.cells), return_inverse=True)
        bounds, expected = self.enclose(cells, spacing, distinct)
        points = bounds.points[:, :, index.reshape(places.shape)]
        points = np.where((places < 0) | (places > path.cells), np.nan, points)
        values, errors = points.mean(axis=0), self._errors(points)
        for stride in 2 ** np.arange(parts.bit_length() - 1):
            far_left, left, centre, right, far_right = (
                values[..., parts + k * stride : 2 * parts + k * stride + 1] for k in range(-2, 3)
            )
            secants = np.array([(left + right) / 2, 2 * left - far_left, 2 * right - far_right])
            # At an end of the path the samples beyond it are missing, and a feature is a peak.
            secants = np.where(np.isnan(secants), [np.fmax(left, right), left, right], secants)
            low, high = secants.min(axis=0), secants.max(axis=0)
            excess = np.maximum(low - centre, centre - high) - (high - low) - parts * errors
            # A narrower feature than the spacing has its height, but not its area, sampled here.
            shown = (excess * stride * spacing > self.negligible).any(axis=0)
            where = np.unique(places[:, parts : 2 * parts + 1][shown])
            for group, first in zip(*np.unique(self._group(where), return_index=True), strict=True):
                found = Feature(float(where[first]), float(stride * spacing))
                if group not in self._found or _precedes(found, self._found[group]):
                    self._found[int(group)] = found
        return bounds, expected, points

    def is_open(self, bounds: Bounds, expected: Array, points: Array, width: float) -> Any:
        """Return for each output the cells whose enclosures hold more than their samples show.

        `points` has a row for each run of adjacent cells: their ends, and two more on each side.
        """
        shape = (*points.shape[:3], -1)
        values, slopes = bounds.values.reshape(shape), bounds.slopes.reshape(shape)
        chords = np.diff(points.mean(axis=0), axis=-1) / width
        nearby = np.array([chords[..., k : k + values.shape[-1]] for k in range(5)])
        low, high = np.fmin.reduce(nearby), np.fmax.reduce(nearby)
        errors = self._errors(points)
        allowed = (high - low) / 4 + errors / width
        is_seen = (low - allowed <= slopes[0]) & (slopes[1] <= high + allowed)
        # How far the function can be from its chord: by the mean value theorem, or by its range.
        by_slope = np.nan_to_num(width * (slopes[1] - slopes[0]) / 4, nan=np.inf, posinf=np.inf)
        height = np.minimum(by_slope, values[1] - values[0]) - 2 * errors
        ratio, spread = (slopes[1] - slopes[0]) / expected, self._settings.spread
        is_smooth = (1 / spread <= ratio) & (ratio <= spread)
        return (height * width > self.negligible) & ~is_seen & ~is_smooth


def _precedes(one: Feature, other: Feature) -> bool:
    """Say whether a feature is earlier than another, or is the same one seen more closely."""
    if abs(one.place - other.place) <= max(one.width, other.width):
        return one.width < other.width
    return one.place < other.place
