"""Locates a change of fate along a path in parameter space, by plain simulations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.boundary.estimates import Guide
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.failure import Failure, no_verdict
from margins_casadi.boundary.space import Space
from margins_casadi.numerics.functions import EPSILON, SQRT_EPSILON
from margins_casadi.results import Status
from margins_casadi.verdicts.run import Run


@dataclass(frozen=True)
class Path:
    """Parameter values `at` each s from 0, which recovers, to `end`."""

    at: Callable[[float], Array]
    end: float

    @staticmethod
    def ray(space: Space, direction: Array, *, slide: bool = True) -> Path:
        """Return the ray from the nominal value: sliding along the bounds, or ending at them."""
        room = space.room(direction)
        end = float(np.nanmax(room) if slide else np.nanmin(room))
        return Path(lambda s: space.clip(space.nominal + s * direction), end)

    @staticmethod
    def through(space: Space, p: Array) -> Path:
        """Return the ray that is exactly at `p` for s = 1."""
        line = Path.ray(space, p - space.nominal, slide=False)
        return Path(lambda s: p if s == 1 else line.at(s), max(line.end, 1.0))


@dataclass(frozen=True, eq=False, repr=False)
class Crossing:
    """A narrow bracket of the recovery boundary.

    Attributes
    ----------
    point, outside : ndarray
        A value that recovers, and one just beyond it that does not.
    distance : float
        The distance from the nominal value to `point`.
    """

    path: Path
    low: float
    high: float
    inside_run: Run
    outside_run: Run
    distance: float

    @property
    def point(self) -> Array:
        """The value that recovers."""
        return self.inside_run.p.copy()

    @property
    def outside(self) -> Array:
        """The value that is lost, unless its run has no verdict."""
        return self.outside_run.p.copy()

    @property
    def is_lost(self) -> bool:
        """Whether the outer run is lost, and not merely without a verdict."""
        return self.outside_run.lost

    def require_loss(self) -> Crossing:
        """Return the crossing, or fail if its outer run has no verdict."""
        if self.is_lost:
            return self
        where = f"on one ray a value at distance {self.distance:.6g} recovers, but just beyond it"
        raise no_verdict(self.outside_run, where, self.point)

    def without_motion(self) -> Crossing:
        """Return all but the two trajectories."""
        inside, outside = self.inside_run.without_motion(), self.outside_run.without_motion()
        return replace(self, inside_run=inside, outside_run=outside)

    def __repr__(self) -> str:
        return f"<Crossing at distance {self.distance:.6g}>"


class Bracket:
    """The runs made on one path, by their place s, and the first change of fate among them.

    Attributes
    ----------
    coarse : float
        The relative width of a bracket that only has to show where to look.
    reduction : float
        Runs of one integrator tolerance narrow a bracket by at most this factor.
    max_undecided : int
        More runs without a verdict than this are a band of them, which bisection will not pass.
    leeway : float
        Runs that `confirm` will check may have the tolerance of a bracket this many times as wide.
    max_checks : int
        The most attempts of `confirm`.
    fill : float
        A confirmed crossing spans this fraction of the width that it is allowed.
    """

    coarse, reduction, max_undecided, leeway, max_checks, fill = 1e-2, 1e3, 8, 30.0, 5, 0.98

    def __init__(
        self, evaluator: Evaluator, path: Path, known: dict[float, Run] | None = None
    ) -> None:
        self._evaluator, self.path, self.space = evaluator, path, evaluator.space
        self.probes: dict[float, Run] = known or {}

    def place(self, distance: float) -> float:
        """Return the s at which the path is that far from the nominal value, or its end."""

        def excess(s: float) -> float:
            return self.space.distance(self.path.at(s)) - distance

        if distance <= 0:
            return 0.0
        s = min(1.0, self.path.end)
        while excess(s) < 0:
            if s >= self.path.end:
                return s
            s = min(2 * s, self.path.end)
        return float(brentq(excess, 0, s, xtol=SMALLEST, rtol=SQRT_EPSILON, disp=False))

    def probe(self, s: float, rtol: float | None = None, *, checked: bool = False) -> Run:
        """Simulate at one place, by default loosely. A `checked` run goes on to its end."""
        p = self.path.at(s)
        if self._needs(s, rtol := rtol or self._evaluator.loose_rtol(p)):
            self.probes[s] = self._evaluator.run(p, rtol, brief=not checked, checked=checked)
            # Only the two runs that may become the crossing keep their trajectories.
            needed = (self.low, self.high) if self.is_closed else ()
            for place, run in self.probes.items():
                self.probes[place] = run if place in needed else run.without_motion()
        return self.probes[s]

    def _needs(self, s: float, rtol: float) -> bool:
        return s not in self.probes or self.probes[s].rtol > rtol

    @staticmethod
    def probe_all(places: Sequence[tuple[Bracket, float]], rtol: float | None = None) -> None:
        """Simulate in one batch at places on the paths of one search."""
        if new := [(it, s) for it, s in places if it._needs(s, rtol or np.inf)]:
            found = new[0][0]._evaluator.run_all([it.path.at(s) for it, s in new], rtol)
            for (bracket, s), run in zip(new, found, strict=True):
                bracket.probes[s] = run

    @property
    def is_closed(self) -> bool:
        """Whether some run did not recover."""
        return self.high < np.inf

    @property
    def high(self) -> float:
        """The first place that did not recover, or infinity."""
        return min((s for s, run in self.probes.items() if not run.recovered), default=np.inf)

    @property
    def low(self) -> float:
        """The last place that recovered before `high`, or 0."""
        high = self.high
        return max((s for s in self.probes if s < high), default=0.0)

    @property
    def _first_loss(self) -> float:
        return min((s for s, run in self.probes.items() if run.lost), default=np.inf)

    def _gap(self, low: float, high: float) -> float:
        return self.space.length(self.path.at(high) - self.path.at(low))

    def _crossing(self, low: float, high: float) -> Crossing:
        outside, inside = self.probes[high], self.probe(low, np.inf)
        return Crossing(self.path, low, high, inside, outside, self.space.distance(inside.p))

    def enclose(self, guess: float, spread: float, rtol: float, limit: float = np.inf) -> bool:
        """Step out from `guess` until the fate changes; say whether it did before `limit`."""
        limit = min(limit, self.path.end)
        s = min(guess, limit)
        self.probe(s, rtol)
        while not self.is_closed:
            if s >= limit:
                return False
            s, spread = min(s + spread, limit), 3 * spread
            self.probe(s, rtol)
        # A guess from the parameters' own size may be too far by more than their precision.
        while not self.low and self.high > EPSILON**2 * guess:
            self.probe(max(self.high - spread, self.high / 4), rtol)
            spread *= 3
        return self.low > 0

    def come_back(self, first_step: float) -> None:
        """Step back from `high` to a value, other than the nominal one, that recovers."""
        rtol = self._evaluator.loose_rtol(self.path.at(self.high))
        if not self.low and not self.enclose(self.high, first_step, rtol):
            run = self._evaluator.verified(self.probes[self.high])
            raise Failure(
                Status.NOMINAL_LOST if run.lost else Status.SOLVER_FAILURE,
                f"the nominal point recovers, but no value next to it does ({run.verdict.reason}): "
                "it is on the edge of the recovery region, or of where the model is defined",
            )

    def narrow(self, width: float, rtol: float) -> Crossing:
        """Shrink the bracket to `width`, or half as much again if it spans an undecided run."""
        guide = Guide()
        while (gap := self._gap(low := self.low, high := self.high)) > width:
            step = width * (high - low) / gap
            undecided = sum(not (run.recovered or run.lost) for run in self.probes.values())
            if self.probes[high].lost:
                s = guide.next(self.probes, low, high, step)
            else:
                # A run exactly on the boundary never ends, so look for a loss just past it.
                past = min(high + step / 2, self.path.end)
                if undecided == 1 and past < self._first_loss and self.probe(past, rtol).lost:
                    del self.probes[high]
                    continue
                s = (low + past) / 2  # off the middle, where a symmetric model has another
            if undecided > self.max_undecided or not low < s < high:
                break
            self.probe(s, rtol)
        if (lost := self._first_loss) < np.inf and self._gap(low, lost) - width <= width / 2:
            high = lost
        return self._crossing(low, high)

    def narrow_relative(self, tol: float) -> Crossing:
        """Shrink the bracket to `tol` times its distance from the nominal value."""
        while True:
            ends, far = (self.low, self.high), self.path.at(self.high)
            near, distance = self.space.distance(self.path.at(self.low)), self.space.distance(far)
            # The integrator's tolerance follows the width, so that early runs are cheap.
            width = max(tol * near, self._gap(*ends) / self.reduction)
            width = width if near > distance - near else distance / 4
            crossing = self.narrow(width, self._evaluator.rtol_for(width, far))
            if width <= tol * near or ends == (self.low, self.high):
                return crossing

    def confirm(self, width: float) -> Crossing:
        """Return a crossing `width` wide whose sides hold at a far tighter integrator tolerance.

        The boundary is located to a third of the width, and each side then stands a third away
        from it, so that any other accurate integrator agrees with both.
        """
        evaluator, path, bracket, nearest = self._evaluator, self.path, self, self.probes[self.high]
        rtol = min(evaluator.rtol_for(self.leeway * width, nearest.p), nearest.rtol)
        for _ in range(self.max_checks):
            crossing = bracket.narrow(width / 3, rtol).require_loss()
            if not 0 < (gap := self._gap(crossing.low, crossing.high)) <= width:
                break
            middle = (crossing.low + crossing.high) / 2
            half = self.fill * width * (crossing.high - crossing.low) / gap / 2
            while self._gap(max(middle - half, 0), min(middle + half, path.end)) > width:
                half *= self.fill  # the path bends at a bound
            low, high = max(middle - half, 0.0), min(middle + half, path.end)
            bracket, rtol = Bracket(evaluator, path), evaluator.tighter(rtol)
            outside, inside = (bracket.probe(s, rtol, checked=True) for s in (high, low))
            if inside.recovered and not outside.recovered:
                confirmed = bracket._crossing(low, high).require_loss()
                beyond = path.at(min((1 + evaluator.exploration) * high, path.end))
                evaluator.calibrate(beyond, confirmed.distance)
                return confirmed
            # Either the looser runs misplaced the boundary, or it is not a simple one here.
            rtol = max(rtol, evaluator.tightest_bracket)
            side = high if inside.recovered else low
            if not bracket.enclose(side, 2 * (high - low), rtol, 2 * high):
                break
        raise Failure(
            Status.INACCURATE,
            f"the boundary near distance {crossing.distance:.6g} moves by more than tol with the "
            "integrator's tolerance: raise tol",
            point=crossing.point,
        )
