"""Equations, limits and phases that depend on time."""

import casadi as ca
import numpy as np
import pytest
from hybrid_systems import assert_last_state, named, seeds, to_horizon
from scipy.integrate import solve_ivp
from scipy.special import gamma

import margins_casadi as mc
from studies.helpers.restatements import RESTATEMENTS


def table(t, place, width):
    knots = [-1, place - width, place, place + width, 2 * place + 1, 2 * place + 2]
    return ca.interpolant("table", "linear", [knots], [0, 0, 1, 0, 0, 0])(t)


def logistic(u):
    return 1 / (1 + ca.exp(-u))


# Each has the area `width`.
PULSES = {
    "window": lambda t, at, width: ca.logic_and(t > at, t < at + width),
    "parabolic window": lambda t, at, width: (t - at) ** 2 < width**2 / 4,
    "bell": lambda t, at, width: ca.exp(-np.pi * ((t - at) / width) ** 2),
    "triangle": lambda t, at, width: ca.fmax(0, 1 - ca.fabs(t - at) / width),
    "two ramps": lambda t, at, w: (ca.tanh(9 * (t - at) / w) - ca.tanh(9 * (t - at - w) / w)) / 2,
    "sech": lambda t, at, width: 1 / ca.cosh(2 * (t - at) / width) ** 2,
    "table": table,
    "flat top": lambda t, at, width: ca.exp(-(((t - at) / width) ** 8)) / (2 * gamma(9 / 8)),
    "two logistics": lambda t, at, w: logistic(5 * (t - at) / w) - logistic(5 * (t - at - w) / w),
}


def draw(seed):
    rng = np.random.default_rng(seed)
    place = 10 ** rng.uniform(0, 2)
    return list(PULSES.values())[seed % len(PULSES)], place, place * 10 ** rng.uniform(-7, -1.5)


@pytest.mark.slow
@pytest.mark.parametrize("is_clock", [False, True], ids=["t", "clock"])
@pytest.mark.parametrize("seed", seeds(36, 4))
def test_no_pulse_is_stepped_over(seed, is_clock):
    (pulse, place, width), (x, t, area) = draw(seed), named("x t area")
    rate = area * pulse(t, place, width) / width
    how = {"x": x, "t": t, "ode": rate, "initial": 0}
    if is_clock:
        how = {"x": [x, t], "ode": [rate, 1], "initial": [0, 0]}
    problem = mc.Problem(p=area, nominal=[0], recovery=to_horizon(x, 300), **how)
    assert mc.simulate(problem, [0.7]).x[-1, 0] == pytest.approx(0.7, rel=1e-5)
    loose = mc.simulate(problem, [0.7], integrator=mc.Integrator(rtol=1e-4))
    assert loose.x[-1, 0] == pytest.approx(0.7, rel=1e-2)
    # With no pulse at all, its sensitivity is still there.
    assert mc.simulate(problem, sensitivities=True).sensitivities[-1, 0, 0] == pytest.approx(
        1, 1e-4
    )


@pytest.mark.parametrize("seed", seeds(18, 3))
def test_no_verdict_comes_before_the_last_pulse(seed):
    (pulse, place, width), (x, t, area) = draw(seed), named("x t area")
    width = min(width, 1e-4)
    ode = x**2 - x + area * pulse(t, place, width) / width
    problem = mc.Problem(x=x, p=area, t=t, ode=ode, equilibrium=[0], nominal=[0])
    assert [mc.simulate(problem, [it]).outcome for it in (0.99, 1.01)] == ["recovered", "lost"]


@pytest.mark.parametrize("how", [None, "in MX", "as a DAE"])
def test_time_starts_again_in_each_phase(how):
    x, t, p = *named("x t"), ca.SX.sym("p", 2)
    phases = [mc.Phase(ode=t**2, duration=p[0]), mc.Phase(duration=1)]
    keywords = {"initial": 0, "nominal": [1.5, 2], "recovery": to_horizon(x, p[1])}
    problem = mc.Problem(x=x, p=p, t=t, ode=ca.cos(t), disturbance=phases, **keywords)
    problem = RESTATEMENTS[how](problem, np.random.default_rng(0)) if how else problem
    problem = problem.replace(recovery=to_horizon(problem.x, 2))
    assert_last_state(problem, lambda p: [p[0] ** 3 / 3 + np.sin(1) + np.sin(2)])


@pytest.mark.slow
@pytest.mark.parametrize("guess", [-1, -4])
def test_it_settles_where_the_equations_end(guess):
    # A ramp of the rate r moves the equilibrium from -1 to -4, and tips the run if r > 4 / 3.
    x, t, rate = named("x t rate")
    shift = 1.5 * (ca.tanh(1.5 * rate * t - 12) + 1)
    keywords = {"equilibrium": [guess], "nominal": [0.5], "bounds": (0.01, 10)}
    problem = mc.Problem(x=x, p=rate, t=t, ode=(x + shift) ** 2 - 1, **keywords)
    run = mc.simulate(problem)
    assert (run.x[0], run.equilibrium) == (pytest.approx([-1]), pytest.approx([-4]))
    assert mc.boundary_point(problem, 1).point == pytest.approx([4 / 3], rel=1e-4)


@pytest.mark.parametrize(
    "forcing", [ca.sin, lambda t: t, lambda t: ca.fmod(t, 1) < 1e-6, lambda t: ca.log(1 + t)]
)
def test_settling_is_refused_if_the_forcing_never_ends(forcing):
    x, t, p = named("x t p")
    problem = mc.Problem(x=x, p=p, t=t, ode=p * forcing(t) - x, equilibrium=[0], nominal=[1])
    with pytest.raises(ValueError, match=r"never stop changing.*horizon="):
        mc.simulate(problem)


def test_a_limit_that_steps_up_is_tested_at_the_step():
    # 1 - p0 exp(-t) must be above 0.7 from t = p1 on.
    x, t, p = *named("x t"), ca.SX.sym("p", 2)
    limit = mc.StaysWithin(x - ca.if_else(t < p[1], -9, 0.7), lower=0)
    keywords = {"initial": 1 - p[0], "equilibrium": [1], "nominal": [0.5, 1], "recovery": limit}
    result = mc.safety_margin(mc.Problem(x=x, p=p, t=t, ode=1 - x, **keywords), starts=1)
    times = np.linspace(0, 2, 200001)
    assert result.margin == pytest.approx(
        np.hypot(0.3 * np.exp(times) - 0.5, times - 1).min(), 2e-5
    )
    assert not result.notes


def test_periodic_forcing_against_scipy():
    x, v, t, p = *named("x v t"), ca.SX.sym("p", 2)
    keywords = {"initial": [0, 0], "nominal": [0.3, 1.2], "recovery": to_horizon(x, 30)}
    ode = [v, p[0] * ca.sin(p[1] * t) - ca.sin(x) - v / 5]

    def exact(p):
        def rates(t, x):
            return x[1], p[0] * np.sin(p[1] * t) - np.sin(x[0]) - x[1] / 5

        return solve_ivp(rates, (0, 30), [0, 0], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]

    assert_last_state(mc.Problem(x=[x, v], p=p, t=t, ode=ode, **keywords), exact)


def test_two_pulses_in_one_argument():
    x, t, p = named("x t p")
    ode = p * ca.exp(-(((t - 30) * (t - 30.5) / 1e-4) ** 2))
    problem = mc.Problem(
        x=x, p=p, t=t, ode=ode, initial=0, nominal=[1], recovery=to_horizon(x, 500)
    )
    assert mc.simulate(problem).x[-1] == pytest.approx([4e-4 * np.pi**0.5], rel=1e-5)


def test_the_tail_of_a_burst_is_no_motion():
    x, t, p = named("x t p")
    ode = p * ca.sin(1e4 * (t - 40)) ** 2 * ca.exp(-(((t - 40) / 1e-3) ** 2))
    problem = mc.Problem(
        x=x, p=p, t=t, ode=ode, initial=0, nominal=[1], recovery=to_horizon(x, 500)
    )
    assert mc.simulate(problem).x[-1] == pytest.approx([5e-4 * np.pi**0.5], rel=1e-5)


def test_the_gust():
    assert mc.safety_margin(mc.load_model("gust")).margin == pytest.approx(0.208747325, rel=2e-5)


@pytest.mark.parametrize(
    "ramp",
    [
        lambda t: (ca.fmax(t - 3.1, 0) - ca.fmax(t - 3.8, 0)) / 0.7,
        lambda t: ca.interpolant("ramp", "linear", [[0, 3.1, 3.8, 5]], [0, 0, 1, 1])(t),
        lambda t: ca.pw_lin(t, ca.DM([0, 3.1, 3.8, 5]), ca.DM([0, 0, 1, 1])),
    ],
    ids=["two ramps", "interpolant", "pw_lin"],
)
def test_forcing_ends_although_its_terms_grow(ramp):
    x, t, height = named("x t height")
    ode = height * ramp(t) - x + 2 * (ca.fabs(t - 1e4) < 0.5)
    run = mc.simulate(mc.Problem(x=x, p=height, t=t, ode=ode, equilibrium=[0], nominal=[0]), [0.7])
    assert run.recovered
    assert run.equilibrium == pytest.approx([0.7], rel=1e-7)
    assert run.x.max() == pytest.approx(0.7 + 2 * (1 - np.exp(-1)), rel=1e-6)


@pytest.mark.slow
def test_a_brief_notch_in_a_limit_and_a_pulse_in_a_phases_algebraic_equation():
    x, z, t, p = *named("x z t"), ca.SX.sym("p", 2)
    pulse = PULSES["bell"](t, 30, 1e-4)
    problem = mc.Problem(
        x=x,
        z=z,
        p=p,
        t=t,
        ode=z,
        alg=z,
        disturbance=[mc.Phase(alg=z - 1e4 * p[0] * pulse, duration=50)],
        initial=0,
        nominal=[0.2, 0.3],
        recovery=mc.StaysWithin(x + p[1] * pulse, upper=1, horizon=100),
    )
    assert mc.safety_margin(problem, starts=1).margin == pytest.approx(0.5 / 2**0.5, rel=1e-4)


@pytest.mark.slow
def test_the_smallest_pulse():
    x, t, p = *named("x t"), ca.SX.sym("p", 2)
    ode = -x + p[0] + p[1] * ca.exp(-(((t - 10) / 0.5) ** 2))
    keywords = {"equilibrium": [0], "nominal": [0, 0], "recovery": mc.StaysWithin(x, upper=1)}
    result = mc.safety_margin(mc.Problem(x=x, p=p, t=t, ode=ode, **keywords))
    assert result.margin == pytest.approx(0.896348309, rel=2e-5)
