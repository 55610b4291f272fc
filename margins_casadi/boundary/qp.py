"""The quadratic program of one SQP step, and the check of a back end's answer."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.failure import QPError
from margins_casadi.numerics.qp import ON_BOUND as ON_BOUND
from margins_casadi.numerics.qp import ProgramError, QuadraticProgram


@dataclass(frozen=True, kw_only=True, eq=False)
class QP:
    """Minimise ``x @ hessian @ x / 2 + gradient @ x`` with ``row @ x == value``, within bounds.

    The problem is scaled: `row` has unit length and the solution's entries are of order 1.

    Attributes
    ----------
    hessian : ndarray, shape (m, m)
        Symmetric and positive definite.
    gradient, row : ndarray, shape (m,)
        The linear term, and the normal of the linearised boundary.
    value : float
        The right-hand side of the equality.
    lower, upper : ndarray, shape (m,)
        Bounds on x, infinite where there are none.
    """

    hessian: Array
    gradient: Array
    row: Array
    value: float
    lower: Array
    upper: Array


@runtime_checkable
class QPBackend(Protocol):
    """What ``qp=`` accepts besides a name: any object with this method."""

    def solve(self, qp: QP) -> Any:
        """Return the minimiser as a vector. It is checked before it is used."""


class Named:
    """One of our own back ends, which reports call by its `name`."""

    name: str


def name_of(solver: QPBackend) -> str:
    """Return a back end's name, for reports."""
    return solver.name if isinstance(solver, Named) else type(solver).__qualname__


def general_form(qp: QP) -> QuadraticProgram:
    """Return the same program, with its equation as a row between equal limits."""
    value = np.array([qp.value])
    return QuadraticProgram(
        hessian=qp.hessian,
        gradient=qp.gradient,
        rows=qp.row[None],
        row_lower=value,
        row_upper=value,
        lower=qp.lower,
        upper=qp.upper,
    )


def solve_checked(solver: QPBackend, qp: QP) -> Array:
    """Return the back end's solution, if it meets the optimality conditions."""
    used = qp.row != 0
    ends = np.sort(qp.row[used] * np.array([qp.lower[used], qp.upper[used]]), axis=0).sum(axis=1)
    if not ends[0] - ON_BOUND <= qp.value <= ends[1] + ON_BOUND:
        raise QPError("the QP is infeasible: the linearised boundary lies outside the bounds")
    try:
        # The back end gets copies, so that it cannot change what its answer is checked against.
        return general_form(qp).checked(solver.solve(copy.deepcopy(qp)), name_of(solver))[0]
    except ProgramError as error:
        raise QPError(str(error)) from None
