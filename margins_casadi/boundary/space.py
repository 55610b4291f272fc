"""The parameter space: its bounds and its norm."""

from __future__ import annotations

from typing import Any

import numpy as np

from margins_casadi._checks import Array, Mask, nonzero, vector
from margins_casadi.boundary.norm import norm_of, unit
from margins_casadi.problem import Problem


class Space:
    """The parameters of a search, with their bounds and the `norm` that `metric` stands for."""

    def __init__(self, problem: Problem, metric: Any) -> None:
        self.nominal: Array = problem.nominal
        self.names = tuple(problem.names)
        self.m = m = self.nominal.size
        self.lower: Array
        self.upper: Array
        self.lower, self.upper = problem.bounds or (np.full(m, -np.inf), np.full(m, np.inf))
        self.bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self.norm = norm_of(metric, m)
        self.length, self.units = self.norm.length, self.norm.units

    def distance(self, p: Array) -> float:
        """Return the distance from the nominal value."""
        return self.length(p - self.nominal)

    def whitened(self, p: Array) -> Array:
        """Return the whitened coordinates of a parameter value."""
        return self.norm.whiten(p - self.nominal)

    def is_free(self, p: Array) -> Mask:
        """Return which entries of `p` are on no bound."""
        return (self.lower < p) & (p < self.upper)

    def contains(self, p: Array) -> bool:
        """Say whether `p` is within the bounds."""
        return bool(((self.lower <= p) & (p <= self.upper)).all())

    def clip(self, p: Array) -> Array:
        """Move each entry of `p` within its bounds."""
        return np.asarray(np.minimum(np.maximum(p, self.lower), self.upper))

    def room(self, direction: Array) -> Array:
        """Return how many times `direction` each parameter can move; NaN if it does not."""
        edge = np.where(direction > 0, self.upper, self.lower) - self.nominal
        with np.errstate(over="ignore"):
            return np.asarray(edge / np.where(direction != 0, direction, np.nan))

    def direction(self, name: str, value: Any) -> Array:
        """Return a user's direction, a vector or a signed parameter name, with length 1."""
        if isinstance(value, str):
            bare = value if value in self.names else value.removeprefix("-").removeprefix("+")
            if bare not in self.names:
                raise ValueError(f"{name}: no parameter {bare!r} among {', '.join(self.names)}")
            sign = -1.0 if value == f"-{bare}" else 1.0
            value = sign * (np.array(self.names) == bare)
        step = unit(nonzero(name, vector(name, value, self.m)))
        return step / self.length(step)

    def contributions(self, p: Array) -> dict[str, float]:
        """Return each parameter's fraction of the distance to `p`, largest first."""
        parts = self.norm.contributions(p - self.nominal)
        return {self.names[i]: float(parts[i] + 0.0) for i in np.argsort(-parts, kind="stable")}


def generic_direction(size: int, seed: int) -> Array:
    """Return a fixed direction that no model's symmetry singles out."""
    return unit(np.random.default_rng(seed).standard_normal(size))
