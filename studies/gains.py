"""The exciter and stabiliser gains of the 39-bus system that most raise its margin against loads.

The design's simulations are set beside those of two derivative-free methods on the same margins.
Each of those may use ten times as many, and stops once it has the design's margin.
"""

from __future__ import annotations

from typing import Any

import numpy as np

import margins_casadi as mc
from studies.helpers import common
from studies.helpers.derivative_free import Rival
from studies.ieee39 import sides

GAINS = ["gen3[0-8].exciter.KA", "gen3[0-8].stabiliser.K"]
LOADS = ["load?.[PQ]", "load[12]?.[PQ]"]
BOUNDS, BUDGET = (0.5, 2.0), 10
RIVALS = ("COBYLA", "COBYQA")
LOOKS: dict[str, common.Row] = {
    "exciter": {"marker": "o", "color": common.BLUE},
    "stabiliser": {"marker": "s", "color": common.GREEN, "markersize": 9, "fillstyle": "none"},
}


def confirmed(label: str, problem: mc.Problem, result: mc.Result) -> common.Row:
    """Return a full search as a row, with its two sides simulated afresh."""
    there = problem.replace(nominal=result.nominal)
    return {"gains": label, "margin": result.margin, "two sides": sides(there, result)}


def work(name: str, trials: list[common.Row], goal: float) -> common.Row:
    """Return what a method took to reach a margin, or all that it took without reaching it."""
    count = next((i for i, it in enumerate(trials, 1) if it["margin"] >= goal), len(trials))
    best = max(it["margin"] for it in trials[:count])
    return {
        "method": name,
        "margin": best,
        "reached": "yes" if best >= goal else "no",
        "margins evaluated": count,
        "simulations": trials[count - 1]["simulations"],
    }


def run(out: common.Output) -> None:
    """Run the study. The quick version has one gain, one load and no rival."""
    gains, loads = (["gen32.exciter.KA"], ["load20.P"]) if out.quick else (GAINS, LOADS)
    problem = mc.load_model("ieee39", vary=[*gains, *loads])
    search: common.Row = {"vary": loads, "tol": 1e-3}
    search |= {"direction": 1} if out.quick else {}
    before = (mc.boundary_point if out.quick else mc.safety_margin)(problem, **search)
    # One start is enough for a first search, since the answer gets them all.
    search |= {} if out.quick else {"starts": 1}
    seen: list[Any] = []
    design = mc.optimize_design(problem, gains, bounds=BOUNDS, progress=seen.append, **search)
    after = design.results["problem"]
    out.table("gains", [confirmed("given", problem, before), confirmed("designed", problem, after)])
    values = dict(zip(design.names, np.asarray(design.values).tolist(), strict=True))
    out.table("gains_values", [{"gain": k, "factor": it} for k, it in values.items()], show=False)

    goal = (1 - search["tol"]) * design.margin
    trials = {"optimize_design": [dict(it) for it in seen]}
    for method in () if out.quick else RIVALS:
        rival = Rival(problem, gains, BOUNDS, BUDGET * design.counts.simulations, **search)
        rival.greatest(lambda _, margin: margin >= goal, method)
        trials[method] = rival.trials
    rows = [work(name, its, goal) for name, its in trials.items()]
    whole = {"margin": design.margin, "simulations": design.counts.simulations}
    rows.insert(1, rows[0] | whole | {"method": "the same, to its end and checked"})
    rows[1]["margins evaluated"] = len(seen)
    out.table("gains_work", rows)
    every = [
        {"method": name, "simulations": it["simulations"], "margin": it["margin"]}
        for name, its in trials.items()
        for it in its
    ]
    out.table("gains_trials", every, show=False)
    draw(out, values, trials)


def draw(out: common.Output, values: dict[str, float], trials: dict[str, list[common.Row]]) -> None:
    """Draw the gains, and each method's best margin against its simulations."""
    figure, (left, right) = common.panels(2)
    for kind, look in LOOKS.items():
        own = {int(name[3:5]): it for name, it in values.items() if kind in name}
        left.plot(own.keys(), own.values(), linestyle="", label=kind, **look)
    left.axhline(1, color="grey", linewidth=0.8)
    left.set(title="(a) The designed gains", xlabel="bus", ylabel="factor on the given gain")
    left.legend(fontsize="small")
    for k, (name, its) in enumerate(trials.items()):
        best = np.maximum.accumulate([it["margin"] for it in its])
        spent = [it["simulations"] for it in its]
        right.step(spent, best, where="post", label=name, **common.line(k))
    right.set(title="(b) The best margin so far", xlabel="simulations", ylabel="margin")
    right.margins(y=0.2)
    right.legend(fontsize="x-small", loc="lower right", ncols=3, columnspacing=0.8)
    out.figure("gains", figure)


if __name__ == "__main__":
    common.main(run, __doc__)
