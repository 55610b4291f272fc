"""The records of a RAW file, each read by the table of its revision."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from .raw_format import KEYWORDS, THRESHOLDS, Section, layout, sections
from .raw_outline import Line, Outline, fields_of, padded
from .schema import Role, Row
from .text import label, number

_QUOTES = ("'", '"')
# The fields of a full branch record from BP on: then MET, LEN and four owners with their shares.
_WITH_BYPASS = 11


class Substation(NamedTuple):
    """The records of one substation."""

    nodes: list[Row]
    switches: list[Row]
    terminals: list[Row]


class Records:
    """The `rows` of each used section, the `substations`, and the system-wide `thresholds`.

    Sections that are not simulated, and lines that belong to none, are counted in `unsupported`.
    """

    def __init__(self, outline: Outline, unsupported: Counter[str]) -> None:
        self._outline, self._unsupported = outline, unsupported
        self.rows: dict[str, list[Row]] = defaultdict(list)
        self.substations: list[Substation] = []
        self.thresholds = self._system_wide(outline.sections.get("SYSTEM-WIDE", []))
        rest = outline.rest
        for section in sections(outline.revision):
            lines = outline.sections.get(section.name, [])
            if section.role is Role.UNSUPPORTED:
                unsupported[section.why] += _in_service(section, lines)
            elif section.width and (wide := _wider(section.width, lines)):
                what = f"record too long for {section.name} data, from line {wide[0]}"
                unsupported[what] += len(wide)
            elif section.name == "SUBSTATION":
                rest = self._substations(rest)
            elif section.role is Role.USED and section.name != "SYSTEM-WIDE":
                self.rows[section.name] = list(self._read(section.name, lines))
        if stray := [line for group in rest for line in group]:
            unsupported[f"data after the last section, from line {stray[0][0]}"] += len(stray)

    def _read(self, name: str, lines: Sequence[Line]) -> Iterator[Row]:
        place, remaining = self._outline.place, iter(lines)
        revision = _as_written(name, self._outline.revision, lines)
        for first in remaining:
            three = name == "TRANSFORMER" and number(padded(first[1], 3)[2])
            table = layout("THREE-WINDING TRANSFORMER" if three else name, revision)
            row, record = Row(name, place(first[0])), [first, *islice(remaining, len(table) - 1)]
            if len(record) < len(table):
                raise row.error(f"the record has {len(record)} of its {len(table)} lines; add them")
            for fields, (count, text) in zip(table, record, strict=True):
                texts = fields_of(text)
                if any(quote in texts for quote in _QUOTES):
                    raise row.error("a quote is not closed; close it", place(count))
                row.read(fields, texts, place(count))
            # Without its name a branch would take its status for a shunt, with every type right.
            if name == "BRANCH" and revision >= 34 and _is_bare_number(padded(first[1], 7)[6]):
                raise row.error(f"revision {revision} has a quoted NAME after B; add one, or ''")
            yield row

    def _system_wide(self, lines: Sequence[Line]) -> Row:
        given, place = dict[str, str](), ""
        for count, text in lines:
            keyword = label(padded(text, 1)[0])
            if keyword not in KEYWORDS:
                self._unsupported[f"system-wide record {keyword}"] += 1
            elif keyword == "GENERAL":
                place = self._outline.place(count)
                given |= re.findall(r"(\w+)\s*=\s*([^\s,]+)", text.split("/")[0].upper())
        texts = [given.get(field.name, "") for field in THRESHOLDS]
        return Row("SYSTEM-WIDE", place).read(THRESHOLDS, texts)

    def _substations(self, groups: list[list[Line]]) -> list[list[Line]]:
        """Read the substations, of three groups each, and return the groups that follow them."""
        start = 0
        while groups[start:] and groups[start]:
            (first, *nodes), *others = groups[start : start + 3]
            (station,) = self._read("SUBSTATION", [first])
            if len(others) < 2:
                raise station.error("end its nodes, switching devices and terminals each with a 0")
            self.rows["SUBSTATION"].append(station)
            names = "SUBSTATION NODE", "SUBSTATION SWITCHING DEVICE", "SUBSTATION TERMINAL"
            parts = [list(self._read(*it)) for it in zip(names, [nodes, *others], strict=True)]
            for name, rows in zip(names, parts, strict=True):
                self.rows[name] += rows
            self.substations.append(Substation(*parts))
            start += 3
        return groups[start:]


def _is_bare_number(field: str) -> bool:
    return not field.startswith(_QUOTES) and number(field) is not None


def _wider(width: int, lines: Sequence[Line]) -> list[int]:
    """Return the lines with more than `width` numbers. A name may be several bare words."""
    return [count for count, text in lines if sum(map(_is_bare_number, fields_of(text))) > width]


def _as_written(section: str, revision: int, lines: Sequence[Line]) -> int:
    """Return the revision whose layout a section has, where writers differ from their header."""
    if section == "SWITCHED SHUNT" and revision <= 31:
        # The place of the quoted RMIDNT tells these layouts apart.
        rows = [padded(text, 9) for _, text in lines]
        for position, other in ((5, 29), (6, 30), (8, 32)):
            if any(row[position].startswith(_QUOTES) for row in rows):
                return other
    if section == "BRANCH" and revision == 36:
        # BP is mostly 0, is followed by the metered end, and makes the count of fields odd.
        tails = [fields_of(text)[24:] for _, text in lines]
        shows = any(tail[:1] == ["0"] or (len(tail) > 1 and len(tail) % 2) for tail in tails)
        fits = all(it[1] in ("", "1", "2") or len(it) == _WITH_BYPASS for it in tails if it[1:])
        return 36 if shows and fits else 35
    return revision


def _in_service(section: Section, lines: Sequence[Line]) -> int:
    """Count the equipment of an unsupported section that is switched on."""
    rows = [padded(text, 5) for _, text in lines]
    if section.status is None:  # records of any length, each of which starts with a name
        return sum(number(row[0]) is None for row in rows) or min(len(rows), 1)
    count = start = 0
    while start < len(rows):
        count += number(rows[start][section.status]) != 0
        if section.name == "MULTI-TERMINAL DC":  # a line for each converter, bus and link
            start += sum(max(int(number(field) or 0), 0) for field in rows[start][1:4])
        start += section.lines
    return count
