"""The operating equilibrium as the `Target` of a run, and the members of its family."""

from __future__ import annotations

import copy
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.attractors.attractor import Trap
from margins_casadi.attractors.equilibrium import Equilibrium
from margins_casadi.dynamics.branch import BranchEnd
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.model import Model
from margins_casadi.dynamics.steady_state import OperatingPoint
from margins_casadi.flow.record import Stopped
from margins_casadi.numerics.continuation import End, Homotopy, follow
from margins_casadi.numerics.functions import EPSILON, SQRT_EPSILON
from margins_casadi.numerics.linearisation import Linearisation, Stability
from margins_casadi.numerics.rounding import uncertainty
from margins_casadi.trajectory import Outcome


class OperatingEquilibrium(Equilibrium):
    """The equilibrium after the disturbance, on the branch of the nominal one."""

    def __init__(self, model: Model, operating: OperatingPoint) -> None:
        self.operating, rest, q = operating, operating.equilibrium, operating.q
        self.failure: Stopped | None = None
        self._family = model.symmetries(model.after) if model.settles else None
        self._quotient = Chart.whole(model.after, q, rest)
        if self._family is not None:
            self._quotient = self._family.quotient(rest, q)
        self._home = model.chart(model.after, rest, q) if self.is_isolated else self._quotient
        # The offsets in the conserved quantities: that of `point`, and that of `chart`.
        self._solved_at = self._offset = np.zeros(rest.size)
        super().__init__(model, self._home, self._home.project(rest))

    @cached_property
    def linear(self) -> Linearisation:
        """The linearisation there, which the model keeps while its Jacobian is unchanged."""
        return self.model.linearise(self.chart, self.point)

    @cached_property
    def stability(self) -> Stability:
        """The worse of its stability and that of the equilibrium before the disturbance."""
        return self.model.stability(self.operating) if self.model.settles else "stable"

    @property
    def is_isolated(self) -> bool:
        """See `Target.is_isolated`."""
        return self._family is None or not self._family.curved

    @property
    def is_recovery(self) -> bool:
        """See `Target.is_recovery`."""
        return self.failure is None and (self.model.output is None or not self._solved_at.any())

    @property
    def decay_rate(self) -> float:
        """See `Target.decay_rate`."""
        return self.model.decay_rate(self.operating)

    def decay_gradients(self) -> tuple[Array, Array]:
        """See `Target.decay_gradients`. A simple eigenvalue changes by left @ dA @ right."""
        model, point = self.model, self.operating
        values, gradients, given = [], [], model.derivatives(point)
        for (system, state), name in zip(
            model.equilibria(point), ("before", "equilibrium"), strict=False
        ):
            chart = model.chart(system, state, point.q)
            for value, right, left in model.linearise(chart).eigentriples():
                by_state, by_q = system.eigenvalue_gradient(
                    state, point.q, chart.pull(left), chart.push(right)
                )
                values.append(-value.real)
                gradients.append(-(by_state @ given[name] + by_q @ given["q"]))
        return np.array(values), np.reshape(gradients, (-1, model.m))

    def growth_gradient(self) -> Array:
        """See `Target.growth_gradient`."""
        model, point = self.model, self.operating
        linear, chart = model.least_stable(point)
        right, left = linear.mode()
        by_state, by_q = chart.system.eigenvalue_gradient(
            chart.origin, point.q, chart.pull(left), chart.push(right)
        )
        name = "equilibrium" if chart.origin is point.equilibrium else "before"
        return model.pull_back(point, q=by_q, **{name: by_state})

    def at(self, p: Array) -> OperatingEquilibrium | BranchEnd:
        """See `Target.at`."""
        found = self.model.at(p)
        return found if isinstance(found, BranchEnd) else OperatingEquilibrium(self.model, found)

    def reached_from(self, state: Array) -> OperatingEquilibrium:
        """See `Target.reached_from`. It is found by continuation in the conserved quantities."""
        home, quotient = self._home, self._quotient
        if home.kept.size == quotient.kept.size:
            return self
        offset = quotient.lift(quotient.project(state)) - home.lift(home.project(state))
        rounding = EPSILON**0.75 * (np.abs(state) + np.abs(home.origin))
        if (np.abs(offset - self._offset) <= rounding).all():
            return self
        change = offset - self._solved_at

        def at(s: float) -> Chart:
            return home.through(home.origin + self._solved_at + s * change)

        homotopy = Homotopy(
            residual=lambda u, s: at(s).residual(u),
            jacobian=lambda u, s: at(s).jacobian(u),
            slope=lambda u, s: at(s).slope(u, change),
        )
        end, moved = follow(homotopy, self.point), copy.copy(self)
        moved.chart, moved._offset, moved.failure = at(1), offset, None
        vars(moved).pop("linear", None)
        if isinstance(end, End) and self.model.problem.events:
            # Between the values that events give a flag, the equations may jump.
            end = end if (found := moved.chart.equilibrium(self.point)) is None else found
        where = "with the totals that the disturbance leaves"
        if isinstance(end, End) and not end.folded:
            reason = f"the equilibrium could not be followed to that {where}"
            moved.failure = Stopped(Outcome.SOLVER_FAILURE, reason)
        elif isinstance(end, End) or self.model.linearise(moved.chart, end).stability == "unstable":
            reason = f"the equilibrium has vanished or is unstable {where}"
            moved.failure = Stopped(Outcome.LOST, reason)
        else:
            moved.point, moved._solved_at = end, offset
        return moved

    def near(self, point: Array) -> Equilibrium | None:
        """See `Target.near`."""
        if not self.is_isolated:
            return _member(self.model, self.chart, self.chart.lift(point))
        if (found := self.chart.equilibrium(point)) is None:
            return None
        error = uncertainty(self.chart.residual, self.linear.jacobian, self.linear.lu, found)
        allowed = SQRT_EPSILON * (np.abs(found) + np.abs(point - found)) + 100 * error
        is_same = (np.abs(found - self.point) <= allowed).all()
        return self if is_same else Equilibrium(self.model, self.chart, found)


class FamilyMember(Equilibrium):
    """One of a curved family of equilibria, within its stable fibre.

    A run drifts along the family by less than its distance from it. So it is trapped only if the
    members at that distance to each side trap it too.
    """

    def __init__(self, model: Model, chart: Chart, point: Array, quotient: Chart) -> None:
        super().__init__(model, chart, point)
        self._quotient = quotient

    def trap(
        self, states: Array, sizes: Array, rounding: Array, exempt: Any = False
    ) -> Trap | None:
        """See `Attractor.trap`."""
        if (own := super().trap(states, sizes, rounding, exempt)) is None:
            return None
        quotient, members = self._quotient, [own.limit_set[0]]
        kept = quotient.kept[: quotient.nx]
        apart = np.abs(quotient.project(states[-1]) - quotient.project(members[0]))[: quotient.nx]
        steps = (apart / sizes[kept]).max() * np.diag(sizes)
        for pivot, side in product(self.model.symmetries(self.model.after).pivots, (1, -1)):
            moved = states[-1] + side * steps[kept[pivot]]
            other = _member(self.model, quotient, moved)
            if other is None or other.stability != "stable":
                return None
            if other.level_set(other.deviation(moved[None]), np.ones(other.chart.nx)) is None:
                return None
            members.append(other.chart.lift(other.point))
        return Trap(own.boundary, np.array(members))


def _member(model: Model, quotient: Chart, state: Array) -> FamilyMember | None:
    """Return the member on whose fibre a state lies, by a fixed-point iteration on that fibre."""
    family, q, rest = model.symmetries(model.after), quotient.q, state
    for _ in range(3):
        chart = family.chart(rest, q).through(state)
        if (found := chart.equilibrium(chart.project(state))) is None:
            return None
        rest = chart.lift(found)
    is_balanced = family.is_balanced(rest, q, np.abs(state - rest))
    return FamilyMember(model, chart, chart.project(rest), quotient) if is_balanced else None
