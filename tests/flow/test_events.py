"""Events: impacts, infinitely many of them, and grazing."""

import pickle

import casadi as ca
import numpy as np
import pytest
from hybrid_systems import GRAVITY, assert_last_state, ball, differences, named, to_horizon

import margins_casadi as mc
from studies.helpers.restatements import RESTATEMENTS


def flight(p, time):
    """The ball's state at a time before it has come to rest."""
    speed = np.sqrt(p[0] ** 2 + 2 * GRAVITY)
    time, speed = time - (speed - p[0]) / GRAVITY, p[1] * speed
    while time > 2 * speed / GRAVITY:
        time, speed = time - 2 * speed / GRAVITY, p[1] * speed
    return [speed * time - GRAVITY * time**2 / 2, speed - GRAVITY * time]


@pytest.mark.parametrize("how", [None, "in MX", "as a DAE"])
def test_the_ball_and_its_sensitivities(how):
    problem = RESTATEMENTS[how](ball(2.1), np.random.default_rng(0)) if how else ball(2.1)
    run = assert_last_state(problem, lambda p: flight(p, 2.1))
    assert [(it.kind, it.event) for it in run.events] == [("event", 0)] * 3
    assert run.events[0].after == pytest.approx([0, -0.7 * run.events[0].before[1]], abs=1e-9)


@pytest.mark.parametrize("restitution", [0.0, 0.3, 0.7])
def test_the_ball_comes_to_rest_when_the_series_says(restitution):
    run = mc.simulate(ball(), [5, restitution], sensitivities=True)
    speed = np.sqrt(25 + 2 * GRAVITY)
    rest = (speed - 5 + 2 * speed * restitution / (1 - restitution)) / GRAVITY
    assert (run.outcome, run.events[-1].kind) == ("recovered", "stick")
    assert run.events[-1].t == pytest.approx(rest, rel=1e-4)
    assert run.x[:, 0].min() > -1e-9
    assert np.r_[run.x[-1], run.sensitivities[-1].ravel()] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("how", [None, *RESTATEMENTS])
@pytest.mark.slow
def test_the_balls_margin(how):
    problem = RESTATEMENTS[how](ball(), np.random.default_rng(1)) if how else ball()
    result = mc.safety_margin(problem)
    assert result.margin == pytest.approx(0.111678088, rel=2e-5)
    assert result.point == pytest.approx([5.010108, 0.811220], abs=2e-4)


def test_the_ball_settles_on_the_floor():
    problem = ball(equilibrium=[0, 0])
    problem = problem.replace(recovery=mc.StaysWithin(problem.x[0], upper=1.5))
    assert mc.simulate(problem).reason == "it settles at the equilibrium"


def test_a_body_at_rest_on_a_wall_leaves_it_when_it_is_pulled():
    x, v, t, p = named("x v t p")
    problem = mc.Problem(
        x=[x, v],
        p=p,
        t=t,
        ode=[v, t - p],
        events=[mc.Event(when=-x, reset=[x, -v / 2])],
        disturbance=[mc.Phase(ode=[v, -1], duration=1)],
        initial=[0, 0],
        nominal=[1.5],
        recovery=to_horizon(x, 3),
    )
    run = assert_last_state(problem, lambda p: [(3 - p[0]) ** 3 / 6, (3 - p[0]) ** 2 / 2])
    assert (run.events[0].t, run.events[-1].kind) == (-1, "release")


@pytest.mark.parametrize("how", [None, "as a DAE"])
def test_a_reset_at_a_time_with_parameters_in_both(how):
    x, t, p = *named("x t"), ca.SX.sym("p", 2)
    kick = mc.Event(when=t - p[0], reset=x**2 + p[1] * t)
    keywords = {"initial": 1, "nominal": [1.1, 0.4], "recovery": to_horizon(x, 2)}
    problem = mc.Problem(x=x, p=p, t=t, ode=-x, events=[kick], **keywords)
    problem = RESTATEMENTS[how](problem, np.random.default_rng(0)) if how else problem
    assert_last_state(problem, lambda p: [(np.exp(-2 * p[0]) + p[1] * p[0]) * np.exp(p[0] - 2)])


def test_an_event_that_lets_the_run_pass_fires_once_and_only_upwards():
    x, v, kick = named("x v kick")
    keywords = {"initial": [0, 1], "nominal": [0.5], "recovery": to_horizon(x, 14)}
    events = [mc.Event(when=x, reset=[x, v + kick])]
    problem = mc.Problem(x=[x, v], p=kick, ode=[v, -x], events=events, **keywords)
    run = assert_last_state(problem, lambda p: (1 + 2 * p[0]) * np.array([np.sin(14), np.cos(14)]))
    assert [it.t for it in run.events] == pytest.approx([2 * np.pi, 4 * np.pi])


def test_a_run_that_starts_into_a_wall_bounces():
    problem = ball(0.5)
    problem = problem.replace(initial=[0, -problem.p[0]])
    assert_last_state(problem, lambda p: [p[0] * p[1] / 2 - GRAVITY / 8, p[0] * p[1] - GRAVITY / 2])


def test_a_jump_of_z_sets_off_an_event():
    tripped, x, voltage, sag = named("tripped x voltage sag")
    problem = mc.Problem(
        x=[tripped, x],
        z=voltage,
        p=sag,
        ode=[0, ca.if_else(tripped > 0, 1, 0)],
        alg=voltage - 1,
        disturbance=[mc.Phase(alg=voltage - 1 + sag, duration=0.1)],
        events=[mc.Event(when=0.7 - voltage, reset=[1, x])],
        initial=[0, 0],
        nominal=[0.1],
        recovery=mc.StaysWithin(x, upper=0.5, horizon=1),
    )
    assert mc.boundary_point(problem, 1).point == pytest.approx([0.3], rel=2e-5)


def test_a_reset_before_a_blow_up():
    v, current = named("v current")
    keywords = {"initial": 0, "nominal": [1], "recovery": to_horizon(v, 5)}
    spike = mc.Event(when=v - 1e3, reset=0)
    run = mc.simulate(mc.Problem(x=v, p=current, ode=v**2 + current, events=[spike], **keywords))
    assert run.recovered
    assert [it.t for it in run.events] == pytest.approx(np.arctan(1e3) * np.arange(1, 4), rel=1e-5)


def test_infinitely_many_events_with_no_motion_after_them_stay_open():
    height, speed, side, start = named("height speed side start")
    bounce = mc.Event(when=-height, reset=[height, -speed / 2, -side])
    keywords = {"initial": [start, 0, 1], "nominal": [1], "recovery": to_horizon(height, 9)}
    ode = [speed, -1, 0]
    run = mc.simulate(
        mc.Problem(x=[height, speed, side], p=start, ode=ode, events=[bounce], **keywords)
    )
    assert run.outcome == "undecided"
    assert "infinitely often" in run.reason


def tripping():
    """An oscillator that a protection pushes away for good once it has swung past 1."""
    x, v, tripped, p = *named("x v tripped"), ca.SX.sym("p", 2)
    return mc.Problem(
        x=[x, v, tripped],
        p=p,
        ode=[v, 5 * tripped - x, 0],
        events=[mc.Event(when=x - 1, reset=[x, v, 1])],
        initial=[p, 0],
        nominal=[-0.3, 0.4],
        bounds=([-2, -2], [0.9, 2]),
        recovery=mc.StaysWithin(x, upper=3, horizon=12),
    )


def test_recovery_is_lost_by_grazing():
    result = mc.safety_margin(tripping(), starts=1)
    assert result.margin == pytest.approx(0.5, rel=2e-5)
    assert result.normal == pytest.approx([-0.6, 0.8], abs=3e-3)
    assert (result.mechanism.kind, result.notes) == ("grazing", ())
    assert "events[0]" in str(result.mechanism)


def test_g_and_dg_have_the_jump_terms():
    # The sensitivities are greatest at the end of this flight, where they have a closed form.
    def exact(p):
        return 1 / np.abs(differences(lambda p: flight(p, 1.0), p, 1e-4)).sum()

    problem = ball(1.0)
    g, dg = mc.reciprocal_sensitivity(problem)
    slope = differences(exact, problem.nominal, 1e-3)
    assert float(g(problem.nominal)) == pytest.approx(exact(problem.nominal), rel=1e-6)
    assert dg(problem.nominal).full().ravel() == pytest.approx(slope, rel=1e-4)
    p = ca.MX.sym("p", 2)
    nested = ca.Function("nested", [p], [ca.gradient(pickle.loads(pickle.dumps(g))(p), p)])
    assert nested(problem.nominal).full().ravel() == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    ("when", "reset", "message"),
    [
        (lambda x, p: x[0] < 0, lambda x: x, "is a comparison"),
        (lambda x, p: p[0], lambda x: x, "never changes"),
        (lambda x, p: x, lambda x: x, "length 1"),
        (lambda x, p: x[0], lambda x: x[0], "the whole new x"),
    ],
)
def test_a_malformed_event_is_refused(when, reset, message):
    problem = ball()
    with pytest.raises(ValueError, match=message):
        problem.replace(events=[mc.Event(when=when(problem.x, problem.p), reset=reset(problem.x))])


def test_events_survive_a_pickle():
    assert mc.simulate(pickle.loads(pickle.dumps(ball(2.1)))).x[-1] == pytest.approx(
        flight([5, 0.7], 2.1)
    )
