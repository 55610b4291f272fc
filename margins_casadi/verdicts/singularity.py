"""The monitor of a solution that ends in finite time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from margins_casadi._checks import Array, Mask
from margins_casadi.flow.integration import Integration
from margins_casadi.flow.stepper import GRID
from margins_casadi.numerics.functions import EPSILON, ROUNDOFF, TINY, generic_signed
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.monitor import Monitor, View
from margins_casadi.verdicts.verdict import Singular, Verdict


class Singularity(Monitor):
    """Decides that a run is lost when its solution cannot be continued.

    Evidence: the integrator's segments have collapsed, and the orbit, followed on by arc length,
    either goes further than `View.far` while its speed keeps rising, or stops at a point towards
    which the speed of x or z grows as a power of the distance: a pole such as P / v at v = 0, or
    an impasse point of a DAE. Any forcing hardly changes in the time that that takes.

    A run that only reaches the edge of the equations' domain, or a switch, has a bounded speed. It
    gets no verdict here, and ends as a solver failure.
    """

    observes_points = True

    def __init__(self) -> None:
        self._examined_at = np.inf

    def observe(self, view: View) -> Verdict | None:
        """See `Monitor.observe`."""
        integration, time = view.integration, float(view.times[-1])
        control, state, system = integration.control, integration.record.end, integration.system
        if not control.has_collapsed:
            self._examined_at = np.inf
        # The test is costly, so it is repeated only on a grid that is finer by a whole level.
        if not control.has_collapsed or control.length * GRID > self._examined_at:
            return None
        self._examined_at, orbit = control.length, ArcLength(integration, view.far)
        # What the fastest state does not depend on may oscillate wildly, and hide where it is
        # going.
        speeds = np.abs(system.residual(state, integration.q) / integration.scaling.size)
        drivers = system.structure.drivers(np.arange(state.size) == np.argmax(speeds[: system.nx]))
        end = orbit.follow(drivers)
        # A runaway angle makes other states oscillate, which may be frozen if they do not matter.
        moves = np.diff(integration.record.states[-1], axis=0)
        frozen = (
            (moves > 0).any(axis=0) & (moves < 0).any(axis=0) & (np.arange(state.size) < system.nx)
        )
        if end is None and frozen.any() and not frozen[: system.nx].all():
            end = found if (found := orbit.follow(~frozen, frozen)) and found.escapes else None
        if end is None or control.collapse_ratio * end.delay >= control.length:
            return None
        if time + end.delay > view.target.operating.times[view.phase]:
            return None  # the phase may end first
        if not integration.is_autonomous_for(end.delay, orbit.tolerance):
            return None
        if end.escapes:
            return Verdict(
                Outcome.LOST, f"the state escapes to infinity at t = {time:.4g}", time=time
            )
        reason = f"it runs into a singularity of the equations at t = {time:.4g}"
        return Verdict(Outcome.LOST, reason, Singular(), time)


class Blowup(NamedTuple):
    """The end of a solution after some `delay`: it `escapes`, or else meets a singularity."""

    escapes: bool
    delay: float


class ArcLength:
    """Follows an orbit by the midpoint rule in arc length, in which a blow-up takes no finite time.

    Steps are relative to each variable's size and its distance so far.

    Attributes
    ----------
    max_steps : int
        Several times the steps that a pole needs.
    min_cosine : float
        The least cosine by which the direction may turn in a step.
    speed_ratios : tuple of float
        The least and the greatest factor by which the speed may change in a step.
    tolerance : float
        The relative change of the velocity that time, or frozen states, may make.
    """

    max_steps = 300
    min_cosine = 0.98
    speed_ratios = (0.7, 6.0)
    tolerance = 0.1

    def __init__(self, integration: Integration, far: float) -> None:
        self._integration, self._sizes = integration, integration.scaling.size
        self._far = max(far, integration.scaling.forced / EPSILON**0.75)
        self._least_step = ROUNDOFF

    def follow(self, followed: Mask, frozen: Any = False) -> Blowup | None:
        """Follow some variables; the `frozen` ones must not matter, however far they could go."""
        integration, sizes, (slowest, fastest) = self._integration, self._sizes, self.speed_ratios

        def velocity_at(state: Array) -> Array:
            return np.where(followed, integration.system.velocity(state, integration.q), 0)

        start = state = integration.record.end
        velocity, step, spread, delay = velocity_at(start), 1 / GRID, frozen * sizes, 0.0
        first = speed = np.abs(velocity / sizes).max()
        for _ in range(self.max_steps if 0 < first < np.inf else 0):
            units = sizes + np.abs(state - start)
            heading = _unit(velocity / units)
            halfway = velocity_at(state + step / 2 * heading * units)
            middle = _unit(halfway / units)
            ahead = velocity_at(trial := state + step * middle * units)
            new_speed = np.abs(ahead / sizes).max()
            is_straight = min(middle @ heading, _unit(ahead / units) @ heading) > self.min_cosine
            # A step that has jumped a pole is faster in its middle than at its end.
            least = slowest * np.maximum(speed, np.abs(halfway / sizes).max())
            has_risen = speed * EPSILON ** (3 / 8) > first
            if not (is_straight and least < new_speed < fastest * speed):
                if (step := step / 3) < self._least_step:
                    is_pole = has_risen or self._is_pole(velocity_at, state, heading * units, units)
                    return self._singularity(state, units, delay) if is_pole else None
                continue
            duration = np.abs((trial - state) / sizes).max() / speed
            if np.any(frozen):
                spread = (
                    spread
                    + frozen * np.abs(integration.system.velocity(trial, integration.q)) * duration
                )
                for change in np.vstack([spread, -spread] * 2) * generic_signed(4, sizes.size):
                    other = np.abs((velocity_at(trial + change) - ahead) / units).max()
                    if not other < self.tolerance * np.abs(ahead / units).max():
                        return None
            state, velocity, speed, delay = trial, ahead, new_speed, delay + duration
            step, distances = min(2 * step, 1.0), np.abs(state - start)
            # To get infinitely far in finite time, its distance must go on doubling as fast.
            is_slowing = np.abs(velocity / (sizes + distances)).max() < self.tolerance * first
            if is_slowing or not integration.keeps_mode(state[None]):
                return None
            # One variable may reach a pole while another, which it drives, takes the arc length.
            backwards = np.sign(velocity) * np.maximum(np.abs(state), sizes)
            if has_risen and self._is_pole(velocity_at, state, backwards, units):
                return self._singularity(state, units, delay)
            if distances.max() > self._far or speed * TINY**0.5 > first:
                nx = integration.system.nx
                is_differential = np.argmax(distances / sizes) < nx
                return Blowup(bool(is_differential or distances[:nx].max() > self._far**0.5), delay)
        return None

    def _singularity(self, state: Array, units: Array, delay: float) -> Blowup | None:
        """Return a singularity unless a switch is there, at which z may have a cusp and go on."""
        steps = np.outer([1, -1], 3 * self._least_step**0.5 * generic_signed(state.size) * units)
        return Blowup(False, delay) if self._integration.keeps_mode(state + steps) else None

    def _is_pole(
        self, velocity_at: Callable[[Array], Array], state: Array, way: Array, units: Array
    ) -> bool:
        """Say whether the speed grows towards a state at least as the distance to the -1/5."""
        nearest = self._least_step * (GRID + 2 * float(np.abs(way * state / units**2).sum()))
        distances = nearest * 1e3 ** np.arange(3)
        speeds = np.array([np.abs(velocity_at(state - it * way) / units).max() for it in distances])
        return bool((np.diff(speeds * distances ** (1 / 5)) < 0).all())


def _unit(vector: Array) -> Array:
    vector = vector / np.abs(vector).max()
    return np.asarray(vector / np.sqrt(vector @ vector))
