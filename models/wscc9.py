"""The WSCC 9-bus system with three classical machines and impedance loads.

The data is that of Anderson and Fouad, Power System Control and Stability: 100 MVA, 60 Hz. The
machines are undamped, so recovery means that their angles stay within a turn of one another.
"""

from collections.abc import Sequence

from margins_casadi import Problem, power

FIELD = "power systems"


def grid() -> power.Grid:
    """Return the network, its dispatch and its machines."""
    return power.Grid(
        branches=[
            power.Branch(1, 4, 0.0, 0.0576),
            power.Branch(2, 7, 0.0, 0.0625),
            power.Branch(3, 9, 0.0, 0.0586),
            power.Branch(4, 5, 0.01, 0.085, 0.176),
            power.Branch(4, 6, 0.017, 0.092, 0.158),
            power.Branch(5, 7, 0.032, 0.161, 0.306),
            power.Branch(6, 9, 0.039, 0.17, 0.358),
            power.Branch(7, 8, 0.0085, 0.072, 0.149),
            power.Branch(8, 9, 0.0119, 0.1008, 0.209),
        ],
        generators=[
            power.Generator(1, voltage=1.04, machine=power.Classical(H=23.64, Xd1=0.0608)),
            power.Generator(2, 1.63, 1.025, machine=power.Classical(H=6.40, Xd1=0.1198)),
            power.Generator(3, 0.85, 1.025, machine=power.Classical(H=3.01, Xd1=0.1813)),
        ],
        loads=[power.Load(5, 1.25, 0.5), power.Load(6, 0.9, 0.3), power.Load(8, 1.0, 0.35)],
        slack=1,
    )


def problem(
    clearing_time: float = 0.1,
    vary: str | Sequence[str] = ("clearing_time", "gen2.P"),
    relative: bool = True,
    horizon: float = 2.0,
) -> Problem:
    """Return a bolted fault at bus 7, cleared by opening the line from 5 to 7.

    The options are those of `power.Fault` and `power.fault_problem`.
    """
    fault = power.Fault(7, clearing_time, trip=(5, 7), reactance=0.0)
    return power.fault_problem(grid(), fault, vary, relative=relative, horizon=horizon)
