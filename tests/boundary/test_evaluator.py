"""The evaluator's batches, cache and budget, and brackets on it. The boundary is at p = 1."""

import numpy as np
import pytest
from systems import threshold

from margins_casadi.boundary.bracket import Bracket, Path
from margins_casadi.boundary.budget import Budget, BudgetSpentError, Limits
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.progress import Reporter
from margins_casadi.boundary.space import Space
from margins_casadi.verdicts.simulator import Simulator

PROBLEM = threshold(lambda p: p, [0.5])


def evaluator_with(most=None):
    budget, simulator = Budget(Limits(1e-5, 100, most, None)), Simulator.of(PROBLEM, None)
    return Evaluator(simulator, Space(PROBLEM, None), budget, Reporter(None)), budget


def test_a_batch_keeps_its_order_and_its_losses_and_is_cached():
    (evaluator, budget), values = evaluator_with(), np.array([[1.5], [0.7], [1.2]])
    assert [run.lost for run in evaluator.run_all(list(values))] == [True, False, True]
    assert evaluator.nearest_unrecovered() == [1.2]
    assert evaluator.run(values[1]).has_motion
    assert budget.simulations == 3


def test_a_batch_stops_at_the_budget():
    evaluator, budget = evaluator_with(most=2)
    with pytest.raises(BudgetSpentError):
        evaluator.run_all(list(np.array([[0.6], [0.7], [0.8]])))
    assert budget.simulations == 2


def test_the_runs_of_a_derivative_count_and_later_ones_do_not():
    evaluator, budget = evaluator_with()
    evaluator.differentiate(lambda simulator: simulator.run_aside(PROBLEM.nominal, 1e-6))
    evaluator.simulator.run_aside(PROBLEM.nominal, 1e-6)
    assert (budget.counts.simulations, budget.counts.sensitivities) == (1, 1)


@pytest.mark.parametrize("far", [1.0, 0.5, 0.777])
def test_a_bracket_gets_past_a_run_exactly_on_the_boundary(far):
    evaluator, _ = evaluator_with()
    bracket = Bracket(evaluator, Path.ray(evaluator.space, np.ones(1)))
    bracket.probe(far)
    crossing = bracket.narrow(1e-4, 1e-9).require_loss()
    assert 1 - 1e-4 <= crossing.point[0] < 1 < crossing.outside[0] <= 1 + 1e-4


def test_a_width_below_rounding_error_ends():
    evaluator, _ = evaluator_with(most=300)
    bracket = Bracket(evaluator, Path.ray(evaluator.space, np.ones(1)))
    bracket.probe(0.777)
    assert bracket.narrow_relative(1e-20).point == pytest.approx([1], rel=1e-6)
