"""A graph of scalar operations, on which interval arithmetic and its forward mode work."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from margins_casadi.numerics.intervals import EITHER, JUMP
from margins_casadi.numerics.splines import Spline

# Operations with any number of operands. `PICK(i, *values)` is values[i], and `COUNT(x, *grid)` the
# number of entries that are at most x. A `SPLINE` node holds a `Spline`, and an `OPAQUE` one a
# Function whose graph cannot be seen, with the place of one nonzero of its outputs.
PICK, COUNT, SPLINE, OPAQUE = "pick", "count", "spline", "opaque"

_LOGICAL = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR}
_PIECEWISE_CONSTANT = {*_LOGICAL, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, COUNT}
_LINEAR = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE}


class Entry(NamedTuple):
    """An operation on earlier nodes. `data` is a constant's value, or an input's place."""

    operation: int | str
    operands: tuple[int, ...] = ()
    data: Any = None


class Tape:
    """Nodes in topological order, each known by its place. Equal operations have one node."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        # Whether a node's values are whole numbers, whose sums and products need no rounding.
        self.is_whole: list[bool] = []
        self._places: dict[Entry, int] = {}
        self.inputs: list[int] = []
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def node(self, operation: int | str, *operands: int, data: Any = None) -> int:
        """Return the node of an operation."""
        entry = Entry(operation, operands, data)
        if (place := self._places.get(entry)) is None:
            place = self._places[entry] = len(self.entries)
            self.entries.append(entry)
            if operation == ca.OP_CONST:
                self.is_whole.append(data.is_integer())
            elif operation in _LINEAR or operation in (ca.OP_MUL, ca.OP_IF_ELSE_ZERO):
                self.is_whole.append(all(self.is_whole[it] for it in operands))
            else:
                self.is_whole.append(operation in _PIECEWISE_CONSTANT)
        return place

    def constant(self, value: float) -> int:
        """Return the node of a number."""
        return self.node(ca.OP_CONST, data=float(value))

    def new_inputs(self, count: int) -> list[int]:
        """Add inputs, and return their nodes."""
        first = len(self.inputs)
        self.inputs += [self.node(ca.OP_INPUT, data=first + i) for i in range(count)]
        return self.inputs[first:]

    def sum(self, terms: Iterable[int]) -> int:
        """Return a sum, added in pairs so that the graph stays shallow."""
        terms = [it for it in terms if it != self.zero]
        if len(terms) <= 1:
            return terms[0] if terms else self.zero
        half = len(terms) // 2
        return self.node(ca.OP_ADD, self.sum(terms[:half]), self.sum(terms[half:]))

    def product(self, a: int, b: int) -> int:
        """Return a product."""
        if self.zero in (a, b):
            return self.zero
        return b if a == self.one else a if b == self.one else self.node(ca.OP_MUL, a, b)

    def truncated(self, a: int) -> int:
        """Return a value rounded towards zero, as C converts it to an index."""
        if self.is_whole[a]:
            return a
        down, up = self.node(ca.OP_FMAX, a, self.zero), self.node(ca.OP_FMIN, a, self.zero)
        return self.sum([self.node(ca.OP_FLOOR, down), self.node(ca.OP_CEIL, up)])

    def needed_by(self, outputs: Iterable[int]) -> list[int]:
        """Return the nodes that some outputs depend on, in order."""
        needed = set(outputs)
        for place in range(max(needed, default=-1), -1, -1):
            if place in needed:
                needed.update(self.entries[place].operands)
        return sorted(needed)

    def degrees(self, variables: Iterable[int]) -> list[float]:
        """Return each node's degree as a polynomial in some inputs, or infinity if it is none."""
        found, variables = list[float](), set(variables)
        for place, (operation, operands, _) in enumerate(self.entries):
            each = [found[it] for it in operands]
            if not any(each):
                found.append(float(place in variables))
            elif operation in (ca.OP_MUL, ca.OP_SQ):
                found.append(each[0] + each[-1])
            else:
                is_scaled = operation == ca.OP_DIV and not each[1]
                is_masked = operation == ca.OP_IF_ELSE_ZERO and not each[0]
                found.append(
                    max(each) if operation in _LINEAR or is_scaled or is_masked else np.inf
                )
        return found

    def derivatives(
        self, outputs: Sequence[int], seeds: dict[int, int], *, jumps: bool
    ) -> list[int]:
        """Return the outputs' directional derivatives, given those of some inputs.

        With `jumps` they are unbounded on a box in which an output may be discontinuous, so that
        the mean value theorem holds. An opaque function is given the derivative zero.
        """
        found = dict(seeds)
        for place in self.needed_by(outputs):
            tangents = [found.get(it, self.zero) for it in self.entries[place].operands]
            if any(it != self.zero for it in tangents):
                steps = self._jumps(place) if jumps else []
                found[place] = self.sum([self._tangent(place, tangents), *steps])
        return [found.get(it, self.zero) for it in outputs]

    def _tangent(self, place: int, tangents: list[int]) -> int:
        operation, operands, data = self.entries[place]
        a, b = operands[0], operands[-1]
        if operation in _PIECEWISE_CONSTANT or operation in (OPAQUE, JUMP):
            return self.zero
        if operation in (PICK, EITHER, ca.OP_IF_ELSE_ZERO):
            is_flat = all(it == self.zero for it in tangents[1:])
            return self.zero if is_flat else self.node(operation, a, *tangents[1:])
        if operation in (ca.OP_FMIN, ca.OP_FMAX):
            is_first = self.node(ca.OP_LE, *((a, b) if operation == ca.OP_FMIN else (b, a)))
            return self.node(EITHER, is_first, *tangents)
        if operation in (ca.OP_DIV, ca.OP_INV):
            # (a' - f b') / b, since the square of a large divisor would overflow.
            rise = tangents[0] if operation == ca.OP_DIV else self.zero
            fall = self.product(place, tangents[-1])
            if fall != self.zero:
                rise = self.node(ca.OP_SUB, rise, fall)
            return self.node(ca.OP_DIV, rise, b)
        if operation == SPLINE:
            partials = [
                self.node(SPLINE, *operands, data=data.slope(i)) for i in range(len(operands))
            ]
        elif operation in (ca.OP_FMOD, ca.OP_REMAINDER):
            partials = [self.one, self.node(ca.OP_NEG, self._quotient(place))]
        else:
            partials = self._inlined(_partials(int(operation), len(operands)), operands)
        return self.sum(map(self.product, partials, tangents))

    def _inlined(self, steps: tuple[list[Entry], list[int]], operands: Sequence[int]) -> list[int]:
        nodes: list[int] = []
        for operation, reads, data in steps[0]:
            is_input = operation == ca.OP_INPUT
            given = (nodes[it] for it in reads)
            nodes.append(operands[data] if is_input else self.node(operation, *given, data=data))
        return [nodes[it] for it in steps[1]]

    def _quotient(self, place: int) -> int:
        """Return the whole number of times that a remainder has taken out its divisor."""
        operation, operands, _ = self.entries[place]
        ratio = self.node(ca.OP_DIV, *operands)
        if operation == ca.OP_FMOD:
            return self.truncated(ratio)
        return self.node(ca.OP_FLOOR, self.sum([ratio, self.constant(0.5)]))

    def _jumps(self, place: int) -> list[int]:
        """Return terms that are unbounded where an operation may be discontinuous."""
        operation, operands, data = self.entries[place]
        a, b, steps = operands[0], operands[-1], []
        if operation in _PIECEWISE_CONSTANT:
            steps = [place]
        elif operation in (EITHER, ca.OP_IF_ELSE_ZERO):
            steps = [self.node(ca.OP_NOT, a)]
        elif operation == PICK:
            steps = [a]
        elif operation in (ca.OP_FMOD, ca.OP_REMAINDER):
            steps = [self._quotient(place)]
        elif operation == ca.OP_COPYSIGN:
            steps = [self.node(ca.OP_SIGN, b)]
        elif operation == ca.OP_ATAN2:
            is_left = self.node(ca.OP_LE, b, self.zero)
            steps = [self.product(is_left, self.node(ca.OP_SIGN, a))]
        elif operation == SPLINE:
            steps = self._spline_pieces(data, operands)
        return [self.node(JUMP, it) for it in steps]

    def _spline_pieces(self, spline: Spline, operands: Sequence[int]) -> list[int]:
        breaks = [spline.breaks(axis) for axis in range(len(operands))]
        return [
            self.node(COUNT, x, *map(self.constant, it))
            for x, it in zip(operands, breaks, strict=True)
            if it.size
        ]


@functools.cache
def _partials(operation: int, count: int) -> tuple[list[Entry], list[int]]:
    """Return CasADi's own formulas for an operation's partial derivatives, and their nodes."""
    operands = [ca.SX.sym("operand") for _ in range(count)]
    # SX turns a power into `CONSTPOW` only if its exponent is a number.
    operation = ca.OP_POW if operation == ca.OP_CONSTPOW else operation
    value = (ca.SX.unary if count == 1 else ca.SX.binary)(operation, *operands)
    tape = Tape()
    inputs = dict(zip((it.element_hash() for it in operands), tape.new_inputs(count), strict=True))

    def recorded(value: Any) -> int:
        if value.is_constant():
            return tape.constant(float(value))
        if value.is_symbolic():
            return inputs[value.element_hash()]
        return tape.node(value.op(), *(recorded(value.dep(i)) for i in range(value.n_dep())))

    partials = [recorded(ca.densify(ca.jacobian(value, it))) for it in operands]
    return tape.entries, partials
