"""The paper's method at the paper's size: its SQP over 86 parameters of 39 buses."""

from __future__ import annotations

from typing import Any

from joblib import Parallel, delayed

import margins_casadi as mc
from studies.helpers import common, plain
from studies.ieee39 import TOL, summary

# The second nominal value is this fraction of the way to the closest point.
NEAR = 0.9
# The paper's method gets as many iterations as the paper reports, on a system of its own.
_PAPER = {"method": "paper", "max_iterations": 39}
_DEFAULT: dict[str, common.Row] = {
    "paper, closed form": _PAPER | {"qp": "closed_form"},
    "paper, qpOASES": _PAPER | {"qp": "qpoases"},
}
# Ten times the default epsilon leaves room for longer steps along the boundary.
_ROOMY = {f"{name}, epsilon 1e-5": it | {"epsilon": 1e-5} for name, it in _DEFAULT.items()}
_OURS: dict[str, common.Row] = {"safeguarded, one start": {"starts": 1}}
SEARCHES = {"own": _DEFAULT | _ROOMY | _OURS, "near": _DEFAULT | _OURS}


def near_boundary(problem: mc.Problem) -> mc.Problem:
    """Return the problem with its nominal value moved most of the way to the closest point."""
    point = mc.safety_margin(problem, tol=TOL, starts=1).point
    assert point is not None
    return problem.replace(nominal=problem.nominal + NEAR * (point - problem.nominal))


def solve(model: str, nominal: Any, **options: Any) -> tuple[mc.Result, common.Row]:
    """Search a new problem, and time that against a plain run made just before."""

    def search() -> mc.Result:
        problem = mc.load_model(model).replace(nominal=nominal)
        return mc.safety_margin(problem, tol=TOL, error_on_fail=False, **options)

    unit = plain.forward(mc.load_model(model))
    seconds, result = plain.cpu(search)
    return result, {"seconds": round(seconds), "plain forward runs": float(f"{seconds / unit:.3g}")}


def run(out: common.Output) -> None:
    """Run the study. The quick one has ten machines instead."""
    model = "ten_machines" if out.quick else "ieee39"
    problems = {"own": mc.load_model(model), "near": near_boundary(mc.load_model(model))}
    rows, results = [], {}
    for where, problem in problems.items():
        tasks = (delayed(solve)(model, problem.nominal, **it) for it in SEARCHES[where].values())
        for search, (result, cost) in zip(SEARCHES[where], Parallel(2)(tasks), strict=True):
            row = {"nominal": where} | summary(problem, search, result)
            rows.append(row | {"last distance": result.history[-1].distance} | cost)
            results[where, search] = result
        out.table("paper_sqp", rows, show=False)
    out.table("paper_sqp", rows)
    named = {f"{where}: {search}": result for (where, search), result in results.items()}
    out.table("paper_sqp_iterations", common.history_rows(named), show=False)
    out.figure("paper_sqp", _figure(results))


def _figure(results: dict[tuple[str, str], mc.Result]) -> Any:
    figure, axes = common.panels(2, 2, height=2.6)
    titles = {
        "own": "(a) From the model's nominal value",
        "near": f"(b) From {NEAR:.0%} of the way",
    }
    for (where, title), top, bottom in zip(titles.items(), axes[:2], axes[2:], strict=True):
        shown = {search: it for (nominal, search), it in results.items() if nominal == where}
        for search, result in shown.items():
            k = list(SEARCHES["own"]).index(search)
            look = common.line(k) | {"marker": "oxs+."[k], "markersize": 4, "label": search}
            look |= {"markerfacecolor": "none"}
            top.plot([it.distance for it in result.history], **look)
            bottom.semilogy([it.G for it in result.history], **look)
        top.set(title=title, ylabel="distance")
        bottom.set(xlabel="iteration", ylabel="G")
        bottom.sharex(top)
        top.xaxis.get_major_locator().set_params(integer=True)
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, fontsize="small")
    return figure


if __name__ == "__main__":
    common.main(run, __doc__)
