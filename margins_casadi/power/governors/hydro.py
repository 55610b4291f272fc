"""Water turbines and their governors."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from ..blocks import Blocks, Signal, is_zero
from ..devices import Governor

# The head is that of a gate no narrower than this, so that it stays finite.
_LEAST_GATE = 1e-3


@dataclass(frozen=True, kw_only=True)
class HYGOV(Governor):
    """A water turbine with a rigid water column.

    Parameters
    ----------
    R, r, Tr : float
        Permanent droop, temporary droop, and its reset time.
    Tf, Tg : float
        The time constants of the filter and of the servo.
    VELM, GMAX, GMIN : float
        The gate's highest speed, and its limits.
    TW : float
        The water's starting time.
    At, qNL, Dt : float
        The turbine's gain, its flow at no load, and its damping.
    """

    R: float
    r: float
    Tr: float
    Tf: float
    Tg: float
    VELM: float
    GMAX: float
    GMIN: float
    TW: float
    At: float
    qNL: float
    Dt: float = 0.0

    positive = ("r", "Tr", "Tf", "VELM", "TW", "At")
    optional = ("Tg",)

    def torque(self, blocks: Blocks, speed: Signal, rest: float) -> Signal:
        """Return the mechanical torque."""
        start = rest / self.At + self.qNL
        order = blocks.state("order", start)
        error = blocks.set_point("reference", self.R * start) - (speed - 1) - self.R * order
        filtered = blocks.lag("filter", error, self.Tf)
        rate = (filtered / self.Tr + (error - filtered) / self.Tf) / self.r
        rate = blocks.clip("rate", rate, -self.VELM, self.VELM)
        blocks.integrate("order", rate, self.GMIN, self.GMAX)
        gate = ca.fmax(blocks.lag("gate", order, self.Tg), _LEAST_GATE)

        flow = blocks.state("flow", gate)
        head = (flow / gate) ** 2
        blocks.rate("flow", (1 - head) / self.TW)
        return self.At * head * (flow - self.qNL) - self.Dt * gate * (speed - 1)


@dataclass(frozen=True, kw_only=True)
class IEEEG3(Governor):
    """A mechanical-hydraulic governor and a linear water turbine.

    Parameters
    ----------
    TG, TP : float
        The time constants of the gate's servo and of its pilot valve.
    UO, UC, PMAX, PMIN : float
        The gate's fastest opening and closing (negative), and its limits. None winds up.
    sigma, delta, TR : float
        Permanent droop, temporary droop, and its reset time.
    TW, a11, a13, a21, a23 : float
        The water's starting time, and the turbine's coefficients.
    """

    TG: float
    TP: float
    UO: float
    UC: float
    PMAX: float
    PMIN: float
    sigma: float
    delta: float
    TR: float
    TW: float
    a11: float
    a13: float
    a21: float
    a23: float

    positive = ("TG", "TR", "TW", "a11", "a23")
    optional = ("TP",)

    def torque(self, blocks: Blocks, speed: Signal, rest: float) -> Signal:
        """Return the mechanical torque."""
        gate = blocks.state("gate", rest / self.a23)
        droop = self.sigma * gate + self.delta * blocks.washout("dashpot", gate, self.TR)
        error = blocks.set_point("reference", droop) - (speed - 1) - droop
        if is_zero(self.TP):
            rate = blocks.clip("rate", error / self.TG, self.UC, self.UO)
        else:
            rate = blocks.lag("pilot", error / self.TG, self.TP, (self.UC, self.UO))
        blocks.integrate("gate", rate, self.PMIN, self.PMAX)
        lead = (self.a11 - self.a13 * self.a21 / self.a23) * self.TW
        return self.a23 * blocks.lead_lag("water", gate, lead, self.a11 * self.TW)
