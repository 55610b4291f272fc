"""Reads a table's knots and coefficients, which CasADi shows only in the code that it generates."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import pairwise, product

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi._quiet import quiet
from margins_casadi.numerics.splines import Spline
from margins_casadi.numerics.tape import COUNT, PICK, SPLINE, Tape


@dataclass(frozen=True)
class Table:
    """A tensor-product B-spline with `count` outputs, whose knots and coefficients are nodes.

    The output varies fastest among the coefficients, and then the first variable.
    """

    knots: list[list[int]]
    degrees: list[int]
    coefficients: list[int]
    count: int

    @property
    def _shape(self) -> list[int]:
        return [len(t) - k - 1 for t, k in zip(self.knots, self.degrees, strict=True)]

    def at(self, tape: Tape, x: list[int]) -> list[int]:
        """Return the outputs, with the first and last pieces continued beyond the knots."""
        data = [_numbers(tape, it) for it in (self.coefficients, *self.knots)]
        if any(it is None for it in data):
            return self._by_recurrence(tape, x)
        values, *knots = (np.asarray(it) for it in data)
        return [
            tape.node(SPLINE, *x, data=Spline(knots, self.degrees, np.array([it, it])))
            for it in values.reshape([self.count, *self._shape], order="F")
        ]

    def _by_recurrence(self, tape: Tape, x: list[int]) -> list[int]:
        """Sum the coefficients times their basis functions, for a table that holds symbols."""
        axes = [_basis(tape, *each) for each in zip(x, self.knots, self.degrees, strict=True)]
        strides = np.cumprod([1, *self._shape[:-1]])
        terms: list[list[int]] = [[] for _ in range(self.count)]
        for corner in product(*axes):
            weight, place = tape.one, tape.zero
            for (index, basis), stride in zip(corner, strides, strict=True):
                weight = tape.product(weight, basis)
                place = tape.sum([place, tape.product(index, tape.constant(stride))])
            for i, each in enumerate(terms):
                value = tape.node(PICK, place, *self.coefficients[i :: self.count])
                each.append(tape.product(weight, value))
        return [tape.sum(it) for it in terms]


def _numbers(tape: Tape, nodes: list[int]) -> Array | None:
    entries = [tape.entries[it] for it in nodes]
    is_constant = all(it.operation == ca.OP_CONST for it in entries)
    return np.array([it.data for it in entries]) if is_constant else None


def _basis(tape: Tape, x: int, knots: list[int], degree: int) -> list[tuple[int, int]]:
    """Return the index and value of each basis function that is not zero, by Cox and de Boor."""
    first = tape.node(COUNT, x, *knots[degree + 1 : -degree - 1])

    def index(offset: int) -> int:
        return tape.sum([first, tape.constant(offset)])

    values = [tape.one]
    for k in range(1, degree + 1):
        rising, falling = [tape.zero], []
        for j, value in enumerate(values):
            left, right = (tape.node(PICK, index(degree + 1 + j - it), *knots) for it in (k, 0))
            ratio = tape.node(ca.OP_DIV, value, tape.node(ca.OP_SUB, right, left))
            rising.append(tape.product(ratio, tape.node(ca.OP_SUB, x, left)))
            falling.append(tape.product(ratio, tape.node(ca.OP_SUB, right, x)))
        values = [tape.sum(it) for it in zip(rising, [*falling, tape.zero], strict=True)]
    return [(index(j), value) for j, value in enumerate(values)]


def _arguments(function: ca.Function, routine: str) -> list[Array | str] | None:
    """Return the arguments with which generated code calls a routine: numbers, or else the text."""
    with quiet():
        generator = ca.CodeGenerator("table.c")
        generator.add(function)
        code = generator.dump()
    calls = re.findall(rf"^\s+\S*{routine}\)?\((.*)\);$", code, re.MULTILINE)
    if len(calls) != 1:
        return None
    arrays = {}
    for name, size, text in re.findall(r"const \w+ (\w+)\[(\d+)\] =\s*\{([^}]*)\}", code):
        listed = np.array(text.replace("casadi_", "").split(","), dtype=float)
        arrays[name] = np.pad(listed, (0, int(size) - listed.size))  # C fills in zeros
    return [arrays.get(it.strip(), it.strip()) for it in calls[0].split(",")]


def _nodes(tape: Tape, argument: Array | str, given: list[int]) -> list[int]:
    return given if isinstance(argument, str) else [*map(tape.constant, argument)]


def _split(nodes: list[int], offsets: Array | str) -> list[list[int]]:
    return [nodes[a:b] for a, b in pairwise(np.asarray(offsets, dtype=int))]


def linear_table(tape: Tape, function: ca.Function, inputs: list[list[int]]) -> list[int] | None:
    """Record a linear `interpolant`, or return None if it cannot be read.

    Its inputs are the point, then the grid unless that is fixed, and likewise the values.
    """
    if (found := _arguments(function, "interpn")) is None:
        return None
    _, _, grid, offsets, values, _, _, count, *_ = found
    grids = _split(_nodes(tape, grid, inputs[min(1, len(inputs) - 1)]), offsets)
    knots = [[it[0], *it, it[-1]] for it in grids]
    table = Table(knots, [1] * len(knots), _nodes(tape, values, inputs[-1]), int(count))
    return table.at(tape, inputs[0])


def bspline(tape: Tape, function: ca.Function, inputs: list[list[int]]) -> list[int] | None:
    """Record a Function that is one B-spline node, which is zero beyond its knots; or None."""
    if (found := _arguments(function, "nd_boor_eval")) is None:
        return None
    _, _, stacked, offsets, degrees, _, values, count, *_ = found
    knots, orders = _split(_nodes(tape, stacked, []), offsets), [*map(int, degrees)]
    coefficients = _nodes(tape, values, inputs[-1])
    table, x, is_inside = Table(knots, orders, coefficients, int(count)), [], tape.one
    for value, t in zip(inputs[0], knots, strict=True):
        x.append(tape.node(ca.OP_FMIN, tape.node(ca.OP_FMAX, value, t[0]), t[-1]))
        for side in ((t[0], value), (value, t[-1])):
            is_inside = tape.product(is_inside, tape.node(ca.OP_LE, *side))
    return [tape.node(ca.OP_IF_ELSE_ZERO, is_inside, it) for it in table.at(tape, x)]
