"""Our devices against those of ANDES, on Kundur's two areas with one model at a time."""

from __future__ import annotations

import contextlib
import io
import logging
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from margins_casadi import power
from studies.helpers import common, grids
from studies.helpers.traces import Array, difference, response

_START, _SIMULATED, _STEP = 0.1, 3.0, 1 / 480
# It takes the voltages low enough for the regulators to meet their limits.
FAULT = power.Fault(7, 0.1, reactance=0.01)
#: The times at which ANDES' values are kept, for the tests.
SAMPLED = (0.25, 0.75, 1.5, 2.5)

_MACHINE = "GENROU 8 0.03 0.4 0.05 6.5 0 1.8 1.7 0.3 0.55 0.25 0.06 0.1 0.4"
_EXCITER = "SEXS 0.2 10 100 0.05 -4 5"
_DC = "0.02 40 0.05 2 1 4 -4 1 0.5 0.06 1 0 2.3 0.1 3.1 0.33"
_STEAM = "0 0 20 0.2 0.1 0.1 {0} -{0} 1 0 0.3 0.3 0 5 0.4 0 0.5 0.3 0 0 0 0"
# The inverter is put on the grid's base, since ANDES converts only some of its constants. Its
# limit on the current's rise is not divided by Tg, and is left out.
_CONVERTER = "REGCA1 1 0.02 9999 0.9 0.2 11 1.2 0.5 0.1 -12 0.02 0 999 -999 0.7"
_CONTROLLER = (
    "REECA1 0 0 0 0 0 0 0.8 1.3 0.02 -0.05 0.05 15 8 -8 0 0 0 0 0.02 6 -6 9 -9 0 0.1 0 40 1 "
    "0.02 99 -99 9 0 10 0.02" + " 0.1 7 0.4 9 0.8 10 1.2 10" * 2
)

#: What is tried, and the records that it is added to.
MODELS = {
    "IEEET1": ("IEEET1 0.02 40 0.05 4 -4 1 0.5 0.06 1 0 2.3 0.1 3.1 0.33",),
    "IEEEX1": (f"IEEEX1 {_DC}",),
    "EXDC2": (f"EXDC2 {_DC}",),
    "EXDC1": (f"EXDC1 {_DC}",),
    "ESDC1A": (f"ESDC1A 0{_DC.removeprefix('0.02')}",),
    "ESDC2A": (f"ESDC2A {_DC}",),
    "EXST1": ("EXST1 0.02 0.1 -0.1 1 5 80 0.04 5 -5 0.1 0.02 1",),
    "ESST3A": ("ESST3A 0.02 0.2 -0.2 8 1 5 60 0.02 10 -10 1 3.7 0.4 6.5 0.1 0.01 4 3 0.4 1 0",),
    "IEEEG1": (
        f"IEEEG1 {_STEAM.format(0.9)}",
        _EXCITER,
    ),
    "WSIEG1": (f"WSIEG1 {_STEAM.format(90)}", _EXCITER),
    "IEESGO": ("IEESGO 0.2 0.1 0.15 0.3 5 0.4 20 0.7 0.4 0.85 0", _EXCITER),
    "GAST": ("GAST 0.05 0.4 0.1 3 1 2 1 0 0.1", _EXCITER),
    "IEEEST": ("IEEEST 1 0 0 0 0 0 0 0 0.3 0.05 0.2 0.1 5 5 8 0.05 -0.05 0 0", _EXCITER),
    "ST2CUT": ("ST2CUT 1 0 0 0 8 0 0.02 0 5 5 0.3 0.05 0.2 0.1 0.1 0.2 0.05 -0.05 0 0", _EXCITER),
    "REGCA1": (_CONVERTER, _EXCITER),
    "REECA1": (_CONTROLLER, _CONVERTER, _EXCITER),
}
# ANDES lacks these, or cannot start them. With the constants above, they equal one that it has.
_EQUALS = {"EXDC1": "EXDC2", "ESDC1A": "IEEEX1", "WSIEG1": "IEEEG1"}
_INVERTER_BUS = 2


def dynamics(*records: str) -> str:
    """Return a DYR file with these records for each machine, or for one inverter."""
    inverter = [record for record in (_CONVERTER, _CONTROLLER) if record in records]
    machine = [record for record in (_MACHINE, *records) if record not in inverter]
    return "".join(
        "{} '{}' 1 {} /\n".format(bus, *record.split(" ", 1))
        for bus in range(1, 5)
        for record in (inverter if inverter and bus == _INVERTER_BUS else machine)
    )


def written(folder: Path, records: Sequence[str]) -> tuple[Path, Path]:
    """Write Kundur's RAW file and a DYR file of these records, and return them."""
    raw, dyr = folder / "case.raw", folder / "case.dyr"
    network = grids.case_files("Kundur")[0].read_text(encoding="utf-8")
    if _CONVERTER in records:
        network = re.sub(rf"(?m)^( *{_INVERTER_BUS},'1 ',.*?) 900\.000,", r"\1 100,", network)
    raw.write_text(network, encoding="utf-8")
    dyr.write_text(dynamics(*records), encoding="utf-8")
    return raw, dyr


def in_andes(raw: Path, dyr: Path) -> tuple[Array, dict[str, Array]]:
    """Return ANDES' times after the fault, and its first generator's speed and voltage."""
    import andes

    logging.getLogger("andes").setLevel(logging.CRITICAL)
    cleared = _START + FAULT.clearing_time
    with contextlib.redirect_stdout(io.StringIO()):
        system = andes.load(
            str(raw), addfile=str(dyr), setup=False, no_output=True, default_config=True
        )
        system.add("Fault", {"bus": FAULT.bus, "tf": _START, "tc": cleared, "xf": FAULT.reactance})
        system.setup()
        system.PFlow.run()
        config = system.TDS.config
        config.tf, config.tstep, config.tol, config.no_tqdm = cleared + _SIMULATED, _STEP, 1e-7, 1
        if not system.TDS.run(no_summary=True):
            raise RuntimeError(f"ANDES could not finish {dyr.read_text()}")
    series = system.dae.ts
    after = series.t > cleared + _STEP
    speed, voltage = series.x[after, system.GENROU.omega.a[0]], series.y[after, system.Bus.v.a[0]]
    return series.t[after] - cleared, {"gen1.speed": speed - 1, "V1": voltage}


def here(folder: Path, records: Sequence[str], times: Array) -> dict[str, Array]:
    """Return our signals, from files that are written to `folder`."""
    return response(power.read_grid(*written(folder, records), dialect="andes"), FAULT, times)


def run(out: common.Output) -> None:
    """Compare each model, and say how much it changes, so that agreement means something."""
    rows, samples = [], []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, records in list(MODELS.items())[: 1 if out.quick else None]:
            theirs_first = records[0].replace(name, _EQUALS.get(name, name))
            times, theirs = in_andes(*written(folder, [theirs_first, *records[1:]]))
            ours, without = here(folder, records, times), here(folder, records[1:], times)
            row: common.Row = {"model": name + (f", as {_EQUALS[name]}" if name in _EQUALS else "")}
            for title, signals in (("difference (%)", ours), ("without the model (%)", without)):
                row[title] = f"{max(difference(signals[k], theirs[k]) for k in theirs):.2f}"
            rows.append(row)
            for time in SAMPLED:
                values = {key: float(np.interp(time, times, it)) for key, it in theirs.items()}
                samples.append({"model": name, "time": time} | values)
    out.table("andes_samples", samples, show=False)
    out.table("andes_runs", rows)


if __name__ == "__main__":
    common.main(run, __doc__)
