"""The lake's corner, whose margin is from SciPy (studies/references.py)."""

import pytest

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
