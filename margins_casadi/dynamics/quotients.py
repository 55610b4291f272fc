"""Finds a sign that is written as a quotient, as in ``friction * v / fabs(v)``."""

from __future__ import annotations

from math import prod
from typing import Any

import casadi as ca

from margins_casadi.numerics.functions import symbols_like
from margins_casadi.numerics.graph import has_operation, nodes_of
from margins_casadi.numerics.rewriting import Node, rewritten

# Two expressions are compared, and a product is searched, to this depth.
_DEPTH = 4


def with_signs(function: ca.Function) -> ca.Function:
    """Return a Function in which ``a / fabs(a)`` and ``fabs(a) / a`` are ``sign(a)``."""
    if not _may_hold_one(function):
        return function
    inputs = [
        symbols_like(function).sym("v", function.sparsity_in(i)) for i in range(function.n_in())
    ]
    is_changed = False

    def rule(node: Node) -> Any:
        nonlocal is_changed
        top, bottom = map(_factors, node.operands)
        for these, those in ((top, bottom), (bottom, top)):
            for i, factor in enumerate(these):
                if factor.op() == ca.OP_FABS and (k := _place(factor.dep(0), those)) is not None:
                    these[i], those[k], is_changed = 1, 1, True
                    return ca.sign(factor.dep(0)) * prod(top) / prod(bottom)
        return None

    outputs = rewritten(function, inputs, {ca.OP_DIV}, rule)
    return ca.Function(function.name(), inputs, outputs) if is_changed else function


def _may_hold_one(function: ca.Function) -> bool:
    """Say so without rewriting the graph, which would slow every model that has a kink."""
    if not has_operation(function, {ca.OP_FABS}):
        return False
    sides = [it.dep(i) for it in nodes_of(function, {ca.OP_DIV}) for i in range(2)]
    factors = [factor for side in sides for factor in _factors(side)]
    return bool(nodes_of(function, {ca.OP_CALL})) or any(it.op() == ca.OP_FABS for it in factors)


def _factors(value: Any, depth: int = _DEPTH) -> list[Any]:
    if depth and value.op() == ca.OP_MUL:
        return [*_factors(value.dep(0), depth - 1), *_factors(value.dep(1), depth - 1)]
    if depth and value.op() in (ca.OP_NEG, ca.OP_TWICE):
        return [
            type(value)(-1 if value.op() == ca.OP_NEG else 2),
            *_factors(value.dep(0), depth - 1),
        ]
    return [value]


def _place(value: Any, factors: list[Any]) -> int | None:
    return next((k for k, it in enumerate(factors) if ca.is_equal(it, value, _DEPTH)), None)
