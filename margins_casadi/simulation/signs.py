"""Finds the states that keep their sign."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.model.numeric import generic
from margins_casadi.model.system import System

# Up to this many states of a DAE are each probed with a solve for z.
_SOLVED_PROBES = 20
# A rate vanishes if it falls to this share, which allows for the error of that solve.
_VANISHED = 1e-6
# A state is probed at this share of itself. At zero itself, its sign would vanish too.
_ALL_BUT_ZERO = 1e-60


@dataclass(frozen=True)
class Signs:
    """Masks of the states that keep their sign.

    The rate of one of the `populations` vanishes with it; if it is `coupled`, other variables
    decide whether it grows. Below zero, a `nonnegative` one makes the equations undefined.
    """

    populations: Any
    coupled: Any
    nonnegative: Any

    @staticmethod
    def of(system: System, state: Array, q: Array) -> Signs:
        """Probe the equations near a state."""
        nx, size = system.nx, state.size
        point = state + 0.1 * generic(size) * np.where(state == 0, 1, state)
        if system.nz and (solved := system.consistent(point, q)) is not None:
            point = solved
        rates, own = system.residual(point, q), np.eye(nx, size, dtype=bool)
        at_zero = np.where(own, _ALL_BUT_ZERO * point, point)
        at_zero_rates, below = (system.residuals(it, q) for it in (at_zero, at_zero - 1e-9 * own))
        defined = np.isfinite(at_zero_rates).all(axis=1)
        reads = system.structure.reads
        coupled = (reads.sum(axis=1) - reads.diagonal() > 0)[:nx]
        if system.nz:
            # The rate may vanish through z.
            for i in range(nx if nx <= _SOLVED_PROBES else 0):
                solved = system.consistent(at_zero[i], q)
                at_zero_rates[i] = np.nan if solved is None else system.residual(solved, q)
        vanishes = np.abs(at_zero_rates.diagonal()) < _VANISHED * np.abs(rates[:nx])
        masks = vanishes, coupled, defined & ~np.isfinite(below).all(axis=1)
        return Signs(*(np.pad(mask, (0, system.nz)) for mask in masks))
