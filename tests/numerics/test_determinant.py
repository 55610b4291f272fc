"""The sign of a determinant, against NumPy's."""

import numpy as np
import pytest
import scipy.sparse as sp

from margins_casadi.numerics.linear import determinant_sign


@pytest.mark.parametrize("seed", range(10))
def test_sparse_and_dense_signs(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((30, 30)) * (rng.random((30, 30)) < 0.1)
    matrix += rng.permutation(np.eye(30))
    expected = np.sign(np.linalg.det(matrix))
    assert determinant_sign(sp.csc_array(matrix)) == determinant_sign(matrix) == expected
    assert determinant_sign(sp.csc_array(matrix * (np.arange(30) > 0))) == 0
