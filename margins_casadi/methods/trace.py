"""Traces the boundary in two parameters, in both directions from one of its points."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Path, confirm
from margins_casadi.boundary.budget import BudgetSpentError
from margins_casadi.boundary.failure import Failure, SearchError
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.space import Space, unit
from margins_casadi.methods.candidate import Candidate
from margins_casadi.methods.paper import Iterate, Iterations
from margins_casadi.results import Curve, Iteration, Status

# The safeguarded trace turns by no more than this, in radians, unless its step is at its least.
_MOST_TURN, _LEAST_STEP = 0.2, 1 / 256
# A sharper turn cuts the step by this factor. A slight one doubles it, which leaves the next turn
# within the limit.
_CUT = 2.5
_SLIGHT_TURN = _MOST_TURN / _CUT
# At a bound any turn is taken, once the step is down to this share.
_AT_BOUND = 1 / 8
# A crossing within this angle of straight back is the last point's own boundary.
_BEHIND = 0.1
# A route can close once it has this many points; two steps only go there and back.
_FEWEST_TO_CLOSE = 4
# A step closes it if it passes the first point within this share of its length, and with more than
# this cosine to the first step: the other side of a thin spike runs the opposite way.
_CLOSING, _SAME_SENSE = 0.25, -0.5
# By default so many steps cross the bounds. Without bounds so many make the margin, unless a step
# would then be below that share of the parameters' size.
_STEPS_ACROSS, _STEPS_A_MARGIN, _LEAST_SHARE = 40, 5, 0.02
# A step is at least this many bracket widths long.
_LEAST_WIDTHS = 8
# A point is at a bound if this share of a step leaves it. The paper's corrector stops further off.
_SLIVER, _PAPER_SLIVER = 1e-3, 1e-2
# In radians: the first spread about an expected turn, the width to which a turn is bracketed, and
# the integrator's error in it.
_TURN_SPREAD, _TURN_WIDTH, _TURN_ERROR = 0.01, 0.02, 1e-3
# In steps: how far inside a prediction the paper's walk looks for a value that recovers.
_DEPTHS = 4.0 ** np.arange(-5, 2)


@dataclass(frozen=True)
class Mark:
    """One point of a trace."""

    point: Array
    outside: Array | None = None
    history: tuple[Iteration, ...] = ()


# Yields the points in one sense, +1 or -1, and ends at the bounds.
Walk = Callable[[int], Iterator[Mark]]


def default_step(space: Space, start: Array) -> float:
    """Return the step of a trace that begins at a boundary point."""
    span = space.upper - space.lower
    across = space.length(span) / _STEPS_ACROSS if np.isfinite(span).all() else 0.0
    least = _LEAST_SHARE * space.length(space.nominal)
    return across or max(space.distance(start) / _STEPS_A_MARGIN, least)


def trace(oracle: Oracle, start: Mark, walk: Walk, max_points: int) -> Curve:
    """Walk both ways from a point, unless the first way closes."""
    oracle.runs.reporter.stage("tracing the boundary")
    marks = [start]
    last_end, failure = _extend(oracle.space, marks, walk(1), max_points)
    first_end = last_end
    if last_end != "closed":
        marks.reverse()
        first_end, later = _extend(oracle.space, marks, walk(-1), max_points)
        marks.reverse()
        last_end, failure = (
            ("closed", None) if first_end == "closed" else (last_end, later or failure)
        )
    is_bracketed = start.outside is not None
    return Curve(
        status=failure.status if failure else Status.CONVERGED,
        message=failure.message if failure else "",
        nominal=oracle.nominal,
        names=oracle.names,
        points=np.array([mark.point for mark in marks]),
        outside=np.array([mark.outside for mark in marks]) if is_bracketed else None,
        ends=(first_end, last_end),
        history=() if is_bracketed else tuple(mark.history for mark in marks),
    )


def _extend(
    space: Space, marks: list[Mark], ahead: Iterator[Mark], most: int
) -> tuple[str, SearchError | None]:
    """Add to a route's marks; return why that ended, and the failure if it was one."""
    try:
        for count, mark in enumerate(ahead, 1):
            if _closes(space, [it.point for it in marks], mark.point):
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


def _closes(space: Space, route: list[Array], new: Array) -> bool:
    """Say whether the step to `new` passes the route's first point, in the sense it began with."""
    if len(route) < _FEWEST_TO_CLOSE:
        return False
    first, second, last, end = map(space.whitened, (route[0], route[1], route[-1], new))
    step = end - last
    along = (first - last) @ step / (step @ step)
    miss = np.linalg.norm(last + along * step - first)
    same_sense = unit(step) @ unit(second - first) > _SAME_SENSE
    return bool(0 < along <= 1 and miss < _CLOSING * np.linalg.norm(step) and same_sense)


def safeguarded_walk(oracle: Oracle, start: Candidate, step: float) -> Walk:
    """Find each next point on a circle about the last, which turns corners as well as curves."""
    space, runs, first = oracle.space, oracle.runs, start.inside.p
    outward = start.outside.p - first
    if start.normal is not None:
        outward = space.unwhiten(space.whiten_normal(start.normal))
    width = oracle.tol * max(space.distance(first), step)
    least = max(_LEAST_STEP * step, _LEAST_WIDTHS * width)

    def walk(sense: int) -> Iterator[Mark]:
        here, radius, bend = first, step, 0.0
        ahead = sense * space.quarter_turn(outward) / space.length(outward)
        if not space.contains(here + _SLIVER * step * ahead):
            return
        history: list[Iteration] = []
        while True:
            path = _arc(space, here, ahead, -sense * space.quarter_turn(ahead), radius)
            bracket, rtol = Bracket(runs, path), runs.rtol_for(_TURN_ERROR * radius, here)
            guess = np.pi + float(np.clip(bend * radius, -_MOST_TURN, _MOST_TURN))
            found = bracket.enclose(guess, _TURN_SPREAD, rtol) and bracket.low > _BEHIND
            turn = bracket.narrow(_TURN_WIDTH * radius, rtol).low - np.pi if found else np.inf
            at_bound = found and not space.is_free(path.at(np.pi + turn)).all()
            is_shortest = radius <= least or (at_bound and radius < _AT_BOUND * step)
            if abs(turn) > _MOST_TURN and not is_shortest:
                radius = max(radius / _CUT, least)
                continue
            if not found:
                raise Failure(Status.JAMMED, "the boundary ends in a spike narrower than the step")
            crossing = confirm(bracket, width)
            point = crossing.point
            runs.record(history, point)
            if space.length(point - here) > width:
                yield Mark(point, crossing.outside)
            if not space.is_free(point).all():
                return
            ahead, here, bend = (point - here) / space.length(point - here), point, turn / radius
            radius = min(step, radius * (2 if abs(turn) < _SLIGHT_TURN else 1))

    return walk


def _arc(space: Space, centre: Array, ahead: Array, outward: Array, radius: float) -> Path:
    """Return the circle from behind, through the inside, straight ahead at pi, to the outside."""

    def at(s: float) -> Array:
        return space.clip(centre - radius * (np.cos(s) * ahead + np.sin(s) * outward))

    return Path(at, 2 * np.pi - _BEHIND)


def paper_walk(paper: Iterations, start: Iterate, step: float) -> Walk:
    """Predict along the tangent by the paper's equation (3), with a fixed step, and correct."""
    space = paper.space

    def walk(sense: int) -> Iterator[Mark]:
        here = start
        while True:
            outward = paper.steepest(here)
            tangent = sense * space.quarter_turn(outward)
            predicted = here.p + step * tangent
            if not space.contains(predicted):
                return
            try:
                inside = _into_region(paper, predicted, outward, step)
                if inside is None:
                    return
                here, history = paper.backtrack(inside, paper.corrector(here, tangent, step))
            except Failure as failure:
                last = predicted if failure.point is None else failure.point
                if not space.contains(last + _PAPER_SLIVER * step * outward):
                    return  # the boundary has left the bounds
                raise
            yield Mark(here.p, history=history)

    return walk


def _into_region(
    paper: Iterations, predicted: Array, outward: Array, step: float
) -> Iterate | None:
    """Search the corrector's line for a value that recovers; None if the bounds come first."""
    lost = 0.0
    for depth in (0.0, *step * _DEPTHS):
        if not paper.space.contains(predicted - depth * outward):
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
        if paper.recovers(predicted - middle * outward):
            depth = middle
        else:
            lost = middle
    return paper.evaluate(predicted - depth * outward)
