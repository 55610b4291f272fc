"""Margins of systems from other fields, as stated and restated."""

import zlib

import numpy as np
import pytest
from hybrid_systems import hidden_switch
from other_fields import CASES, wedge_margin

import margins_casadi as mc
from models import wedge
from studies.restatements import RESTATEMENTS, in_new_parameters


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_margin_and_its_evidence(name):
    case = CASES[name]
    problem = case.build()
    result = case.search(problem)
    assert result.margin == pytest.approx(case.margin, rel=case.accuracy)
    assert case.kind in (None, result.mechanism.kind)
    assert mc.simulate(problem, result.point).outcome == "recovered"
    assert mc.simulate(problem, result.outside).outcome == "lost"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "how"),
    [
        # A third of them, in turn, already has each case and each restatement several times.
        pytest.param(name, how, marks=[pytest.mark.exhaustive] * bool((i + k) % 3))
        for i, name in enumerate(CASES)
        for k, how in enumerate(RESTATEMENTS)
        if name != "cartpole_mx_mass"  # which restates the other cart and pole already
    ],
)
def test_a_restatement_has_the_same_margin(name, how):
    case, rng = CASES[name], np.random.default_rng(zlib.crc32(f"{name} {how}".encode()))
    result = case.search(RESTATEMENTS[how](case.build(), rng))
    assert result.margin == pytest.approx(case.margin, rel=case.accuracy)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pll_fault", "tumour_immune", "lake", "car_skid"])
def test_parameters_in_any_units_have_the_same_margin(name):
    problem, rng = CASES[name].build(), np.random.default_rng(zlib.crc32(name.encode()))
    units = 10 ** rng.uniform(-10, 4, len(problem.names))
    result = mc.safety_margin(in_new_parameters(problem, units), metric=1 / units**2)
    assert result.margin == pytest.approx(CASES[name].margin, rel=1e-4)


def test_a_switch_that_can_be_seen_needs_no_note():
    assert not CASES["switch_hidden"].search().notes


@pytest.mark.slow
def test_a_normal_that_misses_a_hidden_switch_is_noted():
    result = mc.safety_margin(hidden_switch())
    assert result.margin == pytest.approx(0.2 / 6**0.5, rel=1e-4)
    assert "wrong normal" in result.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_the_tip_of_a_curved_wedge(seed):
    rng = np.random.default_rng(seed)
    shape = 10 ** rng.uniform(0, 2), 10 ** rng.uniform(-0.3, 1.3), rng.uniform(0, 0.4)
    margin = wedge_margin(*shape)
    assert (
        margin * (1 - 3e-5) < mc.safety_margin(wedge.problem(*shape)).margin < margin * (1 + 1e-5)
    )
