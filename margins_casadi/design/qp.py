"""The minimax programs of a design's steps, as scaled QPs in epigraph form."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.boundary.failure import QPError
from margins_casadi.methods.backends import ColdQpoases
from margins_casadi.numerics import qp
from margins_casadi.results import Counts, Timings


@dataclass(frozen=True)
class Rows:
    """The affine functions ``values + slopes @ step``."""

    values: Array
    slopes: Array

    def worst(self, step: Array) -> float:
        """Return the greatest of them."""
        return float((self.values + self.slopes @ step).max(initial=-np.inf))

    def shifted(self, change: Array | float) -> Rows:
        """Return the same with other values."""
        return Rows(self.values + change, self.slopes)

    def __add__(self, other: Rows) -> Rows:
        return Rows(np.r_[self.values, other.values], np.vstack([self.slopes, other.slopes]))


@dataclass(frozen=True, kw_only=True)
class Program:
    """Minimise a quadratic plus the greatest of the `soft` rows, with the `hard` ones at most 0.

    The step is within `lower` and `upper`, which are finite. There may be no rows of either kind.
    """

    gradient: Array
    hessian: Array
    soft: Rows
    hard: Rows
    lower: Array
    upper: Array

    def objective(self, step: Array) -> float:
        """Return what is minimised."""
        worst = self.soft.worst(step) if self.soft.values.size else 0.0
        return float(self.gradient @ step + step @ self.hessian @ step / 2 + worst)


@dataclass(frozen=True)
class Solution:
    """A program's `step`, with the multipliers of its rows."""

    step: Array
    soft: Array
    hard: Array


@dataclass
class Solver:
    """Solves programs by a CasADi plugin.

    Attributes
    ----------
    name, options
        The plugin, and the user's options for it.
    account : callable
        Is told the work of each QP.
    least_curvature : float
        The floor of the Hessian's eigenvalues, relative to the gradient. Some plugins need a
        strictly convex QP.
    rescued : int
        How many QPs the plugin got wrong, as some do when degenerate, and qpOASES solved instead.
    """

    name: str
    options: Mapping[str, Any]
    account: Callable[[Counts, Timings], None]
    least_curvature: float = 1e-4
    rescued: int = 0

    def solve(self, program: Program) -> Solution:
        """Return the solution. Plugins misjudge badly scaled data, so theirs is of order 1."""
        soft, hard, size = program.soft, program.hard, program.gradient.size
        radius = float(np.abs([program.lower, program.upper]).max()) or 1.0
        lower, upper = program.lower / radius, program.upper / radius
        # The last unknown is the change in the greatest soft row, in units of its bound `rise`.
        level = soft.worst(np.zeros(size))
        rise = radius * np.abs(soft.slopes).sum(axis=1).max(initial=0.0) or 1.0
        matrix = np.block(
            [
                [radius * soft.slopes, np.full((soft.values.size, 1), -rise)],
                [radius * hard.slopes, np.zeros((hard.values.size, 1))],
            ]
        )
        limits = np.r_[level - soft.values, -hard.values]
        lengths = np.linalg.norm(matrix, axis=1)
        lower, upper = np.r_[lower, -2.0], np.r_[upper, 2.0]
        used = np.flatnonzero(lengths)
        rows = Rows(-limits[used] / lengths[used], matrix[used] / lengths[used, None])
        needed = _irredundant(rows, lower, upper)
        used = used[needed]

        gradient = np.r_[radius * program.gradient, rise if soft.values.size else 0.0]
        hessian = np.pad(radius**2 * program.hessian, (0, 1))
        scale = max(np.abs(gradient).max(), SMALLEST) if gradient.any() else np.abs(hessian).max()
        curvatures, vectors = np.linalg.eigh(hessian / scale)
        hessian = (vectors * np.maximum(curvatures, self.least_curvature)) @ vectors.T
        scaled = qp.QuadraticProgram(
            hessian=(hessian + hessian.T) / 2,
            gradient=gradient / scale,
            rows=rows.slopes[needed],
            row_lower=np.full(used.size, -np.inf),
            row_upper=-rows.values[needed],
            lower=lower,
            upper=upper,
        )
        try:
            x, weights = self._solve(scaled, self.name, self.options)
        except QPError:
            if self.name == ColdQpoases.name:
                raise
            x, weights = self._solve(scaled, ColdQpoases.name, {})
            self.rescued += 1

        multipliers = np.zeros(limits.size)
        multipliers[used] = weights * scale / lengths[used]
        step = np.where(x[:size] <= lower[:size] + qp.ON_BOUND, program.lower, radius * x[:size])
        step = np.where(x[:size] >= upper[:size] - qp.ON_BOUND, program.upper, step)
        return Solution(step, *np.split(multipliers, [soft.values.size]))

    def _solve(self, program: qp.QuadraticProgram, name: str, options: Any) -> tuple[Array, Array]:
        started = time.perf_counter()
        try:
            return qp.solve(program, name, options)
        except qp.ProgramError as error:
            raise QPError(f"in a step of the design, {error}") from None
        finally:
            self.account(Counts(qp_solves=1), Timings(qp=time.perf_counter() - started))


def _irredundant(rows: Rows, lower: Array, upper: Array) -> list[int]:
    """Return the rows that are implied neither by the bounds, nor by them and one other row."""

    def greatest(values: Array, slopes: Array) -> Array:
        return np.asarray(values + np.maximum(slopes * lower, slopes * upper).sum(axis=-1))

    kept: list[int] = []
    for i in np.argsort(-rows.values, kind="stable"):
        value, slope = rows.values[i], rows.slopes[i]
        excess = greatest(value - rows.values[kept], slope - rows.slopes[kept])
        if greatest(value, slope) > 0 and (excess > 0).all():
            kept.append(int(i))
    return kept
