"""The bundled models with switches and impacts, against SciPy with events of its own."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import margins_casadi as mc
from models import braking_resistor, dry_friction, rocking_block


def until(rates, start, end, x, *stops):
    """Integrate until one of some functions of x rises through zero."""
    events = [lambda _, x, stop=stop: stop(x) for stop in stops]
    for event in events:
        event.terminal, event.direction = True, 1
    found = solve_ivp(rates, (start, end), x, "DOP853", events=events, rtol=1e-11, atol=1e-13)
    return found.t[-1], found.y[:, -1]


def machine_recovers(power, threshold):
    m = braking_resistor
    x, is_braked = [np.arcsin(power / m.PEAK_POWER), 0], False
    for peak, end in ((0, m.FAULT_TIME), (m.PEAK_POWER, 80)):
        time = 0
        while time < end:

            def rates(_, x, peak=peak, brake=m.BRAKE * is_braked):
                return x[1], power - peak * np.sin(x[0]) - m.DAMPING * x[1] - brake

            side = -1 if is_braked else 1
            time, x = until(rates, time, end, x, lambda x, side=side: side * (x[0] - threshold))
            is_braked ^= time < end
    return x[0] < np.pi


def crate_recovers(braking, friction):
    m = dry_friction

    def rates(t, x):
        push = braking * max(0, 1 - abs(2 * t / m.BRAKING_TIME - 1))
        return x[1], m.GRAVITY * (push - friction)

    if braking <= friction:
        return True
    _, x = until(rates, friction / braking * m.BRAKING_TIME / 2, m.BRAKING_TIME / 2, [0, 0])
    return until(rates, m.BRAKING_TIME / 2, 10, x, lambda x: -x[1])[1][0] < m.ROOM


def block_recovers(peak, period):
    m = rocking_block

    def ground(t):
        return peak * np.sin(2 * np.pi * t / period) * (t < period)

    if peak <= np.tan(m.SLENDERNESS):
        return True
    time, x, side = brentq(lambda t: ground(t) - np.tan(m.SLENDERNESS), 0, period / 4), [0, 0], -1
    # It falls, if at all, after its first landings.
    for _ in range(6):

        def rates(t, x, side=side):
            lean = m.SLENDERNESS * side - x[0]
            return x[1], -(m.RATE**2) * (np.sin(lean) + ground(t) * np.cos(lean))

        stops = lambda x, side=side: -side * x[0] - 1e-14, lambda x: abs(x[0]) - np.pi / 2
        time, x = until(rates, time, 8, x, *stops)
        if abs(x[0]) > 1 or time == 8:
            return abs(x[0]) < np.pi / 2 - 1e-9
        x, side = [0, m.RESTITUTION * x[1]], -side
    return True


@pytest.mark.parametrize(
    ("name", "recovers"),
    [
        ("braking_resistor", machine_recovers),
        ("dry_friction", crate_recovers),
        ("rocking_block", block_recovers),
    ],
)
@pytest.mark.slow
def test_the_margin_holds_all_round(name, recovers):
    problem = mc.load_model(name)
    result = mc.safety_margin(problem)
    way = result.point - problem.nominal
    assert not result.notes
    assert not recovers(*problem.nominal + 1.0001 * way)
    for turn in np.r_[0, 0.02, -0.02, 0.1, -0.1, np.arange(0.5, 6, 0.5)]:
        rotated = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) @ way
        assert recovers(*np.clip(problem.nominal + 0.9999 * rotated, *problem.bounds))
