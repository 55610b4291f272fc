"""Dataclasses to and from versioned, strict JSON. docs/files.md gives the format."""

from __future__ import annotations

import dataclasses
import functools
import json
import math
import os
import platform
import stat
import types
import typing
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import Enum
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import casadi as ca
import numpy as np

FORMAT_VERSION = 2
_PREFIX = "margins_casadi."
T = TypeVar("T")


class NewerFormatError(ValueError):
    """A file was written by a later release."""


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions of Python and of the packages that decide the numbers."""
    found = {"python": platform.python_version()}
    for package in ("margins_casadi", "casadi", "numpy", "scipy"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found


def plain(value: Any, other: Callable[[Any], str] = lambda it: type(it).__qualname__) -> Any:
    """Return a value as the data of strict JSON. What has no such form is named by `other`."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {
            item.name: plain(getattr(value, item.name), other) for item in dataclasses.fields(value)
        }
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, ca.DM):
        return plain(value.full())
    if hasattr(value, "__array__") and not isinstance(value, ca.SX | ca.MX):
        data = np.asarray(value).tolist()
        return other(value) if data is value else plain(data, other)
    if isinstance(value, Mapping):
        return {str(key): plain(item, other) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, other) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else other(value)


def document(record: Any, **derived: Any) -> dict[str, Any]:
    """Return a record's fields under the name and version of its format."""
    header = {"format": _PREFIX + type(record).__name__, "format_version": FORMAT_VERSION}
    return {**header, **derived, **plain(record)}


def write(path: str | os.PathLike[str], data: Any) -> None:
    """Write JSON so that a reader, or a crash, sees the old file or the whole new one."""
    text = json.dumps(data, indent=1, allow_nan=False) + "\n"
    target = Path(path)
    old = target.stat() if target.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        target.write_text(text, encoding="utf-8")  # a pipe or a device must not be replaced
        return
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if old:
            scratch.touch(stat.S_IRUSR | stat.S_IWUSR)  # private until it has the old file's access
        with scratch.open("w", encoding="utf-8") as file:
            if old:
                _copy_access(old, scratch)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, path: Path) -> None:
    """Give a file another's group, owner and mode, as far as the user and the file system may."""
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    if path.stat().st_gid != old.st_gid:
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3  # another group gets what anyone does
    with suppress(OSError):
        path.chmod(mode)


def load(kind: type[T], path: str | os.PathLike[str]) -> T:
    """Read a record of the given class."""
    damaged = f"{path} is damaged, so restore it or repeat the search"
    try:
        data = json.loads(Path(path).read_bytes(), parse_constant=_refuse)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{damaged}: it is not strict JSON ({error})") from None
    name = data.get("format") if isinstance(data, dict) else None
    if not isinstance(name, str) or not name.startswith(_PREFIX):
        raise ValueError(f"{path} is not a file of margins_casadi: it names no such format")
    version = data.get("format_version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{damaged}: its format_version is {version!r}")
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads: upgrade margins_casadi"
        )
    if (held := name.removeprefix(_PREFIX)) != kind.__name__:
        raise ValueError(f"{path} holds a {held}, not a {kind.__name__}: use {held}.load")
    try:
        record: T = _restore(kind, _from_version_1(data) if version == 1 else data, "the file")
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{damaged}: {error}") from None
    except RecursionError:
        raise ValueError(f"{damaged}: it is nested too deeply") from None
    return record


def _from_version_1(data: Any) -> Any:
    """Add what version 2 has more: the gradient of a result, and of each of its alternatives."""
    if not isinstance(data, dict) or not isinstance(others := data.get("alternatives"), list):
        return data
    return {"gradient": None, **data, "alternatives": [_from_version_1(it) for it in others]}


def _refuse(constant: str) -> None:
    raise ValueError(f"it holds {constant}")


_hints = functools.cache(typing.get_type_hints)


def _restore(kind: Any, data: Any, name: str) -> Any:
    """Build a value of the annotated type, refusing data of another shape."""
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)

    def expect(*allowed: type) -> None:
        if type(data) not in allowed:
            raise ValueError(f"{name} holds {data!r:.40}")

    if kind is Any:
        return data
    if origin in (types.UnionType, typing.Union):
        return None if data is None else _restore(arguments[0], data, name)
    if dataclasses.is_dataclass(kind) and isinstance(kind, type):
        expect(dict)
        if missing := [key for key in _hints(kind) if key not in data]:
            raise ValueError(f"{name} lacks {', '.join(missing)}")
        record = kind(**{key: _restore(hint, data[key], key) for key, hint in _hints(kind).items()})
        if hasattr(record, "_require_consistent"):
            record._require_consistent()
        return record
    if origin is tuple:
        expect(list)
        return tuple(_restore(arguments[0], item, name) for item in data)
    if origin is Mapping:
        expect(dict)
        return {key: _restore(arguments[1], item, name) for key, item in data.items()}
    if kind is float:
        if data not in (None, "inf", "-inf"):
            expect(int, float)
        return math.nan if data is None else float(data)
    if kind is complex:
        return complex(*_restore(tuple[float, ...], data, name))
    if kind in (int, str):
        expect(kind)
        return data
    if isinstance(kind, type) and issubclass(kind, Enum):
        return kind(data)
    expect(list)
    return np.array(_numbers(data, name), dtype=float)


def _numbers(data: Any, name: str) -> Any:
    """Return nested lists of floats. NumPy alone would take text and booleans for numbers."""
    if isinstance(data, list):
        return [_numbers(item, name) for item in data]
    return _restore(float, data, name)
