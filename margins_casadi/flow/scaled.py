"""A system's equations as the integrator sees them: scaled, and in a fill-reducing order."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.system import System
from margins_casadi.flow.scaling import Frame
from margins_casadi.numerics.functions import generic


class Scaled:
    """The equations in ``y = (state - centre) / scale``, whose entries are in `order`.

    `nonnegative` is a mask of the states that the equations must not see below zero.

    Attributes
    ----------
    undershoot : float
        Such a state counts as zero down to this fraction of its scale below zero.
    """

    undershoot = 1e-3

    def __init__(self, system: System, nonnegative: Any) -> None:
        self.system, self.size = system, system.nx + system.nz
        self._nonnegative = np.flatnonzero(nonnegative).tolist()

    @cached_property
    def order(self) -> Any:
        """A fill-reducing order of x and of z: CasADi's sparse LU has none of its own."""
        function, nx = self.system.function, self.system.nx
        blocks = [function.jac_sparsity(i, i) for i in range(2)]
        x, z = (
            np.array((b + b.T + ca.Sparsity.diag(b.size1())).amd() if b.size1() else [], dtype=int)
            for b in blocks
        )
        return np.r_[x, nx + z]

    @cached_property
    def unorder(self) -> Any:
        """The inverse of `order`."""
        return np.argsort(self.order)

    def residual(
        self, y: Any, q: Any, centre: Any, scale: Any, width: float, shift: Any = None
    ) -> Any:
        """Return the rates of y, and the algebraic equations, averaged over a `width` in y.

        A `shift` of y is added after the states are kept from below zero, so that the slope in
        it is that of the equations themselves.
        """
        # A root's infinite slope at rest defeats Newton's method. The mean of two states a few
        # tolerances apart has a finite one, and elsewhere differs only by their distance squared.
        offsets = [side * width * generic(self.size) for side in (1, -1)] if width else [0]
        nx, values = self.system.nx, []
        for offset in offsets:
            state = self._state(y + offset, centre, scale)
            if shift is not None:
                state = state + (scale * shift)[self.unorder.tolist()]
            values.append(
                ca.vertcat(*self.system.function(state[:nx], state[nx : self.size, 0], q))
            )
        ordered = (sum(values[1:], values[0]) / len(values))[self.order.tolist()]
        return ca.vertcat(ordered[:nx] / scale[:nx], ordered[nx : self.size, 0])

    def _state(self, y: Any, centre: Any, scale: Any) -> Any:
        state = (centre + scale * y)[self.unorder.tolist()]
        for i in self._nonnegative:
            least = -self.undershoot * scale[int(self.unorder[i])]
            state[i] = ca.if_else(state[i] > least, ca.fmax(state[i], 0), state[i])
        return state

    def arguments(self, state: Array, q: Array, frame: Frame) -> tuple[Array, Array, Array]:
        """Return the integrator's x, z and p."""
        order, nx = self.order, self.system.nx
        y = ((state - frame.centre) / frame.scale)[order]
        return y[:nx], y[nx:], np.concatenate([q, frame.centre[order], frame.scale[order]])

    def states(self, rows: Array, frame: Frame) -> Array:
        """Return the states that rows of y stand for."""
        states = frame.centre + frame.scale * rows[:, self.unorder]
        for i in self._nonnegative:
            states[(states[:, i] < 0) & (states[:, i] > -self.undershoot * frame.scale[i]), i] = 0
        return np.asarray(states)


def quadrature_mix(q: Any) -> Any:
    """Return how much each constant moves with the error-control state, which stays zero.

    The adjoint's gradient in q is a quadrature without error control. That state's adjoint is this
    generic combination of the integrands, and is under the integrator's error test.
    """
    mix = np.random.default_rng(0).uniform(0.5, 1.5, q.numel()) / np.sqrt(q.numel())
    return ca.DM(mix) * (ca.fabs(q) + (q == 0))
