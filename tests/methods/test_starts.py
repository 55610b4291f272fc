"""Screening of many starts. The margins are those of planes."""

import itertools
import pickle
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from systems import failure, smib, threshold

import margins_casadi as mc
from margins_casadi.boundary.failure import SensitivityFailure
from margins_casadi.boundary.space import Space
from margins_casadi.methods.backends import ClosedForm
from margins_casadi.methods.screening import Screening

SIZE = 30


def hidden_face(normal, distance):
    """A face at distance 1 that the nominal run feels, and a nearer one that it does not."""
    felt = np.r_[1.0, np.full(SIZE - 1, 0.02)]
    felt, normal = felt / np.linalg.norm(felt), normal / np.linalg.norm(normal)

    def initial(p):
        return ca.fmax(0.5 + 0.5 * ca.dot(felt, p), 1 + 4 * (ca.dot(normal, p) - distance))

    return threshold(initial, np.zeros(SIZE))


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(it, marks=pytest.mark.exhaustive) for it in range(3, 6))]
)
def test_a_group_does_not_hide_the_face_of_its_members(seed):
    rng, normal = np.random.default_rng(seed), np.zeros(SIZE)
    chosen = 1 + rng.choice(SIZE - 1, 1 + seed % 3, replace=False)
    normal[chosen] = rng.choice([-1, 1], chosen.size)
    assert mc.safety_margin(hidden_face(normal, 0.9), tol=1e-3).margin == pytest.approx(0.9, 1e-3)


def test_many_starts_take_fewer_runs_than_there_are_axes():
    result = mc.safety_margin(hidden_face(np.ones(SIZE), 50), tol=1e-3)
    alone = mc.safety_margin(hidden_face(np.ones(SIZE), 50), tol=1e-3, starts=1)
    assert result.margin == pytest.approx(1, 1e-3)
    assert result.counts.simulations - alone.counts.simulations < 2 * SIZE


@pytest.mark.parametrize("seed", range(5))
def test_groups_are_light_and_no_two_parameters_meet_twice(seed):
    normal = np.random.default_rng(seed).standard_cauchy(SIZE)
    plane = SimpleNamespace(normal=normal, p=normal / np.linalg.norm(normal))
    steps = [*2 * np.eye(SIZE), *-2 * np.eye(SIZE)]
    groups = Screening(Space(hidden_face(normal, 1), None), [plane]).groups(steps)
    pairs = [pair for it in groups for pair in itertools.combinations(sorted(np.mod(it, SIZE)), 2)]
    assert len(set(pairs)) == len(pairs) > 0
    assert all(one != other for one, other in pairs)
    assert all(sum(abs(steps[i] @ plane.p) for i in group) < 0.5 for group in groups)


def test_a_narrow_lobe_opposite_a_face_is_found():
    def initial(p):
        along = ca.sum1(p) / 2
        lobe = (-along - 5 * (ca.sumsqr(p) - along**2)) / 0.9
        return ca.fmax(0.5 + p[0] / 10, ca.fmax(along, lobe))

    result = mc.safety_margin(threshold(initial, np.zeros(4)), tol=1e-2)
    assert result.margin == pytest.approx(0.9, 1e-2)


def numbers(result):
    found = (result, *result.alternatives)
    return result.counts, [(it.point.tolist(), it.outside.tolist()) for it in found]


def test_two_jobs_give_the_very_same_answer_and_keep_the_budget(capfd):
    problem = threshold(lambda p: ca.norm_inf(p / ca.DM([1, 1.1])), [0.1, 0.1])
    one, two = (mc.safety_margin(problem, tol=1e-2, starts=3, jobs=jobs) for jobs in (1, 2))
    assert numbers(two) == numbers(one)
    result = failure(mc.safety_margin, problem, jobs=2, max_simulations=15)
    assert (result.status, result.counts.simulations) == ("budget", 15)
    assert capfd.readouterr() == ("", "")


def test_a_bounded_qp_has_the_same_bits_whatever_came_before():
    def qp(seed):
        row = np.random.default_rng(seed).normal(size=SIZE)
        bounds = {"lower": np.full(SIZE, -0.3), "upper": np.full(SIZE, 0.3)}
        row /= np.linalg.norm(row)
        return mc.QP(hessian=np.eye(SIZE), gradient=np.zeros(SIZE), row=row, value=1.0, **bounds)

    used = ClosedForm()
    found = [used.solve(qp(seed)) for seed in range(4)]
    assert found[-1].tolist() == ClosedForm().solve(qp(3)).tolist()
    assert np.abs(found[-1]).max() == pytest.approx(0.3)


def test_a_failure_pickles():
    copy = pickle.loads(pickle.dumps(SensitivityFailure("no normal")))
    assert (type(copy), copy.status, str(copy)) == (
        SensitivityFailure,
        "solver_failure",
        "no normal",
    )


def test_jobs_need_a_number():
    for jobs in (0, -2, 1.5, True, None):
        with pytest.raises(ValueError, match="jobs must be at least 1"):
            mc.safety_margin(smib(), jobs=jobs)
