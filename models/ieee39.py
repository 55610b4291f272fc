"""The New England 39-bus system with two-axis machines, exciters, stabilisers and dynamic loads.

The network and the dispatch are those of MATPOWER's case39. The machines and their controls
follow Hiskens' IEEE PES benchmark report (2013), by way of the adaptations in Sandia's PSTess and
OpenIPSL. The governors, the loads' recovery and the choice of parameters are ours. Like the
paper's example it has 86 parameters, but it is not that system, whose data is not published.
"""

import csv
from collections.abc import Sequence
from pathlib import Path

from margins_casadi import Problem, power

FIELD = "power systems"

_DATA = Path(__file__).parent / "data"

#: The clearing time (1); every inertia (10); the exciter and stabiliser gains of the nine plants,
#: bus 39 being an equivalent of the neighbouring grid (18); and the active power, reactive power
#: and active recovery time of the 19 loads that are not at a generator (57).
PARAMETERS = (
    "clearing_time",
    "gen*.H",
    "gen3[0-8].exciter.KA",
    "gen3[0-8].stabiliser.K",
    *(f"load{buses}.{name}" for name in ("P", "Q", "Tp") for buses in ("?", "[12]?")),
)


def _table(name: str) -> list[dict[str, float]]:
    with (_DATA / f"ieee39_{name}.csv").open(encoding="utf-8", newline="") as stream:
        return [{key: float(text) for key, text in row.items()} for row in csv.DictReader(stream)]


def _generator(row: dict[str, float]) -> power.Generator:
    machine = {name: row[name] for name in ("H", "Xd", "Xd1", "Xq", "Xq1", "Td01", "Tq01")}
    stabiliser = {name: row[name] for name in ("K", "T1", "T2", "T3", "T4")}
    return power.Generator(
        int(row["bus"]),
        row["MW"] / 100,
        row["V"],
        machine=power.TwoAxis(**machine),
        exciter=power.StaticExciter(TR=0.01, KA=200, TA=0.015, TC=1, TB=10, EMIN=-5, EMAX=5),
        stabiliser=power.LeadLagStabiliser(TW=10, VMIN=-0.2, VMAX=0.2, **stabiliser),
        # A 5 % droop on 1000 MVA. The machines have no damping, so without a governor nothing
        # would bring the frequency back, and the grid could never settle.
        governor=power.TGOV1(R=0.005, T1=0.5, VMAX=12, VMIN=0, T2=2.1, T3=7),
    )


def grid() -> power.Grid:
    """Return the network, its dispatch and its devices, per unit on 100 MVA."""
    recovering = power.RecoveringLoad(Tp=5.0, Tq=5.0)
    return power.Grid(
        branches=[
            power.Branch(int(b["from_bus"]), int(b["to_bus"]), b["r"], b["x"], b["b"], tap=b["tap"])
            for b in _table("branches")
        ],
        generators=[_generator(row) for row in _table("generators")],
        loads=[
            power.Load(int(row["bus"]), row["MW"] / 100, row["Mvar"] / 100, model=recovering)
            for row in _table("loads")
        ],
        slack=31,
    )


def problem(
    bus: int = 16,
    clearing_time: float = 0.15,
    vary: str | Sequence[str] = PARAMETERS,
    relative: bool = True,
    horizon: float | None = None,
) -> Problem:
    """Return a fault at `bus` that clears without a trip, after which the grid must settle.

    The options are those of `power.Fault` and `power.fault_problem`.
    """
    fault = power.Fault(bus, clearing_time)
    return power.fault_problem(grid(), fault, vary, relative=relative, horizon=horizon)
