import os
import signal
import threading

import casadi as ca
import numpy as np
import pytest
from systems import fold, planar, scalar, smib, smib_as_dae, smib_recovers, symbols

import margins_casadi as mc


def cleared(p1, p2):
    """The example's state when the fault clears; the motion during it is linear."""
    decay = 1 - np.exp(-0.4)
    return np.array([np.arcsin(p2 / p1) + 2 * p2 * (0.8 - 2 * decay), 2 * p2 * decay])


@pytest.mark.parametrize("build", [smib, smib_as_dae])
@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_time_starts_when_the_disturbance_ends(build, kind):
    run = mc.simulate(build(kind=kind), [2.0, 1.2], sensitivities=True)
    slopes = [cleared(*(np.array([2.0, 1.2]) + 1e-30j * e)).imag / 1e-30 for e in np.eye(2)]
    assert run.t[0] == 0
    assert (np.diff(run.t) > 0).all()
    assert run.x[0] == pytest.approx(cleared(2.0, 1.2), rel=1e-8)
    assert run.sensitivities[0] == pytest.approx(np.transpose(slopes), abs=1e-7)
    assert run.equilibrium == pytest.approx([np.arcsin(0.6), 0], abs=1e-12)
    assert run.recovered


def test_algebraic_variables_are_solved_again_at_the_switch():
    run = mc.simulate(smib_as_dae())
    assert run.z[:, 0] == pytest.approx(1.9 * np.sin(run.x[:, 0]), abs=1e-7)


def test_a_linear_system_matches_its_closed_form():
    run = mc.simulate(scalar(lambda x, p: -p[0] * x, lambda p: p[1], [2, 3]), sensitivities=True)
    decay = np.exp(-2 * run.t)
    assert run.x[:, 0] == pytest.approx(3 * decay, abs=1e-7)
    assert run.sensitivities[:, 0] == pytest.approx(np.c_[-3 * run.t * decay, decay], abs=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_verdicts_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    p1 = rng.uniform(1.2, 2.8)
    p = [p1, p1 * rng.uniform(0.65, 0.9)]
    assert mc.simulate(smib(), p).outcome == ("recovered" if smib_recovers(p) else "lost")


def test_a_run_that_lingers_by_the_saddle_is_followed_to_its_end():
    inside, outside = (mc.simulate(smib(), [1.9, 1.507082137 + d]) for d in (-2e-8, 2e-8))
    assert (inside.outcome, outside.outcome) == ("recovered", "lost")
    assert "slips a pole" in outside.reason
    assert inside.t[-1] > mc.simulate(smib(), [1.9, 1.3]).t[-1]


def ring(x, p):
    """An unstable cycle at r = 0.3357 inside a stable one."""
    r2 = ca.sumsqr(x)
    return ca.vertcat(-x[1], x[0]) + x * (r2 - r2**2 - 0.1)


def pendulum(x, p):
    return [x[1], -ca.sin(x[0]) - p[0] * x[1]]


def turned_rotor(x, p):
    """A rotor in mixed coordinates, so that it is periodic in no single state."""
    angle, speed = x[0] + x[1], x[0] - x[1]
    acceleration = 0.7 - ca.sin(angle) - 0.3 * speed
    return [(speed + acceleration) / 2, (speed - acceleration) / 2]


def clipped(x, p):
    """Globally stable, although beyond the clip its equations look periodic."""
    return [x[1], -ca.sin(x[0]) - ca.fmin(ca.fmax(10 * x[0], -2), 2) - x[1]]


def from_p(ode):
    return scalar(ode, lambda p: p, [0.1])


@pytest.mark.parametrize(
    ("problem", "p", "outcome", "reason"),
    [
        (mc.load_model("cubic"), [1.001], "lost", "escapes"),
        (mc.load_model("cubic"), [1 - 1e-8], "recovered", "settles"),
        (mc.load_model("cubic"), [1.0], "undecided", "open"),
        (from_p(lambda x, p: ca.exp(x) - 1 - 2 * x), [2], "lost", "escapes"),
        (from_p(lambda x, p: x * (x**2 - 1) / (1 + x**2)), [2], "lost", "escapes"),
        (from_p(lambda x, p: x * (x - 1) * (2 - x)), [1.01], "lost", "another equilibrium"),
        (
            from_p(lambda x, p: x * (x - 1) * ca.sqrt(3 - x) + ca.fmax(x - 2, 0)),
            [2],
            "solver_failure",
            "t = ",
        ),
        (from_p(lambda x, p: x * (x - 1) / (3 - x)), [2], "lost", "singularity"),
        (scalar(lambda x, p: -x, ca.sqrt, [1]), [-1], "solver_failure", "not finite"),
        (fold(), [-1e-6, 0], "lost", "fold"),
        (fold(), [1e-6, 0], "recovered", "settles"),
        (fold(), [1e-6, -1.0011], "lost", "escapes"),
        (planar(ring, [0.1, 0]), [0.3356, 0], "recovered", "settles"),
        (planar(ring, [0.1, 0]), [0.3358, 0], "lost", "sustained oscillation"),
        (planar(pendulum, [0.5], lambda p: [1, 0]), [1e-6], "recovered", "decays"),
        (planar(pendulum, [0.5], lambda p: [1, 0]), [-1e-6], "lost", "unstable"),
        (planar(pendulum, [0.5], lambda p: [1, 0]), [0], "undecided", "marginal"),
        (planar(turned_rotor, [0.4, 0.4]), [2.4, -1.6], "lost", "slips a pole"),
        (planar(clipped, [1], lambda p: [0, p]), [15], "recovered", "settles"),
        (
            scalar(lambda x, p: ca.sqrt(p) - x, lambda p: 2, [1], 1),
            [-1],
            "solver_failure",
            "followed",
        ),
        (
            scalar(lambda x, p: (1 - p**2) ** 1.5 - x, lambda p: 2, [0], 1),
            [2],
            "solver_failure",
            "followed",
        ),
        (smib(slow=True), [1.9, 1.6], "lost", "slips a pole"),
        (mc.load_model("shear_flow"), [-1e5, -1e5], "lost", "another equilibrium"),
        (smib().replace(recovery=mc.Settles(horizon=3)), None, "undecided", "horizon"),
    ],
)
def test_outcomes_are_told_apart(problem, p, outcome, reason, capfd):
    run = mc.simulate(problem, p)
    assert (run.outcome, run.recovered) == (outcome, outcome == "recovered")
    assert reason in run.reason
    assert capfd.readouterr() == ("", "")


def test_a_slow_state_is_waited_for():
    problem = planar(lambda x, p: [-x[0], (x[1] ** 2 - x[1]) / 1e4], [1, 0.5])
    assert [mc.simulate(problem, [1e3, s]).outcome for s in (0.999, 1.001)] == ["recovered", "lost"]


@pytest.mark.parametrize("phase", np.linspace(0.1, 6, 7))
def test_a_peak_between_grid_points_crosses_its_limit(phase):
    problem = planar(
        lambda x, p: [x[1], -x[0]],
        [0.1, 0],
        recovery=lambda x: mc.StaysWithin(x[0], None, 1, horizon=7),
    )
    start = np.array([np.cos(phase), np.sin(phase)])
    assert [mc.simulate(problem, r * start).recovered for r in (1 - 1e-7, 1 + 1e-7)] == [
        True,
        False,
    ]


def test_limits_without_a_horizon_also_hold_at_rest():
    x, p = symbols(1, 1)
    limit = mc.StaysWithin(x, upper=1)
    problem = mc.Problem(
        x=x, p=p, ode=p - x, initial=0, equilibrium=[0], nominal=[0.5], recovery=limit
    )
    assert [mc.simulate(problem, [v]).recovered for v in (1 - 1e-6, 1 + 1e-6)] == [True, False]


def test_a_switch_that_cannot_be_solved_is_a_failure_and_not_a_loss():
    problem = smib_as_dae()
    run = mc.simulate(problem.replace(disturbance=[mc.Phase(alg=problem.z**2 + 1, duration=1)]))
    assert run.outcome == "solver_failure"
    assert "switch" in run.reason


def test_ctrl_c_stops_a_run_and_is_no_verdict(capfd):
    limit = lambda x: mc.StaysWithin(x[0], -2, 2, horizon=1e6)  # noqa: E731
    problem = planar(lambda x, p: [x[1], -x[0]], [1, 0], recovery=limit)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            mc.safety_margin(problem, error_on_fail=False)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert capfd.readouterr() == ("", "")


def test_compiled_equations_give_the_same_run_and_are_cached(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    jit = mc.Integrator(jit=True)
    assert mc.simulate(smib(), integrator=jit).x == pytest.approx(mc.simulate(smib()).x, abs=1e-6)
    built = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*") if path.is_file()}
    assert built
    assert all(path.suffix == ".so" and "cache" in path.parts for path in built)
    assert mc.safety_margin(smib(), integrator=jit).margin == pytest.approx(0.00601254, 1e-4)
    assert all(path.stat().st_mtime_ns == time for path, time in built.items())
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(ValueError, match="needs a C compiler"):
        mc.simulate(smib(), integrator=jit)
    monkeypatch.setenv("CC", "cl.exe")
    with pytest.raises(ValueError, match="passes gcc's flags"):
        mc.simulate(smib(), integrator=jit)
