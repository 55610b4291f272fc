"""A margin from SciPy and `simulate` alone, which is the benchmark's rival."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

import margins_casadi as mc


@dataclass(frozen=True)
class Attempt:
    """What a method ended with. `margin` is NaN if it failed, and `seconds` are CPU time."""

    margin: float
    status: str
    simulations: int
    seconds: float


class _Stop(Exception):
    pass


def derivative_free(
    problem: mc.Problem,
    weights: Any,
    method: str = "COBYQA",
    *,
    tol: float = 1e-5,
    rtol: float = 1e-8,
    budget: int = 5000,
    target: float = 0.0,
) -> Attempt:
    """Minimise, over directions, the distance to the boundary as found by bisection.

    It starts from the best single parameter, and is not charged for finding that. Each bisection
    starts from the best distance so far. It ends when SciPy does, when `budget` simulations are
    spent, or at a distance below `target`.
    """
    started, runs, best, limit = time.process_time(), 0, np.inf, np.inf
    units, integrator = 1 / np.sqrt(weights), mc.Integrator(rtol=rtol)
    lower, upper = problem.bounds or (-np.inf, np.inf)

    def distance(direction: Any, accuracy: float = tol / 3) -> float:
        nonlocal runs, best
        unit, low, high = direction / np.linalg.norm(direction), 0.0, np.inf
        s, stride = (best, 0.03) if best < np.inf else (0.25, 1.0)
        while high - low > accuracy * low:
            if runs >= limit:
                raise _Stop("budget spent")
            runs += 1
            p = np.clip(problem.nominal + s * unit * units, lower, upper)
            low, high = (
                (s, high) if mc.simulate(problem, p, integrator=integrator).recovered else (low, s)
            )
            if low > 4 * min(best, 2.0):
                return low
            s = (
                low * (1 + stride)
                if high == np.inf
                else (low + high) / 2
                if low
                else high / (1 + stride)
            )
            stride *= 3 if stride < 1 else 1
        end = np.clip(problem.nominal + low * unit * units, lower, upper)
        best = min(best, found := float(np.linalg.norm((end - problem.nominal) / units)))
        if best * (1 + accuracy) <= target:
            raise _Stop("reached the target")
        return found

    try:
        axes = np.vstack([np.eye(units.size)[::-1], -np.eye(units.size)])
        start = min(axes, key=lambda axis: distance(axis, 0.1))
        started, runs, limit = time.process_time(), 0, budget
        options = {"initial_tr_radius": 0.2} if method == "COBYQA" else {}
        search: Any = minimize
        done = search(distance, start, method=method, tol=0.3 * tol**0.5, options=options).success
        status = "converged" if done else "did not converge"
    except _Stop as stop:
        status = str(stop)
    margin = best if status in ("converged", "reached the target") and best < np.inf else np.nan
    return Attempt(margin, status, runs, time.process_time() - started)
