"""Two small monitors: of the target itself, and of the tolerance of a long run."""

from __future__ import annotations

import numpy as np

from margins_casadi.attractors.attractor import Target
from margins_casadi.flow.stepper import OSCILLATIONS, TIGHT_RTOL
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.monitor import Monitor, Request, Tighten, View
from margins_casadi.verdicts.verdict import LimitCrossing, Verdict


class TargetMonitor(Monitor):
    """Decides that a run is lost if its target does not exist, or lies beyond a limit.

    With events and conserved quantities there is no such verdict, since an event could move the
    target back.
    """

    observes_points = True

    def __init__(self) -> None:
        self._seen: Target | None = None

    def observe(self, view: View) -> Verdict | None:
        """See `Monitor.observe`."""
        model, target = view.model, view.target
        if target is self._seen or (
            model.problem.events and model.symmetries(model.after).pivots.size
        ):
            return None
        self._seen = target
        if target.failure:
            return Verdict(target.failure.outcome, target.failure.reason)
        slack = view.limits(target.chart.lift(target.point)[None])[0]
        if not (slack < 0).any():
            return None
        k = int(np.argmin(slack))
        return Verdict(
            Outcome.LOST, f"the equilibrium is beyond {model.limit_name(k)}", LimitCrossing(k)
        )


class LightDamping(Monitor):
    """Tightens the tolerance of a long oscillation, whose damping a loose BDF run misjudges."""

    def observe(self, view: View) -> Request | None:
        """See `Monitor.observe`."""
        record = view.integration.record
        recent = record.segments[-OSCILLATIONS:]
        # Segments that surfaces cut short do not show whether the motion is slowing.
        is_slowing = record.mode is None and recent[-1].length > 2 * recent[0].length
        return (
            Tighten(TIGHT_RTOL) if view.is_long and not (view.is_receding or is_slowing) else None
        )
