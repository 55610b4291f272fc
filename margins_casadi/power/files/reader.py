"""A network file and a dynamic data file, joined into a Grid."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..devices import Device
from ..grid import SLOTS, Generator, Grid, Load
from .dyr import CONSTANTS, EVENTS, Record, built_in, read_records
from .parsing import parse
from .tables import Tables


def read_grid(
    network: str | os.PathLike[str],
    dynamics: str | os.PathLike[str] | None = None,
    *,
    skip_unsupported: bool = False,
    models: Mapping[str, Callable[..., Device]] | None = None,
) -> Grid:
    """Read a grid from a PSS/E RAW or MATPOWER file and a PSS/E DYR file.

    Loads become impedances in a simulation. docs/grid-files.md lists what is read.

    Parameters
    ----------
    network : path
        A RAW file of revision 32 to 35, or a MATPOWER case. Needs the ``power`` extra.
    dynamics : path, optional
        A DYR file. Without one the generators have no devices.
    skip_unsupported : bool
        Leave out what cannot be simulated, and list it in the grid's `notes`. A generator left
        without a machine becomes a negative load.
    models : mapping of str to callable, optional
        Further DYR models by name, or replacements. Each is called with a record's constants,
        in order, and returns a machine, an exciter, a governor or a stabiliser.

    Returns
    -------
    Grid

    Raises
    ------
    ValueError
        If a file is malformed, too large (32 MiB, 10,000 buses), or holds something unsupported.
    """
    unsupported: Counter[str] = Counter()
    data = parse(Path(network), unsupported)
    try:
        tables = Tables(data, unsupported)
    except ValueError as error:
        raise ValueError(f"{network}: {error}") from None
    if dynamics is not None:
        makers = {name.upper(): maker for name, maker in (models or {}).items()}
        devices = _read_devices(Path(dynamics), tables, makers, unsupported)
        _equip(tables, devices, unsupported)

    listing = "; ".join(f"{what} ({count})" for what, count in sorted((+unsupported).items()))
    if listing and not skip_unsupported:
        raise ValueError(
            f"not simulated: {listing}. Remove these from the files, or leave them out with "
            "skip_unsupported=True (--skip-unsupported), which changes the answer"
        )
    if not tables.generators:
        raise ValueError(
            f"{dynamics} has no supported machine for any generator of {network}; "
            "check that the files belong together"
        )
    if all(unit.bus != tables.slack for unit in tables.generators):
        tables.slack = max(tables.generators, key=lambda unit: unit.p).bus
        tables.notes.append(f"the slack generator has no machine; bus {tables.slack} is the slack")
    try:
        return Grid(
            branches=tables.branches,
            generators=tables.generators,
            slack=tables.slack,
            loads=tables.loads,
            shunts=tables.shunts,
            base_mva=tables.base_mva,
            frequency=tables.frequency,
            voltages=tables.voltages,
            notes=([f"skipped: {listing}"] if listing else []) + tables.notes,
        )
    except ValueError as error:
        raise ValueError(f"{network}: {error}") from None


def _read_devices(
    path: Path,
    tables: Tables,
    makers: Mapping[str, Callable[..., Device]],
    unsupported: Counter[str],
) -> dict[tuple[int, str], dict[str, Any]]:
    """Return the devices of each generator in service, by (bus, id) and then by slot."""
    devices: dict[tuple[int, str], dict[str, Any]] = {
        (unit.bus, unit.id): {} for unit in tables.generators
    }
    events = 0
    for record in read_records(path):
        if record.model not in makers and record.model not in CONSTANTS:
            if record.model in EVENTS:
                events += 1
            else:
                unsupported[f"model {record.model}"] += 1
            continue
        unit = record.unit()
        if unit not in devices:
            if unit not in tables.sources:  # one that is only out of service needs no device
                unsupported[f"{record.model} of a generator that the network lacks"] += 1
            continue
        if record.model in makers:
            device = _users(record, makers[record.model])
        else:
            device = built_in(record, tables.sources[unit])
        slot = next(slot for slot, kind in SLOTS.items() if isinstance(device, kind))
        if slot in devices[unit]:
            raise record.error(
                f"a second {slot} for generator {unit[1]} at bus {unit[0]}; keep one"
            )
        devices[unit][slot] = device
    if events:
        tables.notes.append(f"event records ignored in {path.name}: {events}")
    return devices


def _users(record: Record, maker: Callable[..., Device]) -> Device:
    values = record.values()
    try:
        device = maker(*values)
    except (TypeError, ValueError) as error:
        raise record.error(f"{record.model} with {len(values)} constants: {error}") from error
    if not isinstance(device, tuple(SLOTS.values())):
        raise record.error(f"models[{record.model!r}] must return a {' or '.join(SLOTS)}")
    return device


def _equip(
    tables: Tables, devices: Mapping[tuple[int, str], dict[str, Any]], unsupported: Counter[str]
) -> None:
    """Give the generators their devices, counting those that have nothing to act on."""
    equipped: list[Generator] = []
    for unit in tables.generators:
        slots = devices[unit.bus, unit.id]
        machine = slots.get("machine")
        if machine is None:
            unsupported["generator without a machine model"] += 1
            tables.loads.append(Load(unit.bus, -unit.p, -unit.q, id=f"gen{unit.id}"))
            continue
        if not machine.has_field and slots.pop("exciter", None):
            unsupported["exciter of a classical machine"] += 1
        if "exciter" not in slots and slots.pop("stabiliser", None):
            unsupported["stabiliser without an exciter"] += 1
        if machine.H == 0 and slots.pop("governor", None):
            unsupported["governor of an infinite bus"] += 1
        equipped.append(replace(unit, **slots))
    tables.generators = equipped
