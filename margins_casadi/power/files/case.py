"""A power flow case, in the terms that RAW and MATPOWER files share."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from ..grid import Branch, Generator, Load
from .schema import Row

#: The reactance that stands for a branch without impedance.
JUMPER = 1e-5


class BusType(IntEnum):
    """The codes of both formats."""

    LOAD = 1
    GENERATOR = 2
    SWING = 3
    ISOLATED = 4


@dataclass
class Case:
    """The equipment in service, per unit on `base_mva`, in all islands.

    `frequency` is None if the file states none. `sources` has the source impedance of every
    generator by (bus, id), those out of service too. `stars` are the buses that were added for
    three-winding transformers.
    """

    base_mva: float
    frequency: float | None
    notes: list[str] = field(default_factory=list)
    types: dict[int, BusType] = field(default_factory=dict)
    voltages: dict[int, complex] = field(default_factory=dict)
    stars: set[int] = field(default_factory=set)
    branches: list[Branch] = field(default_factory=list)
    shunts: dict[int, complex] = field(default_factory=dict)
    loads: list[Load] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    sources: dict[tuple[int, str], complex | None] = field(default_factory=dict)
    jumpers: int = 0

    def add_bus(self, row: Row, bus: int, code: int, magnitude: float, degrees: float) -> None:
        """Add the bus of a record."""
        if bus <= 0 or bus in self.types:
            raise row.error(f"bus {bus} needs a positive number of its own; renumber it")
        self.types[bus] = BusType(code)
        self.voltages[bus] = cmath.rect(magnitude, math.radians(degrees))

    def energised(self, row: Row, *buses: int) -> bool:
        """Say whether none of the buses that a record names is isolated."""
        for bus in buses:
            if bus not in self.types:
                raise row.error(f"unknown bus {bus}; correct it, or add it to the buses")
        return all(self.types[bus] is not BusType.ISOLATED for bus in buses)

    def add_shunt(self, bus: int, mw: float, mvar: float) -> None:
        """Add an admittance to ground, given as its power at a voltage of 1."""
        if mw or mvar:
            self.shunts[bus] = self.shunts.get(bus, 0j) + complex(mw, mvar) / self.base_mva

    def add_branch(self, row: Row, first: int, second: int, z: complex, **more: Any) -> Branch:
        """Add a branch of a record, and return it."""
        if abs(z) < 1e-12:
            self.jumpers += 1
            z = 1j * JUMPER
        with located(row):
            self.branches.append(Branch(first, second, z.real, z.imag, **more))
        return self.branches[-1]

    def q_limits(self, bus: int, least: float, most: float) -> tuple[float, float]:
        """Return reactive limits in Mvar as per-unit ones, in order."""
        if least > most:
            self.notes.append(f"the reactive limits at bus {bus} were reversed, and are swapped")
        return min(least, most) / self.base_mva, max(least, most) / self.base_mva


@contextmanager
def located(row: Row) -> Iterator[None]:
    """Give a record's place to the error of a part that is made from it."""
    try:
        yield
    except ValueError as error:
        raise row.error(str(error)) from None
