"""Finds a sign that is written as a quotient, as in ``friction * v / fabs(v)``."""

from __future__ import annotations

from math import prod
from typing import Any

import casadi as ca

from margins_casadi.numerics.graph import has_operation, nodes_of
from margins_casadi.numerics.rewriting import Node, rewrite

# Two expressions are compared, and a product is searched, to this depth.
_DEPTH = 4


def with_signs(function: ca.Function) -> ca.Function:
    """Return a Function in which ``a / fabs(a)`` and ``fabs(a) / a`` are ``sign(a)``."""
    return rewrite(function, {ca.OP_DIV}, _as_sign) if _may_hold_one(function) else function


def _as_sign(node: Node) -> Any:
    top, bottom = map(_factors, node.operands)
    for these, those in ((top, bottom), (bottom, top)):
        for i, factor in enumerate(these):
            for k, other in enumerate(those if factor.op() == ca.OP_FABS else ()):
                if ca.is_equal(other, factor.dep(0), _DEPTH):
                    these[i] = those[k] = 1
                    return ca.sign(factor.dep(0)) * prod(top) / prod(bottom)
    return None


def _may_hold_one(function: ca.Function) -> bool:
    """Look for such a quotient without rewriting, which would slow every model with a kink."""
    if not has_operation(function, {ca.OP_FABS}):
        return False
    sides = [it.dep(i) for it in nodes_of(function, {ca.OP_DIV}) for i in range(2)]
    factors = [factor for side in sides for factor in _factors(side)]
    return bool(nodes_of(function, {ca.OP_CALL})) or any(it.op() == ca.OP_FABS for it in factors)


def _factors(value: Any, depth: int = _DEPTH) -> list[Any]:
    if depth and value.op() == ca.OP_MUL:
        return [*_factors(value.dep(0), depth - 1), *_factors(value.dep(1), depth - 1)]
    if depth and value.op() in (ca.OP_NEG, ca.OP_TWICE):
        factor = type(value)(-1 if value.op() == ca.OP_NEG else 2)
        return [factor, *_factors(value.dep(0), depth - 1)]
    return [value]
