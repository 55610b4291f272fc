"""The equations of a problem's operating point, and the branch of their solutions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.branch import Branch, NoEquilibriumError
from margins_casadi.dynamics.equations import Equations, prepared
from margins_casadi.dynamics.forcing import history
from margins_casadi.dynamics.guesses import guesses_between, guesses_in_time, stable_root
from margins_casadi.dynamics.pseudo_equilibria import sliding_system
from margins_casadi.dynamics.symmetries import Symmetries
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.functions import Buffered, new_inputs, symbols_like
from margins_casadi.numerics.structure import closure
from margins_casadi.problem import Problem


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


class SteadyState(Equations):
    """The equations of a problem, with the branch of their equilibria."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._symmetries: dict[System, Symmetries] = {}
        # The guesses of the equilibria before and after, and the systems that rest on a surface.
        self._guesses, self.sliding_systems = (self._guess, self._guess), set[System]()
        if not self.is_smooth_autonomous:
            with np.errstate(all="ignore"):
                self._guess_through_time()
                self._use_pseudo_equilibria()

    def _guess_through_time(self) -> None:
        """Guess where equations that change with time rest, at first and in the end."""
        if self.after is self.opening:
            return
        found = history(self._forcing, self._guess, self._q_guess, self.last_time)
        if found is not None:
            hybrid = self.hybrid_system(self.after)
            first, last = guesses_in_time(hybrid, found, self._guess, self._q_guess)
            self._guesses = first if self.before is self.opening else self._guess, last
            if self.before is self.after:
                self._guesses = last, last

    def _use_pseudo_equilibria(self) -> None:
        """Use the sliding motion in place of each system that has a pseudo-equilibrium."""
        q, found = self._q_guess, {}
        for system, guess in zip(self._resting, self._guesses, strict=False):
            hybrid = self.hybrid_system(system)
            time = self.last_time if system is self.after else 0.0
            if not hybrid.switches.count:
                continue
            # Over a horizon it is only a start, and the equations as written may give that.
            if not self.settles and stable_root(system, guess, q) is not None:
                continue
            if (sliding := sliding_system(hybrid, time, system, guess, q)) is not None:
                found[system] = sliding
                self._systems.append((*self._sides(system), sliding))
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
        fields = [ca.densify(it) for it in (q, before, equilibrium, start, times)]
        rest = ca.Function("rest", inputs, [ca.vertcat(*equations)])
        return rest, ca.Function("setting", inputs, fields)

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
        found = None if self._fixed_at_guess.any() else Branch.isolated(equations, guess, nominal)
        if found is None and (pinned := self._pinned(equations)) is not None:
            found = Branch.isolated(pinned, guess, nominal)
            found = found or Branch.bordered(pinned, guess, nominal)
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
        """Return the operating point's equations with its free directions fixed, if it has any."""
        size, fixed, systems = self._guess.size, self._fixed_at_guess, self._resting
        if not fixed.any() and not any(self.symmetries(it).is_free for it in systems):
            return None
        u, p = new_inputs(equations)
        values = equations(u, p)
        for system, first in zip(systems, (0, u.numel() - size), strict=False):
            matrices = self.symmetries(system).pinning(self._guess, self._q_guess, fixed)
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
    def _fixed_at_guess(self) -> Any:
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
        function = ca.Function("given", [state, self._inputs[2]], [ca.vertcat(*given)])
        chosen = watched | _read_by(function)
        needed = closure(reads, chosen) & ~self.before.structure.integrators
        return ~watched & ~needed & (np.arange(watched.size) < self.nx)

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

    def _point(self, unknowns: Array, p: Array) -> OperatingPoint:
        return OperatingPoint(p, unknowns, *self._setting(unknowns[: self.setting.numel_in(0)], p))

    def _is_balanced(self, point: OperatingPoint) -> bool:
        """Say whether the equations that `_pinned` replaced hold too."""
        known = [(self._symmetries.get(system), state) for system, state in self.equilibria(point)]
        return all(it.is_balanced(state, point.q) for it, state in known if it and it.is_free)

    def equilibria(self, point: OperatingPoint) -> list[tuple[System, Array]]:
        """List the equilibria that a run relies on, each with its system."""
        return list(zip(self._resting, (point.before, point.equilibrium), strict=False))


def _read_by(function: ca.Function) -> Any:
    """Return a mask of the entries of a Function's first input that it reads."""
    return np.diff(function.jac_sparsity(0, 0).colind()) > 0
