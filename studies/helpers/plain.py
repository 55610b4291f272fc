"""The benchmark's units: one bare `ca.integrator` call on a problem's last equations."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import margins_casadi as mc
from margins_casadi.verdicts.simulator import Simulator


def cpu(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the CPU seconds that some work takes, a compiler's included, and its result."""

    def now() -> float:
        times = os.times()
        return time.process_time() + times.children_user + times.children_system

    started, result = now(), work()
    return now() - started, result


def _integrator(
    problem: mc.Problem, seconds: float, rtol: float, **options: Any
) -> tuple[ca.Function, dict[str, Any]]:
    """Return the integrator, and its inputs at the end of the nominal disturbance."""
    run, nx = Simulator.of(problem, None).nominal_run, problem.x.numel()
    dae = {"x": problem.x, "p": ca.vertcat(problem.p, problem.c), "ode": problem.ode}
    if problem.z.numel():
        dae |= {"z": problem.z, "alg": problem.alg}
    options |= {"reltol": rtol, "abstol": rtol, "linear_solver": "csparse", "max_num_steps": 10**6}
    plugin = "idas" if problem.z.numel() else "cvodes"
    inputs = {"x0": run.states[0, :nx], "z0": run.states[0, nx:], "p": run.operating.q}
    return ca.integrator("plain", plugin, dae, 0, seconds, options), inputs


def simulation(problem: mc.Problem, seconds: float = 60, rtol: float = 1e-6) -> float:
    """Return the CPU seconds of one call: the least of nine, without building it."""
    integrator, inputs = _integrator(problem, seconds, rtol)
    return min(cpu(partial(integrator, **inputs))[0] for _ in range(9))


def forward(problem: mc.Problem, seconds: float = 10, rtol: float = 1e-8) -> float:
    """Return the CPU seconds of one call for every parameter's direction, without building it."""
    count = len(problem.names)
    integrator, inputs = _integrator(problem, seconds, rtol, max_num_dir=count)
    seeds = np.eye(inputs["p"].size, count)
    return cpu(partial(integrator.forward(count), **inputs, fwd_p=seeds))[0]
