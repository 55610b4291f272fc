"""Equilibria and periodic orbits as attractors, against closed forms."""

import casadi as ca
import numpy as np
import pytest

import margins_casadi as mc
from margins_casadi.attractors.periodic import PeriodicOrbit
from margins_casadi.attractors.poincare import PoincareMap
from margins_casadi.attractors.projective import doublings, longest
from margins_casadi.attractors.recurrence import Recurrence, RecurrenceFinder
from margins_casadi.verdicts.simulator import Simulator


def simulator_of(ode, rest, **keywords):
    x, p = ca.SX.sym("x", len(rest)), ca.SX.sym("p")
    given = {"initial": x + 0.1, "equilibrium": rest, "nominal": [1]} | keywords
    return Simulator.of(mc.Problem(x=x, p=p, ode=ode(x, p), **given), None)


def test_the_target_follows_its_branch_to_the_fold():
    target = simulator_of(lambda x, p: p - x**2, [1]).target
    assert target.at(np.array([4.0])).point == pytest.approx([2])
    assert target.at(np.array([4.0])).deviation(np.array([[3.0]])) == pytest.approx(1)
    assert target.at(np.array([-1.0])).p == pytest.approx([0], abs=1e-6)
    assert target.near(np.array([0.9])) is target
    other = target.near(np.array([-0.9]))
    assert (other.point, other.stability) == (pytest.approx([-1]), "unstable")


@pytest.mark.parametrize("size", [1, 3, 120])
def test_a_trap_lies_within_the_basin(size):
    # The basin is x < 1 in each state.
    target = simulator_of(lambda x, p: p * x**2 - x, np.zeros(size)).target
    sizes, rounding = np.ones(size), np.zeros(size)
    assert np.abs(target.trap(np.full((3, size), 0.05), sizes, rounding).boundary).max() < 1
    assert target.trap(np.full((3, size), 1.05), sizes, rounding) is None


def test_the_target_takes_the_conserved_quantity_of_a_state():
    target = simulator_of(
        lambda x, p: [p * (x[1] ** 2 - x[0] ** 2), p * (x[0] ** 2 - x[1] ** 2)], [1, 1]
    ).target
    moved = target.reached_from(np.array([5.0, 1.0]))
    assert moved.chart.lift(moved.point) == pytest.approx([3, 3])
    assert target.chart.lift(target.point) == pytest.approx([1, 1])


@pytest.mark.parametrize(("radius", "exponent"), [(1, 0.06), (2, -0.24)])
@pytest.mark.parametrize("sense", [1, -1])
def test_shooting_finds_an_orbit_and_its_multiplier(radius, exponent, sense):
    def ode(x, p):
        return ca.vertcat(-x[1], x[0]) + 0.01 * p * x * (ca.sumsqr(x) - 1) * (4 - ca.sumsqr(x))

    simulator, start = simulator_of(ode, [0, 0]), np.array([1.005 * radius, 0.01])
    target = simulator.target
    integration = simulator.start(target.operating, start, 1e-10)
    poincare = PoincareMap(
        target.chart, integration, Recurrence(start, 0, sense * 6.1, 0), np.ones(2)
    )
    fixed = poincare.fixed_point(poincare(start), poincare.jacobian(start))
    assert (*fixed.start, fixed.period) == pytest.approx([radius, 0, sense * 2 * np.pi], abs=1e-6)
    orbit = PeriodicOrbit(poincare, fixed, poincare.jacobian(fixed.start))
    multiplier = np.exp(sense * 2 * np.pi * exponent)
    assert np.abs(orbit.modes.values).max() == pytest.approx(multiplier, rel=1e-4)
    assert orbit.stability == ("stable" if multiplier < 1 else "unstable")
    if multiplier < 1:
        assert orbit.trap(np.array([[1.001 * radius, 0]]), np.ones(2), np.zeros(2)) is not None


@pytest.mark.parametrize("seed", range(5))
def test_a_recurrence_spans_all_the_maxima_of_a_period(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 60, 4000)
    count, period = rng.integers(1, 4), rng.uniform(5, 9)
    slow, fast = 2 * np.pi * t / period, 2 * np.pi * count * t / period
    points = np.c_[np.cos(fast) + np.cos(slow) / 3, np.sin(fast) + np.sin(slow) / 3]
    finder = RecurrenceFinder(np.ones(2))
    assert finder.at_maxima(t, points).period == pytest.approx(period, rel=1e-4)
    assert finder.at_maxima(t, np.c_[t, t**2]) is None


@pytest.mark.parametrize("seed", range(5))
def test_a_projective_step_is_the_iterate_of_a_linear_map(seed):
    rng = np.random.default_rng(seed)
    jacobian, drift = np.eye(3) + 1e-3 * rng.standard_normal((3, 3)), 1e-3 * rng.standard_normal(3)
    chosen, x = longest(doublings(jacobian), drift, 0.3), np.zeros(3)
    for _ in range(int(chosen.count)):
        x = jacobian @ x + drift
    assert chosen.total @ drift == pytest.approx(x)
    assert 0.2 < np.abs(x).max() <= 0.3


def test_a_period_is_common_to_all_the_sines_of_an_angle():
    def ode(x, p):
        return [-p * ca.sin(x[0] / 2) - ca.sin(x[0] / 3), -ca.sin(x[1]) - x[1]]

    simulator = simulator_of(ode, [0, 0])
    target = simulator.target
    found = simulator.periods.turns(target.chart, target.point, np.ones((1, 2)))
    assert found == pytest.approx([12 * np.pi, np.inf])


def test_a_trap_holds_only_on_its_own_root_of_the_algebraic_equations():
    x, z, p = ca.SX.sym("x"), ca.SX.sym("z"), ca.SX.sym("p")
    keywords = {"initial": p, "equilibrium": [0], "z_guess": [1], "nominal": [0.1]}
    problem = mc.Problem(x=x, z=z, p=p, ode=1 - z - x, alg=z**3 - z, **keywords)
    target = Simulator.of(problem, None).target
    traps = [target.trap(np.array([[0.01, it]]), np.ones(2), np.zeros(2)) for it in (1, 0, -1)]
    assert [it is not None for it in traps] == [True, False, False]
