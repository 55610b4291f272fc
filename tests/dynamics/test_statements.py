"""Functions in place of expressions, and nominal values by name."""

import casadi as ca
import numpy as np
import pytest
from hybrid_systems import named, to_horizon

import margins_casadi as mc


def decay(ode, kind=ca.SX, **changes):
    x, t, p = *named("x t", kind), kind.sym("p", 2)
    keywords = {"initial": 1, "nominal": [0.5, 2], "recovery": to_horizon(x, 1), "t": t} | changes
    return mc.Problem(x=x, p=p, ode=ode(x, t, p), **keywords)


def other_symbols(order, names=None):
    symbols = {"x": ca.SX.sym("a"), "t": ca.SX.sym("b"), "p": ca.SX.sym("c", 2)}
    rate = -symbols["p"][0] * symbols["x"] * (2 * symbols["t"] if "t" in order else 1)
    return ca.Function("f", [symbols[it] for it in order], [rate], *names or ())


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    "ode",
    [
        lambda *_: other_symbols("xp"),
        lambda *_: other_symbols("xpt"),
        lambda *_: other_symbols("ptx", (["p", "t", "x"], ["ode"])),
        lambda x, t, p: ca.Function("f", [t, p, x], [-2 * t * p[0] * x]),
    ],
    ids=["x, p", "x, p, t", "by names", "by symbols"],
)
def test_a_function_as_the_ode(ode, kind):
    assert mc.simulate(decay(ode, kind)).x[-1] == pytest.approx([np.exp(-0.5)])


def test_a_function_as_a_phases_ode():
    phase = mc.Phase(ode=other_symbols("xp"), duration=2)
    assert mc.simulate(decay(lambda *_: 0, disturbance=[phase])).x[-1] == pytest.approx(
        [np.exp(-1)]
    )


def test_a_function_whose_inputs_are_not_clear_is_refused():
    with pytest.raises(ValueError, match="not clear what it takes"):
        decay(lambda *_: other_symbols("ptx"))


def test_nominal_by_name():
    problem = decay(lambda x, t, p: -x, names=["a", "b"], nominal={"b": 3, "a": 4})
    assert problem.nominal.tolist() == [4, 3]
    assert problem.replace(nominal={"b": 5}).nominal.tolist() == [4, 5]
    with pytest.raises(ValueError, match="no parameter 'c': the names are a, b"):
        problem.replace(nominal={"c": 1})
    with pytest.raises(ValueError, match="lacks b"):
        decay(lambda x, t, p: -x, names=["a", "b"], nominal={"a": 4})
