"""The large systems that several studies use."""

from __future__ import annotations

import importlib.util
from pathlib import Path

import casadi as ca
import numpy as np

import margins_casadi as mc
from margins_casadi import power

# The RAW and DYR files in the andes package, and the bus that is faulted.
CASES = {
    "WECC": ("wecc/wecc.raw", "wecc/wecc_gencls.dyr", 4),
    "Kundur": ("kundur/kundur.raw", "kundur/kundur_full.dyr", 7),
    "NPCC": ("npcc/npcc.raw", "npcc/npcc_full.dyr", 1),
}
# Those with most of ANDES' models.
FULL_CASES = {
    "IEEE 14": ("ieee14/ieee14.raw", "ieee14/ieee14.dyr", 4),
    "WECC, all models": ("wecc/wecc.raw", "wecc/wecc_full.dyr", 4),
}
ALL_CASES = CASES | FULL_CASES | {"Nordic 44": ("nordic44/N44_BC.raw", "nordic44/N44_BC.dyr", 3000)}


def case_files(name: str) -> tuple[Path, Path]:
    """Return a case's RAW and DYR files, without the slow import of andes."""
    found = importlib.util.find_spec("andes")
    if found is None or found.origin is None:
        raise ImportError("this study reads grid files from andes: install the dev extra")
    folder = Path(found.origin).parent / "cases"
    return folder / ALL_CASES[name][0], folder / ALL_CASES[name][1]


def read(name: str) -> power.Grid:
    """Return a case as ANDES reads it."""
    return power.read_grid(*case_files(name), dialect="andes")


def npcc(clearing_time: float = 0.15) -> mc.Problem:
    """Return NPCC's fault at bus 1 with 86 parameters.

    They are the clearing time, the 48 inertias, and the 37 largest active loads.
    """
    grid = read("NPCC")
    values = power.parameters(grid)
    loads = [name for name in values if name.startswith("load") and name.endswith(".P")]
    largest = sorted(loads, key=lambda name: -values[name])[:37]
    fault = power.Fault(CASES["NPCC"][2], clearing_time)
    return power.fault_problem(grid, fault, ["clearing_time", "gen*.H", *largest])


def ring(machines: int, parameters: int) -> mc.Problem:
    """Return damped machines in a ring, each also tied to an infinite bus.

    The first machine loses its electrical power for 1 s. The first parameter scales that time.
    The others are dealt out to the machines in turn, and scale their mechanical powers: machines
    share a parameter if there are fewer of those, and sum several if there are more.
    """
    angle, speed = ca.SX.sym("angle", machines), ca.SX.sym("speed", machines)
    p, dealt = ca.SX.sym("p", parameters), np.arange(max(machines, parameters - 1))
    shares = np.zeros((machines, parameters))
    shares[dealt % machines, 1 + dealt % (parameters - 1)] = 1 + dealt // machines
    powers = (0.7 + 0.1 * np.cos(np.arange(machines))) / shares.sum(axis=1)
    drive = ca.sparsify(ca.DM(powers[:, None] * shares)) @ p
    flow = 0.3 * ca.sin(angle - ca.vertcat(angle[1:], angle[0]))
    electrical = ca.sin(angle) + flow - ca.vertcat(flow[-1], flow[:-1])

    def swing(connected: ca.DM) -> ca.SX:
        return ca.vertcat(speed, drive - connected * electrical - 0.5 * speed)

    healthy = ca.DM.ones(machines)
    faulted = ca.DM(1.0 * (np.arange(machines) > 0))
    return mc.Problem(
        x=ca.vertcat(angle, speed),
        p=p,
        ode=swing(healthy),
        disturbance=[mc.Phase(ode=swing(faulted), duration=p[0])],
        equilibrium=np.r_[np.full(machines, 0.8), np.zeros(machines)],
        nominal=np.ones(parameters),
        bounds=(0.05, None),
    )
