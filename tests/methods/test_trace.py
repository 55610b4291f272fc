import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from systems import failure, no_boundary, smib, smib_recovers, threshold

import margins_casadi as mc

# p2 on the boundary, from the saddle's stable manifold.
BOUNDARY = CubicSpline(
    [1.5, 1.7, 1.9, 2.0, 2.1, 2.3],
    [1.247225743, 1.379974113, 1.507082137, 1.568667902, 1.629011437, 1.746160589],
)


def area(points):
    x, y = points.T
    return (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def test_one_machine_from_bound_to_bound():
    curve = mc.trace_boundary(smib().replace(bounds=([1.5, 0], [2.3, 3])), step=0.1)
    assert curve.ends == ("bounds", "bounds")
    assert curve.points[[0, -1], 0].tolist() == [2.3, 1.5]
    assert curve.points[:, 1] == pytest.approx(BOUNDARY(curve.points[:, 0]), abs=5e-6)
    assert np.linalg.norm(np.diff(curve.points, axis=0), axis=1).max() < 0.1 + 1e-9
    assert smib_recovers(curve.points[2])
    assert not smib_recovers(curve.outside[2])


@pytest.mark.slow
def test_the_square_closes_round_its_corners():
    curve = mc.trace_boundary(mc.load_model("cubic", nominal=[0.2, 0.1]), step=0.5, tol=1e-3)
    assert curve.closed
    assert (curve.points[0] == curve.points[-1]).all()
    assert np.abs(curve.points).max(axis=1) == pytest.approx(1, abs=1e-3)
    assert area(curve.points) == pytest.approx(4, rel=3e-3)
    assert KDTree(curve.points).query([[1, 1], [1, -1], [-1, 1], [-1, -1]])[0].max() < 0.02


@pytest.mark.slow
@pytest.mark.exhaustive
def test_van_der_pols_cycle_closes():
    def forwards(_, x):
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0]]

    motion = solve_ivp(forwards, [0, 47], [2, 0], dense_output=True, rtol=1e-10, atol=1e-10)
    cycle = motion.sol(np.linspace(40, 46.6633, 40000)).T
    curve = mc.trace_boundary(mc.load_model("van_der_pol"), step=0.6, tol=1e-3)
    lengths = np.linalg.norm(np.diff(curve.points, axis=0), axis=1)
    assert curve.ends == ("closed", "closed")
    assert KDTree(cycle).query(curve.points)[0].max() < 2e-3
    assert area(curve.points) == pytest.approx(abs(area(cycle)), rel=1e-2)
    assert lengths[:-1].min() < lengths.max() / 3


def test_a_corner_that_points_into_the_region():
    problem = threshold(
        lambda p: (p[0] + p[1] - ca.fabs(p[0] - p[1])) / 2, [0.5, 0], bounds=(-2, 2)
    )
    curve = mc.trace_boundary(problem, step=0.4, tol=1e-3, direction=[1, 1])
    assert curve.points[[0, -1]] == pytest.approx(np.array([[2, 1], [1, 2]]), abs=3e-3)
    assert curve.points.min(axis=1) == pytest.approx(1, abs=3e-3)


def test_an_open_curve_stops_at_max_points():
    curve = mc.trace_boundary(smib(), max_points=2, tol=1e-3)
    assert (len(curve.points), curve.ends) == (5, ("max_points", "max_points"))


def test_a_trace_that_breaks_off_keeps_its_points():
    problem = threshold(lambda p: p[0] + 1e-9 * (1 - p[1]) ** 0.5, [0.5, 0], bounds=(-1.5, 1.5))
    curve = failure(mc.trace_boundary, problem, step=0.5, tol=1e-3)
    assert curve.ends == ("bounds", "solver_failure")
    assert curve.points[:, 0] == pytest.approx(1, abs=1e-3)


def test_a_trace_needs_two_parameters_and_a_boundary():
    with pytest.raises(ValueError, match="exactly 2 parameters"):
        mc.trace_boundary(no_boundary())
    curve = failure(mc.trace_boundary, threshold(lambda p: p[0] * p[1], [0, 0], bounds=(-0.5, 0.5)))
    assert (curve.status, curve.points.shape) == ("no_boundary", (0, 2))
