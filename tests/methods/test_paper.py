"""The paper's algorithms. Reference values come from the saddle's stable manifold, by SciPy."""

from itertools import pairwise

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq
from systems import SMIB_MARGIN, failure, no_boundary, parabola, smib, smib_recovers, threshold

import margins_casadi as mc


def test_each_iterate_is_the_papers():
    problem, weights, epsilon = smib([1.9, 1.3]), np.diag([1.0, 4.0]), 1e-5
    same = {"integrator": mc.Integrator(rtol=1e-11)}
    result = mc.safety_margin(problem, method="paper", metric=weights, epsilon=epsilon, **same)
    g, dg = mc.reciprocal_sensitivity(problem, **same)
    assert list(result.history[0].p) == [1.9, 1.3]
    assert any(entry.halvings for entry in result.history)
    for here, ahead in pairwise(result.history):
        slope, value = dg(here.p).full().ravel(), float(g(here.p))
        along = np.linalg.solve(weights, slope)
        offset = epsilon - value + slope @ (here.p - problem.nominal)
        full = problem.nominal + along * offset / (slope @ along) - here.p
        step = ahead.p - here.p
        assert pytest.approx(value, rel=1e-9) == here.G
        assert step == pytest.approx(full / 2**ahead.halvings, abs=1e-6)
        assert ahead.step == pytest.approx(np.sqrt(step @ weights @ step))
        assert smib_recovers(ahead.p)
        assert not ahead.halvings or not smib_recovers(here.p + 2 * step)
    assert pytest.approx(epsilon, rel=1e-2) == result.history[-1].G
    assert not smib_recovers(result.outside)
    assert result.counts.qp_solves == result.counts.sensitivities == len(result.history)


def test_epsilon_stops_it_short_by_epsilon_over_dg():
    result = mc.safety_margin(smib(), method="paper", epsilon=1e-4)
    assert SMIB_MARGIN - result.margin == pytest.approx(1e-4 / 0.87, rel=0.03)
    assert mc.safety_margin(smib(), method="paper", epsilon=0.1).margin == 0
    assert failure(mc.safety_margin, no_boundary(), method="paper", epsilon=5).status == "no_step"


def test_newton_on_a_ray_starts_with_g_over_dg():
    result = mc.boundary_point(smib([1.9, 1.3]), [0, 2], method="paper", epsilon=1e-3)
    first = result.history[1]
    assert first.p[1] - 1.3 == pytest.approx(0.130293514 / 0.6184496 / 2**first.halvings, rel=1e-4)
    assert result.history[-1].G <= 1e-3 < result.history[-2].G


@pytest.mark.slow
def test_the_trace_steps_along_the_tangent_to_the_bounds():
    problem = smib().replace(bounds=([1.6, 0], [2.2, 3]))
    curve = mc.trace_boundary(problem, method="paper", step=0.12, epsilon=1e-6)
    assert curve.ends == ("bounds", "bounds")
    assert np.linalg.norm(np.diff(curve.points, axis=0), axis=1) == pytest.approx(0.12, rel=1e-3)
    assert curve.points[:, 0].min() < 1.72
    assert curve.points[:, 0].max() > 2.08
    assert len(curve.history) == len(curve.points)
    assert all(
        smib_recovers(p) and not smib_recovers(p + np.array([0, 1e-5])) for p in curve.points
    )


@pytest.mark.slow
def test_the_trace_searches_the_line_when_its_prediction_is_outside_and_closes():
    # The region is the unit disc, so every tangent leaves it.
    problem = threshold(lambda p: p[0] ** 2 + p[1] ** 2, [0.97, 0])
    curve = mc.trace_boundary(problem, method="paper", step=0.5, epsilon=1e-4)
    assert curve.closed
    assert np.linalg.norm(curve.points, axis=1) == pytest.approx(1, abs=1e-3)
    assert len(curve.points) in (13, 14)


@pytest.mark.parametrize(
    "problem", [mc.load_model("cubic"), mc.load_model("shear_flow"), parabola(), no_boundary()]
)
@pytest.mark.parametrize("epsilon", [None, 1e-3])
def test_it_says_when_it_has_no_step(problem, epsilon):
    result = failure(mc.safety_margin, problem, method="paper", epsilon=epsilon)
    assert result.status == "no_step"
    assert "DG = 0" in result.message


def test_it_says_when_it_runs_out_of_iterations_or_jams():
    result = failure(mc.safety_margin, smib([2.5, 0.5]), method="paper", max_iterations=2)
    assert (result.status, len(result.history)) == ("iteration_limit", 3)
    boxed = smib([1.9, 1.3]).replace(bounds=(0, [3, 1.4]))
    assert failure(mc.boundary_point, boxed, [0, 1], method="paper").status == "jammed"


def test_it_never_reports_the_boundary_behind_it():
    result = failure(mc.boundary_point, smib(), [0, -1], method="paper", epsilon=1e-3)
    assert "behind" in result.message


def kicked(kick):
    """A state that is lost if `kick(p)` puts it above 1."""
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    return mc.Problem(x=x, p=p, ode=-x * (1 - x), initial=kick(p), equilibrium=[0], nominal=[0])


@pytest.mark.parametrize(("middle", "width"), [(0.3, 0.03), (0.5, 0.05), (0.2, 0.02)])
def test_newton_that_steps_over_a_lost_stretch_has_no_answer(middle, width):
    def kick(p):
        return 0.6 + 0.4 * p + 0.5 * ca.exp(-(((p - middle) / width) ** 2))

    result = failure(mc.boundary_point, kicked(kick), method="paper")
    assert result.status == "not_closest"
    assert result.point[0] == pytest.approx(1, rel=1e-3)
    assert brentq(lambda p: kick(p) - 1, 0, middle) < result.outside[0] < middle + 2 * width


def test_a_loss_behind_the_nominal_value_is_not_on_the_ray():
    problem = kicked(lambda p: 0.6 + 0.4 * p + 2 * ca.exp(-(((p + 0.3) / 0.03) ** 2)))

    class Looks:
        def search(self, oracle):
            assert not oracle.simulate([-0.3]).recovered
            seen.extend(oracle.nearest_unrecovered(np.array([way])) for way in (1, -1))
            return [1.0]

    seen = []
    assert failure(mc.safety_margin, problem, method=Looks()).status == "not_closest"
    assert seen == [None, [-0.3]]
    assert mc.boundary_point(problem, method="paper").margin == pytest.approx(1, rel=1e-4)
