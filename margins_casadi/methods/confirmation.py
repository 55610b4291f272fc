"""The library's check of an answer, which is the same whatever method gave it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from margins_casadi import _checks as check
from margins_casadi._checks import Array
from margins_casadi.boundary import ray
from margins_casadi.boundary.bracket import COARSE, Crossing
from margins_casadi.boundary.failure import Failure, SearchError, open_verdict
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.scan import scan_answer
from margins_casadi.methods.candidate import Candidate, confirmed
from margins_casadi.methods.poll import poll
from margins_casadi.methods.safeguarded import LocalSQP, Safeguarded
from margins_casadi.methods.sqp import TangentPlane
from margins_casadi.results import Status
from margins_casadi.verdicts.run import Run

# The ray through a method's value is followed to this multiple of the value's distance.
_FURTHEST = 4.0


def candidate_of(oracle: Oracle, method: Any) -> Candidate:
    """Run a user's method, confirm the ray through its value, and try to get nearer from there."""
    _ = oracle.runs.nominal  # a method may take it that this recovers
    oracle.runs.reporter.stage(f"running {type(method).__name__}")
    try:
        value = _as_value(oracle, method.search(oracle))
        oracle.runs.reporter.stage("checking the method's answer")
        plane = TangentPlane.at(oracle, _crossing_through(oracle, value))
        answer = confirmed(oracle, plane, oracle.history)
        last = _try_to_beat(oracle, plane, answer)
    except SearchError as failure:
        failure.history = tuple(oracle.history)
        raise
    return replace(answer, is_polled=True, corner=last.corner)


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
    path, guess = ray.towards(oracle.space, value), ray.Guess(value, distance, distance, oracle.tol)
    found = ray.crossing_near(
        oracle.runs, path, guess, oracle.tol / 3, furthest=_FURTHEST * distance
    )
    if found is None:
        raise _not_closest(
            f"the method returned a value at distance {distance:.6g}, but its ray meets no "
            "boundary near there",
            value,
        )
    found.require_loss()
    if abs(found.distance - distance) > max(COARSE, oracle.tol) * distance:
        oracle.notes.append(
            f"the method returned a value at distance {distance:.6g}, and its ray meets the "
            f"boundary at {found.distance:.6g}"
        )
    return found


def _try_to_beat(oracle: Oracle, plane: TangentPlane, answer: Candidate) -> TangentPlane:
    """Return where our SQP ends from an answer, and fail if it finds a nearer loss on the way.

    A test of the angle alone would refuse a corner, and pass a point that is only stationary.
    """
    margin = oracle.distance(answer.inside.p)

    def is_beaten(*_: object) -> bool:
        return _unrecovered_within(oracle, answer, margin) is not None

    sqp = LocalSQP(oracle, plane, Safeguarded())
    sqp.run(abandon=is_beaten)
    _require_none_nearer(oracle, answer, margin)
    return sqp.plane


def require_closest(oracle: Oracle, answer: Candidate) -> None:
    """Fail if a value nearer than the answer is lost: beside it, on its ray, or in any run."""
    space, runs, p = oracle.space, oracle.runs, answer.inside.p
    if not space.distance(p):
        return
    if not answer.is_polled and answer.normal is not None:
        poll(oracle, p, answer.normal, space.is_free(p), np.eye(space.m))
    if not answer.is_scanned:
        runs.reporter.stage("scanning the answer's ray")
        scan_answer(runs, answer.inside, answer.outside)
    _require_none_nearer(oracle, answer, (1 - oracle.tol) * space.distance(p))


def require_first(oracle: Oracle, answer: Candidate, direction: Array) -> None:
    """Fail if a value before the answer on its ray is lost. One behind the nominal value may be."""
    if distance := oracle.space.distance(answer.inside.p):
        oracle.runs.reporter.stage("scanning the answer's ray")
        scan_answer(oracle.runs, answer.inside, answer.outside)
        _require_none_nearer(oracle, answer, (1 - oracle.tol) * distance, direction)


def _unrecovered_within(
    oracle: Oracle, answer: Candidate, radius: float, ahead: Array | None = None
) -> Run | None:
    """Return the nearest run within a radius that does not recover at the answer's accuracy."""
    runs = oracle.runs
    while (p := runs.losses.nearest_unrecovered(ahead)) is not None and oracle.distance(p) < radius:
        if not (run := runs.run(p, answer.inside.rtol)).recovered:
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
        failure = open_verdict(run.verdict, where, answer.inside.p)
    failure.history = answer.history
    raise failure


def _not_closest(cause: str, point: Array | None = None) -> Failure:
    cure = "let it iterate further, raise tol, or use method='safeguarded'"
    return Failure(Status.NOT_CLOSEST, f"{cause}: {cure}", point=point)
