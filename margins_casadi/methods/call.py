"""One call of a public search: its oracle, and the answer that each way of ending gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from margins_casadi import _storage
from margins_casadi._checks import Array
from margins_casadi._interrupts import interruptible, watched
from margins_casadi.boundary.budget import Budget, BudgetSpentError, Limits
from margins_casadi.boundary.evaluator import Evaluator, RecalibratedError
from margins_casadi.boundary.failure import SearchError
from margins_casadi.boundary.gradient import Gradients, NoGradientError
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.progress import Progress, Reporter
from margins_casadi.boundary.qp import QPBackend, name_of
from margins_casadi.boundary.sides import identify
from margins_casadi.boundary.space import Space
from margins_casadi.dynamics.branch import NoEquilibriumError
from margins_casadi.integrator import Integrator
from margins_casadi.methods import backends, choice
from margins_casadi.methods.candidate import Candidate
from margins_casadi.methods.paper import Paper
from margins_casadi.problem import Problem
from margins_casadi.results import Curve, Iteration, MarginError, Mechanism, Result, Status
from margins_casadi.sensitivity.derivatives import DerivativeError
from margins_casadi.slicing import Slice
from margins_casadi.verdicts.simulator import Simulator

# Sides that are this many default rtol apart, relative to p, keep their fates at that tolerance.
_STURDY_GAP = 1e4

Answer = TypeVar("Answer", Result, Curve)


class Call:
    """Runs a search for its answer. `settings` are the arguments that the answer records.

    The search knows only the parameters that vary, and its answer gets the others here.
    """

    def __init__(
        self,
        problem: Problem,
        vary: Any,
        metric: Any,
        limits: Limits,
        integrator: Integrator | None,
        progress: Progress,
    ) -> None:
        budget = Budget(limits)
        self._slice = cut = Slice(problem, vary)
        reporter = Reporter(progress, self._widened_iterate)
        simulator = Simulator.of(cut.problem, integrator)
        self.space = space = Space(simulator.problem, metric)
        # Whether a result gets its mechanism, which a design's trial has no use for.
        self.explains = True
        self._backend: QPBackend = backends.ClosedForm()
        self._runs = Evaluator(simulator, space, budget, reporter)
        diagonal = np.diag(space.metric)
        self.settings: dict[str, Any] = {
            **vars(limits),
            "integrator": simulator.settings,
            "metric": diagonal if np.array_equal(np.diag(diagonal), space.metric) else space.metric,
        }
        if vary is not None:
            self.settings["vary"] = cut.names

    def use_method(self, given: str | choice.Method, method: choice.Method, epsilon: Any) -> None:
        """Record a method, and its fields if it was `given` as an object."""
        epsilon = method.epsilon if isinstance(method, Paper) else epsilon
        self.settings |= {"method": choice.name_of(method), "epsilon": epsilon}
        if not isinstance(given, str):
            self.settings["method_options"] = _storage.plain(choice.fields_of(method))

    def use_backend(self, qp: str | QPBackend | None, options: Mapping[str, Any] | None) -> None:
        """Choose the QP back end, and record it."""
        self._backend = backends.backend(qp, options, self.space.m, bounded=self.space.bounded)
        self.settings |= {"qp": name_of(self._backend), "qp_options": options}

    def use_direction(self, direction: Any) -> Array:
        """Return the ray of a search with length 1, and record it."""
        if direction is None and self.space.m > 1:
            raise ValueError(f"give a direction: a vector, or one of {', '.join(self.space.names)}")
        way = self.space.direction("direction", 1 if direction is None else direction)
        self.settings["direction"] = way
        return way

    def result(self, search: Callable[[Oracle], list[Candidate]], error_on_fail: bool) -> Result:
        """Return the first candidate as a result, with the others as its alternatives."""
        oracle, found = self._attempt(lambda it: self._results(it, search(it)), self._failed_result)
        alternatives = tuple(self._signed(oracle, it) for it in found.alternatives)
        found = self._signed(oracle, replace(found, alternatives=alternatives))
        return _delivered(found, error_on_fail)

    def curve(self, search: Callable[[Oracle], Curve], error_on_fail: bool) -> Curve:
        """Return the curve of a trace."""
        found = self._attempt(lambda it: self._widened_curve(search(it)), self._failed_curve)
        return _delivered(self._signed(*found), error_on_fail)

    def _attempt(
        self, search: Callable[[Oracle], Answer], failed: Callable[[SearchError], Answer]
    ) -> tuple[Oracle, Answer]:
        """Run a search within its budget, and turn each way in which it can fail into an answer."""
        runs, ending, answer = self._runs, "stopped", None
        outer = runs.simulator.account
        runs.simulator.account = partial(runs.budget.spend, "simulations")
        try:
            with interruptible(), watched(self._tick):
                while answer is None:
                    oracle = Oracle(runs, self._backend)
                    try:
                        with suppress(RecalibratedError):
                            answer = search(oracle)
                    except SearchError as error:
                        answer = failed(error)
                    except NoEquilibriumError as error:
                        answer = failed(SearchError(Status.NO_EQUILIBRIUM, str(error)))
                    except DerivativeError as error:
                        answer = failed(SearchError(Status.SOLVER_FAILURE, str(error)))
                    except BudgetSpentError as error:
                        answer = failed(SearchError(Status.BUDGET, str(error)))
            ending = answer.status
        finally:
            runs.simulator.account = outer
            runs.reporter.close(str(ending))
        return oracle, answer

    def _tick(self) -> None:
        self._runs.reporter.tick()
        self._runs.budget.check_time()

    def _with_loss(self, error: SearchError) -> tuple[str, Array | None]:
        """Return a failure's message, and the nearest confirmed loss, which bounds the margin."""
        lost = None if error.status is Status.NOMINAL_LOST else self._runs.confirmed_loss()
        if lost is None or error.status is not Status.BUDGET:
            return error.message, lost
        return f"{error.message}; a value at distance {self.space.distance(lost):.6g} is lost", lost

    def _results(self, oracle: Oracle, candidates: list[Candidate]) -> Result:
        mechanisms: Sequence[Mechanism | None] = [None] * len(candidates)
        if self.explains:
            mechanisms = self._mechanisms(oracle, candidates)
        if self._slice.held:
            self._runs.reporter.stage("finding the gradient")
        gradients = Gradients(oracle, self._slice)
        first, *others = (
            self._found(candidate, mechanism, self._gradient(oracle, gradients, candidate))
            for candidate, mechanism in zip(candidates, mechanisms, strict=True)
        )
        return replace(first, alternatives=tuple(others))

    def _mechanisms(self, oracle: Oracle, candidates: list[Candidate]) -> list[Mechanism]:
        runs = self._runs
        runs.reporter.stage("finding the mechanism")
        found = [
            identify(runs.simulator, runs.with_motion(it.inside), runs.with_motion(it.outside))
            for it in candidates
        ]
        if self._is_fragile(candidates[0], found[0]):
            oracle.notes.append(
                f"the fates of point and outside were found with rtol={candidates[0].inside.rtol:g}"
                ", and differ at the default tolerance"
            )
        return found

    def _gradient(self, oracle: Oracle, gradients: Gradients, candidate: Candidate) -> Array | None:
        point = candidate.inside.p
        try:
            if "direction" in self.settings:
                return gradients.on_ray(point, *candidate.faces)
            return gradients.of_margin(point, candidate.faces)
        except NoGradientError as error:
            distance = self.space.distance(point)
            oracle.notes.append(f"the point at distance {distance:.6g} has no gradient: {error}")
            return None

    def _found(
        self, candidate: Candidate, mechanism: Mechanism | None, gradient: Array | None
    ) -> Result:
        space, point = self.space, candidate.inside.p
        return Result(
            status=Status.CONVERGED,
            **self._labels,
            margin=space.distance(point),
            point=self._widened(point),
            outside=self._widened(candidate.outside.p),
            normal=None if candidate.normal is None else self._slice.pad(candidate.normal),
            gradient=gradient,
            mechanism=mechanism,
            shares=space.shares(point),
            history=self._widened_history(candidate.history),
        )

    def _is_fragile(self, candidate: Candidate, mechanism: Mechanism) -> bool:
        """Say whether `simulate`, at its default tolerance, would not tell the two sides apart.

        That can happen if they are very close, or if the motion beyond the boundary is chaotic.
        """
        runs, space, rtol = self._runs, self.space, self._runs.simulator.rtol
        point, outside = candidate.inside.p, candidate.outside.p
        may_be_chaotic = mechanism.kind in ("unidentified", "periodic_orbit")
        is_close = space.length(outside - point) <= _STURDY_GAP * rtol * space.length(point)
        is_checked = candidate.inside.rtol == candidate.outside.rtol == rtol
        if is_checked or not (may_be_chaotic or is_close):
            return False
        simulated = partial(runs.run_once, rtol=rtol, checked=True)
        return not (simulated(point).recovered and simulated(outside).lost)

    def _failed_result(self, error: SearchError) -> Result:
        message, lost = self._with_loss(error)
        return Result(
            status=error.status,
            message=message,
            **self._labels,
            point=self._widened(error.point),
            outside=self._widened(lost),
            searched=error.searched,
            history=self._widened_history(error.history),
        )

    def _failed_curve(self, error: SearchError) -> Curve:
        return Curve(status=error.status, message=self._with_loss(error)[0], **self._labels)

    @property
    def _labels(self) -> dict[str, Any]:
        whole = self._slice.whole
        return {"nominal": whole.nominal, "names": tuple(whole.names)}

    def _widened(self, p: Array | None) -> Array | None:
        return None if p is None else self._slice.widen(p)

    def _widened_iterate(self, entry: Iteration) -> Iteration:
        is_whole = self._slice.problem is self._slice.whole
        return entry if is_whole else replace(entry, p=self._slice.widen(entry.p))

    def _widened_history(self, history: tuple[Iteration, ...]) -> tuple[Iteration, ...]:
        return tuple(map(self._widened_iterate, history))

    def _widened_curve(self, curve: Curve) -> Curve:
        return replace(
            curve,
            **self._labels,
            points=self._slice.widen(curve.points),
            outside=self._widened(curve.outside),
            history=tuple(map(self._widened_history, curve.history)),
        )

    def _signed(self, oracle: Oracle, answer: Answer) -> Answer:
        """Add to an answer what holds for the whole search: its work, notes and settings."""
        notes, budget = [*oracle.notes, *self._runs.notes], self._runs.budget
        if isinstance(self._backend, backends.ClosedForm) and self._backend.fallback:
            notes.append("qpOASES solved the QPs in which a bound was active")
        return replace(
            answer,
            counts=budget.counts,
            timings=budget.timings,
            notes=tuple(notes),
            settings=_storage.plain(self.settings),
            versions=dict(_storage.versions()),
        )


def _delivered(answer: Answer, error_on_fail: bool) -> Answer:
    if error_on_fail and not answer.converged:
        raise MarginError(answer)
    return answer
