"""Gradients in p of a run's outputs."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.sensitivity.derivatives import (
    DerivativeError,
    adjoint_gradient,
    forward_sensitivities,
)
from margins_casadi.sensitivity.replay import Replay
from margins_casadi.verdicts.run import Approach, Run
from margins_casadi.verdicts.simulator import Simulator
from margins_casadi.verdicts.verdict import LimitCrossing


def output_gradient(
    simulator: Simulator,
    run: Run,
    time: float,
    by_state: Array,
    by_q: Array | None = None,
    phase: int = -1,
) -> Array:
    """Return an output's gradient by the adjoint, or by forward mode if that fails."""
    try:
        return adjoint_gradient(simulator, run, time, by_state, by_q, phase)
    except DerivativeError:
        if Replay(simulator, run, phase).jump_at(time) is not None:
            raise
        sensitivities = forward_sensitivities(simulator, run, time, phase)
    times = np.concatenate(run.phases[phase].times)[: len(sensitivities)]
    weights = [np.interp(time, times, row) for row in np.eye(len(times))]
    gradient = by_state @ np.tensordot(weights, sensitivities, 1)
    return np.asarray(
        gradient
        if by_q is None
        else gradient + simulator.model.pull_back(run.operating, q=by_q[: run.operating.q.size])
    )


def slack_gradient(simulator: Simulator, run: Run, at: Approach | LimitCrossing) -> Array:
    """Return the gradient of a limit's slack, where a run came closest to it or crossed it."""
    assert simulator.slack is not None
    replay = Replay(simulator, run, at.phase)
    state, equations = replay.state_at(at.time), replay.equations_at(at.time)
    if equations.regime is None:
        by_state, by_q = simulator.slack.gradient(state, run.operating.q, at.index)
    else:
        by_state, by_q = (
            it[at.index] for it in equations.regime.slack.slopes(state, equations.constants)
        )
    return output_gradient(simulator, run, at.time, by_state, by_q, at.phase)
