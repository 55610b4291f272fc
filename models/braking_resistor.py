"""The paper's machine, with a resistor that brakes it while it is past a set angle."""

import casadi as ca

import margins_casadi as mc

FIELD = "power systems"

PEAK_POWER, DAMPING, FAULT_TIME, BRAKE = 1.9, 0.5, 0.8, 0.3


def problem() -> mc.Problem:
    """Return the machine after its fault. Its power and the angle of the switch vary."""
    angle, speed, power, threshold = map(ca.SX.sym, ("angle", "speed", "power", "threshold"))

    def swing(peak_power: float) -> list[ca.SX]:
        brake = ca.if_else(angle > threshold, BRAKE, 0)
        return [speed, power - peak_power * ca.sin(angle) - DAMPING * speed - brake]

    return mc.Problem(
        x=[angle, speed],
        p=[power, threshold],
        ode=swing(PEAK_POWER),
        disturbance=[mc.Phase(ode=swing(0), duration=FAULT_TIME)],
        equilibrium=[0.9, 0],
        nominal={"power": 1.4, "threshold": 1.5},
        bounds=([0, 1.3], [1.8, 3]),
    )
