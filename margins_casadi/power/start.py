"""The check of a grid's starting point: what should be known before its margins are believed."""

from __future__ import annotations

import cmath
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import casadi as ca

from .blocks import Sheet, Signal
from .devices import LoadModel
from .dynamics import Dynamics
from .flow import PowerFlow, at_limits
from .grid import SLOTS, Grid
from .loads import ImpedanceLoad, VoltageDependentLoad
from .modes import MOST_STATES, Mode, Spectrum, damping, grows
from .rounding import LIMITER_WIDTH

# A swing with a damping ratio below this is barely damped.
_BARELY_DAMPED = 0.03
# A note describes this many modes of one kind, and the check lists that many in all.
_DESCRIBED, _LISTED = 3, 10
# A saved solution is stale if a voltage moves by this much, per unit; or if the slack's power
# moves by that much, per unit, and by that share of all the generation.
_VOLTAGE_MOVES, _POWER_MOVES, _SHARE_MOVES = 0.02, 0.01, 1e-3
# A signal this near to its limit is at it.
_AT_LIMIT = 1e-4
_LAWS = {0.0: "constant power", 1.0: "constant current", 2.0: "constant impedance"}


@dataclass(frozen=True)
class Start:
    """The notes on a starting point, and its worst modes."""

    notes: tuple[str, ...]
    modes: tuple[Mode, ...]
    states: int


def check(grid: Grid, limiter_width: float = LIMITER_WIDTH) -> Start:
    """Check the starting point of a grid, with no fault."""
    grid = at_limits(grid)
    return examine(grid, Dynamics(grid, {}, False, limiter_width), ca.SX.sym("p", 0), [])


def examine(grid: Grid, model: Dynamics, p: Signal, nominal: Sequence[float]) -> Start:
    """Check the starting point of a model of `grid`, whose parameters `p` are `nominal`."""
    notes = [*_read(grid), *grid.notes, *_stale(grid, model.flow), *_limited(model.sheet)]
    states = len(model.state_names)
    if not 0 < states <= MOST_STATES:
        notes += [f"the modes of {states} states are too many to check"] if states else []
        return Start(tuple(notes), (), states)
    # Every fault of a grid has the same modes, and a screening has hundreds of faults.
    key = "modes", model.sheet.width
    if key not in grid._known:
        spectrum = Spectrum(model, model.balance(grid.branches), p, nominal)
        worst = tuple(map(spectrum.mode, spectrum.eigenvalues[:_LISTED]))
        grid._known[key] = worst, tuple(_weak(spectrum, with_undamped=bool(grid.source)))
    modes, weak = grid._known[key]
    return Start((*notes, *weak), modes, states)


def _read(grid: Grid) -> Iterator[str]:
    if not grid.source:
        return
    devices = [getattr(unit, slot) for slot in SLOTS for unit in grid.generators]
    models = Counter(type(device).__name__ for device in devices if device is not None)
    listing = ", ".join(f"{count} {name}" for name, count in models.items())
    yield f"read {grid.source}: {len(grid.buses)} buses, {len(grid.branches)} branches, {listing}"
    if loads := Counter(_law(load.model) for load in grid.loads):
        yield "load model: " + "; ".join(f"{law} ({count})" for law, count in loads.items())


def _law(model: LoadModel) -> str:
    if isinstance(model, ImpedanceLoad):
        return _LAWS[2]
    if not isinstance(model, VoltageDependentLoad):
        return type(model).__name__
    p, q = (_LAWS.get(exponent, f"V^{exponent:g}") for exponent in (model.alpha, model.beta))
    floor = f", and an impedance below {model.floor:g} of the voltage"
    return p if p == q == _LAWS[2] else f"P as {p}, Q as {q}{floor}"


def _stale(grid: Grid, flow: PowerFlow) -> Iterator[str]:
    """Yield notes if the saved voltages look like a solution, but not like the one found."""
    saved = grid.voltages
    if len({cmath.phase(voltage) for voltage in saved.values()}) < 2:
        return
    slack = [unit for unit in grid.generators if unit.bus == grid.slack]
    before, after = sum(it.p for it in slack), sum(flow.generation[it.name].real for it in slack)
    total = sum(abs(power.real) for power in flow.generation.values())
    # A slack that is scheduled at exactly zero was not given a power at all.
    if before and abs(after - before) > max(_POWER_MOVES, _SHARE_MOVES * total):
        yield (
            f"the saved solution does not balance: the slack at bus {grid.slack} moves from "
            f"{before * grid.base_mva:z.1f} to {after * grid.base_mva:z.1f} MW"
        )
    gaps = {bus: abs(abs(saved.get(bus, it)) - abs(it)) for bus, it in flow.voltages.items()}
    bus = max(gaps, key=gaps.__getitem__)
    if gaps[bus] >= _VOLTAGE_MOVES:
        yield f"the power flow departs from the saved voltages, by {gaps[bus]:.3f} pu at bus {bus}"


def _limited(sheet: Sheet) -> Iterator[str]:
    widened, touched = [], []
    for name, (value, lower, upper) in sheet.bounds.items():
        beyond, limit = max((value - upper, upper), (lower - value, lower))
        if beyond > _AT_LIMIT:
            widened.append(f"{name} from {limit:.4g} to {value:.4g}")
        elif beyond > -_AT_LIMIT and not name.endswith("dead_band"):
            touched.append(name)
    if widened:
        yield f"limits widened to hold the power flow ({len(widened)}): {', '.join(widened)}"
    if touched:
        yield f"at a limit from the start ({len(touched)}): {', '.join(touched)}"


def _weak(spectrum: Spectrum, with_undamped: bool) -> Iterator[str]:
    """Yield notes on the worst modes. Whoever builds a grid without damping knows that already."""

    def described(eigenvalues: list[complex]) -> str:
        more = f"; and {len(eigenvalues) - _DESCRIBED} more" if eigenvalues[_DESCRIBED:] else ""
        return "; ".join(str(spectrum.mode(it)) for it in eigenvalues[:_DESCRIBED]) + more

    if growing := [it for it in spectrum.eigenvalues if grows(it)]:
        yield (
            "warning: the grid is unstable before any fault, so an answer holds only for its "
            f"horizon. Modes that grow: {described(growing)}"
        )
    rest = [it for it in spectrum.eigenvalues if grows(-it) or (with_undamped and not grows(it))]
    if weak := [it for it in rest if damping(it) < _BARELY_DAMPED]:
        yield f"barely damped modes: {described(weak)}"
