"""Finds the switches in a Function, and takes their positions as a further input.

A switch lies on a *surface*, where its *guard* is zero. Its *level* is 0 below the surface, 1 above
and 1/2 exactly on it. A *stair*, such as `floor`, has a surface at every whole number, and the
level n between n - 1 and n. With the levels held, the equations are smooth across every surface.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import Buffered, Jacobian, symbols_like
from margins_casadi.numerics.graph import has_operation
from margins_casadi.numerics.linear import dense
from margins_casadi.numerics.rewriting import Node, rewritten

ON = 0.5
_STAIRS = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER}
_EQUALITIES = {ca.OP_EQ, ca.OP_NE}
_COMPARISONS = {ca.OP_LT, ca.OP_LE, *_EQUALITIES}
SWITCHES = {*_COMPARISONS, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_ATAN2, *_STAIRS}
_NEVER_NEGATIVE = {ca.OP_SQRT, ca.OP_FABS, ca.OP_HYPOT, ca.OP_EXP, ca.OP_SQ}
# Identities are tested at so many points, up to this many decades nearer or further than 1.
_SAMPLES, _DECADES = 24, 2.0
# Two guards are one if their ratio is this constant, at no fewer than that many points.
_SAME_RATIO, _FEWEST_POINTS = 1e-9, 6
# At a kink the two sides differ by less than the first share of what they do beside the surface,
# which is the second share of the way back to the sample.
_CONTINUOUS, _BESIDE = 1e-5, 1e-2
_ROUNDING, _MOST_NEWTON_STEPS = 1e-13, 30


class Side(NamedTuple):
    """A surface, and whether a guard is positive `above` it."""

    surface: int
    above: bool

    def level(self, levels: Any) -> Any:
        """Return the level of that guard."""
        return levels[self.surface] if self.above else 1 - levels[self.surface]


class ActiveConstraint(NamedTuple):
    """A surface that holds the motion, by its switch or as the `wall` of that event.

    A wall `is_two_sided` if its reset changes the sign of its own guard, by a flag for the side.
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
    are multiples of each other share a surface. `near` and `q` are where to look.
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
                self._merge(_Samples(self._each_apart(), near, q))
                self._find_magnitudes(near, q)

    @property
    def count(self) -> int:
        """The number of surfaces."""
        return int(self.is_stair.size)

    @cached_property
    def is_switch(self) -> Any:
        """A mask of the surfaces on which there is a switch, and not only an event."""
        return np.isin(np.arange(self.count), [it.surface for it in self._sides if it])

    def _symbols(self) -> list[Any]:
        return [self._kind.sym("v", self._function.numel_in(i)) for i in range(3)]

    def _each_apart(self) -> ca.Function:
        """Give each switch and event a surface of its own, and return `frozen` for those."""
        inputs, stairs, levels = self._symbols(), list[bool](), list[Any]()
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

    def _merge(self, samples: _Samples) -> None:
        firsts: list[int] = []
        same: dict[int, Side] = {}
        for i in range(self.count):
            guards = samples.guards()
            ratios = [(j, _ratio(guards[:, i], guards[:, j])) for j in firsts]
            for j, ratio in ratios:
                if self.is_stair[i] == self.is_stair[j] and (
                    ratio == 1 if self.is_stair[i] else ratio
                ):
                    same[i] = Side(j, ratio > 0)
                    samples.levels[:, i] = same[i].level(samples.levels.T)
                    break
            else:
                firsts.append(i)
                same[i] = Side(i, True)
        needed = {same[it.surface].surface for it in self.events}

        def is_continuous(surface: int) -> bool:
            members = {i: it.above for i, it in same.items() if it.surface == surface}
            has_equality = not self._equalities.isdisjoint(members)
            return samples.is_removable(members) if has_equality else samples.is_kink(members)

        kept = [j for j in firsts if j in needed or self.is_stair[j] or not is_continuous(j)]
        final = {i: Side(kept.index(j), above) for i, (j, above) in same.items() if j in kept}
        self._sides = [it and final.get(it.surface) for it in self._sides]
        self.events = [final[it.surface] for it in self.events]
        self.is_stair = self.is_stair[kept]
        self.equalities = sorted({final[i].surface for i in self._equalities if i in final})

    def _find_magnitudes(self, near: Array, q: Array) -> None:
        if not self.count or not has_operation(self._function, {ca.OP_FABS}):
            return
        inputs, arguments = [*self._symbols(), self._kind.sym("levels", self.count)], list[Any]()
        values, guards = self.frozen().call(inputs, True, False)
        rewritten(
            self._function, inputs[:3], {ca.OP_FABS}, lambda it: arguments.extend(it.operands)
        )
        both = ca.Function("both", inputs, [values, ca.densify(ca.vertcat(guards, *arguments))])
        columns, smooth = _Samples(both, near, q).guards().T, np.flatnonzero(~self.is_stair)
        self._magnitudes = [
            next((int(i) for i in smooth if _ratio(it, columns[i])), None)
            for it in columns[self.count :]
        ]

    def frozen(self, only: Sequence[int] | None = None, held: Sequence[int] = ()) -> ca.Function:
        """Return ``(state, time, q, levels) -> (values, guards)``, for all or `only` some.

        The absolute value of a `held` guard is zero. A root of it would have an infinite slope.
        """
        inputs, levels = self._symbols(), self._kind.sym("levels", self.count)
        sides, guards = iter(self._sides), dict[int, Any]()

        magnitudes = iter(self._magnitudes)

        def rule(node: Node) -> Any:
            if node.operation == ca.OP_FABS:
                return self._kind(0) if next(magnitudes, None) in held else None
            if (side := next(sides, None)) is None:
                return None
            guards.setdefault(side.surface, guard_of(node))
            is_frozen = only is None or side.surface in only
            return _at_level(node, side.level(levels)) if is_frozen else None

        wanted = SWITCHES | ({ca.OP_FABS} if held else set())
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
        """Return the least and the greatest that each guard, and then each hold's share, may be."""
        lower = np.where(self.is_stair, levels - 1, np.where(levels > 0, 0, -np.inf))
        upper = np.where(self.is_stair, levels, np.where(levels < 1, 0, np.inf))
        held = [it.surface for it in active]
        lower[held], upper[held] = -np.inf, np.inf
        most = [1.0 if it.wall is None else np.inf for it in active]
        return np.concatenate([lower, np.zeros(len(most))]), np.concatenate([upper, most])


def _is_positive_number(value: Any) -> bool:
    return bool(value.is_constant() and ca.evalf(value) > 0)


def _ratio(one: Array, other: Array) -> float:
    """Return the ratio of two guards if it is constant, and else 0."""
    ratios = (one / other)[np.isfinite(one / other)]
    if ratios.size < _FEWEST_POINTS or np.ptp(ratios) > _SAME_RATIO * np.abs(ratios).max():
        return 0.0
    return 1.0 if abs(ratios[0] - 1) <= _SAME_RATIO else float(ratios[0])


class _Samples:
    """Generic points (state, time), constants and levels, at which to test `frozen` equations."""

    def __init__(self, frozen: ca.Function, near: Array, q: Array) -> None:
        rng, kind = np.random.default_rng(0), symbols_like(frozen)
        self._units = np.r_[np.where(near == 0, 1, np.abs(near)), 1]
        spread = 10 ** rng.uniform(-_DECADES, _DECADES, (_SAMPLES, 1))
        steps = spread * self._units * rng.standard_normal((_SAMPLES, self._units.size))
        self._points = np.c_[near + steps[:, :-1], np.abs(steps[:, -1])]
        self._q = q + 0.2 * np.where(q == 0, 1, q) * rng.uniform(0, 1, (_SAMPLES, q.size))
        self.levels = rng.integers(0, 2, (_SAMPLES, frozen.numel_in(3))).astype(float)
        point = kind.sym("point", self._units.size)
        inputs = [point, *(kind.sym("v", frozen.numel_in(i)) for i in (2, 3))]
        values, guards = frozen(point[:-1], point[-1], *inputs[1:])
        self._values = Buffered(ca.Function("sampled", inputs, [values, guards]))
        self._slopes = Jacobian(inputs, guards, point)

    def _each(self) -> Iterator[tuple[Array, Array, Array]]:
        return zip(self._points, self._q, self.levels, strict=True)

    def guards(self) -> Array:
        """Return a row of guards for each sample."""
        return np.array([self._values(*sample)[1] for sample in self._each()])

    def is_kink(self, members: dict[int, bool]) -> bool:
        """Say whether all is continuous across a surface, given the guards that are on it."""
        which, above, is_seen = list(members), np.array(list(members.values())), False

        def jump(point: Array, q: Array, levels: Array) -> tuple[Array, Array]:
            sides = np.tile(levels, (2, 1))
            sides[:, which] = [above, ~above]
            one, other = (np.concatenate(self._values(point, q, it)) for it in sides)
            return np.abs(one - other), np.abs(one)

        for point, q, levels in self._each():
            if (on := self._onto(which[0], point, q, levels)) is None:
                continue
            across, size = jump(on, q, levels)
            beside, _ = jump(on + _BESIDE * (point - on), q, levels)
            if not np.isfinite([across, beside]).all():
                continue
            if (across > _CONTINUOUS * beside + _ROUNDING * size).any():
                return False
            is_seen = is_seen or bool(beside.any())
        return is_seen

    def is_removable(self, members: dict[int, bool]) -> bool:
        """Say whether the values on a surface are the limits of those beside it."""
        which, above, is_seen = list(members), np.array(list(members.values())), False
        for point, q, levels in self._each():
            if (on := self._onto(which[0], point, q, levels)) is None:
                continue
            each = np.tile(levels, (3, 1))
            each[:, which] = [np.full(above.size, ON), above, ~above]
            value = np.concatenate(self._values(on, q, each[0]))
            for side in each[1:]:
                near, beside = (
                    np.abs(np.concatenate(self._values(on + it * (point - on), q, side)) - value)
                    for it in (_BESIDE**3, _BESIDE)
                )
                if (near > _BESIDE * beside + _ROUNDING * np.abs(value)).any():
                    return False
                is_seen = is_seen or bool(np.isfinite([near, beside]).all())
        return is_seen

    def _onto(self, surface: int, point: Array, q: Array, levels: Array) -> Array | None:
        """Return a point of a surface by Newton's method, or None."""
        for _ in range(_MOST_NEWTON_STEPS):
            guard = self._values(point, q, levels)[1][surface]
            slope = dense(self._slopes(point, q, levels))[surface] * self._units
            step = guard * slope / (slope @ slope) * self._units
            if not np.isfinite(step).all():
                return None
            point = point - step
            if (np.abs(step) <= _ROUNDING * (np.abs(point) + self._units)).all():
                return np.asarray(point)
        return None
