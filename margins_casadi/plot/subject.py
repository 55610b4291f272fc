"""What a plot is of: the result that stands for a design, and a plane of two parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.designs import Design
from margins_casadi.plot import style
from margins_casadi.problem import Problem, require_problem
from margins_casadi.results import Curve, Result, weakest_first
from margins_casadi.slicing import Slice, varied_in
from margins_casadi.verdicts.moving import moved


def results_of(design: Design) -> Mapping[Any, Result]:
    """Return the results of a design that has some to draw."""
    if not design.results:
        raise ValueError(f"there is no margin to draw: {design.message}")
    return design.results


def weakest(answer: Result | Design) -> Result:
    """Return a result itself, or that of a design's weakest disturbance."""
    if not isinstance(answer, Design):
        return answer
    return answer.results[weakest_first(results_of(answer))[0]]


def problem_of(problems: Problem | Mapping[Any, Problem], answer: Result | Design) -> Problem:
    """Return the problem of `weakest`, at the nominal value that it was searched from."""
    result = weakest(answer)
    style.require_converged(result)
    if isinstance(answer, Design) and len(answer.results) > 1:
        key = weakest_first(answer.results)[0]
        if not isinstance(problems, Mapping) or key not in problems:
            raise ValueError(
                f"give the mapping of problems that the design was made for, with {key!r}; or one "
                "problem and its own entry of the design's results"
            )
        problems = problems[key]
    elif isinstance(answer, Design) and isinstance(problems, Mapping) and len(problems) == 1:
        (problems,) = problems.values()
    require_problem(problems)
    assert isinstance(problems, Problem)
    _require_same_parameters(problems, result)
    return moved(problems, result.nominal)


def _require_same_parameters(problem: Problem, answer: Result | Curve) -> None:
    if len(answer.names) != len(problem.names):
        raise ValueError(
            f"the {type(answer).__name__.lower()} has {len(answer.names)} parameters and the "
            f"problem {len(problem.names)}: give the problem that it was found for"
        )


class Plane:
    """The `problem` in the two parameters of a plot, which are at `axes` among all of them.

    They are those of `vary`, or else those that the curve or the result has varied.
    """

    def __init__(
        self, problem: Any, vary: Any, curve: Curve | None, result: Result | None = None
    ) -> None:
        require_problem(problem)
        if curve is not None:
            _require_same_parameters(problem, curve)
        if vary is None and (answer := curve or result) is not None:
            vary = [problem.names[i] for i in varied_in(answer)]
        cut = Slice(problem, vary)
        if len(cut.names) != 2:
            have = "the problem has" if not cut.held else "it has"
            raise ValueError(
                f"this plot needs exactly 2 parameters, but {have} {len(cut.names)}: choose two "
                "with vary=, or use plot.shares or plot.two_sides"
            )
        self.problem, self.axes, self._held = cut.problem, cut.varied, cut.held
        self._nominal = problem.nominal
        self.curve = None if curve is None else self._flat(curve)

    def holds(self, p: Array) -> bool:
        """Say whether a value of all the parameters lies in the plane."""
        return np.array_equal(p[self._held], self._nominal[self._held])

    def _flat(self, curve: Curve) -> Curve:
        """Return a curve in the plane's own two parameters, with the region on its left."""
        traced = varied_in(curve)
        if set(traced) != set(self.axes) or not self.holds(curve.nominal):
            raise ValueError(
                "the curve lies in another plane: trace it with the same vary=, and the same "
                "values of the other parameters"
            )
        points = curve.points[:: 1 if traced == self.axes else -1, self.axes]
        labels: dict[str, Any] = {"nominal": self.problem.nominal, "names": self.problem.names}
        return replace(curve, **labels, points=points, outside=None, history=(), settings={})
