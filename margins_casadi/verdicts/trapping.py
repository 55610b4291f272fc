"""The monitor of a run that enters a trapping region."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.attractor import Attractor, Trap
from margins_casadi.attractors.equilibrium import Equilibrium
from margins_casadi.flow.stepper import OSCILLATIONS
from margins_casadi.numerics.functions import SQRT_EPSILON
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.monitor import Monitor, Request, Rescale, View
from margins_casadi.verdicts.run import TAIL
from margins_casadi.verdicts.verdict import OtherEquilibrium, Verdict

# A region is clear of a limit if its samples keep this fraction of the slack at the target.
CLEAR = 0.5


def verdict_in(view: View, attractor: Attractor, trap: Trap | None) -> Verdict | None:
    """Return the verdict of a run in a trap, unless that sets off an event or nears a limit."""
    if trap is None or not view.integration.keeps_mode(trap.boundary, events_only=True):
        return None
    is_target = attractor is view.target and view.target.is_recovery
    returned = [is_target or view.has_returned(it[None]) for it in trap.limit_set]
    if not returned[0]:
        return Verdict(Outcome.LOST, "it settles at another equilibrium", OtherEquilibrium())
    if all(returned) and (view.relative_slack(trap.boundary) >= CLEAR).all():
        return Verdict(Outcome.RECOVERED, "it settles at the equilibrium")
    return None


def scales_of(view: View) -> tuple[Array, Array]:
    """Return each variable's excursion and rounding error, as `Attractor.trap` takes them."""
    sizes = view.integration.scaling.size.copy()
    sizes[view.chart.kept[: view.chart.nx]] = view.sizes
    return sizes, view.integration.scaling.rounding


class Trapping(Monitor):
    """Decides a run that approaches an attractor: recovered at its target, and lost elsewhere.

    Evidence: the run is in a trapping region, which is within the limits. One is looked for once
    the deviation is below `tol` times the excursion, and at the reviews of a long run.

    Attributes
    ----------
    early : float
        A `brief` run looks from this many `tol` on, and again whenever its deviation has halved.
    """

    early = 50.0

    def __init__(self, tol: float, *, brief: bool = False) -> None:
        self._tol, self._next_try = tol, min(self.early * tol, TAIL) if brief else 0.0
        self._unstable: Array | None = None

    def observe(self, view: View) -> Verdict | Request | None:
        """See `Monitor.observe`."""
        target, model = view.target, view.model
        if model.after in model.sliding_systems or target.failure:
            return None
        recent = view.states[-max(len(view.states) // OSCILLATIONS, 2) :]
        deviations, near = target.deviation(recent), self._tol * view.sizes + view.noise
        is_still = (np.ptp(deviations, axis=0) <= 2 * near).all()
        # A large system's trap is tested in too few directions to be trusted far out.
        is_due = view.review and view.is_long and view.chart.nx <= Equilibrium.max_modal
        is_near = is_due or (np.abs(deviations) <= near).all()
        relative = (np.abs(deviations) / view.sizes).max()
        if is_early := not is_near and relative < self._next_try:
            self._next_try = relative / 2
        tried: list[Attractor] = [target] if target.is_isolated and (is_near or is_early) else []
        if tried and (verdict := verdict_in(view, target, target.trap(recent, *scales_of(view)))):
            return verdict
        if (is_still or is_due) and (other := self._other(view, recent)):
            if verdict := verdict_in(view, other, other.trap(recent, *scales_of(view))):
                return verdict
            tried.insert(0, other)
        for attractor in tried:
            centre = view.chart.project(attractor.chart.lift(attractor.point))
            left = np.abs(view.chart.project(recent) - centre)[:, : view.chart.nx].max(axis=0)
            if (left <= near).all():
                # Not too fast, since a state that is still now may be driven by one that is not.
                chosen = view.chart.kept[: view.chart.nx]
                least = self._tol * view.integration.scaling.size[chosen]
                return Rescale(chosen, np.maximum(3 * left, least))
        return None

    def _other(self, view: View, recent: Array) -> Attractor | None:
        """Return the stable attractor near some states, unless it is the target."""
        found = view.target.near(view.chart.project(recent).mean(axis=0))
        if found is None or found is view.target:
            return None
        # A run that lingers near a saddle finds it again and again.
        state = found.chart.lift(found.point)
        if self._unstable is not None and np.allclose(state, self._unstable, SQRT_EPSILON, 0):
            return None
        self._unstable = None if found.stability == "stable" else state
        return found if self._unstable is None else None
