"""The ellipsoidal norm, against its formulas and finite differences."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from margins_casadi.boundary.norm import norm_of


@pytest.mark.parametrize("seed", range(3))
def test_a_random_metric(seed):
    rng = np.random.default_rng(seed)
    root, (step, slope) = rng.normal(size=(4, 4)), rng.normal(size=(2, 4))
    metric = root @ root.T + np.eye(4)
    norm, squared = norm_of(metric, 4), step @ metric @ step
    assert norm.length(step) == pytest.approx(squared**0.5)
    assert norm.dual(slope) == pytest.approx((slope @ np.linalg.solve(metric, slope)) ** 0.5)
    assert norm.gradient(step) == pytest.approx(approx_fprime(step, norm.length), abs=1e-6)
    assert norm.contributions(step) == pytest.approx(step * (metric @ step) / squared)
    assert norm.unwhiten(norm.whiten(step)) == pytest.approx(step)
    assert norm.whiten_gradient(slope) @ norm.whiten(step) == pytest.approx(slope @ step)
    assert norm.unwhiten_gradient(norm.whiten_gradient(slope)) == pytest.approx(slope)
    wider = norm.embedded(np.full(5, 3.0), [0, 1, 3, 4])
    assert wider.length(np.insert(step, 2, 2)) == pytest.approx((squared + 36) ** 0.5)
