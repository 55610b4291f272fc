"""The library's check of an answer, which is the same whatever method gave it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from margins_casadi import _checks as check
from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Crossing
from margins_casadi.boundary.candidate import Candidate
from margins_casadi.boundary.failure import Failure, SearchError, no_verdict
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.ray import Guess
from margins_casadi.methods.choice import Method
from margins_casadi.methods.poll import Poll
from margins_casadi.methods.safeguarded import LocalSQP, Safeguarded
from margins_casadi.methods.sqp import TangentPlane
from margins_casadi.results import Status
from margins_casadi.verdicts.run import Run


def checked_search(oracle: Oracle, method: Method) -> list[Candidate]:
    """Run any method, and return its answer, checked, followed by its alternatives."""
    oracle.require_nominal()  # a method may take it that this recovers
    oracle.stage(f"running {type(method).__name__}")
    try:
        value = method.search(oracle)
        author, found = oracle.submitted
        if author is not method or not np.array_equal(value, found[0].inside.p):
            found = [_with_evidence(oracle, _as_value(oracle, value))]
    except SearchError as failure:
        failure.history = tuple(oracle.history) or failure.history
        raise
    require_closest(oracle, found[0])
    return found


def _with_evidence(oracle: Oracle, value: Array) -> Candidate:
    """Confirm the boundary on the ray through a bare value, and fail if our SQP gets nearer.

    A test of the angle alone would refuse a corner, and pass a point that is only stationary.
    """
    oracle.stage("checking the method's answer")
    plane = TangentPlane.at(oracle, _crossing_through(oracle, value))
    answer = plane.confirmed(oracle, oracle.history)
    margin, sqp = oracle.distance(answer.inside.p), LocalSQP(oracle, plane, Safeguarded())
    sqp.run(abandon=lambda *_: _unrecovered_within(oracle, answer, margin) is not None)
    _require_none_nearer(oracle, answer, margin)
    return replace(answer, is_polled=True, corner=sqp.plane.corner)


def _as_value(oracle: Oracle, returned: Any) -> Array:
    name = "what the method's search returns"
    value = check.numbers_in(name, returned.point if isinstance(returned, Crossing) else returned)
    if value.size == oracle.space.m and not np.isfinite(value).all():
        raise _not_closest(f"the method returned {value.ravel()}, which is not finite")
    value = oracle.space.clip(check.vector(name, value, oracle.space.m))
    if np.array_equal(value, oracle.nominal):
        raise _not_closest("the method returned the nominal value, which is not on the boundary")
    return value


def _crossing_through(oracle: Oracle, value: Array) -> Crossing:
    distance = oracle.distance(value)
    guess = Guess(value, distance, distance, oracle.tol)
    found = oracle.rays.crossing_near(guess, oracle.resolution)
    if found is None:
        raise _not_closest(
            f"the method returned a value at distance {distance:.6g}, but its ray meets no "
            "boundary near there",
            value,
        )
    if abs(found.require_loss().distance - distance) > max(Bracket.coarse, oracle.tol) * distance:
        oracle.notes.append(
            f"the method returned a value at distance {distance:.6g}, and its ray meets the "
            f"boundary at {found.distance:.6g}"
        )
    return found


def require_closest(oracle: Oracle, answer: Candidate) -> None:
    """Fail if a value nearer than the answer is lost: beside it, on its ray, or in any run."""
    space, p = oracle.space, answer.inside.p
    if not space.distance(p):
        return
    if not answer.is_polled and answer.normal is not None:
        Poll(oracle).nearer(p, answer.normal, space.is_free(p), np.eye(space.m))
    if not answer.is_scanned:
        oracle.scanner.before(answer)
    _require_none_nearer(oracle, answer, (1 - oracle.tol) * space.distance(p))


def require_first(oracle: Oracle, answer: Candidate, direction: Array) -> None:
    """Fail if a value before the answer on its ray is lost. One behind the nominal value may be."""
    if distance := oracle.space.distance(answer.inside.p):
        oracle.scanner.before(answer)
        _require_none_nearer(oracle, answer, (1 - oracle.tol) * distance, direction)


def _unrecovered_within(
    oracle: Oracle, answer: Candidate, radius: float, ahead: Array | None = None
) -> Run | None:
    """Return the nearest run within a radius that does not recover at the answer's accuracy."""
    while (p := oracle.nearest_unrecovered(ahead)) is not None and oracle.distance(p) < radius:
        if not (run := oracle.run(p, answer.inside.rtol)).recovered:
            return run
    return None


def _require_none_nearer(
    oracle: Oracle, answer: Candidate, radius: float, ahead: Array | None = None
) -> None:
    if (run := _unrecovered_within(oracle, answer, radius, ahead)) is None:
        return
    margin, nearer = oracle.distance(answer.inside.p), oracle.distance(run.p)
    if run.lost:
        failure = _not_closest(
            f"the method ended at distance {margin:.7g}, but a value at {nearer:.7g} is lost",
            answer.inside.p,
        )
    else:
        where = f"the boundary is at {margin:.6g}, but at {nearer:.6g}"
        failure = no_verdict(run, where, answer.inside.p)
    failure.history = answer.history
    raise failure


def _not_closest(cause: str, point: Array | None = None) -> Failure:
    cure = "let it iterate further, raise tol, or use method='safeguarded'"
    return Failure(Status.NOT_CLOSEST, f"{cause}: {cure}", point=point)
