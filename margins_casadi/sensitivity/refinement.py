"""The maximum of the sensitivity's norm between grid points, by nested grids and a parabola.

The norm need not be smooth on the grid's scale: it drops abruptly where a limiter becomes active.
So the neighbourhood of each candidate is integrated again, on finer grids until it is smooth.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

from margins_casadi.flow.stepper import GRID, Kind
from margins_casadi.sensitivity.peak import PeakSettings
from margins_casadi.sensitivity.tangent_graph import TangentGraph

# The samples about a maximum whose third differences measure the error of a parabola.
_STENCIL = 5


def only_if(condition: Any, work: Callable[..., Any], value: Any, *others: Any) -> ca.MX:
    """Return ``work(value, *others)`` if the condition holds, and else `value` at no cost."""
    inputs = [ca.MX.sym("input", ca.MX(it).sparsity()) for it in (value, *others)]
    done, skipped = (ca.Function("branch", inputs, [it]) for it in (work(*inputs), inputs[0]))
    return ca.MX(ca.Function.if_else("only_if", done, skipped)(condition, value, *others))


def _argmax(values: Any) -> Any:
    return ca.mmin(ca.if_else(values >= ca.mmax(values), ca.DM(range(values.numel())), GRID))


def grid_maximum(norms: Any, noise: float) -> tuple[Any, Any, Any, Any]:
    """Return the maximum of GRID + 1 samples (MX or DM), and its fractional index.

    Also return the first of the three samples about it, and whether they fit a parabola to the
    relative error `noise`. Only then is the maximum that of the parabola.
    """
    top = _argmax(norms)
    first = ca.fmin(ca.fmax(top - 1, 0), GRID - 2)
    tested = ca.fmin(ca.fmax(top - _STENCIL // 2, 0), GRID + 1 - _STENCIL) + ca.DM(range(_STENCIL))
    is_smooth = ca.norm_inf(ca.diff(norms[tested], 3)) <= noise * norms[top]
    left, middle, right = (norms[first + k] for k in range(3))
    slope, bend = (right - left) / 2, 2 * middle - left - right
    has_vertex = ca.logic_and(is_smooth, ca.fabs(slope) < bend)
    shift = ca.if_else(has_vertex, slope / bend, top - first - 1)
    return middle + shift * slope - shift**2 * bend / 2, first + 1 + shift, first, is_smooth


class PeakRefinement:
    """Builds the refinement as an MX graph.

    A *bundle* is the matrix [y, dy/dp], and a *path* is one and those on the grid after it, side by
    side. A *peak* is a vector: the norm, its time, and the bundle at about that time. The `context`
    of a run is the bundle of the constants q, and the integrator's centre and scale.
    """

    def __init__(self, graph: TangentGraph, settings: PeakSettings) -> None:
        self._graph, self._settings, rtol = graph, settings, settings.rtol
        self._noise = settings.noise * graph.loosening
        bundle = ca.MX.sym("bundle", graph.size, 1 + graph.m)
        q, length = ca.MX.sym("q", graph.model.nominal.q.size, 1 + graph.m), ca.MX.sym("length")
        frame = [ca.MX.sym(name, graph.size) for name in ("centre", "scale")]
        ahead = graph.advance(
            graph.model.after, bundle, q, graph.fixed(length), frame, kind=Kind(rtol)
        )
        path = ca.horzcat(bundle, ahead)
        norms = ca.vertcat(*(ca.norm_1(it) for it in self.changes(path)))
        # (bundle, length, *context) -> the path, and the norm at each of its points
        self.sample = ca.Function("sample", [bundle, length, q, *frame], [path, norms])
        self._refined = self._level(None)
        for _ in range(settings.levels - 1):
            self._refined = self._level(self._refined)

    def changes(self, path: Any) -> list[Any]:
        """Return the sensitivities of x at each point of a path."""
        return [it[: self._graph.nx, 1:] for it in ca.horzsplit(path, 1 + self._graph.m)]

    def _point(self, path: Any, index: Any) -> Any:
        count = path.numel() // (GRID + 1)
        return ca.vec(path)[index * count + ca.DM(range(count))]

    def improved(self, peak: Any, path: Any, norms: Any, span: Any, *context: Any) -> Any:
        """Return the higher of a peak and that of a path.

        `span` holds the path's start and length, and whether it is the last. If it is not, the next
        one has to cover its last interval again.
        """
        start, length, is_last = ca.vertsplit(span)
        top, spacing = _argmax(norms), length / GRID
        sampled = ca.vertcat(norms[top], start + length * top / GRID, self._point(path, top))
        peak = ca.if_else(sampled[0] > peak[0], sampled, peak)

        # A local maximum can exceed its sample by about the greater of the adjacent differences.
        rises = norms[1:] - norms[:-1]
        is_top = ca.vertcat(1, rises >= 0) * ca.vertcat(rises <= 0, is_last)
        steps = ca.fmax(ca.fabs(rises[1:]), ca.fabs(rises[:-1]))
        bounds = is_top * (norms + ca.vertcat(steps[0], steps, steps[-1]))
        for _ in range(self._settings.candidates):
            index = _argmax(bounds)
            first = ca.fmin(ca.fmax(index - 1, 0), GRID - 2)
            window = ca.vertcat(0, start + first * spacing, self._point(path, first))
            is_candidate = bounds[index] > (1 + self._noise) * peak[0]
            found = only_if(is_candidate, self._refined, window, 2 * spacing, *context)
            peak = ca.if_else(found[0] > peak[0], found, peak)
            bounds = bounds * (ca.DM(range(GRID + 1)) != index)
        return peak

    def _level(self, finer: ca.Function | None) -> ca.Function:
        """Return ``(window, length, *context) ->`` the peak in a window, which starts as a peak."""
        _, length, *context = self.sample.mx_in()
        window = ca.MX.sym("window", 2 + self.sample.numel_in(0))
        bundle = ca.reshape(window[2:], self.sample.size_in(0))
        path, norms = self.sample(bundle, length, *context)
        (value, index, first, is_smooth), spacing = grid_maximum(norms, self._noise), length / GRID
        peak = ca.vertcat(value, window[1] + index * spacing, self._point(path, _argmax(norms)))
        if finer is not None:
            inner = ca.vertcat(0, window[1] + first * spacing, self._point(path, first))
            is_rough = ca.logic_not(is_smooth)
            peak = only_if(is_rough, lambda _, *it: finer(*it), peak, inner, 2 * spacing, *context)
        return ca.Function("refined", [window, length, *context], [peak])
