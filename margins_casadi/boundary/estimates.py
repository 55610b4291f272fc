"""Guesses where the boundary is from the runs on one side of it, to beat bisection.

A run at distance d beyond the boundary stays by the saddle for a time -log(d) / rate, so three
losses place the boundary. A run that grazes a limit has slack in proportion to d, so two do.
Losses are the cheap runs, since they end early.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.optimize import brentq

from margins_casadi.verdicts.run import Run

# The two estimates have this many unknowns, and need a run for each.
_DWELL_RUNS, _SLACK_RUNS = 3, 2
# The boundary is sought down to this natural logarithm of the bracket, which is rounding error.
_DEEPEST = 30
# After more estimates than this have misled, only bisection is used.
_MOST_MISSES = 3
# In widths: a bracket this narrow needs one more bisection at most, and an estimate this near its
# own side can be passed by the last run.
_NEARLY_DONE, _WITHIN_REACH = 2.0, 0.7
# A run goes this share of the way to an estimate, and the last that share of a width.
_APPROACH, _LAST_RUN = 0.88, 0.98


def from_dwell_times(runs: Mapping[float, Run], low: float) -> float | None:
    """Estimate the boundary from when the three nearest losses happened."""
    places = sorted(s for s, run in runs.items() if run.lost)[:_DWELL_RUNS]
    if len(places) < _DWELL_RUNS:
        return None
    times = [runs[s].verdict.time for s in places]
    if not times[0] > times[1] > times[2] > 0:
        return None
    ratio, offsets = (times[0] - times[1]) / (times[1] - times[2]), np.array(places) - places[0]

    def mismatch(log_gap: float) -> float:
        logs = np.log(offsets + np.exp(log_gap))
        return float((logs[1] - logs[0]) - ratio * (logs[2] - logs[1]))

    widest = np.log(places[0] - low)
    if not mismatch(widest - _DEEPEST) > 0 > mismatch(widest):
        return None
    return float(places[0] - np.exp(brentq(mismatch, widest - _DEEPEST, widest, xtol=1e-3)))


def from_slack(runs: Mapping[float, Run], low: float, high: float) -> float | None:
    """Estimate the boundary from how closely the two nearest recoveries came to a limit."""
    places = sorted(s for s in runs if s <= low)[-_SLACK_RUNS:]
    found = [approach for s in places if (approach := runs[s].approach) is not None]
    if len(found) < _SLACK_RUNS or not found[1].slack < found[0].slack:
        return None
    guess = low + (low - places[0]) * found[1].slack / (found[0].slack - found[1].slack)
    return guess if low <= guess < high else None


class Guide:
    """Chooses each next place in a bracket. An estimate that misled is followed by bisection."""

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._misses = 0

    def next(self, runs: Mapping[float, Run], low: float, high: float, width: float) -> float:
        """Return a place strictly between `low` and `high`."""
        middle = (low + high) / 2
        grazing = from_slack(runs, low, high)
        guess = from_dwell_times(runs, low) if grazing is None else grazing
        last, self._last = self._last, None
        if last is not None and (guess is None or abs(guess - last[0]) > last[1]):
            self._misses += 1
            return middle
        if guess is None or self._misses > _MOST_MISSES or high - low < _NEARLY_DONE * width:
            return middle
        near, side = (high, -1) if grazing is None else (low, 1)
        gap = abs(guess - near)
        self._last = guess, 0.5 * gap
        # Stay on the side that gave the estimate, until one run on the other ends the search.
        advance = _APPROACH * gap
        if gap < _WITHIN_REACH * width:
            advance, self._last = _LAST_RUN * width, (np.inf, 0.0)
        s = near + side * advance
        return s if low < s < high else middle
