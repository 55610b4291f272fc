"""The three public searches: each checks its arguments, and runs a method on an oracle."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

from margins_casadi import _checks as check
from margins_casadi.boundary.budget import Limits
from margins_casadi.boundary.candidate import Candidate
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.progress import Progress
from margins_casadi.boundary.qp import QPBackend
from margins_casadi.integrator import Integrator, settings_of
from margins_casadi.methods import backends, choice, confirmation, paper
from margins_casadi.methods.call import Call
from margins_casadi.methods.choice import Method
from margins_casadi.methods.on_ray import first_on_ray
from margins_casadi.methods.paper import Paper
from margins_casadi.methods.safeguarded import Safeguarded, closest_points
from margins_casadi.methods.trace import Mark, Tracer
from margins_casadi.problem import Problem
from margins_casadi.results import Curve, Result
from margins_casadi.slicing import patterns_in


def safety_margin(
    problem: Problem,
    *,
    vary: str | Sequence[str] | None = None,
    method: str | Method = "safeguarded",
    qp: str | QPBackend | None = None,
    qp_options: Mapping[str, Any] | None = None,
    metric: Any = None,
    tol: float = 1e-5,
    epsilon: float | None = None,
    starts: Any = None,
    jobs: int = 1,
    max_iterations: int = 100,
    max_simulations: int | None = None,
    time_limit: float | None = None,
    integrator: Integrator | None = None,
    progress: Progress = None,
    error_on_fail: bool = True,
) -> Result:
    r"""Find the point of the recovery boundary that is closest to the nominal value.

    With the nominal value :math:`p_0`, the metric :math:`P` and the set :math:`R` of values that
    recover, the margin is

    .. math:: \min_{p \in \partial R} \sqrt{(p - p_0)^\top P (p - p_0)}

    This is a search, not a proof: it returns the nearest of the closest points that it finds.

    Parameters
    ----------
    problem : Problem
        The system and its disturbance.
    vary : str or sequence of str, optional
        The parameters that move, as names or shell patterns; the others stay nominal. `metric`,
        `starts` and a method's oracle have these alone, in this order. Points have them all.
    method : {"safeguarded", "paper"} or object
        The dependable SQP, or the paper's iteration as printed; `Safeguarded` or `Paper` to
        switch their safeguards; or your own object, whose ``search(oracle)`` gets an `Oracle`
        and returns a value on or near the boundary. Every method's answer is checked alike.
    qp : str or QPBackend, optional
        ``"closed_form"`` (the default without bounds), ``"qpoases"`` (the default with them),
        another CasADi conic plugin, or an object with ``solve(qp)``.
    qp_options : mapping, optional
        Raw options of the plugin, merged over those that make it tight and silent.
    metric : array_like, optional
        P in the distance ``sqrt(d @ P @ d)``: a matrix, or a vector for its diagonal.
    tol : float, default 1e-5
        The accuracy, relative to the margin.
    epsilon : float, optional
        The paper's target for G; by default ``tol * G(nominal) / 2``. The safeguarded method
        has no use for it.
    starts : int or sequence of directions, optional
        By default the safeguarded method tries many directions. 1 is a single local search,
        and another number takes that many of the default directions. Each direction of your
        own is a vector or a parameter's name, such as ``"-p1"``.
    jobs : int, default 1
        At least 1, or -1 for one on each core. It has no effect on a single search at present.
    max_iterations : int, default 100
        The most iterations from one start.
    max_simulations : int, optional
        The most simulations in all. A search that needs more ends with the status ``budget``.
    time_limit : float, optional
        The same in seconds. It is checked between calls of the integrator, of which one
        evaluation of G or DG counts as one.
    integrator : Integrator, optional
        The integrator's settings.
    progress : bool or callable, optional
        True shows a bar on standard error, or in a notebook. A function is called with each
        `Iteration`, and between those with a value that recovered, every ten simulations.
    error_on_fail : bool, default True
        Raise if the search does not converge, instead of returning its result.

    Returns
    -------
    Result

    Raises
    ------
    MarginError
        If the search does not converge.
    ValueError
        If an argument is malformed.
    """
    limits = Limits.checked(tol, max_iterations, max_simulations, time_limit)
    chosen, _ = choice.chosen(method, epsilon, starts), check.jobs(jobs)
    call = Call(problem, vary, metric, limits, integrator, progress)
    call.use_method(method, chosen, epsilon)
    call.use_backend(qp, qp_options)
    call.use_starts(chosen, starts)
    return call.result(partial(confirmation.checked_search, method=chosen), error_on_fail)


def boundary_point(
    problem: Problem,
    direction: Any = None,
    *,
    vary: str | Sequence[str] | None = None,
    method: str | Method = "safeguarded",
    metric: Any = None,
    tol: float = 1e-5,
    epsilon: float | None = None,
    max_iterations: int = 100,
    max_simulations: int | None = None,
    time_limit: float | None = None,
    integrator: Integrator | None = None,
    progress: Progress = None,
    error_on_fail: bool = True,
) -> Result:
    """Find the recovery boundary on a ray from the nominal value.

    The safeguarded method returns the first crossing that it finds on the ray. The paper's
    applies Newton's method to G until G is at most `epsilon`, and ends as ``not_closest`` if
    that has stepped over a loss.

    Parameters
    ----------
    problem : Problem
        The system and its disturbance.
    direction : array_like or str, optional
        A vector of any length, or a parameter's name such as ``"p2"`` or ``"-p1"``. With a
        single parameter the default is upwards.
    vary, method, metric, tol, epsilon, max_iterations, integrator, progress, error_on_fail
        As for `safety_margin`, but `method` must be one of ours.
    max_simulations, time_limit
        The same.

    Returns
    -------
    Result
        Its ``margin`` is the distance along the ray.

    Raises
    ------
    MarginError
        If the search does not converge.
    ValueError
        If an argument is malformed.
    """
    limits = Limits.checked(tol, max_iterations, max_simulations, time_limit)
    chosen = choice.one_of_ours(choice.chosen(method, epsilon), "boundary_point")
    call = Call(problem, vary, metric, limits, integrator, progress)
    call.use_method(method, chosen, epsilon)
    way = call.use_direction(direction)

    def search(oracle: Oracle) -> list[Candidate]:
        if isinstance(chosen, Safeguarded):
            return [first_on_ray(oracle, way, chosen)]
        iterations = paper.Iterations(oracle, chosen)
        found = iterations.with_evidence(*iterations.on_ray(way), way)
        confirmation.require_first(oracle, found, way)
        return [found]

    return call.result(search, error_on_fail)


def trace_boundary(
    problem: Problem,
    *,
    vary: str | Sequence[str] | None = None,
    step: float | None = None,
    direction: Any = None,
    max_points: int = 200,
    method: str | Method = "safeguarded",
    metric: Any = None,
    tol: float = 1e-5,
    epsilon: float | None = None,
    max_iterations: int = 100,
    max_simulations: int | None = None,
    time_limit: float | None = None,
    integrator: Integrator | None = None,
    progress: Progress = None,
    error_on_fail: bool = True,
) -> Curve:
    """Trace the recovery boundary in two parameters.

    The trace goes both ways from one boundary point, each way until it meets the bounds, closes,
    or has `max_points` points.

    Parameters
    ----------
    problem : Problem
        The system and its disturbance.
    step : float, optional
        The distance between points: fixed for the paper's method, and the greatest for the
        safeguarded one. By default a fortieth of the bounds' diagonal, or without bounds a
        fifth of the distance to the first point, and at least 2 % of the nominal value's size.
    direction : array_like or str, optional
        Start where this ray meets the boundary, instead of at a closest point.
    max_points : int, default 200
        The most points in each direction.
    vary, method, metric, tol, epsilon, max_iterations, integrator, progress, error_on_fail
        As for `safety_margin`, but `method` must be one of ours. `tol` is relative to the first
        point's distance, or to the step if that is longer.
    max_simulations, time_limit
        As for `safety_margin`. The curve keeps the points found by then.

    Returns
    -------
    Curve

    Raises
    ------
    MarginError
        If no boundary is found, or the trace breaks off. Its ``result`` has the points so far.
    ValueError
        If an argument is malformed.
    """
    limits = Limits.checked(tol, max_iterations, max_simulations, time_limit)
    chosen = choice.one_of_ours(choice.chosen(method, epsilon), "trace_boundary")
    call = Call(problem, vary, metric, limits, integrator, progress)
    call.use_method(method, chosen, epsilon)
    space, settings = call.space, call.settings
    if space.m != 2:
        have = "the problem has" if vary is None else "vary matches"
        raise ValueError(
            f"a trace needs exactly 2 parameters, but {have} {space.m}: choose two with vary="
        )
    way = None if direction is None else space.direction("direction", direction)
    settings |= {"direction": way, "max_points": check.count("max_points", max_points)}
    settings["step"] = None if step is None else check.positive("step", step)

    def search(oracle: Oracle) -> Curve:
        if isinstance(chosen, Paper):
            iterations = paper.Iterations(oracle, chosen)
            first = iterations.steepest(iterations.start) if way is None else way
            end, history = iterations.on_ray(first)
            tracer = Tracer(oracle, Mark(end.p, None, history), settings["step"])
            walk = partial(tracer.on_tangents, iterations, end)
        else:
            if way is None:
                start = closest_points(oracle, replace(chosen, starts=chosen.starts or 1))[0]
            else:
                start = first_on_ray(oracle, way, chosen)
            tracer = Tracer(oracle, Mark(start.inside.p, start.outside.p), settings["step"])
            walk = partial(tracer.on_circles, start)
        settings["step"] = tracer.step
        return tracer.curve(walk, max_points)

    return call.curve(search, error_on_fail)


def search_for(options: Mapping[str, Any]) -> Callable[..., Result]:
    """Return the search that the options of a sweep or a design ask for."""
    return boundary_point if "direction" in options else safety_margin


def complete_options(search: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a search's keywords with their defaults, checked as far as no problem is needed."""
    defaults = {
        name: item.default
        for name, item in inspect.signature(search).parameters.items()
        if name not in ("problem", "jobs", "progress", "error_on_fail")
    }
    if unknown := [name for name in options if name not in defaults]:
        raise ValueError(f"unknown search option {unknown[0]!r}: use {', '.join(defaults)}")
    given = defaults | dict(options)
    if given["vary"] is not None:
        given["vary"] = patterns_in("vary", given["vary"])
    if given.get("qp") is not None:
        backends.backend(given["qp"], given["qp_options"], 1)
    method = choice.chosen(given["method"], given["epsilon"], given.get("starts"))
    if search is not safety_margin:
        choice.one_of_ours(method, search.__name__)
    limits = Limits.checked(*(given[item.name] for item in fields(Limits)))
    return given | vars(limits) | {"integrator": settings_of(given["integrator"])}
