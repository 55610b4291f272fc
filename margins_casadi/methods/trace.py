"""Traces the boundary in two parameters, in both directions from one of its points."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Path
from margins_casadi.boundary.budget import BudgetSpentError
from margins_casadi.boundary.candidate import Candidate
from margins_casadi.boundary.failure import Failure, SearchError
from margins_casadi.boundary.norm import unit
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.space import Space
from margins_casadi.methods.paper import Iterate, Iterations
from margins_casadi.results import Curve, Iteration, Status


@dataclass(frozen=True)
class Mark:
    """One point of a trace."""

    point: Array
    outside: Array | None = None
    history: tuple[Iteration, ...] = ()


# Yields the points in one sense, +1 or -1, and ends at the bounds.
Walk = Callable[[int], Iterator[Mark]]


class Tracer:
    """Predictor-corrector continuation of the boundary, with steps of at most `step`.

    Attributes
    ----------
    steps_across, steps_per_margin, relative_step : float
        By default so many steps cross the bounds. Without bounds so many make the margin, unless a
        step would then be below this fraction of the parameters' size.
    max_turn, turn_width : float
        The greatest angle between two steps, and the width to which that angle is bracketed.
    shrink, min_step : float
        A sharper turn cuts the step by this factor, down to this fraction of `step`.
    """

    steps_across, steps_per_margin, relative_step = 40.0, 5.0, 0.02
    max_turn, turn_width, shrink, min_step = 0.2, 0.02, 2.5, 1 / 256

    def __init__(self, oracle: Oracle, start: Mark, step: float | None) -> None:
        self._oracle, self._space, self._start = oracle, oracle.space, start
        space, span = oracle.space, oracle.upper - oracle.lower
        across = space.length(span) / self.steps_across if np.isfinite(span).all() else 0.0
        least = self.relative_step * space.length(space.nominal)
        self.step = (
            step or across or max(space.distance(start.point) / self.steps_per_margin, least)
        )

    def curve(self, walk: Walk, max_points: int) -> Curve:
        """Walk both ways from the start, unless the first way closes."""
        self._oracle.stage("tracing the boundary")
        marks = [self._start]
        last_end, failure = self._extend(marks, walk(1), max_points)
        first_end = last_end
        if last_end != "closed":
            marks.reverse()
            first_end, later = self._extend(marks, walk(-1), max_points)
            marks.reverse()
            is_closed = first_end == "closed"
            last_end, failure = ("closed", None) if is_closed else (last_end, later or failure)
        is_bracketed = self._start.outside is not None
        return Curve(
            status=failure.status if failure else Status.CONVERGED,
            message=failure.message if failure else "",
            nominal=self._oracle.nominal,
            names=self._oracle.names,
            points=np.array([mark.point for mark in marks]),
            outside=np.array([mark.outside for mark in marks]) if is_bracketed else None,
            ends=(first_end, last_end),
            history=() if is_bracketed else tuple(mark.history for mark in marks),
        )

    def _extend(
        self, marks: list[Mark], ahead: Iterator[Mark], most: int
    ) -> tuple[str, SearchError | None]:
        """Add to a curve's marks; return why that ended, and the failure if it was one."""
        try:
            for count, mark in enumerate(ahead, 1):
                if self._closes([it.point for it in marks], mark.point):
                    marks.append(marks[0])
                    return "closed", None
                marks.append(mark)
                if count >= most:
                    return "max_points", None
        except (SearchError, BudgetSpentError) as error:
            status = error.status if isinstance(error, SearchError) else Status.BUDGET
            first, second = marks[-1].point
            message = f"the trace broke off at ({first:.6g}, {second:.6g}): {error}"
            return str(status), SearchError(status, message)
        return "bounds", None

    def _closes(self, points: list[Array], new: Array) -> bool:
        """Say whether the step to `new` passes the first point, as nearly as a chord its arc."""
        if not points[3:]:
            return False  # so few steps only go there and back
        first, second, last, end = map(self._space.whitened, (*points[:2], points[-1], new))
        step = end - last
        along = (first - last) @ step / (step @ step)
        miss = np.linalg.norm(last + along * step - first) / np.linalg.norm(step)
        # The other side of a thin wedge runs the opposite way: more than 120 degrees off.
        is_same_sense = unit(step) @ unit(second - first) > -0.5
        return bool(0 < along <= 1 and miss < self.max_turn + self.turn_width and is_same_sense)

    def on_circles(self, start: Candidate, sense: int) -> Iterator[Mark]:
        """Find each point on a circle about the last, which turns corners as well as curves."""
        oracle, space, norm, step = self._oracle, self._space, self._oracle.norm, self.step
        here, outward = start.inside.p, start.outside.p - start.inside.p
        if start.normal is not None:
            outward = norm.unwhiten(norm.whiten_normal(start.normal))
        width, radius, bend = oracle.tol * max(space.distance(here), step), step, 0.0
        # The errors of two points must not make up a whole turn.
        least = max(self.min_step * step, 2 * width / self.max_turn)
        ahead, history = (
            sense * norm.quarter_turn(outward) / norm.length(outward),
            list[Iteration](),
        )
        if not space.contains(here + self.min_step * step * ahead):
            return
        # A crossing within this angle of straight back is the last point's own boundary.
        behind = self.max_turn / 2
        while True:
            at = partial(_on_circle, space, here, radius * ahead, -sense * norm.quarter_turn(ahead))
            arc = oracle.bracket(Path(at, 2 * np.pi - behind))
            rtol = oracle.rtol_for(self.turn_width * radius / 10, here)
            guess = np.pi + float(np.clip(bend * radius, -self.max_turn, self.max_turn))
            found = arc.enclose(guess, self.turn_width / 2, rtol) and arc.low > behind
            turn = arc.narrow(self.turn_width * radius, rtol).low - np.pi if found else np.inf
            # At a bound the turn may be the bound's own, so the step shrinks only half as often.
            at_bound = found and not space.is_free(at(np.pi + turn)).all()
            if abs(turn) > self.max_turn and radius > (
                (least * step) ** 0.5 if at_bound else least
            ):
                radius = max(radius / self.shrink, least)
                continue
            if not found:
                raise Failure(Status.JAMMED, "the boundary ends in a spike narrower than the step")
            crossing = arc.confirm(width)
            oracle.record(history, point := crossing.point)
            if space.length(point - here) > width:
                yield Mark(point, crossing.outside)
            if not space.is_free(point).all():
                return
            ahead, here, bend = (point - here) / space.length(point - here), point, turn / radius
            radius = min(step, radius * (2 if self.shrink * abs(turn) < self.max_turn else 1))

    def on_tangents(self, paper: Iterations, here: Iterate, sense: int) -> Iterator[Mark]:
        """Predict along the tangent by the paper's equation (3), with a fixed step, and correct."""
        space, step = self._space, self.step
        while True:
            outward = paper.steepest(here)
            tangent = sense * space.norm.quarter_turn(outward)
            predicted = here.p + step * tangent
            try:
                if (inside := self._into_region(paper, predicted, outward)) is None:
                    return
                here, history = paper.backtrack(inside, paper.corrector(here, tangent, step))
            except Failure as failure:
                last = predicted if failure.point is None else failure.point
                if not space.contains(last + self.shrink * self.min_step * step * outward):
                    return  # the boundary has left the bounds
                raise
            yield Mark(here.p, history=history)

    def _into_region(self, paper: Iterations, predicted: Array, outward: Array) -> Iterate | None:
        """Search the corrector's line for a value that recovers; None if the bounds come first."""
        lost = 0.0
        for depth in (0.0, *self.step * 4.0 ** np.arange(-5, 2)):
            if not self._space.contains(predicted - depth * outward):
                return None
            if paper.recovers(predicted - depth * outward):
                break
            lost = depth
        else:
            raise Failure(
                Status.JAMMED,
                "no value on the corrector's line recovers, as past a corner: shorten the step, or "
                "use method='safeguarded'",
            )
        for _ in range(4 if depth else 0):
            middle = (lost + depth) / 2
            is_inside = paper.recovers(predicted - middle * outward)
            lost, depth = (lost, middle) if is_inside else (middle, depth)
        return paper.evaluate(predicted - depth * outward)


def _on_circle(space: Space, centre: Array, ahead: Array, outward: Array, angle: float) -> Array:
    """Go from behind at the angle 0, through the inside, to `ahead` at pi and on to the outside."""
    side = outward * space.length(ahead)
    return space.clip(centre - np.cos(angle) * ahead - np.sin(angle) * side)
