"""Integrators that carry a clock beside the state, out of their callers' sight."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.flow.scaling import Frame
from margins_casadi.flow.stepper import Output, Stepper


def inserted(values: Array, index: int, value: float = 0.0) -> Array:
    """Return values with one more entry, or one more row."""
    return np.concatenate([values[:index], np.full((1, *values.shape[1:]), value), values[index:]])


def with_clock(frame: Frame, nx: int) -> Frame:
    """Return a frame with a place for a clock that goes from 0 to 1, after `nx` states."""
    return replace(frame, centre=inserted(frame.centre, nx), scale=inserted(frame.scale, nx, 1.0))


class ClockedStepper(Stepper):
    """Integrates a `Regime.clocked`. Its states, frames and seeds are those without the clock."""

    def advance(self, state: Array, q: Array, frame: Frame, *more: Any, **how: Any) -> Output:
        """See `Stepper.advance`."""
        nx = self.system.nx - 1
        output = super().advance(inserted(state, nx), q, with_clock(frame, nx), *more, **how)
        return replace(
            output, states=np.hstack([output.states[:, :nx], output.states[:, nx + 1 :]])
        )

    def pull_back(
        self, state: Array, q: Array, frame: Frame, rtol: float, seed: Array
    ) -> tuple[Array, Array]:
        """See `Stepper.pull_back`."""
        nx = self.system.nx - 1
        by_x, by_q = super().pull_back(
            inserted(state, nx), q, with_clock(frame, nx), rtol, inserted(seed, nx)
        )
        return by_x[:nx], by_q
