"""A crate on the bed of a braking truck. It sticks, slides, and sticks again."""

import casadi as ca

import margins_casadi as mc

FIELD = "mechanics"

# The truck brakes for so many seconds, and the crate has that many metres of room.
BRAKING_TIME, ROOM, GRAVITY = 2.0, 1.0, 9.81


def problem() -> mc.Problem:
    """Return the crate, which must not reach the cab. Peak braking (g) and friction vary."""
    slip, speed, braking, friction, t = map(
        ca.SX.sym, ("slip", "speed", "braking", "friction", "t")
    )
    push = braking * ca.fmax(0, 1 - ca.fabs(2 * t / BRAKING_TIME - 1))
    return mc.Problem(
        x=[slip, speed],
        p=[braking, friction],
        t=t,
        ode=[speed, GRAVITY * (push - friction * ca.sign(speed))],
        initial=[0, 0],
        nominal={"braking": 0.6, "friction": 0.45},
        bounds=([0, 0.05], [2, 1]),
        recovery=mc.StaysWithin(slip, upper=ROOM, horizon=10),
    )
