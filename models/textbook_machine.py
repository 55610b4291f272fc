"""An undamped machine and its clearing time (Saadat, Power System Analysis, Example 11.5)."""

import math

import casadi as ca

import margins_casadi as mc

FIELD, MARGIN = "power systems", 0.159956166

POWER, INERTIA, FREQUENCY = 0.8, 5.0, 60.0


def problem(
    before: float = 1.8, during: float = 0.0, after: float = 1.8, clearing_time: float = 0.1
) -> mc.Problem:
    """Return the machine with the given peak powers before, during and after the fault.

    The defaults are the book's first case; ``during=0.65, after=1.4625`` is its second.
    """
    x, p = ca.SX.sym("x", 2), ca.SX.sym("clearing_time")

    def swing(peak_power: float) -> ca.SX:
        return ca.vertcat(x[1], math.pi * FREQUENCY / INERTIA * (POWER - peak_power * ca.sin(x[0])))

    return mc.Problem(
        x=x,
        p=p,
        ode=swing(after),
        before=swing(before),
        disturbance=[mc.Phase(ode=swing(during), duration=p)],
        equilibrium=[0.5, 0.0],
        nominal=[clearing_time],
        bounds=(0.0, None),
        state_names=["angle", "speed"],
        recovery=mc.StaysWithin(x[0], -math.pi, math.pi, horizon=5.0),
    )
