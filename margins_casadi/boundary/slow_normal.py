"""The normal where the runs on the two sides differ only in a slow drift of their oscillation."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.space import Space
from margins_casadi.dynamics.model import OperatingPoint
from margins_casadi.flow.record import Passage
from margins_casadi.sensitivity.derivatives import DerivativeError, adjoint_gradient
from margins_casadi.verdicts.return_map import NoReturnError, Recurrence, ReturnMap
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator

# The step of a difference in p, as a share of the distance from the nominal value.
_DIFFERENCE = 1e-4


def drift_gradient(simulator: Simulator, space: Space, inside: Run, outside: Run) -> Array:
    """Return the gradient in p of the drift that decides between two runs.

    If one oscillation grows from the start and the other shrinks, they start on the two sides of
    an unstable orbit. Otherwise the one that recovers has squeezed through where an orbit is
    about to appear, and the drift at that state decides.
    """
    first, other, slowest = inside.verdict.first, outside.verdict.first, inside.verdict.slowest
    if first is None or other is None or slowest is None:
        raise DerivativeError("the two runs part only after their records end")
    # Very near the orbit, the integrator's error decides the signs.
    starts_on_orbit = first.growth * other.growth < 0 or first.drift < 2 * slowest.drift
    passage = first if starts_on_orbit else slowest
    try:
        returns = _return_map(simulator, inside.operating, passage, inside.rtol)
        start = returns.chart.project(passage.state)[: returns.chart.nx]
        passed = returns(start)
        values, vectors = np.linalg.eig(returns.jacobian(passed.end).T)
        mode = int(np.argmin(np.abs(values - 1)))
        weights = vectors[:, mode].real
        gradient = weights @ _by_parameters(simulator, space, inside, passage, passed.end)
        if not starts_on_orbit:
            return np.asarray(gradient)
        seed = (values[mode].real - 1) * weights @ returns.jacobian(start)
    except NoReturnError:
        raise DerivativeError("the oscillation does not return") from None
    by_state = returns.chart.pull(np.pad(seed, (0, returns.chart.kept.size - seed.size)))
    return np.asarray(gradient + adjoint_gradient(simulator, inside, passage.time, by_state))


def _return_map(
    simulator: Simulator, point: OperatingPoint, passage: Passage, rtol: float
) -> ReturnMap:
    model = simulator.model
    chart = model.chart(model.after, point.equilibrium, point.q).through(passage.state)
    found = Recurrence(
        chart.project(passage.state), passage.time, passage.period, passage.section, 0.0
    )
    segments = simulator.segments(model.after, point, passage.state, rtol)
    returns = ReturnMap(chart, segments, found, passage.sizes, np.full(chart.nx, np.inf))
    returns.resolve(0.0)
    return returns


def _by_parameters(
    simulator: Simulator, space: Space, run: Run, passage: Passage, start: Array
) -> Array:
    """Return the derivative in p of a point's image, by differences within the bounds."""
    columns = []
    for j, unit_length in enumerate(space.units):
        step = _DIFFERENCE * space.distance(run.p) / unit_length * np.eye(space.m)[j]
        places = [space.clip(run.p + step), space.clip(run.p - step)]
        images = []
        for p in places:
            if not isinstance(point := simulator.model.at(p), OperatingPoint):
                raise DerivativeError("the equilibrium ends next to the boundary")
            images.append(_return_map(simulator, point, passage, run.rtol)(start).end)
        columns.append((images[0] - images[1]) / ((places[0] - places[1])[j] or 1.0))
    return np.transpose(columns)
