"""Load models. Voltages are multiples of the operating point's, as are the admittances."""

from __future__ import annotations

from dataclasses import dataclass

from .blocks import Blocks, Signal, is_zero
from .devices import LoadModel


def _power_law(blocks: Blocks, voltage: Signal, exponent: Signal, floor: Signal) -> Signal:
    """Return the admittance that draws voltage ** exponent, held constant below `floor`."""
    if is_zero(exponent - 2):
        return 1.0
    return (blocks.maximum(voltage, floor) / blocks.maximum(1.0, floor)) ** (exponent - 2)


@dataclass(frozen=True)
class ImpedanceLoad(LoadModel):
    """The constant impedance that draws the scheduled power at the operating point."""

    def admittance(self, blocks: Blocks, voltage: Signal) -> tuple[Signal, Signal]:
        """Return the relative conductance and susceptance."""
        return 1.0, 1.0


@dataclass(frozen=True, kw_only=True)
class VoltageDependentLoad(LoadModel):
    """``P = P0 (V / V0) ** alpha`` and ``Q = Q0 (V / V0) ** beta``.

    Parameters
    ----------
    alpha, beta : float
        0 is constant power, 1 constant current and 2 constant impedance.
    floor : float
        Below this V / V0 the load is an impedance: no load draws its power from a short circuit.
    """

    alpha: float
    beta: float
    floor: float = 0.7

    positive = ("floor",)

    def admittance(self, blocks: Blocks, voltage: Signal) -> tuple[Signal, Signal]:
        """Return the relative conductance and susceptance."""
        return (
            _power_law(blocks, voltage, self.alpha, self.floor),
            _power_law(blocks, voltage, self.beta, self.floor),
        )


@dataclass(frozen=True, kw_only=True)
class RecoveringLoad(LoadModel):
    """A load that follows one power law at once, and recovers towards another.

    With v = V / V0, ``P = P0 x v ** alpha_t`` and ``Tp x' = v ** alpha_s - x v ** alpha_t``;
    the same holds for Q.

    Parameters
    ----------
    Tp, Tq : float
        Recovery times in seconds.
    alpha_s, beta_s : float
        The steady exponents of P and Q.
    alpha_t, beta_t : float
        Their transient exponents.
    floor : float
        Below this v both laws are those of an impedance.
    """

    Tp: float
    Tq: float
    alpha_s: float = 0.0
    beta_s: float = 0.0
    alpha_t: float = 2.0
    beta_t: float = 2.0
    floor: float = 0.7

    positive = ("Tp", "Tq", "floor")

    def admittance(self, blocks: Blocks, voltage: Signal) -> tuple[Signal, Signal]:
        """Return the relative conductance and susceptance."""

        def recover(name: str, time: Signal, steady: Signal, transient: Signal) -> Signal:
            now = blocks.state(name, 1.0) * _power_law(blocks, voltage, transient, self.floor)
            target = _power_law(blocks, voltage, steady, self.floor)
            blocks.rate(name, voltage**2 * (target - now) / time)
            return now

        return (
            recover("active", self.Tp, self.alpha_s, self.alpha_t),
            recover("reactive", self.Tq, self.beta_s, self.beta_t),
        )


@dataclass(frozen=True, kw_only=True)
class IEEL(LoadModel):
    """The IEEE load model: ``P = P0 (1 + a7 df) f(V) / f(V0)``.

    Here ``f(V) = a1 V ** n1 + a2 V ** n2 + a3 V ** n3`` with V per unit, and df is the deviation
    of the bus's frequency. Q has the same form.

    Parameters
    ----------
    a1, a2, a3, n1, n2, n3, a7 : float
        The parts of P at a voltage of 1, their exponents, and the gain on df.
    a4, a5, a6, n4, n5, n6, a8 : float
        Those of Q.
    floor : float
        Below this V / V0 the load is an impedance.
    """

    a1: float
    a2: float
    a3: float
    a4: float
    a5: float
    a6: float
    a7: float
    a8: float
    n1: float
    n2: float
    n3: float
    n4: float
    n5: float
    n6: float
    floor: float = 0.7

    positive = ("floor",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.a1 + self.a2 + self.a3 and self.a4 + self.a5 + self.a6):
            raise ValueError("IEEL: a1 to a3, or a4 to a6, add up to 0; make each sum 1")

    def admittance(self, blocks: Blocks, voltage: Signal) -> tuple[Signal, Signal]:
        """Return the relative conductance and susceptance."""
        rest = blocks.initial("rest_voltage", blocks.terminal.voltage())

        def mixed(*terms: tuple[Signal, Signal]) -> Signal:
            at_rest = [(a * rest**n, n) for a, n in terms]
            total = sum(a * _power_law(blocks, voltage, n, self.floor) for a, n in at_rest)
            return total / sum(a for a, _ in at_rest)

        active = mixed((self.a1, self.n1), (self.a2, self.n2), (self.a3, self.n3))
        reactive = mixed((self.a4, self.n4), (self.a5, self.n5), (self.a6, self.n6))
        if is_zero(self.a7) and is_zero(self.a8):
            return active, reactive
        deviation = blocks.terminal.frequency(blocks)
        return active * (1 + self.a7 * deviation), reactive * (1 + self.a8 * deviation)
