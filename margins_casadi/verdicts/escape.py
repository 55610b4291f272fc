"""The monitor of a run that is unbounded."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.flow.stepper import FEW_STEPS, GRID, steps_per_segment
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.monitor import Monitor, View
from margins_casadi.verdicts.verdict import Verdict


@dataclass(frozen=True)
class Escape(Monitor):
    """Decides that a run is lost when it goes out without bound, but not in finite time.

    Evidence: a state has been integrated out to `View.far`. Or, where an oscillation makes that
    too slow, some coordinates drift, and their mean rates point outwards at each of a geometric
    sequence of distances, whether the others keep their motion, or lose half or all of it. The
    trend so far only chooses what to test.

    Assumes: that nothing turns the run back beyond those distances, or between two of them.

    Attributes
    ----------
    distances, ratio : int, float
        The number of those distances, and the ratio of each to the last.
    slowing : float
        A drift is tested unless its rate falls by this fraction in an eighth of the run.
    min_rate : float
        An outward rate counts if it is this fraction of the run's own.
    rtol : float
        The tolerance of the test runs, which only have to show a sign.
    """

    distances: int = 8
    ratio: float = 16.0
    slowing: float = 0.2
    min_rate: float = 1e-2
    rtol: float = 1e-5

    def observe(self, view: View) -> Verdict | None:
        """See `Monitor.observe`."""
        if np.abs(view.target.deviation(view.states[-1])).max() > view.far:
            return Verdict(Outcome.LOST, "the state escapes to infinity")
        if not view.shows_trend:
            return None
        suspects, rates = self._drifting(view)
        outward = suspects
        while outward.any():
            tested, outward = outward, self._outward(view, outward, suspects, rates)
            if (outward == tested).all():
                name = view.name(int(np.argmax(outward)))
                return Verdict(Outcome.LOST, f"{name} drifts away without bound")
        return None

    def _drifting(self, view: View) -> tuple[Any, Array]:
        """Return a mask of the coordinates that seem to drift, and each one's mean rate."""
        times, points = view.history
        quarters = np.array_split(np.c_[times, view.target.deviation(view.chart.lift(points))], 4)
        means = np.array([quarter.mean(axis=0) for quarter in quarters])
        rates = np.diff(means[:, 1:], axis=0) / np.diff(means[:, :1], axis=0)
        outwards = rates * np.sign(means[-1, 1:])
        suspects = (outwards[1:] > (1 - self.slowing) * outwards[:-1]).all(axis=0) & (
            outwards[0] > 0
        )
        # The drift must show above each coordinate's amplitude, and above the integrator's error.
        amplitudes = np.ptp(quarters[-1][:, 1:], axis=0) / 2
        suspects &= np.abs(means[-1, 1:] - means[0, 1:]) > np.maximum(amplitudes, view.noise)
        early, late = (
            np.abs(np.vstack(it)[:, 1:]).max(axis=0) for it in (quarters[:2], quarters[2:])
        )
        is_bounded = late <= (1 + self.slowing / 2) * early + view.noise
        # Without an oscillation the segments lengthen, and the run soon decides itself.
        is_slow = 2 * view.integration.control.length < times[-1]
        return suspects & (suspects | is_bounded).all() & is_slow, rates[-1]

    def _outward(self, view: View, tested: Any, suspects: Any, rates: Array) -> Any:
        """Return those of the `tested` coordinates that go on outwards from every distance."""
        now, outward = view.chart.project(view.states[-1]), tested.copy()
        away, length = view.target.deviation(view.states[-1]), view.integration.control.length
        kept, last = (1.0, 0.5, 0.0), self.distances - 1
        for k in range(self.distances):
            # A suspect that has failed the test goes less far: out there an angle has no digits.
            factors = self.ratio ** np.where(tested, k, suspects * min(k, last // 2))
            for fraction in kept if k in (0, last) else [kept[k % len(kept)]]:
                point = now.copy()
                point[: away.size] += away * (
                    np.where(tested | (fraction == 1), factors, fraction) - 1
                )
                found, steps = self._mean_rates(view, point, length)
                outward &= found / rates > self.min_rate
                if (outward != tested).any():
                    return outward
                # Further out an oscillation may be faster, and as many periods of it will do.
                length *= min(1.0, 8 * steps_per_segment(self.rtol) / max(steps, 1))
        return outward

    def _mean_rates(self, view: View, point: Array, length: float) -> tuple[Array, int]:
        """Return each coordinate's mean rate in a short run, or zero if it fails; and its steps."""
        chart, integration = view.chart, view.integration
        state = integration.consistent(chart.lift(point))
        # An event on the way to there might turn the run back.
        if state is not None and integration.keeps_mode(state[None], events_only=True):
            scaling = integration.scaling.reviewed(state, length)
            frame = scaling.frame_about(state, scaling.size, self.rtol)
            output = integration.probe(state, 2 * length, frame, self.rtol, FEW_STEPS)
            if not output.failure:
                first, second = np.split((chart.project(output.states) - point)[:, : chart.nx], 2)
                gain = np.average(second - first, axis=0, weights=np.hanning(GRID // 2))
                return np.asarray(gain / length), output.steps
        return np.zeros(chart.nx), 0
