import numpy as np
import pytest
import scipy.sparse as sp

from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.numerics.modes import Modes


@pytest.mark.parametrize("seed", range(6))
def test_the_sparse_stability_test_agrees_with_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    matrix = sp.csr_array(rng.standard_normal((150, 150)) * (rng.random((150, 150)) < 0.03))
    growth = np.linalg.eigvals(matrix.toarray()).real.max()
    for shift, stable in ((0.1, True), (-1e-4, False)):
        shifted = sp.csc_array(matrix - (growth + shift) * sp.eye_array(150))
        assert Linearisation(shifted, 150).grows_slower_than(0) == stable


@pytest.mark.parametrize("seed", range(5))
def test_modal_coordinates_exist_where_eigenvalues_repeat(seed):
    rng = np.random.default_rng(seed)
    chain = np.diag([-1.0, -1, -1, -1, -1e-3, -50]) + np.diag([3.0, 3, 3, 1, 1], 1)
    mixing = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    modes = Modes.of(mixing @ chain @ mixing.T, discrete=False)
    assert modes.basis @ modes.triangle @ modes.inverse == pytest.approx(modes.matrix, abs=1e-9)
    assert np.linalg.cond(modes.basis) < 1e5
    assert np.sort(modes.decay) == pytest.approx([1e-3, 1, 1, 1, 1, 50], rel=1e-2)


@pytest.mark.parametrize(
    ("damping", "expected"), [(1e-4, "stable"), (0, "marginal"), (-1e-4, "unstable")]
)
@pytest.mark.parametrize("count", [1, 80])
def test_the_stability_of_oscillators(count, damping, expected):
    blocks = [[[0, 1], [-(k**2), -1 if k > 1 else -damping]] for k in range(1, count + 1)]
    assert Linearisation(sp.block_diag(blocks, "csc", float), 2 * count).stability == expected
