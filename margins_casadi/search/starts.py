"""Directions in which to look for the boundary, as unit vectors in round coordinates."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.flow.derivatives import DerivativeError, forward_sensitivities
from margins_casadi.flow.run import Run
from margins_casadi.search.context import Context
from margins_casadi.search.normal import output_gradient, slack_gradient
from margins_casadi.search.space import generic, unit

_MOST_ROWS = 24
# Directions closer than this cosine count as one.
SAME = 0.97


def worsening(context: Context, nominal: Run) -> tuple[Array, float]:
    """Return the direction that most enlarges the nominal response, by one adjoint solve.

    With it comes the distance at which the response would double, or its slack be spent.
    """
    flow, space, nx = context.flow, context.space, context.flow.model.nx
    deviation = (nominal.states - nominal.operating.home)[:, :nx]
    if space.m == 1:
        return np.ones(1), np.inf
    try:
        with context.accounted("sensitivities"), np.errstate(all="ignore"):
            if nominal.approach is not None:
                early = nominal.approach
                gradient = -slack_gradient(flow, nominal, early.time, early.index)
                size = early.slack
            else:
                sizes = np.maximum(
                    np.abs(deviation).max(axis=0), 1e-3 * nominal.legs[-1].scale[:nx]
                )
                shares = deviation / sizes
                row = int(np.argmax((shares**2).sum(axis=1)))
                size = float(shares[row] @ shares[row])
                seed = (shares[row] if size > 1e-6 else generic(nx, 0)) / sizes
                seed = np.r_[seed, np.zeros(flow.model.nz)]
                gradient = output_gradient(flow, nominal, float(nominal.t[row]), seed)
                # A moving equilibrium is no worse a response.
                gradient = gradient - flow.model.pull_back(nominal.operating, home=seed)
    except (DerivativeError, np.linalg.LinAlgError):
        gradient = np.zeros(space.m)
    slope = float(np.linalg.norm(space.unround.T @ gradient))
    if not 0 < slope < np.inf:
        return generic(space.m, 0), np.inf
    return space.round_normal(gradient), size / slope if size > 1e-6 else np.inf


def single_parameters(context: Context) -> list[Array]:
    """Return each parameter's own direction."""
    return [unit(column) for column in context.space.root.T]


def from_sensitivities(context: Context, nominal: Run) -> list[Array]:
    """Return the leading singular directions, and those that push single states or modes most."""
    flow, space, nx = context.flow, context.space, context.flow.model.nx
    if space.m == 1:
        return []
    try:
        with context.accounted("sensitivities"), np.errstate(all="ignore"):
            early = min(nominal.t[-1], flow.pace.length)
            found = forward_sensitivities(flow, nominal, early)[:, :nx] @ space.unround
    except (DerivativeError, np.linalg.LinAlgError):
        return []
    scaled = found / np.maximum(np.abs(found).max(axis=(0, 2), keepdims=True), 1e-300)
    _, values, leading = np.linalg.svd(scaled[::4].reshape(-1, space.m), full_matrices=False)
    directions = list(leading[:4][values[:4] > 1e-6 * values[0]])
    start = found[0] if found[0].any() else found[-1]
    weight = np.linalg.norm(start, axis=1) / nominal.legs[-1].scale[:nx]
    directions += distinct(list(start[np.argsort(-weight)]))[:_MOST_ROWS]
    if nx <= 2 * _MOST_ROWS and flow.model.settles:
        point = nominal.operating
        modes = flow.model.linearise(flow.model.after, point.home, point.q).real_modes()
        directions += distinct(list(modes @ start))[:_MOST_ROWS]
    return directions


def distinct(directions: list[Array]) -> list[Array]:
    """Drop the directions that are zero, or along an earlier one in either sense."""
    kept: list[Array] = []
    for direction in map(unit, directions):
        if direction.any() and (not kept or np.abs(np.array(kept) @ direction).max() < SAME):
            kept.append(direction)
    return kept


def unexplored(normals: list[Array], size: int) -> Array | None:
    """Return a direction parallel to all the faces found so far, which must meet another."""
    _, values, basis = np.linalg.svd(np.array(normals))
    rest = basis[np.count_nonzero(values > 0.03) :]
    return unit(rest.T @ (rest @ generic(size, len(normals)))) if len(rest) else None
