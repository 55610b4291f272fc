"""Exciters, governors and stabilisers. Times are in seconds, the rest per unit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from .blocks import Blocks, Signal, is_zero
from .devices import Exciter, Governor, Stabiliser, saturation, saturation_curve


@dataclass(frozen=True, kw_only=True)
class StaticExciter(Exciter):
    """A thyristor exciter: a transducer, a lead-lag, and a regulator that is the field voltage.

    Parameters
    ----------
    KA, TA : float
        The regulator's gain and time constant.
    EMIN, EMAX : float
        Non-windup limits of the field voltage.
    TR : float
        The transducer's time constant.
    TC, TB : float
        Lead and lag.
    """

    KA: float
    TA: float
    EMIN: float
    EMAX: float
    TR: float = 0.0
    TC: float = 0.0
    TB: float = 0.0

    positive = ("KA",)
    optional = ("TA", "TR", "TC", "TB")

    def field(
        self, blocks: Blocks, voltage: Signal, speed: Signal, signal: Signal, rest: float
    ) -> Signal:
        """Return the field voltage."""
        reference = blocks.set_point("reference", voltage + rest / self.KA)
        error = reference + signal - blocks.lag("sensed", voltage, self.TR)
        error = blocks.lead_lag("lead_lag", error, self.TC, self.TB)
        return blocks.lag("field", self.KA * error, self.TA, (self.EMIN, self.EMAX))


@dataclass(frozen=True, kw_only=True)
class SEXS(Exciter):
    """The simplified excitation system.

    Parameters
    ----------
    TA_TB, TB : float
        The ratio of lead to lag, and the lag.
    K, TE : float
        The exciter's gain and time constant.
    EMIN, EMAX : float
        Non-windup limits of the field voltage.
    """

    TA_TB: float
    TB: float
    K: float
    TE: float
    EMIN: float
    EMAX: float

    positive = ("K",)
    optional = ("TB", "TE")

    def field(
        self, blocks: Blocks, voltage: Signal, speed: Signal, signal: Signal, rest: float
    ) -> Signal:
        """Return the field voltage."""
        error = blocks.set_point("reference", voltage + rest / self.K) + signal - voltage
        if not is_zero(self.TB):
            error = blocks.lead_lag("lead_lag", error, self.TA_TB * self.TB, self.TB)
        return blocks.lag("field", self.K * error, self.TE, (self.EMIN, self.EMAX))


@dataclass(frozen=True, kw_only=True)
class _DcExciter(Exciter):
    TR: float
    KA: float
    TA: float
    TB: float
    TC: float
    VRMAX: float
    VRMIN: float
    KE: float
    TE: float
    KF: float
    TF: float
    E1: float = 0.0
    SE1: float = 0.0
    E2: float = 0.0
    SE2: float = 0.0

    positive = ("KA", "TE", "VRMAX")
    optional = ("TR", "TA", "TB", "TC", "TF")
    fixed = ("E1", "SE1", "E2", "SE2")

    #: Whether the regulator's limits are multiplied by the terminal voltage.
    bus_fed: ClassVar[bool] = False
    #: Whether the output is multiplied by the speed.
    shaft_driven: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        saturation_curve(self.E1, self.SE1, self.E2, self.SE2)
        if self.TF == 0 and self.KF != 0:
            raise ValueError(f"{type(self).__name__}: TF is 0; it must be positive unless KF is 0")

    def field(
        self, blocks: Blocks, voltage: Signal, speed: Signal, signal: Signal, rest: float
    ) -> Signal:
        """Return the field voltage."""
        curve = saturation_curve(self.E1, self.SE1, self.E2, self.SE2)
        output = blocks.state("field", rest)
        gain = self.KE
        if is_zero(gain):  # by convention, a field rheostat set so that the regulator rests at 0
            gain = blocks.set_point("rheostat", -saturation(rest, curve) / rest)
        losses = gain * output + saturation(output, curve)
        if is_zero(self.KE):
            blocks.hold(losses)

        reference = blocks.set_point("reference", voltage + losses / self.KA)
        error = reference + signal - blocks.lag("sensed", voltage, self.TR)
        if not is_zero(self.TF):
            error -= self.KF / self.TF * blocks.washout("feedback", output, self.TF)
        error = blocks.lead_lag("lead_lag", error, self.TC, self.TB)
        supply = voltage if self.bus_fed else 1.0
        limits = (supply * self.VRMIN, supply * self.VRMAX)
        regulator = blocks.lag("regulator", self.KA * error, self.TA, limits)
        blocks.rate("field", (regulator - losses) / self.TE)
        return speed * output if self.shaft_driven else output


@dataclass(frozen=True, kw_only=True)
class EXDC2(_DcExciter):
    """A DC commutator exciter whose output is multiplied by the speed.

    The regulator's limits are constant. In a subclass with ``bus_fed = True`` they are
    multiplied by the terminal voltage.

    Parameters
    ----------
    TR : float
        The transducer's time constant.
    KA, TA, VRMAX, VRMIN : float
        The regulator's gain, time constant and non-windup limits.
    TB, TC : float
        Lag and lead.
    KE, TE : float
        The exciter's constant and time constant. ``KE=0`` stands for the value that leaves
        the regulator's output at zero.
    KF, TF : float
        Rate feedback ``s KF / (1 + s TF)``.
    E1, SE1, E2, SE2 : float
        Two points of the quadratic saturation curve.
    """

    shaft_driven = True


@dataclass(frozen=True, kw_only=True)
class IEEEX1(_DcExciter):
    """A DC commutator exciter: `EXDC2`, with the same constants, less the factor of speed."""


@dataclass(frozen=True, kw_only=True)
class TGOV1(Governor):
    """A steam turbine with a reheater.

    Parameters
    ----------
    R : float
        Droop.
    T1, VMAX, VMIN : float
        The valve's time constant and non-windup limits.
    T2, T3 : float
        The turbine's lead and lag.
    Dt : float
        Turbine damping.
    """

    R: float
    T1: float
    VMAX: float
    VMIN: float
    T2: float
    T3: float
    Dt: float = 0.0

    positive = ("R",)
    optional = ("T1", "T3")

    def torque(self, blocks: Blocks, speed: Signal, rest: float) -> Signal:
        """Return the mechanical torque."""
        order = blocks.set_point("reference", rest) - (speed - 1) / self.R
        valve = blocks.lag("valve", order, self.T1, (self.VMIN, self.VMAX))
        return blocks.lead_lag("turbine", valve, self.T2, self.T3) - self.Dt * (speed - 1)


@dataclass(frozen=True, kw_only=True)
class LeadLagStabiliser(Stabiliser):
    """A stabiliser on the per-unit speed: a gain, a washout, two lead-lags and a limit.

    Parameters
    ----------
    K, TW : float
        The gain and the washout ``s TW / (1 + s TW)``.
    T1, T2, T3, T4 : float
        The stages ``(1 + s T1) / (1 + s T2)`` and ``(1 + s T3) / (1 + s T4)``.
    VMIN, VMAX : float
        Limits of the output.
    """

    K: float
    TW: float
    T1: float
    T2: float
    T3: float
    T4: float
    VMIN: float
    VMAX: float

    positive = ("TW",)
    optional = ("T1", "T2", "T3", "T4")

    def signal(self, blocks: Blocks, voltage: Signal, speed: Signal) -> Signal:
        """Return what is added to the voltage reference."""
        output = blocks.washout("washout", self.K * (speed - 1), self.TW)
        output = blocks.lead_lag("first", output, self.T1, self.T2)
        output = blocks.lead_lag("second", output, self.T3, self.T4)
        return blocks.limit("output", output, self.VMIN, self.VMAX)
