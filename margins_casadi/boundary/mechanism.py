"""Says how recovery is lost, from the runs on the two sides of the boundary."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.edge import orbit_on_edge
from margins_casadi.boundary.grazing import NearMiss, near_miss
from margins_casadi.boundary.orbit import Orbit, Shooting
from margins_casadi.boundary.separation import chart_of, have_parted, separation_point
from margins_casadi.boundary.space import unit
from margins_casadi.dynamics.branch import BranchEnd
from margins_casadi.dynamics.chart import Chart
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.results import Mechanism
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator

# Two passages are of one orbit if they are this close, as a share of the motion.
_SAME_ORBIT = 0.05
# Tracking the edge takes about a hundred runs, which is worth it up to this many states.
_MOST_TRACKED = 20
# A run needs this many rows to show where it slows down.
_FEWEST_ROWS = 3
# As shares of the motion: an equilibrium this near the operating point is that point, and two
# this near each other are one.
_AT_REST, _SAME_EQUILIBRIUM = 1e-3, 1e-6
# A run has passed a saddle if it came within this share of the operating point's distance to it.
_PASSED = 0.5
# Two runs leave on opposite sides if the one that recovers moves out less than this share as far.
_LEFT_BEHIND = 0.5
# In the plane, an unstable orbit attracts in reversed time.
_PLANAR = 2
# The saddle's place is printed for up to this many states.
_MOST_PRINTED = 4


def identify(simulator: Simulator, inside: Run, outside: Run) -> Mechanism:
    """Return the mechanism, or say that it is unidentified."""
    verdict, found = outside.verdict, None
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        if verdict.cause in ("fold", "unstable"):
            return _at_operating_point(simulator, outside)
        if (miss := near_miss(simulator, inside, outside)) is not None and miss.graze:
            return _grazing(simulator, miss, outside)
        if min(outside.t.size, inside.t.size) >= _FEWEST_ROWS:
            found = _saddle(simulator, inside, outside)
            if found is None and simulator.model.settles and verdict.cause != "limit":
                found = _periodic_orbit(simulator, inside, outside)
    if verdict.cause == "limit":
        how = f"by a StaysWithin limit: {verdict.reason}"
        if found is None:
            return Mechanism(kind="limit", description=how)
        return replace(found, kind="limit", description=f"{how}, after passing a saddle")
    if found is None and verdict.cause == "singularity":
        return Mechanism(kind="singularity", description=f"as {verdict.reason}")
    unknown = f"in a way that is unidentified; just outside, {verdict.reason}"
    return found or Mechanism(kind="unidentified", description=unknown)


def _grazing(simulator: Simulator, miss: NearMiss, outside: Run) -> Mechanism:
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


def _at_operating_point(simulator: Simulator, run: Run) -> Mechanism:
    model, end = simulator.model, run.point
    point = model.point(end.unknowns, end.p) if isinstance(end, BranchEnd) else end
    linear, chart = model.least_stable(point)
    value, (right, _) = linear.leading, linear.mode()
    right, oscillates = chart.push(right)[: model.nx], abs(value.imag) > 0
    mode = unit(np.abs(right) if oscillates else right.real)
    how = f"turns unstable{f' at {abs(value.imag):.4g} rad per unit time' if oscillates else ''}"
    return Mechanism(
        kind=run.verdict.cause,
        description=f"as the operating point {'folds' if isinstance(end, BranchEnd) else how}",
        equilibrium=chart.origin[: model.nx],
        eigenvalue=value,
        mode=mode,
    )


def _saddle(simulator: Simulator, inside: Run, outside: Run) -> Mechanism | None:
    """Find an equilibrium with one unstable mode that the two runs leave on opposite sides."""
    chart = chart_of(simulator, inside)
    nx, rest = chart.nx, chart.project(inside.operating.equilibrium)
    row, _, sizes = separation_point(simulator, inside, outside)
    times = outside.t[: row + 2]
    together, lost = chart.project(inside.at(times)), chart.project(outside.states[: row + 2])
    for state in _equilibria(chart, _slow_states(times, together, sizes, row), rest, sizes):
        linear = Linearisation(chart.jacobian(state), nx)
        if not linear.is_saddle():
            continue
        rate, (right, left) = linear.leading.real, (v.real for v in linear.mode())
        left = left[:nx]
        # Nearness counts in the states that excite the mode; a slow bystander may lag far behind.
        gaps = np.abs(np.vstack([rest, together]) - state)[:, :nx] @ np.abs(left)
        # Up to where they part, the lost run moves out along the mode and the other does not.
        lost_end, kept_end = (np.array([lost[-1], together[-1]]) - state)[:, :nx] @ left
        side = np.sign(lost_end - kept_end)
        is_left = side * lost_end > 0 and side * kept_end < _LEFT_BEHIND * side * lost_end
        if is_left and gaps[1:].min() < _PASSED * gaps[0]:
            return _saddle_at(simulator, chart.lift(state), rate, side * chart.push(right))
    return None


def _slow_states(times: Array, path: Array, sizes: Array, row: int) -> list[Array]:
    """Guess where a saddle is, from a path that leaves it at `row`."""
    speed = np.linalg.norm(np.diff(path[:, : sizes.size], axis=0) / sizes, axis=1) / np.diff(times)
    speed = np.pad(np.nan_to_num(speed, nan=np.inf), 1, constant_values=np.inf)
    slow = np.flatnonzero((speed[1:-1] <= speed[:-2]) & (speed[1:-1] <= speed[2:]))
    guesses = [path[i] for i in sorted(slow, key=lambda i: speed[i + 1])[:4]]
    # Lightly damped runs circle the saddle, so their mean is a better guess than any one state.
    return guesses + [path[int(share * row) :].mean(axis=0) for share in (0.5, 0.8)]


def _equilibria(chart: Chart, guesses: list[Array], rest: Array, sizes: Array) -> Iterator[Array]:
    """Yield each equilibrium that a guess leads to once, but for the operating point."""

    def apart(one: Array, other: Array) -> float:
        return float(np.abs((one - other)[: chart.nx] / sizes).max())

    found: list[Array] = []
    for guess in guesses:
        state = chart.equilibrium(guess)
        if state is None or apart(state, rest) < _AT_REST:
            continue
        if not any(apart(state, other) < _SAME_EQUILIBRIUM for other in found):
            found.append(state)
            yield state


def _saddle_at(simulator: Simulator, state: Array, rate: float, mode: Array) -> Mechanism:
    nx = simulator.model.nx
    where = np.array2string(state[:nx] + 0.0, precision=4, suppress_small=True)
    place = f" at {where}" if nx <= _MOST_PRINTED else ""
    name = simulator.problem.state_names[int(np.argmax(np.abs(mode[:nx])))]
    how = f"whose unstable mode (rate {rate:.4g}) is largest in {name}"
    return Mechanism(
        kind="saddle",
        description=f"by passing a saddle{place}, {how}",
        equilibrium=state[:nx],
        eigenvalue=complex(rate),
        mode=unit(mode[:nx]),
    )


def _periodic_orbit(simulator: Simulator, inside: Run, outside: Run) -> Mechanism | None:
    """Find an orbit that the two runs leave on opposite sides, or that only the lost one has."""
    row, _, sizes = separation_point(simulator, inside, outside)
    ghost, cycle = inside.verdict.slowest, outside.verdict.slowest
    if ghost is not None and cycle is not None and not have_parted(inside, outside):
        # The run that recovers all but stops where the other does stop.
        apart = np.abs(ghost.amplitudes - cycle.amplitudes) / sizes
        if outside.verdict.cause == "cycle" and apart.max() < _SAME_ORBIT:
            how = f"as a periodic orbit of period {cycle.period:.4g} appears, and catches the run"
            return Mechanism(kind="periodic_orbit", description=how, eigenvalue=0j)
        row = outside.t.size
    for orbit in _orbits(simulator, inside, outside, row, sizes):
        if orbit is not None and orbit.multiplier > 1:
            return Mechanism(
                kind="periodic_orbit",
                description=f"by passing an unstable periodic orbit, of period {orbit.period:.4g}",
                eigenvalue=complex(np.log(orbit.multiplier) / orbit.period),
            )
    return None


def _orbits(
    simulator: Simulator, inside: Run, outside: Run, row: int, sizes: Array
) -> Iterator[Orbit | None]:
    """Yield what each way of finding an orbit gives for runs that part at `row`, cheapest first."""
    chart, point = chart_of(simulator, inside), inside.operating
    segments = simulator.segments(simulator.model.after, point, inside.states[0], inside.rtol)
    shooting, times = Shooting(chart, segments, sizes), outside.t[: row + 1]
    times = times[times <= inside.t[-1]]
    yield shooting.along(times, chart.project(outside.states[: times.size]))
    if chart.nx == _PLANAR:
        yield shooting.backwards(chart.project(inside.at(times[-1:] / 2)[0]), float(inside.t[-1]))
    if outside.verdict.cause == "cycle" and chart.nx <= _MOST_TRACKED and row < outside.t.size:
        pair = np.array([inside.at(outside.t[row : row + 1])[0], outside.states[row]])
        cycle = outside.verdict.slowest
        time = cycle.period if cycle else times[-1]
        yield orbit_on_edge(simulator, point, chart, pair, sizes, time)
