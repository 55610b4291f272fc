"""The description of a grid. Powers and impedances are per unit on the grid's base."""

from __future__ import annotations

import cmath
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from numbers import Complex
from typing import Any

from .devices import (
    Converter,
    ConverterController,
    Exciter,
    Governor,
    LoadModel,
    Machine,
    PlantController,
    Stabiliser,
)
from .loads import ImpedanceLoad


def _check_finite(owner: str, **values: complex | None) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, Complex) and cmath.isfinite(value)):
            raise ValueError(f"{owner}: {name} is {value!r}; it must be a finite number")


def _ordered(owner: str, limits: Any) -> tuple[float, float]:
    try:
        least, most = map(float, limits)
    except (TypeError, ValueError):
        least = most = math.nan
    if not (least <= most and least < math.inf and most > -math.inf):
        raise ValueError(f"{owner}: q_limits is {limits!r}; it must be (least, most)")
    return least, most


def _name(kind: str, bus: int, unit: str) -> str:
    return f"{kind}{bus}" if unit == "1" else f"{kind}{bus}_{unit}"


@dataclass(frozen=True)
class Branch:
    """A line or a transformer: a pi section behind an ideal transformer at `from_bus`.

    Parameters
    ----------
    from_bus, to_bus : int
        Bus numbers.
    r, x, b : float
        Series resistance and reactance, and total charging susceptance.
    tap, shift : float
        The turns ratio, and the phase shift in degrees.
    circuit : str
        Tells parallel branches apart.
    from_shunt, to_shunt : complex
        Further admittances to ground at the ends of the pi section; they trip with it.
    """

    from_bus: int
    to_bus: int
    r: float
    x: float
    b: float = 0.0
    _: KW_ONLY
    tap: float = 1.0
    shift: float = 0.0
    circuit: str = "1"
    from_shunt: complex = 0j
    to_shunt: complex = 0j

    def __post_init__(self) -> None:
        name = f"branch {self.from_bus}-{self.to_bus}"
        _check_finite(name, r=self.r, x=self.x, b=self.b, tap=self.tap, shift=self.shift)
        if self.r == 0 and self.x == 0:
            raise ValueError(f"{name} has no impedance; give it a small reactance such as 1e-5")
        if self.tap <= 0:
            raise ValueError(f"{name}: tap is {self.tap}; it must be positive (1 for a line)")
        if self.from_bus == self.to_bus:
            raise ValueError(f"{name} joins a bus to itself; correct its bus numbers")


@dataclass(frozen=True)
class Generator:
    """A generating unit: its schedule in the power flow, and its devices.

    Parameters
    ----------
    bus : int
        Bus number.
    p : float
        Active power. The generators at the slack bus depart from it to balance the grid.
    voltage : float or None
        The voltage that it holds, or None to hold `q` instead.
    q : float
        Reactive power. Generators that hold the same bus's voltage share what is needed beyond
        their `q` in proportion to their bases.
    q_share : float, optional
        Its weight in that sharing, in place of its base as a multiple of the grid's.
    q_limits : (float, float), optional
        The least and the most reactive power. Where its voltage would take more, the power flow
        holds it at that limit instead, unless it is at the slack bus.
    regulated_bus : int, optional
        The bus whose voltage the power flow holds, where that is not `bus`.
    base_mva : float, optional
        The base of its devices' constants. Default: the grid's.
    id : str
        Tells the generators of one bus apart.
    machine, exciter, governor, stabiliser : optional
        Its devices. A simulation needs the machine, or else a converter. Without an exciter the
        field voltage is constant, and without a governor the torque.
    converter, controller, plant : optional
        The devices of an inverter. Without a controller its commands for current are constant,
        and without a plant controller its orders for power.
    """

    bus: int
    p: float = 0.0
    voltage: float | None = 1.0
    _: KW_ONLY
    q: float = 0.0
    regulated_bus: int | None = None
    base_mva: float | None = None
    id: str = "1"
    machine: Machine | None = None
    exciter: Exciter | None = None
    governor: Governor | None = None
    stabiliser: Stabiliser | None = None
    q_limits: tuple[float, float] | None = None
    converter: Converter | None = None
    controller: ConverterController | None = None
    plant: PlantController | None = None
    q_share: float | None = None

    def __post_init__(self) -> None:
        positive = {"voltage": self.voltage, "base_mva": self.base_mva, "q_share": self.q_share}
        _check_finite(self.name, p=self.p, q=self.q, **positive)
        for name, value in positive.items():
            if value is not None and value <= 0:
                raise ValueError(f"{self.name}: {name} is {value}; it must be positive")
        if self.q_limits is not None:
            object.__setattr__(self, "q_limits", _ordered(self.name, self.q_limits))
        for slot, kind in SLOTS.items():
            if not isinstance(getattr(self, slot), kind | None):
                raise ValueError(f"{self.name}: {slot} must be an instance of {kind.__name__}")
        if self.stabiliser and not self.exciter:
            raise ValueError(f"{self.name} has a stabiliser but no exciter for it to act on")
        if self.exciter and self.machine and not self.machine.has_field:
            raise ValueError(f"{self.name}: a classical machine has no field; remove the exciter")
        if self.governor and self.machine and self.machine.H == 0:
            raise ValueError(f"{self.name} is an infinite bus (H = 0); remove the governor")
        if self.converter and (self.machine or self.exciter or self.governor):
            raise ValueError(f"{self.name} has a converter and a machine's devices; keep either")
        if self.controller and not (self.converter and self.converter.controlled):
            raise ValueError(f"{self.name} has a controller but no converter for it to act on")
        if self.plant and not self.controller:
            raise ValueError(f"{self.name} has a plant controller but no controller to act on")

    @property
    def name(self) -> str:
        """``gen7`` at bus 7, or ``gen7_2`` if its id is 2."""
        return _name("gen", self.bus, self.id)


#: The fields of `Generator` that hold devices.
SLOTS: dict[str, type] = {
    "machine": Machine,
    "exciter": Exciter,
    "governor": Governor,
    "stabiliser": Stabiliser,
    "converter": Converter,
    "controller": ConverterController,
    "plant": PlantController,
}


@dataclass(frozen=True)
class Load:
    """A load: its demand in the power flow, and its model in a simulation.

    Parameters
    ----------
    bus : int
        Bus number.
    p, q : float
        The demand at a voltage of 1.
    model : LoadModel
        How it responds to a disturbance. Default: as an impedance.
    id : str
        Tells the loads of one bus apart.
    current, admittance : complex
        The parts of p + jq that the power flow scales with the voltage and with its square.
    """

    bus: int
    p: float
    q: float = 0.0
    _: KW_ONLY
    model: LoadModel = field(default_factory=ImpedanceLoad)
    id: str = "1"
    current: complex = 0j
    admittance: complex = 0j

    def __post_init__(self) -> None:
        _check_finite(self.name, p=self.p, q=self.q)
        if not isinstance(self.model, LoadModel):
            raise ValueError(f"{self.name}: model must be an instance of LoadModel")

    @property
    def name(self) -> str:
        """``load7`` at bus 7, or ``load7_2`` if its id is 2."""
        return _name("load", self.bus, self.id)


@dataclass(frozen=True, kw_only=True, repr=False)
class Grid:
    """A connected, balanced AC grid. Change one with `dataclasses.replace`.

    Parameters
    ----------
    branches : sequence of Branch
        The buses are those that the branches join.
    generators : sequence of Generator
    slack : int
        The bus whose generators balance the power flow.
    loads : sequence of Load
    shunts : mapping of int to complex
        Admittance to ground by bus; a capacitor's imaginary part is positive.
    base_mva, frequency : float
        The power base, and the frequency in Hz.
    voltages : mapping of int to complex
        Where the power flow starts, by bus. Default: flat.
    notes : sequence of str
        What a reader left out or changed. They reach every result.
    torque_from_power : bool
        Whether a turbine gives a power, which is divided by the speed, as in PSS/E. Otherwise, and
        for a classical machine, it gives a torque.
    widen_limits : bool
        Whether a device's limit that the operating point is beyond is moved out, with a note.
        Otherwise that is an error.
    source : str
        Which files it was read from, and how.
    """

    branches: Sequence[Branch]
    generators: Sequence[Generator]
    slack: int
    loads: Sequence[Load] = ()
    shunts: Mapping[int, complex] = field(default_factory=dict)
    base_mva: float = 100.0
    frequency: float = 60.0
    voltages: Mapping[int, complex] = field(default_factory=dict)
    notes: Sequence[str] = ()
    torque_from_power: bool = False
    widen_limits: bool = False
    source: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        for name in ("branches", "generators", "loads", "notes"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        if not (self.base_mva > 0 and self.frequency > 0):
            raise ValueError("base_mva and frequency must be positive")
        units: list[Generator | Load] = [*self.generators, *self.loads]
        for name, count in Counter(unit.name for unit in units).items():
            if count > 1:
                raise ValueError(f"{count} units are called {name}; give each its own id")
        used = {unit.bus for unit in units} | set(self.shunts)
        used |= {unit.regulated_bus for unit in self.generators if unit.regulated_bus is not None}
        if not any(unit.bus == self.slack for unit in self.generators):
            raise ValueError(f"the slack bus {self.slack} has no generator; choose one that has")
        if all(unit.voltage is None for unit in self.generators):
            raise ValueError("no generator holds a voltage; give the slack generator one")
        apart = (used | set(self.buses)) - spanning_tree(self.branches, self.slack).keys()
        if apart or not self.branches:
            raise ValueError(
                f"no branches join bus {min(apart, default=self.slack)} to the rest of the grid; "
                "connect it or leave it out"
            )

    @cached_property
    def buses(self) -> tuple[int, ...]:
        """The bus numbers, in rising order."""
        return tuple(sorted({bus for b in self.branches for bus in (b.from_bus, b.to_bus)}))

    @cached_property
    def _known(self) -> dict[Any, Any]:
        """What has been worked out for this grid at some cost, by its key."""
        return {}

    def __repr__(self) -> str:
        return (
            f"<Grid: {len(self.buses)} buses, {len(self.branches)} branches, "
            f"{len(self.generators)} generators, {len(self.loads)} loads>"
        )


def spanning_tree(branches: Sequence[Branch], start: int) -> dict[int, int]:
    """Map each bus that `branches` join to `start` to the earlier bus it is reached from."""
    neighbours: dict[int, list[int]] = {}
    for branch in branches:
        neighbours.setdefault(branch.from_bus, []).append(branch.to_bus)
        neighbours.setdefault(branch.to_bus, []).append(branch.from_bus)
    parents, queue = {start: start}, [start]
    for parent in queue:
        for bus in neighbours.get(parent, ()):
            if bus not in parents:
                parents[bus] = parent
                queue.append(bus)
    return parents
