"""The margin as a CasADi Function of some nominal values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from margins_casadi import _checks as check
from margins_casadi._callbacks import ColumnCallback
from margins_casadi._checks import Array
from margins_casadi.boundary.progress import Progress, Reporter
from margins_casadi.design.disturbance import Disturbance
from margins_casadi.design.surface import SmoothedMargin
from margins_casadi.methods.searches import complete_options, search_for
from margins_casadi.problem import Problem, require_problem
from margins_casadi.results import Result
from margins_casadi.slicing import matching


def margin_function(
    problem: Problem, variables: str | Sequence[str], **search_options: Any
) -> ca.Function:
    """Return the safety margin as a function of some nominal values, for `Opti` and `nlpsol`.

    The value and the derivative come from one search, and each search starts from the last
    answer. The other starts follow as in `safety_margin`; with ``starts=1`` they do not, which is
    several times faster but blind to another part of the boundary that comes nearer.

    The margin has kinks where two local answers tie, and a solver for smooth problems may stall
    there. `optimize_design` does not.

    Parameters
    ----------
    problem : Problem
        The system and its disturbance.
    variables : str or sequence of str
        The parameters whose nominal values are the input, as names or shell patterns. They need
        not be among those that ``vary`` lets move.
    **search_options
        The keywords of `safety_margin`, or, if ``direction`` is one, of `boundary_point`. A budget
        holds for each search. Only the safeguarded method has a warm start.

    Returns
    -------
    casadi.Function
        From a column of the variables to the margin. It gives NaN, so that a solver steps back,
        where the nominal value is lost or outside the bounds, or the search fails. Its ``result``
        is the last `Result`, which says why; ``names`` are the variables; and ``simulations``
        counts the runs so far.

    Raises
    ------
    ValueError
        If an argument is malformed.

    Notes
    -----
    Second derivatives are differences of the gradient, for one short search a variable. A search
    is noisy at the level of ``tol``, which would keep a solver from its own tolerance. So where
    a search agrees to ``tol`` with the Taylor expansion of an earlier one close by, that is given.
    """
    require_problem(problem)
    names = matching("variables", variables, problem.names)
    jobs, progress = check.jobs(search_options.pop("jobs", 1)), search_options.pop("progress", None)
    if search_options.pop("error_on_fail", False):
        raise ValueError("a margin function gives NaN for a failure: drop error_on_fail")
    Reporter(progress)  # refuses what is no bar or function
    options = complete_options(search_for(search_options), search_options)
    return _MarginFunction(SmoothedMargin(Disturbance(problem, names, options), jobs, progress))


class _Derivative(ColumnCallback):
    """The margin, its gradient or its Hessian, by the `order` of the derivative."""

    def __init__(self, surface: SmoothedMargin, order: int) -> None:
        each: list[Callable[[Array], Any]] = [surface.margin, surface.gradient, surface.hessian]
        self._surface, self._order, self._is_last = surface, order, order == len(each) - 1
        size = surface.size
        shape = (size if order else 1, size if self._is_last else 1)
        super().__init__(each[order].__name__, each[order], "values", size, shape)

    def has_jacobian(self, *_: Any) -> bool:
        return not self._is_last

    def derivative(self, column: ca.MX) -> Any:
        return _Derivative(self._surface, self._order + 1)(column).T


class _MarginFunction(_Derivative):
    """What `margin_function` returns. A pickle holds its arguments, and none of its answers."""

    def __init__(self, surface: SmoothedMargin) -> None:
        super().__init__(surface, 0)

    @property
    def names(self) -> tuple[str, ...]:
        """The variables, in order."""
        disturbance = self._surface.disturbance
        return tuple(disturbance.problem.names[i] for i in disturbance.positions)

    @property
    def result(self) -> Result | None:
        """The search behind the last evaluation, or None if that had none."""
        return self._surface.result

    @property
    def simulations(self) -> int:
        """The plain runs of all its searches."""
        return self._surface.simulations

    def __reduce__(self) -> tuple[Any, ...]:
        surface = self._surface
        return _rebuilt, (surface.disturbance, surface.jobs, surface.progress)


def _rebuilt(disturbance: Disturbance, jobs: int, progress: Progress) -> ca.Function:
    return _MarginFunction(SmoothedMargin(disturbance, jobs, progress))
