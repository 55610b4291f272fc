"""Synchronous machines. Stator transients and the speed's effect on the stator are neglected."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca

from .blocks import Blocks, Signal, is_zero
from .devices import Machine, Stator, saturation, saturation_curve


def _stator(ed: Signal, eq: Signal, ra: Signal, xd: Signal, xq: Signal) -> tuple[Signal, Signal]:
    """Solve ed = ra id - xq iq and eq = ra iq + xd id, the drops across the stator."""
    if is_zero(ra):
        return eq / xd, -ed / xq
    determinant = ra * ra + xd * xq
    return (ra * ed + xq * eq) / determinant, (ra * eq - xd * ed) / determinant


@dataclass(frozen=True, kw_only=True)
class Classical(Machine):
    """A constant voltage behind the transient reactance (PSS/E's GENCLS).

    Parameters
    ----------
    H, D, Ra : float
        As for `Machine`.
    Xd1 : float
        Transient reactance.
    """

    Xd1: float

    positive = ("Xd1",)
    has_field = False

    def q_axis(self, voltage: complex, current: complex) -> complex:
        """Return a phasor along the q axis."""
        return voltage + complex(self.Ra, self.Xd1) * current

    def steady_field(self, rest: Stator) -> float:
        """Return the field voltage at rest."""
        return rest.vq + self.Ra * rest.iq + self.Xd1 * rest.id

    def currents(
        self, blocks: Blocks, vd: Signal, vq: Signal, field: Signal, rest: Stator
    ) -> tuple[Signal, Signal]:
        """Return the stator currents (id, iq)."""
        return _stator(-vd, field - vq, self.Ra, self.Xd1, self.Xd1)


@dataclass(frozen=True, kw_only=True)
class TwoAxis(Machine):
    """A field winding and one damper winding on the q axis, without saturation.

    Parameters
    ----------
    H, D, Ra : float
        As for `Machine`.
    Xd, Xq, Xd1, Xq1 : float
        Synchronous and transient reactances.
    Td01, Tq01 : float
        Open-circuit transient time constants. ``Tq01=0`` gives the one-axis model.
    """

    Xd: float
    Xq: float
    Xd1: float
    Xq1: float
    Td01: float
    Tq01: float

    positive = ("Xd", "Xq", "Xd1", "Xq1", "Td01")
    optional = ("H", "Tq01")

    def q_axis(self, voltage: complex, current: complex) -> complex:
        """Return a phasor along the q axis."""
        return voltage + complex(self.Ra, self.Xq) * current

    def steady_field(self, rest: Stator) -> float:
        """Return the field voltage at rest."""
        return rest.vq + self.Ra * rest.iq + self.Xd * rest.id

    def currents(
        self, blocks: Blocks, vd: Signal, vq: Signal, field: Signal, rest: Stator
    ) -> tuple[Signal, Signal]:
        """Return the stator currents (id, iq)."""
        eq = blocks.state("eq1", rest.vq + self.Ra * rest.iq + self.Xd1 * rest.id)
        if is_zero(self.Tq01):
            i_d, i_q = _stator(-vd, eq - vq, self.Ra, self.Xd1, self.Xq)
        else:
            ed = blocks.state("ed1", (self.Xq - self.Xq1) * rest.iq)
            i_d, i_q = _stator(ed - vd, eq - vq, self.Ra, self.Xd1, self.Xq1)
            blocks.rate("ed1", ((self.Xq - self.Xq1) * i_q - ed) / self.Tq01)
        blocks.rate("eq1", (field - eq - (self.Xd - self.Xd1) * i_d) / self.Td01)
        return i_d, i_q


@dataclass(frozen=True, kw_only=True)
class GENROU(Machine):
    """A round rotor with four windings and quadratic saturation.

    Parameters
    ----------
    H, D, Ra : float
        As for `Machine`.
    Xd, Xq, Xd1, Xq1, Xd2, Xl : float
        Synchronous, transient, subtransient (both axes) and leakage reactances.
    Td01, Td02, Tq01, Tq02 : float
        Open-circuit transient and subtransient time constants.
    S10, S12 : float
        Saturation factors at a flux of 1.0 and 1.2.
    """

    Xd: float
    Xq: float
    Xd1: float
    Xq1: float
    Xd2: float
    Xl: float
    Td01: float
    Td02: float
    Tq01: float
    Tq02: float
    S10: float = 0.0
    S12: float = 0.0

    positive = ("Xd", "Xq", "Xd1", "Xq1", "Xd2", "Td01", "Td02", "Tq01", "Tq02")
    fixed = ("S10", "S12")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.Xl >= min(self.Xd, self.Xd1, self.Xq1):
            raise ValueError(f"GENROU: Xl is {self.Xl}; it must be below Xd, Xd1 and Xq1")
        self._saturation(1.0, 0.0)

    def _saturation(self, flux_d: Signal, flux_q: Signal) -> tuple[Signal, Signal]:
        """Return the saturation factors of the d and q axes."""
        curve = saturation_curve(1.0, self.S10, 1.2, self.S12)
        if curve[1] == 0:
            return 0.0, 0.0
        flux = ca.hypot(flux_d, flux_q)
        factor = saturation(flux, curve) / flux
        return factor, factor * (self.Xq - self.Xl) / (self.Xd - self.Xl)

    def _steady_flux(self, rest: Stator) -> tuple[Signal, Signal]:
        return (
            rest.vq + self.Ra * rest.iq + self.Xd2 * rest.id,
            rest.vd + self.Ra * rest.id - self.Xd2 * rest.iq,
        )

    def q_axis(self, voltage: complex, current: complex) -> complex:
        """Return a phasor along the q axis."""
        flux = voltage + complex(self.Ra, self.Xd2) * current
        _, factor = self._saturation(math.hypot(flux.real, flux.imag), 0.0)
        return flux * (1 + float(factor)) + 1j * (self.Xq - self.Xd2) * current

    def steady_field(self, rest: Stator) -> float:
        """Return the field voltage at rest."""
        flux_d, flux_q = self._steady_flux(rest)
        factor, _ = self._saturation(flux_d, flux_q)
        return float((1 + factor) * flux_d + (self.Xd - self.Xd2) * rest.id)

    def currents(
        self, blocks: Blocks, vd: Signal, vq: Signal, field: Signal, rest: Stator
    ) -> tuple[Signal, Signal]:
        """Return the stator currents (id, iq)."""
        rest_d, rest_q = self._steady_flux(rest)
        eq = blocks.state("eq1", rest_d + (self.Xd1 - self.Xd2) * rest.id)
        ed = blocks.state("ed1", rest_q - (self.Xq1 - self.Xd2) * rest.iq)
        damper_d = blocks.state("damper_d", rest_d - (self.Xd2 - self.Xl) * rest.id)
        damper_q = blocks.state("damper_q", rest_q + (self.Xd2 - self.Xl) * rest.iq)

        span_d, span_q = self.Xd1 - self.Xl, self.Xq1 - self.Xl
        share_d, share_q = (self.Xd1 - self.Xd2) / span_d, (self.Xq1 - self.Xd2) / span_q
        gap_d, gap_q = eq - damper_d, ed - damper_q
        flux_d, flux_q = eq - share_d * gap_d, ed - share_q * gap_q
        i_d, i_q = _stator(flux_q - vd, flux_d - vq, self.Ra, self.Xd2, self.Xd2)
        factor_d, factor_q = self._saturation(flux_d, flux_q)

        drive_d, drive_q = gap_d - span_d * i_d, gap_q + span_q * i_q
        reaction_d = (self.Xd - self.Xd1) * (i_d + share_d / span_d * drive_d)
        reaction_q = (self.Xq - self.Xq1) * (i_q - share_q / span_q * drive_q)
        blocks.rate("eq1", (field - eq - reaction_d - factor_d * flux_d) / self.Td01)
        blocks.rate("ed1", (reaction_q - ed - factor_q * flux_q) / self.Tq01)
        blocks.rate("damper_d", drive_d / self.Td02)
        blocks.rate("damper_q", drive_q / self.Tq02)
        return i_d, i_q
