"""One call of a public search: its oracle, and the answer that each way of ending gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from margins_casadi import _storage
from margins_casadi._checks import Array
from margins_casadi._interrupts import interruptible, watched
from margins_casadi.boundary.budget import Budget, Limits
from margins_casadi.boundary.candidate import Candidate
from margins_casadi.boundary.evaluator import Evaluator, RecalibratedError
from margins_casadi.boundary.failure import SearchError, as_search_error
from margins_casadi.boundary.gradient import Gradients, NoGradientError
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.progress import Progress, Reporter
from margins_casadi.boundary.qp import QPBackend, name_of
from margins_casadi.boundary.space import Space
from margins_casadi.integrator import Integrator
from margins_casadi.methods import backends, choice
from margins_casadi.methods.options import directions_in
from margins_casadi.methods.paper import Paper
from margins_casadi.methods.safeguarded import Safeguarded
from margins_casadi.problem import Problem
from margins_casadi.results import Curve, Iteration, MarginError, Mechanism, Result, Status
from margins_casadi.slicing import Slice
from margins_casadi.verdicts.simulator import Simulator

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
        self._budget, self._slice = Budget(limits), (cut := Slice(problem, vary))
        self._reporter = Reporter(progress, self._widened_iterate)
        simulator = Simulator.of(cut.problem, integrator)
        self.space = Space(cut.problem, metric)
        self._evaluator = Evaluator(simulator, self.space, self._budget, self._reporter)
        # Whether a result gets its mechanism, which a design's trial has no use for.
        self.explains = True
        self._backend: QPBackend = backends.ClosedForm()
        self.settings: dict[str, Any] = {
            **vars(limits),
            "integrator": simulator.settings,
            **self.space.norm.settings,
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

    def use_starts(self, method: choice.Method, starts: Any = None) -> None:
        """Check the starts of a method against the problem, and record them."""
        given = method.starts if isinstance(method, Safeguarded) else starts
        self.settings["starts"] = directions_in(self.space, given)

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
        ending, answer = "stopped", None
        try:
            with interruptible(), watched(self._reporter.tick), watched(self._budget.check_time):
                while answer is None:
                    oracle = Oracle(self._evaluator, self._backend)
                    try:
                        with as_search_error(), suppress(RecalibratedError):
                            answer = search(oracle)
                    except SearchError as error:
                        answer = failed(error)
            ending = answer.status
        finally:
            self._reporter.close(str(ending))
        return oracle, answer

    def _with_loss(self, error: SearchError) -> tuple[str, Array | None]:
        """Return a failure's message, and the nearest confirmed loss, which bounds the margin."""
        lost = None if error.status is Status.NOMINAL_LOST else self._evaluator.confirmed_loss()
        if lost is None or error.status is not Status.BUDGET:
            return error.message, lost
        return f"{error.message}; a value at distance {self.space.distance(lost):.6g} is lost", lost

    def _results(self, oracle: Oracle, candidates: list[Candidate]) -> Result:
        mechanisms: Sequence[Mechanism | None] = [None] * len(candidates)
        if self.explains:
            oracle.stage("finding the mechanism")
            mechanisms = [self._evaluator.mechanism(it.inside, it.outside) for it in candidates]
        if (mechanism := mechanisms[0]) is not None:
            self._evaluator.note_if_fragile(candidates[0], mechanism)
        if self._slice.held:
            oracle.stage("finding the gradient")
        gradients = Gradients(self._evaluator, self._slice, use_adjoint=oracle.uses_adjoint)
        first, *others = map(partial(self._found, oracle, gradients), candidates, mechanisms)
        return replace(first, alternatives=tuple(others))

    def _found(
        self, oracle: Oracle, gradients: Gradients, found: Candidate, mechanism: Mechanism | None
    ) -> Result:
        point, margin, gradient = found.inside.p, self.space.distance(found.inside.p), None
        try:
            if "direction" in self.settings:
                gradient = gradients.on_ray(point, found)
            else:
                gradient = gradients.of_margin(point, found.corner or [found])
        except NoGradientError as error:
            oracle.notes.append(f"the point at distance {margin:.6g} has no gradient: {error}")
        return Result(
            status=Status.CONVERGED,
            **self._labels,
            margin=margin,
            point=self._widened(point),
            outside=self._widened(found.outside.p),
            normal=None if found.normal is None else self._slice.pad(found.normal),
            gradient=gradient,
            mechanism=mechanism,
            shares=self.space.contributions(point),
            history=self._widened_history(found.history),
        )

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
        notes, budget = [*oracle.notes, *self._evaluator.notes], self._budget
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
