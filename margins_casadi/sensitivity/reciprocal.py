"""G = 1 / max_t |dx/dp|_1 and its gradient DG, as CasADi Functions."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi._quiet import cause, quiet
from margins_casadi.flow.stepper import Kind
from margins_casadi.integrator import Integrator
from margins_casadi.problem import Problem
from margins_casadi.sensitivity.derivatives import DerivativeError, forward_sensitivities
from margins_casadi.sensitivity.hidden import HiddenJumpError, require_no_hidden_jump
from margins_casadi.sensitivity.peak import Peak, PeakSettings, default_rtol, differenced
from margins_casadi.sensitivity.peak_graph import PeakSearch
from margins_casadi.sensitivity.replayed import Replayed
from margins_casadi.sensitivity.tangent_graph import TangentGraph, constant
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.simulator import Simulator


class _Tidy(ca.Function):
    """A Function that fails with one line. CasADi would print the inputs of every call under it.

    Pickles of G and DG name this class. Called with numbers, it takes its sign from the recovery
    test of its `source`: the problem, the integrator's settings and, unless this is G itself, G.
    """

    source: tuple[Problem, Integrator, ca.Function | None] | None = None

    def __getstate__(self) -> Any:
        return {**super().__getstate__(), "source": self.source}

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        self.source = state.get("source")

    def _signed(self, given: Any, found: Any) -> Any:
        """Return the outputs of a call, by position or by name, with the verdicts' signs."""
        (key,) = list(found) if isinstance(found, dict) else [0]
        if self.source is None or not isinstance(value := found[key], ca.DM) or not given:
            return found
        (problem, settings, g), p = self.source, given["p" if isinstance(given, dict) else 0]
        simulator = Simulator.of(problem, settings)
        signs = np.sign((value if g is None else ca.Function.call(g, [p])[0]).full().ravel())
        p = ca.DM(p).full().ravel(order="F")
        rows = np.resize(p, (signs.size, simulator.model.m))
        for k in np.flatnonzero(np.isfinite(signs)):
            run = simulator.run(rows[k], default_rtol(simulator), brief=True, checked=True)
            value[:, int(k)] *= (1 if run.recovered else -1) * float(signs[k])
        return found

    def call(self, *arguments: Any) -> Any:
        try:
            with quiet():
                return self._signed(arguments[0], super().call(*arguments))
        except RuntimeError as error:
            # A wrong argument keeps CasADi's own advice.
            if "Function::operator()" not in str(error):
                raise
            raise RuntimeError(
                f"{self.name()} could not be evaluated, because {cause(error)}. Check that the "
                "model is defined all along the run, which simulate(problem, p) shows, or pass "
                "an Integrator with a larger rtol"
            ) from None


class Reciprocal:
    """The graphs behind G and DG for one simulator, at one tolerance.

    Attributes
    ----------
    max_adjoint : float
        The adjoint grows going back, as the sensitivities did going forward. Its seed is scaled
        down so that it ends below this size, to keep the absolute tolerance above rounding error.
    """

    max_adjoint: float = 100.0

    def __init__(self, graph: TangentGraph, rtol: float) -> None:
        self._graph, self._rtol = graph, rtol
        self._peak = PeakSearch(graph, PeakSettings(rtol))

    @staticmethod
    def of(
        simulator: Simulator, rtol: float | None = None, looser: float = 1
    ) -> Reciprocal | Replayed:
        """Return the graphs of a simulator, which keeps them. The sensitivities may be `looser`."""
        rtol, kept = rtol or default_rtol(simulator), simulator.kept(_by_tolerance)
        if jump := simulator.kept(_hidden_jump):
            raise DerivativeError(f"G cannot be had, since {jump}")
        if simulator.flows.are_hybrid:
            return kept.setdefault((rtol, 1), Replayed(simulator, rtol))
        if (rtol, looser) not in kept:
            kept[rtol, looser] = Reciprocal(simulator.kept(TangentGraph).loosened(looser), rtol)
        return kept[rtol, looser]

    @cached_property
    def _norm_gradient(self) -> ca.Function:
        """``(p, guess, time, bundle) ->`` the gradient of the sensitivity's norm at that time.

        By the envelope theorem this is the gradient of the peak. It is one adjoint solve over the
        variational equations. `bundle` is [y, dy/dp] at about that time.
        """
        graph, nx, rtol = self._graph, self._graph.nx, self._rtol
        p, guess = (ca.MX.sym("v", graph.setting.numel_in(i)) for i in range(2))
        time, at_peak = ca.MX.sym("time"), ca.MX.sym("bundle", graph.size, 1 + graph.m)
        q, rest, start, times = graph.setting(p, guess)
        frame = [constant(value) for value in graph.frame(rest, start)]
        # A peak at the horizon moves with it.
        until = graph.fixed(ca.if_else(time >= (1 - rtol) * times[-1, 0], times[-1, 0], time))
        how = {"kind": Kind(rtol, adjoint=True), "reversible": True}
        start = graph.disturbed(start, q, times, frame, **how)
        end = graph.advance(graph.model.after, start, q, until, frame, **how)
        peak = ca.norm_1(at_peak[:nx, 1:])
        growth = ca.mmax(graph.weights(at_peak, frame[1]) / graph.weights(start, frame[1]))
        size = ca.fmin(1, self.max_adjoint / growth) / ca.if_else(peak > 0, peak, 1)
        seed = size * ca.vec(ca.sign(at_peak[:nx, 1:]))
        gradient = ca.jtimes(ca.vec(end[:nx, 1:]), p, seed, True) / size
        return ca.Function("norm_gradient", [p, guess, time, at_peak], [ca.densify(gradient)])

    def peak(self, run: Run) -> Peak:
        """Return the peak of the sensitivities of a run that has an operating point."""
        arguments = run.p, run.operating.unknowns, run.t[-1] if run.recovered else np.inf
        norm, time, bundle, _ = self._peak.stepwise(_evaluated, *arguments)
        return Peak(run, _finite(norm).item(), time.item(), bundle)

    def gradient(self, peak: Peak) -> Array:
        """Return the gradient of a peak's norm in p."""
        arguments = peak.run.p, peak.run.operating.unknowns, peak.time, peak.bundle
        return _finite(_evaluated(self._norm_gradient, *arguments)[0]).ravel()

    @cached_property
    def functions(self) -> tuple[ca.Function, ca.Function]:
        """G and DG."""
        graph = self._graph
        p, guess = (ca.MX.sym(name, graph.setting.numel_in(i)) for i, name in enumerate("pu"))
        peak, time, bundle, returned = self._peak(p, guess, np.inf)
        sign = 2 * returned - 1
        slope = -sign * ca.if_else(
            peak > 0, self._norm_gradient(p, guess, time, bundle) / peak**2, 0
        )

        def function(name: str, value: ca.MX, jacobian: Any = None) -> _Tidy:
            inner = ca.Function("inner", [p, guess], [value])
            nothing = ca.Function("nothing", [p, guess], [ca.MX(ca.DM.nan(value.numel()))])
            output = ca.MX(ca.Function.if_else("choice", inner, nothing)(*self._guess(p)))
            # The search for the peak is not to be differentiated.
            options: dict[str, Any] = {"enable_forward": False, "enable_reverse": False}
            options |= {"never_inline": True, "enable_jacobian": jacobian is not None}
            if jacobian is not None:
                inputs = [p, ca.MX.sym("out", ca.Sparsity(value.numel(), 1))]
                names = ["p", f"out_{name}"], [f"jac_{name}_p"]
                options["custom_jacobian"] = ca.Function(f"jac_{name}", inputs, [jacobian], *names)
                options["jac_penalty"] = 0
            return _Tidy(name, [p], [output], ["p"], [name], options)

        hessian = differenced(function("DG", slope), p, graph.simulator)
        dg = function("DG", slope, hessian)
        g = function("G", sign / peak, dg(p).T)
        source = graph.model.problem, graph.simulator.settings
        g.source, dg.source = (*source, None), (*source, g)
        return g, dg

    def _guess(self, p: ca.MX) -> tuple[ca.MX, ca.MX, ca.MX]:
        """Return whether p is in bounds and has an operating point, p, and that point."""
        problem = self._graph.model.problem
        lower, upper = problem.bounds or (-np.inf, np.inf)
        within = ca.fmin(ca.fmax(p, lower), upper)
        guess, found = self._graph.unknowns(within)
        return ca.logic_and(found, ca.mmin(within == p)), p, guess


def _hidden_jump(simulator: Simulator) -> str:
    """Return what is wrong with the nominal run's sensitivities, if they miss a jump."""
    if not simulator.model.may_hide_a_switch:
        return ""
    run = simulator.run_aside(simulator.problem.nominal, simulator.rtol)
    try:
        if run.has_motion:
            require_no_hidden_jump(simulator, run, forward_sensitivities(simulator, run))
    except HiddenJumpError as error:
        return str(error)
    except (DerivativeError, np.linalg.LinAlgError):
        pass  # G says so itself, where it fails too
    return ""


def _by_tolerance(_: Simulator) -> dict[tuple[float, float], Reciprocal | Replayed]:
    return {}


def _evaluated(function: ca.Function, *arguments: Any) -> list[Array]:
    """Return a Function's outputs as arrays."""
    try:
        with quiet():
            return [output.full() for output in function.call(list(arguments))]
    except RuntimeError as error:
        raise DerivativeError(f"the sensitivities failed: {cause(error)}") from None


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise DerivativeError("the sensitivities are not finite")
    return values


def reciprocal_sensitivity(
    problem: Problem, *, integrator: Integrator | None = None
) -> tuple[ca.Function, ca.Function]:
    r"""Return the paper's function G and its gradient DG.

    .. math:: G(p) = \frac{1}{\sup_{t \ge 0} \| \partial x(t) / \partial p \|_1}

    Time starts when the disturbance ends, and the norm sums the absolute entries.
    G is positive in the recovery region and falls to zero at a boundary made by a
    saddle. Both Functions are pure MX graphs: they pickle, can be called in other graphs, and
    ``ca.gradient(G(p), p)`` is ``DG(p)``. Second derivatives are only finite differences
    of DG, so give IPOPT ``hessian_approximation="limited-memory"``.

    With time, switches or events, they are Callbacks instead, and DG is a difference of G.

    Parameters
    ----------
    problem : Problem
        The system and its disturbance.
    integrator : Integrator, optional
        The integrator's settings. The default ``rtol`` is 1e-11, or 1e-10 for a DAE.

    Returns
    -------
    G, DG : casadi.Function
        Functions of p, giving a scalar and a column.

    Raises
    ------
    ValueError
        If the nominal run meets a switch that is hidden in an external function.

    Notes
    -----
    Where the run is not seen to recover, G is the negative of that reciprocal, over the time
    simulated; only its sign has a meaning there. Outside the bounds, and where the equilibrium
    is gone, both are NaN. If the integrator fails, a call raises RuntimeError with the cause;
    from inside another graph, CasADi also prints its own trace. The sign is that of `simulate`'s
    verdict. Inside another graph it is that of a simpler test: whether the run comes back to within
    1 % of the nominal run's excursion.
    """
    try:
        with quiet():
            return Reciprocal.of(Simulator.of(problem, integrator)).functions
    except DerivativeError as error:
        raise ValueError(str(error)) from None
