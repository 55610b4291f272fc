"""The monitor of a run that stops on a switch or against a wall, where no trap can be found."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import SQRT_EPSILON
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.monitor import Monitor, View
from margins_casadi.verdicts.verdict import OtherEquilibrium, Verdict


class Standstill(Monitor):
    """Decides a run that no longer moves: recovered at its target, and lost anywhere else.

    Evidence: it has stayed within the integrator's error of one state, and no mode there grows.
    Assumes: that nothing creeps more slowly than `extrapolated` allows for.

    Attributes
    ----------
    observed, extrapolated : float
        As multiples of the time that it took to stop: how long it must have been still, and how
        long its present rates must keep it so.
    """

    observed = 30.0
    extrapolated = 1e6

    def __init__(self) -> None:
        self._since = 0.0
        self._point: Array | None = None

    def observe(self, view: View) -> Verdict | None:
        """See `Monitor.observe`."""
        integration, chart, noise, time = view.integration, view.chart, view.noise, view.times[-1]
        points, state = chart.project(view.states)[:, : chart.nx], view.states[-1]
        if self._point is None or (np.abs(points - self._point) > noise).any():
            self._point, self._since = points[-1], float(time)
        if time < self.observed * self._since:
            return None
        system, ahead = integration.system, self.extrapolated * self._since
        moves = np.abs(system.residual(state, integration.q)) * ahead
        is_timing = (moves > integration.scaling.size)[view.model.in_events].any()
        if time < ahead and (is_timing or (moves[chart.kept[: chart.nx]] > noise).any()):
            return None
        linear = Linearisation(system.jacobian(state, integration.q), system.nx)
        if linear.leading.real > SQRT_EPSILON * linear.fastest_rate:
            return None
        errors = 10 * noise
        is_there = (
            view.target.is_recovery and (np.abs(view.target.deviation(state)) <= errors).all()
        )
        if is_there or view.has_returned(state[None], errors):
            return Verdict(Outcome.RECOVERED, "it settles at the equilibrium")
        return Verdict(Outcome.LOST, "it comes to a stop elsewhere", OtherEquilibrium())
