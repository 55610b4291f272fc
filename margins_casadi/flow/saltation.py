"""How a change of the state and of the constants passes through a jump.

A changed run meets the surface a little sooner or later. In between, it follows the equations of
the other side. That, with the resets' own derivatives, is the saltation matrix (Aizerman and
Gantmakher, 1958; Hiskens and Pai, 2000).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.hybrid_system import HybridSystem
from margins_casadi.dynamics.mode import HybridState
from margins_casadi.flow.record import Jump


class Saltation(NamedTuple):
    """The derivatives of x just after a jump, at a fixed time, and of the jump's time.

    Both are in x just before it, and then in q.
    """

    matrix: Array
    delay: Array


def saltation(motion: HybridSystem, jump: Jump, q: Array, sizes: Array) -> Saltation:
    """Return the derivatives across a jump. `sizes` are those of the states."""
    nx, before, after = motion.nx, jump.before, jump.after

    def constants(place: HybridState) -> Array:
        return place.mode.constants(q, place.time)

    def rates(place: HybridState) -> Array:
        return motion.regime(place.mode).system.residual(place.state, constants(place))[:nx]

    delay, time_rate = np.zeros(nx + q.size), before.mode.time_rate
    if jump.trigger is not None:
        regime = motion.regime(before.mode)
        slopes = regime.total_slopes(regime.guards, before.state, constants(before))
        by_x, by_q = (it[jump.trigger] for it in slopes)
        delay = -np.r_[by_x, by_q[:-1]] / (by_x @ rates(before) + by_q[-1] * time_rate)
    # From here on, the changes are those at the jump's own time.
    of_x = np.eye(nx, delay.size) + np.outer(rates(before), delay)
    of_q = np.vstack([np.eye(q.size, delay.size, nx), time_rate * delay])
    for event, place in jump.resets:
        regime = motion.regime(place.mode)
        by_x, by_q = regime.total_slopes(motion.resets[event], place.state, constants(place))
        of_x = by_x @ of_x + by_q @ of_q
    if after.mode.active:
        undoing, by_x, by_q = motion.regime(after.mode).projection(
            after.state, constants(after), sizes
        )
        of_x = of_x + undoing @ (by_x @ of_x + by_q @ of_q)
    return Saltation(of_x - np.outer(rates(after), delay), delay)
