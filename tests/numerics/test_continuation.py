import numpy as np
import pytest

from margins_casadi.numerics.continuation import Homotopy, follow


def level_set(function, derivative, top):
    """Return the homotopy function(u) = s top."""
    return Homotopy(
        lambda u, s: function(u) - s * top,
        lambda u, _: np.diag(derivative(u)),
        lambda *_: np.array([-top]),
    )


@pytest.mark.parametrize("top", [1.001, 2, 1e4])
def test_a_fold_is_located(top):
    end = follow(level_set(np.sin, np.cos, top), np.zeros(1))
    assert (end.steepest, end.s * top) == (0, pytest.approx(1, rel=1e-9))


@pytest.mark.parametrize("slope", [1e-3, 1e3, 0, -1])
def test_a_kink_ends_the_branch_unless_the_slope_keeps_its_sign(slope):
    kinked = level_set(
        lambda u: np.where(u < 1, u, 1 + slope * (u - 1)), lambda u: np.where(u < 1, 1.0, slope), 3
    )
    found = follow(kinked, np.zeros(1))
    if slope > 0:
        assert found == pytest.approx([1 + 2 / slope])
    else:
        assert found.past is not None and found.s == pytest.approx(1 / 3)


@pytest.mark.parametrize("offset", [0, 1, 30])
@pytest.mark.parametrize("crossing", [0.13, 0.41, 0.77])
def test_a_branch_goes_straight_through_a_transcritical_bifurcation(crossing, offset):
    def roots(s):
        return offset + np.sin(s), offset + np.sin(crossing) + crossing - s

    homotopy = Homotopy(
        lambda u, s: u**2 - sum(roots(s)) * u + np.prod(roots(s)),
        lambda u, s: np.diag(2 * u - sum(roots(s))),
        lambda u, s: u - roots(s)[0] - np.cos(s) * (u - roots(s)[1]),
    )
    assert follow(homotopy, np.array([float(offset)])) == pytest.approx([roots(1)[0]])
