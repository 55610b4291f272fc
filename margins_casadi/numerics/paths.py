"""A function along a path: its values at points, and enclosures of its values and slopes on cells.

A path's parameter u counts its rows, and a *cell* is an interval of u.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.interpolate import CubicSpline

from margins_casadi._checks import Array
from margins_casadi.numerics.enclosure import Enclosure
from margins_casadi.numerics.functions import EPSILON
from margins_casadi.numerics.intervals import magnitude, pair
from margins_casadi.numerics.recording import record
from margins_casadi.numerics.tape import Tape

# A cell of fewer floats than this is not divided.
FEWEST_FLOATS = 256
# A polynomial of at most this degree, the highest order of BDF, has no narrow feature.
RESOLVED_DEGREE = 5


@functools.cache
def _spline_slopes(count: int) -> Array:
    """Return the matrix that takes evenly spaced values to their cubic spline's slopes."""
    places = np.arange(count)
    return np.asarray(CubicSpline(places, np.eye(count))(places, 1))


class Path:
    """The piecewise cubic with these `rows` and `slopes` at whole u; by default a cubic spline.

    The last entry of a row is the time, or whatever else limits the resolution of u.
    """

    def __init__(self, rows: Array, slopes: Array | None = None) -> None:
        self.rows, self.cells = rows, len(rows) - 1
        slopes = _spline_slopes(len(rows)) @ (rows - rows[0]) if slopes is None else slopes
        self._slopes = slopes
        rise, left, right = np.diff(rows, axis=0), slopes[:-1], slopes[1:]
        self._cubics = np.array(
            [rows[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
        )

    @staticmethod
    def through(times: Array, states: Array, cells: int) -> Path:
        """Return the spline through a grid, with the two rows after its first `cells`."""
        return Path(np.column_stack([states[: cells + 3], times[: cells + 3]]))

    def between(self, first: int, last: int) -> Path:
        """Return the part between two rows."""
        return Path(self.rows[first : last + 1], self._slopes[first : last + 1])

    def _expansions(self, u: Array, variables: Sequence[int]) -> tuple[Array, ...]:
        """Return the Taylor coefficients at some places, with the axes variable and place."""
        piece = np.minimum(u.astype(int), self.cells - 1)
        (a, b, c, d), s = self._cubics[:, :, variables].transpose(0, 2, 1)[:, :, piece], u - piece
        return a + s * (b + s * (c + s * d)), b + s * (2 * c + 3 * s * d), c + 3 * s * d, d

    def at(self, u: Array, variables: Sequence[int]) -> Array:
        """Return a row of some variables for each of some places."""
        return self._expansions(u, variables)[0].T

    def boxes(self, starts: Array, widths: Any, variables: Sequence[int]) -> Array:
        """Return boxes of some variables, and then of their slopes, on cells within the pieces.

        Each is the hull of the cubic's control points in the Bernstein basis.
        """
        a, b, c, d = self._expansions(starts, variables)
        c, d = c * widths, d * widths**2
        values = a + widths * np.array([0 * b, b / 3, (2 * b + c) / 3, b + c + d])
        slopes = b + np.array([0 * c, c, 2 * c + 3 * d])
        lower, upper = (np.vstack([f(values, axis=0), f(slopes, axis=0)]) for f in (np.min, np.max))
        return pair(lower, upper)

    def is_divisible(self, starts: Array, width: float) -> Array:
        """Return a mask of the cells that floating point still resolves."""
        time, rate, *_ = self._expansions(starts, [-1])
        least = FEWEST_FLOATS * EPSILON * (np.abs(time[0] / rate[0]) + starts + EPSILON)
        return np.asarray(width > least)


class Bounds(NamedTuple):
    """Intervals of a function's outputs, with the axes bound, output, and cell or point."""

    values: Array
    slopes: Array
    points: Array

    def tightened(self, left: Array, right: Array, width: float) -> Array:
        """Return `values`, intersected with the mean value forms from the cells' two ends.

        With slopes between s0 <= 0 and s1 >= 0, a function exceeds the greater of its end values by
        at most width |s0| s1 / (|s0| + s1), and likewise below.
        """
        falling, rising = np.maximum(-self.slopes[0], 0), np.maximum(self.slopes[1], 0)
        excess = width / (1 / falling + 1 / rising)
        lower = np.minimum(left[0], right[0]) - excess
        upper = np.maximum(left[1], right[1]) + excess
        return pair(np.fmax(self.values[0], lower), np.fmin(self.values[1], upper))

    @property
    def sizes(self) -> Array:
        """The greatest finite magnitude of each output at the points."""
        return np.asarray(np.nan_to_num(magnitude(self.points), posinf=0).max(axis=1))


class Observable:
    """The outputs of a Function ``(point, constants) -> column`` that a grid may not resolve.

    `variables` are the entries of the point that move along a path. `outputs` leaves out the
    polynomials in them of at most some `degree`. With a `direction` in all the inputs, the
    directional derivatives are appended to the column first.
    """

    def __init__(
        self,
        function: ca.Function,
        variables: Sequence[int],
        degree: int,
        direction: Array | None = None,
    ) -> None:
        tape = self._tape = Tape()
        inputs = [tape.new_inputs(function.nnz_in(i)) for i in range(2)]
        (nodes,), moving = record(tape, function, inputs), [inputs[0][i] for i in variables]
        if direction is not None:
            seeds = dict(zip(tape.inputs, map(tape.constant, direction), strict=True))
            nodes += tape.derivatives(nodes, seeds, jumps=False)
        degrees = tape.degrees(moving)
        self.outputs = np.flatnonzero([degrees[it] > degree for it in nodes])
        self._nodes = [nodes[i] for i in self.outputs]
        needed = set(tape.needed_by(self._nodes))
        self.variables = [i for i in variables if inputs[0][i] in needed]
        self._moving = [inputs[0][i] for i in self.variables]
        self._part: Observable | None = None  # the last result of `only`

    def __bool__(self) -> bool:
        return bool(self._nodes)

    @functools.cached_property
    def _slopes(self) -> tuple[list[int], list[int]]:
        """The variables' slopes, and the outputs'."""
        velocities = self._tape.new_inputs(len(self._moving))
        seeds = dict(zip(self._moving, velocities, strict=True))
        return velocities, self._tape.derivatives(self._nodes, seeds, jumps=True)

    @functools.cached_property
    def enclosure(self) -> Enclosure:
        """The outputs, from the variables."""
        return Enclosure(self._tape, self._nodes, self._moving, rigorous=False)

    @functools.cached_property
    def with_slopes(self) -> Enclosure:
        """The outputs and then their slopes, from the variables and then theirs."""
        (velocities, slopes), tape = self._slopes, self._tape
        return Enclosure(tape, self._nodes + slopes, self._moving + velocities, rigorous=False)

    def only(self, chosen: Any) -> Observable:
        """Return the outputs at some places, with only the variables that they read."""
        if self._part is not None and np.array_equal(self._part.outputs, self.outputs[chosen]):
            return self._part
        self._part = None
        part, (velocities, slopes) = copy.copy(self), self._slopes
        part.outputs, part._nodes = self.outputs[chosen], [self._nodes[i] for i in chosen]
        needed = set(self._tape.needed_by(part._nodes))
        kept = [k for k, it in enumerate(self._moving) if it in needed]
        part.variables = [self.variables[k] for k in kept]
        part._moving = [self._moving[k] for k in kept]
        part._slopes = [velocities[k] for k in kept], [slopes[i] for i in chosen]
        for name in ("enclosure", "with_slopes"):
            vars(part).pop(name, None)
        self._part = part
        return part


@dataclass(frozen=True)
class Restriction:
    """An observable on a path, at some constants. Other entries keep their first value."""

    observable: Observable
    path: Path
    constants: Array

    def __call__(self, starts: Array, widths: Any, points: Array) -> Bounds:
        """Return the bounds on cells, and at points, where their widths are rounding errors."""
        observable, variables = self.observable, self.observable.variables
        inputs, count = np.concatenate([self.path.rows[0], self.constants]), observable.outputs.size
        boxes = self.path.boxes(starts, widths, variables)
        found = observable.with_slopes(boxes, inputs, rounded=False)
        at = self.path.at(points, variables).T
        return Bounds(
            found[:, :count], found[:, count:], observable.enclosure(pair(at, at), inputs)
        )
