"""The public simulation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from margins_casadi._checks import Array, frozen, vector
from margins_casadi._interrupts import interruptible
from margins_casadi.dynamics.steady_state import OperatingPoint
from margins_casadi.flow.record import Jump
from margins_casadi.integrator import Integrator
from margins_casadi.problem import Problem
from margins_casadi.sensitivity.derivatives import DerivativeError, forward_sensitivities
from margins_casadi.sensitivity.hidden import require_no_hidden_jump
from margins_casadi.trajectory import Occurrence, Outcome, Trajectory
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator


@interruptible()
def simulate(
    problem: Problem,
    p: Any = None,
    sensitivities: bool = False,
    *,
    integrator: Integrator | None = None,
) -> Trajectory:
    """Simulate the disturbance and what follows, until the outcome is known.

    Parameters
    ----------
    problem : Problem
        The system and its disturbance.
    p : array_like, optional
        The parameter value, within the bounds. The default is the nominal one.
    sensitivities : bool, default False
        Also integrate dx/dp.
    integrator : Integrator, optional
        The integrator's settings.

    Returns
    -------
    Trajectory
        The motion from the end of the disturbance on, and its outcome. It has no rows if the
        run was decided earlier, as when the equilibrium has vanished at `p`.

    Raises
    ------
    ValueError
        If `p` is malformed or out of bounds, or the nominal value has no stable equilibrium.
    """
    simulator = Simulator.of(problem, integrator)
    p = problem.nominal if p is None else vector("p", p, simulator.model.m)
    require_within_bounds(problem, p)
    run = simulator.run(p, simulator.rtol, checked=True)
    if sensitivities and any(record.has_feature for record in run.phases):
        run = simulator.run(p, simulator.rtol, checked=True, resolves=True)
    return trajectory_of(simulator, run, sensitivities)


def require_within_bounds(problem: Problem, p: Array) -> None:
    """Refuse a value at which the model may not be simulated."""
    if problem.bounds is None:
        return
    lower, upper = problem.bounds
    for i in map(int, np.flatnonzero((p < lower) | (p > upper))):
        raise ValueError(
            f"{problem.names[i]} = {p[i]:g} is outside its bounds [{lower[i]:g}, {upper[i]:g}]"
        )


def trajectory_of(simulator: Simulator, run: Run, sensitivities: bool = False) -> Trajectory:
    """Return a run as users see it."""
    nx, m = simulator.model.nx, simulator.model.m
    outcome, reason, derivative = run.verdict.outcome, run.verdict.reason, None
    if sensitivities:
        derivative = np.full((run.t.size, nx, m), np.nan)
        try:
            if run.t.size:
                found = forward_sensitivities(simulator, run)[:, :nx]
                require_no_hidden_jump(simulator, run, found)
                derivative = found
        except (DerivativeError, np.linalg.LinAlgError) as error:
            reason = f"{reason}; {error}"
            outcome = outcome if run.lost else Outcome.SOLVER_FAILURE
    # Just before an escape, time moves by less than floats resolve.
    keep = np.diff(run.t, append=np.inf) > 0
    equilibrium = None
    if isinstance(run.point, OperatingPoint) and simulator.problem.equilibrium is not None:
        equilibrium = frozen(run.point.equilibrium[:nx])
    return Trajectory(
        p=run.p,
        t=frozen(run.t[keep]),
        x=frozen(run.states[keep, :nx]),
        z=frozen(run.states[keep, nx:]),
        outcome=outcome,
        reason=reason,
        equilibrium=equilibrium,
        sensitivities=None if derivative is None else frozen(derivative[keep]),
        notes=tuple(simulator.notes(run)),
        events=tuple(
            occurrence
            for phase, record in enumerate(run.phases)
            for segment in record.segments
            if segment.jump
            for occurrence in _occurrences(segment.jump, run.operating.times[phase:-1].sum(), nx)
        ),
    )


def _occurrences(jump: Jump, ahead: float, nx: int) -> Iterator[Occurrence]:
    """Yield what a jump means to a user. Its phase starts so far `ahead` of time 0."""
    time, (old, new) = float(jump.before.time - ahead), (jump.before.mode, jump.after.mode)
    states = [
        frozen(it.state[:nx]) for it in (jump.before, *(it for _, it in jump.resets), jump.after)
    ]
    for k, (event, _) in enumerate(jump.resets, 1):
        yield Occurrence(time, "event", event, states[k], states[k + 1])
    for kind, these, those in (("release", old, new), ("stick", new, old)):
        for constraint in these.active:
            if constraint not in those.active:
                yield Occurrence(time, kind, constraint.wall, states[0], states[-1])
    if jump.is_switch and old.active == new.active and not jump.resets:
        yield Occurrence(time, "switch", None, states[0], states[-1])
