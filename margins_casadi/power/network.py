"""The network's equations, and the schedule that the power flow and the operating point share."""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import casadi as ca

from .blocks import Signal
from .grid import Branch, Generator, Grid, Load


def positions(grid: Grid) -> dict[int, int]:
    """Return the index of each bus number."""
    return {bus: index for index, bus in enumerate(grid.buses)}


def rating(grid: Grid, generator: Generator) -> float:
    """Return the generator's base as a multiple of the grid's."""
    return 1.0 if generator.base_mva is None else generator.base_mva / grid.base_mva


def reactive_weight(grid: Grid, generator: Generator) -> float:
    """Return the generator's weight among those that hold the same bus's voltage."""
    return rating(grid, generator) if generator.q_share is None else generator.q_share


def admittance(grid: Grid, branches: Sequence[Branch]) -> tuple[ca.DM, ca.DM]:
    """Return the sparse conductance and susceptance matrices of `branches` and the shunts."""
    index = positions(grid)
    entries: dict[tuple[int, int], complex] = defaultdict(complex)
    for bus, shunt in grid.shunts.items():
        entries[index[bus], index[bus]] += shunt
    for branch in branches:
        i, j = index[branch.from_bus], index[branch.to_bus]
        series = 1 / complex(branch.r, branch.x)
        ratio = cmath.rect(branch.tap, math.radians(branch.shift))
        entries[i, i] += (series + 0.5j * branch.b + branch.from_shunt) / branch.tap**2
        entries[j, j] += series + 0.5j * branch.b + branch.to_shunt
        entries[i, j] -= series / ratio.conjugate()
        entries[j, i] -= series / ratio
    # Column by column, CasADi's own order, so that the values need no sorting.
    keys = sorted(entries, key=lambda key: (key[1], key[0]))
    size = len(index)
    pattern = ca.Sparsity.triplet(size, size, [key[0] for key in keys], [key[1] for key in keys])
    return (
        ca.DM(pattern, ca.DM([entries[key].real for key in keys])),
        ca.DM(pattern, ca.DM([entries[key].imag for key in keys])),
    )


def currents(g: Signal, b: Signal, real: Signal, imag: Signal) -> tuple[Signal, Signal]:
    """Return the real and imaginary parts of (g + jb)(real + j imag)."""
    return g @ real - b @ imag, g @ imag + b @ real


def demand(load: Load, voltage: Signal) -> tuple[Signal, Signal]:
    """Return the load's P and Q in the power flow."""
    if not (load.current or load.admittance):
        return load.p, load.q
    linear, square = voltage - 1, voltage**2 - 1
    return (
        load.p + load.current.real * linear + load.admittance.real * square,
        load.q + load.current.imag * linear + load.admittance.imag * square,
    )


def leaders(grid: Grid) -> dict[int, Generator]:
    """For each regulated bus, the generator whose voltage setting counts: the first."""
    first: dict[int, Generator] = {}
    for unit in grid.generators:
        if unit.voltage is not None:
            first.setdefault(regulated(unit), unit)
    return first


def regulated(unit: Generator) -> int:
    """Return the bus whose voltage a generator holds."""
    return unit.bus if unit.regulated_bus is None else unit.regulated_bus


def schedule(
    grid: Grid,
    generators: Sequence[Generator],
    outputs: Sequence[tuple[Signal, Signal]],
    voltages: Mapping[int, Signal],
) -> list[Signal]:
    """Residuals that hold the generators' `outputs` (P, Q) and the `voltages` to the schedule.

    There are two for each generator, less one for the slack. `generators` are the grid's, in
    order, with any parameters put in.
    """
    residuals = []
    slack_share: Signal = None
    reactive_shares: dict[int, Signal] = {}
    for unit, (p, q) in zip(generators, outputs, strict=True):
        extra_p = (p - unit.p) / rating(grid, unit)
        extra_q = (q - unit.q) / reactive_weight(grid, unit)
        if unit.bus != grid.slack:
            residuals.append(extra_p)
        elif slack_share is None:
            slack_share = extra_p
        else:
            residuals.append(extra_p - slack_share)
        bus = regulated(unit)
        if unit.voltage is None:
            residuals.append(extra_q)
        elif bus in reactive_shares:
            residuals.append(extra_q - reactive_shares[bus])
        else:
            reactive_shares[bus] = extra_q
            residuals.append(voltages[bus] - unit.voltage)
    return residuals
