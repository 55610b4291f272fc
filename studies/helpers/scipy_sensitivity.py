"""G from SciPy's DOP853, with z eliminated. It takes only the equations from a problem.

The problem must start at its equilibrium, and come back to the same equations.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.integrate import DOP853, solve_ivp
from scipy.optimize import minimize_scalar
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

import margins_casadi as mc
from margins_casadi.numerics.functions import Buffered, Jacobian

Array = NDArray[np.float64]
# Newton's method ends with a step this small, or fails after that many.
SOLVED, MOST_STEPS = 1e-12, 50
# The norm is sampled so often in each step. A sample above CONTENDER times the best is refined.
SAMPLES, CONTENDER = 9, 0.99


class _Motion:
    """The rates of x and of dx/dp under one set of equations."""

    def __init__(self, problem: mc.Problem, ode: Any, alg: Any, q: Array, dq: Array) -> None:
        state, constants = ca.vertcat(problem.x, problem.z), ca.vertcat(problem.p, problem.c)
        inputs, residual = [state, constants], ca.densify(ca.vertcat(ode, alg))
        self._residual = Buffered(ca.Function("residual", inputs, [residual]))
        self._by_state, self._by_q = (Jacobian(inputs, residual, it) for it in inputs)
        self._nx, self._q, self._dq = problem.x.numel(), q, dq
        self.z = np.array(problem.z_guess)

    def __call__(self, _: float, flat: Array) -> Array:
        nx, q = self._nx, self._q
        columns = flat.reshape(nx, -1)
        for _ in range(MOST_STEPS):
            state = np.r_[columns[:, 0], self.z]
            (residual,), jacobian = self._residual(state, q), csc_array(self._by_state(state, q))
            network = splu(jacobian[nx:, nx:]) if self.z.size else None
            step = network.solve(residual[nx:]) if network else self.z
            self.z = self.z - step
            if np.abs(step).max(initial=0) < SOLVED:
                break
        change = jacobian[:, :nx] @ columns[:, 1:] + self._by_q(state, q) @ self._dq
        if network:
            change = change[:nx] - jacobian[:nx, nx:] @ network.solve(change[nx:])
        return np.ravel(np.c_[residual[:nx], change])


def _at_rest(problem: mc.Problem, p: Array) -> tuple[Array, Array]:
    """Return (x, z, c) at rest and its derivative in p, by Gauss and Newton's method."""
    unknowns = ca.vertcat(problem.x, problem.z, problem.c)
    residual = ca.vertcat(problem.ode, problem.alg, problem.trim)
    outputs: Any = [residual, ca.jacobian(residual, unknowns), ca.jacobian(residual, problem.p)]
    equations = ca.Function("rest", [unknowns, problem.p], outputs)
    u = np.concatenate([problem.equilibrium, problem.z_guess, problem.c_guess])
    for _ in range(MOST_STEPS):
        value, by_u, by_p = (it.full() for it in equations.call([u, p]))
        step = np.linalg.lstsq(by_u, np.c_[value, by_p], rcond=None)[0]
        u = u - step[:, 0]
        if np.abs(step[:, 0]).max() < SOLVED * np.abs(u).max():
            return u, -step[:, 1:]
    raise RuntimeError("no equilibrium was found")


def peak(problem: mc.Problem, p: Array, seconds: float, rtol: float) -> tuple[float, float]:
    """Return G over the first `seconds` after the disturbance, and the time of its peak."""
    nx, size = problem.x.numel(), problem.x.numel() + problem.z.numel()
    u, du = _at_rest(problem, p)
    q, dq = np.r_[p, u[size:]], np.vstack([np.eye(p.size), du[size:]])
    columns = np.c_[u[:nx], du[:nx]]
    options: Any = {"method": "DOP853", "rtol": rtol, "atol": rtol}

    for phase in problem.disturbance:
        ode, alg = (
            ours if its is None else its
            for its, ours in ((phase.ode, problem.ode), (phase.alg, problem.alg))
        )
        length = type(problem.p)(phase.duration)
        timing = ca.Function("timing", [problem.p], [length, ca.gradient(length, problem.p)])
        duration, slope = (it.full().ravel() for it in timing.call([p]))
        motion = _Motion(problem, ode, alg, q, dq)
        end = solve_ivp(motion, (0, duration[0]), columns.ravel(), **options).y[:, -1]
        columns = end.reshape(nx, -1).copy()
        columns[:, 1:] += np.outer(motion(0, end).reshape(nx, -1)[:, 0], slope)

    motion = _Motion(problem, problem.ode, problem.alg, q, dq)
    solver, best = DOP853(motion, 0, columns.ravel(), seconds, rtol=rtol, atol=rtol), (0.0, 0.0)
    while solver.status == "running":
        if failure := solver.step():
            raise RuntimeError(failure)
        best = max(best, _highest(solver.dense_output(), nx, best[0]))
    return 1 / best[0], best[1]


def _highest(step: Any, nx: int, best: float) -> tuple[float, float]:
    """Return the greatest norm within one step of the solver, and its time."""

    def norm(time: float) -> float:
        return float(np.abs(step(time).reshape(nx, -1)[:, 1:]).sum())

    times = np.linspace(step.t_min, step.t_max, SAMPLES)
    value, k = max((norm(time), k) for k, time in enumerate(times))
    if value < CONTENDER * best:
        return value, float(times[k])
    span = times[max(k - 1, 0)], times[min(k + 1, SAMPLES - 1)]
    top: Any = minimize_scalar(lambda t: -norm(t), bounds=span, options={"xatol": 1e-10})
    return max((value, float(times[k])), (-float(top.fun), float(top.x)))
