"""A problem's operating point at any parameter value."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.branch import Branch, BranchEnd, NoEquilibriumError
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.equations import Equations, prepared
from margins_casadi.dynamics.forcing import history
from margins_casadi.dynamics.pseudo_equilibria import (
    guesses_between,
    guesses_in_time,
    held_system,
    stable_root,
)
from margins_casadi.dynamics.symmetries import Symmetries
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.functions import Buffered, Jacobian, Matrix, symbols_like
from margins_casadi.numerics.linear import entries
from margins_casadi.numerics.linearisation import Linearisation, Stability
from margins_casadi.numerics.newton import TINY
from margins_casadi.numerics.structure import closure
from margins_casadi.problem import Problem

# A mode that grows more slowly than this share of the fastest rate is undamped but for rounding.
_UNDAMPED = 1e-7
_FIELDS = ("q", "before", "equilibrium", "start", "times")


@dataclass(frozen=True)
class OperatingPoint:
    """What is known at one parameter value before any integration.

    States are (x, z), stacked. `equilibrium` is the one after the disturbance; when runs need
    not settle it is the one `before`. `times` holds each phase's duration, then the horizon.
    """

    p: Array
    unknowns: Array
    q: Array
    before: Array
    equilibrium: Array
    start: Array
    times: Array


class Model(Equations):
    """The equations of a problem, with the branch of their equilibria."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._symmetries: dict[System, Symmetries] = {}
        self._linearised: dict[System, Linearisation] = {}
        # The guesses of the equilibria before and after, and the systems that rest on a surface.
        self._guesses, self.sliding_systems = (self._guess, self._guess), set[System]()
        if not self.is_smooth_autonomous:
            with np.errstate(all="ignore"):
                self._look_to_the_end()
                self._rest_on_surfaces()

    def _look_to_the_end(self) -> None:
        """Guess where equations that change with time rest, at first and in the end."""
        if self.after is self.opening:
            return
        if (
            found := history(self._forcing, self._guess, self._q_guess, self.last_time)
        ) is not None:
            first, last = guesses_in_time(
                self.hybrid_system(self.after), found, self._guess, self._q_guess
            )
            self._guesses = first if self.before is self.opening else self._guess, last
            if self.before is self.after:
                self._guesses = last, last

    def _rest_on_surfaces(self) -> None:
        """Put smooth equations in place of those whose equilibrium a switch or a wall holds."""
        q, found = self._q_guess, {}
        for system, guess in zip(self._resting, self._guesses, strict=False):
            motion, time = (
                self.hybrid_system(system),
                self.last_time if system is self.after else 0.0,
            )
            if not motion.switches.count:
                continue
            # Over a horizon it is only a start, and the equations as written may give that.
            if not self.settles and stable_root(system, guess, q) is not None:
                continue
            if (held := held_system(motion, time, system, guess, q)) is not None:
                found[system] = held
                self._systems.append((*self._sides(system), held))
        self.before, self.after = (found.get(it, it) for it in (self.before, self.after))
        self.sliding_systems = set(found.values())

    @cached_property
    def _statement(self) -> tuple[ca.Function, ca.Function]:
        """The equations of the operating point, and what follows from their solution."""
        problem, nx, size = self.problem, self.nx, self.nx + self.nz
        given = prepared("given", self._inputs, [problem.trim, *self._start])
        kinds = {symbols_like(f) for f in (given, self.before.function, self.after.function)}
        kind: Any = ca.MX if ca.MX in kinds else ca.SX
        p, before, c = kind.sym("p", self.m), kind.sym("u", size), kind.sym("c", problem.c.numel())
        q, unknowns, equilibrium = ca.vertcat(p, c), [before, c], before
        trim, initial, times = given(before[:nx], before[nx:size, 0], q)
        equations = [*self.before.function(before[:nx], before[nx:size, 0], q), trim]
        if self.settles and self.before is not self.after:
            equilibrium = kind.sym("equilibrium", size)
            unknowns.append(equilibrium)
            equations += self.after.function(equilibrium[:nx], equilibrium[nx:size, 0], q)
        if not self.settles and not self._from_rest:
            equations = [before - self._guess]
        inputs = [ca.vertcat(*unknowns), p]
        start = ca.vertcat(initial, before[nx:size, 0])
        return (
            ca.Function("rest", inputs, [ca.vertcat(*equations)]),
            ca.Function(
                "setting", inputs, [ca.densify(v) for v in (q, before, equilibrium, start, times)]
            ),
        )

    @property
    def setting(self) -> ca.Function:
        """``(unknowns, p) -> (q, before, equilibrium, start, times)``, as in `OperatingPoint`."""
        return self._statement[1]

    @cached_property
    def _setting(self) -> Buffered:
        return Buffered(self.setting)

    @cached_property
    def branch(self) -> Branch:
        """The operating points. Raises `NoEquilibriumError` if the nominal value has none."""
        equations, nominal = self._statement[0], self.problem.nominal
        guess = np.r_[self._guesses[0], self.problem.c_guess, self._guesses[1]]
        guess = guess[: equations.numel_in(0)]
        found = None if self._kept_as_guessed.any() else Branch.isolated(equations, guess, nominal)
        if found is None and (pinned := self._pinned(equations)) is not None:
            found = Branch.isolated(pinned, guess, nominal) or Branch.bordered(
                pinned, guess, nominal
            )
            if found is not None and not self._is_balanced(self._point(found.origin, nominal)):
                found = None
        found = found or Branch.bordered(equations, guess, nominal)
        if found is None:
            raise NoEquilibriumError(
                "no equilibrium was found at the nominal value: give a better guess as "
                "equilibrium=, or check that the model has one there. If some state never comes "
                "to rest, say what must with Settles(of=), and if it is a clock, use t= instead"
            )
        return found

    def _pinned(self, equations: ca.Function) -> ca.Function | None:
        """Return the operating point's equations with its free directions held, if it has any."""
        size, kind = self._guess.size, symbols_like(equations)
        u, p = kind.sym("u", equations.numel_in(0)), kind.sym("p", self.m)
        values, systems = equations(u, p), self._resting
        if not self._kept_as_guessed.any() and not any(
            self.symmetries(it).is_free for it in systems
        ):
            return None
        for system, first in zip(systems, (0, u.numel() - size), strict=False):
            matrices = self.symmetries(system).pinning(
                self._guess, self._q_guess, self._kept_as_guessed
            )
            on_equations, on_state = (ca.sparsify(ca.DM(matrix)) for matrix in matrices)
            own = slice(first, first + size)
            values[own] = on_equations @ values[own] + on_state @ (u[own] - self._guess)
        return ca.Function("rest", [u, p], [ca.densify(values)])

    @property
    def _resting(self) -> list[System]:
        """The systems whose equilibria a run relies on."""
        found = [self.before] if self._from_rest or self.settles else []
        return [*found, self.after] if self.settles and self.before is not self.after else found

    def symmetries(self, system: System) -> Symmetries:
        """Return the directions in which the equilibria of one of the systems are free."""
        if system in self.sliding_systems:
            # What is conserved on the surface is not so beside it.
            return self._symmetries.setdefault(system, Symmetries(system, self._watched(system)))
        if system not in self._symmetries:
            observed = self._observed if self.settles else None
            self._symmetries[system] = Symmetries(system, self._watched(system)).with_symmetries(
                self._guess, self._q_guess, observed, self._flags(system)
            )
        return self._symmetries[system]

    def _flags(self, system: System) -> Any:
        """Return a mask of the states that only events change."""
        if not self.problem.events:
            return self.in_events
        reads_nothing = np.asarray(system.structure.reads.sum(axis=1)).ravel() == 0
        return self.in_events & reads_nothing & (system.residual(self._guess, self._q_guess) == 0)

    def _observed(self, state: Array, q: Array) -> Array:
        return np.vstack([self.observed_jacobian(state, q), np.eye(state.size)[self.in_events]])

    def _watched(self, system: System) -> Any:
        """Return a mask of the variables that have to come to rest under one of the systems."""
        if self.output is None:
            return np.ones(self.nx + self.nz, dtype=bool)
        read = closure(self.after.structure.reads, _read_by(self.output) | self.in_events)
        return system.structure.drivers(read)

    @cached_property
    def _kept_as_guessed(self) -> Any:
        """A mask of the unwatched states that keep their guessed values at the operating point.

        One that a phase, the initial state or a set point reads is solved for, if it can be.
        """
        watched, problem = self._watched(self.before), self.problem
        if watched.all():
            return ~watched
        state, given = ca.vertcat(problem.x, problem.z), [problem.trim]
        if problem.initial is not None:
            given.append(problem.initial[np.flatnonzero(watched[: self.nx]).tolist()])
        reads = sum(system.structure.reads for _, _, system in self._systems)
        chosen = watched | _read_by(
            ca.Function("given", [state, self._inputs[2]], [ca.vertcat(*given)])
        )
        needed = closure(reads, chosen) & ~self.before.structure.integrators
        return ~watched & ~needed & (np.arange(watched.size) < self.nx)

    @cached_property
    def nominal(self) -> OperatingPoint:
        """The nominal operating point. Raises `NoEquilibriumError` unless it is stable."""
        try:
            return self._stable_point()
        except NoEquilibriumError:
            if not self._continue_guess():
                raise
        return self._stable_point()

    def _continue_guess(self) -> bool:
        """Follow a guess of one equilibrium to the equations of the other; say if that worked."""
        if len(self._resting) == 1 or not self.settles:
            return False
        q = self._q_guess
        if "branch" in vars(self):
            q = self._point(self.branch.origin, self.problem.nominal).q
        with np.errstate(all="ignore"):
            guesses = guesses_between(self.before, self.after, self._guesses, q)
        if guesses is not None:
            self._guesses = guesses
            vars(self).pop("branch", None)
        return guesses is not None

    def _stable_point(self) -> OperatingPoint:
        point = self.point(self.branch.origin, self.problem.nominal)
        try:
            for system, state in self.equilibria(point):
                if self.output is not None:
                    self._symmetries[system] = self.symmetries(system).with_family(state, point.q)
                self._require_stable(
                    self.linearise(self.chart(system, state, point.q)), state, point
                )
        except np.linalg.LinAlgError:
            raise ValueError(
                "the Jacobian is singular or not finite at the equilibrium: the equations must "
                "be differentiable there, and alg must determine z (index 1)"
            ) from None
        return point

    def _require_stable(self, linear: Linearisation, state: Array, point: OperatingPoint) -> None:
        if self.settles and linear.stability == "stable":
            return
        # Over a finite horizon, a mode that grows less than e-fold does no harm.
        tolerated = 0.0 if self.settles else 1 / max(point.times[-1], TINY)
        if not self.settles and linear.is_large and linear.grows_slower_than(tolerated):
            return
        value = linear.leading
        if not self.settles and value.real < tolerated:
            return
        undamped = value.real < _UNDAMPED * linear.fastest_rate or value == 0
        cure = (
            "if it is undamped, use recovery=StaysWithin(..., horizon=), and if it is one of a "
            "family, say what must return with Settles(of=)"
            if undamped
            else "give a guess of the stable one as equilibrium="
        )
        where = np.array2string(state[: self.nx], precision=4, threshold=8, max_line_width=999)
        raise NoEquilibriumError(
            f"no stable equilibrium at the nominal value: the one at {where} has the eigenvalue "
            f"{value:.4g}; {cure}"
        )

    def _point(self, unknowns: Array, p: Array) -> OperatingPoint:
        return OperatingPoint(p, unknowns, *self._setting(unknowns[: self.setting.numel_in(0)], p))

    def _is_balanced(self, point: OperatingPoint) -> bool:
        """Say whether the equations that `_pinned` replaced hold too."""
        known = [(self._symmetries.get(system), state) for system, state in self.equilibria(point)]
        return all(it.is_balanced(state, point.q) for it, state in known if it and it.is_free)

    def point(self, unknowns: Array, p: Array) -> OperatingPoint:
        """Return the operating point that a solution of the branch's equations describes."""
        point = self._point(unknowns, p)
        if (point.times < 0).any() and np.array_equal(p, self.problem.nominal):
            raise ValueError(
                f"a duration or the horizon is negative at the nominal value: {point.times}"
            )
        return point

    def at(self, p: Array) -> OperatingPoint | BranchEnd:
        """Return the operating point at `p`, or where its branch ends on the way there."""
        if np.array_equal(p, self.nominal.p):
            return self.nominal
        found = self.branch.follow(p)
        if isinstance(found, BranchEnd):
            return found
        point = self.point(found, p)
        return point if self._is_balanced(point) else BranchEnd(found, p)

    def signature(self, p: Array) -> Array:
        """Return what `p` changes directly: the start, times and rates, with nothing solved."""
        q, _, equilibrium, start, times = self._setting(
            self.nominal.unknowns[: self.branch.size], p
        )
        sizes = np.where(equilibrium == 0, 1, equilibrium)
        beside = equilibrium + 0.1 * np.cos(np.arange(equilibrium.size)) * sizes
        rates = [system.residual(beside, q) for _, _, system in self._systems]
        return np.concatenate([start, times, *rates])

    def equilibria(self, point: OperatingPoint) -> list[tuple[System, Array]]:
        """List the equilibria that a run relies on, each with its system."""
        return list(zip(self._resting, (point.before, point.equilibrium), strict=False))

    def chart(self, system: System, equilibrium: Array, q: Array) -> Chart:
        """Return the coordinates in which an equilibrium of one of the systems is isolated."""
        if not self.settles:
            return Chart.whole(system, q, equilibrium)
        return self.symmetries(system).chart(equilibrium, q)

    def linearise(self, chart: Chart, point: Array | None = None) -> Linearisation:
        """Linearise, by default at the chart's origin. An unchanged Jacobian keeps its analysis."""
        jacobian = chart.jacobian(chart.project(chart.origin) if point is None else point)
        last = self._linearised.get(chart.system)
        if last is None or not _equal(jacobian, last.jacobian):
            last = self._linearised[chart.system] = Linearisation(jacobian, chart.nx)
        return last

    def _linearisations(self, point: OperatingPoint) -> list[tuple[Linearisation, Chart]]:
        charts = [self.chart(*each, point.q) for each in self.equilibria(point)]
        return [(self.linearise(chart), chart) for chart in charts]

    def stability(self, point: OperatingPoint) -> Stability:
        """Return the worst stability among the point's equilibria."""
        found = {linear.stability for linear, _ in self._linearisations(point)}
        return (
            "unstable" if "unstable" in found else "marginal" if "marginal" in found else "stable"
        )

    def decay_rate(self, point: OperatingPoint) -> float:
        """Return the least `Linearisation.decay_rate` among the point's equilibria."""
        return min(linear.decay_rate for linear, _ in self._linearisations(point))

    def least_stable(self, point: OperatingPoint) -> tuple[Linearisation, Chart]:
        """Return the one of the point's equilibria that has the rightmost eigenvalue."""
        return max(self._linearisations(point), key=lambda it: it[0].leading.real)

    @cached_property
    def _setting_jacobian(self) -> Jacobian:
        kind = symbols_like(self.setting)
        u, p = kind.sym("u", self.branch.size), kind.sym("p", self.m)
        return Jacobian([u, p], ca.vertcat(*self.setting(u, p)), ca.vertcat(u, p))

    def pull_back(self, point: OperatingPoint, **seeds: Array) -> Array:
        """Return the gradient in p of the named fields of `point`, weighted by their seeds."""
        size = self.branch.size
        seed = np.concatenate([seeds.get(k, np.zeros(getattr(point, k).size)) for k in _FIELDS])
        direct = self._setting_jacobian(point.unknowns[:size], point.p).T @ seed
        return np.asarray(
            direct[size:] + self.branch.pull_back(point.unknowns, point.p, direct[:size])
        )

    def derivatives(self, point: OperatingPoint) -> dict[str, Array]:
        """Return the Jacobian in p of each field of `point`."""
        size = self.branch.size
        inner = np.vstack([self.branch.derivative(point.unknowns, point.p)[:size], np.eye(self.m)])
        stacked = self._setting_jacobian(point.unknowns[:size], point.p) @ inner
        ends = np.cumsum([getattr(point, key).size for key in _FIELDS])
        return dict(zip(_FIELDS, np.split(stacked, ends[:-1]), strict=True))


def _read_by(function: ca.Function) -> Any:
    """Return a mask of the entries of a Function's first input that it reads."""
    return np.diff(function.jac_sparsity(0, 0).colind()) > 0


def _equal(one: Matrix, other: Matrix) -> bool:
    if one.shape != other.shape or not np.array_equal(entries(one), entries(other)):
        return False
    return isinstance(one, np.ndarray) or np.array_equal(one.indices, other.indices)
