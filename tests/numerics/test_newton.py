import numpy as np
import pytest

from margins_casadi.numerics.newton import gauss_newton, newton


def test_newton_is_not_stopped_by_the_rounding_error_of_unknowns_at_zero():
    offsets = np.random.default_rng(0).uniform(0.1, 9, 200)

    def residual(u):
        return np.r_[u[0] ** 2 - 2, u[1:] + ((u[0] + offsets) - offsets - u[0])]

    root = newton(residual, lambda u: np.diag(np.r_[2 * u[0], np.ones(200)]), np.eye(201)[0] * 1.4)
    assert root == pytest.approx(np.eye(201)[0] * 2**0.5, abs=1e-14)


def test_an_unknown_that_the_first_step_leaves_at_zero():
    root = newton(
        lambda u: np.array([u[0] - 2, u[1] - u[0] ** 2]),
        lambda u: np.array([[1, 0], [-2 * u[0], 1]]),
        np.zeros(2),
    )
    assert root == pytest.approx([2, 4])


@pytest.mark.parametrize("guess", [0.1, 0.3, 0.7])
def test_a_root_at_zero_is_exact(guess):
    # A square root of it may follow.
    assert newton(np.sin, lambda u: np.diag(np.cos(u)), np.array([guess])) == [0]


def test_only_the_damped_method_converges_from_afar():
    problem = np.arctan, lambda u: np.diag(1 / (1 + u**2)), np.array([2.0])
    assert (newton(*problem), newton(*problem, damped=False)) == (pytest.approx([0]), None)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_gauss_newton_finds_the_nearest_point_of_a_circle(unit):
    units = np.array([1, unit])
    found, has_converged = gauss_newton(
        lambda u: np.array([1, 1e-14]) * (np.sum((u / units) ** 2) - 1),
        lambda u: np.outer([1, 1e-14], 2 * u / units**2),
        np.array([3, 4]) * units,
        units,
    )
    assert has_converged and found / units == pytest.approx([0.6, 0.8])


def test_gauss_newton_says_when_it_does_not_converge():
    assert not gauss_newton(np.exp, lambda u: np.diag(np.exp(u)), np.zeros(1))[1]
