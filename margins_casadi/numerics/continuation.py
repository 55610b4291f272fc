"""Natural-parameter continuation of a root of ``F(u, s) = 0``, from s = 0 to s = 1.

The predictor is Euler's and the corrector Newton's (Allgower and Georg, Numerical Continuation
Methods, 1990). A step is accepted only if it has not jumped to another branch. No test compares one
unknown, or one equation, with another, so their units do not matter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import (
    ABOVE_ROUNDING,
    ROUNDOFF,
    SQRT_EPSILON,
    TINY,
    ZERO_RTOL,
    Matrix,
)
from margins_casadi.numerics.linear import LU, entries
from margins_casadi.numerics.newton import newton
from margins_casadi.numerics.rounding import residual_error, uncertainty


@dataclass(frozen=True)
class Homotopy:
    """F, and its derivatives in u and in s, each as a function of (u, s)."""

    residual: Callable[[Array, float], Array]
    jacobian: Callable[[Array, float], Matrix]
    slope: Callable[[Array, float], Array]

    def root(self, guess: Array, s: float) -> Array | None:
        """Return the root next to `guess`, or None."""
        return newton(
            lambda u: self.residual(u, s), lambda u: self.jacobian(u, s), guess, damped=False
        )

    def tangent(self, u: Array, s: float) -> Array | None:
        """Return du/ds, or None where the Jacobian is singular."""
        try:
            tangent = -LU(self.jacobian(u, s)).solve(self.slope(u, s))
        except np.linalg.LinAlgError:
            return None
        return tangent if np.isfinite(tangent).all() else None

    def noise(self, u: Array, s: float) -> Array:
        """Return a change of each unknown that is safely above its rounding error."""
        matrix = self.jacobian(u, s)
        try:
            error = uncertainty(lambda v: self.residual(v, s), matrix, LU(matrix), u)
        except np.linalg.LinAlgError:
            return np.full(u.size, TINY)
        return ABOVE_ROUNDING * error + TINY


@dataclass(frozen=True)
class End:
    """The last root of a branch that ends before s = 1.

    At a smooth fold, `steepest` is the unknown whose slope is unbounded. At a kink, `past` is a
    step in (u, s) that crosses it. With neither, the branch could not be followed.
    """

    u: Array
    s: float
    steepest: int | None = None
    past: tuple[Array, float] | None = None

    @property
    def folded(self) -> bool:
        """Whether the root is known to vanish here."""
        return self.steepest is not None or self.past is not None


class _Point(NamedTuple):
    u: Array
    s: float
    tangent: Array | None


@dataclass(frozen=True)
class Continuation:
    """The step control of the continuation.

    Attributes
    ----------
    max_steps : int
        The most steps, accepted or not. Locating a fold takes some tens.
    samples : int
        The Jacobians J that are evaluated on the chord of a step, at the midpoints of equal parts.
    max_variation : float
        A bound below 1 on the spectral radius of M^-1 (J - M), where M is the Jacobian at the
        middle of the chord. The simplified Newton iteration with M then contracts along the chord,
        so the step holds no second root.
    power_steps, confirmations : int
        The most steps of the power iteration that tests this bound, and how many in a row must
        contract.
    quadrature_tolerance, jacobian_rtol : float
        The midpoint rule on the sampled slopes must reproduce the change of F along the chord, or
        a feature lies between the samples. The error allowed is `quadrature_tolerance` times their
        mean second difference (the rule's own error is 1/24 of that), plus `jacobian_rtol` times
        the size of the terms, for a Jacobian from finite differences.
    crossing_rtol : float
        Where two branches cross, J is singular and no step passes those tests. A step shorter than
        `crossing_rtol` s passes if the tangents at both ends predict it to this relative error.
    max_jump : float
        At a kink J is discontinuous. A step shorter than sqrt(eps) s passes if it moves each
        unknown by at most this fraction of its total variation so far.
    fold_fraction : float
        The fraction of the estimated distance to a fold that one step covers.
    """

    max_steps: int = 2000
    samples: int = 8
    max_variation: float = 0.6
    power_steps: int = 12
    confirmations: int = 3
    quadrature_tolerance: float = 0.3
    jacobian_rtol: float = 1e-7
    crossing_rtol: float = 0.01
    max_jump: float = 1e-5
    fold_fraction: float = 0.85

    def follow(self, homotopy: Homotopy, start: Array) -> Array | End:
        """Return the root at s = 1 that connects to `start`, or where its branch ends."""
        here, step = _Point(start, 0.0, homotopy.tangent(start, 0.0)), 1.0
        variation = np.zeros(start.size)
        for _ in range(self.max_steps):
            shortest = max(min(ZERO_RTOL * here.s, 1 - here.s), TINY**0.25)
            if here.tangent is None or step < shortest:
                break
            s = min(here.s + step, 1.0)
            step = s - here.s
            u = homotopy.root(here.u + step * here.tangent, s)
            new = None if u is None else _Point(u, s, homotopy.tangent(u, s))
            if new is None or not self._is_same_branch(homotopy, here, new, variation):
                step /= 4
                continue
            if s == 1:
                return new.u
            variation = variation + np.abs(new.u - here.u)
            step *= self._growth(here.tangent, new.tangent, _weights(homotopy, new, variation))
            here = new
        return _end(homotopy, here, variation)

    def _is_same_branch(
        self, homotopy: Homotopy, old: _Point, new: _Point, variation: Array
    ) -> bool:
        if new.tangent is None and new.s < 1:
            return False
        if all(self._is_injective(homotopy, old.u, new.u, s) for s in (new.s, old.s)):
            return True
        step, chord = new.s - old.s, new.u - old.u
        if step > self.crossing_rtol * old.s or old.tangent is None or new.tangent is None:
            return False
        noise, length = homotopy.noise(old.u, old.s), np.abs(chord)
        if step <= SQRT_EPSILON * old.s and (length <= self.max_jump * variation + noise).all():
            return True
        errors = np.abs(chord - step * np.array([old.tangent, new.tangent]))
        return bool((errors <= self.crossing_rtol * length + noise).all())

    def _is_injective(self, homotopy: Homotopy, start: Array, end: Array, s: float) -> bool:
        """Say whether F(., s) has no turning point between two values of u."""
        if not (chord := end - start).any():
            return True
        places = (np.arange(self.samples) + 0.5) / self.samples
        jacobians = [homotopy.jacobian(it, s) for it in start + np.outer(places, chord)]
        slopes = np.array([it @ chord for it in jacobians])
        change = homotopy.residual(end, s) - homotopy.residual(start, s)
        error = np.abs(change - slopes.mean(axis=0))
        allowed = self.quadrature_tolerance * np.abs(np.diff(slopes, 2, axis=0)).mean(axis=0)
        terms = self.jacobian_rtol * np.abs(chord) + ROUNDOFF * np.abs(start)
        allowed += abs(jacobians[0]) @ terms + TINY**0.5
        if not (error <= allowed).all():
            rounding = residual_error(lambda u: homotopy.residual(u, s), jacobians[0], end, chord)
            allowed += ABOVE_ROUNDING * rounding
        return bool((error <= allowed).all()) and self._vary_little(jacobians, chord)

    def _vary_little(self, jacobians: list[Matrix], chord: Array) -> bool:
        """Test `max_variation`: every entry of the powers must fall below its largest so far."""
        if all(np.array_equal(entries(it), entries(jacobians[0])) for it in jacobians):
            return True
        middle = (jacobians[self.samples // 2 - 1] + jacobians[self.samples // 2]) / 2
        changes = [it - middle for it in jacobians]
        stacked = np.array(changes) if isinstance(middle, np.ndarray) else None
        try:
            lu = LU(middle)
        except np.linalg.LinAlgError:
            return False
        vectors = np.repeat(chord[:, None], self.samples, axis=1)
        largest, contractions = np.abs(vectors), 0
        for _ in range(self.power_steps):
            if stacked is None:
                products = np.transpose([a @ v for a, v in zip(changes, vectors.T, strict=True)])
            else:
                products = np.einsum("kij,jk->ik", stacked, vectors)
            vectors = lu.solve(products) / self.max_variation
            contractions = contractions + 1 if (np.abs(vectors) <= largest).all() else 0
            if contractions == self.confirmations:
                return True
            largest = np.maximum(largest, np.abs(vectors))
        return False

    def _growth(self, before: Array, after: Array | None, weights: Array) -> float:
        """Return the factor on the next step. Towards a fold, 1 / |du/ds|^2 falls linearly to 0."""
        old, new = (np.abs(it * weights).max() for it in (before, 0 if after is None else after))
        if not new > old > 0:
            return 2.0
        # The slope also rises at a kink, which is no reason for a much shorter step.
        least = (1 - self.fold_fraction) / 2
        return float(np.clip(self.fold_fraction / ((new / old) ** 2 - 1), least, 2.0))


follow = Continuation().follow


def _weights(homotopy: Homotopy, point: _Point, variation: Array) -> Array:
    """Return 1 / the total variation of each unknown, or 0 if that is only rounding error."""
    return np.where(variation > homotopy.noise(point.u, point.s), 1 / (variation + TINY), 0)


def _end(homotopy: Homotopy, point: _Point, variation: Array) -> End:
    """Tell a fold, smooth or at a kink, from the edge of the equations' domain."""
    u, s, tangent = point
    if tangent is None:
        return End(u, s)
    step = min(SQRT_EPSILON * s, 1 - s) or SQRT_EPSILON
    weights = _weights(homotopy, point, variation)
    slopes = s * np.abs(tangent) * weights
    # These are of order 1 on a regular branch, and d^-1/2 at a relative distance d < sqrt(eps) from
    # a fold. The threshold is the geometric mean.
    if slopes.max() > SQRT_EPSILON**-0.25:
        is_defined = np.isfinite(homotopy.residual(u, s + step)).all()
        return End(u, s, steepest=int(np.argmax(slopes)) if is_defined else None)
    beyond = u + step * tangent, s + step
    if not np.isfinite(homotopy.residual(*beyond)).all():
        return End(u, s)
    # Past a kink that ends the branch, the Jacobian is singular, or some tangent is reversed.
    other = homotopy.tangent(*beyond)
    if other is None or (other * tangent * weights**2).min() < -SQRT_EPSILON * slopes.max() ** 2:
        return End(u, s, past=(step * tangent, step))
    return End(u, s)
