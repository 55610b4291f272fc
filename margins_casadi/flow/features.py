"""Limits a segment's length, so that no step spans a narrow feature of the equations.

An adaptive integrator estimates its error from the points at which it evaluates the equations, and
so can step over a pulse. Interval enclosures along the segment find what those points do not show.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.flow.record import PhaseRecord
from margins_casadi.flow.scaling import Frame
from margins_casadi.flow.stepper import GRID, Output
from margins_casadi.numerics.paths import FEWEST_FLOATS, Observable, Path, Restriction
from margins_casadi.numerics.subdivision import Subdivision

# A function whose graph cannot be seen is sampled so often in a phase or a horizon.
BLIND_SAMPLES = 8192


def resolved_fraction(
    along: Restriction, rtol: float, record: PhaseRecord, blind_samples: float = 0
) -> tuple[float, bool]:
    """Return the fraction of a path to integrate next, and whether that may still hold a feature.

    It ends just before the first feature, or else is so short that its cells are half as wide as
    that. The `record` is told if some cell could not be excluded.
    """
    cells = along.path.cells
    found, is_complete = Subdivision().first_feature(along, rtol, int(blind_samples / cells))
    record.is_enclosed &= is_complete
    if found is None:
        return 1.0, False
    # The secants that show a feature reach two widths to each side.
    before, fine = (found.place - 4 * found.width) / cells, found.width / 2
    return max(before, fine), fine > before


class Miss(NamedTuple):
    """The ends of a segment that resolves a feature, and how far each variable `moves` in it."""

    start: float
    end: float
    moves: Array


@dataclass(frozen=True)
class StateCheck:
    """Finds a feature of the `observable` equations that an integration has stepped over.

    They are enclosed along the spline through its grid. That is not quite the solution, so the
    cells about a feature are integrated again, by `call` from a state over a length at a time, and
    checked in turn. The feature was missed if the two integrations differ by more than their local
    errors. A frame that `resolves` features takes each for missed.
    """

    observable: Observable
    constants: Array
    call: Callable[[Array, float, float], Output]
    frame: Frame
    rtol: float
    record: PhaseRecord

    def missed(self, times: Array, states: Array, cells: int) -> Miss | None:
        """Return the first such feature in the first cells."""
        if times[1] - times[0] < FEWEST_FLOATS * np.spacing(times[-1]):
            return None
        path, last, search = Path.through(times, states, cells).between(0, cells), 0, Subdivision()
        found, is_complete = search.features(
            Restriction(self.observable, path, self.constants), self.rtol
        )
        self.record.is_enclosed &= is_complete
        for feature in found:
            if feature.place + feature.width <= last or last == cells:
                continue
            first = max(int(feature.place) - 1, 0)
            last = min(first + search.parts, cells)
            output = self.call(states[first], times[last] - times[first], times[first])
            rows = np.vstack([states[first], output.states])
            own = Miss(float(times[first]), float(times[last]), np.ptp(rows, axis=0))
            if output.failure:
                # It may fail beyond a surface, or where the segment itself has.
                return None if last == cells < GRID else own
            if inner := self.missed(np.linspace(own.start, own.end, GRID + 1), rows, GRID):
                return inner
            sizes = self.frame.scale + np.abs(rows - self.frame.centre).max(axis=0)
            errors = GRID * output.steps * self.rtol * sizes
            if self.frame.resolves or (np.abs(rows[-1] - states[last]) > errors).any():
                return own
        return None
