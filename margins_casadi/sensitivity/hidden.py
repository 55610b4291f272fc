"""Catches sensitivities that miss the jump at a switch that is hidden in an external function."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import generic_signed
from margins_casadi.sensitivity.derivatives import DerivativeError
from margins_casadi.sensitivity.replay import Replay
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator

# Two differences step by these shares of the parameters, or less, so as to move the run by no more.
_STEPS = (1e-3, 3e-4)
# They are taken at so many rows of the run.
_ROWS = 8
# The sensitivities are wrong if they miss both by this share of the greatest, and by that many
# times as much as the two differ.
_MISSED, _CLEARLY = 1e-2, 10.0


class HiddenJumpError(DerivativeError):
    """Differences of runs contradict the sensitivities."""


def require_no_hidden_jump(simulator: Simulator, run: Run, sensitivities: Array) -> None:
    """Raise `HiddenJumpError` if the runs nearby contradict a run's sensitivities."""
    if not simulator.model.may_hide_a_switch:
        return
    nx, (lower, upper) = simulator.model.nx, simulator.problem.bounds or (-np.inf, np.inf)
    rows, scale = np.linspace(0, run.t.size - 1, _ROWS + 1).astype(int), run.phases[-1].scale[:nx]
    way = generic_signed(run.p.size) * np.where(run.p != 0, np.abs(run.p), np.abs(run.p).max() or 1)
    reach = _STEPS[0] * np.abs(way)
    way = way * ((lower <= run.p - reach) & (run.p + reach <= upper))
    expected = sensitivities[rows, :nx] @ way / scale
    shrinkage = max(np.abs(expected).max(), 1.0)

    def states(step: float) -> Array:
        other = simulator.run_aside(run.p + step * way, run.rtol, checked=run.checked)
        found = np.full((rows.size, nx), np.nan)
        for k in np.flatnonzero(run.t[rows] <= other.t.max(initial=-1)):
            found[k] = Replay(simulator, other, -1).state_at(run.t[rows[k]])[:nx]
        return np.asarray(found / scale)

    wide, narrow = ((states(it) - states(-it)) / (2 * it) for it in np.array(_STEPS) / shrinkage)
    # An error of a tolerance in the states shows in a difference as this.
    noise = run.rtol * shrinkage / _STEPS[-1] / _MISSED
    allowed = np.maximum(_CLEARLY * np.abs(wide - narrow), _MISSED * np.abs(expected).max() + noise)
    if (np.abs(narrow - expected) > allowed).any():
        raise HiddenJumpError(
            "the sensitivities miss a jump, as they do at a switch that is hidden in an external "
            "function: write that switch with if_else, outside the function"
        )
