"""Locates a change of fate along a path in parameter space, by plain simulations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.boundary import estimates
from margins_casadi.boundary.evaluator import EXPLORING, TIGHTER, TIGHTEST_RTOL, Evaluator
from margins_casadi.boundary.failure import Failure, open_verdict
from margins_casadi.boundary.space import Space
from margins_casadi.results import Status
from margins_casadi.verdicts.run import Run

# The relative width of a bracket that only has to show where to look.
COARSE = 1e-2
# More runs without a verdict than this are a band of them, which bisection will not get past.
_MOST_OPEN_RUNS = 8
# Two places this many floats apart have none worth trying between them.
_FEWEST_FLOATS = 4
# A crossing may span a run without a verdict, if that leaves it at most this many widths wide.
_WIDEST_SPAN = 1.5
# Limits on the trials to reach a distance, to come back inside, and to narrow a bracket; and on
# the rounds of narrowing, and of confirming.
_MOST_STRIDES, _MOST_RETREATS, _MOST_CUTS, _MOST_ROUNDS, _MOST_CHECKS = 400, 60, 200, 40, 5
# One round, which has one tolerance, narrows a bracket by this factor at most.
_ROUND = 1000
# A run without a verdict is passed by this share of the width. The next cut is off the middle,
# where a symmetric model would have another.
_JUST_PAST, _OFF_MIDDLE = 0.4, 0.55
# The check at the end allows the tolerance of a bracket this many times as wide.
_CHECKED_LEEWAY = 30
# Each side stands this share of the width from the middle, and less where the path bends.
_HALF_WIDTH, _DRAWN_IN = 0.49, 0.9


@dataclass(frozen=True)
class Path:
    """Parameter values `at` each s from 0, which recovers, to `end`."""

    at: Callable[[float], Array]
    end: float

    @staticmethod
    def ray(space: Space, direction: Array, *, slide: bool) -> Path:
        """Return the ray from the nominal value: up to the bounds, or sliding along them."""
        room = space.room(direction)
        end = float(np.nanmax(room) if slide else np.nanmin(room))
        return Path(lambda s: space.clip(space.nominal + s * direction), end)

    @staticmethod
    def through(space: Space, p: Array) -> Path:
        """Return the ray that is exactly at `p` for s = 1."""
        line = Path.ray(space, p - space.nominal, slide=False)
        return Path(lambda s: p if s == 1 else line.at(s), max(line.end, 1.0))

    def reach(self, space: Space, distance: float) -> float:
        """Return the s at which the path is that far from the nominal value, or its end."""

        def excess(s: float) -> float:
            return space.distance(self.at(s)) - distance

        if distance <= 0:
            return 0.0
        s = min(1.0, self.end)
        for _ in range(_MOST_STRIDES):
            if excess(s) >= 0:
                root = brentq(excess, 0, s, xtol=SMALLEST, rtol=1e-9, maxiter=500, disp=False)
                return float(root)
            if s >= self.end:
                break
            s = min(8 * s, self.end)
        return s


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
        """The value that is lost, unless its run stayed open."""
        return self.outside_run.p.copy()

    @property
    def is_lost(self) -> bool:
        """Whether the outer run has that verdict, and is not merely open."""
        return self.outside_run.lost

    def require_loss(self) -> None:
        """Fail if what ends the recovery region here is a run with no verdict."""
        if not self.is_lost:
            where = (
                f"on one ray a value at distance {self.distance:.6g} recovers, but just beyond it"
            )
            raise open_verdict(self.outside_run.verdict, where, self.point)

    def without_motion(self) -> Crossing:
        """Return all but the two trajectories."""
        inside, outside = self.inside_run.without_motion(), self.outside_run.without_motion()
        return replace(self, inside_run=inside, outside_run=outside)

    def __repr__(self) -> str:
        return f"<Crossing at distance {self.distance:.6g}>"


class Bracket:
    """The runs made on one path, and the first change of fate among them."""

    def __init__(self, runs: Evaluator, path: Path, start: Run | None = None) -> None:
        self.runs, self.path, self.space = runs, path, runs.space
        self.probes: dict[float, Run] = {} if start is None else {0.0: start}

    @staticmethod
    def around(runs: Evaluator, crossing: Crossing) -> Bracket:
        """Return the bracket of a crossing's two runs."""
        bracket = Bracket(runs, crossing.path)
        bracket.probes = {crossing.low: crossing.inside_run, crossing.high: crossing.outside_run}
        return bracket

    def probe(self, s: float, rtol: float, *, checked: bool = False) -> Run:
        """Simulate at one place. A `checked` run goes on to its end."""
        if s not in self.probes or self.probes[s].rtol > rtol:
            self.probes[s] = self.runs.run(
                self.path.at(s), rtol, brief=not checked, checked=checked
            )
            self._forget_motion()
        return self.probes[s]

    def explore(self, s: float) -> Run:
        """Simulate at one place, loosely."""
        return self.probe(s, self.runs.loose_rtol(self.path.at(s)))

    def _forget_motion(self) -> None:
        """Drop every trajectory but those of the two runs that may become the crossing."""
        needed = (self.low, self.high) if self.is_closed else ()
        for s, run in self.probes.items():
            if s not in needed and run.whole:
                self.probes[s] = run.without_motion()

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

    def gap(self, low: float, high: float) -> float:
        """Return the length between two places."""
        return self.space.length(self.path.at(high) - self.path.at(low))

    def crossing(self, low: float, high: float) -> Crossing:
        """Return the runs at two places as a crossing."""
        outside, inside = self.probes[high], self.probe(low, np.inf)
        return Crossing(self.path, low, high, inside, outside, self.space.distance(inside.p))

    def enclose(self, guess: float, spread: float, rtol: float, limit: float = np.inf) -> bool:
        """Step out from `guess` until the fate changes; say whether it did before `limit`."""
        limit = min(limit, self.path.end)
        s = min(guess, limit)
        if self.probe(s, rtol).recovered:
            while not self.is_closed:
                if s >= limit:
                    return False
                s, spread = min(s + spread, limit), 3 * spread
                self.probe(s, rtol)
        for _ in range(_MOST_RETREATS):
            if self.low:
                return True
            s, spread = max(self.high - spread, self.high / 4), 3 * spread
            self.probe(s, rtol)
        return False

    def come_back(self, first_step: float) -> None:
        """Step back from `high` to a value, other than the nominal one, that recovers."""
        rtol = self.runs.loose_rtol(self.path.at(self.high))
        if not self.low and not self.enclose(self.high, first_step, rtol):
            run = self.runs.verified(self.probes[self.high])
            raise Failure(
                Status.NOMINAL_LOST if run.lost else Status.SOLVER_FAILURE,
                f"the nominal point recovers, but no value next to it does ({run.verdict.reason}): "
                "it is on the edge of the recovery region, or of where the model is defined",
            )

    def narrow(self, width: float, rtol: float) -> Crossing:
        """Shrink the bracket to `width`."""
        guide = estimates.Guide()
        for _ in range(_MOST_CUTS):
            low, high = self.low, self.high
            gap, open_runs = self.gap(low, high), self._open_runs()
            is_unresolved = high - low < _FEWEST_FLOATS * np.spacing(high)
            if gap <= width or len(open_runs) > _MOST_OPEN_RUNS or is_unresolved:
                break
            if high in open_runs:
                # A run exactly on the boundary never ends, so look for a loss just past it.
                past = min(high + _JUST_PAST * width * (high - low) / gap, self.path.end)
                if len(open_runs) == 1 and self.probe(past, rtol).lost:
                    del self.probes[high]
                    continue
                s = low + _OFF_MIDDLE * (high - low)
            else:
                s = guide.next(self.probes, low, high, width * (high - low) / gap)
            self.probe(s, rtol)
        low, high = self.low, self.high
        beyond = min((s for s, run in self.probes.items() if run.lost), default=np.inf)
        if high < beyond < np.inf and self.gap(low, beyond) <= _WIDEST_SPAN * width:
            high = beyond
        return self.crossing(low, high)

    def _open_runs(self) -> list[float]:
        return [s for s, run in self.probes.items() if not run.recovered and not run.lost]

    def narrow_relative(self, share: float, leeway: float = 1.0) -> Crossing:
        """Shrink the bracket to a `share` of its distance from the nominal value.

        `leeway` loosens the integrator, for a bracket that will be checked later.
        """
        for _ in range(_MOST_ROUNDS):
            far = self.path.at(self.high)
            near, distance = self.space.distance(self.path.at(self.low)), self.space.distance(far)
            # The tolerance follows the width, so that early runs are cheap.
            width = max(share * near, self.gap(self.low, self.high) / _ROUND)
            width = width if near > distance - near else distance / 4
            crossing = self.narrow(width, self.runs.rtol_for(leeway * width, far))
            if width <= share * near:
                break
        return crossing


def _test_loose_runs(runs: Evaluator, crossing: Crossing) -> None:
    """Start the search again if a run that only explores recovers well beyond a crossing."""
    p = crossing.path.at(min((1 + EXPLORING) * crossing.high, crossing.path.end))
    if runs.is_calibrated or runs.space.distance(p) < (1 + EXPLORING / 2) * crossing.distance:
        return
    if (run := runs.run(p, runs.loose_rtol(p))).recovered:
        runs.verified(run)
    runs.is_calibrated = True


def confirm(bracket: Bracket, width: float) -> Crossing:
    """Return a crossing `width` wide whose sides hold at a far tighter integrator tolerance.

    The boundary is located to a third of the width, and each side then stands a third away
    from it, so that any other accurate integrator agrees with both.
    """
    runs, path, nearest = bracket.runs, bracket.path, bracket.probes[bracket.high]
    rtol = min(runs.rtol_for(_CHECKED_LEEWAY * width, nearest.p), nearest.rtol)
    for _ in range(_MOST_CHECKS):
        crossing = bracket.narrow(width / 3, rtol)
        crossing.require_loss()
        gap = bracket.gap(crossing.low, crossing.high)
        if not 0 < gap <= width:
            break
        rate = (crossing.high - crossing.low) / gap
        middle, half = (crossing.low + crossing.high) / 2, _HALF_WIDTH * width * rate
        while bracket.gap(max(middle - half, 0), min(middle + half, path.end)) > width:
            half *= _DRAWN_IN
        low, high = max(middle - half, 0.0), min(middle + half, path.end)
        tighter = max(rtol / TIGHTER, TIGHTEST_RTOL)
        bracket = Bracket(runs, path)
        outside, inside = (bracket.probe(s, tighter, checked=True) for s in (high, low))
        if inside.recovered and not outside.recovered:
            confirmed = bracket.crossing(low, high)
            confirmed.require_loss()
            _test_loose_runs(runs, confirmed)
            return confirmed
        # Either the looser runs misplaced the boundary, or it is not a simple one here.
        rtol = max(tighter, 10 * TIGHTEST_RTOL)
        if not bracket.enclose(high if inside.recovered else low, 4 * half, rtol, 2 * high):
            break
    raise Failure(
        Status.INACCURATE,
        f"the boundary near distance {crossing.distance:.6g} moves by more than tol with the "
        "integrator's tolerance: raise tol",
        point=crossing.point,
    )
