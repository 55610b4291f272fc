"""Narrow features in time and in the state, however they are written."""

from itertools import pairwise

import casadi as ca
import numpy as np
import pytest
from hybrid_systems import named, seeds, to_horizon
from scipy.integrate import quad

import margins_casadi as mc
from margins_casadi.dynamics import equations
from margins_casadi.numerics.intervals import RULES
from margins_casadi.sensitivity.derivatives import adjoint_gradient, forward_sensitivities
from margins_casadi.verdicts.simulator import Simulator

NAMES = {getattr(ca, it): it[3:] for it in dir(ca) if it.startswith("OP_")}
SCALAR = [it for it in RULES if NAMES.get(it) not in (None, "ASSIGN", "LIFT", "PRINTME")]
KNOTS = [-1, 0, 1]
# Each is zero, or all but, where u is far from zero.
SHAPES = [
    lambda u: ca.exp(-(u**2)),
    lambda u: ca.fmax(0, 1 - ca.fabs(u)),
    lambda u: 1 / (1 + u**8),
    lambda u: ca.erf(u + 1) - ca.erf(u - 1),
    lambda u: ca.if_else(ca.logic_and(u > -1, u < 1), 1 + ca.cos(np.pi * u), 0),
    lambda u: ca.sign(u + 1) - ca.sign(u - 1),
    lambda u: ca.if_else(ca.fmin(ca.fmax(u, -1), 1) == u, 1, 0),
    lambda u: ca.cos(ca.atan(u)) ** 12,
    lambda u: ca.if_else(ca.fmax(1 - u**2, 0), 1, 0),
]
# These need MX.
TABLES = [
    lambda u: ca.interpolant("f", "linear", [[-2, *KNOTS, 2]], [0, 0, 1, 0, 0])(u),
    lambda u: ca.bspline(u, ca.DM([0, 0, 1, 0, 0]), [[-2, -2, -2, -1, 1, 2, 2, 2]], [2], 1, {}),
    lambda u: ca.conditional(u + 1, [ca.MX(0), ca.MX(1)], ca.MX(0), True),
    lambda u: ca.mmax(ca.vertcat(0, 1 - ca.norm_2(ca.vertcat(u, u)))),
    lambda u: ca.exp(-(ca.logsumexp(ca.vertcat(u, -u)) ** 2)),
    lambda u: ca.solve(ca.blockcat([[1 + u**6, 1], [-1, 1 + u**6]]), ca.DM([1, 0]), "qr")[0],
]


def applied(operation, value, rng):
    """Apply one of CasADi's scalar operations, within its domain."""
    kind, inner = type(value), 0.5 + 0.4 * ca.tanh(value)
    inner = inner + 1 if operation == ca.OP_ACOSH else inner
    if operation in BINARY:
        return kind.binary(operation, inner, kind(rng.uniform(0.55, 0.7)))
    return kind.unary(operation, inner)


BINARY = {
    getattr(ca, f"OP_{it}") for it in ("ADD", "SUB", "MUL", "DIV", "POW", "CONSTPOW", "HYPOT")
}
BINARY |= {
    getattr(ca, f"OP_{it}") for it in ("ATAN2", "FMIN", "FMAX", "COPYSIGN", "FMOD", "LT", "LE")
}
BINARY |= {getattr(ca, f"OP_{it}") for it in ("REMAINDER", "EQ", "NE", "AND", "OR", "IF_ELSE_ZERO")}


def random_feature(seed, kind):
    """Return a Function of a place with a narrow feature, and the integral of that from 0 to 10.

    Successive seeds go through all of CasADi's scalar operations.
    """
    rng, s = np.random.default_rng(seed), kind.sym("s")
    place, width = rng.uniform(1, 9), 10 ** rng.uniform(-6, -2)
    shapes = SHAPES if kind is ca.SX else TABLES + SHAPES
    value = shape = shapes[seed // 2 % len(shapes)]((s - place) / width)
    for k in range(3):
        value = value + applied(SCALAR[(3 * (seed // 2) + k) % len(SCALAR)], value, rng) / 4
    slow = ca.sin(applied(rng.choice(SCALAR), ca.sin(s), rng) * ca.cos(s)) if seed % 3 == 0 else 0
    function = ca.Function("feature", [s], [shape * ca.exp(ca.tanh(value)) / width + slow / 9])
    edges = np.unique(np.r_[0, 10, place + width * np.r_[-50, -6:6.5, 50]].clip(0, 10))
    pieces = pairwise(edges)
    return function, sum(quad(lambda it: float(function(it)), *it, limit=200)[0] for it in pieces)


@pytest.mark.parametrize("seed", seeds(34, 4))
def test_a_random_feature_in_time_has_its_area(seed):
    kind = (ca.SX, ca.MX)[seed % 2]
    (feature, area), (x, t, p) = random_feature(seed, kind), named("x t p", kind)
    how = {"initial": 0, "nominal": [1], "recovery": to_horizon(x, 10)}
    run = mc.simulate(mc.Problem(x=x, p=p, t=t, ode=p * feature(t), **how))
    assert (run.outcome, run.notes) == ("recovered", ())
    assert run.x[-1, 0] == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize("seed", seeds(34, 4))
def test_a_random_feature_in_the_state_has_its_area(seed):
    # s goes from 0 to 10 at a rate that is not constant, and x is the integral in s.
    kind = (ca.SX, ca.MX)[seed % 2]
    (feature, area), (x, s, p) = random_feature(seed, kind), named("x s p", kind)
    how = {"initial": [0, 0], "nominal": [1], "recovery": to_horizon(x, np.log(11))}
    run = mc.simulate(mc.Problem(x=[x, s], p=p, ode=[p * feature(s) * (1 + s), 1 + s], **how))
    assert (run.outcome, run.notes) == ("recovered", ())
    assert run.x[-1, 0] == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize("seed", seeds(4, 1))
def test_no_sensitivity_steps_over_a_feature_of_size_zero(seed, in_time):
    (feature, area), (x, s, p) = random_feature(2 * seed, ca.SX), named("x s p")
    how = {"x": [x, s], "ode": [p * feature(s) * (1 + s), 1 + s], "initial": [0, 0]}
    how = {"x": x, "t": s, "ode": p * feature(s), "initial": 0} if in_time else how
    problem = mc.Problem(
        p=p, nominal=[0], recovery=to_horizon(x, 10 if in_time else np.log(11)), **how
    )
    simulator = Simulator.of(problem, None)
    run = simulator.run(problem.nominal, 1e-9, checked=True, resolves=True)
    backward = adjoint_gradient(simulator, run, run.t[-1], np.eye(problem.x.numel())[0])
    forward = forward_sensitivities(simulator, run)[-1, 0]
    assert [*backward, *forward] == pytest.approx([area, area], rel=1e-4)


def test_a_hyperbolic_notch_in_the_state_does_not_overflow():
    x, p = named("x p")
    ode = x * (p / ca.cosh((x - 0.63) / 1e-3) ** 2 - 1)
    problem = mc.Problem(x=x, p=p, ode=ode, initial=1, equilibrium=[0], nominal=[0.5])
    assert [mc.simulate(problem, [it]).outcome for it in (0.99, 1.01)] == ["recovered", "lost"]


def step(u):
    return (1 + ca.sign(u)) / 2


# Each is 1 from t = 31 to 31.01, and 0 elsewhere.
WINDOWS = {
    "comparisons": lambda t: (t > 31) * (t < 31.01),
    "signs": lambda t: step(t - 31) - step(t - 31.01),
    "equality": lambda t: ca.fmin(ca.fmax(t, 31), 31.01) == t,
    "bare condition": lambda t: ca.if_else(ca.fmax((t - 31) * (31.01 - t), 0), 1, 0),
    "floor": lambda t: ca.floor(t / 31) - ca.floor(t / 31.01),
    "conditional": lambda t: ca.conditional(
        (t - 30.99) / 0.01, [ca.MX(0), ca.MX(1)], ca.MX(0), True
    ),
    "spline of degree 0": lambda t: ca.bspline(
        t, ca.DM([0, 1, 0]), [[0, 31, 31.01, 99]], [0], 1, {}
    ),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_equivalent_statements_have_one_margin(name):
    x, t, p = named("x t p", ca.MX)
    limit = mc.StaysWithin(x, upper=1, horizon=50)
    ode = 100 * p * WINDOWS[name](t) - x
    problem = mc.Problem(x=x, p=p, t=t, ode=ode, initial=0, nominal=[0.5], recovery=limit)
    found = mc.boundary_point(problem, tol=1e-3)
    assert found.margin == pytest.approx(0.01 / -np.expm1(-0.01) - 0.5, rel=1e-3)


def test_a_bump_that_only_the_confirming_run_meets_is_found():
    # Beyond x = 1.2 a bump adds 1 to y. Without it the limit on x would be met at p = 2.
    x, y, p = named("x y p")
    bump = ca.exp(-np.pi * ((x - 1.2) / 1e-6) ** 2) / 1e-6
    limit = mc.StaysWithin([x, y], upper=[2 - 2 / np.e**2, 0.5], horizon=2)
    how = {"initial": [0, 0], "nominal": [0.5], "bounds": (0, 3), "recovery": limit}
    problem = mc.Problem(x=[x, y], p=p, ode=[p - x, bump * (p - x)], **how)
    assert mc.safety_margin(problem, tol=1e-3).margin == pytest.approx(
        1.2 / (1 - np.e**-2) - 0.5, rel=1e-3
    )


@pytest.mark.parametrize("in_time", [False, True])
def test_a_narrow_notch_in_a_limit_is_seen(in_time):
    x, t, p = named("x t p")
    room = 2 - 1.5 * ca.exp(-((((t if in_time else x) - 0.7) / 1e-7) ** 2))
    how = {"initial": 0, "nominal": [1], "recovery": mc.StaysWithin(x - room, upper=0, horizon=1)}
    run = mc.simulate(mc.Problem(x=x, p=p, t=t if in_time else None, ode=p, **how))
    assert run.outcome == "lost" and "t = 0.7" in run.reason


def test_an_opaque_function_is_noted_only_if_it_depends_on_time():
    x, t, p, y = named("x t p y", ca.MX)
    root = ca.rootfinder("cubic", "newton", ca.Function("f", [y, x], [y**3 + y - x]))
    how = {"x": x, "p": p, "t": t, "initial": 0, "nominal": [0.1]}
    limit = mc.StaysWithin(x, upper=1, horizon=2)
    timed = mc.Problem(ode=p * root(0, t), recovery=limit, **how)
    (note,) = (run := mc.simulate(timed)).notes
    assert "'cubic'" in note
    # The integral of y over t = y^3 + y, up to y = 1.
    assert run.x[-1] == pytest.approx([0.125], rel=1e-6)
    assert mc.safety_margin(timed, max_simulations=1, error_on_fail=False).notes == (note,)
    assert not mc.simulate(mc.Problem(ode=t - root(0, x), recovery=limit, **how)).notes


@pytest.mark.parametrize("name", ["dynamics", "motion", "slack", "reset", "given"])
def test_a_rewrite_that_changes_a_value_is_a_solver_failure(name, monkeypatch):
    def faulty(function):
        if function.name() != name:
            return function
        inputs = function.sx_in()
        return ca.Function(name, inputs, [1.001 * it for it in function.call(inputs)])

    monkeypatch.setattr(equations, "with_comparisons", faulty)
    x, p = named("x p")
    events = [mc.Event(when=x - 0.6, reset=x / 2)] * (name in ("motion", "reset"))
    how = {"initial": 0.1, "nominal": [1], "recovery": mc.StaysWithin(x, upper=2, horizon=1)}
    run = mc.simulate(mc.Problem(x=x, p=p, ode=p - x, events=events, **how))
    assert run.outcome == "solver_failure" and "differ from the problem's own" in run.reason
