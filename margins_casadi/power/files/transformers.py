"""The transformers of a RAW file, from the units that CW, CZ and CM choose, as branches.

Each winding is an ideal ratio at its bus. The impedances lie between those ratios, and the
magnetising admittance is at bus I.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping

from .case import BusType, Case
from .schema import Row

_BUSES = {1: "I", 2: "J", 3: "K"}
# The winding that each status of a three-winding transformer opens.
_OPENED = {2: 2, 3: 3, 4: 1}
_WATTS_PER_MW = 1e6
# Some writers put a 0, which the format does not allow, for the default of these.
_NEVER_ZERO = {"CW": 1, "CZ": 1, "CM": 1, "WINDV1": None, "WINDV2": None, "WINDV3": None}


def add_transformer(case: Case, row: Row, base_kv: Mapping[int, float], star: int | None) -> None:
    """Add a transformer in service. One with three windings has them meet at the bus `star`."""
    for name, default in _NEVER_ZERO.items():
        if row.get(name) == 0:
            row[name] = default
            case.notes.append(
                f"transformer {row['I']}-{row['J']} has {name} = 0, read as its default"
            )
    units = _Units(row, case.base_mva, base_kv)
    if star is None:
        if row["STAT"] in _OPENED:
            raise row.error(f"STAT is {row['STAT']}; with two windings it must be 0 or 1")
        # Moving the second ratio to the first bus takes the impedance through it.
        second = units.ratio(2)
        tap, z = units.ratio(1) / second, units.impedance("1-2") * second**2
        ratio = {"tap": tap, "shift": row["ANG1"], "from_shunt": units.magnetising() * tap**2}
        case.add_branch(row, row["I"], row["J"], z, circuit=row["CKT"], **ratio)
        return
    z12, z23, z31 = map(units.impedance, ("1-2", "2-3", "3-1"))
    legs = []
    for k, z in enumerate((z12 + z31 - z23, z12 + z23 - z31, z23 + z31 - z12), start=1):
        bus, tap = row[_BUSES[k]], units.ratio(k)
        if k != _OPENED.get(row["STAT"]) and case.energised(row, bus):
            shunt = units.magnetising() * tap**2 if k == 1 else 0j
            ratio = {"tap": tap, "shift": row[f"ANG{k}"], "from_shunt": shunt}
            legs.append(case.add_branch(row, bus, star, z / 2, circuit=row["CKT"], **ratio))
    nearest = min(legs, key=lambda leg: abs(complex(leg.r, leg.x)))
    turns = cmath.rect(nearest.tap, math.radians(nearest.shift))
    case.types[star], case.voltages[star] = BusType.LOAD, case.voltages[nearest.from_bus] / turns
    case.stars.add(star)


class _Units:
    """Gives the values of one record per unit, on the grid's MVA and its buses' voltages."""

    def __init__(self, row: Row, base_mva: float, base_kv: Mapping[int, float]) -> None:
        self._row, self._base_mva, self._base_kv = row, base_mva, base_kv

    def ratio(self, winding: int) -> float:
        row, name = self._row, f"WINDV{winding}"
        if row[name] is None:
            return self._nominal(winding, "CW") if row["CW"] == 3 else 1.0
        given = self._positive(name)
        if row["CW"] == 2:
            return given / self._bus_kv(winding, "CW")
        return given * self._nominal(winding, "CW") if row["CW"] == 3 else given

    def impedance(self, pair: str) -> complex:
        row = self._row
        r, x = row[f"R{pair}"], row[f"X{pair}"]
        if row["CZ"] == 1:
            return complex(r, x)
        rating = self._rating(pair)
        if row["CZ"] == 3:
            r /= _WATTS_PER_MW * rating
            x = math.copysign(self._imaginary(x, r, f"X{pair}", f"R{pair}"), x)
        return complex(r, x) * self._base_mva / rating

    def magnetising(self) -> complex:
        row = self._row
        if row["CM"] == 1 or not (row["MAG1"] or row["MAG2"]):
            return complex(row["MAG1"], row["MAG2"])
        rating = self._rating("1-2")
        g = row["MAG1"] / (_WATTS_PER_MW * rating)
        # A loss without an exciting current is common, and is a conductance alone.
        b = self._imaginary(row["MAG2"], g, "MAG2", "MAG1") if row["MAG2"] else 0.0
        return complex(g, -b) * rating / self._base_mva / self._nominal(1, "CM") ** 2

    def _imaginary(self, size: float, real: float, name: str, loss: str) -> float:
        if abs(size) < abs(real):
            raise self._row.error(
                f"{name} is a magnitude of {size:g} pu, but the loss {loss} alone gives "
                f"{real:.3g}; give the loss in watts, or correct CZ and CM"
            )
        return math.sqrt(size**2 - real**2)

    def _rating(self, pair: str) -> float:
        name = f"SBASE{pair}"
        return self._base_mva if self._row[name] is None else self._positive(name)

    def _nominal(self, winding: int, code: str) -> float:
        name = f"NOMV{winding}"
        return self._positive(name) / self._bus_kv(winding, code) if self._row[name] else 1.0

    def _positive(self, name: str) -> float:
        value: float = self._row[name]
        if value <= 0:
            raise self._row.error(f"{name} is {value:g}; make it positive, or leave it empty")
        return value

    def _bus_kv(self, winding: int, code: str) -> float:
        bus = self._row[_BUSES[winding]]
        if self._base_kv[bus] <= 0:
            raise self._row.error(
                f"{code} = {self._row[code]} needs the base voltage of bus {bus}, which is "
                f"{self._base_kv[bus]:g}; give that bus its BASKV"
            )
        return self._base_kv[bus]
