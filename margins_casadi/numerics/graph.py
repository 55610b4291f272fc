"""Inspects the expression graph of a Function, in the same way for SX and for MX."""

from __future__ import annotations

from typing import Any

import casadi as ca

ROOTS = {ca.OP_SQRT, ca.OP_HYPOT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_NORMF, ca.OP_NORM2}
_SINES = {ca.OP_SIN, ca.OP_COS}
_JUMPS = {
    *(ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_IF_ELSE_ZERO, ca.OP_SIGN, ca.OP_COPYSIGN),
    *(ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_LOW, ca.OP_FIND),
}


def _operations(function: ca.Function) -> list[int]:
    return [function.instruction_id(k) for k in range(function.n_instructions())]


def is_visible(function: ca.Function) -> bool:
    """Say whether a Function's graph can be seen."""
    return bool(function.is_a("SXFunction") or function.is_a("MXFunction"))


def _calls(function: ca.Function) -> list[Any]:
    """Return the nodes at which an MX Function calls one whose graph can be seen."""
    nodes = [] if function.is_a("SXFunction") else nodes_of(function, {ca.OP_CALL})
    return [node for node in nodes if is_visible(node.which_function())]


def has_operation(function: ca.Function, wanted: set[int]) -> bool:
    """Say whether a Function, or one that it visibly calls, has one of some operations."""
    has_calls = False
    for operation in map(function.instruction_id, range(function.n_instructions())):
        if operation in wanted:
            return True
        has_calls |= operation == ca.OP_CALL
    calls = nodes_of(function, {ca.OP_CALL}) if has_calls else []
    callees = (it.which_function() for it in calls)
    return any(is_visible(it) and has_operation(it, wanted) for it in callees)


def nodes_of(function: ca.Function, wanted: set[int]) -> list[Any]:
    """Return the nodes of the `wanted` operations, inner ones first."""
    found = [k for k, operation in enumerate(_operations(function)) if operation in wanted]
    if not function.is_a("SXFunction"):
        return [function.instruction_MX(k) for k in found]
    nodes: Any = function.instructions_sx() if found else []
    return [nodes[k] for k in found]


def as_function(values: list[Any]) -> tuple[ca.Function, list[Any]]:
    """Return some expressions as a Function of their symbols, and those symbols."""
    symbols = list(ca.symvar(ca.veccat(*values)))
    return ca.Function("expressions", symbols, values), symbols


def has_roots(function: ca.Function) -> bool:
    """Say whether a Function takes a root, a power or a norm."""
    return has_operation(function, ROOTS)


def has_discontinuities(function: ca.Function) -> bool:
    """Say whether a Function visibly holds a comparison, a sign or a rounding."""
    return has_operation(function, _JUMPS)


def is_opaque(function: ca.Function) -> bool:
    """Say whether a Function calls one whose graph cannot be seen, such as a Callback."""
    calls = _calls(function)
    if _operations(function).count(ca.OP_CALL) > len(calls):
        return True
    return any(is_opaque(call.which_function()) for call in calls)


def sine_arguments(function: ca.Function) -> ca.Function | None:
    """Return the argument of every sine and cosine, as a Function of the same inputs."""
    arguments = [ca.vec(node.dep(0)) for node in nodes_of(function, _SINES)]
    for call in _calls(function):
        if (inner := sine_arguments(call.which_function())) is not None:
            arguments += inner.call([call.dep(i) for i in range(call.n_dep())])
    if not arguments:
        return None
    inputs: Any = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    return ca.Function("angles", inputs, [ca.densify(ca.vertcat(*arguments))])
