"""What happens at one instant on a surface: resets, and the choice of the next mode."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.mode import HybridState
from margins_casadi.dynamics.sliding import FIRST_ORDER, SECOND_ORDER
from margins_casadi.dynamics.surface_samples import ON
from margins_casadi.dynamics.switches import ActiveConstraint
from margins_casadi.flow.record import Jump, Stopped
from margins_casadi.flow.surfaces import DRIFT, Departure, Surfaces
from margins_casadi.numerics.functions import SQRT_EPSILON
from margins_casadi.trajectory import Outcome

# The relative tolerance to which two rates are equal.
_RTOL = 10 * SQRT_EPSILON


class Transition:
    """One instant of a run. `risen` says which events' guards are known to be above zero.

    An event fires when its guard gets there, by motion or by a jump. A *wall* is an event whose
    reset reverses the speed across its own surface. It also fires, or becomes an active
    constraint, where the run would otherwise pass into it. On a switch the next mode is Filippov's
    (Differential Equations with Discontinuous Righthand Sides, 1988).

    Attributes
    ----------
    max_changes : int
        The changes of mode at one instant, for each surface.
    max_projection : float
        Activating a constraint moves no state by more than this fraction of its size. One of
        first order must take less than a tenth of that, or the switch hardly acts on its guard.
    max_impulse : float
        A wall's reset is at most this multiple of the impulse that stops the run.
    """

    max_changes = 8
    max_projection = 0.05
    max_impulse = 10.0

    def __init__(self, surfaces: Surfaces, point: HybridState, risen: Any) -> None:
        self._surfaces, self._switches = surfaces, surfaces.motion.switches
        self._before = self._point = point
        self.risen, self._first_guards = risen.copy(), surfaces.guards(point)
        self._bands = surfaces.bands(point)[: self._switches.count]
        self._resets: list[tuple[int, HybridState]] = []
        self._crossed: int | None = None
        # The events whose guards are positive at this instant alone, and whether each is still due.
        self._on_equality: dict[int, bool] = {}
        # The events that start on their surfaces, and so do not fire by leaving them.
        self._started_on = np.zeros(risen.size, dtype=bool)
        # The surfaces on which a side is to be chosen, each with the level just below it.
        self._touched: dict[int, float] = {}
        self._decided: set[tuple[int, bytes, tuple[ActiveConstraint, ...]]] = set()
        for constraint in point.mode.active:
            self._touch(
                constraint.surface,
                point.mode.levels[constraint.surface] * (constraint.wall is None),
            )
        # An active constraint lets its guard drift, until a reset ends it.
        self._free_bands = self._bands.copy()
        self._bands[[it.surface for it in point.mode.active]] *= DRIFT

    def begin(self, widening: float, *, is_continued: bool) -> Jump:
        """Choose the first mode of a phase. Guards within `widening` bands are on their surfaces.

        If the run `is_continued` from another phase, an event that has not yet risen is still due.
        """
        guards = self._surfaces.guards(self._point)[: self._switches.count]
        nearest, self._bands = np.round(guards) * self._switches.is_stair, widening * self._bands
        for i in map(int, np.flatnonzero(np.abs(guards - nearest) <= self._bands)):
            self._touched[i] = nearest[i]
            if i in self._switches.equalities and self._departure(i, ON).sign:
                # An equality that holds only at the start is no jump of a guard.
                self._set(i, float(self._departure(i, ON).sign > 0))
                self._follow_guards()
            for k in self._events_on(i):
                self.risen[k] = self._started_on[k] = self.risen[k] or not is_continued
                if not self.risen[k] and self._is_above(k):
                    self._set(i, float(not self._switches.events[k].above))
        return self._finish(None, is_first=True)

    def cross(self, column: int, together: Sequence[int] = ()) -> Jump:
        """Go on through one bound of the mode. Some events may be due `together` with that."""
        for k in together:
            surface, above = self._switches.events[k]
            self._touch(surface, 0.0)
            self._set(surface, float(above))
        mode, count = self._point.mode, self._switches.count
        is_upper, i = divmod(column, count + len(mode.active))
        if i >= count:
            constraint = mode.active[i - count]
            self._set(constraint.surface, mode.levels[constraint.surface] + is_upper)
            del self._touched[constraint.surface]
            return self._finish(None)
        below, self._crossed = float(self._surfaces.bounds(mode)[is_upper][i]), i
        self._touch(i, below)
        is_transversal = self._surfaces.departure(self._point, i, self._bands[i]).is_transversal
        if mode.levels[i] == ON:
            self._set(i, is_upper)
            self._acknowledge(i)
            self._meet_wall(i, 1 if is_upper else -1)
        elif is_transversal or not self._meet_wall(i, 1 if is_upper else -1):
            self._set(i, below + is_upper)
        return self._finish(i if is_transversal and mode.levels[i] != ON else None)

    def _touch(self, surface: int, below: float) -> None:
        offset = abs(self._surfaces.guards(self._point)[surface] - below)
        self._touched[surface], self._bands[surface] = below, max(self._bands[surface], 2 * offset)

    def _set(self, surface: int, level: float, constraint: ActiveConstraint | None = None) -> None:
        self._point = replace(
            self._point, mode=self._point.mode.changed(surface, level, constraint)
        )

    def _events_on(self, surface: int) -> list[int]:
        return [k for k, side in enumerate(self._switches.events) if side.surface == surface]

    def _is_above(self, event: int) -> bool:
        side, mode = self._switches.events[event], self._point.mode
        return bool(mode.active_on(side.surface) or side.level(mode.levels) >= ON)

    def _acknowledge(self, surface: int) -> None:
        for k in self._events_on(surface):
            self.risen[k] = self._is_above(k)

    def _finish(self, trigger: int | None, *, is_first: bool = False) -> Jump:
        """Change the mode, one thing at a time, until it agrees with the state."""
        solved = self._before
        for _ in range(self.max_changes * (1 + self._switches.count)):
            # All that are due are known first, so that they fire in their order.
            while not self._resets and self._follow_jumps():
                pass
            if not is_first:
                self._follow_equalities()
            if self._fire(solved):
                solved = self._point = self._surfaces.solved(self._free_if_moved())
                continue
            solved = self._point = self._surfaces.solved(self._point)
            if self._follow_guards() or self._follow_jumps():
                continue
            if not is_first and self._follow_equalities():
                continue
            if any(self._choose(i, is_first) for i in sorted(self._touched)):
                continue
            solved = self._point = self._projected()
            # That may have moved the run across another surface.
            if not (self._point.mode.active and self._follow_guards()):
                changed = self._point.mode.levels != self._before.mode.levels
                is_switch = not is_first and bool((changed & self._switches.is_switch).any())
                return Jump(self._before, self._point, trigger, tuple(self._resets), is_switch)
        reason = (
            f"at t = {self._point.time:.4g} its switches and events set each other off without end"
        )
        raise Stopped(Outcome.UNDECIDED, reason)

    def _fire(self, solved: HybridState) -> bool:
        """Apply the first event that is due to the last `solved` state; say if any is."""
        for k in range(len(self.risen)):
            was_risen, self.risen[k] = self.risen[k], self._is_above(k)
            is_due = self.risen[k] and not was_risen
            if self._on_equality.get(k, is_due):
                if k in self._on_equality:
                    self._on_equality[k] = False
                self._reset(k, solved)
                return True
        return False

    def _is_waiting(self, event: int) -> bool:
        """Say whether an event's guard is below zero, and it has not fired at this instant."""
        return not self.risen[event] and all(k != event for k, _ in self._resets)

    def _follow_jumps(self) -> bool:
        """Raise the first event whose guard has jumped up to zero; say if there is one."""
        now, before = self._surfaces.guards(self._point), self._first_guards
        for k, (i, above) in enumerate(self._switches.events):
            has_landed = abs(now[i]) <= self._bands[i] < abs(before[i])
            if has_landed and i not in self._touched and self._is_waiting(k):
                self._touched[i] = 0.0
                self._set(i, float(above))
                return True
        return False

    def _follow_equalities(self) -> bool:
        """Find the events that are due only on the surface of an equality; say if any is new."""
        point, known = self._point, len(self._on_equality)
        for i in self._switches.equalities:
            is_on = abs(self._surfaces.guards(point)[i]) <= self._bands[i]
            if is_on and (i == self._crossed or abs(self._first_guards[i]) > self._bands[i]):
                guards = self._surfaces.guards(replace(point, mode=point.mode.changed(i, ON)))
                for k, (j, above) in enumerate(self._switches.events):
                    is_positive = (guards[j] if above else -guards[j]) > self._bands[j]
                    if is_positive and self._is_waiting(k):
                        self._on_equality.setdefault(k, True)
                        self._touched.setdefault(i, 0.0)  # or it could be crossed once more
        return len(self._on_equality) > known

    def _reset(self, event: int, solved: HybridState) -> None:
        surfaces, side = self._surfaces, self._switches.events[event]
        x = surfaces.motion.resets[event](solved.state, surfaces.constants(solved))
        if not np.isfinite(x).all():
            reason = f"at t = {solved.time:.4g}: the reset of events[{event}] is not finite"
            raise Stopped(Outcome.SOLVER_FAILURE, reason)
        self._resets.append((event, solved))
        self._decided.clear()
        self._point = replace(self._point, state=np.r_[x, solved.state[x.size :]])
        if side.surface in self._touched and self._is_turned_back(event, solved, self._point.state):
            self._set(side.surface, float(not side.above))
            self._acknowledge(side.surface)

    def _is_turned_back(self, event: int, before: HybridState, state: Array) -> bool:
        """Say whether a reset leaves the run on the event's surface, and no longer passing it."""
        i, above = self._switches.events[event]
        after = self._surfaces.solved(
            replace(before, state=state, mode=replace(before.mode, active=()))
        )
        if abs(self._surfaces.guards(after)[i]) > self._bands[i]:
            return False
        old, new = (self._surfaces.departure(it, i, self._bands[i]).rate for it in (before, after))
        return bool((new if above else -new) <= _RTOL * abs(old))

    def _free_if_moved(self) -> HybridState:
        """Release every constraint after a reset. Those still on their surfaces come back."""
        for constraint in self._point.mode.active:
            self._set(constraint.surface, self._point.mode.levels[constraint.surface])
            self._acknowledge(constraint.surface)
            self._bands[constraint.surface] = self._free_bands[constraint.surface]
        return self._point

    def _follow_guards(self) -> bool:
        """Give the first guard that has jumped to another level that level; say if there is one."""
        mode, count = self._point.mode, self._switches.count
        guards = self._surfaces.guards(self._point)[:count]
        for i, below in list(self._touched.items()):
            if abs(guards[i] - below) > self._bands[i]:
                del self._touched[i]
                if mode.active_on(i):
                    self._set(i, self._switches.levels_at(guards)[i])
                    return True
        lower, upper = (it[:count] for it in self._surfaces.bounds(mode))
        for i in map(
            int, np.flatnonzero((guards < lower - self._bands) | (guards > upper + self._bands))
        ):
            self._set(i, self._switches.levels_at(guards)[i])
            return True
        # A state that a reset has put exactly on a surface may be a flag, which stays there.
        for i in map(int, np.flatnonzero((guards == 0) & (self._first_guards[:count] != 0))):
            if (
                self._resets
                and i not in self._touched
                and not self._switches.is_stair[i]
                and not self._events_on(i)
            ):
                self._touched[i] = 0.0
                self._set(i, ON)
                return True
        return False

    def _choose(self, i: int, is_first: bool) -> bool:
        """Choose between the sides of a surface and sliding on it; say if that is a change."""
        mode, resets = self._point.mode, len(self._resets)
        if (key := (i, mode.levels.tobytes(), mode.active)) in self._decided:
            return False  # it is too close to call, so the motion will show
        self._decided.add(key)
        if (constraint := mode.active_on(i)) is not None:
            self._release_if_due(constraint)
            self._acknowledge(i)
        else:
            self._choose_side(i, is_first)
        now = self._point.mode
        return (
            now.active != mode.active
            or not np.array_equal(now.levels, mode.levels)
            or len(self._resets) > resets
        )

    def _release_if_due(self, constraint: ActiveConstraint) -> None:
        point, surfaces = self._projected(), self._surfaces
        k = self._switches.count + point.mode.active.index(constraint)
        multiplier, band, most = (
            surfaces.guards(point)[k],
            surfaces.bands(point)[k],
            surfaces.bounds(point.mode)[1][k],
        )
        if not -band <= multiplier <= most + band:
            self._set(
                constraint.surface, point.mode.levels[constraint.surface] + (multiplier > most)
            )
            if np.isfinite(multiplier):
                del self._touched[constraint.surface]  # the multiplier has said which way it leaves

    def _departure(self, i: int, level: float) -> Departure:
        point = replace(self._point, mode=self._point.mode.changed(i, level))
        return self._surfaces.departure(self._surfaces.solved(point), i, self._bands[i])

    def _choose_side(self, i: int, is_first: bool) -> None:
        below, level = self._touched[i], self._point.mode.levels[i]
        under, over = self._departure(i, below), self._departure(i, below + 1)
        gap, span = abs(over.rate - under.rate), self._surfaces.resolution.span
        is_first_order = (
            gap > _RTOL * (abs(over.rate) + abs(under.rate)) and gap * span > self._bands[i]
        )
        # A run that has drifted in from a side that is all but parallel to the surface slides too.
        back, ahead = (over.sign, under.sign) if level > below else (-under.sign, over.sign)
        has_drifted = i == self._crossed and not self._resets and (is_first_order or not ahead)
        if under.sign > 0 > over.sign or (has_drifted and back < 0):
            self._activate(i, below, is_first_order)
            self._acknowledge(i)
            return
        side = int(np.sign(level - below - ON))
        way = (self._departure(i, ON) if not side else over if side > 0 else under).sign
        if way and (way != side or is_first):
            allowed = self.risen | self._started_on
            self._set(i, below + (way > 0))
            self._acknowledge(i)
            if not self._meet_wall(i, way):
                self.risen &= allowed  # any other that has risen is due

    def _activate(self, i: int, below: float, is_first_order: bool) -> None:
        """Constrain the run to a surface, unless its other constraints keep it there already."""
        surfaces, free = self._surfaces, self._point
        if is_first_order:
            self._set(i, below, ActiveConstraint(i, FIRST_ORDER))
            if surfaces.projected(self._point, self.max_projection / 10) is not None:
                return
        # Where the switch has no effect on the guard's rate, the next derivative decides.
        self._set(i, below, ActiveConstraint(i, SECOND_ORDER))
        if free.mode.active and surfaces.projected(self._point, self.max_projection) is None:
            self._point = free

    def _meet_wall(self, i: int, way: int) -> bool:
        """Bounce off a wall, or rest against it, if going that `way` would pass one; say if so."""
        surfaces, outside = self._surfaces, float(way < 0)
        for k in self._events_on(i):
            if self._switches.events[k].above != (way > 0):
                continue
            point = surfaces.solved(replace(self._point, mode=self._point.mode.changed(i, outside)))
            departure = surfaces.departure(point, i, self._bands[i])
            x = surfaces.motion.resets[k](point.state, surfaces.constants(point))
            if departure.is_transversal and departure.sign == way:
                if self._is_turned_back(k, point, np.r_[x, point.state[x.size :]]):
                    self._reset(k, point)
                    return True
            elif (constraint := self._contact(k, point, x)) is not None:
                self._set(i, outside, constraint)
                self._acknowledge(i)
                return True
        return False

    def _contact(self, event: int, point: HybridState, x: Array) -> ActiveConstraint | None:
        """Return the constraint if an event is a wall, whose reset must vanish with the speed.

        A wall reverses the speed, or else it is two-sided: it slows the run and reverses the guard.
        """
        i, surfaces = self._switches.events[event].surface, self._surfaces
        moved = surfaces.solved(replace(point, state=np.r_[x, point.state[x.size :]]))
        if abs(surfaces.guards(moved)[i]) > self._bands[i]:
            return None
        constants, guards = surfaces.constants(point), surfaces.motion.regime(point.mode).guards
        old, new = (guards.slopes(it.state, constants)[0][i] for it in (point, moved))
        constraint = ActiveConstraint(i, SECOND_ORDER, event, bool(old @ new < 0))
        regime = surfaces.motion.regime(replace(point.mode, active=(constraint,)))
        restitution = regime.restitutions(point.state, constants)[0]
        if constraint.is_two_sided and _RTOL < restitution < 1 - _RTOL:
            if not regime.guards(point.state, constants)[-1] > 0:
                return None
            x = surfaces.motion.resets[event](moved.state, constants)
        elif restitution <= _RTOL:
            constraint = constraint._replace(is_two_sided=False)
        else:
            return None
        impulse = (
            regime.constraint_forces(point.state, constants)
            * regime.constraints(point.state, constants)[0]
        )
        allowed = self.max_impulse * (np.abs(impulse) + surfaces.resolution.errors[: x.size])
        if (np.abs(x - point.state[: x.size]) > allowed).any():
            reason = (
                f"events[{event}] fires infinitely often at t = {point.time:.4g}, and its reset "
                "does not fade, so no motion follows"
            )
            raise Stopped(Outcome.UNDECIDED, reason)
        return constraint

    def _projected(self) -> HybridState:
        """Return the state, moved onto its active constraints, with no speed across them."""
        point, surfaces = self._point, self._surfaces
        if not point.mode.active:
            return point
        regime, constants = surfaces.motion.regime(point.mode), surfaces.constants(point)
        if regime.interaction(point.state, constants)[0] > _RTOL:
            reason = (
                f"at t = {point.time:.4g} it slides on two switches whose effects do not add up, "
                "where Filippov's motion is not unique"
            )
            raise Stopped(Outcome.SOLVER_FAILURE, reason)
        if (moved := surfaces.projected(point, self.max_projection)) is None:
            reason = f"at t = {point.time:.4g}: no motion was found along the switch that holds it"
            raise Stopped(Outcome.SOLVER_FAILURE, reason)
        return surfaces.solved(moved)
