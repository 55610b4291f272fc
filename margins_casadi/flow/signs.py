"""Finds the states that keep their sign."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca
import numpy as np
import scipy.sparse as sp

from margins_casadi._checks import Array
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.functions import EPSILON, SQRT_EPSILON, TINY, generic


@dataclass(frozen=True)
class Signs:
    """Masks of the states that keep their sign.

    The rate of one of the `populations` vanishes with it; if it is `coupled`, other variables
    decide whether it grows. Below zero, a `nonnegative` one makes the equations undefined.

    Attributes
    ----------
    max_solves : int
        A DAE with up to this many states is tested with a solve for z for each.
    """

    populations: Any
    coupled: Any
    nonnegative: Any
    max_solves: ClassVar[int] = 20

    @staticmethod
    def of(system: System, state: Array, q: Array) -> Signs:
        """Probe the equations near a state."""
        nx, size = system.nx, state.size
        point = state + 0.1 * generic(size) * np.where(state == 0, 1, state)
        if system.nz and (solved := system.consistent(point, q)) is not None:
            point = solved
        rates, reads = system.residual(point, q), system.structure.reads
        at_zero = TINY**0.5 * point[:nx]  # at zero itself, a factor sign(x) would vanish too
        # A state's own rate is looked at even if that does not read it.
        affected = sp.csc_array(reads + sp.eye(size) != 0)[:, :nx].sorted_indices()
        groups = _independent(affected)

        def probe(values: Array) -> tuple[Array, Any]:
            """Give each state its value in turn. Return its rate, and whether all are finite."""
            own, undefined = np.empty(nx), np.empty(nx)
            order = system.structure.equation_of
            before = 1.0 * ~np.isfinite(rates[order])
            for group in groups:
                moved = point.copy()
                moved[group] = values[group]
                found = system.residual(moved, q)[order]
                change = affected[:, group].T @ (~np.isfinite(found) - before)
                own[group], undefined[group] = found[group], before.sum() + change
            return own, undefined == 0

        at_zero_rates, defined = probe(at_zero)
        coupled = (reads.sum(axis=1) - reads.diagonal() > 0)[:nx]
        if system.nz:
            # The rate may vanish through z.
            for i in range(nx if nx <= Signs.max_solves else 0):
                solved = system.consistent(np.r_[point[:i], at_zero[i], point[i + 1 :]], q)
                at_zero_rates[i] = np.nan if solved is None else system.residual(solved, q)[i]
        vanishes = np.abs(at_zero_rates) < EPSILON ** (1 / 3) * np.abs(rates[:nx])
        masks = vanishes, coupled, defined & ~probe(at_zero - SQRT_EPSILON)[1]
        return Signs(*(np.pad(mask, (0, system.nz)) for mask in masks))


def _independent(pattern: Any) -> list[Any]:
    """Colour the columns of a CSC pattern: a group has no row in common, and takes one probe."""
    rows, columns = pattern.shape
    sparsity = ca.Sparsity(rows, columns, pattern.indptr.tolist(), pattern.indices.tolist())
    colours = sparsity.uni_coloring()
    return np.split(np.array(colours.row(), dtype=int), colours.colind()[1:-1])
