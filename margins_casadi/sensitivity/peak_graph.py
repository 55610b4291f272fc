"""The search for the peak over time of the norm of S = dx/dp, as an MX graph.

The graph is a fixed number of segments. Each sets the length of the next from the second
differences of S, and those after the run is decided cost nothing. A *bundle* is [y, dy/dp].
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.flow.stepper import GRID, Kind
from margins_casadi.sensitivity.peak import PeakSettings
from margins_casadi.sensitivity.refinement import PeakRefinement, only_if
from margins_casadi.sensitivity.tangent_graph import TangentGraph


class _LoopState(NamedTuple):
    """What one segment hands to the next.

    `peak` is the best so far, as `PeakRefinement` has it. The fields after that never change.
    `equilibrium` is a bundle.
    """

    is_open: Any
    returned: Any
    escaped: Any
    time: Any
    length: Any
    bundle: Any
    peak: Any
    horizon: Any
    return_time: Any
    q: Any
    equilibrium: Any
    scale: Any

    def packed(self) -> ca.MX:
        """Return all as one vector."""
        return ca.MX(ca.veccat(*self))

    def unpacked(self, vector: ca.MX) -> _LoopState:
        """Return the fields, shaped like these, of a `packed` vector."""
        shapes = [ca.MX(it).shape for it in self]
        parts = ca.vertsplit(vector, np.cumsum([0, *map(np.prod, shapes)]).tolist())
        return _LoopState(*map(ca.reshape, parts, shapes))


class PeakSearch:
    """``(p, guess, return_time) ->`` the peak's norm, time and bundle, and if the run came back.

    `guess` is that of the operating point. `return_time` is a time by which the run is known to
    have recovered, or infinity.

    Attributes
    ----------
    nesting : tuple of int
        The lengths of nested loops. Their product is the most segments: hundreds of oscillations.
    grid_angle : float
        The phase of an oscillation of S between two grid points that is aimed at: 8 degrees. A
        segment with over twice as much is repeated.
    return_radius : float
        A run has come back when it is within this fraction of the nominal run's excursion.
    """

    nesting: tuple[int, ...] = (5, 8, 10)
    grid_angle: float = 0.14
    return_radius: float = 1e-2

    def __init__(self, graph: TangentGraph, settings: PeakSettings) -> None:
        self._graph, self._settings = graph, settings
        self._refinement, return_time = PeakRefinement(graph, settings), ca.MX.sym("return_time")
        p, guess = (ca.MX.sym("v", graph.setting.numel_in(i)) for i in range(2))
        q, equilibrium, start, times = graph.setting(p, guess)
        frame = graph.frame(equilibrium, start)
        bundle = graph.disturbed(start, q, times, frame, kind=Kind(settings.rtol, adjoint=True))
        length, peak = graph.simulator.nominal_scales.length / 2, ca.vertcat(0, 0, ca.vec(bundle))
        fixed = times[-1, 0], return_time, q, equilibrium, frame[1]
        first = _LoopState(1, 0, 0, 0, length, bundle, peak, *fixed)
        vector = ca.MX.sym("state", first.packed().numel())
        now = first.unpacked(vector)
        # No adjoint gets back through an escape, where G is all but zero anyway.
        time = ca.if_else(now.escaped, 0, now.peak[1])
        outputs = [now.peak[0], time, ca.reshape(now.peak[2:], bundle.shape), now.returned]
        self._first = ca.Function("first", [p, guess, return_time], [first.packed()])
        self._step = ca.Function("segment", [vector], [self._segment(now)])
        self._last = ca.Function("peak", [vector], outputs)

    def __call__(self, *arguments: Any) -> Any:
        """Return the outputs as one graph. CasADi's `fold` would store every segment."""
        step = self._step
        for count in self.nesting:
            vector = first = step.mx_in(0)
            for _ in range(count):
                vector = only_if(vector[0], step, vector)
            step = ca.Function("segments", [first], [vector])
        return self._last(step(self._first(*arguments)))

    def stepwise(self, call: Callable[..., list[Array]], *arguments: Any) -> list[Array]:
        """Return the outputs by one `call` for each segment, between which a budget can stop it."""
        (vector,) = call(self._first, *arguments)
        for _ in range(np.prod(self.nesting)):
            if not vector[0]:
                break
            (vector,) = call(self._step, vector)
        return call(self._last, vector)

    def _segment(self, now: _LoopState) -> ca.MX:
        """Return the packed state after one more segment."""
        graph, refinement, settings = self._graph, self._refinement, self._settings
        context = now.q, now.equilibrium[:, 0], now.scale
        is_last = now.time + now.length >= now.horizon
        length = ca.fmin(now.length, now.horizon - now.time)
        relative_length = length / graph.simulator.nominal_scales.length
        path, norms = refinement.sample(now.bundle, length, *context)
        changes, highest = refinement.changes(path), ca.fmax(now.peak[0], ca.mmax(norms))

        # The second difference of a sine is its amplitude times the squared angle of a step.
        triples = zip(changes, changes[1:], changes[2:], strict=False)
        bend = ca.mmax(ca.vertcat(*(ca.norm_1(a - 2 * b + c) for a, b, c in triples)))
        angle = ca.sqrt(ca.fmax(bend / ca.fmax(highest, SMALLEST), SMALLEST))
        growth = ca.fmin(ca.fmax(self.grid_angle / angle, 0.1), 2)
        is_kept = ca.logic_or(growth >= 0.5, relative_length <= 1 / settings.length_range)

        deviation, lost, escaped = self._deviation(now, path[:, :: 1 + graph.m])
        returned = is_last
        if graph.model.settles:
            final = now.equilibrium[: graph.nx, 1:]
            left = ca.vertcat(*(ca.norm_1(graph.modulo_symmetries(it - final)) for it in changes))
            # A start from far out is no measure of how near another attractor may be.
            usual = ca.fmin(ca.mmin(graph.nominal_scale[: graph.nx] / now.scale[: graph.nx]), 1)
            is_near = deviation <= self.return_radius * usual
            is_back = ca.logic_or(is_near, now.time + length >= now.return_time)
            returned = is_back * settings.is_final(highest, ca.norm_1(final), ca.mmax(left))
        ends = ca.vertcat(lost, returned, is_last, relative_length > settings.length_range)

        resized, span = now._replace(length=length * growth), ca.vertcat(now.time, length, is_last)
        advanced = resized._replace(
            is_open=1 - ca.mmax(ends),
            returned=returned * (1 - lost),
            escaped=escaped,
            time=now.time + length * (GRID - 1) / GRID,
            bundle=ca.horzsplit(path, 1 + graph.m)[-2],
            peak=only_if(is_kept, refinement.improved, now.peak, path, norms, span, *context),
        )
        return ca.MX(ca.if_else(is_kept, advanced.packed(), resized.packed()))

    def _deviation(self, now: _LoopState, states: Any) -> tuple[Any, Any, Any]:
        """Return the later `states`' scaled deviation, if they are lost, and if by an escape."""
        graph, nx, slack = self._graph, self._graph.nx, self._graph.model.slack
        sizes = graph.modulo_symmetries(now.scale[:nx], sizes=True)
        deviation = ca.fabs(graph.modulo_symmetries(states[:nx, :] - now.equilibrium[:nx, 0]))
        least = np.inf if slack is None else ca.mmin(slack.map(GRID + 1)(states, now.q[:, 0]))
        slip, escape = graph.loss_thresholds(sizes)
        escaped = ca.mmax(deviation[:, -1]) > escape
        lost = ca.mmax(ca.vertcat(escaped, least < 0, deviation[:, -1] / slip > 1))
        return ca.mmax(deviation[:, GRID // 2 :] / sizes), lost, escaped
