"""Corners. The lake's margin is from SciPy (studies/references.py)."""

import casadi as ca
import pytest
from systems import threshold

import margins_casadi as mc
from margins_casadi.boundary import separation
from models import lake


@pytest.mark.parametrize("tol", [1e-3, 1e-4])
def test_the_tip_is_found_at_a_loose_tol(tol):
    result = mc.safety_margin(lake.problem(), tol=tol, starts=1)
    assert result.margin == pytest.approx(lake.MARGIN, rel=tol)


@pytest.mark.slow
def test_a_wrong_normal_makes_no_corner(monkeypatch):
    # Without the finer grid, many normals of this stiff system are 1 rad off.
    monkeypatch.setattr(separation.Separation, "max_refinements", 0)
    assert mc.safety_margin(lake.problem(), tol=1e-4).margin == pytest.approx(lake.MARGIN, rel=1e-4)


def test_a_thin_wedge_whose_back_face_no_ray_meets():
    def initial(p):
        along, across = (ca.dot(ca.DM(it), p - ca.DM([1, 0])) for it in ([0.8, 0.6], [-0.6, 0.8]))
        return 1 + ca.tanh(0.3 * along - ca.fabs(across)) / 2

    result = mc.safety_margin(threshold(initial, [0.0, 0.0]), starts=[[1.24, 0.18]], tol=1e-3)
    assert result.margin == pytest.approx(1, rel=1e-3)
