"""Our devices against the trajectories that PSS/E gave for the same files.

NREL publishes those in PowerSimulationsDynamics.jl. ``--data`` is the folder test/benchmarks/psse
of a clone.
"""

from __future__ import annotations

import csv
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from margins_casadi import power
from studies.helpers import common
from studies.helpers.traces import Array, difference, opening, response


@dataclass(frozen=True)
class Run:
    """One published run: its files, its event at `start`, and the column of each signal."""

    name: str
    folder: str
    dyr: str
    csv: str
    columns: Mapping[str, int]
    raw: str = "ThreeBusMulti.raw"
    trip: Any = (101, 102)
    start: float = 1.0
    change: Callable[[power.Grid], power.Grid] = lambda grid: grid
    steps: Mapping[str, float] = field(default_factory=dict)


def _with_unit(bus: int, **devices: Callable[[Any], Any]) -> Callable[[power.Grid], power.Grid]:
    """Return a change that remakes some devices of the generator at a bus."""

    def change(grid: power.Grid) -> power.Grid:
        def remade(unit: power.Generator) -> power.Generator:
            return replace(unit, **{k: make(getattr(unit, k)) for k, make in devices.items()})

        units = [remade(unit) if unit.bus == bus else unit for unit in grid.generators]
        return replace(grid, generators=units)

    return change


def _as(kind: type, **more: Any) -> Callable[[Any], Any]:
    """Return what makes a device of another class from the constants of one."""
    return lambda old: kind(**{it.name: getattr(old, it.name) for it in fields(old)}, **more)


def _with_loads(exponent: float) -> Callable[[power.Grid], power.Grid]:
    model = power.VoltageDependentLoad(alpha=exponent, beta=exponent)
    return lambda grid: replace(grid, loads=[replace(it, model=model) for it in grid.loads])


def _compensated(grid: power.Grid) -> power.Grid:
    """Add the compensator, which the files lack, and make 55 MW of load a branch that can open."""
    device = power.CSVGN1(
        K=20, T1=0, T2=1, T3=0.154833, T4=1, T5=0.005167, RMIN=0, VMAX=1, VMIN=0, CBASE=0.12
    )
    unit = power.Generator(3, voltage=1.015, base_mva=500, converter=device)
    conductance = 0.55 / abs(grid.voltages[2]) ** 2
    shed = power.Branch(2, 3, 0, 1e9, circuit="load", from_shunt=conductance)
    loads = [replace(it, p=it.p - 0.55) if it.bus == 2 else it for it in grid.loads]
    return replace(
        grid, generators=[*grid.generators, unit], branches=[*grid.branches, shed], loads=loads
    )


_ANGLE = {"gen102.angle": 1}
_TVC: dict[str, Any] = {"raw": "TVC_System_32.raw", "trip": (1, 4, "1")}
_PLANT: dict[str, Any] = {"raw": "ThreeBusRenewable.raw", "trip": (101, 103)}
_FLAGS = "ThreeBus_REN_A_NOFREQFLAG_with_REF_FLAG"
_FIELD = {"gen102.exciter.field": 1, "V102": 2}
_SEXS = "SEXS", "ThreeBus_SEXS.dyr", "SEXS_RESULTS.csv", {"V102": 1, "gen102.exciter.field": 6}
_SOLAR = "RENA", "ThreeBus_REN_A_DEFAULT_FLAG.dyr", "TEST_RENA_DEFAULT_FLAGS.csv", {"V103": 3}
_VOLTAGE_LOOP = "RENA", f"{_FLAGS}_Q_FLAG.dyr", "TEST_RENA_NOFREQ_REF_FLAG_Q_FLAG.csv", {"V103": 2}
# This run's DYR file has another exciter; its constants are in the repository's test.
_ESST1A = power.ESST1A(
    **dict(TR=0.01, VIMAX=5, VIMIN=-5, TC=200**0.5, TB=20, TC1=200**0.5, TB1=20, KA=200, TA=0.1),
    **dict(VAMAX=6.3, VAMIN=2.1, VRMAX=6, VRMIN=0, KC=0.5, KF=0.01, TF=0.01, KLR=0.01, ILR=2.8),
    VOS=1,
)
_LOADED = "LOAD", "ThreeBus_GENROU.dyr"


def _machine(name: str, case: str) -> Run:
    return Run(name, case.partition("_")[0], f"ThreeBus_{case}.dyr", f"TEST_{case}.csv", _ANGLE)


RUNS = (
    Run("GENCLS", "Test01", "OMIB.dyr", "Test01_delta.csv", _ANGLE, "OMIB.raw", (101, 102, "1")),
    _machine("GENROU", "GENROU"),
    _machine("GENROU, S10 = 0", "GENROU_NO_SAT"),
    _machine("GENROU, saturated", "GENROU_HIGH_SAT"),
    _machine("GENROE", "GENROE"),
    _machine("GENROE, saturated", "GENROE_HIGH_SAT"),
    _machine("GENSAL", "GENSAL"),
    _machine("GENSAE", "GENSAE"),
    Run("SEXS", *_SEXS),
    Run("SCRX, set as SEXS", *_SEXS, change=_with_unit(102, exciter=_as(power.SCRX, CSWITCH=1))),
    Run("ESAC1A", "AC1A", "ThreeBus_ESAC1A.dyr", "TEST_ESAC1A.csv", _ANGLE | {"V102": 2}),
    Run("ESAC1A, saturated", "AC1A", "ThreeBus_ESAC1A_SAT.dyr", "TEST_ESAC1A_SAT.csv", {"V102": 2}),
    Run("EXST1", "EXST1", "TVC_System.dyr", "results_PSSe.csv", {"V2": 2, "V3": 3}, **_TVC),
    Run(
        *("ESST1A", "ESST1A", "TVC_System.dyr", "results_PSSe.csv", {"V2": 1, "V3": 2}),
        change=_with_unit(2, exciter=lambda _: _ESST1A),
        **_TVC,
    ),
    Run("TGOV1", "TGOV1", "ThreeBus_TGOV1.dyr", "TEST_TGOV1.csv", _ANGLE),
    Run("GAST", "GAST", "ThreeBus_GAST.dyr", "GAST_TEST.csv", _ANGLE),
    Run(
        *("HYGOV", "HYGOV", "ThreeBus_HYGOV.dyr", "HYGOV_RESULTS.csv"),
        {"gen102.angle": 2, "gen102.speed": 3},
    ),
    Run("IEEEST", "IEEEST", "ThreeBus_IEEEST.dyr", "IEEEST_SEXS_RESULTS_NOFILT.csv", _FIELD),
    Run(
        *("IEEEST, filtered", "IEEEST", "ThreeBus_IEEEST_with_filter.dyr"),
        *("IEEEST_SEXS_RESULTS_FILT.csv", _FIELD),
    ),
    Run(
        *("STAB1", "STAB1", "OMIB_SSS.dyr", "results_PSSe.csv", {"V1": 1, "gen1.speed": 2}),
        *("OMIB_SSS.raw", None),
        # The run was made at 60 Hz, although the file says 50. The reference goes to 1.0472.
        change=lambda grid: replace(grid, frequency=60.0),
        steps={"gen1.exciter.reference": 1.0472 - 1.019875},
    ),
    Run("REGCA1, REECB1, REPCA1", *_SOLAR, **_PLANT),
    Run(
        *("the same, with Fflag", "RENA", "ThreeBus_REN_A_FREQ_FLAG.dyr"),
        *("TEST_RENA_FREQ_FLAG.csv", {"V103": 3}),
        **_PLANT,
    ),
    Run(
        *("the same, with RefFlag", "RENA", f"{_FLAGS}.dyr"),
        *("TEST_RENA_NOFREQ_REF_FLAG.csv", {"V103": 2}),
        **_PLANT,
    ),
    Run("the same, with QFLAG too", *_VOLTAGE_LOOP, **_PLANT),
    Run(
        *("REECA1, set as REECB1", *_VOLTAGE_LOOP),
        change=_with_unit(103, controller=_as(power.REECA1)),
        **_PLANT,
    ),
    Run(
        *("CSVGN1", "CSVGN1", "3_BUS_System.dyr", "results_PSSe.csv", {"V2": 2, "V3": 3}),
        *("3_BUS_System.raw", (2, 3, "load"), 0.005, _compensated),
    ),
    Run("constant current", *_LOADED, "constantcurrent.csv", {"V103": 3}, change=_with_loads(1)),
    Run("constant power", *_LOADED, "constantpower.csv", {"V103": 3}, change=_with_loads(0)),
    Run(
        *("nine units of nine models", "MultiGen", "FourBus_multigen.dyr", "line_trip_results.csv"),
        {"V102": 48, "gen102_EG.speed": 9, "gen102_SH.speed": 34},
        *("FourBusMulti.raw", (101, 103)),
    ),
)


def _published(path: Path, start: float) -> tuple[Array, Array]:
    """Return a run's first row, and its rows after the event, with the time counted from that."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.reader(file) if row and not row[0].strip()[:1].isalpha()]
    table = np.array([[float(cell) for cell in row] for row in rows])
    table[:, 0] -= start
    return table[0], table[table[:, 0] > 1e-4 * start]


def compared(run: Run, data: Path) -> tuple[Array, dict[str, tuple[Array, Array]]]:
    """Return the times, and each signal as it is here and in PSS/E."""
    folder = data / run.folder
    grid = run.change(power.read_grid(folder / run.raw, folder / run.dyr))
    first, table = _published(folder / run.csv, run.start)
    ours = response(grid, opening(grid, run.trip), table[:, 0], run.steps)
    rest = response(grid, opening(grid, None), np.array([1e-9]))
    # PSS/E has another origin for its angles, so all signals start from its own first row.
    pairs = {
        name: (
            np.r_[first[column], ours[name] - rest[name] + first[column]],
            np.r_[first[column], table[:, column]],
        )
        for name, column in run.columns.items()
    }
    return np.r_[0.0, table[:, 0]], pairs


def run(out: common.Output, data: Path) -> None:
    """Compare every run, and draw the worst signal of each."""
    rows = []
    figure, axes = common.panels(4, -(-len(RUNS) // 4), height=1.3)
    for it, ax in zip(RUNS, axes, strict=False):
        times, pairs = compared(it, data)
        worst = max(pairs, key=lambda name: difference(*pairs[name]))
        ours, theirs = pairs[worst]
        rows.append(
            {
                "run": it.name,
                "worst signal": worst,
                "largest difference": f"{np.abs(ours - theirs).max():.2g}",
                "% of its range": f"{difference(ours, theirs):.2g}",
            }
        )
        shown = times <= 5
        ax.plot(times[shown], theirs[shown], color=common.VERMILION, linewidth=2.0, label="PSS/E")
        ax.plot(times[shown], ours[shown], color=common.BLUE, linewidth=0.8, label="here")
        ax.set_title(f"{it.name}\n{worst}", fontsize=7)
        ax.tick_params(labelsize=6)
    for ax in axes[len(RUNS) :]:
        ax.remove()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.supxlabel("seconds after the event", fontsize=9)
    out.table("psse_runs", rows)
    out.figure("psse_runs", figure)


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    arguments = parser.parse_args()
    run(common.Output(arguments.out), arguments.data)
