"""From the records of a RAW file to a power flow case."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..grid import Load
from .case import Case
from .raw_format import THRESHOLDS
from .raw_generators import add_generators
from .raw_outline import Outline
from .raw_records import Records
from .schema import Row
from .substations import Terminal, check_substations
from .transformers import add_transformer

# The sections of equipment, each with its letter in a substation's terminals.
_KINDS = {
    **{"LOAD": "L", "FIXED SHUNT": "F", "GENERATOR": "M", "SWITCHED SHUNT": "S"},
    **dict.fromkeys(("BRANCH", "SYSTEM SWITCHING DEVICE", "TRANSFORMER"), "B"),
}


def read_raw(path: Path, texts: Sequence[str], unsupported: Counter[str], psse: bool) -> Case:
    """Return a RAW file's case. Unless it is read as `psse` does, limits hold no generator."""
    outline = Outline(path, texts)
    records, header = Records(outline, unsupported), outline.header
    rows = records.rows
    case = Case(header["SBASE"], _frequency([header, *rows["BUS"]], unsupported), outline.notes)
    for row in rows["BUS"]:
        case.add_bus(row, row["I"], row["IDE"], row["VM"], row["VA"])
    solved = len({row["VA"] for row in rows["BUS"] if case.energised(row, row["I"])}) > 1

    # From here on, the sections of equipment hold only what is in service.
    case.sources = {(it["I"], it["ID"]): complex(it["ZR"], it["ZX"]) for it in rows["GENERATOR"]}
    stars = {id(row): star for star, row in _stars(rows["TRANSFORMER"], case)}
    terminals = _keep_in_service(rows, case)
    unsupported.update(header.unsupported)
    unsupported.update(what for part in rows.values() for row in part for what in row.unsupported)
    check_substations(records.substations, terminals, case, unsupported)
    _check_thresholds(records, case, unsupported)

    _add_loads(case, rows)
    _add_shunts(case, rows, solved)
    for row in rows["BRANCH"] + rows["SYSTEM SWITCHING DEVICE"]:
        _add_line(case, row)
    base_kv = {row["I"]: row.get("BASKV", 0.0) for row in rows["BUS"]}
    for row in sorted(rows["TRANSFORMER"], key=lambda row: id(row) in stars):
        add_transformer(case, row, base_kv, stars.get(id(row)))
    add_generators(case, rows["GENERATOR"], unsupported, solved=solved, psse=psse)
    return case


def _frequency(rows: list[Row], unsupported: Counter[str]) -> float | None:
    """Return the first frequency that the header or a bus states."""
    stated = [row for row in rows if row.get("BASFRQ")]
    for row in stated:
        if row["BASFRQ"] < 0:
            raise row.error(f"BASFRQ is {row['BASFRQ']:g}; give the frequency in Hz")
        unsupported["BASFRQ: bus with a frequency of its own"] += (
            row["BASFRQ"] != stated[0]["BASFRQ"]
        )
    return stated[0]["BASFRQ"] if stated else None


def _stars(transformers: list[Row], case: Case) -> Iterator[tuple[int, Row]]:
    """Give each three-winding transformer a bus number, which no change of status moves."""
    return enumerate((row for row in transformers if row["K"]), max(case.types, default=0) + 1)


def _keep_in_service(rows: dict[str, list[Row]], case: Case) -> dict[Terminal, bool]:
    """Drop the equipment that is out of service, and say of each terminal whether it is in."""
    terminals: dict[Terminal, bool] = {}
    repeated = []
    for name, kind in _KINDS.items():
        kept = []
        for row in rows[name]:
            if kind == "B":  # a minus marks the metered end
                row |= {end: abs(row[end]) for end in "IJK" if end in row}
            buses = [row[end] for end in "IJK" if end in row and (end != "K" or row[end])]
            energised = sum(case.energised(row, bus) for bus in buses)
            on = bool(row.get("STAT", 1)) and energised >= min(len(buses), 2)
            unit = row.get("CKT") or row.get("ID", "1")
            own = [Terminal(bus, kind, frozenset(buses) - {bus}, unit) for bus in buses]
            if own[0] in terminals and (on or terminals[own[0]]):
                what = f"{name.lower()} at {'-'.join(map(str, buses))} with the id {unit}"
                if name in ("LOAD", "GENERATOR"):  # the DYR file could not tell them apart
                    raise row.error(f"this is a second {what}; give each its own")
                repeated.append(what)
            terminals |= {it: on or terminals.get(it, False) for it in own}
            kept += [row] * on
        rows[name] = kept
    if repeated:  # files converted from formats without ids repeat them for parallel circuits
        case.notes.append(f"a repeated id is read as further equipment: {'; '.join(repeated)}")
    return terminals


def _check_thresholds(records: Records, case: Case, unsupported: Counter[str]) -> None:
    """Count what a raised threshold makes PSS/E solve in another way."""
    given, usual = records.thresholds, {field.name: field.default for field in THRESHOLDS}
    unsupported["THRSHZ: line that it takes for one without impedance"] += sum(
        row["R"] == 0 and usual["THRSHZ"] < abs(row["X"]) <= given["THRSHZ"]
        for row in records.rows["BRANCH"]
    )
    unsupported["PQBRAK: load that it reduces at its saved voltage"] += sum(
        usual["PQBRAK"] <= abs(case.voltages[row["I"]]) < given["PQBRAK"]
        for row in records.rows["LOAD"]
    )


def _add_loads(case: Case, rows: dict[str, list[Row]]) -> None:
    base, netted = case.base_mva, 0
    for row in rows["BUS"]:
        if (row.get("PL") or row.get("QL")) and case.energised(row, row["I"]):
            case.loads.append(Load(row["I"], row["PL"] / base, row["QL"] / base))
    for row in rows["LOAD"]:
        # A positive YQ is a capacitor.
        current, admittance = complex(row["IP"], row["IQ"]), complex(row["YP"], -row["YQ"])
        generation = complex(row["DGENP"], row["DGENQ"]) if row.get("DGENM") else 0j
        netted += bool(generation)
        total = complex(row["PL"], row["QL"]) + current + admittance - generation
        total, current, admittance = total / base, current / base, admittance / base
        p, q = total.real, total.imag
        case.loads.append(
            Load(row["I"], p, q, id=row["ID"], current=current, admittance=admittance)
        )
    if netted:
        case.notes.append(f"loads whose distributed generation is netted with them: {netted}")


def _add_shunts(case: Case, rows: dict[str, list[Row]], solved: bool) -> None:
    for row in rows["BUS"] + rows["FIXED SHUNT"]:
        case.add_shunt(row["I"], row.get("GL", 0.0), row.get("BL", 0.0))
    for row in rows["SWITCHED SHUNT"]:
        case.add_shunt(row["I"], 0.0, row["BINIT"])
    if not solved and (free := sum(row["MODSW"] != 0 for row in rows["SWITCHED SHUNT"])):
        case.notes.append(f"switched shunts kept at BINIT, although the file is not solved: {free}")


def _add_line(case: Case, row: Row) -> None:
    """Add a line, a switching device, or a transformer of a revision before 27."""
    z, charging = complex(row.get("R", 0.0), row["X"]), row.get("B", 0.0)
    if row.get("BP"):
        case.notes.append(f"branch {row['I']}-{row['J']} is bypassed, and has no impedance")
        z, charging = 0j, 0.0
    tap = row.get("RATIO") or 1.0
    near, far = (complex(row.get(f"G{end}", 0.0), row.get(f"B{end}", 0.0)) for end in "IJ")
    # The file's shunt is at the bus, and ours is behind the tap.
    shunts = {"from_shunt": near * tap**2, "to_shunt": far}
    ratio = {"tap": tap, "shift": row.get("ANGLE", 0.0)}
    case.add_branch(row, row["I"], row["J"], z, b=charging, circuit=row["CKT"], **ratio, **shunts)
