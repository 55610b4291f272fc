"""The scale against which each variable's integration error is measured.

A variable's scale comes from its own motion or from the variables that drive it. So the result
does not depend on units, or on variables that it is not coupled to.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.functions import EPSILON, TINY, ZERO_RTOL, finite
from margins_casadi.numerics.linearisation import Linearisation

# A motion below this fraction of a variable's magnitude at rest is not resolved for its own sake.
NEGLIGIBLE = EPSILON**0.25
# A variable below this fraction of its terms is zero but for the error of the equilibrium's solve.
_CANCELLED = 10 * ZERO_RTOL
# The first segment lasts this many time constants.
TIME_CONSTANTS = 5.0


@dataclass(frozen=True)
class Frame:
    """The integrator sees ``(state - centre) / scale``.

    Attributes
    ----------
    z_follows : bool
        The algebraic variables are left out of the error test.
    damped, adams : bool
        It uses backward Euler, or the Adams-Moulton methods, in place of BDF.
    smoothed : bool
        The equations are averaged over a few tolerances, which bounds the slope of a root.
    checked, resolves : bool
        It takes at least two steps for each grid interval; and so does its adjoint.
    """

    centre: Array
    scale: Array
    z_follows: bool = False
    damped: bool = False
    smoothed: bool = False
    checked: bool = False
    resolves: bool = False
    adams: bool = False


@dataclass(frozen=True)
class NominalScales:
    """What a run may expect: the length of its first segment, and each variable's excursion."""

    length: float
    excursion: Array


class Scaling:
    """The frames of one phase of one run. They follow the motion as it is seen.

    Attributes
    ----------
    size, magnitude, rounding : ndarray
        Each variable's excursion, expected or seen; the size of the terms that make it up at
        rest; and its rounding error.
    headroom : float
        The least ratio of a tolerance to the rounding error. Below it, the steps shrink in vain.
    max_growth : float
        A state is resolved for a motion of at most this multiple of the one seen so far, since an
        instability would amplify its error with it.
    coupling : float
        A state that the nominal run leaves at rest is expected to move by this fraction of the
        linear response to its drivers.
    min_fraction : float
        A scale is at least this fraction of the excursion, until the motion is seen to be smaller.
    """

    headroom = 10.0
    max_growth = 100.0
    coupling = 0.1
    min_fraction = 1e-6

    def __init__(
        self,
        system: System,
        q: Array,
        start: Array,
        equilibrium: Array,
        at_rest: Linearisation,
        nominal: NominalScales,
        populations: Any,
    ) -> None:
        self._system, self._q, self._start, self._centre = system, q, start, equilibrium
        self._time, nx = nominal.length / TIME_CONSTANTS, system.nx
        self._populations, self._in_trough = populations, np.zeros(start.size, dtype=bool)
        self.z_follows = self.smoothed = self.checked = self.resolves = False
        self._depth, self.forced = EPSILON**0.75, 0.0
        self.magnitude = _magnitude(at_rest, equilibrium, self._time)
        # With no disturbance, the nominal excursion is only rounding error.
        has_moved = nominal.excursion > _CANCELLED * self.magnitude
        self._expected = np.where(has_moved, self.max_growth * nominal.excursion, np.inf)
        local = self._measure_rounding(start, nominal.length, np.abs(start - equilibrium))

        self._first_rounding = self.rounding
        moved = finite(local.moved_by(np.abs(system.residual(start, q)[:nx]), self._time))
        sizes = np.maximum(np.abs(start - equilibrium), nominal.excursion)
        # A state at rest will be set moving by those that drive it.
        fraction = np.where(nominal.excursion[:nx] > 0, NEGLIGIBLE, self.coupling)
        for _ in range(2):
            moved = np.maximum(moved, local.driven(moved, self._time))
            sizes[:nx] = np.maximum(sizes[:nx], fraction * at_rest.driven(sizes[:nx], self._time))
        sizes[:nx] = np.where(sizes[:nx] > TINY, sizes[:nx], moved)
        sizes = np.maximum(sizes, local.with_algebraic(sizes[:nx]))
        sizes[nx:] = np.maximum(sizes[nx:], np.abs(equilibrium[nx:]))
        self._guessed = (sizes <= TINY) & (self.magnitude <= TINY)
        sizes = np.where(sizes > TINY, sizes, np.where(self._guessed, 1.0, self.magnitude))
        self.size: Array = np.maximum(sizes, NEGLIGIBLE * self.magnitude)
        self._moved = np.concatenate([moved, np.full(system.nz, np.inf)])
        near_rest = np.abs(start - equilibrium) <= NEGLIGIBLE * self.magnitude
        self._least = np.where(near_rest, NEGLIGIBLE * self.magnitude, 0)

    def _measure_rounding(self, state: Array, length: float, sizes: Array) -> Linearisation:
        """Work out each variable's rounding error near a state, and return the Jacobian there."""
        system, nx = self._system, self._system.nx
        local = Linearisation(system.jacobian(state, self._q), nx)
        time = min(length / TIME_CONSTANTS, self._time)
        errors = system.rounding_error(state, self._q, sizes)
        errors = finite(errors + EPSILON * (local.magnitudes @ np.abs(state)))
        own = EPSILON * np.abs(state)
        self.rounding: Array = finite(local.response(errors, float(time))) + own
        return local

    def expect(self, state: Array, changes: Array, duration: float) -> None:
        """Allow for the motion that changes of the equations will cause, if they last a while.

        Otherwise the far tail of a pulse would be resolved as a motion of its own.
        """
        local = Linearisation(self._system.jacobian(state, self._q), self._system.nx)
        # The estimate has a pole where the time is that of a growing mode, so two times are tried.
        times = min(duration, self._time) * np.array([1, 1 / 2])
        moves = finite(np.min([local.response(changes, it) for it in times], 0))
        self.allow_for(moves)

    def allow_for(self, moves: Array) -> None:
        """Allow for a motion of each variable that is still to come."""
        self.size = np.where(self._guessed & (moves > TINY), moves, np.maximum(self.size, moves))
        self._guessed, self._moved = self._guessed & (moves <= TINY), np.maximum(self._moved, moves)
        self._expected = np.maximum(self._expected, moves)
        self.forced = max(self.forced, float(moves.max()))

    def follow(self, system: System, q: Array) -> None:
        """Measure the rounding error in other equations from now on."""
        self._system, self._q = system, q

    def review(self, state: Array, length: float) -> None:
        """Measure the rounding error again, for segments of a new length."""
        self._measure_rounding(state, length, np.minimum(self.size, np.abs(state - self._centre)))

    @property
    def is_swamped(self) -> bool:
        """Whether rounding error has grown to hide a motion that it did not hide at the start."""
        was_clear = self._first_rounding < NEGLIGIBLE**2 * self.size
        return bool(
            (was_clear & (self.rounding > self.headroom * NEGLIGIBLE * self.size))[
                : self._system.nx
            ].any()
        )

    def reviewed(self, state: Array, length: float) -> Scaling:
        """Return a copy with the rounding error of another state."""
        other = copy.copy(self)
        other._moved, other._in_trough = self._moved.copy(), self._in_trough.copy()
        other.review(state, length)
        return other

    def frame(self, state: Array, rtol: float) -> Frame:
        """Return the frame of the next segment.

        A state that has hardly moved is centred at its start, with a scale to match.
        """
        seen = np.maximum(self.max_growth * self._moved, self._least)
        is_small = (seen < self.size) & (self._moved > TINY)
        centre = np.where(is_small, self._start, self._centre)
        # A run from very far out may come back to what is only of the nominal run's size.
        usual = np.clip(self._expected, self.min_fraction * self.size, self.size)
        return self._resolvable(
            state, centre, np.where(is_small, np.minimum(seen, usual), usual), rtol
        )

    def frame_about(self, state: Array, sizes: Array, rtol: float) -> Frame:
        """Return the frame of a motion of the given sizes that starts at a state."""
        return self._resolvable(state, state, sizes, rtol)

    def frame_in(self, chart: Chart, state: Array, sizes: Array, rtol: float) -> Frame:
        """Return `frame_about` a state, given the sizes of a chart's differential coordinates."""
        scale = self.size.copy()
        scale[chart.kept[: chart.nx]] = sizes
        return self.frame_about(state, scale, rtol)

    def _resolvable(self, state: Array, centre: Array, scale: Array, rtol: float) -> Frame:
        rounding = np.maximum(self.rounding, EPSILON * np.abs(centre))
        scale = np.maximum(scale, self.headroom * rounding / rtol + TINY)
        if (relative := self.in_trough(state)).any():
            depth = np.maximum(self._depth * np.abs(state), TINY * self.size)
            centre, scale = np.where(relative, 0.0, centre), np.where(relative, depth, scale)
        return Frame(
            centre, scale, self.z_follows, False, self.smoothed, self.checked, self.resolves
        )

    def in_trough(self, state: Array) -> Any:
        """Return a mask of the populations that have fallen so low as to need a relative error."""
        return self._in_trough & (state != 0)

    def accepts(self, states: Array, frame: Frame) -> bool:
        """Take in a segment, unless its frame was too coarse for it and it must be repeated."""
        moved = np.abs(states - self._start).max(axis=0)
        overrated = self._guessed & (moved > TINY) & (self.max_growth * moved < frame.scale)
        self.size = np.where(self._guessed & (moved > TINY), moved, self.size)
        self._guessed = self._guessed & (moved <= TINY)
        fell = np.zeros(moved.size, dtype=bool)
        if self._populations.any():
            lowest = (states * np.sign(states[0])).min(axis=0)
            fell = self._populations & (states[0] != 0) & ~self._in_trough
            fell &= self.max_growth * lowest < (np.abs(frame.centre) + frame.scale)
            sank = self.in_trough(states[0]) & (lowest < frame.scale)
            if (sank & (frame.scale > 2 * TINY * self.size)).any():
                self._depth, fell = self._depth * EPSILON**0.75, fell | sank
            self._in_trough = self._in_trough | fell
        if overrated.any() or fell.any():
            return False
        self._moved = np.maximum(self._moved, moved)
        self.size = np.maximum(self.size, np.abs(states - self._centre).max(axis=0))
        return True

    def focus(self, state: Array, chosen: Any, sizes: Array, length: float) -> None:
        """Resolve from now on a motion of the `chosen` variables that has shrunk to `sizes`."""
        self._centre, self.size = self._centre.copy(), self.size.copy()
        self._centre[chosen], self._moved[chosen] = state[chosen], np.inf
        self.size[chosen] = np.minimum(self.size[chosen], sizes)
        self._in_trough[chosen] &= self.max_growth * sizes > np.abs(state[chosen])
        self.review(state, length)


class FixedScaling(Scaling):
    """One frame for a whole integration, so that its result is a smooth function of its start."""

    def __init__(self, like: Scaling, frame: Frame) -> None:
        vars(self).update(vars(like), _fixed=frame, checked=False, resolves=False)

    def frame(self, state: Array, rtol: float) -> Frame:
        """Return the frame."""
        fixed: Frame = vars(self)["_fixed"]
        return replace(fixed, z_follows=self.z_follows, smoothed=self.smoothed)

    def accepts(self, states: Array, frame: Frame) -> bool:
        """Accept any segment."""
        return True

    def review(self, state: Array, length: float) -> None:
        """Keep the rounding error that was measured."""

    def expect(self, state: Array, changes: Array, duration: float) -> None:
        """Keep the scales."""


def noise_at(linear: Linearisation, state: Array, nominal: NominalScales) -> Array:
    """Return the size below which each variable of a state is zero but for rounding error."""
    return np.asarray(_CANCELLED * _magnitude(linear, state, nominal.length / TIME_CONSTANTS))


def _magnitude(linear: Linearisation, state: Array, time: float) -> Array:
    """Return the size of the numbers that make up each variable at a state."""
    own = np.abs(state)
    pushed = linear.magnitudes @ own
    driven = linear.moved_by(pushed[: linear.nx], time)
    direct = own + finite(np.concatenate([driven, np.zeros(own.size - linear.nx)]))
    # A filter that rests at zero, behind another that does, is made of the numbers before both.
    chained = finite(linear.response(pushed, time))
    return np.asarray(np.where(direct < _CANCELLED * chained, chained, direct))
