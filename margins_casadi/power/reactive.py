"""Which generators a power flow holds at a reactive limit, in place of their voltage."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from .grid import Generator, Grid
from .network import leaders, reactive_weight, regulated

# A limit, or a voltage setting, counts as passed by this much, per unit.
_PASSED = 1e-6
# A unit that has left a limit this often stays at it, so that the switching ends.
_MOST_RELEASES = 3


class Switching:
    """The units of a grid that are `held`, each at its lower limit (0) or its upper one (1)."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self.held = grid, dict[str, int]()
        self._settings = {bus: unit.voltage for bus, unit in leaders(grid).items()}
        self._releases: Counter[str] = Counter()

    @property
    def grid(self) -> Grid:
        """The grid in which the held units have a fixed reactive power."""
        if not self.held:
            return self._grid
        return replace(self._grid, generators=list(map(self._scheduled, self._grid.generators)))

    def _scheduled(self, unit: Generator) -> Generator:
        if unit.name in self.held and unit.q_limits is not None:
            return replace(unit, voltage=None, q=unit.q_limits[self.held[unit.name]])
        if unit.voltage is None:
            return unit
        # The bus keeps its setting, even if the unit that gave it is held.
        return replace(unit, voltage=self._settings[regulated(unit)])

    def update(self, voltages: Mapping[int, complex], generation: Mapping[str, complex]) -> bool:
        """Hold the units that pass a limit, or else free those that pull back; say if any did."""
        # The slack has no limits, as in PSS/E: some unit must balance the grid.
        units = [it for it in self._grid.generators if it.voltage and it.bus != self._grid.slack]
        passing = {
            unit.name: side
            for unit in units
            if unit.name not in self.held
            and (side := passed(unit, generation[unit.name].imag)) is not None
        }
        if passing:
            self.held |= passing
            return True
        free = [
            unit.name
            for unit in units
            if unit.name in self.held
            and self._releases[unit.name] < _MOST_RELEASES
            and self._pulls_back(unit, voltages, generation)
        ]
        self._releases.update(free)
        self.held = {name: side for name, side in self.held.items() if name not in free}
        return bool(free)

    def _pulls_back(
        self, unit: Generator, voltages: Mapping[int, complex], generation: Mapping[str, complex]
    ) -> bool:
        """Say whether a held unit would leave its limit, for its voltage or for its share."""
        grid, bus, side = self._grid, regulated(unit), self.held[unit.name]
        other = leaders(self.grid).get(bus)
        if other is None:
            outwards = (self._settings[bus] or 0.0) - abs(voltages[bus])
        else:
            share = (generation[other.name].imag - other.q) / reactive_weight(grid, other)
            outwards = unit.q + share * reactive_weight(grid, unit) - generation[unit.name].imag
        return (outwards if side else -outwards) < -_PASSED


def passed(unit: Generator, q: float) -> int | None:
    """Return which of a unit's limits a reactive power is beyond, if either."""
    if unit.q_limits is None or unit.q_limits[0] - _PASSED <= q <= unit.q_limits[1] + _PASSED:
        return None
    return int(q > unit.q_limits[1])
