"""The 39-bus system: a clearing time, a 2-D boundary, and the margin over up to 86 parameters.

This is not the paper's own system, whose data is not published. The paper's method runs on
the smaller sets here, and on all 86 parameters in `paper_sqp`.
"""

from __future__ import annotations

import numpy as np

import margins_casadi as mc
from margins_casadi import plot
from studies.helpers import common

TOL = 1e-3
SEARCHES: dict[str, common.Row] = {
    "one start": {"starts": 1},
    "default starts": {},
    "paper": {"method": "paper", "max_iterations": 39},
}
# Each set of parameters holds the one before, and None is the model's own 86.
SETS: list[tuple[list[str] | None, list[str]]] = [
    (["clearing_time"], ["one start", "paper"]),
    (["clearing_time", "gen3[1-4].H"], ["one start", "paper"]),
    (["clearing_time", "gen*.H", "load?.P", "load[12]?.P"], ["one start"]),
    (None, ["one start", "default starts"]),
]


def sides(problem: mc.Problem, result: mc.Result) -> str:
    """Simulate a result's two sides afresh."""
    if not result.converged:
        return ""
    return " / ".join(mc.simulate(problem, p).outcome for p in (result.point, result.outside))


def summary(problem: mc.Problem, label: str, result: mc.Result) -> common.Row:
    """Return one search as a row."""
    return {
        "parameters": len(problem.names),
        "search": label,
        "status": str(result.status),
        "margin": result.margin,
        "iterations": len(result.history) - 1,
        "simulations": result.counts.simulations,
        "two sides": sides(problem, result),
    }


def boundary(out: common.Output) -> None:
    """Find the clearing time, and trace it against the inertia of the machine that slips."""
    problem = mc.load_model("ieee39", vary=["clearing_time", "gen31.H"], relative=False)
    problem = problem.replace(bounds=([0.1, 15], [0.3, 45]))
    critical = mc.boundary_point(problem, "clearing_time", tol=TOL)
    assert critical.point is not None
    out.table("ieee39_clearing_time", [{"bus": 16, "clearing time (s)": critical.point[0]}])
    if out.quick:
        return
    curve = mc.trace_boundary(
        problem, direction="clearing_time", metric=[0.2**-2, 30.0**-2], step=0.12, tol=3 * TOL
    )
    rows = [dict(zip(curve.names, point, strict=True)) for point in curve.points]
    out.table("ieee39_boundary", rows, show=False)
    figure, (left, right) = common.panels(2)
    plot.region(problem, curve=curve, limits=np.transpose(problem.bounds), ax=left)
    left.set(title="(a) Fault at bus 16", xlabel="clearing time (s)", ylabel="H at bus 31 (s)")
    left.set_xticks(np.linspace(0.1, 0.3, 5))
    plot.two_sides(problem, critical, ax=right)
    right.set(
        title="(b) Either side of the critical clearing time", xlabel="time after clearing (s)"
    )
    out.figure("ieee39_boundary", figure)


def run(out: common.Output) -> None:
    """Run the study."""
    boundary(out)
    rows, drawn = [], dict[str, mc.Result]()
    for chosen, labels in [(None, ["one start"])] if out.quick else SETS:
        problem, results = mc.load_model("ieee39", **({"vary": chosen} if chosen else {})), {}
        for label in labels:
            results[label] = mc.safety_margin(
                problem, tol=TOL, error_on_fail=False, **SEARCHES[label]
            )
            rows.append(summary(problem, label, results[label]))
            out.table("ieee39", rows, show=False)
        if len(problem.names) > 1:
            drawn |= {f"{label}, {len(problem.names)}": it for label, it in results.items()}
    out.table("ieee39", rows)
    drawn.pop("default starts, 86", None)
    report(out, "ieee39", results, drawn)


def report(
    out: common.Output, name: str, results: dict[str, mc.Result], drawn: dict[str, mc.Result]
) -> None:
    """Save the parameters that matter at the least of `results`, and the iterates of `drawn`."""
    best = min((r for r in results.values() if r.converged), key=lambda r: r.margin)
    assert best.point is not None
    change = dict(zip(best.names, best.point - best.nominal, strict=True))
    rows = [
        {"parameter": k, "share": share, "change": change[k]} for k, share in best.shares.items()
    ]
    out.table(f"{name}_shares", rows, show=False)
    out.table(f"{name}_iterations", common.history_rows(drawn), show=False)
    figure, (left, right) = common.panels(2)
    plot.shares(best, most=10, ax=left)
    left.set(title=f"(a) Margin {best.margin:.3f}", xlabel="share (labels: relative change)")
    plot.convergence(drawn, ax=right)
    right.set_title("(b) By search and number of parameters")
    out.figure(name, figure)


if __name__ == "__main__":
    common.main(run, __doc__)
