"""From a power flow case to the parts of a Grid: its main island, with one slack."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from ..grid import Generator, Load, spanning_tree
from ..network import regulated
from .case import JUMPER, BusType, Case

MAX_BUSES = 10_000


class Tables:
    """The equipment of a case that is joined to its slack.

    What lies in other islands is counted in `unsupported`; `notes` tell what was changed.
    """

    def __init__(self, case: Case, unsupported: Counter[str]) -> None:
        size = sum(kind is not BusType.ISOLATED for kind in case.types.values()) - len(case.stars)
        if size > MAX_BUSES:
            raise ValueError(
                f"{size} buses are more than the limit of {MAX_BUSES}; reduce the grid first"
            )
        self._case = case
        self.base_mva, self.sources, self.notes = case.base_mva, case.sources, list(case.notes)
        self.slack = self._slack()
        self._main = main = spanning_tree(case.branches, self.slack).keys()
        units: list[Generator | Load] = [*case.generators, *case.loads]
        apart = {unit.bus for unit in units} - main
        unsupported["bus with load or generation in another island"] += len(apart)
        self.branches = [branch for branch in case.branches if branch.from_bus in main]
        self.shunts = {bus: value for bus, value in case.shunts.items() if bus in main}
        self.voltages = {bus: value for bus, value in case.voltages.items() if bus in main}
        self.loads = [load for load in case.loads if load.bus in main]
        self.generators = [self._generator(it) for it in case.generators if it.bus in main]
        self._note_settings()
        if case.jumpers:
            self.notes.append(f"branches without impedance given {JUMPER:g} pu: {case.jumpers}")

    def _slack(self) -> int:
        """Return the slack bus of the largest island that has one."""
        case = self._case
        running = {unit.bus for unit in case.generators}
        slacks = [bus for bus, it in case.types.items() if it is BusType.SWING and bus in running]
        if not slacks:
            raise ValueError("no slack bus (type 3) has a generator in service; mark one")
        slack = max(slacks, key=lambda bus: len(spanning_tree(case.branches, bus)))
        if len(slacks) > 1:
            self.notes.append(f"of {len(slacks)} slack buses, bus {slack} alone is the slack")
        return slack

    def _generator(self, unit: Generator) -> Generator:
        if regulated(unit) not in self._main:
            self.notes.append(
                f"{unit.name} holds its own voltage, as its IREG is in another island"
            )
            unit = replace(unit, regulated_bus=None)
        if self._case.types[unit.bus] is BusType.SWING and unit.bus != self.slack:
            # Every swing bus holds its voltage, although only one is our slack.
            unit = replace(unit, q_limits=None)
        return unit

    def _note_settings(self) -> None:
        settings = {(regulated(it), it.voltage) for it in self.generators if it.voltage}
        counts = Counter(bus for bus, _ in settings)
        if buses := ", ".join(str(bus) for bus in sorted(counts) if counts[bus] > 1):
            self.notes.append(
                f"generators differ in VS, and the first one's holds, for bus {buses}"
            )
