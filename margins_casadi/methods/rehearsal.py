"""Parallel starts that cannot change the answer.

A worker *rehearses* a task that is soon due, on a copy of the search as it stands, and sends back
only its runs and normals. The search then does the task itself, in its turn, and finds them ready.
Each depends on its arguments alone, so a rehearsal that went another way only wastes time.
One whose task the search has left behind is broken off.
"""

from __future__ import annotations

import io
import os
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from itertools import count, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from margins_casadi._interrupts import checkpoint, exit_with
from margins_casadi._quiet import cause, quiet
from margins_casadi.boundary.budget import Budget
from margins_casadi.boundary.evaluator import Evaluator, RecalibratedError
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.progress import Reporter
from margins_casadi.boundary.space import Space
from margins_casadi.verdicts.simulator import Simulator

# Tasks that are rehearsed ahead, for each worker: more are more likely to be out of date.
_AHEAD = 2
# Seconds between the chances to stop a search that waits for a worker.
_PATIENCE = 0.1

Item = TypeVar("Item")
Done = TypeVar("Done")

# In a worker: the oracle that stands for the search's.
_understudy: list[Oracle] = []


class Rehearsals:
    """Does a search's tasks in order. If there is a `pool`, its `jobs` workers go ahead.

    A file in their `folder` tells them that a task is over.
    """

    def __init__(self, oracle: Oracle, pool: Any = None, jobs: int = 1, folder: str = "") -> None:
        self._oracle, self._pool, self._jobs = oracle, pool, jobs
        self._marks = (Path(folder, str(number)) for number in count())

    def map(self, task: Callable[[Item], Done], items: Iterable[Item]) -> list[Done]:
        """Return ``[task(item) for item in items]``."""
        items = list(items)
        if self._pool is None or len(items) <= 1:
            return [task(item) for item in items]
        marked = list(zip(items, self._marks, strict=False))
        waiting = (self._submit(partial(task, item), over) for item, over in marked)
        rehearsals, done, runs = deque[Future[Any]](), [], self._oracle.runs
        for item, over in marked:
            rehearsals.extend(islice(waiting, _AHEAD * self._jobs - len(rehearsals)))
            # A task that has become needless asks for no run, and so does not wait.
            runs.ready = cache(partial(_awaited, rehearsals.popleft()))
            try:
                done.append(task(item))
            finally:
                runs.ready = dict
            with suppress(OSError):
                over.touch()
        return done

    def _submit(self, task: Callable[[], Any], over: Path) -> Future[Any]:
        import cloudpickle

        oracle, file = self._oracle, io.BytesIO()
        shared = {id(it): name for name, it in _shared(oracle, self).items()}

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, value: Any) -> str | None:
                return shared.get(id(value))

        accuracy = oracle.runs.amplification, oracle.runs.checks_all
        Pickler(file).dump((task, accuracy, oracle.trusts_sensitivities))
        try:
            future: Future[Any] = self._pool.submit(_rehearse, file.getvalue(), over)
        except RuntimeError as error:
            future = Future()
            future.set_exception(error)
        return future


def _awaited(rehearsal: Future[Any]) -> dict[Any, Any]:
    """Return what a rehearsal found, or nothing if its worker has died."""
    while not wait([rehearsal], _PATIENCE).done:
        checkpoint()
    return {} if rehearsal.exception() else dict(rehearsal.result())


def _shared(oracle: Oracle, rehearsals: Rehearsals) -> dict[str, Any]:
    """Return the objects of a search for which a worker has its own."""
    return {"oracle": oracle, "runs": oracle.runs, "space": oracle.space, "rehearsals": rehearsals}


@contextmanager
def rehearsals_for(oracle: Oracle, jobs: int) -> Iterator[Rehearsals]:
    """Start `jobs` workers, or none if that is 1, and end them with the block."""
    if jobs == 1:
        yield Rehearsals(oracle)
        return
    import cloudpickle
    from joblib.externals.loky import ProcessPoolExecutor

    runs = oracle.runs
    limits = replace(runs.budget.limits, max_simulations=None, time_limit=None)
    search = runs.simulator.problem, runs.simulator.settings, oracle.metric, limits
    try:
        packed = cloudpickle.dumps((*search, oracle.backend))
    except Exception as error:
        raise ValueError(
            f"jobs={jobs} needs a problem and a back end that pickle ({cause(error)}): use jobs=1"
        ) from None
    folder = TemporaryDirectory(ignore_cleanup_errors=True)
    pool = ProcessPoolExecutor(jobs, initializer=_start, initargs=(packed, os.getpid()))
    try:
        # The workers start with the first task, and get ready while the first start is followed.
        pool.submit(int)
        yield Rehearsals(oracle, pool, jobs, folder.name)
    finally:
        pool.shutdown(kill_workers=True)
        folder.cleanup()


def _start(packed: bytes, parent: int) -> None:
    exit_with(parent)
    # The search meets any error itself, and reports it.
    with suppress(Exception), quiet():
        problem, settings, metric, limits, backend = pickle.loads(packed)
        runs = Evaluator(
            Simulator.of(problem, settings), Space(problem, metric), Budget(limits), Reporter(None)
        )
        _understudy.append(Oracle(runs, backend))
        _ = runs.nominal


def _rehearse(packed: bytes, over: Path) -> dict[Any, Any]:
    (oracle,) = _understudy
    shared, runs = _shared(oracle, Rehearsals(oracle)), oracle.runs

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> Any:
            return shared[name]

    task, accuracy, oracle.trusts_sensitivities = Unpickler(io.BytesIO(packed)).load()
    runs.amplification, runs.checks_all = accuracy
    done: dict[Any, Any] = {}

    def ready() -> dict[Any, Any]:
        if over.exists():
            raise CancelledError
        return done

    runs.ready, runs.keeps_all = ready, True
    with suppress(Exception, RecalibratedError):
        task()
    return done
