"""The one loop that shows a run to its monitors, and the monitors of each stage."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.angles import Periods
from margins_casadi.attractors.attractor import Target
from margins_casadi.criteria import Settles
from margins_casadi.dynamics.model import Model
from margins_casadi.dynamics.slack import StateLimits
from margins_casadi.flow.integration import Integration
from margins_casadi.flow.record import Grid, Stopped
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.averaging import Averaging
from margins_casadi.verdicts.escape import Escape
from margins_casadi.verdicts.limits import LimitMonitor
from margins_casadi.verdicts.monitor import Monitor, View
from margins_casadi.verdicts.oscillation import Oscillation
from margins_casadi.verdicts.pole_slip import PoleSlip
from margins_casadi.verdicts.singularity import Singularity
from margins_casadi.verdicts.standstill import Standstill
from margins_casadi.verdicts.target import LightDamping, TargetMonitor
from margins_casadi.verdicts.trapping import Trapping
from margins_casadi.verdicts.verdict import LimitCrossing, Verdict


def watch(views: Iterable[View], monitors: Sequence[Monitor]) -> Verdict | None:
    """Return the first verdict that a monitor gives, or None if the views end without one."""
    for view in views:
        requests = []
        for monitor in monitors:
            if monitor.observes_points or len(view.times) > 1:
                if isinstance(answer := monitor.observe(view), Verdict):
                    return answer
                requests += [answer] if answer else []
        for request in requests:
            request.apply(view.integration)
    return None


class RecoveryTest:
    """Decides one run. A `brief` one is wanted for its verdict, and ends once that is known.

    Attributes
    ----------
    infinity : float
        A state has escaped at this multiple of the size of any variable at the start or at rest.
    max_depth : int
        How often a run may go from projective integration back to plain simulation.
    """

    infinity = 1e12
    max_depth = 2

    def __init__(
        self,
        model: Model,
        target: Target,
        limits: StateLimits,
        periods: Periods,
        *,
        brief: bool = False,
    ) -> None:
        self._model, self._target, self._limits, self.periods = model, target, limits, periods
        # A horizon asks when the run has settled, and not only whether it will.
        self._is_brief = brief and np.isinf(target.operating.times[-1])
        self.limit_monitor = LimitMonitor(limits, target.operating.equilibrium)
        self._far, self._depth = 0.0, 0

    def settling_monitors(self, view: View) -> list[Monitor]:
        """Return the monitors of a run that has to settle, once its equations are autonomous."""
        recovery = self._model.problem.recovery
        tol = recovery.tol if isinstance(recovery, Settles) else Settles.tol
        return [
            TargetMonitor(),
            PoleSlip(self.periods, view),
            Trapping(tol, brief=self._is_brief),
            Escape(),
            *([Standstill()] if view.integration.record.mode else []),
            Oscillation(self.periods, partial(self._resumed, view.integration)),
            Averaging(),
            LightDamping(),
        ]

    def through(self, phase: int, integration: Integration, least: float = 0.0) -> Verdict | None:
        """Integrate a phase of the disturbance, or for at `least` some time what follows it.

        None means that the disturbance goes on.
        """
        model, point, record = self._model, self._target.operating, integration.record
        sizes = np.abs([record.scale, record.start, point.equilibrium])
        self._far = max(self._far, self.infinity * float(sizes.max()))
        view = View(
            model, self._target, self._limits, integration, phase, *record.rows(), self._far
        )
        is_last = phase == len(model.phases)
        limits = [self.limit_monitor] if self._limits.apply(is_last=is_last) else []
        always = [*limits, Singularity()]
        grids = integration.advance(point.times[phase])
        views = chain([view], (replace(view, times=t, states=x) for t, x in grids))
        try:
            if not (is_last and model.settles):
                verdict = watch(views, always)
                within = Verdict(Outcome.RECOVERED, "it stays within its limits")
                return verdict or (within if is_last else None)
            if verdict := watch(_while_forced(views, integration, least), always):
                return verdict
            view = view.followed_by(np.concatenate(record.times), np.vstack(record.states))
            view = replace(view, times=view.times[-1:], states=view.states[-1:])
            monitors = [*limits, *self.settling_monitors(view), always[-1]]
            if verdict := watch(_settling(view, grids), monitors):
                return verdict
        except Stopped as stop:
            return Verdict(stop.outcome, stop.reason)
        reason = f"it has not settled by the horizon {point.times[-1]:g}: lengthen it"
        return Verdict(Outcome.UNDECIDED, reason)

    def _resumed(self, integration: Integration, state: Array) -> Verdict | None:
        """Decide the run from a state beyond its record. That motion is not kept."""
        if self._depth >= self.max_depth:
            return None
        later = RecoveryTest(self._model, self._target, self._limits, self.periods)
        later._far, later._depth = self._far, self._depth + 1
        verdict = later.through(len(self._model.phases), integration.restarted(state))
        # Projective steps place a limit's crossing too roughly for it to count.
        if verdict is None or isinstance(verdict.evidence, LimitCrossing):
            return None
        return verdict if verdict.outcome in (Outcome.RECOVERED, Outcome.LOST) else None


def _while_forced(views: Iterator[View], integration: Integration, least: float) -> Iterator[View]:
    """Yield views until the forcing ends, which is found again from the state that it leads to."""
    forced = 0.0
    for view in views:
        yield view
        is_due = integration.time >= forced and (len(view.times) > 1 or not forced)
        if is_due and integration.time >= (forced := integration.forcing_end(least)):
            return


def _settling(view: View, grids: Iterator[Grid]) -> Iterator[View]:
    yield view
    for times, states in grids:
        if len(times) > 1:
            yield (view := view.followed_by(times, states))
        else:
            yield replace(view, times=times, states=states)
