"""The fields of `Safeguarded` and `Paper`."""

import dataclasses
import pickle

import casadi as ca
import numpy as np
import pytest
from hybrid_systems import hidden_switch
from systems import failure, parabola, smib, threshold

import margins_casadi as mc


@pytest.mark.parametrize(
    ("keywords", "method"),
    [
        ({"starts": ["-p_0"]}, mc.Safeguarded(starts="-p_0")),
        ({"method": "paper", "epsilon": 1e-4}, mc.Paper(epsilon=1e-4)),
    ],
)
def test_an_object_is_its_name_with_keywords(keywords, method, tmp_path):
    named, result = mc.safety_margin(smib(), **keywords), mc.safety_margin(smib(), method=method)
    assert (result.margin, result.counts) == (named.margin, named.counts)
    result.save(tmp_path / "result.json")
    settings = dict(mc.Result.load(tmp_path / "result.json").settings)
    assert type(method)(**settings.pop("method_options")) == method
    assert settings == named.settings


def test_they_are_values():
    method = mc.Safeguarded(starts=[np.array([1, 0]), "p2"], scan=False)
    assert {method} == {pickle.loads(pickle.dumps(method))}
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.scan = True


def test_curvature_saves_steps_on_a_parabola():
    results = [
        mc.safety_margin(parabola(), method=mc.Safeguarded(curvature=on, starts=1))
        for on in (True, False)
    ]
    assert [it.margin for it in results] == pytest.approx([0.311561561] * 2, rel=2e-5)
    assert results[0].counts.qp_solves < results[1].counts.qp_solves


def test_fitted_normals_need_no_sensitivity():
    method = mc.Safeguarded(normal="crossings")
    result = mc.safety_margin(smib([1.9, 1.0]), method=method, starts=[[0, 1]])
    assert result.margin == pytest.approx(0.427539649, rel=2e-5)
    along = mc.boundary_point(smib([1.9, 1.0]), result.point - result.nominal, method=method)
    assert along.normal == pytest.approx([-0.234023, 0.357804] / np.array(0.427540), abs=1e-3)
    assert result.counts.sensitivities == along.counts.sensitivities == 0


def test_without_the_scan_an_island_is_missed():
    result = mc.safety_margin(mc.load_model("island"), method=mc.Safeguarded(scan=False))
    assert result.margin == pytest.approx(10, rel=1e-4)  # the shore


def test_without_the_poll_a_wrong_normal_ends_openly():
    result = failure(
        mc.safety_margin, hidden_switch(10), method=mc.Safeguarded(poll=False, starts=1)
    )
    assert result.status in ("not_closest", "jammed")


def test_without_corners_it_jams_at_one():
    problem = threshold(lambda p: ca.fmin(p[0], 2 * p[1]), [0.2, 0.1])
    assert (
        failure(mc.safety_margin, problem, method=mc.Safeguarded(corners=False)).status == "jammed"
    )


def test_without_halving_the_papers_first_step_leaves_the_region():
    result = failure(mc.safety_margin, smib([1.9, 1.3]), method=mc.Paper(backtrack=False))
    assert (result.status, len(result.history)) == ("jammed", 1)
    assert "may not be halved" in result.message


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: mc.Safeguarded(scan="no"), "scan must be True or False"),
        (lambda: mc.Safeguarded(normal="G"), "'adjoint' or 'crossings'"),
        (lambda: mc.Safeguarded(starts=0), "starts must be"),
        (lambda: mc.Paper(epsilon=0), "epsilon must be"),
        (lambda: mc.safety_margin(smib(), method=mc.Safeguarded(starts=2), starts=1), "both"),
        (lambda: mc.safety_margin(smib(), method=mc.Paper(epsilon=1), epsilon=2), "both"),
    ],
)
def test_bad_fields(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
