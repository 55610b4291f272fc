"""A network file and a dynamic data file, joined into a Grid."""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from pathlib import Path

from ..devices import Device, LoadModel
from ..flow import power_flow
from ..grid import Grid, Load
from ..reactive import passed
from .case import Case
from .dialects import DIALECTS
from .equipment import Equipment
from .matpower import read_matpower
from .plausibility import unphysical_constants
from .raw import read_raw
from .tables import Tables
from .text import read_lines

_USUAL_FREQUENCY = 60.0


def read_grid(
    network: str | os.PathLike[str],
    dynamics: str | os.PathLike[str] | None = None,
    *,
    skip_unsupported: bool = False,
    models: Mapping[str, Callable[..., Device]] | None = None,
    dialect: str = "psse",
    skip: str | Iterable[str] = (),
    load_model: LoadModel | None = None,
    frequency: float | None = None,
) -> Grid:
    """Read a grid from a PSS/E RAW or MATPOWER file and a PSS/E DYR file.

    A generator without a machine or a converter becomes a negative load. The grid's `notes` tell
    of that, and of all else that was changed. docs/grid-files.md lists what is read.

    Parameters
    ----------
    network : path
        A RAW file of revision 23 to 26 or 29 to 36, or a MATPOWER case.
    dynamics : path, optional
        A DYR file. Without one the generators have no devices.
    skip_unsupported : bool
        Leave out whatever cannot be simulated.
    models : mapping of str to callable, optional
        Further DYR models by name, or replacements. Each is called with a record's constants,
        in order, and returns one of a generator's devices.
    dialect : {"psse", "andes"}
        Whose reading of the DYR records is meant. ANDES also ignores reactive limits.
    skip : str or iterable of str
        DYR models to leave out, whether they can be simulated or not.
    load_model : LoadModel, optional
        The model of every load. Default: the DYR file's, or else an impedance.
    frequency : float, optional
        In Hz. Default: the file's, or else 60 with a note. It overrules the file's, with a note.

    Returns
    -------
    Grid

    Raises
    ------
    ValueError
        If a file is malformed, too large (32 MiB, 10,000 buses), or holds something unsupported.
    """
    if dialect not in DIALECTS:
        raise ValueError(f"dialect is {dialect!r}; it must be {' or '.join(map(repr, DIALECTS))}")
    skip = {name.strip().upper() for name in ([skip] if isinstance(skip, str) else skip)}
    if skip and dynamics is None:
        raise ValueError("skip names DYR models, but there is no DYR file; give one")
    if frequency is not None and (
        isinstance(frequency, bool)
        or not (isinstance(frequency, Real) and 0 < frequency < math.inf)
    ):
        raise ValueError(f"frequency is {frequency!r}; give a positive number of Hz, such as 50")

    unsupported: Counter[str] = Counter()
    case = _case(Path(network), unsupported, dialect)
    frequency = _frequency(case, frequency)
    with _blamed(network):
        tables = Tables(case, unsupported)
    generators, loads, notes = tables.generators, tables.loads, tables.notes
    source, skipped = Path(network).name, Counter[str]()
    if dynamics is not None:
        makers = {name.upper(): maker for name, maker in (models or {}).items()}
        found = Equipment(
            Path(dynamics), tables, unsupported, dialect=dialect, makers=makers, skip=skip
        )
        generators, loads = [*map(found.generator, generators)], [*map(found.load, loads)]
        notes, skipped = notes + found.notes + unphysical_constants(generators), found.skipped
        source += f" and {Path(dynamics).name} ({dialect} dialect)"
    if load_model is not None:
        loads = [replace(load, model=load_model) for load in loads]

    if +unsupported and not skip_unsupported:
        raise ValueError(
            f"not simulated: {_listed(unsupported)}. Remove these from the files or take their "
            "equipment out of service, or skip them, which changes the answer: one model with "
            "skip= (--skip MODEL), or all of them with skip_unsupported=True (--skip-unsupported)"
        )
    left_out = _listed(unsupported + skipped)
    if dynamics is not None and not any(unit.machine for unit in generators):
        cure = f"left out: {left_out}" if left_out else "check that the files belong together"
        raise ValueError(f"{dynamics} leaves no generator of {network} with a machine; {cure}")
    with _blamed(network):
        grid = Grid(
            branches=tables.branches,
            generators=generators,
            slack=tables.slack,
            loads=loads,
            shunts=tables.shunts,
            base_mva=tables.base_mva,
            frequency=frequency,
            voltages=tables.voltages,
            notes=([f"skipped: {left_out}"] if left_out else []) + notes,
            torque_from_power=dialect == "psse",
            widen_limits=True,
            source=source,
        )
        if dialect == "andes":
            grid = _unlimited(grid)
        return grid if dynamics is None else _netted(grid)


def _case(path: Path, unsupported: Counter[str], dialect: str) -> Case:
    lines = read_lines(path)
    if path.suffix.lower() == ".m" or any(re.match(r"\s*\w+\.bus\s*=", line) for line in lines):
        return read_matpower(path, lines, unsupported)
    return read_raw(path, lines, unsupported, psse=dialect == "psse")


def _frequency(case: Case, given: float | None) -> float:
    """Return the frequency, with a note if it is assumed, or overrules the file's."""
    if given is None and case.frequency is None:
        case.notes.append(
            f"the file states no frequency, so {_USUAL_FREQUENCY:g} Hz is assumed; "
            "set it with frequency= (--frequency)"
        )
    elif given is not None and case.frequency not in (None, given):
        case.notes.append(
            f"the frequency is {float(given):g} Hz as asked, although the file states "
            f"{case.frequency:g} Hz"
        )
    return float(given or case.frequency or _USUAL_FREQUENCY)


@contextmanager
def _blamed(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _listed(counts: Counter[str]) -> str:
    return "; ".join(f"{what} ({count})" for what, count in sorted((+counts).items()))


def _unlimited(grid: Grid) -> Grid:
    """Return the grid without reactive limits, as ANDES solves it, and say who passes them."""
    free = replace(grid, generators=[replace(unit, q_limits=None) for unit in grid.generators])
    power = power_flow(free).generation
    over = [it.name for it in grid.generators if passed(it, power[it.name].imag) is not None]
    note = f"beyond a reactive limit, which the andes dialect ignores: {', '.join(over)}"
    return replace(free, notes=[*grid.notes, note]) if over else free


def _netted(grid: Grid) -> Grid:
    """Return the grid with a negative load for each generator that has nothing to simulate."""
    bare = [unit for unit in grid.generators if not (unit.machine or unit.converter)]
    if not bare:
        return grid
    # The outputs come from a solution, since those in the file may be no more than a schedule.
    flow = power_flow(grid)
    power = flow.generation
    loads = [
        Load(it.bus, -power[it.name].real, -power[it.name].imag, id=f"gen{it.id}") for it in bare
    ]
    total = grid.base_mva * sum(power[unit.name].real for unit in bare)
    names = ", ".join(unit.name for unit in bare)
    notes = [f"generators with no machine model, now negative loads ({total:z.1f} MW): {names}"]

    kept, slack = [unit for unit in grid.generators if unit.machine or unit.converter], grid.slack
    if all(unit.bus != slack for unit in kept):
        slack = max((unit for unit in kept if unit.machine), key=lambda unit: unit.p).bus
        notes.append(f"the slack generator has no machine; bus {slack} is the slack")
        # It keeps the voltage that it had, even if it was at a reactive limit.
        voltage = abs(flow.voltages[slack])
        kept = [
            replace(unit, voltage=voltage, regulated_bus=None) if unit.bus == slack else unit
            for unit in kept
        ]
    return replace(
        grid, generators=kept, loads=[*grid.loads, *loads], slack=slack, notes=[*grid.notes, *notes]
    )
