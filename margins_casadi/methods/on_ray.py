"""The safeguarded method on one ray: its first crossing, confirmed."""

from __future__ import annotations

from margins_casadi._checks import Array
from margins_casadi.boundary import ray
from margins_casadi.boundary.bracket import confirm
from margins_casadi.boundary.failure import SensitivityFailure, too_tangled
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.scan import MOST_RECHECKS, scan_layers
from margins_casadi.methods.candidate import Candidate
from margins_casadi.methods.safeguarded import Safeguarded
from margins_casadi.results import Iteration


def first_on_ray(oracle: Oracle, direction: Array, method: Safeguarded) -> Candidate:
    """Find the first crossing along a direction of length 1, to the search's tolerance."""
    runs, history = oracle.runs, list[Iteration]()
    oracle.trusts_sensitivities = method.normal == "adjoint"
    start = runs.nominal.p
    runs.reporter.stage("looking for the boundary")
    runs.record(history, start)
    bracket = ray.go_out(runs, direction, slide=False)
    runs.reporter.stage("closing in on the boundary")
    for _ in range(MOST_RECHECKS):
        crossing = ray.first_crossing(bracket)
        crossing.require_loss()
        runs.record(history, crossing.point)
        crossing = confirm(bracket, oracle.tol * crossing.low)
        runs.record(history, crossing.point)
        inside, outside = crossing.inside_run, crossing.outside_run
        if not scan_layers(bracket, crossing.low, inside, outside):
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
    return Candidate(inside, outside, normal, tuple(history), is_scanned=True)
