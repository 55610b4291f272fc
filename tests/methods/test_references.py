"""Margins that were computed without G: by geometry, the equal-area rule or bisection."""

import casadi as ca
import numpy as np
import pytest
from systems import assert_evidence, failure, fold, no_boundary, parabola, smib, smib_as_dae

import margins_casadi as mc

BOTH = pytest.mark.parametrize("method", ["safeguarded", "paper"])


@BOTH
@pytest.mark.parametrize(
    ("nominal", "metric", "margin", "point"),
    [
        ((1.9, 1.5), None, 0.006012540, (1.896822, 1.505104)),
        ((1.9, 1.0), None, 0.427539649, (1.665977, 1.357804)),
        ((2.5, 0.5), None, 1.172028256, (1.878836, 1.493884)),
        ((1.9, 1.3), (1, 4), 0.256048979, (1.697092, 1.378085)),
    ],
)
def test_one_machine_margins(method, nominal, metric, margin, point):
    problem = smib(nominal)
    result = mc.safety_margin(problem, method=method, metric=metric)
    assert margin * (1 - 2e-5) < result.margin < margin
    assert result.point == pytest.approx(point, rel=2e-5)
    if method == "safeguarded":
        assert_evidence(problem, result, metric)


ON_RAYS = [
    ((1.9, 1.5), (-1, 0), 1.888631722),
    ((1.5, 1.1), (0, 1), 1.247225743),
    ((2.3, 1.5), (0, 1), 1.746160589),
    ((1.7, 1.1), (0, 1), 1.379974113),
    ((1.9, 1.5), (0, 1), 1.507082137),
    ((2.0, 1.5), (0, 1), 1.568667902),
    ((2.1, 1.5), (0, 1), 1.629011437),
]


@pytest.mark.parametrize(("nominal", "direction", "boundary"), ON_RAYS)
def test_one_machine_verdicts_beside_the_boundary(nominal, direction, boundary):
    problem, step = smib(nominal), np.abs(direction) * (boundary - np.array(nominal))
    runs = [mc.simulate(problem, nominal + it * step) for it in (1 - 2e-5, 1 + 2e-5)]
    assert [it.outcome for it in runs] == ["recovered", "lost"]


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(("nominal", "direction", "boundary"), ON_RAYS[:3])
def test_one_machine_boundary_points(method, nominal, direction, boundary):
    result = mc.boundary_point(smib(nominal), direction, method=method)
    moved = np.argmax(np.abs(direction))
    assert result.margin == pytest.approx(abs(boundary - nominal[moved]), rel=2e-5)
    assert result.point[1 - moved] == nominal[1 - moved]


@BOTH
def test_one_machine_critical_duration(method):
    x, duration = ca.SX.sym("x", 2), ca.SX.sym("duration")
    during, after = ([x[1], 1.5 - peak * ca.sin(x[0]) - 0.5 * x[1]] for peak in (0, 1.9))
    phases = [mc.Phase(ode=during, duration=duration / 2)] * 2
    problem = mc.Problem(
        x=x, p=duration, ode=after, disturbance=phases, equilibrium=[1, 0], nominal=0.8
    )
    assert mc.boundary_point(problem, 1, method=method).point == pytest.approx([0.811868123], 1e-6)


@BOTH
def test_one_machine_as_a_dae(method):
    result = mc.safety_margin(smib_as_dae([1.9, 1.0]), method=method, epsilon=1e-5)
    assert result.margin == pytest.approx(0.427539649, rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "metric", "margin", "point", "kind"),
    [
        (mc.load_model("cubic"), None, 0.8, [1], "saddle"),
        (
            mc.load_model("cubic", nominal=[0.6, 0, -0.1]),
            [1, 1, 0.04],
            0.18,
            [0.6, 0, -1],
            "saddle",
        ),
        (parabola(), None, 0.311561561, [1.003405, 0.029178], "saddle"),
        (mc.load_model("shear_flow"), None, 0.239631027, [-0.191705, -0.143779], "saddle"),
        (
            mc.load_model("van_der_pol", nominal=[0.5, -0.5]),
            None,
            0.826807156,
            [1.033667, -1.131514],
            "periodic_orbit",
        ),
        (fold(), None, 0.25, [0, 0], "fold"),
    ],
    ids=["cubic", "box", "parabola", "shear flow", "Van der Pol", "fold"],
)
def test_small_systems(problem, metric, margin, point, kind):
    result = mc.safety_margin(problem, metric=metric)
    assert margin * (1 - 2e-5) < result.margin < margin
    assert result.point == pytest.approx(point, abs=5e-5)
    assert result.mechanism.kind == kind
    assert_evidence(problem, result, metric)


@pytest.mark.slow
def test_van_der_pol_has_two_answers():
    result = mc.safety_margin(mc.load_model("van_der_pol"))
    (other,) = result.alternatives
    assert (result.margin, other.margin) == pytest.approx([1.531722943] * 2, rel=2e-5)
    assert result.point * np.sign(result.point[0]) == pytest.approx([1, -1.160248], abs=1e-4)
    assert other.point == pytest.approx(-result.point, abs=2e-4)


def test_no_boundary_gives_no_number():
    result = failure(mc.safety_margin, no_boundary())
    assert result.status == "no_boundary"
    assert result.searched > 1e6
    assert result.point is None
    assert failure(mc.safety_margin, no_boundary(bounds=(-2, 3))).searched == pytest.approx(3)
    assert failure(mc.boundary_point, no_boundary(bounds=(-2, 3)), 1).searched == pytest.approx(2)


@pytest.mark.parametrize(
    ("during", "after", "time", "angle"),
    [(0, 1.8, 0.259956166, 84.7745), (0.65, 1.4625, 0.411275847, 98.8335)],
)
def test_textbook_clearing_times(during, after, time, angle):
    problem = mc.load_model("textbook_machine", during=during, after=after)
    for result in (mc.boundary_point(problem, 1), mc.safety_margin(problem)):
        assert result.point[0] == pytest.approx(time, rel=1e-5)
        assert np.degrees(mc.simulate(problem, result.point).x[0, 0]) == pytest.approx(angle, 1e-5)
        assert result.mechanism.kind == "limit"


@pytest.mark.parametrize("t0", [0.05, 0.15])
def test_ten_machines_clearing_time(t0):
    result = mc.boundary_point(mc.load_model("ten_machines", t0=t0), "s")
    assert result.point[-1] * t0 == pytest.approx(0.214586, rel=2e-5)


@pytest.mark.parametrize(
    ("bus", "t0", "margin", "changes"),
    [
        (16, 0.15, 0.380746, {"s": 0.340, "h10": 0.099, "h6": -0.066}),
        (4, 0.10, 0.863207, {"h2": -0.800, "s": 0.296}),
    ],
)
@pytest.mark.slow
def test_ten_machines_margins(bus, t0, margin, changes):
    problem = mc.load_model("ten_machines", bus=bus, t0=t0)
    result = mc.safety_margin(problem)
    assert result.margin == pytest.approx(margin, rel=2e-5)
    assert list(result.shares)[: len(changes)] == list(changes)
    moved = dict(zip(result.names, result.point - 1, strict=True))
    assert {name: moved[name] for name in changes} == pytest.approx(changes, abs=1e-3)
    assert max(entry.halvings for entry in result.history) <= 1
    assert_evidence(problem, result)
    if bus == 4:
        other = result.alternatives[0]
        # The reference gives this one only roughly, as near 0.970.
        assert 0.96 < other.margin < 0.9702
        assert next(iter(other.shares)) == "h3"
        assert_evidence(problem, other)
