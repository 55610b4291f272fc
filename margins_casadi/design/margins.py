"""The searches of one design: their cost, and the local closest points that they track."""

from __future__ import annotations

import os
import time
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi._interrupts import exit_with
from margins_casadi._quiet import cause
from margins_casadi.boundary.budget import Limits
from margins_casadi.boundary.failure import SearchError
from margins_casadi.boundary.progress import Reporter
from margins_casadi.design.disturbance import Depth, Disturbance, forecast
from margins_casadi.results import Counts, Iteration, Result, Status, Timings


@dataclass(frozen=True, eq=False)
class Piece:
    """One local closest point of the disturbance `key`, as a function of the variables.

    The margin is the least of these. It was `margin` at `values`, with that `gradient`.

    Attributes
    ----------
    same_cosine : float
        Closest points whose directions have at least this cosine, 10 degrees, count as one.
    """

    key: Hashable
    values: Array
    margin: float
    gradient: Array
    result: Result
    same_cosine: float = 0.985

    def at(self, values: Array) -> float:
        """Return its linearisation."""
        return self.margin + float(self.gradient @ (values - self.values))

    def is_same_point(self, other: Piece) -> bool:
        """Say whether another is of the same disturbance, and lies in the same direction."""
        ours, theirs = self.result, other.result
        if self.key != other.key:
            return False
        assert ours.gradient is not None and theirs.point is not None
        # In the varied parameters, a gradient is the direction of its point, reversed.
        cosine = -ours.gradient @ (theirs.point - theirs.nominal) / theirs.margin
        return bool(cosine > self.same_cosine)


@dataclass(frozen=True, eq=False)
class Cut:
    """A feasibility cut: a tangent plane, at lost `values`, of the designs that recover at all.

    The margin need not tend to zero there, if the variables act otherwise than the varied ones.
    """

    key: Hashable
    values: Array
    normal: Array


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Every disturbance's result at some `values`. It `is_full` if no start was left out."""

    values: Array
    results: dict[Hashable, Result]
    pieces: list[Piece]
    is_full: bool

    @property
    def margin(self) -> float:
        """The least margin. A disturbance with no boundary has an infinite one."""
        return min((piece.margin for piece in self.pieces), default=np.inf)

    def margin_of(self, key: Hashable) -> float:
        """Return the margin of one disturbance."""
        return self.results[key].margin if self.results[key].converged else np.inf

    @property
    def failure(self) -> SearchError | None:
        """Why these values cannot be an iterate, if they cannot. A loss is named first."""
        for key in sorted(self.results, key=lambda it: not is_lost(self.results[it])):
            result = self.results[key]
            where = f"for {key!r}, " if len(self.results) > 1 else ""
            if result.converged and result.gradient is None:
                return SearchError(Status.SOLVER_FAILURE, f"{where}{result.notes[-1]}")
            if not result.converged and result.status is not Status.NO_BOUNDARY:
                return SearchError(result.status, f"{where}{result.message}")
        return None


def is_lost(result: Result) -> bool:
    """Say whether a search failed because its nominal value does not recover."""
    return result.status in (Status.NOMINAL_LOST, Status.NO_EQUILIBRIUM)


class Margins:
    """Evaluates designs, within one budget for them all.

    Attributes
    ----------
    tracking_ratio : float
        A closest point is tracked while its predicted distance is within this factor of the least.
    """

    tracking_ratio: float = 1.3

    def __init__(
        self,
        disturbances: Mapping[Hashable, Disturbance],
        limits: Limits,
        jobs: int,
        reporter: Reporter,
    ) -> None:
        self.disturbances, self._limits, self._jobs = disturbances, limits, jobs
        self._reporter, self._started = reporter, time.perf_counter()
        self.counts, self._timings = Counts(), Timings()
        # The latest piece of each closest point, also of those too far off to be tracked.
        self._latest: list[Piece] = []

    @property
    def timings(self) -> Timings:
        """The time so far. Its parts add up over the workers."""
        return Timings(**dict(self._timings) | {"total": time.perf_counter() - self._started})

    def add(self, counts: Counts, timings: Timings) -> None:
        """Take some work into the account."""
        self.counts = Counts(**{k: self.counts[k] + n for k, n in dict(counts).items()})
        self._timings = Timings(**{k: self._timings[k] + t for k, t in dict(timings).items()})
        self._reporter.simulated(self.counts.simulations, lambda: None)

    def at(self, values: Array, depth: Depth, near: Evaluation | None = None) -> Evaluation:
        """Search each disturbance, from the closest points of a design `near` and all since."""
        # Of two pieces in one direction keep the nearer, so as not to step over a thin lost layer.
        seen = [*(near.pieces if near else ()), *self._latest]
        known = _distinct(sorted(seen, key=lambda it: it.at(values)))
        warm_starts = {key: self._warm_starts(key, known, values) for key in self.disturbances}
        results = self._in_parallel(values, warm_starts, depth) if self._is_parallel else {}
        for key, disturbance in self.disturbances.items():
            if key not in results:
                options = {"jobs": self._jobs, "progress": self._count, **self._left(1)}
                results[key] = disturbance.search(values, warm_starts[key], depth, **options)
                self.add(results[key].counts, results[key].timings)
            if results[key].status is Status.BUDGET:
                raise self._spent()
        results = {key: results[key] for key in self.disturbances}
        pieces = [piece for key in results for piece in self._pieces(key, values, results[key])]
        is_full = all(it.goes_as_deep(depth) for it in self.disturbances.values())
        found = Evaluation(values, results, pieces, is_full)
        followed = [warm for key in results if results[key].converged for warm in warm_starts[key]]
        resting = [it for it in known if not any(it.result is warm for warm in followed)]
        self._latest = _distinct([*pieces, *resting])
        return found

    def cuts(self, here: Evaluation, trial: Evaluation, scales: Array) -> list[Cut]:
        """Return the cut, on the way from here, of each disturbance that is lost at a trial."""
        cuts = []
        for key in (key for key, result in trial.results.items() if is_lost(result)):
            found = self.disturbances[key].edge(here.values, trial.values, scales, **self._left(1))
            self.add(found.counts, found.timings)
            if found.status is Status.BUDGET:
                raise self._spent()
            if found.outside is not None and found.gradient is not None:
                cuts.append(Cut(key, found.outside, -found.gradient))
        return cuts

    def _warm_starts(self, key: Hashable, known: list[Piece], values: Array) -> list[Result]:
        nominal = self.disturbances[key].nominal(values)
        own = sorted(
            (it.result for it in known if it.key == key), key=lambda it: forecast(it, nominal)
        )
        reach = self.tracking_ratio * abs(forecast(own[0], nominal)) if own else 0.0
        return [it for it in own if forecast(it, nominal) <= reach]

    def _pieces(self, key: Hashable, values: Array, result: Result) -> list[Piece]:
        positions = self.disturbances[key].positions
        return [
            Piece(key, values, it.margin, it.gradient[positions], it)
            for it in (result, *result.alternatives)
            if it.gradient is not None
        ]

    def _count(self, entry: Iteration) -> None:
        self._reporter.simulated(self.counts.simulations + entry.simulations, lambda: None)

    @property
    def _is_parallel(self) -> bool:
        """Whether workers take the disturbances. With only one, they take its starts."""
        room = self._limits.max_simulations
        is_short = room is not None and room - self.counts.simulations < len(self.disturbances)
        return self._jobs > 1 and len(self.disturbances) > 1 and not is_short

    def _in_parallel(
        self, values: Array, warm_starts: Mapping[Hashable, list[Result]], depth: Depth
    ) -> dict[Hashable, Result]:
        """Return the results of workers, but for those that their part of the budget cut short."""
        import cloudpickle
        import joblib

        limits = self._left(len(self.disturbances))
        try:
            tasks = [
                cloudpickle.dumps((disturbance, values, warm_starts[key], depth, limits))
                for key, disturbance in self.disturbances.items()
            ]
        except Exception as error:
            raise ValueError(
                f"jobs={self._jobs} needs problems and options that pickle ({cause(error)}): use "
                "jobs=1"
            ) from None
        deadline = None if limits["time_limit"] is None else time.time() + limits["time_limit"]
        work = (joblib.delayed(_search_packed)(task, os.getpid(), deadline) for task in tasks)
        found = dict(zip(self.disturbances, joblib.Parallel(self._jobs)(work), strict=True))
        for result in found.values():
            self.add(result.counts, result.timings)
        return {key: it for key, it in found.items() if it.status is not Status.BUDGET}

    def _left(self, searches: int) -> dict[str, Any]:
        """Return the limits of each of so many searches at once, or raise if nothing is left."""
        runs, seconds = self._limits.max_simulations, self._limits.time_limit
        runs = None if runs is None else (runs - self.counts.simulations) // searches
        seconds = None if seconds is None else seconds - self.timings.total
        if any(it is not None and it <= 0 for it in (runs, seconds)):
            raise self._spent()
        return {"max_simulations": runs, "time_limit": seconds}

    def _spent(self) -> SearchError:
        runs, seconds = self._limits.max_simulations, self._limits.time_limit
        is_runs = runs is not None and self.counts.simulations >= runs
        limit = f"limit of {runs} simulations" if is_runs else f"time limit of {seconds or 0:g} s"
        return SearchError(Status.BUDGET, f"the {limit} was reached: raise it")


def _search_packed(task: bytes, parent: int, deadline: float | None) -> Result:
    import cloudpickle

    if parent == os.getppid():
        exit_with(parent)
    disturbance, values, warm_starts, depth, limits = cloudpickle.loads(task)
    if deadline is not None:  # the task may have waited for its worker
        limits["time_limit"] = max(deadline - time.time(), np.finfo(float).tiny)
    found: Result = disturbance.search(values, warm_starts, depth, **limits)
    return found


def _distinct(pieces: list[Piece]) -> list[Piece]:
    """Drop each piece that resembles an earlier one."""
    kept: list[Piece] = []
    for piece in pieces:
        if not any(other.is_same_point(piece) for other in kept):
            kept.append(piece)
    return kept
