"""The equations whose equilibria a run relies on, where time or a switch has a say in them."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.forcing import History
from margins_casadi.dynamics.hybrid_system import HybridSystem, Mode
from margins_casadi.dynamics.sliding import FIRST_ORDER, SECOND_ORDER
from margins_casadi.dynamics.switches import ActiveConstraint
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.continuation import End, Homotopy, follow
from margins_casadi.numerics.linear import dense, is_singular
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.numerics.newton import TINY, newton

# A state is on a surface, and two rates are the same, to within this share of their terms.
_SAME = 1e-9
# An equilibrium is followed through time in so many steps, which share the change equally.
_STEPS = 48
# Least squares gets this many steps to bring a guess to rest on a surface.
_MOST_STEPS = 30


def stable_root(system: System, guess: Array, q: Array) -> Array | None:
    """Return the equilibrium near a guess, if there is one and it is stable."""
    root = newton(lambda u: system.residual(u, q), lambda u: system.jacobian(u, q), guess)
    try:
        if root is None or Linearisation(system.jacobian(root, q), system.nx).stability != "stable":
            return None
    except np.linalg.LinAlgError:
        return None
    return root


def held_system(
    motion: HybridSystem, time: float, written: System, guess: Array, q: Array
) -> System | None:
    """Return smooth equations for an equilibrium that lies on a switch or a wall, if it does.

    They are those of the sliding motion near those surfaces, and have Filippov's equilibria.
    """
    baumgarte_gain = Linearisation(written.jacobian(guess, q), written.nx).fastest_rate or 1.0
    on = [it for it in _holds(motion, time, guess, q) if _is_on(motion, it, time, guess, q)]
    # A hold of second order also keeps the speed at zero, so a switch on that adds nothing.
    for active in (on, [it for it in on if it.order == SECOND_ORDER]):
        if active and _are_independent(motion, active, time, guess, q):
            return _held(motion, tuple(active), time, baumgarte_gain)
    root = stable_root(written, guess, q)
    if root is None and motion.switches.events:
        root = _root_among_flags(written, guess, q)
    if root is not None and not any(
        _is_on(motion, it, time, root, q) for it in _holds(motion, time, root, q)
    ):
        return None
    for constraint in _holds(motion, time, guess, q):
        system = _held(motion, (constraint,), time, baumgarte_gain)
        root = _least_squares(system, guess if root is None else root, q)
        if _is_on(motion, constraint, time, root, q, np.abs(guess)):
            return system
        root = None
    return None


def _root_among_flags(system: System, guess: Array, q: Array) -> Array | None:
    """Return an equilibrium at which no mode grows, where states that stand still leave it free."""
    state = _least_squares(system, guess, q)
    jacobian = system.jacobian(state, q)
    terms = abs(jacobian) @ (np.abs(state) + np.abs(guess))
    if not (np.abs(system.residual(state, q)) <= _SAME * terms).all():
        return None
    return None if Linearisation(jacobian, system.nx).stability == "unstable" else state


def _mode_at(motion: HybridSystem, time: float, state: Array, q: Array) -> Mode:
    return motion.mode_at(state, q, time, Mode(np.zeros(0), frozen_time=time))


def _holds(motion: HybridSystem, time: float, state: Array, q: Array) -> Iterator[ActiveConstraint]:
    """Yield the hold that each surface would have near a state, where both its sides lead to it."""
    mode, switches = _mode_at(motion, time, state, q), motion.switches
    for i in map(int, np.flatnonzero(~switches.is_stair)):
        walls = [
            ActiveConstraint(i, SECOND_ORDER, k)
            for k, it in enumerate(switches.events)
            if it.surface == i
        ]
        for constraint in (
            ActiveConstraint(i, FIRST_ORDER),
            ActiveConstraint(i, SECOND_ORDER),
            *walls,
        ):
            is_rising = constraint.wall is None or switches.events[constraint.wall].above
            held = mode.changed(i, float(not is_rising), constraint)
            regime, constants = motion.regime(held), held.constants(q, time)
            try:
                slopes = regime.total_slopes(regime.constraints, state, constants)[0][0]
            except np.linalg.LinAlgError:
                break
            terms = slopes * regime.constraint_forces(state, constants) * (1 if is_rising else -1)
            if (
                constraint.wall is not None
                and not regime.restitutions(state, constants)[0] <= _SAME
            ):
                continue
            if terms.sum() < -_SAME * np.abs(terms).sum():
                yield constraint
            if abs(terms.sum()) > _SAME * np.abs(terms).sum():
                break


def _are_independent(
    motion: HybridSystem, active: list[ActiveConstraint], time: float, state: Array, q: Array
) -> bool:
    mode = _mode_at(motion, time, state, q)
    for constraint in active:
        mode = mode.changed(constraint.surface, _level(motion, constraint), constraint)
    regime, constants = motion.regime(mode), mode.constants(q, time)
    slopes = regime.total_slopes(regime.constraints, state, constants)[0][: len(active)]
    return not is_singular(
        slopes @ regime.constraint_forces(state, constants).reshape(len(active), -1).T
    )


def _level(motion: HybridSystem, constraint: ActiveConstraint) -> float:
    """Return the level of a surface under a hold: below a switch, and outside a wall."""
    return float(constraint.wall is not None and not motion.switches.events[constraint.wall].above)


def _is_on(
    motion: HybridSystem,
    constraint: ActiveConstraint,
    time: float,
    state: Array,
    q: Array,
    sizes: Array | float = 0.0,
) -> bool:
    mode = _mode_at(motion, time, state, q)
    guards, constants = motion.regime(mode).guards, mode.constants(q, time)
    if constraint.wall is not None:
        # A run can rest against an event only if that then changes nothing.
        x = motion.resets[constraint.wall](state, constants)
        if (np.abs(x - state[: x.size]) > _SAME * (np.abs(state) + sizes).max() + TINY).any():
            return False
    terms = np.abs(guards.slopes(state, constants)[0]) @ (np.abs(state) + sizes)
    return bool(
        abs(guards(state, constants)[constraint.surface])
        <= _SAME * terms[constraint.surface] + TINY
    )


def _held(
    motion: HybridSystem, active: tuple[ActiveConstraint, ...], time: float, baumgarte_gain: float
) -> System:
    sliding, nx = motion.sliding(active, alone=True), motion.nx
    levels = np.zeros(motion.switches.count)
    for constraint in active:
        levels[constraint.surface] = _level(motion, constraint)
    values, size = sliding.mixed(sliding.saturated_shares())[0], sliding.state.numel()
    inputs = [
        sliding.state,
        sliding.q,
        sliding.time,
        sliding.time_rate,
        sliding.baumgarte_gain,
        sliding.levels,
    ]
    function = ca.Function("held", inputs, [ca.densify(values[:size])])
    x, z, q = (sliding.kind.sym("v", n) for n in (nx, size - nx, sliding.q.numel()))
    residual = function(ca.vertcat(x, z), q, time, 0, baumgarte_gain, levels)
    return System(ca.Function("held", [x, z, q], [residual[:nx], residual[nx:, 0]]))


def _least_squares(system: System, state: Array, q: Array) -> Array:
    for _ in range(_MOST_STEPS):
        matrix, value = dense(system.jacobian(state, q)), system.residual(state, q)
        if not np.isfinite(matrix).all() or not np.isfinite(value).all():
            break
        state = state - np.linalg.lstsq(matrix, value, rcond=None)[0]
    return state


def guesses_in_time(
    motion: HybridSystem, history: History, guess: Array, q: Array
) -> tuple[Array, Array]:
    """Return guesses of the equilibria at time 0 and in the end, given a guess of either.

    The other is followed through their `history`, or, where a passing pulse breaks that
    branch, straight from the one set of equations to the other.
    """
    times, values = history
    steps = np.abs(np.diff(values, axis=0)) / (np.ptp(values, axis=0) + TINY)
    way = np.r_[0, np.cumsum(steps.max(axis=1, initial=0))]
    chosen = times[
        np.unique(np.r_[0, np.searchsorted(way, np.linspace(0, way[-1], _STEPS)), times.size - 1])
    ]
    first, last = (stable_root(motion.at(time), guess, q) for time in (0.0, times[-1]))
    is_first = last is None or (
        first is not None and np.abs(first - guess).max() <= np.abs(last - guess).max()
    )
    if (known := first if is_first else last) is None:
        return guess, guess
    for path in (chosen, chosen[[0, -1]]):
        if (
            other := _followed(motion.with_time, path if is_first else path[::-1], known, q)
        ) is not None:
            return (guess, other) if is_first else (other, guess)
    return guess, guess


def guesses_between(
    before: System, after: System, guesses: tuple[Array, Array], q: Array
) -> tuple[Array, Array] | None:
    """Return both systems' equilibria if only one guess leads to a stable one, by a homotopy."""
    first, last = stable_root(before, guesses[0], q), stable_root(after, guesses[1], q)
    if first is not None and last is None:
        found = follow(_blend((before, q), (after, q)), first)
        return None if isinstance(found, End) else (first, found)
    if first is None and last is not None:
        found = follow(_blend((after, q), (before, q)), last)
        return None if isinstance(found, End) else (found, last)
    return None


def _followed(system: System, times: Array, root: Array, q: Array) -> Array | None:
    """Follow an equilibrium of a system whose last constant is the time."""
    for pair in pairwise(times):
        if isinstance(found := follow(_blend(*((system, np.r_[q, it]) for it in pair)), root), End):
            return None
        root = found
    return root


def _blend(first: tuple[System, Array], last: tuple[System, Array]) -> Homotopy:
    """Return the convex homotopy between two systems, each with its constants."""
    (one, a), (other, b) = first, last
    return Homotopy(
        residual=lambda u, s: (1 - s) * one.residual(u, a) + s * other.residual(u, b),
        jacobian=lambda u, s: (1 - s) * one.jacobian(u, a) + s * other.jacobian(u, b),
        slope=lambda u, s: other.residual(u, b) - one.residual(u, a),
    )
