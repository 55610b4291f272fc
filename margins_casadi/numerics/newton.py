"""Newton's method for square systems, and the Gauss-Newton method for rank-deficient ones."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import (
    ABOVE_ROUNDING,
    SQRT_EPSILON,
    TINY,
    ZERO_RTOL,
    Matrix,
)
from margins_casadi.numerics.linear import LU, dense, row_norms
from margins_casadi.numerics.rounding import Residual, uncertainty

# Steps to full precision: quadratic convergence doubles the correct bits in each, and a damped or
# singular iteration may first gain only one bit in each.
_BITS = int(np.finfo(float).nmant)
_QUADRATIC_STEPS = _BITS.bit_length() + 1
_LINEAR_STEPS = _BITS + _QUADRATIC_STEPS


def newton(
    residual: Residual, jacobian: Callable[[Array], Matrix], guess: Array, *, damped: bool = True
) -> Array | None:
    """Return a root, or None if Newton's method finds none.

    Each unknown has converged when its step is within `ZERO_RTOL` of its own size, or within its
    rounding error, so the units do not matter. Without damping the method takes only as many
    steps as quadratic convergence needs, so it fails quickly if no root is next to `guess`.
    """
    u, sizes = guess.copy(), np.abs(guess) + TINY
    for iteration in range(_LINEAR_STEPS if damped else _QUADRATIC_STEPS):
        value = residual(u)
        if (np.abs(value) < TINY**0.5).all():
            return u
        try:
            lu = LU(matrix := jacobian(u))
        except np.linalg.LinAlgError:
            return None
        step = -lu.solve(value)
        if not np.isfinite(step).all():
            return None
        sizes = np.maximum(sizes, np.abs(u))
        if (np.abs(step) <= ZERO_RTOL * sizes).all():
            return _with_exact_zeros(residual, u + step, sizes)
        correction = lu.solve(residual(u + step))
        if (np.abs(correction) <= ZERO_RTOL * sizes).all():
            return _with_exact_zeros(residual, u + step - correction, sizes)
        factor = _damping(residual, lu, u, step, correction, sizes) if damped else 1.0
        # Convergence that is not quadratic may be that of an unknown which is zero but for rounding
        # error, and so has no size of its own. That error is costly, so it is measured rarely.
        if factor is None or (iteration + 1) % (_QUADRATIC_STEPS // 2) == 0:
            noise = ABOVE_ROUNDING * uncertainty(residual, matrix, lu, u)
            sizes = np.maximum(sizes, noise / ZERO_RTOL)
            if (np.abs(step) <= ZERO_RTOL * sizes).all():
                return _with_exact_zeros(residual, u + step, sizes)
        if (factor := factor or _damping(residual, lu, u, step, correction, sizes)) is None:
            return None
        u = u + factor * step
    return None


def _with_exact_zeros(residual: Residual, u: Array, sizes: Array) -> Array:
    """Set the entries that are zero within the tolerance to zero, unless a residual then grows.

    A rounding error below zero would give NaN under a square root.
    """
    near_zero = (np.abs(u) <= 10 * ZERO_RTOL * sizes) & (u != 0)
    if not near_zero.any():
        return u
    snapped = np.where(near_zero, 0.0, u)
    return u if (np.abs(residual(u)) < np.abs(residual(snapped))).any() else snapped


def _damping(
    residual: Residual, lu: LU, u: Array, step: Array, correction: Array, sizes: Array
) -> float | None:
    """Return the first damping factor t = 1, 1/2, ... that passes the monotonicity test, or None.

    That is ``|J^-1 F(u + t step)| <= (1 - t/4) |step|`` in the maximum norm weighted by `sizes`
    (Deuflhard, Newton Methods for Nonlinear Problems, 2004). `correction` is J^-1 F(u + step).
    """
    sizes = np.maximum(sizes, np.abs(step))
    # An unknown at zero, which this step leaves there, takes its size from the next step.
    following = np.where(np.isfinite(correction), np.abs(correction), 0)
    sizes = sizes + np.where(sizes <= ZERO_RTOL * following, 4 * following, 0)
    length, factor = np.abs(step / sizes).max(), 1.0
    while not (np.abs(correction) <= (1 - factor / 4) * length * sizes).all():
        if (factor := factor / 2) < SQRT_EPSILON:
            return None
        correction = lu.solve(residual(u + factor * step))
    return factor


def gauss_newton(
    residual: Residual, jacobian: Callable[[Array], Matrix], guess: Array, units: Array | float = 1
) -> tuple[Array, bool]:
    """Return the last iterate for a least-squares solution near `guess`, and whether it converged.

    Each step is the one of least norm in `units`, by the pseudo-inverse of the Jacobian with its
    rows scaled to unit maximum norm. So the solutions need not be isolated.
    """
    u, last = guess, np.inf
    for _ in range(_LINEAR_STEPS):
        matrix, value = dense(jacobian(u)) * units, residual(u)
        if not (np.isfinite(matrix).all() and np.isfinite(value).all()):
            break
        rows = row_norms(matrix)
        step = np.linalg.lstsq(matrix / rows[:, None], -value / rows, rcond=ZERO_RTOL)[0]
        u, length = u + step * units, np.abs(step).max()
        size = (np.maximum(np.abs(u), np.abs(guess)) / units).max()
        # A short step that has stopped shrinking is rounding error.
        if length <= (SQRT_EPSILON if length >= last else ZERO_RTOL) * size:
            return u, True
        last = length
    return u, False
