"""Modal coordinates that also exist where eigenvalues repeat."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from margins_casadi._checks import Array


@dataclass(frozen=True)
class Modes:
    """``matrix = basis @ triangle @ inverse``, a block diagonalisation.

    Two modes stay coupled only if their eigenvalues are closer than they are to instability.
    Decoupling those would cost more in the condition of `basis` than it gains, and a chain of equal
    lags has no full set of eigenvectors at all. `decay` is each mode's distance to instability.
    """

    matrix: Array
    basis: Any
    triangle: Any
    inverse: Any
    decay: Array

    @staticmethod
    def of(matrix: Array, *, discrete: bool) -> Modes:
        """Decompose the matrix of a flow, or that of a `discrete` map."""
        balanced, (scale, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
        schur, unitary = scipy.linalg.rsf2csf(*scipy.linalg.schur(balanced))
        values = schur.diagonal()
        decay = 1 - np.abs(values) if discrete else -values.real
        triangle, change = np.diag(values), np.eye(values.size, dtype=complex)
        # Column by column, schur @ change = change @ triangle (Bavely and Stewart, 1979).
        for j in range(1, values.size):
            coupled = np.abs(values[:j] - values[j]) <= np.abs(decay[:j])
            system = schur[:j, :j].copy()
            system.flat[:: j + 1] -= values[j]
            system[:, coupled] = change[:j, :j][:, coupled]
            solved = scipy.linalg.solve_triangular(system, -schur[:j, j], check_finite=False)
            change[:j, j], triangle[:j, j] = solved * ~coupled, -solved * coupled
        inverse = scipy.linalg.solve_triangular(change, unitary.conj().T, check_finite=False)
        return Modes(matrix, scale[:, None] * (unitary @ change), triangle, inverse / scale, decay)

    @property
    def values(self) -> Any:
        """The eigenvalues."""
        return self.triangle.diagonal()
