"""Directions in which the linearisation in p predicts a loss, whatever the disturbance excites.

A quantity c(p) that must stay positive reaches zero, to first order, at the distance c / |grad c|
along its gradient. The quantities are the decay rate of each mode and the slack of each limit.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.space import Space, unit
from margins_casadi.numerics.functions import EPSILON
from margins_casadi.sensitivity.derivatives import DerivativeError, forward_sensitivities, roughly

# The sensitivities of the limits' run are integrated until they hold this many numbers.
_MOST_ENTRIES = 2**24


def towards_instability(runs: Evaluator, reach: float) -> list[Array]:
    """Return the whitened directions in which an eigenvalue may cross zero within `reach`."""
    model, point = runs.simulator.model, runs.nominal.operating
    if not model.settles or runs.space.m == 1:
        return []
    values, gradients, given = [], [], model.derivatives(point)
    with suppress(np.linalg.LinAlgError):
        for (system, state), name in zip(model.equilibria(point), ("before", "equilibrium")):  # noqa: B905
            chart = model.chart(system, state, point.q)
            for value, right, left in model.linearise(chart).eigentriples():
                by_state, by_q = system.eigenvalue_gradient(
                    state, point.q, chart.pull(left), chart.push(right)
                )
                values.append(-value.real)
                gradients.append(-(by_state @ given[name] + by_q @ given["q"]))
    return _within(runs.space, np.array(values), np.reshape(gradients, (-1, runs.space.m)), reach)


def towards_limits(runs: Evaluator, reach: float) -> list[Array]:
    """Return the whitened directions in which a limit may be met within `reach`."""
    simulator, space, run = runs.simulator, runs.space, runs.nominal
    if (slack := simulator.slack) is None or space.m == 1 or not run.t.size:
        return []
    rows = min(run.t.size, _MOST_ENTRIES // (run.states.shape[1] * space.m) + 1)
    try:
        with runs.budget.spend("sensitivities"), np.errstate(all="ignore"):
            changes = forward_sensitivities(simulator, roughly(run), run.t[rows - 1])[:rows]
    except (DerivativeError, np.linalg.LinAlgError):
        return []
    states, q = run.states[: len(changes)], run.operating.q
    by_q, values = simulator.model.derivatives(run.operating)["q"], slack(states, q)
    nearest, gradients = np.full(values.shape[1], np.inf), np.zeros((values.shape[1], space.m))
    least, limits = values.min(axis=0), np.arange(values.shape[1])
    # Differences along the tangents, a block of rows at a time.
    steps = EPSILON**0.5 * reach * space.inverse_cholesky
    for block in np.array_split(np.arange(len(states)), values.size * space.m // _MOST_ENTRIES + 1):
        moved = [slack(states[block] + changes[block] @ it, q + by_q @ it) for it in steps.T]
        slopes = np.nan_to_num(np.array(moved) - values[block]) / (EPSILON**0.5 * reach)
        distances = values[block] / (np.linalg.norm(slopes, axis=0) + SMALLEST**0.5)
        best = distances.argmin(axis=0)
        is_nearer = distances[best, limits] < nearest
        nearest[is_nearer] = distances[best, limits][is_nearer]
        least[is_nearer] = values[block][best, limits][is_nearer]
        gradients[is_nearer] = (slopes[:, best, limits].T @ space.cholesky)[is_nearer]
    return _within(space, least, gradients, reach)


def _within(space: Space, values: Array, gradients: Array, reach: float) -> list[Array]:
    """Return the directions of descent of those quantities that may vanish, nearest first."""
    whitened = np.nan_to_num(gradients, posinf=0, neginf=0) @ space.inverse_cholesky
    slopes = np.linalg.norm(whitened, axis=1)
    chosen = np.flatnonzero(values / reach < slopes)
    return [-unit(whitened[i]) for i in chosen[np.argsort(values[chosen] / slopes[chosen])]]
