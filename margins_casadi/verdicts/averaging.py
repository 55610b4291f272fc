"""The monitor of several lightly damped modes that ring together, and so never repeat."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from margins_casadi._checks import SMALLEST, Array, Mask
from margins_casadi.attractors.trap import MODAL_LIMIT, Basin
from margins_casadi.flow.record import Verdict
from margins_casadi.flow.segments import MOST_SEGMENTS
from margins_casadi.flow.stepper import GRID
from margins_casadi.verdicts.course import Course
from margins_casadi.verdicts.envelope import WEAKLY_NONLINEAR, Aids, tends_to
from margins_casadi.verdicts.limits import CLEAR
from margins_casadi.verdicts.return_map import measuring_rtol

# The segments after which it is tried: seldom, since one attempt costs about as much as a run.
_REVIEWS = (14, 72, 243)
# A mode is lightly damped if it would not decay by so many e-folds in the segments that a run has.
_E_FOLDS = 20.0
# The segments in a window, at first and at most. Kaiser's taper of this shape averages to 1e-9
# whatever beats seven times in one.
_FIRST_WINDOW, _LONGEST_WINDOW, _TAPER_SHAPE = 6, 48, 22.0
# The integrator's own damping in a segment is some hundred tolerances.
_RESOLUTION = 1e-5
# A mode counts if it has this share of the largest one's amplitude.
_SIGNIFICANT = 1e-2
# Two measurements of a rate, and the rates on two rungs, must agree to this share.
_AGREEMENT = 0.35
# The most e-folds from one rung to the next, the fewest worth trying, and the most rungs.
_LONGEST_STRIDE, _SHORTEST_STRIDE, _MOST_RUNGS = 1.0, 0.05, 24
# From rung to rung, a rate may change by this logarithm: the error of two measurements. Below the
# second, the stride doubles.
_MOST_CHANGE, _SLIGHT_CHANGE = np.log(1 + 2 * _AGREEMENT), _AGREEMENT / 2


@dataclass(frozen=True)
class _Rung:
    """The mean amplitude of each mode, and its rate of growth, over a run that ends in `points`."""

    points: Array
    amplitudes: Array
    rates: Array


class Averaging:
    """Decides that a run recovers although it would ring for longer than can be simulated.

    Evidence: each mode's mean square, taken over many periods, falls from one window to the next.
    So their sum is a Lyapunov function. That is checked on a ladder of amplitudes, each mode
    scaled down at its own rate, with rungs so close that the rates change little between them. At
    its foot the rates tend to the linear ones, and the other modes are in a `trap`.

    Assumes: that no rate changes sign between two rungs. It never finds a loss, and gives no
    verdict where modes exchange their energy.
    """

    def __init__(self, course: Course, aids: Aids) -> None:
        self._course, self._settling, self._slacks = course, aids.settling, aids.slacks
        self._window, self._rtol = _FIRST_WINDOW, np.nan  # each review sets the tolerance
        self._weights = np.ones(course.nx)

    def review(self) -> Verdict | None:
        """Return the verdict if averaging decides the run."""
        course = self._course
        if course.count not in _REVIEWS or course.symmetries.curved or course.is_receding:
            return None
        if not course.may_leap:
            return None
        basin, length = self._settling.target_basin(), course.segments.length
        slowest = _E_FOLDS / (length * MOST_SEGMENTS)
        if basin.linear.is_large or (course.nx > MODAL_LIMIT and course.count == _REVIEWS[0]):
            return None
        modes = basin.linear.modes
        light = (modes.decay < slowest) & (np.abs(modes.values.imag) * length > 1)
        if not light.any():
            return None
        wanted = _RESOLUTION * modes.decay[light].min() * length
        self._rtol = measuring_rtol(wanted, is_dae=bool(course.model.nz))
        # The size of each mode is that of the coordinate which it moves most.
        self._weights = (np.abs(modes.basis) / course.sizes[:, None]).max(axis=0)
        verdict = self._descend(basin, light)
        if verdict is None:
            return None
        reason = f"its oscillations decay at every amplitude, and {verdict.reason}"
        return replace(verdict, reason=reason, leapt=True)

    def _descend(self, basin: Basin, light: Mask) -> Verdict | None:
        """Go down the ladder for as long as every mode that counts decays."""
        course, stride = self._course, _LONGEST_STRIDE / 2
        here = self._measure(basin, course.chart.project(course.segments.record.end), light)
        if here is None or not (self._slack(here) > 0).all():
            return None
        ladder, least_slack = [here], np.minimum(self._slack(here), CLEAR)
        for _ in range(_MOST_RUNGS):
            counted = self._counted(here, light)
            if not counted.any() or (here.rates[counted] >= 0).any() or stride < _SHORTEST_STRIDE:
                return None
            if self._is_at_foot(basin, ladder, counted):
                return self._settling.decide(basin, here.points, light)
            lower = self._measure(
                basin, _later(basin, here, stride / -here.rates[counted].min()), light
            )
            if lower is None or not (self._slack(lower) >= least_slack).all():
                return None
            both = counted & self._counted(lower, light)
            change = np.abs(np.log(lower.rates[both] / here.rates[both])).max(initial=0)
            if change < _SLIGHT_CHANGE:
                stride = min(2 * stride, _LONGEST_STRIDE)
            if change < _MOST_CHANGE:
                here = lower
                ladder.append(here)
            else:
                stride /= 2
        return None

    def _slack(self, rung: _Rung) -> Array:
        return self._slacks(self._course.chart.lift(rung.points))

    def _counted(self, rung: _Rung, light: Mask) -> Mask:
        """Return a mask of the lightly damped modes that carry the motion."""
        sizes = rung.amplitudes * self._weights
        return np.asarray(light & (sizes > _SIGNIFICANT * sizes[light].max()))

    def _is_at_foot(self, basin: Basin, ladder: list[_Rung], counted: Mask) -> bool:
        if (ladder[-1].amplitudes * self._weights)[counted].max() > WEAKLY_NONLINEAR:
            return False
        linear = basin.linear.modes.values.real
        return all(
            tends_to([(rung.amplitudes[j], rung.rates[j]) for rung in ladder], linear[j])
            for j in np.flatnonzero(counted)
        )

    def _measure(self, basin: Basin, point: Array, light: Mask) -> _Rung | None:
        """Average over three overlapping windows, made longer until their two differences agree."""
        course, segments, blocks = self._course, self._course.segments, list[Array]()
        if (state := segments.consistent(course.chart.lift(point))) is None:
            return None
        modes, sizes = basin.linear.modes, segments.scaling.size.copy()
        reach = np.abs(modes.basis) @ np.abs(modes.inverse @ (point - basin.rest)[: course.nx])
        sizes[course.chart.kept[: course.nx]] = reach
        frame = segments.scaling.frame_about(state, sizes, self._rtol)
        while self._window <= _LONGEST_WINDOW:
            for _ in range(2 * self._window - len(blocks)):
                output = segments.probe(state, segments.length, frame, self._rtol)
                if output.failure:
                    return None
                state = output.states[-1]
                blocks.append(course.chart.project(output.states))
            points, rows = np.vstack(blocks), self._window * GRID
            squares = np.abs((points - basin.rest)[:, : course.nx] @ modes.inverse.T) ** 2
            taper = np.kaiser(rows, _TAPER_SHAPE)
            means = (
                np.array([taper @ squares[k : k + rows] for k in (0, rows // 2, rows)])
                / taper.sum()
            )
            rates = np.diff(np.log(means + SMALLEST), axis=0) / (self._window * segments.length)
            rung = _Rung(points, np.sqrt(means[-1]), rates.mean(axis=0))
            if (np.abs(rates[1] - rates[0]) < _AGREEMENT * np.abs(rung.rates))[
                self._counted(rung, light)
            ].all():
                return rung
            self._window *= 2
        self._window = _LONGEST_WINDOW
        return None


def _later(basin: Basin, rung: _Rung, time: float) -> Array:
    """Return the point at which each mode has decayed at its own rate for a `time`."""
    modes = basin.linear.modes
    amplitudes = modes.inverse @ (rung.points[-1] - basin.rest)[: basin.linear.nx]
    deviation = modes.basis @ (amplitudes * np.exp(np.minimum(rung.rates, 0) * time))
    return np.asarray(basin.points(deviation.real[None])[0])
