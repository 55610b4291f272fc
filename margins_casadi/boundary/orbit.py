"""Finds the unstable periodic orbit that the runs on both sides of the boundary follow."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.poincare import NoReturnError, PoincareMap
from margins_casadi.attractors.recurrence import RecurrenceFinder
from margins_casadi.boundary.separation import chart_of
from margins_casadi.flow.record import Grid
from margins_casadi.flow.scaling import NEGLIGIBLE
from margins_casadi.flow.stepper import GLOBAL_ERROR, GRID, OSCILLATIONS, TIGHT_RTOL
from margins_casadi.numerics.functions import power_of_ten
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator


@dataclass(frozen=True)
class UnstableOrbit:
    """A periodic orbit's period, and its largest nontrivial Floquet multiplier."""

    period: float
    multiplier: float


class OrbitFinder:
    """Looks for that orbit along a run that recovers, whose coordinates have some `sizes`.

    Attributes
    ----------
    max_tracked : int
        Edge tracking takes about a hundred runs, which is worth it up to this many states.
    max_rounds : int
        The bisections of edge tracking, and the pieces of a run backwards.
    gaps : tuple of float
        Edge tracking bisects its two states to the first relative gap, and runs them to the second.
    """

    max_tracked = 20
    max_rounds = 24
    gaps = (1e-6, 1e-2)

    def __init__(self, simulator: Simulator, inside: Run, sizes: Array) -> None:
        self._simulator, self._inside, self._sizes = simulator, inside, sizes
        self._chart = chart_of(simulator, inside)
        self._integration = simulator.start(inside.operating, inside.states[0], inside.rtol)
        self._finder = RecurrenceFinder(sizes, NEGLIGIBLE * sizes)

    def candidates(
        self, outside: Run, row: int, *, may_track: bool
    ) -> Iterator[UnstableOrbit | None]:
        """Yield what each method gives for runs that separate at a row, cheapest first."""
        inside, nx, times = self._inside, self._chart.nx, outside.t[: row + 1]
        times = times[times <= inside.t[-1]]
        # Towards their separation the runs leave the orbit, so earlier ends are tried too.
        ends = np.searchsorted(times, times[-1] * np.array([1, 3 / 4, 1 / 2]), side="right")
        paths = [(times[:end], outside.states[:end]) for end in ends if end > 2]
        yield self._by_shooting(paths)
        if nx == 2:
            yield self._backwards(inside.at(times[-1:] / 2)[0], float(inside.t[-1]))
        if may_track and paths and nx <= self.max_tracked and row < outside.t.size:
            pair = np.array([inside.at(outside.t[row : row + 1])[0], outside.states[row]])
            cycle = outside.verdict.slowest
            yield self._by_edge_tracking(paths[0], pair, cycle.period if cycle else times[-1])

    def _state(self, guess: Array) -> Array:
        if (state := self._integration.consistent(guess)) is None:
            raise NoReturnError
        return state

    def _probe(self, state: Array, time: float, rtol: float) -> Array:
        integration, start = self._integration, self._state(state)
        frame = integration.scaling.frame_in(self._chart, start, self._sizes, rtol)
        if (output := integration.probe(start, time, frame, rtol)).failure:
            raise NoReturnError
        return output.states

    def _by_shooting(self, paths: list[Any]) -> UnstableOrbit | None:
        """Converge from the closest recurrence at the end of any of some paths."""
        chart = self._chart
        found = [(self._finder.at_maxima(t, chart.project(x)), t, x) for t, x in paths]
        if not (closed := [(it.miss, k, it) for k, (it, _, _) in enumerate(found) if it]):
            return None
        _, k, recurrence = min(closed)
        # An unstable orbit is left as time goes on, so the earlier of the two maxima is the nearer.
        row = np.argmin(np.abs(found[k][1] - (recurrence.time - recurrence.period)))
        point = chart.project(found[k][2][row]) if recurrence.period > 0 else recurrence.point
        poincare = PoincareMap(chart, self._integration, recurrence, self._sizes)
        poincare.resolve(0.0)
        with suppress(NoReturnError, np.linalg.LinAlgError):
            passed = poincare(point[: chart.nx])
            if abs(recurrence.change) < self._finder.close_miss:
                # A multiplier near 1 needs a Jacobian from a point that is exactly on the section.
                passed = poincare(passed.end)
            if (fixed := poincare.fixed_point(passed, poincare.jacobian(passed.start))) is not None:
                largest = np.abs(np.linalg.eigvals(poincare.jacobian(fixed.start))).max()
                largest = max(largest, poincare.jacobian_error)
                return UnstableOrbit(abs(fixed.period), float(largest ** np.sign(fixed.period)))
        return None

    def _backwards(self, state: Array, time: float) -> UnstableOrbit | None:
        """In the plane, an unstable orbit attracts in reversed time."""
        states, length = state[None], -time / OSCILLATIONS
        with suppress(NoReturnError):
            for _ in range(self.max_rounds):
                states = np.vstack([states, self._probe(states[-1], length, TIGHT_RTOL)])
                late = states[len(states) // 2 :]
                path: Any = length / GRID * np.arange(len(late)), late
                found = self._finder.at_maxima(path[0], self._chart.project(late))
                if found is not None and 2 * found.miss < self._finder.close_miss:
                    return self._by_shooting([path])
        return None

    def _by_edge_tracking(self, path: Grid, pair: Array, time: float) -> UnstableOrbit | None:
        """Follow the basin's boundary, for an orbit too unstable for any run to go round.

        Bisect between a state that recovers and one that is lost, run both until they separate,
        and repeat (Skufca, Yorke and Eckhardt, Phys. Rev. Lett. 96, 2006). The two states go on
        from a `path`.
        """
        (near, far), (times, states), growth = self.gaps, path, 0.0
        rtol = power_of_ten(near / GLOBAL_ERROR / 10)
        with suppress(NoReturnError):
            for _ in range(self.max_rounds):
                pair = self._bisected(pair, rtol)
                one, other = (self._probe(it, time, rtol) for it in pair)
                gaps = self._gap(one, other)
                # A gap that shrinks to the integrator's error no longer straddles the boundary.
                last = int(np.argmax(np.r_[((gaps > far) | (gaps < near * far))[:-1], True]))
                growth += np.log(gaps[last] / self._gap(*pair))
                times = np.r_[times, times[-1] + time * np.arange(1, last + 2) / GRID]
                states, pair = (
                    np.vstack([states, one[: last + 1]]),
                    np.array([one[last], other[last]]),
                )
                found = self._finder.at_maxima(times, self._chart.project(states))
                if (
                    found is not None
                    and max(2 * found.miss, abs(found.change)) < self._finder.close_miss
                ):
                    return UnstableOrbit(
                        found.period,
                        float(np.exp(growth / (times[-1] - path[0][-1]) * found.period)),
                    )
        return None

    def _gap(self, one: Array, other: Array) -> Any:
        apart = (self._chart.project(one) - self._chart.project(other))[..., : self._chart.nx]
        return np.abs(apart / self._sizes).max(axis=-1)

    def _bisected(self, pair: Array, rtol: float) -> Array:
        """Return two close states on the line through a pair, one on each side of the boundary."""

        def is_lost(state: Array) -> bool:
            outcome = self._simulator.outcome_from(self._inside.operating, self._state(state), rtol)
            if outcome not in (Outcome.RECOVERED, Outcome.LOST) or not self._gap(*pair) < 2:
                raise NoReturnError
            return outcome is Outcome.LOST

        while is_lost(pair[0]) or not is_lost(pair[1]):
            pair = pair + 2 * (pair - pair[::-1])
        while self._gap(*pair) > self.gaps[0]:
            middle = pair.mean(axis=0)
            pair = np.array([pair[0], middle] if is_lost(middle) else [middle, pair[1]])
        return pair
