"""Compares the Functions that a run used with the user's own expressions, along that run."""

from __future__ import annotations

from functools import cached_property
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi._quiet import quiet
from margins_casadi.dynamics.mode import Mode
from margins_casadi.dynamics.model import Model
from margins_casadi.dynamics.steady_state import OperatingPoint
from margins_casadi.dynamics.system import System
from margins_casadi.flow.record import PhaseRecord, Stopped
from margins_casadi.numerics.functions import EPSILON, SQRT_EPSILON, Batched, generic_signed
from margins_casadi.trajectory import Outcome

# Two values agree if half of their digits do.
_RTOL = SQRT_EPSILON
# The relative changes of a point. The first covers the error with which a crossing is located.
_STEPS = EPSILON ** np.array([0.3, 0.5, 0.7, 0.9])


class Audit:
    """Checks one system. It `is_hybrid` if it is integrated with its switches frozen."""

    def __init__(self, model: Model, system: System, *, is_hybrid: bool) -> None:
        self._model, self._system, self._is_hybrid = model, system, is_hybrid

    @cached_property
    def _both(self) -> Batched:
        """``(state and time, q) ->`` the original values, and then the prepared ones."""
        model, original = self._model, self._model.original(self._system)
        point = ca.MX.sym("point", original.numel_in(0) + 1)
        q = ca.MX.sym("q", original.numel_in(2))
        state, time = point[:-1], point[-1]
        prepared: Any
        if self._is_hybrid:
            prepared = model.hybrid_system(self._system).with_resets(state, time, q)
        else:
            prepared = [
                it(state, q) for it in (self._system.stacked, model.slack) if it is not None
            ]
        prepared = [*prepared, *([] if model.output is None else [model.output(state, q)])]
        values = ca.densify(ca.vertcat(*original(state, time, q), *prepared))
        return Batched(ca.Function("audit", [point, q], [values]))

    def _values(self, points: Array, q: Array) -> list[Array]:
        with quiet():
            return np.hsplit(self._both(points, q), 2)

    def check(self, record: PhaseRecord, q: Array) -> None:
        """Raise `Stopped` if the equations differ at some row of a phase."""
        for j, segment in enumerate(record.segments):
            times, states, mode = record.times[j + 1], record.states[j + 1], segment.mode
            if segment.jump:
                points_before = [before for _, before in segment.jump.resets]
                times = np.array([it.time for it in points_before])
                states = np.array([it.state for it in points_before])
            if not times.size:
                continue
            clock = (
                times if mode is None or mode.frozen_time is None else 0 * times + mode.frozen_time
            )
            points = np.column_stack([states, clock])
            original, prepared = self._values(points, q)
            wrong = self._differing(points, q, original, prepared, record.scale, _STEPS[1:])
            if mode is not None and not (segment.jump or mode.active):
                wrong |= self._wrong_in_mode(points, q, original, mode, record.scale)
            if wrong.any():
                raise _stopped(f"at t = {times[np.argmax(wrong)]:.4g} the equations")

    def _wrong_in_mode(
        self, points: Array, q: Array, original: Array, mode: Mode, scale: Array
    ) -> Any:
        """Return the rows at which the equations, with their switches frozen, differ."""
        motion, start = self._model.hybrid_system(self._system), points[0, -1]
        regime, constants = motion.regime(mode), mode.constants(q, start)
        arguments = points[:, -1] - start, points[:, :-1], constants
        frozen = np.hstack([regime.residual.along(*arguments), regime.slack.along(*arguments)])
        return self._differing(points, q, original, frozen, scale, _STEPS)

    def _differing(
        self, points: Array, q: Array, original: Array, other: Array, scale: Array, steps: Array
    ) -> Any:
        """Return the rows at which values differ by more than a tiny change of the point explains.

        That change shows the rounding error of terms that cancel, and a switch that is close by.
        """
        original = original[:, : other.shape[1]]
        is_defined = np.isfinite(original)
        errors = np.where(is_defined, np.nan_to_num(np.abs(other - original), nan=np.inf), 0)
        allowed = _RTOL * np.where(is_defined, np.abs(original), 0).max(axis=0)
        rows = np.flatnonzero((errors > allowed).any(axis=1))
        wrong = np.zeros(len(points), dtype=bool)
        if rows.size:
            sizes = np.abs(points[rows]) + np.r_[scale, 0]
            for step, pattern in product(steps, generic_signed(4, sizes.shape[1])):
                for side in (step, -step):
                    moved = self._values(points[rows] + side * pattern * sizes, q)[0]
                    change = np.abs(moved[:, : other.shape[1]] - original[rows])
                    allowed = np.maximum(allowed, 2 * np.nan_to_num(change, nan=np.inf))
            wrong[rows] = (errors[rows] > allowed).any(axis=1)
        return wrong


def check_start(model: Model, point: OperatingPoint) -> None:
    """Raise `Stopped` unless the initial state and the durations are those of the user."""
    with quiet():
        given = model.original_start(point.before[: model.nx], point.before[model.nx :], point.q)
    original, used = given.full().ravel(), np.r_[point.start[: model.nx], point.times]
    errors = np.abs(np.where(np.isfinite(original), used - original, 0))
    if (errors > _RTOL * (np.abs(original) + np.abs(point.start).max())).any():
        raise _stopped("the initial state or the durations")


def _stopped(what: str) -> Stopped:
    reason = (
        f"{what} that were integrated differ from the problem's own; this is a fault of the "
        "library, which another way of writing the model may avoid"
    )
    return Stopped(Outcome.SOLVER_FAILURE, reason)
