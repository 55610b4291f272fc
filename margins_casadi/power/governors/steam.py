"""Steam turbines and their governors."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import casadi as ca

from ..blocks import Blocks, Limits, Signal, is_zero
from ..devices import Governor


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
class IEESGO(Governor):
    """The IEEE standard governor of 1973, with three turbine stages.

    Parameters
    ----------
    K1, T1, T2, T3 : float
        The governor ``K1 (1 + s T2) / ((1 + s T1) (1 + s T3))``.
    PMAX, PMIN : float
        Limits of the valve.
    T4, T5, T6 : float
        The lags of the steam chest, the reheater and the crossover.
    K2, K3 : float
        The shares of the steam that pass on from the first and the second stage.
    """

    T1: float
    T2: float
    T3: float
    T4: float
    T5: float
    T6: float
    K1: float
    K2: float
    K3: float
    PMAX: float
    PMIN: float

    optional = ("T1", "T2", "T3", "T4", "T5", "T6")

    def torque(self, blocks: Blocks, speed: Signal, rest: float) -> Signal:
        """Return the mechanical torque."""
        droop = blocks.lag("sensed", self.K1 * (speed - 1), self.T1)
        droop = blocks.lead_lag("lead_lag", droop, self.T2, self.T3)
        order = blocks.set_point("reference", rest) - droop
        high = blocks.lag("chest", blocks.clip("valve", order, self.PMIN, self.PMAX), self.T4)
        middle = blocks.lag("reheater", self.K2 * high, self.T5)
        low = blocks.lag("crossover", self.K3 * middle, self.T6)
        return (1 - self.K2) * high + (1 - self.K3) * middle + low


@dataclass(frozen=True, kw_only=True)
class IEEEG1(Governor):
    """A steam turbine with up to four stages on one shaft.

    Parameters
    ----------
    K, T1, T2 : float
        The governor ``K (1 + s T2) / (1 + s T1)``.
    T3, UO, UC, PMAX, PMIN : float
        The valve's time constant, its fastest opening and closing (negative), and its limits.
    T4, T5, T6, T7 : float
        The lags of the stages.
    K1, K3, K5, K7 : float
        Their shares of the power.
    """

    K: float
    T1: float
    T2: float
    T3: float
    UO: float
    UC: float
    PMAX: float
    PMIN: float
    T4: float
    K1: float
    T5: float = 0.0
    K3: float = 0.0
    T6: float = 0.0
    K5: float = 0.0
    T7: float = 0.0
    K7: float = 0.0

    positive = ("T3",)
    optional = ("T1", "T2", "T4", "T5", "T6", "T7", "K1", "K3", "K5", "K7", "DB1")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.K1 + self.K3 + self.K5 + self.K7:
            raise ValueError(
                f"{type(self).__name__}: K1, K3, K5 and K7 are all 0; give one a share"
            )

    def torque(self, blocks: Blocks, speed: Signal, rest: float) -> Signal:
        """Return the mechanical torque."""
        steam = rest / (self.K1 + self.K3 + self.K5 + self.K7)
        valve = self._valve(blocks, speed - 1, steam, (self.PMIN, self.PMAX))
        return self._turbine(blocks, valve)

    def _valve(self, blocks: Blocks, slip: Signal, rest: Signal, limits: Limits) -> Signal:
        valve = blocks.state("valve", rest)
        droop = blocks.lead_lag("lead_lag", self.K * slip, self.T2, self.T1)
        error = blocks.set_point("reference", rest) - droop - valve
        blocks.integrate("valve", blocks.clip("rate", error / self.T3, self.UC, self.UO), *limits)
        return valve

    def _turbine(self, blocks: Blocks, steam: Signal) -> Signal:
        stages = [(self.T4, self.K1), (self.T5, self.K3), (self.T6, self.K5), (self.T7, self.K7)]
        while is_zero(stages[-1][1]):
            stages.pop()
        power = 0.0
        for number, (time, share) in enumerate(stages, start=1):
            steam = blocks.lag(f"stage{number}", steam, time)
            power += share * steam
        return power


@dataclass(frozen=True, kw_only=True)
class WSIEG1(IEEEG1):
    """`IEEEG1` with a dead band and a curved valve.

    Parameters
    ----------
    K, T1, T2, T3, UO, UC, PMAX, PMIN, T4, K1, T5, K3, T6, K5, T7, K7 : float
        As for `IEEEG1`.
    DB1 : float
        Half the width of the dead band on the speed.
    GV1, PGV1, ..., GV5, PGV5 : float
        The steam at five positions of the valve, extrapolated linearly beyond the last.
        With all zero, the two are equal.
    IBLOCK : int
        A limit of zero stands for the valve's position at rest: PMIN (1), PMAX (2), or both (3).
    """

    DB1: float = 0.0
    GV1: float = 0.0
    PGV1: float = 0.0
    GV2: float = 0.0
    PGV2: float = 0.0
    GV3: float = 0.0
    PGV3: float = 0.0
    GV4: float = 0.0
    PGV4: float = 0.0
    GV5: float = 0.0
    PGV5: float = 0.0
    IBLOCK: int = 0

    fixed = tuple(f"{kind}{k}" for k in range(1, 6) for kind in ("GV", "PGV"))
    flags: ClassVar = {"IBLOCK": (0, 1, 2, 3)}

    def __post_init__(self) -> None:
        super().__post_init__()
        curve = self._curve()
        if len(curve) == 1 or any(a >= c or b >= d for (a, b), (c, d) in pairwise(curve)):
            raise ValueError("WSIEG1: the points (GV, PGV) do not rise; correct them")

    def _curve(self) -> list[tuple[float, float]]:
        """Return the points that are given, from the origin on."""
        points = [(getattr(self, f"GV{k}"), getattr(self, f"PGV{k}")) for k in range(1, 6)]
        points = [point for point in dict.fromkeys(points) if any(point)]
        return [(0.0, 0.0), *points] if points and all(points[0]) else points

    def torque(self, blocks: Blocks, speed: Signal, rest: float) -> Signal:
        """Return the mechanical torque."""
        curve, start = self._curve(), rest / (self.K1 + self.K3 + self.K5 + self.K7)
        if curve:
            start = _extrapolated(blocks, start, [(steam, position) for position, steam in curve])
        lower, upper = self.PMIN, self.PMAX
        blocked = [is_zero(lower) and self.IBLOCK in (1, 3), is_zero(upper) and self.IBLOCK >= 2]
        slip = blocks.dead_band("dead_band", speed - 1, -self.DB1, self.DB1)
        if any(blocked):
            stop = blocks.set_point("stop", start)
            lower, upper = stop if blocked[0] else lower, stop if blocked[1] else upper
        valve = self._valve(blocks, slip, start, (lower, upper))
        if any(blocked):
            blocks.hold(valve - stop)
        return self._turbine(blocks, _extrapolated(blocks, valve, curve) if curve else valve)


def _extrapolated(blocks: Blocks, signal: Signal, points: list[tuple[float, float]]) -> Signal:
    """Interpolate between `points`, and continue the first and the last segment beyond them."""
    first, last = ((y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in (points[:2], points[-2:]))
    below, above = ca.fmin(signal - points[0][0], 0.0), ca.fmax(signal - points[-1][0], 0.0)
    return blocks.table(signal, points) + first * below + last * above
