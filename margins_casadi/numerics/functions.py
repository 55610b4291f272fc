"""CasADi Functions and linear solves on NumPy arrays, dense when small and sparse otherwise."""

from __future__ import annotations

import functools
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
import scipy.sparse as sp

from margins_casadi._checks import Array, frozen

# A NumPy array or a SciPy sparse array.
Matrix: TypeAlias = Any
# Up to this size, dense factors cost less than sparse ones.
DENSE_LIMIT = 80
EPSILON = float(np.finfo(float).eps)
# A change of this many times a measured rounding error is surely a real one.
ABOVE_ROUNDING = 1e3
# Rounding may leave the logarithm of a power of ten this far short of a whole number.
_LOG_ROUNDING = 1e-9


def expanded(function: ca.Function) -> ca.Function:
    """Return the SX form of a Function, which runs faster, if it has one."""
    if function.is_a("SXFunction"):
        return function
    try:
        return function.expand()
    except RuntimeError:
        return function


def symbols_like(function: ca.Function) -> Any:
    """Return the symbolic type, SX or MX, in which to build on a Function."""
    return ca.SX if function.is_a("SXFunction") else ca.MX


class Buffered:
    """A Function that reads and writes NumPy arrays in place.

    This skips the conversion to DM, and keeps the outputs written before a failure.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self.buffer: Any
        self.buffer, self._evaluate = function.buffer()
        self.inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for i, array in enumerate(self.inputs):
            self.buffer.set_arg(i, array.data)
        for i, array in enumerate(self.outputs):
            self.buffer.set_res(i, array.data)

    def __call__(self, *arguments: Array) -> list[Array]:
        """Return the nonzeros of each output. Arguments left out stay zero."""
        for array, argument in zip(self.inputs, arguments, strict=False):
            array[:] = argument.ravel()
        for array in self.outputs:
            array.fill(np.nan)
        self._evaluate()
        return [array.copy() for array in self.outputs]


class Batched:
    """A Function of a point and of constants, with one dense output, at many points at once."""

    def __init__(self, function: ca.Function, batch: int = 16) -> None:
        self._batch = batch
        self._mapped = Buffered(function.map(batch, [False, True], [False]))

    def __call__(self, points: Array, constants: Array) -> Array:
        """Return a row of values for each row of `points`."""
        batch, rows = self._batch, []
        for first in range(0, len(points), batch):
            some = points[first : first + batch]
            padded = some if len(some) == batch else np.resize(some, (batch, points.shape[1]))
            rows.append(self._mapped(padded, constants)[0].reshape(batch, -1)[: len(some)])
        return rows[0] if len(rows) == 1 else np.vstack(rows)


@functools.cache
def generic(*shape: int) -> Array:
    """Return fixed numbers between 0.5 and 1, which no model's symmetry singles out."""
    return frozen(np.random.default_rng(0).uniform(0.5, 1, shape))


@functools.cache
def generic_signed(*shape: int) -> Array:
    """Return `generic` numbers with mixed signs."""
    return frozen(generic(*shape) * np.random.default_rng(1).choice([-1.0, 1.0], shape))


def power_of_ten(value: float) -> float:
    """Round down to a power of ten. Each tolerance needs its own integrator, so few are used."""
    return float(10.0 ** np.floor(np.log10(value) + _LOG_ROUNDING))


def perturbed(point: Array) -> Array:
    """Move a point by a little more than its rounding error.

    The slope of a root is infinite at zero, or lost in ``sign(0) = 0``. Beside it, it is steep.
    """
    return np.asarray(point + generic(point.size) * (1e-12 * np.abs(point) + 1e-14 * (point == 0)))


class Jacobian:
    """The Jacobian of `output` with respect to `variable`, as a function of `inputs`."""

    def __init__(self, inputs: list[Any], output: Any, variable: Any) -> None:
        jacobian = ca.jacobian(output, variable)
        self._values = Buffered(ca.Function("jacobian", inputs, [jacobian]))
        pattern = jacobian.sparsity()
        self._shape = pattern.shape
        self._rows = np.array(pattern.row(), dtype=np.int32)
        self._starts = np.array(pattern.colind(), dtype=np.int32)
        self._columns = np.repeat(np.arange(self._shape[1]), np.diff(self._starts))

    def __call__(self, *arguments: Any) -> Matrix:
        """Evaluate it."""
        (values,) = self._values(*arguments)
        if self._shape[0] > DENSE_LIMIT:
            return sp.csc_array((values, self._rows, self._starts), shape=self._shape)
        matrix = np.zeros(self._shape)
        matrix[self._rows, self._columns] = values
        return matrix
