"""Looks to the sides of a stationary point for a nearer one, since it may be no minimum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from margins_casadi._checks import Array, Mask
from margins_casadi.boundary.bracket import Bracket, Crossing, Path
from margins_casadi.boundary.norm import unit
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.space import generic_direction


@dataclass(frozen=True)
class Poll:
    """The poll step of a direct search: one run on each of a few tilted rays, just inside a point.

    A wide tilt tests the curvature, and narrow ones a slope that a wrong normal has hidden.

    Attributes
    ----------
    tilt : float
        The wide angle: enough for a curvature to outweigh tol, and little enough to stay on a face.
    min_depth : float
        The runs are 3 tol inside the point, clear of its own error, but at least this fraction of
        its distance, since less would take a tight integrator.
    max_tangents : int
        If the equations may jump, so many tangents get a narrow tilt, and not just one.
    tie : float
        Curvatures that agree to this are equal.
    """

    _oracle: Oracle
    tilt: float = 0.1
    min_depth: float = 3e-5
    max_tangents: int = 8
    tie: float = 1e-3

    def nearer(self, p: Array, normal: Array, free: Mask, hessian: Array) -> Crossing | None:
        """Return a crossing beside `p` that is nearer, by tilting the `free` parameters."""
        oracle, space, norm = self._oracle, self._oracle.space, self._oracle.norm
        held = norm.whiten_gradient(np.eye(space.m)[~free])
        tangents = null_space(np.vstack([norm.whiten_normal(normal), held]))
        if not tangents.size:
            return None
        depth, distance = max(3 * oracle.tol, self.min_depth), space.distance(p)
        # The tangent in which the whitened Hessian is least; among equals, a generic one.
        mix = tangents.T @ generic_direction(space.m, 2)
        reduced = tangents.T @ hessian @ tangents - self.tie * np.outer(mix, mix)
        tilts = [self.tilt * tangents @ np.linalg.eigh(reduced)[1][:, 0]]
        narrow = 2 * depth**0.5  # a slope that would cost the margin this depth shows at this tilt
        if narrow < self.tilt / 2:
            count = min(tangents.shape[1], self.max_tangents if oracle.may_jump else 1)
            mixed = np.random.default_rng(0).standard_normal((tangents.shape[1], count))
            tilts += list(narrow * (tangents @ np.linalg.qr(mixed)[0]).T)
        radial, rtol = unit(space.whitened(p)), oracle.rtol_for(10 * depth * distance, p)
        ways = [norm.unwhiten(radial + side * tilt) for tilt in tilts for side in (1, -1)]
        rays = [oracle.bracket(Path.ray(space, way)) for way in ways]
        places = [(ray, ray.place(distance * (1 - depth))) for ray in rays]
        Bracket.probe_all(places, rtol)
        for ray, s in places:
            is_enclosed = ray.probes[s].lost and ray.enclose(s, 10 * depth * s, rtol, s)
            if is_enclosed and (crossing := ray.narrow_relative(depth / 3)).is_lost:
                return crossing
        return None
