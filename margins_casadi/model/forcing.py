"""Where the equations change with time, and where a brief pulse could be stepped over.

A brief pulse needs an operation that is steep somewhere, such as exp, tanh, fmax, a division or a
table. Its *argument* is tame, and passes zero, turns round or meets a knot of the table there. So
those times are found first, and the operation's own value, its *shape*, is sampled about them.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np
from scipy.ndimage import maximum_filter1d

from margins_casadi._checks import Array
from margins_casadi._quiet import quiet
from margins_casadi.model.newton import TINY
from margins_casadi.model.numeric import Batched, generic_signed, symbols_like
from margins_casadi.model.rewriting import Node, rewritten
from margins_casadi.model.roots import roots
from margins_casadi.model.switches import SWITCHES, guard_of
from margins_casadi.model.system import System

_OF_FIRST = {ca.OP_EXP, ca.OP_EXPM1, ca.OP_COSH, ca.OP_TANH, ca.OP_ATAN, ca.OP_ERF, ca.OP_FABS}
_OF_FIRST |= {ca.OP_SQRT, ca.OP_LOG, ca.OP_LOG1P, ca.OP_ASINH, ca.OP_INV, ca.OP_CONSTPOW}
_OF_EACH, _OF_DIFFERENCE = {ca.OP_POW, ca.OP_HYPOT, ca.OP_CALL}, {ca.OP_FMIN, ca.OP_FMAX}
_STEEP = {ca.OP_DIV, *_OF_FIRST, *_OF_EACH, *_OF_DIFFERENCE}
_NOTED = {ca.OP_SQ, *_STEEP, *SWITCHES}
# Beyond this argument, a pulse that has long died out would have a slope of inf / inf.
_GROWING, _GREATEST_EXPONENT = {ca.OP_EXP, ca.OP_EXPM1, ca.OP_COSH, ca.OP_SINH}, 340.0
# Each interval of a grid is sampled so often. A function whose graph cannot be seen is sampled
# that often in its phase or horizon.
_PER_INTERVAL, _BLIND_SAMPLES = 4, 8192
# So many roots of each argument are found at a time.
_MOST_ROOTS = 32
# About a root, the shape is sampled at these shares of the samples' spacing.
_LADDER = np.concatenate([[0], *np.outer([1, -1], 4.0 ** -np.arange(22))])
# Just after one pulse, an argument may turn twice within a sample's spacing. So the first interval
# is also sampled at these shares.
_FROM_THE_START = 1.4 ** -np.arange(1, 48)
# A shape is hidden from a grid if it leaves a chord by this many second differences nearby.
_HIDDEN, _NEARBY = 2.0, 4
# A bump smaller than this share of its shape may be rounding error.
_LEAST_BUMP = 1e-9
# Times that differ by less than this share differ by rounding error.
_ROUNDING = 1e-13
# The equations are watched at states this far from a given one, relative to that.
_DISTANCES = (1e-2, 1.0, -1.0, 1e2, -1e2)
# A rate that varies by less than this share is constant.
_STEADY = 1e-12
_BATCH = 128


def without_overflow(function: ca.Function) -> ca.Function:
    """Return a Function of (state, time, q) whose exponentials stay finite."""
    inputs = [symbols_like(function).sym("v", function.numel_in(i)) for i in range(3)]

    def rule(node: Node) -> Any:
        (power,) = node.operands
        if node.operation in (ca.OP_COSH, ca.OP_SINH):
            power = ca.fmax(power, -_GREATEST_EXPONENT)
        power = ca.fmin(power, _GREATEST_EXPONENT)
        return type(power).unary(node.operation, power)

    return ca.Function(function.name(), inputs, rewritten(function, inputs, _GROWING, rule))


def clocks_of(system: System, state: Array, q: Array) -> Any:
    """Return the states whose rate is constant near a state, and which may drive a pulse."""
    samples = system.samples(state, q)
    if len(samples) <= 1:
        return np.zeros(0, dtype=int)
    rates = system.residuals(np.array(samples), q)[:, : system.nx]
    is_steady = np.ptp(rates, axis=0) < _STEADY * np.abs(rates[0])
    return np.flatnonzero(is_steady & system.is_nonlinear_in if is_steady.any() else is_steady)


class Forcing:
    """How a `Motion`'s function changes with time and its `clocks`, the other states being held.

    A *point* is a stacked state and then the time. A *velocity* is how fast each entry moves.
    """

    def __init__(self, function: ca.Function, clocks: Any) -> None:
        self._function, self.clocks, kind = function, clocks, symbols_like(function)
        size = function.numel_in(0) + 1
        self._point, self._velocity = kind.sym("point", size), kind.sym("velocity", size)
        self._q = kind.sym("q", function.numel_in(2))
        self._arguments: list[Any] = []
        self._shapes: list[Any] = []
        self._knots: dict[int, Array] = {}
        self._is_blind = False
        self._moving = [*map(int, clocks), size - 1]
        inputs = [self._point[:-1], self._point[-1], self._q]
        self._values, self._whens = rewritten(function, inputs, _NOTED, self._note)
        for when in ca.vertsplit(self._whens) if self._whens.numel() else ():
            self._add(when)

    @property
    def can_pulse(self) -> bool:
        """Whether a brief pulse could hide between the points of a grid."""
        return bool(self._shapes)

    def _reads(self, value: Any) -> Any:
        return np.array(ca.which_depends(value, self._point, 1))

    def _add(self, argument: Any) -> bool:
        if is_moving := bool(self._reads(argument)[self._moving].any()):
            self._arguments.append(argument)
        return is_moving

    def _note(self, node: Node) -> None:
        first, last, count = node.operands[0], node.operands[-1], len(self._arguments)
        if node.operation in SWITCHES and node.operation != ca.OP_ATAN2:
            guard = guard_of(node)
            is_stair = node.operation in (ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER)
            self._add(ca.sin(np.pi * guard) if is_stair else guard)
            return
        if node.operation == ca.OP_SQ:
            self._add(first)  # its roots are simple, where those of the square are not
            return
        if node.operation in _OF_DIFFERENCE:
            arguments = [first - last]
        elif node.operation in _OF_FIRST or node.operation == ca.OP_DIV:
            arguments = [last if node.operation == ca.OP_DIV else first]
        else:
            arguments = node.operands
        if not sum(map(self._add, arguments)):
            return
        self._shapes.append(node.value)
        if node.callee is not None and (knots := _knots(node.callee)) is not None:
            self._knots |= dict.fromkeys(range(count, len(self._arguments)), knots)
        elif node.callee is not None:
            self._is_blind = True

    def _batched(self, value: Any) -> Batched:
        inputs = [self._point, ca.vertcat(self._q, self._velocity)]
        return Batched(ca.Function("forcing", inputs, [ca.densify(value)]), _BATCH)

    @cached_property
    def _arguments_at(self) -> Batched:
        """The arguments, and then their rates."""
        arguments = ca.vertcat(*self._arguments)
        return self._batched(
            ca.vertcat(arguments, ca.jtimes(arguments, self._point, self._velocity))
        )

    @cached_property
    def _shapes_at(self) -> Batched:
        """The shapes; and, as two steps can make a pulse, the outputs and a slope of them in q."""
        values = ca.vertcat(self._values, self._whens)
        values = values[
            [i for i in range(values.numel()) if self._reads(values[i])[self._moving].any()], 0
        ]
        slopes = ca.jtimes(values, self._q, ca.DM(generic_signed(self._q.numel())) + 0 * self._q)
        return self._batched(ca.vertcat(*self._shapes, values, slopes))

    @cached_property
    def _effects_at(self) -> Batched:
        """The function's outputs. Of an event that reads no state, only the sign matters."""
        whens = ca.vertsplit(self._whens) if self._whens.numel() else []
        whens = [it if self._reads(it)[:-1].any() else ca.sign(it) for it in whens]
        return self._batched(ca.vertcat(self._values, *whens))

    def _telling_times(self, line: Line, times: Array) -> Array:
        """Return more times, within some given ones, at which any brief pulse would show."""
        if not self._arguments:
            return np.zeros(0)
        times = np.union1d(times, times[0] + (times[1] - times[0]) * _FROM_THE_START)
        values = line.values(self._arguments_at, times)
        signs = np.sign(np.nan_to_num(values))
        changes = (signs[:-1] != signs[1:]) & np.isfinite(values[:-1] + values[1:])
        rows, columns = np.nonzero(changes & (np.cumsum(changes, axis=0) <= _MOST_ROOTS))
        zeros = self._roots(line, times, values, (rows, columns, np.zeros(rows.size)))
        found = [np.ravel(zeros[:, None] + np.diff(times)[rows, None] * _LADDER)]
        for column, knots in self._knots.items():
            rows, met = _knots_met(values[:, column], knots)
            found.append(self._roots(line, times, values, (rows, np.full(rows.size, column), met)))
        every = np.concatenate(found)
        return np.asarray(every[(times[0] < every) & (every < times[-1])])

    def _roots(self, line: Line, times: Array, values: Array, wanted: tuple[Any, ...]) -> Array:
        """Return when arguments (columns) reach their targets, each after one row of `times`."""
        rows, columns, targets = wanted
        if not rows.size:
            return np.zeros(0)

        def misses(at: Array) -> Array:
            return np.asarray(
                line.values(self._arguments_at, at)[np.arange(at.size), columns] - targets
            )

        lower, upper = [(times[it], values[it, columns] - targets) for it in (rows, rows + 1)]
        return roots(misses, lower, upper, _ROUNDING * (times[rows + 1] + abs(line.point[-1])))

    def resolved(self, line: Line, length: float, intervals: int, whole: float) -> float:
        """Return the most of a `length` ahead on which a grid of so many intervals hides no pulse.

        `whole` is the length of the phase or horizon.
        """
        least: Any = 0.0
        while self._shapes and length > _ROUNDING * intervals * abs(line.point[-1]):
            count = _PER_INTERVAL
            if self._is_blind:
                share = length / whole if whole < np.inf else 1.0
                count = max(count, int(np.ceil(_BLIND_SAMPLES * share / intervals)))
            even = np.linspace(0, length, count * intervals + 1)
            times = np.r_[even, self._telling_times(line, even)]
            shapes = np.nan_to_num(line.values(self._shapes_at, times), posinf=0, neginf=0)
            # Near a zero of a shape, rounding error is that of its terms, which show further off.
            least = np.maximum(least, _LEAST_BUMP * np.abs(shapes).max(axis=0))
            # The integrator's steps may fall anywhere, so the grid is tried at several offsets.
            places, offsets = times * intervals / length, range(0, count, count // _PER_INTERVAL)
            grids = [(places - k / count, shapes[k : even.size : count]) for k in offsets]
            found = [_hiding(at, shapes, grid, least) for at, grid in grids]
            hidden = min((it for it in found if it is not None), default=None)
            if hidden is None:
                break
            length *= max(hidden - 1, _NEARBY) / intervals
            if hidden - 1 > _NEARBY:
                break
        return length

    def effects(self, state: Array, q: Array) -> tuple[Callable[[Array], Array], ...]:
        """Return two functions of times: the values at a few states, and `_telling_times`."""
        steps = np.outer(_DISTANCES, generic_signed(state.size) * np.where(state == 0, 1, state))
        velocity = np.eye(1, state.size + 1, state.size)[0]
        lines = [Line(np.r_[state + step, 0], velocity, q) for step in steps]

        def values(times: Array) -> Array:
            rows = np.hstack([line.values(self._effects_at, times) for line in lines])
            return np.nan_to_num(rows, posinf=0, neginf=0)

        return values, partial(self._telling_times, lines[0])


class Line:
    """A point that moves at a constant velocity."""

    def __init__(self, point: Array, velocity: Array, q: Array) -> None:
        self.point, self._velocity, self._constants = point, velocity, np.r_[q, velocity]

    def values(self, function: Batched, elapsed: Array) -> Array:
        """Return a function's values (rows) after each of some times."""
        return function(self.point + np.outer(elapsed, self._velocity), self._constants)


def _hiding(places: Array, shapes: Array, grid: Array, least: Array) -> int | None:
    """Return the first interval of a grid in which a sample, at its place on it, stands out."""
    left = np.clip(places.astype(int), 0, len(grid) - 2)
    chords = grid[left] + (places - left)[:, None] * (grid[left + 1] - grid[left])
    bends = np.pad(np.abs(np.diff(grid, 2, axis=0)), ((1, 1), (0, 0)))
    allowed = _HIDDEN * maximum_filter1d(bends, _NEARBY + 1, axis=0)[left]
    allowed += least + TINY
    is_within = (places >= 0) & (places <= len(grid) - 1)
    standing = left[(np.abs(shapes - chords) > allowed).any(axis=1) & is_within]
    return int(standing.min()) if standing.size else None


def _knots(table: ca.Function) -> Array | None:
    """Return numbers among which are a table's knots, which CasADi shows only in generated code."""
    if not table.is_a("Interpolant") and "Interpolant" not in table.class_name():
        return None
    with quiet():
        generator = ca.CodeGenerator("table.c")
        generator.add(table)
        arrays = re.findall(r"const casadi_real \w+\[\d+\] =\s*\{([^}]*)\}", generator.dump())
    numbers = re.findall(r"-?\d[\d.]*(?:e[-+]?\d+)?", " ".join(arrays))
    return np.unique(np.array(numbers, dtype=float)) if numbers else None


def _knots_met(argument: Array, knots: Array) -> tuple[Any, Array]:
    """Return each knot that an argument passes between two rows, after the first of those."""
    places = np.searchsorted(knots, argument)
    firsts, counts = np.minimum(places[:-1], places[1:]), np.abs(np.diff(places))
    rows = np.repeat(np.arange(counts.size), counts)
    within = np.arange(rows.size) - np.repeat(np.cumsum(counts) - counts, counts)
    return rows, knots[firsts[rows] + within]
