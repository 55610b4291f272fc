"""Static exciters, which take their power from the machine's terminals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import casadi as ca

from ..blocks import Blocks, Signal, is_zero, with_state
from ..devices import Exciter
from .rectifier import rectified

# Keeps a magnitude differentiable at zero.
_TINY = 1e-14


@dataclass(frozen=True, kw_only=True)
class _Static(Exciter):
    TR: float
    VIMAX: float
    VIMIN: float
    TC: float
    TB: float
    KA: float
    TA: float
    VRMAX: float
    VRMIN: float
    KC: float

    positive = ("KA", "KM")
    optional = ("TR", "TC", "TB", "TC1", "TB1", "TA", "TM", "KF", "TF", "KLR")


@dataclass(frozen=True, kw_only=True)
class EXST1(_Static):
    """The IEEE type ST1 exciter of 1981.

    Parameters
    ----------
    TR : float
        The transducer's time constant.
    VIMAX, VIMIN : float
        Limits of the voltage error.
    TC, TB : float
        Lead and lag.
    KA, TA : float
        The regulator's gain and time constant.
    VRMAX, VRMIN, KC : float
        The output's limits are VRMAX and VRMIN times the voltage, less KC times the field current.
    KF, TF : float
        Rate feedback ``s KF / (1 + s TF)``.
    """

    KF: float
    TF: float

    #: Whether the output's limits are multiplied by the terminal voltage.
    bus_fed: ClassVar[bool] = True

    def field(
        self, blocks: Blocks, voltage: Signal, speed: Signal, signal: Signal, rest: float
    ) -> Signal:
        """Return the field voltage."""
        regulator = blocks.state("regulator", rest)
        reference = blocks.set_point("reference", voltage + rest / self.KA)
        error = reference + signal - blocks.lag("sensed", voltage, self.TR)
        error -= blocks.derivative("feedback", regulator, self.KF, self.TF)
        error = blocks.clip("error", error, self.VIMIN, self.VIMAX)
        error = blocks.lead_lag("lead_lag", error, self.TC, self.TB)
        blocks.follow("regulator", self.KA * error, with_state(self.TA))
        drop = self.KC * blocks.terminal.field_current
        supply = voltage if self.bus_fed else 1.0
        limits = supply * self.VRMIN - drop, supply * self.VRMAX - drop
        return blocks.clip("field", regulator, *limits)


@dataclass(frozen=True, kw_only=True)
class ESST1A(_Static):
    """A potential-source exciter: type ST1A of IEEE 421.5.

    Parameters
    ----------
    TR, VIMAX, VIMIN, TC, TB, KA, TA, KF, TF : float
        As for `EXST1`.
    TC1, TB1 : float
        A second lead and lag.
    VAMAX, VAMIN : float
        The regulator's non-windup limits.
    VRMAX, VRMIN, KC : float
        The output's limits are VRMIN and VRMAX times the voltage, the upper one less KC times the
        field current.
    KLR, ILR : float
        The gain of the field current's limiter, and the current at which it starts.
    VOS : int
        The stabiliser acts on the voltage error (1), or after the regulator (2).
    """

    KF: float
    TF: float
    VAMAX: float
    VAMIN: float
    TC1: float = 0.0
    TB1: float = 0.0
    KLR: float = 0.0
    ILR: float = 0.0
    VOS: int = 1

    flags: ClassVar = {"VOS": (1, 2)}

    def field(
        self, blocks: Blocks, voltage: Signal, speed: Signal, signal: Signal, rest: float
    ) -> Signal:
        """Return the field voltage."""
        current = blocks.terminal.field_current
        before, after = (signal, 0.0) if self.VOS == 1 else (0.0, signal)
        limiter = 0.0 if is_zero(self.KLR) else self.KLR * blocks.positive(current - self.ILR)
        regulator = blocks.state("regulator", rest + limiter)
        output = regulator + after - limiter

        reference = blocks.set_point("reference", voltage + regulator / self.KA)
        error = reference + before - blocks.lag("sensed", voltage, self.TR)
        error -= blocks.derivative("feedback", output, self.KF, self.TF)
        error = blocks.clip("error", error, self.VIMIN, self.VIMAX)
        error = blocks.lead_lag("lead_lag", error, self.TC, self.TB)
        error = blocks.lead_lag("second", error, self.TC1, self.TB1)
        blocks.follow("regulator", self.KA * error, with_state(self.TA), (self.VAMIN, self.VAMAX))
        limits = voltage * self.VRMIN, voltage * self.VRMAX - self.KC * current
        return blocks.clip("field", output, *limits)


@dataclass(frozen=True, kw_only=True)
class ESST3A(_Static):
    """A compound-source exciter with a loop around its field voltage: type ST3A of IEEE 421.5.

    Parameters
    ----------
    TR, VIMAX, VIMIN, TC, TB : float
        As for `EXST1`.
    KA, TA, VRMAX, VRMIN : float
        The outer regulator's gain, time constant and non-windup limits.
    KM, TM, VMMAX, VMMIN : float
        Those of the inner one.
    KG, VGMAX : float
        The gain and the upper limit of the field voltage's feedback.
    KP, THETAP, KI, XL : float
        The source is ``|K V + j (KI + K XL) I|``, where K is KP at THETAP degrees.
    KC, VBMAX : float
        The rectifier's loading factor and its highest output.
    """

    KM: float
    TM: float
    VMMAX: float
    VMMIN: float
    KG: float
    VGMAX: float
    KP: float
    KI: float
    XL: float
    VBMAX: float
    THETAP: float = 0.0

    def field(
        self, blocks: Blocks, voltage: Signal, speed: Signal, signal: Signal, rest: float
    ) -> Signal:
        """Return the field voltage."""
        supply = rectified(self._source(blocks), self.KC * blocks.terminal.field_current)
        supply -= blocks.positive(supply - self.VBMAX)
        inner = blocks.state("inner", rest / supply)
        output = supply * inner
        feedback = self.KG * output
        feedback -= blocks.positive(feedback - self.VGMAX)

        reference = blocks.set_point("reference", voltage + (inner / self.KM + feedback) / self.KA)
        error = reference + signal - blocks.lag("sensed", voltage, self.TR)
        error = blocks.clip("error", error, self.VIMIN, self.VIMAX)
        error = blocks.lead_lag("lead_lag", error, self.TC, self.TB)
        outer = blocks.lag("regulator", self.KA * error, self.TA, (self.VRMIN, self.VRMAX))
        limits = self.VMMIN, self.VMMAX
        blocks.follow("inner", self.KM * (outer - feedback), with_state(self.TM), limits)
        return output

    def _source(self, blocks: Blocks) -> Signal:
        v, i = blocks.terminal.phasor(), blocks.terminal.current
        real, imag = v.real - self.XL * i.imag, v.imag + self.XL * i.real
        angle = self.THETAP * (math.pi / 180)
        cos, sin = self.KP * ca.cos(angle), self.KP * ca.sin(angle)
        real, imag = cos * real - sin * imag, sin * real + cos * imag
        return ca.sqrt((real - self.KI * i.imag) ** 2 + (imag + self.KI * i.real) ** 2 + _TINY)
