"""A periodic orbit as an `Attractor`."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.attractor import Trap
from margins_casadi.attractors.lyapunov import LyapunovTest
from margins_casadi.attractors.poincare import PoincareMap, Return
from margins_casadi.numerics.linearisation import Stability
from margins_casadi.numerics.modes import Modes


class PeriodicOrbit:
    """The fixed point `orbit` of a Poincaré map, which has that `jacobian` there."""

    def __init__(self, poincare: PoincareMap, orbit: Return, jacobian: Array) -> None:
        self.map, self.orbit, self.chart = poincare, orbit, poincare.chart
        self.point, self.modes = orbit.points[-1], Modes.of(jacobian, discrete=True)

    @property
    def stability(self) -> Stability:
        """Whether every Floquet multiplier is inside the unit circle by more than its error."""
        decay, error = self.modes.decay.min(), self.map.jacobian_error
        return "stable" if decay >= error else "unstable" if decay <= -error else "marginal"

    def deviation(self, states: Array) -> Array:
        """Return the offset of some states on the section from the fixed point."""
        return np.asarray(self.chart.project(states)[..., : self.chart.nx] - self.orbit.start)

    def trap(self, states: Array, sizes: Array, rounding: Array) -> Trap | None:
        """Return a trapping region of the map, for states on its section; see `Attractor.trap`."""

        def images(deviations: Array) -> Array:
            return np.array(
                [self.map(self.orbit.start + it).end - self.orbit.end for it in deviations]
            )

        # Each sample costs the integration of a period.
        test, deviation = LyapunovTest(corners=2, inner=1), self.deviation(states[-1])
        if (found := test.modal(self.modes, images, deviation, self.map.noise)) is None:
            return None
        boundary = np.array([self.map.state(self.orbit.start + it) for it in found])
        return Trap(boundary, self.chart.lift(self.orbit.points))
