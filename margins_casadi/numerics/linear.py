"""LU factorisation and a test of singularity, dense when small and sparse otherwise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import ZERO_RTOL, Matrix, generic, generic_signed, units_of


def dense(matrix: Matrix) -> Array:
    """Return a matrix as a NumPy array."""
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def entries(matrix: Matrix) -> Array:
    """Return the stored values of a matrix."""
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.data)


def row_norms(matrix: Array) -> Array:
    """Return the maximum norm of each row, or 1 if it is zero."""
    return units_of(np.abs(matrix).max(axis=1))


def dominant_growth(operator: Callable[[Array], Array], vector: Array) -> float:
    """Estimate a nonnegative operator's spectral radius by a few power steps; 0 if they fail."""
    for _ in range(4):
        vector = operator(vector)
        if not 0 < (growth := float(vector.max())) < np.inf:
            return 0.0
        vector = vector / growth
    return growth


class LU:
    """An LU factorisation. Raises `numpy.linalg.LinAlgError` if there is none."""

    def __init__(self, matrix: Matrix) -> None:
        if not np.isfinite(entries(matrix)).all():
            raise np.linalg.LinAlgError("the matrix holds NaN")
        self._solve: Callable[[Array, bool], Any]
        if not isinstance(matrix, np.ndarray):
            try:
                factors: Any = splu(sp.csc_array(matrix))
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from None
            self._solve = lambda b, transposed: factors.solve(b, "T" if transposed else "N")
        else:
            lu, pivots, singular = lapack.dgetrf(matrix)
            if singular:
                raise np.linalg.LinAlgError("the matrix is singular")
            self._solve = lambda b, transposed: lapack.dgetrs(lu, pivots, b, int(transposed))[0]

    def solve(self, right: Array, *, transposed: bool = False) -> Array:
        """Solve ``A y = right``, or the transposed system."""
        return np.asarray(self._solve(right, transposed))

    def response(self, sizes: Array) -> Array:
        """Estimate the size of each entry of the solution, if only the right side's is known."""
        return np.asarray(np.abs(self.solve(sizes[:, None] * generic_signed(sizes.size, 3))).max(1))


def is_singular(matrix: Matrix) -> bool:
    """Say whether a matrix is singular but for rounding error, whatever its rows' units."""
    try:
        lu = LU(matrix)
    except np.linalg.LinAlgError:
        return True
    # The spectral radius of |inverse| |matrix| is the condition number under the best scaling of
    # rows and columns (Bauer, Optimally Scaled Matrices, 1963).
    magnitudes = abs(matrix)
    condition = dominant_growth(lambda v: lu.response(magnitudes @ v), generic(matrix.shape[0]))
    return not 0 < condition <= 1 / ZERO_RTOL


def determinant_sign(matrix: Matrix) -> int:
    """Return the sign of the determinant, or 0 if the matrix is singular or not finite."""
    if not np.isfinite(entries(matrix)).all():
        return 0
    if isinstance(matrix, np.ndarray):
        return int(np.linalg.slogdet(matrix)[0])
    try:
        factors: Any = splu(sp.csc_array(matrix))
    except RuntimeError:
        return 0
    # A permutation of n items in c cycles has the sign (-1)^(n - c).
    order, size = factors.perm_r[factors.perm_c], matrix.shape[0]
    graph = sp.csr_matrix((np.ones(size), order, np.arange(size + 1)))
    cycles = connected_components(graph, directed=False, return_labels=False)
    return int(np.sign(factors.U.diagonal()).prod() * (-1) ** (size - cycles))
