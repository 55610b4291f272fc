"""Coordinates in which an equilibrium is isolated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from margins_casadi._checks import Array
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.functions import DENSE_LIMIT, Matrix
from margins_casadi.numerics.linear import dense
from margins_casadi.numerics.newton import newton
from margins_casadi.numerics.rounding import rounding_error


@dataclass(frozen=True)
class _Maps:
    """Changes of the state to those of the coordinates, back, and equations to equations."""

    projection: Matrix
    embedding: Matrix
    equations: Matrix


@dataclass(frozen=True)
class Chart:
    """A system at fixed constants, in coordinates that leave out what need not return.

    The coordinates are the `kept` variables, states first, and equal them at `origin`. Most
    systems leave out nothing, and then the coordinates are the stacked (x, z) themselves.
    """

    system: System
    q: Array
    origin: Array
    kept: Any
    _maps: _Maps | None = None

    @staticmethod
    def whole(system: System, q: Array, origin: Array) -> Chart:
        """Return the chart that leaves out nothing."""
        return Chart(system, q, origin, np.arange(origin.size))

    @cached_property
    def nx(self) -> int:
        """How many of the coordinates are differential."""
        return int(np.searchsorted(self.kept, self.system.nx))

    def project(self, states: Array) -> Array:
        """Return the coordinates of a state, or of rows of states."""
        if self._maps is None:
            return states
        return np.asarray(self.origin[self.kept] + (states - self.origin) @ self._maps.projection.T)

    def lift(self, points: Array) -> Array:
        """Return a state with the given coordinates, or rows of such states."""
        if self._maps is None:
            return points
        return np.asarray(self.origin + self.push(points - self.origin[self.kept]))

    def push(self, changes: Any) -> Any:
        """Return the change of the state for a change of the coordinates, or for rows of them."""
        return changes if self._maps is None else changes @ self._maps.embedding.T

    def pull(self, weights: Any) -> Any:
        """Return the weights on the system's equations for weights on the chart's."""
        return weights if self._maps is None else weights @ self._maps.equations

    def gradients(self, rows: Matrix) -> Matrix:
        """Return gradients in the coordinates, given them (rows) in the state."""
        return rows if self._maps is None else rows @ self._maps.embedding

    def sizes(self, errors: Array) -> Array:
        """Return how far errors of the given sizes in the state may move each coordinate."""
        return errors if self._maps is None else np.asarray(abs(self._maps.projection) @ errors)

    def _combined(self, values: Array) -> Array:
        return values if self._maps is None else np.asarray(values @ self._maps.equations.T)

    def rates(self, state: Array) -> Array:
        """Return the rates of the differential coordinates at a state."""
        return self._combined(self.system.residual(state, self.q))[: self.nx]

    def slope(self, point: Array, change: Array) -> Array:
        """Return the derivative of `residual` as the origin moves by `change`."""
        return self._combined(self.system.jacobian(self.lift(point), self.q) @ change)

    def residuals(self, points: Array) -> Array:
        """Return the chart's equations at each row of coordinates."""
        return self._combined(self.system.residuals(self.lift(points), self.q))

    def residual(self, point: Array) -> Array:
        """Return the chart's equations at one point."""
        return self._combined(self.system.residual(self.lift(point), self.q))

    def jacobian(self, point: Array) -> Matrix:
        """Return the derivative of `residual`."""
        jacobian = self.system.jacobian(self.lift(point), self.q)
        if self._maps is None:
            return jacobian
        reduced = self._maps.equations @ jacobian @ self._maps.embedding
        return dense(reduced) if self.kept.size <= DENSE_LIMIT else sp.csc_array(reduced)

    def terms(self, point: Array) -> Matrix:
        """Return what `jacobian` would be if none of its terms cancelled."""
        jacobian = abs(self.system.jacobian(self.lift(point), self.q))
        if self._maps is None:
            return jacobian
        return abs(self._maps.equations) @ jacobian @ abs(self._maps.embedding)

    def rounding_error(self, point: Array, sizes: Array) -> Array:
        """Measure the rounding error of `residual`, given the size of each coordinate's motion."""
        return rounding_error(self.residuals, point, sizes + np.abs(point))

    def equilibrium(self, guess: Array) -> Array | None:
        """Return an equilibrium near `guess`, or None."""
        return newton(self.residual, self.jacobian, guess)

    def through(self, state: Array) -> Chart:
        """Return the parallel chart in which `state` lies."""
        return replace(self, origin=state)

    def only(self, kept: Any, equations: Any) -> Chart:
        """Leave out the coordinates that the `kept` ones, with their `equations`, do not read."""
        select = self._identity[kept]
        return self._restricted(kept, select, select.T, self._identity[equations])

    def modulo(self, shifts: Array, anchors: Any) -> Chart:
        """Take coordinates relative to the `anchors`, each moving with one shift (column)."""
        kept, identity = self._others(anchors), self._identity
        rates = shifts * (np.arange(self.kept.size) < self.nx)[:, None]
        relative, equations = (
            (identity - sp.csr_array(part) @ identity[anchors])[kept] for part in (shifts, rates)
        )
        return self._restricted(kept, relative, identity[kept].T, equations)

    def level_set(self, conserved: Array, pivots: Any) -> Chart:
        """Fix the `conserved` quantities (rows). Each determines its pivot, of weight 1."""
        kept, identity = self._others(pivots), self._identity
        embedding = (identity - identity[pivots].T @ sp.csr_array(conserved)) @ identity[kept].T
        return self._restricted(kept, identity[kept], embedding, identity[kept])

    @property
    def _identity(self) -> Any:
        return sp.eye_array(self.kept.size, format="csr")

    def _others(self, indices: Any) -> Any:
        return np.setdiff1d(np.arange(self.kept.size), indices)

    def _restricted(self, kept: Any, projection: Any, embedding: Any, equations: Any) -> Chart:
        if (outer := self._maps) is not None:
            projection, equations = projection @ outer.projection, equations @ outer.equations
            embedding = outer.embedding @ embedding
        store = dense if self.origin.size <= DENSE_LIMIT else sp.csr_array
        maps = _Maps(store(projection), store(embedding), store(equations))
        return Chart(self.system, self.q, self.origin, self.kept[kept], maps)
