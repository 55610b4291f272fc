"""Derivatives of a finished run with respect to the parameters, forward and adjoint."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from margins_casadi._checks import Array
from margins_casadi._quiet import cause
from margins_casadi.flow.flows import SegmentEquations
from margins_casadi.flow.stepper import GRID, Kind, Stepper
from margins_casadi.numerics.linear import LU
from margins_casadi.sensitivity.replay import Replay
from margins_casadi.sensitivity.variational import Variational
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator

# The tolerance that gives derivatives to a few percent.
_ROUGH_RTOL = 1e-4


class DerivativeError(RuntimeError):
    """The sensitivity equations could not be integrated."""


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
    its phase, the horizon, or that of a jump, it moves with that. `by_q` may have the derivative in
    time as a further entry.
    """
    model, point, last = simulator.model, run.operating, Replay(simulator, run, phase)
    seed, by_q, explicit = _in_x(last, time, by_state, np.zeros(0) if by_q is None else by_q)
    by_time = np.zeros(point.times.size)
    for k in reversed(range(last.phase + 1)):
        replay, end = (last, time) if k == last.phase else (Replay(simulator, run, k), np.inf)
        end, rate, jump = min(end, replay.times[-1]), 0.0, replay.jump_at(end)
        if end >= point.times[k] or jump is not None:
            equations = replay.equations_at(end)
            rates = equations.system.residual(replay.state_at(end), equations.constants)[: model.nx]
            rate = float(seed @ rates) + explicit * (k == last.phase)
        if end >= point.times[k]:
            by_time[k], jump = rate, None
        try:
            seed, by_constants = replay.flow.pull_back(
                replay.record, point.q, run.rtol, end, seed, {jump: rate}
            )
        except RuntimeError as error:
            raise DerivativeError(f"the adjoint failed: {cause(error)}") from None
        by_q += by_constants
    start = np.r_[seed, np.zeros(model.nz)]
    gradient = model.pull_back(point, q=by_q, start=start, times=by_time)
    if not np.isfinite(gradient).all():
        raise DerivativeError("the adjoint is not finite")
    return gradient


def _in_x(replay: Replay, time: float, by_state: Array, by_q: Array) -> tuple[Array, Array, float]:
    """Return an output's derivatives in x, in q and in time, with z as a function of those."""
    equations, nq = replay.equations_at(time), replay.q.size
    nx, by_constants = equations.system.nx, np.zeros(max(equations.constants.size, nq + 1))
    seed, by_constants[: by_q.size] = by_state[:nx].copy(), by_q
    if by_state[nx:].any():
        state = replay.state_at(time)
        jacobian = equations.system.jacobian(state, equations.constants)
        weights = LU(jacobian[nx:, nx:]).solve(by_state[nx:], transposed=True)
        seed -= jacobian[nx:, :nx].T @ weights
        through_z = (
            equations.system.constants_jacobian(state, equations.constants)[nx:, :].T @ weights
        )
        by_constants[: through_z.size] -= through_z
    return seed, by_constants[:nq], float(by_constants[nq] * equations.time_rate)


def forward_sensitivities(
    simulator: Simulator, run: Run, until: float = np.inf, phase: int = -1
) -> Array:
    """Return d(x, z)/dp at the times of one phase of a run, up to the first at or past `until`.

    The axes are time, variable and parameter.
    """
    last, given = Replay(simulator, run, phase), simulator.model.derivatives(run.operating)
    rows = min(int(np.searchsorted(last.times, until)) + 1, last.times.size)
    change, nx = given["start"], simulator.model.nx
    for k in range(last.phase):
        replay = Replay(simulator, run, k)
        change = Tangents(simulator, replay, given["q"]).along(change, None)[-1]
        equations = replay.equations_at(replay.times[-1])
        rates = equations.system.residual(replay.record.end, equations.constants)[:nx]
        change[:nx] += np.outer(rates, given["times"][k])
    return Tangents(simulator, last, given["q"]).along(change, rows)[:rows]


def roughly(run: Run) -> Run:
    """Return a run whose derivatives will be cheap, and only of the right size."""
    return replace(run, rtol=_ROUGH_RTOL)


def _variationals(_: Simulator) -> dict[Stepper, Variational]:
    return {}


def weights_of(changes: Array, scale: Array) -> Array:
    """Return each parameter's weight: the root mean square of its sensitivities over `scale`.

    The last two axes of `changes` are variable and parameter. Over any other, the greatest counts.
    """
    squares = ((changes / scale[:, None]) ** 2).mean(axis=-2)
    return np.asarray(np.sqrt(squares.reshape(-1, changes.shape[-1]).max(axis=0)))


class Tangents:
    """Repeats a phase's integrator calls with the variational equations. `dq` is dq/dp.

    Each sensitivity's absolute tolerance is rtol times the state's scale times its `weights_of`.

    Attributes
    ----------
    least_effect : float
        The least weight, for a change as large as the parameters. A smaller sensitivity, such as
        that to a distant limit, may be rounding error, which no integrator can follow.
    """

    least_effect: float = 1e-6

    def __init__(self, simulator: Simulator, replay: Replay, dq: Array) -> None:
        self._variationals_of, self._replay, self._dq = simulator.kept(_variationals), replay, dq
        self._record, self._nx = replay.record, simulator.model.nx
        self._weights: dict[int, Array] = {}

    def _forcing(self, equations: SegmentEquations, state: Array) -> Array:
        by_constants = equations.system.constants_jacobian(state, equations.constants)
        return np.asarray(by_constants[:, : len(self._dq)] @ self._dq)

    def _with_z(self, equations: SegmentEquations, state: Array, change: Array) -> Array:
        """Return a change of x with that of z."""
        nx = self._nx
        if not equations.system.nz:
            return change
        jacobian = equations.system.jacobian(state, equations.constants)
        pushed = jacobian[nx:, :nx] @ change[:nx] + self._forcing(equations, state)[nx:]
        return np.vstack([change[:nx], -LU(jacobian[nx:, nx:]).solve(pushed)])

    def along(self, change: Array, rows: int | None) -> Array:
        """Return the sensitivities at the phase's times, from their value `change` at the start."""
        replay, record, nx = self._replay, self._record, self._nx
        equations = replay.equations_at(0.0)
        forcing, count = self._forcing(equations, record.start), 1
        path, seen = (
            [self._with_z(equations, record.start, change)[None]],
            np.zeros(change.shape[1]),
        )
        for j, segment in enumerate(record.segments):
            if rows is not None and count >= rows:
                break
            count, start = count + segment.kept, float(record.times[j][-1])
            if segment.jump:
                matrix = replay.flow.saltation(segment.jump, replay.q, record.scale).matrix
                after = matrix @ np.vstack([path[-1][-1][:nx], self._dq])
                path.append(
                    self._with_z(replay.equations_of(j, start), segment.jump.after.state, after)[
                        None
                    ]
                )
                continue
            if segment.mode:
                rows_ahead = zip(record.times[j + 1], record.states[j + 1], strict=True)
                chosen = list(rows_ahead)[:: 2 if replay.flow.is_forced else GRID]
                pushes = [
                    self._forcing(replay.equations_of(j, time), state) for time, state in chosen
                ]
                forcing = np.abs(pushes).max(axis=0)
            seen = np.maximum(seen, weights_of(path[-1], record.scale))
            pushed = weights_of(forcing[:nx], record.scale[:nx]) * segment.length / GRID
            self._weights[j] = np.maximum(seen, pushed)
            bundle = np.c_[record.states[j][-1], path[-1][-1]]
            if segment.kept == GRID:
                found = self.advance(j, bundle, start, segment.length)
            else:
                # The run stopped within this segment, so it is repeated row by row.
                bundles, step = [bundle], segment.length / GRID
                for k in range(segment.kept):
                    bundles.append(self.advance(j, bundles[-1], start + k * step, step)[-1])
                found = np.array(bundles[1:])
            path.append(found[:, :, 1:])
        return np.concatenate(path)

    def advance(self, segment: int, bundle: Array, start: float, length: float) -> Array:
        """Return the matrices [y, dy/dp] on a grid within a segment, from one at `start`."""
        replay, columns = self._replay, bundle.shape[1]
        equations, frame = replay.equations_of(segment, start), replay.record.frame(segment)
        if equations.stepper not in self._variationals_of:
            self._variationals_of[equations.stepper] = Variational(equations.stepper, columns - 1)
        constants = np.zeros((equations.constants.size + 1, columns))
        constants[:, 0], constants[: len(self._dq), 1:] = (
            np.append(equations.constants, length),
            self._dq,
        )
        kind = Kind(
            replay.run.rtol,
            z_follows=frame.z_follows,
            smoothed=frame.smoothed,
            checked=frame.checked,
        )
        weights = self._weights.get(segment, weights_of(bundle[:, 1:], self._record.scale))
        weights = np.maximum(weights, self.least_effect / max(1.0, np.abs(replay.run.p).max()))
        # Growth within the segment can put the absolute tolerance below the rounding error. The
        # second attempt has sqrt(rtol) there, and the same relative tolerance.
        for factor in (1.0, kind.rtol**-0.5):
            try:
                found = self._variationals_of[equations.stepper].advance(
                    kind, bundle, constants, frame, factor * weights
                )
            except RuntimeError:
                continue
            if np.isfinite(found).all():
                return found
        raise DerivativeError("the sensitivity equations could not be integrated")
