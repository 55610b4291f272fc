"""The bundled models, as a library of test problems."""

import re

import pytest

import margins_casadi as mc
from margins_casadi import loading
from studies.helpers.library import LIBRARY
from studies.helpers.scipy_peer import Peer


@pytest.mark.parametrize("name", sorted({case.model for case in LIBRARY.values()}))
def test_a_model_names_its_variables_and_recovers(name):
    problem = mc.load_model(name)
    assert not any(re.fullmatch(r"[xp]_\d+", it) for it in (*problem.names, *problem.state_names))
    assert Peer(problem).recovers(problem.nominal)


def test_the_library_spans_many_fields():
    assert len({loading.details(case.model)["field"] for case in LIBRARY.values()}) >= 12


@pytest.mark.slow
@pytest.mark.parametrize("name", LIBRARY)
def test_scipy_agrees_with_both_sides_of_the_reference_margin(name):
    case = LIBRARY[name]
    problem = case.problem()
    result, peer = mc.safety_margin(problem, metric=case.metric, tol=1e-4), Peer(problem)
    assert case.margin * (1 - 1.1e-4) < result.margin < case.margin * (1 + 1e-5)
    assert (peer.recovers(result.point), peer.recovers(result.outside)) == (True, False)
