"""The monitor of a solution that ends in finite time."""

from __future__ import annotations

from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.flow.record import Verdict
from margins_casadi.flow.segments import Segments
from margins_casadi.numerics.functions import EPSILON, generic_signed
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.escape import FAR

# The orbit is followed for this many steps, which is several times what a pole needs.
_MOST_STEPS = 300
# In one step the orbit's direction may turn by this cosine, and its speed change by these factors.
_STRAIGHT, _SLOWING, _SPEEDING = 0.98, 0.7, 6.0
# It is no escape if the rate of doubling falls to this share of the first.
_FLAGGING = 0.1
# Steps are shares of each variable's size. The last is lost in rounding error.
_FIRST_STEP, _LAST_STEP = 1e-2, 1e-13
# A speed is unbounded if it rose by this factor before the steps ran out, or by the second at all.
_RISEN, _OVERFLOWING = 1e6, 1e60
# Or if it rises by this factor each time that the distance falls a thousandfold.
_RISING = 4.0
# A state this close to a pole, relative to its size, is at it.
_ROUNDING = 1e-12
# And one this close to a switch is at that.
_BESIDE = 1e-6
# A collapse is examined again only once the segments have shrunk to this share, as it is costly.
_SHRUNK = 1e-2
# Next to a pole, a few thousand rounding errors cut the speed to this share or less.
_AT_POLE = 1 / 2
# Held states do not matter if these shares of their leeway change the velocity by so little.
_SWAYS, _UNSWAYED = (1.0, -1.0, 0.3, -0.3), 0.1


class Singularity:
    """Decides that a run is lost when its solution cannot be continued.

    Evidence: the integrator's segments have collapsed, and the orbit, followed on by arc length,
    either goes further than `far` while its speed keeps rising, or stops at a point towards
    which the speed of x or z grows as a power of the distance: a pole such as P / v at v = 0, or
    an impasse of the algebraic equations. Any forcing hardly changes in the time that that takes.
    An escape may be followed without the states that wave, if their values make no difference.

    Assumes: nothing of a run that only reaches the edge of where its equations are defined, or a
    switch. Its speed is bounded, and it ends as a solver failure.
    """

    def __init__(self, segments: Segments, far: float) -> None:
        self._segments, self._far = segments, far
        self._examined_at, self._elapsed = np.inf, 0.0
        self._followed: Any = True

    def see(self, time: float) -> Verdict | None:
        """Return the verdict if the segments have collapsed onto the end of the solution."""
        segments = self._segments
        if not segments.collapsed:
            self._examined_at = np.inf
        if not segments.collapsed or segments.length > _SHRUNK * self._examined_at:
            return None
        self._examined_at = segments.length
        state, sizes, system = segments.record.end, segments.scaling.size, segments.system
        # What the fastest state does not depend on may wave wildly, and hide where it is going.
        fastest = np.argmax(np.abs(system.residual(state, segments.q) / sizes)[: system.nx])
        self._followed = system.structure.drivers(np.arange(state.size) == fastest)
        ending = self._follow(state, sizes)
        if not ending and not self._followed.all():
            self._followed = np.ones(state.size, dtype=bool)
            ending = self._follow(state, sizes)
        ending = ending or self._follow_without_waves(state, sizes)
        if not (
            ending and segments.is_imminent(self._elapsed) and segments.is_steady(self._elapsed)
        ):
            return None
        if ending == "escape":
            reason = f"the state escapes to infinity at t = {time:.4g}"
            return Verdict(Outcome.LOST, reason, "escape", time)
        reason = f"it runs into a singularity of the equations at t = {time:.4g}"
        return Verdict(Outcome.LOST, reason, "singularity", time)

    def _follow_without_waves(self, state: Array, sizes: Array) -> str:
        """Look for an escape with the states held that wave, as a runaway angle makes them do."""
        record, nx = self._segments.record, self._segments.system.nx
        moves = np.diff(record.states[-1], axis=0)
        waving = (moves > 0).any(axis=0) & (moves < 0).any(axis=0) & (np.arange(state.size) < nx)
        if not waving.any() or waving[:nx].all():
            return ""
        self._followed = ~waving
        return "escape" if self._follow(state, sizes, waving) == "escape" else ""

    def _is_unswayed(self, state: Array, leeway: Array, units: Array) -> bool:
        """Say whether the orbit goes the same way, as fast, whatever the held states are."""
        own = self._velocity(state) / units
        for share in _SWAYS:
            other = self._velocity(state + share * leeway * generic_signed(state.size)) / units
            if not np.abs(other - own).max() < _UNSWAYED * np.abs(own).max():
                return False
        return True

    def _velocity(self, state: Array) -> Array:
        return np.where(self._followed, self._segments.system.velocity(state, self._segments.q), 0)

    def _follow(self, start: Array, sizes: Array, held: Any = False) -> str:
        """Follow the orbit by the midpoint rule in arc length, and say how it ends, if it does.

        The states that are `held` must not matter, however far their rates could have taken them.
        """
        leeway = held * sizes
        state, velocity, step = start, self._velocity(start), _FIRST_STEP
        first = speed = np.abs(velocity / sizes).max()
        self._elapsed, far = 0.0, max(self._far, FAR * self._segments.scaling.forced)
        for _ in range(_MOST_STEPS if 0 < first < np.inf else 0):
            units = sizes + np.abs(state - start)
            heading = _unit(velocity / units)
            halfway = self._velocity(state + step / 2 * heading * units)
            middle = _unit(halfway / units)
            trial = state + step * middle * units
            ahead = self._velocity(trial)
            new_speed = np.abs(ahead / sizes).max()
            is_straight = min(middle @ heading, _unit(ahead / units) @ heading) > _STRAIGHT
            # A step that has jumped a pole is faster in its middle than at its end.
            is_straight &= _SLOWING * np.abs(halfway / sizes).max() < new_speed
            if not (is_straight and _SLOWING * speed < new_speed < _SPEEDING * speed):
                step /= 3
                if step < _LAST_STEP:
                    has_risen = speed > _RISEN * first or self._rises(state, heading, units)
                    return (
                        "singularity" if has_risen and self._is_off_surfaces(state, units) else ""
                    )
                continue
            duration = np.abs((trial - state) / sizes).max() / speed
            self._elapsed += duration
            if np.any(held):
                rates = self._segments.system.velocity(trial, self._segments.q)
                leeway = leeway + held * np.abs(rates) * duration
                if not self._is_unswayed(trial, leeway, units):
                    return ""
            state, velocity, speed, step = trial, ahead, new_speed, min(2 * step, 1.0)
            if not self._segments.keeps_mode(state[None]):
                return ""
            # To get infinitely far in finite time, it must also double ever faster.
            if np.abs(velocity / (sizes + np.abs(state - start))).max() < _FLAGGING * first:
                return ""
            if speed > _RISEN * first and self._is_at_pole(state, velocity, sizes):
                return "singularity" if self._is_off_surfaces(state, units) else ""
            distances = np.abs(state - start)
            if distances.max() > far or speed > _OVERFLOWING * first:
                is_algebraic = np.argmax(distances / sizes) >= self._segments.system.nx
                escapes = not is_algebraic or distances[: self._segments.system.nx].max() > far**0.5
                return "escape" if escapes else "singularity"
        return ""

    def _is_off_surfaces(self, state: Array, units: Array) -> bool:
        """Say whether no switch is at a state. At one, z may have a cusp, and yet go on."""
        steps = np.outer([1, -1], _BESIDE * generic_signed(state.size) * units)
        return self._segments.keeps_mode(state + steps)

    def _is_at_pole(self, state: Array, velocity: Array, sizes: Array) -> bool:
        """Say whether going back by a few thousand rounding errors halves the speed."""
        before = state - _ROUNDING * np.sign(velocity) * np.maximum(np.abs(state), sizes)
        speed_before = np.abs(self._velocity(before) / sizes).max()
        return bool(speed_before < _AT_POLE * np.abs(velocity / sizes).max())

    def _rises(self, state: Array, heading: Array, units: Array) -> bool:
        """Say whether the speed grows as a power of the distance to a state, along a heading."""
        nearest = 100 * _LAST_STEP + 1e3 * EPSILON * float(np.abs(heading) @ np.abs(state / units))
        before = [state - distance * heading * units for distance in nearest * 1e3 ** np.arange(3)]
        speeds = np.array([np.abs(self._velocity(point) / units).max() for point in before])
        return bool((speeds[:-1] > _RISING * speeds[1:]).all())


def _unit(vector: Array) -> Array:
    vector = vector / np.abs(vector).max()
    return np.asarray(vector / np.sqrt(vector @ vector))
