"""G and DG at one parameter value, counted in a search's budget."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.failure import SensitivityFailure
from margins_casadi.sensitivity.derivatives import DerivativeError
from margins_casadi.sensitivity.peak import Peak
from margins_casadi.sensitivity.reciprocal import Reciprocal
from margins_casadi.sensitivity.replayed import Replayed
from margins_casadi.verdicts.run import Run


class GValue:
    """One value's run, G and DG. Each is computed when it is first read.

    The sensitivities are integrated `looser` times less accurately than the state.
    """

    def __init__(self, evaluator: Evaluator, p: Array, rtol: float, looser: float) -> None:
        self._evaluator, self.p, self._rtol, self._looser = evaluator, p, rtol, looser

    @cached_property
    def run(self) -> Run | None:
        """The run, or None outside the bounds. At the nominal value it must recover."""
        evaluator, p = self._evaluator, self.p
        if np.array_equal(p, evaluator.space.nominal):
            return evaluator.check_nominal(self._rtol)
        is_within = evaluator.space.contains(p)
        return evaluator.run(p, self._rtol, brief=False, checked=True) if is_within else None

    @property
    def recovers(self) -> bool:
        """Whether the value is within the bounds, and known to recover."""
        return self.run is not None and self.run.recovered

    @cached_property
    def g(self) -> float:
        """G, which is negative where the run is lost, and NaN where it has no meaning."""
        if (peak := self._peak) is None:
            return np.nan
        return self._sign / peak.norm if peak.norm else self._sign * np.inf

    @cached_property
    def dg(self) -> Array:
        """The gradient of G."""
        if (peak := self._peak) is None:
            return np.full(self.p.size, np.nan)
        if not peak.norm:
            return np.zeros(self.p.size)
        with self._solving(count=0) as reciprocal:
            return -self._sign * reciprocal.gradient(peak) / peak.norm**2

    @property
    def _sign(self) -> float:
        return 1.0 if self.recovers else -1.0

    @cached_property
    def _peak(self) -> Peak | None:
        run = self.run
        if run is None or not run.phases or not (run.recovered or run.lost):
            return None
        with self._solving(count=1) as reciprocal:
            return reciprocal.peak(run)

    @contextmanager
    def _solving(self, count: int) -> Iterator[Reciprocal | Replayed]:
        try:
            with self._evaluator.spend("sensitivities", count) as simulator:
                yield Reciprocal.of(simulator, self._rtol, self._looser)
        except DerivativeError as error:
            raise SensitivityFailure(str(error)) from None
