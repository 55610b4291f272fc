"""A recovery test for ODEs on SciPy's LSODA. It takes only the equations from a problem."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.integrate import ODEintWarning, odeint, solve_ivp
from scipy.optimize import root

import margins_casadi as mc

Array = NDArray[np.float64]
RTOL = 1e-10
# Relative to each state's size: the distance at which a run has settled, the longest step along the
# equilibrium's branch, and the distance at which a run has escaped.
SETTLED, BRANCH_STEP, ESCAPED = 1e-5, 0.05, 100.0
# A run goes on in pieces, of twice the nominal value's slowest time constant at first. One that
# takes few steps is followed by a longer one. The run is lost if one gets so much longer.
FEW_STEPS, LONGEST_PIECE = 100, 1e8
# After so many pieces it is lost too, unless its second half has shrunk it to that ratio, as
# happens next to a Hopf point.
MOST_PIECES, SHRINKING = 80, 0.9995
# Limits are checked at this many times in each piece of a run, with a parabola through the peak.
SAMPLES = 4001


class Peer:
    """Says whether a problem recovers at a parameter value, and counts its `runs`."""

    def __init__(self, problem: mc.Problem) -> None:
        self.problem, self.runs, recovery = problem, 0, problem.recovery
        self._steps = 0
        inputs = [problem.x, problem.p]
        self._after = _fast(inputs, problem.ode)
        self._phases = [_fast(inputs, phase.ode) for phase in problem.disturbance]
        self._before = self._after if problem.before is None else _fast(inputs, problem.before[0])
        durations = ca.vertcat(0, *(phase.duration for phase in problem.disturbance))
        start = problem.x if problem.initial is None else problem.initial
        self._setting = ca.Function("setting", inputs, [start, durations])
        self._slack = None
        if isinstance(recovery, mc.StaysWithin):
            both = ca.vertcat(recovery.upper - recovery.expr, recovery.expr - recovery.lower)
            self._slack = ca.Function("slack", inputs, [ca.fmin(both, 1e9)]).map(SAMPLES)
        self._horizon = None if recovery.horizon is None else float(recovery.horizon)

        guess = np.zeros(problem.x.numel()) if problem.equilibrium is None else problem.equilibrium
        self._sizes = np.maximum(np.abs(guess), 1.0)
        self._origins = {}
        if problem.equilibrium is not None:
            for rates in (self._before, self._after):
                self._origins[rates] = root(rates, guess, args=(problem.nominal,), tol=1e-13).x
        if self._horizon is None:
            self._time_constant = -1 / self._growth(self._origins[self._after], problem.nominal)

    def recovers(self, p: Array) -> bool:
        """Simulate, and say whether the run settles or keeps within its limits."""
        self.runs += 1
        before = self._equilibrium(self._before, p) if self._origins else 0 * self._sizes
        if before is None:
            return False
        start, durations = (value.full().ravel() for value in self._setting.call([before, p]))
        for rates, duration in zip(self._phases, durations[1:], strict=True):
            start = self._path(rates, start, p, duration, 2)[-1]
        if self._horizon is not None:
            return self._is_within(self._path(self._after, start, p, self._horizon, SAMPLES), p)
        rest = before if self._before is self._after else self._equilibrium(self._after, p)
        return rest is not None and self._growth(rest, p) < 0 and self._settles(start, rest, p)

    def _settles(self, state: Array, rest: Array, p: Array) -> bool:
        length, reaches = 2 * self._time_constant, []
        for piece in range(1, MOST_PIECES + 1):
            is_measured = piece % (MOST_PIECES // 2) == 0
            samples = SAMPLES if is_measured or self._slack is not None else 9
            path = self._path(self._after, state, p, length, samples)
            away, state = np.abs(path - rest), path[-1]
            if not away.max() < ESCAPED * self._sizes.max() or not self._is_within(path, p):
                return False
            if (away < SETTLED * self._sizes).all():
                return True
            reaches += [(away / self._sizes).max()] if is_measured else []
            length *= 4 if self._steps < FEW_STEPS else 1
            if length > LONGEST_PIECE * self._time_constant:
                return False
        return bool(reaches[1] < SHRINKING * reaches[0])

    def _path(self, rates: Any, start: Array, p: Array, length: float, samples: int) -> Array:
        """Return the states at even times, or NaN if the integration fails."""
        options: Any = {"rtol": RTOL, "atol": 1e-3 * RTOL * self._sizes, "mxstep": 50_000}
        times = np.linspace(0, length, samples)
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                path, work = odeint(
                    lambda x, _: rates(x, p), start, times, full_output=True, **options
                )
            except ODEintWarning:
                return self._second_try(rates, start, p, times)
        self._steps = int(work["nst"][-1])
        return np.asarray(path)

    def _second_try(self, rates: Any, start: Array, p: Array, times: Array) -> Array:
        """LSODA can stall after a switch. Up to a horizon, DOP853 is affordable instead."""
        if self._horizon is not None and np.isfinite(start).all():
            options: Any = {"t_eval": times, "rtol": RTOL, "atol": 1e-3 * RTOL * self._sizes}
            found = solve_ivp(lambda _, x: rates(x, p), (0, times[-1]), start, "DOP853", **options)
            if found.success:
                return np.asarray(found.y.T)
        return np.full((times.size, start.size), np.nan)

    def _is_within(self, path: Array, p: Array) -> bool:
        if self._slack is None:
            return True
        slack = self._slack.call([path.T, p])[0].full()
        left, middle, right = slack[:, :-2], slack[:, 1:-1], slack[:, 2:]
        is_dip = (middle < left) & (middle < right)
        dips = (
            middle[is_dip] - (right - left)[is_dip] ** 2 / (left - 2 * middle + right)[is_dip] / 8
        )
        return bool(np.isfinite(path).all() and (slack >= 0).all() and (dips >= 0).all())

    def _equilibrium(self, rates: Any, p: Array) -> Array | None:
        """Follow the nominal equilibrium to `p` in short steps. None means that it has ended."""
        nominal, state, done, step = self.problem.nominal, self._origins[rates], 0.0, 1.0
        while done < 1:
            at = nominal + min(done + step, 1) * (p - nominal)
            found = root(rates, state, args=(at,), tol=1e-13)
            sizes = np.maximum(self._sizes, np.abs(state))
            is_root = (np.abs(found.fun) < 1e-11 * sizes).all()
            if is_root and (np.abs(found.x - state) < BRANCH_STEP * sizes).all():
                state, done, step = found.x, done + step, 2 * step
            elif (step := step / 4) < 1e-9:
                return None
        return np.asarray(state)

    def _growth(self, state: Array, p: Array) -> float:
        """Return the real part of the rightmost eigenvalue at an equilibrium."""
        steps = np.diag(1e-6 * self._sizes)
        columns = [self._after(state + h, p) - self._after(state - h, p) for h in steps]
        return float(np.linalg.eigvals(np.transpose(columns) / (2e-6 * self._sizes)).real.max())


def _fast(inputs: list[Any], rates: Any) -> Callable[[Array, Array], Array]:
    """Return ``(x, p) -> rates`` without CasADi's conversions, which cost more than the model."""
    function: Any = ca.Function("rates", inputs, [ca.densify(rates)])
    buffer, evaluate = function.buffer()
    x, p, result = (np.zeros(it.numel()) for it in (*inputs, rates))
    buffer.set_arg(0, x.data)
    buffer.set_arg(1, p.data)
    buffer.set_res(0, result.data)

    def call(state: Array, parameters: Array, _: Any = buffer) -> Array:
        x[:], p[:] = state, parameters
        evaluate()
        return result.copy()

    return call
