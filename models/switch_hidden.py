"""A speed that halves at a switch, whose place is a parameter."""

import casadi as ca

import margins_casadi as mc

FIELD, MARGIN = "switched systems", 0.2 / 13**0.5


def problem() -> mc.Problem:
    """Return a body that starts at the sum of nine offsets, and must not pass 2.1 by t = 3."""
    position, switch = ca.SX.sym("position"), ca.SX.sym("switch")
    offsets = [ca.SX.sym(f"offset{k}") for k in range(1, 10)]
    return mc.Problem(
        x=position,
        p=[switch, *offsets],
        ode=ca.if_else(position < 1 + 2 * switch, 1, 0.5),
        initial=sum(offsets),
        nominal=[0] * 10,
        recovery=mc.StaysWithin(position, upper=2.1, horizon=3),
    )
