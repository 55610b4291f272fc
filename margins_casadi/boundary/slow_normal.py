"""The normal where the runs on the two sides differ only in a slow drift of their oscillation."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.poincare import NoReturnError, PoincareMap
from margins_casadi.attractors.recurrence import Recurrence
from margins_casadi.boundary.space import Space
from margins_casadi.dynamics.steady_state import OperatingPoint
from margins_casadi.flow.scaling import NEGLIGIBLE
from margins_casadi.sensitivity.derivatives import DerivativeError, adjoint_gradient
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator
from margins_casadi.verdicts.verdict import Period


def drift_gradient(simulator: Simulator, space: Space, inside: Run, outside: Run) -> Array:
    """Return the gradient in p of the drift that decides between two runs.

    If one oscillation grows from the start and the other shrinks, they start on the two sides of
    an unstable orbit. Otherwise a fold of cycles is near: the run that recovers passes slowly where
    the orbit is about to appear, and the displacement of the Poincaré map there decides.
    """
    first, other, slowest = inside.verdict.first, outside.verdict.first, inside.verdict.slowest
    if first is None or other is None or slowest is None:
        raise DerivativeError("the two runs part only after their records end")
    # Very near the orbit, the integrator's error decides the signs.
    starts_on_orbit = first.growth * other.growth < 0 or first.drift < 2 * slowest.drift
    cycle = first if starts_on_orbit else slowest
    try:
        poincare = _poincare_map(simulator, inside.operating, cycle, inside.rtol)
        start = poincare.chart.project(cycle.state)[: poincare.chart.nx]
        passed = poincare(start)
        values, vectors = np.linalg.eig(poincare.jacobian(passed.end).T)
        mode = int(np.argmin(np.abs(values - 1)))
        weights = vectors[:, mode].real
        gradient = weights @ _by_parameters(simulator, space, inside, cycle, passed.end)
        if not starts_on_orbit:
            return np.asarray(gradient)
        seed = (values[mode].real - 1) * weights @ poincare.jacobian(start)
    except NoReturnError:
        raise DerivativeError("the oscillation does not return") from None
    by_state = poincare.chart.pull(np.pad(seed, (0, poincare.chart.kept.size - seed.size)))
    # The displacement is taken at P(start), which p moves directly as well as through the start.
    direct = values[mode].real * gradient
    return np.asarray(direct + adjoint_gradient(simulator, inside, cycle.time, by_state))


def _poincare_map(
    simulator: Simulator, point: OperatingPoint, cycle: Period, rtol: float
) -> PoincareMap:
    model = simulator.model
    chart = model.chart(model.after, point.equilibrium, point.q).through(cycle.state)
    found = Recurrence(chart.project(cycle.state), cycle.time, cycle.period, cycle.section)
    poincare = PoincareMap(chart, simulator.start(point, cycle.state, rtol), found, cycle.sizes)
    poincare.resolve(0.0)
    return poincare


def _by_parameters(
    simulator: Simulator, space: Space, run: Run, cycle: Period, start: Array
) -> Array:
    """Return the derivative in p of a point's image, by differences within the bounds."""
    columns = []
    for j, unit_length in enumerate(space.units):
        step = NEGLIGIBLE * space.distance(run.p) / unit_length * np.eye(space.m)[j]
        places = [space.clip(run.p + step), space.clip(run.p - step)]
        images = []
        for p in places:
            if not isinstance(point := simulator.model.at(p), OperatingPoint):
                raise DerivativeError("the equilibrium ends next to the boundary")
            images.append(_poincare_map(simulator, point, cycle, run.rtol)(start).end)
        columns.append((images[0] - images[1]) / ((places[0] - places[1])[j] or 1.0))
    return np.transpose(columns)
