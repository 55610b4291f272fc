"""What the two ways of evaluating G share."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator

# The Hessian's differences take this share of each parameter. CasADi's own see only noise.
_STEP = 1e-4
# No later peak is possible once this many times the transient would not reach the present one,
# or the transient is down to that share of it.
REGROWTH, SPENT = 10.0, 1e-8
# G's tolerance, for an ODE and a DAE. G is about the distance to the boundary, so it needs digits.
_ODE_RTOL, _DAE_RTOL = 1e-11, 1e-10


@dataclass(frozen=True)
class Peak:
    """The greatest `norm` of a run's sensitivity matrix, which is 1 / G, and its `time`."""

    run: Run
    norm: float
    time: float
    bundle: Array


def default_rtol(simulator: Simulator) -> float:
    """Return G's tolerance, which is the user's if there is one."""
    return simulator.settings.rtol or (_DAE_RTOL if simulator.model.nz else _ODE_RTOL)


def differenced(gradient: ca.Function, p: ca.MX, nominal: Array) -> ca.MX:
    """Return the Hessian at `p`, from central differences of a gradient."""
    sizes = np.abs(nominal)
    steps = ca.DM(np.diag(_STEP * np.where(sizes > 0, sizes, sizes.max() or 1)))
    shifted = gradient.map(nominal.size)
    hessian = (shifted(p + steps) - shifted(p - steps)) @ ca.inv(2 * steps)
    return ca.MX((hessian + hessian.T) / 2)
