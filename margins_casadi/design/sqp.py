"""The trust-region SQP of a design, with a bundle of earlier linearisations.

Trials get only local searches, from the known closest points. The answer is checked by a full one.
docs/design.md lists the steps, and `Settings` the tuning.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.failure import SearchError
from margins_casadi.design.disturbance import Depth
from margins_casadi.design.margins import Cut, Evaluation, Margins, Piece, is_lost
from margins_casadi.design.model import LocalModel, Settings, Step
from margins_casadi.methods.sqp import damped_bfgs
from margins_casadi.results import Status


class DesignSQP:
    """Improves a design from its first evaluation. `accepted` is called with each iterate."""

    def __init__(
        self,
        settings: Settings,
        margins: Margins,
        start: Evaluation,
        accepted: Callable[[Evaluation], None],
    ) -> None:
        self._settings, self._statement, self._tol = settings, settings.statement, settings.tol
        self._margins, self._accepted, self.here = margins, accepted, start
        self._first_scales = scales = _scales(settings, margins, start)
        slope = max((np.abs(it.gradient * scales).max() for it in start.pieces), default=0.0)
        slope = slope or self._statement.at_least or start.margin
        self._curvature = np.diag(settings.initial_curvature * slope / scales**2)
        self._bundle: list[Piece] = []
        self._cuts: list[Cut] = []
        self.notes: list[str] = []
        # Whether the last step's predicted gain was below the noise of the searches.
        self._radius, self._was_idle = settings.initial_radius, False
        self._depth: Depth = "local"
        self._last_failure: SearchError | None = None
        # The iterates that have had a full search, and how many of those found a nearer boundary.
        self._checked, self._refutations = [start] if start.is_full else [], 0
        self._is_local = True

    def run(self, max_iterations: int) -> None:
        """Iterate until `here` is the answer and has had a full search, or raise."""
        for _ in range(max_iterations):
            self._require_bounded()
            model = self._model()
            step = model.step(self._radius)
            is_stationary = model.is_stationary(step)
            if not self._has_ended(step, is_stationary):
                self._try(model, step)
            elif not (self.here.is_full or self._is_confirmed()):
                continue
            elif self._is_worse_than_checked:
                self._restart_with_full_searches()
            else:
                self._note_cuts(model.active_cuts(step))
                self._require_answer(model, is_stationary)
                return
        raise SearchError(
            Status.ITERATION_LIMIT,
            f"the design's iteration limit ({max_iterations}) was reached at the margin "
            f"{self.here.margin:.6g}: raise max_iterations or tol",
        )

    def _model(self) -> LocalModel:
        return LocalModel(
            self._settings, self.here, self._bundle, self._cuts, self._scales, self._curvature
        )

    @property
    def _scales(self) -> Array:
        """The size of a large change in each variable. It grows with the variable."""
        span = self._statement.upper - self._statement.lower
        return np.maximum(self._first_scales, np.minimum(np.abs(self.here.values), span))

    @property
    def _has_margin(self) -> bool:
        return self.here.margin >= (self._statement.at_least or 0.0)

    def _has_ended(self, step: Step, is_stationary: bool) -> bool:
        if self._radius < self._tol or not step.length:
            return True
        if step.goal == "cost" and not self._has_margin:
            return False
        return is_stationary and (step.length <= self._tol or self._was_idle)

    def _try(self, model: LocalModel, step: Step) -> None:
        """Accept or reject a step, and update the radius, the bundle and the curvature."""
        statement, here = self._statement, self.here
        functions = (statement.cost, statement.constraints)
        if not step.is_feasible or not all(it.is_defined(step.values) for it in functions):
            self._radius = step.length / 2
            return
        trial = self._margins.at(step.values, self._depth if self._is_local else "full", here)
        self._depth, self._last_failure = "local", trial.failure
        if self._last_failure is not None:
            self._reject_failed(step, trial)
            return
        self._update_curvature(step, trial)
        noise = self._tol * step.penalty
        gain = model.merit(step, here) - model.merit(step, trial)
        self._was_idle = step.gain <= noise
        if gain + noise >= self._settings.accept_ratio * step.gain:
            if gain + noise >= self._settings.expand_ratio * step.gain:
                self._radius = min(max(self._radius, 2 * step.length), 1.0)
            self._bundle += here.pieces
            self.here = trial
            self._accepted(trial)
        else:
            self._bundle += trial.pieces
            self._radius = step.length / 2
            if any(map(self._violates_cut, trial.pieces)):
                self._search_again("full" if here.is_full else "local")

    def _reject_failed(self, step: Step, trial: Evaluation) -> None:
        """Keep later steps from a trial that was lost, or whose search failed."""
        lost = {key for key, result in trial.results.items() if is_lost(result)}
        # A first loss that no piece predicted suggests another boundary, so search in full next.
        self._depth = "full" if lost - {it.key for it in self._cuts} else "local"
        self._cuts += self._margins.cuts(self.here, trial, self._scales)
        # A cut that excludes the trial makes the next step differ. Otherwise the radius must.
        self._radius = step.length if self._model().excludes(step) else step.length / 2

    def _note_cuts(self, cuts: list[Cut]) -> None:
        for key in dict.fromkeys(cut.key for cut in cuts):
            what = repr(key) if len(self.here.results) > 1 else "the disturbance"
            self.notes.append(
                f"the design is at the edge of the values at which {what} is survived at all, "
                "which the margin does not show: add the variables to vary=, or bound them"
            )

    def _violates_cut(self, piece: Piece) -> bool:
        """Say whether a piece is new, and its linearisation here is below the margin found."""
        here = self.here
        is_new = not any(piece.is_same_point(known) for known in here.pieces)
        return is_new and piece.at(here.values) < (1 - self._tol) * here.margin_of(piece.key)

    def _update_curvature(self, step: Step, trial: Evaluation) -> None:
        """Make a BFGS update from the active pieces' gradients, weighted by their multipliers."""
        scales, change, total = self._scales, np.zeros(trial.values.size), 0.0
        for old, weight in step.weights.items():
            if old in self.here.pieces and (new := _continuation(old, step, trial)) is not None:
                change, total = change + weight * (old.gradient - new.gradient), total + weight
        if total and step.length > self._tol:
            moved, both = (trial.values - self.here.values) / scales, np.outer(scales, scales)
            updated = damped_bfgs(self._curvature * both, moved, change * scales / total)
            self._curvature = updated / both

    def _is_confirmed(self) -> bool:
        """Search from the default starts, and say whether that leaves the margins as they were."""
        before = self.here
        self._search_again("full")
        nearer = [
            key
            for key in before.results
            if self.here.margin_of(key) < (1 - self._tol) * before.margin_of(key)
        ]
        had_margin = before.margin >= (self._statement.at_least or 0.0)
        if not nearer and self._has_margin == had_margin:
            return True
        self._radius, self._was_idle = self._settings.initial_radius, False
        self._refutations += 1
        self._checked.append(self.here)
        if self._refutations > self._settings.max_refutations:
            self._restart_with_full_searches()
        return False

    def _useful_margin(self, design: Evaluation) -> float:
        """Return as much of a design's margin as is wanted; none if it breaks a constraint."""
        if design is not self.here and (self._statement.constraints(design.values) > 0).any():
            return 0.0
        return min(design.margin, self._statement.at_least or np.inf)

    @property
    def _is_worse_than_checked(self) -> bool:
        """Whether local searches led here from a better design. Both margins may err by tol."""
        best = max(map(self._useful_margin, self._checked), default=0.0)
        return self._is_local and self._useful_margin(self.here) < (1 - 2 * self._tol) * best

    def _restart_with_full_searches(self) -> None:
        """Go back to the best design that was checked, and check every trial from now on."""
        self.here = max(reversed(self._checked), key=self._useful_margin)
        self._is_local, self._radius, self._was_idle = False, self._settings.initial_radius, False
        self._accepted(self.here)

    def _search_again(self, depth: Depth) -> None:
        again = self._margins.at(self.here.values, depth, self.here)
        if (failure := again.failure) is None:
            self.here = again
            self._accepted(again)
        elif depth == "full":
            self.here = again
            raise SearchError(failure.status, f"the design's full search failed: {failure.message}")

    def _require_bounded(self) -> None:
        """Fail if the margin that is to be maximised, or a variable, has no limit."""
        if self._statement.at_least is None and not self.here.pieces:
            if not self.here.is_full:
                self._search_again("full")
            if not self.here.pieces:
                raise SearchError(
                    Status.NO_BOUNDARY,
                    "no disturbance has a boundary at these values, so there is no margin left to "
                    "maximise: widen the problem's bounds, or give a cost and at_least",
                )
        growth = self._scales / self._first_scales
        if growth.max() > self._settings.max_growth:
            name = self._statement.names[int(np.argmax(growth))]
            raise SearchError(
                Status.UNBOUNDED, f"the design improves without end as {name} moves: give bounds="
            )

    def _require_answer(self, model: LocalModel, is_stationary: bool) -> None:
        margin, at_least = self.here.margin, self._statement.at_least
        if not model.meets_constraints:
            raise SearchError(
                Status.INFEASIBLE,
                "no design that recovers and meets the constraints was found from this start: "
                "loosen them or the bounds, or start elsewhere",
            )
        if not self._has_margin:
            raise SearchError(
                Status.INFEASIBLE,
                f"at_least={at_least:g} cannot be met: the greatest margin found from this start "
                f"is {margin:.6g}; lower it, or loosen the bounds or the constraints",
            )
        if not is_stationary:
            why = (
                f"just beyond, {self._last_failure.message}"
                if self._last_failure
                else "the margin jumps"
            )
            raise SearchError(
                Status.JAMMED,
                f"the design is jammed at the margin {margin:.6g}, where its gradients promise "
                f"more but {why}; these values hold, and may not be the best",
            )


def _scales(settings: Settings, margins: Margins, start: Evaluation) -> Array:
    """Return a large change of each variable: its own size, or what would double a margin."""
    statement = settings.statement
    span, own = statement.upper - statement.lower, np.abs(start.values)
    margin = max(start.margin, statement.at_least or 0.0) if start.pieces else 0.0
    for disturbance in margins.disturbances.values():
        units = np.array([disturbance.units.get(name, np.inf) for name in statement.names])
        own = np.maximum(own, margin / units)
    slopes = np.abs([np.zeros(own.size), *(it.gradient for it in start.pieces)]).max(axis=0)
    doubling = np.divide(margin, slopes, out=np.full(own.size, np.inf), where=slopes > 0)
    # Without bounds, a variable that hardly matters must not be thought to have huge units.
    scales = np.minimum(
        np.maximum(own, np.minimum(doubling, np.where(span < np.inf, span, 1))), span
    )
    return np.where(scales > 0, scales, 1.0)


def _continuation(old: Piece, step: Step, trial: Evaluation) -> Piece | None:
    """Return the trial's piece that continues an active one: each is the other's nearest."""

    def apart(one: Piece, other: Piece) -> float:
        assert one.result.gradient is not None and other.result.gradient is not None
        return float(np.linalg.norm(one.result.gradient - other.result.gradient))

    own = [piece for piece in trial.pieces if piece.key == old.key]
    if (new := min(own, key=lambda it: apart(it, old), default=None)) is None:
        return None
    rivals = [piece for piece in step.weights if piece.key == old.key]
    return new if min(rivals, key=lambda it: apart(it, new)) is old else None
