"""Numerical checks of the paper's five theorems, on its one-machine example."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

import margins_casadi as mc
from studies.helpers import common

# From the saddle's stable manifold, by SciPy: p2 on the boundary at p1 = 1.9, and the margin
# from (1.9, 1.0).
CRITICAL, MARGIN = 1.507082137, 0.427539649
DOTS: common.Row = {"marker": "o", "markersize": 3.5, "color": common.BLUE}


def slope(x: Any, y: Any) -> float:
    """Return the exponent of a power law."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def falls_linearly(problem: mc.Problem, ax: Any) -> list[common.Row]:
    """Theorem 1: G is positive inside, and zero on the boundary with a regular slope."""
    g, gaps = mc.reciprocal_sensitivity(problem)[0], np.geomspace(1e-6, 0.3, 12)
    values = np.array([float(g([1.9, CRITICAL - gap])) for gap in gaps])
    ax.loglog(gaps, values, **DOTS)
    ax.set(title="1. $G$ near the boundary", xlabel="distance in $p_2$", ylabel="$G$")
    return [
        {"theorem": 1, "quantity": "least G inside", "value": values.min()},
        {
            "theorem": 1,
            "quantity": "order of G in the distance",
            "value": slope(gaps[:6], values[:6]),
        },
    ]


def orders(history: Any, theorem: int, name: str) -> list[common.Row]:
    """Return how G falls in full steps and in halved ones."""
    pairs = [(a.G, b.G, b.halvings) for a, b in pairwise(history)]
    runs = [(a, b, c) for (a, b, n), (_, c, k) in pairwise(pairs) if not n and not k]
    full = [np.log(c / b) / np.log(b / a) for a, b, c in runs]
    halved = [b / a for a, b, n in pairs if n == 1]
    rows = [(f"{name}: last G", history[-1].G)]
    rows += [(f"{name}: ratio of G in a halved step", halved[-1])] if halved else []
    rows += [(f"{name}: order in a full step", full[-1])] if full else []
    return [{"theorem": theorem, "quantity": text, "value": value} for text, value in rows]


def converges(problem: mc.Problem, ax: Any) -> list[common.Row]:
    """Theorems 2 and 3: Newton's method on a ray, and the corrector, converge."""
    paper: common.Row = {"method": "paper", "epsilon": 1e-7}
    histories = {
        "Newton, one machine": (2, mc.boundary_point(problem, "p2", **paper).history),
        "Newton, convex G": (2, mc.boundary_point(convex(), **paper).history),
        "corrector, one machine": (
            3,
            mc.trace_boundary(problem, step=0.2, max_points=1, **paper).history[0],
        ),
    }
    rows = []
    for k, (name, (theorem, history)) in enumerate(histories.items()):
        look = common.line(k)
        ax.semilogy([entry.G for entry in history], **DOTS | look, label=name)
        rows += orders(history, theorem, name)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(title="2, 3. Convergence", xlabel="iteration", ylabel="$G$")
    ax.set_ylim(top=1e4)
    ax.legend(fontsize=6)
    return rows


def convex() -> mc.Problem:
    """Return a system with G = 4 d (1 + 2 d), d = 1 - p, where no Newton step overshoots."""
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    start = 1 - (1 - p) / (4 - 3 * p)
    return mc.Problem(x=x, p=p, ode=x**2 - x, initial=start, equilibrium=0, nominal=0.7)


def trace_improves(problem: mc.Problem, ax: Any, quick: bool) -> list[common.Row]:
    """Theorem 3: the traced polygon nears the boundary as the step shrinks."""
    steps, errors = np.geomspace(0.4, 0.05, 2 if quick else 4), []
    for step in steps:
        points = mc.trace_boundary(
            problem, method="paper", epsilon=1e-7, step=step, max_points=1
        ).points
        middle = (points[1] + points[2]) / 2
        exact = mc.boundary_point(problem.replace(nominal=middle - [0, 0.01]), "p2")
        errors.append(abs(exact.margin - 0.01))
    ax.loglog(steps, errors, **DOTS)
    ax.set_xticks(steps, [f"{step:g}" for step in steps])
    ax.set_xticks([], minor=True)
    ax.set(title="3. Error of the trace", xlabel=r"step $\kappa$", ylabel="error between points")
    return [
        {
            "theorem": 3,
            "quantity": "order of the trace's error in the step",
            "value": slope(steps, errors),
        }
    ]


def closest_point_moves(problem: mc.Problem, axes: Any, quick: bool) -> list[common.Row]:
    """Theorem 4: the closest point is smooth in the nominal value, except between two faces."""

    def closest(system: mc.Problem, nominals: Any, **options: Any) -> Any:
        return np.array(
            [mc.safety_margin(system.replace(nominal=p), **options).point for p in nominals]
        )

    p1 = np.linspace(1.7, 2.3, 2 if quick else 13)
    smooth = closest(problem, [(value, 1.3) for value in p1], starts=1)
    height = np.linspace(0.3, 0.7, 2 if quick else 10)
    jumping = closest(
        mc.load_model("cubic", nominal=[0, 0]), [(0.5, value) for value in height], tol=1e-4
    )
    for ax, moved, points in zip(axes, (p1, height), (smooth, jumping), strict=True):
        for k in range(2):
            ax.plot(
                moved,
                points[:, k],
                "os"[k],
                color=common.line(k)["color"],
                markersize=3.5,
                label=f"$p_{k + 1}$",
            )
        ax.legend(fontsize="small")
    axes[0].set(title="4. One machine", xlabel="nominal $p_1$", ylabel="closest point")
    axes[1].set(title="4. Two faces of a box", xlabel="nominal $p_2$", ylabel="closest point")

    def rate(points: Any, moved: Any) -> float:
        return float(np.linalg.norm(np.diff(points, axis=0), axis=1).max() / (moved[1] - moved[0]))

    jump = np.linalg.norm(np.diff(jumping, axis=0), axis=1).max()
    return [
        {"theorem": 4, "quantity": "greatest rate of the closest point", "value": rate(smooth, p1)},
        {"theorem": 4, "quantity": "jump between two faces", "value": jump},
    ]


def epsilon_matters(problem: mc.Problem, ax: Any, quick: bool) -> list[common.Row]:
    """Theorem 5: the SQP converges, to a margin that is short in proportion to epsilon."""
    far = problem.replace(nominal=[1.9, 1.0])
    epsilons = np.geomspace(1e-2, 1e-4, 2) if quick else np.geomspace(1e-2, 1e-6, 5)
    errors = [MARGIN - mc.safety_margin(far, method="paper", epsilon=e).margin for e in epsilons]
    ax.loglog(epsilons, errors, **DOTS)
    ax.set(title="5. Error of the margin", xlabel=r"$\epsilon$", ylabel="shortfall")
    return [
        {
            "theorem": 5,
            "quantity": "order of the margin's error in epsilon",
            "value": slope(epsilons, errors),
        }
    ]


def run(out: common.Output) -> None:
    """Run the study."""
    problem = mc.load_model("smib")
    figure, axes = common.panels(3, 2, height=2.4)
    rows = falls_linearly(problem, axes[0]) + converges(problem, axes[1])
    rows += trace_improves(problem, axes[2], out.quick)
    rows += closest_point_moves(problem, axes[3:5], out.quick)
    rows += epsilon_matters(problem, axes[5], out.quick)
    out.table("theorems", rows)
    points = [{"panel": ax.get_title()} | row for ax in axes for row in common.drawn(ax)]
    out.table("theorems_points", points, show=False)
    out.figure("theorems", figure)


if __name__ == "__main__":
    common.main(run, __doc__)
