"""Compilation of CasADi Functions to machine code: when asked for, or once it pays."""

from __future__ import annotations

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path, PureWindowsPath
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._quiet import cause, quiet
from margins_casadi.numerics.functions import Buffered, generic_signed

_FLAGS = ["-O1", "-fPIC", "-shared"]
# These compile sooner, and keep every rounding of CasADi's own evaluation.
_QUICK_FLAGS = ["-Og", "-ffp-contract=off", "-fPIC", "-shared"]
_SUFFIX = ".dll" if os.name == "nt" else ".so"
# Microsoft's compiler and its look-alike, which know none of those flags.
_OTHER_FLAGS = ("cl", "clang-cl")
# The statistic of SUNDIALS that counts each Function's calls in the last integration.
_COUNTED_BY = {"daeF": "nfevals", "jacF": "nlinsetups", "daeB": "nfevalsB", "quadB": "nstepsB"}


def compiled(functions: dict[str, ca.Function]) -> dict[str, ca.Function]:
    """Return compiled versions of `functions`, which are keyed by their names, from a cache."""
    source = _source(*functions.values())
    key = _digest(repr((source, _compiler(), _FLAGS, platform.machine())).encode())
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "margins_casadi"
    try:
        # Loading a truncated library can crash the process, so each name holds a checksum.
        library = next(filter(_is_intact, folder.glob(f"{key}-*{_SUFFIX}")), None)
        library = library or _build(source, _FLAGS, folder, key)
        return {name: ca.external(name, str(library)) for name in functions}
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"jit=True could not keep or load a library in {folder} ({cause(error)}): name another "
            "folder in the XDG_CACHE_HOME environment variable, or leave jit off"
        ) from None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _is_intact(library: Path) -> bool:
    try:
        return library.is_file() and library.stem.endswith(_digest(library.read_bytes()))
    except OSError:
        return False


class CallCounter:
    """Counts the calls of an integrator's Functions, and compiles each when it has broken even.

    So the time is at most twice that of the best choice with hindsight.

    Attributes
    ----------
    break_even : int
        The calls that save as much time as compiling takes, whatever the Function's size.
    instructions : range
        The sizes worth compiling. Below them the cost is the call's, and above, memory runs short.
    """

    break_even = 60_000
    instructions = range(1000, 200_001)

    def __init__(self) -> None:
        self._calls: Counter[str] = Counter()

    def add(
        self, functions: dict[str, ca.Function], stats: dict[str, Any]
    ) -> dict[str, ca.Function]:
        """Take in the statistics of an integration, and return what is newly compiled."""
        found = {}
        for name, function in functions.items():
            before = self._calls[name]
            self._calls[name] += stats.get(_COUNTED_BY[name], 0)
            if (
                before < self.break_even <= self._calls[name]
                and (twin := _compiled_copy(function)) is not None
            ):
                found[name] = twin
        return found


def _compiled_copy(function: ca.Function) -> ca.Function | None:
    """Return a compiled Function that gives the same bits, if one is worth having and to be had."""
    is_smooth_autonomous = function.is_a("SXFunction") and not function.get_function()
    if not is_smooth_autonomous or function.n_instructions() not in CallCounter.instructions:
        return None
    try:
        with quiet(), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            library = _build(_source(function), _QUICK_FLAGS, Path(folder), "equations")
            twin = ca.external(function.name(), str(library))
    except (ValueError, OSError, RuntimeError):
        return None
    return twin if _agree(function, twin) else None


def _agree(function: ca.Function, twin: ca.Function) -> bool:
    """Compare the bits at a few points of mixed signs, and at positive ones."""
    one, other = Buffered(function), Buffered(twin)
    mixed = [generic_signed(4, it.size) for it in one.inputs]
    for point in zip(*(np.vstack([it, np.abs(it)]) for it in mixed), strict=True):
        values = (np.concatenate(it(*point)) for it in (one, other))
        if not np.array_equal(next(values), next(values), equal_nan=True):
            return False
    return True


def _compiler() -> list[str]:
    given = os.environ.get("CC") or "cc"
    # A program's own path may hold blanks or backslashes, which are no shell's syntax.
    return [given] if shutil.which(given) else shlex.split(given)


def _source(*functions: ca.Function) -> str:
    generator = ca.CodeGenerator("equations.c")
    for function in functions:
        generator.add(function)
    return str(generator.dump())


def _build(source: str, flags: list[str], folder: Path, name: str) -> Path:
    """Compile a library into a folder, under a name that is followed by its checksum."""
    compiler = _compiler()
    if PureWindowsPath(compiler[0]).stem.lower() in _OTHER_FLAGS:
        raise ValueError(
            f"jit=True passes gcc's flags, which {compiler[0]!r} does not take: name gcc or clang "
            "in the CC environment variable, or leave jit off"
        )
    if shutil.which(compiler[0]) is None:
        raise ValueError(
            f"jit=True needs a C compiler, and {compiler[0]!r} was not found: install gcc or "
            "clang, name one in the CC environment variable, or leave jit off"
        )
    folder.mkdir(parents=True, exist_ok=True)
    # Built aside and then moved, so that a parallel run never loads half a library.
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        code, built = Path(scratch, "equations.c"), Path(scratch, f"equations{_SUFFIX}")
        code.write_text(source)
        command = [*compiler, *flags, str(code), "-o", str(built), "-lm"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            reason = (done.stderr.strip().splitlines() or ["no message"])[-1]
            raise ValueError(f"{compiler[0]} could not compile the model ({reason}): leave jit off")
        return built.replace(folder / f"{name}-{_digest(built.read_bytes())}{_SUFFIX}")
