"""What the expression graph of a Function shows, in the same way for SX and for MX."""

from __future__ import annotations

from typing import Any

import casadi as ca

_ROOTS = {ca.OP_SQRT, ca.OP_HYPOT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_NORMF, ca.OP_NORM2}
_SINES = {ca.OP_SIN, ca.OP_COS}
_JUMPS = {
    *(ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_IF_ELSE_ZERO, ca.OP_SIGN, ca.OP_COPYSIGN),
    *(ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_LOW, ca.OP_FIND),
}
# Added under a root, it keeps two derivatives finite at zero. It is lost in the rounding of any
# argument above 1e-184.
_UNDER_ROOT = 1e-200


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
    operations = set(_operations(function))
    if not wanted.isdisjoint(operations):
        return True
    callees = (
        [it.which_function() for it in nodes_of(function, {ca.OP_CALL})]
        if ca.OP_CALL in operations
        else []
    )
    return any(is_visible(it) and has_operation(it, wanted) for it in callees)


def nodes_of(function: ca.Function, wanted: set[int]) -> list[Any]:
    """Return the nodes of the `wanted` operations, inner ones first."""
    found = [k for k, operation in enumerate(_operations(function)) if operation in wanted]
    if not function.is_a("SXFunction"):
        return [function.instruction_MX(k) for k in found]
    nodes: Any = function.instructions_sx() if found else []
    return [nodes[k] for k in found]


def _inputs(function: ca.Function) -> list[Any]:
    return list(function.sx_in() if function.is_a("SXFunction") else function.mx_in())


def as_function(values: list[Any]) -> tuple[ca.Function, list[Any]]:
    """Return some expressions as a Function of their symbols, and those symbols."""
    symbols = list(ca.symvar(ca.veccat(*values)))
    return ca.Function("expressions", symbols, values), symbols


def has_roots(function: ca.Function) -> bool:
    """Say whether a Function takes a root, a power or a norm."""
    return has_operation(function, _ROOTS)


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
            arguments += inner.call(_operands(call))
    if not arguments:
        return None
    return ca.Function("angles", _inputs(function), [ca.densify(ca.vertcat(*arguments))])


def with_finite_slopes(function: ca.Function) -> ca.Function:
    """Return a Function with the same values, whose roots have no NaN in their derivatives.

    At rest, the chain rule gives 0 / 0 for ``norm_2(v) * v``, whose derivative is zero. The
    direction ``v / norm_2(v)``, which has no value there, is given zero.
    """
    if not has_roots(function):
        return function
    inputs = _inputs(function)
    if function.is_a("SXFunction"):
        return ca.Function(function.name(), inputs, _rebuilt(function))
    outputs: Any = function.call(inputs, True, False)
    inlined = ca.Function("inlined", inputs, outputs)
    # Outer nodes first, since replacing an inner one makes new nodes of those around it.
    for node in reversed(nodes_of(inlined, {*_ROOTS, ca.OP_CALL, ca.OP_DIV})):
        if node.op() == ca.OP_DIV and not has_roots(as_function([node.dep(1)])[0]):
            continue
        if node.op() != ca.OP_CALL:
            if (lifted := _lifted(node.op(), _operands(node))) is not None:
                outputs = ca.graph_substitute(outputs, [node], [lifted])
        elif is_visible(called := node.which_function()) and has_roots(called):
            results = [node.get_output(i) for i in range(called.n_out())]
            outputs = ca.graph_substitute(
                outputs, results, with_finite_slopes(called).call(_operands(node))
            )
    return ca.Function(function.name(), inputs, outputs)


def _operands(node: Any) -> list[Any]:
    return [node.dep(i) for i in range(node.n_dep())]


def _lifted(operation: int, operands: list[Any]) -> Any:
    """Return a root, or a division by one, with finite slopes at zero; None if it needs none."""
    first, last = operands[0], operands[-1]
    if operation == ca.OP_DIV:
        return first / (last + _UNDER_ROOT**0.75)
    if operation == ca.OP_SQRT:
        return ca.sqrt(first + _UNDER_ROOT) - _UNDER_ROOT**0.5
    if operation in (ca.OP_NORMF, ca.OP_NORM2):
        return _lifted(ca.OP_SQRT, [ca.sumsqr(first)])
    if operation == ca.OP_HYPOT and not first.is_constant() and not last.is_constant():
        return ca.hypot(ca.hypot(first, _UNDER_ROOT**0.5), last) - _UNDER_ROOT**0.5
    if operation in (ca.OP_POW, ca.OP_CONSTPOW) and not first.is_constant():
        # With a small exponent the shift would show at zero itself, so there it is taken off again.
        is_zero = ca.fmax(1 - ca.fabs(first) / _UNDER_ROOT, 0)
        is_positive = ca.fmin(ca.fmax(last / _UNDER_ROOT, 0), 1)
        return (first + _UNDER_ROOT) ** last - is_zero * is_positive * _UNDER_ROOT ** ca.fmax(
            last, 0
        )
    return None


def _rebuilt(function: ca.Function) -> list[Any]:
    """Return an SX Function's outputs, with each root lifted. SX has no `graph_substitute`."""
    nodes: Any = function.instructions_sx()
    outputs: list[Any] = function.call(_inputs(function), True, False)
    changed: dict[int, Any] = {}  # by place in the Function's work vector
    for k, operation in enumerate(_operations(function)):
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            if reads[0] in changed:
                outputs[writes[0]].nz[writes[1]] = changed[reads[0]]
            continue
        if operation == ca.OP_CALL:
            # Its results stay as they are, which costs at most the slope of a root in its operands.
            changed = {place: it for place, it in changed.items() if place not in writes}
            continue
        new = None
        is_affected = operation != ca.OP_INPUT and any(place in changed for place in reads)
        if is_affected or operation in _ROOTS:
            operands = [
                changed.get(i, old) for i, old in zip(reads, _operands(nodes[k]), strict=True)
            ]
            if operation != ca.OP_DIV or reads[1] in changed:
                new = _lifted(operation, operands)
            if new is None and is_affected:
                new = (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)
        if new is None:
            changed.pop(writes[0], None)
        else:
            changed[writes[0]] = new
    return outputs
