"""PSS/E dynamic data (DYR): its records, and the devices that they stand for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..controls import EXDC2, IEEEX1, SEXS, TGOV1, LeadLagStabiliser
from ..devices import Device
from ..machines import GENROU, Classical
from .text import label, number, read_lines, split_fields

#: Records that schedule an event for another simulator, and describe no equipment.
EVENTS = frozenset({"TOGGLE", "TOGGLER", "FAULT", "ALTER"})

_COMMENTS = ("@!", "!", "#", "%")
_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")

# The constants of each model, in the file's order.
_DC_EXCITER = "TR KA TA TB TC VRMAX VRMIN KE TE KF TF switch E1 SE1 E2 SE2"
CONSTANTS = {
    "GENCLS": "H D",
    "GENROU": "Td01 Td02 Tq01 Tq02 H D Xd Xq Xd1 Xq1 Xd2 Xl S10 S12",
    "SEXS": "TA_TB TB K TE EMIN EMAX",
    "EXDC2": _DC_EXCITER,
    "IEEEX1": _DC_EXCITER,
    "TGOV1": "R T1 VMAX VMIN T2 T3 Dt",
    "STAB1": "K_T T T1_T3 T3 T2_T4 T4 HLIM",
}


@dataclass(frozen=True)
class Record:
    """``BUS 'MODEL' ID constants... /``, as text. `place` is its file and first line."""

    place: str
    fields: tuple[str, ...]

    @property
    def model(self) -> str:
        """The model's name, in upper case."""
        return label(self.fields[1])

    def unit(self) -> tuple[int, str]:
        """Return the bus and the id of the generator that it belongs to."""
        bus = number(self.fields[0])
        if bus is None or not bus.is_integer() or len(self.fields) < 3:
            raise self.error(f"a {self.model} record must start with a bus number and have an id")
        return int(bus), label(self.fields[2]) or "1"

    def values(self) -> list[float]:
        """Return the constants."""
        values = []
        for position, field in enumerate(self.fields[3:], start=1):
            value = number(field)
            if value is None:
                raise self.error(
                    f"constant {position} of {self.model} is {field!r}, which is not a number; "
                    "correct it, or end the record with a slash"
                )
            values.append(value)
        return values

    def error(self, message: str) -> ValueError:
        """Return an error that says where the record is."""
        return ValueError(f"{self.place}: {message}")


def read_records(path: Path) -> Iterator[Record]:
    """Return the records of a DYR file. What follows a slash on its line is a comment."""
    fields: list[str] = []
    place = ""
    for count, line in enumerate(read_lines(path), start=1):
        if line.lstrip().startswith(_COMMENTS):
            continue
        if not fields:
            place = f"{path}, line {count}"
        more, ended = split_fields(line.translate(_QUOTES))
        if "'" in more or '"' in more:
            raise ValueError(f"{path}, line {count}: a quote is not closed")
        fields += more
        if ended:
            if fields not in ([], ["0"]):
                yield _record(place, fields)
            fields = []
    if [label(field) for field in fields] not in ([], ["0"], ["Q"], ["END"]):
        raise ValueError(f"{place}: the record has no closing slash; is the file cut short?")


def _record(place: str, fields: list[str]) -> Record:
    while fields and not fields[-1]:  # a spreadsheet pads short rows with commas
        fields.pop()
    named = len(fields) > 1 and label(fields[1]) and number(fields[1]) is None
    # Only a quoted model may follow something other than a bus; the rest is stray text.
    if not named or (number(fields[0]) is None and fields[1][0] not in "'\""):
        raise ValueError(
            f"{place}: expected BUS 'MODEL' ID and constants, but found "
            f"{' '.join(fields[:4])!r}; start a comment with a slash"
        )
    return Record(place, tuple(fields))


def built_in(record: Record, source: complex | None) -> Device:
    """Return the device of a record whose model is in `CONSTANTS`.

    `source` is the generator's source impedance, where the network file has one.
    """
    names, values = CONSTANTS[record.model].split(), record.values()
    if len(values) != len(names):
        raise record.error(
            f"{record.model} takes {len(names)} constants ({' '.join(names)}), "
            f"but the record has {len(values)}"
        )
    constants = dict(zip(names, values, strict=True))
    constants.pop("switch", None)  # reserved in PSS/E, and without effect
    if record.model == "GENCLS":
        if source is None:
            raise record.error(
                "GENCLS takes its reactance from the generator's source impedance, which a "
                "MATPOWER file lacks; use a RAW file, or GENROU"
            )
        constants["Xd1"] = source.imag
    if record.model in ("GENCLS", "GENROU"):
        constants["Ra"] = 0.0 if source is None else source.real
    try:
        return _MAKERS[record.model](**constants)
    except ValueError as error:
        raise record.error(str(error)) from None


def _stab1(**c: float) -> LeadLagStabiliser:
    return LeadLagStabiliser(
        K=c["K_T"],
        TW=c["T"],
        T1=c["T1_T3"] * c["T3"],
        T2=c["T3"],
        T3=c["T2_T4"] * c["T4"],
        T4=c["T4"],
        VMIN=-c["HLIM"],
        VMAX=c["HLIM"],
    )


_MAKERS: dict[str, Callable[..., Device]] = {
    "GENCLS": Classical,
    "GENROU": GENROU,
    "SEXS": SEXS,
    "EXDC2": EXDC2,
    "IEEEX1": IEEEX1,
    "TGOV1": TGOV1,
    "STAB1": _stab1,
}
