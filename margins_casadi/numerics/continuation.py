"""Follows a root of ``F(u, s) = 0`` from s = 0 to s = 1, without leaving its branch.

No test here compares one unknown, or one equation, with another, so their units do not matter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import ABOVE_ROUNDING, Matrix
from margins_casadi.numerics.linear import LU, entries
from margins_casadi.numerics.newton import (
    ROUNDINGS,
    TINY,
    absorbed_error,
    newton,
    rounding_error,
    uncertainty,
)

# Far more steps than a fold takes, even one that is approached down to the last step.
_MOST_TRIALS = 2000
# Steps, as shares of the way done: where the branch counts as ended; so short that it may cross
# a kink; short enough to cross another branch; and how far past an end the equations are probed.
_LAST_STEP, _KINK_STEP, _CROSSING_STEP, _PROBE = 1e-11, 1e-9, 0.03, 1e-8
# With a Jacobian this near its middle value all along a step, the step holds no second root.
_MOST_VARIATION = 0.6
# The power iteration of that test ends after this many steps, and the chord is sampled here.
_MOST_POWERS = 12
_CHORD = (np.arange(8) + 0.5) / 8
# Where du/ds is this many times its mean so far, it is taken to be unbounded.
_STEEP = 100.0
# A step across a kink may move u by this share of its way so far. A jump would be far more.
_KINK_MOVE = 1e4 * _KINK_STEP
# As shares of its move, a straight step misses the trapezoid rule by the first of these at most,
# and its slope changes by the second.
_STRAIGHT, _STEADY_SLOPE = 0.01, 0.2
# One shrinking power may be chance, so this many in a row are asked for.
_SHRINKING_POWERS = 3
# A slope that grows by this factor in one step may be heading for a fold.
_STEEPENING = 1.2
# A reversed slope counts if its product with the last is this share of the steepest one's square.
_REVERSED = 1e-3
# The Jacobians along a chord may miss F's change by this share of their mean second difference, of
# which the midpoint rule's own error is a twenty-fourth; and by those of the chord and its start.
_QUADRATURE, _OF_CHORD, _OF_START = 0.3, 1e-7, 1e-13
# A step goes this share of the way to a fold, and is at least that share of the last.
_TO_FOLD, _LEAST_GROWTH = 0.85, 0.05


@dataclass(frozen=True)
class Homotopy:
    """F, and its derivatives in u and in s, each as a function of (u, s)."""

    residual: Callable[[Array, float], Array]
    jacobian: Callable[[Array, float], Matrix]
    slope: Callable[[Array, float], Array]

    def root(self, guess: Array, s: float) -> Array | None:
        """Return the root next to `guess`, or None."""
        return newton(
            lambda u: self.residual(u, s), lambda u: self.jacobian(u, s), guess, damped=False
        )

    def tangent(self, u: Array, s: float) -> Array | None:
        """Return du/ds, or None where the Jacobian is singular."""
        try:
            tangent = -LU(self.jacobian(u, s)).solve(self.slope(u, s))
        except np.linalg.LinAlgError:
            return None
        return tangent if np.isfinite(tangent).all() else None

    def noise(self, u: Array, s: float) -> Array:
        """Return a change of each unknown that is safely above its rounding error."""
        matrix = self.jacobian(u, s)
        try:
            error = uncertainty(lambda v: self.residual(v, s), matrix, LU(matrix), u)
        except np.linalg.LinAlgError:
            return np.full(u.size, TINY)
        return ABOVE_ROUNDING * error + TINY


@dataclass(frozen=True)
class End:
    """The last root of a branch that ends before s = 1.

    At a smooth fold, `steepest` is the unknown whose slope is unbounded. At a kink, `past` is a
    step in (u, s) that crosses it. With neither, the branch could not be followed.
    """

    u: Array
    s: float
    steepest: int | None = None
    past: tuple[Array, float] | None = None

    @property
    def folded(self) -> bool:
        """Whether the root is known to vanish here."""
        return self.steepest is not None or self.past is not None


def follow(homotopy: Homotopy, start: Array) -> Array | End:
    """Return the root at s = 1 that connects to `start`, or where its branch ends."""
    u, done, step, tangent = start, 0.0, 1.0, homotopy.tangent(start, 0.0)
    travelled = np.zeros(start.size)
    for _ in range(_MOST_TRIALS):
        if tangent is None or step < min(_LAST_STEP * done, 1 - done) or step < TINY**0.25:
            break
        s = min(done + step, 1.0)
        step, found = s - done, homotopy.root(u + (s - done) * tangent, s)
        ahead = None if found is None else homotopy.tangent(found, s)
        if found is None or not _joined(homotopy, (u, done, tangent), (found, s, ahead), travelled):
            step /= 4
            continue
        if s == 1:
            return found
        travelled = travelled + np.abs(found - u)
        step *= _growth(
            tangent, ahead, np.where(travelled > homotopy.noise(found, s), travelled, 0)
        )
        u, done, tangent = found, s, ahead
    return _end(homotopy, u, done, tangent, travelled)


_Point = tuple[Array, float, Array | None]


def _joined(homotopy: Homotopy, start: _Point, end: _Point, travelled: Array) -> bool:
    """Say whether two roots, each with its s and its tangent, are on one branch."""
    (u, done, tangent), (found, s, ahead) = start, end
    if ahead is None and s < 1:
        return False
    if all(_monotone(homotopy, u, found, at) for at in (s, done)):
        return True
    step, moved = s - done, np.abs(found - u)
    if step > _CROSSING_STEP * done or tangent is None or ahead is None:
        return False
    noise = homotopy.noise(u, done)
    if step <= _KINK_STEP * done and (moved <= _KINK_MOVE * travelled + noise).all():
        return True
    # Where two branches cross, no step is monotone, but this branch goes straight on.
    missed = np.abs(found - u - step * (tangent + ahead) / 2)
    is_steady = step * np.abs(ahead - tangent) <= _STEADY_SLOPE * moved + noise
    return bool(((missed <= _STRAIGHT * moved + noise) & is_steady).all())


def _monotone(homotopy: Homotopy, start: Array, end: Array, s: float) -> bool:
    """Say whether F, at one s, has no turning point between two values of u."""
    chord = end - start
    if not chord.any():
        return True
    jacobians = [homotopy.jacobian(start + share * chord, s) for share in _CHORD]
    return _resolved(homotopy, start, end, s, jacobians) and _nearly_constant(jacobians, chord)


def _resolved(homotopy: Homotopy, start: Array, end: Array, s: float, along: list[Matrix]) -> bool:
    """Say whether the Jacobians along a chord add up to the change of F: none hides between."""
    chord, magnitudes = end - start, abs(along[0])
    slopes = np.array([jacobian @ chord for jacobian in along])
    missed = np.abs(homotopy.residual(end, s) - homotopy.residual(start, s) - slopes.mean(axis=0))
    allowed = _QUADRATURE * np.abs(np.diff(slopes, 2, axis=0)).mean(axis=0)
    allowed += magnitudes @ (_OF_CHORD * np.abs(chord) + _OF_START * np.abs(start)) + TINY**0.5
    if (missed <= allowed).all():
        return True

    def values(rows: Array) -> Array:
        return np.array([homotopy.residual(row, s) for row in rows])

    error = rounding_error(values, end, np.abs(end))
    error += absorbed_error(lambda u: homotopy.residual(u, s), along[0], end, chord)
    return bool((missed <= allowed + ROUNDINGS * error).all())


def _nearly_constant(jacobians: list[Matrix], chord: Array) -> bool:
    """Say whether ``inverse(middle) (J - middle)`` has a small spectral radius for every J."""
    if all(np.array_equal(entries(it), entries(jacobians[0])) for it in jacobians):
        return True
    middle = (jacobians[len(jacobians) // 2 - 1] + jacobians[len(jacobians) // 2]) / 2
    changes = [jacobian - middle for jacobian in jacobians]
    try:
        lu = LU(middle)
    except np.linalg.LinAlgError:
        return False
    # Power iteration, in which every unknown must in the end shrink below what it has been.
    vectors = np.repeat(chord[:, None], len(changes), axis=1)
    envelope, shrinking = np.abs(vectors), 0
    for _ in range(_MOST_POWERS):
        pushed = [change @ column for change, column in zip(changes, vectors.T, strict=True)]
        vectors = lu.solve(np.transpose(pushed)) / _MOST_VARIATION
        shrinking = shrinking + 1 if (np.abs(vectors) <= envelope).all() else 0
        if shrinking == _SHRINKING_POWERS:
            return True
        envelope = np.maximum(envelope, np.abs(vectors))
    return False


def _growth(before: Array, after: Array | None, travelled: Array) -> float:
    """Return the factor on the next step. Towards a fold, 1 / slope^2 falls linearly to zero."""
    moving = travelled > 0
    if after is None or not moving.any():
        return 2.0
    old, new = (np.abs(slope[moving] / travelled[moving]).max() for slope in (before, after))
    if not new > _STEEPENING * old > 0:
        return 2.0
    return float(np.clip(_TO_FOLD / ((new / old) ** 2 - 1), _LEAST_GROWTH, 2.0))


def _end(homotopy: Homotopy, u: Array, s: float, tangent: Array | None, travelled: Array) -> End:
    """Tell a fold, smooth or at a kink, from the edge of where the equations are defined."""
    if tangent is None:
        return End(u, s)
    step = min(_PROBE * s, 1 - s) or _PROBE
    noise = homotopy.noise(u, s)
    weights = np.where(travelled > noise, 1 / (travelled + TINY), 0)
    steepness = s * np.abs(tangent) * weights
    if steepness.max() > _STEEP:
        defined = np.isfinite(homotopy.residual(u, s + step)).all()
        return End(u, s, steepest=int(np.argmax(steepness)) if defined else None)
    beyond = u + step * tangent, s + step
    if not np.isfinite(homotopy.residual(*beyond)).all():
        return End(u, s)
    # Past a kink that ends the branch, the equations are flat, or slope the other way.
    turned = homotopy.tangent(*beyond)
    if turned is None or (turned * tangent * weights**2).min() < -_REVERSED * steepness.max() ** 2:
        return End(u, s, past=(step * tangent, step))
    return End(u, s)
