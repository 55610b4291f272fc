"""A wing that is quiet until a one-minus-cosine gust comes, at t = 5."""

import casadi as ca
import numpy as np

import margins_casadi as mc

FIELD = "aeroelasticity"

# The bending mode's frequency, in radians per unit time, and its damping ratio.
FREQUENCY, DAMPING = 6.0, 0.3


def problem() -> mc.Problem:
    """Return the wing, whose deflection must stay within 1. The gust's peak and the trim vary."""
    deflection, speed, peak, trim, t = map(ca.SX.sym, ("deflection", "speed", "peak", "trim", "t"))
    gust = ca.if_else(ca.logic_and(t > 5, t < 6), peak / 2 * (1 - ca.cos(2 * np.pi * (t - 5))), 0)
    force = FREQUENCY**2 * (trim + gust - deflection) - 2 * DAMPING * FREQUENCY * speed
    return mc.Problem(
        x=[deflection, speed],
        p=[peak, trim],
        t=t,
        ode=[speed, force],
        equilibrium=[0.2, 0],
        nominal={"peak": 0.4, "trim": 0.2},
        recovery=mc.StaysWithin(deflection, -1, 1),
    )
