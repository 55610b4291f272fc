"""The parameter space: its bounds and its metric."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from margins_casadi._checks import Array, Mask, definite, nonzero, vector
from margins_casadi.problem import Problem


class Space:
    """Distances from the nominal value, in the metric P = L^T L.

    In the whitened coordinates ``y = L (p - nominal)`` the metric is Euclidean.
    """

    def __init__(self, problem: Problem, metric: Any) -> None:
        self.nominal: Array = problem.nominal
        self.names = tuple(problem.names)
        self.m = m = self.nominal.size
        self.lower: Array
        self.upper: Array
        self.lower, self.upper = problem.bounds or (np.full(m, -np.inf), np.full(m, np.inf))
        self.bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self.metric = definite("metric", np.eye(m) if metric is None else metric, m)
        self.cholesky = np.linalg.cholesky(self.metric).T
        self.inverse_cholesky = scipy.linalg.solve_triangular(self.cholesky, np.eye(m))
        # The length of a unit step in each parameter.
        self.units: Array = np.sqrt(np.diag(self.metric))

    def length(self, step: Array) -> float:
        """Return the length of a step."""
        return float(np.linalg.norm(self.whiten(step)))

    def distance(self, p: Array) -> float:
        """Return the distance from the nominal value."""
        return self.length(p - self.nominal)

    def whiten(self, step: Array) -> Array:
        """Return a step in whitened coordinates."""
        return np.asarray(self.cholesky @ step)

    def unwhiten(self, step: Array) -> Array:
        """Return a whitened step in the parameters' own units."""
        return np.asarray(self.inverse_cholesky @ step)

    def whitened(self, p: Array) -> Array:
        """Return the whitened coordinates of a parameter value."""
        return self.whiten(p - self.nominal)

    def whiten_normal(self, normal: Array) -> Array:
        """Return a normal, or any gradient, as a unit vector in whitened coordinates."""
        return unit(self.inverse_cholesky.T @ normal)

    def unwhiten_normal(self, normal: Array) -> Array:
        """Return a whitened normal in the parameters' own units, with unit Euclidean length."""
        return unit(self.cholesky.T @ normal)

    def slope(self, gradient: Array) -> float:
        """Return the greatest change per unit of distance that a gradient gives."""
        return float(np.linalg.norm(self.inverse_cholesky.T @ gradient))

    def quarter_turn(self, step: Array) -> Array:
        """Turn a step in two parameters anticlockwise by a right angle of the metric."""
        first, second = self.whiten(step)
        return self.unwhiten(np.array([-second, first]))

    def is_free(self, p: Array) -> Mask:
        """Return which entries of `p` are on no bound."""
        return (self.lower < p) & (p < self.upper)

    def contains(self, p: Array) -> bool:
        """Say whether `p` is within the bounds."""
        return bool(((self.lower <= p) & (p <= self.upper)).all())

    def clip(self, p: Array) -> Array:
        """Move each entry of `p` within its bounds."""
        return np.asarray(np.clip(p, self.lower, self.upper))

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

    def shares(self, p: Array) -> dict[str, float]:
        """Return each parameter's part of the squared distance to `p`, largest first."""
        step = p - self.nominal
        parts = step * (self.metric @ step) / (self.length(step) ** 2 or 1)
        return {self.names[i]: float(parts[i] + 0.0) for i in np.argsort(-parts, kind="stable")}


def unit(vector: Array) -> Array:
    """Scale a vector to unit Euclidean length, unless it is zero."""
    vector = vector / (np.abs(vector).max() or 1)
    return np.asarray(vector / (np.linalg.norm(vector) or 1))


def generic_direction(size: int, seed: int) -> Array:
    """Return a fixed direction that no model's symmetry singles out."""
    return unit(np.random.default_rng(seed).standard_normal(size))
