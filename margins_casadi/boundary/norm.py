"""The norm in which distances between parameter values are measured."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from margins_casadi._checks import Array, definite
from margins_casadi.boundary.qp import QP
from margins_casadi.numerics.qp import ON_BOUND


class Norm(ABC):
    """A norm ``N(L d)`` of a step d, where L is invertible and N is a p-norm.

    ``y = L d`` are the whitened coordinates. Whatever N is, angles and curvatures are the
    Euclidean ones of y.

    Attributes
    ----------
    units : ndarray
        The length of a unit step in each parameter.
    matrix : ndarray
        ``L.T @ L``, for `Oracle.metric`.
    """

    def __init__(self, factor: Array, matrix: Array) -> None:
        self._factor, self._inverse = factor, solve_triangular(factor, np.eye(len(factor)))
        self.matrix, self.units = matrix, np.sqrt(np.diag(matrix))

    @abstractmethod
    def length(self, step: Array) -> float:
        """Return the norm of a step."""

    @abstractmethod
    def dual(self, gradients: Array) -> Any:
        """Return the dual norm, max g.d over |d| = 1, of each gradient along the last axis."""

    @abstractmethod
    def gradient(self, step: Array) -> Array:
        """Return a subgradient of `length` at a step, or zero at the origin."""

    @abstractmethod
    def project(
        self,
        solve: Callable[[QP], Array],
        normal: Array,
        step: Array,
        bounds: tuple[Array, Array],
        hessian: Array | None,
    ) -> Array:
        """Return the shortest step, within bounds, on the plane through `step` with a `normal`.

        `hessian` is that of the Lagrangian at `step`. An entry whose bound is active is returned
        as infinite, so that clipping puts it exactly on the bound.
        """

    @abstractmethod
    def embedded(self, units: Array, positions: Any) -> Norm:
        """Return a norm of more parameters, with these at `positions` and `units` for the rest."""

    @property
    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The keywords of a search that choose this norm."""

    def contributions(self, step: Array) -> Array:
        """Return each parameter's fraction of a step's length. By Euler's theorem they sum to 1."""
        return step * self.gradient(step) / (self.length(step) or 1)

    def whiten(self, step: Array) -> Array:
        """Return L d."""
        return np.asarray(self._factor @ step)

    def unwhiten(self, step: Array) -> Array:
        """Return the step in the parameters' own units, L^-1 y."""
        return np.asarray(self._inverse @ step)

    def whiten_gradient(self, gradients: Array) -> Array:
        """Return the derivatives in y, given those in p along the last axis."""
        return np.asarray(gradients @ self._inverse)

    def unwhiten_gradient(self, gradients: Array) -> Array:
        """Return the derivatives in p, given those in y along the last axis."""
        return np.asarray(gradients @ self._factor)

    def whiten_normal(self, normal: Array) -> Array:
        """Return a normal, or any gradient, as a unit vector in whitened coordinates."""
        return unit(self.whiten_gradient(normal))

    def unwhiten_normal(self, normal: Array) -> Array:
        """Return a whitened normal in the parameters' own units, with unit Euclidean length."""
        return unit(self.unwhiten_gradient(normal))

    def quarter_turn(self, step: Array) -> Array:
        """Rotate a step in two parameters anticlockwise by a right angle of y."""
        first, second = self.whiten(step)
        return self.unwhiten(np.array([-second, first]))


class EllipsoidalNorm(Norm):
    """``sqrt(d @ P @ d)`` for a positive definite metric P. L is its Cholesky factor."""

    def __init__(self, metric: Array) -> None:
        super().__init__(np.asarray(np.linalg.cholesky(metric).T), metric)

    def length(self, step: Array) -> float:
        """Return ``|L d|``."""
        return float(np.linalg.norm(self.whiten(step)))

    def dual(self, gradients: Array) -> Any:
        """Return ``|L^-T g|``."""
        return np.linalg.norm(self.whiten_gradient(gradients), axis=-1)

    def gradient(self, step: Array) -> Array:
        """Return ``P d / |L d|``."""
        return self.matrix @ step / (self.length(step) or 1)

    def project(
        self,
        solve: Callable[[QP], Array],
        normal: Array,
        step: Array,
        bounds: tuple[Array, Array],
        hessian: Array | None,
    ) -> Array:
        """Return step + d, where d minimises ``step @ P @ d + d @ H @ d / 2`` on the plane."""
        units, hessian = self.units, self.matrix if hessian is None else hessian
        # Plugins misjudge badly scaled data, so the row has length 1, and x is of order 1: it is
        # the step in units of the distance to the plane.
        row = unit(normal / units)
        offset = float(row @ (step * units))
        size = abs(offset) or 1.0
        qp = QP(
            hessian=hessian / np.outer(units, units),
            gradient=(self.matrix - hessian) @ step / units / size,
            row=row,
            value=offset / size,
            lower=bounds[0] * units / size,
            upper=bounds[1] * units / size,
        )
        x = solve(qp)
        is_active = [x <= qp.lower + ON_BOUND, x >= qp.upper - ON_BOUND]
        return np.select(is_active, [-np.inf, np.inf], x * size / units)

    def embedded(self, units: Array, positions: Any) -> Norm:
        """Return the norm of the block diagonal metric."""
        metric = np.diag(units**2)
        metric[np.ix_(positions, positions)] = self.matrix
        return EllipsoidalNorm(metric)

    @property
    def settings(self) -> dict[str, Any]:
        """The metric, as a vector if it is diagonal."""
        diagonal = np.diag(self.matrix)
        return {"metric": self.matrix if (np.diag(diagonal) != self.matrix).any() else diagonal}


def norm_of(metric: Any, size: int) -> Norm:
    """Return the norm that a user's ``metric`` stands for. A `Norm` stands for itself."""
    if isinstance(metric, Norm):
        return metric
    return EllipsoidalNorm(definite("metric", np.eye(size) if metric is None else metric, size))


def unit(vector: Array) -> Array:
    """Scale a vector to unit Euclidean length, unless it is zero."""
    vector = vector / (np.abs(vector).max() or 1)
    return np.asarray(vector / (np.linalg.norm(vector) or 1))
