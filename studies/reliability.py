"""How often each method is right, on 1000 random systems whose margin is known exactly."""

from __future__ import annotations

from collections import Counter

from joblib import Parallel, delayed

import margins_casadi as mc
from studies.helpers import common
from studies.helpers.known_margins import FAMILIES, draw

METHODS: dict[str, common.Row] = {
    "safeguarded": {},
    # Cheaper than its defaults, and still accurate enough to be graded right.
    "paper": {
        "method": "paper",
        "tol": 5e-5,
        "max_iterations": 30,
        "time_limit": 10,
        "integrator": mc.Integrator(rtol=1e-8),
    },
}
# The paper's method is slow, so it gets only the first draws: ten of each family.
DRAWS = {"safeguarded": 1000, "paper": 10 * len(FAMILIES)}
GRADES = {"right": common.BLUE, "failed openly": "#BBBBBB", "wrong": common.VERMILION}


def attempt(seed: int, method: str, size: int | None) -> common.Row:
    """Solve one draw."""
    drawn = draw(seed, size)
    result = mc.safety_margin(
        drawn.problem,
        metric=drawn.metric,
        error_on_fail=False,
        **METHODS[method],
    )
    return {
        "seed": seed,
        "family": drawn.family,
        "parameters": len(result.names),
        "method": method,
        "grade": common.grade(result.margin, drawn.margin),
        "status": str(result.status),
        "error": result.margin / drawn.margin - 1,
        "simulations": result.counts.simulations,
        "seconds": round(result.timings.total, 2),
    }


def run(out: common.Output) -> None:
    """Run the study."""
    size, draws = (2, dict.fromkeys(METHODS, 4)) if out.quick else (None, DRAWS)
    tasks = (delayed(attempt)(seed, m, size) for m in METHODS for seed in range(draws[m]))
    rows = []
    for row in Parallel(1 if out.quick else -1, return_as="generator")(tasks):
        rows.append(row)
        # The study is long, so what needs a look is shown at once.
        if row["method"] == "safeguarded" and (row["grade"] != "right" or row["seed"] % 50 == 0):
            print(
                f"draw {row['seed']} ({row['family']}): {row['grade']}, {row['status']}", flush=True
            )
    out.table("reliability_draws", rows, show=False)
    totals = Counter((row["method"], row["grade"]) for row in rows)
    out.table("reliability", [{"method": m} | {g: totals[m, g] for g in GRADES} for m in METHODS])

    counts = Counter((row["method"], row["family"], row["grade"]) for row in rows)
    figure, axes = common.panels(2, height=3.4)
    for ax, method in zip(axes, METHODS, strict=True):
        left = [0] * len(FAMILIES)
        for (grade, colour), hatch in zip(GRADES.items(), ("", "", "//"), strict=True):
            widths = [counts[method, family, grade] for family in FAMILIES]
            ax.barh(FAMILIES, widths, left=left, color=colour, hatch=hatch, label=grade)
            left = [a + b for a, b in zip(left, widths, strict=True)]
        ax.set(title=method, xlabel="draws", ylim=(len(FAMILIES) - 0.5, -0.5))
    axes[1].tick_params(labelleft=False)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    out.figure("reliability", figure)


if __name__ == "__main__":
    common.main(run, __doc__)
