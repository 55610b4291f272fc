"""Regularises square roots and powers, so that their derivatives are finite at zero.

At v = 0 the chain rule gives 0 / 0 for ``norm_2(v) * v``, whose derivative is zero. So sqrt(a)
becomes sqrt(a + d) - sqrt(d), and ``v / norm_2(v)``, which has no value there, becomes zero.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

from margins_casadi.numerics.graph import ROOTS, as_function, has_roots
from margins_casadi.numerics.rewriting import Node, rewrite

# This d keeps two derivatives finite, and is lost in the rounding of any argument above 1e-184.
_SHIFT = 1e-200


def with_finite_slopes(function: ca.Function) -> ca.Function:
    """Return a Function with the same values, whose roots have no NaN in their derivatives."""
    if not has_roots(function):
        return function
    return rewrite(function, {*ROOTS, ca.OP_DIV}, _regularised, scalar=False)


def _regularised(node: Node) -> Any:
    operation, first, last = node.operation, node.operands[0], node.operands[-1]
    if operation == ca.OP_DIV:
        has_root = 1 not in node.kept and has_roots(as_function([last])[0])
        return first / (last + _SHIFT**0.75) if has_root else None
    if operation == ca.OP_HYPOT:
        is_smooth = first.is_constant() or last.is_constant()
        return None if is_smooth else ca.hypot(ca.hypot(first, _SHIFT**0.5), last) - _SHIFT**0.5
    if operation not in (ca.OP_POW, ca.OP_CONSTPOW):
        square = first if operation == ca.OP_SQRT else ca.sumsqr(first)
        return ca.sqrt(square + _SHIFT) - _SHIFT**0.5
    if first.is_constant():
        return None
    # With a small exponent d^b is not negligible, so it is subtracted at zero. Ramps stand in for
    # the comparisons, which would be switches.
    is_zero = ca.fmax(1 - ca.fabs(first) / _SHIFT, 0)
    is_positive = ca.fmin(ca.fmax(last / _SHIFT, 0), 1)
    return (first + _SHIFT) ** last - is_zero * is_positive * _SHIFT ** ca.fmax(last, 0)
