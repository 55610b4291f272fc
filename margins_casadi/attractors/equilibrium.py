"""An equilibrium as an `Attractor`."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.attractor import Trap
from margins_casadi.attractors.lyapunov import LyapunovTest
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.model import Model
from margins_casadi.flow.scaling import NEGLIGIBLE
from margins_casadi.numerics.functions import ABOVE_ROUNDING, EPSILON, generic
from margins_casadi.numerics.linearisation import Linearisation, Stability
from margins_casadi.numerics.rounding import rounding_error


class Equilibrium:
    """The equilibrium of a model's last system that is at the coordinates `point`.

    Attributes
    ----------
    max_modal : int
        Beyond this many states, a Schur form for each run costs more than the run. The Lyapunov
        function is then the quadratic one.
    kink_radius : float
        At a kink the nonlinear remainder never vanishes, so no Lyapunov function is found. A run
        must instead be within this fraction of its excursion, where the equations are homogeneous.
    """

    max_modal = 100
    kink_radius = 1e-6

    def __init__(self, model: Model, chart: Chart, point: Array) -> None:
        self.model, self.chart, self.point = model, chart, point

    @cached_property
    def linear(self) -> Linearisation:
        """The linearisation there."""
        return Linearisation(self.chart.jacobian(self.point), self.chart.nx)

    @cached_property
    def stability(self) -> Stability:
        """See `Attractor.stability`."""
        try:
            return self.linear.stability
        except np.linalg.LinAlgError:
            return "marginal"

    def deviation(self, states: Array) -> Array:
        """See `Attractor.deviation`."""
        return np.asarray((self.chart.project(states) - self.point)[..., : self.chart.nx])

    def trap(
        self, states: Array, sizes: Array, rounding: Array, exempt: Any = False
    ) -> Trap | None:
        """See `Attractor.trap`. Modes that are `exempt` are known to decay."""
        model, chart = self.model, self.chart
        if model.after in model.sliding_systems:
            return None  # the equations of a pseudo-equilibrium do not hold beside its surface
        if not self._is_on_branch(chart.project(states[-1]), sizes[chart.kept[chart.nx :]]):
            return None
        deviations, sizes = self.deviation(states), sizes[chart.kept[: chart.nx]]
        found, rest = self.level_set(deviations, sizes, exempt), chart.lift(self.point)
        radius = self.kink_radius * sizes + ABOVE_ROUNDING * chart.sizes(rounding)[: chart.nx]
        if found is None and (np.abs(deviations) <= radius).all() and self._is_conical(deviations):
            found = deviations
        # What is conserved in one mode may run on in another, as a timer does.
        is_at_rest = model.is_smooth_autonomous or model.symmetries(model.after).is_balanced(
            rest, chart.q, np.abs(states[-1] - rest)
        )
        if found is None or not is_at_rest:
            return None
        return Trap(chart.lift(self.points(found)), rest[None])

    def _is_on_branch(self, point: Array, sizes: Array) -> bool:
        """Say whether a point's z is the root of the algebraic equations that passes through here.

        Neighbouring roots differ in their orientation, and between any two the residual is far
        greater than at either.
        """
        if not sizes.size:
            return True
        chart, nx, lu = self.chart, self.chart.nx, self.linear.algebraic[2]
        if (
            np.prod(
                [chart.system.orientation(chart.lift(it), chart.q) for it in (point, self.point)]
            )
            < 0
        ):
            return False
        own = self.points((point - self.point)[None, :nx])[0]
        line = own + np.outer([0, 1, *generic(1)], point - own)
        first, last, between = np.abs(lu.solve(self.chart.residuals(line)[:, nx:].T).T)
        return bool((between <= 2 * (first + last) + NEGLIGIBLE * sizes).all())

    def level_set(self, deviations: Array, sizes: Array, exempt: Any = False) -> Array | None:
        """Return samples of a Lyapunov function's sublevel set that holds the last deviation."""
        if not deviations.any():
            return deviations
        noise = self._noise(np.abs(deviations).max(axis=0))
        if self.chart.nx > self.max_modal and not np.any(exempt):
            return LyapunovTest().quadratic(self.linear, self._remainders, deviations, sizes, noise)
        return LyapunovTest().modal(self.linear.modes, self._rates, deviations[-1], noise, exempt)

    def points(self, deviations: Array) -> Array:
        """Return the coordinates of deviations in x (rows), with z as it follows to first order."""
        if self.point.size > self.chart.nx:
            deviations = np.hstack([deviations, self.linear.algebraic_response(deviations.T).T])
        return np.asarray(self.point + deviations)

    def _rates(self, deviations: Array) -> Array:
        """Return the rates at deviations in x (rows), with z from a chord method."""
        nx, points = self.chart.nx, self.points(deviations)
        values = self.chart.residuals(points)
        if self.point.size == nx:
            return values
        by_z, _, lu = self.linear.algebraic
        for _ in range(2):
            points[:, nx:] -= lu.solve(values[:, nx:].T).T
            values = self.chart.residuals(points)
        return np.asarray(values[:, :nx] - (by_z @ lu.solve(values[:, nx:].T)).T)

    def _remainders(self, deviations: Array) -> Array:
        linear = (self.points(deviations) - self.point) @ self.linear.jacobian.T
        return np.asarray(self._rates(deviations) - linear[:, : self.chart.nx])

    def _noise(self, sizes: Array) -> Array:
        """Return a bound on the rounding error of `_rates`."""
        nx, zero = self.chart.nx, np.zeros(self.chart.nx)
        measured = rounding_error(self._rates, zero, sizes + np.abs(self.point[:nx]))
        terms = self.chart.terms(self.point) @ np.abs(self.point)
        if self.point.size > nx:
            by_z, _, lu = self.linear.algebraic
            terms = terms[:nx] + abs(by_z) @ lu.response(terms[nx:])
        offset = np.abs(self._rates(zero[None])[0])
        return np.asarray(8 * (measured + EPSILON * terms) + 2 * offset)

    def _is_conical(self, deviations: Array) -> bool:
        """Say whether the remainder is homogeneous, r(s e) = s r(e), to within a factor of two."""
        noise, step = self._noise(np.abs(deviations).max(axis=0)), self.kink_radius ** (1 / 3)
        far, rates = (np.abs(it(deviations)).max(axis=0) for it in (self._remainders, self._rates))
        is_kinked = far > noise / step
        for s in (step, step**2, self.kink_radius):
            near = (np.abs(self._remainders(s * deviations)).max(axis=0) + noise) / s
            is_kinked &= 2 * near > far
            if not (far <= 2 * near + step * rates).all():
                return False
        return bool(is_kinked.any())
