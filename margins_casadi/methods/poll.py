"""Looks to the sides of a stationary point for a nearer one, since it may be no minimum."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from margins_casadi._checks import Array, Mask
from margins_casadi.boundary.bracket import Bracket, Crossing
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.ray import sliding
from margins_casadi.boundary.space import Space, generic_direction, unit

# In radians: wide enough for a curvature to outweigh tol, and narrow enough to stay on one face.
_WIDE_TILT = 0.1
# A narrow tilt adds nothing unless it is below this.
_NARROW_TILT = _WIDE_TILT / 2
# The runs are this many times tol inside the point, so that its own error cannot lose them; but
# no less than the second, which would take a tight integrator.
_DEPTH, _LEAST_DEPTH = 3.0, 3e-5
# With a switch in the model, the normal is tested in up to this many directions.
_MOST_TESTED = 8
# Curvatures that agree to this are equal.
_TIE = 1e-3


def poll(oracle: Oracle, p: Array, normal: Array, free: Mask, hessian: Array) -> Crossing | None:
    """Return a crossing beside `p` that is nearer, if one of a few tilted rays has one.

    Only the `free` parameters are tilted. A wide tilt goes where the whitened `hessian` says
    that the distance curves least. A narrow one shows a slope that a wrong normal has hidden.
    """
    space, runs = oracle.space, oracle.runs
    tangents = null_space(np.vstack([space.whiten_normal(normal), space.inverse_cholesky[~free]]))
    if not tangents.size:
        return None
    depth, distance = max(_DEPTH * oracle.tol, _LEAST_DEPTH), space.distance(p)
    tilts = [_WIDE_TILT * _flattest(space, tangents, hessian)]
    narrow = 2 * depth**0.5  # a slope that would cost the margin this depth shows at this tilt
    if narrow < _NARROW_TILT:
        count = min(tangents.shape[1], _MOST_TESTED if runs.simulator.model.may_jump else 1)
        mixed = np.random.default_rng(0).standard_normal((tangents.shape[1], count))
        tilts += list(narrow * (tangents @ np.linalg.qr(mixed)[0]).T)
    radial, rtol = unit(space.whitened(p)), runs.rtol_for(10 * depth * distance, p)
    for tilt in (side * tilt for tilt in tilts for side in (1, -1)):
        bracket = Bracket(runs, sliding(space, space.unwhiten(radial + tilt)))
        s = bracket.path.reach(space, distance * (1 - depth))
        if bracket.probe(s, rtol).lost and bracket.enclose(s, 10 * depth * s, rtol, s):
            crossing = bracket.narrow_relative(depth / 3)
            if crossing.is_lost:
                return crossing
    return None


def _flattest(space: Space, tangents: Array, hessian: Array) -> Array:
    """Return the tangent of least curvature; among equals, one that no symmetry singles out."""
    mix = tangents.T @ generic_direction(space.m, 2)
    _, vectors = np.linalg.eigh(tangents.T @ hessian @ tangents - _TIE * np.outer(mix, mix))
    return np.asarray(tangents @ vectors[:, 0])
