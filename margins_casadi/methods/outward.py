"""The first tangent plane of a search: its rays go out until one of them meets the boundary."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary import ray
from margins_casadi.boundary.bracket import Bracket, Path
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.failure import no_boundary
from margins_casadi.boundary.scan import scan, scan_peaks
from margins_casadi.methods.findings import Findings
from margins_casadi.methods.sqp import TangentPlane
from margins_casadi.methods.starts import Directions

# The leading direction goes alone to this many natural steps, since it is usually the right one.
_HEAD_START = 32.0
# With more rays than this, they go out in long strides.
_MANY_RAYS = 24
# The rays are scanned each time that they have grown by this factor.
_BETWEEN_SCANS = 4.0
# A boundary this many times as far as a known failure could not be the answer.
_FOLLOWED = 12.0


def first_plane(runs: Evaluator, directions: Directions, findings: Findings) -> TangentPlane:
    """Return the tangent plane of the first ray that is lost."""
    rays = _Rays(runs, directions, findings)
    for bracket in rays.closed():
        if (plane := findings.linearise(bracket)) is not None:
            return plane
    if findings.nearest_failure:
        raise findings.nearest_failure
    rays.verify()
    raise no_boundary(*rays.reach())


class _Rays:
    """The brackets of a search that knows no boundary yet."""

    def __init__(self, runs: Evaluator, directions: Directions, findings: Findings) -> None:
        self._runs, self._directions, self._findings = runs, directions, findings
        self._brackets: list[Bracket] = []

    def closed(self) -> Iterator[Bracket]:
        """Yield each bracket as soon as one of its runs has not recovered."""
        runs, directions = self._runs, iter(self._directions)
        leading = next(directions)
        natural = ray.first_radius(runs, runs.space.unwhiten(leading))
        first = float(np.clip(self._directions.radius / 2, natural / _HEAD_START, natural))
        self._open(leading, first)
        self._directions.tested.append(leading)
        for distance in ray.radii(first):
            if distance > _HEAD_START * natural:
                break
            yield from self._advance(distance)
        self._directions.tested.pop()
        for direction in directions:
            self._open(direction, first)
        yield from self._together(first)
        yield from self._scan(partial(scan, gap=1 / 4))
        # The runs that sized the first step are on none of these rays.
        while (
            not self._findings.nearest_failure
            and (p := runs.losses.nearest_unrecovered()) is not None
        ):
            bracket = Bracket(runs, Path.through(runs.space, p), runs.nominal)
            if not bracket.explore(1.0).recovered:
                yield bracket

    def verify(self) -> None:
        """Repeat the leading ray's last run accurately, before the search ends on loose ones."""
        probes = self._brackets[0].probes
        self._runs.verified(probes[max(probes)])

    def reach(self) -> tuple[float, str, bool]:
        """Return how far the rays went, in words which they were, and if all met the bounds."""
        space, brackets = self._runs.space, self._brackets
        furthest = max(space.distance(run.p) for it in brackets for run in it.probes.values())
        at_bounds = all(max(it.probes) == it.path.end for it in brackets)
        return furthest, f"in {len(brackets)} directions", at_bounds

    def _open(self, direction: Array, first: float) -> None:
        path = self._directions.path(direction, 4 * first)
        self._brackets.append(Bracket(self._runs, path, self._runs.nominal))

    def _together(self, first: float) -> Iterator[Bracket]:
        next_scan = _BETWEEN_SCANS * first
        for distance in ray.radii(first, quickly=len(self._brackets) > _MANY_RAYS):
            yield from self._advance(distance)
            if self._findings.least_distance < distance / _FOLLOWED:
                return
            # A lost set may be an island that every ray has leapt. Look near before looking far.
            if distance >= next_scan:
                next_scan = _BETWEEN_SCANS * distance
                yield from self._scan(scan_peaks)

    def _advance(self, distance: float) -> Iterator[Bracket]:
        for bracket in self._brackets:
            s = bracket.path.reach(self._runs.space, distance)
            is_new = not bracket.is_closed and s not in bracket.probes
            if is_new and not bracket.explore(s).recovered:
                yield bracket

    def _scan(self, finds_loss: Callable[[Bracket, float], bool]) -> Iterator[Bracket]:
        for bracket in self._brackets:
            is_open = not bracket.is_closed and len(bracket.probes) > 1
            if is_open and finds_loss(bracket, max(bracket.probes)):
                yield bracket
