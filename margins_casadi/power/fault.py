"""A grid and a fault, turned into a Problem."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

import casadi as ca

from margins_casadi import Phase, Problem, Settles, StaysWithin

from .angles import swinging
from .dynamics import Dynamics, check_devices
from .flow import at_limits
from .grid import Branch, Grid, spanning_tree
from .quantities import CLEARING_TIME, Quantity, choose, limits, quantities
from .rounding import LIMITER_WIDTH
from .start import examine

BranchKey: TypeAlias = tuple[int, int] | tuple[int, int, str | int]

# The latest clearing time, as a fraction of the horizon.
_LATEST = 0.99


@dataclass(frozen=True)
class Fault:
    """A three-phase fault at a bus.

    Parameters
    ----------
    bus : int
        Bus number.
    clearing_time : float
        How long the fault lasts, in seconds.
    trip : tuple or list of tuples, optional
        The branch or branches that open to clear it, each ``(bus, bus)``, or
        ``(bus, bus, circuit)`` where several join the two buses.
    reactance : float
        From the bus to ground, per unit. Zero is a bolted fault.
    """

    bus: int
    clearing_time: float
    _: KW_ONLY
    trip: BranchKey | Sequence[BranchKey] | None = None
    reactance: float = 1e-4

    def __post_init__(self) -> None:
        if not (isinstance(self.clearing_time, Real) and 0 < self.clearing_time < math.inf):
            raise ValueError(
                f"clearing_time is {self.clearing_time!r}; it must be a positive number of seconds"
            )
        if not (isinstance(self.reactance, Real) and 0 <= self.reactance < math.inf):
            raise ValueError(f"reactance is {self.reactance!r}; it must be zero or positive")
        _trips(self.trip)


def fault_problem(
    grid: Grid,
    fault: Fault,
    vary: str | Sequence[str] = CLEARING_TIME,
    *,
    relative: bool = True,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    horizon: float | None = 5.0,
    max_spread: float = 2 * math.pi,
    limiter_width: float = LIMITER_WIDTH,
) -> Problem:
    """Return the Problem of whether `grid` recovers from `fault`.

    The power flow and the devices' set points are solved again at every parameter value, and
    are differentiated through.

    Parameters
    ----------
    grid : Grid
    fault : Fault
    vary : str or sequence of str
        The parameters, by name or by shell pattern such as ``"gen*.H"``: ``"clearing_time"``,
        and those that `parameters` lists.
    relative : bool
        If true, each parameter multiplies its quantity and is nominally 1. If false, it is the
        quantity itself.
    bounds : mapping of str to (float, float), optional
        Lower and upper bounds by name or pattern, in the parameters' own units. By default a
        quantity keeps its sign, and one that must be positive keeps 5 % of its nominal value.
    horizon : float or None
        The grid recovers if its rotor angles stay within `max_spread` of one another for this
        many seconds from the start of the fault. With None it must settle to its equilibrium,
        which takes a damped grid.
    max_spread : float
        In radians.
    limiter_width : float
        The width, per unit, over which the corners of the limiters are rounded.

    Returns
    -------
    Problem
        Its states are named in ``state_names``: angles in radians from the machine with the
        most inertia, and speeds as deviations in rad/s. ``z`` holds the real and imaginary
        part of each voltage in turn, in the order of ``grid.buses``.

    Raises
    ------
    ValueError
        If the fault or a name does not fit the grid, the power flow has no solution, or a
        device cannot hold it within its limits.
    """
    _check(grid, fault, horizon, max_spread, limiter_width)
    remaining, grid = _after_trip(grid, fault), at_limits(grid)
    available = [Quantity(CLEARING_TIME, fault.clearing_time), *quantities(grid)]
    chosen, notes = choose(available, [vary] if isinstance(vary, str) else vary, relative)
    names = [item.name for item in chosen]
    lower, upper = limits(chosen, relative, bounds or {})
    if horizon is not None and CLEARING_TIME in names:
        k = names.index(CLEARING_TIME)  # some of the horizon must be left after clearing
        upper[k] = min(upper[k], _LATEST * horizon / (fault.clearing_time if relative else 1.0))

    p = ca.SX.sym("p", len(chosen))
    values = {
        item.name: symbol * item.value if relative else symbol
        for item, symbol in zip(chosen, ca.vertsplit(p), strict=True)
    }
    flow_varies = any(item.moves_flow for item in chosen)
    if flow_varies and any(unit.q_limits for unit in grid.generators):
        notes.append("reactive limits are enforced at the nominal values only")
    model = Dynamics(grid, values, flow_varies, limiter_width)
    nominal = [1.0 if relative else item.value for item in chosen]
    start = examine(grid, model, p, nominal)
    duration = values.get(CLEARING_TIME, fault.clearing_time)
    intact = model.balance(grid.branches)
    tripped = len(remaining) < len(grid.branches)

    recovery: Settles | StaysWithin = Settles()
    if horizon is not None:
        spread = ca.mmax(model.angles) - ca.mmin(model.angles)
        recovery = StaysWithin(spread, -math.inf, max_spread, horizon=horizon - duration)
    faulted = model.faulted(intact, fault.bus, fault.reactance)
    return Problem(
        x=model.x,
        z=model.z,
        c=model.c,
        p=p,
        ode=model.ode,
        alg=model.balance(remaining) if tripped else intact,
        trim=model.trim,
        before=(model.ode, intact) if tripped else None,
        disturbance=[Phase(ode=model.ode, alg=faulted, duration=duration)],
        equilibrium=model.x_guess,
        z_guess=model.z_guess,
        c_guess=model.c_guess,
        nominal=nominal,
        bounds=(lower, upper),
        names=names,
        state_names=model.state_names,
        recovery=recovery,
        notes=(*start.notes, *notes),
    )


def _check(
    grid: Grid, fault: Fault, horizon: float | None, max_spread: float, limiter_width: float
) -> None:
    if fault.bus not in grid.buses:
        raise ValueError(
            f"the grid has no bus {fault.bus!r} in service; its bus numbers run from "
            f"{grid.buses[0]} to {grid.buses[-1]}"
        )
    if horizon is not None and not fault.clearing_time < _LATEST * horizon < math.inf:
        raise ValueError(
            f"horizon is {horizon!r}; it counts from the start of the fault, so it must be finite "
            f"and longer than the clearing time of {fault.clearing_time:g} s"
        )
    if not 0 < max_spread < math.inf:
        raise ValueError(f"max_spread is {max_spread!r}; it must be a positive angle in radians")
    if not 0 < limiter_width <= 0.5:
        raise ValueError(f"limiter_width is {limiter_width!r}; it must be above 0, at most 0.5")
    check_devices(grid)
    if horizon is not None and not swinging(grid):
        raise ValueError(
            "no machine can swing against another; add a second generator or an infinite bus"
        )


def _trips(trip: Any) -> list[tuple[int, int, str | None]]:
    """`Fault.trip` as a list of (bus, bus, circuit or None)."""
    if trip is None:
        return []
    single = not isinstance(trip, list | tuple) or (trip and isinstance(trip[0], Integral))
    keys = []
    for key in [trip] if single else trip:
        shaped = isinstance(key, list | tuple) and len(key) in (2, 3)
        if not (shaped and all(isinstance(bus, Integral) for bus in key[:2])):
            raise ValueError(f"trip has {key!r}; write (bus, bus) or (bus, bus, circuit)")
        keys.append((key[0], key[1], str(key[2]).strip().upper() if len(key) == 3 else None))
    return keys


def _after_trip(grid: Grid, fault: Fault) -> list[Branch]:
    """Return the branches that stay in service."""
    opened = set()
    for first, second, circuit in _trips(fault.trip):
        parallel = {
            k: branch.circuit.upper()
            for k, branch in enumerate(grid.branches)
            if {branch.from_bus, branch.to_bus} == {first, second}
        }
        if not parallel:
            raise ValueError(f"no branch in service joins buses {first} and {second} to be tripped")
        matches = [k for k, name in parallel.items() if circuit in (None, name)]
        if len(matches) != 1:
            raise ValueError(
                f"buses {first} and {second} are joined by circuits "
                f"{', '.join(parallel.values())}; name one of them to trip"
            )
        opened.add(matches[0])
    remaining = [branch for k, branch in enumerate(grid.branches) if k not in opened]
    if island := cut_off(grid, remaining):
        raise ValueError(
            f"the trip cuts off bus {', '.join(map(str, island[:10]))}, and islands are not "
            "simulated; trip another branch, or none"
        )
    return remaining


def cut_off(grid: Grid, remaining: Sequence[Branch]) -> list[int]:
    """Return the buses of the smaller part, if the grid falls apart with only these branches."""
    reached = spanning_tree(remaining, grid.slack).keys()
    return min(sorted(reached), sorted(set(grid.buses) - reached), key=len)
