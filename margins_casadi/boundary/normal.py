"""The boundary's normal at a narrow crossing, from one adjoint solve.

Close to the boundary the sensitivity matrix has rank one, so the gradient of any state that
tells the two sides apart is the normal. Its sign comes from the crossing itself.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.grazing import near_miss
from margins_casadi.boundary.separation import chart_of, have_parted, separation_time
from margins_casadi.boundary.slow_normal import drift_gradient
from margins_casadi.boundary.space import Space
from margins_casadi.dynamics.branch import BranchEnd
from margins_casadi.flow.record import Verdict
from margins_casadi.sensitivity.derivatives import (
    DerivativeError,
    adjoint_gradient,
    forward_sensitivities,
    state_at,
)
from margins_casadi.sensitivity.replay import Replay
from margins_casadi.verdicts.run import Approach, Run
from margins_casadi.verdicts.simulator import Simulator

# A run grazes a limit if this share of its slack is left, and if closing the bracket this many
# times over would use that up.
_GRAZING, _WIDTHS = 0.1, 5.0


def boundary_gradient(simulator: Simulator, space: Space, inside: Run, outside: Run) -> Array:
    """Return a vector along the normal, of either sign."""
    if isinstance(outside.point, BranchEnd) and outside.point.normal is not None:
        return outside.point.normal
    if outside.verdict.cause == "unstable":
        return _growth_gradient(simulator, outside)
    if outside.verdict.cause != "limit" and not have_parted(inside, outside):
        return drift_gradient(simulator, space, inside, outside)
    output = _limit_gradient if outside.verdict.cause == "limit" else _separation_gradient
    if (miss := near_miss(simulator, inside, outside)) is None:
        return output(simulator, inside, outside)[0]
    # Where the outputs differ by far more than their slope explains, the switch has parted them.
    with suppress(DerivativeError):
        gradient, difference = output(simulator, inside, outside)
        if _WIDTHS * abs(gradient @ (outside.p - inside.p)) > difference:
            return gradient
    return output_gradient(simulator, miss.replay.run, miss.time, *miss.slopes(), miss.replay.phase)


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


def slack_gradient(simulator: Simulator, run: Run, at: Approach | Verdict) -> Array:
    """Return the gradient of a limit's slack, where a run came closest to it or crossed it."""
    assert simulator.slack is not None
    replay = Replay(simulator, run, at.phase)
    state, law = replay.state_at(at.time), replay.law_at(at.time)
    if law.regime is None:
        by_state, by_q = simulator.slack.gradient(state, run.operating.q, at.index)
    else:
        by_state, by_q = (it[at.index] for it in law.regime.slack.slopes(state, law.constants))
    return output_gradient(simulator, run, at.time, by_state, by_q, at.phase)


def _limit_gradient(simulator: Simulator, inside: Run, outside: Run) -> tuple[Array, float]:
    """Return the gradient of the slack that is lost, and how much of it the other run has left."""
    verdict, approach = outside.verdict, inside.approach
    assert simulator.slack is not None and approach is not None
    if np.isnan(verdict.time):
        point = outside.operating
        by_state, by_q = simulator.slack.gradient(point.equilibrium, point.q, verdict.index)
        return simulator.model.pull_back(point, equilibrium=by_state, q=by_q), 0.0
    if approach.share < _GRAZING:
        # Where a peak grazes the limit, the time of the crossing is too early by sqrt(width).
        gradient = slack_gradient(simulator, inside, approach)
        if -_WIDTHS * gradient @ (outside.p - inside.p) > approach.slack:
            return gradient, approach.slack
    return slack_gradient(simulator, outside, verdict), approach.slack


def _separation_gradient(simulator: Simulator, inside: Run, outside: Run) -> tuple[Array, float]:
    """Return the gradient of a state in which the runs part, and how far apart they are in it."""
    if not outside.has_motion:
        raise DerivativeError("recovery is lost before the motion after the disturbance")
    time, index = separation_time(simulator, inside, outside)
    chart = chart_of(simulator, inside)
    seed = chart.pull(np.eye(1, chart.kept.size, index)[0])
    gap = 0.0
    if simulator.hybrids:
        gap = abs(seed @ (state_at(simulator, outside, time) - state_at(simulator, inside, time)))
    # A run that a switch holds is not sensitive to the saddle that the other one leaves.
    mode = Replay(simulator, outside, -1).mode_at(time)
    is_held = mode is not None and mode.active and outside.verdict.cause == "rest"
    return output_gradient(simulator, inside if is_held else outside, time, seed), float(gap)


def _growth_gradient(simulator: Simulator, run: Run) -> Array:
    """Return the gradient of the growth rate of the mode that has turned unstable."""
    model, point = simulator.model, run.operating
    linear, chart = model.least_stable(point)
    right, left = linear.mode()
    by_state, by_q = chart.system.eigenvalue_gradient(
        chart.origin, point.q, chart.pull(left), chart.push(right)
    )
    field = "equilibrium" if chart.origin is point.equilibrium else "before"
    return model.pull_back(point, q=by_q, **{field: by_state})
