"""Small systems, and checks that do not use the code under test."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import margins_casadi as mc
from margins_casadi.numerics.qp import installed

SMIB_MARGIN = 0.006012540
PLUGINS = ["qpoases", "osqp", "proxqp", "highs", "daqp", "qrqp"]
PLUGINS += ["piqp"] if "piqp" in installed() else []  # CasADi 3.7 lacks it


def symbols(n, m, kind=ca.SX):
    return kind.sym("x", n), kind.sym("p", m)


def smib(nominal=(1.9, 1.5), kind=ca.SX, units=1.0, time=1.0, stretch=(1.0, 1.0), slow=False):
    """The paper's example, optionally in other units and with an extra slow state."""
    x, p = symbols(2 + slow, 2, kind)
    angle, speed, p1, p2 = x[0] / stretch[0], x[1] / stretch[1], p[0] / units, p[1] / units

    def swing(peak):
        rates = [stretch[0] * speed, stretch[1] * (p2 - peak * ca.sin(angle) - 0.5 * speed)]
        return ca.vertcat(*rates, *([(angle - x[2]) / 400] if slow else [])) / time

    return mc.Problem(
        x=x,
        p=p,
        ode=swing(p1),
        disturbance=[mc.Phase(ode=swing(0), duration=0.8 * time)],
        equilibrium=[0.9 * stretch[0], 0.0, 0.9][: 2 + slow],
        nominal=np.array(nominal) * units,
    )


def smib_as_dae(nominal=(1.9, 1.5), kind=ca.SX):
    """The same, with the electrical power as an algebraic variable that jumps at each switch."""
    (x, p), z = symbols(2, 2, kind), kind.sym("z")

    def balance(peak):
        gap = z - peak * ca.sin(x[0])
        return gap + gap**3

    return mc.Problem(
        x=x,
        p=p,
        z=z,
        ode=[x[1], p[1] - z - 0.5 * x[1]],
        alg=balance(p[0]),
        disturbance=[mc.Phase(alg=balance(0), duration=0.8)],
        equilibrium=[0.9, 0],
        z_guess=[1.5],
        nominal=nominal,
    )


def smib_recovers(p):
    """The verdict of SciPy's integrator."""
    rest = np.arcsin(p[1] / p[0])
    state = [rest, 0]
    for peak, duration in ((0, 0.8), (p[0], 60)):
        state = solve_ivp(
            lambda _, y, peak=peak: [y[1], p[1] - peak * np.sin(y[0]) - 0.5 * y[1]],
            [0, duration],
            state,
            method="DOP853",
            rtol=1e-12,
            atol=1e-13,
        ).y[:, -1]
    return abs(state[0] - rest) < 0.5


def scalar(ode, initial, nominal, guess=0.0, **keywords):
    """A system with one state, from functions of (x, p) and of p."""
    x, p = symbols(1, len(nominal))
    return mc.Problem(
        x=x,
        p=p,
        ode=ode(x, p),
        initial=initial(p),
        equilibrium=[guess],
        nominal=nominal,
        **keywords,
    )


def threshold(initial, nominal, **keywords):
    """Recovers exactly where initial(p) < 1."""
    return scalar(lambda x, p: x**2 - x, initial, nominal, **keywords)


def planar(ode, nominal, initial=None, recovery=lambda x: mc.Settles(), **keywords):
    x, p = symbols(2, len(nominal))
    start = p if initial is None else initial(p)
    return mc.Problem(
        x=x,
        p=p,
        ode=ode(x, p),
        initial=start,
        equilibrium=[0, 0],
        nominal=nominal,
        recovery=recovery(x),
        **keywords,
    )


def parabola(nominal=(0.7, 0.1), bend=4):
    return mc.load_model("parabola", nominal=nominal, bend=bend)


def fold():
    return mc.load_model("fold")


def no_boundary(**keywords):
    return scalar(lambda x, p: -x, lambda p: p, [1.0], **keywords)


def assert_evidence(problem, result, metric=None, tol=1e-5, closest=True):
    """The two sides have their fates, lie within tol, and the step is along the normal."""
    weights = np.eye(len(result.point)) if metric is None else np.array(metric, dtype=float)
    weights = np.diag(weights) if weights.ndim == 1 else weights
    step, gap = result.point - problem.nominal, result.outside - result.point
    assert result.converged
    assert mc.simulate(problem, result.point).outcome == "recovered"
    assert mc.simulate(problem, result.outside).outcome == "lost"
    assert result.margin == pytest.approx(np.sqrt(step @ weights @ step), rel=1e-12)
    assert np.sqrt(gap @ weights @ gap) <= tol * result.margin
    if closest:
        pull = weights @ step
        assert pull / np.linalg.norm(pull) == pytest.approx(result.normal, abs=30 * tol)


def failure(search, *arguments, **options):
    """The result of a search that must fail."""
    with pytest.raises(mc.MarginError) as caught:
        search(*arguments, **options)
    result = caught.value.result
    assert not result.converged
    assert str(caught.value) == result.message
    assert "\n" not in result.message
    assert not isinstance(result, mc.Result) or np.isnan(result.margin)
    return result
