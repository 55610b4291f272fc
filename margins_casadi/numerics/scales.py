"""The blocks of a DAE's Jacobian, and the orders of magnitude that follow from it."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import DENSE_LIMIT, Matrix, finite, generic_signed
from margins_casadi.numerics.linear import LU, dense, dominant_growth


class JacobianScales:
    """The Jacobian J of ``x' = f(x, z), 0 = g(x, z)`` in (x, z), where x has `nx` entries.

    A *size* is the magnitude of a change whose sign is unknown. Sizes are propagated by |J|, or
    through a solve by a few fixed vectors of random signs.

    Attributes
    ----------
    detuning : float
        The step of `response` is shorter than its time by this factor. That time is often the
        reciprocal of a growing eigenvalue, at which the step would be singular.
    """

    detuning = 1.0137

    def __init__(self, jacobian: Matrix, nx: int) -> None:
        self.jacobian, self.nx, self._nz = jacobian, nx, jacobian.shape[0] - nx

    @cached_property
    def lu(self) -> LU:
        """The factors of J."""
        return LU(self.jacobian)

    @cached_property
    def magnitudes(self) -> Matrix:
        """|J|, entry by entry."""
        return abs(self.jacobian)

    @cached_property
    def algebraic(self) -> tuple[Matrix, Matrix, LU]:
        """The blocks f_z and g_x, and the factors of g_z."""
        nx, jacobian = self.nx, self.jacobian
        return jacobian[:nx, nx:], jacobian[nx:, :nx], LU(jacobian[nx:, nx:])

    def algebraic_response(self, changes: Array) -> Array:
        """Return dz = -g_z^-1 g_x dx for a change of x, or for columns of them."""
        _, by_x, lu = self.algebraic
        return -lu.solve(by_x @ changes)

    @cached_property
    def reduced(self) -> Array:
        """The dense state matrix A = f_x - f_z g_z^-1 g_x."""
        by_x = dense(self.jacobian[: self.nx, : self.nx])
        if not self._nz:
            return by_x
        return np.asarray(by_x + self.algebraic[0] @ self.algebraic_response(np.eye(self.nx)))

    @cached_property
    def _mass(self) -> Array:
        """The diagonal of the mass matrix E: 1 for x and 0 for z."""
        return (np.arange(self.nx + self._nz) < self.nx).astype(float)

    def _shifted(self, shift: complex) -> LU:
        """Return the factors of J - shift E."""
        if isinstance(self.jacobian, np.ndarray) and isinstance(shift, float):
            return LU(self.jacobian - np.diag(shift * self._mass))
        return LU(sp.csc_array(self.jacobian) - sp.diags_array(shift * self._mass))

    @cached_property
    def fastest_rate(self) -> float:
        """An estimate of the spectral radius of A, or 0 if it is nilpotent.

        The iteration is on |A|^2, since that on |A| does not converge for an oscillator.
        """
        growth = dominant_growth(lambda v: self._rates(self._rates(v)), np.ones(self.nx))
        return float(np.sqrt(growth))

    def _rates(self, sizes: Array) -> Array:
        """Return the sizes of A dx, given those of dx."""
        if not self._nz:
            return np.asarray(self.magnitudes @ sizes)
        return np.asarray(np.abs((self.jacobian @ self._changes(sizes))[: self.nx]).max(axis=1))

    def _changes(self, sizes: Array) -> Array:
        """Return columns (dx, dz), where dx has these sizes and random signs."""
        changes = sizes[:, None] * generic_signed(self.nx, 3)
        try:
            return np.vstack([changes, self.algebraic_response(changes)])
        except np.linalg.LinAlgError:  # at a mere guess, z may not be determined
            return np.pad(changes, ((0, self._nz), (0, 0)))

    def with_algebraic(self, sizes: Array) -> Array:
        """Return the sizes of (dx, dz), given those of dx."""
        if not self._nz:
            return sizes
        return np.concatenate([sizes, np.abs(self._changes(sizes)[self.nx :]).max(axis=1)])

    def response(self, errors: Array, time: float) -> Array:
        """Estimate how far errors in the equations move each variable: an implicit Euler step."""
        try:
            return self._shifted(self.detuning / time).response(errors)
        except np.linalg.LinAlgError:
            return np.zeros(errors.size)

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of A; of a large DAE, that of f_x."""
        if self._nz and self.nx <= DENSE_LIMIT:
            with suppress(np.linalg.LinAlgError):
                return np.asarray(self.reduced.diagonal())
        return np.asarray(self.jacobian.diagonal()[: self.nx])

    def moved_by(self, rates: Array, time: float) -> Array:
        """Estimate how far rates of the given sizes move each state within `time`."""
        return np.asarray(rates * time / (1 + np.abs(self.diagonal) * time))

    def driven(self, sizes: Array, time: float) -> Array:
        """Estimate how far changes of x of the given `sizes` move each state within `time`."""
        return finite(self.moved_by(self._rates(sizes), time))
