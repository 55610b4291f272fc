"""Describes the invariant set or the bifurcation by which recovery is lost."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.recurrence import RecurrenceFinder
from margins_casadi.boundary.grazing import NearMiss
from margins_casadi.boundary.norm import unit
from margins_casadi.boundary.orbit import OrbitFinder
from margins_casadi.boundary.separation import Separation, chart_of
from margins_casadi.dynamics.branch import BranchEnd
from margins_casadi.flow.scaling import NEGLIGIBLE
from margins_casadi.numerics.functions import SQRT_EPSILON
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.results import Mechanism
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator


def grazing(simulator: Simulator, miss: NearMiss, outside: Run) -> Mechanism:
    """Describe a switch or an event that one run grazes."""
    what = f"events[{miss.jump.resets[0][0]}]" if miss.jump.resets else "a switch"
    phase = miss.replay.phase
    where = (
        f" of phase {phase + 1} of the disturbance" if phase < len(simulator.model.phases) else ""
    )
    does = "misses" if miss.replay.run is outside else "meets"
    how = f"just outside, the run {does} it, and {outside.verdict.reason}"
    return Mechanism(
        kind="grazing", description=f"by grazing {what} at t = {miss.time:.4g}{where}: {how}"
    )


def bifurcation(simulator: Simulator, run: Run, kind: str) -> Mechanism:
    """Describe the critical mode of an operating point that has folded or turned unstable."""
    model, end = simulator.model, run.point
    point = model.point(end.unknowns, end.p) if isinstance(end, BranchEnd) else end
    linear, chart = model.least_stable(point)
    value, (right, _) = linear.leading, linear.mode()
    right, oscillates = chart.push(right)[: model.nx], abs(value.imag) > 0
    how = f"turns unstable{f' at {abs(value.imag):.4g} rad per unit time' if oscillates else ''}"
    return Mechanism(
        kind=kind,
        description=f"as the operating point {'folds' if isinstance(end, BranchEnd) else how}",
        equilibrium=chart.origin[: model.nx],
        eigenvalue=value,
        mode=unit(np.abs(right) if oscillates else right.real),
    )


def saddle(simulator: Simulator, inside: Run, outside: Run) -> Mechanism | None:
    """Find an equilibrium with one unstable mode that the two runs leave on opposite sides."""
    chart = chart_of(simulator, inside)
    if (model := simulator.model).after in model.sliding_systems:
        # The equations of a pseudo-equilibrium do not hold beside its surface.
        chart = replace(chart, system=model.hybrid_system(model.after).at(model.last_time))
    nx, rest = chart.nx, chart.project(inside.operating.equilibrium)
    row, _, sizes = Separation(simulator, inside, outside).on_grid
    times, seen = outside.t[: row + 2], [rest]
    together, lost = chart.project(inside.at(times)), chart.project(outside.states[: row + 2])
    for guess in _slow_states(times, together, sizes, row):
        if (state := chart.equilibrium(guess)) is None:
            continue
        if np.abs((state - np.array(seen))[:, :nx] / sizes).max(axis=1).min() < NEGLIGIBLE:
            continue
        seen.append(state)
        if not (linear := Linearisation(chart.jacobian(state), nx)).is_saddle():
            continue
        rate, (right, left) = linear.leading.real, (v.real for v in linear.mode())
        # Distance counts only in the states that excite the mode, since slow ones may lag far
        # behind.
        gaps = np.abs(np.vstack([rest, together]) - state)[:, :nx] @ np.abs(left[:nx])
        # Up to their separation, the lost run moves out along the mode at least twice as far.
        lost_end, kept_end = (np.array([lost[-1], together[-1]]) - state)[:, :nx] @ left[:nx]
        side = np.sign(lost_end - kept_end)
        if max(0, 2 * side * kept_end) < side * lost_end and 2 * gaps[1:].min() < gaps[0]:
            state[:nx] *= np.abs(state[:nx]) > SQRT_EPSILON * sizes
            return _saddle_at(simulator, chart.lift(state), rate, side * chart.push(right))
    return None


def _slow_states(times: Array, path: Array, sizes: Array, row: int) -> list[Array]:
    """Guess where a saddle is, from a path that leaves it at `row`."""
    speed = np.linalg.norm(np.diff(path[:, : sizes.size], axis=0) / sizes, axis=1) / np.diff(times)
    speed = np.pad(np.nan_to_num(speed, nan=np.inf), 1, constant_values=np.inf)
    slow = np.flatnonzero((speed[1:-1] <= speed[:-2]) & (speed[1:-1] <= speed[2:]))
    guesses = [path[i] for i in sorted(slow, key=lambda i: speed[i + 1])[:4]]
    # Lightly damped runs circle the saddle, so their mean is a better guess than any one state.
    return guesses + [path[int(fraction * row) :].mean(axis=0) for fraction in (0.5, 0.8)]


def _saddle_at(simulator: Simulator, state: Array, rate: float, mode: Array) -> Mechanism:
    nx = simulator.model.nx
    where = np.array2string(
        state[:nx] + 0.0, precision=4, suppress_small=bool(np.abs(state[:nx]).max() > 0.01)
    )
    place = f" at {where}" if nx <= 4 else ""
    name = simulator.problem.state_names[int(np.argmax(np.abs(mode[:nx])))]
    how = f"whose unstable mode (rate {rate:.4g}) is largest in {name}"
    return Mechanism(
        kind="saddle",
        description=f"by passing a saddle{place}, {how}",
        equilibrium=state[:nx],
        eigenvalue=complex(rate),
        mode=unit(mode[:nx]),
    )


def periodic_orbit(
    simulator: Simulator, inside: Run, outside: Run, *, ends_on_cycle: bool
) -> Mechanism | None:
    """Find an orbit that the two runs leave on opposite sides, or a fold of cycles."""
    separation = Separation(simulator, inside, outside)
    row, _, sizes = separation.on_grid
    ghost, cycle = inside.verdict.slowest, outside.verdict.slowest
    if ghost is not None and cycle is not None and not separation.is_recorded:
        # Before a fold of cycles, the run that recovers almost stops where the other does stop.
        apart = np.abs(ghost.amplitudes - cycle.amplitudes) / sizes
        if ends_on_cycle and apart.max() < RecurrenceFinder.close_miss:
            how = f"as a periodic orbit of period {cycle.period:.4g} appears, and catches the run"
            return Mechanism(kind="periodic_orbit", description=how, eigenvalue=0j)
        row = outside.t.size
    finder = OrbitFinder(simulator, inside, sizes)
    for orbit in finder.candidates(outside, row, may_track=ends_on_cycle):
        if orbit is not None and orbit.multiplier > 1:
            return Mechanism(
                kind="periodic_orbit",
                description=f"by passing an unstable periodic orbit, of period {orbit.period:.4g}",
                eigenvalue=complex(np.log(orbit.multiplier) / orbit.period),
            )
    return None
