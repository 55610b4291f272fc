"""Where two runs separate because one meets a switch or an event that the other just misses."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from margins_casadi._checks import Array
from margins_casadi.attractors.recurrence import RecurrenceFinder
from margins_casadi.flow.record import Jump
from margins_casadi.flow.stepper import GRID
from margins_casadi.numerics.functions import SQRT_EPSILON
from margins_casadi.sensitivity.replay import Replay
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator


@dataclass(frozen=True)
class NearMiss:
    """One run's closest approach to the `surface` that the other crosses, in its `jump`.

    At a `graze` the run turns back by itself. Otherwise another jump, or the end of the phase, has
    come between.
    """

    replay: Replay
    time: float
    surface: int
    jump: Jump
    graze: bool

    def slopes(self) -> tuple[Array, Array]:
        """Return the guard's derivatives there, in the state and in q and the time."""
        equations = self.replay.equations_at(self.time)
        assert equations.regime is not None
        by_state, by_q = equations.regime.guards.slopes(
            self.replay.state_at(self.time), equations.constants
        )
        return by_state[self.surface], by_q[self.surface]


def near_miss(simulator: Simulator, one: Run, other: Run) -> NearMiss | None:
    """Return the first crossing in which two runs differ, if they are together until then."""
    for phase in range(min(len(one.phases), len(other.phases))):
        replays = [Replay(simulator, run, phase) for run in (one, other)]
        crossings = [
            [it.jump for it in r.record.segments if it.jump and it.jump.trigger is not None]
            for r in replays
        ]
        for pair in zip_longest(*crossings):
            if None in pair or _what(pair[0]) != _what(pair[1]):
                first = min(
                    (0, 1), key=lambda i: np.inf if pair[i] is None else pair[i].before.time
                )
                return _missed(replays[1 - first], pair[first])
    return None


def _what(jump: Jump) -> Any:
    return jump.trigger, jump.before.mode.levels[jump.trigger]


def _missed(replay: Replay, jump: Jump) -> NearMiss | None:
    surface, point, nx = jump.trigger, jump.before, replay.equations_at(0.0).system.nx
    assert surface is not None
    gap = np.abs(replay.state_at(point.time) - point.state) / replay.record.scale
    if point.time > replay.times[-1] or not gap[:nx].max() < 2 * RecurrenceFinder.close_miss:
        return None
    equations = replay.equations_at(point.time)
    assert equations.regime is not None
    crossed = equations.regime.guards(point.state, equations.constants)[surface]

    def distance(time: float) -> float:
        at = replay.equations_at(time)
        assert at.regime is not None
        return float(abs(at.regime.guards(replay.state_at(time), at.constants)[surface] - crossed))

    mode = replay.mode_at(point.time)
    if mode is None or mode.active_on(surface):
        return None
    times, row = replay.times, replay.row_at(point.time)
    for step in (1, -1):
        while (
            0 <= row + step < times.size
            and not replay.is_jump(min(row, row + step))
            and distance(times[row + step]) < distance(times[row])
        ):
            row += step
    rows = [
        it if 0 <= it < times.size and not replay.is_jump(min(row, it)) else row
        for it in (row - 1, row + 1)
    ]
    span = times[rows]
    if span[0] < span[1]:
        least: Any = minimize_scalar(
            lambda fraction: distance(span[0] + fraction * np.ptp(span)),
            bounds=(0, 1),
            options={"xatol": SQRT_EPSILON * GRID},
        )
        if row not in rows or least.fun < distance(times[row]):
            return NearMiss(replay, float(span[0] + least.x * np.ptp(span)), surface, jump, True)
    return NearMiss(replay, float(times[row]), surface, jump, False)
