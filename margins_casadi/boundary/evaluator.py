"""Every run and sensitivity solve of one search: their tolerances, their cache and the budget."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi._interrupts import checkpoint
from margins_casadi.boundary.accuracy import GlobalError
from margins_casadi.boundary.budget import Budget, BudgetSpentError, Work
from margins_casadi.boundary.candidate import Face
from margins_casadi.boundary.failure import Failure, no_verdict
from margins_casadi.boundary.losses import Losses
from margins_casadi.boundary.norm import Norm
from margins_casadi.boundary.progress import Reporter, logger
from margins_casadi.boundary.sides import identify
from margins_casadi.boundary.space import Space
from margins_casadi.numerics.functions import power_of_ten
from margins_casadi.problem import Problem
from margins_casadi.results import Iteration, Mechanism, Status
from margins_casadi.sensitivity.derivatives import DerivativeError
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import DEFAULT_RTOL, Simulator

Done = TypeVar("Done")


class RecalibratedError(BaseException):
    """The runs so far have proved too loose, and the search must start again with better ones."""


class Evaluator:
    """Does the work of one search. Nothing else changes its state.

    An integrator tolerance rtol is taken to move the boundary by ``amplification * rtol``,
    relative to the parameters. The amplification is raised whenever a check shows it too low.

    Attributes
    ----------
    min_amplification : float
        The amplification with which a search begins.
    tightest : float
        The least rtol, since SUNDIALS refuses much less.
    loosest, loosest_to_settle : float
        The greatest rtol, for limits alone, and for runs that must settle.
    check_factor : float
        A run is checked by one that is this many times as accurate.
    fine_rtol : float
        Runs at least this tight place the boundary. Looser ones are weighed against their error.
    exploration : float
        The relative error in the boundary's distance that an exploring run may have.
    cache_size : int
        So many of the latest runs, and values of G, are kept. That covers a line search.
    """

    min_amplification, check_factor, exploration, cache_size = 1e3, 100.0, 0.2, 8
    tightest, fine_rtol, loosest_to_settle, loosest = 1e-13, 3e-7, 1e-5, 1e-4

    def __init__(
        self, simulator: Simulator, space: Space, budget: Budget, reporter: Reporter
    ) -> None:
        self.simulator, self.space, self.limits = simulator, space, budget.limits
        self._budget, self._reporter, self.stage = budget, reporter, reporter.stage
        # The user's tolerance if there is one, and that of `simulate`.
        self.given_rtol, self.default_rtol = simulator.settings.rtol, simulator.rtol
        # A bracket's runs stay above the tightest, to leave room for their check.
        self.tightest_bracket = 10 * self.tightest
        self._amplification, self._error = self.min_amplification, GlobalError()
        self._checks_all = self._relies_on_unchecked = self._is_calibrated = False
        self._losses = Losses(space)
        self._last_recovered: Callable[[], Iteration | None] = lambda: None
        self.nearest_unrecovered, self.notes = self._losses.nearest_unrecovered, list[str]()
        self._recent = lru_cache(self.cache_size)(self._integrate)

    def for_problem(self, problem: Problem, norm: Norm) -> Evaluator:
        """Return a silent evaluator of another problem, with this budget and this accuracy."""
        simulator = Simulator.of(problem, self.simulator.settings)
        other = Evaluator(simulator, Space(problem, norm), self._budget, Reporter(None))
        other._amplification, other._checks_all = self._amplification, self._checks_all
        _ = other._loose_nominal  # it sets the scales of the other runs
        return other

    @contextmanager
    def spend(self, work: Work, count: int = 1) -> Iterator[Simulator]:
        """Count and time a piece of work, and any runs that it makes for itself."""
        with self._budget.spend(work, count), self._counting_runs():
            yield self.simulator

    @contextmanager
    def _counting_runs(self) -> Iterator[None]:
        outer = self.simulator.account
        self.simulator.account = partial(self._budget.spend, "simulations")
        try:
            yield
        finally:
            self.simulator.account = outer

    def differentiate(self, solve: Callable[..., Done], *arguments: Any) -> Done | None:
        """Return the sensitivity solve ``solve(simulator, *arguments)``, or None if it fails."""
        with suppress(DerivativeError, np.linalg.LinAlgError):  # noqa: SIM117
            with self.spend("sensitivities") as simulator, np.errstate(all="ignore"):
                return solve(simulator, *arguments)
        return None

    def mechanism(self, inside: Run, outside: Run) -> Mechanism:
        """Return how recovery is lost between two neighbouring runs."""
        with self._counting_runs():
            return identify(self.simulator, self.with_motion(inside), self.with_motion(outside))

    def note_if_fragile(self, sides: Face, mechanism: Mechanism) -> None:
        """Note if `simulate`, at its default tolerance, does not tell an answer's sides apart.

        That can happen if they are very close, or if the motion beyond the boundary is chaotic.
        """
        inside, outside, rtol, length = (
            sides.inside,
            sides.outside,
            self.default_rtol,
            self.space.length,
        )
        error = self._error.safety * self.min_amplification * rtol * length(inside.p)
        may_be_chaotic = mechanism.kind in ("unidentified", "periodic_orbit")
        if inside.rtol == outside.rtol == rtol or not (
            may_be_chaotic or length(outside.p - inside.p) <= error
        ):
            return
        simulated = partial(self.run_once, rtol=rtol, checked=True)
        if not (simulated(inside.p).recovered and simulated(outside.p).lost):
            self.note(
                f"the fates of point and outside were found with rtol={inside.rtol:g}, and differ "
                "at the default tolerance"
            )

    def rtol_for(self, width: float, p: Array) -> float:
        """Return an integrator tolerance that places the boundary near `p` well within `width`."""
        size = max(self.space.length(p), self.space.distance(p), SMALLEST)
        # A parameter's own size is the best guess of the change that matters to the states.
        size /= max(int(np.count_nonzero(p)), 1) ** 0.5
        # There is room for a full check, until a check has raised the amplification.
        least = self.min_amplification * self.check_factor * self.tightest
        wanted = power_of_ten(max(width / size, least) / self._amplification)
        loosest = self.loosest_to_settle if self.simulator.model.settles else self.loosest
        return min(max(wanted, self.tightest_bracket), self.given_rtol or 1.0, loosest)

    def loose_rtol(self, p: Array) -> float:
        """Return the integrator tolerance for a run that only explores."""
        return self.rtol_for(self.exploration * self.space.distance(p), p)

    def tighter(self, rtol: float) -> float:
        """Return the tolerance with which to check a run."""
        return max(rtol / self.check_factor, self.tightest)

    def run(
        self, p: Array, rtol: float | None = None, *, brief: bool = True, checked: bool = False
    ) -> Run:
        """Simulate, by default loosely. A solver failure is tried once more, with other steps.

        So is a loose recovery whose slack is less than its error, at a tighter tolerance.
        """
        rtol, losses, started = rtol or self.loose_rtol(p), self._losses, self._budget.elapsed
        if losses.reserve and self._budget.is_ending(losses.reserve):
            losses.confirm(self._is_lost)
        for attempt in (rtol, rtol / 10 if rtol > DEFAULT_RTOL else rtol * 10):
            run = self.run_once(p, attempt, brief=brief, checked=checked)
            if run.verdict.outcome is not Outcome.SOLVER_FAILURE or not run.phases:
                break
        is_loose = run.recovered and run.rtol > self.fine_rtol
        if is_loose and self._error.could_mislead(self.simulator, run):
            return self.run(p, self.tighter(run.rtol), brief=brief)
        losses.add(run, self._budget.elapsed - started, is_confirmed=checked or not run.phases)
        if not self._checks_all and any(record.has_feature for record in run.phases):
            self._checks_all = True
            if self._relies_on_unchecked:
                self._start_again()
        self._relies_on_unchecked |= not run.checked
        return run

    def run_all(self, values: Sequence[Array], rtol: float | None = None) -> list[Run]:
        """Make independent brief runs, in any order. They come without their trajectories."""
        return [self.run(p, rtol).without_motion() for p in values]

    def run_once(self, p: Array, rtol: float, *, brief: bool = False, checked: bool = False) -> Run:
        """Simulate, with no second attempt, and draw no conclusion from the verdict."""
        checkpoint()
        how = p.tobytes(), rtol, brief, checked or self._checks_all, self._checks_all
        # A method's own runs are never brief, and always count, so that the budget ends its loops.
        return self._recent(*how) if brief else self._integrate(*how)

    def _integrate(self, p: bytes, rtol: float, brief: bool, checked: bool, resolves: bool) -> Run:
        with self.spend("simulations") as simulator:
            value = np.frombuffer(p).copy()
            run = simulator.run(value, rtol, brief=brief, checked=checked, resolves=resolves)
        return self._reported(run)

    def _reported(self, run: Run) -> Run:
        self.note(*self.simulator.notes(run))
        text, verdict = "run at distance %.9g, rtol %g: %s (%s)", run.verdict
        logger.debug(text, self.space.distance(run.p), run.rtol, verdict.outcome, verdict.reason)
        if run.recovered:
            self._last_recovered = partial(self._entry, run.p)
        self._reporter.simulated(self._budget.simulations, self._last_recovered)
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
        self.stage("checking the nominal value")
        with self.spend("simulations") as simulator:
            run = simulator.nominal_run
        return self._reported(run)

    @cached_property
    def nominal(self) -> Run:
        """A loose run at the nominal value, which must recover.

        Where there are limits, its error is measured against a tighter run.
        """
        loose = self._loose_nominal
        if loose.recovered and loose.approach is None:
            return loose
        rtol = self.tighter(loose.rtol) if loose.recovered else self.default_rtol
        tight = self.check_nominal(rtol)
        self._error = error = GlobalError.measured(self.simulator, loose, tight)
        self._amplification = max(self._amplification, error.safety * error.amplification)
        return loose if loose.recovered and not self._checks_all else tight

    def check_nominal(self, rtol: float) -> Run:
        """Make a checked run at the nominal value, and fail unless it recovers."""
        _ = self._loose_nominal  # every run takes its scales from that, so it has to be counted
        run = self.run(self.space.nominal, rtol, brief=False, checked=True)
        if not run.recovered and run.rtol > self.default_rtol:
            run = self.run(self.space.nominal, self.default_rtol, brief=False, checked=True)
        if run.lost:
            raise Failure(
                Status.NOMINAL_LOST,
                f"the nominal point does not recover ({run.verdict.reason}), so it has no margin: "
                "choose a nominal value that does, or a milder disturbance",
            )
        if not run.recovered:
            raise no_verdict(run, "at the nominal point")
        return run

    def check_features(self, p: Array) -> None:
        """Make a checked run. If it meets a narrow feature, every run is checked from then on."""
        if not self._checks_all:
            self.run(p, checked=True)

    def verified(self, run: Run) -> Run:
        """Return a tight checked run in place of a loose one that is to end a search.

        If the two verdicts conflict, the search starts again.
        """
        tight = self.run(run.p, min(self.default_rtol, self.tighter(run.rtol)), checked=True)
        if not ((tight.recovered and run.lost) or (tight.lost and run.recovered)):
            return tight
        if run.rtol > self.tightest_bracket:
            self._amplification *= self.check_factor
            self._start_again()
        raise Failure(
            Status.INACCURATE,
            f"the fate of a run at distance {self.space.distance(run.p):.6g} changes with the "
            "integrator's tolerance, however tight that is: shorten the horizon",
        )

    def calibrate(self, beyond: Array, distance: float) -> None:
        """Once, test an exploring run well `beyond` a boundary that is confirmed at a distance."""
        is_far = self.space.distance(beyond) >= (1 + self.exploration / 2) * distance
        if is_far and not self._is_calibrated:
            if (run := self.run(beyond)).recovered:
                self.verified(run)
            self._is_calibrated = True

    def is_false_loss(self, run: Run) -> bool:
        """Say whether a lost run recovers in a check. If so, later runs are that much tighter."""
        rtol = self.tighter(run.rtol)
        if is_false := rtol > 2 * self.tightest and self.run(run.p, rtol).recovered:
            self._amplification *= self.check_factor
        return is_false

    def _start_again(self) -> None:
        self._losses.forget()
        self._relies_on_unchecked = False
        raise RecalibratedError

    @property
    def lost(self) -> list[Array]:
        """The values that some run has lost, nearest first."""
        return self._losses.lost

    def _is_lost(self, p: Array) -> bool:
        return self.run_once(p, self.default_rtol, brief=True, checked=True).lost

    def confirmed_loss(self) -> Array | None:
        """Return the nearest value that a checked run has lost, with what is left of the budget."""
        with suppress(BudgetSpentError):
            self._losses.confirm(self._is_lost)
        return self._losses.confirmed

    def record(self, history: list[Iteration], p: Array, **fields: Any) -> None:
        """Add an iterate, with any more of its fields, to a history, and report it."""
        step = self.space.length(p - history[-1].p) if history else 0.0
        history.append(self._entry(p, step=step, **fields))
        self._reporter.iterate(history[-1])

    def _entry(self, p: Array, **fields: Any) -> Iteration:
        count = self._budget.simulations
        return Iteration(p=p, distance=self.space.distance(p), simulations=count, **fields)
