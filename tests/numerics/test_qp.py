"""The check of a QP's or an LP's solution, against SciPy and programs solved by hand."""

import numpy as np
import pytest
from scipy.optimize import linprog

from margins_casadi.numerics.qp import ProgramError, QuadraticProgram, solve

INF = np.inf


def program(hessian, gradient, rows, limits, bounds):
    size = len(gradient)
    row_lower, row_upper = np.reshape(limits, (-1, 2)).T
    return QuadraticProgram(
        hessian=hessian * np.eye(size),
        gradient=np.array(gradient, dtype=float),
        rows=np.reshape(rows, (-1, size)).astype(float),
        row_lower=row_lower,
        row_upper=row_upper,
        lower=np.full(size, bounds[0]),
        upper=np.full(size, bounds[1]),
    )


@pytest.mark.parametrize(
    ("limits", "x", "multiplier"),
    [((1, 1), 1, 1), ((-INF, 1), 1, 1), ((3, INF), 3, -1), ((0, 5), 2, 0)],
)
def test_each_kind_of_row_and_the_sign_of_its_multiplier(limits, x, multiplier):
    found, multipliers = solve(program(1, [-2, 0], [1, 0], limits, (-INF, INF)), "qpoases", {})
    assert [*found, *multipliers] == pytest.approx([x, 0, multiplier])


def test_a_program_without_rows():
    assert solve(program(1, [-2, 0.5], [], [], (-1, 1)), "qpoases", {})[0] == pytest.approx(
        [1, -0.5]
    )


@pytest.mark.parametrize("plugin", ["qpoases", "highs"])
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_program_with_a_repeated_row(plugin, seed):
    rng = np.random.default_rng(seed)
    rows, gradient = np.repeat(rng.normal(size=(4, 3)), 2, axis=0), rng.normal(size=3)
    found, _ = solve(program(0, gradient, rows, [-INF, 1] * 8, (-2, 2)), plugin, {})
    assert found == pytest.approx(linprog(gradient, rows, np.ones(8), bounds=(-2, 2)).x, abs=1e-6)


@pytest.mark.parametrize(
    "answer",
    [[1.001, 0], [0.999, 0], [1, 1e-3], [-1, 0], [np.nan, 0], [1], None],
    ids=["infeasible", "inside", "along the row", "wrong sign", "NaN", "short", "nothing"],
)
def test_a_wrong_answer_is_refused(answer):
    checked = program(1, [-2, 0], [1, 0], (-1, 1), (-INF, INF)).checked
    assert checked([1, 0], "mine")[0].tolist() == [1, 0]
    with pytest.raises(ProgramError, match="mine"):
        checked(answer, "mine")


def test_an_infeasible_program_is_refused():
    with pytest.raises(ProgramError):
        solve(program(1, [0], [1], (2, INF), (-1, 1)), "qpoases", {})
