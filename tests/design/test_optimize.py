"""Designs against references, linear programmes and closed forms."""

import casadi as ca
import numpy as np
import pytest
from design_systems import (
    LEAST_DAMPING,
    MOST_P2,
    POWERS,
    centre,
    clearance,
    machine,
    polytope,
    region,
    three_cubics,
)
from systems import PLUGINS, failure

import margins_casadi as mc

slow = pytest.mark.slow
exhaustive = [slow, pytest.mark.exhaustive]
ROUGH = {"tol": 1e-3}


TWO_LIMITS = {
    "rising": region(lambda p: [p[0] - p[1]], [0.0, 0.4]),
    "falling": region(lambda p: [p[0] + 3 * p[1] - 2], [0.0, 0.4]),
}


def interval(nominal=0.5, **keywords):
    """Recovers between -2 and 1, so the greatest margin is 1.5, at -0.5."""
    return region(lambda p: [p[0], -p[0] / 2], [nominal], **keywords)


def disc(nominal=(0.5, 0.3)):
    """Recovers within the unit circle."""
    return region(lambda p: [ca.sumsqr(p)], nominal)


@slow
@pytest.mark.parametrize(
    ("name", "sign", "wanted", "right"),
    [("p2", -1, 0.1, MOST_P2), ("damping", 1, 0.2, LEAST_DAMPING)],
)
def test_the_machines_references(name, sign, wanted, right):
    design = mc.optimize_design(
        machine(), [name], vary=POWERS, cost=lambda v: sign * v[0], at_least=wanted
    )
    assert design.values[name] == pytest.approx(right, rel=1e-4)
    assert wanted <= design.margin <= wanted * (1 + 1e-4)
    assert design.cost == sign * design.values[0]


@slow
def test_three_faces_tie():
    design = mc.optimize_design(three_cubics(), POWERS)
    assert design.margin == pytest.approx(0.553850716, rel=2e-5)
    assert design.values == pytest.approx([0.053850716] * 2, rel=1e-4)
    ties = [it.margin for it in design.results["problem"].alternatives[:2]]
    assert ties == pytest.approx([design.margin] * 2, rel=1e-4)


@pytest.mark.parametrize(
    "seed",
    [0, pytest.param(6, marks=slow), *(pytest.param(it, marks=exhaustive) for it in (1, 5))],
)
def test_the_centre_of_a_random_polytope(seed):
    rows, start = polytope(seed, 1 + seed % 4)
    middle, radius = centre(rows)
    design = mc.optimize_design(region(lambda p: ca.DM(rows) @ p, start), "p*", tol=1e-4)
    assert radius * (1 - 3e-4) <= design.margin <= clearance(rows, design.values)
    assert design.values == pytest.approx(middle, abs=1e-3)
    assert all(clearance(rows, entry.values) > 0 for entry in design.history)


@slow
def test_each_face_may_be_a_disturbance_and_workers_change_nothing():
    rows, start = polytope(9, 2)
    problems = {k: region(lambda p, row=row: [ca.dot(row, p)], start) for k, row in enumerate(rows)}
    alone, shared = (mc.optimize_design(problems, "p*", jobs=n, **ROUGH) for n in (1, 2))
    assert alone.margin == pytest.approx(centre(rows)[1], rel=3e-3)
    assert list(alone.results) == list(problems)
    assert np.array_equal(alone.values, shared.values)
    assert alone.counts == shared.counts


@pytest.mark.parametrize("qp", [pytest.param(it, marks=slow) for it in [*PLUGINS, "closed_form"]])
def test_every_plugin_solves_its_qps(qp):
    # The margins are 1 + p2 and 3 - 3 p2. A ray needs few runs, and the design's QPs are the same.
    design = mc.optimize_design(TWO_LIMITS, "p2", vary="p1", direction=1, qp=qp, **ROUGH)
    assert design.margin == pytest.approx(1.5, rel=3e-3)
    assert design.settings["qp"] == ("qpoases" if qp == "closed_form" else qp)


@slow
def test_a_face_that_the_first_search_misses_is_found_by_the_check():
    # Following only the first face, the design would go to its bound, which is 0.2 from the other.
    design = mc.optimize_design(interval(), "p1", bounds=(-1.8, 1), starts=["p1"], **ROUGH)
    assert design.values[0] == pytest.approx(-0.5, abs=5e-3)
    assert design.margin == pytest.approx(1.5, rel=3e-3)


@slow
def test_a_face_hidden_behind_another_on_the_same_ray():
    # The limit on p1 is the less of 1 + p2 and 3 - 3 p2, and only the nearer can be seen.
    problem = region(lambda p: [p[0] - p[1], p[0] + 3 * p[1] - 2], [0.0, 0.1])
    design = mc.optimize_design(problem, "p2", vary="p1", direction=1, tol=1e-4)
    assert (design.values[0], design.margin) == pytest.approx((0.5, 1.5), rel=1e-3)


@slow
def test_a_smooth_maximum():
    problem = region(lambda p: [p[0] + (p[1] - 1) ** 2 + 3 * (p[2] + p[1]) ** 2], [-1, 0.5, 0.1])
    design = mc.optimize_design(problem, ["p2", "p3"], vary="p1", direction=1)
    assert design.margin == pytest.approx(2, rel=3e-5)
    assert design.values == pytest.approx([1, -1], abs=1e-2)


@slow
def test_a_cost_against_a_curved_boundary_from_a_start_that_falls_short():
    design = mc.optimize_design(
        disc((0.2, -0.7)), "p*", cost=lambda v: -3 * v[0] - 4 * v[1], at_least=0.4, tol=1e-4
    )
    assert design.cost == pytest.approx(-3.0, rel=3e-4)
    assert design.values == pytest.approx([0.36, 0.48], abs=1e-2)
    assert 1 - np.linalg.norm(design.values) >= 0.4


@slow
def test_a_curved_constraint_that_the_start_breaks():
    # The best margin of p1 + p2 < 1, within 0.5 of (-1, 0).
    problem = region(lambda p: [p[0] + p[1]], [0.2, 0.3])
    design = mc.optimize_design(
        problem, "p*", constraints=lambda v: [(v[0] + 1) ** 2 + v[1] ** 2 - 0.25], tol=1e-4
    )
    assert design.margin == pytest.approx(2**0.5 + 0.5, rel=3e-4)
    assert np.hypot(design.values[0] + 1, design.values[1]) <= 0.5 + 1e-7


@slow
def test_an_equation_as_two_constraints():
    def on_circle(v):
        return [ca.sumsqr(v) - 1, 1 - ca.sumsqr(v)]

    problem = region(lambda p: [p[0] + 2 * p[1]], [0.2, 0.3])
    design = mc.optimize_design(problem, "p*", constraints=on_circle, starts=1, **ROUGH)
    assert design.margin == pytest.approx(1 + 5**-0.5, rel=3e-3)
    assert np.linalg.norm(design.values) == pytest.approx(1, abs=1e-6)


@slow
@pytest.mark.parametrize("units", [1e-6, 1e6])
def test_units_do_not_matter(units):
    problem = region(lambda p: [p[0] + p[1] / units, p[0] - 2 * p[1] / units], [0, 0.4 * units])
    design = mc.optimize_design(problem, "p2", vary="p1", direction=1, **ROUGH)
    assert design.margin == pytest.approx(1, rel=3e-3)


@slow
def test_a_margin_with_room_to_spare_leaves_the_cost_alone():
    design = mc.optimize_design(
        interval(), "p1", cost=lambda v: (v + 1) ** 2, at_least=0.1, **ROUGH
    )
    assert (design.values[0], design.margin) == pytest.approx((-1, 1), abs=3e-3)


def test_a_bound_holds_exactly():
    seen = []
    design = mc.optimize_design(
        interval(), "p1", bounds={"p*": (0.1, None)}, progress=seen.append, **ROUGH
    )
    assert dict(design.values) == {"p1": 0.1}
    assert design.margin == pytest.approx(0.9, rel=2e-3)
    assert seen[0].values[0] == 0.5
    assert seen[-1].simulations == design.counts.simulations


@slow
def test_an_impossible_margin_is_refused_with_the_best_one():
    design = failure(mc.optimize_design, interval(), "p1", cost=lambda v: v, at_least=2, **ROUGH)
    assert design.status == "infeasible"
    assert "at_least=2 cannot be met" in design.message
    assert design.results["problem"].margin == pytest.approx(1.5, rel=3e-3)
    assert np.isnan(design.margin)


@slow
def test_constraints_that_only_lost_values_meet():
    design = failure(mc.optimize_design, interval(), "p1", constraints=lambda v: 2 - v, **ROUGH)
    assert design.status == "infeasible"
    assert all(entry.values[0] < 1 for entry in design.history)


@slow
def test_a_margin_without_end():
    problem = region(lambda p: [p[0] - p[1]], [0.0, 0.5])
    design = failure(mc.optimize_design, problem, "p2", vary="p1", direction=1, **ROUGH)
    assert design.status == "unbounded"


@slow
@pytest.mark.parametrize(
    ("edge", "best"),
    [(lambda p: p[1] + 2 * p[2], 3.0), (lambda p: p[1] ** 2 + p[2] ** 2, 1 + 5**0.5)],
)
def test_an_edge_that_no_margin_foretells(edge, best):
    # The margin in p1 grows right up to where everything is lost.
    problem = region(lambda p: [p[0] - 2 * p[1] - p[2], edge(p)], [0.0, 0.1, 0.3])
    options = {"vary": "p1", "direction": 1, "bounds": (0, 2), **ROUGH}
    design = mc.optimize_design(problem, ["p2", "p3"], **options)
    assert design.margin == pytest.approx(best, rel=4e-3)
    assert all(edge([0, *entry.values]) < 1 for entry in design.history)
    assert "at the edge" in design.notes[0]


@slow
def test_a_jump_is_not_reported_as_an_optimum():
    # A lost island appears at p2 = 1, far nearer than the boundary that recedes until then.
    problem = region(lambda p: [p[0] - p[1], p[1] - (p[0] - 0.5) ** 2], [0.0, 0.2])
    design = failure(mc.optimize_design, problem, "p2", vary="p1", direction=1, **ROUGH)
    assert design.status == "jammed"
    assert 0.99 < design.values[0] < 1
    assert design.results["problem"].margin == pytest.approx(2, rel=1e-2)


def test_a_lost_start_names_its_disturbance():
    problems = {"mild": interval(), "harsh": region(lambda p: [3 * p[0]], [0.5])}
    design = failure(mc.optimize_design, problems, "p1", **ROUGH)
    assert (design.status, design.values) == ("nominal_lost", None)
    assert "'harsh'" in design.message


@pytest.mark.parametrize("limit", [{"max_simulations": 45}, {"time_limit": 1e-3}])
def test_the_budget_is_for_the_whole_design(limit):
    design = failure(mc.optimize_design, interval(), "p1", **limit, **ROUGH)
    assert design.status == "budget"
    assert design.counts.simulations <= 45
    assert np.isnan(design.margin)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"variables": "q"}, "no parameter matches 'q'; the names are p1"),
        ({"variables": []}, "must be a list"),
        ({"vary": "q"}, "no parameter matches 'q'"),
        ({"problems": {}}, "empty"),
        ({"problems": [1]}, "must be a Problem"),
        ({"problems": {1: interval(), 2: interval(names=["q"])}}, "problem 2 has no parameter"),
        ({"bounds": (1, 0)}, "leave p1 no value"),
        ({"bounds": 3}, "must be a pair"),
        ({"bounds": {"q": (0, 1)}}, "no parameter matches"),
        ({"cost": lambda v: v}, "cost needs at_least"),
        ({"at_least": 1}, "needs a cost"),
        ({"cost": lambda v: v, "at_least": -1}, "at_least"),
        ({"cost": lambda v: [v, v], "at_least": 1}, "one number"),
        ({"cost": lambda v: v["p1"], "at_least": 1}, "index it by position"),
        ({"constraints": lambda v: v <= 1}, "return a - b"),
        ({"constraints": lambda v: ca.log(-v)}, "not finite at the start"),
        ({"constraints": 3}, "must be a function"),
        ({"qp": "nothing"}, "nothing"),
        ({"toll": 1}, "unknown search option"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        mc.optimize_design(**{"problems": interval(), "variables": "p1"} | arguments)
