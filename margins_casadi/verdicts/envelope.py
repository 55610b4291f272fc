"""Follows the envelope of an oscillation in leaps. `Oscillation` gives the evidence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.attractors.trap import MAP_SAMPLING, trap
from margins_casadi.flow.record import Passage, Verdict
from margins_casadi.numerics.modes import Modes
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts import leap
from margins_casadi.verdicts.course import Course
from margins_casadi.verdicts.limits import CLEAR
from margins_casadi.verdicts.return_map import NoReturnError, Recurrence, Return, ReturnMap
from margins_casadi.verdicts.settling import Settling

# The Jacobian is taken anew once the amplitude has changed by this factor.
_STALE = 4.0
# An orbit is looked for if it seems this near, as a share of the sizes, and the drift has just
# fallen by the second factor; or if it seems as near as the third.
_NEAR_ORBIT, _CONVERGING, _AT_ORBIT = 0.1, 10.0, 1e-4
# A leap costs several periods, so one that gains fewer than the second of these is no use.
_MOST_LEAPS, _FEWEST_PERIODS = 80, 4
# The longest leap, as a share of each coordinate's size: as the oscillation shrinks, and grows.
_SHRINKING, _GROWING = 0.45, 1.5
# A leap is accepted if its error is within this share of its length.
_MOST_ERROR = 0.4
# An oscillation that has shrunk to this share no longer keeps the integrator's steps short.
_GONE = 1e-5
# Errors that add up to less than this share of the sizes are the integrator's own.
_NEGLIGIBLE_ERROR = 1e-6
# Below this share of its excursion, an oscillation may be in the range of its normal form.
WEAKLY_NONLINEAR = 0.03
# There the rate departs from the linear one as the amplitude squared, or with drag as itself.
_ORDERS = (0.7, 2.4)
_AFTER = "after many oscillations "
# Rates are collected from this share down, so that there are several to compare by then.
_COLLECTED = 4 * WEAKLY_NONLINEAR
# A multiplier this many of the Jacobian's errors from the unit circle is known well enough.
_RESOLVED = 1e3 * _STALE
# Eigenvalues that agree to this share are a conjugate pair.
_CONJUGATE = 1e-9
# After this many refused leaps, the Jacobian is suspected.
_SUSPECT = 2
# Fast modes are dying if a step cuts the drift to this share. If not, the steps grow by so many
# doublings, up to that share of the leap.
_RELAXING, _DOUBLINGS, _LONGEST_RELAXATION = 0.3, 2, 1 / 32
# An order of convergence needs this many rates, unless all are within that share of the limit.
_FEWEST_RATES, _NEARLY_LINEAR = 3, 0.3
# A coordinate's size is at least this many times its rounding error.
_LEAST_SIZE = 1e4
# The first tolerance resolves at least this change in a period, and one beside an unstable orbit
# that many times the drift.
_FIRST_CHANGE, _DRIFTS = 1e-3, 100
# A limit's slack has not fallen if it is within this share of the first period's.
_SAME_SLACK = 1e-6
# The most tries at one leap, and the most steps in which its fast modes die.
_MOST_ATTEMPTS, _MOST_RELAXATIONS = 8, 16


@dataclass(frozen=True)
class Aids:
    """What the monitors of oscillations need of the others.

    `slacks` gives each limit's least slack over some states (rows), as a share of that at rest.
    `resume` simulates on from a state, off the record, and gives the verdict if there is one.
    `far` is the distance at which a state has escaped.
    """

    settling: Settling
    slacks: Callable[[Array], Array]
    resume: Callable[[Array], Verdict | None]
    far: float


class Envelope:
    """One attempt to follow an oscillation to its end."""

    def __init__(self, course: Course, aids: Aids, found: Recurrence, reach: Array) -> None:
        self._course, self._aids, self._found = course, aids, found
        rounding = course.chart.sizes(course.segments.scaling.rounding)[: course.nx]
        self._least_sizes = _LEAST_SIZE * rounding
        self._reach = reach + course.noise
        self.map = ReturnMap(course.chart, course.segments, found, self._reach, course.turns)
        # A cut lies across one orbit, and not across those that leaps would lead to.
        self._may_leap = course.may_leap and found.cut is None
        self.flips = self.was_resumed = self._leapt = False
        self._first_amplitude = np.nan
        self._first: Passage | None = None
        self._slowest: Passage | None = None
        self._jacobian, self._taken_at = np.zeros(0), 0.0
        self._rates: list[tuple[float, float]] = []
        self._radius, self._error = _SHRINKING, np.zeros(course.nx)

    def follow(self, fastest: float) -> Verdict | None:
        """Leap until the run is decided, or the leaps are no use.

        The first period must move no coordinate by more than the share `fastest` of its size.
        """
        course = self._course
        passed = self.map(self._found.point[: course.nx])
        self._first_amplitude = passed.amplitudes[self.map.section]
        self._move_to(passed)
        self.map.resolve(max(abs(self._found.change), _FIRST_CHANGE))
        passed = self.map(passed.end)
        if self._drift(passed) > fastest:
            return None
        least_slack = np.minimum(self._slacks(passed) * (1 - _SAME_SLACK), CLEAR)
        last_drift = np.inf
        for _ in range(_MOST_LEAPS):
            self._move_to(passed)
            if not (self._slacks(passed) >= least_slack).all():
                return None
            if np.abs(passed.start - course.target[: course.nx]).max() > self._aids.far:
                return self._verdict(Outcome.LOST, "its oscillation grows without bound", "escape")
            passed = self._linearised(passed)
            self._note(passed)
            if self._may_leap and (verdict := self._dies(passed)):
                return verdict
            if passed.amplitudes[self.map.section] < _GONE * self._first_amplitude:
                return self._simulated_on(passed.points.mean(axis=0)[: course.nx])
            is_converging = _CONVERGING * self._drift(passed) < last_drift
            if self._is_near_orbit(passed, is_converging) and (verdict := self._on_orbit(passed)):
                return verdict
            if self.flips or not self._may_leap or (ahead := self._leap(passed)) is None:
                return self._simulated_on(passed.start) if self._leapt else None
            last_drift, passed, self._leapt = self._drift(passed), ahead, True
        return None

    def _simulated_on(self, point: Array) -> Verdict | None:
        """Return the verdict of plain runs from where the leaps have led, if they agree."""
        is_exact = np.abs(self._error / self.map.sizes).max() < _NEGLIGIBLE_ERROR
        verdicts: list[Verdict] = []
        self.was_resumed = True
        for share in (0,) if is_exact else (0, 2, -2):
            verdict = self._aids.resume(self.map.state(point + share * self._error))
            if verdict is None or (verdicts and verdict.outcome is not verdicts[0].outcome):
                return None
            verdicts.append(verdict)
        reason = _AFTER + verdicts[0].reason.removeprefix(_AFTER).partition(" at t = ")[0]
        return self._verdict(verdicts[0].outcome, reason, verdicts[0].cause)

    def _drift(self, passed: Return) -> float:
        return float(np.abs(passed.drift / self.map.sizes).max())

    def _note(self, passed: Return) -> None:
        """Keep the first passage and the slowest, from which a search takes the normal."""
        returns, found = self.map, self._found
        growth = float((passed.drift / returns.sizes)[returns.section])
        shape = (passed.period, returns.section, passed.amplitudes, returns.sizes)
        facts = (*shape, growth, self._drift(passed))
        if self._first is None:
            self._first = Passage(returns.state(found.point[: self._course.nx]), found.time, *facts)
        if self._slowest is None or self._drift(passed) < self._slowest.drift:
            self._slowest = Passage(returns.state(passed.start), np.nan, *facts)

    def _slacks(self, passed: Return) -> Array:
        return self._aids.slacks(self._course.chart.lift(passed.points))

    def _move_to(self, passed: Return) -> None:
        """Size each coordinate by its own swing, or by its share in what is left of the motion."""
        course, section = self._course, self.map.section
        amplitudes = np.minimum(passed.amplitudes, course.turns)
        left = min(amplitudes[section] / self._first_amplitude, 1.0)
        away = np.minimum(np.abs(passed.start - course.target[: course.nx]), course.turns)
        sizes = np.maximum(amplitudes, np.maximum(away, left * self._reach))
        sizes[section] = amplitudes[section]
        self.map.move_to(passed, np.maximum(sizes, self._least_sizes))

    def _verdict(self, *fields: Any) -> Verdict:
        return replace(
            Verdict(*fields), first=self._first, slowest=self._slowest, leapt=self._leapt
        )

    @property
    def _multipliers(self) -> Any:
        return np.linalg.eigvals(self._scaled_jacobian)

    @property
    def _scaled_jacobian(self) -> Array:
        return self._jacobian * self.map.sizes / self.map.sizes[:, None]

    def _differentiate(self, passed: Return) -> None:
        self._jacobian = self.map.jacobian(passed.start)
        self._taken_at = passed.amplitudes[self.map.section]
        multipliers = self._multipliers
        self.flips = bool(((multipliers.real < -1) & (multipliers.imag == 0)).any())

    def _linearised(self, passed: Return) -> Return:
        """Bring the tolerance and the Jacobian up to date, repeating the period if need be."""
        is_stale = not 1 / _STALE < self._taken_at / passed.amplitudes[self.map.section] < _STALE
        if is_stale:
            self._differentiate(passed)
        moduli, drift = np.abs(self._multipliers), self._drift(passed)
        neutrality = np.abs(moduli - 1).min()
        # Beside an unstable orbit the drift decides the side. A stable one forgets its errors.
        if self.map.resolve(
            min(_DRIFTS * drift, neutrality) if moduli.max() > 1 else max(drift, neutrality)
        ):
            passed = self.map(passed.start)
            if is_stale and neutrality < _RESOLVED * self.map.jacobian_error:
                self._differentiate(passed)
        return passed

    def _is_near_orbit(self, passed: Return, is_converging: bool) -> bool:
        if np.abs(self._multipliers).max() >= 1:
            return False
        remaining = np.linalg.solve(np.eye(len(self._jacobian)) - self._jacobian, passed.drift)
        distance = np.abs(remaining / self.map.sizes).max()
        return bool(distance < (_NEAR_ORBIT if is_converging else _AT_ORBIT))

    def _on_orbit(self, passed: Return) -> Verdict | None:
        """Return the verdict if the run is trapped by a stable periodic orbit close by."""
        course, returns = self._course, self.map
        if (orbit := returns.fixed_point(passed, self._jacobian)) is None:
            return None
        has_moved = np.abs((orbit.start - passed.start) / returns.sizes).max() > _AT_ORBIT
        jacobian = returns.jacobian(orbit.start) if has_moved or self._leapt else self._jacobian
        modes = Modes.of(jacobian, discrete=True)

        def images(deviations: Array) -> Array:
            return np.array([returns(orbit.start + it).end - orbit.end for it in deviations])

        if modes.decay.min() < returns.jacobian_error:
            return None
        if trap(modes, images, passed.end - orbit.start, returns.noise, MAP_SAMPLING) is None:
            return None
        if course.has_returned(course.chart.lift(orbit.points)):
            return self._verdict(Outcome.RECOVERED, "it oscillates, but the expression has settled")
        self._slowest = None
        self._note(orbit)
        reason = f"it ends in a sustained oscillation, of period {orbit.period:.4g}"
        return self._verdict(Outcome.LOST, reason, "cycle")

    def _dies(self, passed: Return) -> Verdict | None:
        """Return the verdict if the oscillation is known to die out from here."""
        course, settling, section = self._course, self._aids.settling, self.map.section
        if passed.amplitudes[section] > _COLLECTED * course.sizes[section]:
            return None
        basin = settling.basin_near(passed.points.mean(axis=0))
        if basin is None or course.symmetries.curved or basin.linear.is_large:
            return None
        modes = basin.linear.modes
        mode = int(np.argmin(np.abs(modes.values - 2j * np.pi / passed.period)))
        start, end = (
            abs(modes.inverse[mode] @ (it - basin.rest[: course.nx]))
            for it in (passed.start, passed.end)
        )
        self._rates.append((start, np.log(end / start) / passed.period))
        if passed.amplitudes[section] > WEAKLY_NONLINEAR * course.sizes[section]:
            return None
        if not tends_to(self._rates, modes.values[mode].real):
            return None
        upper = modes.values.real + 1j * np.abs(modes.values.imag)
        pair = np.abs(upper - modes.values[mode]) <= _CONJUGATE * abs(modes.values[mode])
        verdict = settling.decide(basin, passed.points, pair)
        if verdict is None:
            return None
        reason = f"its oscillation decays at every amplitude, and {verdict.reason}"
        return self._verdict(verdict.outcome, reason, verdict.cause)

    def _leap(self, passed: Return) -> Return | None:
        """Return the period that follows the longest leap that the map bears out, or None."""
        sizes, section = self.map.sizes, self.map.section
        drift = passed.drift / sizes
        for attempt in range(_MOST_ATTEMPTS):
            if attempt == _SUSPECT:
                self._differentiate(passed)
            leaps = leap.doublings(self._scaled_jacobian)
            chosen = leap.longest(leaps, drift, self._radius)
            if (chosen.total @ drift)[section] < -_SHRINKING:
                chosen = leap.longest(leaps, drift, _SHRINKING)
            step = chosen.total @ drift
            length = np.abs(step).max()
            if chosen.count < _FEWEST_PERIODS and not chosen.arrives:
                return None
            try:
                ahead = self._relaxed(passed.start + sizes * step, leaps, chosen, drift)
            except NoReturnError:
                self._radius = length / 3
                continue
            error = chosen.error(ahead.drift / sizes - chosen.power @ drift)
            if np.abs(error).max() <= _MOST_ERROR * length:
                self._radius = min(max(self._radius, 2 * length), _GROWING)
                if not self._is_tolerable(chosen.power @ (self._error / sizes) + error, ahead):
                    return None
                self._update(passed, ahead)
                return ahead
            self._radius = length / 2
        return None

    def _update(self, passed: Return, ahead: Return) -> None:
        """Correct the Jacobian along a leap by Broyden's formula, which costs no integration."""
        step = ahead.start - passed.start
        weights = step / self.map.sizes**2
        missed = ahead.end - passed.end - self._jacobian @ step
        self._jacobian = self._jacobian + np.outer(missed, weights / (weights @ step + SMALLEST))

    def _relaxed(
        self, point: Array, leaps: list[leap.Leap], chosen: leap.Leap, drift: Array
    ) -> Return:
        """Let the fast modes die that a straight leap along a curved path has stirred up."""
        sizes, level = self.map.sizes, 0
        slow = np.abs(drift).max() + np.abs(chosen.power @ drift).max()
        passed = self.map(self.map(point).end)
        for _ in range(_MOST_RELAXATIONS):
            size = np.abs(passed.drift / sizes).max()
            if size <= slow:
                break
            passed = self.map(passed.start + sizes * (leaps[level].total @ (passed.drift / sizes)))
            if np.abs(passed.drift / sizes).max() > _RELAXING * size:
                is_longest = leaps[level].count > _LONGEST_RELAXATION * chosen.count
                level += _DOUBLINGS
                if is_longest or level >= len(leaps):
                    break
        return passed

    def _is_tolerable(self, error: Array, ahead: Return) -> bool:
        """Keep the scaled error so far, less what is only a delay; say whether it is harmless."""
        drift = ahead.drift / self.map.sizes
        delay = error @ drift / (drift @ drift + SMALLEST)
        self._error = (error - delay * drift) * self.map.sizes
        # Leaving an unstable orbit, a delay of one e-fold is an error as large as the distance.
        growth = np.log(max(np.abs(self._multipliers).max(), 1.0))
        return bool(abs(delay) * growth < 1 and np.abs(error - delay * drift).max() < 1)


def tends_to(rates: list[tuple[float, float]], linear: float) -> bool:
    """Say whether the rates of decay at the last three amplitudes tend to the `linear` one."""
    if len(rates) < _FEWEST_RATES:
        return False
    amplitudes, values = np.array(rates[-3:]).T
    if not (values < 0).all() or not (np.diff(amplitudes) < 0).all():
        return False
    excess = values - linear
    if (np.abs(excess) < _NEARLY_LINEAR * abs(linear)).all():
        return True
    orders = np.log(excess[1:] / excess[:-1]) / np.diff(np.log(amplitudes))
    return bool(((_ORDERS[0] < orders) & (orders < _ORDERS[1])).all())
