"""Looks along a ray for values whose equilibrium is unstable, which needs no simulation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi._interrupts import checkpoint
from margins_casadi._quiet import quiet
from margins_casadi.boundary.bracket import Bracket
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.dynamics.branch import BranchEnd
from margins_casadi.numerics.functions import EPSILON, SQRT_EPSILON, generic_signed
from margins_casadi.numerics.minima import doubtful
from margins_casadi.numerics.paths import Observable, Path, Restriction
from margins_casadi.numerics.subdivision import Subdivision
from margins_casadi.verdicts.simulator import Simulator


@dataclass(frozen=True)
class StabilityScan:
    """Samples the equilibrium's decay rate evenly, and recursively where it might dip below zero.

    Interval enclosures of the equations along the ray add the features that the samples miss.

    Attributes
    ----------
    cells, max_depth : int
        The cells into which each interval is cut, and the deepest recursion.
    """

    _evaluator: Evaluator
    cells: int = 4
    max_depth: int = 8

    def first_unstable(self, bracket: Bracket, until: float) -> float | None:
        """Return a place before `until` where the equilibrium is unstable or gone, if any."""
        nominal, cells = self._evaluator.simulator.target, self.cells
        equations, is_constant = self._evaluator.simulator.kept(_along_parameters)
        if is_constant or not until > 0:
            return None

        @cache
        def decay(s: float) -> float:
            checkpoint()
            try:
                with np.errstate(all="ignore"), quiet():
                    target = nominal.at(bracket.path.at(s))
                    return -1.0 if isinstance(target, BranchEnd) else target.decay_rate
            except (RuntimeError, np.linalg.LinAlgError):
                return -1.0  # a run there says what is wrong

        def search(start: float, end: float, depth: int) -> float | None:
            places = np.linspace(start, end, cells + 1).tolist()
            unstable = next((float(s) for s in places if decay(s) <= 0), None)
            if unstable is not None or depth == self.max_depth:
                return unstable
            dips = np.flatnonzero(doubtful(np.array([[decay(s)] for s in places]), cells + 1))
            spans = [(places[max(i - 1, 0)], places[min(i + 1, cells)]) for i in dips]
            for left, right in _features(bracket, np.array(places), equations) + spans:
                if found := search(left, right, depth + 1):
                    return found
            return None

        return search(0.0, until, 0)


def _along_parameters(simulator: Simulator) -> tuple[Observable, bool]:
    """Return the equations at rest, beside the nominal equilibrium, as a function of p.

    With them comes whether there is nothing to look for, since they do not read p.
    """
    model, p = simulator.model, ca.MX.sym("p", simulator.model.m + 1)
    point, values = model.nominal, [ca.MX(0, 1)]
    for system, state in model.equilibria(point) if model.settles else ():
        beside = state + EPSILON**0.25 * generic_signed(state.size) * np.where(state, state, 1)
        values.append(system.stacked(beside, ca.vertcat(p[:-1], point.q[model.m :])))
    function = ca.Function("at_rest", [p, ca.MX.sym("none", 0)], [ca.vertcat(*values)])
    is_constant = not model.settles or not (
        ca.depends_on(ca.vertcat(*values), p) or model.problem.c.numel()
    )
    return Observable(function, range(model.m), 2), is_constant


def _features(bracket: Bracket, places: Array, equations: Observable) -> list[tuple[float, float]]:
    """Return intervals about the features of the equations that some even places do not resolve."""
    if not equations:
        return []
    path = Path(np.column_stack([[bracket.path.at(s) for s in places], places]))
    found, _ = Subdivision().features(Restriction(equations, path, np.zeros(0)), SQRT_EPSILON)
    ends = [(it.place - it.width, it.place + it.width) for it in found]
    return [
        (a, b) for a, b in np.interp(ends, np.arange(places.size), places).reshape(-1, 2).tolist()
    ]
