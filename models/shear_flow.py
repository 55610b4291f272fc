"""Dauchot and Manneville's shear flow: slow, non-normal, with a second attractor."""

from collections.abc import Sequence

import casadi as ca

import margins_casadi as mc

FIELD, MARGIN = "fluid dynamics", 0.239631027


def problem(nominal: Sequence[float] = (0.0, 0.0)) -> mc.Problem:
    """Return the two-mode model of transition. The parameters perturb the laminar state."""
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    streak, roll = x[0], x[1]
    return mc.Problem(
        x=x,
        p=p,
        ode=ca.vertcat(-0.1875 * streak + roll + streak * roll, -roll - streak**2),
        initial=p,
        equilibrium=[0.0, 0.0],
        nominal=nominal,
        names=["p1", "p2"],
        state_names=["x1", "x2"],
    )
