"""G's peak: where it is not smooth, with many parameters, and when it cannot be found."""

import pickle

import casadi as ca
import numpy as np
import pytest
from systems import scalar, smib, symbols

import margins_casadi as mc
from margins_casadi.sensitivity.refinement import grid_maximum
from margins_casadi.sensitivity.variational import Variational
from studies.helpers import scipy_sensitivity
from studies.helpers.known_margins import draw


def g_at(problem, rtol):
    g, _ = mc.reciprocal_sensitivity(problem, integrator=mc.Integrator(rtol=rtol))
    return float(g(problem.nominal))


@pytest.mark.parametrize("kind", [ca.DM, ca.MX])
def test_a_parabola_is_fitted_only_where_the_samples_are_smooth(kind):
    def maximum(values):
        return ca.evalf(ca.vertcat(*grid_maximum(kind(ca.DM(values)), 1e-9))).full().ravel()

    k = np.arange(65.0)
    assert maximum(5000 - (k - 20.3) ** 2) == pytest.approx([5000, 20.3, 19, 1])
    assert maximum(100 - np.abs(k - 20.3)) == pytest.approx([99.7, 20, 19, 0])
    assert maximum(k) == pytest.approx([64, 64, 62, 1])


@pytest.mark.parametrize("start", [1.7, 3.1, 6.4])
def test_a_peak_at_the_edge_of_a_cliff(start):
    # Until x0 = start exp(-t) has fallen to 1, x1 = p0 t. Then x1 decays fifty times as fast.
    x, p = symbols(2, 2)
    problem = mc.Problem(
        x=x,
        p=p,
        ode=ca.vertcat(-x[0], ca.if_else(x[0] > 1, p[0], -50 * x[1])),
        initial=ca.DM([start, 0]),
        equilibrium=[0, 0],
        nominal=[0.3, 0],
    )
    assert g_at(problem, 1e-9) == pytest.approx(1 / np.log(start), rel=1e-5)


@pytest.mark.slow
def test_the_error_follows_the_tolerance():
    problem = mc.load_model("ten_machines")
    exact, _ = scipy_sensitivity.peak(problem, problem.nominal, 5, 1e-12)
    for rtol in (1e-5, 1e-7, 1e-9):
        assert g_at(problem, rtol) == pytest.approx(exact, rel=1e3 * rtol)


@pytest.mark.slow
def test_dg_on_39_buses_with_the_checkpoints_of_many_parameters(monkeypatch):
    monkeypatch.setattr(Variational, "large_bundle", 0)
    problem = mc.load_model("ieee39", vary=["clearing_time", "load8.P"], horizon=2)
    g, dg = mc.reciprocal_sensitivity(problem, integrator=mc.Integrator(rtol=1e-7))
    p, step = problem.nominal, np.array([1e-3, -1e-3])
    change = float(g(p + step) - g(p - step)) / 2
    assert dg(p).full().ravel() @ step == pytest.approx(change, rel=1e-2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_g_and_dg_on_39_buses():
    # From SciPy's DOP853 at 1e-11, and its central differences: see studies.paper_g.
    problem = mc.load_model("ieee39")
    g, dg = mc.reciprocal_sensitivity(problem, integrator=mc.Integrator(rtol=1e-7))
    assert float(g(problem.nominal)) == pytest.approx(0.00176143252, rel=2e-5)
    slope = dg(problem.nominal).full().ravel()[:3]
    assert slope == pytest.approx([-2.551345e-3, -4.360606e-5, 1.059515e-4], abs=2e-5)


def test_a_failure_is_one_line_even_after_a_pickle(capfd):
    # Past x = 2 the rate is not a number, and the run from 1.5 goes there.
    problem = scalar(lambda x, p: (x**2 - x) * (1 + ca.sqrt(2 - x)), lambda p: p[0], [0.5])
    for function in mc.reciprocal_sensitivity(problem):
        for it in (function, pickle.loads(pickle.dumps(function))):
            with pytest.raises(RuntimeError, match="could not be evaluated, because") as caught:
                it(1.5)
            assert "\n" not in str(caught.value)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_the_papers_integrator_follows_tol_and_epsilon(caplog):
    def tightest(**options):
        caplog.clear()
        with caplog.at_level("DEBUG", "margins_casadi"):
            mc.boundary_point(smib([1.9, 1.3]), [0, 1], method="paper", **options)
        iterations = caplog.records[: caplog.messages.index("scanning the answer's ray")]
        return min(it.args[1] for it in iterations if it.msg.startswith("run at"))

    loosest = tightest(tol=1e-2)
    assert loosest > tightest(tol=1e-4) > tightest(tol=1e-6)
    assert tightest(tol=1e-2, epsilon=1e-8) < loosest
    assert tightest(tol=1e-6, integrator=mc.Integrator(rtol=1e-9)) == 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("seed", [9, 20, 42, 64, 86])
def test_the_papers_sqp_where_z_is_steep_in_x(seed):
    drawn = draw(seed)
    assert drawn.problem.z.numel()
    result = mc.safety_margin(drawn.problem, metric=drawn.metric, method="paper", tol=5e-5)
    assert result.margin == pytest.approx(drawn.margin, rel=1e-4)
