"""Looks for a loss on a path between runs that recovered."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.boundary.bracket import Bracket, Path
from margins_casadi.boundary.runs import Runs
from margins_casadi.simulation.run import Run

# A scan leaves no gap wider than this share of the way, unless it is told another.
_GAP = 1 / 8
# A change below this share of a value is rounding error, and no turn.
_ROUNDING = 1e-10
# What bends less than this, as a parabola does, is wide enough for the even scan.
_LEAST_SHARPNESS = 1e-3
# A peak of the score counts if it stands out by this share of the highest: loose runs blur less.
_LEAST_PEAK = 0.01
# A peak is followed until it is this narrow, for its distance; a gap narrower still is missed.
_NARROWEST_PEAK = 1e-3
# Each run of the scan for layers is this many times nearer to the boundary than the last.
_LAYER_RATIO = 2.0
# Peaks are followed for at most this many rounds.
_MOST_ROUNDS = 8
# Where there are limits, the distance strayed has this weight beside the slack that is spent.
_STRAYING = 0.1
# The model's dependence on the path is sampled at so many places, and its sharpest turns are run.
_PLACES, _MOST_TURNS = 161, 12
# A loss is believed once a run with this much more accuracy agrees.
_RECHECK = 1000
# The boundary is too tangled if this many answers in turn have a lost value nearer still.
MOST_RECHECKS = 12


def scan(bracket: Bracket, until: float, *, gap: float = _GAP) -> bool:
    """Look for a loss before `until`; say if there is one.

    The runs leave no `gap` wider than that share of the way, and include the places where the
    model's dependence on the path turns round. Then come the peaks of `scan_peaks`.
    """
    known = sorted({0.0, until, *(s for s in bracket.probes if s <= until)})
    for left, right in pairwise(known):
        parts = int(np.ceil((right - left) / (gap * until) - 1e-6))
        between = np.linspace(left, right, parts + 1)[1:-1]
        if any(_fails(bracket, float(s), until) for s in between):
            return True
    if any(_fails(bracket, s, until) for s in _turning_points(bracket, until)):
        return True
    return scan_peaks(bracket, until)


def scan_peaks(bracket: Bracket, until: float) -> bool:
    """Look for a loss about each peak of the `deviation_score`; say if there is one.

    Runs deviate more as they near a boundary, so a peak can mark a gap that was stepped over.
    """
    for _ in range(_MOST_ROUNDS):
        places = sorted(s for s in bracket.probes if s <= until)
        score = deviation_score([bracket.probes[s] for s in places])
        peaks = [
            i
            for i in range(1, len(places) - 1)
            if score[i] >= max(score[i - 1], score[i + 1])
            and score[i] - min(score[i - 1], score[i + 1]) > _LEAST_PEAK * score.max()
            and places[i + 1] - places[i - 1] > _NARROWEST_PEAK * places[i]
        ]
        for i in sorted(peaks, key=lambda i: -score[i])[:2]:
            if any(_fails(bracket, (places[i] + places[j]) / 2, until) for j in (i - 1, i + 1)):
                return True
        if not peaks:
            break
    return False


def scan_layers(bracket: Bracket, until: float, inside: Run, outside: Run) -> bool:
    """Look for a loss just before the confirmed sides of a limit at `until`; say if there is one.

    The slack left `inside` shows over what length a run regains all of it. Where that is shorter
    than the even scan sees, as in a chaotic flow, lost layers can lie at any depth in between.
    """
    if outside.verdict.cause != "limit" or inside.approach is None:
        return False
    space, distance = bracket.space, bracket.space.distance(inside.p)
    width = space.length(outside.p - inside.p)
    regained = width * max(1, 0.5 / max(inside.approach.share, SMALLEST))
    depth = _GAP / _LAYER_RATIO
    while depth * distance > regained:
        s, rtol = (1 - depth) * until, bracket.runs.rtol_for(depth * distance, inside.p)
        if not bracket.probe(s, rtol).recovered and not bracket.probe(s, inside.rtol).recovered:
            return True
        depth /= _LAYER_RATIO
    return False


def scan_answer(runs: Runs, inside: Run, outside: Run) -> Bracket | None:
    """Scan the ray to an answer's two sides, and return it if some run on it does not recover."""
    bracket = Bracket(runs, Path.through(runs.space, inside.p), runs.nominal)
    bracket.probes[1.0] = inside
    return bracket if scan(bracket, 1.0) or scan_layers(bracket, 1.0, inside, outside) else None


def deviation_score(runs: list[Run]) -> Array:
    """Score how far each recovering run strayed, or how near it came to a limit, among them."""
    areas = np.array([run.area for run in runs])
    score = (areas / np.maximum(areas.max(axis=0), SMALLEST)).mean(axis=1)
    if runs[0].approach is None:
        return np.asarray(score)
    spent = [1 - run.approach.share if run.approach else 0.0 for run in runs]
    return np.asarray(spent + _STRAYING * score)


def _turning_points(bracket: Bracket, until: float) -> list[float]:
    """Return where the initial state, a duration or a rate of change has a sharp extremum."""
    places, model = np.linspace(0, until, _PLACES), bracket.runs.simulator.model
    values = np.array([model.signature(bracket.path.at(s)) for s in places])
    values = values[:, np.isfinite(values).all(axis=0)]
    slopes = np.diff(values, axis=0)
    slopes[np.abs(slopes) <= _ROUNDING * np.abs(values).max(axis=0)] = 0
    turns = (slopes[:-1] * slopes[1:] < 0) * np.abs(np.diff(slopes, axis=0))
    sharpness = (turns / (np.ptp(values, axis=0) + SMALLEST)).max(axis=1, initial=0)
    sharpest = np.argsort(-sharpness)[:_MOST_TURNS]
    return [float(places[i + 1]) for i in sharpest if sharpness[i] > _LEAST_SHARPNESS]


def _fails(bracket: Bracket, s: float, until: float) -> bool:
    # A loose run may misjudge a value that is close to the boundary.
    rtol = bracket.runs.loose_rtol(bracket.path.at(until))
    return not bracket.probe(s, rtol).recovered and not bracket.probe(s, rtol / _RECHECK).recovered
