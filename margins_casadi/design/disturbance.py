"""One problem's margin at other values of some variables, warm-started from earlier answers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Literal

import numpy as np

from margins_casadi import _storage
from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Path
from margins_casadi.boundary.budget import Limits
from margins_casadi.boundary.candidate import Candidate
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.progress import Progress
from margins_casadi.boundary.ray import Guess
from margins_casadi.dynamics.branch import NoEquilibriumError
from margins_casadi.methods import choice, confirmation
from margins_casadi.methods.call import Call
from margins_casadi.methods.on_ray import first_on_ray
from margins_casadi.methods.safeguarded import Safeguarded, closest_points
from margins_casadi.methods.searches import search_for
from margins_casadi.problem import Problem
from margins_casadi.results import Result, Status
from margins_casadi.slicing import Slice, varied_in
from margins_casadi.verdicts.moving import moved

# What follows the warm starts: the user's starts, all the default ones, or none and no checks.
Depth = Literal["asked", "full", "local"]


def forecast(answer: Result, nominal: Array) -> float:
    """Return the distance that an answer's gradient predicts at another nominal value."""
    change = 0.0 if answer.gradient is None else answer.gradient @ (nominal - answer.nominal)
    return answer.margin + float(change)


class Disturbance:
    """A problem, the names of its `variables`, and the complete `options` of its searches.

    Attributes
    ----------
    forecast_error, min_forecast : float
        The relative error expected of the change that a gradient predicts, and the least fraction
        of the old distance that it may predict.
    """

    forecast_error, min_forecast = 0.1, 0.05

    def __init__(
        self, problem: Problem, variables: Sequence[str], options: Mapping[str, Any]
    ) -> None:
        self.problem, self.options = problem, dict(options)
        self.positions = [problem.names.index(name) for name in variables]
        self._method = choice.chosen(options["method"], options["epsilon"], options.get("starts"))
        self._is_led = type(self._method) is Safeguarded
        # Whatever is wrong with the options shows now, and not as a failure at some trial.
        call = self._call(problem, self.options, self._method, None)
        self.settings = call.settings
        self.units = dict(zip(call.space.names, call.space.units, strict=True))

    def nominal(self, values: Array) -> Array:
        """Return the nominal value of every parameter, given those of the variables."""
        nominal: Array = self.problem.nominal.copy()
        nominal[self.positions] = values
        return nominal

    def goes_as_deep(self, depth: Depth) -> bool:
        """Say whether a search of this depth is a full one."""
        if not self._is_led or depth == "full":
            return True
        return depth == "asked" and self.settings.get("starts") is None

    def search(
        self,
        values: Array,
        leads: Sequence[Result] = (),
        depth: Depth = "asked",
        *,
        jobs: int = 1,
        progress: Progress = None,
        **limits: Any,
    ) -> Result:
        """Return the result at some values of the variables, whether it converged or not.

        The `leads` are earlier answers to start from. `jobs` has no effect at present.
        """
        nominal, options = self.nominal(values), self.options | limits
        try:
            problem = moved(self.problem, nominal)
            if self._is_led:
                return self._led(problem, options, leads, depth, progress)
            return search_for(options)(problem, **options, progress=progress, error_on_fail=False)
        except NoEquilibriumError as error:
            return self._failed(Status.NO_EQUILIBRIUM, error, nominal)
        except ValueError as error:
            if np.array_equal(nominal, self.problem.nominal):
                raise
            # The statement holds at the problem's own values, so these are outside the model.
            return self._failed(Status.SOLVER_FAILURE, error, nominal)

    def edge(self, values: Array, lost: Array, scales: Array, **limits: Any) -> Result:
        """Find where the nominal value itself is lost, on the way from some values to lost ones.

        The result is in the variables alone. Its normal is None if there is none to be had.
        """
        names = [self.problem.names[i] for i in self.positions]
        problem = Slice(moved(self.problem, self.nominal(values)), names).problem
        options = (
            self.options | limits | {"vary": None, "metric": scales**-2, "tol": Bracket.coarse}
        )
        call = self._call(problem, options | {"direction": lost - values}, Safeguarded(), None)
        call.explains = False

        def search(oracle: Oracle) -> list[Candidate]:
            if not (ray := oracle.ray(Path.through(oracle.space, lost))).probe(1.0).lost:
                return [first_on_ray(oracle, call.settings["direction"], Safeguarded())]
            ray.come_back(0.5)
            crossing = ray.narrow_relative(ray.coarse).require_loss()
            return [Candidate(crossing.inside_run, crossing.outside_run, oracle.normal(crossing))]

        return call.result(search, error_on_fail=False)

    def _failed(self, status: Status, error: Exception, nominal: Array) -> Result:
        return Result(
            status=status,
            message=str(error),
            nominal=nominal,
            names=tuple(self.problem.names),
            settings=_storage.plain(self.settings),
            versions=dict(_storage.versions()),
        )

    def _led(
        self,
        problem: Problem,
        options: Mapping[str, Any],
        leads: Sequence[Result],
        depth: Depth,
        progress: Progress,
    ) -> Result:
        method = self._method
        assert isinstance(method, Safeguarded)
        if depth == "full":
            method = replace(method, starts=None)
        elif depth == "local":
            method = replace(method, starts=1, scan=False, poll=False)
        call = self._call(problem, options, method, progress)
        call.explains = depth != "local"

        def search(oracle: Oracle) -> list[Candidate]:
            start = oracle.require_nominal()
            guesses = [self._guess(oracle, lead, problem.nominal) for lead in leads]
            guesses = [it for it in guesses if not np.array_equal(it.p, start.p)]
            if (way := call.settings.get("direction")) is not None:
                return [first_on_ray(oracle, way, method, *guesses[:1], scans=depth != "local")]
            found = closest_points(oracle, method, guesses)
            if depth != "local":
                confirmation.require_closest(oracle, found[0])
            return found

        return call.result(search, error_on_fail=False)

    @staticmethod
    def _call(
        problem: Problem, options: Mapping[str, Any], method: choice.Method, progress: Progress
    ) -> Call:
        limits = Limits(*(options[item.name] for item in fields(Limits)))
        metric, integrator = options["metric"], options["integrator"]
        call = Call(problem, options["vary"], metric, limits, integrator, progress)
        call.use_method(options["method"], method, options["epsilon"])
        if "direction" in options:
            call.use_direction(options["direction"])
        else:
            call.use_backend(options["qp"], options["qp_options"])
            call.use_starts(method)
        return call

    def _guess(self, oracle: Oracle, lead: Result, nominal: Array) -> Guess:
        """Return where an earlier closest point should be now, as far as its gradient predicts."""
        assert lead.point is not None
        space, point, old = oracle.space, lead.point[varied_in(lead)], lead.nominal[varied_in(lead)]
        distance = max(forecast(lead, nominal), self.min_forecast * lead.margin)
        p = space.clip(space.nominal + (point - old) * distance / (lead.margin or 1.0))
        p = np.where(space.is_free(point), p, point)
        spread = self.forecast_error * abs(distance - lead.margin) / (distance or 1.0)
        return Guess(p, space.distance(p), space.distance(p), max(spread, oracle.tol))
