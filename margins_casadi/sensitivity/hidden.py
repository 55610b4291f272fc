"""Catches sensitivities that miss the jump at a switch that is hidden in an external function."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import generic_signed
from margins_casadi.sensitivity.derivatives import DerivativeError
from margins_casadi.sensitivity.replay import Replay
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator


class _Differences(NamedTuple):
    """Two central differences of runs, in one generic direction.

    Attributes
    ----------
    steps : tuple of float
        Their relative steps in the parameters, or in the states if those move further.
    samples : int
        The number of intervals between the times at which they are compared.
    tolerance, safety : float
        A sensitivity is wrong if it misses the narrow difference by `tolerance` of the greatest,
        and by `safety` times the error estimate, which is how much the two differ.
    """

    steps: tuple[float, float] = (1e-3, 3e-4)
    samples: int = 8
    tolerance: float = 1e-2
    safety: float = 10.0


class HiddenJumpError(DerivativeError):
    """Differences of runs contradict the sensitivities."""


def require_no_hidden_jump(simulator: Simulator, run: Run, sensitivities: Array) -> None:
    """Raise `HiddenJumpError` if the runs nearby contradict a run's sensitivities."""
    if not simulator.model.may_hide_a_switch:
        return
    steps, samples, tolerance, safety = _Differences()
    nx, (lower, upper) = simulator.model.nx, simulator.problem.bounds or (-np.inf, np.inf)
    rows, scale = np.linspace(0, run.t.size - 1, samples + 1, dtype=int), run.phases[-1].scale[:nx]
    way = generic_signed(run.p.size) * np.where(run.p != 0, np.abs(run.p), np.abs(run.p).max() or 1)
    reach = steps[0] * np.abs(way)
    way = way * ((lower <= run.p - reach) & (run.p + reach <= upper))
    expected = sensitivities[rows, :nx] @ way / scale
    shrinkage = max(np.abs(expected).max(), 1.0)

    def states(step: float) -> Array:
        other = simulator.run_aside(run.p + step * way, run.rtol, checked=run.checked)
        found = np.full((rows.size, nx), np.nan)
        for k in np.flatnonzero(run.t[rows] <= other.t.max(initial=-1)):
            found[k] = Replay(simulator, other, -1).state_at(run.t[rows[k]])[:nx]
        return np.asarray(found / scale)

    wide, narrow = ((states(it) - states(-it)) / (2 * it) for it in np.array(steps) / shrinkage)
    # The states' global error, taken as rtol / tolerance, is divided by the step.
    floor = tolerance * np.abs(expected).max() + run.rtol / tolerance * shrinkage / steps[-1]
    allowed = np.maximum(safety * np.abs(wide - narrow), floor)
    if (np.abs(narrow - expected) > allowed).any():
        raise HiddenJumpError(
            "the sensitivities miss a jump, as they do at a switch that is hidden in an external "
            "function: write that switch with if_else, outside the function"
        )
