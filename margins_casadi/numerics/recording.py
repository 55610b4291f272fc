"""Records a CasADi Function, SX or MX, on a tape of scalar operations.

Each of CasADi's operations has an interval rule, or is reduced here to some that have, or is
opaque. A matrix is the list of the nodes of its nonzeros.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._quiet import quiet
from margins_casadi.numerics import tables
from margins_casadi.numerics.intervals import RULES
from margins_casadi.numerics.tape import COUNT, OPAQUE, PICK, Tape

Matrices = list[list[int]]


def _operations(names: str) -> set[int]:
    """Return the operations of these names that this CasADi has."""
    return {getattr(ca, f"OP_{name}") for name in names.split() if hasattr(ca, f"OP_{name}")}


# These arrange, add and multiply entries, and CasADi's expansion into SX says how.
_EXPANDED = _operations(
    """MTIMES TRANSPOSE DOT BILIN RANK1 HORZCAT VERTCAT DIAGCAT HORZSPLIT VERTSPLIT DIAGSPLIT
    RESHAPE GETNONZEROS ADDNONZEROS SETNONZEROS PROJECT NORM1 NORMINF NORMF MMIN MMAX HORZREPMAT
    HORZREPSUM EINSTEIN SPARSITY_CAST KRON KRON_CONTRACT"""
)
# These pass their first operand on.
_TRANSPARENT = _operations("ASSERTION MONITOR DUMP")
# `CONVEXIFY` solves an eigenvalue problem, and two write at an index that is a symbol. CasADi
# cannot evaluate the others.
OPAQUE_OPERATIONS = _operations(
    "CONVEXIFY SETNONZEROS_PARAM ADDNONZEROS_PARAM PARAMETER MAP SUBREF SUBASSIGN NORM2"
)


def record(tape: Tape, function: ca.Function, inputs: Matrices) -> Matrices:
    """Return a Function's outputs at some inputs."""
    kind = function.class_name()
    if function.is_a("SXFunction"):
        return _scalar_graph(tape, function, inputs)
    if function.is_a("MXFunction"):
        return _matrix_graph(tape, function, inputs)
    if kind == "LinearInterpolant" and (found := tables.linear_table(tape, function, inputs)):
        return [found]
    if kind == "BSplineInterpolant":
        return record(tape, function.find_functions(0)[0], inputs)
    if kind == "Switch":
        return _conditional(tape, function, inputs)
    if "n" in (info := function.info()) and "f" in info:
        return _mapped(tape, info["f"], info["n"], inputs)
    if kind == "MapSum":
        with quiet():
            return record(tape, function.expand(), inputs)
    return _opaque(tape, function, inputs)


def _opaque(tape: Tape, function: ca.Function, inputs: Matrices) -> Matrices:
    operands, sizes = _joined(inputs), [function.nnz_out(i) for i in range(function.n_out())]
    opaque = _OpaqueFunction(function)
    return _split(
        [tape.node(OPAQUE, *operands, data=(opaque, k)) for k in range(sum(sizes))], sizes
    )


class _OpaqueFunction:
    """An opaque Function, on the nonzeros of all its inputs at once."""

    def __init__(self, function: ca.Function) -> None:
        self.name, self._function = function.name(), function
        self._sizes = [function.nnz_in(i) for i in range(function.n_in())]

    def __call__(self, rows: Any) -> Any:
        """Return a row of outputs for each row of inputs, or NaN where it raises."""
        function: Any = self._function
        buffer, evaluate = function.buffer()
        given, taken = np.zeros(function.nnz_in()), np.zeros(function.nnz_out())
        sizes = [function.nnz_out(i) for i in range(function.n_out())]
        for i, part in enumerate(_split(given.data, self._sizes)):
            buffer.set_arg(i, part)
        for i, part in enumerate(_split(taken.data, sizes)):
            buffer.set_res(i, part)
        found = np.full((len(rows), taken.size), np.nan)
        with quiet():
            for k, row in enumerate(rows):
                given[:] = row
                with suppress(RuntimeError):
                    evaluate()
                    found[k] = taken
        return found


def _joined(matrices: Matrices) -> list[int]:
    return [node for it in matrices for node in it]


def _split(nodes: Any, sizes: list[int]) -> Matrices:
    return [nodes[a:b] for a, b in pairwise(accumulate(sizes, initial=0))]


def _projected(tape: Tape, nodes: list[int], old: ca.Sparsity, new: ca.Sparsity) -> list[int]:
    if old == new:
        return nodes
    known = dict(zip(old.find(), nodes, strict=True))
    return [known.get(it, tape.zero) for it in new.find()]


def _scalar_graph(tape: Tape, function: ca.Function, inputs: Matrices) -> Matrices:
    outputs = [[tape.zero] * function.nnz_out(i) for i in range(function.n_out())]
    work: dict[int, int] = {}
    nodes: Any = None
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_CONST:
            work[writes[0]] = tape.constant(function.instruction_constant(k))
        elif operation == ca.OP_INPUT:
            work[writes[0]] = inputs[reads[0]][reads[1]]
        elif operation == ca.OP_OUTPUT:
            outputs[writes[0]][writes[1]] = work[reads[0]]
        elif operation == ca.OP_CALL:
            nodes = function.instructions_sx() if nodes is None else nodes
            callee = nodes[k].which_function()
            sizes = [callee.nnz_in(i) for i in range(callee.n_in())]
            found = record(tape, callee, _split([work[i] for i in reads], sizes))
            work.update(zip(writes, _joined(found), strict=True))
        else:
            work[writes[0]] = tape.node(operation, *(work[i] for i in reads))
    return outputs


def _matrix_graph(tape: Tape, function: ca.Function, inputs: Matrices) -> Matrices:
    outputs = [[tape.zero] * function.nnz_out(i) for i in range(function.n_out())]
    work: dict[int, list[int]] = {}
    for k in range(function.n_instructions()):
        operation, node = function.instruction_id(k), function.instruction_MX(k)
        writes = function.instruction_output(k)
        if operation == ca.OP_INPUT:
            info = node.info()
            work[writes[0]] = inputs[info["ind"]][info["offset"] : info["offset"] + node.nnz()]
            continue
        operands = [
            work[i] if i >= 0 else [tape.zero] * node.dep(j).nnz()
            for j, i in enumerate(function.instruction_input(k))
        ]
        if operation == ca.OP_OUTPUT:
            info = node.info()
            outputs[info["ind"]][info["offset"] : info["offset"] + len(operands[0])] = operands[0]
        else:
            work.update(zip(writes, _matrix_node(tape, node, operands), strict=True))
    return outputs


def _symbols(node: ca.MX, kind: Any) -> list[Any]:
    return [kind.sym("operand", node.dep(j).sparsity()) for j in range(node.n_dep())]


def _as_function(node: ca.MX) -> ca.Function:
    """Return a node as a Function of its operands."""
    symbols = _symbols(node, ca.MX)
    found: Any = node.eval_mx(symbols)
    if not node.has_output():
        found = [ca.project(found[0], node.sparsity())]
    return ca.Function(_NAMES[node.op()], symbols, found)


def _matrix_node(tape: Tape, node: Any, operands: Matrices) -> Matrices:
    operation = node.op()
    if operation in RULES:
        columns = [it * node.nnz() if len(it) == 1 else it for it in operands]
        columns = [it or [tape.zero] * node.nnz() for it in columns]
        return [[tape.node(operation, *it) for it in zip(*columns, strict=True)]]
    if operation in _TRANSPARENT:
        return operands[:1]
    if operation in _EXPANDED:
        return record(tape, _as_function(node).expand(), operands)
    if operation in _REDUCTIONS and (found := _REDUCTIONS[operation](tape, node, operands)):
        return found
    return _opaque(tape, _as_function(node), operands)


def _conditional(tape: Tape, function: ca.Function, inputs: Matrices) -> Matrices:
    """Record a `conditional`, which truncates its index."""
    info = function.info()
    cases, results = [*info["f"], info["f_def"]], []
    for case in cases:
        given = [
            _projected(tape, it, function.sparsity_in(i + 1), case.sparsity_in(i))
            for i, it in enumerate(inputs[1:])
        ]
        found = [
            _projected(tape, it, case.sparsity_out(i), function.sparsity_out(i))
            for i, it in enumerate(record(tape, case, given))
        ]
        results.append(found)
    # The default stands at both ends, so that a range of indices has a range of cases.
    index = tape.sum([tape.truncated(inputs[0][0]), tape.one])
    index = tape.node(
        ca.OP_FMIN, tape.node(ca.OP_FMAX, index, tape.zero), tape.constant(len(cases))
    )
    return [
        [tape.node(PICK, index, *each) for each in zip(*output, strict=True)]
        for output in zip(results[-1], *results, strict=True)
    ]


def _mapped(tape: Tape, function: ca.Function, count: int, inputs: Matrices) -> Matrices:
    columns = [_split(it, [len(it) // count] * count) for it in inputs]
    results = [record(tape, function, list(each)) for each in zip(*columns, strict=True)]
    return [_joined(list(it)) for it in zip(*results, strict=True)]


def _formula(formula: Callable[..., Any]) -> Callable[[Tape, Any, Matrices], Matrices]:
    """Return the reduction of a node by a formula of the node and its operands, in SX."""

    def reduction(tape: Tape, node: Any, operands: Matrices) -> Matrices:
        symbols = _symbols(node, ca.SX)
        value = ca.project(formula(node, *symbols), node.sparsity())
        return record(tape, ca.Function("formula", symbols, [value]), operands)

    return reduction


def _log_sum_exp(_: Any, x: Any) -> Any:
    return ca.mmax(x) + ca.log(ca.sum1(ca.exp(x - ca.mmax(x))))


def _solve(node: Any, right: Any, matrix: Any) -> Any:
    return ca.solve(matrix.T if node.info()["tr"] else matrix, right)


def _low(tape: Tape, _: Any, operands: Matrices) -> Matrices:
    grid, points = operands
    return [[tape.node(COUNT, it, *grid[1:-1]) for it in points]]


def _find(tape: Tape, node: Any, operands: Matrices) -> Matrices:
    """Return the row of the first entry that is not zero: that after so many leading zeros."""
    leading = accumulate((tape.node(ca.OP_NOT, it) for it in operands[0]), tape.product)
    rows = [*node.dep(0).sparsity().row(), node.dep(0).size1()]
    return [[tape.node(PICK, tape.sum(leading), *map(tape.constant, rows))]]


def _indexed(tape: Tape, node: Any, operands: Matrices) -> Matrices:
    """Record entries at indices that are symbols. Each is an offset plus some of those indices."""
    (values, *indices), evaluate = operands, _OpaqueFunction(_as_function(node))
    entries, every = np.arange(len(values), dtype=float), _joined(indices)
    offsets, *moved = evaluate(
        [np.r_[entries, it] for it in np.eye(len(every) + 1, len(every), -1)]
    )
    reads = np.array(moved) != offsets
    if np.isnan(offsets).any():
        return []
    places = [
        tape.sum([tape.constant(offset), *(tape.truncated(every[j]) for j in np.flatnonzero(it))])
        for offset, it in zip(offsets, reads.T, strict=True)
    ]
    return [[tape.node(PICK, it, *values) for it in places]]


def _bspline(tape: Tape, node: Any, operands: Matrices) -> Matrices:
    found = tables.bspline(tape, _as_function(node), operands)
    return [found] if found else []


# Each gives a node's outputs, or nothing if it is opaque after all.
_REDUCTIONS: dict[int, Callable[[Tape, Any, Matrices], Matrices]] = {
    ca.OP_CONST: lambda tape, node, _: [[*map(tape.constant, node.to_DM().nonzeros())]],
    ca.OP_CALL: lambda tape, node, operands: record(tape, node.which_function(), operands),
    ca.OP_SOLVE: _formula(_solve),
    ca.OP_INVERSE: _formula(lambda _, matrix: ca.inv(matrix)),
    ca.OP_DETERMINANT: _formula(lambda _, matrix: ca.det(matrix)),
    ca.OP_LOGSUMEXP: _formula(_log_sum_exp),
    ca.OP_LOW: _low,
    ca.OP_FIND: _find,
    ca.OP_GETNONZEROS_PARAM: _indexed,
    ca.OP_BSPLINE: _bspline,
}
ENCLOSED_OPERATIONS = {*RULES, *_EXPANDED, *_TRANSPARENT, *_REDUCTIONS, ca.OP_INPUT, ca.OP_OUTPUT}
_NAMES = {
    getattr(ca, name): name.removeprefix("OP_").lower()
    for name in dir(ca)
    if name.startswith("OP_")
}
