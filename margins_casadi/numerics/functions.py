"""CasADi Functions on NumPy arrays, and the tolerances that follow from floating point."""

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
SQRT_EPSILON = float(np.sqrt(EPSILON))
# A change of this many times a typical rounding error is surely a real one.
ABOVE_ROUNDING = 1e3
# A bound on the rounding error of one long expression, relative to its terms.
ROUNDOFF = ABOVE_ROUNDING * EPSILON
# The result of a solve or an iteration counts as zero below this fraction of its terms. So a step
# has then converged, and a matrix whose condition number is above the reciprocal is singular.
ZERO_RTOL = 1e-11
# Anything smaller is zero. Its square does not underflow.
TINY = 1e-140


def expanded(function: ca.Function) -> ca.Function:
    """Return the SX form of a Function, which runs faster, if it has one."""
    if function.is_a("SXFunction"):
        return function
    try:
        return function.expand()
    except RuntimeError:
        return function


def new_inputs(function: ca.Function) -> list[Any]:
    """Return new symbols for the inputs of a Function."""
    kind = symbols_like(function)
    return [kind.sym("v", function.sparsity_in(i)) for i in range(function.n_in())]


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

    def __init__(self, function: ca.Function, batch: int | None = None) -> None:
        self._function, self._batch = function, batch
        self._mapped: dict[int, Buffered] = {}

    def __call__(self, points: Array, constants: Array) -> Array:
        """Return a row of values for each row of `points`.

        A map has a fixed length, so there is one for each power of 2, and one for a usual `batch`.
        """
        count = len(points) if len(points) == self._batch else 2 ** (len(points).bit_length() - 1)
        if count not in self._mapped:
            self._mapped[count] = Buffered(self._function.map(count, [False, True], [False]))
        values = self._mapped[count](points[:count], constants)[0].reshape(count, -1)
        rest = points[count:]
        return np.concatenate([values, self(rest, constants)]) if len(rest) else values


@functools.cache
def generic(*shape: int) -> Array:
    """Return fixed numbers between 0.5 and 1, which no model's symmetry singles out."""
    return frozen(np.random.default_rng(0).uniform(0.5, 1, shape))


@functools.cache
def generic_signed(*shape: int) -> Array:
    """Return `generic` numbers with mixed signs."""
    return frozen(generic(*shape) * np.random.default_rng(1).choice([-1.0, 1.0], shape))


def units_of(values: Array) -> Array:
    """Return the magnitude of each value as a guess of its unit, or 1 if it is zero."""
    return np.where(values == 0, 1.0, np.abs(values))


def finite(values: Array) -> Array:
    """Return values with zero for those that are not finite. `numpy.nan_to_num` is far slower."""
    return np.where(np.isfinite(values), values, 0.0)


def power_of_ten(value: float) -> float:
    """Round down to a power of ten. Each tolerance needs its own integrator, so few are used."""
    return float(10.0 ** np.floor(np.log10(value) + SQRT_EPSILON))


def perturbed(point: Array) -> Array:
    """Move a point by a little more than its rounding error.

    At zero the slope of a square root is infinite, or lost in ``sign(0) = 0``. Next to it, it is
    large and finite.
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
