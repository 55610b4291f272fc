"""What kinks, switches and time cost, on the paper's machine."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import casadi as ca

import margins_casadi as mc
from studies.helpers import common

# Each is a braking torque, at an angle and a time after the fault.
BRAKES: dict[str, Callable[[Any, Any], Any]] = {
    "smooth": lambda angle, t: 0,
    "a kink, by fmax": lambda angle, t: 0.1 * ca.fmax(angle - 1.5, 0),
    "the same, by if_else": lambda angle, t: ca.if_else(angle > 1.5, 0.1 * (angle - 1.5), 0),
    "a switch": lambda angle, t: ca.if_else(angle > 1.5, 0.05, 0),
    "a pulse in time": lambda angle, t: 0.05 * ca.exp(-((t - 1) ** 2)),
}


def machine(brake: Callable[[Any, Any], Any]) -> mc.Problem:
    """Return the paper's machine with a brake."""
    angle, speed, t, p1, p2 = map(ca.SX.sym, ("angle", "speed", "t", "p1", "p2"))
    torque = p2 - 0.5 * speed
    ode = ca.vertcat(speed, torque - p1 * ca.sin(angle) - brake(angle, t))
    return mc.Problem(
        x=[angle, speed],
        p=[p1, p2],
        t=t if ca.depends_on(ode, t) else None,
        ode=ode,
        disturbance=[mc.Phase(ode=[speed, torque], duration=0.8)],
        equilibrium=[0.8, 0],
        nominal=[1.9, 1.3],
    )


def run(out: common.Output) -> None:
    """Run the study. The models take turns, and each one's least time for a search counts."""
    seconds: dict[str, list[float]] = {name: [] for name in BRAKES}
    results = {}
    for _ in range(1 if out.quick else 7):
        for name, brake in BRAKES.items():
            start = time.process_time()
            results[name] = mc.safety_margin(machine(brake), starts=1 if out.quick else None)
            seconds[name].append(time.process_time() - start)
    each = {name: min(seconds[name]) / it.counts.simulations for name, it in results.items()}
    rows = [
        {"model": name, "margin": it.margin, "simulations": it.counts.simulations}
        | {"time for each, over the smooth model's": round(each[name] / each["smooth"], 1)}
        for name, it in results.items()
    ]
    out.table("switches", rows)


if __name__ == "__main__":
    common.main(run, __doc__)
