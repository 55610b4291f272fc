"""The cubic x' = -x + x^3 in each state: the recovery region is a box."""

from collections.abc import Sequence

import casadi as ca

import margins_casadi as mc

FIELD, MARGIN = "geometry", 0.8


def problem(nominal: Sequence[float] | float = (0.2,)) -> mc.Problem:
    """Return one cubic for each entry of `nominal`. The parameters are the initial state."""
    size = ca.DM(nominal).numel()
    x, p = ca.SX.sym("x", size), ca.SX.sym("p", size)
    return mc.Problem(
        x=x,
        p=p,
        ode=-x + x**3,
        initial=p,
        equilibrium=[0.0] * size,
        nominal=nominal,
        names=[f"p{i + 1}" for i in range(size)],
        state_names=[f"x{i + 1}" for i in range(size)],
    )
