"""How runs with time, switches and events are decided."""

import casadi as ca
import numpy as np
import pytest
from hybrid_systems import named, to_horizon

import margins_casadi as mc


def test_spiking_for_ever_is_a_loss():
    # From a reset above the threshold 1, the next spike takes atanh(1 / reset) - atanh(1 / 10).
    v, reset = named("v reset")
    keywords = {"initial": 2, "equilibrium": [-1], "nominal": [0]}
    spike = mc.Event(when=v - 10, reset=reset)
    problem = mc.Problem(x=v, p=reset, ode=v**2 - 1, events=[spike], **keywords)
    assert mc.simulate(problem, [0.99]).recovered
    period = np.arctanh(1 / 3) - np.arctanh(0.1)
    assert mc.simulate(problem, [3]).reason.endswith(f"oscillation, of period {period:.4g}")


def test_stick_and_slip_for_ever_is_a_loss():
    x, v, kick = named("x v kick")
    friction = ca.sign(v - 0.5) * (0.25 + 0.15 * ca.exp(-ca.fabs(v - 0.5) / 0.3))
    keywords = {"initial": [x, kick], "equilibrium": [0.27, 0], "nominal": [0.05]}
    problem = mc.Problem(x=[x, v], p=kick, ode=[v, -x - v / 10 - friction], **keywords)
    assert mc.simulate(problem).recovered
    run = mc.simulate(problem, [0.7])
    assert "sustained oscillation" in run.reason
    assert {"stick", "release"} <= {it.kind for it in run.events}


def test_an_angle_that_turns_beyond_a_switch_is_lost_only_if_it_keeps_turning():
    angle, speed, brake = named("angle speed brake")
    ode = [speed, 0.7 - ca.sin(angle) - speed / 20 - ca.if_else(angle > 1.5, brake, 0)]
    keywords = {"initial": [0, 12], "equilibrium": [0.8, 0], "nominal": [0.1]}
    problem = mc.Problem(x=[angle, speed], p=brake, ode=ode, **keywords)
    assert mc.simulate(problem).outcome == "lost"
    # A brake that beats every other torque brings it back from however many turns away.
    run = mc.simulate(problem, [2.0])
    assert run.x[:, 0].max() > 6 * np.pi
    assert run.x[-1, 0] < 1.5


@pytest.mark.slow
def test_no_projective_step_passes_an_event():
    # The swing dies slowly, while a counter of its square creeps up to a trip at 90 % of its end.
    x, v, heat, tripped, start = named("x v heat tripped start")
    problem = mc.Problem(
        x=[x, v, heat, tripped],
        p=start,
        ode=[
            v,
            -x - 0.004 * v,
            0.004 * v**2 - 1e-6 * heat,
            tripped * (1 - tripped) * (tripped - 0.5),
        ],
        events=[mc.Event(when=heat - 0.45, reset=[x, v, heat, 1])],
        initial=[start, 0, 0, 0],
        equilibrium=[0, 0, 0, 0],
        nominal=[1],
    )
    run = mc.simulate(problem)
    assert not run.recovered
    assert run.events[0].t == pytest.approx(np.log(10) / 0.004, rel=0.01)


def test_a_pulse_that_multiplies_a_square_is_no_escape():
    # 1 / x falls by the pulse's area.
    x, t, area = named("x t area")
    ode = area * x**2 * ca.exp(-np.pi * ((t - 5) / 1e-6) ** 2) / 1e-6
    keywords = {"initial": 1, "nominal": [0.9], "recovery": to_horizon(x, 10)}
    problem = mc.Problem(x=x, p=area, t=t, ode=ode, **keywords)
    assert mc.simulate(problem).x[-1] == pytest.approx([10], rel=1e-5)
    assert mc.simulate(problem, [1.1]).outcome == "lost"


@pytest.mark.slow
def test_the_normal_where_one_run_sticks_beside_a_saddle():
    angle, speed, p = *named("angle speed"), ca.SX.sym("p", 2)
    # Friction acts in one direction only, so the run that gets past the saddle at p0 stays there.
    ode = [
        speed,
        (angle + 1) * (angle - p[0]) - speed - ca.if_else(speed > 0, 9, 0) * (angle > -0.5),
    ]
    keywords = {"initial": [0, p[1]], "equilibrium": [-1, 0], "nominal": [0.8, 2.5]}
    problem = mc.Problem(x=[angle, speed], p=p, ode=ode, **keywords)
    found = mc.boundary_point(problem, [0, 1])
    beside = mc.boundary_point(problem.replace(nominal=[0.801, 2.5]), [0, 1])
    assert found.normal @ (beside.point - found.point) == pytest.approx(0, abs=3e-5)


@pytest.mark.slow
def test_doses_that_come_at_other_times_do_not_part_two_runs():
    drug, cells, t, dose, gap = named("drug cells t dose gap")
    problem = mc.Problem(
        x=[drug, cells],
        p=[dose, gap],
        t=t,
        ode=[-drug, cells * (1 - cells) * (cells - 0.3) - drug * cells],
        events=[mc.Event(when=t - k * gap, reset=[drug + dose, cells]) for k in (1, 2, 3)],
        equilibrium=[0, 1],
        nominal=[0.3, 2],
        bounds=([0, 0.5], [3, 20]),
    )
    found = mc.boundary_point(problem, [1, -1])
    beside = mc.boundary_point(problem, [1, -1.02])
    chord = beside.point - found.point
    assert found.normal @ chord / np.linalg.norm(chord) == pytest.approx(0, abs=3e-3)
    assert found.mechanism.kind == "saddle"


def test_a_count_of_events_ends_what_looks_like_a_cycle():
    v, count, reset = named("v count reset")
    spike = mc.Event(when=v - 10, reset=[ca.if_else(count < 20, reset, 0), count + 1])
    keywords = {"initial": [2, 0], "equilibrium": [-1, 0], "nominal": [3]}
    run = mc.simulate(
        mc.Problem(x=[v, count], p=reset, ode=[v**2 - 1, 0], events=[spike], **keywords)
    )
    assert (run.outcome, len(run.events)) == ("recovered", 21)


def test_a_thermostat_cycles_once_the_room_would_rest_below_its_band():
    room, heating, outside = named("room heating outside")
    events = [mc.Event(when=room - 21, reset=[room, 0]), mc.Event(when=19 - room, reset=[room, 1])]
    keywords = {"initial": [25, 0], "equilibrium": [20, 0], "nominal": [20]}
    ode = [outside - room + 20 * heating, 0]
    problem = mc.Problem(x=[room, heating], p=outside, ode=ode, events=events, **keywords)
    assert mc.simulate(problem, [19.01]).recovered
    period = np.log(6 / 4) + np.log(16 / 14)
    assert mc.simulate(problem, [15]).reason.endswith(f"of period {period:.4g}")


@pytest.mark.parametrize(
    ("load", "outcome"), [(0.5, "recovered"), (1.5, "recovered"), (40, "lost")]
)
def test_no_verdict_comes_while_a_timer_runs(load, outcome):
    # A trip puts a load on x. With 0.5 it rests meanwhile, and with 1.5 it has nowhere to rest.
    x, tripped, timer, weight = named("x tripped timer weight")
    wait = ca.if_else(weight < 1, 500, 0.5)
    events = [
        mc.Event(when=x + 0.9, reset=[x, 1, 0]),
        mc.Event(when=timer - wait, reset=[-1, 0, 0]),
    ]
    problem = mc.Problem(
        x=[x, tripped, timer],
        p=weight,
        ode=[x**2 - 1 + weight * tripped, 0, tripped],
        disturbance=[mc.Phase(ode=[1, 0, tripped], duration=0.2)],
        events=events,
        equilibrium=[-1, 0, 0],
        nominal=[0.1],
    )
    run = mc.simulate(problem, [load])
    assert run.outcome == outcome
    assert (run.events[-1].event == 1) == run.recovered


def test_shedding_load_brings_the_equilibrium_within_its_limit():
    frequency, shed, lost = named("frequency shed lost")
    problem = mc.Problem(
        x=[frequency, shed],
        p=lost,
        ode=[shed - lost - frequency, 0],
        before=[-frequency, 0],
        events=[mc.Event(when=-0.5 - frequency, reset=[frequency, 2])],
        equilibrium=[0, 0],
        nominal=[1.5],
        recovery=mc.StaysWithin(frequency, lower=-1),
    )
    assert mc.boundary_point(problem, 1).point == pytest.approx([3], rel=1e-4)


def test_an_expression_must_return_although_a_total_has_changed():
    a, b, added = named("a b added")
    keywords = {"initial": [a + added, b], "equilibrium": [1, 1], "nominal": [0]}
    problem = mc.Problem(x=[a, b], p=added, ode=[b - a, a - b], **keywords)
    assert mc.simulate(problem.replace(recovery=mc.Settles(of=a - b)), [1]).recovered
    assert mc.simulate(problem.replace(recovery=mc.Settles(of=a)), [1]).outcome == "lost"


def test_a_switch_that_time_moves_is_followed_to_its_end():
    x, t, p = named("x t p")
    ode = ca.if_else(x < ca.fmax(p - t / 1000, 0.001), 1, 0) - x
    run = mc.simulate(
        mc.Problem(x=x, p=p, t=t, ode=ode, initial=0.4, equilibrium=[0.001], nominal=[0.5])
    )
    assert (run.outcome, run.x[-1]) == ("recovered", pytest.approx([0.001], rel=1e-5))
