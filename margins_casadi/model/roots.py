"""Many roots of scalar functions at once, each within a bracket of its own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from margins_casadi._checks import Array

# So many halvings bring any bracket down to rounding error.
_MOST_HALVINGS = 60


def roots(
    function: Callable[[Array], Array],
    lower: tuple[Array, Array],
    upper: tuple[Array, Array],
    accuracy: Array,
) -> Array:
    """Return where each entry of a function changes sign, given its places and values at the ends.

    Most entries are linear, and one secant finds those. The others are bisected, since no
    interpolation helps at a root of high order, or of a function that saturates.
    """
    (left, at_left), (right, at_right) = lower, upper
    secant = left + (right - left) * np.nan_to_num(at_left / (at_left - at_right))
    trials = [secant - accuracy / 2, secant + accuracy / 2]
    for _ in range(_MOST_HALVINGS):
        trial = np.clip(trials.pop(), left, right) if trials else (left + right) / 2
        is_before = np.sign(function(trial)) == np.sign(at_left)
        left, right = np.where(is_before, trial, left), np.where(is_before, right, trial)
        if (right - left <= 2 * accuracy).all():
            break
    return np.asarray((left + right) / 2)
