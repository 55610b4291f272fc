"""The first tangent plane of a search: its rays go out until one of them meets the boundary."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from margins_casadi.boundary.bracket import Bracket, Path
from margins_casadi.boundary.failure import no_boundary
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.methods.findings import Findings
from margins_casadi.methods.sqp import TangentPlane
from margins_casadi.methods.starts import Directions


class Outward:
    """The rays of a search that knows no boundary yet.

    Attributes
    ----------
    head_start : float
        The first ray, which is usually the right one, goes alone to this many first steps. A
        prediction of the boundary may shorten that step by at most the same factor.
    """

    head_start = 32.0

    def __init__(self, oracle: Oracle, directions: Directions, findings: Findings) -> None:
        self._oracle, self._directions, self._findings = oracle, directions, findings
        self._rays: list[Bracket] = []

    def first_plane(self) -> TangentPlane:
        """Return the tangent plane of the first ray that is lost."""
        oracle, rays = self._oracle, self._rays
        for ray in self._closed():
            if (plane := self._findings.linearise(ray)) is not None:
                return plane
        if self._findings.nearest_failure:
            raise self._findings.nearest_failure
        oracle.verified(rays[0].probes[max(rays[0].probes)])
        furthest = max(oracle.distance(run.p) for it in rays for run in it.probes.values())
        at_bounds = all(max(it.probes) == it.path.end for it in rays)
        raise no_boundary(furthest, f"in {len(rays)} directions", at_bounds)

    def _closed(self) -> Iterator[Bracket]:
        """Yield each ray as soon as one of its runs has not recovered."""
        oracle, starts, directions = self._oracle, self._directions, iter(self._directions)
        leading = next(directions)
        natural = oracle.rays.first_step(oracle.norm.unwhiten(leading))
        first = float(np.clip(starts.worsening[1] / 2, natural / self.head_start, natural))
        ray_along = partial(starts.ray, distance=4 * first)
        self._rays.append(ray_along(leading))
        starts.tested.append(leading)
        for distance in oracle.rays.distances(first):
            if distance > self.head_start * natural:
                break
            yield from self._advance(distance)
        starts.tested.pop()
        self._rays += map(ray_along, directions)
        scanned = first
        for distance in oracle.rays.distances(first, quickly=len(self._rays) > starts.max_count):
            yield from self._advance(distance)
            if distance > self._findings.horizon * self._findings.least_distance:
                break
            # A lost set may be an island that every ray has stepped over, so look near first.
            if distance > 2 * scanned:
                scanned = distance
                yield from self._scan(oracle.scanner.peaks)
        yield from self._scan(partial(oracle.scanner.scan, spacing=2 * oracle.scanner.spacing))
        # The runs that sized the first step are on none of these rays.
        while (
            p := oracle.nearest_unrecovered()
        ) is not None and not self._findings.nearest_failure:
            if not (ray := oracle.ray(Path.through(oracle.space, p))).probe(1.0).recovered:
                yield ray

    def _advance(self, distance: float) -> Iterator[Bracket]:
        for ray in self._rays:
            s = ray.place(distance)
            if not ray.is_closed and s not in ray.probes and not ray.probe(s).recovered:
                yield ray

    def _scan(self, finds_loss: Callable[[Bracket, float], bool]) -> Iterator[Bracket]:
        for ray in self._rays:
            if not ray.is_closed and len(ray.probes) > 1 and finds_loss(ray, max(ray.probes)):
                yield ray
