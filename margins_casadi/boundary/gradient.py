"""The margin's derivative in each nominal value, by the envelope theorem.

A nominal value that is varied moves the centre of the margin's ball, so the closest point gives
its derivative. One that is held moves the boundary, so its derivative takes the boundary's normal
in the space of all the parameters: one adjoint solve for each face that holds the point.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Crossing, Path
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.fitted_normal import normal_from_sensitivities
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.progress import Reporter
from margins_casadi.boundary.space import Space, generic_direction
from margins_casadi.slicing import Slice
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator

# A normal, and a closest point's direction, are good to this many times the root of tol.
_ANGLE = 3.0
# A face is looked for this many of its bracket's widths to each side.
_WIDTHS = 100.0
# A difference changes a parameter by this share of its size, and by less and less until the
# boundary moves by at most that share of the margin.
_DIFFERENCES, _MOST_MOVED = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6), 0.03
# Its brackets are this wide, as a share of the margin.
_DIFFERENCE_WIDTH = 1e-7
# An adjoint is believed if a difference agrees with it to this share.
_AGREES = 0.02


class NoGradientError(Exception):
    """The margin has no derivative that could be found. The text says why."""


@dataclass(frozen=True)
class Face:
    """One smooth piece of the boundary: the runs on its two sides, and its normal if known."""

    inside: Run
    outside: Run
    normal: Array | None


class Gradients:
    """Differentiates the answers of one search, on that search's account."""

    def __init__(self, oracle: Oracle, cut: Slice) -> None:
        self._oracle, self._space, self._cut = oracle, oracle.space, cut
        self._angle = _ANGLE * oracle.tol**0.5

    def on_ray(self, point: Array, face: Face) -> Array:
        """Return the gradient of the distance to a point, along a ray of fixed direction."""
        normal, step = self._whole_normal(face), point - self._space.nominal
        if not (rate := normal[self._cut.varied] @ step) > 0:
            raise NoGradientError("the ray does not pass through the boundary")
        return np.asarray(-normal * self._space.length(step) / rate + 0.0)

    def of_margin(self, point: Array, faces: Sequence[Face]) -> Array:
        """Return the gradient of the distance to a closest point that these faces hold."""
        space, cut = self._space, self._cut
        if not (margin := space.distance(point)):
            raise NoGradientError("the margin is zero")
        pull = space.metric @ (point - space.nominal) / margin
        gradient = cut.pad(-pull)
        if cut.held:
            normals = np.array([self._whole_normal(face) for face in faces])
            weights = self._multipliers(point, pull, normals[:, cut.varied])
            gradient[cut.held] = -weights @ normals[:, cut.held]
        return gradient + 0.0

    def _multipliers(self, point: Array, pull: Array, normals: Array) -> Array:
        """Return the weights with which the faces, and the active bounds, balance the pull."""
        space, near = (
            self._space,
            self._oracle.tol * self._space.distance(point) / self._space.units,
        )
        axes = np.eye(space.m)
        walls = [*axes[point - space.lower <= near], *-axes[space.upper - point <= near]]
        columns = space.inverse_cholesky.T @ np.array([*normals, *walls]).T
        lengths = np.linalg.norm(columns, axis=0)
        weights, miss = nnls(columns / lengths, space.inverse_cholesky.T @ pull)
        if miss > self._angle:
            raise NoGradientError("the boundary is not smooth at the point")
        return np.asarray((weights / lengths)[: len(normals)])

    def _whole_normal(self, face: Face) -> Array:
        """Return a face's outward normal in all the parameters, of any length."""
        cut, space = self._cut, self._space
        if face.normal is None:
            raise NoGradientError("the normal is missing")
        if not cut.held:
            return cut.pad(face.normal)
        line = _Line(self._runs, cut, face, space.distance(face.inside.p))
        crossing = line.crossing(self._oracle.tol)
        normal = None
        if self._oracle.trusts_sensitivities:
            normal = normal_from_sensitivities(self._runs, crossing)
        if normal is not None and self._is_believed(normal, face.normal, line):
            return normal
        self._oracle.runs.reporter.stage("finding the gradient by differences")
        normal = cut.pad(face.normal / (face.normal @ line.step[cut.varied]))
        for i in cut.held:
            normal[i] = -line.shift(self._sizes[i] * np.eye(normal.size)[i]) / self._sizes[i]
        return normal

    def _is_believed(self, normal: Array, known: Array, line: _Line) -> bool:
        """Say whether an adjoint's normal is the search's, and passes any test that it needs."""
        cut, space = self._cut, self._space
        turn = space.whiten_normal(normal[cut.varied]) - space.whiten_normal(known)
        if np.linalg.norm(turn) > self._angle:
            return False
        if not self._runs.simulator.model.may_hide_a_switch:
            return True
        change = self._sizes * generic_direction(normal.size, 3)
        change[cut.varied] = 0
        terms = -normal * change / (normal @ line.step)
        return bool(abs(line.shift(change) - terms.sum()) <= _AGREES * np.abs(terms).sum())

    @cached_property
    def _sizes(self) -> Array:
        """A change of each parameter that is large, for all that is known of its units."""
        whole = self._cut.whole
        lower, upper = whole.bounds or (-np.inf, np.inf)
        spans = np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, 1.0)
        return np.where(whole.nominal != 0, np.abs(whole.nominal), spans)

    @cached_property
    def _runs(self) -> Evaluator:
        """The runs of the whole problem. They share the search's budget, and nothing else."""
        cut, sliced = self._cut, self._oracle.runs
        margin = self._space.distance(lost[0]) if (lost := sliced.losses.lost) else 1.0
        metric = np.diag((margin / self._sizes) ** 2)
        metric[np.ix_(cut.varied, cut.varied)] = self._space.metric
        simulator = Simulator.of(cut.whole, sliced.simulator.settings)
        runs = Evaluator(simulator, Space(cut.whole, metric), sliced.budget, Reporter(None))
        runs.amplification, runs.checks_all = sliced.amplification, sliced.checks_all
        runs.run_once(cut.whole.nominal, None)  # it sets the scales of the others
        return runs


class _Line:
    """The line through a face's two sides, in the space of all the parameters.

    `step` is the way from one to the other, and places along the line count in such steps.
    """

    def __init__(self, runs: Evaluator, cut: Slice, face: Face, margin: float) -> None:
        self._runs, self._margin = runs, margin
        self._start, self._rtol = cut.widen(face.inside.p), face.inside.rtol
        self.step = cut.widen(face.outside.p) - self._start
        self._length = runs.space.length(self.step)

    def crossing(self, tol: float) -> Crossing:
        """Find the face again, at most twice `tol` wide."""
        found = self._near(self._start, _WIDTHS, 1.0, 2 * tol, self._rtol)
        if found is None:
            raise NoGradientError("the boundary was not found again with all the parameters free")
        return found

    def shift(self, change: Array) -> float:
        """Return by how many steps the face moves for each unit of a change, by a difference."""
        space, reach = self._runs.space, _MOST_MOVED * self._margin / self._length
        rtol = self._runs.rtol_for(_DIFFERENCE_WIDTH * self._margin, self._start)
        for share in _DIFFERENCES:
            # A change that the bounds would cut short is left out, and the other side does it all.
            sides = [it for it in (share, -share) if space.contains(self._start + it * change)]
            if not sides:
                continue
            sides = [*sides, 0.0][:2]
            starts = [self._start + side * change for side in sides]
            ends = [self._near(it, reach, reach / 30, _DIFFERENCE_WIDTH, rtol) for it in starts]
            if ends[0] is not None and ends[1] is not None:
                return (ends[0].low - ends[1].low) / (sides[0] - sides[1])
        if np.array_equal(space.clip(self._start + change), space.clip(self._start - change)):
            raise NoGradientError("the bounds leave no room for a difference")
        raise NoGradientError(
            "neither the sensitivities nor differences show how the boundary moves"
        )

    def _near(
        self, start: Array, reach: float, spread: float, width: float, rtol: float
    ) -> Crossing | None:
        """Bracket the boundary within `reach` steps of a start, to a `width` in margins."""
        space = self._runs.space
        path = Path(lambda s: space.clip(start + (s - reach) * self.step), 2 * reach)
        bracket = Bracket(self._runs, path)
        # Where the whole way back is lost, `enclose` would creep up on its end for sixty runs.
        if not any(bracket.probe(s, rtol).recovered for s in (reach, reach / 10)):
            return None
        if not bracket.enclose(reach, spread, rtol):
            return None
        found = bracket.narrow(width * self._margin, rtol)
        return found if found.is_lost else None
