"""Van der Pol's oscillator in reversed time: the boundary is a periodic orbit."""

from collections.abc import Sequence

import casadi as ca

import margins_casadi as mc

FIELD, MARGIN = "electronics", 1.531722943


def problem(nominal: Sequence[float] = (0.0, 0.0)) -> mc.Problem:
    """Return the reversed oscillator. The parameters are the initial state."""
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    return mc.Problem(
        x=x,
        p=p,
        ode=ca.vertcat(-x[1], x[0] + (x[0] ** 2 - 1) * x[1]),
        initial=p,
        equilibrium=[0.0, 0.0],
        nominal=nominal,
        names=["p1", "p2"],
        state_names=["x1", "x2"],
    )
