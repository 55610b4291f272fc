import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from systems import fold, planar, scalar, smib, smib_as_dae, symbols

import margins_casadi as mc
from margins_casadi.sensitivity.derivatives import adjoint_gradient, forward_sensitivities
from margins_casadi.sensitivity.reciprocal import Reciprocal
from margins_casadi.verdicts.simulator import Simulator

# From SciPy's DOP853 on the variational equations.
REFERENCE = [
    ((1.9, 1.5), 0.005129965, 7.226722, (0.4384215, -0.7080985)),
    ((1.9, 1.3), 0.130293514, 3.577099, (0.3454879, -0.6184496)),
]


@pytest.fixture(scope="module")
def functions():
    return mc.reciprocal_sensitivity(smib())


@pytest.mark.parametrize("build", [smib, lambda: smib(kind=ca.MX), smib_as_dae])
def test_reference_values(build):
    g, dg = mc.reciprocal_sensitivity(build())
    for p, value, _, slope in REFERENCE:
        assert float(g(p)) == pytest.approx(value, rel=1e-6)
        assert dg(p).full().ravel() == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(("p", "value", "time", "_"), REFERENCE)
def test_reference_peak_times(p, value, time, _):
    simulator = Simulator.of(smib(), None)
    peak, when, *_ = Reciprocal.of(simulator)._peak(
        p, simulator.model.at(np.array(p)).unknowns, np.inf
    )
    assert (1 / float(peak), float(when)) == pytest.approx((value, time), rel=1e-6)


@pytest.mark.parametrize("units", [{"units": 1e6}, {"units": 1e-6}, {"time": 1e3}, {"time": 1e-3}])
def test_g_follows_the_units(units):
    g, dg = mc.reciprocal_sensitivity(smib(**units))
    p, value, _, slope = REFERENCE[0]
    scale = units.get("units", 1)
    assert float(g(np.array(p) * scale)) == pytest.approx(value * scale, rel=1e-6)
    assert dg(np.array(p) * scale).full().ravel() == pytest.approx(slope, rel=1e-4)


def test_they_pickle_and_differentiate_inside_a_graph(functions):
    g, dg = pickle.loads(pickle.dumps(functions))
    s = ca.MX.sym("s", 2)
    outer = ca.Function("outer", [s], [ca.gradient(3 * g(2 * s), s), ca.hessian(g(2 * s), s)[0]])
    gradient, hessian = outer([0.95, 0.65])
    assert gradient.full() == pytest.approx(6 * dg([1.9, 1.3]).full(), rel=1e-12)
    ahead, behind = (dg([1.9, 1.3 + h]).full().ravel() for h in (1e-3, -1e-3))
    assert hessian.full()[:, 1] / 4 == pytest.approx((ahead - behind) / 2e-3, abs=2e-3)


def test_outside_the_region(functions, capfd):
    g, dg = functions
    assert 0 < float(g([1.9, 1.507082])) < 1e-6
    assert float(g([1.9, 1.507083])) < 0
    assert float(g([1.9, 1.7])) < 0
    assert np.isnan([float(g([1.9, 2.0])), float(dg([1.9, 2.0])[0])]).all()
    assert np.isnan(float(mc.reciprocal_sensitivity(mc.load_model("smib"))[0]([3.5, 1])))
    g, dg = mc.reciprocal_sensitivity(mc.load_model("cubic"))
    assert float(g(1.5)) <= 0
    assert np.isfinite(float(dg(1.5)))
    assert capfd.readouterr() == ("", "")


def test_an_equilibrium_that_moves_to_zero(functions):
    assert all(float(functions[0]([p1, 0])) > 0.5 for p1 in np.linspace(1.7, 3, 8))


def test_a_peak_at_the_start():
    g, dg = mc.reciprocal_sensitivity(scalar(lambda x, p: -x, lambda p: p**2, [2.0]))
    assert (float(g(2)), float(dg(2))) == pytest.approx((1 / 4, -1 / 8), rel=1e-8)


def test_a_peak_at_the_end_of_a_horizon_that_moves():
    x, p = symbols(1, 1)
    limit = mc.StaysWithin(x, -1e3, 1e3, horizon=2 * p)
    problem = mc.Problem(x=x, p=p, ode=x, initial=p, nominal=[1], recovery=limit)
    g, dg = mc.reciprocal_sensitivity(problem)
    assert (float(g(1.2)), float(dg(1.2))) == pytest.approx(np.exp(-2.4) * np.array([1, -2]), 1e-5)


def test_a_peak_that_is_never_reached():
    # The sensitivity rises for ever towards that of the equilibrium, 1 / (2 sqrt(p)).
    g, dg = mc.reciprocal_sensitivity(fold())
    assert float(g([0.01, 0])) == pytest.approx(0.2, rel=1e-6)
    assert dg([0.01, 0]).full().ravel() == pytest.approx([10, 0], abs=1e-4)


def test_a_late_peak_of_a_slow_state():
    problem = planar(lambda x, p: [-x[0] / 500, (50 * x[0] - x[1]) / 500], [1.0], lambda p: [p, 0])
    peak = minimize_scalar(lambda t: -(1 + 50 * t) * np.exp(-t), bounds=(0, 3))
    assert float(mc.reciprocal_sensitivity(problem)[0](1)) == pytest.approx(-1 / peak.fun, 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_dg_matches_finite_differences(functions, seed):
    g, dg = functions
    rng = np.random.default_rng(seed)
    p = rng.uniform(1.5, 2.5) * np.array([1, rng.uniform(0.2, 0.7)])
    slopes = [float(g(p + 1e-4 * e) - g(p - 1e-4 * e)) / 2e-4 for e in np.eye(2)]
    assert dg(p).full().ravel() == pytest.approx(slopes, rel=1e-4)


def forced(dae):
    """The adjoint state is constant here, so only the gradient's own error control helps."""
    (x, p), z = symbols(3, 2), ca.SX.sym("z", int(dae))
    drive = z if dae else p[1] * x[0] ** 2
    return mc.Problem(
        x=x,
        p=p,
        z=z,
        ode=[20 * x[1], -20 * x[0], drive],
        alg=z - p[1] * x[0] ** 2 if dae else None,
        initial=[p[0], 0, 0],
        nominal=[1, 0],
        recovery=mc.StaysWithin(x[2], -9, 9, horizon=2),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        smib,
        smib_as_dae,
        lambda: smib(units=1e6, time=1e-3, stretch=(1e3, 1)),
        lambda: mc.load_model("ten_machines"),
        lambda: mc.load_model("textbook_machine", during=0.65, after=1.4625),
        lambda: mc.load_model("wscc9"),
        lambda: mc.load_model("ieee39", vary=["clearing_time", "load8.P", "gen31.H"], horizon=2),
        lambda: forced(False),
        lambda: forced(True),
    ],
)
def test_the_adjoint_matches_forward_mode(build):
    simulator = Simulator.of(build(), None)
    run = simulator.run(simulator.problem.nominal, 1e-10)
    row = min(40, run.t.size - 2)
    forward = forward_sensitivities(simulator, run, run.t[row])[row]
    size, rng = len(forward), np.random.default_rng(0)
    # On 39 buses the last state is a load that hardly moves, so its gradient is a small difference.
    for seed in (rng.normal(size=size), np.eye(size)[simulator.model.nx - 1]):
        expected = seed @ forward
        found = adjoint_gradient(simulator, run, run.t[row], seed)
        assert found == pytest.approx(expected, abs=5e-6 * np.abs(expected).max())


def test_a_parameter_with_no_effect(capfd):
    g, dg = mc.reciprocal_sensitivity(scalar(lambda x, p: -x, lambda p: 0.5, [1.0]))
    assert (float(g(1)), float(dg(1))) == (np.inf, 0)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("build", [smib, smib_as_dae])
def test_a_gradient_does_not_depend_on_the_calls_before_it(build):
    simulator = Simulator.of(build(), None)
    run = simulator.run(simulator.problem.nominal, 1e-9)
    stepper, frame = simulator.flows.phases[-1].stepper(), run.phases[-1].segments[0].frame

    def gradient(length):
        q = np.append(run.operating.q, length)
        return np.concatenate(stepper.pull_back(run.states[0], q, frame, 1e-9, np.ones(2)))

    first, _, again = gradient(1), gradient(40), gradient(1)
    assert first.tolist() == again.tolist()
