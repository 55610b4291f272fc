"""Classical machines on SciPy, at many dispatches at once. It takes only the data from a grid."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

from margins_casadi import power

SYNCHRONOUS = 120 * np.pi
# A clearing time is looked for in steps of this many seconds, and its step then halved so often.
STEP, HALVINGS = 0.02, 8


class ClassicalPeer:
    """A grid whose first generator is the slack. A row of `dispatches` has the others' power."""

    def __init__(self, grid: power.Grid, dispatches: Any, horizon: float) -> None:
        self._grid, self._horizon = grid, horizon
        self._index = {bus: i for i, bus in enumerate(grid.buses)}
        self._units = [self._index[unit.bus] for unit in grid.generators]
        machines: list[Any] = [unit.machine for unit in grid.generators]
        self._inertia = np.array([2 * it.H / SYNCHRONOUS for it in machines])
        self._stator = 1 / np.array([1j * it.Xd1 for it in machines])
        self._demand = np.zeros(len(grid.buses), dtype=complex)
        for load in grid.loads:
            self._demand[self._index[load.bus]] += complex(load.p, load.q)
        self._intact = self._admittance(())
        self._voltages = np.array([self._flow(it) for it in dispatches])
        currents = (self._voltages @ self._intact.T)[:, self._units]
        self._emf = self._voltages[:, self._units] + currents / self._stator
        self._power = (self._emf * currents.conj()).real

    def _admittance(self, trip: Any) -> Any:
        matrix = np.zeros((len(self._index),) * 2, dtype=complex)
        for line in self._grid.branches:
            if {line.from_bus, line.to_bus} != set(trip):
                ends = [self._index[line.from_bus], self._index[line.to_bus]]
                series = np.array([[1, -1], [-1, 1]]) / complex(line.r, line.x)
                matrix[np.ix_(ends, ends)] += series + 0.5j * line.b * np.eye(2)
        return matrix

    def _flow(self, dispatch: Any) -> Any:
        size, units = len(self._index), self._units
        held = [unit.voltage for unit in self._grid.generators]

        def mismatch(unknowns: Any) -> Any:
            voltages = unknowns[:size] * np.exp(1j * unknowns[size:])
            excess = voltages * (self._intact @ voltages).conj() + self._demand
            active, reactive = excess.real, excess.imag
            active[units] = [unknowns[size + units[0]], *(active[units[1:]] - dispatch)]
            reactive[units] = unknowns[units] - held
            return np.r_[active, reactive]

        found = root(mismatch, np.r_[np.ones(size), np.zeros(size)], tol=1e-12).x
        return found[:size] * np.exp(1j * found[size:])

    def _reduced(self, trip: Any, faulted: int | None) -> Any:
        """Return the admittance between the machines' inner buses, at each dispatch."""
        shunts = self._demand.conj() / np.abs(self._voltages) ** 2
        shunts[:, self._units] += self._stator
        matrix = self._admittance(trip) + shunts[:, :, None] * np.eye(len(self._index))
        kept = [i for bus, i in self._index.items() if bus != faulted]
        link = (np.eye(len(self._index))[:, self._units] * self._stator)[kept]
        return np.diag(self._stator) - link.T @ np.linalg.inv(matrix[:, kept][:, :, kept]) @ link

    def recovers(self, fault: power.Fault, times: Any, rows: Any) -> Any:
        """Say for these rows whether, with these clearing times, the angles keep within a turn."""
        emf, supplied = self._emf[rows], self._power[rows]
        state = np.stack([np.angle(emf), np.zeros(emf.shape)])
        spread = np.zeros(len(emf))
        phases = [(self._reduced((), fault.bus), times)]
        phases.append((self._reduced(fault.trip, None), self._horizon - times))
        for network, lengths in phases:

            def rates(
                _: float, y: Any, network: Any = network[rows], lengths: Any = lengths
            ) -> Any:
                angles, speeds = y.reshape(2, *emf.shape)
                phasors = np.abs(emf) * np.exp(1j * angles)
                drawn = (phasors * np.einsum("kij,kj->ki", network, phasors).conj()).real
                change = np.stack([speeds, (supplied - drawn) / self._inertia])
                # A run that is long lost stops, or its spinning would set the step for all.
                pace = lengths / (1 + (np.ptp(angles, axis=1) / (4 * np.pi)) ** 32)
                return (change * pace[:, None]).ravel()

            samples = np.linspace(0, 1, 201)
            path = solve_ivp(rates, (0, 1), state.ravel(), t_eval=samples, rtol=1e-7, atol=1e-8).y
            path = path.reshape(2, *emf.shape, -1)
            spread = np.maximum(spread, np.ptp(path[0], axis=1).max(axis=1))
            state = path[..., -1]
        return spread < 2 * np.pi

    def critical_times(self, fault: power.Fault, longest: float) -> Any:
        """Return the first clearing time that is lost at each dispatch, up to the `longest`."""
        times, rows = np.zeros(len(self._emf)), np.arange(len(self._emf))
        while rows.size:
            rows = rows[self.recovers(fault, times[rows] + STEP, rows)]
            times[rows] += STEP
            rows = rows[times[rows] < longest]
        rows = np.flatnonzero(times < longest)
        for step in STEP / 2 ** np.arange(1, HALVINGS + 1) if rows.size else ():
            times[rows] += step * self.recovers(fault, times[rows] + step, rows)
        return times
