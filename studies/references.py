"""Recompute the library's reference margins with SciPy, without our simulator or our search.

Spheres grow about the nominal value until some of their points are lost. From there the nearest
lost value is closed in on: along circles in the plane, and beyond it by random moves and then
BFGS over directions.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import minimize

from studies.helpers import common
from studies.helpers.library import LIBRARY, Case
from studies.helpers.scipy_peer import Array, Peer

ACCURACY = 2e-7
# The spheres' first radius and growth; their points in the plane, and random ones beyond it.
FIRST_RADIUS, GROWTH, ANGLES, RANDOM = 1e-3, 1.2, 48, 60
# So many of the first directions that are lost are followed, at first by so many random moves.
STARTS, WANDERS = 3, 300


class Search:
    """The search for one case, in coordinates in which its metric is Euclidean."""

    def __init__(self, case: Case, starts: int = STARTS) -> None:
        self._problem, self._starts = case.problem(), starts
        self.peer, self._size = Peer(self._problem), len(self._problem.names)
        self._units = np.sqrt(np.ones(self._size) if case.metric is None else case.metric)

    def margin(self) -> float:
        """Return the distance of the nearest lost value that is found."""
        refine = {1: self._on_ray, 2: self._in_plane}.get(self._size, self._over_directions)
        return min(refine(direction, radius) for direction, radius in self._first_losses())

    def _point(self, direction: Array, radius: float) -> Array:
        p = self._problem.nominal + radius * direction / np.linalg.norm(direction) / self._units
        return np.asarray(np.clip(p, *(self._problem.bounds or (-np.inf, np.inf))))

    def _is_lost(self, direction: Array, radius: float) -> bool:
        return not self.peer.recovers(self._point(direction, radius))

    def _distance(self, direction: Array, radius: float) -> float:
        step = self._point(direction, radius) - self._problem.nominal
        return float(np.linalg.norm(step * self._units))

    def _first_losses(self) -> list[tuple[Array, float]]:
        """Return directions that are far apart, each with the first radius at which it is lost."""
        axes = np.vstack([np.eye(self._size), -np.eye(self._size)])
        random = np.random.default_rng(0).normal(size=(RANDOM * (self._size > 1), self._size))
        directions = np.vstack([axes, random / np.linalg.norm(random, axis=1, keepdims=True)])
        if self._size == 2:
            directions = np.array([_heading(2 * np.pi * k / ANGLES) for k in range(ANGLES)])
        radius, found = FIRST_RADIUS, list[tuple[Array, float]]()
        while not any(self._is_lost(direction, 2 * radius) for direction in directions[::3]):
            radius *= 1.4
        while len(found) < self._starts and (not found or radius < 1.7 * found[0][1]):
            for direction in directions:
                is_new = all(direction @ other < 0.9 for other, _ in found)
                if is_new and len(found) < self._starts and self._is_lost(direction, radius):
                    found.append((direction, radius))
            radius *= GROWTH
        return found

    def _crossing(self, direction: Array, guess: float, stride: float, accuracy: float) -> float:
        """Return the radius at which a ray is lost, by bisection from a guess."""
        low, high, radius = 0.0, np.inf, guess
        while high - low > accuracy * low:
            low, high = (low, radius) if self._is_lost(direction, radius) else (radius, high)
            if low > 2 * guess:
                return low
            stepped = low * (1 + stride) if low else high / (1 + stride)
            radius, stride = (low + high) / 2 if low and high < np.inf else stepped, 2 * stride
        return (low + high) / 2

    def _on_ray(self, direction: Array, radius: float) -> float:
        return self._distance(direction, self._crossing(direction, radius, 0.1, ACCURACY))

    def _in_plane(self, direction: Array, radius: float) -> float:
        """Move to any lost value on a slightly smaller circle. That finds a corner's tip too."""
        angle, gain = float(np.arctan2(direction[1], direction[0])), 0.1
        while gain > ACCURACY:
            turns = np.outer(np.geomspace(gain / 4, 2 * gain**0.5, 7), [1, -1]).ravel()
            nearer = (1 - gain) * radius
            lost = (a for a in angle + np.r_[0, turns] if self._is_lost(_heading(a), nearer))
            if (found := next(lost, None)) is None:
                gain /= 3
            else:
                angle, radius, gain = found, nearer, min(1.5 * gain, 0.1)
        return self._distance(_heading(angle), radius)

    def _wander(self, direction: Array, radius: float) -> tuple[Array, float]:
        """Move at random among lost values on shrinking spheres, to get off an island's rim."""
        rng, gain = np.random.default_rng(0), 0.01
        for _ in range(WANDERS):
            turn = 10 ** rng.uniform(-1.3, -0.3) * rng.normal(size=self._size) / self._size**0.5
            if self._is_lost(direction + turn, (1 - gain) * radius):
                direction = (direction + turn) / np.linalg.norm(direction + turn)
                radius, gain = (1 - gain) * radius, 1.5 * gain
            else:
                gain = max(0.9 * gain, 1e-3)
        return direction, radius

    def _over_directions(self, direction: Array, radius: float) -> float:
        direction, radius = self._wander(direction, radius)
        radius = self._crossing(direction, radius, 0.01, 1e-3)

        def log_radius(u: Array, h: float) -> tuple[float, Array]:
            nonlocal direction, radius
            u, length = u / np.linalg.norm(u), np.linalg.norm(u)
            here = self._crossing(u, radius, 0.02, h * h)
            if here > 1.2 * radius:
                return float(np.log(here)), (u - direction) / length
            if here < radius:
                direction, radius = u, here
            beside = [self._crossing(u + e, here, h / 4, h * h) for e in h * np.eye(u.size)]
            return float(np.log(here)), np.log(np.array(beside) / here) / h / length

        # The slopes are differences over h, first coarse and then fine.
        for h in (2e-2, 1e-3):
            options = {"gtol": 2 * h, "maxfun": 25, "maxls": 4}
            search: Any = minimize
            search(log_radius, direction, args=(h,), jac=True, method="L-BFGS-B", options=options)
            radius = self._crossing(direction, radius, h * h, ACCURACY)
        return self._distance(direction, radius)


def _heading(angle: float) -> Array:
    return np.array([np.cos(angle), np.sin(angle)])


def recompute(name: str, starts: int = STARTS) -> common.Row:
    """Return a row of the table."""
    started, stated = time.process_time(), LIBRARY[name].margin
    search = Search(LIBRARY[name], starts)
    found = search.margin()
    work = {"runs": search.peer.runs, "seconds": round(time.process_time() - started, 1)}
    print(f"{name}: {found:.8g}", flush=True)
    return {
        "problem": name,
        "stated": stated,
        "SciPy": found,
        "ratio - 1": found / stated - 1,
    } | work


def run(out: common.Output) -> None:
    """Run the study."""
    names = ["smib", "allee_small", "box"] if out.quick else LIBRARY
    tasks = (delayed(recompute)(name, 1 if out.quick else STARTS) for name in names)
    out.table("references", Parallel(1 if out.quick else -1)(tasks))


if __name__ == "__main__":
    common.main(run, __doc__)
