"""Writes every condition as a comparison whose two sides are not equal on an open set.

A bare number `c` is the condition ``c != 0``. In ``fmin(x, a) == x`` the two sides are equal on a
half-space, whose edge is no zero crossing. So the comparison is distributed over the branches of
its piecewise operations, here to ``if_else(x <= a, true, a == x)``. No value changes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi.numerics.functions import Buffered, generic_signed
from margins_casadi.numerics.graph import as_function, has_operation
from margins_casadi.numerics.rewriting import Node, operation_on, rewrite, rewritten

_COMPARISONS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}
_CONNECTIVES = {ca.OP_NOT, ca.OP_AND, ca.OP_OR}
_CONDITIONAL = {*_COMPARISONS, *_CONNECTIVES, ca.OP_SIGN, ca.OP_IF_ELSE_ZERO}
_PIECEWISE = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_LT, ca.OP_LE}
# The n outermost piecewise operations are split into their branches, which makes 2^n cases.
_MAX_SPLITS = 4


def with_comparisons(function: ca.Function) -> ca.Function:
    """Return an equal Function in which each condition changes at a zero crossing."""
    return rewrite(function, _CONDITIONAL, _as_comparison)


def _as_comparison(node: Node) -> Any:
    operation, operands, kind = node.operation, node.operands, type(node.value)
    if operation == ca.OP_SIGN:
        return _by_cases(operands[0], ca.sign, _MAX_SPLITS)
    if operation in _COMPARISONS:
        difference = operands[0] - operands[1]
        return _by_cases(difference, lambda it: kind.binary(operation, it, kind(0)), _MAX_SPLITS)
    count = 1 if operation == ca.OP_IF_ELSE_ZERO else len(operands)
    if all(map(_is_logical, operands[:count])):
        return None
    conditions = [it if _is_logical(it) else _nonzero(it) for it in operands[:count]]
    return operation_on(operation, [*conditions, *operands[count:]])


def _is_logical(value: Any) -> bool:
    return bool(value.is_constant() or value.op() in _COMPARISONS | _CONNECTIVES)


def _nonzero(value: Any) -> Any:
    found = _by_cases(value, lambda it: ca.ne(it, 0), _MAX_SPLITS)
    return ca.ne(value, 0) if found is None else found


def _by_cases(difference: Any, compare: Callable[[Any], Any], depth: int) -> Any:
    """Return a comparison with zero by cases, or None if the difference vanishes in no case."""
    function, symbols = as_function([difference])
    if not depth or not symbols or not has_operation(function, _PIECEWISE):
        return None
    piecewise: list[Node] = []
    rewritten(function, symbols, _PIECEWISE, piecewise.append)
    # An inner operation that another has made a constant is not split again.
    last = max((k for k, it in enumerate(piecewise) if not it.value.is_constant()), default=None)
    if last is None:
        return None

    def case(branch: int) -> tuple[Any, Any]:
        places = iter(range(len(piecewise)))

        def rule(node: Node) -> Any:
            return _branches(node)[1 + branch] if next(places) == last else None

        (value,) = rewritten(function, symbols, _PIECEWISE, rule)
        found = _by_cases(value, compare, depth - 1)
        return value, compare(value) if found is None and _vanishes(value) else found

    cases = [case(0), case(1)]
    if all(found is None for _, found in cases):
        return None
    first, second = (compare(value) if found is None else found for value, found in cases)
    return ca.if_else(_branches(piecewise[last])[0], first, second)


def _branches(node: Node) -> tuple[Any, Any, Any]:
    """Return a piecewise operation as a condition, and its values if that holds and if not."""
    a, b, kind = node.operands[0], node.operands[-1], type(node.value)
    if node.operation == ca.OP_FABS:
        return a >= 0, a, -a
    if node.operation in (ca.OP_FMIN, ca.OP_FMAX):
        return a <= b if node.operation == ca.OP_FMIN else b <= a, a, b
    return node.value, kind(1), kind(0)


def _vanishes(value: Any) -> bool:
    """Say whether an expression is zero at generic points of both signs and of many sizes.

    A wrong answer costs only a needless case, since `compare` is applied to the value itself.
    """
    function, _ = as_function([ca.densify(value)])
    at, ends = Buffered(function), np.cumsum([function.nnz_in(i) for i in range(function.n_in())])
    sizes = np.outer([1, -1], np.logspace(-8, 8, 5)).reshape(-1, 1)
    points = sizes * generic_signed(sizes.size, function.nnz_in())
    values = np.concatenate([at(*np.split(it, ends))[0] for it in points])
    return not np.nan_to_num(values).any() and not np.isnan(values).all()
