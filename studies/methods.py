"""Any methods on the library of test problems, with their performance profiles.

The profiles are those of Dolan and Moré (Benchmarking optimization software with performance
profiles, 2002). docs/own-method.md shows how to add a method.
"""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from tqdm import tqdm

import margins_casadi as mc
from studies.helpers import common, rivals
from studies.helpers.library import LIBRARY

# Every search gets these. An answer is right within ten times tol.
TOL, TIME_LIMIT, MAX_SIMULATIONS = 1e-4, 40.0, 5000
GRADES = {"right": "#BFDFF2", "failed openly": "#D5D5D5", "wrong": "#F2A06E"}


@dataclass(frozen=True)
class NearBoundary:
    """A method whose nominal value is first moved a `fraction` of the way to the closest point.

    The paper's theorems hold only near the boundary. This is an easier problem than the others
    get, and finding the way there is not counted.
    """

    method: Any
    fraction: float = 0.95


METHODS: dict[str, Any] = {
    "safeguarded": mc.Safeguarded(),
    "paper": mc.Paper(),
    "paper, from near": NearBoundary(mc.Paper()),
    "IPOPT on G": rivals.IpoptOnG(),
    "derivative-free": rivals.DerivativeFree(),
    "ten lines": rivals.TurnToNormal(),
}
SAFEGUARDS: dict[str, Any] = {
    "safeguarded": mc.Safeguarded(),
    "no curvature": mc.Safeguarded(curvature=False),
    "fitted normals": mc.Safeguarded(normal="crossings"),
    "one start": mc.Safeguarded(starts=1),
    "no scan": mc.Safeguarded(scan=False),
    "no poll": mc.Safeguarded(poll=False),
    "no corners": mc.Safeguarded(corners=False),
    "paper, no halving": mc.Paper(backtrack=False),
}


def attempt(name: str, label: str, method: Any) -> common.Row:
    """Run one method on one problem of the library."""
    case, head_start, tol = LIBRARY[name], 0.0, TOL
    problem = original = case.problem()
    if isinstance(method, NearBoundary):
        problem = _moved(original, case.metric, method.fraction)
        step = (problem.nominal - original.nominal) * np.sqrt(case.metric or 1.0)
        method, head_start, tol = method.method, math.hypot(*step), TOL / (1 - method.fraction)
    limits: common.Row = {"time_limit": TIME_LIMIT, "max_simulations": MAX_SIMULATIONS}
    started = time.process_time()
    result = mc.safety_margin(
        problem, method=method, metric=case.metric, tol=tol, error_on_fail=False, **limits
    )
    margin = float(head_start + result.margin)
    return {
        "problem": name,
        "method": label,
        "grade": common.grade(margin, case.margin, 10 * TOL),
        "status": str(result.status),
        "error": margin / case.margin - 1,
        "simulations": result.counts.simulations,
        "sensitivities": result.counts.sensitivities,
        "seconds": round(time.process_time() - started, 3),
    }


def _moved(problem: mc.Problem, metric: Any, fraction: float) -> mc.Problem:
    closest = mc.safety_margin(problem, metric=metric, tol=TOL).point
    nominal = problem.nominal + fraction * (closest - problem.nominal)
    return problem.replace(nominal=nominal, equilibrium=mc.simulate(problem, nominal).equilibrium)


def compare(
    methods: Mapping[str, Any], problems: Iterable[str] = LIBRARY, jobs: int = 1
) -> list[common.Row]:
    """Run each method on each of the named problems, and return a row for each run."""
    tasks = [delayed(attempt)(name, *entry) for name in problems for entry in methods.items()]
    rows = Parallel(jobs, batch_size=1, return_as="generator")(tasks)
    return list(tqdm(rows, total=len(tasks), disable=None))  # a bar only on a terminal


def ratios(rows: Sequence[common.Row], cost: str) -> dict[str, Any]:
    """Return each method's cost on each problem over the least; infinite unless it was right."""
    costs: dict[str, dict[str, float]] = {}
    for row in rows:
        spent = row[cost] if row["grade"] == "right" else np.inf
        costs.setdefault(row["method"], {})[row["problem"]] = spent
    problems = list(dict.fromkeys(row["problem"] for row in rows))
    table = np.array([[it.get(name, np.inf) for name in problems] for it in costs.values()])
    least = table.min(axis=0)
    return dict(zip(costs, table / np.where(least < np.inf, least, 1), strict=True))


def profiles(rows: Sequence[common.Row]) -> Figure:
    """Draw the fraction of problems that each method gets right within a factor of the cheapest."""
    figure, axes = common.panels(2, height=3.5)
    for ax, cost in zip(axes, ("simulations", "seconds"), strict=True):
        found = ratios(rows, cost)
        right = 1.5 * max(it[np.isfinite(it)].max(initial=2) for it in found.values())
        for k, (label, values) in enumerate(found.items()):
            factors = np.r_[1, np.sort(values[np.isfinite(values)]), right]
            fractions = (values <= factors[:, None]).mean(axis=1)
            ax.step(factors, fractions, where="post", label=common.text(label), **common.line(k))
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xlim=(1, right), ylim=(0, 1.02), xlabel=f"factor of the fewest {cost}")
    axes[0].set_ylabel("share of the problems that are right")
    labels = [common.text(label) for label in found]
    figure.legend(axes[0].get_lines(), labels, loc="outside lower center", ncols=4)
    return figure


def summary(rows: Sequence[common.Row]) -> list[common.Row]:
    """Count each method's grades, and give its cost over the first's where both are right."""
    counts, found = Counter((row["method"], row["grade"]) for row in rows), list[common.Row]()
    costs = {cost: ratios(rows, cost) for cost in ("simulations", "seconds")}
    for label in costs["seconds"]:
        found.append({"method": label} | {grade: counts[label, grade] for grade in GRADES})
        for cost, table in costs.items():
            own, first = table[label], next(iter(table.values()))
            both = np.isfinite(own) & np.isfinite(first)
            mean = np.exp(np.log(own[both] / first[both]).mean()) if both.any() else np.nan
            found[-1][cost] = round(float(mean), 2)
    return found


def cells(rows: Sequence[common.Row]) -> Figure:
    """Draw a cell for each problem and method: its grade, and its simulations or its failure."""
    problems, labels = (list(dict.fromkeys(row[k] for row in rows)) for k in ("problem", "method"))
    figure, (ax,) = common.panels(1, height=1.5 + 0.19 * len(problems))
    grades = np.full((len(problems), len(labels)), np.nan)
    for row in rows:
        i, j = problems.index(row["problem"]), labels.index(row["method"])
        grades[i, j] = list(GRADES).index(row["grade"])
        said = {"right": row["simulations"], "wrong": f"{row['error']:+.1%}"}
        text = said.get(row["grade"], row["status"].replace("_", "\n", 1))
        ax.text(j + 0.5, i + 0.5, text, ha="center", va="center", size=5.5, linespacing=0.8)
    colours = ListedColormap(list(GRADES.values()))
    ax.pcolormesh(grades, cmap=colours, vmin=0, vmax=2, edgecolors="white", linewidth=0.5)
    ax.set_xticks(np.arange(len(labels)) + 0.5, map(common.text, labels), rotation=40, ha="left")
    ax.set_yticks(np.arange(len(problems)) + 0.5, problems)
    ax.tick_params(length=0, labeltop=True, labelbottom=False, labelsize=7)
    ax.set(frame_on=False, ylim=(len(problems), 0))
    meanings = ["right: simulations", "failed openly: status", "wrong: error"]
    patches = [Patch(color=colour) for colour in GRADES.values()]
    figure.legend(patches, meanings, loc="outside lower center", ncols=3, fontsize=7)
    return figure


def report(out: common.Output, rows: Sequence[common.Row]) -> None:
    """Write the tables and the figures."""
    out.table("methods_runs", rows, show=False)
    out.table("methods", summary(rows))
    out.figure("methods", cells(rows))
    for name, chosen in (("profiles_methods", METHODS), ("profiles_safeguards", SAFEGUARDS)):
        out.figure(name, profiles([row for row in rows if row["method"] in chosen]))


def run(out: common.Output) -> None:
    """Run the study."""
    problems = ["smib", "cubic"] if out.quick else LIBRARY
    variants = ("no curvature", "paper, no halving") if out.quick else SAFEGUARDS
    entries = METHODS | {label: SAFEGUARDS[label] for label in variants}
    report(out, compare(entries, problems, jobs=1 if out.quick else -1))


if __name__ == "__main__":
    common.main(run, __doc__)
