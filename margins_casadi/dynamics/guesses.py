"""Carries a guess of an equilibrium from one set of equations to another, by continuation."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.forcing import History
from margins_casadi.dynamics.hybrid_system import HybridSystem
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.continuation import End, Homotopy, follow
from margins_casadi.numerics.functions import TINY
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.numerics.newton import newton


def stable_root(system: System, guess: Array, q: Array) -> Array | None:
    """Return the equilibrium near a guess, if there is one and it is stable."""
    root = newton(lambda u: system.residual(u, q), lambda u: system.jacobian(u, q), guess)
    try:
        if root is None or Linearisation(system.jacobian(root, q), system.nx).stability != "stable":
            return None
    except np.linalg.LinAlgError:
        return None
    return root


def guesses_in_time(
    hybrid: HybridSystem, history: History, guess: Array, q: Array
) -> tuple[Array, Array]:
    """Return guesses of the equilibria at time 0 and in the end, given a guess of either.

    The other is followed through their `history`, or, where a passing pulse breaks that
    branch, straight from the one set of equations to the other.
    """
    times, values = history
    steps = np.abs(np.diff(values, axis=0)) / (np.ptp(values, axis=0) + TINY)
    arc = np.r_[0, np.cumsum(steps.max(axis=1, initial=0))]
    cuts = np.searchsorted(arc, np.linspace(0, arc[-1], hybrid.forcing.pieces))
    chosen = times[np.unique(np.r_[0, cuts, times.size - 1])]
    first, last = (stable_root(hybrid.at(time), guess, q) for time in (0.0, times[-1]))
    is_first = last is None or (
        first is not None and np.abs(first - guess).max() <= np.abs(last - guess).max()
    )
    if (known := first if is_first else last) is None:
        return guess, guess
    system = hybrid.at(None)
    for path in (chosen, chosen[[0, -1]]):
        stages = [(system, np.r_[q, it]) for it in (path if is_first else path[::-1])]
        if (other := _followed(stages, known)) is not None:
            return (guess, other) if is_first else (other, guess)
    return guess, guess


def guesses_between(
    before: System, after: System, guesses: tuple[Array, Array], q: Array
) -> tuple[Array, Array] | None:
    """Return both systems' equilibria if only one guess leads to a stable one, by a homotopy."""
    first, last = stable_root(before, guesses[0], q), stable_root(after, guesses[1], q)
    if first is not None and last is None:
        last = _followed([(before, q), (after, q)], first)
    elif first is None and last is not None:
        first = _followed([(after, q), (before, q)], last)
    else:
        return None
    return None if first is None or last is None else (first, last)


def _followed(stages: list[tuple[System, Array]], root: Array) -> Array | None:
    """Follow an equilibrium through some systems, each with its constants."""
    for pair in pairwise(stages):
        if isinstance(found := follow(_convex_homotopy(*pair), root), End):
            return None
        root = found
    return root


def _convex_homotopy(first: tuple[System, Array], last: tuple[System, Array]) -> Homotopy:
    (one, a), (other, b) = first, last
    return Homotopy(
        residual=lambda u, s: (1 - s) * one.residual(u, a) + s * other.residual(u, b),
        jacobian=lambda u, s: (1 - s) * one.jacobian(u, a) + s * other.jacobian(u, b),
        slope=lambda u, s: other.residual(u, b) - one.residual(u, a),
    )
