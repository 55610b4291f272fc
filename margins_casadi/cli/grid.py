"""The command ``cct``, and the options with which a search takes grid files for its model."""

from __future__ import annotations

import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from margins_casadi.cli import common, wording
from margins_casadi.methods.searches import boundary_point
from margins_casadi.problem import Problem
from margins_casadi.results import Result, Status
from margins_casadi.sensitivity.simulate import simulate

if TYPE_CHECKING:  # the other commands need not wait for this import
    from margins_casadi.power import Grid

# The search for a clearing time goes up from the first of these that the grid survives.
FIRST_TIMES = (0.01, 1e-4)
_ONLY_FOR_GRIDS = (
    *("bus", "trip", "reactance", "horizon", "settle", "limiter_width", "skip_unsupported"),
    *("clearing_time", "absolute", "skip", "dialect", "load_p", "load_q", "frequency"),
)
# The exponent of the voltage in each law of a load.
_LOAD_LAWS = {"impedance": 2.0, "current": 1.0, "power": 0.0}


def register(commands: Any) -> None:
    """Add the command."""
    parser = common.add_command(commands, "cct", "find a grid fault's critical clearing time", _cct)
    add_files(parser)
    _add_one_fault(parser, required=True)
    common.add_search_options(parser, tol=1e-4)
    common.add_output_options(parser)


def add_files(parser: ArgumentParser) -> None:
    """Add a grid's two files."""
    parser.add_argument("network", metavar="RAW", help="a PSS/E RAW or MATPOWER file")
    parser.add_argument("dynamics", metavar="DYR", help="a PSS/E DYR file")


def add_grid_model(parser: ArgumentParser) -> None:
    """Let a command whose first argument is ``model`` take a RAW file there, and a DYR after it."""
    parser.add_argument(
        "dynamics", metavar="DYR", nargs="?", help="a PSS/E DYR file, if MODEL is a network file"
    )
    add_margin_options(_add_one_fault(parser, required=False))


def add_margin_options(group: Any) -> None:
    """Add the options that place and scale a grid's parameters, which ``--vary`` chooses."""
    group.add_argument("--clearing-time", type=float, metavar="T", help="the nominal one, in s")
    group.add_argument(
        "--absolute", action="store_true", help="vary the quantities, not multiples of them"
    )


def add_fault_options(group: Any) -> None:
    """Add the options that hold for every fault of a grid."""
    group.add_argument("--reactance", type=float, metavar="X", help="in pu (default: 1e-4)")
    recovery = group.add_mutually_exclusive_group()
    recovery.add_argument(
        "--horizon",
        type=float,
        metavar="T",
        help="seconds from the fault for which the machines must stay together (default: 5)",
    )
    recovery.add_argument("--settle", action="store_true", help="require that the grid settles")
    group.add_argument("--limiter-width", type=float, metavar="W", help="in pu (default: 0.01)")


def add_reading_options(parser: ArgumentParser) -> None:
    """Add the options that say how a grid's files are read."""
    group = parser.add_argument_group("grid files")
    group.add_argument(
        "--dialect", choices=["psse", "andes"], help="whose reading is meant (default: psse)"
    )
    group.add_argument(
        "--skip", action="append", metavar="MODEL", help="leave out a DYR model; may be repeated"
    )
    group.add_argument(
        "--skip-unsupported", action="store_true", help="leave out what cannot be simulated"
    )
    group.add_argument(
        "--frequency", type=float, metavar="HZ", help="the grid's (default: the file's, or else 60)"
    )
    for part in "PQ":
        group.add_argument(
            f"--load-{part.lower()}",
            choices=list(_LOAD_LAWS),
            help=f"what is constant in the loads' {part} (default: the DYR file's, or impedance)",
        )


def _add_one_fault(parser: ArgumentParser, required: bool) -> Any:
    group = parser.add_argument_group("grid fault")
    group.add_argument("--bus", type=int, required=required, metavar="N", help="the faulted bus")
    group.add_argument(
        "--trip",
        nargs="+",
        action="append",
        metavar="FROM-TO[-CIRCUIT]",
        help="a branch that opens to clear the fault, such as 7-8-1; may be repeated",
    )
    add_fault_options(group)
    add_reading_options(parser)
    return group


def read_model(arguments: Namespace) -> tuple[Grid, Problem] | None:
    """Return the grid and the problem that `add_grid_model`'s options name, if they name one."""
    if arguments.dynamics is None:
        if arguments.model.lower().endswith((".raw", ".m")):
            raise ValueError(f"{arguments.model} is a network: name its DYR file after it")
        for name in _ONLY_FOR_GRIDS:
            value = getattr(arguments, name)
            if value is not None and value is not False:
                raise ValueError(
                    f"--{name.replace('_', '-')} is for grid files, RAW and DYR; "
                    "give a model's options with --set"
                )
        return None
    for name in ("bus", "clearing_time", "vary"):
        if getattr(arguments, name) is None:
            raise ValueError(f"grid files need --{name.replace('_', '-')}")
    grid = read(arguments.model, arguments)
    options = {"vary": arguments.vary, "relative": not arguments.absolute}
    return grid, problem_at(grid, arguments, arguments.bus, arguments.clearing_time, **options)


def read(network: str, arguments: Namespace) -> Grid:
    """Read a grid's files."""
    from margins_casadi import power

    load_model: power.LoadModel | None = None
    if arguments.load_p or arguments.load_q:
        p, q = (_LOAD_LAWS[law or "impedance"] for law in (arguments.load_p, arguments.load_q))
        load_model = power.VoltageDependentLoad(alpha=p, beta=q)
    return power.read_grid(
        network,
        arguments.dynamics,
        dialect=arguments.dialect or "psse",
        skip=[name for word in arguments.skip or () for name in word.split(",") if name],
        skip_unsupported=arguments.skip_unsupported,
        load_model=load_model,
        frequency=arguments.frequency,
    )


def problem_at(
    grid: Grid,
    arguments: Namespace,
    bus: int,
    clearing_time: float,
    trip: Sequence[Any] = (),
    **options: Any,
) -> Problem:
    """Return the problem of a fault at one bus, which opens `trip` and those of ``--trip``."""
    from margins_casadi import power

    def given(*names: str) -> dict[str, Any]:
        values = {name: getattr(arguments, name) for name in names}
        return {name: value for name, value in values.items() if value is not None}

    trips = [branch for words in arguments.trip or () for branch in _branches(words)]
    fault = power.Fault(bus, clearing_time, trip=[*trips, *trip], **given("reactance"))
    options |= {"horizon": None} if arguments.settle else given("horizon")
    return power.fault_problem(grid, fault, **options, **given("limiter_width"))


def _branches(words: list[str]) -> list[Any]:
    """Read one ``--trip``: ``7-8-1``, ``7,8,1`` or ``7 8 1``, or several such as ``7-8-1 5-6``."""
    parts = [re.split(r"[-,:\s]+", word.strip()) for word in words]
    if all(len(part) == 1 for part in parts):
        parts = [words]
    if not all(
        len(part) in (2, 3) and (part[0].isdecimal() and part[1].isdecimal()) for part in parts
    ):
        raise ValueError(f"--trip {' '.join(words)}: write it as FROM-TO or FROM-TO-CIRCUIT")
    return [(int(first), int(second), *circuit) for first, second, *circuit in parts]


def separation(
    arguments: Namespace, grid: Grid, problem: Problem, result: Result
) -> tuple[list[str], str]:
    """Return the machines that separate just outside a boundary point, and a line that says so."""
    from margins_casadi import power

    if not result.converged or result.outside is None:
        return [], ""
    integrator = common.search_options(arguments)["integrator"]
    run = simulate(problem, result.outside, integrator=integrator)
    names = list(power.separating_machines(grid, run))
    return names, f"Machines that separate: {', '.join(names) or 'none identified'}"


def _cct(arguments: Namespace) -> int:
    common.check_outputs(arguments.out, plot=arguments.plot)
    grid = read(arguments.network, arguments)
    options = common.search_options(arguments)
    options |= {"progress": sys.stderr.isatty(), "error_on_fail": False}
    for time in FIRST_TIMES:
        problem = problem_at(grid, arguments, arguments.bus, time, relative=False)
        with wording.explained(problem):
            result = wording.in_seconds(boundary_point(problem, **options), f"bus {arguments.bus}")
        if result.status is not Status.NOMINAL_LOST:
            break
    machines, line = separation(arguments, grid, problem, result)
    cct, report = None, None
    if result.converged and result.point is not None:
        cct = float(result.point[0])
        lines = [f"Critical clearing time: {cct:.5f} s", line]
        report = "\n".join([*lines, *wording.note_lines(result.notes)])

    def draw(ax: Any) -> None:
        from margins_casadi import plot

        plot.two_sides(problem, result, ax=ax)

    return common.deliver(arguments, result, draw, report, cct=cct, separating=machines)
