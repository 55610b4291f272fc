"""Random dynamical systems that recover exactly while a given `load` is below 1.

The load is positive, and may be any expression in the parameters. Each function returns the
keywords of a `Problem`, but for the parameters, and says where its threshold comes from.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

import margins_casadi as mc

Keywords = dict[str, Any]


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def harvest(rng: np.random.Generator, load: ca.SX) -> Keywords:
    """Harvest a stock in two phases. It collapses once it is below its Allee threshold."""
    x, threshold, rates = ca.SX.sym("x"), _between(rng, 1e-4, 0.6), rng.uniform(0.3, 3, 2)
    needed = -np.log(threshold) * rng.dirichlet([2, 2]) / rates
    phases = [mc.Phase(ode=-r * x, duration=load * t) for r, t in zip(rates, needed, strict=True)]
    return {"x": x, "ode": x * (x - threshold) * (1 - x), "disturbance": phases, "equilibrium": [1]}


def equal_area(rng: np.random.Generator, load: ca.SX) -> Keywords:
    """Short-circuit an undamped machine. The equal-area rule gives its clearing time."""
    x, power, inertia = ca.SX.sym("x", 2), rng.uniform(0.2, 0.9), _between(rng, 0.02, 5)
    rest = np.arcsin(power)
    critical = np.arccos(power * (np.pi - 2 * rest) - np.cos(rest))
    time = np.sqrt(2 * inertia * (critical - rest) / power)
    return {
        "x": x,
        "ode": [x[1], (power - ca.sin(x[0])) / inertia],
        "disturbance": [mc.Phase(ode=[x[1], power / inertia], duration=load * time)],
        "equilibrium": [rest, 0],
        "recovery": mc.StaysWithin(x[0], upper=2 * np.pi, horizon=60 * np.sqrt(inertia)),
    }


def overshoot(rng: np.random.Generator, load: ca.SX) -> Keywords:
    """Step a damped oscillator, which must keep below a limit meanwhile, and then settle."""
    x, damping, frequency = ca.SX.sym("x", 2), _between(rng, 3e-3, 0.5), _between(rng, 0.1, 30)
    peak = 1 + np.exp(-np.pi * damping / np.sqrt(1 - damping**2))

    def ode(step: Any) -> list[ca.SX]:
        return [frequency * x[1], frequency * (step - x[0] - 2 * damping * x[1])]

    return {
        "x": x,
        "ode": ode(0),
        "disturbance": [mc.Phase(ode=ode(load / peak), duration=rng.uniform(4, 20) / frequency)],
        "equilibrium": [0, 0],
        "recovery": mc.StaysWithin(x[0], upper=1, during=True),
    }


def _radial(rng: np.random.Generator, growth: Any, radius: Any, speed: float) -> Keywords:
    """Return r' = speed r growth(r^2), turning at a rate that depends on r, in bent coordinates."""
    x, bend, shear = ca.SX.sym("x", 3), rng.uniform(-0.4, 0.4), rng.uniform(0, 0.5)
    u, v = x[0] - bend * ca.tanh(x[1]) ** 2, x[1]
    square = u**2 + v**2
    outwards, turning = speed * growth(square), 1 + shear * square / (1 + square)
    du, dv = outwards * u - turning * v, outwards * v + turning * u
    bending = 2 * bend * ca.tanh(v) * (1 - ca.tanh(v) ** 2)
    phase = rng.uniform(0, 2 * np.pi)
    u0, v0 = radius * np.cos(phase), radius * np.sin(phase)
    return {
        "x": x,
        "ode": [du + bending * dv, dv, _between(rng, 0.05, 20) * (u * v - x[2])],
        "initial": [u0 + bend * ca.tanh(v0) ** 2, v0, 0],
        "equilibrium": [0, 0, 0],
    }


def hopf(rng: np.random.Generator, load: ca.SX) -> Keywords:
    """Ring an oscillator whose damping vanishes, in a supercritical Hopf bifurcation."""
    speed = _between(rng, 0.03, 0.5)
    return _radial(rng, lambda square: ca.tanh(load - 1) - square, rng.uniform(0.3, 2), speed)


def unstable_cycle(rng: np.random.Generator, load: ca.SX) -> Keywords:
    """Start at the radius `load`. The cycle at 1 repels, and one further out attracts."""
    outer, speed = rng.uniform(1.5, 4), _between(rng, 3e-3, 0.5)
    return _radial(rng, lambda s: (s - 1) * (outer - s) / outer / (1 + s), load, speed)


def fold_of_cycles(rng: np.random.Generator, load: ca.SX) -> Keywords:
    """Start outside the place where a stable and an unstable cycle are born together."""
    speed = _between(rng, 0.01, 0.5)
    return _radial(rng, lambda s: (2 * ca.fmin(load, 3) * s - 1 - s**2) / (1 + s), 1.6, speed)


def hysteresis(rng: np.random.Generator, load: ca.SX) -> Keywords:
    """Push the lower branch of x' = mu + x - x^3 to its fold. The upper branch goes on."""
    x = ca.SX.sym("x", 2)
    push = 2 / np.sqrt(27) * (2 * load - 1)
    ode = [push + x[0] - x[0] ** 3, _between(rng, 0.01, 100) * (x[0] ** 2 - x[1])]
    return {
        "x": x,
        "ode": ode,
        "initial": [x[0] - rng.uniform(0.1, 2), 0],
        "equilibrium": [-1.1, 1],
    }


def saturation(rng: np.random.Generator, load: ca.SX) -> Keywords:
    """Load a loop until its actuator saturates, where its equilibrium ends at a kink."""
    x, limit, gain = ca.SX.sym("x"), _between(rng, 0.1, 10), _between(rng, 0.3, 30)
    ode = load * limit - ca.fmin(ca.fmax(gain * x, -limit), limit)
    return {"x": x, "ode": ode, "initial": -rng.uniform(0, 3) * limit / gain, "equilibrium": [0]}


def collapse(rng: np.random.Generator, load: ca.SX) -> Keywords:
    """Dip a DC bus with a load of constant power. Below the lower root, v falls to the pole."""
    (v, current), power = (ca.SX.sym(name) for name in "vi"), rng.uniform(0.02, 0.24)
    lower, upper = (1 + np.array([-1, 1]) * np.sqrt(1 - 4 * power)) / 2
    return {
        "x": v,
        "z": current,
        "ode": (1 - v - current) * _between(rng, 0.1, 1e3),
        "alg": v * current - power,
        "initial": upper * (lower / upper) ** ca.fmin(load, 2),
        "equilibrium": [upper],
        "z_guess": [power / upper],
    }


def impasse(rng: np.random.Generator, load: ca.SX) -> Keywords:
    """Start beyond the saddle of x = z - z^2 / 4, whence the run reaches the fold at z = 2."""
    (x, z), saddle = (ca.SX.sym(name) for name in "xz"), rng.uniform(0.3, 1.5)
    start = saddle + (1.9 - saddle) * ca.tanh(saddle * (load - 1) / 2)
    return {
        "x": x,
        "z": z,
        "ode": z * (z - saddle) * _between(rng, 0.1, 10),
        "alg": z - z**2 / 4 - x,
        "initial": start - start**2 / 4,
        "equilibrium": [0],
    }


def exchange(rng: np.random.Generator, load: ca.SX) -> Keywords:
    """Move a conserved stock from one vessel to another, which takes all past a threshold."""
    x, threshold, volume = ca.SX.sym("x", 2), rng.uniform(0.1, 0.7), _between(rng, 0.1, 10)
    flow, left = x[0] * (x[0] - threshold) * volume * x[1], threshold**load
    ode, initial = [flow, -flow / volume], [left, (1 - left) / volume]
    return {"x": x, "ode": ode, "initial": initial, "equilibrium": [1, 0]}


def phase_locking(rng: np.random.Generator, load: ca.SX) -> Keywords:
    """Part two oscillators that drift together, towards their unstable difference of phase."""
    x, frequency, detuning = ca.SX.sym("x", 2), rng.uniform(-3, 3), rng.uniform(0.1, 0.9)
    pull, rest = (detuning - ca.sin(x[0] - x[1])) / 2, np.arcsin(detuning)
    return {
        "x": x,
        "ode": [frequency + pull, frequency - pull],
        "initial": x + ca.vertcat(ca.fmin(load, 1.9) * (np.pi - 2 * rest), 0),
        "equilibrium": [rest, 0],
    }
