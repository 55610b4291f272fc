"""The cheapest dispatch of the 9-bus system that keeps the clearing times of three faults.

The designs are checked against a plain grid of dispatches, which SciPy simulates, and their work is
set beside that of COBYQA on the same margins.
"""

from __future__ import annotations

from typing import Any

import numpy as np

import margins_casadi as mc
from margins_casadi import power
from models import wscc9
from studies.helpers import common
from studies.helpers.classical_peer import ClassicalPeer
from studies.helpers.derivative_free import Rival

# Each fault is bolted, and cleared by opening a line. The margin is the time beyond CLEARED.
CLEARED, HORIZON, TOL = 0.1, 2.0, 1e-4
FAULTS = {
    f"bus {bus}": power.Fault(bus, CLEARED, trip=trip, reactance=0.0)
    for bus, trip in ((7, (5, 7)), (9, (6, 9)), (4, (4, 5)))
}
VARIABLES, BOUNDS = ["gen2.P", "gen3.P"], ([0.8, 0.5], [1.7, 1.1])
SEARCH: common.Row = {"vary": "clearing_time", "direction": 1, "tol": TOL}
# MATPOWER's case9: the cost of each unit in $/h, as a polynomial in MW.
COSTS = ((0.11, 5.0, 150.0), (0.085, 1.2, 600.0), (0.1225, 1.0, 335.0))
DEMAND = 315.0
WANTED = (0.20, 0.23, 0.26, 0.29, 0.32, 0.35, 0.38)
LONGEST = 0.44
# COBYQA has caught up once it has the clearing time, and costs no more than this much over ours.
CAUGHT_UP = 0.1


def cost(dispatch: Any) -> Any:
    """Return the cost in $/h. The slack unit supplies the rest of the demand; losses are free."""
    second, third = 100 * dispatch[0], 100 * dispatch[1]
    outputs = (DEMAND - second - third, second, third)
    return sum(a * mw**2 + b * mw + c for (a, b, c), mw in zip(COSTS, outputs, strict=True))


def clearing_times(dispatches: Any) -> Any:
    """Return SciPy's least critical clearing time at each dispatch."""
    peer = ClassicalPeer(wscc9.grid(), dispatches, HORIZON)
    return np.min([peer.critical_times(fault, LONGEST) for fault in FAULTS.values()], axis=0)


def rival_simulations(problems: Any, wanted: float, design: mc.Design) -> int | None:
    """Return what COBYQA takes to catch up with a design, if ten times its work are enough."""
    rival = Rival(problems, VARIABLES, BOUNDS, 10 * design.counts.simulations, **SEARCH)

    def has_caught_up(values: Any, margin: float) -> bool:
        return margin >= (1 - TOL) * (wanted - CLEARED) and cost(values) <= design.cost + CAUGHT_UP

    return rival.simulations if rival.cheapest(cost, wanted - CLEARED, has_caught_up) else None


def run(out: common.Output) -> None:
    """Run the study."""
    names, grid = ["clearing_time", *VARIABLES], wscc9.grid()
    problems = {
        name: power.fault_problem(grid, fault, names, relative=False, horizon=HORIZON)
        for name, fault in FAULTS.items()
    }
    spacing = 0.1 if out.quick else 0.02
    axes = [np.arange(a, b + spacing / 2, spacing) for a, b in zip(*BOUNDS, strict=True)]
    mesh = np.array(np.meshgrid(*axes))
    times = clearing_times(mesh.reshape(2, -1).T).reshape(mesh.shape[1:])
    rows = []
    for wanted in WANTED[3:4] if out.quick else WANTED:
        design = mc.optimize_design(
            problems, VARIABLES, bounds=BOUNDS, cost=cost, at_least=wanted - CLEARED, **SEARCH
        )
        assert design.values is not None
        slack = {k: CLEARED + it.margin - wanted for k, it in design.results.items()}
        row = {
            "wanted (ms)": round(1000 * wanted),
            "P2 (MW)": 100 * design.values[0],
            "P3 (MW)": 100 * design.values[1],
            "held by": ", ".join(k for k, it in slack.items() if it < 10 * TOL * wanted) or "none",
            "cost ($/h)": f"{design.cost:.1f}",
            "best on the grid": f"{cost(mesh)[times >= wanted].min():.1f}",
            "SciPy's time (ms)": 1000 * clearing_times([design.values])[0],
            "simulations": design.counts.simulations,
            "COBYQA's": rival_simulations(problems, wanted, design) or "over 10 times",
        }
        rows.append(row)
    out.table("dispatch", rows)
    draw(out, rows, mesh, times)


def draw(out: common.Output, rows: list[common.Row], mesh: Any, times: Any) -> None:
    """Draw the cost against the clearing time, and the designs among the grid's contours."""
    wanted = [row["wanted (ms)"] for row in rows]
    figure, (left, right) = common.panels(2)
    left.plot(1000 * times.ravel(), cost(mesh).ravel(), ".", color="0.7", markersize=2)
    left.plot(wanted, [float(row["cost ($/h)"]) for row in rows], "o-", color=common.VERMILION)
    left.legend(["grid of dispatches, by SciPy", "optimize_design"], fontsize="small")
    left.set(title="(a) The price of clearing time", xlim=(180, 400), ylim=(5190, 6100))
    left.set(xlabel="least critical clearing time (ms)", ylabel=common.text("cost ($/h)"))
    right.contour(*100 * mesh, cost(mesh), 12, colors="0.8", linewidths=0.6)
    levels = right.contour(*100 * mesh, 1000 * times, wanted, colors=common.BLUE, linewidths=0.9)
    right.clabel(levels, fmt="%d ms", fontsize="x-small")
    designs = [[row[key] for row in rows] for key in ("P2 (MW)", "P3 (MW)")]
    right.plot(*designs, "o-", color=common.VERMILION)
    right.set(title="(b) Clearing time (blue) and cost (grey)", xlabel="P2 (MW)", ylabel="P3 (MW)")
    out.figure("dispatch", figure)


if __name__ == "__main__":
    common.main(run, __doc__)
