"""Measures the rounding error of a function, which its Jacobian cannot show where terms cancel."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import comb
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import EPSILON, SQRT_EPSILON, Matrix, generic
from margins_casadi.numerics.linear import LU

Residual = Callable[[Array], Array]
# Relative offsets of the samples. Their spacing is far above rounding error and far below any
# curvature. They avoid the point itself, which is often a root or a kink.
_OFFSETS = 1e-6 + 1e-10 * np.arange(12.0)[:, None]


def rounding_error(values: Callable[[Array], Array], point: Array, sizes: Array) -> Array:
    """Return the typical rounding error of each entry of a function, which takes points as rows.

    A difference of order k over closely spaced points removes the smooth part, and multiplies the
    variance of independent errors by C(2k, k) (Moré and Wild, Estimating Computational Noise,
    2011). The largest difference is discarded as a possible outlier.
    """
    samples, order = values(point + _OFFSETS * (sizes * generic(point.size))), 4
    typical = np.sort(np.abs(np.diff(samples, order, axis=0)), axis=0)[-2]
    return np.where(np.isfinite(typical), typical / comb(2 * order, order) ** 0.5, 0.0)


def residual_error(residual: Residual, jacobian: Matrix, u: Array, step: Array) -> Array:
    """Return the rounding error of equations at u, including that of absorbing a small `step`.

    ``sin(a + u) - sin(a)`` is exactly constant for |u| < eps |a|, so samples near u = 0 show no
    error. Such an equation does not follow its Jacobian over a short step, but does over a much
    longer one, and its error is measured there.
    """
    value, ratio = residual(u), SQRT_EPSILON**0.5
    measured = partial(rounding_error, lambda rows: np.array([residual(it) for it in rows]), u)

    def is_linear(step: Array, rtol: float) -> Any:
        step = np.abs(step) * generic(u.size)
        remainder = np.abs(residual(u + step) - value - jacobian @ step)
        return remainder <= abs(jacobian) @ (rtol * step + EPSILON * np.abs(u))

    error, absorbs = measured(np.abs(u)), ~is_linear(ratio * step, 0.1)
    # Only the unknowns in those equations are moved further, since others may have a long step.
    step, factor = np.where(abs(jacobian).T @ absorbs > 0, step, 0), 1 / ratio
    while absorbs.any() and factor * EPSILON < 1:
        factor /= ratio
        if (linear := is_linear(factor * step, ratio))[absorbs].all():
            return error + np.where(linear, measured(factor * np.abs(step) / _OFFSETS[0, 0]), 0)
    return error


def uncertainty(residual: Residual, jacobian: Matrix, lu: LU, u: Array) -> Array:
    """Return how far rounding error in the equations moves each entry of their root."""
    error = residual_error(residual, jacobian, u, lu.solve(residual(u)))
    return lu.response(error + EPSILON * (abs(jacobian) @ np.abs(u)))
