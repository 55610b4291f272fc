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
from margins_casadi.dynamics.mode import HybridState, Mode
from margins_casadi.flow.record import PhaseRecord
from margins_casadi.flow.scaling import Frame
from margins_casadi.flow.stepper import GRID, Output
from margins_casadi.numerics.functions import generic
from margins_casadi.numerics.paths import FEWEST_FLOATS, Observable, Path, Restriction
from margins_casadi.numerics.subdivision import Subdivision

# A function whose graph cannot be seen is sampled so often in a phase or a horizon.
BLIND_SAMPLES = 8192


class ForcingPath(NamedTuple):
    """The line along which time and the clocks, at their `velocity`, move the `equations`.

    The other variables stay at their `start`, and have the `sizes` of their motion. The
    integration goes on to `stop`.
    """

    equations: Observable
    constants: Array
    start: HybridState
    velocity: Array
    sizes: Array
    rtol: float
    stop: float


class PulseCheck:
    """Limits the segments between two jumps, so that none spans a pulse of the forcing.

    Attributes
    ----------
    offset : float
        The state is moved by this fraction of its motion, since it may multiply a pulse by zero.
    lookahead : int
        The segments that are enclosed at once, which costs little more than one.
    """

    offset = 1e-3
    lookahead = 8

    def __init__(self, record: PhaseRecord) -> None:
        self._record = record
        # A mode, the time up to which it has no pulse, and the longest segment for which that
        # holds.
        self._enclosed: tuple[Mode | None, float, float] = None, 0.0, 0.0

    def resolved_length(self, path: ForcingPath, length: float) -> float:
        """Return the most of a `length` whose grid resolves the forcing."""
        (mode, until, longest), time = self._enclosed, path.start.time
        similar = (1 + 2 / self.lookahead) * length
        if mode is path.start.mode and length <= longest:
            if time + length <= until:
                return length
            if (count := int(min(self.lookahead, (path.stop - time) / length))) > 1:
                fraction, is_open = self._resolved_fraction(path, count * length, count)
                self._enclosed = mode, time + fraction * count * length, similar
                if not is_open and fraction * count >= 1:
                    return length
        self._enclosed, is_open = (path.start.mode, time, similar), True
        while is_open and length > GRID * np.spacing(time):
            fraction, is_open = self._resolved_fraction(path, length, 1)
            length *= fraction
        return length

    def _resolved_fraction(
        self, path: ForcingPath, span: float, segments: int
    ) -> tuple[float, bool]:
        """Return the fraction of a span to integrate next, and whether it may still hold a pulse.

        It ends just before the first pulse, or else has cells half as wide as that.
        """
        offset = self.offset * generic(path.sizes.size) * path.sizes * (path.velocity == 0)
        start, velocity = np.r_[path.start.state + offset, path.start.time], np.r_[path.velocity, 1]
        # A cell spans two steps, so that the integrator takes one well within a pulse.
        cells = segments * GRID // 2
        rows = start + np.outer(np.linspace(0, span, cells + 1), velocity)
        line = Path(rows, np.tile(velocity * span / cells, (cells + 1, 1)))
        samples = BLIND_SAMPLES * (span / path.stop if path.stop < np.inf else 1)
        found, is_complete = Subdivision().first_feature(
            Restriction(path.equations, line, path.constants), path.rtol, int(samples / cells)
        )
        self._record.is_enclosed &= is_complete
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
