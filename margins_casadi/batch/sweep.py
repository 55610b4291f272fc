"""The same search on many problems, in parallel and resumably."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from margins_casadi import _bars
from margins_casadi import _checks as check
from margins_casadi._interrupts import interruptible, raise_pending
from margins_casadi.batch import worker
from margins_casadi.batch.store import Store
from margins_casadi.methods.searches import complete_options, search_for
from margins_casadi.problem import Problem
from margins_casadi.results import Result

Name = TypeVar("Name", bound=Hashable)
# The cases whose workers died or went away, each with the error that said so.
_Lost = dict[int, BaseException]


def sweep(
    problems: Mapping[Name, Problem],
    *,
    jobs: int | None = None,
    store: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
    **search_options: Any,
) -> dict[Name, Result]:
    """Find the safety margin of each of many problems.

    A case that fails, raises or kills its worker gets a result that says so, and the rest go
    on. The numbers are those of a serial run.

    Parameters
    ----------
    problems : mapping of names to Problem
        Each problem is looked up only when its turn comes, so a mapping may build them lazily.
    jobs : int, optional
        The number of worker processes; the default, or -1, is one for each core. With 1 the
        cases run in this process.
    store : path, optional
        A folder that gets each result as it finishes. One found there is reused if the name,
        equations, values, options and the algorithm's revision are the same, so a run that was
        killed resumes.
    scheduler : str or distributed.Client, optional
        A running Dask cluster to use; this needs the ``cluster`` extra. Calling inside
        ``joblib.parallel_config(backend="dask")`` does the same.
    progress : bool, optional
        Show a progress bar on standard error. By default, if that is a terminal or a notebook.
    **search_options
        The keywords of `safety_margin`, or, if ``direction`` is one, of `boundary_point`.
        ``max_simulations`` and ``time_limit`` hold for each case.

    Returns
    -------
    dict of names to Result
        In the order of `problems`.

    Raises
    ------
    ValueError
        If an argument is wrong whatever the problem.
    """
    if not isinstance(problems, Mapping):
        raise ValueError(f"problems must map names to Problems, not be a {type(problems).__name__}")
    if jobs is not None:
        check.jobs(jobs)
    if search_options.pop("error_on_fail", False):
        raise ValueError("a sweep returns its failures as results: drop error_on_fail")
    options = complete_options(search_for(search_options), search_options)
    hidden = None if progress is None else not progress
    with interruptible(), ExitStack() as stack:
        client = _cluster(scheduler, stack)
        bar = stack.enter_context(_bars.bar(total=len(problems), unit="case", disable=hidden))
        cases = _Cases(problems, options, None if store is None else Store(store, options), bar)
        if client is None:
            cases.run(jobs)
        else:
            cases.run_on(client)
    return {name: cases.results[key] for key, name in enumerate(cases.names)}


def _cluster(scheduler: Any, stack: ExitStack) -> Any:
    """Return the Dask client that is asked for, here or through joblib, or None."""
    import joblib

    if scheduler is None:
        backend = joblib.parallel.get_active_backend()[0]
        return backend.client if type(backend).__name__ == "DaskDistributedBackend" else None
    try:
        import distributed
    except ImportError:
        raise ImportError(
            "scheduler= needs Dask: install margins_casadi with its cluster extra"
        ) from None
    dask: Any = distributed
    if isinstance(scheduler, dask.Client):
        return scheduler
    try:
        return stack.enter_context(dask.Client(scheduler, timeout=10, set_as_default=False))
    except OSError:
        raise ValueError(f"no Dask scheduler answers at {scheduler}: check its address") from None


class _Cases:
    """The state of one sweep. Cases are numbered, since names need not pickle."""

    def __init__(
        self,
        problems: Mapping[Any, Problem],
        options: dict[str, Any],
        store: Store | None,
        bar: Any,
    ) -> None:
        self.names, self.results = list(problems), dict[int, Result]()
        self._problems, self._options, self._store, self._bar = problems, options, store, bar
        self._paths: dict[int, Path] = {}
        self._labels: dict[int, dict[str, Any]] = {}

    def run(self, jobs: int | None) -> None:
        """Finish every case."""
        import joblib

        backend = joblib.parallel.get_active_backend()[0]
        kind = type(backend).__name__
        # A multiprocessing pool gives no result before the last, and hangs if a worker dies.
        is_local = kind in ("LokyBackend", "MultiprocessingBackend")
        if is_local and jobs == 1:
            for key, problem in self._open(self._unfinished):
                self._finish(key, worker.solve(problem, self._options))
            return
        if not (is_local or kind == "SequentialBackend" or backend.supports_return_generator):
            raise ValueError(
                f"joblib's {kind} cannot return results as they finish, which a sweep needs: "
                "call sweep outside parallel_config, or give it a Dask scheduler="
            )
        pool: dict[str, Any] = {"n_jobs": jobs or -1}
        pool |= {"backend": "loky"} if kind == "MultiprocessingBackend" else {}
        # A process for each case costs a second, so local workers run cases themselves until one
        # dies. Another back end's workers may be threads, or serve others: none may die or block.
        if is_local:
            self._try_pool(pool, False, self._unfinished)
        self._complete(partial(self._try_pool, pool, True))

    def run_on(self, client: Any) -> None:
        """Finish every case on a Dask cluster. joblib would keep them here if it has one thread."""
        self._complete(partial(self._try_cluster, client))

    @property
    def _unfinished(self) -> list[int]:
        return [key for key in range(len(self.names)) if key not in self.results]

    def _complete(self, attempt: Callable[[list[int]], _Lost]) -> None:
        """Finish every case. One may take others down with it, so each lost one is tried singly."""
        while keys := self._unfinished:
            for key in attempt(keys):
                for error in attempt([key]).values():
                    self._finish(key, worker.lost(error))

    def _try_pool(self, pool: dict[str, Any], alone: bool, keys: list[int]) -> _Lost:
        """Run cases through joblib, until all are finished or its pool breaks."""
        import joblib

        sent = []

        def tasks() -> Iterator[Any]:
            for key, case in self._packed(keys):
                sent.append(key)
                yield joblib.delayed(worker.solve_packed)(key, case, os.getpid(), alone)

        parallel = joblib.Parallel(**pool, return_as="generator_unordered", batch_size=1)
        try:
            for key, result in parallel(tasks()):
                self._finish(key, result)
        except BrokenExecutor as error:
            return {key: error for key in sent if key not in self.results}
        return {}

    def _try_cluster(self, client: Any, keys: list[int]) -> _Lost:
        """Run cases through Dask, until each is finished or lost."""
        import distributed

        dask: Any = distributed
        waiting, running, lost = self._packed(keys), dict[Any, int](), _Lost()
        try:
            while True:
                # Enough to keep each thread busy, without building every problem at once.
                room = 2 * max(sum(client.nthreads().values()), 1) - len(running)
                for key, case in islice(waiting, max(room, 0)):
                    task = client.submit(worker.solve_packed, key, case, None, True, pure=False)
                    running[task] = key
                if not running:
                    return lost
                done = next(dask.as_completed(list(running), loop=client.loop))
                key = running.pop(done)
                try:
                    _, result = done.result()
                except Exception as error:
                    lost[key] = error
                else:
                    self._finish(key, result)
        except Exception as error:
            if client.status == "running":
                raise
            # The scheduler is gone, but the results so far must still reach the caller.
            return {key: error for key in keys if key not in self.results}
        finally:
            with suppress(Exception):
                client.cancel(list(running))

    def _open(self, keys: Iterable[int]) -> Iterator[tuple[int, Problem]]:
        """Yield those of the cases that need a search."""
        for key in keys:
            name = self.names[key]
            try:
                problem = self._problems[name]
                if not isinstance(problem, Problem):
                    raise TypeError(f"the case is a {type(problem).__name__}, not a Problem")
            except Exception as error:
                self._finish(key, worker.failed(error))
                continue
            self._labels[key] = {"nominal": problem.nominal, "names": problem.names}
            if self._store is not None:
                path = self._store.path(name, problem)
                if (stored := self._store.reusable(path, problem)) is not None:
                    self._finish(key, stored)
                    continue
                self._paths[key] = path
            yield key, problem

    def _packed(self, keys: Iterable[int]) -> Iterator[tuple[int, bytes]]:
        import cloudpickle

        for key, problem in self._open(keys):
            try:
                case = cloudpickle.dumps((problem, self._options))
            except Exception as error:
                why = worker.failed(error).message
                self._finish(key, worker.failed(f"it does not pickle, so use jobs=1 ({why})"))
            else:
                yield key, case

    def _finish(self, key: int, result: Result) -> None:
        raise_pending()  # a signal handler's exception is the caller's, not the case's
        result = replace(result, **self._labels.get(key, {}))
        if key in self._paths:
            result.save(self._paths[key])
        self.results[key] = result
        self._bar.update()
