"""The generators of a RAW file: which voltage each holds, and within what reactive power."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import replace

from ..grid import Generator
from ..network import regulated
from .case import BusType, Case, located
from .schema import Row

# The values of WMOD: limits from the power factor, an output from it, and an infeed.
_PF_LIMITS, _PF_OUTPUT, _INFEED = 2, 3, 4
# A saved voltage is off its setting by this much, per unit; and an output is at its limit, in Mvar.
_OFF_SETTING, _AT_LIMIT = 1e-4, 1e-2


def add_generators(
    case: Case, rows: list[Row], unsupported: Counter[str], *, solved: bool, psse: bool
) -> None:
    """Add the generators in service. Unless read as `psse` does, each holds its voltage."""
    regulating = {row["I"] for row in rows if row["WMOD"] != _PF_OUTPUT}
    units, percents, limited = [], dict[str, float](), []
    targets: dict[int, int] = {}
    for row in rows:
        bus, swing = row["I"], case.types[row["I"]] is BusType.SWING
        if case.types[bus] is BusType.LOAD:
            unsupported["generator in service at a load bus (type 1)"] += 1
            continue
        unsupported["WMOD = 4: infeed machine"] += row["WMOD"] == _INFEED
        output, least, most = _reactive(row)
        target = _target(case, row)
        # Some unit must hold a swing bus's voltage.
        fixed = psse and row["WMOD"] == _PF_OUTPUT and (not swing or bus in regulating)
        if not fixed and targets.setdefault(bus, target) != target:
            # The reactive power of one bus cannot hold two voltages.
            unsupported[f"IREG: units at bus {bus} that regulate different buses"] += 1
            target = targets[bus]
        error = abs(case.voltages[target]) - row["VS"]
        pressed = abs(output - (most if error < 0 else least)) < _AT_LIMIT
        at_limit = psse and solved and not (swing or fixed) and pressed
        at_limit &= abs(error) > _OFF_SETTING
        with located(row):
            unit = Generator(
                bus,
                row["PG"] / case.base_mva,
                None if fixed or at_limit else row["VS"],
                q=output / case.base_mva,
                regulated_bus=None if target == bus else target,
                base_mva=row["MBASE"] or case.base_mva,
                id=row["ID"],
                q_limits=case.q_limits(bus, least, most),
            )
        units.append(unit)
        limited += [unit.name] * at_limit
        percents[unit.name] = row["RMPCT"]
    if limited:
        case.notes.append(f"held at a reactive limit, as in the file: {', '.join(limited)}")
    if lost := sorted({row["I"] for row in rows if _is_unknown(case, abs(row["IREG"]))}):
        buses = ", ".join(map(str, lost))
        case.notes.append(f"IREG is an unknown bus, so units hold their own voltage at bus {buses}")
    case.generators = _shared(units, percents, solved, unsupported)


def _reactive(row: Row) -> tuple[float, float, float]:
    """Return a unit's reactive power and its two limits, in Mvar."""
    if row["WMOD"] not in (_PF_LIMITS, _PF_OUTPUT):
        return row["QG"], row["QB"], row["QT"]
    factor = row["WPF"]
    if not 0 < abs(factor) <= 1:
        raise row.error(
            f"WPF is {factor:g}, and WMOD = {row['WMOD']} takes it for a power factor; "
            "give one between -1 and 1 that is not 0"
        )
    q = row["PG"] * math.sqrt(1 - factor**2) / factor
    return (q, q, q) if row["WMOD"] == _PF_OUTPUT else (row["QG"], -abs(q), abs(q))


def _is_unknown(case: Case, remote: int) -> bool:
    return remote != 0 and (remote not in case.types or remote in case.stars)


def _target(case: Case, row: Row) -> int:
    """Return the bus that a unit regulates: IREG if that is of type 1 or 2, or else its own."""
    bus: int = row["I"]
    remote: int = abs(row["IREG"])
    if _is_unknown(case, remote):
        return bus
    if remote not in (0, bus) and case.types[bus] is BusType.SWING:
        case.notes.append(f"IREG at the swing bus {bus} is not 0; it holds its own voltage")
        return bus
    return remote if case.types.get(remote) in (BusType.LOAD, BusType.GENERATOR) else bus


def _shared(
    units: list[Generator], percents: dict[str, float], solved: bool, unsupported: Counter[str]
) -> list[Generator]:
    """Let the plants that hold one bus share its reactive power by their RMPCT."""
    plants: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for unit in units:
        if unit.voltage is not None:
            plants[regulated(unit)][unit.bus] += unit.base_mva or 0.0

    def sharing(unit: Generator) -> Generator:
        bases = plants[regulated(unit)]
        if unit.voltage is None or len(bases) < 2:
            return unit
        if percents[unit.name] <= 0:
            unsupported["RMPCT: plant without a positive share of a bus's regulation"] += 1
            return unit
        share = percents[unit.name] / 100 * (unit.base_mva or 0.0) / bases[unit.bus]
        # A solved file has shared its reactive power already; another's QG means nothing.
        return replace(unit, q_share=share, q=unit.q if solved else 0.0)

    return list(map(sharing, units))
