"""One set of equations of motion, and the derivatives taken of it."""

from __future__ import annotations

from functools import cached_property, partial
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.continuation import End, Homotopy, follow
from margins_casadi.numerics.functions import (
    ROUNDOFF,
    Batched,
    Buffered,
    Jacobian,
    Matrix,
    expanded,
    generic,
    generic_signed,
    perturbed,
    symbols_like,
    units_of,
)
from margins_casadi.numerics.graph import has_discontinuities, has_roots
from margins_casadi.numerics.linear import LU, determinant_sign
from margins_casadi.numerics.newton import newton
from margins_casadi.numerics.paths import RESOLVED_DEGREE, Observable
from margins_casadi.numerics.rounding import rounding_error
from margins_casadi.numerics.structure import Structure

# A parameter or a set point is moved by about this fraction where its value, such as zero, could
# hide a term.
PARAMETER_PROBE = 1e-3
# A state's unit is not known, so its effect is sought up to this many times nearer or further than
# its magnitude suggests.
STATE_RANGE = 1e2


class System:
    """The DAE ``x' = ode, 0 = alg``, given as a Function ``(x, z, q) -> (ode, alg)``.

    ``q`` holds everything that is constant in time: the parameters, then the set points.

    Attributes
    ----------
    sample_distances : tuple of float
        The relative distances of `samples` from a given state. They span decades, since the
        equations may be defined only nearby.
    """

    sample_distances = (1e-1, 1e-3, 1e-6)

    def __init__(self, function: ca.Function) -> None:
        self.function = expanded(function)
        self.nx, self.nz, self.nq = (function.numel_in(i) for i in range(3))
        self.kind = symbols_like(self.function)
        self._jacobians: dict[str, Jacobian] = {}
        self._observables: dict[bool, Observable] = {}

    def symbolic(self) -> tuple[Any, Any, Any, Any, Any]:
        """Return fresh symbols x, z and q, and the ode and alg in them."""
        x, z, q = (self.kind.sym(*s) for s in (("x", self.nx), ("z", self.nz), ("q", self.nq)))
        return x, z, q, *self.function(x, z, q)

    @cached_property
    def structure(self) -> Structure:
        """Which variables drive which."""
        return Structure(self.function)

    @cached_property
    def has_roots(self) -> bool:
        """Whether the equations take a root, whose slope may be infinite."""
        return has_roots(self.function)

    @cached_property
    def is_nonlinear_in(self) -> Any:
        """A mask of the states that enter the rates nonlinearly, or enter alg."""
        x, _, _, ode, alg = self.symbolic()
        read = ca.which_depends(ode, x, 1 if has_discontinuities(self.function) else 2)
        return np.array(read) | np.array(ca.which_depends(alg, x, 1) if self.nz else False)

    @cached_property
    def stacked(self) -> ca.Function:
        """``(state, q) -> residual``, with the equations' own graph in it, not a call of them."""
        x, z, q, _, _ = self.symbolic()
        ode, alg = self.function.call([x, z, q], True, False)
        return ca.Function("stacked", [ca.vertcat(x, z), q], [ca.densify(ca.vertcat(ode, alg))])

    @cached_property
    def _values(self) -> Buffered:
        return Buffered(self.stacked)

    @cached_property
    def _batched(self) -> Batched:
        return Batched(self.stacked)

    @cached_property
    def on_path(self) -> ca.Function:
        """`stacked` as a Function of a `Path`'s row, which is the state and then the time."""
        point, q = self.kind.sym("point", self.nx + self.nz + 1), self.kind.sym("q", self.nq)
        return ca.Function("on_path", [point, q], [self.stacked(point[:-1], q)])

    def observable(self, with_sensitivities: bool) -> Observable:
        """Return the equations that may have a narrow feature along a motion.

        A feature of height zero still has a sensitivity, so a derivative in q may be included.
        """
        if with_sensitivities not in self._observables:
            size = self.nx + self.nz
            direction = (
                np.pad(generic_signed(self.nq), (size + 1, 0)) if with_sensitivities else None
            )
            found = Observable(self.on_path, range(size), RESOLVED_DEGREE, direction)
            self._observables[with_sensitivities] = found
        return self._observables[with_sensitivities]

    def residual(self, state: Array, q: Array) -> Array:
        """Return ode and alg, stacked, at the stacked state (x, z)."""
        return self._values(state, q)[0]

    def residuals(self, states: Array, q: Array) -> Array:
        """Return the `residual` at each row of `states`."""
        return self._batched(states, q)

    def rounding_error(self, state: Array, q: Array, sizes: Array) -> Array:
        """Measure the rounding error of `residual`, given the size of each variable's motion."""
        return rounding_error(lambda rows: self.residuals(rows, q), state, sizes + np.abs(state))

    def velocity(self, state: Array, q: Array) -> Array:
        """Return the rate of change of (x, z). It is infinite where z is not determined."""
        nx, rates = self.nx, self.residual(state, q)
        if self.nz:
            jacobian = self.jacobian(state, q)
            try:
                rates[nx:] = -LU(jacobian[nx:, nx:]).solve(jacobian[nx:, :nx] @ rates[:nx])
            except np.linalg.LinAlgError:
                rates[nx:] = np.inf
        return rates

    def _jacobian(self, which: str, state: Array, q: Array) -> Matrix:
        if which not in self._jacobians:
            x, z, constants, ode, alg = self.symbolic()
            output, variable = {
                "state": (ca.vertcat(ode, alg), ca.vertcat(x, z)),
                "constants": (ca.vertcat(ode, alg), constants),
                "algebraic": (alg, z),
            }[which]
            self._jacobians[which] = Jacobian([x, z, constants], output, variable)
        state = perturbed(state) if self.has_roots else state
        return self._jacobians[which](state[: self.nx], state[self.nx :], q)

    def jacobian(self, state: Array, q: Array) -> Matrix:
        """Return the derivative of `residual` with respect to the state."""
        return self._jacobian("state", state, q)

    def orientation(self, state: Array, q: Array) -> int:
        """Return the sign of det(d alg / dz), which changes only at an impasse point."""
        return determinant_sign(self._jacobian("algebraic", state, q)) if self.nz else 1

    def constants_jacobian(self, state: Array, q: Array) -> Matrix:
        """Return the derivative of `residual` with respect to q."""
        return self._jacobian("constants", state, q)

    @cached_property
    def _bilinear_gradient(self) -> Buffered:
        """The gradient of left' J right in the state and q."""
        x, z, q, ode, alg = self.symbolic()
        state = ca.vertcat(x, z)
        left, right = (self.kind.sym(name, state.numel()) for name in ("left", "right"))
        form = ca.dot(left, ca.jtimes(ca.vertcat(ode, alg), state, right))
        gradient = ca.densify(ca.gradient(form, ca.vertcat(state, q)))
        return Buffered(ca.Function("bilinear", [state, q, left, right], [gradient]))

    def eigenvalue_gradient(self, state: Array, q: Array, left: Any, right: Any) -> list[Array]:
        """Return the gradients in the state and in q of an eigenvalue's real part."""
        (real,) = self._bilinear_gradient(state, q, left.real, right.real)
        (imaginary,) = self._bilinear_gradient(state, q, left.imag, right.imag)
        return np.split(real - imaginary, [state.size])

    def consistent(self, state: Array, q: Array, *others: Array) -> Array | None:
        """Return `state` with z solved for, or None if no solution is found.

        The z of `state` is the first guess, those of `others` the next. Each is then tried
        again by continuation of the Newton homotopy ``alg(z) - (1 - s) alg(guess) = 0``.
        """
        if not self.nz:
            return state
        x = state[: self.nx]

        def residual(z: Array) -> Array:
            return self.residual(np.concatenate([x, z]), q)[self.nx :]

        def jacobian(z: Array) -> Matrix:
            return self._jacobian("algebraic", np.r_[x, z], q)

        def continued(guess: Array) -> Array | None:
            offset = residual(guess)
            homotopy = Homotopy(
                residual=lambda z, s: residual(z) - (1 - s) * offset,
                jacobian=lambda z, _: jacobian(z),
                slope=lambda *_: offset,
            )
            return None if isinstance(found := follow(homotopy, guess), End) else found

        for solve, guess in product(
            (partial(newton, residual, jacobian), continued), (state, *others)
        ):
            if (z := solve(guess[self.nx :])) is not None:
                return np.concatenate([x, z])
        return None

    def samples(self, near: Array, q: Array) -> list[Array]:
        """Return a few generic states on the algebraic equations, at which to test an identity."""
        found = []
        for distance, pattern in zip(self.sample_distances, generic(3, near.size), strict=True):
            state = self.consistent(near + distance * pattern * units_of(near), q)
            if state is not None and np.isfinite(self.residual(state, q)).all():
                found.append(state)
        return found

    def clocks(self, near: Array, q: Array) -> Any:
        """Return the states whose rate is constant near a state, and which may drive a pulse."""
        samples = self.samples(near, q)
        if len(samples) <= 1:
            return np.zeros(0, dtype=int)
        rates = self.residuals(np.array(samples), q)[:, : self.nx]
        is_steady = np.ptp(rates, axis=0) < ROUNDOFF * np.abs(rates[0])
        return np.flatnonzero(is_steady & self.is_nonlinear_in if is_steady.any() else is_steady)

    @cached_property
    def timed(self) -> System:
        """The same motion over the time [0, 1], with its duration as a last constant."""
        x, z, q, ode, alg = self.symbolic()
        duration = self.kind.sym("duration")
        return System(ca.Function("timed", [x, z, ca.vertcat(q, duration)], [duration * ode, alg]))
