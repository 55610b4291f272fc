"""The work of a search: how much it has done, and how much it may do."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from margins_casadi import _checks as check
from margins_casadi._interrupts import checkpoint
from margins_casadi.results import Counts, Timings

Work = Literal["simulations", "sensitivities", "qp"]
# From this tol on, the two sides of an answer could reach back to the nominal value.
_LOOSEST_TOL = 0.5


class BudgetSpentError(BaseException):
    """The whole search must stop. Like Ctrl-C, it gets past a method's ``except Exception``."""


@dataclass(frozen=True)
class Limits:
    """When a search stops, from its keywords of these names. None is no limit."""

    tol: float
    max_iterations: int
    max_simulations: int | None
    time_limit: float | None

    @staticmethod
    def checked(
        tol: float, max_iterations: int, max_simulations: int | None, time_limit: float | None
    ) -> Limits:
        """Return the limits that a user's arguments stand for."""
        return Limits(
            check.positive("tol", tol, below=_LOOSEST_TOL),
            check.count("max_iterations", max_iterations),
            None if max_simulations is None else check.count("max_simulations", max_simulations),
            None if time_limit is None else check.positive("time_limit", time_limit),
        )


class Budget:
    """Counts and times the work from when it is made, and stops the search at its limits."""

    def __init__(self, limits: Limits) -> None:
        self.limits, self._started = limits, time.perf_counter()
        self._counts: Counter[str] = Counter()
        self._seconds: defaultdict[str, float] = defaultdict(float)

    @contextmanager
    def spend(self, work: Work, count: int = 1) -> Iterator[None]:
        """Count and time a piece of work, unless it would be one simulation too many."""
        most = self.limits.max_simulations
        if work == "simulations" and most and self.simulations >= most:
            raise BudgetSpentError(f"the limit of {most} simulations was reached: raise it")
        checkpoint()
        started = time.perf_counter() - sum(self._seconds.values())
        self._counts[work] += count
        try:
            yield
        finally:
            # Work that was nested in this has been timed by itself.
            self._seconds[work] += time.perf_counter() - sum(self._seconds.values()) - started

    def check_time(self) -> None:
        """Raise if the time is up."""
        limit = self.limits.time_limit
        if limit is not None and self.elapsed > limit:
            raise BudgetSpentError(f"the time limit of {limit:g} s was reached: raise it")

    def is_ending(self, seconds: float) -> bool:
        """Say whether one simulation is left, or less than `seconds` and half the time limit."""
        most, limit = self.limits.max_simulations, self.limits.time_limit or float("inf")
        return self.simulations + 1 == most or self.elapsed + min(seconds, limit / 2) > limit

    @property
    def elapsed(self) -> float:
        """The seconds so far."""
        return time.perf_counter() - self._started

    @property
    def simulations(self) -> int:
        """The plain runs so far."""
        return self._counts["simulations"]

    @property
    def counts(self) -> Counts:
        """The work so far."""
        return Counts(
            simulations=self.simulations,
            sensitivities=self._counts["sensitivities"],
            qp_solves=self._counts["qp"],
        )

    @property
    def timings(self) -> Timings:
        """The time so far."""
        return Timings(total=self.elapsed, **self._seconds)
