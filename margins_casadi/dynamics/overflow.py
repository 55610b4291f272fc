"""Evaluates a sigmoid or a pulse at its limit where the exponential inside it would overflow.

In 1 / (1 + exp(u)) the derivative is then 0 times infinity, and exp(u) / (1 + exp(u)) is itself
inf / inf. An exponent is bounded only inside an expression that has reached its limit in that
exponent, whatever the other exponents are, so that no value changes.
"""

from __future__ import annotations

from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi.numerics.functions import EPSILON, TINY, Buffered, generic
from margins_casadi.numerics.graph import as_function, has_operation
from margins_casadi.numerics.rewriting import Node, operation_on, rewrite, rewritten

_GROWING = {ca.OP_EXP, ca.OP_EXPM1, ca.OP_COSH, ca.OP_SINH}
_SATURATING = {ca.OP_DIV, ca.OP_INV, ca.OP_EXP, ca.OP_TANH, ca.OP_ATAN, ca.OP_ERF, ca.OP_POW}
_SATURATING |= {ca.OP_CONSTPOW}
# exp(-bound) counts as zero, and the square of exp(bound) is finite.
_BOUND = -np.log(TINY)


def with_limits(function: ca.Function) -> ca.Function:
    """Return an equal Function, which stays finite where its exponentials saturate."""
    if not has_operation(function, _GROWING):
        return function
    return rewrite(function, _SATURATING, _saturated)


def _saturated(node: Node) -> Any:
    """Return an operation with a bound on each exponent in which it has a limit, or None."""
    operands, symbols = as_function(node.operands)
    if not symbols or not has_operation(operands, _GROWING):
        return None
    kind, exponents, free = type(node.value), list[Any](), list[Any]()

    def place(exponent: Any) -> int:
        same = (k for k, it in enumerate(exponents) if ca.is_equal(it, exponent, 8))
        if (k := next(same, len(exponents))) == len(exponents):
            exponents.append(exponent)
            free.append(kind.sym("exponent"))
        return k

    places: list[int] = []

    def freed(inner: Node) -> Any:
        places.append(place(inner.operands[0]))
        return kind.unary(inner.operation, free[places[-1]])

    def applied(rule: Any) -> Any:
        return operation_on(node.operation, rewritten(operands, symbols, _GROWING, rule))

    value = applied(freed)
    has_limit = _has_limit(ca.Function("value", [ca.vertcat(*free), *symbols], [value]))
    each = iter(has_limit[places])

    def bounded(inner: Node) -> Any:
        exponent, (below, above) = inner.operands[0], next(each)
        if below and inner.operation in (ca.OP_COSH, ca.OP_SINH):
            exponent = ca.fmax(exponent, -_BOUND)
        is_bounded = exponent.op() == ca.OP_FMIN and exponent.dep(1).is_constant()
        exponent = ca.fmin(exponent, _BOUND) if above and not is_bounded else exponent
        return kind.unary(inner.operation, exponent)

    return applied(bounded) if has_limit.any() else None


def _has_limit(function: ca.Function) -> Any:
    """Say for each exponent (rows) whether a value has converged at -bound, and at +bound."""
    count, at = function.numel_in(0), Buffered(function)
    others = [generic(function.nnz_in(i)) for i in range(1, function.n_in())]
    found = np.ones((count, 2), dtype=bool)
    for k, side, rest in product(range(count), range(2), (-_BOUND, 1.0, _BOUND)):
        bound = (2 * side - 1) * _BOUND
        near, far = (
            at(np.where(np.arange(count) == k, it * bound, rest), *others)[0][0] for it in (0.9, 1)
        )
        found[k, side] &= abs(near - far) <= 4 * EPSILON * abs(far) + TINY**0.5
    return found
