"""Four methods on the reference cases: ours, the paper's, IPOPT on G, and derivative-free."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from matplotlib.colors import ListedColormap

import margins_casadi as mc
from studies import common, rivals

GRADES = {"right": "#BFDFF2", "failed openly": "#E8E8E8", "wrong": "#F2B58C"}


def parabola() -> mc.Problem:
    """Return a boundary whose curvature times its distance exceeds 1."""
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    u = x[0] - 4 * x[1] ** 2
    ode = [u**2 - u - 8 * x[1] ** 2, -x[1]]
    return mc.Problem(x=x, p=p, ode=ode, initial=p, equilibrium=[0, 0], nominal=[0.7, 0.1])


def fold() -> mc.Problem:
    """Return a system whose equilibrium vanishes."""
    x, p = ca.SX.sym("x"), ca.SX.sym("p", 2)
    return mc.Problem(
        x=x, p=p, ode=p[0] - x**2, initial=1 + p[1], equilibrium=0.5, nominal=[0.25, 0]
    )


def model(name: str, **options: Any) -> Callable[[], mc.Problem]:
    """Return a builder, so that every method pays for its own set-up."""
    return lambda: mc.load_model(name, **options)


# A builder, the metric's diagonal, and the margin from geometry or from bisection.
CASES: dict[str, tuple[Callable[[], mc.Problem], Any, float]] = {
    "one machine, near": (model("smib"), 1, 0.006012540),
    "cubic": (model("cubic"), 1, 0.8),
    "one machine, far": (model("smib", nominal=[2.5, 0.5]), 1, 1.172028256),
    "box": (model("cubic", nominal=[0.6, 0, -0.1]), [1, 1, 0.04], 0.18),
    "parabola": (parabola, 1, 0.311561561),
    "shear flow": (model("shear_flow"), 1, 0.239631027),
    "Van der Pol": (model("van_der_pol", nominal=[0.5, -0.5]), 1, 0.826807156),
    "fold": (fold, 1, 0.25),
    "textbook machine": (model("textbook_machine"), 1, 0.159956166),
    "ten machines, bus 16": (model("ten_machines"), 1, 0.380746),
    "ten machines, bus 4": (model("ten_machines", bus=4, t0=0.1), 1, 0.863207),
}


def ours(**options: Any) -> Callable[[mc.Problem, Any], rivals.Attempt]:
    """Return one of our methods in the form of the rivals."""
    return lambda problem, weights: rivals.Attempt.of(
        mc.safety_margin(problem, metric=weights, error_on_fail=False, **options)
    )


METHODS: dict[str, Callable[[mc.Problem, Any], rivals.Attempt]] = {
    "safeguarded": ours(),
    "paper": ours(method="paper", max_iterations=40),
    "IPOPT on G": rivals.ipopt,
    "derivative-free": rivals.derivative_free,
}


def run(out: common.Output) -> None:
    """Run the study."""
    cases, rows = list(CASES)[: 2 if out.quick else None], list[common.Row]()
    for case in cases:
        build, weights, exact = CASES[case]
        for method, solve in METHODS.items():
            problem = build()
            found = solve(problem, np.ones(len(problem.names)) * weights)
            grade = {"grade": common.grade(found.margin, exact), "error": found.margin / exact - 1}
            rows.append({"case": case, "method": method} | grade | vars(found))
    out.table("methods", rows)
    draw(out, cases, rows)


def draw(out: common.Output, cases: list[str], rows: list[common.Row]) -> None:
    """Draw a cell for each case and method."""
    figure, (ax,) = common.panels(1, height=0.4 + 0.4 * len(cases))
    grades = np.reshape([list(GRADES).index(row["grade"]) for row in rows], (len(cases), -1))
    colours = ListedColormap(list(GRADES.values()))
    ax.pcolormesh(grades, cmap=colours, vmin=0, vmax=2, edgecolors="white", linewidth=1)
    for k, row in enumerate(rows):
        said = " ".join(row["status"].lower().replace("maximum", "max").split("_")[:2])
        verdict = (
            f"failed: {said}"
            if np.isnan(row["error"])
            else f"{row['grade']}, error {row['error']:.0e}"
        )
        text = f"{verdict}\nsimulations: {row['simulations']}; {row['seconds']:.1f} s"
        ax.text(
            k % len(METHODS) + 0.5,
            k // len(METHODS) + 0.5,
            text,
            ha="center",
            va="center",
            size=6.5,
        )
    ax.set_xticks(np.arange(len(METHODS)) + 0.5, METHODS)
    ax.set_yticks(np.arange(len(cases)) + 0.5, cases)
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.set(frame_on=False, ylim=(len(cases), 0))
    out.figure("methods", figure)


if __name__ == "__main__":
    common.main(run, __doc__)
