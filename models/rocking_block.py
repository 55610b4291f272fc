"""A slender block that rocks on its corners under one sine wave of ground acceleration.

Each landing takes away some of its speed, so it comes to rest after infinitely many, or falls over.
"""

import casadi as ca
import numpy as np

import margins_casadi as mc

FIELD = "earthquake engineering"

# The angle between the block's side and its diagonal, and its frequency parameter in rad/s.
SLENDERNESS, RATE = 0.25, 2.0
# The share of its angular speed that is left after a landing, which keeps the angular momentum.
RESTITUTION = 1 - 1.5 * np.sin(SLENDERNESS) ** 2


def problem() -> mc.Problem:
    """Return the block, which must stay standing. The wave's peak, in g, and its period vary."""
    tilt, spin, peak, period, t = map(ca.SX.sym, ("tilt", "spin", "peak", "period", "t"))
    ground = ca.if_else(t < period, peak * ca.sin(2 * np.pi * t / period), 0)
    lean = SLENDERNESS * ca.sign(tilt) - tilt
    landing = [tilt, RESTITUTION * spin]
    return mc.Problem(
        x=[tilt, spin],
        p=[peak, period],
        t=t,
        ode=[spin, -(RATE**2) * (ca.sin(lean) + ground * ca.cos(lean))],
        events=[mc.Event(when=tilt, reset=landing), mc.Event(when=-tilt, reset=landing)],
        initial=[0, 0],
        nominal={"peak": 0.3, "period": 0.8},
        bounds=([0, 0.1], [2, 3]),
        recovery=mc.StaysWithin(tilt, -np.pi / 2, np.pi / 2, horizon=8),
    )
