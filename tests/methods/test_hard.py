"""Problems that defeat sampling, rewrites and loose runs; `studies.hard` has the full searches."""

import pickle

import casadi as ca
import numpy as np
import pytest
from hybrid_systems import named

import margins_casadi as mc
from margins_casadi.verdicts.simulator import Simulator
from studies.helpers import hard_inputs
from studies.helpers.hard_inputs import HARD

QUICK = ["gust_if_else", "schedule_conditional", "ratio_of_exponentials", "switch_by_equality"]
QUICK += ["quiet_flutter"]
SLOW = ["table_bspline", "tyre_tables"]
SLOW += ["orbit_perigee", "hump_narrow", "reactor_kinetics", "spiking_cells"]
SMALLER = {
    "a narrower hump": lambda: hard_inputs.hump_narrow(1e-4),
    "fewer sine events": lambda: hard_inputs.sine_events(20.25),
    "a shorter rod": lambda: hard_inputs.slow_dose(30),
}


@pytest.mark.parametrize(
    "name", QUICK + [pytest.param(it, marks=pytest.mark.slow) for it in [*SLOW, *SMALLER]]
)
def test_the_margin(name):
    case = (HARD | SMALLER)[name]()
    result = mc.safety_margin(case.problem, **case.keywords, tol=1e-4)
    assert result.margin == pytest.approx(case.margin, rel=2e-4)
    assert not result.notes


@pytest.mark.parametrize("name", ["table_inline", "table_given_grid", "sample_at_phase_end"])
def test_a_restatement_changes_its_verdict_at_the_margin(name):
    case = HARD[name]()
    values = [case.problem.nominal + it * case.margin for it in (1 - 2e-4, 1 + 2e-4)]
    assert [mc.simulate(case.problem, it).outcome for it in values] == ["recovered", "lost"]


@pytest.mark.parametrize(
    ("name", "recovers", "lost"),
    [
        ("block_with_flag", [0.599, 0.8], [0.602, 0.8]),  # by its energy, 0.6004
        ("rossler_escape", [6, 0], [12 / 2**0.5, 12 / 2**0.5]),
        pytest.param("sine_events", [0.7585], [0.7586], marks=pytest.mark.slow),
        pytest.param("slow_dose", [0.69, 0.7], [0.71, 0.7], marks=pytest.mark.slow),
    ],
)
def test_the_two_sides(name, recovers, lost):
    problem = HARD[name]().problem
    assert [mc.simulate(problem, it).outcome for it in (recovers, lost)] == ["recovered", "lost"]


@pytest.mark.slow
def test_a_long_undamped_run_is_not_trusted_loosely():
    case = hard_inputs.slow_beats(cycles=100, gap=0.002)
    result = mc.safety_margin(case.problem, tol=0.01, method=mc.Safeguarded(scan=False))
    assert result.margin == pytest.approx(case.margin, rel=0.01)


@pytest.mark.parametrize("budget", [9, 12])
def test_the_outside_of_a_spent_budget_is_confirmed(budget):
    case = hard_inputs.long_resonance(30)
    result = mc.safety_margin(case.problem, max_simulations=budget, error_on_fail=False)
    assert (result.status, result.counts.simulations) == ("budget", budget)
    assert result.outside[0] > 0.3 + case.margin


@pytest.mark.slow
def test_interleaved_values_give_an_upper_bound_and_no_margin():
    case = hard_inputs.lorenz_20()
    result = mc.safety_margin(case.problem, tol=1e-3, error_on_fail=False)
    assert "interleave" in " ".join([result.message, *result.notes])
    assert "raise tol" not in result.message
    assert result.outside[0] - 1 > (1 - 1e-5) * case.margin
    assert not result.converged or result.margin < (1 + 1e-3) * case.margin


def test_a_direction_that_is_off_an_axis_by_rounding_error_has_a_first_step():
    x, p = ca.SX.sym("x"), ca.SX.sym("p", 2)
    how = {"initial": p[1], "equilibrium": [0], "nominal": [1, 0]}
    problem = mc.Problem(x=x, p=p, ode=x * (x - p[0]), **how)
    assert mc.boundary_point(problem, [1e-15, 1]).margin == pytest.approx(1, rel=1e-4)


def test_a_limit_that_only_a_sum_of_parameters_reaches_is_followed():
    # y(2) = (1 - e^-2) sum(p[1:]) / 3, and the nominal run leaves y at rest.
    (x, y), p = named("x y"), ca.SX.sym("p", 10)
    limit = mc.StaysWithin([x, y], upper=[1.5, 0.7 * -np.expm1(-2)], horizon=2)
    how = {"initial": [p[0], 0], "nominal": np.eye(10)[0] / 2, "recovery": limit}
    problem = mc.Problem(x=[x, y], p=p, ode=[-x, ca.sum1(p[1:]) / 3 - y], **how)
    assert mc.safety_margin(problem).margin == pytest.approx(0.7, rel=1e-4)


def test_the_sensitivities_jump_at_an_equality():
    run = mc.simulate(HARD["switch_by_equality"]().problem, sensitivities=True)
    assert run.sensitivities[-1, 0] == pytest.approx([0.75, 0.25], rel=1e-6)


def doses(when):
    level, dose, t = named("level dose t")
    how = {
        "initial": dose,
        "nominal": [10],
        "recovery": mc.StaysWithin(level, upper=30, horizon=80),
    }
    events = [mc.Event(when=when(t, level), reset=level + dose)]
    return mc.Problem(x=level, p=dose, t=t, ode=-level / 20, events=events, **how)


@pytest.mark.parametrize(
    "when",
    [
        lambda t, _: -ca.fmod(t, 24),
        lambda t, _: ca.fmod(t, 24) - 24,
        lambda t, _: (ca.fmod(t, 24) == 0) - 0.5,
        lambda t, _: ca.floor(t / 24) - t / 24,
        lambda t, _: ca.sin(2 * np.pi * t / 24),
    ],
)
def test_every_dose_is_given(when):
    run = mc.simulate(doses(when))
    assert [it.t for it in run.events if it.kind == "event"] == pytest.approx([24, 48, 72])
    assert run.x[-1] == pytest.approx([10 * np.exp(np.arange(-80, 0, 24) / 20).sum()], rel=1e-6)


@pytest.mark.parametrize(
    "when",
    [
        lambda t, _: ca.cos(2 * np.pi * t / 24) - 1,
        lambda t, _: 48 * t - t * t - 576,
        lambda t, _: -ca.fabs(t - 24),
        lambda t, _: ca.fmin(t - 24, 0),
        lambda _, level: -((level - 3) ** 2),
    ],
)
def test_a_guard_that_only_touches_zero_is_named(when):
    run = mc.simulate(doses(when))
    assert run.outcome == "undecided" and "events[0] only touches zero at t = 24" in run.reason


def test_a_guard_that_is_never_negative_is_refused():
    with pytest.raises(ValueError, match=r"events\[0\] is never negative"):
        mc.simulate(doses(lambda t, _: ca.fmod(t, 24)))


@pytest.mark.parametrize("shift", [0, 1e-16, -1e-16, 3e-14, -3e-14, 1e-12, -1e-12])
def test_an_event_at_the_end_of_a_phase_fires_once(shift):
    count, clock, p = named("count clock p")
    problem = mc.Problem(
        x=[count, clock],
        p=p,
        ode=[0, 1],
        disturbance=[mc.Phase(ode=[0, 1], duration=0.3 + shift)],
        events=[mc.Event(when=clock - 0.1, reset=[count + p, 0])],
        initial=[0, 0],
        nominal=[1],
        recovery=mc.StaysWithin(count, upper=99, horizon=0.25),
    )
    assert mc.simulate(problem).x[-1] == pytest.approx([5, 0.05])


@pytest.mark.parametrize(
    "when", [lambda t: -ca.fmod(t, 0.1), lambda t: (ca.fmod(t, 0.1) == 0) - 0.5]
)
def test_events_that_a_stair_sets_off_fire_in_order_and_at_both_ends(when):
    x, t, p = named("x t p")
    events = [
        mc.Event(when=when(t), reset=2 * x),
        mc.Event(when=ca.fmod(t, 0.1) - 0.1, reset=x + p),
    ]
    problem = mc.Problem(
        x=x,
        p=p,
        t=t,
        ode=0 * x,
        disturbance=[mc.Phase(ode=0 * x, duration=0.3)],
        events=events,
        initial=0,
        nominal=[1],
        recovery=mc.StaysWithin(x, upper=99, horizon=0.2),
    )
    assert mc.simulate(problem).x[-1] == pytest.approx([2**5 - 1])


@pytest.mark.parametrize("weights", [[0, 1, 0, 0], [0, 0.6, -0.8, 0]])
def test_a_sharp_unstable_band_of_a_mode_at_rest_is_found(weights):
    (part, angle, speed), p = named("part angle speed"), ca.SX.sym("p", 4)
    damping = 0.05 - 0.1 / (1 + ((ca.dot(ca.DM(weights), p) - 0.6) / 0.002) ** 2)
    how = {"initial": [0.2 + p[0], 0, 0], "equilibrium": [0, 0, 0], "nominal": [0] * 4}
    ode = [part**2 - part, speed, -9 * angle - damping * speed]
    problem = mc.Problem(x=[part, angle, speed], p=p, ode=ode, **how)
    assert mc.safety_margin(problem).margin == pytest.approx(0.598, rel=1e-4)


def test_an_event_whose_guard_another_moves_at_that_instant_still_fires():
    count, clock, t, p = named("count clock t p")
    events = [
        mc.Event(when=t - 1, reset=[count + 1, clock - 9]),
        mc.Event(when=clock - 1, reset=[count + 10, clock - 9]),
    ]
    how = {
        "initial": [0, 0],
        "nominal": [1],
        "recovery": mc.StaysWithin(count, upper=99, horizon=2),
    }
    problem = mc.Problem(x=[count, clock], p=p, t=t, ode=[0, p], events=events, **how)
    assert mc.simulate(problem).x[-1, 0] == pytest.approx(11)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_block_at_rest_tips_to_either_side(sign):
    # Its impacts end before t = 3, and from t = 5 the push exceeds its weight.
    angle, speed, side, push, t = named("angle speed side push t")
    problem = mc.Problem(
        x=[angle, speed, side],
        p=push,
        t=t,
        ode=[speed, push * ca.fmax(t - 4, 0) - side, 0],
        events=[mc.Event(when=-side * angle, reset=[angle, speed / 2, -side])],
        initial=[0.1, 0, 1],
        nominal=[sign],
        recovery=mc.StaysWithin(angle, -9, 9, horizon=6),
    )
    assert mc.simulate(problem).x[-1] == pytest.approx(sign * np.array([1 / 6, 1 / 2, 1]), rel=1e-4)


def test_the_sign_of_g_is_the_recovery_tests():
    x, p = named("x p")
    ode = -x * (x - 1) * (x - 2) / (1 + x**2)
    problem = mc.Problem(x=x, p=p, ode=ode, initial=p, equilibrium=[0], nominal=[0.5])
    g, _ = mc.reciprocal_sensitivity(problem)
    given = ca.MX.sym("p")
    for function in (g, pickle.loads(pickle.dumps(g)), ca.Function("nested", [given], [g(given)])):
        assert [np.sign(float(function(it))) for it in (0.9, 1.5, 300, -300)] == [1, -1, -1, 1]


def test_a_rootfinder_that_fails_in_the_initial_state_is_a_solver_failure(capfd):
    x, y, p = named("x y p", ca.MX)
    root = ca.rootfinder("root", "newton", ca.Function("f", [y, p], [y**2 + p - 1]))
    problem = mc.Problem(x=x, p=p, ode=-x, initial=root(1, p), equilibrium=[0], nominal=[0])
    assert mc.simulate(problem, [2]).outcome == "solver_failure"
    assert mc.boundary_point(problem, tol=0.01, error_on_fail=False).status == "solver_failure"
    assert capfd.readouterr() == ("", "")


def test_a_very_loose_tol_has_an_answer():
    result = mc.safety_margin(mc.load_model("smib"), tol=0.4)
    assert result.margin == pytest.approx(0.0060125, rel=0.4)


def test_the_runs_of_a_difference_count_against_the_budget(monkeypatch):
    runs, run = [], Simulator.run
    monkeypatch.setattr(Simulator, "run", lambda *a, **k: runs.append(0) or run(*a, **k))
    problem = mc.load_model("gust")
    result = mc.safety_margin(problem, method="paper", max_simulations=4, error_on_fail=False)
    assert (result.status, result.counts.simulations, len(runs)) == ("budget", 4, 4)
