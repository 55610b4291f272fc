import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq, minimize, minimize_scalar
from systems import (
    SMIB_MARGIN,
    assert_evidence,
    failure,
    parabola,
    planar,
    scalar,
    smib,
    smib_recovers,
    symbols,
    threshold,
)

import margins_casadi as mc
from margins_casadi.verdicts.simulator import Simulator
from studies.helpers.known_margins import DYNAMICS, GEOMETRIES, draw


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "size"), list(enumerate([2, 3, 4, 5, 6, 7, 12, 20, 20], 1000)))
def test_drawn_systems_with_a_known_margin(seed, size):
    drawn = draw(seed, size, GEOMETRIES[seed % 4])
    result = mc.safety_margin(drawn.problem, metric=drawn.metric)
    assert drawn.margin * (1 - 2e-5) < result.margin < drawn.margin
    assert_evidence(drawn.problem, result, drawn.metric)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [2000, *(pytest.param(it, marks=pytest.mark.exhaustive) for it in (2001, 2002))]
)
@pytest.mark.parametrize("family", [*DYNAMICS, "bad scaling"])
def test_drawn_dynamics_with_a_known_margin(family, seed):
    drawn = draw(seed, 2, family)
    result = mc.safety_margin(drawn.problem, metric=drawn.metric)
    assert drawn.margin * (1 - 2e-5) < result.margin < drawn.margin


def test_the_evidence_holds_for_another_integrator():
    result = mc.safety_margin(smib())
    assert smib_recovers(result.point)
    assert not smib_recovers(result.outside)
    assert all(smib_recovers(entry.p) for entry in result.history)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-7])
def test_tol_is_met_from_the_safe_side(tol):
    problem = smib([1.9, 1.0])
    result = mc.safety_margin(problem, tol=tol)
    assert 0.427539649 * (1 - tol) - 1e-9 < result.margin < 0.427539649 + 1e-9
    assert_evidence(problem, result, tol=tol)


@pytest.mark.slow
def test_a_tol_beyond_the_integrator_is_refused():
    assert failure(mc.safety_margin, smib(), tol=1e-13, starts=1).status in ("inaccurate", "jammed")


@pytest.mark.parametrize(
    "units",
    [
        *({"units": factor} for factor in (1e6, 1e-6)),
        *({"time": factor} for factor in (1e3, 1e-3)),
        *({"stretch": pair} for pair in ((1e3, 1), (1, 1e3), (1e-3, 1), (1e6, 1e-6))),
        {"slow": True},
        {"kind": ca.MX},
    ],
    ids=str,
)
def test_units_do_not_matter_to_the_verdicts(units):
    problem, step = smib(**units), np.array([-0.003178, 0.005104])  # to the closest point
    step *= SMIB_MARGIN * units.get("units", 1) / np.linalg.norm(step)
    runs = [mc.simulate(problem, problem.nominal + it * step) for it in (1 - 2e-5, 1 + 2e-5)]
    assert [it.outcome for it in runs] == ["recovered", "lost"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "units",
    [
        {"units": 1e6, "time": 1e-3, "stretch": (1e3, 1), "kind": ca.MX},
        {"units": 1e-6, "time": 1e3, "stretch": (1e6, 1e-6)},
        {"slow": True},
    ],
    ids=str,
)
def test_units_do_not_matter_to_the_search(units):
    result = mc.safety_margin(smib(**units))
    assert result.margin / units.get("units", 1) == pytest.approx(SMIB_MARGIN, rel=2e-5)
    assert result.mechanism.kind == "saddle"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("units", "time", "stretch"),
    [(1e6, 1e3, 1e3), (1e-6, 1e-3, 1e-3)],
)
def test_units_do_not_matter_when_everything_starts_at_zero(units, time, stretch):
    def shear(x, p):
        a, b = x[0], x[1] / stretch
        return ca.vertcat(-0.1875 * a + b + a * b, stretch * (-b - a**2)) / time

    problem = planar(shear, [0, 0], lambda p: [p[0] / units, stretch * p[1] / units])
    assert mc.safety_margin(problem).margin / units == pytest.approx(0.239631027, rel=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "width"), [(0.7, 0.2), (1.3, 0.1), (2.2, 0.08), (0.33, 0.1)])
def test_the_first_crossing_is_found_before_a_later_one(centre, width):
    def start(p):
        return p / 4 + 1.1 * np.e ** (-(((p - centre) / width) ** 2))

    first = brentq(lambda p: start(p) - 1, 0, centre)
    for search in (mc.boundary_point, mc.safety_margin):
        assert search(threshold(start, [0.0], bounds=(0, None))).margin == pytest.approx(
            first, 2e-5
        )


def test_it_does_not_stop_at_a_stationary_point():
    # The vertex is stationary, by symmetry, but the boundary curves in faster than a circle.
    best = minimize_scalar(lambda s: np.hypot(0.8 - 2 * s**2, s), bounds=(0, 1))
    result = mc.safety_margin(parabola([0.2, 0], bend=-2), starts=[[1, 0]])
    assert result.margin == pytest.approx(best.fun, rel=2e-5)
    # On Van der Pol's cycle the distance has an inflection on this axis.
    result = mc.safety_margin(mc.load_model("van_der_pol"), starts=["p1"])
    assert result.margin == pytest.approx(1.531722943, rel=2e-5)


def test_a_corner_of_the_lost_set():
    problem = threshold(lambda p: ca.fmin(p[0], 2 * p[1]), [0.2, 0.1])
    result = mc.safety_margin(problem)
    assert result.point == pytest.approx([1, 0.5], abs=5e-5)
    assert_evidence(problem, result)


def test_starts_choose_the_face():
    box, metric = mc.load_model("cubic", nominal=[0.6, 0, -0.1]), [1, 1, 0.04]
    assert mc.safety_margin(box, metric=metric, starts=["p1"]).margin == pytest.approx(0.4, 1e-4)
    result = mc.safety_margin(box, metric=metric, starts=[[1, 0, 0], "p3", "-p3"])
    assert [r.margin for r in (result, *result.alternatives)][:2] == pytest.approx(
        [0.18, 0.22], 1e-4
    )
    single = mc.safety_margin(box, metric=metric, starts=1)
    assert single.alternatives == ()
    assert single.counts.simulations < mc.safety_margin(box, metric=metric).counts.simulations


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(it, marks=pytest.mark.exhaustive) for it in range(3, 6))]
)
def test_bounds_are_honoured_and_never_simulated_beyond(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    slope, upper = rng.uniform(0.3, 1, 4), np.r_[rng.uniform(0, 0.2, 2) * (seed > 0), 5, 5]
    root = np.eye(4) + 0.3 * rng.normal(size=(4, 4)) * (seed % 2)
    metric = root.T @ root

    def level(p):
        return sum(slope[i] * p[i] + 0.1 * p[i] ** 2 for i in range(4))

    problem = threshold(level, np.zeros(4), bounds=(-1, upper))
    expected = minimize(
        lambda p: p @ metric @ p,
        upper / 5,
        method="SLSQP",
        bounds=[(-1, top) for top in upper],
        constraints={"type": "eq", "fun": lambda p: level(p) - 1},
        tol=1e-14,
    )
    seen, run = [], Simulator.run
    monkeypatch.setattr(
        Simulator, "run", lambda self, p, *a, **k: seen.append(p) or run(self, p, *a, **k)
    )
    result = mc.safety_margin(problem, metric=metric)
    assert result.margin == pytest.approx(np.sqrt(expected.fun), rel=2e-5)
    assert result.point == pytest.approx(expected.x, abs=2e-4)
    assert np.isclose(result.point, upper, atol=1e-12).any()
    assert (np.array(seen) <= upper).all()
    assert (np.array(seen) >= -1).all()


def test_the_saddle_and_its_mode_are_named():
    result = mc.safety_margin(smib())
    p1, p2 = result.point
    angle = np.pi - np.arcsin(p2 / p1)
    rate = (-0.5 + np.sqrt(0.25 - 4 * p1 * np.cos(angle))) / 2
    assert result.mechanism.equilibrium == pytest.approx([angle, 0], abs=1e-9)
    assert result.mechanism.eigenvalue == pytest.approx(rate)
    assert result.mechanism.mode == pytest.approx(np.array([1, rate]) / np.hypot(1, rate))
    assert list(result.shares.values()) == pytest.approx([0.7206, 0.2794], abs=1e-3)
    assert "not a proof" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ode",
    [
        lambda x, d: [x[1], -ca.sin(x[0]) - d * x[1]],
        lambda x, d: ca.vertcat(x[1], -x[0]) - x * (d + ca.sumsqr(x)),
        lambda x, d: [-d * x[0] - x[0] ** 3, -x[1]],
    ],
    ids=["pendulum", "Hopf", "pitchfork"],
)
def test_an_operating_point_that_turns_unstable(ode):
    problem = planar(lambda x, p: ode(x, p[0] + p[1] / 2), [0.5, 0], lambda p: [1, 0])
    result = mc.safety_margin(problem)
    assert result.point == pytest.approx([0.1, -0.2], abs=2e-5)
    assert result.mechanism.kind == "unstable"
    assert_evidence(problem, result)


@pytest.mark.parametrize("horizon", [9, None])
def test_a_limit_that_is_grazed(horizon):
    # From (0, v) the damped oscillator peaks at v exp(-0.1 t) sin(w t) / w, with w t = acos(0.1).
    gain = np.exp(-0.1 * np.arccos(0.1) / np.sqrt(0.99))
    problem = planar(
        lambda x, p: [x[1], -x[0] - 0.2 * x[1]],
        [0.1, 0.1],
        lambda p: [0, p[0] + 2 * p[1]],
        lambda x: mc.StaysWithin(x, [-5, -5], [1, 5], horizon=horizon),
    )
    result = mc.safety_margin(problem)
    assert result.margin == pytest.approx((1 / gain - 0.3) / np.sqrt(5), rel=2e-5)
    assert "upper limit 1 of entry 0" in str(result.mechanism)
    assert_evidence(problem, result)


def test_a_limit_on_an_algebraic_variable_at_rest():
    (x, p), z = symbols(1, 2), ca.SX.sym("z")
    keywords = {"initial": 0, "equilibrium": [0], "nominal": [0.1, 0.1]}
    limit = mc.StaysWithin(z, upper=1)
    problem = mc.Problem(x=x, p=p, z=z, ode=p[0] - x, alg=z - x - p[1], recovery=limit, **keywords)
    assert mc.safety_margin(problem).point == pytest.approx([0.5, 0.5], abs=2e-5)


def test_a_solver_failure_is_never_taken_for_the_boundary():
    problem = scalar(lambda x, p: -x, lambda p: ca.sqrt(2 - p), [1.0])
    for search in (mc.boundary_point, mc.safety_margin):
        result = failure(search, problem)
        assert (result.status, result.outside) == ("solver_failure", None)


def test_a_failure_nearer_than_the_boundary_spoils_the_margin():
    problem = threshold(lambda p: p[0] + 0 * p[1] + 1e-9 * ca.sqrt(0.3 + p[1]), [0.0, 0.0])
    assert failure(mc.safety_margin, problem).status == "solver_failure"
    further = threshold(lambda p: p[0] + 1e-9 * ca.sqrt(1.3 + p[1]), [0.0, 0.0])
    assert mc.safety_margin(further).margin == pytest.approx(1, rel=2e-5)


def test_an_undecided_run_is_never_taken_for_the_boundary():
    problem = smib([1.9, 1.0]).replace(recovery=mc.Settles(horizon=42))
    assert mc.simulate(problem).recovered
    assert failure(mc.safety_margin, problem).status == "undecided"


@pytest.mark.parametrize("method", ["safeguarded", "paper"])
@pytest.mark.parametrize(
    ("problem", "status", "cause"),
    [
        (smib([1.9, 1.6]), "nominal_lost", "does not recover"),
        (smib([1.0, 1.6]), "no_equilibrium", "no equilibrium"),
        (smib().replace(equilibrium=[2.3, 0]), "no_equilibrium", "no stable equilibrium"),
        (mc.load_model("cubic", nominal=[1]), "undecided", "nominal"),
    ],
)
def test_a_nominal_value_without_a_margin(method, problem, status, cause, capfd):
    result = failure(mc.safety_margin, problem, method=method)
    assert result.status == status
    assert cause in result.message
    assert mc.safety_margin(problem, method=method, error_on_fail=False).status == status
    assert capfd.readouterr() == ("", "")


def test_the_iteration_limit():
    result = failure(mc.safety_margin, parabola(), max_iterations=1, starts=1)
    assert result.status == "iteration_limit"
    assert mc.simulate(parabola(), result.outside).outcome == "lost"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "fast"}, "unknown method"),
        ({"metric": [1, -1]}, "positive definite"),
        ({"metric": [[1, 2], [2, 1]]}, "positive definite"),
        ({"metric": [[1, 1], [0, 1]]}, "symmetric"),
        ({"metric": [1, np.nan]}, "finite"),
        ({"metric": [1, 2, 3]}, "2 by 2"),
        ({"tol": 0}, "tol"),
        ({"epsilon": -1}, "epsilon"),
        ({"starts": 0}, "starts"),
        ({"starts": []}, "at least one"),
        ({"starts": [[0, 0]]}, "must not be zero"),
        ({"starts": ["q"]}, "no parameter 'q'"),
        ({"starts": 3, "method": "paper"}, "one start"),
        ({"max_iterations": 1.5}, "whole number"),
        ({"progress": "yes"}, "function"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        mc.safety_margin(smib(), **options)


def test_searches_are_repeatable():
    problem, seen = smib([2.5, 0.5]), []
    first = mc.safety_margin(problem, tol=1e-3, progress=seen.append)
    mc.boundary_point(problem, [0, 1])
    assert mc.safety_margin(problem, tol=1e-3).margin == first.margin
    assert all(any(entry is other for other in seen) for entry in first.history)


def test_an_island_nearer_than_the_shore():
    def start(p):
        return 1.5 * np.e ** (-4 * ((p[0] - 1.3) ** 2 + (p[1] - 0.7) ** 2)) + 0.1 * p[0]

    constraint = {"type": "eq", "fun": lambda p: start(p) - 1}
    expected = minimize(lambda p: p @ p, [1, 0.5], constraints=constraint, tol=1e-13)
    result = mc.safety_margin(mc.load_model("island"))
    assert result.margin == pytest.approx(np.sqrt(expected.fun), rel=2e-5)


def test_a_jump_in_the_model_has_no_sensitivity_but_a_margin():
    problem = threshold(lambda p: ca.if_else(p[0] + 2 * p[1] > 1, 2, 0.5), [0.2, 0.1])
    assert mc.safety_margin(problem).margin == pytest.approx(0.6 / np.sqrt(5), rel=2e-5)


def test_sides_too_close_for_the_default_tolerance_say_so():
    problem = smib([1.9, 1.507082])
    result = mc.safety_margin(problem, starts=1)
    assert "rtol=1e-13" in result.notes[0]
    tight = mc.Integrator(rtol=1e-13)
    assert mc.simulate(problem, result.point, integrator=tight).recovered
    assert mc.simulate(problem, result.outside, integrator=tight).outcome == "lost"


@pytest.mark.parametrize("width", [0, 0.01, 1])
def test_narrow_bounds_do_not_hide_an_island(width):
    def start(p):
        return 0.2 + 1.5 * np.e ** (-(((p + 0.5) / 0.15) ** 2)) + 0.8 * ca.fmax(p, 0)

    problem = threshold(lambda p: start(p[0]), [0.0, 0.0], bounds=([-3, -width], [3, width]))
    expected = 0.5 - 0.15 * np.sqrt(np.log(1.5 / 0.8))
    assert mc.safety_margin(problem).margin == pytest.approx(expected, rel=2e-5)
