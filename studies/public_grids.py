"""Public pairs of RAW and DYR files: which are read, whether they rest, and a clearing time.

Six come with the andes package. The others are looked for in ``--data``, each as NAME/case.raw and
NAME/case.dyr; docs/grid-files.md says where they are published.
"""

from __future__ import annotations

import math
import time
from pathlib import Path

import numpy as np
from tqdm import tqdm

import margins_casadi as mc
from margins_casadi import power
from studies.helpers import common, grids

# The faulted bus of each.
BUSES = {
    **{"sienna_kundur11": 7, "sienna_omib": 102, "sienna_14bus": 4, "sienna_multigen": 102},
    **{"wecc240": 1002, "activsg2000": 7098, "pes_68bus": 30, "pes_au14": 102, "gp_kundur": 7},
    **{"gp_145bus": 7, "gp_activsg500": 8, "gp_texas2000": 1004},
    **{"steps_ieee9": 7, "steps_ieee39": 16},
    **{"pes_two_area": 7, "sienna_tvc": 4, "gp_39bus": 16},
}
# Its DYR file also has records of 18 generators that its network lacks, which cannot matter.
_WITH_STRAYS = ("gp_texas2000",)
_TOL = 1e-3


def tried(name: str, raw: Path, dyr: Path, bus: int) -> common.Row:
    """Return what becomes of one case."""
    row: common.Row = {"case": name, "bus": bus}
    try:
        grid = power.read_grid(raw, dyr, skip_unsupported=name in _WITH_STRAYS)
    except ValueError:
        return row | {"clearing time (ms)": "refused"}
    nothing = power.Fault(bus, 0.01, reactance=1e12)
    problem = power.fault_problem(grid, power.Fault(bus, 0.01), relative=False)
    row |= {"buses": len(grid.buses), "states": problem.x.numel()}
    if any("unstable" in note for note in problem.notes):
        row["growing mode"] = "yes"

    started = time.process_time()
    result = mc.boundary_point(problem, tol=_TOL, error_on_fail=False)
    row["seconds"] = round(time.process_time() - started)
    if result.converged and result.point is not None:
        row["clearing time (ms)"] = 1e3 * float(result.point[0])
    elif result.status is mc.Status.NO_BOUNDARY:
        row["clearing time (ms)"] = f"above {1e3 * (problem.nominal[0] + result.searched):.0f}"
    else:
        return row | {"clearing time (ms)": "none"}
    at_rest = mc.simulate(power.fault_problem(grid, nothing))
    drift = float(np.ptp(at_rest.x, axis=0).max()) if at_rest.recovered else math.inf
    return row | {"drift": f"{drift:.0e}"}


def run(out: common.Output, data: Path | None = None) -> None:
    """Try every case that is at hand."""
    cases = {name: (*grids.case_files(name), bus) for name, (*_, bus) in grids.ALL_CASES.items()}
    if data is not None:
        for name, bus in BUSES.items():
            cases[name] = data / name / "case.raw", data / name / "case.dyr", bus
    chosen = list(cases.items())[: 1 if out.quick else None]
    rows = [tried(name, *case) for name, case in tqdm(chosen, disable=None)]
    header = ("case", "buses", "states", "growing mode", "drift", "bus", "clearing time (ms)")
    out.table("public_grids", [{key: row.get(key) for key in (*header, "seconds")} for row in rows])


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    run(common.Output(arguments.out, arguments.quick), arguments.data)
