"""The same problem in other words. None of these changes which parameter values recover."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

import margins_casadi as mc

# Takes the problem's own right-hand sides, (ode, alg), to the new ones.
Dynamics = Callable[[Any, Any], tuple[Any, Any]]


def _rewritten(
    problem: mc.Problem,
    dynamics: Dynamics,
    convert: Callable[[Any], Any],
    state: Callable[[Any], Any] | None = None,
    **changes: Any,
) -> mc.Problem:
    """Pass each pair of right-hand sides through `dynamics`, and the rest through `convert`.

    A value of x goes through `state` instead, if that is given.
    """
    state = state or convert

    def sides(ode: Any, alg: Any) -> tuple[Any, Any]:
        return dynamics(problem.ode if ode is None else ode, problem.alg if alg is None else alg)

    def maybe(value: Any) -> Any:
        return convert(value) if isinstance(value, ca.SX | ca.MX) else value

    phases = []
    for phase in problem.disturbance:
        ode, alg = sides(phase.ode, phase.alg)
        phases.append(mc.Phase(ode=ode, alg=alg, duration=maybe(phase.duration)))
    recovery = problem.recovery
    fields = {key: maybe(value) for key, value in vars(recovery).items()}
    ode, alg = sides(None, None)
    return problem.replace(
        ode=ode,
        alg=alg,
        before=problem.before and sides(*problem.before),
        disturbance=phases,
        trim=convert(problem.trim),
        recovery=replace(recovery, **fields),
        events=[mc.Event(when=convert(it.when), reset=state(it.reset)) for it in problem.events],
        **changes,
    )


def in_new_states(problem: mc.Problem, order: Any, factor: Any, offset: Any) -> mc.Problem:
    """Return the problem in the states ``(factor * x + offset)[order]``."""
    order, new = list(map(int, order)), type(problem.x).sym("y", problem.x.numel())
    old = (new[np.argsort(order).tolist()] - ca.DM(offset)) / ca.DM(factor)

    def convert(expression: Any) -> Any:
        return ca.substitute(expression, problem.x, old)

    def moved(x: Any) -> Any:
        return (ca.DM(factor) * x + ca.DM(offset))[order]

    return _rewritten(
        problem,
        lambda ode, alg: ((ca.DM(factor) * convert(ode))[order], convert(alg)),
        convert,
        lambda x: moved(convert(x)),
        x=new,
        initial=None if problem.initial is None else moved(convert(problem.initial)),
        equilibrium=None if problem.equilibrium is None else moved(ca.DM(problem.equilibrium)),
        state_names=[problem.state_names[i] for i in order],
    )


def in_new_parameters(problem: mc.Problem, factor: Any) -> mc.Problem:
    """Return the problem in the parameters ``factor * p``, where each factor is positive."""

    def convert(expression: Any) -> Any:
        return ca.substitute(expression, problem.p, problem.p / ca.DM(factor))

    return _rewritten(
        problem,
        lambda ode, alg: (convert(ode), convert(alg)),
        convert,
        initial=None if problem.initial is None else convert(problem.initial),
        nominal=factor * problem.nominal,
        bounds=problem.bounds and tuple(factor * side for side in problem.bounds),
    )


def rescaled(problem: mc.Problem, rng: np.random.Generator) -> mc.Problem:
    """Give each state a unit between 1e-5 and 1e5, of either sign."""
    n = problem.x.numel()
    factor = rng.choice([-1, 1], n) * 10 ** rng.uniform(-5, 5, n)
    return in_new_states(problem, range(n), factor, np.zeros(n))


def shifted(problem: mc.Problem, rng: np.random.Generator) -> mc.Problem:
    """Move each state's origin by up to 100."""
    n = problem.x.numel()
    return in_new_states(problem, range(n), np.ones(n), rng.uniform(-100, 100, n))


def permuted(problem: mc.Problem, rng: np.random.Generator) -> mc.Problem:
    """Shuffle the states."""
    n = problem.x.numel()
    return in_new_states(problem, rng.permutation(n), np.ones(n), np.zeros(n))


def with_bystander(problem: mc.Problem, rng: np.random.Generator) -> mc.Problem:
    """Add a state of size 1e5 that nothing reads. It starts off its rest, which moves with p."""
    extra, rate = type(problem.x).sym("bystander"), 10 ** rng.uniform(-1.5, 0.5)
    level = 1e5 * (1 + ca.tanh(problem.p[0] - problem.nominal[0]) / 2)
    start = problem.x if problem.initial is None else problem.initial
    return _rewritten(
        problem,
        lambda ode, alg: (ca.vertcat(ode, rate * (level - extra)), alg),
        lambda expression: expression,
        lambda x: ca.vertcat(x, extra),
        x=ca.vertcat(problem.x, extra),
        initial=ca.vertcat(start, 3e4),
        equilibrium=None if problem.equilibrium is None else np.r_[problem.equilibrium, 1e5],
        state_names=[*problem.state_names, "bystander"],
    )


def in_mx(problem: mc.Problem, rng: np.random.Generator) -> mc.Problem:
    """Write it in MX, behind a linear solve, which keeps CasADi from expanding it to SX."""
    old = [problem.x, problem.z, problem.p, problem.c, problem.t]
    new = {key: ca.MX.sym(key, symbol.numel()) for key, symbol in zip("xzpct", old, strict=True)}
    mass = ca.MX(ca.DM(np.diag(2.0 ** rng.integers(-2, 3, problem.x.numel()))))

    def convert(expression: Any) -> Any:
        used = [i for i, symbol in enumerate(old) if ca.depends_on(expression, symbol)] or [2]
        arguments = [list(new.values())[i] for i in used]
        return ca.Function("part", [old[i] for i in used], [expression])(*arguments)

    return _rewritten(
        problem,
        lambda ode, alg: (ca.solve(mass, mass @ convert(ode), "qr"), convert(alg)),
        convert,
        state=convert,
        initial=None if problem.initial is None else convert(problem.initial),
        **new,
    )


def as_dae(problem: mc.Problem, rng: np.random.Generator) -> mc.Problem:
    """Make one state's rate an algebraic variable."""
    rate, i = type(problem.x).sym("rate"), int(rng.integers(problem.x.numel()))

    def dynamics(ode: Any, alg: Any) -> tuple[Any, Any]:
        rates = ca.vertsplit(ode)
        return ca.vertcat(*rates[:i], rate, *rates[i + 1 :]), ca.vertcat(alg, rate - rates[i])

    return _rewritten(
        problem,
        dynamics,
        lambda expression: expression,
        z=ca.vertcat(problem.z, rate),
        z_guess=np.r_[problem.z_guess, 0],
    )


RESTATEMENTS = {
    "rescaled": rescaled,
    "shifted": shifted,
    "permuted": permuted,
    "with a bystander": with_bystander,
    "in MX": in_mx,
    "as a DAE": as_dae,
}
