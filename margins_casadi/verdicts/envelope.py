"""Follows the envelope of an oscillation to its end, by its Poincaré map."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.attractor import Attractor
from margins_casadi.attractors.equilibrium import Equilibrium
from margins_casadi.attractors.periodic import PeriodicOrbit
from margins_casadi.attractors.poincare import PoincareMap, Return
from margins_casadi.attractors.projective import ProjectiveIntegrator
from margins_casadi.attractors.recurrence import Recurrence
from margins_casadi.flow.scaling import NEGLIGIBLE
from margins_casadi.flow.stepper import GLOBAL_ERROR, TIGHT_RTOL
from margins_casadi.numerics.functions import SQRT_EPSILON
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.monitor import View
from margins_casadi.verdicts.normal_form import NormalFormTest
from margins_casadi.verdicts.trapping import CLEAR, scales_of, verdict_in
from margins_casadi.verdicts.verdict import LimitCycle, Period, Verdict

_LATER = "after many oscillations "


class Envelope:
    """One attempt from a recurrence. No period is skipped unless the run can be `resume`d.

    Evidence of a loss: the run is in a trapping region of the map about a stable fixed point.

    Evidence of rest: projective steps have brought the amplitude into the range of its normal
    form, and the other modes are trapped. If instead the motion becomes fast again, it is
    simulated on from there, and from twice the steps' error to each side. All must agree.

    Assumes: that the map has no feature much narrower than a step.

    Attributes
    ----------
    max_steps : int
        The projective steps.
    orbit_distance : float
        A fixed point is looked for if it seems this near, relative to the sizes, and the
        displacement has just fallen to that fraction.
    """

    max_steps = 80
    orbit_distance = 0.1

    def __init__(
        self,
        view: View,
        found: Recurrence,
        periods: Array,
        resume: Callable[[Array], Verdict | None] | None,
    ) -> None:
        self._view, self._found, self._periods, self._resume = view, found, periods, resume
        chart, nx = view.chart, view.chart.nx
        reach = np.abs(view.history[1] - view.target.point)[:, :nx].max(axis=0)
        self._reach = np.minimum(reach, periods) + view.noise
        self._least_sizes = chart.sizes(view.integration.scaling.rounding)[:nx] / NEGLIGIBLE
        self.map = PoincareMap(chart, view.integration, found, self._reach, periods)
        self.integrator = ProjectiveIntegrator(self.map)
        self.was_resumed = self._is_projected = False
        self._first: Period | None = None
        self._slowest: Period | None = None
        self._rates: list[tuple[float, float]] = []

    def follow(self, max_drift: float) -> Verdict | None:
        """Return the verdict, unless the first period moves further than a relative `max_drift`."""
        view, poincare, nx = self._view, self.map, self._view.chart.nx
        passed = poincare(self._found.point[:nx])
        first_amplitude = passed.amplitudes[poincare.section]
        self._rescale(passed, first_amplitude)
        poincare.resolve(max(abs(self._found.change), 1e-3))
        passed, last_drift = poincare(passed.end), np.inf
        if poincare.relative(passed.drift) > max_drift:
            return None
        least_slack = np.minimum(self._slack(passed) * (1 - 2 * GLOBAL_ERROR * TIGHT_RTOL), CLEAR)
        for _ in range(self.max_steps):
            self._rescale(passed, first_amplitude)
            if not (self._slack(passed) >= least_slack).all():
                return None
            if np.abs(passed.start - view.target.point[:nx]).max() > view.far:
                return self._with_periods(
                    Verdict(Outcome.LOST, "its oscillation grows without bound")
                )
            self._note(passed := self.integrator.linearise(passed))
            if self._resume and (verdict := self._decays(passed)):
                return self._with_periods(verdict)
            if self._is_near_orbit(passed, last_drift) and (verdict := self._on_orbit(passed)):
                return self._with_periods(verdict)
            if not self._resume or (ahead := self.integrator.step(passed)) is None:
                return self._simulated_on(passed.start) if self._is_projected else None
            last_drift, passed, self._is_projected = poincare.relative(passed.drift), ahead, True
        return None

    def _simulated_on(self, point: Array) -> Verdict | None:
        """Return the verdict of plain runs from a point and from beside it, if they agree."""
        error, verdicts, self.was_resumed = self.integrator.error, list[Verdict](), True
        is_exact = self.map.relative(error) < 2 * GLOBAL_ERROR * TIGHT_RTOL
        for factor in (0,) if is_exact else (0, 2, -2):
            verdict = self._resume(self.map.state(point + factor * error)) if self._resume else None
            if verdict is None or (verdicts and verdict.outcome is not verdicts[0].outcome):
                return None
            verdicts.append(verdict)
        if isinstance(verdicts[0].evidence, LimitCycle):
            self._slowest = verdicts[0].slowest  # the cycle itself, as in `_on_orbit`
        reason = _LATER + verdicts[0].reason.removeprefix(_LATER).partition(" at t = ")[0]
        return self._with_periods(Verdict(verdicts[0].outcome, reason, verdicts[0].evidence))

    def _note(self, passed: Return) -> None:
        """Keep the first period and the slowest, from which a search takes the normal."""
        poincare, found = self.map, self._found
        growth, drift = (
            (passed.drift / poincare.sizes)[poincare.section],
            poincare.relative(passed.drift),
        )
        facts = passed.period, poincare.section, passed.amplitudes, poincare.sizes, growth, drift
        if self._first is None:
            self._first = Period(
                poincare.state(found.point[: poincare.chart.nx]), found.time, *facts
            )
        if self._slowest is None or drift < self._slowest.drift:
            self._slowest = Period(poincare.state(passed.start), np.nan, *facts)

    def _with_periods(self, verdict: Verdict) -> Verdict:
        return replace(
            verdict, first=self._first, slowest=self._slowest, is_projected=self._is_projected
        )

    def _slack(self, passed: Return) -> Array:
        return self._view.relative_slack(self._view.chart.lift(passed.points))

    def _rescale(self, passed: Return, first_amplitude: float) -> None:
        """Scale each coordinate by its amplitude, or by its part in the remaining motion."""
        section, amplitudes = self.map.section, np.minimum(passed.amplitudes, self._periods)
        left = min(amplitudes[section] / first_amplitude, 1.0)
        away = np.abs(passed.start - self._view.target.point[: amplitudes.size])
        sizes = np.max([amplitudes, np.minimum(away, self._periods), left * self._reach], axis=0)
        sizes[section] = amplitudes[section]
        self.map.move_to(passed, np.maximum(sizes, self._least_sizes))

    def _is_near_orbit(self, passed: Return, last_drift: float) -> bool:
        jacobian, near = self.integrator.jacobian, self.orbit_distance
        if self.integrator.moduli.max() >= 1:
            return False
        distance = self.map.relative(
            np.linalg.solve(np.eye(len(jacobian)) - jacobian, passed.drift)
        )
        return distance < (
            near if self.map.relative(passed.drift) < near * last_drift else NEGLIGIBLE
        )

    def _on_orbit(self, passed: Return) -> Verdict | None:
        """Return the verdict if the run is trapped by a stable periodic orbit close by."""
        poincare, jacobian = self.map, self.integrator.jacobian
        if (fixed := poincare.fixed_point(passed, jacobian)) is None:
            return None
        if self._is_projected or poincare.relative(fixed.start - passed.start) > NEGLIGIBLE:
            jacobian = poincare.jacobian(fixed.start)
        orbit: Attractor = PeriodicOrbit(poincare, fixed, jacobian)
        if orbit.stability != "stable":
            return None
        if (trap := orbit.trap(poincare.state(passed.end)[None], *scales_of(self._view))) is None:
            return None
        if self._view.has_returned(trap.limit_set):
            return Verdict(Outcome.RECOVERED, "it oscillates, but the expression has settled")
        self._slowest = None
        self._note(fixed)
        reason = f"it ends in a sustained oscillation, of period {fixed.period:.4g}"
        return Verdict(Outcome.LOST, reason, LimitCycle())

    def _decays(self, passed: Return) -> Verdict | None:
        """Return the verdict if the oscillation is known to die out from here."""
        view, section, test = self._view, self.map.section, NormalFormTest()
        amplitude = passed.amplitudes[section] / view.sizes[section]
        # Rates are collected from two halvings further out, so that there are three by then.
        if amplitude > 2**2 * test.radius or not view.target.is_isolated:
            return None
        focus = view.target.near(passed.points.mean(axis=0))
        if (
            not isinstance(focus, Equilibrium)
            or focus.linear.is_large
            or focus.stability != "stable"
        ):
            return None
        modes = focus.linear.modes
        k = int(np.argmin(np.abs(modes.values - 2j * np.pi / passed.period)))
        start, end = np.abs(
            (np.array([passed.start, passed.end]) - focus.point[: view.chart.nx]) @ modes.inverse[k]
        )
        self._rates.append((start, np.log(end / start) / passed.period))
        if amplitude > test.radius or not test.fits(self._rates, modes.values[k].real):
            return None
        upper = modes.values.real + 1j * np.abs(modes.values.imag)
        pair = np.isclose(upper, modes.values[k], SQRT_EPSILON, 0)
        trap = focus.trap(view.chart.lift(passed.points), *scales_of(view), exempt=pair)
        if (verdict := verdict_in(view, focus, trap)) is None:
            return None
        return replace(
            verdict, reason=f"its oscillation decays at every amplitude, and {verdict.reason}"
        )
