"""Every section and field of a PSS/E RAW file, by revision: used, inert or unsupported.

docs/grid-files.md names the sources of the layouts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from .schema import Field, Role, inert, unsupported, used

REVISIONS = (*range(23, 27), *range(29, 37))


def _since(first: int) -> range:
    return range(first, REVISIONS[-1] + 1)


def _until(last: int) -> range:
    return range(REVISIONS[0], last + 1)


def _numbered(names: str, count: int) -> str:
    return " ".join(f"{name}{k}" for k in range(1, count + 1) for name in names.split())


_ALL = _since(23)
# The simulator STEPS adds fields of its own to these revisions.
_STEPS = range(31, 34)

_LABEL = "a name, a place or a grouping, for reports"
_RATING = "a rating or an operating limit, which a fault study does not enforce"
_CONTROL = "a setting of automatic adjustment; taps and shunts stay as they were saved"
_DISPATCH = "serves scaling or dispatch; the schedule stays as it was saved"
_NODE = "a node of a bus, all of whose nodes have one voltage"
_START = "only a starting value, which is taken from the buses"
_CORRECTION = "transformer impedance correction"
_TYPE = "the bus has a generator, is named by an IREG, or is isolated"
_TWICE = "two records at one bus have the same"
_SPLITS = "it splits a bus, or joins two"
_OWNERS = inert(_numbered("O F", 4), _LABEL)
_NAME = "NAME=''"

HEADER = (
    *used("IC=0|1 SBASE=100.0"),
    *used("REV=0", when="the revisions differ in the file's records"),
    *inert("XFRRAT NXFRAT", _RATING),
    *used("BASFRQ=0.0"),
)
#: The keywords of the system-wide data. All set PSS/E's solvers, or name ratings.
KEYWORDS = ("GENERAL", "GAUSS", "NEWTON", "ADJUST", "TYSL", "SOLVER", "RATING", "SWDRATNAM")
#: The settings among them that can change a solution.
THRESHOLDS = used("THRSHZ=0.0001 PQBRAK=0.7", when="it passes a line's X or a load's VM")

_BUS_23 = (
    *used("I"),
    *used("IDE=1|2|3|4", when=_TYPE),
    *used("PL=0.0 QL=0.0 GL=0.0 BL=0.0"),
    *inert("AREA", _LABEL),
    *used("VM=1.0 VA=0.0"),
    *inert(f"{_NAME} BASKV ZONE", _LABEL),
)
_BUS = (
    *used("I"),
    *inert(_NAME, _LABEL),
    *inert("BASKV", _LABEL, _until(26)),
    *used("BASKV=0.0", _since(29), when="a transformer gives its winding's voltage in kV"),
    *used("IDE=1|2|3|4", when=_TYPE),
    *used("GL=0.0 BL=0.0", _until(30)),
    *inert("AREA ZONE", _LABEL),
    *inert("OWNER", _LABEL, _since(31)),
    *used("VM=1.0 VA=0.0"),
    *inert("OWNER", _LABEL, _until(30)),
    *inert("NVHI NVLO EVHI EVLO", _RATING, _since(31)),
    *used("BASFRQ=0.0", _STEPS),
)
_LOAD = (
    *used("I ID='1' STAT=1|0"),
    *inert("AREA ZONE", _LABEL),
    *used("PL=0.0 QL=0.0 IP=0.0 IQ=0.0 YP=0.0 YQ=0.0"),
    *inert("OWNER", _LABEL),
    *inert("SCALE INTRPT", _DISPATCH),
    *used("DGENP=0.0 DGENQ=0.0", _since(34), when="DGENM is 1"),
    *used("DGENM=0|1", _since(34), when="DGENP or DGENQ is not 0"),
    *inert("LOADTYPE=''", _LABEL, _since(34)),
    *inert(_NAME, _LABEL, _since(36)),
)
_FIXED_SHUNT = (
    *used("I"),
    *used("ID='1'", when=_TWICE),
    *used("STAT=1|0 GL=0.0 BL=0.0"),
    *inert(_NAME, _LABEL, _since(36)),
)
_GENERATOR = (
    *used("I ID='1' PG=0.0"),
    *used("QG=0.0", when="WMOD is not 3, and the file is solved or RMPCT does not count"),
    *used("QT=9999.0 QB=-9999.0", when="WMOD is not 2 or 3"),
    *used("VS=1.0", when="the unit holds a voltage"),
    *used("IREG=0", when="it names a bus of type 1 or 2"),
    *inert("NREG", _NODE, _since(35)),
    *used("MBASE=*"),
    *used("ZR=0.0", when="the unit has a machine"),
    *used("ZX=1.0", when="the machine is GENCLS; the others have their reactances in the DYR file"),
    *unsupported("RT=0.0 XT=0.0", "step-up transformer inside a generator record"),
    *inert("GTAP", "counts only with RT or XT, which are refused"),
    *used("STAT=1|0"),
    *used("RMPCT=100.0", when="units at several buses hold one voltage"),
    *inert("PT PB", _RATING),
    *inert("BASLOD", _DISPATCH, _since(35)),
    *_OWNERS,
    *used("WMOD=0|1|2|3|4", when="it is 2 or more; 0 and 1 both take QT and QB"),
    *used("WPF=1.0", when="WMOD is 2 or 3"),
    *inert("SOURCE", "the kind of plant, which its DYR records give", _STEPS),
    *inert("NREG", _NODE, range(34, 35)),
    *inert("DROOPNAME=''", "counts only with a droop control, which is refused", _since(36)),
    *inert(_NAME, _LABEL, _since(36)),
)
_BRANCH = (
    *used("I J CKT='1' R=0.0 X=? B=0.0"),
    *inert("RATEA RATEB RATEC", _RATING, _until(33)),
    *inert(_NAME, _LABEL, _since(34)),
    *inert(_numbered("RATE", 12), _RATING, _since(34)),
    *used("RATIO=0.0 ANGLE=0.0", _until(26)),
    *used("GI=0.0 BI=0.0 GJ=0.0 BJ=0.0 STAT=1|0"),
    *used("BP=0|1", _since(36)),
    *inert("MET", _LABEL, _since(31)),
    *inert("LEN", _LABEL),
    *_OWNERS,
)
_SWITCH = (
    *used("I J CKT='1' X=0.0001"),
    *inert(_numbered("RATE", 12), _RATING, _until(35)),
    *inert("RSETNAM=''", _RATING, _since(36)),
    *used("STAT=1|0|2", when="it is 0; the others are both closed"),
    *inert(f"NSTAT MET STYPE {_NAME}", _LABEL),
)
_ADJUSTMENT = (
    *inert("I J CKT='' ICONT RMA RMI VMA VMI STEP", _CONTROL),
    *unsupported("TABLE=0", _CORRECTION),
    *inert("CNTRL CR CX", _CONTROL),
)
_TRANSFORMER = (
    *used("I J K=0 CKT='1'"),
    *used("CW=1|2|3|0 CZ=1|2|3|0 CM=1|2|0", when="its units differ for the record's values"),
    *used("MAG1=0.0 MAG2=0.0"),
    *inert(f"NMETR {_NAME}", _LABEL),
    *used("STAT=1|0|2|3|4"),
    *_OWNERS,
    *inert("VECGRP=''", "only describes the phase shifts, which ANG1 to ANG3 give"),
    *inert("ZCOD", "counts only with an impedance correction, which is refused"),
)


def _impedance(pair: str) -> list[Field]:
    return used(f"R{pair}=0.0 X{pair}=?") + used(f"SBASE{pair}=*", when="CZ or CM is not 1")


def _ratio(k: int) -> list[Field]:
    return used(f"WINDV{k}=*") + used(f"NOMV{k}=0.0", when="CW is 3, or CM is 2 at winding 1")


def _winding(k: int) -> tuple[Field, ...]:
    return (
        *_ratio(k),
        *used(f"ANG{k}=0.0"),
        *inert(f"RATA{k} RATB{k} RATC{k}", _RATING, _until(33)),
        *inert(_numbered(f"RATE{k}-", 12), _RATING, _since(34)),
        *inert(f"COD{k} CONT{k}", _CONTROL),
        *inert(f"NOD{k}", _NODE, _since(35)),
        *inert(f"RMA{k} RMI{k} VMA{k} VMI{k} NTP{k}", _CONTROL),
        *unsupported(f"TAB{k}=0", _CORRECTION),
        *inert(f"CR{k} CX{k} CNXA{k}", _CONTROL),
        *inert(f"NOD{k}", _NODE, range(34, 35)),
    )


_SWITCHED_SHUNT = (
    *used("I"),
    *used("ID='1'", _since(35), when=_TWICE),
    *used("MODSW=1", when="the file is not solved, for a note unless it is 0"),
    *inert("ADJM", _CONTROL, _since(32)),
    *used("STAT=1|0", _since(32)),
    *inert("VSWHI VSWLO SWREG", _CONTROL),
    *inert("NREG", _NODE, _since(35)),
    *inert("RMPCT", _CONTROL, _since(30)),
    *inert("RMIDNT=''", _CONTROL, _since(29)),
    *used("BINIT=0.0"),
    *inert(_NAME, _LABEL, _since(36)),
    *inert(_numbered("N B", 8), _CONTROL, _until(34)),
    *inert(_numbered("S N B", 8), _CONTROL, _since(35)),
    *inert("NREG", _NODE, range(34, 35)),
)

# The lines of each kind of record.
_RECORDS: dict[str, Sequence[Sequence[Field]]] = {
    "BUS": [_BUS],
    "LOAD": [_LOAD],
    "FIXED SHUNT": [_FIXED_SHUNT],
    "GENERATOR": [_GENERATOR],
    "BRANCH": [_BRANCH],
    "SYSTEM SWITCHING DEVICE": [_SWITCH],
    "TRANSFORMER ADJUSTMENT": [_ADJUSTMENT],
    "TRANSFORMER": [_TRANSFORMER, _impedance("1-2"), _winding(1), _ratio(2)],
    "THREE-WINDING TRANSFORMER": [
        _TRANSFORMER,
        [
            *_impedance("1-2"),
            *_impedance("2-3"),
            *_impedance("3-1"),
            *inert("VMSTAR ANSTAR", _START),
        ],
        *map(_winding, (1, 2, 3)),
    ],
    "SWITCHED SHUNT": [_SWITCHED_SHUNT],
    "SUBSTATION": [inert(f"IS {_NAME} LATI LONG SRG", _LABEL)],
    "SUBSTATION NODE": [
        [
            *used("NI"),
            *inert(_NAME, _LABEL),
            *used("I STATUS=1|0", when=_SPLITS),
            *inert("VM VA", _START),
        ]
    ],
    "SUBSTATION SWITCHING DEVICE": [
        [
            *used("NI NJ", when=_SPLITS),
            *inert(f"CKT='' {_NAME} TYPE", _LABEL),
            *used("STATUS=1|0|2", when=_SPLITS),
            *inert("NSTAT", _LABEL),
            *inert("X", "it lies within one bus, which has one voltage"),
            *inert("RATE1 RATE2 RATE3", _RATING, _until(35)),
            *inert("RSETNAM=''", _RATING, _since(36)),
        ]
    ],
    # The equipment's other buses, if it has any, and then its id.
    "SUBSTATION TERMINAL": [used("I NI TYPE='' KEY1='' KEY2='' KEY3=''", when=_SPLITS)],
}


@dataclass(frozen=True)
class Section:
    """A section, in the `revisions` that have it at this place.

    `why` says why an inert section has no effect, or what an unsupported one holds. A record of
    that has `lines` lines, and is refused unless its field at the index `status` is 0. Writers
    may leave out an `optional` section, none of whose records starts with a number. A line with
    more numbers than an inert section's `width` belongs to some other section.
    """

    name: str
    revisions: range
    role: Role = Role.USED
    why: str = ""
    status: int | None = None
    lines: int = 1
    optional: bool = False
    width: int | None = None


_INERT, _UNSUPPORTED = Role.INERT, Role.UNSUPPORTED

SECTIONS = (
    Section("SYSTEM-WIDE", _since(34), optional=True),
    Section("BUS", _ALL),
    Section("LOAD", _since(24)),
    Section("FIXED SHUNT", _since(31)),
    Section(
        "VOLTAGE DROOP CONTROL", _since(36), _UNSUPPORTED, "voltage droop control", 1, optional=True
    ),
    Section("GENERATOR", _ALL),
    Section("SWITCHING DEVICE RATING SET", _since(36), _INERT, _RATING, optional=True),
    Section("BRANCH", _ALL),
    Section("SYSTEM SWITCHING DEVICE", _since(34)),
    Section("TRANSFORMER ADJUSTMENT", _until(26)),
    Section("TRANSFORMER", _since(29)),
    Section("AREA", _ALL, _INERT, _DISPATCH, width=5),
    Section("TWO-TERMINAL DC", _ALL, _UNSUPPORTED, "two-terminal DC line", 1, lines=3),
    Section("VSC DC LINE", _since(29), _UNSUPPORTED, "VSC DC line", 1, lines=3),
    Section("SWITCHED SHUNT", _until(30)),
    Section("IMPEDANCE CORRECTION", _ALL, _INERT, "a transformer that names a table is refused"),
    Section("MULTI-TERMINAL DC", _ALL, _UNSUPPORTED, "multi-terminal DC line", 4),
    Section("MULTI-SECTION LINE", _ALL, _INERT, "a trip opens only the branches that it names"),
    Section("ZONE", _ALL, _INERT, _LABEL, width=2),
    Section("INTER-AREA TRANSFER", _ALL, _INERT, _DISPATCH, width=4),
    Section("OWNER", _ALL, _INERT, _LABEL, width=2),
    Section("FACTS DEVICE", _ALL, _UNSUPPORTED, "FACTS device", 3),
    Section("SWITCHED SHUNT", _since(31)),
    Section("GNE DEVICE", _since(32), _UNSUPPORTED, "GNE device"),
    Section("INDUCTION MACHINE", _since(32), _UNSUPPORTED, "induction machine", 2),
    Section("LOAD TYPE", _since(36), _INERT, _LABEL, optional=True),
    Section("INTERFACE", _since(36), _INERT, _RATING, optional=True),
    Section("INTERFACE ELEMENT", _since(36), _INERT, _RATING, optional=True),
    Section("SUBSTATION", _since(34)),
)


def sections(revision: int) -> list[Section]:
    """Return a revision's sections, in order."""
    return [section for section in SECTIONS if revision in section.revisions]


@cache
def layout(record: str, revision: int) -> list[list[Field]]:
    """Return the fields of each line of a kind of record."""
    lines = [_BUS_23] if (record, revision) == ("BUS", 23) else _RECORDS[record]
    return [[field for field in line if revision in field.revisions] for line in lines]
