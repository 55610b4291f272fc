"""Looks for a loss on a path between runs that recovered."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.boundary.bracket import Bracket, Path
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.verdicts.run import Run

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
# Each run of the scan for layers is this many times nearer to the boundary than the last; or, once
# layers have been seen, that many. The test for them makes so many runs.
_LAYER_RATIO, _DENSE_RATIO, _LAYER_TESTS = 2.0, 1.25, 5
# An autonomous flow needs this many states to be chaotic.
_CHAOTIC = 3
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
_LAYERS = (
    "lost and recovering values interleave near the boundary, so a thin lost layer nearer in may "
    "have been missed"
)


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


def interleaves(bracket: Bracket, until: float) -> bool:
    """Say whether some values just beyond a boundary at `until` recover, and note any layers.

    A smooth autonomous flow in the plane has no such layers, by Poincaré and Bendixson.
    """
    runs, space, p = bracket.runs, bracket.space, bracket.path.at(until)
    if runs.simulator.model.nx < _CHAOTIC and not runs.simulator.hybrids:
        return False
    fates = []
    for depth in _GAP / (1 + _LAYER_RATIO) ** np.arange(_LAYER_TESTS):
        if depth > 2 * runs.budget.limits.tol and (s := (1 + depth) * until) <= bracket.path.end:
            rtol = runs.rtol_for(depth * space.distance(p), p)
            fates.append(runs.run(bracket.path.at(s), rtol).recovered)
    # The far side of a single island is no layer.
    if fates != sorted(fates, reverse=True):
        runs.note(_LAYERS)
    return any(fates)


def scan_layers(bracket: Bracket, until: float, inside: Run, outside: Run) -> bool:
    """Look for a loss just before the confirmed sides at `until`; say if there is one.

    In a chaotic flow, lost layers can lie at any depth. They are looked for if values beyond the
    boundary `interleaves`, or as deep as it takes a run to regain all of the slack of a limit.
    """
    runs, distance = bracket.runs, bracket.space.distance(inside.p)
    finest, ratio = bracket.space.length(outside.p - inside.p), _LAYER_RATIO
    if outside.has_motion and interleaves(bracket, until):
        ratio = _DENSE_RATIO
    elif outside.verdict.cause == "limit" and inside.approach is not None:
        finest *= max(1, 0.5 / max(inside.approach.share, SMALLEST))
    else:
        return False
    depth = _GAP / _LAYER_RATIO if ratio == _LAYER_RATIO else 2 * _GAP
    while depth * distance > finest:
        s, rtol = (1 - depth) * until, runs.rtol_for(depth * distance, inside.p)
        if not bracket.probe(s, rtol).recovered and not bracket.probe(s, inside.rtol).recovered:
            return True
        depth /= ratio
    return False


def scan_answer(runs: Evaluator, inside: Run, outside: Run) -> Bracket | None:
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
