"""Interval evaluation of a tape on many boxes at once.

Nodes of one depth and one operation are evaluated together, so the number of NumPy calls grows with
the depth of the graph and not with its size.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics import intervals
from margins_casadi.numerics.functions import EPSILON
from margins_casadi.numerics.intervals import RULES
from margins_casadi.numerics.recording import record
from margins_casadi.numerics.tape import COUNT, OPAQUE, PICK, SPLINE, Tape


class _Group(NamedTuple):
    """Nodes that one call evaluates, and the rows of their operands.

    A lookup whose table is the same for all boxes has that table's `fixed` nodes apart.
    """

    operation: int | str
    rows: Any
    operands: list[Any]
    data: list[Any]
    is_whole: bool
    fixed: Any


class Enclosure:
    """The natural interval extension of some `outputs`, in the `variables` among a tape's inputs.

    What depends on no variable is evaluated once, in floating point as CasADi does, unless it is
    `rigorous`. An opaque function of the variables is then unbounded. Otherwise it is evaluated at
    the centre of each box. `opaque` has the names of those functions.

    Attributes
    ----------
    max_intervals : int
        Boxes are evaluated in batches of about this many intervals, which bounds the memory.
    """

    max_intervals = 2**20

    def __init__(
        self, tape: Tape, outputs: Sequence[int], variables: Sequence[int], *, rigorous: bool
    ) -> None:
        self._tape, self._is_rigorous = tape, rigorous
        needed, varying = tape.needed_by(outputs), set(variables)
        for place in needed:
            if not varying.isdisjoint(tape.entries[place].operands):
                varying.add(place)
        fixed = [it for it in needed if it not in varying]
        self._fixed_rows = {place: row for row, place in enumerate(fixed)}
        self._rows = {place: row for row, place in enumerate(variables)}
        self._fixed_groups = self._grouped(fixed, self._fixed_rows)
        self._groups = self._grouped([it for it in needed if it in varying], self._rows)
        self._outputs = self._rows_of(outputs, self._rows)
        self._copied = np.array(
            [(row, self._fixed_rows[it]) for it, row in self._rows.items() if it not in varying],
            int,
        ).reshape(-1, 2)
        entries = [tape.entries[it] for it in fixed]
        self._constants = np.array([it.data if it[0] == ca.OP_CONST else 0.0 for it in entries])
        self._given = np.array(
            [(row, it.data) for row, it in enumerate(entries) if it[0] == ca.OP_INPUT], int
        ).reshape(-1, 2)
        self._last: tuple[bytes, Array] | None = None
        self.opaque = sorted({it.data[0][0].name for it in self._groups if it.operation == OPAQUE})

    @staticmethod
    def of(function: ca.Function) -> Enclosure:
        """Return the rigorous enclosure of a Function, on the nonzeros of its arguments."""
        tape = Tape()
        inputs = [tape.new_inputs(function.nnz_in(i)) for i in range(function.n_in())]
        outputs = [node for it in record(tape, function, inputs) for node in it]
        return Enclosure(tape, outputs, tape.inputs, rigorous=True)

    @staticmethod
    def _rows_of(places: Sequence[int], rows: dict[int, int]) -> Any:
        return np.array([rows.setdefault(it, len(rows)) for it in places], dtype=int)

    def _grouped(self, places: list[int], rows: dict[int, int]) -> list[_Group]:
        tape, depths = self._tape, dict[int, int]()
        members: defaultdict[Any, list[int]] = defaultdict(list)
        for place in places:
            operation, operands, data = tape.entries[place]
            if operands or operation == OPAQUE:
                depths[place] = 1 + max((depths.get(it, 0) for it in operands), default=0)
                alone = None if operation in RULES else data[0] if operation == OPAQUE else place
                members[depths[place], operation, tape.is_whole[place], alone].append(place)
        groups = []
        for (_, operation, is_whole, _), nodes in sorted(members.items(), key=lambda it: it[0][0]):
            entries, fixed = [tape.entries[it] for it in nodes], None
            first = entries[0].operands
            if operation in RULES:
                columns = list(zip(*(it.operands for it in entries), strict=True))
            elif operation not in (PICK, COUNT):
                columns = [first]
            elif all(it in self._fixed_rows for it in first[1:]):
                columns, fixed = [first[:1]], self._rows_of(first[1:], self._fixed_rows)
            else:
                columns = [first[:1], first[1:]]
            reads, data = [self._rows_of(it, rows) for it in columns], [it.data for it in entries]
            groups.append(
                _Group(operation, self._rows_of(nodes, rows), reads, data, is_whole, fixed)
            )
        return groups

    def __call__(self, boxes: Array, inputs: Array | None = None, *, rounded: bool = True) -> Array:
        """Return the outputs' intervals. The axes are bound, variable or output, and box.

        `inputs` holds a value for each of the tape's first inputs, if some are no variables. Where
        rounding error is of no account beside the boxes' widths, they need not be `rounded`.
        """
        found = np.empty((2, self._outputs.size, boxes.shape[2]))
        batch = max(self.max_intervals // max(len(self._rows), 1), 1)
        with np.errstate(all="ignore"):
            fixed = self._fixed(np.zeros(0) if inputs is None else inputs[self._given[:, 1]])
            for first in range(0, boxes.shape[2], batch):
                some = boxes[:, :, first : first + batch]
                work = np.empty((2, len(self._rows), some.shape[2]))
                work[:, : some.shape[1]] = some
                work[:, self._copied[:, 0]] = fixed[:, self._copied[:, 1]]
                self._evaluate(self._groups, work, fixed, rounded=rounded)
                found[:, :, first : first + batch] = work[:, self._outputs]
        return found

    def _fixed(self, given: Array) -> Array:
        if self._last is None or self._last[0] != given.tobytes():
            work = np.tile(self._constants[:, None], (2, 1, 1))
            work[:, self._given[:, 0], 0] = given
            self._evaluate(self._fixed_groups, work, work, rounded=self._is_rigorous)
            self._last = given.tobytes(), work
        return self._last[1]

    def _evaluate(self, groups: list[_Group], work: Array, fixed: Array, *, rounded: bool) -> None:
        for group in groups:
            operands = [work.take(it, axis=1) for it in group.operands]
            if (rule := RULES.get(group.operation)) is not None:
                found = rule(*operands, rounded=rounded and not group.is_whole)
                if rounded and group.is_whole and rule.ulps and np.abs(found).max() * EPSILON >= 1:
                    found = rule(*operands)
            elif group.operation == SPLINE:
                found = group.data[0](operands[0])[:, None]
            elif group.operation == OPAQUE:
                found = self._opaque(group, operands[0])
            else:
                table = operands[1] if group.fixed is None else fixed[:, group.fixed]
                lookup = intervals.pick if group.operation == PICK else intervals.count_below
                found = lookup(operands[0][:, 0], table)[:, None]
            work[:, group.rows] = found

    def _opaque(self, group: _Group, operands: Array) -> Array:
        if self._is_rigorous:
            return intervals.entire_where(..., np.empty((2, group.rows.size, operands.shape[2])))
        centres, places = np.unique(operands.mean(axis=0).T, axis=0, return_inverse=True)
        values = group.data[0][0](centres)[places.ravel()]
        return np.array([values[:, [k for _, k in group.data]].T] * 2)
