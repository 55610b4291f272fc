"""The local model of a design problem at one iterate, and the step that it proposes.

It is scaled: a step is in units of the variables' `scales`, a margin in units of the one that is
wanted, and the cost and each constraint in units of their own slopes.

References
----------
K. C. Kiwiel, Methods of Descent for Nondifferentiable Optimization, 1985: the subgradient
locality measure, for a function that is not convex.
R. Fletcher, Practical Methods of Optimization, 1987, section 14.4: the second-order correction.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.failure import QPError
from margins_casadi.boundary.norm import unit
from margins_casadi.design.margins import Cut, Evaluation, Piece
from margins_casadi.design.qp import Program, Rows, Solution, Solver
from margins_casadi.design.statement import Statement
from margins_casadi.numerics.qp import ON_BOUND

# What a step is for, in order of priority.
Goal = Literal["constraints", "margin", "cost"]


@dataclass(frozen=True)
class Step:
    """A proposed move to `values`, with its scaled `length` and the predicted `gain` in merit.

    The merit adds `penalty` times the margin's relative deficit. `weights` are the multipliers of
    the active pieces. It `is_feasible` unless it would break the user's constraints.
    """

    goal: Goal
    values: Array
    length: float
    gain: float
    penalty: float
    weights: dict[Piece, float]
    is_feasible: bool


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A design problem, and the tuning of its SQP. Lengths are in the variables' scales.

    Attributes
    ----------
    statement, solver, tol
        The problem, the solver of its QPs, and the relative accuracy of a margin.
    initial_radius : float
        The trust region's first radius. Its greatest is 1.
    initial_curvature : float
        The margin's first curvature over its slope. A large one can end the design on a ridge.
    accept_ratio, expand_ratio : float
        The ratios of actual to predicted gain at which a step is accepted, and the radius grows.
    locality : float
        A piece or a cut from a distance d is inactive here by at least ``locality * d**2``.
    fraction_to_boundary : float
        How much of the way to a cut, or to a margin of zero, one step may go.
    feasibility_tol : float
        The user's constraints hold if a step of this length would satisfy them.
    max_corrections : int
        The most second-order corrections of one step. They cost a QP each, and no runs.
    max_refutations : int
        After more checks than this have found a nearer boundary, every search is a full one.
    max_growth : float
        A variable that has grown by this factor is unbounded.
    """

    statement: Statement
    solver: Solver
    tol: float
    initial_radius: float = 0.25
    initial_curvature: float = 0.1
    accept_ratio: float = 0.1
    expand_ratio: float = 0.6
    locality: float = 0.1
    fraction_to_boundary: float = 0.7
    feasibility_tol: float = 1e-7
    max_corrections: int = 30
    max_refutations: int = 2
    max_growth: float = 1e6


class LocalModel:
    """The design problem near `here`, from its pieces and from a bundle of `others`.

    `curvature` estimates the Hessian of minus the margin, in the variables' own units. Steps
    stay inside the `cuts`.
    """

    def __init__(
        self,
        settings: Settings,
        here: Evaluation,
        others: Sequence[Piece],
        cuts: Sequence[Cut],
        scales: Array,
        curvature: Array,
    ) -> None:
        self._statement = statement = settings.statement
        self._settings, self._solver, self._tol = settings, settings.solver, settings.tol
        self._here, self._scales, self._cuts = here, scales, list(cuts)
        self._unit = statement.at_least or (here.margin if here.pieces else 1.0)
        # A little more is aimed at, since each margin is only found to within tol.
        self._target = self._unit * (1 + settings.tol if statement.at_least else 1)
        self._curvature = curvature * np.outer(scales, scales) / self._unit
        self._pieces = [*here.pieces, *others]
        margins = np.array([it.margin for it in here.pieces] + list(map(self._downshifted, others)))
        slopes = np.reshape([it.gradient for it in self._pieces], (-1, scales.size)) * scales
        self._deficits = Rows((self._target - margins) / self._unit, -slopes / self._unit)

        slopes = np.reshape([unit(it.normal * scales) for it in cuts], (-1, scales.size))
        apart = np.reshape([it.values - here.values for it in cuts], slopes.shape) / scales
        # The set that recovers need not be convex, so a distant cut must not stop the design.
        gaps = np.maximum((slopes * apart).sum(axis=1), settings.locality * (apart**2).sum(axis=1))
        self._cut_rows = Rows(-settings.fraction_to_boundary * gaps, slopes)

        slopes = statement.constraints.slopes(here.values) * scales
        self._row_units = np.where(slopes.any(axis=1), np.linalg.norm(slopes, axis=1), 1.0)
        self._constraints = Rows(self._violations(here.values), slopes / self._row_units[:, None])
        # Constraints that hold but for rounding must not make a program infeasible.
        self._relaxed_constraints = self._constraints.shifted(-self._constraints.values.clip(0))
        self._cost_unit = self._size_of_cost() if statement.at_least else 1.0

    def _downshifted(self, piece: Piece) -> float:
        """Return the value here of a piece from elsewhere: the margin plus its locality measure.

        It may be of a face that hides behind a nearer one, and that no search from here can see.
        """
        values, margin = self._here.values, self._here.margin_of(piece.key)
        # A disturbance with no boundary here has all that is wanted.
        margin = margin if margin < np.inf else self._target
        apart = (values - piece.values) / self._scales
        least = self._settings.locality * self._unit * float(apart @ apart)
        return margin + max(abs(piece.at(values) - margin), least)

    def _violations(self, values: Array) -> Array:
        return self._statement.constraints(values) / self._row_units

    def _size_of_cost(self) -> float:
        """Return the cost's change over a scaled step, not much less than it was at the start."""
        cost, scales = self._statement.cost, self._scales

        def size(values: Array) -> float:
            curvature = cost.curvature(values, np.ones(1)) * np.outer(scales, scales)
            return float(max(np.abs(cost.slopes(values) * scales).max(), np.abs(curvature).max()))

        return max(size(self._here.values), self._tol * size(self._statement.start)) or 1.0

    @property
    def meets_constraints(self) -> bool:
        """Whether the user's constraints hold here."""
        return bool(self._constraints.values.max(initial=0) <= self._settings.feasibility_tol)

    def merit(self, step: Step, design: Evaluation) -> float:
        """Return what a step is judged by. Less is better."""
        if step.goal == "constraints":
            return float(self._violations(design.values).max(initial=0))
        deficit = (self._target - design.margin) / self._unit
        deficit = max(deficit, 0.0) if self._statement.at_least else deficit
        if step.goal == "margin":
            return deficit
        return self._statement.cost_at(design.values) / self._cost_unit + step.penalty * deficit

    def step(self, radius: float) -> Step:
        """Return the best step of at most `radius` in each variable, for the first open goal."""
        if not self.meets_constraints:
            return self._restoration_step(radius)
        program = self._program("margin", radius)
        if self._statement.at_least is None:
            return self._solve("margin", program)
        if self._deficits.values.max(initial=0) > 0:
            step = self._solver.solve(program).step
            if self._deficits.worst(step) > self._settings.feasibility_tol * radius:
                return self._solve("margin", program)
            # That step shows that the next program has a solution, but for the plugin's error.
            program = self._program("cost", radius, max(self._deficits.worst(step), 0.0))
        else:
            program = self._program("cost", radius)
        return self._solve("cost", program)

    def is_stationary(self, step: Step) -> bool:
        """Say whether neither a step, nor one with unit curvature and radius, gains more than tol.

        A step alone also gains little if the radius is small, or a kink has inflated the curvature.
        """
        negligible = self._tol * max(step.penalty, 1.0)
        if step.goal == "constraints":
            negligible = self._tol * min(self._constraints.values.max(), 1.0)
        if step.gain > negligible:
            return False
        slack = max(self._deficits.values.max(initial=0), 0.0)
        program = replace(self._program(step.goal, 1.0, slack), hessian=np.eye(self._scales.size))
        found = self._solver.solve(program).step
        return program.objective(0 * found) - program.objective(found) <= negligible

    def excludes(self, step: Step) -> bool:
        """Say whether a step passes a cut by more than tol of its length."""
        taken = (step.values - self._here.values) / self._scales
        return self._cut_rows.worst(taken) > self._tol * step.length

    def active_cuts(self, step: Step) -> list[Cut]:
        """Return the cuts that limit a step."""
        rows, taken = self._cut_rows, (step.values - self._here.values) / self._scales
        is_active = rows.slopes @ taken >= -(1 - self._tol) * rows.values
        return list(compress(self._cuts, is_active))

    def _program(self, goal: Goal, radius: float, slack: float = 0.0) -> Program:
        """Return a goal's program, in which the margins may fall short by some `slack`."""
        statement, values, size = self._statement, self._here.values, self._scales.size
        none, zero = Rows(np.zeros(0), np.zeros((0, size))), Rows(np.zeros(1), np.zeros((1, size)))
        kept = self._cut_rows + self._relaxed_constraints
        gradient, hessian, soft, hard = np.zeros(size), self._curvature, self._deficits, kept
        if goal == "constraints":
            least = (1 - self._settings.fraction_to_boundary) * min(self._here.margin, self._target)
            hessian, soft = 0 * hessian, self._constraints + zero
            hard = self._deficits.shifted((least - self._target) / self._unit)
            hard += self._cut_rows
        elif goal == "cost":
            gradient = statement.cost.slopes(values)[0] * self._scales / self._cost_unit
            soft, hard = none, self._deficits.shifted(-slack) + kept
            hessian = self._hessian(goal, 0.0, np.zeros(self._row_units.size))
        elif statement.at_least:
            soft = self._deficits + zero
        return Program(
            gradient=gradient,
            hessian=hessian,
            soft=soft,
            hard=hard,
            lower=np.maximum((statement.lower - values) / self._scales, -radius),
            upper=np.minimum((statement.upper - values) / self._scales, radius),
        )

    def _hessian(self, goal: Goal, of_margins: float, of_constraints: Array) -> Array:
        """Return the Hessian of the Lagrangian at these multipliers, made convex."""
        statement, values = self._statement, self._here.values
        exact = statement.constraints.curvature(values, of_constraints / self._row_units)
        if goal == "cost":
            exact = exact + statement.cost.curvature(values, np.ones(1)) / self._cost_unit
        hessian = exact * np.outer(self._scales, self._scales) + of_margins * self._curvature
        curvatures, vectors = np.linalg.eigh(hessian)
        return np.asarray((vectors * np.maximum(curvatures, 0)) @ vectors.T)

    def _multipliers(self, goal: Goal, solution: Solution) -> tuple[Array, Array]:
        """Return those of the pieces, and those of the user's constraints."""
        of_pieces = solution.hard if goal == "cost" else solution.soft
        first = solution.hard.size - self._row_units.size
        return of_pieces[: len(self._pieces)], solution.hard[first:]

    def _solve(self, goal: Goal, program: Program) -> Step:
        """Solve a program, again with the curvature that its multipliers give, and correct it."""
        weights, others = self._multipliers(goal, solution := self._solver.solve(program))
        if goal == "cost" or others.any():
            total = weights.sum() if goal == "cost" else 1.0
            program = replace(program, hessian=self._hessian(goal, total, others))
            weights, _ = self._multipliers(goal, solution := self._solver.solve(program))
        gain = program.objective(0 * solution.step) - program.objective(solution.step)
        penalty = 1.0
        if goal == "cost":
            # An exact penalty exceeds the multipliers' sum. If that is zero, use the multiplier
            # that the steepest piece would have.
            guess = 1 / np.abs(self._deficits.slopes).max(initial=1.0)
            penalty = max(2 * weights.sum(), guess)
            gain += penalty * self._deficits.values.max(initial=0)
        step, is_feasible = self._corrected(program, solution.step)
        active = {
            piece: it for piece, it in zip(self._pieces, weights, strict=True) if it > self._tol
        }
        length = float(np.abs(step).max())
        return Step(goal, self._values(step), length, gain, penalty, active, is_feasible)

    def _corrected(self, program: Program, step: Array) -> tuple[Array, bool]:
        """Return a step after second-order corrections, and whether it meets the constraints."""
        rows = self._relaxed_constraints

        def violation(step: Array) -> float:
            return float(np.max(self._violations(self._values(step)), initial=0))

        for _ in range(self._settings.max_corrections):
            if not ON_BOUND < violation(step) < np.inf:
                break
            missed = self._violations(self._values(step)) - rows.values - rows.slopes @ step
            shift = np.pad(missed, (program.hard.values.size - missed.size, 0))
            try:
                corrected = self._solver.solve(
                    replace(program, hard=program.hard.shifted(shift))
                ).step
            except QPError:
                break  # the shifted rows may have no solution, and then a shorter step must do
            if not violation(corrected) < violation(step):
                break
            step = corrected
        return step, violation(step) <= self._settings.feasibility_tol

    def _restoration_step(self, radius: float) -> Step:
        program = self._program("constraints", radius)
        step = self._solver.solve(program).step
        gain = program.objective(0 * step) - program.objective(step)
        return Step("constraints", self._values(step), np.abs(step).max(), gain, 0.0, {}, True)

    def _values(self, step: Array) -> Array:
        """Return the end of a step. Rounding must not leave an active bound just inactive."""
        statement, here = self._statement, self._here.values
        values = np.clip(here + step * self._scales, statement.lower, statement.upper)
        values = np.where(step <= (statement.lower - here) / self._scales, statement.lower, values)
        return np.where(step >= (statement.upper - here) / self._scales, statement.upper, values)
