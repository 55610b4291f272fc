"""Looks for a loss on a path between runs that recovered."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from margins_casadi._checks import SMALLEST, Array
from margins_casadi.boundary.bracket import Bracket, Path
from margins_casadi.boundary.candidate import Face
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import DEFAULT_RTOL
from margins_casadi.verdicts.verdict import LimitCrossing


@dataclass(frozen=True)
class Scanner:
    """Each scan looks before the place `until` of a bracket, and says whether it found a loss.

    Attributes
    ----------
    spacing : float
        The widest gap between runs, as a fraction of the way.
    samples, max_extrema : int
        The model's coefficients are sampled at so many places, and so many extrema are simulated.
    prominence : float
        A peak of the deviation counts if it stands out by this fraction of the highest.
    resolution : float
        The relative width to which such a peak is refined. A narrower gap is missed.
    area_weight : float
        Where there are limits, the weight in the deviation of the area, beside the slack spent.
    layer_tests : int
        The runs beyond a boundary that test for layers.
    layer_ratio : float
        The ratio of successive depths before a boundary that has layers.
    max_restarts : int
        A search gives up if so many of its answers in turn have a loss nearer still.
    """

    _evaluator: Evaluator
    spacing: float = 1 / 8
    samples: int = 161
    max_extrema: int = 12
    prominence: float = 0.01
    resolution: float = 1e-3
    area_weight: float = 0.1
    layer_tests: int = 5
    layer_ratio: float = 1.25
    max_restarts: int = 12

    def scan(self, bracket: Bracket, until: float, spacing: float | None = None) -> bool:
        """Simulate evenly, at the sharp extrema of the model's coefficients, and about `peaks`."""
        known, even = sorted({0.0, until, *(s for s in bracket.probes if s <= until)}), []
        for left, right in pairwise(known):
            parts = np.ceil(np.round((right - left) / ((spacing or self.spacing) * until), 6))
            even += np.linspace(left, right, int(parts) + 1)[1:-1].tolist()
        return (
            self._any_fails(bracket, even, until)
            or self._any_fails(bracket, self._extrema(bracket, until), until)
            or self.peaks(bracket, until)
        )

    def peaks(self, bracket: Bracket, until: float) -> bool:
        """Bisect on both sides of the two highest local maxima of the runs' deviation.

        Runs deviate more as they near a boundary, so a peak can mark a gap that was stepped over.
        """
        # So many bisections take one peak of an even scan to the resolution.
        for _ in range(round(np.log2(2 * self.spacing / self.resolution))):
            places = sorted(s for s in bracket.probes if s <= until)
            score = self._deviation([bracket.probes[s] for s in places])
            peaks = [
                i
                for i in range(1, len(places) - 1)
                if score[i] >= max(score[i - 1], score[i + 1])
                and score[i] - min(score[i - 1], score[i + 1]) > self.prominence * score.max()
                and places[i + 1] - places[i - 1] > self.resolution * places[i]
            ]
            if not (highest := sorted(peaks, key=lambda i: -score[i])[:2]):
                break
            between = [(places[i] + places[j]) / 2 for i in highest for j in (i - 1, i + 1)]
            if self._any_fails(bracket, between, until):
                return True
        return False

    def interleaves(self, path: Path, until: float) -> bool:
        """Say whether some values just beyond a boundary at `until` recover, and note any layers.

        A smooth autonomous flow in the plane has no such layers, by Poincaré and Bendixson.
        """
        evaluator, p, fates = self._evaluator, path.at(until), []
        if evaluator.simulator.model.nx <= 2 and not evaluator.simulator.flows.are_hybrid:
            return False
        for depth in self.spacing / 3 ** np.arange(self.layer_tests):
            if depth > 2 * evaluator.limits.tol and (s := (1 + depth) * until) <= path.end:
                rtol = evaluator.rtol_for(depth * evaluator.space.distance(p), p)
                fates.append(evaluator.run(path.at(s), rtol).recovered)
        # The far side of a single island is no layer.
        if fates != sorted(fates, reverse=True):
            evaluator.note(
                "lost and recovering values interleave near the boundary, so a thin lost layer "
                "nearer in may have been missed"
            )
        return any(fates)

    def layers(self, bracket: Bracket, until: float, inside: Run, outside: Run) -> bool:
        """Simulate at geometrically falling depths before the confirmed sides at `until`.

        In a chaotic flow, lost layers can lie at any depth. They are looked for if the boundary
        `interleaves`, or down to the depth at which a run regains half the slack of a limit.
        """
        distance = bracket.space.distance(inside.p)
        finest = bracket.space.length(outside.p - inside.p)
        if outside.has_motion and self.interleaves(bracket.path, until):
            depth, ratio = 2 * self.spacing, self.layer_ratio
        elif isinstance(outside.verdict.evidence, LimitCrossing) and inside.approach is not None:
            depth, ratio = self.spacing / 2, 2
            finest *= max(1, 0.5 / max(inside.approach.relative_slack, SMALLEST))
        else:
            return False
        while depth * distance > finest:
            s, rtol = (1 - depth) * until, self._evaluator.rtol_for(depth * distance, inside.p)
            if not any(bracket.probe(s, it).recovered for it in (rtol, inside.rtol)):
                return True
            depth /= ratio
        return False

    def before(self, answer: Face) -> Bracket | None:
        """Scan the ray to an answer, and return it if some run on it does not recover."""
        evaluator, inside, outside = self._evaluator, answer.inside, answer.outside
        evaluator.stage("scanning the answer's ray")
        path = Path.through(evaluator.space, inside.p)
        ray = Bracket(evaluator, path, {0.0: evaluator.nominal, 1.0: inside})
        return ray if self.scan(ray, 1.0) or self.layers(ray, 1.0, inside, outside) else None

    def _deviation(self, runs: list[Run]) -> Array:
        """Score recovering runs by the area under their distance from rest, and the slack spent."""
        areas = np.array([run.area for run in runs])
        score = (areas / np.maximum(areas.max(axis=0), SMALLEST)).mean(axis=1)
        if runs[0].approach is None:
            return np.asarray(score)
        spent = [1 - run.approach.relative_slack if run.approach else 0.0 for run in runs]
        return np.asarray(spent + self.area_weight * score)

    def _extrema(self, bracket: Bracket, until: float) -> list[float]:
        """Return where the initial state, a duration or a rate of change has a sharp extremum."""
        places, model = np.linspace(0, until, self.samples), self._evaluator.simulator.model
        values = np.array([model.signature(bracket.path.at(s)) for s in places])
        values = values[:, np.isfinite(values).all(axis=0)]
        slopes = np.diff(values, axis=0)
        slopes[np.abs(slopes) <= DEFAULT_RTOL * np.abs(values).max(axis=0)] = 0
        turns = (slopes[:-1] * slopes[1:] < 0) * np.abs(np.diff(slopes, axis=0))
        sharpness = (turns / (np.ptp(values, axis=0) + SMALLEST)).max(axis=1, initial=0)
        # The even runs resolve a parabola that falls over w = 2 spacings. Its sharpness is
        # 2 (h / w)^2, for samples h apart.
        least = 2 / (2 * self.spacing * self.samples) ** 2
        sharpest = np.argsort(-sharpness)[: self.max_extrema]
        return [float(places[i + 1]) for i in sharpest if sharpness[i] > least]

    def _any_fails(self, bracket: Bracket, places: Sequence[float], until: float) -> bool:
        loose = self._evaluator.loose_rtol(bracket.path.at(until))
        Bracket.probe_all([(bracket, s) for s in places], loose)
        # A loose run may misjudge a value that is close to the boundary.
        suspects = [s for s in sorted(places) if not bracket.probes[s].recovered]
        return any(not bracket.probe(s, self._evaluator.tighter(loose)).recovered for s in suspects)
