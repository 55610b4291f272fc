"""The 39-bus system: a clearing time, a 2-D boundary, and the margin over up to 86 parameters.

This is not the paper's own system, whose data is not published. An iteration of the paper's
method takes minutes on the larger sets, so there it is stopped early; raise its limit in SETS.
"""

from __future__ import annotations

import numpy as np

import margins_casadi as mc
from margins_casadi import plot
from studies import common

TOL = 1e-3
# Each set holds the one before, and None is the model's own 86. With each set comes the number of
# iterations that the paper's method is allowed.
SETS: list[tuple[list[str] | None, int]] = [
    (["clearing_time"], 39),
    (["clearing_time", "gen*.H"], 39),
    (["clearing_time", "gen*.H", "load?.P", "load[12]?.P"], 1),
    (None, 2),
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
        "last distance": result.history[-1].distance if result.history else None,
        "iterations": len(result.history) - 1,
        "simulations": result.counts.simulations,
        "seconds": result.timings.total,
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
    plot.two_sides(problem, critical, ax=right)
    right.set(
        title="(b) Either side of the critical clearing time", xlabel="time after clearing (s)"
    )
    out.figure("ieee39_boundary", figure)


def run(out: common.Output) -> None:
    """Run the study."""
    boundary(out)
    rows, results = [], {}
    for chosen, allowed in SETS[-1:] if out.quick else SETS:
        problem = mc.load_model("ieee39", **({"vary": chosen} if chosen else {}))
        searches: dict[str, common.Row] = {"one start": {"starts": 1}}
        if not out.quick:
            loose = mc.Integrator(rtol=1e-8)  # the default is far tighter than TOL needs
            searches["default starts"] = {}
            searches["paper"] = {"method": "paper", "integrator": loose, "max_iterations": allowed}
        for label, options in searches.items():
            results[label] = mc.safety_margin(problem, tol=TOL, error_on_fail=False, **options)
            rows.append(summary(problem, label, results[label]))
            out.table("ieee39", rows, show=False)
    out.table("ieee39", rows)
    report(out, "ieee39", results)


def report(out: common.Output, name: str, results: dict[str, mc.Result]) -> None:
    """Save the parameters that matter at the least margin, and each search's iterates."""
    best = min((r for r in results.values() if r.converged), key=lambda r: r.margin)
    assert best.point is not None
    change = dict(zip(best.names, best.point - best.nominal, strict=True))
    rows = [
        {"parameter": k, "share": share, "change": change[k]} for k, share in best.shares.items()
    ]
    out.table(f"{name}_shares", rows, show=False)
    out.table(f"{name}_iterations", common.history_rows(results), show=False)
    figure, (left, right) = common.panels(2)
    plot.shares(best, most=10, ax=left)
    left.set(title=f"(a) Margin {best.margin:.3f}", xlabel="share (labels: relative change)")
    plot.convergence(results, reference=best.margin, ax=right)
    right.set_title(f"(b) Iterations with {len(best.names)} parameters")
    out.figure(name, figure)


if __name__ == "__main__":
    common.main(run, __doc__)
