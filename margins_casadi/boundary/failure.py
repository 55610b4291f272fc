"""The ways in which a search, or one of its starts, cannot go on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.budget import BudgetSpentError
from margins_casadi.dynamics.branch import NoEquilibriumError
from margins_casadi.results import Iteration, MarginError, Result, Status
from margins_casadi.sensitivity.derivatives import DerivativeError
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.run import Run


class SearchError(MarginError):
    """What ends a search without an answer, with the fields that its result can still have.

    It is a `MarginError` so that a user's method can catch it and go on.
    """

    def __init__(
        self, status: Status, message: str, *, point: Array | None = None, searched: float = np.nan
    ) -> None:
        super().__init__(Result(status=status, message=message, nominal=np.zeros(0), names=()))
        self.status, self.message, self.point, self.searched = status, message, point, searched
        self.history: tuple[Iteration, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        # An exception is unpickled by calling its class with `args`, which these do not take.
        return type(self).__new__, (type(self), *self.args), vars(self)


class Failure(SearchError):
    """The boundary cannot be followed here. Another start may do better."""


class SensitivityFailure(Failure):
    """A normal, G or DG could not be computed."""

    def __init__(self, message: str) -> None:
        super().__init__(Status.SOLVER_FAILURE, message)


class QPError(SearchError):
    """A QP has no solution, or its back end did not find it."""

    def __init__(self, message: str) -> None:
        super().__init__(Status.QP_FAILURE, message)


@contextmanager
def as_search_error() -> Iterator[None]:
    """Turn each error of the lower layers that ends a search into a `SearchError`."""
    try:
        yield
    except NoEquilibriumError as error:
        raise SearchError(Status.NO_EQUILIBRIUM, str(error)) from None
    except DerivativeError as error:
        raise SearchError(Status.SOLVER_FAILURE, str(error)) from None
    except BudgetSpentError as error:
        raise SearchError(Status.BUDGET, str(error)) from None


def no_verdict(run: Run, where: str, point: Array | None = None) -> Failure:
    """Return the failure caused by a run that was neither recovered nor lost."""
    verdict = run.verdict
    if verdict.outcome is Outcome.UNDECIDED:
        message = f"{where} a run is undecided ({verdict.reason}): it may or may not recover"
        return Failure(Status.UNDECIDED, message, point=point)
    message = (
        f"{where} the solver failed ({verdict.reason}): check the model there, or keep the "
        "search away with bounds="
    )
    return Failure(Status.SOLVER_FAILURE, message, point=point)


def no_boundary(distance: float, where: str, at_bounds: bool) -> Failure:
    """Return the failure of a search in which every run recovered."""
    limit = " (the bounds)" if at_bounds else ""
    return Failure(
        Status.NO_BOUNDARY,
        f"no boundary was found: all runs {where} recovered, the furthest at distance "
        f"{distance:.6g}{limit}",
        searched=distance,
    )


def too_tangled() -> Failure:
    """Return the failure of a search that finds a nearer loss before each of its answers."""
    return Failure(
        Status.JAMMED,
        "lost and recovering values interleave, so the boundary is too tangled to follow: the "
        "margin is at most the distance of outside; to untangle it, shorten the horizon",
    )
