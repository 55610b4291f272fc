"""The minima of evenly sampled functions, between the samples, and whether they may be negative."""

from __future__ import annotations

from typing import Any

import numpy as np

from margins_casadi._checks import Array, Mask

# A parabola dips an eighth of its second difference. This many allow for sharper peaks.
_DIP = 2.0
# The polynomial through the samples at these offsets is evaluated at those.
_STENCIL, _OFFSETS = np.arange(-3, 4), np.linspace(-1, 1, 129)
_INTERPOLATION = np.vander(_OFFSETS, _STENCIL.size) @ np.linalg.inv(np.vander(_STENCIL))
_HIGHEST_DIFFERENCE = np.diff(np.eye(_STENCIL.size), _STENCIL.size - 1, axis=0)[0]


class Minima:
    """The local minima of some columns, among their first `inside` rows.

    `doubtful` marks the rows near which a column might dip below zero. Where a minimum is smooth
    and surely positive, `values` has it in place of the sample, and `offsets` its distance in rows.
    """

    def __init__(self, samples: Array, inside: int) -> None:
        self.values = samples[:inside].copy()
        self.offsets = np.zeros(self.values.shape)
        self.doubtful: Mask = np.zeros(self.values.shape, dtype=bool)
        if not (bends := np.abs(np.diff(samples, 2, axis=0))).size:
            return
        bends = np.concatenate([bends[:1], bends, bends[-1:]])
        is_low = samples < _DIP * bends
        is_low[1:] &= samples[1:] <= samples[:-1]
        is_low[:-1] &= samples[:-1] <= samples[1:]
        self.doubtful = is_low[:inside]
        rows, columns = np.nonzero(self.doubtful)
        is_inner = (rows + _STENCIL[0] >= 0) & (rows + _STENCIL[-1] < len(samples))
        if is_inner.any():
            self._interpolate(samples, bends, rows[is_inner], columns[is_inner])

    def _interpolate(self, samples: Array, bends: Array, rows: Any, columns: Any) -> None:
        near = samples[rows + _STENCIL[:, None], columns]
        curves = _INTERPOLATION @ near
        # At a kink the highest difference is some eight second ones, so the doubt remains.
        errors = np.abs(_HIGHEST_DIFFERENCE @ near) / 2 + bends[rows, columns] / _OFFSETS.size**2
        is_positive = curves.min(axis=0) > errors
        where = rows[is_positive], columns[is_positive]
        self.doubtful[where], self.values[where] = False, curves.min(axis=0)[is_positive]
        self.offsets[where] = _OFFSETS[curves.argmin(axis=0)][is_positive]


def doubtful(samples: Array, inside: int) -> Mask:
    """Return `Minima.doubtful`."""
    return Minima(samples, inside).doubtful
