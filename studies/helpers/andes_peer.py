"""Clearing times by bisection, on any simulator, and ANDES as one."""

from __future__ import annotations

import contextlib
import io
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from studies.helpers import grids

# Seconds: when the fault starts, and for how long ANDES then simulates.
_START, _SIMULATED = 0.1, 5.0


def bisect(
    recovers: Callable[[float], bool], width: float = 1e-4, high: float = 1.0, low: float = 0.0
) -> float:
    """Return the longest time found to recover, to within `width`."""
    while high - low > width:
        middle = (low + high) / 2
        low, high = (middle, high) if recovers(middle) else (low, middle)
    return low


class Andes:
    """A case, loaded into ANDES once, which integrates with a fixed `step`."""

    def __init__(self, case: str, step: float) -> None:
        import andes

        logging.getLogger("andes").setLevel(logging.CRITICAL)
        raw, dyr = map(str, grids.case_files(case))
        with contextlib.redirect_stdout(io.StringIO()):
            system = andes.load(raw, addfile=dyr, setup=False, no_output=True, default_config=True)
            system.add(
                "Fault", {"bus": grids.ALL_CASES[case][2], "tf": _START, "tc": 1, "xf": 1e-4}
            )
            system.Toggle.u.v = [0] * system.Toggle.n
            system.setup()
            system.PFlow.run()
            config = system.TDS.config
            config.tf, config.tstep = _START + _SIMULATED, step
            config.no_tqdm, config.ddelta_limit = 1, 360
            system.TDS.init()
        self._system, buses = system, system.Bus
        machines = [it for it in (system.GENCLS, system.GENROU) if it.n]
        self._rotors = np.hstack([it.delta.a for it in machines])
        self._lead = system.dae.y[buses.a.a] - system.dae.x[self._rotors].mean()
        system.Fault.tc.callback = self._clear

    def _clear(self, is_time: Any) -> bool:
        """Clear the fault, and guess the bus angles too: ANDES restores all but those."""
        system = self._system
        if is_cleared := system.Fault.clear_fault(is_time):
            system.dae.y[system.Bus.a.a] = self._lead + system.dae.x[self._rotors].mean()
        return bool(is_cleared)

    def recovers(self, clearing_time: float) -> bool:
        """Say whether the angles stay within a turn. A run that cannot be finished is lost."""
        system = self._system
        with contextlib.redirect_stdout(io.StringIO()):
            system.TDS.reinit()
            system.Fault.tc.v[0] = _START + clearing_time
            system.switch_dict.clear()
            system.store_switch_times(system.exist.tds)
            finished = system.TDS.run(no_summary=True)
        angles = system.dae.ts.x[:, self._rotors]
        return bool(finished and np.ptp(angles, axis=1).max() < 2 * np.pi)
