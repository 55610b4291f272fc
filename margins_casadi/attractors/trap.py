"""Regions that a run cannot leave, about a stable equilibrium or a map's stable fixed point.

The region is a level set of the Lyapunov function ``max |y_i| / radius_i``, in modal coordinates
y. It decreases wherever, in each mode, the decay outweighs the other modes' coupling and the
nonlinear remainder. The radii are chosen to make that so, and so need no units. The remainder is
sampled, on the level set and on smaller ones: it is assumed to have no narrow spike in between.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from margins_casadi._checks import Array
from margins_casadi.dynamics.chart import Chart
from margins_casadi.numerics.functions import EPSILON
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.numerics.modes import Modes
from margins_casadi.numerics.newton import TINY, rounding_error

# The remainder may take this share of the decay. The rest allows for what the samples miss.
_MOST_REMAINDER = 0.7
# A region that needs more rounds than this is tried again later, when the run is nearer.
_MOST_ENLARGEMENTS = 4
# What the change to modal coordinates loses, relative to the terms.
_MODAL_ROUNDING = 1e-12
# Beyond this many states, a Schur form for each run costs more than the run.
MODAL_LIMIT = 100
# A kink must look the same at these shares of the motion, but for a slight share of the rates.
_INWARDS, _SLIGHT = (1e-2, 1e-4, 1e-7), 1e-2
# The sparse Lyapunov function is summed until this share of each vector is left.
_SUMMED = 1e-3
# A pair of modes is coupled, as at a double root, if it turns by less than this share of its decay.
_COUPLED = 1 / 2
# A remainder this many times the decay, and growing with the region, will not be outgrown.
_HOPELESS = 4.0
# A kink's remainder keeps its share of the rates to within this factor.
_CONICAL = 2.0


@dataclass(frozen=True)
class Sampling:
    """Each sample is taken with both signs: at `corners` of the level set, and of `inner` ones."""

    corners: int
    inner: tuple[float, ...]


# The inner level sets go down to 1e-10, since a run may come from far beyond all that is nonlinear.
_FLOW_SAMPLING = Sampling(8, tuple(0.55 ** np.arange(1, 40)))
# A sample of a return map costs a period's integration.
MAP_SAMPLING = Sampling(2, (0.5,))


@cache
def _phases(count: int, size: int) -> Any:
    return np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=(count, size)))


def _corners(modes: Modes, radii: Array, count: int) -> Array:
    """Return real deviations (rows) in which every mode is at about its radius."""
    imaginary, phases = modes.values.imag, _phases(count, radii.size)
    is_real = np.abs(imaginary) <= EPSILON**0.5 * np.abs(modes.values)
    # One of a pair stands for both, unless the two are coupled.
    paired = np.where(np.abs(imaginary) <= _COUPLED * modes.decay, 1.5, 1 + np.sign(imaginary))
    weights = np.where(is_real, np.sign(phases.real), paired * phases)
    return np.asarray(((weights * radii) @ modes.basis.T).real)


def trap(
    modes: Modes,
    step: Callable[[Array], Array],
    deviation: Array,
    noise: Array,
    sampling: Sampling,
    exempt: Any = False,
) -> Array | None:
    """Return samples of the edge of a trap that holds `deviation`, or None if none is found.

    `step` takes deviations as rows, and gives their rates or their images, with an error of
    `noise`. Modes that are `exempt` are known to decay, and are only taken as they are.
    """
    magnitudes, matrix = np.abs(modes.inverse), np.abs(modes.matrix)
    now = np.abs(modes.inverse @ deviation) + _MODAL_ROUNDING * magnitudes @ np.abs(deviation)
    comparison = np.diag(modes.decay) - np.abs(np.triu(modes.triangle, 1))
    levels = np.r_[np.ones(1 + sampling.corners), sampling.inner]
    levels, forcing, worst = np.r_[levels, -levels][:, None], np.zeros(now.size), np.inf
    for _ in range(_MOST_ENLARGEMENTS):
        pull = modes.decay * now + np.where(exempt, 0, 2 * forcing + magnitudes @ noise) + TINY
        radii = solve_triangular(comparison, pull, check_finite=False)
        edge = np.vstack([deviation, _corners(modes, radii, len(levels) // 2 - 1)])
        samples = levels * np.vstack([edge, edge])
        remainder = np.abs((step(samples) - samples @ modes.matrix.T) @ modes.inverse.T)
        remainder -= (noise + _MODAL_ROUNDING * np.abs(samples) @ matrix.T) @ magnitudes.T
        # Where the equations are not defined, as below zero in a root, no run goes.
        defined = np.isfinite(remainder).all(axis=1)
        if not defined[0]:
            return None
        forcing = np.maximum(forcing, (remainder / np.abs(levels))[defined].max(axis=0))
        last, worst = worst, np.where(exempt, 0, forcing / pull).max()
        if worst <= _MOST_REMAINDER:
            return np.asarray(samples[defined])
        if worst > last > 1 + _MOST_REMAINDER and worst > _HOPELESS:
            return None  # a larger region only makes it worse
    return None


class Basin:
    """The neighbourhood of one stable equilibrium, which is at the coordinates `rest`."""

    def __init__(self, chart: Chart, rest: Array, linear: Linearisation) -> None:
        self.chart, self.rest, self.linear = chart, rest, linear

    def points(self, deviations: Array) -> Array:
        """Return the coordinates of deviations in x (rows), with z as it follows to first order."""
        if self.rest.size > self.linear.nx:
            deviations = np.hstack([deviations, self.linear.algebraic_response(deviations.T).T])
        return np.asarray(self.rest + deviations)

    def rates(self, deviations: Array) -> Array:
        """Return the rates at deviations in x (rows), with z solved for."""
        nx, points = self.linear.nx, self.points(deviations)
        values = self.chart.residuals(points)
        if self.rest.size == nx:
            return values
        by_z, _, lu = self.linear.algebraic
        for _ in range(2):
            points[:, nx:] -= lu.solve(values[:, nx:].T).T
            values = self.chart.residuals(points)
        return np.asarray(values[:, :nx] - (by_z @ lu.solve(values[:, nx:].T)).T)

    def _noise(self, sizes: Array) -> Array:
        """Return a bound on the rounding error of `rates`."""
        nx = self.linear.nx
        zero = np.zeros(nx)
        measured = rounding_error(self.rates, zero, sizes + np.abs(self.rest[:nx]))
        terms = self.chart.terms(self.rest) @ np.abs(self.rest)
        if self.rest.size > nx:
            by_z, _, lu = self.linear.algebraic
            terms = terms[:nx] + abs(by_z) @ lu.response(terms[nx:])
        offset = np.abs(self.rates(zero[None])[0])
        return np.asarray(8 * (measured + EPSILON * terms) + 2 * offset)

    def edge(self, recent: Array, sizes: Array, exempt: Any = False) -> Array | None:
        """Return samples of the edge of a trap that holds the last of some `recent` points."""
        nx = self.linear.nx
        deviations = (recent - self.rest)[:, :nx]
        if not deviations.any():
            return recent
        noise = self._noise(np.abs(deviations).max(axis=0))
        if nx > MODAL_LIMIT and not np.any(exempt):
            found = self._sparse_edge(deviations, sizes, noise)
        else:
            found = trap(
                self.linear.modes, self.rates, deviations[-1], noise, _FLOW_SAMPLING, exempt
            )
        return None if found is None else self.points(found)

    def _remainders(self, deviations: Array) -> Array:
        linear = (self.points(deviations) - self.rest) @ self.linear.jacobian.T
        return np.asarray(self.rates(deviations) - linear[:, : self.linear.nx])

    def _sparse_edge(self, deviations: Array, sizes: Array, noise: Array) -> Array | None:
        """Check the decrease of V(e), the integral of |exp(A t) e / sizes|^2, by sparse solves.

        It is checked only along the run's own recent states, their opposites, and inwards.
        """
        chosen = deviations[[0, len(deviations) // 2, -1]]
        samples = np.vstack([2 * chosen, -2 * chosen, 0.3 * chosen[-1:]])
        remainders = self._remainders(samples)
        remainders = np.where(np.abs(remainders) <= noise, 0, remainders)
        if not np.isfinite(remainders).all():
            return None
        nx, count, weights = self.linear.nx, len(samples), 1 / sizes[:, None]
        vectors = np.pad(np.vstack([samples, remainders]).T, ((0, self.rest.size - nx), (0, 0)))
        lengths, products = np.linalg.norm(weights * vectors[:nx], axis=0), np.zeros(count)
        if not remainders.any():
            return samples
        for term, left in self.linear.cayley_sweep(vectors):
            weighted = weights * term[:nx]
            products += (weighted[:, :count] * weighted[:, count:]).sum(axis=0)
            if (np.linalg.norm(weights * left[:nx], axis=0) <= _SUMMED * lengths).all():
                growth, decay = 2 * np.abs(products), lengths[:count] ** 2
                decreases = growth <= _MOST_REMAINDER * decay
                return samples if decreases.all() else None
        return None

    def is_conical(self, recent: Array) -> bool:
        """Say whether the equations have a kink at rest, and no other nonlinearity this far out.

        The remainder then keeps its share of the rates at every scale, so no trap is ever found.
        """
        deviations = (recent - self.rest)[:, : self.linear.nx]
        noise = self._noise(np.abs(deviations).max(axis=0))
        far, rates = (np.abs(it(deviations)).max(axis=0) for it in (self._remainders, self.rates))
        kinked = far > noise / _INWARDS[0]
        for share in _INWARDS:
            near = np.abs(self._remainders(share * deviations)).max(axis=0) / share
            kinked &= near + noise / share > far / _CONICAL
            if not (far <= _CONICAL * near + _SLIGHT * rates + noise / share).all():
                return False
        return bool(kinked.any())
