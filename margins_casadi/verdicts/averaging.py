"""The monitor of several lightly damped modes, whose motion is quasiperiodic."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from margins_casadi._checks import SMALLEST, Array, Mask
from margins_casadi.attractors.equilibrium import Equilibrium
from margins_casadi.attractors.poincare import drift_rtol
from margins_casadi.flow.control import StallDetector
from margins_casadi.flow.stepper import GRID, TIGHT_RTOL
from margins_casadi.verdicts.monitor import Monitor, View
from margins_casadi.verdicts.normal_form import NormalFormTest
from margins_casadi.verdicts.trapping import CLEAR, scales_of, verdict_in
from margins_casadi.verdicts.verdict import Verdict


@dataclass(frozen=True)
class _Level:
    """The mean amplitude of each mode, and its rate of growth, over a run through `states`."""

    states: Array
    amplitudes: Array
    rates: Array


class Averaging(Monitor):
    """Decides that a run recovers although it would oscillate for longer than can be simulated.

    Evidence: each mode's mean square, taken over many periods, falls from one window to the next,
    so their sum is a Lyapunov function of the averaged system. That is tested at a falling
    sequence of amplitudes, each mode scaled down at its own rate, down to the range of the normal
    form, where the other modes are trapped.

    Assumes: that no rate changes sign between two amplitudes. It never finds a loss, and gives no
    verdict where modes exchange their energy.

    Attributes
    ----------
    first_window, max_window : int
        The segments over which a mean is taken.
    kaiser_beta : float
        The shape of the window, which leaves 1e-9 of whatever beats seven times in it.
    agreement : float
        The relative tolerance between two measurements of a rate.
    min_amplitude : float
        A mode counts if it has this fraction of the greatest amplitude.
    max_levels : int
        The amplitudes that are tried. They are between 1 and 1 / `max_levels` e-folds apart.
    """

    first_window = 6
    max_window = 48
    kaiser_beta = 22.0
    agreement = 0.35
    min_amplitude = 1e-2
    max_levels = 24

    def __init__(self) -> None:
        self._window = self.first_window

    def observe(self, view: View) -> Verdict | None:
        """See `Monitor.observe`."""
        target, length = view.target, view.integration.control.length
        # An attempt costs about as much as a run, so it is made at every fourth review.
        if not view.review or view.review % 4 or view.is_receding or view.model.problem.events:
            return None
        if (
            not (isinstance(target, Equilibrium) and view.target.is_isolated)
            or target.linear.is_large
        ):
            return None
        if view.chart.nx > target.max_modal and view.count < 2 * view.integration.long_run:
            return None
        modes = target.linear.modes
        # Such a mode would not decay to the integrator's error within the segments that a run has.
        is_light = modes.decay * length * StallDetector.max_segments < -np.log(TIGHT_RTOL)
        is_light &= np.abs(modes.values.imag) * length > 1
        if not is_light.any() or (verdict := self._descend(view, target, is_light)) is None:
            return None
        reason = f"its oscillations decay at every amplitude, and {verdict.reason}"
        return replace(verdict, reason=reason, is_projected=True)

    def _descend(self, view: View, focus: Equilibrium, is_light: Mask) -> Verdict | None:
        """Lower the amplitudes for as long as every mode that counts decays."""
        modes, test, stride = focus.linear.modes, NormalFormTest(), 1 / 2
        # The size of each mode is that of the coordinate which it moves most.
        weights = (np.abs(modes.basis) / view.sizes[:, None]).max(axis=0) * is_light
        here = self._measure(view, focus, view.states[-1], weights)
        if here is None or not (view.relative_slack(here.states) > 0).all():
            return None
        levels, least_slack = [here], np.minimum(view.relative_slack(here.states), CLEAR)
        for _ in range(self.max_levels):
            counted = self._counted(here, weights)
            if (
                not counted.any()
                or (here.rates[counted] >= 0).any()
                or stride * self.max_levels < 1
            ):
                return None
            if (here.amplitudes * weights).max() <= test.radius and all(
                test.fits([(it.amplitudes[j], it.rates[j]) for it in levels], modes.values[j].real)
                for j in np.flatnonzero(counted)
            ):
                return verdict_in(view, focus, focus.trap(here.states, *scales_of(view), is_light))
            decay = np.exp(np.minimum(here.rates, 0) * stride / -here.rates[counted].min())
            later = modes.basis @ (decay * (modes.inverse @ focus.deviation(here.states[-1])))
            lower = self._measure(
                view, focus, view.chart.lift(focus.points(later.real[None])[0]), weights
            )
            if lower is None or not (view.relative_slack(lower.states) >= least_slack).all():
                return None
            both = counted & self._counted(lower, weights)
            change = np.abs(np.log(lower.rates[both] / here.rates[both])).max(initial=0)
            if change < np.log1p(2 * self.agreement):
                levels.append(here := lower)
                stride = min(2 * stride, 1) if change < self.agreement / 2 else stride
            else:
                stride /= 2
        return None

    def _counted(self, level: _Level, weights: Array) -> Mask:
        """Return a mask of the lightly damped modes that carry the motion."""
        sizes = level.amplitudes * weights
        return np.asarray(sizes > self.min_amplitude * sizes.max())

    def _measure(
        self, view: View, focus: Equilibrium, start: Array, weights: Array
    ) -> _Level | None:
        """Average over three overlapping windows, made longer until their two differences agree."""
        integration, modes, blocks = view.integration, focus.linear.modes, list[Array]()
        if (state := integration.consistent(start)) is None:
            return None
        length = integration.control.length
        rtol = drift_rtol(3 * modes.decay[weights > 0].min() * length, is_dae=bool(view.model.nz))
        reach = np.abs(modes.basis) @ np.abs(modes.inverse @ focus.deviation(state))
        frame = integration.scaling.frame_in(view.chart, state, reach, rtol)
        while self._window <= self.max_window:
            for _ in range(2 * self._window - len(blocks)):
                if (output := integration.probe(state, length, frame, rtol)).failure:
                    return None
                blocks.append(output.states)
                state = output.states[-1]
            states, rows = np.vstack(blocks), self._window * GRID
            squares, taper = (
                np.abs(focus.deviation(states) @ modes.inverse.T) ** 2,
                np.kaiser(rows, self.kaiser_beta),
            )
            means = (
                np.array([taper @ squares[k : k + rows] for k in (0, rows // 2, rows)])
                / taper.sum()
            )
            rates = np.diff(np.log(means + SMALLEST), axis=0) / (self._window * length)
            level = _Level(states, np.sqrt(means[-1]), rates.mean(axis=0))
            agree = np.abs(rates[1] - rates[0]) < self.agreement * np.abs(level.rates)
            if agree[self._counted(level, weights)].all():
                return level
            self._window *= 2
        self._window = self.max_window
        return None
