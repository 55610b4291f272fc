"""Margins of systems from other fields, as stated and restated."""

import zlib

import numpy as np
import pytest
from hybrid_systems import hidden_switch
from other_fields import CASES, wedge_margin

import margins_casadi as mc
from models import wedge
from studies.helpers.restatements import RESTATEMENTS, in_new_parameters

SEARCHED = [
    "pll_fault",
    "fitzhugh_kick",
    "f8_stall",
    "car_skid",
    "gfm_current_limit",
    "cstr_runaway",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_margin_and_its_evidence_in_every_restatement(name):
    case = CASES[name]
    problem = case.build()
    result = case.search(problem)
    assert result.margin == pytest.approx(case.margin, rel=case.accuracy)
    assert case.kind in (None, result.mechanism.kind)
    assert mc.simulate(problem, result.point).outcome == "recovered"
    assert mc.simulate(problem, result.outside).outcome == "lost"
    # The margin has just been checked, so these two points are known to be on either side.
    middle = (result.point + result.outside) / 2
    step = case.accuracy * (result.outside - result.point) / case.options.get("tol", 1e-5) / 2
    points = [
        np.clip(it, *problem.bounds or (-np.inf, np.inf)) for it in (middle - step, middle + step)
    ]
    for how in RESTATEMENTS if name != "cartpole_mx_mass" else ():
        other = restated(name, how)
        assert [mc.simulate(other, p).outcome for p in points] == ["recovered", "lost"], how


def restated(name, how):
    rng = np.random.default_rng(zlib.crc32(f"{name} {how}".encode()))
    return RESTATEMENTS[how](CASES[name].build(), rng)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "how"),
    [
        # These few have each restatement once.
        pytest.param(name, how, marks=[pytest.mark.exhaustive] * (name != SEARCHED[k]))
        for name in CASES
        for k, how in enumerate(RESTATEMENTS)
        if name != "cartpole_mx_mass"  # which restates the other cart and pole already
    ],
)
def test_a_restatement_has_the_same_margin(name, how):
    result = CASES[name].search(restated(name, how))
    assert result.margin == pytest.approx(CASES[name].margin, rel=CASES[name].accuracy)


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
@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(it, marks=pytest.mark.exhaustive) for it in range(12, 40))]
)
def test_the_tip_of_a_curved_wedge(seed):
    rng = np.random.default_rng(seed)
    shape = 10 ** rng.uniform(0, 2), 10 ** rng.uniform(-0.3, 1.3), rng.uniform(0, 0.4)
    margin = wedge_margin(*shape)
    assert (
        margin * (1 - 3e-5) < mc.safety_margin(wedge.problem(*shape)).margin < margin * (1 + 1e-5)
    )
