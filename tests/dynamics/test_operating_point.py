import casadi as ca
import numpy as np
import pytest
from other_fields import fold_with_bystander, named
from systems import planar, scalar, smib, symbols

import margins_casadi as mc
from margins_casadi.dynamics.model import Model


def test_set_points_and_an_initial_state_in_terms_of_the_equilibrium():
    (x, p), c = symbols(1, 2), ca.SX.sym("c")
    problem = mc.Problem(
        x=x,
        p=p,
        c=c,
        ode=c - x**3,
        trim=x - p[0],
        initial=x + p[1],
        equilibrium=[1],
        nominal=[1, 1],
    )
    run = mc.simulate(problem, [2, 0.5], sensitivities=True)
    assert (run.x[0, 0], run.equilibrium[0]) == pytest.approx((2.5, 2))
    assert run.sensitivities[-1, 0] == pytest.approx([1, 0], abs=1e-2)


def test_the_equilibrium_stays_on_its_branch():
    problem = scalar(lambda x, p: p + x - x**3, lambda p: -1.2, [0], guess=-1)
    assert mc.simulate(problem, [0.38]).equilibrium[0] < -1 / np.sqrt(3)
    # Past the fold at 0.385 only the upper branch is left.
    assert all(
        "fold" in mc.simulate(problem, [p]).reason for p in (0.39, 1, 5.5, 6, 7.5, 20, 30, 50)
    )


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (smib().replace(equilibrium=[2.3, 0]), "no stable equilibrium"),
        (smib([1, 2]), "no equilibrium"),
        (planar(lambda x, p: [x[1], -x[0]], [1, 0]), "undamped"),
    ],
)
def test_no_stable_equilibrium_is_an_error(problem, cause):
    with pytest.raises(ValueError, match=cause):
        mc.simulate(problem)


def test_equilibria_that_are_not_isolated_serve_a_finite_horizon():
    x, p = symbols(4, 1)

    def machines(coupling):
        flow = 0.5 - coupling * ca.sin(x[0] - x[1])
        return [x[2], x[3], flow, -flow]

    problem = mc.Problem(
        x=x,
        p=p,
        ode=machines(1),
        disturbance=[mc.Phase(ode=machines(0), duration=p)],
        equilibrium=[0.6, 0, 0, 0],
        nominal=[0.5],
        recovery=mc.StaysWithin(x[0] - x[1], -np.pi, np.pi, horizon=30),
    )
    # The equal-area rule, for the relative angle d'' = 1 - 2 sin d.
    rest = np.pi / 6
    critical = np.arccos(0.5 * (np.pi - 2 * rest) - np.cos(rest))
    assert mc.boundary_point(problem).point[0] == pytest.approx(
        np.sqrt(2 * (critical - rest)), 1e-4
    )


@pytest.mark.parametrize("size", [1e-5, 1, 1e5])
def test_the_branch_is_never_jumped(size):
    problem = fold_with_bystander(size)
    assert all("fold" in mc.simulate(problem, [p]).reason for p in (0.39, 1, 6, 7.5, 30))


@pytest.mark.parametrize("far", [8, 300, 1e5])
def test_a_narrow_loop_of_hysteresis_is_not_jumped(far):
    problem = scalar(lambda x, p: p - x + ca.tanh(20 * (x - 5)), lambda p: 0, [0], guess=-1)
    assert "fold" in mc.simulate(problem, [far]).reason


def test_a_branch_goes_on_through_a_kink_and_ends_at_a_tables_peak():
    table = ca.interpolant("table", "linear", [[-10, 0, 1, 2, 3, 10]], [-100, 0, 10, 10.5, 5, 0])
    x, p = symbols(1, 1, ca.MX)
    problem = mc.Problem(x=x, p=p, ode=p - table(x), initial=0, equilibrium=[0.1], nominal=[1])
    assert mc.simulate(problem, [10.25]).equilibrium == pytest.approx([1.5])
    result = mc.boundary_point(problem)
    assert (result.margin, result.mechanism.kind) == (pytest.approx(9.5, rel=2e-5), "fold")


def test_a_branch_that_crosses_another_turns_unstable():
    problem = planar(lambda x, p: [(x[0] - p[0]) * (x[0] - 2 + p[0]), -x[1]], [0, 0])
    run = mc.simulate(problem, [1.7, 0])
    assert (run.reason, run.equilibrium[0]) == ("the equilibrium is unstable", pytest.approx(1.7))


def test_the_operating_point_keeps_the_total_of_its_guess():
    a, b, rate = named("a b rate")
    keywords = {"initial": [a + 0.1, b - 0.1], "equilibrium": [2, 1], "nominal": [1]}
    problem = mc.Problem(x=[a, b], p=rate, ode=[b - rate * a, rate * a - b], **keywords)
    assert mc.simulate(problem, [5]).equilibrium == pytest.approx([0.5, 2.5])


@pytest.mark.parametrize("unit", [1.0, 3.7, 1e-4])
def test_an_equilibrium_that_the_equations_shift_to_the_origin(unit):
    # Their rounding error is all that moves it, and they absorb any change as small as that.
    x, v, power, peak = map(ca.SX.sym, ("x", "v", "power", "peak"))
    ode = [v, power - peak * ca.sin(ca.asin(power / peak) + x / unit) - v]
    keywords = {"initial": [unit / 10, 0], "equilibrium": [0, 0], "nominal": [0.5, 1.1]}
    problem = mc.Problem(x=[x, v], p=[power, peak], ode=ode, **keywords)
    for p in np.random.default_rng(0).uniform([0.2, 1], [0.9, 2], (25, 2)):
        assert mc.simulate(problem, p).equilibrium == pytest.approx([0, 0], abs=1e-12)


def test_the_nominal_root_is_not_kept_where_it_belongs_to_another_branch():
    x, shift = map(ca.SX.sym, ("x", "shift"))
    ode = (x + shift) ** 2 - 1
    problem = mc.Problem(x=x, p=shift, ode=ode, initial=x + 1, equilibrium=[-3], nominal=[2])
    assert mc.simulate(problem, [4]).equilibrium == pytest.approx([-5])


def test_a_guess_is_followed_through_a_ramp_of_several_turns():
    angle, t, turn = named("angle t turn")
    ode = ca.sin(turn * ca.fmin(t / 1000, 1) - angle)
    problem = mc.Problem(x=angle, p=turn, t=t, ode=ode, equilibrium=[0], nominal=[10])
    assert Model(problem).nominal.equilibrium == pytest.approx([10])


@pytest.mark.parametrize(("size", "frequency"), [(1, 2e-9), (0.01, 2e-7)])
def test_a_slow_periodic_forcing_has_no_end(size, frequency):
    x, t, p = named("x t p")
    ode = 1 - x + p * size * ca.sin(frequency * t)
    with pytest.raises(ValueError, match="never stop changing"):
        Model(mc.Problem(x=x, p=p, t=t, ode=ode, equilibrium=[1], nominal=[0.5]))


def test_a_flat_table_is_no_forcing():
    x, t, p = (ca.MX.sym(it) for it in "xtp")
    ode = p * ca.interpolant("flat", "linear", [[0, 1, 2]], [0.3] * 3)(t) - x
    problem = mc.Problem(x=x, p=p, t=t, ode=ode, equilibrium=[1], nominal=[2])
    assert Model(problem).nominal.equilibrium == pytest.approx([0.6])


def test_an_equilibrium_on_two_switches():
    x, p = symbols(2, 1)
    ode = [p - ca.sign(x[0]), x[0] - p - ca.sign(x[1] - 1)]
    problem = mc.Problem(x=x, p=p, ode=ode, initial=x + 1, equilibrium=[0, 1], nominal=[0.3])
    assert Model(problem).at(np.array([0.5])).equilibrium == pytest.approx([0, 1])


def test_an_equilibrium_of_two_twisting_controllers():
    x, p = symbols(4, 1)
    ode = ca.vertcat(x[2:], p - 2 * ca.sign(x[:2]) - ca.sign(x[2:]))
    problem = mc.Problem(x=x, p=p, ode=ode, initial=x + 1, equilibrium=[0] * 4, nominal=[0.3])
    model = Model(problem)
    point = model.at(np.array([0.5]))
    assert (model.stability(point), *point.equilibrium) == ("stable", 0, 0, 0, 0)


@pytest.mark.parametrize("guess", [0, 0.5, 0.9])
def test_an_equilibrium_beside_a_switch_with_a_flag(guess):
    x, flag, p = named("x flag p")
    problem = mc.Problem(
        x=[x, flag],
        p=p,
        ode=[p - x - flag - 3 * (x > 1), 0],
        events=[mc.Event(when=x - 5, reset=[x, 1])],
        initial=[x + 1, flag],
        equilibrium=[guess, 0],
        nominal=[0.3],
    )
    assert Model(problem).nominal.equilibrium == pytest.approx([0.3, 0])


def test_a_curved_family_beside_a_state_that_never_rests():
    s, i, days, rate = named("s i days rate")
    problem = mc.Problem(
        x=[s, i, days],
        p=rate,
        ode=[-rate * s * i, rate * s * i - i, 1],
        initial=[s, i + 0.01, days],
        equilibrium=[1, 0, 0],
        nominal=[0.5],
        recovery=mc.Settles(of=i),
    )
    assert Model(problem).nominal.equilibrium == pytest.approx([1, 0, 0])
