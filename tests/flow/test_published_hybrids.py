"""Published systems with impacts and friction, whose margins have closed forms."""

import casadi as ca
import numpy as np
import pytest
from hybrid_systems import GRAVITY, named

import margins_casadi as mc
from studies.helpers.restatements import RESTATEMENTS

EVERY_FORM = pytest.mark.parametrize(
    "how", [None, *(pytest.param(it, marks=pytest.mark.slow) for it in RESTATEMENTS)]
)


def restated(problem, how):
    return RESTATEMENTS[how](problem, np.random.default_rng(2)) if how else problem


@EVERY_FORM
def test_the_rimless_wheel_stalls_below_the_speed_that_vaults_a_spoke(how):
    # McGeer (1990), with eight spokes of unit length.
    (angle, spin, start), half, slope = named("angle spin start"), np.pi / 8, 0.1
    strike = mc.Event(when=angle - slope - half, reset=[slope - half, spin * np.cos(2 * half)])
    problem = mc.Problem(
        x=[angle, spin],
        p=start,
        ode=[spin, GRAVITY * ca.sin(angle)],
        events=[strike],
        initial=[slope - half, start],
        nominal=[1.3],
        recovery=mc.StaysWithin(spin, lower=0, horizon=10),
    )
    least = np.sqrt(2 * GRAVITY * (1 - np.cos(half - slope)))
    assert mc.boundary_point(restated(problem, how), -1).point == pytest.approx([least], rel=1e-5)


@EVERY_FORM
def test_a_block_slides_as_far_as_newmark_says(how):
    # Newmark (1965): a square pulse A of length T slides it by A (A - N) T^2 / 2 N.
    slip, speed, t, pulse = named("slip speed t pulse")
    ode = [speed, ca.if_else(ca.fabs(t - 3) < 0.25, pulse, 0) - 2 * ca.sign(speed)]
    keywords = {
        "initial": [0, 0],
        "nominal": [1],
        "recovery": mc.StaysWithin(slip, upper=0.5, horizon=9),
    }
    problem = restated(mc.Problem(x=[slip, speed], p=pulse, t=t, ode=ode, **keywords), how)
    assert mc.boundary_point(problem, 1).point == pytest.approx([4], rel=1e-5)
