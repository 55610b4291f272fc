"""Corners and steps, rounded over a width so that the equations stay smooth."""

from __future__ import annotations

from typing import Any, TypeAlias

import casadi as ca

#: A float while the operating point is worked out, a scalar ``casadi.SX`` afterwards.
Signal: TypeAlias = Any
# The default width, per unit.
LIMITER_WIDTH = 0.01


def step(signal: Signal, width: float) -> Signal:
    """Return 1 above zero and 0 below it."""
    return 0.5 + 0.5 * ca.tanh(signal / width)


def ramp(signal: Signal, width: float) -> Signal:
    """Return ``max(signal, 0)``: exact at the corner and far off, up to 0.14 widths low between."""
    return signal * step(signal, width)


def clipped(signal: Signal, lower: Signal | None, upper: Signal | None, width: float) -> Signal:
    """Return `signal` between limits, which leaves it as it is away from them."""
    above = 0.0 if upper is None else ramp(signal - upper, width)
    below = 0.0 if lower is None else ramp(lower - signal, width)
    return signal - above + below


def enclosed(signal: Signal, lower: Signal, upper: Signal, width: float) -> Signal:
    """Return `signal` between limits, which it never reaches."""
    below, above = ca.hypot(signal - lower, width), ca.hypot(signal - upper, width)
    # The same as (lower + upper + below - above) / 2, without its cancellation between wide limits.
    middle = 0.5 * (lower + upper)
    return middle + (upper - lower) * (signal - middle) / (below + above)
