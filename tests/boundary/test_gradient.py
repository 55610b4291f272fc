"""The margin's gradient, against finite differences of the margin and closed forms."""

import casadi as ca
import numpy as np
import pytest
from design_systems import GRADIENT, POWERS, machine, region
from scipy.optimize import approx_fprime
from systems import planar, scalar, smib_as_dae

import margins_casadi as mc

NAMES = {"names": ["p1", "p2", "p3"]}


def fold():
    return scalar(lambda x, p: p[0] - p[1] * p[2] - x**2, lambda p: 2, [1, 0.5, 0.8], 0.7, **NAMES)


def hopf():
    def ode(x, p):
        return [x[1], -x[0] - (p[0] - p[1] * p[2] + x[0] ** 2) * x[1]]

    return planar(ode, [1, 0.5, 0.8], lambda p: [0.1, 0], **NAMES)


def overshoot():
    return planar(
        lambda x, p: [x[1], -x[0] - p[2] * x[1]],
        [0.3, 0.4, 0.5],
        lambda p: p[:2],
        lambda x: mc.StaysWithin(x[0], upper=1, horizon=8),
        **NAMES,
    )


def van_der_pol():
    def ode(x, p):
        return [-x[1], x[0] + p[2] * (x[0] ** 2 - 1) * x[1]]

    return planar(ode, [0.5, -0.5, 1.0], lambda p: p[:2], **NAMES)


def corner():
    """Lost only beyond both of two planes, each of which p3 moves at its own rate."""
    return region(
        lambda p: [ca.fmin(p[0] + 2 * p[1] - p[2], p[0] - p[1] - 3 * p[2] ** 2)], [0.1, 0.1, 0.4]
    )


def to_the_line(nominal):
    """The margin of `fold` and `hopf`, which are lost where p1 < p2 p3."""
    return (nominal[0] - nominal[1] * nominal[2]) / np.hypot(1, nominal[2])


def to_the_corner(nominal):
    vertex = np.linalg.solve([[1, 2], [1, -1]], [1 + nominal[2], 1 + 3 * nominal[2] ** 2])
    return np.linalg.norm(vertex - nominal[:2])


def bounded():
    return machine(bounds=([1.86, 0, 0], [3, 3, 3]))


def test_the_reference():
    result = mc.safety_margin(machine(), vary=POWERS, starts=1)
    assert result.gradient == pytest.approx(GRADIENT, rel=1e-4)
    advice = str(result).split("to gain margin")[1].split()
    assert [word for word in advice if word in result.names] == ["p2", "p1", "damping"]
    assert advice[advice.index("p2") - 1] == "lower"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "kind", "margin"),
    [(fold, "fold", to_the_line), (hopf, "unstable", to_the_line), (corner, None, to_the_corner)],
)
def test_each_mechanism_against_a_closed_form(build, kind, margin):
    problem = build()
    result = mc.safety_margin(problem, vary=POWERS, starts=1)
    assert kind in (None, result.mechanism.kind)
    assert result.gradient == pytest.approx(approx_fprime(problem.nominal, margin), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "kind", "options"),
    [
        (machine, "saddle", {"metric": [[2, 0.7], [0.7, 1]], "starts": 1}),
        (bounded, "saddle", {"metric": [[2, 0.7], [0.7, 1]], "starts": 1}),
        (machine, "saddle", {"direction": [-1, 2], "metric": [1, 4]}),
        (overshoot, "limit", {"starts": 1}),
        (van_der_pol, "periodic_orbit", {"starts": [[1, -1]]}),
    ],
)
def test_each_mechanism_against_differences(build, kind, options):
    problem, step = build(), 4e-3
    search = mc.boundary_point if "direction" in options else mc.safety_margin
    result = search(problem, vary=POWERS, **options)
    assert result.mechanism.kind == kind
    assert build is not bounded or result.point[0] == 1.86
    # By the envelope theorem, a varied parameter moves only the centre of the margin's ball, and a
    # held one changes the margin as it does the distance along the closest point's ray.
    way = result.point - problem.nominal

    def slope(change):
        how = options if build is bounded or "direction" in options else {"direction": way[:2]}
        how = {"metric": options.get("metric"), **how}
        find = mc.boundary_point if "direction" in how else mc.safety_margin
        moved = [problem.replace(nominal=problem.nominal + it * change) for it in (step, -step)]
        ahead, behind = (find(it, vary=POWERS, **how).margin for it in moved)
        return (ahead - behind) / (2 * step)

    if "direction" in options:
        slopes = [slope(it) for it in np.eye(3)]
    else:
        pull = np.dot(options.get("metric", np.eye(2)), way[:2]) / result.margin
        slopes = [*-pull, slope(np.eye(3)[2])]
    assert abs(slopes[2]) > 0.02
    assert result.gradient == pytest.approx(slopes, abs=2e-3)


@pytest.mark.slow
def test_a_held_parameter_of_a_dae_by_the_default_method_and_the_papers():
    # Along p2 alone the boundary is met at the slope of its normal, (-0.5358, 0.8443).
    whole = mc.boundary_point(smib_as_dae(), [0, 1])
    for method in ("safeguarded", "paper"):
        result = mc.boundary_point(smib_as_dae(), vary=whole.names[1], method=method)
        assert result.gradient == pytest.approx(-whole.normal / whole.normal[1], abs=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_plane_in_a_random_metric(seed):
    rng = np.random.default_rng(seed)
    row, factor = rng.normal(size=4), rng.normal(size=(2, 2))
    metric, varied = factor @ factor.T + 0.3 * np.eye(2), rng.permutation(4)[:2]
    problem = region(lambda p: [ca.dot(row, p)], 0.1 * rng.normal(size=4))
    vary = [problem.names[i] for i in varied]
    result = mc.safety_margin(problem, vary=vary, metric=metric, starts=1, tol=1e-4)
    length = np.sqrt(row[varied] @ np.linalg.solve(metric, row[varied]))
    assert result.margin == pytest.approx((1 - row @ problem.nominal) / length, rel=2e-4)
    assert result.gradient == pytest.approx(-row / length, abs=1e-3)
