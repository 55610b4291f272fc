"""The test that a lightly damped oscillation decays all the way to rest.

Near a focus the amplitude obeys the normal form r' / r = a + b r^k + ..., where a is the real
part of the eigenvalue, and k is 2, or 1 with quadratic drag (Guckenheimer and Holmes, Nonlinear
Oscillations, Dynamical Systems, and Bifurcations of Vector Fields, 1983, section 3.4). If r' / r is
negative in that range and a is too, there is no periodic orbit further in.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class NormalFormTest:
    """Tests measured rates of decay against the normal form.

    Attributes
    ----------
    radius : float
        It may hold below this fraction of the excursion.
    tolerance : float
        The relative error of a rate, and of the exponent k.
    """

    radius: float = 0.03
    tolerance: float = 0.3

    def fits(self, rates: Sequence[tuple[float, float]], linear: float) -> bool:
        """Say whether the last three pairs (r, r' / r) tend to the `linear` rate, as r falls."""
        if len(rates) <= 2:
            return False
        amplitudes, values = np.array(rates[-3:]).T
        if not (values < 0).all() or not (np.diff(amplitudes) < 0).all():
            return False
        excess = values - linear
        if (np.abs(excess) < self.tolerance * abs(linear)).all():
            return True
        orders = np.log(excess[1:] / excess[:-1]) / np.diff(np.log(amplitudes))
        return bool(((1 - self.tolerance < orders) & (orders < 2 + self.tolerance)).all())
