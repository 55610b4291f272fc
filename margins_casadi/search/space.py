"""The parameter space: its bounds and its metric."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from margins_casadi._checks import Array, numbers_in, vector
from margins_casadi.problem import Problem


class Space:
    """Distances from the nominal value, in the metric P = L^T L.

    In the round coordinates ``y = L (p - nominal)`` the metric is Euclidean.
    """

    def __init__(self, problem: Problem, metric: Any) -> None:
        self.nominal: Array = problem.nominal
        self.names = tuple(problem.names)
        self.m = m = self.nominal.size
        self.lower: Array
        self.upper: Array
        self.lower, self.upper = problem.bounds or (np.full(m, -np.inf), np.full(m, np.inf))
        self.bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self.metric = _metric(metric, m)
        try:
            self.root = np.linalg.cholesky(self.metric).T
        except np.linalg.LinAlgError:
            raise ValueError(
                "metric is not positive definite: its least eigenvalue is "
                f"{np.linalg.eigvalsh(self.metric)[0]:.3g}; to hold a parameter fixed, take it "
                "out of p"
            ) from None
        self.unround = scipy.linalg.solve_triangular(self.root, np.eye(m))

    def length(self, step: Array) -> float:
        """Return the length of a step."""
        return float(np.linalg.norm(self.root @ step))

    def distance(self, p: Array) -> float:
        """Return the distance from the nominal value."""
        return self.length(p - self.nominal)

    def round(self, p: Array) -> Array:
        """Return the round coordinates of a parameter value."""
        return np.asarray(self.root @ (p - self.nominal))

    def round_normal(self, normal: Array) -> Array:
        """Return a normal, or any gradient, as a unit vector in round coordinates."""
        return unit(self.unround.T @ normal)

    def quarter_turn(self, step: Array) -> Array:
        """Turn a step in two parameters anticlockwise by a right angle of the metric."""
        first, second = self.root @ step
        return np.asarray(self.unround @ np.array([-second, first]))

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
        step = vector(name, value, self.m)
        if not step.any():
            raise ValueError(f"{name} must not be zero")
        step = unit(step)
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


def generic(size: int, seed: int) -> Array:
    """Return a fixed direction that no model's symmetry singles out."""
    return unit(np.random.default_rng(seed).standard_normal(size))


def _metric(metric: Any, m: int) -> Array:
    if metric is None:
        return np.eye(m)
    matrix = numbers_in("metric", metric)
    if matrix.shape != (m, m):
        if matrix.size != m or np.squeeze(matrix).ndim > 1:
            raise ValueError(
                f"metric must be a {m} by {m} matrix or a vector of length {m}, but has shape "
                f"{matrix.shape}"
            )
        matrix = np.diag(matrix.ravel())
    if not np.isfinite(matrix).all():
        raise ValueError("metric must be finite (no NaN or infinity)")
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-8 * np.outer(sizes, sizes)).any():
        raise ValueError("metric must be symmetric and positive definite, but is not symmetric")
    return np.asarray((matrix + matrix.T) / 2)
