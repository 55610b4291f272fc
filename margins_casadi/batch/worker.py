"""One case of a sweep, as a worker runs it. As a script it runs a pickled case on its own."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from margins_casadi import _storage
from margins_casadi._interrupts import exit_with
from margins_casadi._quiet import cause
from margins_casadi.methods.searches import search_for
from margins_casadi.problem import Problem
from margins_casadi.results import Result, Status
from margins_casadi.verdicts.simulator import Simulator


def failed(why: str | BaseException, problem: Problem | None = None) -> Result:
    """Return the result of a case that raised or crashed."""
    if isinstance(why, BaseException):
        why = f"{type(why).__name__}: {cause(why)}"
    return Result(
        status=Status.ERROR,
        message=why,
        nominal=np.zeros(0) if problem is None else problem.nominal,
        names=() if problem is None else tuple(problem.names),
        versions=dict(_storage.versions()),
    )


def lost(error: BaseException) -> Result:
    """Return the result of a case whose worker died or went away."""
    # The first sentence has the cause, and the rest is the back end's advice.
    why = f"{type(error).__name__}: {error}".splitlines()[0].split(". ")[0]
    return failed(
        f"its worker was lost ({why}): check that the workers are up and have enough memory, "
        "and sweep again"
    )


def solve(problem: Problem, options: Mapping[str, Any]) -> Result:
    """Run a case. Whatever it raises becomes its result."""
    try:
        result: Result = search_for(options)(problem, **options, error_on_fail=False)
    except Exception as error:
        return failed(error, problem)
    finally:
        Simulator.forget(problem)  # a thousand cases must not keep their integrators
    return result


def solve_packed(key: int, case: bytes, parent: int | None, alone: bool) -> tuple[int, Result]:
    """Run a pickled case, in a process of its own if it must be `alone`."""
    if parent == os.getppid():
        exit_with(parent)
    try:
        return key, _solve_alone(case) if alone else solve(*pickle.loads(case))
    except (Exception, SystemExit) as error:  # joblib would raise the second in the caller
        return key, failed(error)


def _solve_alone(case: bytes) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.json")
        done = subprocess.run(
            [sys.executable, "-c", f"import {__name__} as worker; worker.main()", str(path)],
            input=case,
            capture_output=True,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            check=False,
        )
        if path.exists():
            return Result.load(path)
    last = done.stderr.decode(errors="replace").strip().splitlines()[-1:]
    return failed(": ".join([f"the case killed its worker (exit status {done.returncode})", *last]))


def main() -> None:
    """Solve the case on standard input, and save its result to the file named first."""
    exit_with(os.getppid())
    solve_packed(0, sys.stdin.buffer.read(), None, False)[1].save(sys.argv[1])
