"""A grid's signals at given times, to set beside those of another simulator."""

from __future__ import annotations

import math
from collections.abc import Mapping

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from margins_casadi import power

Array = NDArray[np.float64]

_OPTIONS = {"reltol": 1e-9, "abstol": 1e-9, "max_num_steps": 100_000}


def response(
    grid: power.Grid,
    fault: power.Fault,
    times: Array,
    steps: Mapping[str, float] | None = None,
) -> dict[str, Array]:
    """Return every state, and each voltage as ``V7``, at rising `times` after a fault is cleared.

    Angles are in degrees, and speeds are deviations per unit. `steps` are added to the set points
    that they name.
    """
    problem = power.fault_problem(grid, fault, relative=False, horizon=None)
    assert problem.c is not None and problem.z is not None
    names = [str(symbol) for symbol in ca.vertsplit(problem.c)]
    constants = np.r_[problem.c_guess, problem.nominal]
    for name, step in (steps or {}).items():
        constants[names.index(name)] += step

    x, z = ca.DM(problem.equilibrium), ca.DM(problem.z_guess)
    faulted = problem.disturbance[0]
    for ode, alg, grid_times in (
        (faulted.ode, faulted.alg, [fault.clearing_time]),
        (problem.ode, problem.alg, list(times)),
    ):
        dae = {"x": problem.x, "z": problem.z, "p": ca.vertcat(problem.c, problem.p)}
        run = ca.integrator("run", "idas", dae | {"ode": ode, "alg": alg}, 0, grid_times, _OPTIONS)
        found = run(x0=x, z0=z, p=constants)
        x, z = found["xf"], found["zf"]

    units = {"angle": 180 / math.pi, "speed": 1 / (2 * math.pi * grid.frequency)}
    signals = {
        name: row * units.get(name.rpartition(".")[2], 1.0)
        for name, row in zip(problem.state_names, x.full(), strict=True)
    }
    sizes = np.hypot(z.full()[0::2], z.full()[1::2])
    return signals | {f"V{bus}": row for bus, row in zip(grid.buses, sizes, strict=True)}


def opening(grid: power.Grid, trip: tuple[int, int] | tuple[int, int, str] | None) -> power.Fault:
    """Return a fault that does nothing but open a branch."""
    return power.Fault(grid.slack, 1e-9, trip=trip, reactance=1e9)


def difference(ours: Array, theirs: Array) -> float:
    """Return the largest difference of two signals, as a percentage of the other's range."""
    return float(100 * np.abs(ours - theirs).max() / np.ptp(theirs))
