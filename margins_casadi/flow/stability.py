"""The linearisation at an equilibrium: its stability, modes and natural scales."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from margins_casadi._checks import Array
from margins_casadi.flow.numeric import LU, Matrix, dense

Stability = Literal["stable", "marginal", "unstable"]
# Up to this many states, all the eigenvalues cost less than the sparse test.
_EIGENVALUE_LIMIT = 120


class Linearisation:
    """The Jacobian of a DAE's stacked equations, whose first `nx` are differential."""

    def __init__(self, jacobian: Matrix, nx: int) -> None:
        self.jacobian, self.nx = jacobian, nx

    @cached_property
    def lu(self) -> LU:
        """Factors of the Jacobian."""
        return LU(self.jacobian)

    @cached_property
    def _following(self) -> Array:
        """The derivative of z with respect to x."""
        nx, jacobian = self.nx, self.jacobian
        if jacobian.shape[0] == nx:
            return np.zeros((0, nx))
        return -LU(jacobian[nx:, nx:]).solve(dense(jacobian[nx:, :nx]))

    @cached_property
    def _reduced(self) -> Array:
        nx, jacobian = self.nx, self.jacobian
        return np.asarray(dense(jacobian[:nx, :nx]) + jacobian[:nx, nx:] @ self._following)

    @cached_property
    def eigenvalues(self) -> Any:
        """All the eigenvalues, from a dense matrix."""
        return np.linalg.eigvals(self._reduced)

    def rightmost(self) -> tuple[complex, Any, Any]:
        """Return the rightmost eigenvalue, and its right and left vectors over (x, z).

        The left vector times the right one, over x, is 1.
        """
        decomposition: Any = scipy.linalg.eig(self._reduced, left=True)
        values, left, right = decomposition
        k, nx = int(np.argmax(values.real)), self.nx
        over_x = left[:, k].conj() / (left[:, k].conj() @ right[:, k])
        over_z = np.zeros(0)
        if self.jacobian.shape[0] > nx:
            lu, pushed = LU(self.jacobian[nx:, nx:]), self.jacobian[:nx, nx:].T @ over_x
            real, imaginary = (
                lu.solve(v.copy(), transposed=True) for v in (pushed.real, pushed.imag)
            )
            over_z = -(real + 1j * imaginary)
        mode = np.r_[right[:, k], self._following @ right[:, k]]
        return complex(values[k]), mode, np.r_[over_x, over_z]

    def sole_unstable_mode(self) -> tuple[float, Array, Array] | None:
        """Return the rate and the right and left vectors over x, if just one real mode grows."""
        values = self.eigenvalues
        growing = values[values.real > 1e-6 * np.abs(values).max()]
        if growing.size != 1:
            return None
        value, right, left = self.rightmost()
        return value.real, right[: self.nx].real, left[: self.nx].real

    def real_modes(self) -> Array:
        """Return the left eigenvectors of the modes that do not oscillate, as rows."""
        values, vectors = np.linalg.eig(self._reduced.T)
        return np.asarray(vectors.T[values.imag == 0].real)

    @cached_property
    def stability(self) -> Stability:
        """Whether every mode decays."""
        if self.nx > _EIGENVALUE_LIMIT and self.grows_slower_than(0.0):
            return "stable"
        growth, noise = self.eigenvalues.real.max(), 1e-12 * np.abs(self.eigenvalues).max()
        return "stable" if growth < -noise else "unstable" if growth > noise else "marginal"

    def grows_slower_than(self, rate: float) -> bool:
        """Try to show, with sparse solves only, that every eigenvalue's real part is below `rate`.

        The Cayley transform (A - s)^-1 (A + s), s > 0, shrinks exactly the decaying modes. If
        a product of them all but annihilates a random vector, there is no other kind. False
        means only that this did not happen.
        """
        size = self.jacobian.shape[0]
        differential = (np.arange(size) < self.nx).astype(float)
        mass = sp.diags_array(differential, format="csc")
        matrix = sp.csc_array(self.jacobian) - rate * mass
        vector = np.random.default_rng(0).standard_normal(size) * differential
        try:
            inverse = LU(matrix)
            for _ in range(24):
                # The shift that best shrinks what is left is about the size of its eigenvalues.
                once = differential * inverse.solve(vector)
                twice = differential * inverse.solve(once)
                shift = float(np.sqrt(np.linalg.norm(vector) / np.linalg.norm(twice)))
                for spread in (1.0, 4.0):
                    shifted = LU(matrix - spread * shift * mass)
                    step = 2 * spread * shift * differential
                    for _ in range(30):
                        vector += step * shifted.solve(vector)
                    remaining = np.abs(vector).max()
                    if not 1e-7 < remaining < 1e12:
                        return bool(remaining <= 1e-7)
        except np.linalg.LinAlgError:
            pass
        return False

    @cached_property
    def _magnitudes(self) -> Matrix:
        return abs(self.jacobian)

    @cached_property
    def fastest_rate(self) -> float:
        """A cheap estimate of the fastest rate, free of the states' units; 0 if it sees none."""
        block, vector, growth = self._magnitudes[: self.nx, : self.nx], np.ones(self.nx), 0.0
        for _ in range(4):
            ahead = block @ (block @ vector)
            growth = float(ahead.max())
            if not 0 < growth < np.inf:
                return 0.0
            vector = ahead / growth
        return float(np.sqrt(growth))

    def driven(self, sizes: Array, time: float) -> Array:
        """Estimate how far changes of the given `sizes` move each variable within `time`."""
        pushed, own = self._magnitudes @ sizes, self._magnitudes.diagonal()
        nx = self.nx
        # An algebraic equation's row says nothing about the size of the z in its place.
        return np.asarray(
            np.r_[pushed[:nx] * time / (1 + own[:nx] * time), np.zeros(sizes.size - nx)]
        )
