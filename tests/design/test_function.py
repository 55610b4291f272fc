"""The margin as a CasADi Function."""

import gc
import pickle
import weakref

import casadi as ca
import numpy as np
import pytest
from design_systems import GRADIENT, LEAST_DAMPING, MOST_P2, POWERS, machine, region
from hybrid_systems import ball

import margins_casadi as mc

QUIET = {"print_level": 0, "sb": "yes"}


def slope(**options):
    """The margin is 2 - p2^2, where that is positive."""
    problem = region(lambda p: [p[0] + p[1] ** 2], [-1.0, 0.5], bounds=([-9, -1], [9, 9]))
    return mc.margin_function(problem, "p2", vary="p1", direction=1, **options)


def derivatives(function):
    x = ca.MX.sym("x", function.numel_in(0))
    hessian, gradient = ca.hessian(function(x), x)
    return ca.Function("gradient", [x], [gradient]), ca.Function("hessian", [x], [hessian])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start", "sign", "wanted", "right", "hessian"),
    [
        ("p2", 1.3, -1, 0.1, MOST_P2, "limited-memory"),
        ("damping", 0.5, 1, 0.2, LEAST_DAMPING, "exact"),
    ],
)
def test_ipopt_meets_the_references_at_its_own_tolerance(name, start, sign, wanted, right, hessian):
    margin, opti = mc.margin_function(machine(), [name], vary=POWERS, starts=1), ca.Opti()
    value = opti.variable()
    opti.minimize(sign * value)
    opti.subject_to(margin(value) >= wanted)
    opti.set_initial(value, start)
    options = QUIET | {"hessian_approximation": hessian, "max_iter": 12}
    opti.solver("ipopt", {"print_time": False}, options)
    assert opti.solve().value(value) == pytest.approx(right, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("hessian", ["exact", "limited-memory"])
def test_ipopt_finds_a_smooth_maximum(hessian):
    x, margin = ca.MX.sym("x"), slope()
    options = {"print_time": False, "ipopt": QUIET | {"hessian_approximation": hessian}}
    solver = ca.nlpsol("solver", "ipopt", {"x": x, "f": -margin(x)}, options)
    assert float(solver(x0=0.9)["x"]) == pytest.approx(0, abs=1e-4)
    assert solver.stats()["return_status"] == "Solve_Succeeded"


@pytest.mark.slow
def test_ipopt_steps_back_from_lost_values_and_settles_on_a_curved_boundary():
    margin = mc.margin_function(region(lambda p: [ca.sumsqr(p)], [0.5, 0.3]), "p*", starts=1)
    x = ca.MX.sym("x", 2)
    options = {"print_time": False, "show_eval_warnings": False, "ipopt": QUIET | {"max_iter": 20}}
    solver = ca.nlpsol(
        "solver", "ipopt", {"x": x, "f": -3 * x[0] - 4 * x[1], "g": margin(x)}, options
    )
    assert solver(x0=[0.1, -0.2], lbg=0.05)["x"].full().ravel() == pytest.approx(
        [0.57, 0.76], rel=1e-4
    )
    assert solver.stats()["return_status"] == "Solve_Succeeded"


@pytest.mark.slow
def test_the_gradient_of_the_reference():
    margin = mc.margin_function(machine(), ["p*", "damping"], vary=POWERS, starts=1)
    assert margin.names == ("p1", "p2", "damping")
    assert derivatives(margin)[0]([1.9, 1.3, 0.5]).full().ravel() == pytest.approx(
        GRADIENT, rel=1e-4
    )


def test_value_and_derivative_share_a_search_and_the_next_starts_from_it():
    margin = slope(tol=1e-4)
    gradient, hessian = derivatives(margin)
    assert isinstance(margin, ca.Function)
    assert float(margin(0.5)) == pytest.approx(1.75, rel=2e-4)
    first = margin.simulations
    assert float(gradient(0.5)) == pytest.approx(-1, rel=1e-3)
    assert margin.simulations == first == margin.result.counts.simulations
    assert float(margin(0.51)) == pytest.approx(2 - 0.51**2, rel=2e-4)
    assert margin.simulations - first < first
    assert float(hessian(0.51)) == pytest.approx(-2, rel=2e-2)
    assert margin.result.nominal[1] == 0.51


def test_it_is_nan_where_there_is_no_margin():
    margin = slope(tol=1e-3)
    assert np.isnan(float(margin(1.5)))
    assert margin.result.status == "nominal_lost"
    assert np.isnan(float(derivatives(margin)[0](1.5)))
    assert np.isnan([float(margin(it)) for it in (-1.1, np.nan)]).all()
    assert float(pickle.loads(pickle.dumps(margin))(1.0)) == pytest.approx(1, rel=2e-3)


@pytest.mark.slow
def test_a_warm_start_does_not_hide_a_nearer_face():
    margin = mc.margin_function(region(lambda p: [p[0], -p[0] / 2], [0.5]), "p1", tol=1e-4)
    # The last two are close together, on either side of the kink at -0.5.
    values = [0.5, -1.5, -0.4998, -0.5008]
    assert [float(margin(it)) for it in values] == pytest.approx(
        [0.5, 0.5, 1.4998, 1.4992], rel=1.2e-4
    )


def test_bad_arguments():
    with pytest.raises(ValueError, match="no parameter matches 'mass'"):
        mc.margin_function(machine(), "mass")
    with pytest.raises(ValueError, match="unknown search option"):
        mc.margin_function(machine(), "p1", toll=1)
    with pytest.raises(ValueError, match="metric"):
        mc.margin_function(machine(), "p1", vary=POWERS, metric=[1, 1, 1])


def collect():
    slope()  # a new Callback frees those that are unused
    gc.collect()


def test_a_function_that_was_dropped_is_freed_with_its_problem():
    problem = region(lambda p: [p[0]], [0.5])
    margin = mc.margin_function(problem, "p1")
    graphs, watched = derivatives(margin), [weakref.ref(margin), weakref.ref(problem)]
    del margin, problem
    collect()
    assert all(it() is not None for it in watched)
    del graphs
    collect()
    assert [it() for it in watched] == [None, None]


def test_g_and_dg_are_freed_but_not_while_a_graph_needs_them():
    problem, p = ball(0.5), ca.MX.sym("p", 2)
    g, dg = mc.reciprocal_sensitivity(problem)
    graph, right = ca.Function("graph", [p], [g(p)]), dg([5, 0.7]).full()
    watched = [weakref.ref(it) for it in (g, dg, problem)]
    del g, dg, problem
    collect()
    graph = derivatives(graph)[0]
    collect()
    assert graph([5, 0.7]).full() == pytest.approx(right)
    del graph
    collect()
    assert [it() for it in watched] == [None] * 3


def in_opti(margin):
    opti = ca.Opti()
    value = opti.variable()
    opti.minimize(margin(value))
    return lambda at: opti.value(opti.f, [value == at])


def in_solver(margin):
    x = ca.MX.sym("x")
    solver = ca.nlpsol("solver", "ipopt", {"x": x, "f": margin(x)}, {"ipopt": QUIET})
    return lambda at: solver.get_function("nlp_f")(at, [])


@pytest.mark.parametrize("user", [lambda it: it, ca.Function, in_opti, in_solver])
def test_a_function_lives_while_anything_uses_it(user):
    evaluate = user(slope(tol=1e-2))
    collect()
    assert float(evaluate(0.5)) == pytest.approx(1.75, rel=2e-2)
