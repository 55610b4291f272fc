"""The minima of evenly sampled functions, between the samples, and whether they may be negative."""

from __future__ import annotations

from typing import Any

import numpy as np

from margins_casadi._checks import Array, Mask


class Minima:
    """The local minima of some columns, among their first `inside` rows.

    `doubtful` marks the rows near which a column might dip below zero. Where a minimum is smooth
    and surely positive, `values` has it in place of the sample, and `offsets` its distance in rows.

    Attributes
    ----------
    dip : float
        A minimum is doubtful if its sample is below this multiple of the second difference. A
        parabola falls below its samples by at most 1/8 of that, and a sharper peak by more.
    stencil : ndarray
        The rows, counted from a minimum, through which a polynomial is interpolated.
    grid : ndarray
        The offsets at which that polynomial is evaluated.
    """

    dip = 2.0
    stencil = np.arange(-3, 4)
    grid = np.linspace(-1, 1, 129)
    _interpolation = np.vander(grid, stencil.size) @ np.linalg.inv(np.vander(stencil))

    def __init__(self, samples: Array, inside: int) -> None:
        self.values = samples[:inside].copy()
        self.offsets = np.zeros(self.values.shape)
        self.doubtful: Mask = np.zeros(self.values.shape, dtype=bool)
        if not (curvatures := np.abs(np.diff(samples, 2, axis=0))).size:
            return
        curvatures = np.concatenate([curvatures[:1], curvatures, curvatures[-1:]])
        is_low = samples < self.dip * curvatures
        is_low[1:] &= samples[1:] <= samples[:-1]
        is_low[:-1] &= samples[:-1] <= samples[1:]
        self.doubtful = is_low[:inside]
        rows, columns = np.nonzero(self.doubtful)
        is_inner = (rows + self.stencil[0] >= 0) & (rows + self.stencil[-1] < len(samples))
        if is_inner.any():
            self._interpolate(samples, curvatures, rows[is_inner], columns[is_inner])

    def _interpolate(self, samples: Array, curvatures: Array, rows: Any, columns: Any) -> None:
        near = samples[rows + self.stencil[:, None], columns]
        curves = self._interpolation @ near
        # The highest difference estimates the error. At a kink it is large, so the doubt remains.
        errors = np.abs(np.diff(near, len(near) - 1, axis=0)[0]) / 2
        errors += curvatures[rows, columns] / self.grid.size**2
        is_positive = curves.min(axis=0) > errors
        where = rows[is_positive], columns[is_positive]
        self.doubtful[where], self.values[where] = False, curves.min(axis=0)[is_positive]
        self.offsets[where] = self.grid[curves.argmin(axis=0)][is_positive]


def doubtful(samples: Array, inside: int) -> Mask:
    """Return `Minima.doubtful`."""
    return Minima(samples, inside).doubtful
