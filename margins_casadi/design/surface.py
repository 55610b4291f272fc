"""The margin and its derivatives in some variables, made smooth at the scale of its own noise."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.progress import Progress
from margins_casadi.design.disturbance import Depth, Disturbance
from margins_casadi.results import Result


@dataclass(eq=False)
class _Sample:
    """One search. Its `gradient` is NaN if it has none, and its `hessian` waits to be asked for.

    If an `earlier` sample predicted it, that one's expansion is given out in its place.
    """

    values: Array
    result: Result
    gradient: Array
    hessian: Array | None = None
    earlier: _Sample | None = None

    @property
    def sizes(self) -> Array:
        """A large change of each variable. Near zero, the margin is a better guide than itself."""
        with np.errstate(divide="ignore", invalid="ignore"):
            doubling = np.minimum(self.result.margin / np.abs(self.gradient), 1.0)
        return np.maximum(np.abs(self.values), doubling)

    def margin_at(self, values: Array) -> float:
        """Return its Taylor expansion."""
        if not (change := values - self.values).any() or self.result.gradient is None:
            return self.result.margin
        bend = 0.0 if self.hessian is None else change @ self.hessian @ change / 2
        return self.result.margin + float(self.gradient @ change + bend)


class SmoothedMargin:
    """The searches behind one margin function. All that it cannot give is NaN.

    Attributes
    ----------
    bound_tol : float
        A value this far outside a bound, relatively, is on it. IPOPT relaxes bounds by 1e-8.
    max_curvature : float
        A gradient that changes faster than this, in scaled variables, has crossed a kink.
    memory : int
        How many searches are kept, which is more than a line search takes.
    """

    bound_tol: float = 1e-7
    max_curvature: float = 10.0
    memory: int = 256

    def __init__(self, disturbance: Disturbance, jobs: int, progress: Progress) -> None:
        self.disturbance, self.jobs, self.progress = disturbance, jobs, progress
        problem, positions = disturbance.problem, disturbance.positions
        self.size, self.simulations = len(positions), 0
        self.result: Result | None = None
        lower, upper = problem.bounds or np.outer([-np.inf, np.inf], np.ones(problem.nominal.size))
        self._lower, self._upper = lower[positions], upper[positions]
        self._tol: float = disturbance.options["tol"]
        self._samples = deque[_Sample](maxlen=self.memory)
        self._warm_starts: list[Result] = []

    def margin(self, values: Array) -> float:
        """Return the margin."""
        sample = self._near(values)
        return np.nan if sample is None else sample.margin_at(values)

    def gradient(self, values: Array) -> Array:
        """Return its gradient."""
        if (sample := self._near(values)) is None:
            return np.full(self.size, np.nan)
        if not (change := values - sample.values).any():
            return sample.gradient
        return sample.gradient + self._hessian_of(sample) @ change

    def hessian(self, values: Array) -> Array:
        """Return its Hessian."""
        if (sample := self._near(values)) is None:
            return np.full((self.size, self.size), np.nan)
        return self._hessian_of(sample)

    def _gradient_of(self, result: Result) -> Array:
        if result.gradient is None:
            return np.full(self.size, np.nan)
        return result.gradient[self.disturbance.positions]

    def _hessian_of(self, sample: _Sample) -> Array:
        """Return differences of the gradient, with zero for a column that no side can give."""
        if sample.hessian is None:
            columns = np.array([self._difference(sample, axis) for axis in np.eye(self.size)])
            sample.hessian = (columns + columns.T) / 2
        return sample.hessian

    def _difference(self, sample: _Sample, axis: Array) -> Array:
        """Follow a sample's own closest point along an axis, towards more margin if that works."""
        if np.isnan(sample.gradient).any():
            return np.zeros(self.size)
        length = self._tol**0.5 * (sample.sizes @ axis) * (-1 if sample.gradient @ axis < 0 else 1)
        for step in (length, -length):
            values = sample.values + step * axis
            if np.array_equal(values, np.clip(values, self._lower, self._upper)):
                beside = self._gradient_of(self._search(values, [sample.result], "local"))
                if np.isfinite(beside).all():
                    return np.asarray((beside - sample.gradient) / step)
        return np.zeros(self.size)

    def _near(self, values: Array) -> _Sample | None:
        """Search at these values, and return the sample that stands for them, if it converged."""
        self.result, within = None, np.clip(values, self._lower, self._upper)
        slack = self.bound_tol * np.maximum(np.abs(within), 1.0)
        if not np.isfinite(values).all() or (np.abs(values - within) > slack).any():
            return None
        sample = next((it for it in self._samples if np.array_equal(it.values, within)), None)
        sample = sample or self._new_sample(within)
        self.result = sample.result
        return (sample.earlier or sample) if sample.result.converged else None

    def _new_sample(self, values: Array) -> _Sample:
        found = self._search(values, self._warm_starts, "asked")
        self._warm_starts = [found] if found.converged else self._warm_starts
        sample = _Sample(values, found, self._gradient_of(found))
        own = (it for it in self._samples if it.earlier is None)
        sample.earlier = next((it for it in own if self._predicts(it, sample)), None)
        self._samples.append(sample)
        return sample

    def _predicts(self, earlier: _Sample, later: _Sample) -> bool:
        """Say whether a later search found only the Taylor expansion of an earlier one, and noise.

        An expansion holds within the steps of its Hessian's differences, sqrt(tol) of the sizes.
        """
        sizes, margin, step = earlier.sizes, later.result.margin, self._tol**0.5
        is_near = (np.abs(later.values - earlier.values) <= step * sizes).all()
        turn = np.abs(later.gradient - earlier.gradient) @ sizes
        is_smooth = turn <= self.max_curvature * step * (margin + np.abs(earlier.gradient) @ sizes)
        is_alike = abs(earlier.margin_at(later.values) - margin) <= self._tol * margin
        return bool(is_near and is_smooth and is_alike)

    def _search(self, values: Array, warm_starts: list[Result], depth: Depth) -> Result:
        found = self.disturbance.search(
            values, warm_starts, depth, jobs=self.jobs, progress=self.progress
        )
        self.simulations += found.counts.simulations
        return found
