"""The simulations of one search: their tolerances, their account, and those that were not safe."""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.boundary.budget import Budget
from margins_casadi.boundary.failure import Failure, open_verdict
from margins_casadi.boundary.progress import Reporter, logger
from margins_casadi.boundary.space import Space
from margins_casadi.model.numeric import power_of_ten
from margins_casadi.recovery.simulator import DEFAULT_RTOL, Simulator
from margins_casadi.results import Iteration, Status
from margins_casadi.simulation.run import Run, Verdict
from margins_casadi.trajectory import Outcome

# SUNDIALS refuses much less than this. A bracket stays above it, to leave room for a check.
TIGHTEST_RTOL, _TIGHTEST_BRACKET = 1e-13, 1e-12
# An error in a step can move the boundary by a thousand times as much, after many steps.
_ERROR_SHARE = 1e-3
# Less than this is asked for only once it has been seen to be needed.
_TIGHTEST_GUESS = 1e-11
# Runs at tighter tolerances than this place the boundary; looser ones only explore.
_FINE_RTOL = 3e-7
# Settling is judged at a thousandth of the excursion, which needs more accuracy than limits do.
_LOOSEST_TO_SETTLE, _LOOSEST = 1e-5, 1e-4
# A run that only explores may misplace the boundary by this share of its distance.
_EXPLORING = 0.2

Done = TypeVar("Done")


class Runs:
    """Makes the runs of one search, and remembers each value that did not recover."""

    def __init__(
        self, simulator: Simulator, space: Space, budget: Budget, reporter: Reporter
    ) -> None:
        self.simulator, self.space, self.budget, self.reporter = simulator, space, budget, reporter
        # How many times tighter the integrator has to be than was thought, to place the boundary.
        self.caution = 1.0
        self._unrecovered_runs: dict[bytes, tuple[Array, Verdict]] = {}
        self._last_recovered: Array | None = None
        # Gives what another process has done, by its arguments; that one `keeps_all` it does there.
        self.ready: Callable[[], dict[Hashable, Any]] = dict
        self.keeps_all = False

    def unless_ready(self, key: Hashable, work: Callable[[], Done]) -> Done:
        """Return the result of some work, which must depend on the `key` alone."""
        ready = self.ready()
        done: Done = ready[key] if key in ready else work()
        if self.keeps_all:
            ready[key] = done
        return done

    def rtol_for(self, width: float, p: Array) -> float:
        """Return an integrator tolerance that places the boundary near `p` well within `width`."""
        size = max(self.space.length(p), self.space.distance(p), SMALLEST)
        # A parameter's own size is the best guess of the change that matters to the states.
        size /= max(int(np.count_nonzero(p)), 1) ** 0.5
        wanted = power_of_ten(max(_ERROR_SHARE * width / size, _TIGHTEST_GUESS))
        if wanted < _FINE_RTOL:
            wanted = max(wanted / self.caution, _TIGHTEST_BRACKET)
        loosest = _LOOSEST_TO_SETTLE if self.simulator.model.settles else _LOOSEST
        return float(min(wanted, self.simulator.settings.rtol or 1.0, loosest))

    def loose_rtol(self, p: Array) -> float:
        """Return the integrator tolerance for a run that only explores."""
        return self.rtol_for(_EXPLORING * self.space.distance(p), p)

    def run(self, p: Array, rtol: float, *, brief: bool = True) -> Run:
        """Simulate. A solver failure is tried once more, with other steps."""
        for attempt in (rtol, rtol / 10 if rtol > DEFAULT_RTOL else rtol * 10):
            run = self.run_once(p, attempt, brief=brief)
            if run.verdict.outcome is not Outcome.SOLVER_FAILURE or not run.phases:
                break
        # A value is only run again to be more accurate, so the last word on it holds.
        self._unrecovered_runs.pop(p.tobytes(), None)
        if not run.recovered:
            self._unrecovered_runs[p.tobytes()] = (p, run.verdict)
        return run

    def run_once(self, p: Array, rtol: float | None, *, brief: bool = False) -> Run:
        """Simulate, and remember nothing. With no `rtol` this is the loose nominal run."""
        simulator = self.simulator
        with self.budget.spend("simulations"):
            if rtol is None:
                run = simulator.nominal_run
            else:
                key = p.tobytes(), rtol, brief
                run = self.unless_ready(key, partial(simulator.run, p, rtol, brief=brief))
        if logger.isEnabledFor(logging.DEBUG):
            where, verdict = self.space.distance(p), run.verdict
            text = "run at distance %.9g, rtol %g: %s (%s)"
            logger.debug(text, where, run.rtol, verdict.outcome, verdict.reason)
        if run.recovered:
            self._last_recovered = p
        self.reporter.simulated(self.budget.simulations, self._recovering)
        return run

    def with_motion(self, run: Run) -> Run:
        """Return a run with its trajectory, repeating it exactly if that was dropped."""
        return run if run.whole else self.run_once(run.p, run.rtol, brief=run.brief)

    @cached_property
    def nominal(self) -> Run:
        """A loose run at the nominal value, which must recover."""
        return self.check_nominal(None)

    def check_nominal(self, rtol: float | None) -> Run:
        """Simulate at the nominal value, and fail unless it recovers."""
        self.reporter.stage("checking the nominal value")
        run = self.run_once(self.space.nominal, rtol)
        if not run.recovered and run.rtol > self.simulator.rtol:
            run = self.run(self.space.nominal, self.simulator.rtol, brief=False)
        if run.lost:
            raise Failure(
                Status.NOMINAL_LOST,
                f"the nominal point does not recover ({run.verdict.reason}), so it has no margin: "
                "choose a nominal value that does, or a milder disturbance",
            )
        if not run.recovered:
            raise open_verdict(run.verdict, "at the nominal point")
        return run

    def nearest_unrecovered(self, ahead: Array | None = None) -> Array | None:
        """Return the nearest value that is lost or open; given a direction, of those `ahead`."""
        found = [p for p, _ in self._unrecovered_runs.values()]
        if ahead is not None:
            found = [p for p in found if (p - self.space.nominal) @ ahead > 0]
        return min(found, key=self.space.distance, default=None)

    def nearest_lost(self) -> Array | None:
        """Return the nearest value that is known to be lost."""
        found = [p for p, it in self._unrecovered_runs.values() if it.outcome is Outcome.LOST]
        return min(found, key=self.space.distance, default=None)

    def record(
        self,
        history: list[Iteration],
        p: Array,
        *,
        g: float = np.nan,
        halvings: int = 0,
        residual: float = np.nan,
    ) -> None:
        """Add an iterate to a history, and tell the caller of it."""
        entry = Iteration(
            p=p,
            distance=self.space.distance(p),
            G=g,
            step=self.space.length(p - history[-1].p) if history else 0.0,
            halvings=halvings,
            residual=residual,
            simulations=self.budget.simulations,
        )
        history.append(entry)
        self.reporter.iterate(entry)

    def _recovering(self) -> Iteration | None:
        if (p := self._last_recovered) is None:
            return None
        return Iteration(p=p, distance=self.space.distance(p), simulations=self.budget.simulations)
