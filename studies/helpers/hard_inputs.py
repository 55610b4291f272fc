"""Problems on which sampling, a rewrite or a loose run gives a wrong margin.

Each reference is a closed form, or comes from SciPy and is good to 1e-4.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import margins_casadi as mc


@dataclass(frozen=True)
class Hard:
    """A problem, its reference margin, and the keywords of its search."""

    problem: mc.Problem
    margin: float
    keywords: dict[str, Any] = field(default_factory=dict)


def _symbols(names: str, kind: Any = ca.SX) -> list[Any]:
    return [kind.sym(name) for name in names.split()]


def _relative(problem: mc.Problem) -> dict[str, Any]:
    return {"metric": problem.nominal**-2.0}


def late_pulse(shape: Callable[[Any], Any], kind: Any = ca.MX) -> Hard:
    """Return a store that takes in a pulse of area 1, and a tenth of that as a steady flow."""
    level, gain, t = _symbols("level gain t", kind)
    limit = mc.StaysWithin(level, upper=1, horizon=60)
    rate = gain * (shape(t) + 0.1 / 60)
    problem = mc.Problem(x=level, p=gain, t=t, ode=rate, initial=0, nominal=[0.1], recovery=limit)
    return Hard(problem, 1 / 1.1 - 0.1)


def _gust(t: Any) -> Any:
    is_on = ca.logic_and(t > 40.37, t < 40.57)
    return ca.if_else(is_on, (1 - ca.cos(2 * np.pi * (t - 40.37) / 0.2)) / 0.2, 0)


_TIMES, _HEIGHTS = [0, 40.36, 40.37, 40.38, 100], [0, 0, 100, 0, 0]
_TABLES: dict[str, Callable[[Any], Any]] = {
    "table_inline": lambda t: ca.interpolant(
        "spike", "linear", [_TIMES], _HEIGHTS, {"inline": True}
    )(t),
    "table_bspline": lambda t: ca.bspline(t, ca.DM(_HEIGHTS), [[0, *_TIMES, 100]], [1], 1, {}),
    "table_given_grid": lambda t: ca.interpolant("spike", "linear", [5], _HEIGHTS)(
        t, ca.DM(_TIMES)
    ),
}


def schedule_conditional() -> Hard:
    """Return a load that a `conditional` in the time turns on from 1 to 2."""
    level, gain, t = _symbols("level gain t", ca.MX)
    rate = ca.conditional(t, [ca.MX(0), gain, ca.MX(0)], ca.MX(0), True) + gain / 10
    limit = mc.StaysWithin(level, upper=1, horizon=3)
    problem = mc.Problem(x=level, p=gain, t=t, ode=rate, initial=0, nominal=[0.1], recovery=limit)
    return Hard(problem, 1 / 1.3 - 0.1)


def ratio_of_exponentials() -> Hard:
    """Return a lag behind a weight whose exponentials reach 1e304."""
    level, gain, t = _symbols("level gain t")
    rate = (gain * ca.exp(t) / (ca.exp(t) + ca.exp(0.9 * t)) - level) / 300
    limit = mc.StaysWithin(level, upper=1, horizon=700)
    how: dict[str, Any] = {"initial": 0, "nominal": [0.5], "bounds": (0, 5), "recovery": limit}
    return Hard(mc.Problem(x=level, p=gain, t=t, ode=rate, **how), 0.6102531)


def sine_events(horizon: float = 200.25) -> Hard:
    """Return kicks at every whole time, whose sizes are a geometric series."""
    level, size, t = _symbols("level size t")
    kicks = [mc.Event(when=ca.sin(2 * np.pi * t), reset=level + size * ca.exp(1 - t))]
    limit = mc.StaysWithin(level, -1, 1.2, horizon=horizon)
    how: dict[str, Any] = {"events": kicks, "initial": 0, "nominal": [0.5], "recovery": limit}
    return Hard(mc.Problem(x=level, p=size, t=t, ode=0 * level, **how), 0.7 - 1.2 * np.exp(-1))


def sample_at_phase_end() -> Hard:
    """Return a pendulum with a sampled damper, under a push that ends on a sample."""
    angle, speed, damping, clock, push = _symbols("angle speed damping clock push")

    def rates(torque: Any) -> list[Any]:
        return [speed, torque - ca.sin(angle) - speed / 10 - damping, 0, 1]

    problem = mc.Problem(
        x=[angle, speed, damping, clock],
        p=push,
        ode=rates(0),
        disturbance=[mc.Phase(ode=rates(push), duration=0.5)],
        events=[mc.Event(when=clock - 0.1, reset=[angle, speed, speed / 2, 0])],
        initial=np.zeros(4),
        nominal=[1],
        bounds=(0, 20),
        recovery=mc.StaysWithin(angle, upper=1.5, horizon=5),
    )
    return Hard(problem, 3.17646)


def switch_by_equality() -> Hard:
    """Return a rate that drops once a state is clipped, so that x(1) = (3 knee + start + 2) / 4."""
    x, knee, start = _symbols("x knee start")
    rate, limit = ca.if_else(ca.fmin(x, knee) != x, 0.5, 2), mc.StaysWithin(x, upper=1.5, horizon=1)
    how: dict[str, Any] = {"initial": start, "nominal": [1, 0], "recovery": limit}
    return Hard(mc.Problem(x=x, p=[knee, start], ode=rate, **how), 10**-0.5)


def block_with_flag() -> Hard:
    """Return Housner's rocking block, with the corner that it stands on as a state."""
    angle, speed, side, push, restitution = _symbols("angle speed side push restitution")
    problem = mc.Problem(
        x=[angle, speed, side],
        p=[push, restitution],
        ode=[speed, 4 * ca.sin(angle - 0.3 * side), 0],
        events=[mc.Event(when=-side * angle, reset=[angle, restitution * speed, -side])],
        initial=[-0.1, push, -1],
        nominal=[0.3, 0.8],
        bounds=([0, 0.1], [2, 1]),
        recovery=mc.StaysWithin(angle, -1.5, 1.5, horizon=12),
    )
    return Hard(problem, 0.20842297)


def spiking_cells() -> Hard:
    """Return two integrate-and-fire cells that inhibit each other, and rest below a drive of 1."""
    (drive,), (u, e, f) = _symbols("drive"), (ca.SX.sym(name, 2) for name in "uef")
    events = [
        mc.Event(when=u[k] - 1, reset=ca.vertcat(u * (1 - own), e, f - 0.4 * own))
        for k, own in enumerate(map(ca.DM, np.eye(2)))
    ]
    problem = mc.Problem(
        x=[u, e, f],
        p=drive,
        ode=[drive - u + e[::-1], f - e, -f],
        events=events,
        initial=[0, 1e-3, 0, 0, 0, 0],
        equilibrium=[0.5, 0.5, 0, 0, 0, 0],
        nominal=[0.5],
        bounds=(0, 3),
    )
    return Hard(problem, 0.5)


def magnets() -> Hard:
    """Return a pendulum over three magnets, one of which is off its axis by rounding error."""
    place, speed, start = (ca.SX.sym(name, 2) for name in ("place", "speed", "start"))
    gaps = [place - ca.DM([np.cos(it), np.sin(it)]) for it in np.array([2, 4, 6]) * np.pi / 3]
    force = -0.64 * place - 0.2 * speed - sum(it / (ca.sumsqr(it) + 0.04) ** 1.5 for it in gaps)
    how: dict[str, Any] = {"initial": [start, 0, 0], "equilibrium": [1, 0, 0, 0], "nominal": [1, 0]}
    return Hard(mc.Problem(x=[place, speed], p=start, ode=[speed, force], **how), 0.39238)


def tyre_tables() -> Hard:
    """Return the bundled `car_skid`, with each tyre's force as a cubic spline."""
    slip, yaw, steer, speed = _symbols("slip yaw steer speed", ca.MX)

    def tyre(stiffness: float, peak: float, curvature: float) -> Any:
        angles = np.linspace(-1.6, 1.6, 641)
        inner = stiffness * (1 - curvature) * angles + curvature * np.arctan(stiffness * angles)
        return ca.interpolant("tyre", "bspline", [angles], peak * np.sin(1.56 * np.arctan(inner)))

    front, rear = tyre(11.275, -2574.7, -1.999), tyre(18.631, -1749.7, -1.7908)

    def rates(wheel: Any) -> list[Any]:
        ahead = front(ca.atan(slip + 1.2 * yaw / speed) - wheel)
        behind = rear(ca.atan(slip - 1.3 * yaw / speed))
        moment = (1.2 * ahead - 1.3 * behind) * ca.cos(slip)
        return [(ahead + behind) / (1500 * speed) - yaw, moment / 3000]

    how: dict[str, Any] = {
        "equilibrium": [0, 0],
        "nominal": [0.008, 20],
        "bounds": ([-0.2, 2], [0.2, 60]),
    }
    problem = mc.Problem(x=[slip, yaw], p=[steer, speed], ode=rates(steer), before=rates(0), **how)
    return Hard(problem, 0.683008, {"metric": [1e4, 0.04]})


def lorenz_20(**keywords: Any) -> Hard:
    """Return Lorenz's system with transient chaos, whose lost values lie in layers."""
    x, y, z, kick = _symbols("x y z kick")
    rates = [10 * (y - x), x * (20 - z) - y, x * y - 8 * z / 3]
    how: dict[str, Any] = {"equilibrium": [7, 7, 19], "nominal": [1], "bounds": (0, 50)}
    problem = mc.Problem(x=[x, y, z], p=kick, ode=rates, initial=[x, y, z + kick], **how)
    return Hard(problem, 9.6447572, keywords)


def rossler_escape() -> Hard:
    """Return Rössler's system with a stable focus. As a run escapes, it oscillates ever faster."""
    x, y, z, a, b = _symbols("x y z a b")
    rates = [-y - z, x + y / 5, 2 + z * (x - 2)]
    how: dict[str, Any] = {
        "initial": [x + a, y + b, z],
        "equilibrium": [0.2, -1.1, 1.1],
        "nominal": [0.5, 0],
    }
    return Hard(mc.Problem(x=[x, y, z], p=[a, b], ode=rates, **how), 6.8794589)


def orbit_perigee() -> Hard:
    """Return a circular orbit at 400 km, in metres, whose perigee must stay above 150 km."""
    place, speed, burn = (ca.SX.sym(name, 3) for name in ("place", "speed", "burn"))
    mu, radius, lowest = 3.986004418e14, 6.778e6, 6.528e6
    circular = np.sqrt(mu / radius)
    problem = mc.Problem(
        x=[place, speed],
        p=burn,
        ode=[speed, -mu * place / ca.norm_2(place) ** 3],
        initial=[radius, 0, 0, burn + ca.DM([0, circular, 0])],
        nominal=np.zeros(3),
        recovery=mc.StaysWithin(ca.norm_2(place), lower=lowest, horizon=11000),
    )
    return Hard(problem, circular * (1 - np.sqrt(2 * lowest / (radius + lowest))))


def quiet_flutter(count: int = 12) -> Hard:
    """Return a mode that the kick leaves at rest, and whose damping all other parameters erode."""
    (part, angle, speed, kick), errors = (
        _symbols("part angle speed kick"),
        ca.SX.sym("e", count - 1),
    )
    damping = 0.2 - 0.2 / 0.7 * ca.sum1(errors) / np.sqrt(count - 1)
    rates = [part * (part - 1.5), speed, -angle - damping * speed]
    how: dict[str, Any] = {
        "initial": [kick, 0, 0],
        "equilibrium": np.zeros(3),
        "nominal": np.eye(count)[0] / 2,
    }
    return Hard(mc.Problem(x=[part, angle, speed], p=[kick, errors], ode=rates, **how), 0.7)


def hump_narrow(width: float = 0.05) -> Hard:
    """Return a mode that is unstable in a narrow band of airspeeds, in four parameters."""
    part, angle, speed, gust, air, own, spring = _symbols("part angle speed gust air own spring")
    damping = own / 10 - ca.exp(-(((air - 1.2) / width) ** 2)) / 5
    problem = mc.Problem(
        x=[part, angle, speed],
        p=[gust, air, own, spring],
        ode=[part * (part - 1.8), speed, -spring * angle - damping * speed - speed**3],
        initial=[gust, gust / 10, 0],
        equilibrium=np.zeros(3),
        nominal=np.ones(4),
        bounds=(0.4, None),
    )
    below = np.linspace(0, 3, 300_001)  # the airspeed, in widths below the band's centre
    return Hard(problem, float(np.hypot(0.2 - width * below, 2 * np.exp(-(below**2)) - 1).min()))


def long_resonance(cycles: int = 300) -> Hard:
    """Return an undamped mode that is driven at resonance, beside a static limit further off."""
    angle, speed, other, drive, offset, t = _symbols("angle speed other drive offset t")
    span = 2 * np.pi * cycles
    problem = mc.Problem(
        x=[angle, speed, other],
        p=[drive, offset],
        t=t,
        ode=[speed, 2 * drive * ca.sin(t) / span - angle, -other / 100],
        initial=[0, 0, offset],
        nominal=[0.3, 0.5],
        bounds=(0, None),
        recovery=mc.StaysWithin([angle, other], upper=[1, 1.5], horizon=span + np.pi + 1),
    )
    return Hard(problem, span / (span + np.pi) - 0.3)


def slow_beats(cycles: int = 300, gap: float = 0.005) -> Hard:
    """Return two undamped pendulums that exchange their swing, beside a further limit."""
    (other, swing, offset), angles, speeds = (
        _symbols("other swing offset"),
        *(ca.SX.sym(it, 2) for it in "av"),
    )
    coupling = ((1 + 0.5 / cycles) ** 2 - 1) / 2
    problem = mc.Problem(
        x=[angles, speeds, other],
        p=[swing, offset],
        ode=[speeds, coupling * (angles[::-1] - angles) - angles, -other / 100],
        initial=[swing, 0, 0, 0, offset],
        nominal=[1 - gap, 1 - 1.25 * gap],
        recovery=mc.StaysWithin([angles[1], other], -1, 1, horizon=2.2 * np.pi * cycles),
    )
    return Hard(problem, gap)


def belt_stick_slip() -> Hard:
    """Return a mass on a belt with Stribeck friction, which a kick sets sticking and slipping."""
    place, speed, belt, kick = _symbols("place speed belt kick")
    friction = ca.sign(belt - speed) * (1 + ca.exp(-ca.fabs(belt - speed) / 0.3)) / 4
    problem = mc.Problem(
        x=[place, speed],
        p=[belt, kick],
        ode=[speed, friction - speed / 10 - place],
        initial=[place + kick, speed],
        equilibrium=[0.26, 0],
        nominal=[1, 0.7],
        bounds=([0.1, 0], 3),
    )
    return Hard(problem, 0.18953221, _relative(problem))


def reactor_kinetics() -> Hard:
    """Return stiff point kinetics after a step of reactivity. The guess is that before the step."""
    power, delayed, heat, step, feedback = _symbols("power delayed heat step feedback")

    def rates(reactivity: Any) -> list[Any]:
        prompt = (reactivity - feedback * heat) * power + 0.0065 * (delayed - power)
        return [prompt / 1e-5, 0.08 * (power - delayed), 5 * (power - 1) - heat / 10]

    problem = mc.Problem(
        x=[power, delayed, heat],
        p=[step, feedback],
        ode=rates(step),
        before=rates(0),
        equilibrium=[1, 1, 0],
        nominal=[3e-3, 5e-5],
        bounds=([0, 1e-6], None),
        recovery=mc.StaysWithin(power, upper=5),
    )
    return Hard(problem, 0.6704784, _relative(problem))


def slow_dose(nodes: int = 130) -> Hard:
    """Return a rod whose heat flows into a bistable store that is 1e9 times slower and smaller."""
    rod, (store, heat, threshold) = ca.SX.sym("rod", nodes), _symbols("store heat threshold")
    flows = nodes * ca.vertcat(0, rod[:-1] - rod[1:], rod[-1])
    problem = mc.Problem(
        x=[rod, store],
        p=[heat, threshold],
        ode=[-nodes * ca.diff(flows), 1e-9 * (flows[-1] + store * (1e9 * store - threshold))],
        initial=[heat * ca.DM.ones(nodes), 0],
        equilibrium=np.zeros(nodes + 1),
        nominal=[0.4, 1],
        bounds=([0, 0.1], 3),
    )
    return Hard(problem, 0.6 / np.sqrt(2))


_PLAIN: tuple[Callable[[], Hard], ...] = (
    *(schedule_conditional, ratio_of_exponentials, sine_events, sample_at_phase_end),
    *(switch_by_equality, block_with_flag, spiking_cells, magnets, tyre_tables, rossler_escape),
    *(orbit_perigee, quiet_flutter, hump_narrow, long_resonance, slow_beats, belt_stick_slip),
    *(reactor_kinetics, slow_dose, lorenz_20),
)
HARD: dict[str, Callable[[], Hard]] = {
    "gust_if_else": partial(late_pulse, _gust, ca.SX),
    **{name: partial(late_pulse, shape) for name, shape in _TABLES.items()},
    **{build.__name__: build for build in _PLAIN},
    "lorenz_20, tol=1e-3": partial(lorenz_20, tol=1e-3),
}
