"""Switches and sliding, against closed forms and SciPy."""

import casadi as ca
import numpy as np
import pytest
from hybrid_systems import assert_last_state, hidden_switch, named, seeds, to_horizon
from scipy.integrate import solve_ivp

import margins_casadi as mc
from studies.helpers.restatements import RESTATEMENTS

FORMS = {"as it is": lambda problem, _: problem} | {
    how: RESTATEMENTS[how] for how in ("in MX", "as a DAE", "rescaled", "shifted")
}
SAME_STATES = pytest.mark.parametrize("how", ["as it is", "in MX", "as a DAE"])


def restated(problem, how, seed=0):
    return FORMS[how](problem, np.random.default_rng(seed))


def scalar(rate, nominal, horizon=3, start=lambda p: p[0]):
    x, t, p = *named("x t"), ca.SX.sym("p", len(nominal))
    keywords = {"initial": start(p), "nominal": nominal, "recovery": to_horizon(x, horizon)}
    return mc.Problem(x=x, p=p, t=t, ode=rate(x, t, p), **keywords)


@SAME_STATES
def test_a_switch_at_a_state(how):
    problem = scalar(lambda x, t, p: ca.if_else(x < p[1], 1, p[2]), [0.1, 1.2, 0.5])
    run = assert_last_state(restated(problem, how), lambda p: [p[1] + p[2] * (3 - p[1] + p[0])])
    assert [(it.kind, it.t) for it in run.events] == [("switch", pytest.approx(1.1, 1e-9))]
    assert (np.diff(run.t) > 0).all()


@SAME_STATES
def test_a_switch_at_a_time(how):
    problem = scalar(lambda x, t, p: -x + p[2] * (t >= p[1]), [0.3, 1.2, 0.5])
    exact = lambda p: [p[0] * np.exp(-3) + p[2] * (1 - np.exp(p[1] - 3))]  # noqa: E731
    assert_last_state(restated(problem, how), exact)


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        (lambda x, t, p: ca.floor(p[1] * t), lambda p: p[0] + 9 - 6 / p[1]),
        (lambda x, t, p: ca.ceil(p[1] * t), lambda p: p[0] + 12 - 6 / p[1]),
        (lambda x, t, p: ca.fmod(t, p[1]), lambda p: p[0] + p[1] ** 2 + (3 - 2 * p[1]) ** 2 / 2),
        (lambda x, t, p: ca.remainder(t, 2 * p[1]), lambda p: p[0] + (3 - 2 * p[1]) ** 2 / 2),
        (lambda x, t, p: ca.copysign(2, t - p[1]), lambda p: p[0] + 6 - 4 * p[1]),
        (
            lambda x, t, p: ca.atan2(ca.sin(p[1] * t), ca.cos(p[1] * t)),
            lambda p: p[0] + (3 * p[1] - 2 * np.pi) ** 2 / 2 / p[1],
        ),
    ],
    ids=["floor", "ceil", "fmod", "remainder", "copysign", "atan2"],
)
def test_each_operation_that_jumps(rate, exact):
    assert_last_state(scalar(rate, [0.1, 1.2]), lambda p: [exact(p)])


@pytest.mark.parametrize(
    "rate",
    [
        lambda x, t, p: -ca.fmin(x, 0.5),
        lambda x, t, p: -ca.if_else(x < 0.5, x, 0.5),
        lambda x, t, p: -ca.sign(x) * ca.fmin(ca.fabs(x), 0.5),
    ],
)
def test_a_kink_is_no_switch(rate):
    run = assert_last_state(scalar(rate, [1.0]), lambda p: [0.5 * np.exp(2 * p[0] - 4)])
    assert not run.events


def test_a_branch_that_is_undefined_beyond_its_switch():
    problem = scalar(lambda x, t, p: ca.if_else(x > 0, -1 - ca.sqrt(x), -3), [1.0])
    arrival = 2 - 2 * np.log(2)
    assert mc.simulate(problem).x[-1] == pytest.approx([-3 * (3 - arrival)], rel=1e-6)


@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-7])
def test_a_narrow_window_of_the_state_is_not_stepped_over(width):
    (x, y), p = named("x y"), ca.SX.sym("p", 2)
    inside = ca.fabs(x - 0.7) < width / 2
    keywords = {"initial": [0.1, 0], "nominal": [0.5, 1], "recovery": to_horizon(y, 6)}
    problem = mc.Problem(x=[x, y], p=p, ode=[p[0] * x, inside * p[1] / width], **keywords)
    assert mc.simulate(problem).x[-1, 1] == pytest.approx(1 / 0.35, rel=1e-4)
    loose = mc.simulate(problem, integrator=mc.Integrator(rtol=min(10 * width, 1e-4)))
    assert loose.x[-1, 1] == pytest.approx(1 / 0.35, rel=1e-2)


def filippov(matrices, offsets, normal, level, start, horizon):
    """The end of a motion under one of two affine fields, by SciPy with events."""
    fields = [lambda x, a=a, b=b: a @ x + b for a, b in zip(matrices, offsets, strict=True)]
    pushes = [lambda x, f=f: normal @ f(x) for f in fields]

    def sliding(x):
        share = pushes[0](x) / (pushes[0](x) - pushes[1](x))
        return (1 - share) * fields[0](x) + share * fields[1](x)

    def event(function, direction):
        found = lambda _, x: function(x)  # noqa: E731
        found.terminal, found.direction = True, direction
        return found

    time, x, mode, modes = 0.0, start, int(normal @ start > level), []
    while time < horizon:
        modes.append(mode)
        events = [event(lambda x: normal @ x - level, 1 - 2 * (mode or 0))]
        if mode is None:
            events = [event(pushes[0], -1), event(pushes[1], 1)]
        field = sliding if mode is None else fields[mode]
        options = {"events": events, "rtol": 1e-12, "atol": 1e-13, "max_step": 0.02}
        found = solve_ivp(lambda _, x, f=field: f(x), (time, horizon), x, "DOP853", **options)
        time, x = found.t[-1], found.y[:, -1]
        if mode is None:
            mode = int(found.t_events[1].size > 0)
        else:
            mode = None if pushes[0](x) > 0 > pushes[1](x) else 1 - mode
    return x, modes


@pytest.mark.parametrize("seed", seeds(15, 6))
def test_random_switched_linear_systems(seed):
    rng, size = np.random.default_rng(seed), 2 + seed % 2
    turning = rng.normal(size=(2, size, size))
    matrices = 1.5 * (turning - turning.transpose(0, 2, 1)) + 0.3 * rng.normal(size=turning.shape)
    normal, start = rng.normal(size=(2, size))
    offsets = rng.normal(size=(2, size)) + rng.uniform(0, 1) * np.outer([1, -1], normal)
    x, p = ca.SX.sym("x", size), ca.SX.sym("p", 3)
    below, above = (ca.DM(a) @ x + p[1] * ca.DM(b) for a, b in zip(matrices, offsets, strict=True))
    problem = mc.Problem(
        x=x,
        p=p,
        ode=ca.if_else(ca.dot(normal, x) > p[0], above, below),
        initial=p[2] * ca.DM(start),
        nominal=[0.1, 1, 1],
        recovery=to_horizon(x[0], 4),
    )

    def exact(p):
        return filippov(matrices, p[1] * offsets, normal, p[0], p[2] * start, 4)

    how = ["as it is", "as a DAE", "in MX"][seed % 3]
    run = assert_last_state(restated(problem, how, seed), lambda p: exact(p)[0], 3e-6)
    modes = exact(problem.nominal)[1]
    assert len(run.events) == len(modes) - 1
    assert sum(it.kind == "stick" for it in run.events) == modes.count(None)


@SAME_STATES
def test_dry_friction_sticks_where_the_closed_form_says(how):
    # Each half swing loses twice the friction, until the spring no longer overcomes that.
    x, v, start, friction = named("x v start friction")
    problem = mc.Problem(
        x=[x, v],
        p=[start, friction],
        ode=[v, -x - friction * ca.sign(v)],
        initial=[start, 0],
        nominal=[2, 0.3],
        recovery=to_horizon(x, 30),
    )
    run = assert_last_state(restated(problem, how, 3), lambda p: [6 * p[1] - p[0], 0])
    assert [it.kind for it in run.events] == ["switch", "switch", "stick"]
    assert run.events[-1].t == pytest.approx(3 * np.pi, rel=1e-7)


def test_two_contacts_stick_at_once():
    v, p = ca.SX.sym("v", 2), ca.SX.sym("p", 2)
    x, between = ca.SX.sym("x", 2), ca.sign(v[1] - v[0])
    # The upper block stops on the lower one, which the ground has held all along.
    ode = [v, p[1] * between - 3 * ca.sign(v[0]), -p[1] * between]
    keywords = {"initial": [0, 0, 0, p[0]], "nominal": [2, 0.8], "recovery": to_horizon(x[0], 6)}
    problem = mc.Problem(x=[x, v], p=p, ode=ode, **keywords)
    assert_last_state(problem, lambda p: [0, p[0] ** 2 / 2 / p[1], 0, 0])


def test_two_switches_at_the_same_instant_keep_their_own_times():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    keywords = {"initial": p, "nominal": [0, 0], "recovery": to_horizon(x[0], 3)}
    problem = mc.Problem(x=x, p=p, ode=ca.if_else(x < 1, 1, 0.25), **keywords)
    assert_last_state(problem, lambda p: 1.5 + p / 4)


def test_sliding_that_is_not_unique_is_refused_by_name():
    x, y, p = ca.SX.sym("x", 2), *named("y p")
    ode = [-ca.sign(x), ca.sign(x[0]) * ca.sign(x[1])]
    keywords = {"initial": [p, 1, 0], "nominal": [0.5], "recovery": to_horizon(y, 3)}
    run = mc.simulate(mc.Problem(x=[x, y], p=p, ode=ode, **keywords))
    assert run.outcome == "solver_failure"
    assert "not unique" in run.reason


@pytest.mark.parametrize("how", FORMS)
@pytest.mark.slow
def test_a_relay_settles_on_its_switch(how):
    x, gain, start = named("x gain start")
    keywords = {"initial": start, "equilibrium": [0], "nominal": [1, 0.5]}
    problem = mc.Problem(x=x, p=[gain, start], ode=x - gain * ca.sign(x), **keywords)
    result = mc.safety_margin(restated(problem, how), starts=1)
    assert result.margin == pytest.approx(0.5 / 2**0.5, rel=1e-4)


def test_a_sliding_mode_controller_settles():
    # With s = x + v, s' = s - sign(s): it is caught exactly if |s| starts below 1.
    (x, v), p = named("x v"), ca.SX.sym("p", 2)
    keywords = {"initial": p, "equilibrium": [0.01, 0.02], "nominal": [0.3, 0.1]}
    problem = mc.Problem(x=[x, v], p=p, ode=[v, x - ca.sign(x + v)], **keywords)
    assert mc.safety_margin(problem, starts=1).margin == pytest.approx(0.6 / 2**0.5, rel=1e-4)


def test_friction_stops_anywhere_so_settling_must_say_what_returns():
    x, v, start = named("x v start")
    keywords = {"initial": [start, 0], "equilibrium": [0, 0], "nominal": [2]}
    problem = mc.Problem(x=[x, v], p=start, ode=[v, -x - v / 10 - 0.3 * ca.sign(v)], **keywords)
    with pytest.raises(ValueError, match=r"Settles\(of=\)"):
        mc.simulate(problem)
    assert mc.simulate(problem.replace(recovery=mc.Settles(of=v))).recovered
    assert mc.simulate(problem.replace(recovery=mc.Settles(of=[x, v]))).outcome == "lost"


@pytest.mark.slow
def test_a_relay_that_chatters_ever_faster_comes_to_rest():
    x, v, start = named("x v start")
    keywords = {"initial": [start, 0], "equilibrium": [0, 0], "nominal": [1]}
    run = mc.simulate(mc.Problem(x=[x, v], p=start, ode=[v, -ca.sign(x) - v], **keywords))
    assert (run.outcome, run.events[-1].kind) == ("recovered", "stick")


def test_a_peak_at_a_switch_moves_with_it():
    # The state rises at the rate p0 until t = p1, and must stay below 1.
    x, t, p = *named("x t"), ca.SX.sym("p", 2)
    keywords = {
        "initial": 0,
        "nominal": [0.5, 0.5],
        "recovery": mc.StaysWithin(x, upper=1, horizon=4),
    }
    result = mc.safety_margin(
        mc.Problem(x=x, p=p, t=t, ode=ca.if_else(t < p[1], p[0], -1), **keywords)
    )
    assert result.margin == pytest.approx(0.5 * 2**0.5, rel=2e-5)
    assert result.normal == pytest.approx([2**-0.5] * 2, abs=3e-3)
    assert not result.notes


def second_order(control, start, horizon):
    x, v, gain = named("x v gain")
    keywords = {"initial": start, "nominal": [1], "recovery": to_horizon(x, horizon)}
    return mc.simulate(mc.Problem(x=[x, v], p=gain, ode=control(x, v, gain), **keywords))


def test_the_twisting_controller_stops_when_the_series_says():
    # From rest at x, it next rests at -x / 3, after the time sqrt(2 x) (1 + 1 / 3).
    run = second_order(lambda x, v, k: [v, -2 * ca.sign(x) - k * ca.sign(v)], [0.5, 0], 9)
    assert run.events[-1].t == pytest.approx(4 / 3 / (1 - 3**-0.5), rel=1e-3)
    assert run.x[-1] == pytest.approx([0, 0], abs=1e-8)


def test_the_super_twisting_controller_stays_at_rest():
    def control(x, v, k):
        return [v - 1.5 * ca.sqrt(ca.fabs(x)) * ca.sign(x), -1.1 * k * ca.sign(x)]

    run = second_order(control, [0.5, 0], 10)
    assert run.events[-1].kind == "stick"
    assert run.x[run.t > 2] == pytest.approx(0, abs=1e-8)


def test_time_optimal_control_follows_its_switching_curve():
    run = second_order(lambda x, v, k: [v, -k * ca.sign(x + v * ca.fabs(v) / 2)], [1, 0], 5)
    late = run.t > 1
    assert run.x[late, 1] == pytest.approx(np.minimum(run.t[late] - 2, 0), abs=1e-4)


@pytest.mark.parametrize(
    "friction",
    [
        lambda f, v: f * v / ca.fabs(v),
        lambda f, v: f * ca.fabs(v) / v,
        lambda f, v: 2 * v * f / (2 * ca.fabs(v)),
    ],
)
def test_a_sign_that_is_written_as_a_quotient(friction):
    x, v, p = *named("x v"), ca.SX.sym("p", 2)
    keywords = {"initial": [p[0], 0], "nominal": [2, 0.3], "recovery": to_horizon(x, 30)}
    problem = mc.Problem(x=[x, v], p=p, ode=[v, -x - friction(p[1], v)], **keywords)
    assert_last_state(problem, lambda p: [6 * p[1] - p[0], 0])


def test_sensitivities_that_miss_a_hidden_switch_are_refused():
    problem = hidden_switch()
    with pytest.raises(ValueError, match="hidden in an external function"):
        mc.reciprocal_sensitivity(problem)
    run = mc.simulate(problem, sensitivities=True)
    assert run.outcome == "solver_failure"
    assert "miss a jump" in run.reason
    assert "miss a jump" in mc.safety_margin(problem, method="paper", error_on_fail=False).message
    # It never gets to the switch from here.
    run = mc.simulate(problem, [2, 0.1, 0.1], sensitivities=True)
    assert run.sensitivities[-1, 0] == pytest.approx([0, 1, 1])


@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
def test_a_switch_tears_another_from_its_hold(rtol):
    # Friction of 1 holds a force of 0.5, but not the 1.1 that comes at t = 1.
    x, v, t, p = named("x v t p")
    ode = [v, ca.if_else(t > 1, p, 0.5) - ca.sign(v) - 10 * v]
    keywords = {"initial": [0, 1], "nominal": [1.1], "recovery": to_horizon(x, 4)}
    problem = mc.Problem(x=[x, v], p=p, t=t, ode=ode, **keywords)
    run = mc.simulate(problem, integrator=mc.Integrator(rtol=rtol))
    assert run.x[-1, 1] == pytest.approx(0.01, rel=2e-2)
