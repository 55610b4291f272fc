"""The peak over time of the sensitivity's norm, which is 1 / G, and the settings of its search."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator

# G's tolerance, for an ODE and a DAE. G is about the distance to the boundary, so it needs digits.
_ODE_RTOL, _DAE_RTOL = 1e-11, 1e-10


@dataclass(frozen=True)
class Peak:
    """The greatest `norm` of a run's sensitivity matrix, its `time`, and the `bundle` then."""

    run: Run
    norm: float
    time: float
    bundle: Array


@dataclass(frozen=True)
class PeakSettings:
    """The search for the peak, whether by an MX graph or by replays.

    Attributes
    ----------
    rtol : float
        The integrator's tolerance.
    error_ratio : float
        The relative error of the norm, as a multiple of `rtol`.
    regrowth : float
        The assumed bound on the transient growth of a sensitivity that has begun to decay.
    candidates, levels : int
        How many local maxima of a grid are refined, and on how many nested grids at most.
    length_range : float
        A length of time is given up when it is this many times longer, or shorter, than the first.
    """

    rtol: float
    error_ratio: float = 100.0
    regrowth: float = 10.0
    candidates: int = 4
    levels: int = 3
    length_range: float = 1e9

    @cached_property
    def noise(self) -> float:
        """The relative error of the norm."""
        return self.error_ratio * self.rtol

    def is_final(self, highest: Any, limit: Any, transient: Any) -> Any:
        """Say whether no later norm can exceed the `highest`, for numbers or symbols.

        `limit` is the norm of S at infinite time, and `transient` the latest of S less that limit.
        """
        is_bounded = limit + self.regrowth * transient <= highest
        return ca.logic_or(is_bounded, transient <= self.noise * highest)


def default_rtol(simulator: Simulator) -> float:
    """Return G's tolerance, which is the user's if there is one."""
    return simulator.settings.rtol or (_DAE_RTOL if simulator.model.nz else _ODE_RTOL)


def differenced(gradient: ca.Function, p: ca.MX, simulator: Simulator) -> ca.MX:
    """Return the Hessian at `p`, from central differences with the relative step rtol^(1/3)."""
    sizes, step = np.abs(simulator.problem.nominal), np.cbrt(default_rtol(simulator))
    steps = ca.DM(np.diag(step * np.where(sizes > 0, sizes, sizes.max() or 1)))
    shifted = gradient.map(sizes.size)
    hessian = (shifted(p + steps) - shifted(p - steps)) @ ca.inv(2 * steps)
    return ca.MX((hessian + hessian.T) / 2)
