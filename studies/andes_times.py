"""Critical clearing times of the two cases that use most of ANDES' models, here and there."""

from __future__ import annotations

from dataclasses import replace

import margins_casadi as mc
from margins_casadi import power
from studies.helpers import andes_peer, common, grids

_STEPS_PER_SECOND = (240, 960)
# ANDES' time is sought within _NEAR of ours, and to the accuracy _FINE. Both are relative.
_NEAR, _FINE = 0.03, 1e-3


def clearing_time(grid: power.Grid, bus: int) -> float:
    """Return a fault's critical clearing time in seconds."""
    problem = power.fault_problem(grid, power.Fault(bus, 0.01), relative=False)
    point = mc.boundary_point(problem, tol=1e-4).point
    assert point is not None
    return float(point[0])


def _by_andes(case: str, step: float, ours: float) -> float:
    recovers = andes_peer.Andes(case, step).recovers
    low, high = (1 - _NEAR) * ours, (1 + _NEAR) * ours
    if not recovers(low) or recovers(high):
        raise RuntimeError(f"{case}: ANDES' time is not within {_NEAR:.0%} of {ours:.4f} s")
    return andes_peer.bisect(recovers, _FINE * ours, high, low)


def run(out: common.Output) -> None:
    """Set ANDES' times beside ours, and go from its reading to PSS/E's one step at a time."""
    rows = []
    for case, (*_, bus) in list(grids.FULL_CASES.items())[: 1 if out.quick else None]:
        theirs, default = grids.read(case), power.read_grid(*grids.case_files(case))
        ours = clearing_time(theirs, bus)
        times = {
            f"ANDES, 1/{rate} s": _by_andes(case, 1 / rate, ours)
            for rate in _STEPS_PER_SECOND[: 1 if out.quick else None]
        }
        scheduled = [
            replace(unit, voltage=other.voltage, q_limits=other.q_limits)
            for unit, other in zip(theirs.generators, default.generators, strict=True)
        ]
        limited = replace(theirs, generators=scheduled)
        times |= {
            "andes dialect": ours,
            "with reactive limits": clearing_time(limited, bus),
            "and torque from power": clearing_time(replace(limited, torque_from_power=True), bus),
            "psse dialect": clearing_time(default, bus),
        }
        rows.append({"case": case, "bus": bus} | {name: 1e3 * it for name, it in times.items()})
    out.table("andes_times", rows)


if __name__ == "__main__":
    common.main(run, __doc__)
