"""The value that a MATLAB function of plain assignments returns. No code is run."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

# A quote straight after a value transposes it; any other starts a string.
_STRING = r"""(?<![\w)\]}.'"])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_COMMENT = re.compile(rf"({_STRING})|(\.\.\.).*|[%#].*")
_MARK = re.compile(rf"{_STRING}|[\[\](){{}};,\n]")
_DIGITS = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_CONSTANTS = ("Inf", "inf", "NaN", "nan", "pi", "true", "false")
_NUMBER = re.compile(rf"[-+]?(?:{_DIGITS}|Inf|inf|NaN|nan)", re.ASCII)
# Literals and operators call nothing, so a statement made of them changes only its target.
_LITERAL = re.compile(rf"{_STRING}|{_DIGITS}|\b(?:{'|'.join(_CONSTANTS)})\b", re.ASCII)
_OPERATORS = re.compile(r"[-+*/^.:'\s\[\](){};,]*")
_ASSIGNMENT = re.compile(
    r"([A-Za-z]\w*)(?:\s*\.\s*([A-Za-z]\w*))?((?:\.\w+)*)\s*([({][^=]*)?=(.+)", re.ASCII | re.S
)
_FUNCTION = re.compile(r"function\s*\[?\s*(\w+)\s*\]?\s*=\s*[\w.-]+\s*(\([^)]*\))?")
_ENDS = ("end", "endfunction")
# Takes the place of the line end after "...", so that lines can still be counted.
_CONTINUED = "\v"
_CURE = "MATLAB code is not run; write the case out with MATPOWER's savecase"


@dataclass(frozen=True)
class Value:
    """What the last assignment, at a `line`, gave a field. `text` is None if it set only a part."""

    path: Path
    line: int
    text: str | None

    @property
    def place(self) -> str:
        """The file and the line."""
        return f"{self.path}, line {self.line}"

    @property
    def is_empty(self) -> bool:
        """Whether it is certain that it holds nothing."""
        return self.text is not None and not re.search(r"[^\s\[\]{};,'\"]", self.text)

    def rows(self, name: str) -> list[tuple[str, list[str]]]:
        """Return the place and the entries of each row of a matrix of plain numbers."""
        if self.text is None:
            raise ValueError(f"{self.place}: this changes a part of {name}, and {_CURE}")
        matrix = re.fullmatch(r"(\s*)\[(.*)\]\s*", self.text, re.S)
        body = matrix[1] + matrix[2] if matrix else self.text
        rows: list[tuple[str, list[str]]] = []
        count = self.line
        for line in body.split("\n"):
            for row in line.split(";"):
                place = f"{self.path}, line {count}"
                count += row.count(_CONTINUED)
                if not (row := row.strip().removesuffix(",").strip()):
                    continue
                entries = re.split(r"\s*,\s*|\s+", row) if matrix else [row]
                if odd := [it for it in entries if not _NUMBER.fullmatch(it)]:
                    raise ValueError(f"{place}: {odd[0]!r} in {name} is no number, and {_CURE}")
                if rows and len(entries) != len(rows[0][1]):
                    raise ValueError(
                        f"{place}: this row of {name} has {len(entries)} entries, and the first "
                        f"has {len(rows[0][1])}; make them equal"
                    )
                rows.append((place, entries))
            count += 1
        return rows


def returned_fields(path: Path, lines: Sequence[str]) -> dict[str, Value]:
    """Return the fields of the struct that a file's function returns, or of a script's ``mpc``."""
    fields: dict[str, Value] = {}
    struct, in_function, ended = "mpc", False, False
    statements = _statements(path, _uncommented(path, lines))
    for index, (count, text) in enumerate(statements):
        if index == 0 and (head := _FUNCTION.fullmatch(text)):
            struct, in_function = head[1], True
        elif text == "return" and not ended:
            break
        elif index and re.match(r"function\b", text):
            # No statement that is read calls it. But the case may go on after a nested function.
            if not ended and any(later in _ENDS for _, later in statements):
                raise ValueError(f"{path}, line {count}: this function may be nested, and {_CURE}")
            break
        elif text in _ENDS and in_function and not ended:
            ended = True
        else:
            found = None if ended else _ASSIGNMENT.fullmatch(text)
            if not found or not _is_plain(found, struct):
                shown = " ".join(text.split())[:40]
                raise ValueError(
                    f"{path}, line {count}: {shown!r} is not a complete table or value, and {_CURE}"
                )
            variable, name, inner, index_text, value = found.groups()
            if variable == struct:
                fields[name] = Value(path, count, None if inner or index_text else value)
    return fields


def _is_plain(assignment: re.Match[str], struct: str) -> bool:
    """Say whether an assignment can change no more than one field, or one other variable."""
    variable, name, _, index, value = assignment.groups()
    if variable in _CONSTANTS or (variable == struct and name is None):
        return False
    return all(_OPERATORS.fullmatch(_LITERAL.sub("", it)) for it in (index or "", value))


def _uncommented(path: Path, lines: Sequence[str]) -> str:
    """Return the code. A block comment's marks stand alone on their lines, and may be nested."""
    code, opened, signs = list[str](), list[int](), "%#"
    for count, line in enumerate(lines, start=1):
        mark = line.strip()
        if not opened:  # Octave's marks are plain text within a block of MATLAB's
            signs = "%" if mark == "%{" else "%#"
        if mark[1:] == "{" and mark[0] in signs:
            opened.append(count)
        if opened or mark.startswith(("%", "#")):
            # A line of comment does not end a row that is being continued.
            code.append(_CONTINUED if code and code[-1].endswith(_CONTINUED) else "\n")
        else:
            kept = _COMMENT.sub(lambda it: it[1] or (_CONTINUED if it[2] else ""), line)
            code.append(kept if kept.endswith(_CONTINUED) else f"{kept}\n")
        if opened and mark[1:] == "}" and mark[0] in signs:
            opened.pop()
    if opened:
        raise ValueError(
            f"{path}, line {opened[0]}: the block comment is not closed; "
            "end it with a line that holds only %}"
        )
    return "".join(code) + "\n"


def _statements(path: Path, code: str) -> Iterator[tuple[int, str]]:
    """Yield each statement with its first line."""
    start, count, depth = 0, 1, 0
    for mark in _MARK.finditer(code):
        depth += (mark[0] in "[({") - (mark[0] in "])}")
        if depth < 0:
            break
        if depth == 0 and mark[0] in ";,\n":
            if text := code[start : mark.start()].strip():
                yield count, text
            count += sum(code.count(end, start, mark.end()) for end in ("\n", _CONTINUED))
            start = mark.end()
    if depth:
        raise ValueError(
            f"{path}, line {count}: this statement's brackets do not match; is the file cut short?"
        )
