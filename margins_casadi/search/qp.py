"""The quadratic program of one SQP step, its back ends, and the check of their answers."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi._quiet import cause, quiet

# What makes each plugin silent, and accurate to about 1e-10.
PLUGIN_OPTIONS: dict[str, dict[str, Any]] = {
    "qpoases": {"printLevel": "none"},
    "osqp": {
        "osqp": {"verbose": False, "eps_abs": 1e-11, "eps_rel": 1e-11, "max_iter": 200_000},
        "warm_start_primal": False,
        "warm_start_dual": False,
    },
    "proxqp": {"proxqp": {"verbose": False, "eps_abs": 1e-11, "eps_rel": 0.0}},
    "highs": {
        "highs": {
            "output_flag": False,
            "qp_regularization_value": 0.0,
            "small_matrix_value": 1e-12,
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
        }
    },
    "daqp": {"daqp": {"primal_tol": 1e-11}},
    "piqp": {
        "piqp": {
            "verbose": False,
            "eps_abs": 1e-12,
            "eps_rel": 1e-13,
            "eps_duality_gap_abs": 1e-13,
            "eps_duality_gap_rel": 1e-14,
        }
    },
    "qrqp": {"print_iter": False, "print_header": False, "print_info": False},
    "ipqp": {"print_iter": False, "print_header": False, "print_info": False},
}
_ACCEPTED_ERROR = 1e-6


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


class QPError(RuntimeError):
    """A QP has no solution, or its back end did not find it."""


class Plugin:
    """A CasADi conic plugin."""

    def __init__(self, name: str, options: Mapping[str, Any], size: int) -> None:
        self.name = name
        options = _merged({"error_on_fail": False, **PLUGIN_OPTIONS.get(name, {})}, options)
        shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(1, size)}
        with quiet():
            if not ca.has_conic(name):
                raise ValueError(
                    f"unknown QP back end {name!r}: use closed_form, {', '.join(PLUGIN_OPTIONS)}, "
                    "another installed CasADi conic plugin, or an object with solve(qp)"
                )
            try:
                self._solver = ca.conic("qp", name, shapes, options)
            except RuntimeError as error:
                raise ValueError(f"{name} refused its options: {cause(error)}") from None

    def solve(self, qp: QP) -> Array:
        """Return the plugin's answer, whatever it claims about it."""
        data = {"h": qp.hessian, "g": qp.gradient, "a": qp.row[None], "lbx": qp.lower}
        try:
            with quiet():
                found = self._solver(**data, ubx=qp.upper, lba=qp.value, uba=qp.value)
        except RuntimeError as error:
            raise QPError(f"the QP back end {self.name} failed: {cause(error)}") from None
        return np.asarray(found["x"].full().ravel())


class ClosedForm:
    """The paper's formula. It knows no bounds, so qpOASES gets the QPs where one is active."""

    name = "closed_form"

    def __init__(self) -> None:
        self.fallback: Plugin | None = None

    def solve(self, qp: QP) -> Array:
        """Return the minimiser."""
        free, along = np.linalg.solve(qp.hessian, np.c_[-qp.gradient, qp.row]).T
        x = free + along * (qp.value - qp.row @ free) / (qp.row @ along)
        if ((qp.lower - 1e-12 <= x) & (x <= qp.upper + 1e-12)).all():
            return np.asarray(x)
        self.fallback = self.fallback or Plugin("qpoases", {}, x.size)
        return self.fallback.solve(qp)


def _merged(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(defaults)
    for key, value in given.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merged(merged[key], value) if nested else value
    return merged


def backend(qp: Any, options: Any, size: int) -> QPBackend:
    """Return the back end that the arguments ``qp`` and ``qp_options`` ask for."""
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f"qp_options must be a mapping, not {options!r}")
    if isinstance(qp, str) and qp != ClosedForm.name:
        return Plugin(qp, options or {}, size)
    if options:
        raise ValueError("qp_options go to a CasADi plugin: name one with qp=")
    if isinstance(qp, str):
        return ClosedForm()
    if isinstance(qp, type) or not isinstance(qp, QPBackend):
        raise ValueError(f"qp must be a back end's name or an instance with solve(qp), not {qp!r}")
    return qp


def name_of(solver: QPBackend) -> str:
    """Return a back end's name, for reports."""
    return solver.name if isinstance(solver, Plugin | ClosedForm) else type(solver).__qualname__


def solve_checked(solver: QPBackend, qp: QP) -> Array:
    """Return the back end's solution, if it meets the optimality conditions."""
    used = qp.row != 0
    ends = np.sort(qp.row[used] * np.array([qp.lower[used], qp.upper[used]]), axis=0).sum(axis=1)
    if not ends[0] - 1e-9 <= qp.value <= ends[1] + 1e-9:
        raise QPError("the QP is infeasible: the linearised boundary lies outside the bounds")
    # The back end gets copies, so that it cannot change what its answer is checked against.
    answer = solver.solve(copy.deepcopy(qp))
    who = f"the QP back end {name_of(solver)}"
    try:
        x = np.array(answer, dtype=float).reshape(qp.row.shape)
    except (TypeError, ValueError):
        raise QPError(f"{who} must return {qp.row.size} numbers, not {answer!r:.60}") from None
    error = _optimality_error(qp, x) if np.isfinite(x).all() else np.inf
    if not error <= _ACCEPTED_ERROR:
        raise QPError(
            f"{who} returned a wrong solution (error {error:.1e} in the optimality conditions): "
            "tighten its options or choose another"
        )
    return np.asarray(np.clip(x, qp.lower, qp.upper))


def _optimality_error(qp: QP, x: Array) -> float:
    slope = qp.hessian @ x + qp.gradient
    # The multiplier fits the free entries; if there are none, it is where one comes free.
    free = qp.row * ((x > qp.lower + 1e-6) & (x < qp.upper - 1e-6))
    used = np.abs(qp.row) > 1e-12
    multipliers = np.r_[free @ slope / (float(free @ free) or 1.0), slope[used] / qp.row[used]]
    moved = np.clip(x - slope + np.outer(multipliers, qp.row), qp.lower, qp.upper)
    stationarity = np.abs(moved - x).max(axis=1).min() / max(1, np.abs(qp.hessian).max())
    infeasibility = max(abs(qp.row @ x - qp.value), (qp.lower - x).max(), (x - qp.upper).max())
    return float(max(stationarity, infeasibility) / max(1, np.abs(x).max()))
