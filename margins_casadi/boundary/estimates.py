"""Estimates where the boundary is from the runs on one side of it, to beat bisection.

A run at distance d beyond the boundary stays by the saddle for a time c - log(d) / rate, so three
losses place the boundary. A run that grazes a limit has slack in proportion to d, so two
recoveries do. Losses are the cheap runs, since they end early.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.optimize import brentq

from margins_casadi.numerics.functions import ABOVE_ROUNDING, EPSILON
from margins_casadi.verdicts.run import Run


def from_dwell_times(runs: Mapping[float, Run], low: float) -> float | None:
    """Estimate the boundary from when the three nearest losses happened."""
    match sorted(s for s, run in runs.items() if run.lost):
        case [first, second, third, *_]:
            times = [runs[s].verdict.time for s in (first, second, third)]
        case _:
            return None
    if not times[0] > times[1] > times[2] > 0:
        return None
    ratio = (times[0] - times[1]) / (times[1] - times[2])

    def mismatch(log_gap: float) -> float:
        logs = np.log(np.array([0, second - first, third - first]) + np.exp(log_gap))
        return float((logs[1] - logs[0]) - ratio * (logs[2] - logs[1]))

    least, most = np.log(first - low) + np.log([ABOVE_ROUNDING * EPSILON, 1])
    if not mismatch(least) > 0 > mismatch(most):
        return None
    return float(first - np.exp(brentq(mismatch, least, most)))


def from_slack(runs: Mapping[float, Run], low: float, high: float) -> float | None:
    """Estimate the boundary by a secant through the slacks of the two nearest recoveries."""
    before = max((s for s in runs if s < low), default=None)
    if before is None or not (far := runs[before].approach) or not (near := runs[low].approach):
        return None
    if not near.slack < far.slack:
        return None
    guess = low + (low - before) * near.slack / (far.slack - near.slack)
    return guess if low <= guess < high else None


class Guide:
    """Chooses each next place in a bracket. An estimate that misled is followed by bisection.

    Attributes
    ----------
    error : float
        The error expected of an estimate, relative to its distance from the runs that gave it.
    """

    error = 0.12

    def __init__(self) -> None:
        # The last estimate, and by how much the next may differ from it.
        self._last: tuple[float, float] | None = None

    def next(self, runs: Mapping[float, Run], low: float, high: float, width: float) -> float:
        """Return a place between `low` and `high`, for a bracket that is to be `width` wide."""
        middle = (low + high) / 2
        grazing = from_slack(runs, low, high)
        guess = from_dwell_times(runs, low) if grazing is None else grazing
        last, self._last = self._last, None
        if last is not None and (guess is None or abs(guess - last[0]) > last[1]):
            return middle
        if guess is None or (high - low) / 2 < width:
            return middle
        near, side = (high, -1) if grazing is None else (low, 1)
        gap = abs(guess - near)
        # Stay on the side that gave the estimate, until one run on the other ends the search.
        advance, self._last = (1 - self.error) * gap, (guess, gap / 2)
        if (1 + self.error) * gap < (1 - self.error) * width:
            advance, self._last = (1 - self.error) * width, (np.inf, 0.0)
        s = near + side * advance
        return s if low < s < high else middle
