"""Systems with time, switches and events, and what checks their derivatives."""

import casadi as ca
import numpy as np
import pytest

import margins_casadi as mc
from margins_casadi.sensitivity.derivatives import adjoint_gradient
from margins_casadi.verdicts.simulator import Simulator

GRAVITY = 9.81


def named(names, kind=ca.SX):
    return [kind.sym(name) for name in names.split()]


def seeds(count, quick):
    """Return some seeds, of which only the first few are for the quick tests."""
    return [pytest.param(it, marks=[pytest.mark.slow] * (it >= quick)) for it in range(count)]


def to_horizon(x, horizon):
    """A test of recovery that only says how long to simulate."""
    return mc.StaysWithin(x, upper=1e9, horizon=horizon)


def ball(horizon=10, **changes):
    height, speed, throw, restitution = named("height speed throw restitution")
    problem = mc.Problem(
        x=[height, speed],
        p=[throw, restitution],
        ode=[speed, -GRAVITY],
        events=[mc.Event(when=-height, reset=[height, -restitution * speed])],
        initial=[1, -throw],
        nominal=[5, 0.7],
        recovery=mc.StaysWithin(height, upper=1.5, horizon=horizon),
    )
    return problem.replace(**changes)


class Speed(ca.Callback):
    """A switch that cannot be seen. Its slope is zero on both sides."""

    def __init__(self):
        super().__init__()
        self.construct("speed", {})

    def eval(self, arguments):
        return [1.0 if arguments[0] < 0 else 0.5]

    def has_jacobian(self, *_):
        return True

    def get_jacobian(self, name, inputs, outputs, options):
        return ca.Function(name, named("gap speed"), [ca.SX(0)], inputs, outputs, options)


SPEED = Speed()


def hidden_switch(m=3):
    """The bundled `switch_hidden` with m parameters, whose margin is 0.2 / sqrt(m + 3)."""
    x, p = ca.MX.sym("x"), ca.MX.sym("p", m)
    keywords = {"initial": ca.sum1(p[1:]), "nominal": [0] * m}
    limit = mc.StaysWithin(x, upper=2.1, horizon=3)
    return mc.Problem(x=x, p=p, ode=SPEED(x - 1 - 2 * p[0]), recovery=limit, **keywords)


def differences(function, p, step=1e-6):
    p = np.asarray(p, dtype=float)
    columns = [np.subtract(function(p + h), function(p - h)) for h in step * np.eye(p.size)]
    return np.transpose(columns) / (2 * step)


def by_adjoint(problem, p=None):
    """Return the derivative of the last state in p."""
    simulator = Simulator.of(problem, None)
    run = simulator.run(problem.nominal if p is None else np.array(p, dtype=float), 1e-10)
    seeds = np.eye(problem.x.numel(), run.states.shape[1])
    return np.array([adjoint_gradient(simulator, run, run.t[-1], seed) for seed in seeds])


def assert_last_state(problem, exact, accuracy=1e-6):
    """Check the last state, and both of its derivatives, against a function of p."""
    run, slopes = (
        mc.simulate(problem, sensitivities=True),
        differences(exact, problem.nominal, 1e-5),
    )
    assert run.recovered, run.reason
    assert run.x[-1] == pytest.approx(exact(problem.nominal), rel=accuracy, abs=accuracy)
    for found in (run.sensitivities[-1], by_adjoint(problem)):
        assert found == pytest.approx(slopes, rel=30 * accuracy, abs=30 * accuracy)
    return run
