"""The commands ``margin``, ``point``, ``trace`` and ``models``."""

from __future__ import annotations

import ast
import inspect
import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from typing import Any

import numpy as np

from margins_casadi import _layout, loading
from margins_casadi.cli import common, grid, wording
from margins_casadi.methods import backends
from margins_casadi.methods.searches import boundary_point, safety_margin, trace_boundary
from margins_casadi.problem import Problem
from margins_casadi.results import Curve, Result
from margins_casadi.slicing import Slice

_DIRECTION = "a parameter's name such as p2 or -p1, or numbers such as 1,-2"


def register(commands: Any) -> None:
    """Add the commands."""
    _, group = _add_search(commands, "margin", "find the closest point of the boundary", _margin)
    starts = group.add_mutually_exclusive_group()
    starts.add_argument("--starts", type=int, metavar="N", help="1 is a single local search")
    starts.add_argument(
        "--start", action="append", metavar="D", help=f"your own start: {_DIRECTION}"
    )
    group.add_argument(
        "--jobs", type=int, default=1, metavar="N", help="accepted, but one search uses one core"
    )

    _, group = _add_search(commands, "point", "find the boundary along one direction", _point)
    group.add_argument(
        "--direction", metavar="D", help=f"{_DIRECTION} (default: the last parameter)"
    )

    _, group = _add_search(commands, "trace", "trace the boundary in two parameters", _trace)
    group.add_argument("--step", type=float, help="the distance between points")
    group.add_argument("--direction", metavar="D", help=f"start on this ray: {_DIRECTION}")
    group.add_argument("--max-points", type=int, default=200, metavar="N", help="each way")

    parser = common.add_command(commands, "models", "list the bundled models", _models)
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object of the summaries"
    )
    parser.add_argument("--long", action="store_true", help="with --json, give every column")


def _add_search(
    commands: Any, name: str, text: str, run: Callable[[Namespace], int]
) -> tuple[ArgumentParser, Any]:
    parser = common.add_command(commands, name, text, run)
    parser.add_argument(
        "model", metavar="MODEL", help="a bundled model, a model file, or a RAW file"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the model, or else a parameter's nominal value; may be repeated",
    )
    group = common.add_search_options(parser)
    common.add_vary(group)
    group.add_argument("--qp", help="the margin's QP back end: closed_form, qpoases, osqp, ...")
    group.add_argument("--metric", metavar="P1,P2,...", help="the diagonal of the metric")
    grid.add_grid_model(parser)
    common.add_output_options(parser)
    return parser, group


def _problem(arguments: Namespace) -> Problem:
    with redirect_stdout(sys.stderr):  # what a model prints must not spoil the JSON
        return _load(arguments)


def _load(arguments: Namespace) -> Problem:
    given = dict(map(_assignment, arguments.set))
    if (from_files := grid.read_model(arguments)) is not None:
        arguments.grid, problem = from_files
        return _with_nominal(problem, given, [])
    function = loading.model_function(arguments.model)
    accepted = inspect.signature(function).parameters
    takes_any = any(item.kind is item.VAR_KEYWORD for item in accepted.values())
    problem = loading.build(
        function, {k: v for k, v in given.items() if takes_any or k in accepted}
    )
    rest = {
        k: v
        for k, v in given.items()
        if k not in accepted and (k in problem.names or not takes_any)
    }
    return _with_nominal(problem, rest, list(accepted))


def _with_nominal(problem: Problem, values: dict[str, Any], options: list[str]) -> Problem:
    nominal = problem.nominal.copy()
    for name, value in values.items():
        if name not in problem.names:
            known = ", ".join([*options, *problem.names])
            raise ValueError(f"--set {name}: no such option or parameter; there are {known}")
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(f"--set {name}: a parameter's value must be a number, not {value!r}")
        nominal[problem.names.index(name)] = value
    return problem.replace(nominal=nominal) if values else problem


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise ValueError(f"--set {text}: write it as NAME=VALUE")
    try:
        return name.strip(), ast.literal_eval(value.strip())
    except (ValueError, SyntaxError):
        return name.strip(), value


def _numbers(text: str | None) -> Any:
    """Read ``1,-2`` as numbers, and leave anything else to be taken as a name."""
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        return text


def _search(
    arguments: Namespace, problem: Problem, search: Callable[..., Any], **options: Any
) -> int:
    common.check_outputs(arguments.out, plot=arguments.plot)
    if arguments.qp is not None:
        backends.backend(
            arguments.qp, None, 1
        )  # a wrong name is an error even where no QP is solved
    options |= common.search_options(arguments) | {"metric": _numbers(arguments.metric)}
    options |= {"vary": _varied(arguments), "progress": sys.stderr.isatty(), "error_on_fail": False}
    extra: dict[str, Any] = {}
    if "grid" not in arguments:
        answer = search(problem, **options)
    else:
        with wording.explained(problem):
            answer = wording.reworded(search(problem, **options))
        extra["report"] = str(replace(answer, notes=wording.shortened(answer.notes)))
        if isinstance(answer, Result):
            extra["separating"], line = grid.separation(arguments, arguments.grid, problem, answer)
            extra["report"] += f"\n{line}"
    return common.deliver(arguments, answer, lambda ax: _draw(problem, answer, ax), **extra)


def _varied(arguments: Namespace) -> list[str] | None:
    """Return ``vary=``. The problem of a grid's files has only those parameters to begin with."""
    patterns: list[str] | None = None if "grid" in arguments else arguments.vary
    return patterns


def _draw(problem: Problem, answer: Result | Curve, ax: Any) -> None:
    from margins_casadi import plot

    if isinstance(answer, Curve):
        plot.region(problem, curve=answer, ax=ax)
    elif "direction" in answer.settings or len(answer.shares) == 1:
        plot.two_sides(problem, answer, ax=ax)
    elif len(answer.shares) == 2:
        plot.region(problem, answer, ax=ax)
    else:
        plot.shares(answer, ax=ax)


def _margin(arguments: Namespace) -> int:
    starts = [_numbers(text) for text in arguments.start] if arguments.start else arguments.starts
    options = {"qp": arguments.qp, "starts": starts, "jobs": arguments.jobs}
    return _search(arguments, _problem(arguments), safety_margin, **options)


def _point(arguments: Namespace) -> int:
    problem = _problem(arguments)
    names = Slice(problem, _varied(arguments)).names
    direction = _numbers(arguments.direction) or np.eye(len(names))[-1]
    return _search(arguments, problem, boundary_point, direction=direction)


def _trace(arguments: Namespace) -> int:
    options = {"step": arguments.step, "max_points": arguments.max_points}
    direction = _numbers(arguments.direction)
    return _search(arguments, _problem(arguments), trace_boundary, direction=direction, **options)


def _models(arguments: Namespace) -> int:
    if arguments.json and not arguments.long:
        print(json.dumps({name: loading.summary(path) for name, path in loading.bundled().items()}))
        return 0
    found = {name: loading.details(name) for name in loading.bundled()}
    if arguments.json:
        print(json.dumps(found))
        return 0
    rows = [["model", "field", "states", "parameters", "margin", "summary"]]
    for name, it in found.items():
        sizes, margin = map(str, (it["states"], it["parameters"])), it["margin"]
        rows.append([name, it["field"], *sizes, f"{margin:.5g}" if margin else "", it["summary"]])
    print("\n".join(_layout.table(rows, (0, 1, 5))))
    return 0
