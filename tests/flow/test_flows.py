"""Each kind of flow alone: advanced, probed and pulled back, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from other_fields import named

import margins_casadi as mc
from margins_casadi.verdicts.simulator import Simulator


def smooth(x, t, p):
    return {"ode": -p * x}, lambda start, t, p: start * np.exp(-p * t)


def forced(x, t, p):
    return {"ode": -p * t * x, "t": t}, lambda start, t, p: start * np.exp(-p * t**2 / 2)


def switched(x, t, p):
    def exact(start, t, p):
        return np.maximum(start - p * t, 1) * np.exp(-3 * np.maximum(t - (start - 1) / p, 0))

    return {"ode": ca.if_else(x > 1, -p, -3 * x)}, exact


def reset(x, t, p):
    def exact(start, t, p):
        return start * np.exp(-p * t) * np.where(start * np.exp(-p * t) > 1, 1, 0.25)

    return {"ode": -p * x, "events": [mc.Event(when=1 - x, reset=x / 4)]}, exact


@pytest.fixture(params=[smooth, forced, switched, reset])
def case(request):
    x, t, p = named("x t p")
    keywords, exact = request.param(x, t, p)
    limit = mc.StaysWithin(x, upper=9, horizon=2)
    problem = mc.Problem(x=x, p=p, initial=2, nominal=[0.7], recovery=limit, **keywords)
    simulator = Simulator.of(problem, None)
    assert simulator.flows.are_hybrid == (request.param is not smooth)
    with np.errstate(all="ignore"):
        yield (
            simulator,
            simulator.start(simulator.model.nominal, np.array([2.0]), 1e-10, 0.0),
            exact,
        )


def test_advance(case):
    _, integration, exact = case
    grids = list(integration.advance(2.0))
    assert integration.time == 2
    for times, states in grids:
        assert states[1:-1, 0] == pytest.approx(exact(2, times[1:-1], 0.7), rel=1e-6)


def test_a_probe_fills_an_even_grid_and_leaves_no_record(case):
    _, integration, exact = case
    start = np.array([1.8])
    output = integration.probe(start, 2.0, integration.scaling.frame(start, 1e-10), 1e-10)
    assert output.states[:, 0] == pytest.approx(
        exact(1.8, np.linspace(0, 2, 65)[1:], 0.7), rel=1e-6
    )
    assert (integration.time, integration.record.segments) == (0, [])


def test_pull_back(case):
    simulator, _, exact = case
    run, h = simulator.run(np.array([0.7]), 1e-10), 1e-6
    by_start, by_p = simulator.flows.phases[-1].pull_back(
        run.phases[-1], run.p, 1e-10, 2.0, np.ones(1), {}
    )
    assert by_start == pytest.approx(
        (exact(2 + h, 2, 0.7) - exact(2 - h, 2, 0.7)) / (2 * h), rel=1e-5
    )
    assert by_p == pytest.approx((exact(2, 2, 0.7 + h) - exact(2, 2, 0.7 - h)) / (2 * h), rel=1e-5)
