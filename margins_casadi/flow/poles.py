"""Finds the states in which a system is periodic, so that a slipped pole is seen at once."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.flow.system import System


class Periods:
    """The period of a system in each state, worked out when a run first goes that far."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._holds: dict[tuple[int, float], bool] = {}

    @cached_property
    def _angle_rates(self) -> ca.Function | None:
        """The derivative in x of every argument of a sine or cosine."""
        function = self._system.function
        if not function.is_a("SXFunction"):
            return None
        steps = range(function.n_instructions())
        found = [k for k in steps if function.instruction_id(k) in (ca.OP_SIN, ca.OP_COS)]
        if not found:
            return None
        nodes, inputs = function.instructions_sx(), function.sx_in()
        angles = ca.vertcat(*(nodes[k].dep(0) for k in found))
        return ca.Function("rates", inputs, [ca.jacobian(angles, inputs[0])])

    def candidates(self, state: Array, q: Array) -> Array:
        """Guess each state's period from the sines that it enters; infinite if there are none."""
        nx = self._system.nx
        if not self._system.function.is_a("SXFunction"):
            return np.full(nx, 2 * np.pi)
        periods = np.zeros(nx)
        if self._angle_rates is not None:
            rates = self._angle_rates(state[:nx], state[nx:], q)
            sizes, columns = np.abs(rates.nonzeros()), np.array(rates.sparsity().get_col(), int)
            used = sizes > 0
            np.maximum.at(periods, columns[used], 2 * np.pi / sizes[used])
        return np.where(periods > 0, periods, np.inf)

    def holds(self, index: int, period: float, state: Array, q: Array) -> bool:
        """Check, at generic states near `state`, that one state has this period."""
        # Keyed by q's zeros as well: a parameter at zero can hide a term that is not periodic.
        key = (index, period + hash((q == 0).tobytes()) % 997)
        if key not in self._holds:
            rng, agree = np.random.default_rng(0), []
            for _ in range(2):
                here = state * rng.uniform(0.9, 1.1, state.size)
                here[index] = rng.uniform(0, period)
                shift = period * (np.arange(state.size) == index)
                base, whole, part = (
                    self._system.residual(here + s * shift, q) for s in (0, 1, 0.3)
                )
                noise = 1e-9 * np.abs(part - base) + 1e-12 * np.abs(base)
                agree.append((np.abs(whole - base) <= noise).all())
            self._holds[key] = all(agree)
        return self._holds[key]
