"""The boundary's normal and mechanism, from the runs on its two sides and the evidence of the loss.

Close to the boundary the sensitivity matrix has rank one. So the gradient of any output that tells
the two runs apart is along the normal, and takes one adjoint solve.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary import mechanism
from margins_casadi.boundary.grazing import near_miss
from margins_casadi.boundary.normal import output_gradient, slack_gradient
from margins_casadi.boundary.separation import Separation
from margins_casadi.boundary.slow_normal import drift_gradient
from margins_casadi.boundary.space import Space
from margins_casadi.results import Mechanism
from margins_casadi.sensitivity.derivatives import DerivativeError
from margins_casadi.sensitivity.replay import Replay
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator
from margins_casadi.verdicts.verdict import LimitCrossing


def boundary_gradient(simulator: Simulator, space: Space, inside: Run, outside: Run) -> Array:
    """Return a vector along the normal, of either sign."""
    return outside.verdict.evidence.normal(RunPair(simulator, space, inside, outside))


def identify(simulator: Simulator, inside: Run, outside: Run) -> Mechanism:
    """Return the mechanism, or say that it is unidentified."""
    with np.errstate(all="ignore"):
        found = outside.verdict.evidence.describe(RunPair(simulator, None, inside, outside))
    unknown = f"in a way that is unidentified; just outside, {outside.verdict.reason}"
    return found or Mechanism(kind="unidentified", description=unknown)


@dataclass(frozen=True)
class RunPair:
    """The `Sides` of a narrow bracket. The `space` is needed only for a normal.

    Attributes
    ----------
    linearity : float
        A gradient explains a difference between the runs if its linear prediction is within this
        factor of that.
    """

    simulator: Simulator
    space: Space | None
    inside: Run
    outside: Run
    linearity: float = 5.0

    @property
    def reason(self) -> str:
        """See `Sides.reason`."""
        return self.outside.verdict.reason

    def separation_normal(self, *, may_stick: bool = False) -> Array:
        """See `Sides.separation_normal`."""
        separation = Separation(self.simulator, self.inside, self.outside)
        if not separation.is_recorded:
            assert self.space is not None
            return drift_gradient(self.simulator, self.space, self.inside, self.outside)
        return self._unless_grazing(partial(self._state_gradient, separation, may_stick))

    def limit_normal(self, crossing: LimitCrossing) -> Array:
        """See `Sides.limit_normal`."""
        return self._unless_grazing(partial(self._slack_gradient, crossing))

    def _unless_grazing(self, output: Callable[[], tuple[Array, float]]) -> Array:
        """Return an output's gradient, or a guard's if only a switch explains its difference."""
        if (miss := near_miss(self.simulator, self.inside, self.outside)) is None:
            return output()[0]
        with suppress(DerivativeError):
            gradient, difference = output()
            if self.linearity * abs(gradient @ (self.outside.p - self.inside.p)) > difference:
                return gradient
        replay = miss.replay
        return output_gradient(self.simulator, replay.run, miss.time, *miss.slopes(), replay.phase)

    def _slack_gradient(self, crossing: LimitCrossing) -> tuple[Array, float]:
        """Return the gradient of the slack that is lost, and how much the other run has left."""
        simulator, approach = self.simulator, self.inside.approach
        assert simulator.slack is not None and approach is not None
        if np.isnan(crossing.time):
            point = self.outside.operating
            by_state, by_q = simulator.slack.gradient(point.equilibrium, point.q, crossing.index)
            return simulator.model.pull_back(point, equilibrium=by_state, q=by_q), 0.0
        if 2 * self.linearity * approach.relative_slack < 1:
            # Where a peak grazes the limit, the time of the crossing is too early by sqrt(width).
            gradient = slack_gradient(simulator, self.inside, approach)
            if self.linearity * gradient @ (self.inside.p - self.outside.p) > approach.slack:
                return gradient, approach.slack
        return slack_gradient(simulator, self.outside, crossing), approach.slack

    def _state_gradient(self, separation: Separation, may_stick: bool) -> tuple[Array, float]:
        """Return the gradient of a state in which the runs separate, and their gap in it."""
        simulator, inside, outside = self.simulator, self.inside, self.outside
        if not outside.has_motion:
            raise DerivativeError("recovery is lost before the motion after the disturbance")
        (time, index), chart, gap = separation.time(), separation.chart, 0.0
        seed, lost = (
            chart.pull(np.eye(1, chart.kept.size, index)[0]),
            Replay(simulator, outside, -1),
        )
        if simulator.flows.are_hybrid:
            gap = abs(seed @ (lost.state_at(time) - Replay(simulator, inside, -1).state_at(time)))
        # A run that sticks on a switch is not sensitive to the saddle that the other one leaves.
        sticks = may_stick and (mode := lost.mode_at(time)) is not None and mode.active
        return output_gradient(simulator, inside if sticks else outside, time, seed), float(gap)

    def bifurcation(self, kind: str) -> Mechanism | None:
        """See `Sides.bifurcation`."""
        with suppress(np.linalg.LinAlgError):
            return mechanism.bifurcation(self.simulator, self.outside, kind)
        return None

    def grazing(self) -> Mechanism | None:
        """See `Sides.grazing`."""
        miss = near_miss(self.simulator, self.inside, self.outside)
        return (
            mechanism.grazing(self.simulator, miss, self.outside) if miss and miss.graze else None
        )

    def saddle(self) -> Mechanism | None:
        """See `Sides.saddle`."""
        return self._from_motion(mechanism.saddle)

    def periodic_orbit(self, *, ends_on_cycle: bool = False) -> Mechanism | None:
        """See `Sides.periodic_orbit`."""
        find = partial(mechanism.periodic_orbit, ends_on_cycle=ends_on_cycle)
        return self._from_motion(find) if self.simulator.model.settles else None

    def _from_motion(self, find: Callable[..., Mechanism | None]) -> Mechanism | None:
        with suppress(np.linalg.LinAlgError):
            if min(self.outside.t.size, self.inside.t.size) > 2:
                return find(self.simulator, self.inside, self.outside)
        return None
