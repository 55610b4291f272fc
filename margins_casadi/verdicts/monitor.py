"""The interface of a monitor: the view that it gets of a run, and the requests that it may make."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.attractors.attractor import Target
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.model import Model
from margins_casadi.dynamics.slack import StateLimits
from margins_casadi.flow.integration import Integration
from margins_casadi.flow.record import Grid
from margins_casadi.flow.scaling import NEGLIGIBLE
from margins_casadi.flow.stepper import GLOBAL_ERROR, TIGHT_RTOL
from margins_casadi.numerics.functions import TINY
from margins_casadi.verdicts.verdict import Verdict


class Request(Protocol):
    """A change of the integration, which the loop makes once every monitor has seen the view."""

    def apply(self, integration: Integration) -> None:
        """Make the change."""


@dataclass(frozen=True)
class Tighten:
    """Integrate with at most this tolerance."""

    rtol: float

    def apply(self, integration: Integration) -> None:
        """See `Request.apply`."""
        integration.rtol = min(integration.rtol, self.rtol)


@dataclass(frozen=True)
class Rescale:
    """Resolve a motion of some variables that has shrunk to these sizes."""

    indices: Any
    sizes: Array

    def apply(self, integration: Integration) -> None:
        """See `Request.apply`."""
        state, length = integration.record.end, integration.control.length
        integration.scaling.focus(state, self.indices, self.sizes, length)


class Monitor(ABC):
    """Looks for one kind of evidence in one run. It keeps its own state, and changes no other.

    Attributes
    ----------
    observes_points : bool
        Whether it also gets the views of a single row: the start, and the state after a jump.
    """

    observes_points = False

    @abstractmethod
    def observe(self, view: View) -> Verdict | Request | None:
        """Take in the next segment, and return the verdict if that decides the run."""


@dataclass(frozen=True)
class View:
    """The last segment of a run, with a summary of the run since the disturbance.

    Attributes
    ----------
    integration : Integration
        To be read and probed, but not changed.
    times, states : ndarray
        The segment, from the last row of the one before.
    far : float
        The distance at which a state counts as infinite.
    excursion : ndarray or float
        The greatest deviation of each differential coordinate from the target.
    output_range : ndarray or float
        The same for the expression of ``Settles(of=)``.
    is_receding : bool
        Whether this segment has raised some excursion by a fiftieth.
    review : int
        0, except at segments that are each half as many again as the last, which it counts. Costly
        tests are made only then, so that they take a bounded fraction of the run's time.
    """

    model: Model
    target: Target
    limits: StateLimits
    integration: Integration
    phase: int
    times: Array
    states: Array
    far: float
    excursion: Any = 0.0
    output_range: Any = 0.0
    is_receding: bool = False
    review: int = 0
    count: int = 0

    def followed_by(self, times: Array, states: Array) -> View:
        """Return the view of the next segment of a run that has to settle."""
        target, count = self.target.reached_from(states[-1]), self.integration.count
        moved, ranges = np.abs(target.deviation(states)).max(axis=0), self.output_range
        if self.model.output is not None:
            ranges = np.fmax(ranges, self._output_error(states).max(axis=0))
        review = _reviews_within(count)
        return replace(
            self,
            target=target,
            times=times,
            states=states,
            excursion=np.maximum(self.excursion, moved),
            output_range=ranges,
            is_receding=bool((moved > 1.02 * self.excursion + TINY).any()),
            review=review if count != self.count and review > _reviews_within(count - 1) else 0,
            count=count,
        )

    @property
    def chart(self) -> Chart:
        """The target's coordinates."""
        return self.target.chart

    @property
    def is_long(self) -> bool:
        """Whether the run has gone on for longer than most do."""
        return self.count >= self.integration.long_run

    @property
    def shows_trend(self) -> bool:
        """Whether this is a review at which each quarter of the `history` has a segment."""
        return bool(self.review) and self.count // 2 >= 4

    @cached_property
    def noise(self) -> Array:
        """A bound on the integrator's error in each differential coordinate."""
        integration = self.integration
        scale = integration.scaling.frame(self.states[-1], integration.rtol).scale
        return np.asarray(
            2 * GLOBAL_ERROR * integration.rtol * self.chart.sizes(scale)[: self.chart.nx]
        )

    @cached_property
    def sizes(self) -> Array:
        """Each differential coordinate's excursion, but no less than a negligible one."""
        least = NEGLIGIBLE * self.integration.scaling.magnitude[self.chart.kept[: self.chart.nx]]
        return np.asarray(np.maximum(self.excursion, least + TINY))

    @cached_property
    def history(self) -> Grid:
        """The times and coordinates of the later half of the segments."""
        record = self.integration.record
        times, states = record.rows(len(record.times) // 2)
        return times, self.chart.project(states)

    def name(self, index: int) -> str:
        """Return the name of the state behind a coordinate."""
        return self.model.problem.state_names[int(self.chart.kept[index])]

    def relative_slack(self, states: Array) -> Array:
        """Return each limit's least slack at some states, as a fraction of that at the target."""
        slack = self.limits(np.vstack([self.chart.lift(self.target.point), states]))
        return np.asarray((slack[1:].min(axis=0) + SMALLEST) / (np.abs(slack[0]) + SMALLEST))

    def _output_error(self, states: Array) -> Array:
        point = self.target.operating
        values = self.model.outputs(np.vstack([point.equilibrium, states]), point.q)
        return np.asarray(np.abs(values[1:] - values[0]))

    def has_returned(self, states: Array, errors: Array | None = None) -> bool:
        """Say whether ``Settles(of=)`` is met at all of some states, within their `errors`."""
        if self.model.output is None:
            return False
        jacobian = self.model.observed_jacobian(states[0], self.chart.q)
        allowed = 10 * TIGHT_RTOL * (np.abs(jacobian) @ np.abs(states[0]) + self.output_range)
        if errors is not None:
            allowed += np.abs(self.chart.gradients(jacobian))[:, : self.chart.nx] @ errors
        return bool((self._output_error(states) <= allowed).all())


@cache
def _reviews_within(count: int) -> int:
    """Count the segments 4, 6, 9, 14, 20, ... up to one."""
    return max(int(np.log((max(count, 0) + 1 / 2) / 4) // np.log(1.5)) + 1, 0)
