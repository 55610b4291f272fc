"""The 39-bus system reduced to ten classical machines, with 21 parameters."""

import json
from pathlib import Path

import casadi as ca
import numpy as np

import margins_casadi as mc

FIELD, MARGIN = "power systems", 0.380746

DATA = Path(__file__).parent / "data" / "ten_machines.json"


def problem(bus: int = 16, t0: float = 0.15) -> mc.Problem:
    """Return a short circuit at `bus` (4 or 16) that nominally lasts `t0` seconds.

    The parameters scale each machine's inertia (h) and damping (d), and the duration (s).
    The states are nine angles relative to the tenth machine, and ten speeds in rad/s.
    """
    data = json.loads(DATA.read_text())
    if str(bus) not in data["Y_fault"]:
        raise ValueError(f"bus must be one of {', '.join(data['Y_fault'])}, not {bus!r}")
    angle, speed = ca.SX.sym("angle", 9), ca.SX.sym("speed", 10)
    h, d, s = ca.SX.sym("h", 10), ca.SX.sym("d", 10), ca.SX.sym("s")
    emf, mass = ca.DM(data["E"]), 2 * ca.DM(data["H"]) / 377
    real, imaginary = (emf * part(ca.vertcat(angle, 0)) for part in (ca.cos, ca.sin))

    def swing(admittance: dict[str, list[list[float]]]) -> ca.SX:
        g, b = ca.DM(admittance["real"]), ca.DM(admittance["imag"])
        power = real * (g @ real - b @ imaginary) + imaginary * (g @ imaginary + b @ real)
        acceleration = ((ca.DM(data["Pm"]) - power) / mass - d * speed) / h
        return ca.vertcat(speed[:9] - speed[9], acceleration)

    def numbered(prefix: str, count: int) -> list[str]:
        return [f"{prefix}{i + 1}" for i in range(count)]

    return mc.Problem(
        x=ca.vertcat(angle, speed),
        p=ca.vertcat(h, d, s),
        ode=swing(data["Y"]),
        disturbance=[mc.Phase(ode=swing(data["Y_fault"][str(bus)]), duration=s * t0)],
        equilibrium=np.r_[data["angle"], np.zeros(10)],
        nominal=np.ones(21),
        bounds=(0.05, None),
        names=[*numbered("h", 10), *numbered("d", 10), "s"],
        state_names=[*numbered("angle", 9), *numbered("speed", 10)],
    )
