"""Rewrites of the equations, their switches, and the algebraic variables."""

import casadi as ca
import numpy as np
import pytest

from margins_casadi.dynamics.roots import with_finite_slopes
from margins_casadi.dynamics.switches import Switches
from margins_casadi.dynamics.system import System

ROOTS = {
    "norm": lambda v: ca.norm_2(v) * v,
    "direction": lambda v: ca.sumsqr(v) * v / ca.norm_2(v),
    "hypot": lambda v: ca.hypot(v[0], v[1]) * v,
    "powers": lambda v: ca.fabs(v) ** 0.3 * v**2,
    "sparse": lambda v: ca.sqrt(ca.diag(v**2)) @ v,
}


@pytest.mark.parametrize("kinds", [(ca.SX,), (ca.MX,), (ca.SX, ca.MX), (ca.MX, ca.MX)])
@pytest.mark.parametrize("name", ROOTS)
def test_a_regularised_root_keeps_its_values_and_has_a_slope_at_zero(name, kinds):
    function = ROOTS[name]
    for kind in kinds:
        v = kind.sym("v", 2)
        function = ca.Function("f", [v], [function(v)])
    regular = with_finite_slopes(function)
    assert regular([0.3, -2]).full() == pytest.approx(function([0.3, -2]).full(), rel=1e-15)
    assert regular.jacobian()(0, 0).full() == pytest.approx(np.zeros((2, 2)))


@pytest.mark.parametrize(
    ("rate", "count"),
    [
        (lambda x, y: ca.if_else(x > 1, x, 1), 0),
        (lambda x, y: ca.if_else(x**2 + y**2 > 1, ca.hypot(x, y), 1), 0),
        (lambda x, y: ca.if_else(x == 0, 1, ca.sin(x) / x), 0),
        (lambda x, y: ca.atan2(y, ca.exp(x)), 0),
        (lambda x, y: ca.if_else(x > 1, x + 1e-4, 1), 1),
        (lambda x, y: ca.if_else(x == 0, 2, ca.sin(x) / x), 1),
        (lambda x, y: ca.sign(x - y) + (3 * y > 3 * x) * x, 1),
        (lambda x, y: (x > 1) - (x > 1 + 1e-9), 2),
    ],
)
def test_only_jumps_are_surfaces_and_each_counts_once(rate, count):
    state, t, q = ca.SX.sym("state", 2), ca.SX.sym("t"), ca.SX.sym("q")
    function = ca.Function("f", [state, t, q], [rate(state[0], state[1]), ca.SX(0, 1)])
    assert Switches(function, np.zeros(2), np.ones(1)).count == count


def test_z_is_found_by_continuation_where_newton_crawls():
    x, z, q = map(ca.SX.sym, "xzq")
    diode = System(ca.Function("f", [x, z, q], [-x, ca.exp(z / 0.025) - 1 - x]))
    found = diode.consistent(np.array([1e9, 0.0]), np.zeros(1))
    assert found[1] == pytest.approx(0.025 * np.log(1e9))
