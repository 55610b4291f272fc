"""The simulations of one search: their tolerances, and their account."""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.boundary.accuracy import SAFETY, GlobalError
from margins_casadi.boundary.budget import Budget, BudgetSpentError
from margins_casadi.boundary.failure import Failure, open_verdict
from margins_casadi.boundary.losses import Losses
from margins_casadi.boundary.progress import Reporter, logger
from margins_casadi.boundary.space import Space
from margins_casadi.numerics.functions import power_of_ten
from margins_casadi.results import Iteration, Status
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import DEFAULT_RTOL, Simulator

# SUNDIALS refuses much less than this. A bracket stays above it, to leave room for a check.
TIGHTEST_RTOL, _TIGHTEST_BRACKET = 1e-13, 1e-12
# A check of a run is made with this much more accuracy.
TIGHTER = 100.0
# The boundary's relative error is taken to be at least this many times rtol.
_LEAST_AMPLIFICATION = 1e3
# Less than this is asked for only once it has been seen to be needed.
_TIGHTEST_GUESS = 1e-11
# Runs at tighter tolerances than this place the boundary; looser ones only explore.
_FINE_RTOL = 3e-7
# Settling is judged at a thousandth of the excursion, which needs more accuracy than limits do.
_LOOSEST_TO_SETTLE, _LOOSEST = 1e-5, 1e-4
# A run that only explores may misplace the boundary by this share of its distance.
EXPLORING = 0.2

Done = TypeVar("Done")


class RecalibratedError(BaseException):
    """The runs so far have proved too loose, and the search must start again with better ones."""


class Evaluator:
    """Makes the runs of one search, and keeps their `losses`."""

    def __init__(
        self, simulator: Simulator, space: Space, budget: Budget, reporter: Reporter
    ) -> None:
        self.simulator, self.space, self.budget, self.reporter = simulator, space, budget, reporter
        # The boundary's relative error over rtol, and whether every run has to be a checked one.
        self.amplification, self.checks_all = _LEAST_AMPLIFICATION, False
        # Whether a run that only explores has been tested against a confirmed boundary.
        self.is_calibrated = False
        self.error, self.notes = GlobalError(), list[str]()
        self.losses, self._relies_on_unchecked = Losses(space), False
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
        wanted = max(width / size, _LEAST_AMPLIFICATION * _TIGHTEST_GUESS) / self.amplification
        wanted = max(power_of_ten(wanted), _TIGHTEST_BRACKET)
        loosest = _LOOSEST_TO_SETTLE if self.simulator.model.settles else _LOOSEST
        return float(min(wanted, self.simulator.settings.rtol or 1.0, loosest))

    def loose_rtol(self, p: Array) -> float:
        """Return the integrator tolerance for a run that only explores."""
        return self.rtol_for(EXPLORING * self.space.distance(p), p)

    def run(self, p: Array, rtol: float, *, brief: bool = True, checked: bool = False) -> Run:
        """Simulate. A solver failure is tried once more, with other steps.

        So is a loose recovery whose slack is less than its error, at a tighter tolerance.
        """
        if self.losses.reserve and self.budget.is_ending(self.losses.reserve):
            self.losses.confirm(self._is_lost)
        started = self.budget.elapsed
        for attempt in (rtol, rtol / 10 if rtol > DEFAULT_RTOL else rtol * 10):
            run = self.run_once(p, attempt, brief=brief, checked=checked)
            if run.verdict.outcome is not Outcome.SOLVER_FAILURE or not run.phases:
                break
        is_loose = run.recovered and run.rtol > _FINE_RTOL
        if is_loose and self.error.could_mislead(self.simulator, run):
            return self.run(p, run.rtol / TIGHTER, brief=brief)
        self.losses.add(run, self.budget.elapsed - started, is_confirmed=checked or not run.phases)
        if not self.checks_all and any(record.has_feature for record in run.phases):
            self.checks_all = True
            if self._relies_on_unchecked:
                self.start_again()
        self._relies_on_unchecked |= not run.checked
        return run

    def start_again(self, factor: float = 1.0) -> None:
        """Forget the verdicts so far, and raise; the boundary's error is a `factor` greater."""
        self.amplification *= factor
        self.losses.forget()
        self._relies_on_unchecked = False
        raise RecalibratedError

    def run_once(
        self, p: Array, rtol: float | None, *, brief: bool = False, checked: bool = False
    ) -> Run:
        """Simulate, and remember nothing. With no `rtol` this is the loose nominal run."""
        simulator, checked = self.simulator, checked or self.checks_all
        with self.budget.spend("simulations"):
            if rtol is None:
                run = simulator.nominal_run
            else:
                work = partial(
                    simulator.run, p, rtol, brief=brief, checked=checked, resolves=self.checks_all
                )
                run = self.unless_ready((p.tobytes(), rtol, brief, checked, self.checks_all), work)
        self.note(*simulator.notes(run))
        if logger.isEnabledFor(logging.DEBUG):
            where, verdict = self.space.distance(p), run.verdict
            text = "run at distance %.9g, rtol %g: %s (%s)"
            logger.debug(text, where, run.rtol, verdict.outcome, verdict.reason)
        if run.recovered:
            self._last_recovered = p
        self.reporter.simulated(self.budget.simulations, self._recovering)
        return run

    def note(self, *notes: str) -> None:
        """Keep some notes for the result, each once."""
        self.notes += [it for it in notes if it not in self.notes]

    def with_motion(self, run: Run) -> Run:
        """Return a run with its trajectory, repeating it exactly if that was dropped."""
        if run.whole:
            return run
        return self.run_once(run.p, run.rtol, brief=run.brief, checked=run.checked)

    @cached_property
    def _loose_nominal(self) -> Run:
        self.reporter.stage("checking the nominal value")
        return self.run_once(self.space.nominal, None)

    @cached_property
    def nominal(self) -> Run:
        """A loose run at the nominal value, which must recover.

        Where there are limits, its error is measured against a tighter run.
        """
        loose = self._loose_nominal
        if loose.recovered and loose.approach is None:
            return loose
        tight = self.check_nominal(loose.rtol / TIGHTER if loose.recovered else self.simulator.rtol)
        self.error = GlobalError.measured(self.simulator, loose, tight)
        self.amplification = max(self.amplification, SAFETY * self.error.amplification)
        return loose if loose.recovered and not self.checks_all else tight

    def check_nominal(self, rtol: float) -> Run:
        """Make a checked run at the nominal value, and fail unless it recovers."""
        _ = self._loose_nominal  # every run takes its scales from that, so it has to be counted
        run = self.run(self.space.nominal, rtol, brief=False, checked=True)
        if not run.recovered and run.rtol > self.simulator.rtol:
            run = self.run(self.space.nominal, self.simulator.rtol, brief=False, checked=True)
        if run.lost:
            raise Failure(
                Status.NOMINAL_LOST,
                f"the nominal point does not recover ({run.verdict.reason}), so it has no margin: "
                "choose a nominal value that does, or a milder disturbance",
            )
        if not run.recovered:
            raise open_verdict(run.verdict, "at the nominal point")
        return run

    def verified(self, run: Run) -> Run:
        """Return a tight checked run in place of a loose one that is to end a search.

        If its verdict is another, the search starts again.
        """
        rtol = min(self.simulator.rtol, max(run.rtol / TIGHTER, TIGHTEST_RTOL))
        tight = self.run(run.p, rtol, checked=True)
        if not ((tight.recovered and run.lost) or (tight.lost and run.recovered)):
            return tight
        if run.rtol > _TIGHTEST_BRACKET:
            self.start_again(TIGHTER)
        raise Failure(
            Status.INACCURATE,
            f"the fate of a run at distance {self.space.distance(run.p):.6g} changes with the "
            "integrator's tolerance, however tight that is: shorten the horizon",
        )

    def _is_lost(self, p: Array) -> bool:
        return self.run_once(p, self.simulator.rtol, brief=True, checked=True).lost

    def confirmed_loss(self) -> Array | None:
        """Return the nearest value that a checked run has lost, with what is left of the budget."""
        with suppress(BudgetSpentError):
            self.losses.confirm(self._is_lost)
        return self.losses.confirmed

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
