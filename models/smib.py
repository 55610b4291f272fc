"""One machine against an infinite bus: the paper's example."""

from collections.abc import Sequence

import casadi as ca

import margins_casadi as mc

FIELD, MARGIN = "power systems", 0.00601254


def problem(nominal: Sequence[float] = (1.9, 1.5), duration: float = 0.8) -> mc.Problem:
    """Return the swing equation under a short circuit that lasts `duration` seconds.

    p1 is the peak electrical power and p2 the mechanical power. The paper prints
    ``+ p1 sin(x1)``, which is the same system with the angle shifted by pi.
    """
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)

    def swing(peak_power: ca.SX | float) -> ca.SX:
        return ca.vertcat(x[1], p[1] - peak_power * ca.sin(x[0]) - 0.5 * x[1])

    return mc.Problem(
        x=x,
        p=p,
        ode=swing(p[0]),
        disturbance=[mc.Phase(ode=swing(0), duration=duration)],
        equilibrium=[0.9, 0.0],
        nominal=nominal,
        bounds=([1.0, 0.0], [3.0, 2.5]),
        names=["p1", "p2"],
        state_names=["angle", "speed"],
    )
