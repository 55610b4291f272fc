"""Screening of many starts, and starts in parallel. The margins are those of planes."""

import itertools
import os
import pickle
from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from systems import failure, smib, threshold

import margins_casadi as mc
from margins_casadi.boundary.failure import SensitivityFailure
from margins_casadi.boundary.space import Space
from margins_casadi.methods import screening
from margins_casadi.methods.backends import ClosedForm
from margins_casadi.verdicts.simulator import Simulator

SIZE = 30


def hidden_face(normal, distance):
    """A face at distance 1 that the nominal run feels, and a nearer one that it does not."""
    felt = np.r_[1.0, np.full(SIZE - 1, 0.02)]
    felt, normal = felt / np.linalg.norm(felt), normal / np.linalg.norm(normal)

    def initial(p):
        return ca.fmax(0.5 + 0.5 * ca.dot(felt, p), 1 + 4 * (ca.dot(normal, p) - distance))

    return threshold(initial, np.zeros(SIZE))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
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
    groups = screening.groups(Space(hidden_face(normal, 1), None), [plane], steps)
    pairs = [pair for it in groups for pair in itertools.combinations(sorted(np.mod(it, SIZE)), 2)]
    assert len(set(pairs)) == len(pairs) > 0
    assert all(one != other for one, other in pairs)
    assert all(sum(abs(steps[i] @ plane.p) for i in group) < 0.5 for group in groups)


def numbers(result):
    found = (result, *result.alternatives)
    return result.counts, [(it.point.tolist(), it.outside.tolist()) for it in found]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smib", "ten_machines"])
def test_two_jobs_give_the_very_same_answer_and_do_some_of_the_runs(name, monkeypatch, capfd):
    here, run = [], Simulator.run
    monkeypatch.setattr(Simulator, "run", lambda *a, **k: here.append(1) or run(*a, **k))
    one = mc.safety_margin(mc.load_model(name), tol=1e-3)
    alone = len(here)
    two = mc.safety_margin(mc.load_model(name), tol=1e-3, jobs=2)
    assert numbers(two) == numbers(one)
    assert len(here) - alone < alone
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_a_rehearsed_descent_is_of_the_very_runs_that_the_search_needs(monkeypatch):
    # With bounds, so that qpOASES solves the QPs. Only the first descent is not rehearsed.
    here, run = [], Simulator.run
    monkeypatch.setattr(Simulator, "run", lambda *a, **k: here.append(1) or run(*a, **k))
    problem = mc.load_model("ten_machines")
    starts = [np.eye(21)[-1], -np.eye(21)[2] + np.eye(21)[-1] / 2, -np.eye(21)[5] + np.eye(21)[-1]]
    alone = mc.safety_margin(problem, tol=1e-3, starts=starts[:1]).counts.simulations
    here.clear()
    together = mc.safety_margin(problem, tol=1e-3, starts=starts, jobs=2).counts.simulations
    assert len(here) <= alone < together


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


def test_a_start_that_failed_can_be_sent_to_a_worker():
    copy = pickle.loads(pickle.dumps(SensitivityFailure("no normal")))
    assert (type(copy), copy.status, str(copy)) == (
        SensitivityFailure,
        "solver_failure",
        "no normal",
    )


class Fatal:
    """The closed form, but it kills any other process that calls it."""

    def __init__(self, folder):
        self.home, self.folder = os.getpid(), str(folder)

    def solve(self, qp):
        if os.getpid() != self.home:
            Path(self.folder, "died").touch()
            os._exit(1)
        return ClosedForm().solve(qp)


@pytest.mark.slow
def test_a_dead_worker_costs_only_time(tmp_path):
    problem = threshold(lambda p: ca.norm_inf(p / ca.DM([1, 1.1, 1.2])), np.full(3, 0.1))
    result = mc.safety_margin(problem, qp=Fatal(tmp_path), jobs=2)
    assert (tmp_path / "died").exists()
    assert result.margin == pytest.approx(0.9, 1e-5)


@pytest.mark.slow
def test_the_budget_holds_with_two_jobs():
    result = failure(mc.safety_margin, mc.load_model("ten_machines"), jobs=2, max_simulations=45)
    assert (result.status, result.counts.simulations) == ("budget", 45)


def test_jobs_need_a_number_and_a_search_that_pickles():
    for jobs in (0, -2, 1.5, True, None):
        with pytest.raises(ValueError, match="jobs must be at least 1"):
            mc.safety_margin(smib(), jobs=jobs)

    class Local(Fatal):
        def __reduce__(self):
            raise pickle.PicklingError("it holds a licence")

    with pytest.raises(ValueError, match=r"holds a licence.*use jobs=1"):
        mc.safety_margin(smib(), qp=Local(""), jobs=2)
