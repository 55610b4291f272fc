"""The outline of a RAW file: its header, its revision, and the lines of each section."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from . import raw_format
from .schema import Row
from .text import number, split_fields

Line = tuple[int, str]  # the number in the file, and the text

_END_OF_SECTION = re.compile(r"""\s*(['"]?)0\1[\s,]*(/.*|END\b.*)?""", re.I)
_NAME = re.compile(r"'((?:[^']|'')*)'")
_TITLES = 2


def fields_of(text: str) -> list[str]:
    """Return the fields of a RAW line. Unlike in a DYR record, a comma may end an empty first."""
    if "''" in text:  # within a name, that is an apostrophe
        text = _NAME.sub(lambda name: "'" + name[1].replace("''", "`") + "'", text)
    return ([""] if text.lstrip().startswith(",") else []) + split_fields(text)[0]


def padded(text: str, count: int) -> list[str]:
    """Return the fields of a RAW line, with empty ones up to `count`."""
    fields = fields_of(text)
    return fields + [""] * (count - len(fields))


class Outline:
    """A RAW file, whose sections are told apart by their position.

    Attributes
    ----------
    header, revision
        The first record, and the revision that it states or that the records show.
    sections
        The lines of each section before the substations.
    rest
        The remaining groups of lines, each of which was ended by a 0.
    notes
        What was assumed.
    """

    def __init__(self, path: Path, texts: Sequence[str]) -> None:
        self.path, self.notes = path, list[str]()
        lines = [it for it in enumerate(texts, start=1) if not it[1].lstrip().startswith("@!")]
        while lines and not split_fields(lines[0][1])[0]:
            del lines[0]
        count, header = lines[0] if lines else (1, "nothing")
        self.header = self._header(count, header)
        body = self._body(lines[1:])
        groups = _groups(body)
        if after := body[sum(map(len, groups)) :]:
            self.notes.append(f"Q ends the data, so nothing from line {after[0][0]} on is read")
        self.revision = self._revision(count, header, groups)
        self.sections = self._named(groups, lines[-1][0])
        self.rest = [group[:-1] for group in groups[len(self.sections) :]]

    def place(self, count: int) -> str:
        """Name a line of the file."""
        return f"{self.path}, line {count}"

    def _error(self, count: int, message: str) -> ValueError:
        return ValueError(f"{self.place(count)}: {message}")

    def _header(self, count: int, text: str) -> Row:
        change, base = padded(text, 2)[:2]
        if number(change or "0") not in (0, 1) or not (number(base or "100") or 0) > 0:
            raise self._error(
                count,
                "this is neither a PSS/E RAW header (0, base MVA, revision, ...) nor a "
                "MATPOWER case",
            )
        header = Row("header", self.place(count)).read(raw_format.HEADER, fields_of(text))
        if header["IC"]:
            self.notes.append(
                "the header marks changes to another case (IC = 1); read as a whole one"
            )
        return header

    def _body(self, lines: list[Line]) -> list[Line]:
        """Return the lines of data. A title that is spelled like the first bus is a bus too."""
        data = [line for line in lines[_TITLES:] if line[1].strip(" \t,")[:1] not in ("", "/")]
        titles = lines[:_TITLES]
        while titles and data and _is_like(titles[-1][1], data[0][1]):
            data.insert(0, titles.pop())
        if len(titles) < len(lines[:_TITLES]):
            self.notes.append(f"a title line is missing; line {data[0][0]} is read as a bus")
        return data

    def _revision(self, count: int, header: str, groups: list[list[Line]]) -> int:
        stated: int | None = self.header["REV"]
        if not stated:
            stated = _guess(header, [group[:-1] for group in groups])
            if stated is None:
                raise self._error(count, "the header gives no revision; add it after the base MVA")
            self.notes.append(f"the header gives no revision; read as revision {stated}")
        if stated not in raw_format.REVISIONS:
            raise self._error(
                count, f"the header gives revision {stated}; save the case as one of 29 to 36"
            )
        return stated

    def _named(self, groups: list[list[Line]], last: int) -> dict[str, list[Line]]:
        """Return the records of each section that has one group of lines."""
        found: dict[str, list[Line]] = {}
        for section in raw_format.sections(self.revision):
            if len(found) == len(groups) or section.name == "SUBSTATION":
                break
            *records, (count, end) = groups[len(found)]
            name, stated = section.name, _stated_section(end)
            starts_with_bus = records and number(padded(records[0][1], 1)[0]) is not None
            if section.optional and (starts_with_bus or stated not in (None, name)):
                continue
            if stated not in (None, name):
                raise self._error(
                    count,
                    f"this ends the {stated} data, where revision {self.revision} has the {name} "
                    "data. Every section, even an empty one, ends with one line that holds 0",
                )
            if not end and "SWITCHED SHUNT" not in found:
                raise self._error(
                    last,
                    f"the file ends in its {name} data. If it is complete, end it with a line "
                    "that holds only Q",
                )
            found[name] = records
        return found


def _groups(lines: list[Line]) -> list[list[Line]]:
    """Split the data into sections, each with the line that ends it: "" for the file's end."""
    groups: list[list[Line]] = [[]]
    for line in lines:
        groups[-1].append(line)
        if line[1].split("/")[0].strip(" \t,").upper() == "Q":
            return groups
        if _END_OF_SECTION.fullmatch(line[1]):
            groups.append([])
    groups[-1].append((0, ""))
    return groups


def _stated_section(end: str) -> str | None:
    """Return the section that an end's comment names, if it is one that some revision has."""
    stated = re.search(r"END OF (.*?) DATA", end.upper())
    return stated[1] if stated and any(stated[1] == it.name for it in raw_format.SECTIONS) else None


def _is_like(title: str, bus: str) -> bool:
    """Say whether a line starts as a bus's record does: with numbers and a name in its places."""
    own, other = fields_of(title)[:4], fields_of(bus)[:4]
    kinds = [[field[:1] in "'\"" or number(field) is None for field in it] for it in (own, other)]
    return len(own) == 4 and own[0].isdecimal() and int(own[0]) > 0 and kinds[0] == kinds[1]


def _guess(header: str, groups: Sequence[Sequence[Line]]) -> int | None:
    """Return the revision of a file that states none, as those before 31 need not."""
    if comment := re.search(r"/\s*PSS\S*E[- ](\d\d)\b", header):
        return int(comment[1])
    buses = [padded(text, 12) for _, text in groups[0]]
    if all(row[1] in ("1", "2", "3", "4") and row[9][:1] in "'\"" for row in buses):
        return 23
    # Until revision 30 a bus has whole numbers where it later has its voltage and a limit.
    if not all(row[7].isdecimal() and row[10].isdecimal() and not row[11] for row in buses):
        return None
    # Until revision 26 a branch has a ratio and a shift before its status.
    branches = [padded(text, 16) for group in groups[3:4] for _, text in group]
    as_30, as_26 = (any(number(row[k]) == 1 for row in branches) for k in (13, 15))
    return 26 if as_26 and not as_30 else 30
