"""SciPy's COBYQA and COBYLA as rivals of `optimize_design`, on the very searches that it uses.

So a rival makes the same first search, and after that only follows the known closest
points, each from a forecast. It is not charged for the gradients that make those forecasts.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

import margins_casadi as mc
from margins_casadi.boundary.budget import Limits
from margins_casadi.boundary.progress import Reporter
from margins_casadi.design.disturbance import Disturbance
from margins_casadi.design.margins import Evaluation, Margins
from margins_casadi.design.statement import Statement
from margins_casadi.methods.searches import complete_options, search_for

Goal = Callable[[Any, float], bool]
# The first trust region, as a fraction of each variable's range. It is that of `optimize_design`.
_RADIUS = 0.25


class _CaughtUpError(Exception):
    """The goal is reached."""


class _BudgetError(Exception):
    """The simulations are spent."""


def _for_gradients(result: mc.Result) -> int:
    """Return the runs that a local search made after it had confirmed its last point."""
    ends = [it.history[-1].simulations for it in (result, *result.alternatives) if it.converged]
    return result.counts.simulations - max(ends, default=result.counts.simulations)


class Rival:
    """One run of a SciPy method within a `budget` of simulations. `trials` has each one made."""

    def __init__(
        self, problems: Any, variables: Any, bounds: Any, budget: int, **search_options: Any
    ) -> None:
        self._statement = statement = Statement(problems, variables, bounds, None, None, None)
        options = complete_options(search_for(search_options), search_options)
        disturbances = {
            key: Disturbance(problem, statement.names, options)
            for key, problem in statement.problems.items()
        }
        limits = Limits.checked(options["tol"], options["max_iterations"], None, None)
        self._margins = Margins(disturbances, limits, 1, Reporter(None))
        self._known: dict[bytes, Evaluation] = {}
        self._budget, self._waived = budget, 0
        self.trials: list[dict[str, Any]] = []

    @property
    def simulations(self) -> int:
        """The simulations so far."""
        return self._margins.counts.simulations - self._waived

    def greatest(self, goal: Goal, method: str) -> bool:
        """Maximise the least margin, and say whether the goal was reached."""
        return self._minimise(lambda x: -self._each(self._values(x), goal).min(), method)

    def cheapest(self, cost: Callable[[Any], float], at_least: float, goal: Goal) -> bool:
        """Minimise a cost by COBYQA, with a constraint for each disturbance."""
        kept = NonlinearConstraint(lambda x: self._each(self._values(x), goal), at_least, np.inf)
        return self._minimise(lambda x: cost(self._values(x)), "COBYQA", constraints=[kept])

    def _values(self, fractions: Any) -> Any:
        """Return the variables at fractions of their ranges. SciPy's scaling omits constraints."""
        lower, upper = self._statement.lower, self._statement.upper
        return lower + np.clip(fractions, 0, 1) * (upper - lower)

    def _minimise(self, objective: Callable[[Any], Any], method: str, **settings: Any) -> bool:
        lower, upper = self._statement.lower, self._statement.upper
        start = (self._statement.start - lower) / (upper - lower)
        names = {"COBYQA": ("initial_tr_radius", "maxfev"), "COBYLA": ("rhobeg", "maxiter")}
        settings["options"] = dict(zip(names[method], (_RADIUS, self._budget), strict=True))
        settings |= {"method": method, "bounds": Bounds(0 * start, 0 * start + 1)}
        try:
            with suppress(_BudgetError):
                minimize(objective, start, **settings)
        except _CaughtUpError:
            return True
        return False

    def _each(self, values: Any, goal: Goal) -> Any:
        """Return each disturbance's margin. One that is lost, or whose search fails, has none."""
        if values.tobytes() not in self._known:
            good = [it for it in self._known.values() if it.failure is None]
            near = min(good, key=lambda it: np.linalg.norm(it.values - values), default=None)
            found = self._margins.at(values.copy(), "local" if near else "asked", near)
            self._known[values.tobytes()] = found
            self._waived += sum(map(_for_gradients, found.results.values())) if near else 0
            margin = 0.0 if found.failure else found.margin
            self.trials.append(
                {"values": found.values, "margin": margin, "simulations": self.simulations}
            )
            if self.simulations > self._budget:
                raise _BudgetError
            if goal(values, margin):
                raise _CaughtUpError
        results = self._known[values.tobytes()].results.values()
        return np.array([it.margin if it.converged else 0.0 for it in results])
