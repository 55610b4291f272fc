"""Derivatives of a finished run with respect to the parameters, forward and adjoint."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from margins_casadi._checks import Array
from margins_casadi._quiet import cause
from margins_casadi.model.numeric import LU
from margins_casadi.model.system import System
from margins_casadi.recovery.simulator import Simulator
from margins_casadi.sensitivity.variational import Variational
from margins_casadi.simulation.run import PhaseRecord, Run, Segment
from margins_casadi.simulation.scaling import Frame
from margins_casadi.simulation.stepper import GRID, Kind, Stepper

# This gives derivatives to a few percent.
_ROUGH_RTOL = 1e-4
# The weight of a parameter that has had no effect so far.
_UNKNOWN_WEIGHT = 1e-3
# Where the sensitivities cannot be integrated, their weights were too small by one of these.
_LOOSENINGS = (1.0, 1e3, 1e6)


class DerivativeError(RuntimeError):
    """The sensitivity equations could not be integrated."""


def state_at(simulator: Simulator, run: Run, time: float, phase: int = -1) -> Array:
    """Return the state at any time of one phase of a run, to the integrator's accuracy."""
    record = run.phases[phase]
    times, states = np.concatenate(record.times), np.vstack(record.states)
    i = max(int(np.searchsorted(times, time, side="right")) - 1, 0)
    if time > times[i] and record.segments:
        ends = np.cumsum([segment.kept for segment in record.segments])
        segment = record.segments[min(int(np.searchsorted(ends, i, side="right")), len(ends) - 1)]
        q = np.append(run.operating.q, time - times[i])
        stepper = simulator.stepper(simulator.systems[phase])
        output = stepper.advance(states[i], q, segment.frame, run.rtol)
        if not output.failure:
            return np.asarray(output.states[-1])
    return np.asarray(states[i])


def adjoint_gradient(
    simulator: Simulator,
    run: Run,
    time: float,
    by_state: Array,
    by_q: Array | None = None,
    phase: int = -1,
) -> Array:
    """Return the gradient in p of an output at `time`, given its partial derivatives there.

    The cost is that of a few runs, whatever the number of parameters. If `time` is the end of
    its phase, or the horizon, it moves with that.
    """
    model, point, nx = simulator.model, run.operating, simulator.model.nx
    phase %= len(simulator.systems)
    by_q = np.zeros(point.q.size) if by_q is None else by_q.copy()
    seed = by_state[:nx].copy()
    if by_state[nx:].any():
        # z is a function of x and q, through the algebraic equations.
        system, state = simulator.systems[phase], state_at(simulator, run, time, phase)
        jacobian = system.jacobian(state, point.q)
        weights = LU(jacobian[nx:, nx:]).solve(by_state[nx:], transposed=True)
        seed -= jacobian[nx:, :nx].T @ weights
        by_q -= system.constants_jacobian(state, point.q)[nx:, :].T @ weights
    by_time = np.zeros(point.times.size)
    for k in reversed(range(phase + 1)):
        system, record = simulator.systems[k], run.phases[k]
        end = time if k == phase else point.times[k]
        if end >= point.times[k]:
            by_time[k] = seed @ system.residual(record.end, point.q)[:nx]
        try:
            seed, by_constants = _pull_back(simulator.stepper(system), record, run, end, seed)
        except RuntimeError as error:
            raise DerivativeError(f"the adjoint failed: {cause(error)}") from None
        by_q += by_constants
    start = np.r_[seed, np.zeros(model.nz)]
    gradient = model.pull_back(point, q=by_q, start=start, times=by_time)
    if not np.isfinite(gradient).all():
        raise DerivativeError("the adjoint is not finite")
    return gradient


def _pull_back(
    stepper: Stepper, record: PhaseRecord, run: Run, end: float, seed: Array
) -> tuple[Array, Array]:
    """Return the gradients of ``seed @ x(end)`` in a phase's start and in q, segment by segment."""
    q = run.operating.q
    by_q = np.zeros(q.size)
    for j, segment in reversed(list(enumerate(record.segments))):
        length = min(segment.length * segment.kept / GRID, end - record.times[j][-1])
        if length > 0:
            start, frame = record.states[j][-1], _replay_frame(record, j, end)
            seed, by_constants = stepper.pull_back(
                start, np.append(q, length), frame, run.rtol, seed
            )
            by_q += by_constants[:-1]
    return seed, by_q


def _replay_frame(record: PhaseRecord, j: int, end: float = np.inf) -> Frame:
    """Return a segment's frame, with scales that suit derivatives too: none far below its state."""
    frame = record.segments[j].frame
    states = np.vstack([record.states[j][-1], record.states[j + 1][record.times[j + 1] <= end]])
    return replace(frame, scale=np.maximum(frame.scale, np.abs(states - frame.centre).min(axis=0)))


def forward_sensitivities(
    simulator: Simulator, run: Run, until: float = np.inf, phase: int = -1
) -> Array:
    """Return d(x, z)/dp at the times of one phase of a run, up to the first at or past `until`.

    The axes are time, variable and parameter.
    """
    model, point, nx = simulator.model, run.operating, simulator.model.nx
    phase %= len(simulator.systems)
    given = model.derivatives(point)
    times = np.concatenate(run.phases[phase].times)
    rows = min(int(np.searchsorted(times, until)) + 1, times.size)
    change = given["start"]
    for k in range(phase + 1):
        system, record = simulator.systems[k], run.phases[k]
        replay = _Replay(simulator.kept(_variational)[system], system, record, point.q, given["q"])
        path = replay.along(change, run.rtol, rows if k == phase else None)
        change = path[-1].copy()
        if k < phase:
            change[:nx] += np.outer(system.residual(record.end, point.q)[:nx], given["times"][k])
    return path[:rows]


def roughly(run: Run) -> Run:
    """Return a run whose derivatives will be cheap, and only of the right size."""
    return replace(run, rtol=_ROUGH_RTOL)


def _variational(simulator: Simulator) -> dict[System, Variational]:
    return {it: Variational(simulator.stepper(it), simulator.model.m) for it in simulator.systems}


def weights_of(changes: Array, scale: Array) -> Array:
    """Return how many `scale`s a unit of each parameter is worth, in the solver's mean square.

    The last two axes of `changes` are variable and parameter. Over any other, the greatest counts.
    """
    squares = ((changes / scale[:, None]) ** 2).mean(axis=-2)
    return np.asarray(np.sqrt(squares.reshape(-1, changes.shape[-1]).max(axis=0)))


class _Replay:
    """Repeats a phase's integrator calls with the variational equations."""

    def __init__(
        self, equations: Variational, system: System, record: PhaseRecord, q: Array, dq: Array
    ) -> None:
        self._equations, self._system, self._record = equations, system, record
        self._q, self._dq = q, dq

    def along(self, change: Array, rtol: float, rows: int | None) -> Array:
        """Return the sensitivities at the phase's times, from their value `change` at the start."""
        system, record, nx = self._system, self._record, self._system.nx
        forcing = system.constants_jacobian(record.start, self._q) @ self._dq
        if system.nz:
            jacobian = system.jacobian(record.start, self._q)
            pushed = jacobian[nx:, :nx] @ change[:nx] + forcing[nx:]
            change = np.vstack([change[:nx], -LU(jacobian[nx:, nx:]).solve(pushed)])
        path, seen = [change[None]], np.zeros(change.shape[1])
        for j, segment in enumerate(record.segments):
            if rows is not None and sum(map(len, path)) >= rows:
                break
            seen = np.maximum(seen, weights_of(path[-1], record.scale))
            pushed = weights_of(forcing[:nx], record.scale[:nx]) * segment.length / GRID
            weights = np.where(seen + pushed > 0, np.maximum(seen, pushed), _UNKNOWN_WEIGHT)
            bundle = np.c_[record.states[j][-1], path[-1][-1]]
            for factor in _LOOSENINGS:
                found = self._advance(
                    bundle, segment, _replay_frame(record, j), factor * weights, rtol
                )
                if found is not None:
                    break
            else:
                raise DerivativeError("the sensitivity equations could not be integrated")
            path.append(found[:, :, 1:])
        return np.concatenate(path)

    def _advance(
        self, bundle: Array, segment: Segment, frame: Frame, weights: Array, rtol: float
    ) -> Array | None:
        """Return the bundles at the times of a segment, or None if the solver fails."""
        kind = Kind(rtol, z_follows=frame.z_follows, smoothed=frame.smoothed)

        def advance(start: Array, length: float) -> Array:
            constants = np.vstack([np.c_[self._q, self._dq], length * np.eye(1, start.shape[1])])
            return self._equations.advance(kind, start, constants, frame, weights)

        try:
            if segment.kept == GRID:
                found = advance(bundle, segment.length)
            else:
                # The run stopped within this segment, so it is repeated row by row.
                rows = [bundle]
                for _ in range(segment.kept):
                    rows.append(advance(rows[-1], segment.length / GRID)[-1])
                found = np.array(rows[1:])
        except RuntimeError:
            return None
        return found if np.isfinite(found).all() else None
