"""A folder of results, each named for what it was computed from."""

from __future__ import annotations

import hashlib
import inspect
import itertools
import json
import os
import re
import uuid
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from margins_casadi import _storage
from margins_casadi._quiet import quiet
from margins_casadi.methods import choice
from margins_casadi.problem import Problem, pack
from margins_casadi.results import Result, Status

# Raise this with every change that corrects an answer: it enters each file's name, so that no
# answer from before is served. Files without it are those of revision 1.
REVISION = 8


def _digest(value: Any) -> str:
    """Identify an object, such as a user's back end, by its pickle; without one, never reuse."""
    import cloudpickle

    try:
        return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()
    except Exception:
        return uuid.uuid4().hex


def _source(kind: type) -> str:
    try:
        return inspect.getsource(kind)
    except (OSError, TypeError):
        return ""


def _identity(value: Any) -> list[Any]:
    """Identify a method or a back end by its class, that class's source, and what it holds."""
    kind = type(value)
    # A class without a source, as in a notebook, is told from its next version only by its pickle.
    held = vars(value) if _source(kind) and hasattr(value, "__dict__") else _digest(value)
    return [f"{kind.__module__}.{kind.__qualname__}", [*map(_source, kind.__mro__)], held]


def _described(options: Mapping[str, Any]) -> Any:
    """Return a search's options as plain data. A name and its object give the same."""
    described, backend = dict(options), options.get("qp")
    method = choice.chosen(options["method"], options["epsilon"], options.get("starts"))
    if choice.is_ours(method):
        described["method"] = [choice.name_of(method), method]
    else:
        described["method"] = _identity(method)
    # Compiling when that pays gives the very numbers of not compiling.
    described["integrator"] = replace(options["integrator"], jit=bool(options["integrator"].jit))
    described["qp"] = backend if isinstance(backend, str | None) else _identity(backend)
    return _storage.plain(described, _digest)


class Store:
    """The results, in one folder, of one search with one set of options."""

    def __init__(self, folder: str | os.PathLike[str], options: Mapping[str, Any]) -> None:
        self.folder = Path(folder).expanduser()
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"store must be a folder, but {self.folder} is a file")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._options = _described(options)

    def path(self, name: Hashable, problem: Problem) -> Path:
        """Return the file of a case. Other equations, values, options or code give another file."""
        function, values = pack(problem)
        try:
            with quiet():
                equations = function.serialize()
        except RuntimeError:
            equations = uuid.uuid4().hex  # a Callback's equations are unknown: never reuse
        content = json.dumps(
            [repr(name), equations, _storage.plain(values, _digest), self._options, REVISION],
            sort_keys=True,
        )
        digest = hashlib.sha256(content.encode()).hexdigest()[:24]
        readable = re.sub(r"[^A-Za-z0-9]+", "_", str(name)).strip("_")[:40]
        return self.folder / f"{readable or 'case'}-{digest}.json"

    @staticmethod
    def reusable(path: Path, problem: Problem) -> Result | None:
        """Return a problem's result, unless it is missing, damaged or the record of a crash."""
        if not os.path.lexists(path):
            return None
        try:
            result = Result.load(path) if path.is_file() else None  # reading a pipe would block
        except _storage.NewerFormatError:
            raise
        except (ValueError, OSError):
            result = None
        if (
            result is None
            or result.names != tuple(problem.names)
            or not np.array_equal(result.nominal, problem.nominal)
        ):
            _set_aside(path)
            return None
        return None if result.status is Status.ERROR else result


def _set_aside(path: Path) -> None:
    """Rename whatever is in a result's place, but never over what was set aside before."""
    suffixes = (f".{count}.damaged" if count else ".damaged" for count in itertools.count())
    free = next(it for it in map(path.with_suffix, suffixes) if not os.path.lexists(it))
    with suppress(FileNotFoundError):  # another sweep of this store was quicker
        path.rename(free)
