"""The monitor of an oscillation that lasts for ever, or too long to be simulated."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.angles import Periods
from margins_casadi.attractors.poincare import NoReturnError
from margins_casadi.attractors.recurrence import Recurrence, RecurrenceFinder
from margins_casadi.flow.stepper import OSCILLATIONS
from margins_casadi.verdicts.envelope import Envelope
from margins_casadi.verdicts.monitor import Monitor, View
from margins_casadi.verdicts.verdict import Verdict


class Oscillation(Monitor):
    """Decides an oscillating run from its Poincaré map; `Envelope` gives the evidence.

    `resume` simulates on from a state, and gives the verdict if there is one.

    Attributes
    ----------
    max_change : float
        An oscillation whose amplitude changes by more than this in a period is simulated instead.
    patience : int
        So is one that recedes, or whose other coordinates change fast, up to this many segments.
    """

    max_change = 3e-2
    patience = 30

    def __init__(self, periods: Periods, resume: Callable[[Array], Verdict | None]) -> None:
        self._periods, self._resume, self._spent = periods, resume, 0.0

    def observe(self, view: View) -> Verdict | None:
        """See `Monitor.observe`."""
        # Attempts that fail may take about as many periods as the run has. A Jacobian takes 2 n.
        if not view.review or self._spent + 2 * view.chart.nx > OSCILLATIONS * view.count:
            return None
        periods, may_skip = self._rotations(view)
        if view.is_receding and np.isinf(periods).all() and view.count < self.patience:
            return None
        finder, record = RecurrenceFinder(view.sizes, view.noise, periods), view.integration.record
        found = finder.at_jumps(view.chart, record, view.model.in_events)
        if verdict := self._follow(view, found, periods, may_skip=False):
            return verdict
        if any(it.jump and it.jump.resets for it in record.segments[len(record.segments) // 2 :]):
            return None  # its coordinates may repeat while a count of the events does not
        may_skip &= not view.model.problem.events
        return self._follow(view, finder.at_maxima(*view.history), periods, may_skip=may_skip)

    def _rotations(self, view: View) -> tuple[Array, bool]:
        """Return the period of each angle that rotates, and whether all hold about the target too.

        One that holds only from here onwards, beyond some switch, leaves no period to be skipped.
        """
        chart, rest, points, periods = view.chart, view.target.point, view.history[1], self._periods
        travel, found, is_global = (
            (points[-1] - points[0])[: chart.nx],
            np.full(chart.nx, np.inf),
            True,
        )
        guesses, onwards = periods.candidates(chart, rest), np.geomspace(1, 1e4, 9).astype(int)
        for i in map(int, np.flatnonzero(np.abs(travel) > 2 * guesses)):
            found[i] = periods.least_period(chart, i, guesses[i], rest, points[[0, -1]])
            if found[i] < np.inf:
                continue
            period = np.sign(travel[i]) * guesses[i] * np.eye(1, points.shape[1], i)[0]
            last_turn = points[np.abs(points[:, i] - points[-1, i]) <= guesses[i]]
            ahead = chart.lift(points[-1] + np.outer(onwards, period))
            if view.integration.keeps_mode(ahead, events_only=True) and periods.repeats(
                chart,
                period,
                last_turn[:: len(last_turn) // len(periods.fractions) + 1],
                onwards.tolist(),
            ):
                found[i], is_global = guesses[i], False
        return found, is_global

    def _follow(
        self, view: View, found: Recurrence | None, periods: Array, *, may_skip: bool
    ) -> Verdict | None:
        if found is None or abs(found.change) > self.max_change:
            return None
        envelope = Envelope(view, found, periods, self._resume if may_skip else None)
        try:
            return envelope.follow(2 * self.max_change if view.count < self.patience else np.inf)
        except (NoReturnError, np.linalg.LinAlgError):
            return None
        finally:
            self._spent += np.inf if envelope.was_resumed else envelope.map.calls / 2
