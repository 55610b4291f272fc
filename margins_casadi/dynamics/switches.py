"""Finds the switches in a Function, and takes their positions as a further input.

A switch lies on a *surface*, where its *guard* is zero. Its *level* is 0 below the surface, 1 above
and 1/2 exactly on it. A *stair*, such as `floor`, has a surface at every whole number, and the
level n between n - 1 and n. With the levels fixed, the equations are smooth across every surface.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.surface_samples import ON, SurfaceSamples
from margins_casadi.numerics.functions import new_inputs, symbols_like
from margins_casadi.numerics.graph import has_operation
from margins_casadi.numerics.rewriting import Node, rewritten

_STAIRS = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER}
_EQUALITIES = {ca.OP_EQ, ca.OP_NE}
_COMPARISONS = {ca.OP_LT, ca.OP_LE, *_EQUALITIES}
SWITCHES = {*_COMPARISONS, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_ATAN2, *_STAIRS}
_NEVER_NEGATIVE = {ca.OP_SQRT, ca.OP_FABS, ca.OP_HYPOT, ca.OP_EXP, ca.OP_SQ}


class Side(NamedTuple):
    """A surface, and whether a guard is positive `above` it."""

    surface: int
    above: bool

    def level(self, levels: Any) -> Any:
        """Return the level of that guard."""
        return levels[self.surface] if self.above else 1 - levels[self.surface]


class ActiveConstraint(NamedTuple):
    """A surface on which the motion stays: it slides on a switch, or rests on an event's `wall`.

    The multiplier acts on the guard's derivative of this `order`; see `Sliding`. A wall
    `is_two_sided` if its reset changes the sign of its own guard, by a flag for the side.
    """

    surface: int
    order: int
    wall: int | None = None
    is_two_sided: bool = False


def guard_of(node: Node) -> Any:
    """Return the guard of an operation that can jump."""
    first, last = node.operands[0], node.operands[-1]
    if node.operation in _COMPARISONS:
        return last - first
    if node.operation in (ca.OP_FMOD, ca.OP_REMAINDER):
        return first / last + 0.5 * (node.operation == ca.OP_REMAINDER)
    return last if node.operation == ca.OP_COPYSIGN else first


def _at_level(node: Node, level: Any) -> Any:
    """Return an operation's value, continued smoothly from one level."""
    first, last, sign = node.operands[0], node.operands[-1], 2 * level - 1
    match node.operation:
        case ca.OP_LT:
            return level > ON
        case ca.OP_LE:
            return level >= ON
        case ca.OP_EQ:
            return level == ON
        case ca.OP_NE:
            return level != ON
        case ca.OP_SIGN:
            return sign
        case ca.OP_COPYSIGN:
            return ca.fabs(first) * (2 * (level >= ON) - 1)
        case ca.OP_ATAN2:
            return node.value + 2 * np.pi * sign * (sign * node.value < -np.pi / 2)
        case ca.OP_FLOOR:
            return level - 1
        case ca.OP_CEIL:
            return level
        case ca.OP_FMOD:
            return first - last * (level - (level > 0))
    return first - last * (level - 1)


class Switches:
    """The surfaces of a Function ``(state, time, q) -> (values, whens)``.

    They are those of its switches that make it jump, and that of each event's `when`. Guards that
    are multiples of each other have one surface. `near` and `q` are where to look.
    """

    def __init__(self, function: ca.Function, near: Array, q: Array) -> None:
        self._function, self._kind = function, symbols_like(function)
        # For each operation that could be a switch, in the graph's order, and for each event.
        self._sides: list[Side | None] = []
        self.events: list[Side] = []
        # For each absolute value, the surface on which it is zero, if any.
        self._magnitudes: list[int | None] = []
        self.is_stair = np.zeros(0, dtype=bool)
        # The switches, before any are merged, whose value on the surface is that of neither side.
        self._equalities: set[int] = set()
        self.equalities: list[int] = []  # their surfaces
        if function.numel_out(1) or has_operation(function, SWITCHES):
            with np.errstate(all="ignore"):
                self._merge(SurfaceSamples(self._unmerged(), near, q))
                self._find_magnitudes(near, q)

    @property
    def count(self) -> int:
        """The number of surfaces."""
        return int(self.is_stair.size)

    @cached_property
    def is_switch(self) -> Any:
        """A mask of the surfaces on which there is a switch, and not only an event."""
        return np.isin(np.arange(self.count), [it.surface for it in self._sides if it])

    def _unmerged(self) -> ca.Function:
        """Give each switch and event a surface of its own, and return `frozen` for those."""
        inputs, stairs, levels = new_inputs(self._function), list[bool](), list[Any]()
        moving = ca.vertcat(*inputs[:2])

        def rule(node: Node) -> Any:
            across = node.operands[-1]
            has_no_cut = node.operation == ca.OP_ATAN2 and (
                across.op() in _NEVER_NEGATIVE or _is_positive_number(across)
            )
            if has_no_cut or not ca.depends_on(guard_of(node), moving):
                self._sides.append(None)
                return None
            self._sides.append(Side(len(stairs), True))
            if node.operation in _EQUALITIES:
                self._equalities.add(len(stairs))
            stairs.append(node.operation in _STAIRS)
            levels.append(self._kind.sym("level"))
            return _at_level(node, levels[-1])

        _, whens = rewritten(self._function, inputs, SWITCHES, rule)
        self.events = [Side(len(stairs) + k, True) for k in range(whens.numel())]
        self.is_stair = np.array(stairs + [False] * whens.numel(), dtype=bool)
        return self.frozen()

    def _merge(self, samples: SurfaceSamples) -> None:
        """Merge the surfaces that coincide, and drop those across which nothing jumps."""
        firsts: list[int] = []
        same: dict[int, Side] = {}
        for i in range(self.count):
            guards, is_stair = samples.guards(), self.is_stair[i]
            for j in firsts:
                ratio = samples.ratio(guards[:, i], guards[:, j])
                if is_stair == self.is_stair[j] and (ratio == 1 if is_stair else ratio):
                    same[i] = Side(j, ratio > 0)
                    samples.levels[:, i] = same[i].level(samples.levels.T)
                    break
            else:
                firsts.append(i)
                same[i] = Side(i, True)
        needed = {same[it.surface].surface for it in self.events}

        def is_continuous(surface: int) -> bool:
            members = {i: it.above for i, it in same.items() if it.surface == surface}
            return samples.is_continuous(members, not self._equalities.isdisjoint(members))

        kept = [j for j in firsts if j in needed or self.is_stair[j] or not is_continuous(j)]
        final = {i: Side(kept.index(j), above) for i, (j, above) in same.items() if j in kept}
        self._sides = [it and final.get(it.surface) for it in self._sides]
        self.events = [final[it.surface] for it in self.events]
        self.is_stair = self.is_stair[kept]
        self.equalities = sorted({final[i].surface for i in self._equalities if i in final})

    def _find_magnitudes(self, near: Array, q: Array) -> None:
        if not self.count or not has_operation(self._function, {ca.OP_FABS}):
            return
        inputs, arguments = (
            [*new_inputs(self._function), self._kind.sym("levels", self.count)],
            list[Any](),
        )
        values, guards = self.frozen().call(inputs, True, False)
        rewritten(
            self._function, inputs[:3], {ca.OP_FABS}, lambda it: arguments.extend(it.operands)
        )
        both = ca.Function("both", inputs, [values, ca.densify(ca.vertcat(guards, *arguments))])
        samples = SurfaceSamples(both, near, q)
        columns, smooth = samples.guards().T, np.flatnonzero(~self.is_stair)
        self._magnitudes = [
            next((int(i) for i in smooth if samples.ratio(it, columns[i])), None)
            for it in columns[self.count :]
        ]

    def frozen(self, only: Sequence[int] | None = None, active: Sequence[int] = ()) -> ca.Function:
        """Return ``(state, time, q, levels) -> (values, guards)``, for all or `only` some.

        The absolute value of an `active` surface's guard is replaced by zero, since a square root
        of it would have an infinite slope.
        """
        inputs, levels = new_inputs(self._function), self._kind.sym("levels", self.count)
        sides, guards = iter(self._sides), dict[int, Any]()
        magnitudes = iter(self._magnitudes)

        def rule(node: Node) -> Any:
            if node.operation == ca.OP_FABS:
                return self._kind(0) if next(magnitudes, None) in active else None
            if (side := next(sides, None)) is None:
                return None
            guards.setdefault(side.surface, guard_of(node))
            is_frozen = only is None or side.surface in only
            return _at_level(node, side.level(levels)) if is_frozen else None

        wanted = SWITCHES | ({ca.OP_FABS} if active else set())
        values, whens = rewritten(self._function, inputs, wanted, rule)
        for k, side in enumerate(self.events):
            guards.setdefault(side.surface, whens[k])
        column = ca.vertcat(self._kind(0, 1), *(guards[i] for i in range(self.count)))
        return ca.Function("frozen", [*inputs, levels], [ca.densify(values), ca.densify(column)])

    def levels_at(self, guards: Array) -> Array:
        """Return the levels that the guards' values mean."""
        return np.nan_to_num(
            np.where(self.is_stair, np.floor(guards) + 1, np.sign(guards) / 2 + ON)
        )

    def ends(self, levels: Array, active: Sequence[ActiveConstraint]) -> tuple[Array, Array]:
        """Return the bounds of each guard, and then of each active constraint's multiplier."""
        lower = np.where(self.is_stair, levels - 1, np.where(levels > 0, 0, -np.inf))
        upper = np.where(self.is_stair, levels, np.where(levels < 1, 0, np.inf))
        surfaces = [it.surface for it in active]
        lower[surfaces], upper[surfaces] = -np.inf, np.inf
        most = [1.0 if it.wall is None else np.inf for it in active]
        return np.concatenate([lower, np.zeros(len(most))]), np.concatenate([upper, most])


def _is_positive_number(value: Any) -> bool:
    return bool(value.is_constant() and ca.evalf(value) > 0)
