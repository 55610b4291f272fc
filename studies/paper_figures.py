"""The paper's Figures 1 to 3, for its one-machine example.

The paper does not print the highlighted parameter values, so these are ours.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.patches import Circle
from scipy.interpolate import make_interp_spline

import margins_casadi as mc
from margins_casadi import plot
from margins_casadi.plot.contours import draw_g, g_grid
from studies.helpers import common

WINDOW = ((1.5, 2.3), (1.1, 1.9))


def bisected_boundary(problem: mc.Problem, count: int) -> Any:
    """Find the boundary at several p1 by plain bisection in p2, which uses no G."""
    found = []
    for p1 in np.linspace(1.53, 2.27, count):
        low, high = 1.1, min(1.9, 0.95 * p1)
        while high - low > 1e-5:
            middle = (low + high) / 2
            run = mc.simulate(problem, [p1, middle], integrator=mc.Integrator(rtol=1e-8))
            low, high = (middle, high) if run.recovered else (low, middle)
        found.append([p1, low])
    return np.array(found)


def mark(ax: Any, values: dict[str, Any]) -> None:
    """Circle parameter values in the colours of their lines."""
    for k, p in enumerate(values.values()):
        ax.plot(
            *p, "o", color=common.line(k)["color"], markerfacecolor="white", markersize=5, zorder=5
        )


def figure_1(out: common.Output, problem: mc.Problem, curve: mc.Curve) -> None:
    """Draw the region, the boundary and the margin; and three states with their basins."""
    result, bisected = mc.safety_margin(problem), bisected_boundary(problem, 2 if out.quick else 12)
    on = mc.boundary_point(problem.replace(nominal=[2.1, 1.4]), "p2").point
    values = {"inside": np.array([2.1, 1.4]), "on": on, "outside": np.array([2.1, 1.82])}
    figure, (left, right) = common.panels(2, height=3.5)
    plot.region(problem, curve=curve, limits=WINDOW, ax=left)
    left.plot(*bisected.T, "x", color=common.PURPLE, markersize=6, zorder=1.5)
    mark(left, values)
    legend = left.get_legend()
    labels = [text.get_text() for text in legend.get_texts()]
    crosses = left.plot([], [], "x", color=common.PURPLE)
    left.legend([*legend.legend_handles, *crosses], [*labels, "bisection"], fontsize="small")
    inset = left.inset_axes((0.62, 0.015, 0.34, 0.32), xticks=[], yticks=[])
    plot.region(problem, result, curve=curve, limits=((1.89, 1.91), (1.49, 1.51)), ax=inset)
    inset.get_legend().remove()
    inset.set(xlabel="", ylabel="", aspect="equal")
    inset.text(
        0.5, 0.04, f"margin {result.margin:.5f}", transform=inset.transAxes, ha="center", size=7
    )
    left.indicate_inset_zoom(inset, edgecolor="grey")
    left.set(title="(a) Parameter space", xlabel="$p_1$", ylabel="$p_2$")
    shown = {"on": on} if out.quick else values
    plot.phase_portrait(
        problem, shown, limits=((-1.4, 3.2), (-1.4, 3.2)), trajectories=False, ax=right
    )
    right.set(title="(b) States and basin boundaries", xlabel="$x_1$", ylabel="$x_2$")
    right.get_legend().set_loc("upper right")
    out.figure("figure_1", figure)

    assert result.point is not None
    order = np.argsort(curve.points[:, 0])
    traced = np.interp(bisected[:, 0], *curve.points[order].T)
    summary = {"margin": result.margin, "p1": result.point[0], "p2": result.point[1]}
    out.table("figure_1", [summary | {"trace - bisection": np.abs(traced - bisected[:, 1]).max()}])
    rows = [{"set": "trace", "p1": a, "p2": b} for a, b in curve.points]
    rows += [{"set": "bisection", "p1": a, "p2": b} for a, b in bisected]
    for name, p in values.items():
        start = mc.simulate(problem, p).x[0]
        rows.append({"set": name, "p1": p[0], "p2": p[1], "x1": start[0], "x2": start[1]})  # type: ignore[index]
    out.table("figure_1a", rows, show=False)
    out.table("figure_1b", common.drawn(right), show=False)


def figure_2(out: common.Output, problem: mc.Problem, curve: mc.Curve) -> None:
    """Draw contours of G, and a sensitivity that grows as the boundary nears."""
    values = {f"p\N{SUBSCRIPT TWO} = {p2}": [1.9, p2] for p2 in (1.35, 1.45, 1.49)}
    figure, (left, right) = common.panels(2)
    grid = g_grid(problem, np.array(WINDOW), 5 if out.quick else 25)
    draw_g(problem, grid, curve, left)
    mark(left, values)
    left.set(title="(a) Contours of $G$", xlabel="$p_1$", ylabel="$p_2$")
    plot.sensitivities(problem, values, state=0, parameter=1, ax=right)
    right.set(
        title="(b) Sensitivity at $p_1 = 1.9$", xlim=(0, 25), xlabel="time after the fault (s)"
    )
    right.set_ylabel(r"$\partial x_1 / \partial p_2$")
    out.figure("figure_2", figure)
    rows = [{"p1": a, "p2": b, "G": g} for (a, b), g in zip(grid.points, grid.values, strict=True)]
    out.table("figure_2a", rows, show=False)
    out.table("figure_2b", common.drawn(right), show=False)


def figure_3(out: common.Output, problem: mc.Problem) -> None:
    """Draw a run that passes the saddle, and how its sensitivity grows while it is there."""
    result = mc.boundary_point(problem, "p2", tol=1e-2)
    assert result.mechanism is not None and result.mechanism.equilibrium is not None
    saddle, rate = result.mechanism.equilibrium, np.real(result.mechanism.eigenvalue or 0)
    run = mc.simulate(problem, result.point, sensitivities=True)
    assert run.sensitivities is not None
    norm = np.abs(run.sensitivities).sum(axis=(1, 2))
    near = run.t[np.linalg.norm(run.x - saddle, axis=1) < 0.25]

    figure, (left, right) = common.panels(2)
    plot.phase_portrait(
        problem, limits=((0.2, 2.9), (-1.1, 1.5)), values=result.point, trajectories=False, ax=left
    )
    left.get_legend().remove()
    path = make_interp_spline(run.t, run.x)
    left.plot(*path(np.linspace(0, 30, 900)).T, color=common.VERMILION, linewidth=1.2)
    for time in (0.5, 12.5):
        arrow = {"arrowstyle": "-|>", "color": common.VERMILION, "shrinkA": 0, "shrinkB": 0}
        left.annotate("", tuple(path(time + 0.05)), tuple(path(time)), arrowprops=arrow)
    left.plot(*run.x[0], "o", color=common.VERMILION, markerfacecolor="white", markersize=5)
    left.annotate("fault cleared", tuple(run.x[0]), xytext=(7, 2), textcoords="offset points")
    left.text(2.55, -0.85, "basin boundary", color=common.BLUE, ha="right")
    left.add_patch(Circle(tuple(saddle), 0.25, color="grey", alpha=0.2, linewidth=0))
    left.plot(*saddle, "kx")
    left.annotate("saddle", tuple(saddle), xytext=(7, 4), textcoords="offset points")
    left.set(title="(a) Passage by the saddle", xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    right.axvspan(near[0], near[-1], color="grey", alpha=0.2, linewidth=0, label="near the saddle")
    right.semilogy(run.t, norm, color=common.BLUE, label="trajectory")
    growth = 3 * np.interp(near[0], run.t, norm) * np.exp(rate * (near - near[0]))
    right.semilogy(
        near, growth, "k--", linewidth=1, label=f"slope of the unstable mode, {rate:.3f}/s"
    )
    right.set(title="(b) Norm of the sensitivity", xlabel="time after the fault (s)", xlim=(0, 30))
    right.set_ylabel(r"$\|\partial x / \partial p\|_1$")
    right.legend(fontsize="small", loc="lower right")
    out.figure("figure_3", figure)
    rows = [
        {"t": t, "x1": x[0], "x2": x[1], "norm": n}
        for t, x, n in zip(run.t, run.x, norm, strict=True)
    ]
    out.table("figure_3", rows, show=False)


def run(out: common.Output) -> None:
    """Run the study."""
    problem = mc.load_model("smib")
    curve = mc.trace_boundary(
        problem.replace(bounds=np.transpose(WINDOW)), step=0.1 if out.quick else 0.04
    )
    figure_1(out, problem, curve)
    figure_2(out, problem, curve)
    figure_3(out, problem)


if __name__ == "__main__":
    common.main(run, __doc__)
