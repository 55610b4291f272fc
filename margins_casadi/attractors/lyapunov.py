"""Lyapunov functions about a stable equilibrium, or about a stable fixed point of a map.

With the deviation e, the equations are A e + r(e). A function V decreases where the decay that A
gives outweighs the remainder r. That is sampled, and assumed to have no narrow peak in between.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import EPSILON, SQRT_EPSILON, TINY
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.numerics.modes import Modes


@dataclass(frozen=True)
class LyapunovTest:
    """Tests that a sublevel set of a Lyapunov function is positively invariant.

    Attributes
    ----------
    corners : int
        The samples on the level set. Each sample is taken with both signs.
    inner : int
        The samples on smaller level sets, each half the last. They go far down, since a run may
        come from well beyond the range in which the equations are nonlinear.
    max_remainder : float
        The fraction of the decay that the remainder may take. The rest allows for sampling.
    max_enlargements : int
        The attempts to fit the set to the remainder. A run that is nearer needs fewer.
    """

    corners: int = 8
    inner: int = 34
    max_remainder: float = 0.7
    max_enlargements: int = 4

    def modal(
        self,
        modes: Modes,
        step: Callable[[Array], Array],
        deviation: Array,
        noise: Array,
        exempt: Any = False,
    ) -> Array | None:
        """Return samples of a set ``max |y_i| / radius_i <= 1`` that holds `deviation`, or None.

        y are the modal coordinates. The radii solve the linear comparison system, and so need no
        units. `step` takes deviations as rows, and gives their rates or their images, with an
        error of `noise`. Modes that are `exempt` are known to decay.
        """
        magnitudes, rounding = np.abs(modes.inverse), EPSILON**0.75
        now = np.abs(modes.inverse @ deviation) + rounding * magnitudes @ np.abs(deviation)
        comparison = np.diag(modes.decay) - np.abs(np.triu(modes.triangle, 1))
        levels = np.r_[np.ones(self.corners), 0.5 ** np.arange(self.inner + 1)]
        levels, forcing, worst = np.r_[levels, -levels][:, None], np.zeros(now.size), np.inf
        for _ in range(self.max_enlargements):
            decay = modes.decay * now + np.where(exempt, 0, 2 * forcing + magnitudes @ noise) + TINY
            radii = solve_triangular(comparison, decay, check_finite=False)
            edge = np.vstack([deviation, _corners(modes, radii, len(levels) // 2 - 1)])
            samples = levels * np.vstack([edge, edge])
            remainder = np.abs((step(samples) - samples @ modes.matrix.T) @ modes.inverse.T)
            remainder -= (
                noise + rounding * np.abs(samples) @ np.abs(modes.matrix).T
            ) @ magnitudes.T
            # Where the equations are not defined, as below zero in a root, no run goes.
            defined = np.isfinite(remainder).all(axis=1)
            if not defined[0]:
                return None
            forcing = np.maximum(forcing, (remainder / np.abs(levels))[defined].max(axis=0))
            last, worst = worst, np.where(exempt, 0, forcing / decay).max()
            if worst <= self.max_remainder:
                return np.asarray(samples[defined])
            if worst > last > 2:
                return None  # the remainder grows faster than the set
        return None

    def quadratic(
        self,
        linear: Linearisation,
        remainders_of: Callable[[Array], Array],
        deviations: Array,
        sizes: Array,
        noise: Array,
    ) -> Array | None:
        """Return samples at which V(e), the integral of |exp(A t) e / sizes|^2, decreases.

        V is summed by the ADI iteration, with sparse solves. It is tested only along a run's
        recent `deviations`, their opposites, and inwards.
        """
        chosen = deviations[[0, len(deviations) // 2, -1]]
        samples = np.vstack([2 * chosen, -2 * chosen, chosen[-1:] / 2])
        remainders = remainders_of(samples)
        remainders = np.where(np.abs(remainders) <= noise, 0, remainders)
        if not np.isfinite(remainders).all():
            return None
        if not remainders.any():
            return samples
        nx, count, weights = linear.nx, len(samples), 1 / sizes[:, None]
        nz = linear.jacobian.shape[0] - nx
        vectors = np.pad(np.vstack([samples, remainders]).T, ((0, nz), (0, 0)))
        lengths, products = np.linalg.norm(weights * vectors[:nx], axis=0), np.zeros(count)
        for term, left in linear.cayley_sweep(vectors):
            weighted = weights * term[:nx]
            products += (weighted[:, :count] * weighted[:, count:]).sum(axis=0)
            if (np.linalg.norm(weights * left[:nx], axis=0) <= 1e-3 * lengths).all():
                decreases = 2 * np.abs(products) <= self.max_remainder * lengths[:count] ** 2
                return samples if decreases.all() else None
        return None


@cache
def _phases(count: int, size: int) -> Any:
    return np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=(count, size)))


def _corners(modes: Modes, radii: Array, count: int) -> Array:
    """Return real deviations (rows) in which every mode is at about its radius."""
    imaginary, phases = modes.values.imag, _phases(count, radii.size)
    is_real = np.abs(imaginary) <= SQRT_EPSILON * np.abs(modes.values)
    # One of a conjugate pair stands for both, unless `Modes` has left the two coupled.
    paired = np.where(2 * np.abs(imaginary) <= modes.decay, 1.5, 1 + np.sign(imaginary))
    weights = np.where(is_real, np.sign(phases.real), paired * phases)
    return np.asarray(((weights * radii) @ modes.basis.T).real)
