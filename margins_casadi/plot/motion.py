"""Plots of trajectories."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.interpolate import PchipInterpolator, make_interp_spline

from margins_casadi._checks import Array
from margins_casadi.criteria import Settles
from margins_casadi.designs import Design
from margins_casadi.dynamics.chart import Chart
from margins_casadi.integrator import Integrator
from margins_casadi.methods.searches import boundary_point, safety_margin
from margins_casadi.plot import style
from margins_casadi.plot.parameters import trace_in
from margins_casadi.plot.subject import problem_of, weakest
from margins_casadi.problem import Event, Problem
from margins_casadi.results import Result
from margins_casadi.sensitivity.simulate import simulate
from margins_casadi.trajectory import Trajectory
from margins_casadi.verdicts.simulator import Simulator

# The most that peaks between the rows add to a well resolved oscillation's range.
_PEAKS_ADD = 0.03
_EVENT: dict[str, Any] = {"marker": "D", "markersize": 3, "linestyle": ""}


def _smooth(run: Trajectory, values: Array) -> tuple[Array, Array]:
    """Interpolate values at a run's times, since its grid is coarse to the eye."""
    pieces = np.split(np.arange(run.t.size), _rows_of_events(run) + 1)
    curves = [
        _interpolated(run.t[rows], values[rows], run.recovered) for rows in pieces if rows.size
    ]
    times, smooth = zip(*curves or [(run.t, values)], strict=True)
    return np.concatenate(times), np.concatenate(smooth)


def _interpolated(t: Array, values: Array, is_calm: bool) -> tuple[Array, Array]:
    if t.size < 4 or not np.isfinite(values).all():
        return t, values
    times = np.interp(np.arange(0, t.size - 0.9, 1 / 6), np.arange(t.size), t)
    # A spline finds the peaks between the rows, but rings next to an escape or a sudden rise.
    if is_calm:
        smooth = np.asarray(make_interp_spline(t, values)(times))
        if (np.ptp(smooth, axis=0) <= (1 + _PEAKS_ADD) * np.ptp(values, axis=0)).all():
            return times, smooth
    return times, np.asarray(PchipInterpolator(t, values)(times))


def _rows_of_events(run: Trajectory) -> Any:
    """Return the row just before each event or switch that comes after the disturbance."""
    return np.unique(np.searchsorted(run.t, [it.t for it in run.events if it.t >= 0]).astype(int))


def _mark_events(ax: Axes, run: Trajectory, across: Array, up: Array, colour: Any) -> bool:
    """Mark a run's events on its curve, and say if it has any."""
    rows = _rows_of_events(run)
    if rows.size:
        ax.plot(across[rows], up[rows], color=colour, **_EVENT)
    return bool(rows.size)


def _events_entry(is_marked: bool) -> list[tuple[Any, str]]:
    return [(Line2D([], [], color="black", **_EVENT), "event or switch")] if is_marked else []


def _simulated(
    problem: Problem,
    p: Array,
    with_sensitivities: bool = False,
    integrator: Integrator | None = None,
) -> Trajectory:
    run = simulate(problem, p, with_sensitivities, integrator=integrator)
    if not run.t.size:
        raise ValueError(f"there is no trajectory to draw at {p}: {run.reason}")
    return run


def sensitivities(
    problem: Problem,
    values: Any = None,
    *,
    state: int | str = 0,
    parameter: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the sensitivity of one state to one parameter against time.

    Parameters
    ----------
    problem : Problem
        The system.
    values : array_like or mapping, optional
        Parameter values, a line each, or a mapping of labels to them. Default: the nominal one.
    state, parameter : int or str, default 0
        By position or by name.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    i = style.index("state", state, problem.state_names)
    j = style.index("parameter", parameter, problem.names)
    runs = [(label, _simulated(problem, p, True)) for label, p in style.labelled(problem, values)]
    ax, entries, is_marked = style.axes(ax), [], False
    for k, (label, run) in enumerate(runs):
        assert run.sensitivities is not None
        (line,) = ax.plot(*_smooth(run, run.sensitivities[:, i, j]), **style.line(k))
        is_marked |= _mark_events(ax, run, run.t, run.sensitivities[:, i, j], line.get_color())
        entries.append((line, label))
    name = f"\u2202 {problem.state_names[i]} / \u2202 {problem.names[j]}"
    ax.set(xlabel="time after the disturbance", ylabel=style.text(name), xlim=(0, None))
    style.legend(ax, entries + _events_entry(is_marked))
    return ax


def two_sides(
    problem: Problem | Mapping[Any, Problem],
    result: Result | Design,
    *,
    state: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one state against time on either side of the boundary: the evidence for a result.

    Parameters
    ----------
    problem : Problem
        The system. For a design of several disturbances, their mapping.
    result : Result or Design
        A converged result, whose ``point`` and ``outside`` are simulated with its integrator.
        Each is labelled with the outcome that it then has. A design shows its weakest disturbance.
    state : int or str, optional
        By position or by name. The default is the first of the states that part the most.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    problem, result = problem_of(problem, result), weakest(result)
    point, integrator = style.require_converged(result), style.integrator_of(result)
    inside, outside = _simulated(problem, point, integrator=integrator), None
    if result.outside is not None:
        outside = simulate(problem, result.outside, integrator=integrator)
    if state is None:
        state = _most_parted(inside, outside) if outside is not None and outside.t.size else 0
    i, ax = style.index("state", state, problem.state_names), style.axes(ax)
    (kept,) = ax.plot(*_smooth(inside, inside.x[:, i]), color=style.BLUE)
    entries: list[tuple[Any, str]] = [(kept, f"just inside: {_fate(inside)}")]
    shown, end = inside.x[:, i], inside.t[-1]
    is_marked = _mark_events(ax, inside, inside.t, inside.x[:, i], style.BLUE)
    if outside is not None:
        is_marked |= _mark_events(ax, outside, outside.t, outside.x[:, i], style.VERMILION)
        (lost,) = ax.plot(*_smooth(outside, outside.x[:, i]), color=style.VERMILION, linestyle="--")
        entries.append((lost, f"just outside: {_fate(outside)}"))
        # An escape would flatten everything else.
        near = np.abs(outside.x[:, i] - shown.mean()) <= 1.3 * np.ptp(shown)
        shown = np.r_[shown, outside.x[near, i]]
        end = min(end, 2.5 * outside.t[near][-1]) if near.any() else end
    if (
        result.mechanism
        and result.mechanism.equilibrium is not None
        and result.mechanism.kind in ("saddle", "limit")
    ):
        level = result.mechanism.equilibrium[i]
        entries.append((ax.axhline(level, color="grey", linestyle=":", linewidth=1), "saddle"))
    ax.set(xlabel="time after the disturbance", ylabel=style.text(problem.state_names[i]))
    ax.set(xlim=(0, end or None), ylim=tuple(style.around(shown[:, None], 0.05)[0]))
    style.legend(ax, entries + _events_entry(is_marked))
    return ax


def _fate(run: Trajectory) -> str:
    outcome = "recovers" if run.recovered else run.outcome.replace("_", " ")
    return outcome if run.t.size else f"{outcome}, as {style.text(run.reason)}"


def _most_parted(inside: Trajectory, outside: Trajectory) -> int:
    """Return the state that ends furthest beyond the range it keeps to when it recovers."""
    beyond = np.maximum(outside.x[-1] - inside.x.max(axis=0), inside.x.min(axis=0) - outside.x[-1])
    return int(np.argmax(beyond >= 0.3 * beyond.max()))


def phase_portrait(
    problem: Problem,
    values: Any = None,
    *,
    limits: Any = None,
    trajectories: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw, for a system with two states, the boundary of the equilibrium's basin.

    For each parameter value, a circle marks the state after the disturbance and a cross the
    equilibrium. The basin's boundary is traced by simulation.

    Parameters
    ----------
    problem : Problem
        A problem with two states.
    values : array_like or mapping, optional
        Parameter values, a colour each, or a mapping of labels to them. Default: the nominal one.
    limits : ((left, right), (bottom, top)), optional
        By default a frame around the motion, widened until it holds some of the boundary.
    trajectories : bool, default True
        Also draw the motion.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    if len(problem.state_names) != 2:
        raise ValueError(
            f"a phase portrait needs exactly 2 states, but the problem has "
            f"{len(problem.state_names)}: use plot.two_sides"
        )
    labels, points = zip(*style.labelled(problem, values), strict=True)
    runs = [_simulated(problem, p) for p in points]
    basins = [_basin_problem(problem, run.p) for run in runs]
    box = _basin_window(basins[0], runs) if limits is None else style.window(limits)
    ax, entries, is_marked = style.axes(ax), list[tuple[Any, str]](), False
    for k, (label, run, basin) in enumerate(zip(labels, runs, basins, strict=True)):
        look = style.line(k)
        for piece in _basin_boundary(basin, box):
            ax.plot(*piece.T, **look, linewidth=1.4)
        if trajectories:
            ax.plot(*_smooth(run, run.x)[1].T, color=look["color"], linewidth=0.6, alpha=0.8)
            is_marked |= _mark_events(ax, run, run.x[:, 0], run.x[:, 1], look["color"])
        ax.plot(*basin.nominal, "+", color=look["color"])
        ax.plot(*run.x[0], "o", color=look["color"], markerfacecolor="white", markersize=5)
        entries.append((Line2D([], [], **look), label if values is not None else "basin boundary"))
    start = Line2D([], [], color="black", marker="o", markerfacecolor="white", markersize=5, ls="")
    rest = Line2D([], [], color="black", marker="+", ls="")
    style.frame(ax, box, problem.state_names)
    entries += [(start, "after the disturbance"), (rest, "equilibrium")]
    style.legend(ax, entries + _events_entry(is_marked))
    return ax


def _basin_problem(problem: Problem, p: Array) -> Problem:
    """Return the problem whose parameters are the initial state: its region is the basin."""
    simulator = Simulator.of(problem, None)
    model, point = simulator.model, simulator.run(p, 1e-6).operating
    start, recovery = type(problem.x).sym("start", 2), problem.recovery

    def fixed(expression: Any) -> Any:
        constants = ca.vertcat(problem.p, problem.c)
        return ca.substitute(type(start)(expression), constants, type(start)(ca.DM(point.q)))

    if not isinstance(recovery, Settles):
        horizon = None if recovery.horizon is None else float(point.times[-1])
        recovery = replace(recovery, expr=fixed(recovery.expr), horizon=horizon)
    elif recovery.of is not None:
        recovery = replace(recovery, of=fixed(recovery.of))
    rest = Chart.whole(model.after, point.q, point.equilibrium).equilibrium(point.equilibrium)
    rest = point.equilibrium if rest is None else rest
    return Problem(
        x=problem.x,
        z=problem.z,
        p=start,
        t=problem.t,
        events=[Event(when=fixed(it.when), reset=fixed(it.reset)) for it in problem.events],
        ode=fixed(problem.ode),
        alg=fixed(problem.alg),
        initial=start,
        equilibrium=rest[:2],
        z_guess=rest[2:],
        nominal=rest[:2],
        recovery=recovery,
    )


def _basin_window(basin: Problem, runs: Sequence[Trajectory]) -> Array:
    seen = np.vstack([basin.nominal, *(run.x if run.recovered else run.x[:1] for run in runs)])
    nearest = safety_margin(basin, tol=1e-2, starts=1, error_on_fail=False)
    if nearest.converged:
        seen = np.vstack([seen, basin.nominal + nearest.margin, basin.nominal - nearest.margin])
    return style.around(seen, 0.5)


def _basin_boundary(basin: Problem, box: Array) -> list[Array]:
    """Trace each piece of the boundary that a fan of rays from the equilibrium meets."""
    wide = style.around(np.vstack([box.T, basin.nominal]), 0.01)
    size, pieces = np.ptp(wide, axis=1), list[Array]()
    bounded = basin.replace(bounds=tuple(wide.T))
    for angle in np.arange(8) * np.pi / 4 + 0.1:
        direction = size * np.array([np.cos(angle), np.sin(angle)])
        hit = boundary_point(bounded, direction, tol=2e-2, error_on_fail=False).point
        if hit is not None and all(np.hypot(*((c - hit) / size).T).min() > 0.05 for c in pieces):
            curve = trace_in(basin, wide, direction)
            pieces += [curve.points] if len(curve.points) else []
    return pieces
