"""Convex quadratic and linear programs: CasADi's conic plugins, and a check of any solution.

Plugins report success on infeasible programs and on NaN, so their status is never read.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import lsq_linear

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
            "qp_iteration_limit": 10_000,  # it can cycle on a degenerate QP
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
if ca.CasadiMeta.version().startswith("3.7."):  # its HiGHS always regularises, by 1e-7
    del PLUGIN_OPTIONS["highs"]["highs"]["qp_regularization_value"]
# The distance within which a solution of order 1, at that accuracy, lies on a constraint.
ON_BOUND = 1e-9


class ProgramError(RuntimeError):
    """A solver failed, or returned what is not the minimiser."""


@dataclass(frozen=True, kw_only=True, eq=False)
class QuadraticProgram:
    """Minimise ``x @ hessian @ x / 2 + gradient @ x`` under linear constraints.

    The caller scales it: the rows have unit length, and the gradient and x are of order 1.

    Attributes
    ----------
    hessian, gradient : ndarray
        The objective. The Hessian is positive semidefinite, and zero for a linear program.
    rows, row_lower, row_upper : ndarray
        ``row_lower <= rows @ x <= row_upper``. Equal limits state an equation.
    lower, upper : ndarray
        Bounds on x. Any limit or bound may be infinite.
    tolerance : float
        The greatest `kkt_error` of a solution that is accepted.
    """

    hessian: Array
    gradient: Array
    rows: Array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    tolerance: float = 1e-6

    def kkt_error(self, x: Array) -> tuple[float, Array]:
        """Return the relative residual of the KKT conditions at x, and the rows' multipliers.

        The multipliers y minimise ``|hessian @ x + gradient + A.T @ y|`` over the constraints A
        that are active to `tolerance`, with y >= 0 at an upper limit and y <= 0 at a lower one.
        """
        if not np.isfinite(x).all():
            return np.inf, np.zeros(len(self.rows))
        matrix, size = np.vstack([self.rows, np.eye(x.size)]), max(1.0, np.abs(x).max())
        below = (np.r_[self.row_lower, self.lower] - matrix @ x) / size
        above = (matrix @ x - np.r_[self.row_upper, self.upper]) / size
        at_lower, at_upper = below >= -self.tolerance, above >= -self.tolerance
        slope, multipliers = self.hessian @ x + self.gradient, np.zeros(len(matrix))
        if (active := at_lower | at_upper).any():
            signs = np.where(at_lower, -np.inf, 0)[active], np.where(at_upper, np.inf, 0)[active]
            # Nearly parallel rows make the fit flat, so SciPy's own tol would end it early.
            fit = lsq_linear(matrix[active].T, -slope, signs, "bvls", float(np.finfo(float).eps))
            multipliers[active] = fit.x
        residual = np.abs(slope + multipliers @ matrix).max() / max(1, np.abs(self.hessian).max())
        return float(max(residual / size, below.max(), above.max())), multipliers[: len(self.rows)]

    def checked(self, answer: Any, solver: str) -> tuple[Array, Array]:
        """Return a named solver's answer and the rows' multipliers, or raise `ProgramError`."""
        who, size = f"the QP back end {solver}", self.gradient.size
        try:
            x = np.array(answer, dtype=float).reshape(size)
        except (TypeError, ValueError):
            raise ProgramError(f"{who} must return {size} numbers, not {answer!r:.60}") from None
        error, multipliers = self.kkt_error(x)
        if not error <= self.tolerance:
            raise ProgramError(
                f"{who} returned a wrong solution (error {error:.1e} in the optimality "
                "conditions): tighten its options or choose another"
            )
        return np.clip(x, self.lower, self.upper), multipliers


class Conic:
    """A plugin for dense programs of `size` unknowns and so many `rows`.

    The user's `options` override `PLUGIN_OPTIONS`. A wrong name or option raises ValueError.
    """

    def __init__(self, name: str, options: Mapping[str, Any], size: int, rows: int) -> None:
        options = _merged({"error_on_fail": False, **PLUGIN_OPTIONS.get(name, {})}, options)
        shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(rows, size)}
        with quiet():
            if not ca.has_conic(name):
                lacking = f"CasADi {ca.CasadiMeta.version()} lacks the QP back end"
                raise ValueError(
                    f"{lacking if name in PLUGIN_OPTIONS else 'unknown QP back end'} {name!r}: use "
                    f"closed_form, {', '.join(installed())}, another installed CasADi conic "
                    "plugin, or an object with solve(qp)"
                )
            try:
                self.name, self._solver = name, ca.conic("qp", name, shapes, options)
            except RuntimeError as error:
                raise ValueError(f"{name} refused its options: {cause(error)}") from None

    def answer(self, program: QuadraticProgram) -> Array:
        """Return the plugin's x, which is still to be `QuadraticProgram.checked`."""
        data = {"h": program.hessian, "g": program.gradient}
        if len(program.rows):
            data |= {"a": program.rows, "lba": program.row_lower, "uba": program.row_upper}
        try:
            with quiet():
                found = self._solver(**data, lbx=program.lower, ubx=program.upper)
        except RuntimeError as error:
            raise ProgramError(f"the QP back end {self.name} failed: {cause(error)}") from None
        return np.asarray(found["x"].full().ravel())


def solve(program: QuadraticProgram, name: str, options: Mapping[str, Any]) -> tuple[Array, Array]:
    """Return the checked minimiser and the rows' multipliers, from a cold start of a plugin."""
    plugin = Conic(name, options, program.gradient.size, len(program.rows))
    return program.checked(plugin.answer(program), name)


def installed() -> list[str]:
    """Return the tested plugins that this CasADi has."""
    with quiet():
        return [name for name in PLUGIN_OPTIONS if ca.has_conic(name)]


def _merged(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(defaults)
    for key, value in given.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merged(merged[key], value) if nested else value
    return merged
