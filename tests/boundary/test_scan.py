"""Lost layers just inside a boundary, which an even scan steps over."""

import casadi as ca
import numpy as np
import pytest
from systems import symbols

import margins_casadi as mc


@pytest.mark.parametrize("search", [mc.boundary_point, mc.safety_margin])
@pytest.mark.parametrize("seed", range(5))
def test_a_layer_before_a_steep_limit(search, seed):
    # The state starts above its limit where p > 1, and within `half` of 1 - depth.
    depth = 10 ** np.random.default_rng(seed).uniform(-3.3, -2)
    half, (x, p) = 0.4 * depth, symbols(1, 1)
    layer = 2 ** (1 - ((p - 1 + depth) / half) ** 8)
    problem = mc.Problem(
        x=x,
        p=p,
        ode=-x,
        initial=ca.fmax(ca.exp(ca.fmin(2e4 * (p - 1), 1)), layer),
        equilibrium=[0],
        nominal=[0.13],
        bounds=(0, 2),
        recovery=mc.StaysWithin(x, upper=1),
    )
    arguments = [1] if search is mc.boundary_point else []
    assert search(problem, *arguments).point == pytest.approx([1 - depth - half], abs=2e-5)
