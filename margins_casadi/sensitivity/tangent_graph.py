"""The run and its sensitivities as pieces of an MX graph, which act on *bundles* [y, dy/dp]."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.system import System
from margins_casadi.numerics.functions import symbols_like
from margins_casadi.sensitivity.derivatives import (
    DerivativeError,
    forward_sensitivities,
    roughly,
    weights_of,
)
from margins_casadi.sensitivity.variational import Variational
from margins_casadi.verdicts.simulator import Simulator

_SQRT_EPS = float(np.sqrt(np.finfo(float).eps))


def constant(value: Any) -> ca.MX:
    """Return a value that has no derivative. `ca.stop_diff` would work all of it out again."""
    given = ca.MX.sym("value", ca.MX(value).sparsity())
    options: dict[str, Any] = {"is_diff_in": [False], "is_diff_out": [False], "never_inline": True}
    return ca.MX(ca.Function("constant", [given], [given], options)(value))


def _rootfinder(equations: ca.Function, size: float) -> ca.Function:
    options = {"abstol": 0, "abstolStep": 1e-13 * size, "max_iter": 40}
    options |= {"error_on_fail": False, "show_eval_warnings": False}
    return ca.rootfinder("root", "newton", equations, options)


def _frozen_far_out(system: System) -> System:
    """Divide each rate by 1 + (x / reach)^8, so that an escape does not fail the integrator."""
    x, z, q, ode, alg = system.symbolic()
    reach = system.kind.sym("reach")
    outputs = [ode / (1 + (x / reach) ** 8), alg]
    return System(ca.Function("capped", [x, z, ca.vertcat(q, reach)], outputs))


def _with_jacobians(function: ca.Function) -> ca.Function:
    """Return a Function's outputs, stacked, and their Jacobian in each of its inputs."""
    kind = symbols_like(function)
    inputs = [kind.sym("input", function.numel_in(i)) for i in range(function.n_in())]
    stacked = ca.vertcat(*function.call(inputs, True, False))
    return ca.Function("slopes", inputs, [stacked, *(ca.jacobian(stacked, it) for it in inputs)])


class TangentGraph:
    """Builds expressions for a problem's operating point and sensitivities, at any tolerance.

    Attributes
    ----------
    homotopy_steps : int
        The Newton solves from the nominal operating point to another. A graph cannot adapt them.
    max_step_fraction : float
        One of them that covers more of the whole path than this has jumped to another branch.
    tolerance_ratio : float
        The sensitivities' absolute tolerance over the state's, whose error a saddle amplifies.
    z_scale_ratio : float
        G needs only x, so the scales of z are enlarged by this. If z moves further than x in them,
        the line search for IDAS' initial values fails, since it knows the Jacobian only in part.
    escape_ratio : float
        A deviation of this many times the largest scale is an escape.
    least_scale : float
        A scale is at least this fraction of its state, or, if the nominal run is at rest, of the
        largest initial deviation.
    """

    homotopy_steps: int = 16
    max_step_fraction: float = 0.6
    tolerance_ratio: float = 10.0
    z_scale_ratio: float = 128.0
    escape_ratio: float = 1e3
    least_scale: float = 1e-3

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.model = simulator, simulator.model
        self.nx, self.size, self.m = self.model.nx, self.model.nx + self.model.nz, self.model.m
        self.loosening = 1.0
        self._equations = {
            flow.system: Variational(flow.stepper(_frozen_far_out(flow.system).timed), self.m)
            for flow in set(simulator.flows.phases)
        }
        point, rtol = self.model.nominal, simulator.rtol
        scaling = simulator.start(point, point.start, rtol).scaling
        self.nominal_scale = scaling.frame_about(point.start, scaling.size, rtol).scale
        self._chart = Chart.whole(self.model.after, point.q, point.equilibrium)
        if self.model.settles:
            self._chart = self.model.symmetries(self.model.after).quotient(
                point.equilibrium, point.q
            )
        self._root = _rootfinder(self.model.branch.equations, np.abs(point.unknowns).max())

    def loosened(self, factor: float) -> TangentGraph:
        """Return a graph that allows its sensitivities, but not its state, more error."""
        _ = self.setting, self._nominal_weights  # cached before the copy, for both graphs
        other = copy.copy(self)
        other.loosening = factor
        return other

    @cached_property
    def unknowns(self) -> ca.Function:
        """``p ->`` the operating point's unknowns by a homotopy, and whether that went smoothly."""
        branch, p = self.model.branch, ca.MX.sym("p", self.m)
        path: list[Any] = [ca.MX(ca.DM(branch.origin))]
        for s in np.linspace(0, 1, self.homotopy_steps + 1)[1:]:
            path.append(self._root(path[-1], branch.nominal + s * (p - branch.nominal)))
        u, moves = path[-1], ca.horzcat(*path[1:]) - ca.horzcat(*path[:-1])
        lengths = ca.sqrt(ca.sum1(moves**2))
        small = _SQRT_EPS * ca.mmax(ca.fabs(ca.horzcat(*path)))
        jacobian = branch.equations.factory("jacobian", ["i0", "i1"], ["jac:o0:i0"])(u, p)
        solved = ca.norm_2(ca.solve(jacobian, branch.equations(u, p), "qr")) <= small
        unbroken = ca.mmax(lengths) <= self.max_step_fraction * ca.sum2(lengths) + small
        return ca.Function("unknowns", [p], [u, ca.logic_and(solved, unbroken)])

    @cached_property
    def setting(self) -> ca.Function:
        """``(p, guess) ->`` the bundles of q, the equilibrium, the start and the times."""
        branch, setting = self.model.branch, self.model.setting
        p, guess = ca.MX.sym("p", self.m), ca.MX.sym("guess", branch.origin.size)
        u = self._root(guess, p)
        _, by_u, by_p = _with_jacobians(branch.equations)(u, p)
        du = -ca.solve(by_u, ca.densify(by_p), "qr")[: branch.size, :]
        values, by_u, by_p = _with_jacobians(setting)(u[: branch.size], p)
        ends = np.cumsum([0, *(setting.numel_out(i) for i in range(setting.n_out()))]).tolist()
        q, _, *others = ca.vertsplit(ca.densify(ca.horzcat(values, by_u @ du + by_p)), ends)
        return ca.Function("setting", [p, guess], [q, *others])

    @cached_property
    def _nominal_weights(self) -> Array:
        """Each parameter's weight, early in the nominal run."""
        run = self.simulator.nominal_run
        if not run.t.size:
            return np.ones(self.m)
        try:
            until = self.simulator.nominal_scales.length / 8
            early = forward_sensitivities(self.simulator, roughly(run), until)
        except DerivativeError:
            return np.ones(self.m)
        weights = weights_of(early, self.nominal_scale)
        return np.where(weights > 0, np.maximum(weights, _SQRT_EPS * weights.max()), 1.0)

    def frame(self, equilibrium: ca.MX, start: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Return the integrator's centre and scale, given two bundles."""
        centre = equilibrium[:, 0]
        moved = ca.fabs(start[:, 0] - centre)
        floor: Any = ca.if_else(ca.mmax(moved) > 0, self.least_scale * ca.mmax(moved), 1)
        floor = self.nominal_scale if self.simulator.nominal_scales.excursion.any() else floor
        return centre, ca.fmax(ca.fmax(moved, floor), self.least_scale * ca.fabs(centre))

    def weights(self, bundle: ca.MX, scale: ca.MX) -> ca.MX:
        """Return the root mean square of each scaled sensitivity, or its nominal one if greater."""
        now = ca.sqrt(bundle[:, 1:].T ** 2 @ scale**-2 / self.size)
        usual = self._nominal_weights * ca.norm_2(self.nominal_scale / scale) / self.size**0.5
        return constant(self.tolerance_ratio * self.loosening * ca.fmax(now, usual))

    def modulo_symmetries(self, changes: Any, *, sizes: bool = False) -> Any:
        """Return the part of changes in x (columns), or of their `sizes`, that has to die out."""
        chart = self._chart
        if chart.kept.size == self.size:
            return changes
        matrix = chart.pull(np.eye(chart.nx, chart.kept.size))[:, : self.nx]
        return ca.sparsify(ca.DM(np.abs(matrix) if sizes else matrix)) @ changes

    def loss_thresholds(self, scale: ca.MX) -> tuple[Any, Any]:
        """Return each deviation that counts as a slipped pole, and that of an escape."""
        chart = self._chart
        if not self.model.settles:
            return np.inf, np.inf
        rest, moved = (chart.project(chart.origin + s * self.nominal_scale) for s in (0, 1))
        turns = self.simulator.periods.turns(chart, rest, moved[None])
        escape = self.escape_ratio * ca.fmax(ca.mmax(scale), self.nominal_scale[: self.nx].max())
        return ca.fmax(ca.DM(turns), scale + ca.DM(turns / 2)), escape

    def advance(
        self, system: System, bundle: Any, q: Any, duration: Any, frame: Any, **how: Any
    ) -> ca.MX:
        """Integrate a bundle by ``Variational.flow(**how)``. `duration` is a bundle too."""
        nx, (centre, scale) = self.nx, frame
        sizes = ca.vertcat(bundle[:nx, 0], centre[:nx], scale[:nx], self.nominal_scale[:nx])
        # Up to an escape, freezing changes the rates by less than rtol.
        reach = constant(self.escape_ratio * how["kind"].rtol ** (-1 / 8) * ca.norm_inf(sizes))
        constants = ca.vertcat(q, self.fixed(reach), duration)
        flow = self._equations[system].flow(**how)
        coarse = scale * ca.DM([1.0] * nx + [self.z_scale_ratio] * (self.size - nx))
        return ca.MX(flow(bundle, constants, centre, coarse, self.weights(bundle, scale)))

    def fixed(self, value: Any) -> Any:
        """Return the bundle of a number that does not depend on the parameters."""
        return ca.horzcat(value, ca.DM.zeros(1, self.m))

    def _consistent(self, system: System, bundle: Any, q: Any, z: Any) -> Any:
        """Solve a bundle's algebraic part, starting from `z`."""
        nx = self.nx
        if not self.model.nz:
            return bundle
        x, unknown, constants, _, alg = system.symbolic()
        equations = ca.Function("alg", [unknown, ca.vertcat(x, constants)], [alg])
        given = constant(ca.vertcat(bundle[:nx, :], q))
        root = _rootfinder(equations, self.nominal_scale[nx:].max())
        z = root(constant(z), given[:, 0])
        _, by_z, by_given = _with_jacobians(equations)(z, given[:, 0])
        dz = -ca.solve(by_z, ca.densify(by_given @ given[:, 1:]), "qr")
        return ca.vertcat(bundle[:nx, :], constant(ca.horzcat(z, dz)))

    def disturbed(self, bundle: Any, q: Any, times: Any, frame: Any, **how: Any) -> Any:
        """Return a starting bundle as it is at the end of the disturbance."""
        model, z = self.model, slice(self.nx, self.size)
        for k, system in enumerate(model.phases):
            bundle = self._consistent(system, bundle, q, bundle[z, 0])
            bundle = self.advance(system, bundle, q, times[k, :], frame, **how)
        cleared = model.phases and not model.same_constraints(model.phases[-1], model.after)
        return self._consistent(model.after, bundle, q, (frame[0] if cleared else bundle)[z, 0])
