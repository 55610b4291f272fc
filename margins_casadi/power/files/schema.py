"""The terms in which a file format is tabulated, and the reading of a record by its table."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from .text import label, number

_EVERY_REVISION = range(100)


class Role(Enum):
    """What becomes of a section or a field."""

    USED = "used"
    INERT = "no effect"
    UNSUPPORTED = "unsupported"


@dataclass(frozen=True)
class Field:
    """A field of a record, in the `revisions` that have it at this place.

    `why` says why an inert field has no effect, what an unsupported one stands for, or when a
    used one counts, if not always.
    """

    name: str
    role: Role
    why: str
    revisions: Container[int]
    kind: type
    default: Any
    required: bool
    choices: tuple[int, ...]

    def value(self, text: str) -> Any:
        """Return the value that a text gives the field."""
        if not label(text):
            if self.required:
                raise ValueError(f"{self.name} is missing, and has no default; give it")
            return self.default
        if self.kind is str:
            return label(text)
        value = number(text)
        if value is None or (self.kind is int and not value.is_integer()):
            raise ValueError(
                f"{self.name} is {text}, which is not a {'whole ' * (self.kind is int)}number; "
                "correct it, or look for a field too many or too few before it"
            )
        if self.choices and value not in self.choices:
            choices = ", ".join(map(str, sorted(self.choices)))
            raise ValueError(f"{self.name} is {text}; it must be one of {choices}")
        return self.kind(value)


def used(names: str, revisions: Container[int] = _EVERY_REVISION, when: str = "") -> list[Field]:
    """Return fields that the grid is made from: always, or only `when` a condition holds.

    ``I`` is a whole number without a default, and ``X=?`` a real one. ``K=0``, ``B=0.0`` and
    ``ID='1'`` have defaults of their types. The default of ``MBASE=*`` depends on other fields,
    and is read as None. ``STAT=1|0`` lists all that is allowed, with the default first.
    """
    return [_field(it, Role.USED, when, revisions) for it in names.split()]


def inert(names: str, why: str, revisions: Container[int] = _EVERY_REVISION) -> list[Field]:
    """Return fields that have no effect on the study: numbers, or texts such as ``NAME=''``."""
    specs = [it if "=" in it else f"{it}=*" for it in names.split()]
    return [_field(it, Role.INERT, why, revisions) for it in specs]


def unsupported(names: str, what: str, revisions: Container[int] = _EVERY_REVISION) -> list[Field]:
    """Return fields that are refused unless they have their defaults."""
    return [_field(it, Role.UNSUPPORTED, what, revisions) for it in names.split()]


def _field(spec: str, role: Role, why: str, revisions: Container[int]) -> Field:
    name, _, given = spec.partition("=")
    first, *others = given.split("|")
    kind: type = str if "'" in first else float if first in ("?", "*") or "." in first else int
    default = None if first in ("", "?", "*") else kind(label(first))
    choices = tuple(map(int, [first, *others])) if others else ()
    return Field(name, role, why, revisions, kind, default, first in ("", "?"), choices)


class Row(dict[str, Any]):
    """The used fields of a record at `place`, and the names of what is `unsupported` in it.

    It holds no inert field, so that no code can depend on one.
    """

    def __init__(self, section: str, place: str) -> None:
        self.section, self.place, self.unsupported = section, place, list[str]()

    def read(self, fields: Sequence[Field], texts: Sequence[str], place: str = "") -> Row:
        """Add a line of the record, at its own `place` if it is not the first."""
        for field, text in zip(fields, [*texts, *[""] * len(fields)], strict=False):
            if not text and field.role is not Role.USED:
                continue
            try:
                value = field.value(text)
            except ValueError as error:
                raise self.error(str(error), place) from None
            if field.role is Role.USED:
                self[field.name] = value
            elif field.role is Role.UNSUPPORTED and value != field.default:
                self.unsupported.append(f"{field.name}: {field.why}")
        if any(label(text) and number(text) != 0 for text in texts[len(fields) :]):
            self.unsupported.append(f"unknown field after {fields[-1].name} in {self.section} data")
        return self

    def error(self, message: str, place: str = "") -> ValueError:
        """Return an error that says where the record is."""
        return ValueError(f"{place or self.place}: {self.section} data: {message}")
