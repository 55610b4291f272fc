"""Interval extensions of CasADi's scalar operations, on arrays, with outward rounding.

An array of intervals has the lower and the upper bounds along its first axis. As in the set-based
flavour of IEEE 1788, a result holds the operation's values wherever that is defined, and the empty
set is a pair of NaN. The rounding mode is never changed: each bound is moved outwards by a bound on
its error instead (Moore, Kearfott and Cloud, Introduction to Interval Analysis, 2009).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import EPSILON

_LARGEST, _SMALLEST = float(np.finfo(float).max), float(np.finfo(float).tiny)
# The assumed error of an elementary function, in units in the last place. NumPy documents 4.
_LIBRARY_ULPS = 16


@dataclass(frozen=True)
class Rule:
    """An operation's `bounds` in floating point, which are good to so many `ulps`.

    Its values lie in `range`. `is_zero` says where a result is zero without underflow.
    """

    bounds: Callable[..., Array]
    ulps: int = 0
    range: tuple[float, float] | None = None
    is_zero: Callable[..., Any] | None = None

    def __call__(self, *operands: Array, rounded: bool = True) -> Array:
        """Return the enclosure, or unless it is to be `rounded`, the floating-point bounds."""
        found = self.bounds(*operands)
        if rounded and self.ulps:
            outwards(found, self.ulps, underflows=self.bounds not in (_add, _subtract))
        if self.is_zero is not None:
            np.copyto(found, 0.0, where=self.is_zero(*operands))
        return found if self.range is None else found.clip(*self.range, out=found)


def outwards(x: Array, ulps: float, *, underflows: bool = True) -> Array:
    """Widen intervals in place. A bound that has overflowed on the inner side becomes finite."""
    np.minimum(x[0], _LARGEST, out=x[0])
    np.maximum(x[1], -_LARGEST, out=x[1])
    error = np.abs(x)
    error *= ulps * EPSILON
    if underflows:
        error += _SMALLEST
    x[0] -= error[0]
    x[1] += error[1]
    return x


def pair(lower: Any, upper: Any) -> Array:
    """Return the intervals with these bounds, which have one shape."""
    return np.array((lower, upper), dtype=float)


def hull(a: Array, b: Array) -> Array:
    """Return the least intervals that hold both."""
    return pair(np.fmin(a[0], b[0]), np.fmax(a[1], b[1]))


def magnitude(a: Array) -> Array:
    """Return the greatest absolute value in each interval."""
    return np.asarray(np.maximum(-a[0], a[1]))


def entire_where(mask: Any, x: Array) -> Array:
    """Replace some intervals, in place, by the whole real line."""
    x[0][mask], x[1][mask] = -np.inf, np.inf
    return x


def _within(a: Array, lower: float, upper: float) -> Array:
    """Intersect with a domain."""
    return np.where((a[1] < lower) | (a[0] > upper), np.nan, a.clip(lower, upper))


def _increasing(function: Any, *domain: float) -> Callable[[Array], Array]:
    return lambda a: np.asarray(function(_within(a, *domain) if domain else a))


def _corners(function: Any, a: Array, b: Array) -> Array:
    """Return the range of a function that is monotone in each operand, less any inf / inf."""
    values = function(a[:, None], b[None]).reshape(4, *a.shape[1:])
    return pair(np.fmin.reduce(values), np.fmax.reduce(values))


def _add(a: Array, b: Array) -> Array:
    return a + b


def _subtract(a: Array, b: Array) -> Array:
    return a - b[::-1]


def _absolute(a: Array) -> Array:
    return pair(np.maximum(np.maximum(a[0], -a[1]), 0), magnitude(a))


def _divide(a: Array, b: Array) -> Array:
    # The sign of a zero bound must be that of the interval's inside.
    found = _corners(np.divide, a, pair(b[0] + 0.0, -(0.0 - b[1])))
    return entire_where((b[0] < 0) & (b[1] > 0), found)


def _power(a: Array, b: Array) -> Array:
    found = _corners(np.power, np.abs(_within(a, 0, np.inf)), b)
    is_real = (a[0] < 0) & (np.ceil(b[0]) <= b[1])  # a negative base needs a whole exponent
    if not is_real.any():
        return found
    sizes = _corners(np.power, np.abs(_within(a, -np.inf, 0))[::-1], b)
    signed = np.where(np.fmod(b[0], 2) == 0, sizes, -sizes[::-1])
    signed = np.where(b[0] == b[1], signed, pair(-sizes[1], sizes[1]))
    return hull(found, np.where(is_real, signed, np.nan))


def _holds_multiple(a: Array, offset: float, period: float) -> Any:
    """Say whether intervals may hold offset + k period for a whole k. A point is taken as it is."""
    turns = (a - offset) / period
    error = 4 * EPSILON * (1 + magnitude(turns))
    return (a[0] < a[1]) & (np.ceil(turns[0] - error) <= turns[1] + error)


def _sinusoid(function: Any, crest: float) -> Callable[[Array], Array]:
    def bounds(a: Array) -> Array:
        ends = function(a)
        found = hull(ends, ends[::-1])
        found[0][_holds_multiple(a, crest + np.pi, 2 * np.pi)] = -1
        found[1][_holds_multiple(a, crest, 2 * np.pi)] = 1
        return found

    return bounds


def _tangent(a: Array) -> Array:
    return entire_where(_holds_multiple(a, np.pi / 2, np.pi), np.tan(a))


def _angle(y: Array, x: Array) -> Array:
    found = _corners(np.arctan2, y, x)
    has_cut = (x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0) & ((y[0] < y[1]) | (x[0] < x[1]))
    found[0][has_cut], found[1][has_cut] = -np.pi, np.pi
    return found


def _truth(a: Array) -> Array:
    """Return whether values are surely, and possibly, other than zero. In C, NaN is."""
    return pair(~((a[0] <= 0) & (a[1] >= 0)), ~_is_zero(a))


def _is_zero(a: Array, *_: Array) -> Any:
    return (a[0] == 0) & (a[1] == 0)


def _equal(a: Array, b: Array) -> Array:
    return pair((a[0] >= b[1]) & (a[1] <= b[0]), (a[0] <= b[1]) & (a[1] >= b[0]))


def _either(condition: Array, a: Array, b: Array) -> Array:
    surely, possibly = _truth(condition)
    return hull(np.where(possibly, a, np.nan), np.where(surely, np.nan, b))


def _with_sign(a: Array, b: Array) -> Array:
    size, is_point = _absolute(a), b[0] == b[1]
    is_positive = np.where(is_point, ~np.signbit(b[0]), pair(b[0] > 0, b[1] >= 0))
    return _either(is_positive, size, -size[::-1])


def _residue(is_centred: bool) -> Callable[[Array, Array], Array]:
    """Return the bounds of a - n b, with n the quotient rounded to nearest, or towards zero."""

    def bounds(a: Array, b: Array) -> Array:
        count = (np.rint if is_centred else np.trunc)(divide(a, b))
        found, most = subtract(a, multiply(count, b)), magnitude(b) / (1 + is_centred)
        whole = pair(-most, most)
        if not is_centred:
            whole = np.where(pair(a[0] < 0, a[1] > 0), whole, 0)
        found = np.where(count[0] == count[1], found.clip(whole[0], whole[1]), whole)
        exact = np.fmod(a[0], b[0])
        is_exact = (a[0] == a[1]) & (b[0] == b[1])
        if is_centred:
            is_exact &= np.abs(exact) != most  # a tie goes to the even quotient
            exact = exact - np.where(np.abs(exact) > most, np.copysign(b[0], exact), 0)
        return np.where(is_exact, exact, found)

    return bounds


def _elementary(
    bounds: Callable[..., Array], lower: float = -np.inf, upper: float = np.inf
) -> Rule:
    return Rule(bounds, _LIBRARY_ULPS, None if upper == -lower == np.inf else (lower, upper))


add, subtract = Rule(_add, 1), Rule(_subtract, 1)
multiply = Rule(
    lambda a, b: _corners(np.multiply, a, b), 1, is_zero=lambda a, b: _is_zero(a) | _is_zero(b)
)
divide = Rule(_divide, 1, is_zero=_is_zero)
_FIRST = Rule(lambda a, *_: a.copy())

# Two operations of our own. `EITHER(c, a, b)` is a if c, and else b. `JUMP(n)` is the derivative of
# a piecewise constant n: zero, or unbounded where n may change.
EITHER, JUMP = "either", "jump"

RULES: dict[int | str, Rule] = {
    ca.OP_ASSIGN: _FIRST,
    ca.OP_LIFT: _FIRST,
    ca.OP_PRINTME: _FIRST,
    ca.OP_ADD: add,
    ca.OP_SUB: subtract,
    ca.OP_MUL: multiply,
    ca.OP_DIV: divide,
    ca.OP_NEG: Rule(lambda a: -a[::-1]),
    ca.OP_TWICE: Rule(lambda a: 2 * a, 1, is_zero=_is_zero),
    ca.OP_INV: Rule(lambda a: _divide(np.ones_like(a), a), 1),
    ca.OP_SQ: Rule(lambda a: _absolute(a) ** 2, 1, (0, np.inf), _is_zero),
    ca.OP_SQRT: Rule(_increasing(np.sqrt, 0, np.inf), 1, (0, np.inf), _is_zero),
    ca.OP_POW: _elementary(_power),
    ca.OP_CONSTPOW: _elementary(_power),
    ca.OP_HYPOT: _elementary(lambda a, b: np.hypot(_absolute(a), _absolute(b)), 0),
    ca.OP_EXP: _elementary(np.exp, 0),
    ca.OP_EXPM1: _elementary(np.expm1, -1),
    ca.OP_LOG: _elementary(_increasing(np.log, 0, np.inf)),
    ca.OP_LOG1P: _elementary(_increasing(np.log1p, -1, np.inf)),
    ca.OP_SIN: _elementary(_sinusoid(np.sin, np.pi / 2), -1, 1),
    ca.OP_COS: _elementary(_sinusoid(np.cos, 0), -1, 1),
    ca.OP_TAN: _elementary(_tangent),
    ca.OP_ASIN: _elementary(_increasing(np.arcsin, -1, 1)),
    ca.OP_ACOS: _elementary(lambda a: np.arccos(_within(a, -1, 1))[::-1], 0),
    ca.OP_ATAN: _elementary(np.arctan),
    ca.OP_ATAN2: _elementary(_angle),
    ca.OP_SINH: _elementary(np.sinh),
    ca.OP_COSH: _elementary(lambda a: np.cosh(_absolute(a)), 1),
    ca.OP_TANH: _elementary(np.tanh, -1, 1),
    ca.OP_ASINH: _elementary(np.arcsinh),
    ca.OP_ACOSH: _elementary(_increasing(np.arccosh, 1, np.inf), 0),
    ca.OP_ATANH: _elementary(_increasing(np.arctanh, -1, 1)),
    ca.OP_ERF: _elementary(special.erf, -1, 1),
    ca.OP_ERFINV: _elementary(_increasing(special.erfinv, -1, 1)),
    ca.OP_FABS: Rule(_absolute),
    ca.OP_FMIN: Rule(np.fmin),
    ca.OP_FMAX: Rule(np.fmax),
    ca.OP_SIGN: Rule(np.sign),
    ca.OP_COPYSIGN: Rule(_with_sign),
    ca.OP_FLOOR: Rule(np.floor),
    ca.OP_CEIL: Rule(np.ceil),
    ca.OP_FMOD: Rule(_residue(False)),
    ca.OP_REMAINDER: Rule(_residue(True)),
    ca.OP_LT: Rule(lambda a, b: pair(a[1] < b[0], a[0] < b[1])),
    ca.OP_LE: Rule(lambda a, b: pair(a[1] <= b[0], a[0] <= b[1])),
    ca.OP_EQ: Rule(_equal),
    ca.OP_NE: Rule(lambda a, b: 1 - _equal(a, b)[::-1]),
    ca.OP_NOT: Rule(lambda a: 1 - _truth(a)[::-1]),
    ca.OP_AND: Rule(lambda a, b: _truth(a) * _truth(b)),
    ca.OP_OR: Rule(lambda a, b: np.maximum(_truth(a), _truth(b))),
    ca.OP_IF_ELSE_ZERO: Rule(lambda c, a: _either(c, a, np.zeros_like(a))),
    EITHER: Rule(_either),
    JUMP: Rule(lambda a: entire_where(a[0] < a[1], np.zeros_like(a))),
}


def over_ranges(values: Array, first: Any, last: Any) -> Array:
    """Return for each box the hull of the intervals `values[:, first : last + 1]`.

    The values are a column for all boxes, or have a column for each.
    """
    if values.shape[2] > 1:
        rows = np.arange(values.shape[1])[:, None]
        values = np.where((first <= rows) & (rows <= last), values, np.nan)
        return pair(np.fmin.reduce(values[0]), np.fmax.reduce(values[1]))
    padded = np.concatenate([values[:, :, 0], values[:, :1, 0]], axis=1)
    cuts = np.array([first, last + 1]).ravel(order="F")
    return pair(np.fmin.reduceat(padded[0], cuts)[::2], np.fmax.reduceat(padded[1], cuts)[::2])


def pick(index: Array, values: Array) -> Array:
    """Return the entry at a whole `index`, which is undefined beyond the ends."""
    index = _within(index, 0, values.shape[1] - 1)
    first, last = np.nan_to_num(index).astype(int)
    return np.where(np.isnan(index), np.nan, over_ranges(values, first, last))


def count_below(x: Array, grid: Array) -> Array:
    """Return how many entries of an increasing grid are at most x."""
    if grid.shape[2] > 1:
        return np.asarray((grid[::-1] <= x[:, None]).sum(axis=1), dtype=float)
    return pair(*(np.searchsorted(grid[1 - i, :, 0], x[i], "right") for i in range(2)))
