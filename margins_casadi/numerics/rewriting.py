"""Rebuilds a Function's graph with chosen operations replaced, in the same way for SX and MX."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from margins_casadi.numerics.functions import new_inputs
from margins_casadi.numerics.graph import has_operation, is_visible


class Node(NamedTuple):
    """One operation and its `value`. `kept` lists the operands known not to be rewritten."""

    operation: int
    operands: list[Any]
    value: Any
    kept: tuple[int, ...] = ()


# Returns what is to stand for a node, or None to keep it.
Rule = Callable[[Node], Any]


def rewritten(function: ca.Function, arguments: list[Any], wanted: set[int], rule: Rule) -> Any:
    """Return a Function's outputs at symbolic `arguments`, with `rule` applied where `wanted`.

    The rule meets inner operations first, those of called Functions too, always in one order.
    """
    return _Rewriting(type(arguments[0]), wanted, rule).call(function, arguments)


def rewrite(
    function: ca.Function, wanted: set[int], rule: Rule, *, scalar: bool = True
) -> ca.Function:
    """Return a Function with `rule` applied where `wanted`, or the same one if nothing changes.

    A rule that need not be `scalar` is given MX matrices whole, and calls then stay calls.
    """
    if not is_visible(function) or not has_operation(function, wanted):
        return function
    inputs: Any = function.sx_in() if function.is_a("SXFunction") else new_inputs(function)
    rewriting = (_Rewriting if scalar else _MatrixRewriting)(type(inputs[0]), wanted, rule)
    outputs = rewriting.graph(function, inputs)
    return ca.Function(function.name(), inputs, outputs) if rewriting.is_changed else function


def operation_on(operation: int, operands: list[Any]) -> Any:
    """Return a unary or binary operation, given by its CasADi code, on SX or MX operands."""
    kind = type(operands[0])
    return (kind.unary if len(operands) == 1 else kind.binary)(operation, *operands)


def without_conditionals(function: ca.Function) -> ca.Function:
    """Return a Function in which each `conditional` is written with comparisons.

    It truncates its index, whereas CasADi's expansion into SX tests the index for equality.
    """
    if not _has_conditional(function):
        return function
    inputs = [ca.MX.sym("v", function.sparsity_in(i)) for i in range(function.n_in())]
    outputs = _Inlining(ca.MX, set(), lambda _: None).call(function, inputs)
    return ca.Function(function.name(), inputs, outputs)


def _has_conditional(function: ca.Function) -> bool:
    return any(it.class_name() == "Switch" for it in [function, *function.find_functions()])


class _Rewriting:
    def __init__(self, kind: Any, wanted: set[int], rule: Rule) -> None:
        self._kind, self._wanted, self._rule = kind, wanted, rule
        self.is_changed = False

    def call(self, function: ca.Function, arguments: list[Any]) -> list[Any]:
        if is_visible(function) and has_operation(function, self._wanted):
            return self.graph(function, arguments)
        return list(function.call(arguments))

    def graph(self, function: ca.Function, arguments: list[Any]) -> list[Any]:
        if self._kind is ca.MX and not function.is_a("SXFunction"):
            return self._matrix_graph(function, arguments)
        scalar = function if function.is_a("SXFunction") else function.expand()
        return self._scalar_graph(scalar, arguments)

    def _replaced(self, node: Node) -> Any:
        other = self._rule(node) if node.operation in self._wanted else None
        self.is_changed |= other is not None
        return node.value if other is None else other

    def _shaped(self, pattern: ca.Sparsity, nonzeros: list[Any]) -> Any:
        return ca.sparsity_cast(ca.densify(self._kind(ca.vertcat(*nonzeros))), pattern)

    def _scalar_graph(self, function: ca.Function, arguments: list[Any]) -> list[Any]:
        given = [_nonzeros(it, function.sparsity_in(i)) for i, it in enumerate(arguments)]
        found: list[Any] = [[0] * function.nnz_out(i) for i in range(function.n_out())]
        # At the Function's own inputs, an unchanged node is kept, as the index of its instruction.
        is_own = self._kind is ca.SX and bool(
            ca.is_equal(ca.veccat(*arguments), ca.veccat(*function.sx_in()))
        )
        nodes, work = cache(function.instructions_sx), dict[int, Any]()

        def value(place: int) -> Any:
            if not isinstance(k := work[place], int):
                return k
            if function.instruction_id(k) == ca.OP_INPUT:  # CasADi lists no node for it
                argument, entry = function.instruction_input(k)
                return given[argument][entry]
            return nodes()[k]

        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if operation == ca.OP_CONST:
                work[writes[0]] = k if is_own else self._kind(function.instruction_constant(k))
            elif operation == ca.OP_INPUT:
                work[writes[0]] = k if is_own else given[reads[0]][reads[1]]
            elif operation == ca.OP_OUTPUT:
                found[writes[0]][writes[1]] = value(reads[0])
            elif operation == ca.OP_CALL:
                results = self._scalar_call(nodes()[k].which_function(), [*map(value, reads)])
                work.update(zip(writes, results, strict=True))
            else:
                kept = tuple(j for j, i in enumerate(reads) if isinstance(work[i], int))
                result: Any = k
                if len(kept) < len(reads) or operation in self._wanted:
                    operands = [*map(value, reads)]
                    node = Node(operation, operands, operation_on(operation, operands), kept)
                    result = self._replaced(node)
                    result = k if result is node.value and len(kept) == len(reads) else result
                work[writes[0]] = result
        return [self._shaped(function.sparsity_out(i), it) for i, it in enumerate(found)]

    def _scalar_call(self, callee: ca.Function, operands: list[Any]) -> list[Any]:
        ends = np.cumsum([0, *(callee.nnz_in(i) for i in range(callee.n_in()))])
        arguments = [
            self._shaped(callee.sparsity_in(i), operands[ends[i] : ends[i + 1]])
            for i in range(callee.n_in())
        ]
        results = enumerate(self.call(callee, arguments))
        return [it for i, result in results for it in _nonzeros(result, callee.sparsity_out(i))]

    def _matrix_graph(self, function: ca.Function, arguments: list[Any]) -> list[Any]:
        pieces: list[dict[int, Any]] = [{} for _ in range(function.n_out())]
        work: dict[int, Any] = {}
        for k in range(function.n_instructions()):
            operation, node = function.instruction_id(k), function.instruction_MX(k)
            writes, info = function.instruction_output(k), node.info()
            if operation == ca.OP_INPUT:
                whole = ca.project(arguments[info["ind"]], function.sparsity_in(info["ind"]))
                part = whole.nz[info["offset"] : info["offset"] + node.nnz()]
                work[writes[0]] = ca.sparsity_cast(part, node.sparsity())
                continue
            operands = [
                work[i] if i >= 0 else ca.MX(*node.dep(j).shape)
                for j, i in enumerate(function.instruction_input(k))
            ]
            if operation == ca.OP_OUTPUT:
                pieces[info["ind"]][info["offset"]] = ca.vec(operands[0].nz[:])
            else:
                work.update(zip(writes, self._matrix_node(node, operands), strict=True))
        return [
            self._shaped(function.sparsity_out(i), [it[offset] for offset in sorted(it)])
            for i, it in enumerate(pieces)
        ]

    def _matrix_node(self, node: Any, operands: list[Any]) -> list[Any]:
        if node.op() == ca.OP_CALL:
            return self.call(node.which_function(), operands)
        if node.op() not in self._wanted:
            return list(node.eval_mx(operands))
        columns = [
            [ca.densify(it)] * node.nnz() if it.is_scalar() else _nonzeros(it, node.sparsity())
            for it in operands
        ]
        rows, operation = map(list, zip(*columns, strict=True)), node.op()
        entries = [self._replaced(Node(operation, it, operation_on(operation, it))) for it in rows]
        return [self._shaped(node.sparsity(), entries)]


class _MatrixRewriting(_Rewriting):
    """Keeps matrices and calls, since MX is slow on scalars."""

    def call(self, function: ca.Function, arguments: list[Any]) -> list[Any]:
        changed = rewrite(function, self._wanted, self._rule, scalar=False)
        self.is_changed |= changed is not function
        return list(changed.call(arguments))

    def _matrix_node(self, node: Any, operands: list[Any]) -> list[Any]:
        if node.op() not in self._wanted:
            return super()._matrix_node(node, operands)
        value = self._replaced(Node(node.op(), operands, node.eval_mx(operands)[0]))
        return [ca.project(value, node.sparsity())]


class _Inlining(_Rewriting):
    """Opens the calls that lead to a `conditional`."""

    def call(self, function: ca.Function, arguments: list[Any]) -> list[Any]:
        info = function.info() if _has_conditional(function) else None
        if info is not None and function.is_a("MXFunction"):
            return self._matrix_graph(function, arguments)
        if info and "f_def" in info:
            index, *given = arguments
            found = self.call(info["f_def"], given)
            for k, case in enumerate(info["f"]):
                is_chosen = ca.logic_and(index >= k if k else index > -1, index < k + 1)
                pairs = zip(self.call(case, given), found, strict=True)
                found = [ca.if_else(is_chosen, *it) for it in pairs]
            return [ca.project(it, function.sparsity_out(i)) for i, it in enumerate(found)]
        if info and "n" in info:
            columns = [ca.horzsplit_n(it, info["n"]) for it in arguments]
            results = [self.call(info["f"], list(it)) for it in zip(*columns, strict=True)]
            return [ca.horzcat(*it) for it in zip(*results, strict=True)]
        return list(function.call(arguments))


def _nonzeros(value: Any, pattern: ca.Sparsity) -> list[Any]:
    value = ca.project(ca.reshape(value, pattern.shape), pattern)
    return [value.nz[i] for i in range(pattern.nnz())]
