"""Machine constants that can be simulated, but that no machine has."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise

from ..grid import Generator

# A constant that exceeds the next in its chain means a negative inductance, or windings or points
# of saturation in the wrong order. Xd2 is the subtransient reactance of both axes.
_RISING = (
    ("Xl", "Xd2", "Xd1", "Xd"),
    ("Xd2", "Xq1", "Xq"),
    ("Td02", "Td01"),
    ("Tq02", "Tq01"),
    ("S10", "S12"),
)
_NOT_NEGATIVE = ("Xl", "Ra", "D")


def unphysical_constants(generators: Iterable[Generator]) -> list[str]:
    """Return a note for each rule that some machines break, with their names."""
    names: dict[str, list[str]] = defaultdict(list)
    for unit in generators:
        for violation in _violations(unit.machine.constants() if unit.machine else {}):
            names[violation].append(unit.name)
    return [
        f"machine constants that cannot be physical are used as given; {violation} in "
        + ", ".join(units)
        for violation, units in names.items()
    ]


def _violations(constants: Mapping[str, float]) -> Iterator[str]:
    for chain in _RISING:
        present = [name for name in chain if name in constants]
        for lower, upper in pairwise(present):
            if constants[lower] > constants[upper]:
                yield f"{lower} exceeds {upper}"
    yield from (f"{name} is negative" for name in _NOT_NEGATIVE if constants.get(name, 0.0) < 0)
