"""The spectrum and the stability of an equilibrium."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import EPSILON, SQRT_EPSILON, ZERO_RTOL
from margins_casadi.numerics.modes import Modes
from margins_casadi.numerics.scales import JacobianScales

Stability = Literal["stable", "marginal", "unstable"]


class Linearisation(JacobianScales):
    """The eigenvalues of a DAE's state matrix A, from its Jacobian at an equilibrium.

    The sparse methods use the Cayley transform (A - s)^-1 (A + s), s > 0, which maps the left
    half-plane into the unit disc.

    Attributes
    ----------
    dense_stability_limit : int
        Up to this many states, all eigenvalues cost less than the test by `grows_slower_than`.
    dense_modes_limit : int
        Beyond this many states, only the leading mode is computed, by Arnoldi's method.
    arnoldi_shift : float
        The shift s for that method, as a fraction of `fastest_rate`.
    arnoldi_gap : float
        If its largest eigenvalue is further than this inside the unit circle, it may have missed
        the leading one in a cluster, so all are computed.
    second_mode : float
        A second growing mode does not spoil a saddle if its rate is below this fraction of the
        leading one's.
    adi_shifts, adi_repeats : int
        `cayley_sweep` chooses shifts at most `adi_shifts` times, and applies each `adi_repeats`
        times, since a factorisation costs much more than a solve.
    """

    dense_stability_limit = 250
    dense_modes_limit = 400
    arnoldi_shift = 0.3
    arnoldi_gap = 1e-3
    second_mode = 1e-2
    adi_shifts = 24
    adi_repeats = 30

    @property
    def is_large(self) -> bool:
        """Whether there are too many states to compute every eigenvalue."""
        return self.nx > self.dense_modes_limit

    @cached_property
    def modes(self) -> Modes:
        """The modal coordinates of a stable equilibrium."""
        return Modes.of(self.reduced, discrete=False)

    @cached_property
    def eigenvalues(self) -> Any:
        """All the eigenvalues, from a dense matrix."""
        return np.linalg.eigvals(self.reduced)

    @cached_property
    def leading(self) -> complex:
        """The rightmost eigenvalue; in a large unstable system, at least one that grows."""
        if self.is_large:
            shift, mass = self.arnoldi_shift * self.fastest_rate or 1.0, self._mass
            lu, shape = self._shifted(shift), (mass.size, mass.size)
            cayley: Any = LinearOperator(
                shape, lambda v: mass * (v + 2 * shift * lu.solve(mass * v)), dtype=float
            )
            options: Any = {"ncv": 40, "maxiter": 30, "tol": 1e-12, "v0": self._random()}
            with suppress(ArpackError):
                found = eigs(cayley, 1, **options)[0][0]
                if abs(found) > 1 - self.arnoldi_gap:
                    return complex(shift * (found + 1) / (found - 1))
        return complex(self.eigenvalues[np.argmax(self.eigenvalues.real)])

    def _random(self) -> Array:
        return np.random.default_rng(0).standard_normal(self._mass.size) * self._mass

    def mode(self) -> tuple[Any, Any]:
        """Return the right and left vectors of `leading`, over (x, z), by inverse iteration.

        The left vector times the right one, over x, is 1.
        """
        mass, offset = self._mass, 1e-9 * (abs(self.leading) + 1e-3 * self.fastest_rate)
        lu = self._shifted(self.leading + offset)
        right: Any = self._random() + 0j
        left = right
        for _ in range(3):
            right, left = lu.solve(mass * right), lu.solve(mass * left, transposed=True)
            right, left = (v / v[np.argmax(np.abs(mass * v))] for v in (right, left))
        return right, left / (left @ (mass * right))

    def eigentriples(self) -> list[tuple[complex, Any, Any]]:
        """Return (value, right, left) for one of each conjugate pair; if `is_large`, `leading`."""
        if self.is_large:
            return [(self.leading, *self.mode())]
        values, right = np.linalg.eig(self.reduced)
        left = np.linalg.pinv(right).T
        if self._nz:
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
        is_stable = self.nx > self.dense_stability_limit and self.stability == "stable"
        return self.fastest_rate if is_stable else -self.leading.real

    def is_saddle(self) -> bool:
        """Say whether one real mode grows, and, if the system is small enough to tell, no other."""
        value = self.leading
        if value.imag or value.real <= 0:
            return False
        return self.is_large or (self.eigenvalues.real > self.second_mode * value.real).sum() == 1

    def real_modes(self) -> Array:
        """Return the left eigenvectors of the modes that do not oscillate, as rows."""
        values, vectors = np.linalg.eig(self.reduced.T)
        return np.asarray(vectors.T[values.imag == 0].real)

    @cached_property
    def stability(self) -> Stability:
        """Whether every mode decays. It is marginal if a real part is within its error of zero."""
        if self.nx > self.dense_stability_limit and self.grows_slower_than(0.0):
            return "stable"
        growth, noise = self.leading.real, ZERO_RTOL * self.fastest_rate
        if abs(growth) > noise:
            return "stable" if growth < 0 else "unstable"
        # A slow mode of a stiff system is better known: to its componentwise condition number,
        # |left| |J| |right|.
        signs = set()
        for value, right, left in self.eigentriples():
            terms = np.abs(left) @ (self.magnitudes @ np.abs(right))
            error = ZERO_RTOL * terms + 4 * EPSILON * self.fastest_rate
            signs.add(0 if abs(value.real) <= min(error, noise) else np.sign(value.real))
        return "unstable" if 1 in signs else "marginal" if 0 in signs else "stable"

    def grows_slower_than(self, rate: float) -> bool:
        """Try to show, without finding them, that every eigenvalue's real part is below `rate`.

        Cayley transforms shrink only decaying modes. If they reduce a random vector to sqrt(eps),
        any other mode is missed with about that probability. False means only that they did not.
        """
        with suppress(np.linalg.LinAlgError):
            for _, remainder in self.cayley_sweep(self._random()[:, None], rate):
                if not SQRT_EPSILON < (size := np.abs(remainder).max()) < 1 / EPSILON:
                    return bool(size <= SQRT_EPSILON)
        return False

    def cayley_sweep(self, vectors: Array, rate: float = 0.0) -> Iterator[tuple[Array, Array]]:
        """Apply one Cayley transform of A - `rate` after another to columns v that are zero in z.

        Each step yields sqrt(2 s) (A - s)^-1 v and the transformed v. The squares of the former add
        up to the integral of |exp(A t) v|^2: this is the ADI method for Lyapunov's equation.
        """
        mass, inverse = self._mass[:, None], self._shifted(rate)
        for _ in range(self.adi_shifts):
            # The best shift for a mode is its |eigenvalue|, which is about sqrt(|v| / |A^-2 v|).
            twice = mass * inverse.solve(mass * inverse.solve(vectors))
            typical = float(np.sqrt(np.linalg.norm(vectors) / np.linalg.norm(twice)))
            for shift in (typical, 4 * typical):
                shifted = self._shifted(rate + shift)
                for _ in range(self.adi_repeats):
                    solved = mass * shifted.solve(vectors)
                    vectors = vectors + 2 * shift * solved
                    yield (2 * shift) ** 0.5 * solved, vectors
