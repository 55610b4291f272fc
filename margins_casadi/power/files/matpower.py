"""From the tables of a MATPOWER file to a power flow case."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ..grid import Generator, Load
from .case import BusType, Case, located
from .matlab import Value, returned_fields
from .matpower_format import COLUMNS, INERT, UNSUPPORTED
from .schema import Role, Row
from .text import number

# The entries that say that a generator has no reactive limit.
_UNLIMITED = {("QMAX", "inf"), ("QMAX", "+inf"), ("QMIN", "-inf")}


def read_matpower(path: Path, lines: Sequence[str], unsupported: Counter[str]) -> Case:
    """Return a MATPOWER file's case."""
    fields = returned_fields(path, lines)
    if missing := [name for name in COLUMNS if name not in fields and name != "freq"]:
        raise ValueError(
            f"{path}: the case that it returns has no {', '.join(missing)}; "
            "write it out with MATPOWER's savecase"
        )
    case = Case(_scalar(fields, "baseMVA"), _scalar(fields, "freq") if "freq" in fields else None)
    _check_others(fields, case, unsupported)
    buses, gens, branches = (list(_rows(fields, name)) for name in ("bus", "gen", "branch"))
    unsupported.update(what for row in buses + gens + branches for what in row.unsupported)

    for row in buses:
        bus = row["BUS_I"]
        case.add_bus(row, bus, row["BUS_TYPE"], row["VM"], row["VA"])
        case.add_shunt(bus, row["GS"], row["BS"])
        if (row["PD"] or row["QD"]) and case.energised(row, bus):
            case.loads.append(Load(bus, row["PD"] / case.base_mva, row["QD"] / case.base_mva))
    parallel: Counter[frozenset[int]] = Counter()
    for row in branches:
        first, second = row["F_BUS"], row["T_BUS"]
        parallel[ends := frozenset((first, second))] += 1
        if case.energised(row, first, second) and row["BR_STATUS"]:
            z, circuit = complex(row["BR_R"], row["BR_X"]), str(parallel[ends])
            ratio = {"tap": row["TAP"] or 1.0, "shift": row["SHIFT"]}
            case.add_branch(row, first, second, z, b=row["BR_B"], circuit=circuit, **ratio)
    _add_generators(case, gens)
    return case


def _rows(fields: Mapping[str, Value], name: str) -> Iterator[Row]:
    columns = COLUMNS[name]
    needed = max(k for k, column in enumerate(columns, start=1) if column.role is Role.USED)
    for place, entries in fields[name].rows(name):
        row = Row(name, place)
        if len(entries) < needed:
            raise row.error(f"the row ends before {columns[needed - 1].name}; add the columns")
        for k, (column, entry) in enumerate(zip(columns, entries, strict=False)):
            # An inert entry is known to be a number, and may be Inf or NaN.
            if column.role is Role.INERT or (column.name, entry.lower()) in _UNLIMITED:
                entries[k] = ""
        yield row.read(columns, entries)


def _scalar(fields: Mapping[str, Value], name: str) -> float:
    rows = list(_rows(fields, name))
    if len(rows) != 1 or rows[0].unsupported or rows[0][name] <= 0:
        raise ValueError(f"{fields[name].place}: {name} must be one positive number; correct it")
    return float(rows[0][name])


def _check_others(fields: Mapping[str, Value], case: Case, unsupported: Counter[str]) -> None:
    """Count the equipment in tables that are not simulated, and note the unknown fields."""
    others = {name: it for name, it in fields.items() if name not in COLUMNS and not it.is_empty}
    if "version" in others and (others["version"].text or "").strip(" \t'\"") not in ("1", "2"):
        unsupported["mpc.version other than '1' or '2'"] += 1
    for name in others.keys() & UNSUPPORTED.keys():
        what, status = UNSUPPORTED[name]
        if status is None:
            unsupported[f"mpc.{name}: {what}"] += 1
            continue
        for _, entries in others[name].rows(name):
            unsupported[what] += status >= len(entries) or number(entries[status]) != 0
    if unknown := [name for name in others if name not in INERT and name not in UNSUPPORTED]:
        case.notes.append(
            f"fields that are not read, here or by MATPOWER's power flow: {', '.join(unknown)}"
        )


def _add_generators(case: Case, rows: list[Row]) -> None:
    counts: Counter[int] = Counter()
    for row in rows:
        bus = row["GEN_BUS"]
        counts[bus] += 1
        case.sources[bus, str(counts[bus])] = None
        if not (case.energised(row, bus) and row["GEN_STATUS"] > 0):
            continue
        least = -math.inf if row["QMIN"] is None else row["QMIN"]
        most = math.inf if row["QMAX"] is None else row["QMAX"]
        with located(row):
            unit = Generator(
                bus,
                row["PG"] / case.base_mva,
                None if case.types[bus] is BusType.LOAD else row["VG"],
                q=row["QG"] / case.base_mva,
                base_mva=row["MBASE"] or None,
                id=str(counts[bus]),
                q_limits=case.q_limits(bus, least, most),
            )
        case.generators.append(unit)
    # MATPOWER's runpf gives a bus the setting of its last generator.
    last = {unit.bus: unit.voltage for unit in case.generators}
    if differing := sorted({it.bus for it in case.generators if it.voltage != last[it.bus]}):
        buses = ", ".join(map(str, differing))
        case.notes.append(f"generators differ in Vg, and the last one's holds, at bus {buses}")
    case.generators = [replace(unit, voltage=last[unit.bus]) for unit in case.generators]
