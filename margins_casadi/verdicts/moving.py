"""A problem at another nominal value, with its operating point kept on the same branch."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.dynamics.branch import BranchEnd, NoEquilibriumError
from margins_casadi.dynamics.steady_state import OperatingPoint
from margins_casadi.numerics.functions import EPSILON
from margins_casadi.problem import Problem
from margins_casadi.verdicts.simulator import Simulator


def moved(problem: Problem, nominal: Array) -> Problem:
    """Return the problem at another nominal value.

    `Problem.replace` would solve from the old guesses, and could land on another branch.

    Raises
    ------
    NoEquilibriumError
        If the branch ends on the way there.
    """
    if np.array_equal(nominal, problem.nominal):
        return problem
    model, plain = Simulator.of(problem, None).model, problem.replace(nominal=nominal)
    try:
        with np.errstate(all="ignore"):
            point = model.at(nominal)
    except NoEquilibriumError:
        return plain  # there is no branch to keep to
    if isinstance(point, BranchEnd):
        how = "vanishes in a fold" if point.folded else "could not be followed"
        raise NoEquilibriumError(
            f"the equilibrium {how} on the way from the problem's nominal value"
        )
    if problem.equilibrium is None:
        return plain

    def guessed(state: Array) -> Problem:
        guesses = {"z_guess": state[model.nx :], "c_guess": point.q[model.m :]}
        return plain.replace(equilibrium=state[: model.nx], **guesses)

    if np.array_equal(point.before, point.equilibrium):
        return guessed(point.before)
    # One guess must lead to both the equilibrium before the disturbance and the one after it.
    states = (point.before, point.equilibrium, (point.before + point.equilibrium) / 2)
    tried = []
    for candidate in [*map(guessed, states), plain]:
        tried.append((_mismatch(candidate, point), candidate))
        if tried[-1][0] <= EPSILON ** (3 / 8):
            break
    return min(tried, key=lambda it: it[0])[1]


def _mismatch(problem: Problem, wanted: OperatingPoint) -> float:
    """Return how far a problem's operating point is from another, for their size."""
    model = Simulator.of(problem, None).model
    try:
        with np.errstate(all="ignore"):
            point = model.point(model.branch.origin, problem.nominal)
    except ValueError:
        return np.inf
    found, right = (np.r_[it.before, it.equilibrium] for it in (point, wanted))
    return float(np.abs(found - right).max() / (np.abs(right).max() + SMALLEST))
