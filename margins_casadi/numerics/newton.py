"""Newton's method, with each unknown judged in its own units and down to its rounding error."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import EPSILON, Matrix, generic
from margins_casadi.numerics.linear import LU

# A step this small, relative to each unknown, leaves only rounding error after it.
_CONVERGED = 1e-11
# Anything smaller is zero. Squares of it still do not underflow.
TINY = 1e-140
# The spacing of the points that show rounding error: far above it, and far below any curvature.
_SPACING = 1e-10
# They lie to one side of the point itself, where a root or a kink often is.
_PLACES = _SPACING * (1e4 + np.arange(12.0))[:, None]
# A fourth difference multiplies independent errors by the root of 1 + 16 + 36 + 16 + 1.
_DIFFERENCE_GAIN = 70**0.5
# A measured rounding error is a typical one. The worst can be this many times as large.
ROUNDINGS = 30
# Rounding error is measured in every so many iterations, since that costs twelve evaluations.
_BETWEEN_MEASUREMENTS = 3
# An entry below this share of its size is zero: a converged step could have left it.
_ALL_BUT_ZERO = 10 * _CONVERGED
# A damped step must gain this part of what the linearisation promises.
_SUFFICIENT = 1 / 4
# Equations absorb a move if they miss their slope by the first share, over the second of the move.
_FLAT, _SLIVER = 0.1, 1e-4
# Their error is measured where they keep to it by the first share, at one of these multiples.
_LINEAR, _MULTIPLES = 1e-5, (1e7, 1e11, 1e15)
# The most steps, with damping and without; and the shares of a step that damping tries.
_MOST_DAMPED, _MOST_FULL = 60, 7
_SHARES = 0.5 ** np.arange(25)


def rounding_error(values: Callable[[Array], Array], point: Array, sizes: Array) -> Array:
    """Measure the rounding error of each entry of a function, which takes points as rows.

    A Jacobian cannot show it where large terms cancel. Fourth differences over closely spaced
    points remove all that is smooth, and leave it (Moré and Wild, 2011).
    """
    samples = values(point + _PLACES * (sizes * generic(point.size)))
    differences = np.sort(np.abs(np.diff(samples, 4, axis=0)), axis=0)
    upper_quartile = differences[-2]
    return np.where(np.isfinite(upper_quartile), upper_quartile / _DIFFERENCE_GAIN, 0.0)


def absorbed_error(
    residual: Callable[[Array], Array], matrix: Matrix, u: Array, move: Array
) -> Array:
    """Measure the rounding error of equations in which larger terms may absorb a `move` of u.

    In ``sin(a + u) - sin(a)`` they absorb every change of the size of a u near zero. So the error
    is measured far beyond the move, if the equations are still linear there.
    """
    value = residual(u)

    def is_linear(move: Array, share: float) -> Any:
        way = np.abs(move) * generic(u.size)
        missed = np.abs(residual(u + way) - value - matrix @ way)
        return missed <= abs(matrix) @ (share * way + EPSILON * np.abs(u))

    # The unknowns that those equations do not read may be moving far.
    absorbs = ~is_linear(_SLIVER * move, _FLAT)
    move = np.where(abs(matrix).T @ absorbs > 0, move, 0)
    for multiple in _MULTIPLES if absorbs.any() else ():
        if (is_kept := is_linear(multiple * move, _LINEAR))[absorbs].all():
            sizes = multiple * np.abs(move) / _PLACES[0, 0]
            found = rounding_error(lambda rows: np.array([residual(row) for row in rows]), u, sizes)
            return np.where(is_kept, found, 0)
    return np.zeros(value.size)


def uncertainty(residual: Callable[[Array], Array], matrix: Matrix, lu: LU, u: Array) -> Array:
    """Return how far rounding error in the equations moves each entry of their root."""
    sizes = np.abs(u)
    measured = rounding_error(lambda rows: np.array([residual(row) for row in rows]), u, sizes)
    measured += absorbed_error(residual, matrix, u, lu.solve(residual(u)))
    return lu.response(measured + EPSILON * (abs(matrix) @ sizes))


def newton(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Matrix],
    guess: Array,
    *,
    damped: bool = True,
) -> Array | None:
    """Return a root, or None if Newton's method finds none.

    Unless it is `damped` it takes a few full steps only, so that it fails quickly if there is
    no root next to `guess`.
    """
    u, sizes = guess.copy(), np.abs(guess) + TINY
    for iteration in range(_MOST_DAMPED if damped else _MOST_FULL):
        value = residual(u)
        if (np.abs(value) < TINY**0.5).all():
            return u
        try:
            matrix = jacobian(u)
            lu = LU(matrix)
        except np.linalg.LinAlgError:
            return None
        step = -lu.solve(value)
        if not np.isfinite(step).all():
            return None
        sizes = np.maximum(sizes, np.abs(u))
        if iteration and iteration % _BETWEEN_MEASUREMENTS == 0:
            # An unknown that is zero but for rounding error has no size of its own.
            sizes = np.maximum(sizes, ROUNDINGS * uncertainty(residual, matrix, lu, u) / _CONVERGED)
        if (np.abs(step) <= _CONVERGED * sizes).all():
            return _root(residual, u + step, sizes)
        correction = lu.solve(residual(u + step))
        if (np.abs(correction) <= _CONVERGED * sizes).all():
            return _root(residual, u + step - correction, sizes)
        share = _damping(residual, lu, u, step, correction, sizes) if damped else 1.0
        if share is None:
            noise = ROUNDINGS * uncertainty(residual, matrix, lu, u)
            if (np.abs(step) <= np.maximum(noise, _CONVERGED * sizes)).all():
                return u
            # The test may have failed on the rounding error of an unknown at zero alone.
            sizes = np.maximum(sizes, noise / _CONVERGED)
            share = _damping(residual, lu, u, step, correction, sizes)
        if share is None:
            return None
        u = u + share * step
    return None


def _root(residual: Callable[[Array], Array], u: Array, sizes: Array) -> Array:
    """Return a root, with zero for the entries that are all but zero, unless that is worse.

    Under a square root, a rounding error below zero would be fatal.
    """
    near_zero = (np.abs(u) <= _ALL_BUT_ZERO * sizes) & (u != 0)
    if not near_zero.any():
        return u
    snapped = np.where(near_zero, 0.0, u)
    return u if (np.abs(residual(u)) < np.abs(residual(snapped))).any() else snapped


def _damping(
    residual: Callable[[Array], Array],
    lu: LU,
    u: Array,
    step: Array,
    correction: Array,
    sizes: Array,
) -> float | None:
    """Return a share of the step that passes Deuflhard's natural monotonicity test, or None."""
    # An unknown at zero, which this step leaves there, takes its size from the next step.
    unknown = np.maximum(sizes, np.abs(step)) <= _CONVERGED * np.abs(correction)
    sizes = np.maximum(sizes, np.abs(step)) + np.where(unknown, 4 * np.abs(correction), 0)
    length = np.abs(step / sizes).max()
    for share in _SHARES:
        if share < 1:
            correction = lu.solve(residual(u + share * step))
        if np.abs(correction / sizes).max() <= (1 - _SUFFICIENT * share) * length:
            return float(share)
    return None
