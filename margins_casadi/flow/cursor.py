"""The present state and mode of a hybrid system, and its steps and jumps from there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from margins_casadi._checks import Array, Mask
from margins_casadi.dynamics.hybrid_system import HybridSystem
from margins_casadi.dynamics.mode import HybridState
from margins_casadi.dynamics.regime import Regime
from margins_casadi.dynamics.surface_samples import ON
from margins_casadi.flow.crossings import Crossings, Exit
from margins_casadi.flow.record import Grid, Jump, Stopped
from margins_casadi.flow.scaling import NEGLIGIBLE, Frame
from margins_casadi.flow.stepper import GRID, Output, Stepper
from margins_casadi.flow.surfaces import DRIFT, Resolution, Surfaces
from margins_casadi.flow.transition import Transition
from margins_casadi.numerics.functions import ROUNDOFF
from margins_casadi.numerics.paths import Path, Restriction
from margins_casadi.numerics.subdivision import Subdivision
from margins_casadi.trajectory import Outcome


@dataclass(frozen=True)
class Hybrid:
    """A motion, with its `System.clocks`, each regime's integrator, and `Equations.last_time`."""

    motion: HybridSystem
    clocks: Any
    stepper: Callable[[Regime], Stepper]
    last_time: float

    @property
    def is_forced(self) -> bool:
        """Whether time or a clock drives it."""
        return self.motion.is_timed or bool(len(self.clocks))


@dataclass(frozen=True)
class Accuracy:
    """The integrator's frame and tolerance, and a `span` of time that is typical of the motion."""

    frame: Frame
    rtol: float
    span: float


class Cursor:
    """Starts at a state, in the mode that it has as the equations are written.

    Attributes
    ----------
    risen : ndarray of bool
        The events whose guards are above zero.
    constants : ndarray
        Those of the present `regime`.
    is_enclosed : bool
        False once a search for an exit has run out of cells.
    chatter_crossings : int
        After this many ever slower crossings of a surface, flights from it below `NEGLIGIBLE`
        times the highest count as none. That ends a Zeno sequence in a sliding motion.
    """

    chatter_crossings = 100

    def __init__(self, hybrid: Hybrid, q: Array, point: HybridState, accuracy: Accuracy) -> None:
        self.hybrid, self.q, self.accuracy, self.is_enclosed = hybrid, q, accuracy, True
        self._switches = switches = hybrid.motion.switches
        # The bounds that it has tried to leave at this instant, to no effect. The motion will show.
        self._declined: set[int] = set()
        self._rates: dict[Any, Any] = {}
        self._has_flown = False  # since the last jump
        mode = hybrid.motion.mode_at(point.state, q, point.time, point.mode)
        self.go_to(replace(point, mode=mode))
        self.risen: Any = np.array([it.level(mode.levels) >= ON for it in switches.events], bool)
        self._heights, self._chatter = np.zeros(switches.count), np.zeros(switches.count)
        self._speeds: list[list[float]] = [[] for _ in range(switches.count)]

    def go_to(self, point: HybridState) -> None:
        """Move to a state."""
        self.point, self.regime = point, self.hybrid.motion.regime(point.mode)
        self.stepper = self.hybrid.stepper(self.regime)
        self.constants = point.mode.constants(self.q, point.time)
        self._bounds = self._switches.ends(point.mode.levels, point.mode.active)

    def surfaces(self) -> Surfaces:
        """Return what measures states against the surfaces, as finely as they are resolved here."""
        frame, rtol, span = self.accuracy.frame, self.accuracy.rtol, self.accuracy.span
        sizes = frame.scale + np.abs(self.point.state - frame.centre)
        errors, clocks = rtol * sizes, self.hybrid.clocks
        if len(clocks):
            # A constant rate is integrated exactly, so a window in a clock may be far below rtol.
            exact = clocks[self.regime.has_constant_rate[clocks]]
            rounding = ROUNDOFF * (sizes + np.abs(frame.centre))
            errors[exact] = np.minimum(errors, rounding)[exact]
        resolution = Resolution(sizes, errors, span, self._chatter)
        return Surfaces(self.hybrid.motion, self.q, resolution, self._rates)

    def slack(self, times: Array, states: Array) -> Array:
        """Return how far each state is from each bound of the mode."""
        if len(times) == 1:
            guards = self.regime.guards(states[0], self.point.mode.constants(self.q, times[0]))[
                None
            ]
        else:
            guards = self.regime.guards.along(times - self.point.time, states, self.constants)
        return np.concatenate([guards - self._bounds[0], self._bounds[1] - guards], axis=1)

    def _excursions(self, grid: Grid, bands: Array, count: int) -> Mask:
        """Return which of a grid's first cells may hold an exit that its rows do not show."""
        if not (observable := self.regime.guards.nonlinear):
            return np.zeros(count, dtype=bool)
        (times, states), chosen = grid, observable.outputs
        along = Restriction(observable, Path.through(times, states, count), self.constants)
        below, above = bands.reshape(2, -1)
        lower, upper = (self._bounds[0] - below)[chosen], (self._bounds[1] + above)[chosen]
        found, is_complete = Subdivision().leaving(along, lower, upper, count)
        self.is_enclosed &= is_complete
        return np.asarray(found)

    def keeps_mode(self, states: Array, *, events_only: bool) -> bool:
        """Say whether some states are all within the present mode, or set off no event in it."""
        slack = self.slack(np.full(len(states), self.point.time), states)
        if events_only:
            surfaces = np.array([it.surface for it in self._switches.events], dtype=int)
            if any(self.point.mode.active_on(i) for i in surfaces):
                return False
            slack = slack[:, np.r_[surfaces, surfaces + slack.shape[1] // 2]]
        return bool((slack >= 0).all())

    def call(self, state: Array, length: float, time: float) -> Output:
        """Integrate in the present mode."""
        constants = np.append(self.point.mode.constants(self.q, time), length)
        return self.stepper.advance(state, constants, self.accuracy.frame, self.accuracy.rtol)

    def grid(self, state: Array, start: float, end: float) -> tuple[Output, Array, Array]:
        """Return a `call`'s output, and the times and states that it reached, with its start."""
        output = self.call(state, end - start, start)
        self._declined.clear()
        self._rates.clear()
        times = np.linspace(start, end, GRID + 1)[: len(output.states) + 1]
        return output, times, np.vstack([state, output.states])

    def _finer(self, state: Array, start: float, end: float) -> Grid:
        return self.grid(state, start, end)[1:]

    def crossings(self) -> tuple[Crossings, int | None]:
        """Return what finds the next exit, and any bound of the mode that is being left now."""
        point, surfaces = self.point, self.surfaces()
        slack = self.slack(np.array([point.time]), point.state[None])[0]
        bands = np.tile(surfaces.bands(point), 2)
        errors = surfaces.resolution.errors
        is_transversal = partial(self._is_transversal, surfaces)
        widths = np.fmax(bands, -2 * slack)
        crossings = Crossings(
            self.slack, self._excursions, self._finer, widths, errors, is_transversal, slack > bands
        )
        for column in map(int, np.flatnonzero(slack <= bands)):
            is_upper, i = divmod(column, len(slack) // 2)
            way = 1 if is_upper else -1
            if i >= self._switches.count:
                is_leaving = slack[column] < -bands[column]
            else:
                is_leaving = surfaces.departure(point, i, bands[column]).sign == way
            if is_leaving and column not in self._declined:
                return crossings, column
        return crossings, None

    def _is_transversal(self, surfaces: Surfaces, found: Exit) -> bool:
        point = replace(self.point, state=found.state, time=found.time)
        if (i := found.column % len(self._bounds[0])) >= self._switches.count:
            return False
        return surfaces.departure(point, i, surfaces.bands(point)[i]).is_transversal

    def up_to(self, found: Exit) -> tuple[Output, Array, Array]:
        """Return the motion up to an exit on a grid of its own, which resolves a brief flight."""
        start, time = self.point.state, self.point.time
        if found.time - time < GRID * np.spacing(found.time):
            return Output(start[None][:0]), np.array([time]), start[None]
        output, _, rows = self.grid(start, time, found.time)
        # The equations may be undefined just beyond the surface.
        missing = np.linspace(rows[-1], found.state, GRID + 2 - len(rows))[1:]
        rows = np.vstack([np.vstack([rows, missing])[:-1], found.state])
        times = np.linspace(time, found.time, GRID + 1)
        return replace(output, states=rows[1:], failure=""), times, rows

    def watch(self, times: Array, states: Array) -> None:
        """Keep each guard's highest flight, and check the drift from the active constraints."""
        point, count = self.point, self._switches.count
        guards = self.regime.guards.along(times - point.time, states, self.constants)[:, :count]
        self._heights = np.fmax(self._heights, np.ptp(guards, axis=0))
        active = [it.surface for it in point.mode.active]
        offsets = np.abs(guards - np.round(guards) * self._switches.is_stair)[:, active]
        if active and (offsets - offsets[0] > DRIFT * self.surfaces().bands(point)[active]).any():
            reason = f"at t = {point.time:.4g}: it does not keep to the switch on which it slides"
            raise Stopped(Outcome.SOLVER_FAILURE, reason)

    def begin(self, *, was_constrained: bool, is_continued: bool = False) -> Jump:
        """Return the jump into the first mode. A run that `was_constrained` may have drifted."""
        transition = Transition(self.surfaces(), self.point, self.risen)
        jump = transition.begin(DRIFT if was_constrained else 1.0, is_continued=is_continued)
        self.risen = transition.risen
        return jump

    def rising_bounds(self) -> dict[int, int]:
        """Return, for each event that has not risen, the bound of the mode at which it would."""
        return {
            k: surface + above * len(self._bounds[0])
            for k, (surface, above) in enumerate(self._switches.events)
            if not self.risen[k]
        }

    def due_events(self, besides: int | None = None) -> list[int]:
        """Return the events whose guards are rising through zero now, within their errors."""
        events = self._switches.events
        waiting = {k: it for k, it in self.rising_bounds().items() if events[k].surface != besides}
        due = self._due_bounds(list(waiting.values()))
        return [k for k, it in waiting.items() if it in due]

    def _due_bounds(self, columns: list[int]) -> list[int]:
        """Return those of some bounds of the mode that the run is crossing now."""
        if not columns:
            return []
        point, surfaces, due = self.point, self.surfaces(), []
        slack, bands = (
            self.slack(np.array([point.time]), point.state[None])[0],
            surfaces.bands(point),
        )
        for column in columns:
            is_upper, i = divmod(column, bands.size)
            if abs(slack[column]) <= bands[i]:
                departure = surfaces.departure(point, i, bands[i])
                due += (
                    [column]
                    if departure.is_transversal and (departure.sign > 0) == is_upper
                    else []
                )
        return due

    def _due_switches(self) -> list[int]:
        """Return the bounds at which a switch is due, which may make some event's guard jump."""
        if not self.rising_bounds():
            return []
        surfaces = np.flatnonzero(self._switches.is_switch).tolist()
        return self._due_bounds(
            [i + side * len(self._bounds[0]) for i in surfaces for side in (0, 1)]
        )

    def last_event(self) -> Jump | None:
        """Return the jump of an event that is due at the end of a phase, if there is one."""
        risen = self.risen
        for column in [
            *self._due_switches(),
            *(self.rising_bounds()[k] for k in self.due_events()),
        ]:
            if (jump := self.cross(column)).resets:
                return jump
            self.risen = risen
        return None

    def require_no_touch(self, crossings: Crossings, grid: Grid, found: Exit | None) -> None:
        """Stop the run if an event's guard came up to zero on a grid, and went no further."""
        for event, column in self.rising_bounds().items():
            time = crossings.touch(grid, column, found, has_flown=self._has_flown)
            if time is not None:
                reason = (
                    f"the guard of events[{event}] only touches zero at t = {time:.4g}, so it is "
                    "open whether it fires: give a when= that rises through zero"
                )
                raise Stopped(Outcome.UNDECIDED, reason)
        self._has_flown = True

    def cross(self, column: int) -> Jump:
        """Return the jump through one bound of the mode, or through another that is due first."""
        surfaces, point, rising = self.surfaces(), self.point, self.rising_bounds()
        if own := [k for k, it in rising.items() if it == column]:
            earlier = [
                rising[k] for k in self.due_events(column % len(self._bounds[0])) if k < own[0]
            ]
            others = [it for it in self._due_switches() + earlier if it not in self._declined]
            column = next(iter(others), column)
        if (i := column % len(self._bounds[0])) < self._switches.count:
            speeds = self._speeds[i]
            speeds.append(abs(surfaces.rates(point)[0][i]))
            count = self.chatter_crossings
            is_dying = len(speeds) > count and speeds[-1] < speeds[-3] < speeds[-count]
            self._chatter[i] = NEGLIGIBLE * self._heights[i] * is_dying
        transition = Transition(surfaces, point, self.risen)
        jump, due = transition.cross(column), self.due_events(besides=i)
        if due:
            # This jump may have moved the guard of another event that was due, which would be lost.
            fired, after = [k for k, _ in jump.resets], surfaces.guards(jump.after)
            is_moved = (
                np.abs(after[: self._switches.count])
                > surfaces.bands(point)[: self._switches.count]
            )
            if lost := [
                k for k in due if k not in fired and is_moved[self._switches.events[k].surface]
            ]:
                transition = Transition(surfaces, point, self.risen)
                jump = transition.cross(column, lost)
        self.risen, self._has_flown = transition.risen, False
        if jump.is_idle:
            self._declined.add(column)
        for constraint in jump.after.mode.active:
            self._speeds[constraint.surface], self._chatter[constraint.surface] = [], 0.0
        return jump
