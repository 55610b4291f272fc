"""Where PSS/E and ANDES read the same DYR record differently.

A dialect takes a model's name and its constants, which it may change, and returns its class.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .. import exciters, governors, inverters, loads, machines, stabilisers
from ..devices import Device

Constants = dict[str, float]

_CLASSES: dict[str, type[Device]] = {
    **{
        name: getattr(kind, name)
        for kind in (machines, exciters, governors, stabilisers, inverters)
        for name in kind.__all__
    },
    "GENCLS": machines.Classical,
    "STAB1": stabilisers.LeadLagStabiliser,
    "IEELAL": loads.IEEL,
    "IEELBL": loads.IEEL,
}
_COMMUTATORS = ("IEEET1", "IEEET2", "IEEEX1", "EXDC1", "EXDC2", "ESDC1A", "ESDC2A", "DC4B")
# ANDES' number for no limit.
_UNLIMITED = 999.0
# A KE that is zero in effect, and does not ask for a rheostat.
_NO_KE = 1e-12


class Bases(NamedTuple):
    """The MVA of a record's generator, and of the grid."""

    unit: float
    grid: float


@dataclass(frozen=True, kw_only=True)
class EXDC2(exciters.EXDC2):
    """PSS/E's EXDC2: the regulator is fed from the terminals, and the speed has no effect."""

    bus_fed = True
    shaft_driven = False
    rheostat = exciters.IEEET1.rheostat


@dataclass(frozen=True, kw_only=True)
class IEEEX1(exciters.IEEEX1):
    """PSS/E's IEEEX1: ``KE=0`` leaves the regulator's output at a tenth of VRMAX."""

    rheostat = exciters.IEEET1.rheostat


@dataclass(frozen=True, kw_only=True)
class EXST1(exciters.EXST1):
    """ANDES' EXST1: a fault at its terminals does not lower its ceiling."""

    bus_fed = False


def psse(model: str, c: Constants, bases: Bases) -> type[Device]:
    """Read a record as PSS/E defines it."""
    if model in _COMMUTATORS and c["VRMAX"] == 0:
        # Just enough to hold the higher point of the saturation curve, which is the ceiling.
        ceiling, factor = max((c["E1"], c["SE1"]), (c["E2"], c["SE2"]))
        c["VRMAX"] = (factor + max(c["KE"], 0.0)) * ceiling
        c["VRMIN"] = -c["VRMAX"]
        if c["VRMAX"] <= 0:
            raise ValueError(
                f"{model}: VRMAX is 0, which takes it from E2 and SE2, and those are 0 too; "
                "give it a value"
            )
    return {"EXDC2": EXDC2, "IEEEX1": IEEEX1}.get(model, _CLASSES[model])


def andes(model: str, c: Constants, bases: Bases) -> type[Device]:
    """Read a record as ANDES 2.0.0 does, wherever our blocks can follow it."""
    if model in _COMMUTATORS:
        c["VRMAX"], c["KE"] = c["VRMAX"] or _UNLIMITED, c["KE"] or _NO_KE
    match model:
        case "GENSAL":
            c |= {"Xq1": c["Xd1"], "Tq01": c["Td01"]}
            return machines.GENROU
        case "SCRX":
            return exciters.SEXS
        case "ESDC1A" | "ESDC2A":
            c["TR"] = 0.0
        case "EXST1":
            c |= {"VRMAX": _UNLIMITED, "VRMIN": -_UNLIMITED, "KC": 0.0}
            return EXST1
        case "ESAC1A":
            c |= {"VRMAX": _UNLIMITED, "VRMIN": -_UNLIMITED, "KF": 0.0}
        # It takes the constants below on the grid's base.
        case "ESST3A":
            c |= {name: c[name] * bases.unit / bases.grid for name in ("KI", "XL")}
        case "IEESGO":
            c["K1"] *= bases.grid / bases.unit
        case "IEEEG1":
            total = sum(c[f"K{k}"] for k in range(1, 9)) or 1.0
            c |= {f"K{k}": c[f"K{k}"] / total for k in range(1, 9)}
            c |= {name: c[name] * bases.grid / bases.unit for name in ("UO", "UC")}
    return _CLASSES[model]


DIALECTS: dict[str, Callable[[str, Constants, Bases], type[Device]]] = {
    "psse": psse,
    "andes": andes,
}
