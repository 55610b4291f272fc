"""Systems from other fields, with margins that were found without this package.

A margin is a closed form, or the nearest loss that SciPy found with a recovery test of its own.
Those that are bundled models come first.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

import margins_casadi as mc
from models import cstr_runaway, wedge
from studies.helpers.library import LIBRARY
from studies.helpers.restatements import in_mx

CASES = {}


@dataclass(frozen=True)
class Case:
    """`build` gives the problem. `accuracy` is that of `margin`, and `kind` the mechanism."""

    build: object
    margin: float
    accuracy: float
    kind: str | None
    options: dict

    def search(self, problem=None, **options):
        problem, options = problem or self.build(), self.options | options
        if options.get("metric") == "relative":
            options["metric"] = 1 / problem.nominal**2
        return mc.safety_margin(problem, **options)


def case(margin, accuracy=1e-4, kind=None, **options):
    def register(build):
        CASES[build.__name__] = Case(build, margin, accuracy, kind, options)
        return build

    return register


def named(names, kind=ca.SX):
    return [kind.sym(name) for name in names.split()]


def clipped(signal, limit):
    return ca.fmax(ca.fmin(signal, limit), -limit)


# Bundled models, by the mechanism that is expected.
BUNDLED = {
    "saddle": """f8_stall pll_fault gfm_current_limit toggle_switch stommel tumour_immune
        allee_small rate_tipping four_mode_flow""",
    "limit": "cstr_runaway ship_capsize duffing_resonance moehlis_9 wedge switch_hidden",
    "periodic_orbit": "morris_lecar_kick fitzhugh_kick dc_cpl_sag",
    "fold": "car_skid",
    None: "greitzer_surge cartpole_sat lake",
}
CASES |= {
    name: Case(LIBRARY[name].problem, LIBRARY[name].margin, 1e-4, kind, {})
    for kind, names in BUNDLED.items()
    for name in names.split()
}


@case(0.0100728, kind="limit", metric="relative")
def cstr_8():
    """The stirred tank, with eight constants from 1 to 7e10."""
    x, constants = named("c T"), {name: ca.SX.sym(name) for name in cstr_runaway.CONSTANTS}
    return mc.Problem(
        x=x,
        p=list(constants.values()),
        ode=cstr_runaway.reactor(*x, **constants),
        initial=[x[0], x[1] + 10],
        equilibrium=[0.9, 318],
        nominal=list(cstr_runaway.CONSTANTS.values()),
        recovery=mc.StaysWithin(x[1], upper=400),
    )


@case(LIBRARY["cartpole_sat"].margin)
def cartpole_mx_mass():
    """The cart and pole behind an MX solve, which hides that the cart's place is no angle."""
    return in_mx(mc.load_model("cartpole_sat"), np.random.default_rng(0))


@case(0.625436)
def antiwindup_clamp():
    """An unstable plant under PI control with clamping."""
    (y, integral), (push, time) = named("y integral"), named("push time")
    demand = -3 * y - integral

    def loop(load):
        return [y + clipped(demand, 1) + load, ca.if_else(ca.fabs(demand) < 1, 2 * y, 0)]

    return mc.Problem(
        x=[y, integral],
        p=[push, time],
        ode=loop(0),
        disturbance=[mc.Phase(ode=loop(push), duration=time)],
        equilibrium=[0, 0],
        nominal=[1, 0.5],
        bounds=(0, 5),
    )


@case(0.208747325, kind="limit")
def gust_one_minus_cos():
    """A wing that is quiet until a gust comes at t = 5."""
    (x, v, t), (peak, trim) = named("x v t"), named("peak trim")
    gust = ca.if_else(ca.fabs(t - 5.5) < 0.5, peak * ca.sin(np.pi * (t - 5)) ** 2, 0)
    return mc.Problem(
        x=[x, v, t],
        p=[peak, trim],
        ode=[v, 36 * (trim + gust - x) - 3.6 * v, 1],
        initial=[trim, 0, 0],
        nominal=[0.4, 0.2],
        recovery=mc.StaysWithin(x, -1, 1, horizon=20),
    )


@case(0.896348309, kind="limit")
def pulse_smallest():
    (x, t), (level, height) = named("x t"), named("level height")
    return mc.Problem(
        x=[x, t],
        p=[level, height],
        ode=[level - x + height * ca.exp(-4 * (t - 10) ** 2), 1],
        initial=[level, 0],
        nominal=[0, 0],
        recovery=mc.StaysWithin(x, upper=1, horizon=20),
    )


@case(8**0.5 - 2, 1e-2, kind="periodic_orbit", tol=1e-3)
def hard_excitation():
    """A very lightly damped oscillator that gains a pair of cycles. The margin is by averaging."""
    (x, v, y), (gain, start) = named("x v y"), named("gain start")
    return mc.Problem(
        x=[x, v, y],
        p=[gain, start],
        ode=[v, -x - (1 - gain * x**2 + x**4) * v / 1000, y**2 - y],
        initial=[4, 0, start],
        equilibrium=[0, 0, 0],
        nominal=[2, -1],
        bounds=([0, -2], [5, 3]),
    )


@case(0.5 / 2**0.5, kind="fold")
def saturation_smallest():
    x, (load, limit) = ca.SX.sym("x"), named("load limit")
    ode = load - clipped(x, limit)
    return mc.Problem(x=x, p=[load, limit], ode=ode, initial=0, equilibrium=[0.5], nominal=[0.5, 1])


@case(0.690174, kind="saddle")
def drag_norm2():
    q, v, p = (ca.SX.sym(name, 2) for name in "qvp")
    force = ca.DM([1, 2]) * q * (ca.sumsqr(q) - 1) - (0.2 + 0.3 * ca.norm_2(v)) * v
    rest = {"equilibrium": [0] * 4, "nominal": [0.3, 0.1]}
    return mc.Problem(x=[q, v], p=p, ode=[v, force], initial=[0, 0, p], **rest)


@case(0.5 / 2**0.5, kind="limit")
def relay_sliding():
    """A run that recovers ends in a sliding mode."""
    x, gain, start = named("x gain start")
    limit = mc.StaysWithin(x, -5, 5, horizon=20)
    ode = x - gain * ca.sign(x)
    return mc.Problem(
        x=x, p=[gain, start], ode=ode, initial=start, nominal=[1, 0.5], recovery=limit
    )


@case(0.7, kind="saddle")
def zero_by_symmetry():
    """The second state is zero but for rounding error."""
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    three_phases = ca.sum1(ca.sin(x[0] + 2 * np.pi / 3 * ca.DM([0, 1, 2])))
    ode = [x[0] ** 3 - x[0], three_phases - x[1]]
    return mc.Problem(x=x, p=p, ode=ode, initial=p, equilibrium=[0, 0], nominal=[0.3, 0])


@case(0.4 / 2**0.5, kind="saddle")
def exchange():
    """Two stocks with a constant sum."""
    a, b, threshold, moved = named("a b threshold moved")
    flow = a * b * (a - threshold)
    return mc.Problem(
        x=[a, b],
        p=[threshold, moved],
        ode=[flow, -flow],
        initial=[a - moved, b + moved],
        equilibrium=[1, 0],
        nominal=[0.2, 0.4],
        bounds=(0, 0.95),
    )


@case(0.427539649, kind="saddle")
def two_angles():
    """Two machines in absolute angles. Their difference is the paper's machine."""
    angle, speed, p = ca.SX.sym("angle", 2), ca.SX.sym("speed", 2), ca.SX.sym("p", 2)

    def swing(peak, push):
        power = (p[1] - peak * ca.sin(angle[0] - angle[1])) / 2
        return [speed, push + ca.vertcat(power, -power) - speed / 2]

    return mc.Problem(
        x=[angle, speed],
        p=p,
        ode=swing(p[0], 0),
        disturbance=[mc.Phase(ode=swing(0, 1), duration=0.8)],
        equilibrium=[0.9, 0, 0, 0],
        nominal=[1.9, 1],
    )


@case(2 / 27**0.5, kind="fold")
def fold_with_bystander(size=1e5):
    x, y, p = named("x y p")
    return mc.Problem(
        x=[x, y],
        p=p,
        ode=[p + x - x**3, size * (1 + p) - y],
        initial=[x - 0.1, y],
        equilibrium=[-1, size],
        nominal=[0],
        bounds=(0, 30),
    )


def wedge_margin(bend, slope, offset):
    across = np.r_[0, np.linspace(-1.5, 1.5, 300001)]
    return np.hypot(across + offset, wedge.edge(abs(across), bend, slope)).min()
