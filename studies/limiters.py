"""How the width over which limiters are rounded moves three critical clearing times."""

from __future__ import annotations

import margins_casadi as mc
from margins_casadi import power
from models import ieee39
from studies.helpers import andes_peer, common, grids

_WIDTHS = (0.1, 0.03, 0.01, 0.003, 0.001)
# In seconds: the longest clearing time tried, and the width of the last bracket.
_LONGEST, _FINE = 0.6, 5e-6


def clearing_time(grid: power.Grid, bus: int, width: float) -> float:
    """Return a fault's critical clearing time in seconds, by bisection."""
    problem = power.fault_problem(grid, power.Fault(bus, 0.1), relative=False, limiter_width=width)
    integrator = mc.Integrator(rtol=1e-7)

    def recovers(time: float) -> bool:
        return mc.simulate(problem, [time], integrator=integrator).recovered

    return andes_peer.bisect(recovers, _FINE, _LONGEST)


def run(out: common.Output) -> None:
    """Tabulate the times in ms."""
    faults = {"Kundur": (grids.read("Kundur"), grids.CASES["Kundur"][2])}
    if not out.quick:
        faults["39-bus"] = ieee39.grid(), 16
        faults["NPCC"] = grids.read("NPCC"), grids.CASES["NPCC"][2]
    rows = []
    for name, (grid, bus) in faults.items():
        widths = _WIDTHS[-1:] if out.quick else _WIDTHS
        times = {f"w = {it}": f"{1e3 * clearing_time(grid, bus, it):.2f}" for it in widths}
        rows.append({"case": name, "bus": bus} | times)
    out.table("limiters", rows)


if __name__ == "__main__":
    common.main(run, __doc__)
