"""The transfer-function blocks from which devices are written."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import casadi as ca

#: A float while the operating point is worked out, a scalar ``casadi.SX`` afterwards.
Signal: TypeAlias = Any

# A limit that the operating point touches is moved out until it is this many widths away:
# a smoothed limit is approached but never reached, so there would be no equilibrium on it.
_CLEARANCE = 5.0


def is_zero(value: Signal) -> bool:
    """Whether `value` is the number 0, and not an expression in the parameters."""
    return not isinstance(value, ca.SX) and bool(value == 0)


def _clip(signal: Signal, lower: Signal, upper: Signal, width: float) -> Signal:
    below, above = ca.hypot(signal - lower, width), ca.hypot(signal - upper, width)
    # The same as (lower + upper + below - above) / 2, without its cancellation between wide limits.
    middle = 0.5 * (lower + upper)
    return middle + (upper - lower) * (signal - middle) / (below + above)


@dataclass
class Sheet:
    """What the devices of one grid have declared, by full name.

    It is filled twice: with numbers, which gives the operating point and checks it, and then,
    with `symbolic` set, with the symbols and equations.
    """

    width: float
    symbolic: bool = False
    starts: dict[str, float] = field(default_factory=dict)
    shifts: dict[str, tuple[float, float]] = field(default_factory=dict)
    states: dict[str, Signal] = field(default_factory=dict)
    rates: dict[str, Signal] = field(default_factory=dict)
    set_points: dict[str, Signal] = field(default_factory=dict)
    conditions: list[Signal] = field(default_factory=list)

    def for_symbols(self) -> Sheet:
        """Return an empty symbolic sheet that remembers this one's operating point."""
        return Sheet(self.width, symbolic=True, starts=self.starts, shifts=self.shifts)


class Blocks:
    """Declares one device's states and set points, and builds the usual control blocks.

    A device is given one of these; it never makes one. Its method runs twice, first on the
    floats of the operating point and then on CasADi symbols, so it must use arithmetic and
    CasADi's functions only, and must not branch on a signal. Names need only be unique
    within the device. A block whose time constant is zero has no state.
    """

    def __init__(self, sheet: Sheet, device: str) -> None:
        self._sheet = sheet
        self._device = device

    def state(self, name: str, start: Signal) -> Signal:
        """Declare a state that rests at `start`. Give its derivative with `rate`."""
        return self._declare(self._sheet.states, name, start)

    def rate(self, name: str, derivative: Signal) -> None:
        """Set the time derivative of the state `name`."""
        self._sheet.rates[f"{self._device}.{name}"] = derivative

    def set_point(self, name: str, start: Signal) -> Signal:
        """Declare a constant that is solved for with the operating point, near `start`.

        An exciter or a governor has one, which the power flow fixes. Every other set point
        needs its own `hold`.
        """
        return self._declare(self._sheet.set_points, name, start)

    def hold(self, residual: Signal) -> None:
        """Require that `residual` is zero at the operating point."""
        self._sheet.conditions.append(residual)

    def lag(
        self,
        name: str,
        signal: Signal,
        time: Signal,
        limits: tuple[Signal, Signal] | None = None,
    ) -> Signal:
        """``1 / (1 + s time)``, with non-windup `limits` (lower, upper) if they are given."""
        if is_zero(time):
            return signal if limits is None else self.limit(name, signal, *limits)
        state = self.state(name, signal)
        drive = signal - state
        if limits is not None:
            width = self._sheet.width
            lower, upper = self._limits(name, state, *limits, _CLEARANCE * width**2)
            if self._sheet.symbolic:
                # The state cannot approach a limit faster than with the time constant
                # width * time, so it stops there, and leaves as soon as the drive turns.
                drive = _clip(drive, (lower - state) / width, (upper - state) / width, width)
        self.rate(name, drive / time)
        return state

    def lead_lag(self, name: str, signal: Signal, lead: Signal, lag: Signal) -> Signal:
        """``(1 + s lead) / (1 + s lag)``."""
        if is_zero(lag):
            if not is_zero(lead):
                raise ValueError(
                    f"{self._device}.{name} has a lead time but no lag time; "
                    "give it a positive lag, or set both to zero"
                )
            return signal
        state = self.lag(name, signal, lag)
        return state + lead / lag * (signal - state)

    def washout(self, name: str, signal: Signal, time: Signal) -> Signal:
        """``s time / (1 + s time)``."""
        return signal - self.lag(name, signal, time)

    def limit(self, name: str, signal: Signal, lower: Signal, upper: Signal) -> Signal:
        """`signal` clipped to its limits, with the corners rounded over the limiter width."""
        width = self._sheet.width
        lower, upper = self._limits(name, signal, lower, upper, _CLEARANCE * width)
        return _clip(signal, lower, upper, width) if self._sheet.symbolic else signal

    def maximum(self, first: Signal, second: Signal) -> Signal:
        """Return the larger of two signals, with the corner rounded over the limiter width."""
        return 0.5 * (first + second + ca.hypot(first - second, self._sheet.width))

    def _declare(self, table: dict[str, Signal], name: str, start: Signal) -> Signal:
        sheet, name = self._sheet, f"{self._device}.{name}"
        if name in sheet.states or name in sheet.set_points:
            raise ValueError(f"{name} is declared twice; give each block its own name")
        if not sheet.symbolic:
            table[name] = sheet.starts[name] = float(start)
        elif name in sheet.starts:
            table[name] = ca.SX.sym(name)
        else:
            raise ValueError(
                f"{name} does not exist while its time constant is zero, so that constant "
                "cannot vary; give it a positive nominal value"
            )
        return table[name]

    def _limits(
        self, name: str, value: Signal, lower: Signal, upper: Signal, clearance: float
    ) -> tuple[Signal, Signal]:
        sheet, name = self._sheet, f"{self._device}.{name}"
        if not sheet.symbolic:
            if lower > upper or not lower - sheet.width <= value <= upper + sheet.width:
                raise ValueError(
                    f"{name} must rest at {value:.4g} to hold the power flow, outside its limits "
                    f"[{lower:.4g}, {upper:.4g}]; widen them or change the dispatch"
                )
            sheet.shifts[name] = (
                min(0.0, value - clearance - lower),
                max(0.0, value + clearance - upper),
            )
        down, up = sheet.shifts[name]
        return lower + down, upper + up
