"""A problem's operating point at any parameter value: its stability and its derivatives."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.branch import BranchEnd, NoEquilibriumError
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.steady_state import OperatingPoint, SteadyState
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.functions import (
    SQRT_EPSILON,
    TINY,
    Jacobian,
    Matrix,
    new_inputs,
)
from margins_casadi.numerics.linear import entries
from margins_casadi.numerics.linearisation import Linearisation, Stability
from margins_casadi.problem import Problem

_FIELDS = ("q", "before", "equilibrium", "start", "times")


class Model(SteadyState):
    """The equations of a problem, with their operating point at every parameter value."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._linearised: dict[System, Linearisation] = {}

    @cached_property
    def nominal(self) -> OperatingPoint:
        """The nominal operating point. Raises `NoEquilibriumError` unless it is stable."""
        try:
            return self._stable_point()
        except NoEquilibriumError:
            if not self._continue_guess():
                raise
        return self._stable_point()

    def _stable_point(self) -> OperatingPoint:
        point = self.point(self.branch.origin, self.problem.nominal)
        try:
            for system, state in self.equilibria(point):
                if self.output is not None:
                    self._symmetries[system] = self.symmetries(system).with_family(state, point.q)
                linear = self.linearise(self.chart(system, state, point.q))
                self._require_stable(linear, state, point)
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
        # Rounding moves a double eigenvalue by about sqrt(eps).
        undamped = value.real < SQRT_EPSILON * linear.fastest_rate or value == 0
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
        unknowns = self.nominal.unknowns[: self.branch.size]
        q, _, equilibrium, start, times = self._setting(unknowns, p)
        sizes = np.where(equilibrium == 0, 1, equilibrium)
        beside = equilibrium + 0.1 * np.cos(np.arange(equilibrium.size)) * sizes
        rates = [system.residual(beside, q) for _, _, system in self._systems]
        return np.concatenate([start, times, *rates])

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
        u, p = new_inputs(self.setting)
        return Jacobian([u, p], ca.vertcat(*self.setting(u, p)), ca.vertcat(u, p))

    def pull_back(self, point: OperatingPoint, **seeds: Array) -> Array:
        """Return the gradient in p of the named fields of `point`, weighted by their seeds."""
        size = self.branch.size
        seed = np.concatenate([seeds.get(k, np.zeros(getattr(point, k).size)) for k in _FIELDS])
        direct = self._setting_jacobian(point.unknowns[:size], point.p).T @ seed
        indirect = self.branch.pull_back(point.unknowns, point.p, direct[:size])
        return np.asarray(direct[size:] + indirect)

    def derivatives(self, point: OperatingPoint) -> dict[str, Array]:
        """Return the Jacobian in p of each field of `point`."""
        size = self.branch.size
        inner = np.vstack([self.branch.derivative(point.unknowns, point.p)[:size], np.eye(self.m)])
        stacked = self._setting_jacobian(point.unknowns[:size], point.p) @ inner
        ends = np.cumsum([getattr(point, key).size for key in _FIELDS])
        return dict(zip(_FIELDS, np.split(stacked, ends[:-1]), strict=True))


def _equal(one: Matrix, other: Matrix) -> bool:
    if one.shape != other.shape or not np.array_equal(entries(one), entries(other)):
        return False
    return isinstance(one, np.ndarray) or np.array_equal(one.indices, other.indices)
