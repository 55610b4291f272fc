"""Crossings on a ray from the nominal value: the first one, or one near a guess."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Crossing, Path
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.failure import no_boundary
from margins_casadi.boundary.scan import Scanner
from margins_casadi.flow.stepper import GRID
from margins_casadi.numerics.functions import ABOVE_ROUNDING, EPSILON


@dataclass(frozen=True)
class Guess:
    """The boundary is expected near `p`, at a `distance` with the relative error `spread`.

    `scale` is a distance that is known to be of the right size.
    """

    p: Array
    distance: float
    scale: float
    spread: float


@dataclass(frozen=True)
class RaySearch:
    """The line search along rays.

    Attributes
    ----------
    relative_step : float
        The first step, relative to the parameters' size.
    nonlinearity : float
        A response r is linear in the step h if ``|r(h) - 2 r(h / 2)|`` is this small beside r(h).
    shrink : float
        The factor by which a first step of unknown size is cut until its response is linear.
    dynamic_range : float
        Distances are tried from the first step over this, to the first step times this.
    reach : float
        A boundary that is expected at some distance is looked for out to this multiple of it.
    overshoot : float
        A parameter on a bound aims this many times as far, so that it stays there along the ray.
    """

    _evaluator: Evaluator
    _scanner: Scanner
    relative_step: float = 0.25
    nonlinearity: float = 0.3
    shrink: float = 8.0
    dynamic_range: float = 1e9
    reach: float = 4.0
    overshoot: float = 1.5

    def first_step(self, direction: Array, bracket: Bracket | None = None) -> float:
        """Guess a distance along a direction, of length 1, that is short but not negligible.

        A run on the way that does not recover is added to the direction's `bracket`.
        """
        space = self._evaluator.space
        spans = np.where(np.isfinite(space.upper - space.lower), space.upper - space.lower, 0)
        sizes, weights = np.abs(space.nominal) * space.units, space.norm.whiten(direction) ** 2
        # Beside the other parameters, a value of the size of their rounding error is zero.
        is_sized = sizes > ABOVE_ROUNDING * EPSILON * sizes.max()
        sizes = np.where(is_sized, sizes, self.relative_step * spans * space.units)
        if weights @ (sizes > 0) > Bracket.coarse:
            return self.relative_step * float(weights @ sizes)
        first = step = self.relative_step * space.length(direction / np.linalg.norm(direction))
        while step * self.dynamic_range > first:
            if self._is_linear(direction, step, bracket):
                return step
            step /= self.shrink
        return first

    def _is_linear(self, direction: Array, step: float, bracket: Bracket | None) -> bool:
        evaluator, space, found = self._evaluator, self._evaluator.space, []
        for s in (step, step / 2):
            s = min(s, bracket.path.end) if bracket else s
            found.append(
                run := evaluator.run(space.clip(space.nominal + s * direction), brief=False)
            )
            if bracket is not None and not run.recovered:
                bracket.probes[s] = run
        if not all(run.recovered for run in found):
            return False
        times = found[1].t
        far, near = (run.at(times) - evaluator.simulator.nominal_run.at(times) for run in found)
        # After the response has peaked, oscillations drift out of phase for any step.
        sizes = np.linalg.norm(near, axis=1)
        rows = slice(2 * int(np.argmax(sizes >= sizes.max() / 2)) + GRID)
        defect = np.linalg.norm(far[rows] - 2 * near[rows])
        return bool(defect < self.nonlinearity * np.linalg.norm(far[rows]))

    def distances(self, first: float, *, quickly: bool = False) -> Iterator[float]:
        """Yield doubling distances. If `quickly`, and in the far half, every other is left out."""
        ratio = 1.0
        while ratio < self.dynamic_range:
            yield ratio * first
            ratio *= 4 if quickly or ratio**2 > self.dynamic_range else 2
        yield self.dynamic_range * first

    def go_out(self, direction: Array, *, slide: bool) -> Bracket:
        """Follow a direction of length 1 until some run does not recover."""
        evaluator, space = self._evaluator, self._evaluator.space
        path = Path.ray(space, direction, slide=slide)
        bracket = Bracket(evaluator, path, {0.0: evaluator.nominal})
        first = self.first_step(direction, bracket)
        # Long strides first, since a scan follows; the places between only if those find nothing.
        for distance in chain(self.distances(first, quickly=True), self.distances(first)):
            s = min(distance, path.end)
            if s >= bracket.high or not bracket.probe(s).recovered:
                break
        if not bracket.is_closed and not (s > 0 and self._scanner.scan(bracket, s)):
            evaluator.verified(bracket.probes[max(bracket.probes)])
            raise no_boundary(space.distance(path.at(s)), "along the direction", s == path.end)
        return bracket

    def first_crossing(self, bracket: Bracket) -> Crossing:
        """Return a coarse crossing with no loss found before it, once a run has not recovered."""
        while True:
            bracket.come_back(np.inf)
            crossing = bracket.narrow_relative(bracket.coarse)
            if not self._scanner.scan(bracket, crossing.low):
                return crossing

    def towards(self, p: Array) -> Bracket:
        """Return the ray through a value other than the nominal one. It keeps the active bounds."""
        space = self._evaluator.space
        is_active = np.isclose(p, [space.lower, space.upper], ABOVE_ROUNDING * EPSILON, 0).any(0)
        direction = (p - space.nominal) * np.where(is_active, self.overshoot, 1)
        return Bracket(self._evaluator, Path.ray(space, direction))

    def crossing_near(
        self, guess: Guess, tol: float, reach: float | None = None, ray: Bracket | None = None
    ) -> Crossing | None:
        """Bracket the boundary to a relative `tol`, by stepping out from a guess along its ray.

        None means that the ray recovers as far as `reach` times the guess's scale.
        """
        if ray is None and np.array_equal(guess.p, self._evaluator.space.nominal):
            return None
        ray = ray or self.towards(guess.p)
        if not (s := ray.place(guess.distance)):
            return None  # the bounds leave no room
        beyond = ray.place(guess.distance * (1 + max(guess.spread, ray.fill * tol)))
        step = max(beyond - s, tol * s / 2)
        rtol = self._evaluator.rtol_for(max(tol, step / s / ray.reduction) * guess.scale, guess.p)
        if not ray.enclose(s, step, rtol, ray.place((reach or self.reach) * guess.scale)):
            return None
        return ray.narrow_relative(tol)
