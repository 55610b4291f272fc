"""What `optimize_design` returns."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from margins_casadi import _report
from margins_casadi._checks import Array, frozen
from margins_casadi._layout import Block
from margins_casadi.results import Result, _Answer, _Record


class _Named(np.ndarray[Any, np.dtype[np.float64]]):
    """A vector whose entries can also be read by name, so that ``dict(vector)`` works."""

    _names: tuple[str, ...] = ()

    def keys(self) -> tuple[str, ...]:
        return self._names

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return np.asarray(self)[key]
        if key not in self._names:
            raise KeyError(key)
        return float(self[self._names.index(key)])

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # What is computed from the values is a plain array or number.
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return named, (np.asarray(self), self._names)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def named(values: Array, names: Sequence[str]) -> Array:
    """Return a read-only vector that can be indexed by these names too."""
    vector = frozen(values).view(_Named)
    vector._names = tuple(names)
    return vector


@dataclass(frozen=True, kw_only=True, eq=False)
class DesignIteration(_Record):
    """One accepted design. It recovers from every disturbance.

    Attributes
    ----------
    values : ndarray
        The variables.
    margin : float
        The least margin that was known there. A boundary that was found later may be nearer.
    cost : float
        NaN if the design has no cost.
    simulations : int
        The plain runs so far.
    """

    values: Array
    margin: float
    cost: float = math.nan
    simulations: int = 0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Design(_Answer):
    """The nominal values that `optimize_design` chose, and their margins.

    It also has `Result`'s status, message, counts, timings, notes, settings and versions.

    Attributes
    ----------
    values : ndarray or None
        The variables, by position or by name; ``dict(values)`` is a mapping. After a failure,
        the last iterate, if any.
    margin : float
        The least margin there. NaN unless the design converged, and infinite if no disturbance
        has a boundary within the bounds.
    cost : float
        The cost there, or NaN if there is none.
    results : mapping of names to Result
        The full search of each disturbance, under its name; a single problem is called
        ``"problem"``. Empty if the design ended before those were made.
    history : tuple of DesignIteration
        The accepted iterates, from the start on.
    nominal, names : ndarray, tuple of str
        The start, and the variables' names.
    """

    values: Array | None = None
    margin: float = math.nan
    cost: float = math.nan
    results: Mapping[Any, Result] = field(default_factory=dict)
    history: tuple[DesignIteration, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.converged and (self.values is None or not self.margin >= 0 or not self.results):
            raise ValueError("a converged design must have values, a margin and results")
        for name in ("nominal", "values"):
            self._require_values(name, getattr(self, name))
        for entry in self.history:
            self._require_values("an iterate", entry.values)
        if self.values is not None:
            vars(self)["values"] = named(self.values, self.names)
        history = [replace(it, values=named(it.values, self.names)) for it in self.history]
        vars(self)["history"] = tuple(history)

    def _require_consistent(self) -> None:
        """Refuse a loaded design whose margin is not the least of its results'."""
        if not self.converged:
            if not math.isnan(self.margin):
                raise ValueError(f"it has a margin, though its status is {self.status}")
            return
        found = [it for it in self.results.values() if it.converged]
        least = min((it.margin for it in found), default=math.inf)
        ties = [other.margin for it in found for other in it.alternatives if other.margin < least]
        if self.margin not in (least, *ties):
            raise ValueError(f"its margin is {self.margin:.9g}, but its results' is {least:.9g}")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file written by `save`.

        Raises
        ------
        ValueError
            If the file is damaged, holds something else, or has a newer format.
        """
        design = super().load(path)
        # JSON's keys are text, so names that are numbers or tuples are listed in the settings.
        listed = design.settings.get("problems")
        names = {str(it): it for it in map(_as_name, listed if isinstance(listed, list) else ())}
        return replace(design, results={names.get(k, k): it for k, it in design.results.items()})

    def _report(self) -> list[Block]:
        return _report.of_design(self)

    def __repr__(self) -> str:
        return f"<Design: {self.status}, margin {self.margin:.6g}>"


def _as_name(stored: Any) -> Hashable:
    if isinstance(stored, list):
        return tuple(map(_as_name, stored))
    return stored if isinstance(stored, Hashable) else str(stored)
