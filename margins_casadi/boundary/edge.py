"""Follows the edge of the basin in the states, to an orbit too unstable for any run to go round.

This is edge tracking (Skufca, Yorke and Eckhardt, 2006): bisect between a state that recovers and
one that does not, run both until they part, and bisect again.
"""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.orbit import Orbit, closing
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.model import OperatingPoint
from margins_casadi.flow.stepper import GRID
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.simulator import Simulator

# The integrator must resolve the gap between the two states, and a turn takes a few rounds.
_RTOL, _MOST_ROUNDS = 1e-9, 12
# The two states are brought this close, as a share of the motion, and then let drift this far.
_TOGETHER, _PARTED = 1e-6, 1e-2
# The edge has closed on itself if it comes back to within this share of its extent.
_CLOSED = 0.03


def orbit_on_edge(
    simulator: Simulator,
    point: OperatingPoint,
    chart: Chart,
    pair: Array,
    sizes: Array,
    time: float,
) -> Orbit | None:
    """Return the periodic orbit at which the edge ends, or None if it is not seen to.

    `pair` holds a state that recovers and one that is lost, which parted in about `time`.
    """
    system, times, points, growth = simulator.model.after, [np.zeros(1)], [], 0.0

    def gaps(one: Array, other: Array) -> Array:
        apart = chart.project(one) - chart.project(other)
        return np.asarray(np.abs(apart[..., : chart.nx] / sizes).max(axis=-1))

    for _ in range(_MOST_ROUNDS):
        pair = pair.copy()
        while gaps(pair[0], pair[1]) > _TOGETHER:
            if (middle := system.consistent(pair.mean(axis=0), point.q)) is None:
                return None
            outcome = simulator.fate(point, middle, _RTOL).outcome
            if outcome not in (Outcome.RECOVERED, Outcome.LOST):
                return None
            pair[int(outcome is Outcome.LOST)] = middle
        segments = simulator.segments(system, point, pair[0], _RTOL)
        frame = segments.scaling.frame_about(pair[0], segments.record.scale, _RTOL)
        outputs = [segments.probe(state, time, frame, _RTOL) for state in pair]
        if any(output.failure for output in outputs):
            return None
        apart = gaps(outputs[0].states, outputs[1].states)
        last = int(np.argmax(np.r_[apart[:-1] > _PARTED, True]))
        growth += np.log(apart[last] / gaps(pair[0], pair[1]))
        times.append(times[-1][-1] + time * np.arange(1, last + 2) / GRID)
        points.append(chart.project(outputs[0].states[: last + 1]))
        pair = np.array([output.states[last] for output in outputs])
        every = np.concatenate(times[1:])
        if (found := closing(every, np.vstack(points)[:, : chart.nx] / sizes, _CLOSED)) is not None:
            period = float(every[found[1]] - every[found[0]])
            return Orbit(period, float(np.exp(growth / every[-1] * period)))
    return None
