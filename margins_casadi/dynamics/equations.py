"""A problem's expressions as Functions: its systems, and what its recovery test reads."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.criteria import Settles, StaysWithin
from margins_casadi.dynamics.conditions import with_comparisons
from margins_casadi.dynamics.forcing import FINAL_TIME, Forcing, last_time_of
from margins_casadi.dynamics.hybrid_system import HybridSystem
from margins_casadi.dynamics.overflow import with_limits
from margins_casadi.dynamics.quotients import with_signs
from margins_casadi.dynamics.roots import with_finite_slopes
from margins_casadi.dynamics.switches import SWITCHES
from margins_casadi.dynamics.symmetries import Observed
from margins_casadi.dynamics.system import PARAMETER_PROBE, System
from margins_casadi.numerics.enclosure import Enclosure
from margins_casadi.numerics.functions import Batched, Jacobian, expanded, new_inputs
from margins_casadi.numerics.graph import as_function, has_discontinuities, has_operation, is_opaque
from margins_casadi.numerics.linear import dense
from margins_casadi.numerics.rewriting import without_conditionals
from margins_casadi.problem import Problem, must_settle, starts_from_equilibrium


class Equations:
    """The equations of a problem, independent of how they are solved or integrated.

    The autonomous systems are those `before` the disturbance, in its `phases`, at its end with
    t = 0 (`opening`), and `after` it with t = `last_time`. Their q is p and then the set points.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.nx, self.nz, self.m = problem.x.numel(), problem.z.numel(), problem.p.numel()
        self.settles = must_settle(problem.recovery)
        self._inputs = [problem.x, problem.z, ca.vertcat(problem.p, problem.c)]
        self._require_signed_guards()
        self._systems: list[tuple[Any, Any, System]] = []
        # For each system whose equations read t, the value that it has for t.
        self._times: dict[System, float] = {}
        self._hybrids: list[tuple[Any, Any, HybridSystem]] = []
        # The time of the equations whose equilibrium a run must come to, if it must.
        self.last_time = FINAL_TIME if self.settles else 0.0
        if self.settles and problem.t.numel():
            with np.errstate(all="ignore"):
                self.last_time = last_time_of(self._forcing, self._guess, self._q_guess)
        self.after = self._system(None, None, self.last_time)
        self.opening = self._system(None, None, 0.0)
        self.phases = [self._system(phase.ode, phase.alg, 0.0) for phase in problem.disturbance]
        self._from_rest = starts_from_equilibrium(vars(problem))
        ode, alg = problem.before or (None, None)
        self.before = self._system(ode, alg, 0.0) if self._from_rest else self.after

    def _require_signed_guards(self) -> None:
        """Refuse an event whose guard comes down to zero, but is never below it."""
        for k, event in enumerate(self.problem.events):
            function, symbols = as_function([ca.densify(event.when)])
            boxes = np.tile([[[-np.inf]], [[np.inf]]], (1, function.nnz_in(), 1))
            ends = np.cumsum([it.nnz() for it in symbols], dtype=int)
            for symbol, end in zip(symbols, ends, strict=True):
                if self.problem.t.numel() and ca.is_equal(symbol, self.problem.t):
                    boxes[0, end - 1] = 0
            lower, upper = Enclosure.of(function)(boxes).ravel()
            moving = ca.vertcat(*self._inputs[:2], self.problem.t)
            if lower == 0 < upper and ca.depends_on(event.when, moving):
                raise ValueError(
                    f"the guard of events[{k}] is never negative, so it only touches zero and "
                    "cannot rise through it: give a when= that is negative before the event"
                )

    def _system(self, ode: Any, alg: Any, time: float) -> System:
        ode = self.problem.ode if ode is None else ode
        alg = self.problem.alg if alg is None else alg
        for known_ode, known_alg, system in self._systems:
            is_same = _same(ode, known_ode) and _same(alg, known_alg)
            if is_same and self._times.get(system, time) == time:
                return system
        if self._reads_time(ca.vertcat(ode, alg)):
            system = self._hybrid(ode, alg).at(time)
            self._times[system] = time
        else:
            system = System(prepared("dynamics", self._inputs, [ode, alg]))
        self._systems.append((ode, alg, system))
        return system

    def _reads_time(self, expression: Any) -> bool:
        return bool(self.problem.t.numel() and ca.depends_on(expression, self.problem.t))

    def _sides(self, system: System) -> tuple[Any, Any]:
        return next((ode, alg) for ode, alg, it in self._systems if it is system)

    def _in_time(self, name: str, outputs: list[Any]) -> ca.Function:
        """Return a Function of (state, time, q)."""
        x, z, q = self._inputs
        t = self.problem.t if self.problem.t.numel() else self.problem.x.sym("t")
        return prepared(name, [ca.vertcat(x, z), t, q], outputs)

    @cached_property
    def _resets(self) -> list[ca.Function]:
        return [self._in_time("reset", [event.reset]) for event in self.problem.events]

    @cached_property
    def _guess(self) -> Array:
        x = np.zeros(self.nx) if self.problem.equilibrium is None else self.problem.equilibrium
        return np.concatenate([x, self.problem.z_guess])

    @property
    def _q_guess(self) -> Array:
        """The nominal constants, with no set point at zero, where it could hide a term."""
        guess = self.problem.c_guess
        return np.concatenate([self.problem.nominal, np.where(guess, guess, PARAMETER_PROBE)])

    def _hybrid(self, ode: Any, alg: Any) -> HybridSystem:
        for known_ode, known_alg, hybrid in self._hybrids:
            if _same(ode, known_ode) and _same(alg, known_alg):
                return hybrid
        whens = ca.vertcat(type(ode)(0, 1), *(event.when for event in self.problem.events))
        function = self._in_time("motion", [ca.vertcat(ode, alg, self._slack), whens])
        hybrid = HybridSystem(function, self.nx, self._resets, self._guess, self._q_guess)
        self._hybrids.append((ode, alg, hybrid))
        return hybrid

    @cached_property
    def _forcing(self) -> Forcing:
        return self._hybrid(self.problem.ode, self.problem.alg).forcing

    def hybrid_system(self, system: System) -> HybridSystem:
        """Return one of the systems with its time, switches, events and limits."""
        return self._hybrid(*self._sides(system))

    @cached_property
    def is_smooth_autonomous(self) -> bool:
        """Whether there is no time, no event, and nothing that could be a switch."""
        if self.problem.t.numel() or self.problem.events:
            return False
        functions = self._functions + ([] if self.slack is None else [self.slack])
        return not any(has_operation(it, SWITCHES) for it in functions)

    @property
    def _functions(self) -> list[ca.Function]:
        return [system.function for _, _, system in self._systems]

    @cached_property
    def may_jump(self) -> bool:
        """Whether the equations hold a switch or an event, or call what could hide one."""
        jumps = (has_discontinuities(it) or is_opaque(it) for it in self._functions)
        return bool(self.problem.events) or any(jumps)

    @cached_property
    def may_hide_a_switch(self) -> bool:
        """Whether the equations call what cannot be seen, or look up an index."""
        lookups = {ca.OP_LOW, ca.OP_FIND}
        return any(is_opaque(it) or has_operation(it, lookups) for it in self._functions)

    def original(self, system: System) -> ca.Function:
        """Return the user's own expressions for what `HybridSystem.with_resets` and `output` give.

        That is ``(state, time, q) -> (values, whens, output)``, and nothing in it is rewritten.
        """
        problem, (x, z, q), empty = self.problem, self._inputs, type(self.problem.x)(0, 1)
        values = ca.vertcat(*self._sides(system), self._slack, *(it.reset for it in problem.events))
        whens = ca.vertcat(empty, *(it.when for it in problem.events))
        output = getattr(problem.recovery, "of", None)
        time = problem.t if problem.t.numel() else problem.x.sym("t")
        outputs = [values, whens, empty if output is None else output]
        return ca.Function("original", [ca.vertcat(x, z), time, q], outputs)

    @cached_property
    def _start(self) -> list[Any]:
        """The initial state; and each phase's duration, followed by the horizon."""
        problem, horizon = self.problem, self.problem.recovery.horizon
        times = [phase.duration for phase in problem.disturbance]
        return [
            problem.x if problem.initial is None else problem.initial,
            ca.vertcat(type(problem.x)(0, 1), *times, np.inf if horizon is None else horizon),
        ]

    @cached_property
    def original_start(self) -> ca.Function:
        """``(x, z, q) ->`` the user's own initial state, durations and horizon."""
        return ca.Function("original", self._inputs, [ca.vertcat(*self._start)])

    def same_constraints(self, one: System, other: System) -> bool:
        """Say whether z stays consistent when one system takes over from the other."""
        return _same(self._sides(one)[1], self._sides(other)[1])

    @cached_property
    def in_events(self) -> Any:
        """A mask of the variables that an event reads or changes."""
        found = np.zeros(self.nx + self.nz, dtype=bool)
        for event in self.problem.events:
            function = prepared("event", [*self._inputs, self.problem.t], [event.reset, event.when])
            own = new_inputs(function)
            reset, when = function.call(own, True, False)
            changed = [i for i in range(self.nx) if not ca.is_equal(reset[i], own[0][i], 2)]
            found[changed] = True
            found |= np.array(
                ca.which_depends(ca.vertcat(reset[changed, 0], when), ca.vertcat(*own[:2]), 1)
            )
        return found

    @cached_property
    def observed_jacobian(self) -> Observed:
        """The Jacobian in the state of the limits, or of the expression that must return."""
        function = self.slack if self.output is None else self.output
        if function is None:
            return lambda state, _: np.zeros((0, state.size))
        state, q = new_inputs(function)
        jacobian = Jacobian([state, q], function(state, q), state)
        return lambda state, q: dense(jacobian(state, q))

    @cached_property
    def output(self) -> ca.Function | None:
        """``(state, q) ->`` the expression of ``Settles(of=)``, if there is one."""
        recovery, (x, z, q) = self.problem.recovery, self._inputs
        if not isinstance(recovery, Settles) or recovery.of is None:
            return None
        return prepared("output", [ca.vertcat(x, z), q], [recovery.of])

    @cached_property
    def outputs(self) -> Batched:
        """`output` at many states."""
        assert self.output is not None
        return Batched(self.output)

    @cached_property
    def slack(self) -> ca.Function | None:
        """``(state, q) ->`` the distance inside each finite `StaysWithin` limit, at `last_time`."""
        if not isinstance(self.problem.recovery, StaysWithin):
            return None
        (x, z, q), slack = self._inputs, self._slack
        if self._reads_time(slack):
            slack = self._in_time("slack", [slack])(ca.vertcat(x, z), self.last_time, q)
        return prepared("slack", [ca.vertcat(x, z), q], [slack])

    @cached_property
    def _slack(self) -> Any:
        recovery = self.problem.recovery
        if not isinstance(recovery, StaysWithin):
            return type(self.problem.x)(0, 1)
        both = ca.vertcat(
            ca.DM(recovery.upper) - recovery.expr, recovery.expr - ca.DM(recovery.lower)
        )
        return ca.densify(both[self._finite_limits.tolist()])

    @cached_property
    def _finite_limits(self) -> Any:
        recovery: Any = self.problem.recovery
        return np.flatnonzero(np.isfinite(np.r_[recovery.upper, recovery.lower]))

    def limit_name(self, index: int) -> str:
        """Describe the limit behind one entry of `slack`."""
        recovery: Any = self.problem.recovery
        side, entry = divmod(int(self._finite_limits[index]), recovery.upper.size)
        value = (recovery.upper, recovery.lower)[side][entry]
        which = f" of entry {entry}" if recovery.upper.size > 1 else ""
        return f"the {('upper', 'lower')[side]} limit {value:g}{which}"


def prepared(name: str, inputs: list[Any], outputs: list[Any]) -> ca.Function:
    """Return a Function with these values: quick, with explicit switches and finite slopes."""
    function = expanded(without_conditionals(ca.Function(name, inputs, outputs)))
    return with_limits(with_finite_slopes(with_comparisons(with_signs(function))))


def _same(one: Any, other: Any) -> bool:
    return bool(one.numel() == 0 or ca.is_equal(one, other))
