"""Each monitor alone: a run that it decides, and a look-alike that it must leave open."""

import re
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import margins_casadi as mc
from margins_casadi.verdicts import verdict as evidence
from margins_casadi.verdicts.averaging import Averaging
from margins_casadi.verdicts.escape import Escape
from margins_casadi.verdicts.loop import RecoveryTest
from margins_casadi.verdicts.monitor import Monitor, Tighten
from margins_casadi.verdicts.oscillation import Oscillation
from margins_casadi.verdicts.pole_slip import PoleSlip
from margins_casadi.verdicts.simulator import Simulator
from margins_casadi.verdicts.standstill import Standstill
from margins_casadi.verdicts.target import LightDamping, TargetMonitor
from margins_casadi.verdicts.trapping import Trapping


def decide(monkeypatch, build, ode, start, rest=None, *, rtol=1e-8, horizon=None, **keywords):
    """Return the run from `start` that only the monitors from `build(test, view)` watch."""
    x, p = ca.SX.sym("x", len(start)), ca.SX.sym("p")
    keywords.setdefault("recovery", lambda _: mc.Settles(horizon=horizon))
    rest = np.zeros(len(start)) if rest is None else np.array(rest, dtype=float)
    problem = mc.Problem(
        x=x,
        p=p,
        ode=ode(x),
        initial=rest + p * ca.DM(np.array(start) - rest),
        equilibrium=rest,
        nominal=[0.01],
        **{name: value(x) for name, value in keywords.items()},
    )
    simulator = Simulator.of(problem, None)
    assert simulator.nominal_scales
    monkeypatch.setattr(RecoveryTest, "settling_monitors", build)
    return simulator.run(np.ones(1), rtol)


def alone(kind, *arguments):
    return lambda *_: [kind(*arguments)]


def focus(growth):
    """r' = r growth(r^2), turning at unit speed."""
    return lambda x: ca.vertcat(-x[1], x[0]) + x[:2] * growth(ca.sumsqr(x[:2]))


@pytest.mark.parametrize(("start", "outcome"), [(0.99, "recovered"), (1.01, "lost")])
def test_trapping_tells_two_equilibria_apart(monkeypatch, start, outcome):
    run = decide(monkeypatch, alone(Trapping, 1e-3), lambda x: -x * (x - 1) * (x - 2), [start])
    assert run.verdict.outcome == outcome
    assert isinstance(run.verdict.evidence, evidence.OtherEquilibrium) == run.lost


def test_trapping_does_not_take_a_saddle_for_rest(monkeypatch):
    def ode(x):
        return [x[0] * (x[0] - 1), -x[1]]

    run = decide(monkeypatch, alone(Trapping, 1e-3), ode, [1 - 1e-7, 1], horizon=10)
    assert run.verdict.outcome == "undecided"


@pytest.mark.parametrize(("spring", "is_lost"), [(0, True), (0.01, False)])
def test_pole_slip_needs_a_true_period(monkeypatch, spring, is_lost):
    def ode(x):
        return [x[1], -ca.sin(x[0]) - spring * x[0] - 0.1 * x[1]]

    run = decide(
        monkeypatch, lambda test, view: [PoleSlip(test.periods, view)], ode, [0, 5], horizon=20
    )
    assert run.lost == is_lost
    if is_lost:
        assert run.at(np.array([run.verdict.time]))[0, 0] == pytest.approx(2 * np.pi, rel=1e-3)


@pytest.mark.parametrize(("wall", "is_lost"), [(0, True), (1e-12, False)])
def test_escape_looks_far_ahead_of_a_drift(monkeypatch, wall, is_lost):
    def ode(x):
        drift = x[2] * (x[2] - 1) / (1 + x[2] ** 2) - wall * x[2] ** 2
        return [x[1], -x[0] - x[1] / (1 + x[2] ** 8), drift]

    assert decide(monkeypatch, alone(Escape), ode, [1, 0, 3], horizon=1000).lost == is_lost


@pytest.mark.parametrize(
    ("rate", "kind", "time"),
    [
        (lambda x: x**2 - x, evidence.Evidence, np.log(2)),
        (lambda x: x * (x - 1) / (3 - x), evidence.Singular, 5 * np.log(2) - 3 * np.log(3)),
    ],
    ids=["blow-up", "pole"],
)
def test_singularity_gives_the_time_at_which_a_solution_ends(monkeypatch, rate, kind, time):
    verdict = decide(monkeypatch, lambda *_: [], rate, [2]).verdict
    assert (verdict.outcome, type(verdict.evidence)) == ("lost", kind)
    assert verdict.time == pytest.approx(time, rel=1e-2)


def test_singularity_leaves_the_edge_of_a_domain_to_the_solver(monkeypatch):
    run = decide(monkeypatch, lambda *_: [], lambda x: x * (x - 1) * (1 + ca.sqrt(3 - x)), [2])
    assert run.verdict.outcome == "solver_failure"


@pytest.mark.parametrize("excess", [1e-5, -1e-5])
def test_the_limit_monitor_sees_a_peak_between_rows(monkeypatch, excess):
    # x = t exp(-t) peaks at 1 / e.
    def recovery(x):
        return mc.StaysWithin(x[0], upper=(1 - excess) / np.e, horizon=30)

    run = decide(
        monkeypatch, None, lambda x: [x[1] - x[0], -x[1]], [0, 1], rtol=1e-10, recovery=recovery
    )
    assert run.lost == (excess > 0)
    assert (run.verdict.time if run.lost else run.approach.time) == pytest.approx(1, abs=5e-3)


def test_the_target_monitor_needs_no_motion(monkeypatch):
    def recovery(x):
        return mc.StaysWithin(x[1], upper=1)

    # The sum is conserved, so both end at half of it.
    def ode(x):
        return [x[1] - x[0], x[0] - x[1]]

    run = decide(monkeypatch, alone(TargetMonitor), ode, [2.2, 0], recovery=recovery)
    assert run.verdict.reason == "the equilibrium is beyond the upper limit 1"
    assert not run.has_motion


def test_standstill_tells_where_friction_stops_a_run(monkeypatch):
    def ode(x):
        return [x[1], -x[0] - x[1] - (x[0] > 1) * 5 * ca.sign(x[1])]

    verdict = decide(monkeypatch, alone(Standstill), ode, [2, 1]).verdict
    assert verdict.reason == "it comes to a stop elsewhere"
    assert decide(monkeypatch, alone(Standstill), ode, [0.5, 0]).recovered


@pytest.mark.parametrize(("start", "outcome"), [(0.9, "recovered"), (1.1, "lost")])
def test_oscillation_decides_without_following_every_period(monkeypatch, start, outcome):
    def build(test, _):
        return [Oscillation(test.periods, lambda _: None)]

    run = decide(monkeypatch, build, focus(lambda s: 1e-5 * (s - 1) * (4 - s)), [start, 0])
    assert (run.verdict.outcome, run.verdict.is_projected) == (outcome, True)
    assert run.t[-1] < 1000
    if run.lost:
        assert run.verdict.slowest.amplitudes == pytest.approx([2, 2], rel=1e-2)


@pytest.mark.parametrize(("radius", "outcome"), [(np.inf, "recovered"), (0.5, "undecided")])
def test_averaging_needs_a_decay_at_every_amplitude(monkeypatch, radius, outcome):
    # With a finite radius there is a stable cycle on the way down.
    def ode(x):
        bump = 3 * ca.exp(-((ca.sumsqr(x[:2]) / radius**2 - 1) ** 2) * 4) * (radius < np.inf)
        second = 2**0.5 * ca.vertcat(-x[3], x[2]) - 1e-5 * x[2:]
        return [focus(lambda _: 1e-5 * (bump - 1))(x), second]

    run = decide(monkeypatch, alone(Averaging), ode, [1, 0, 1, 0], horizon=800)
    assert run.verdict.outcome == outcome


def test_a_request_is_applied_only_after_every_monitor_has_seen_the_view(monkeypatch):
    seen = []

    class Asking(Monitor):
        def observe(self, view):
            return Tighten(view.integration.rtol / 10)

    class Reading(Monitor):
        def observe(self, view):
            seen.append(view.integration.rtol)

    decide(monkeypatch, lambda *_: [Asking(), Reading()], lambda x: -x, [1], rtol=1e-4, horizon=60)
    assert seen[:2] == pytest.approx([1e-4, 1e-5])


def test_light_damping_tightens_only_a_long_oscillation(monkeypatch):
    for damping, expected in ((1e-3, 1e-8), (1.0, 1e-5)):
        seen = []

        class Reading(Monitor):
            def observe(self, view, seen=seen):
                seen.append(view.integration.rtol)

        monitors = [LightDamping(), Reading()]
        ode = focus(lambda _, damping=damping: -damping)
        decide(monkeypatch, lambda *_, it=monitors: it, ode, [1, 0], rtol=1e-5, horizon=1000)
        assert seen[-1] == expected


def test_the_monitor_in_contributing(monkeypatch):
    page = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text(encoding="utf-8")
    (block,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(block, names := {})
    build = alone(names["HalfLine"])
    assert decide(monkeypatch, build, lambda x: -x * (x - 1) * (x - 2), [3], horizon=20).lost
    assert not decide(monkeypatch, build, lambda x: -x * (x - 1) * (x - 2), [0.9], horizon=20).lost
