"""Changing one field of a valid file changes the grid, or is refused, or the table says why not.

The records are written out in full from the formats' descriptions, not from the tables.
"""

import re
from dataclasses import replace

import numpy as np
import pytest

from margins_casadi import power
from margins_casadi.power.files import matpower_format, raw_format
from margins_casadi.power.files.schema import Role

OWNERS = "1,0.4,2,0.3,3,0.2,4,0.1"
# The sections after the transformers, up to the substations.
TAILS = {
    23: "AREA, TWO-TERMINAL DC, SWITCHED SHUNT, IMPEDANCE CORRECTION, {rest}",
    29: "AREA, TWO-TERMINAL DC, VSC DC LINE, SWITCHED SHUNT, IMPEDANCE CORRECTION, {rest}",
    31: "AREA, TWO-TERMINAL DC, VSC DC LINE, IMPEDANCE CORRECTION, {rest}, SWITCHED SHUNT",
}
REST = "MULTI-TERMINAL DC, MULTI-SECTION LINE, ZONE, INTER-AREA TRANSFER, OWNER, FACTS DEVICE"


def raw_sections(revision):
    """Return each section's records, each a list of lines."""

    def only(first, last, text):
        return text if first <= revision <= last else ""

    def since(first, text):
        return only(first, 99, text)

    def bus(number, kv, kind):
        if revision == 23:
            return f"{number},{kind},20,5,1,2,1,1.01,0,'B',{kv},1"
        if revision <= 30:
            return f"{number},'B',{kv},{kind},1,2,1,1,1.01,0,1"
        return f"{number},'B',{kv},{kind},1,1,1,1.01,0,1.1,0.9,1.2,0.8"

    def generator(number, remote, mode):
        return (
            f"{number},'1',40,5,90,-80,1.02,{remote},{since(35, '0,')}120,0.002,0.3,0,0,1,1,50,"
            f"99,0,{since(35, '0,')}{OWNERS},{mode},0.9{only(34, 34, ',0')}"
        ) + since(36, ",'','G'")

    ratings = ",".join(["100"] * (12 if revision >= 34 else 3))

    def branch(first, second):
        return (
            f"{first},{second},'1',0.01,0.1,0.02,{since(34, repr('L') + ',')}{ratings},"
            f"{only(23, 26, '1.02,3,')}0.01,0.02,0.03,0.04,1,{since(36, '0,')}{since(31, '1,')}"
            f"10,{OWNERS}"
        )

    def winding(kv):
        return (
            f"1.02,{kv},2,{ratings},1,2,{since(35, '0,')}1.1,0.9,1.1,0.9,33,0,0,0,0"
            f"{only(34, 34, ',0')}"
        )

    head = f"'T',3,2,2,9000,0.01,2,'T',1,{OWNERS},'YNd1',0"
    impedance = "0.002,0.1,80"
    steps = ",".join([f"{since(35, '1,')}2,10"] * 8)
    shunt = (
        f"2,{since(35, repr('1') + ',')}1,{since(32, '0,1,')}1.1,0.9,0,{since(35, '0,')}"
        f"{since(30, '100,')}{since(29, repr('') + ',')}15,{since(36, repr('S') + ',')}{steps}"
        f"{only(34, 34, ',0')}"
    )
    load = "2,'1',1,1,1,90,20,3,4,5,6,1,1,0" + since(34, ",7,2,1,'TYPE'") + since(36, ",'L'")
    rated = "'SET'" if revision == 36 else ratings

    sections = {
        "SYSTEM-WIDE": revision >= 34 and [],
        "BUS": [[bus(*it)] for it in ((1, 20, 3), (2, 230, 1), (3, 18, 2), (4, 15, 2))],
        "LOAD": revision >= 24 and [[load]],
        "FIXED SHUNT": revision >= 31 and [["2,'1',1,2,10" + since(36, ",'F'")]],
        "VOLTAGE DROOP CONTROL": revision >= 36 and [],
        "GENERATOR": [[generator(*it)] for it in ((1, 0, 0), (3, 2, 1), (4, 2, 2))],
        "SWITCHING DEVICE RATING SET": revision >= 36 and [],
        "BRANCH": [[branch(number, 2)] for number in (1, 3, 4)],
        "SYSTEM SWITCHING DEVICE": revision >= 34 and [[f"3,4,'@1',0.002,{rated},1,1,1,2,'S'"]],
        "TRANSFORMER ADJUSTMENT": revision <= 26 and [["3,2,'1',2,1.1,0.9,1.1,0.9,0.01,0,1,0,0"]],
        "TRANSFORMER": revision >= 29
        and [
            [f"1,2,0,{head}", impedance, winding(21), "0.98,220"],
            [f"2,3,4,{head}", f"{impedance}," * 3 + "1,0", *map(winding, (220, 19, 14))],
        ],
    }
    tail = TAILS[max(first for first in TAILS if first <= revision)].format(rest=REST)
    tail += since(32, ", GNE DEVICE, INDUCTION MACHINE")
    tail += since(36, ", LOAD TYPE, INTERFACE, INTERFACE ELEMENT")
    sections |= {name: [[shunt]] * (name == "SWITCHED SHUNT") for name in tail.split(", ")}
    if revision >= 34:
        rated = "'SET'" if revision == 36 else "0,0,0"
        sections |= {
            "SUBSTATION": [["1,'S',50,10,0.1"]],
            "SUBSTATION NODE": [["1,'BAR',3,1,1,0"], ["2,'BAY',3,1,1,0"]],
            "SUBSTATION SWITCHING DEVICE": [[f"1,2,'1','CB',2,1,1,0.0001,{rated}"]],
            "SUBSTATION TERMINAL": [["3,2,'3',2,4,'T'"]],
        }
    return {name: records for name, records in sections.items() if records is not False}


def raw_lines(revision, **more):
    """Return each line of a file, with the fields that the table gives it."""
    lines = [(f"0,100,{revision},0,1,50", raw_format.HEADER), ("title", ()), ("title", ())]
    for name, records in raw_sections(revision).items():
        for record in records:
            kind = "THREE-WINDING TRANSFORMER" if len(record) == 5 else name
            lines += zip(record, raw_format.layout(kind, revision), strict=True)
        lines += [(text, ()) for text in more.get(name, "").splitlines()]
        lines += [(f"0 / END OF {name} DATA", ())] * (name != "SUBSTATION")
    return [*lines, ("0", ()), ("Q", ())]


def matpower_lines():
    solved = ",0" * 4
    tables = {
        "baseMVA": ["100"],
        "freq": ["50"],
        "bus": [f"{k},{4 - k},20,5,1,2,1,1.01,-{k},230,1,1.1,0.9{solved}" for k in (1, 2, 3)],
        "gen": [f"{k},40,5,90,-80,1.02,120,1,99,0{',0' * 11}{solved}" for k in (1, 2)],
        "branch": [f"{k},3,0.01,0.1,0.02,9,9,9,1.02,3,1,-360,360{solved * 2}" for k in (1, 2)],
    }
    lines = [("function mpc = grid", ())]
    for name, rows in tables.items():
        columns = matpower_format.COLUMNS[name]
        lines += [(f"mpc.{name} = [", ()), *((row, columns) for row in rows), ("];", ())]
    return lines


@pytest.fixture
def read(tmp_path):
    """Give the grid of some lines, or the message with which they are refused."""
    (tmp_path / "grid.dyr").write_text("".join(f"{k} 'GENCLS' 1 4 0 /\n" for k in (1, 3, 4)))

    def read(lines, dynamics=False, **options):
        (tmp_path / "grid").write_text("\n".join(text for text, _ in lines))
        files = [tmp_path / "grid"] + [tmp_path / "grid.dyr"] * dynamics
        try:
            return power.read_grid(*files, **options)
        except ValueError as error:
            return str(error)

    return read


def other_values(field, text, rng):
    """Return other values for a field, in random order."""
    if field.kind is str:
        values = ["'X'"]
    elif field.choices:
        values = field.choices
    elif field.kind is int or field.name == "GEN_STATUS":
        values = [0, 1, 2, 3, 4, int(text) + 1]
    else:
        values = [float(text) * rng.uniform(1.01, 1.1) + rng.uniform(0.001, 0.002)]
    return [str(it) for it in rng.permutation(values) if str(it) != text]


def check_fields(read, lines, rng, known=()):
    """Change each field of the first record of each layout that is not `known`."""
    is_raw = "function" not in lines[0][0]
    valid = {with_dyr: read(lines, with_dyr) for with_dyr in {False, is_raw}}
    assert all(isinstance(grid, power.Grid) for grid in valid.values()), valid
    layouts = dict.fromkeys(tuple(fields) for _, fields in lines if fields)
    for fields in (it for it in layouts if it not in known):
        rows = [k for k, (_, own) in enumerate(lines) if tuple(own) == fields]
        # Only the simulator STEPS writes the last field of these records.
        written = [it for it in fields if it.name not in ("BASFRQ", "SOURCE") or rows == [0]]
        assert all(len(lines[k][0].split(",")) == len(written) for k in rows)

        def outcomes(position, field, rows=rows):
            with_dyr = field.name in ("ZR", "ZX")
            for k in rng.permutation(rows):
                texts = [*lines[k][0].split(","), "0"][: max(position, lines[k][0].count(",")) + 1]
                for value in other_values(field, texts[position], rng):
                    changed = ",".join([*texts[:position], value, *texts[position + 1 :]])
                    found = read([*lines[:k], (changed, ()), *lines[k + 1 :]], with_dyr)
                    yield None if found == valid[with_dyr] else found

        for position, field in enumerate(fields):
            found = outcomes(position, field)
            if field.role is Role.INERT:
                assert field.why and next(found) is None, field
            elif field.role is Role.UNSUPPORTED:
                assert f"not simulated: {field.name}: {field.why}" in next(found), field
            elif not field.why:
                assert next(found) is not None, field
            else:  # the file meets every condition, but those of names that occur only once
                assert any(found) or field.name in ("ID", "TYPE", "KEY1", "KEY2", "KEY3"), field


@pytest.mark.parametrize("revision", raw_format.REVISIONS)
def test_each_raw_field_counts_or_the_table_says_why_not(read, revision):
    earlier = [it for it in raw_format.REVISIONS if it < revision]
    known = {tuple(fields) for it in earlier for _, fields in raw_lines(it)}
    check_fields(read, raw_lines(revision), np.random.default_rng(revision), known)


def test_each_matpower_column_counts_or_the_table_says_why_not(read):
    check_fields(read, matpower_lines(), np.random.default_rng(0))


@pytest.mark.parametrize("revision", raw_format.REVISIONS)
def test_the_table_has_every_section(revision):
    names = [name for name in raw_sections(revision) if not name.startswith("SUBSTATION ")]
    assert [section.name for section in raw_format.sections(revision)] == names


CONVERTERS = "\n2,2,20,5,0,3.88,230\n3,2,20,5,0,3.88,230"
# A record of each unsupported section, with a place for its status.
EQUIPMENT = {
    "VOLTAGE DROOP CONTROL": "'D',{},2,0,-10,10",
    "TWO-TERMINAL DC": "'DC',{},7.85,100,525" + CONVERTERS,
    "VSC DC LINE": "'VSC',{},0.7,1,1" + CONVERTERS,
    "MULTI-TERMINAL DC": "'MT',2,2,1,{},2,400,0" + CONVERTERS + "\n1,2,1,1\n2,3,1,1\n1,2,'1',1,2",
    "FACTS DEVICE": "'F',2,0,{},0,0,1.0",
    "GNE DEVICE": "'G','MODEL',1,2,0,0,0\n{},1,2",
    "INDUCTION MACHINE": "2,'1',{},1,2,1,1,1,1,1,5",
}


@pytest.mark.parametrize("section", raw_format.sections(36), ids=lambda section: section.name)
def test_a_record_in_a_section_that_is_not_used(read, section):
    def with_record(text, **options):
        return read(raw_lines(36, **{section.name: text}), **options)

    valid = with_record("")
    if section.role is Role.INERT:
        assert section.why and with_record("'A',2,3") == valid
    elif section.role is Role.UNSUPPORTED:
        on, off = (EQUIPMENT[section.name].format(status) for status in (1, 0))
        assert f"not simulated: {section.why} (2)." in with_record(f"{on}\n{on}")
        skipped = with_record(on, skip_unsupported=True)
        assert skipped == replace(valid, notes=(f"skipped: {section.why} (1)", *valid.notes))
        assert with_record(off) == valid or section.name == "GNE DEVICE"
    else:
        assert isinstance(with_record("'A',2,3"), str)


@pytest.mark.parametrize("revision", [23, 30, 33, 35])
def test_a_field_or_a_section_that_the_table_lacks_is_refused(read, revision):
    lines = raw_lines(revision)
    for k in {tuple(fields): k for k, (_, fields) in enumerate(lines) if fields}.values():
        longer = [*lines[:k], (f"{lines[k][0]},0,0,7", ()), *lines[k + 1 :]]
        assert f"unknown field after {lines[k][1][-1].name}" in read(longer)
    more = [*lines[:-1], ("1,2,3", ()), ("0", ()), lines[-1]]
    assert f"data after the last section, from line {len(lines)}" in read(more)


def test_equipment_in_a_section_without_effect_is_refused(read):
    found = read(raw_lines(33, AREA=EQUIPMENT["TWO-TERMINAL DC"].format(1)))
    assert "record too long for AREA data" in found
    assert "for OWNER data" in read(raw_lines(33, OWNER="2,1,0,1,1.1,0.9,0,100,'',25"))
    assert read(raw_lines(33, ZONE="1, NORTH EAST 2")) == read(raw_lines(33))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("GENERAL, THRSHZ=0.0001, PQBRAK=0.7, BLOWUP=5.0", None),
        ("NEWTON, ITMXN=100, TOLN=0.1\nRATING, 1, 'RATE1', 'SET 1'", None),
        ("GENERAL, THRSHZ=0.2", r"THRSHZ: .*\(1\)"),
        ("GENERAL, PQBRAK=1.05", r"PQBRAK: .*\(1\)"),
        ("LOADSCALE, 1.1", "system-wide record LOADSCALE"),
    ],
)
def test_system_wide_records(read, record, message):
    def with_record(record):
        lines = raw_lines(35, **{"SYSTEM-WIDE": record})
        return read([(text.replace("1,2,'1',0.01", "1,2,'1',0"), ()) for text, _ in lines])

    found = with_record(record)
    assert re.search(message, found) if message else found.branches == with_record("").branches
