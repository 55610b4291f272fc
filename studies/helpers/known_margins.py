"""Systems whose safety margin is known without simulating them, drawn at random."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.stats import ortho_group

import margins_casadi as mc
from studies.helpers import restatements, thresholds

Array = NDArray[np.float64]
GEOMETRIES = ("box", "mixed box", "inward quadric", "outward quadric")
DYNAMICS = {
    "phases": (thresholds.harvest, thresholds.equal_area),
    "oscillation": (thresholds.overshoot, thresholds.hopf),
    "limit cycles": (thresholds.unstable_cycle, thresholds.fold_of_cycles),
    "folds": (thresholds.hysteresis, thresholds.saturation),
    "free states": (thresholds.exchange, thresholds.phase_locking),
    "DAEs": (thresholds.collapse, thresholds.impasse),
}
FAMILIES = (*GEOMETRIES, *DYNAMICS, "bad scaling")


@dataclass(frozen=True)
class Draw:
    """A problem, its metric, and its exact margin."""

    family: str
    problem: mc.Problem
    metric: Array
    margin: float


def draw(seed: int, size: int | None = None, family: str | None = None) -> Draw:
    """Return the draw of a seed. Unless one is named, the families take turns.

    A geometry has 2 to 20 parameters, and the other families 2 to 6.
    """
    rng = np.random.default_rng(seed)
    family = family or FAMILIES[seed % len(FAMILIES)]
    m = size or int(rng.integers(2, 21 if family in GEOMETRIES else 7))
    root, nominal = _linear_map(rng, m), rng.normal(size=m)
    p = ca.SX.sym("p", m)
    # In these coordinates the metric is Euclidean and the nominal value is the origin.
    y = ca.DM(root) @ (p - ca.DM(nominal))
    if family not in GEOMETRIES:
        level, margin = _level(rng, y, rng.choice(GEOMETRIES[2:]))
        problem = _loaded(rng, family, ca.exp(ca.tanh(level - 1)), p=p, nominal=nominal)
        return Draw(family, problem, root.T @ root, margin)
    x, ode, initial, margin = (_box if "box" in family else _quadric)(rng, y, family)
    problem = mc.Problem(
        x=x, p=p, ode=ode, initial=initial, equilibrium=np.zeros(x.numel()), nominal=nominal
    )
    return Draw(family, problem, root.T @ root, margin)


def _loaded(rng: np.random.Generator, family: str, load: ca.SX, **parameters: Any) -> mc.Problem:
    """Return a system that recovers while `load` is below 1.

    Half of the DAEs, and all that are badly scaled, restate a system of another family.
    """
    is_restated = family == "bad scaling" or (family == "DAEs" and rng.random() < 0.5)
    choices = [it for key, pair in DYNAMICS.items() for it in pair if is_restated or key == family]
    problem = mc.Problem(**choices[rng.integers(len(choices))](rng, load), **parameters)
    if family == "bad scaling":
        problem = restatements.rescaled(restatements.shifted(problem, rng), rng)
        return restatements.with_bystander(problem, rng)
    return restatements.as_dae(problem, rng) if is_restated else problem


def _linear_map(rng: np.random.Generator, m: int) -> Array:
    left, right = (ortho_group.rvs(m, random_state=rng) for _ in range(2))
    return np.asarray(left @ np.diag(np.exp(rng.uniform(-1, 1, m))) @ right)


def _box(rng: np.random.Generator, y: ca.SX, family: str) -> tuple[ca.SX, ca.SX, ca.SX, float]:
    """Return cubics u' = r (u^3 - u), which recover for |u| < 1, from an affine map of y."""
    m = y.numel()
    faces, start = _linear_map(rng, m), rng.uniform(-0.7, 0.7, m)
    margin = float(((1 - np.abs(start)) / np.linalg.norm(faces, axis=1)).min())
    # Mixing the states as well hides the faces from the rows of the sensitivity matrix.
    mixing = _linear_map(rng, m) if family == "mixed box" else np.eye(m)
    x = ca.SX.sym("x", m)
    u = ca.DM(np.linalg.inv(mixing)) @ x
    ode = ca.DM(mixing) @ (ca.DM(rng.uniform(0.5, 2, m)) * (u**3 - u))
    return x, ode, ca.DM(mixing) @ (ca.DM(start) + ca.DM(faces) @ y), margin


def _quadric(rng: np.random.Generator, y: ca.SX, family: str) -> tuple[ca.SX, ca.SX, ca.SX, float]:
    """Return u' = u^2 - u, which recovers for u < 1, from a quadratic function of y."""
    level, margin = _level(rng, y, family)
    x = ca.SX.sym("x", 2)
    ode = ca.vertcat(x[0] ** 2 - x[0], -rng.uniform(0.5, 2) * x[1])
    return x, ode, ca.vertcat(level, y[0]), margin


def _level(rng: np.random.Generator, y: ca.SX, family: str) -> tuple[ca.SX, float]:
    """Return a quadratic function of y, and the least distance at which it is 1."""
    m = y.numel()
    curvature = rng.uniform(0.1, 3, m) * (1 if family == "inward quadric" else -1)
    slope, start = rng.normal(size=m), rng.uniform(-0.5, 0.5)
    if family == "outward quadric":
        # The lost set is an ellipsoid, which must not be empty, nor too small to be met.
        curvature[0] = 0
        curvature, slope[0] = curvature / m, np.copysign(1 + abs(slope[0]), slope[0])
    v = ca.DM(ortho_group.rvs(m, random_state=rng)) @ y

    def closest(multiplier: float) -> Array:
        return np.asarray(multiplier * slope / (1 - 2 * multiplier * curvature))

    def excess(multiplier: float) -> float:
        at = closest(multiplier)
        return float(start + slope @ at + curvature @ at**2 - 1)

    # The global minimum is the stationary point at which the Lagrangian is convex.
    top = (1 - 1e-13) / (2 * curvature.max()) if curvature.max() > 0 else 1e6
    margin = float(np.linalg.norm(closest(brentq(excess, 0, top, xtol=1e-15, rtol=1e-14))))
    return start + ca.dot(ca.DM(slope), v) + ca.dot(ca.DM(curvature), v**2), margin
