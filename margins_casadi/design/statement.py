"""The arguments of `optimize_design`, checked: its problems, variables, bounds and functions."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi import _checks as check
from margins_casadi._checks import Array
from margins_casadi._quiet import cause
from margins_casadi.problem import Problem
from margins_casadi.slicing import matching

# What a single problem is called among a design's results.
SINGLE = "problem"


class Smooth:
    """A user's function of the variables, with its derivatives. None has no entries."""

    def __init__(self, name: str, given: Callable[[Any], Any] | None, size: int) -> None:
        if given is not None and not callable(given):
            raise ValueError(f"{name} must be a function of the variables' vector, not {given!r}")
        x = ca.MX.sym("x", size)
        value = check.column(name, [] if given is None else _applied(name, given, x), ca.MX)
        check.require_only(name, value, {"the variables": x})
        self.size, weights = int(value.numel()), ca.MX.sym("weights", value.numel())
        self._value = ca.Function("value", [x], [value])
        self._slopes = ca.Function("slopes", [x], [ca.jacobian(value, x)])
        curvature = ca.hessian(ca.dot(weights, value), x)[0]
        self._curvature = ca.Function("curvature", [x, weights], [curvature])

    def __call__(self, values: Array) -> Array:
        """Return its entries."""
        return np.asarray(self._value(values).full().ravel())

    def slopes(self, values: Array) -> Array:
        """Return their Jacobian."""
        return np.asarray(self._slopes(values).full().reshape(self.size, values.size))

    def curvature(self, values: Array, weights: Array) -> Array:
        """Return the Hessian of their weighted sum, with zero for what is not finite."""
        found = self._curvature(values, weights).full()
        return np.where(np.isfinite(found), found, 0.0)

    def is_defined(self, values: Array) -> bool:
        """Say whether it and its first derivatives are finite."""
        return bool(np.isfinite(self(values)).all() and np.isfinite(self.slopes(values)).all())


def _applied(name: str, function: Callable[[Any], Any], x: ca.MX) -> Any:
    try:
        value = function(x)
    except Exception as error:
        raise ValueError(
            f"{name} failed on a CasADi vector of the {x.numel()} variables ({cause(error)}): "
            "index it by position, and use CasADi's functions"
        ) from error
    if value is None:
        raise ValueError(f"{name} must return an expression, but returned None")
    for part in value if isinstance(value, list | tuple) else [value]:
        if isinstance(part, ca.MX) and part.op() in (ca.OP_LE, ca.OP_LT, ca.OP_EQ):
            raise ValueError(f"{name} returned a comparison: for a <= b, return a - b")
    return value


class Statement:
    """A design problem. `start` is the first problem's nominal value, within the bounds."""

    def __init__(
        self,
        problems: Any,
        variables: Any,
        bounds: Any,
        cost: Any,
        at_least: Any,
        constraints: Any,
    ) -> None:
        self.problems = _named_problems(problems)
        self.names = _common_names(self.problems, variables)
        self.lower, self.upper = self._limits(bounds)
        self.notes: list[str] = []
        self.start = self._start()
        if cost is not None and at_least is None:
            raise ValueError("cost needs at_least: the margin that the cheapest design must keep")
        if cost is None and at_least is not None:
            raise ValueError(
                "at_least needs a cost to minimise, such as the squared change from the start; "
                "without both, the margin is maximised"
            )
        self.at_least = None if at_least is None else check.positive("at_least", at_least)
        self.cost = Smooth("cost", cost, len(self.names))
        self.constraints = Smooth("constraints", constraints, len(self.names))
        if cost is not None and self.cost.size != 1:
            raise ValueError(f"cost must return one number, not {self.cost.size}")
        for name, function in (("cost", self.cost), ("constraints", self.constraints)):
            if not function.is_defined(self.start):
                raise ValueError(
                    f"{name} or its derivative is not finite at the start, {self.start}: start "
                    "elsewhere, or write a norm as a sum of squares"
                )

    def cost_at(self, values: Array) -> float:
        """Return the cost, or NaN if there is none."""
        return float(self.cost(values)[0]) if self.cost.size else np.nan

    def _of_variables(self, problem: Problem, values: Array) -> Array:
        return values[[problem.names.index(name) for name in self.names]]

    def _limits(self, bounds: Any) -> tuple[Array, Array]:
        """Return the user's bounds, within those of every problem."""
        size = len(self.names)
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        if isinstance(bounds, Mapping):
            for pattern, pair in bounds.items():
                chosen = [self.names.index(it) for it in matching("bounds", pattern, self.names)]
                lower[chosen], upper[chosen] = _pair(f"bounds[{pattern!r}]", pair, len(chosen))
        elif bounds is not None:
            lower, upper = _pair("bounds", bounds, size)
        for problem in self.problems.values():
            if problem.bounds is not None:
                lower = np.maximum(lower, self._of_variables(problem, problem.bounds[0]))
                upper = np.minimum(upper, self._of_variables(problem, problem.bounds[1]))
        if (is_empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            raise ValueError(
                f"bounds leave {self.names[int(np.argmax(is_empty))]} no value: they must be "
                "(lower, upper), and overlap the problem's own"
            )
        return lower, upper

    def _start(self) -> Array:
        first, *others = (self._of_variables(it, it.nominal) for it in self.problems.values())
        if any(not np.array_equal(first, other) for other in others):
            self.notes.append("the problems differ in the variables, so the first gave the start")
        start: Array = np.clip(first, self.lower, self.upper)
        if not np.array_equal(start, first):
            self.notes.append("the start was moved within the bounds")
        return start


def _named_problems(problems: Any) -> dict[Hashable, Problem]:
    found = dict(problems) if isinstance(problems, Mapping) else {SINGLE: problems}
    if not found:
        raise ValueError("problems is empty: give at least one")
    for problem in found.values():
        if not isinstance(problem, Problem):
            raise ValueError(
                f"problems must be a Problem, or map names to Problems, but holds {problem!r:.60}"
            )
    if len(set(map(str, found))) < len(found):
        raise ValueError("two of the problems' names are the same as text: rename one")
    return found


def _common_names(problems: Mapping[Hashable, Problem], variables: Any) -> tuple[str, ...]:
    names = matching("variables", variables, next(iter(problems.values())).names)
    for key, problem in problems.items():
        if missing := [name for name in names if name not in problem.names]:
            raise ValueError(
                f"variables: the problem {key!r} has no parameter {missing[0]!r}, and every "
                "problem must have each of them"
            )
    return names


def _pair(name: str, given: Any, size: int) -> tuple[Array, Array]:
    try:
        lower, upper = given
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a pair (lower, upper), or a mapping of names to such, not {given!r}"
        ) from None
    return (
        check.vector(f"{name}: lower", lower, size, limit=-np.inf),
        check.vector(f"{name}: upper", upper, size, limit=np.inf),
    )
