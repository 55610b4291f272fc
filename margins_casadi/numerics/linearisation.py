"""The linearisation at an equilibrium: its stability, modes and natural scales."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import DENSE_LIMIT, EPSILON, Matrix, generic_signed
from margins_casadi.numerics.linear import LU, dense
from margins_casadi.numerics.modes import Modes

Stability = Literal["stable", "marginal", "unstable"]
# Up to this many states, all the eigenvalues cost less than the sparse test.
_EIGENVALUE_LIMIT = 120
# Up to this many, that test costs less by squaring a dense matrix, at most so often.
_SQUARING_LIMIT, _MOST_SQUARINGS = 250, 20
# The shift of that matrix, as a share of the fastest rate, lies between the fast and slow modes.
_CAYLEY_SHIFT = 0.03
# Beyond this many, the leading mode is found by Arnoldi's method if that converges.
_DENSE_MODES_LIMIT = 400
# A random vector has more than the first of these in every mode; the second ends the attempt.
_ANNIHILATED, _DIVERGED = 1e-7, 1e12
# Below this modulus Arnoldi's method may have missed the leading mode, so all are computed.
_NEAR_UNIT_CIRCLE = 1 - 1e-3
# A second growing mode that is slower than this share of the first does not spoil a saddle.
_SECOND_MODE = 1e-2
# Times are often taken from a mode's own rate. If that mode grows, a step of that time is singular.
_DETUNING = 1.0137
# Arnoldi's method shifts by this share of the fastest rate, and gives up soon.
_ARNOLDI_SHIFT = 0.3
_ARNOLDI_OPTIONS: dict[str, Any] = {"ncv": 40, "maxiter": 30, "tol": 1e-12}
# A growth rate is rounding error below this fraction of its terms, or that of the fastest rate.
_MARGINAL, _ROUNDING = 1e-12, 4 * EPSILON
# A sweep chooses its shifts anew at most so often, and applies each that many times.
_MOST_SHIFTS, _REPEATS = 24, 30


class Linearisation:
    """The Jacobian of a DAE's stacked equations, whose first `nx` are differential."""

    def __init__(self, jacobian: Matrix, nx: int) -> None:
        self.jacobian, self.nx = jacobian, nx

    @property
    def is_large(self) -> bool:
        """Whether there are too many states to compute every eigenvalue."""
        return self.nx > _DENSE_MODES_LIMIT

    @cached_property
    def lu(self) -> LU:
        """Factors of the Jacobian."""
        return LU(self.jacobian)

    @cached_property
    def reduced(self) -> Array:
        """The dense Jacobian of the rates in x, with z eliminated."""
        nx, jacobian = self.nx, self.jacobian
        reduced = dense(jacobian[:nx, :nx])
        if jacobian.shape[0] == nx:
            return reduced
        return np.asarray(reduced + jacobian[:nx, nx:] @ self.algebraic_response(np.eye(nx)))

    @cached_property
    def algebraic(self) -> tuple[Matrix, Matrix, LU]:
        """The blocks d ode / dz and d alg / dx, and the factors of d alg / dz."""
        nx, jacobian = self.nx, self.jacobian
        return jacobian[:nx, nx:], jacobian[nx:, :nx], LU(jacobian[nx:, nx:])

    def algebraic_response(self, changes: Array) -> Array:
        """Return the change of z that goes with a change of x, or with columns of them."""
        _, by_x, lu = self.algebraic
        return -lu.solve(by_x @ changes)

    @cached_property
    def modes(self) -> Modes:
        """The modal coordinates of a stable equilibrium."""
        return Modes.of(self.reduced, discrete=False)

    @cached_property
    def eigenvalues(self) -> Any:
        """All the eigenvalues, from a dense matrix."""
        return np.linalg.eigvals(self.reduced)

    @cached_property
    def _differential(self) -> Array:
        return (np.arange(self.jacobian.shape[0]) < self.nx).astype(float)

    def _shifted(self, shift: complex) -> LU:
        if isinstance(self.jacobian, np.ndarray) and isinstance(shift, float):
            return LU(self.jacobian - np.diag(shift * self._differential))
        return LU(sp.csc_array(self.jacobian) - sp.diags_array(shift * self._differential))

    @cached_property
    def leading(self) -> complex:
        """The rightmost eigenvalue; in a large unstable system, at least one that grows."""
        if self.is_large:
            # The modes that decay least are the largest of the Cayley transform.
            shift, size = _ARNOLDI_SHIFT * self.fastest_rate or 1.0, self._differential.size
            lu, mask = self._shifted(shift), self._differential
            cayley: Any = LinearOperator(
                (size, size), lambda v: mask * (v + 2 * shift * lu.solve(mask * v)), dtype=float
            )
            with suppress(ArpackError):
                found = eigs(cayley, 1, v0=self._random(), **_ARNOLDI_OPTIONS)[0][0]
                if abs(found) > _NEAR_UNIT_CIRCLE:
                    return complex(shift * (found + 1) / (found - 1))
        return complex(self.eigenvalues[np.argmax(self.eigenvalues.real)])

    def _random(self) -> Array:
        return (
            np.random.default_rng(0).standard_normal(self._differential.size) * self._differential
        )

    def mode(self) -> tuple[Any, Any]:
        """Return the right and left vectors of `leading`, over (x, z), by inverse iteration.

        The left vector times the right one, over x, is 1.
        """
        mask = self._differential
        lu = self._shifted(self.leading + 1e-9 * (abs(self.leading) + 1e-3 * self.fastest_rate))
        right: Any = self._random() + 0j
        left = right
        for _ in range(3):
            right, left = lu.solve(mask * right), lu.solve(mask * left, transposed=True)
            right, left = (v / v[np.argmax(np.abs(mask * v))] for v in (right, left))
        return right, left / (left @ (mask * right))

    def eigentriples(self) -> list[tuple[complex, Any, Any]]:
        """Return one of each pair of eigenvalues with its vectors; if `is_large`, `leading`."""
        if self.is_large:
            return [(self.leading, *self.mode())]
        values, right = np.linalg.eig(self.reduced)
        left = np.linalg.pinv(right).T
        if self.nx < self.jacobian.shape[0]:
            by_z, _, lu = self.algebraic
            parts = np.real, np.imag
            z_right = [self.algebraic_response(part(right)) for part in parts]
            z_left = [-lu.solve(by_z.T @ part(left), transposed=True) for part in parts]
            right = np.vstack([right, z_right[0] + 1j * z_right[1]])
            left = np.vstack([left, z_left[0] + 1j * z_left[1]])
        return [(values[i], right[:, i], left[:, i]) for i in np.flatnonzero(values.imag >= 0)]

    @property
    def decay_rate(self) -> float:
        """Minus the rightmost real part; of a stable system too large for that, a bound on it."""
        is_stable = self.nx > _EIGENVALUE_LIMIT and self.stability == "stable"
        return self.fastest_rate if is_stable else -self.leading.real

    def is_saddle(self) -> bool:
        """Say whether one real mode grows, and, if the system is small enough to tell, no other."""
        value = self.leading
        if value.imag or value.real <= 0:
            return False
        return self.is_large or (self.eigenvalues.real > _SECOND_MODE * value.real).sum() == 1

    def real_modes(self) -> Array:
        """Return the left eigenvectors of the modes that do not oscillate, as rows."""
        values, vectors = np.linalg.eig(self.reduced.T)
        return np.asarray(vectors.T[values.imag == 0].real)

    @cached_property
    def stability(self) -> Stability:
        """Whether every mode decays."""
        if self.nx > _EIGENVALUE_LIMIT and self.grows_slower_than(0.0):
            return "stable"
        growth, noise = self.leading.real, _MARGINAL * self.fastest_rate
        if abs(growth) > noise:
            return "stable" if growth < 0 else "unstable"
        # A slow mode is known as well as the entries that make it up: Bauer's condition number.
        signs = set()
        for value, right, left in self.eigentriples():
            terms = np.abs(left) @ (self.magnitudes @ np.abs(right))
            error = _MARGINAL * terms + _ROUNDING * self.fastest_rate
            signs.add(0 if abs(value.real) <= min(error, noise) else np.sign(value.real))
        return "unstable" if 1 in signs else "marginal" if 0 in signs else "stable"

    def grows_slower_than(self, rate: float) -> bool:
        """Try to show, without finding them, that every eigenvalue's real part is below `rate`.

        If a product of Cayley transforms all but vanishes, every mode decays. False means only
        that this did not happen.
        """
        try:
            for remaining in self._cayley_products(rate):
                if not _ANNIHILATED < (left := np.abs(remaining).max()) < _DIVERGED:
                    return bool(left <= _ANNIHILATED)
        except np.linalg.LinAlgError:
            pass
        return False

    def _cayley_products(self, rate: float) -> Iterator[Array]:
        """Yield ever longer products: whole, or if that costs more, times a random vector."""
        if self.nx > _SQUARING_LIMIT:
            yield from (it for _, it in self.cayley_sweep(self._random()[:, None], rate))
            return
        identity, shift = np.eye(self.nx), _CAYLEY_SHIFT * self.fastest_rate
        shifted = self.reduced - rate * identity
        power = LU(shifted - shift * identity).solve(shifted + shift * identity)
        for _ in range(_MOST_SQUARINGS):
            yield power
            power = power @ power

    def cayley_sweep(self, vectors: Array, rate: float = 0.0) -> Iterator[tuple[Array, Array]]:
        """Apply one Cayley transform of A - `rate` after another to columns that are zero in z.

        The transform (A - s)^-1 (A + s), s > 0, shrinks exactly the decaying modes. Each yield
        is sqrt(2 s) (A - s)^-1 times the columns, and what the transform leaves of them. The
        squares of the first add up to the integral of |exp(A t) v|^2: this is the ADI method
        for Lyapunov's equation.
        """
        differential, inverse = self._differential[:, None], self._shifted(rate)
        for _ in range(_MOST_SHIFTS):
            # The shift that best shrinks what is left is about the size of its eigenvalues.
            twice = differential * inverse.solve(differential * inverse.solve(vectors))
            typical = float(np.sqrt(np.linalg.norm(vectors) / np.linalg.norm(twice)))
            for shift in (typical, 4 * typical):
                shifted = self._shifted(rate + shift)
                for _ in range(_REPEATS):
                    solved = differential * shifted.solve(vectors)
                    vectors = vectors + 2 * shift * solved
                    yield (2 * shift) ** 0.5 * solved, vectors

    @cached_property
    def magnitudes(self) -> Matrix:
        """The size of each entry of the Jacobian."""
        return abs(self.jacobian)

    @cached_property
    def fastest_rate(self) -> float:
        """A cheap estimate of the fastest rate, free of the states' units; 0 if it sees none."""
        vector, growth = np.ones(self.nx), 0.0
        for _ in range(4):
            ahead = self._pushed(self._pushed(vector))
            growth = float(ahead.max())
            if not 0 < growth < np.inf:
                return 0.0
            vector = ahead / growth
        return float(np.sqrt(growth))

    def _pushed(self, sizes: Array) -> Array:
        """Estimate the size of the rates for changes of x of the given sizes."""
        if self.jacobian.shape[0] == self.nx:
            return np.asarray(self.magnitudes @ sizes)
        changes = sizes[:, None] * generic_signed(self.nx, 3)
        rates = self.jacobian @ np.vstack([changes, self._following_if_any(changes)])
        return np.asarray(np.abs(rates[: self.nx]).max(axis=1))

    def _following_if_any(self, changes: Array) -> Array:
        # Sizes are also wanted at a mere guess, where z may not be determined.
        try:
            return self.algebraic_response(changes)
        except np.linalg.LinAlgError:
            return np.zeros((self.jacobian.shape[0] - self.nx, changes.shape[1]))

    def response(self, errors: Array, time: float) -> Array:
        """Estimate how far errors in the equations move each variable within `time`.

        One implicit Euler step carries them down every chain of equations.
        """
        try:
            return self._shifted(_DETUNING / time).response(errors)
        except np.linalg.LinAlgError:
            return np.zeros(errors.size)

    def with_algebraic(self, sizes: Array) -> Array:
        """Append to the sizes of a change of x those of the change of z that goes with it."""
        if self.jacobian.shape[0] == self.nx:
            return sizes
        following = self._following_if_any(sizes[:, None] * generic_signed(self.nx, 3))
        return np.concatenate([sizes, np.abs(following).max(axis=1)])

    @cached_property
    def diagonal(self) -> Array:
        """The derivative of each state's rate in that state."""
        if self.nx < self.jacobian.shape[0] and self.nx <= DENSE_LIMIT:
            with suppress(np.linalg.LinAlgError):
                return np.asarray(self.reduced.diagonal())
        return np.asarray(self.jacobian.diagonal()[: self.nx])

    def moved_by(self, rates: Array, time: float) -> Array:
        """Estimate how far rates of the given sizes move each state within `time`."""
        return np.asarray(rates * time / (1 + np.abs(self.diagonal) * time))

    def driven(self, sizes: Array, time: float) -> Array:
        """Estimate how far changes of x of the given `sizes` move each state within `time`."""
        return np.nan_to_num(self.moved_by(self._pushed(sizes), time), posinf=0)
