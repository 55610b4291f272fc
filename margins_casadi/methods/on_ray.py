"""The safeguarded method on one ray: its first crossing, confirmed."""

from __future__ import annotations

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Path
from margins_casadi.boundary.candidate import Candidate
from margins_casadi.boundary.failure import SensitivityFailure, too_tangled
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.ray import Guess
from margins_casadi.methods.safeguarded import Safeguarded
from margins_casadi.results import Iteration


def first_on_ray(
    oracle: Oracle,
    direction: Array,
    method: Safeguarded,
    guess: Guess | None = None,
    *,
    scans: bool = True,
) -> Candidate:
    """Find the first crossing along a direction of length 1, to the search's tolerance.

    Unless it `scans`, a crossing that is found near the `guess` is taken for the first.
    """
    oracle.uses_adjoint, history = method.normal == "adjoint", list[Iteration]()
    start = oracle.require_nominal().p
    oracle.stage("looking for the boundary")
    oracle.record(history, start)
    near = guess and _bracket_near(oracle, direction, guess)
    ray, scans = near or oracle.rays.go_out(direction, slide=False), scans or not near
    oracle.stage("closing in on the boundary")
    for _ in range(oracle.scanner.max_restarts):
        crossing = oracle.rays.first_crossing(ray) if scans else ray.narrow_relative(ray.coarse)
        oracle.record(history, crossing.require_loss().point)
        crossing = ray.confirm(oracle.tol * crossing.low)
        oracle.record(history, crossing.point)
        inside, outside = crossing.inside_run, crossing.outside_run
        if not scans or not oracle.scanner.layers(ray, crossing.low, inside, outside):
            break
    else:
        raise too_tangled()
    try:
        normal = oracle.normal(crossing)
    except SensitivityFailure:
        normal = None
        oracle.notes.append(
            "the normal is missing, because neither the sensitivities nor nearby crossings show it"
        )
    return Candidate(inside, outside, normal, tuple(history), is_scanned=scans)


def _bracket_near(oracle: Oracle, direction: Array, guess: Guess) -> Bracket | None:
    """Return the ray's bracket about a guess, unless it recovers far beyond that."""
    ray = oracle.ray(Path.ray(oracle.space, direction, slide=False))
    s, rtol = min(guess.distance, ray.path.end), oracle.rtol_for(oracle.tol * guess.scale, guess.p)
    return ray if s > 0 and ray.enclose(s, guess.spread * s, rtol, oracle.rays.reach * s) else None
