"""Verdicts that need evidence, on inputs where a trend or a threshold would mislead."""

import pickle

import casadi as ca
import numpy as np
import pytest
from other_fields import CASES, named
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from systems import SMIB_MARGIN, assert_evidence, failure, planar, scalar, smib, symbols

import margins_casadi as mc
from studies.helpers import restatements


def pendulum_with_a_spring(kind):
    x, p = symbols(2, 2, kind)
    ode = [x[1], -ca.sin(x[0]) - ca.fmax(p[0] - 1, 0) * x[0] - 0.5 * x[1]]
    return mc.Problem(x=x, p=p, ode=ode, initial=[0, p[1]], equilibrium=[0, 0], nominal=[0.5, 1])


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_a_verdict_does_not_depend_on_earlier_runs(kind):
    def build():
        problem = pendulum_with_a_spring(ca.SX)
        return problem if kind == "SX" else restatements.in_mx(problem, np.random.default_rng(0))

    used = build()
    assert "slips a pole" in mc.simulate(used, [0.5, 14]).reason
    after, fresh = (mc.simulate(problem, [2, 14]) for problem in (used, build()))
    assert after.recovered
    assert np.array_equal(after.x, fresh.x)


def test_a_state_that_drifts_for_a_long_time_is_not_lost():
    x, p = symbols(3, 1)
    ode = [x[1], -x[0] - 0.001 * ca.tanh(x[1] / 0.02), x[1] ** 2 - 0.1 * ca.tanh(x[2])]
    problem = mc.Problem(x=x, p=p, ode=ode, initial=[p, 0, 0], equilibrium=[0] * 3, nominal=[0.1])
    assert mc.simulate(problem, [5]).recovered


def test_a_drift_that_goes_on_under_an_oscillation_is_lost():
    x, p = symbols(3, 1)
    ode = [x[1], -x[0] - x[1] / (1 + x[2] ** 8), x[2] * (x[2] - 1) / (1 + x[2] ** 2)]
    problem = mc.Problem(x=x, p=p, ode=ode, initial=[1, 0, p], equilibrium=[0] * 3, nominal=[0.5])
    assert mc.simulate(problem, [3]).reason == "x_2 drifts away without bound"


@pytest.mark.parametrize("seed", [1e-8, 1e-13, 1e-40])
@pytest.mark.parametrize("is_nominal", [True, False])
def test_a_tiny_seed_grows_on_time(seed, is_nominal):
    problem = scalar(lambda x, p: x * (1 - x), lambda p: p, [seed if is_nominal else 0.5], guess=1)
    run = mc.simulate(problem, [seed])
    assert run.recovered
    assert run.x[:, 0] == pytest.approx(1 / (1 + np.exp(-run.t) * (1 / seed - 1)), rel=1e-5)


def test_a_population_comes_back_from_a_deep_trough():
    (prey, hunters), kick = named("prey hunters"), ca.SX.sym("kick")
    problem = mc.Problem(
        x=[prey, hunters],
        p=kick,
        ode=[prey * (2 - prey - hunters), hunters * (prey - 1)],
        initial=[prey, kick],
        equilibrium=[1, 1],
        nominal=[2],
    )
    run = mc.simulate(problem, [60], integrator=mc.Integrator(rtol=1e-6))

    def logarithms(_, y):
        return [2 - np.exp(y[0]) - np.exp(y[1]), np.exp(y[0]) - 1]

    expected = solve_ivp(logarithms, [0, run.t[-1]], [0, np.log(60)], t_eval=run.t, rtol=1e-10).y[0]
    assert run.recovered
    assert expected.min() < -45
    assert np.log(run.x[:, 0]) == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_pull_in_is_a_singularity_that_is_not_stepped_over():
    problem = planar(
        lambda x, p: [x[1], p[0] / (1 - x[0]) ** 2 - x[0] - 0.11 * x[1]], [0.08], lambda p: [0, 0]
    )

    def peak(voltage):
        def gap(_, y):
            return y[0] - 0.9

        gap.terminal = True
        motion = lambda _, y: [y[1], voltage / (1 - y[0]) ** 2 - y[0] - 0.11 * y[1]]  # noqa: E731
        return (
            solve_ivp(motion, [0, 80], [0, 0], events=gap, rtol=1e-11, atol=1e-12).y[0].max() - 0.8
        )

    for rtol in (1e-4, 1e-8):
        assert (
            "singularity"
            in mc.simulate(problem, [0.14], integrator=mc.Integrator(rtol=rtol)).reason
        )
    assert mc.boundary_point(problem).point[0] == pytest.approx(brentq(peak, 0.1, 0.14), rel=1e-5)


def test_an_impasse_of_the_algebraic_equations_is_lost():
    x, z, p = named("x z p")
    keywords = {"initial": p, "equilibrium": [0], "nominal": [0.1]}
    problem = mc.Problem(x=x, z=z, p=p, ode=z * (z - 1), alg=z - z**2 / 4 - x, **keywords)
    assert "singularity" in mc.simulate(problem, [0.8]).reason


def test_a_jump_of_z_is_no_escape():
    x, z, p = named("x z p")
    limit, alg = mc.StaysWithin(x, upper=9, horizon=3), z - ca.if_else(x < 1, 1, 0.5)
    problem = mc.Problem(x=x, z=z, p=p, ode=z, alg=alg, initial=p, nominal=[0], recovery=limit)
    run = mc.simulate(problem)
    assert (run.recovered, run.x[-1, 0]) == (True, pytest.approx(2, rel=1e-7))


@pytest.mark.parametrize(
    ("rate", "start"),
    [
        (lambda h: -ca.sqrt(h), 1.0),
        (lambda h: -ca.sign(h) * ca.sqrt(ca.fabs(h)), -1.0),
        (lambda h: -h - ca.sqrt(h**2 + h**4) * h, 2.0),
        (lambda h: -h - h**1.5, 1.0),
        (lambda h: -h - 5 * ca.fmax(h, 0), 1.0),
    ],
    ids=["draining", "orifice", "drag", "power", "kink"],
)
def test_a_root_or_a_kink_at_rest(rate, start):
    problem = planar(lambda x, p: [rate(x[0]), x[1] ** 2 - x[1]], [0.3], lambda p: [start, p])
    assert mc.boundary_point(problem, tol=1e-3).margin == pytest.approx(0.7, rel=2e-3)


def ring(growth, start):
    """r' = r growth(r^2, p), turning at unit speed."""

    def ode(x, p):
        return ca.vertcat(-x[1], x[0]) + x * growth(ca.sumsqr(x), p[0])

    return lambda nominal: planar(ode, [nominal], lambda p: [start(p[0]), 0])


@pytest.mark.slow
@pytest.mark.parametrize("speed", [1e-4, 0.1])
def test_an_unstable_cycle_is_named_with_its_exponent(speed):
    result = mc.boundary_point(ring(lambda s, _: speed * (s - 1) * (4 - s), lambda p: p)(0.5))
    assert result.margin == pytest.approx(0.5, rel=2e-5)
    assert result.mechanism.kind == "periodic_orbit"
    assert "period 6.283" in str(result.mechanism)
    assert result.mechanism.eigenvalue == pytest.approx(6 * speed, rel=2e-2)


@pytest.mark.slow
def test_a_cycle_that_no_run_goes_round_is_found_by_edge_tracking():
    x, p = symbols(3, 1)
    radial = x[:2] * (ca.sumsqr(x[:2]) - 1) * (4 - ca.sumsqr(x[:2])) / 2
    ode = [ca.vertcat(-x[1], x[0]) + radial, x[0] - x[2]]
    problem = mc.Problem(x=x, p=p, ode=ode, initial=[p, 0, 0], equilibrium=[0] * 3, nominal=[0.5])
    mechanism = mc.boundary_point(problem).mechanism
    assert "unstable periodic orbit, of period 6.28" in str(mechanism)
    assert mechanism.eigenvalue == pytest.approx(3, rel=0.05)


def test_an_oscillation_that_grows_slowly_for_ever_is_lost():
    problem = ring(lambda s, _: 1e-4 * (s - 1) / (s + 1), lambda p: p)(0.01)
    assert mc.simulate(problem, [2]).reason == "its oscillation grows without bound"


@pytest.mark.parametrize("speed", [1e-3, 0.1])
def test_a_pair_of_cycles_is_seen_however_close_they_are(speed):
    problem = ring(lambda s, p: speed * (2 * p * s - 1 - s**2), lambda _: 2)(0.5)
    before, after = (mc.simulate(problem, [1 + side * 3e-6]) for side in (-1, 1))
    assert (before.outcome, after.outcome) == ("recovered", "lost")
    assert "sustained oscillation, of period 6.283" in after.reason


def test_the_normal_of_a_slow_cycle_that_moves_with_the_parameters():
    def ode(x, p):
        return ca.vertcat(-x[1], x[0]) + 1e-3 * x * (ca.sumsqr(x) / p[1] ** 2 - 1)

    result = mc.safety_margin(planar(ode, [0.5, 1], lambda p: [p[0], 0]), starts=[[1, 0]], tol=1e-3)
    assert result.point == pytest.approx([0.75, 0.75], abs=2e-3)


@pytest.mark.slow
def test_two_lightly_damped_modes():
    x, p = symbols(4, 1)
    coupling = 0.7 * ca.sin(x[1] - x[0])
    ode = [x[2:], coupling - ca.sin(x[0]) - p * x[2], -coupling - 1.3 * ca.sin(x[1]) - p * x[3]]
    start, rest = [0.4, 0, 0, 0], [0] * 4
    problem = mc.Problem(x=x, p=p, ode=ode, initial=start, equilibrium=rest, nominal=[0.5])
    assert mc.simulate(problem, [1e-5]).recovered  # its energy only falls, and has one minimum


def test_a_slow_state_under_a_lightly_damped_mode():
    x, p = symbols(3, 1)
    ode = [x[1], 0.1 * x[2] - x[0] - 0.01 * x[1], 1e-6 * (x[2] ** 3 - x[2])]
    problem = mc.Problem(x=x, p=p, ode=ode, initial=[1, 0, p], equilibrium=[0] * 3, nominal=[0.5])
    assert [mc.simulate(problem, [start]).outcome for start in (0.99, 1.01)] == [
        "recovered",
        "lost",
    ]


def test_another_equilibrium_is_told_from_the_right_one_after_a_huge_excursion():
    problem = scalar(lambda x, p: -x * (x - 1) * (x - 2) / (1 + x**2), lambda p: p, [0.5])
    assert [mc.simulate(problem, [start]).outcome for start in (-1e9, 1e9)] == ["recovered", "lost"]


@pytest.mark.parametrize("count", [30, 150])
def test_a_chain_of_equal_lags_with_a_threshold(count):
    x, p = symbols(count, 1)
    ode = ca.vertcat(x[0] ** 2, x[:-1]) - x
    start, rest = ca.vertcat(p, np.zeros(count - 1)), np.zeros(count)
    problem = mc.Problem(x=x, p=p, ode=ode, initial=start, equilibrium=rest, nominal=[0.5])
    assert [mc.simulate(problem, [start]).outcome for start in (0.999, 1.001)] == [
        "recovered",
        "lost",
    ]


def test_a_total_that_the_disturbance_changes():
    problem = CASES["exchange"].build()
    spilt = problem.replace(initial=problem.x + ca.vertcat(-problem.p[1], 0.1))
    run = mc.simulate(spilt, [0.2, 0.5])
    assert (run.recovered, run.x[-1]) == (True, pytest.approx([0.6, 0], abs=1e-3))
    assert mc.safety_margin(spilt).margin == pytest.approx(0.4 / 2**0.5, rel=2e-5)


def test_a_total_whose_weights_are_parameters():
    a, b, volume, start = named("a b volume start")
    flow = a - b
    keywords = {"initial": [start, b], "equilibrium": [1, 1], "nominal": [2, 2]}
    problem = mc.Problem(x=[a, b], p=[volume, start], ode=[-flow, flow / volume], **keywords)
    run = mc.simulate(problem, [5, 4])
    assert (run.recovered, run.x[-1]) == (True, pytest.approx([1.5, 1.5], abs=5e-3))


def test_angles_that_drift_together():
    x, p = symbols(2, 2)
    pull = (p[0] - ca.sin(x[0] - x[1])) / 2
    keywords = {"initial": x + ca.vertcat(p[1], 0), "equilibrium": [0.5, 0], "nominal": [0.5, 1]}
    problem = mc.Problem(x=x, p=p, ode=[3 + pull, 3 - pull], **keywords)
    assert mc.boundary_point(problem, [0, 1]).margin == pytest.approx(2 * np.pi / 3 - 1, rel=2e-5)


def test_the_papers_method_with_a_common_shift():
    problem = CASES["two_angles"].build()
    result = mc.safety_margin(problem, method="paper", tol=1e-3)
    assert result.margin == pytest.approx(0.427539649, rel=2e-3)
    assert float(mc.reciprocal_sensitivity(problem)[0](problem.nominal)) > 0


def car(**keywords):
    way, speed, heading, p = *named("way speed heading"), ca.SX.sym("p", 2)
    return mc.Problem(
        x=[way, speed, heading],
        p=p,
        ode=[speed * ca.cos(heading), 1 - speed, heading**3 - heading],
        initial=[0, p],
        equilibrium=[0, 1, 0],
        nominal=[1, 0.3],
    ).replace(**keywords)


def test_a_state_that_never_rests_needs_of():
    problem = car()
    assert "Settles(of=)" in failure(mc.safety_margin, problem).message
    problem = pickle.loads(pickle.dumps(problem.replace(recovery=mc.Settles(of=problem.x[1:]))))
    result = mc.safety_margin(problem)
    assert result.margin == pytest.approx(0.7, rel=2e-5)
    assert_evidence(problem, result)


def test_a_clock_that_brings_a_pulse_is_no_free_shift():
    problem = planar(lambda x, p: [ca.exp(-((x[1] - 50) ** 2)) - x[0], 1], [0.1, 0])
    assert failure(mc.safety_margin, problem).status == "no_equilibrium"


@pytest.mark.slow
def test_of_on_a_curved_family_of_equilibria():
    s, i, contact, cure = named("s i contact cure")
    problem = mc.Problem(
        x=[s, i],
        p=[contact, cure],
        ode=[-contact * s * i, (contact * s - cure) * i],
        initial=[s - 0.1, i + 0.1],
        equilibrium=[1, 0],
        nominal=[0.2, 0.4],
        bounds=(0.01, 2),
        recovery=mc.Settles(of=i),
    )
    assert mc.safety_margin(problem).margin == pytest.approx(0.2 / 2**0.5, rel=2e-5)
    assert mc.simulate(problem.replace(recovery=mc.Settles(of=[s, i]))).outcome == "lost"


def test_of_forgives_a_slipped_pole_but_not_a_rotation():
    problem = planar(
        lambda x, p: [x[1], p[0] - ca.sin(x[0]) - 0.3 * x[1]],
        [0.2],
        lambda p: [0, 8],
        lambda x: mc.Settles(of=x[1]),
    )

    def final_speed(torque):
        motion = lambda _, y: [y[1], torque - np.sin(y[0]) - 0.3 * y[1]]  # noqa: E731
        run = solve_ivp(motion, [0, 400], [0, 8], method="DOP853", rtol=1e-10, atol=1e-11)
        return np.abs(run.y[1, run.t > 300]).max() - 0.1

    assert mc.simulate(problem).x[-1, 0] > 4 * np.pi
    result = mc.boundary_point(problem, tol=1e-4)
    assert final_speed(result.point[0]) < 0 < final_speed(result.outside[0])


@pytest.mark.parametrize(
    ("recovery", "cause"),
    [
        (lambda problem: mc.Settles(of=problem.p), "must depend on x"),
        (lambda _: mc.Settles(of=ca.SX.sym("other")), "free symbols"),
        (lambda problem: mc.StaysWithin(problem.x, upper=1, during="yes"), "True or False"),
    ],
)
def test_bad_tests_of_recovery(recovery, cause):
    problem = car()
    with pytest.raises(ValueError, match=cause):
        problem.replace(recovery=recovery(problem))


def stepped(during, duration=20):
    x, p = symbols(2, 2)
    return mc.Problem(
        x=x,
        p=p,
        ode=[x[1], -x[0] - 0.5 * x[1]],
        disturbance=[mc.Phase(ode=[x[1], p[0] + 2 * p[1] - x[0] - 0.5 * x[1]], duration=duration)],
        equilibrium=[0, 0],
        nominal=[0.5, 0],
        recovery=mc.StaysWithin(x[0], upper=1, during=during),
    )


def test_limits_during_the_disturbance():
    most = 1 / (1 + np.exp(-np.pi / np.sqrt(15)))
    problem = pickle.loads(pickle.dumps(stepped(during=True)))
    assert mc.boundary_point(problem, [1, 0]).margin == pytest.approx(0.192356, rel=2e-5)
    result = mc.safety_margin(problem)
    assert result.margin == pytest.approx((most - 0.5) / np.sqrt(5), rel=2e-5)
    assert "phase 1 of the disturbance" in str(result.mechanism)
    assert_evidence(problem, result)
    assert mc.simulate(stepped(during=False), result.outside).recovered


@pytest.mark.parametrize("width", [0.3, 0.01])
def test_a_pulse_is_not_stepped_over(width):
    x, t, p = named("x t p")
    pulse = ca.if_else(ca.fabs(t - 13.7) < width / 2, p / width, 0)
    limit = mc.StaysWithin(x, upper=1, horizon=20)
    problem = mc.Problem(x=[x, t], p=p, ode=[pulse, 1], initial=[0, 0], nominal=[0], recovery=limit)
    assert mc.boundary_point(problem).margin == pytest.approx(1, rel=2e-5)


def test_raw_tolerances_do_not_disable_the_confirmation():
    loose = mc.Integrator(options={"reltol": 1e-4, "abstol": 1e-4})
    result = mc.safety_margin(smib(), integrator=loose)
    assert result.margin == pytest.approx(SMIB_MARGIN, rel=2e-5)
    assert_evidence(smib(), result)


def collapsing(x, q):
    """Dobson and Chiang's (1989) generator and motor load, whose reactive power is q."""
    rotor, speed, angle, v = x
    between, own = angle - rotor, v * v
    return [
        speed,
        16.66667 * ca.sin(between + 0.08727) * v - 0.16667 * speed + 1.88074,
        496.87181 * own - 166.66667 * ca.cos(between - 0.08727) * v - 93.33333 * v
        - 666.66667 * ca.cos(angle - 0.20944) * v + 33.33333 * q + 43.33333,
        -78.76384 * own + 26.21722 * ca.cos(between - 0.01241) * v + 14.52288 * v
        + 104.86887 * ca.cos(angle - 0.13458) * v - 5.22876 * q - 7.03268,
    ]  # fmt: skip


def test_a_voltage_collapse_is_lost_although_its_angle_shakes_the_rotor():
    x, q = ca.SX.sym("x", 4), ca.SX.sym("q")
    problem = mc.Problem(
        x=x,
        p=q,
        ode=collapsing(ca.vertsplit(x), 10),
        disturbance=[mc.Phase(ode=collapsing(ca.vertsplit(x), q), duration=0.5)],
        equilibrium=[0.3, 0, 0.1, 1.2],
        nominal=[20],
    )
    run = mc.simulate(problem)
    assert run.outcome == "lost" and "escapes to infinity" in run.reason

    def has_collapsed(_, x):
        return x[3] + 100

    has_collapsed.terminal = True
    ends = solve_ivp(
        lambda _, x: collapsing(x, 20), (0, 0.5), run.equilibrium, events=has_collapsed, rtol=1e-8
    )
    assert float(run.reason.partition("t = ")[2].split()[0]) == pytest.approx(ends.t[-1], abs=1e-3)


def test_a_run_that_starts_beside_an_impasse_keeps_to_its_branch():
    # The load's voltage u has two roots, which meet at v = 2 sqrt(5 P). From there v only rises.
    v, u, above = named("v u above")
    ode, power = ((400 - v) / 2 - (v - u) / 5) / 4.7e-3, 4968.0
    keywords = {"equilibrium": [363], "z_guess": [272], "nominal": [30]}
    start = 2 * np.sqrt(5 * power) + above
    problem = mc.Problem(
        x=v, z=u, p=above, ode=ode, alg=u * (v - u) / 5 - power, initial=start, **keywords
    )
    for gap in (1e-3, 2e-4, 1e-5):
        run = mc.simulate(problem, [gap])
        assert run.recovered
        assert (2 * run.z > run.x).all()


@pytest.mark.slow
def test_the_normal_of_an_unstable_cycle_whose_multiplier_is_not_close_to_one():
    (x, y, sensor), (damping, gust) = named("x y sensor"), named("damping gust")
    square = x**2 + y**2
    growth, speed = square - square**2 - damping, 5 + 2 * square
    problem = mc.Problem(
        x=[x, y, sensor],
        p=[damping, gust],
        ode=[growth * x - speed * y, growth * y + speed * x, 3 * (square + x - sensor)],
        initial=[0, gust, 0],
        equilibrium=[0, 0, 0],
        nominal=[0.35**2 - 0.35**4, 0.25],
    )
    result = mc.boundary_point(problem, "gust")
    assert result.normal[1] / result.normal[0] == pytest.approx(4 * 0.35**3 - 0.7, rel=1e-3)
    assert "passing an unstable periodic orbit" in str(result.mechanism)


def test_a_saddle_is_named_although_friction_holds_the_equilibrium():
    speed, shove = named("speed shove")
    ode = 0.4 - (0.3 + 0.3 * ca.exp(-2 * ca.fabs(speed))) * ca.sign(speed)
    problem = mc.Problem(x=speed, p=shove, ode=ode, initial=shove, equilibrium=[0], nominal=[0.25])
    assert mc.boundary_point(problem).mechanism.equilibrium == pytest.approx([np.log(3) / 2])
