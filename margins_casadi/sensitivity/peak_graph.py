"""The search for the peak of the sensitivity's norm over time, as an MX graph.

The graph is a fixed number of segments. Each sets the length of the next from how smooth
the sensitivities were, and those after the run is decided cost nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.flow.stepper import GRID, Kind
from margins_casadi.sensitivity.peak import REGROWTH, SPENT
from margins_casadi.sensitivity.tangent_graph import TangentGraph
from margins_casadi.sensitivity.zoom import Zoom, only_if

# Their product is enough segments for some hundreds of oscillations.
_SEGMENTS = (5, 8, 10)
_OPEN, _RETURNED, _NOT_RETURNED, _ESCAPED = 0, 1, -1, -2
# A run has come back if it is within this fraction of the nominal run's excursion.
_RETURNED_SHARE = 1e-2
# A segment stays between these multiples of the nominal run's first; past the second, the run is
# given up.
_SHORTEST, _LONGEST = 1e-6, 1e9
# The roughness aimed at, and that at which a segment is repeated: 8 and 16 degrees of a sine.
_SMOOTH, _ROUGH = 0.02, 0.08


class _Carried(NamedTuple):
    """What one segment hands to the next.

    `peak` is the best so far, as `Zoom` has it. The fields after that never change. `rest` is the
    bundle of the equilibrium.
    """

    fate: Any
    time: Any
    length: Any
    bundle: Any
    peak: Any
    horizon: Any
    return_time: Any
    q: Any
    rest: Any
    scale: Any

    def packed(self) -> ca.MX:
        """Return all as one vector."""
        return ca.MX(ca.veccat(*self))

    def unpacked(self, vector: ca.MX) -> _Carried:
        """Return the fields, shaped like these, of a `packed` vector."""
        shapes = [ca.MX(it).shape for it in self]
        parts = ca.vertsplit(vector, np.cumsum([0, *map(np.prod, shapes)]).tolist())
        return _Carried(*map(ca.reshape, parts, shapes))


class PeakSearch(NamedTuple):
    """``(p, guess, return_time) ->`` the peak's norm, time and bundle, and if the run came back.

    That is `last` of `step`, repeated while the fate is open, of `first`. `return_time` is a time
    by which the run is known to be on its way back, or infinity.
    """

    first: ca.Function
    step: ca.Function
    last: ca.Function

    def __call__(self, *arguments: Any) -> Any:
        """Return the outputs as one graph."""
        step = self.step
        for count in _SEGMENTS:
            step = _repeated(step, count)
        return self.last(step(self.first(*arguments)))

    def stepwise(self, call: Callable[..., list[Array]], *arguments: Any) -> list[Array]:
        """Return the outputs by one `call` for each segment, between which a budget can stop it."""
        (vector,) = call(self.first, *arguments)
        for _ in range(np.prod(_SEGMENTS)):
            if vector[0] != _OPEN:
                break
            (vector,) = call(self.step, vector)
        return call(self.last, vector)


def peak_search(graph: TangentGraph, rtol: float) -> PeakSearch:
    """Return the search for the peak at one tolerance."""
    return_time = ca.MX.sym("return_time")
    p, guess = (ca.MX.sym("v", graph.setting.numel_in(i)) for i in range(2))
    q, rest, start, times = graph.setting(p, guess)
    centre, scale = graph.frame(rest, start)
    bundle = graph.disturbed(start, q, times, (centre, scale), kind=Kind(rtol, adjoint=True))
    first = _Carried(
        fate=_OPEN,
        time=0,
        length=graph.simulator.nominal_scales.length / 2,
        bundle=bundle,
        peak=ca.vertcat(0, 0, ca.vec(bundle)),
        horizon=times[-1, 0],
        return_time=return_time,
        q=q,
        rest=rest,
        scale=scale,
    )
    zoom, vector = Zoom(graph, rtol), ca.MX.sym("carried", first.packed().numel())
    step = ca.Function("segment", [vector], [_segment(graph, zoom, first.unpacked(vector))])
    last = first.unpacked(vector)
    # No adjoint gets back through an escape, where G is all but zero anyway.
    time = ca.if_else(last.fate == _ESCAPED, 0, last.peak[1])
    outputs = [last.peak[0], time, ca.reshape(last.peak[2:], bundle.shape), last.fate == _RETURNED]
    begin = ca.Function("first", [p, guess, return_time], [first.packed()])
    return PeakSearch(begin, step, ca.Function("peak", [vector], outputs))


def _repeated(step: ca.Function, count: int) -> ca.Function:
    """Return up to `count` steps, for as long as the fate is open. A fold would keep them all."""
    (first,) = step.mx_in()
    vector = first
    for _ in range(count):
        vector = only_if(vector[0] == _OPEN, step, vector)
    return ca.Function("segments", [first], [vector])


def _segment(graph: TangentGraph, zoom: Zoom, now: _Carried) -> ca.MX:
    """Return what is carried after one more segment, packed."""
    first_length, context = (
        graph.simulator.nominal_scales.length,
        [now.q, now.rest[:, 0], now.scale],
    )
    is_last = now.time + now.length >= now.horizon
    length = ca.fmin(now.length, now.horizon - now.time)
    path, norms = zoom.sample(now.bundle, length, *context)
    changes, highest = zoom.changes(path), ca.fmax(now.peak[0], ca.mmax(norms))

    triples = zip(changes, changes[1:], changes[2:], strict=False)
    bend = ca.mmax(ca.vertcat(*(ca.norm_1(a - 2 * b + c) for a, b, c in triples)))
    # For a sine, this is the square of the angle between grid points.
    roughness = bend / ca.fmax(highest, SMALLEST)
    growth = ca.fmin(ca.fmax(ca.sqrt(_SMOOTH / ca.fmax(roughness, SMALLEST)), 0.1), 2)
    too_coarse = ca.logic_and(roughness > _ROUGH, length > _SHORTEST * first_length)

    deviation, lost = _deviation(graph, now, path[:, :: 1 + graph.m])
    returned = is_last
    if graph.model.settles:
        final = now.rest[: graph.nx, 1:]
        left = ca.mmax(ca.vertcat(*(ca.norm_1(graph.watched(it - final)) for it in changes)))
        spent = ca.logic_or(ca.norm_1(final) + REGROWTH * left <= highest, left <= SPENT * highest)
        # A start from far out is no measure of how near another attractor may be.
        usual = ca.fmin(ca.mmin(graph.nominal_scale[: graph.nx] / now.scale[: graph.nx]), 1)
        near = deviation <= _RETURNED_SHARE * usual
        returned = ca.logic_and(spent, ca.logic_or(near, now.time + length >= now.return_time))
    over = ca.logic_or(is_last, length > _LONGEST * first_length)

    is_kept, span = ca.logic_not(too_coarse), ca.vertcat(now.time, length, is_last)
    advanced = now._replace(
        fate=ca.if_else(lost, lost, ca.if_else(returned, _RETURNED, over * _NOT_RETURNED)),
        time=now.time + length * (GRID - 1) / GRID,
        length=length * growth,
        bundle=ca.horzsplit(path, 1 + graph.m)[-2],
        peak=only_if(is_kept, zoom.improved, now.peak, path, norms, span, *context),
    )
    return ca.MX(
        ca.if_else(is_kept, advanced.packed(), now._replace(length=length * growth).packed())
    )


def _deviation(graph: TangentGraph, now: _Carried, states: Any) -> tuple[Any, Any]:
    """Return how far from rest the later `states` (columns) are, and the fate if they are lost."""
    nx, slack = graph.nx, graph.model.slack
    sizes = graph.watched(now.scale[:nx], sizes=True)
    deviation = ca.fabs(graph.watched(states[:nx, :] - now.rest[:nx, 0]))
    least = np.inf if slack is None else ca.mmin(slack.map(GRID + 1)(states, now.q[:, 0]))
    slip, escape = graph.far_gone(sizes)
    lost = ca.logic_or(least < 0, ca.mmax(deviation[:, -1] / slip) > 1) * _NOT_RETURNED
    lost = ca.if_else(ca.mmax(deviation[:, -1]) > escape, _ESCAPED, lost)
    return ca.mmax(deviation[:, GRID // 2 :] / sizes), lost
