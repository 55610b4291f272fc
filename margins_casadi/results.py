"""What the searches return, and the error that carries a failed result."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Self

import numpy as np

from margins_casadi import _report, _storage
from margins_casadi._checks import Array, frozen
from margins_casadi._layout import Block, as_html, as_text


class Status(StrEnum):
    """How a search ended. Members compare equal to their text; docs/status.md explains each."""

    CONVERGED = "converged"
    NO_EQUILIBRIUM = "no_equilibrium"
    NOMINAL_LOST = "nominal_lost"
    NO_BOUNDARY = "no_boundary"
    UNDECIDED = "undecided"
    SOLVER_FAILURE = "solver_failure"
    QP_FAILURE = "qp_failure"
    NO_STEP = "no_step"
    JAMMED = "jammed"
    ITERATION_LIMIT = "iteration_limit"
    INACCURATE = "inaccurate"
    NOT_CLOSEST = "not_closest"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    BUDGET = "budget"
    ERROR = "error"


class _Record:
    """Fields that can also be read by name, so that ``dict(record)`` works."""

    def keys(self) -> Iterator[str]:
        return iter(vars(self))

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


@dataclass(frozen=True, kw_only=True)
class Counts(_Record):
    """The work of a search.

    Attributes
    ----------
    simulations : int
        Plain runs.
    sensitivities : int
        Adjoint solves, forward solves over all parameters, and evaluations of G with DG.
    qp_solves : int
        Calls of the QP back end.
    """

    simulations: int = 0
    sensitivities: int = 0
    qp_solves: int = 0


@dataclass(frozen=True, kw_only=True)
class Timings(_Record):
    """Seconds of wall time, each including the set-up of what it used first.

    Attributes
    ----------
    total, simulations, sensitivities, qp : float
        The whole search, and its parts as in `Counts`.
    """

    total: float = 0.0
    simulations: float = 0.0
    sensitivities: float = 0.0
    qp: float = 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Iteration(_Record):
    """One iterate of a search. It recovers.

    Attributes
    ----------
    p : ndarray
        The iterate.
    distance : float
        Its distance from the nominal value, in the metric.
    G : float
        G there. NaN for the safeguarded method, which never evaluates it.
    step : float
        The length of the step that led here.
    halvings : int
        How often that step was shortened.
    residual : float
        The length of the full step from here, as a fraction of the distance. NaN where none
        was computed.
    simulations : int
        The plain runs so far.
    """

    p: Array
    distance: float
    G: float = math.nan
    step: float = 0.0
    halvings: int = 0
    residual: float = math.nan
    simulations: int = 0


@dataclass(frozen=True, kw_only=True, eq=False)
class Mechanism(_Record):
    """How recovery is lost at a boundary point.

    Attributes
    ----------
    kind : str
        The run passes a ``"saddle"``, or a ``"periodic_orbit"``; the operating point meets a
        ``"fold"``, or turns ``"unstable"``; the run crosses a `StaysWithin` ``"limit"``, meets a
        ``"singularity"`` of the equations, or is ``"grazing"`` a switch or an event; or it is
        ``"unidentified"``.
    description : str
        The same in words.
    equilibrium : ndarray or None
        The saddle, or the operating point that folds or turns unstable.
    eigenvalue : complex or None
        Its rightmost eigenvalue; for a periodic orbit, its largest Floquet exponent.
    mode : ndarray or None
        That eigenvalue's vector, of unit length: for a saddle, pointing to the side that is
        lost; for an oscillation, the amplitude of each state.
    """

    kind: str
    description: str
    equilibrium: Array | None = None
    eigenvalue: complex | None = None
    mode: Array | None = None

    def __str__(self) -> str:
        return self.description


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Answer:
    """What `Result`, `Curve` and `Design` have in common."""

    status: Status
    message: str = ""
    nominal: Array
    names: tuple[str, ...]
    counts: Counts = Counts()
    timings: Timings = Timings()
    notes: tuple[str, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                vars(self)[name] = frozen(value)

    def _require_values(self, name: str, values: Array | None, rows: tuple[int, ...] = ()) -> None:
        """Refuse a field unless it holds a finite entry for each parameter, in each row."""
        if values is None:
            return
        if np.shape(values) != (*rows, len(self.names)):
            raise ValueError(f"{name} must have an entry for each of the names")
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite")

    def _report(self) -> list[Block]:
        raise NotImplementedError

    def __str__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())

    @property
    def converged(self) -> bool:
        """Whether the search reached its answer."""
        return self.status is Status.CONVERGED

    def to_dict(self) -> dict[str, Any]:
        """Return the content of the JSON file: plain data, with None for NaN."""
        return _storage.document(self, converged=self.converged)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned JSON file, atomically."""
        _storage.write(path, self.to_dict())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file written by `save`.

        Raises
        ------
        ValueError
            If the file is damaged, holds something else, or has a newer format.
        """
        return _storage.load(cls, path)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(_Answer):
    """A point on the recovery boundary, and the evidence for it.

    Attributes
    ----------
    margin : float
        The distance from `nominal` to `point`. NaN unless the search converged.
    point : ndarray or None
        The answer, which recovers. After a failure, the last iterate, if any.
    outside : ndarray or None
        A value that is lost, within ``tol`` of `point`. After a failure, the nearest such
        value seen. The paper's method stops short of the boundary, so its one is further off.
    normal : ndarray or None
        The boundary's outward normal, of unit Euclidean length. It is zero in the parameters
        that were not varied.
    gradient : ndarray or None
        The derivative of `margin` in each nominal value, varied or not, with the metric and the
        bounds fixed. Where an alternative ties, each of the two has its own. If it is missing
        from a new result, a note says why.
    status : Status
        How the search ended; `converged` says whether well.
    message : str
        For a failure, its cause and cure.
    mechanism : Mechanism or None
        How recovery is lost.
    shares : mapping of str to float
        Each varied parameter's part of the squared margin, largest first. They add up to 1.
    searched : float
        When no boundary was found, how far the search looked. Otherwise NaN.
    history : tuple of Iteration
        The iterates that led to the answer.
    alternatives : tuple of Result
        Other local closest points, nearest first. Each has this search's work, notes and settings.
    counts, timings : Counts, Timings
        The work done, over all starts.
    nominal, names : ndarray, tuple of str
        The problem's nominal value and parameter names.
    notes : tuple of str
        Caveats, from the problem and from the search.
    settings, versions : mapping
        The search's arguments and the packages' versions, to repeat it. A method that was given
        as an object has its name in ``method`` and its fields in ``method_options``.
    """

    margin: float = math.nan
    point: Array | None = None
    outside: Array | None = None
    normal: Array | None = None
    gradient: Array | None = None
    mechanism: Mechanism | None = None
    shares: Mapping[str, float] = field(default_factory=dict)
    searched: float = math.nan
    history: tuple[Iteration, ...] = ()
    alternatives: tuple[Result, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.converged and (self.point is None or not 0 <= self.margin < math.inf):
            raise ValueError("a converged result must have a margin and a point")
        for name in ("nominal", "point", "outside", "normal", "gradient"):
            self._require_values(name, getattr(self, name))
        for entry in self.history:
            self._require_values("an iterate", entry.p)
        if not set(self.shares) <= set(self.names):
            raise ValueError("shares must be of the parameters that are named")

    def _require_consistent(self) -> None:
        """Refuse a loaded result whose margin is not the distance to its point."""
        if not self.converged and not math.isnan(self.margin):
            raise ValueError(f"it has a margin, though its status is {self.status}")
        if not self.converged or self.point is None or self.settings.get("metric") is None:
            return
        varied = [self.names.index(it) for it in self.settings.get("vary") or self.names]
        step, metric = self.point - self.nominal, np.array(self.settings["metric"], dtype=float)
        if np.delete(step, varied).any():
            raise ValueError("its point has moved in a parameter that was not varied")
        step = step[varied]
        with np.errstate(all="ignore"):
            terms = metric * step * step if metric.ndim == 1 else metric * step * step[:, None]
            # Half the digits allow for any rounding, in a sum whose terms may cancel.
            allowed = np.sqrt(np.finfo(float).eps) * np.abs(terms).sum()
            if not abs(self.margin**2 - terms.sum()) <= allowed < math.inf:
                raise ValueError(
                    f"its margin is {self.margin:.9g}, but its point is at distance "
                    f"{np.sqrt(terms.sum()):.9g}"
                )

    def _report(self) -> list[Block]:
        return _report.of_result(self)

    def __repr__(self) -> str:
        return f"<Result: {self.status}, margin {self.margin:.6g}>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Curve(_Answer):
    """A piece of the recovery boundary in two parameters.

    It also has `Result`'s status, message, counts, timings, nominal, names, notes, settings
    and versions.

    Attributes
    ----------
    points : ndarray, shape (k, m)
        Values that recover, in order along the boundary. A closed curve repeats its first. They
        have every parameter, of which two vary.
    outside : ndarray, shape (k, m), or None
        For each, a value within ``tol`` that is lost. None for the paper's method.
    ends : (str, str)
        Why the first and the last end stopped: ``"bounds"``, ``"closed"``, ``"max_points"``,
        or the `Status` of a failure.
    history : tuple of tuple of Iteration
        For the paper's method, the corrector's iterates at each point.
    """

    points: Array = field(default_factory=lambda: np.zeros((0, 2)))
    outside: Array | None = None
    ends: tuple[str, ...] = ()
    history: tuple[tuple[Iteration, ...], ...] = ()

    def __post_init__(self) -> None:
        vars(self)["points"] = np.reshape(self.points, (-1, len(self.names) or 2))
        super().__post_init__()
        self._require_values("nominal", self.nominal)
        for name in ("points", "outside"):
            self._require_values(name, getattr(self, name), (len(self.points),))

    @property
    def closed(self) -> bool:
        """Whether the curve returned to its start."""
        return "closed" in self.ends

    def _report(self) -> list[Block]:
        return _report.of_curve(self)

    def __repr__(self) -> str:
        return f"<Curve: {self.status}, {len(self.points)} points, ends {self.ends}>"


def weakest_first(results: Mapping[Any, Result]) -> list[Any]:
    """Order names: lost at the nominal value, by margin, with no boundary, and unresolved."""
    places = {Status.NOMINAL_LOST: 0, Status.CONVERGED: 1, Status.NO_BOUNDARY: 2}
    return sorted(
        results, key=lambda k: (places.get(results[k].status, 3), np.nan_to_num(results[k].margin))
    )


class MarginError(RuntimeError):
    """A search did not converge.

    Attributes
    ----------
    result : Result, Curve or Design
        What it found; ``error_on_fail=False`` returns this instead of raising.
    """

    def __init__(self, result: _Answer) -> None:
        super().__init__(result)
        self.result: Any = result

    def __str__(self) -> str:
        return str(self.result.message)
