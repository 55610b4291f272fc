"""The global error of a run, against which its verdict is weighed.

Each step adds a local error of at most rtol, relative to the motion. Without damping these add up,
and unstable or shearing motion amplifies them (Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I, 1993, section II.3).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.functions import EPSILON, finite, generic, generic_signed
from margins_casadi.sensitivity.replay import Replay
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator


@dataclass(frozen=True)
class GlobalError:
    """Estimates a run's relative error from its steps and its tolerance.

    Attributes
    ----------
    growth : float
        The measured error over the sum of the local errors. Damping makes it less than 1.
    steps : int
        The steps of the run on which that was measured. Any more are taken to be undamped.
    amplification : float
        The nominal run's error in the slack of a limit, relative to that slack's range and to rtol.
    safety : float
        The factor by which a measured error is enlarged.
    largest : float
        The relative error beyond which a run says nothing, since its motion is not the true one.
    """

    growth: float = 0.0
    steps: int = 0
    amplification: float = 0.0
    safety: float = 10.0
    largest: float = 0.1

    @staticmethod
    def measured(simulator: Simulator, loose: Run, tight: Run) -> GlobalError:
        """Compare two runs at one value that have limits, and whose tolerances differ widely."""
        if tight.approach is None or not (loose.has_motion and tight.has_motion):
            return GlobalError()
        times = min(loose.t[-1], tight.t[-1]) * (2 * generic(4) - 1)
        times = np.append(times, (1 - EPSILON**0.25) * min(loose.t[-1], tight.t[-1]))
        one, other = (Replay(simulator, it, -1) for it in (loose, tight))
        gaps = np.array([one.state_at(it) - other.state_at(it) for it in times])
        error = float(np.abs(gaps / tight.phases[-1].scale).max()) / loose.rtol
        leverage = (_slack_per_error(simulator, tight) / tight.approach.widest).max()
        return GlobalError(error / max(loose.steps, 1), loose.steps, error * float(leverage))

    def could_mislead(self, simulator: Simulator, run: Run) -> bool:
        """Say whether a run that recovers has less slack than error."""
        more = max(run.steps - self.steps, 0)
        error = (self.safety * self.growth * run.steps + more) * run.rtol
        if error > self.largest:
            return True
        if (approach := run.approach) is None:
            return False
        return bool((error * _slack_per_error(simulator, run) > approach.lowest).any())


def _slack_per_error(simulator: Simulator, run: Run) -> Array:
    """Return how far a unit of relative error in the states moves each limit's slack."""
    assert simulator.slack is not None and run.approach is not None
    state, step = run.approach.state, EPSILON**0.25
    changes = step * run.phases[-1].scale * generic_signed(4, state.size)
    slack = simulator.slack(np.vstack([state, state + changes]), run.operating.q)
    return np.asarray(finite(np.abs(slack[1:] - slack[0])).max(axis=0) / step)
