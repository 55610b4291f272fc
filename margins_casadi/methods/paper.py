"""The paper's iterations as printed: Newton on a ray, the corrector, and the SQP.

Equation numbers are those of M. W. Fisher, Computing Safety Margins of Parameterized Nonlinear
Systems for Vulnerability Assessment via Trajectory Sensitivities, arXiv 2501.07498.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from margins_casadi import _checks as check
from margins_casadi._checks import Array
from margins_casadi.boundary.candidate import Candidate
from margins_casadi.boundary.failure import Failure, SearchError, SensitivityFailure, no_verdict
from margins_casadi.boundary.g_value import GValue
from margins_casadi.boundary.norm import unit
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.numerics.functions import power_of_ten
from margins_casadi.results import Iteration, Status
from margins_casadi.verdicts.run import Run

_CURE = "use method='safeguarded'"


@dataclass(frozen=True, kw_only=True)
class Paper:
    """The paper's method, as printed. Pass it as ``method=``.

    Parameters
    ----------
    epsilon : float, optional
        The target for G; by default ``tol * G(nominal) / 2``.
    backtrack : bool, default True
        Halve each step until it ends in the recovery region, which is the paper's one safeguard.
        Without it, the first step that leaves the region ends the search as ``jammed``.
    """

    epsilon: float | None = None
    backtrack: bool = True

    def __post_init__(self) -> None:
        if self.epsilon is not None:
            object.__setattr__(self, "epsilon", check.positive("epsilon", self.epsilon))
        object.__setattr__(self, "backtrack", check.switch("backtrack", self.backtrack))

    def search(self, oracle: Oracle) -> Array:
        """Return the SQP's last iterate, for a method of your own that builds on this one."""
        return oracle.submit(self, [Iterations(oracle, self).closest_point()])


@dataclass(frozen=True)
class Iterate:
    """A value that recovers, with G and DG there."""

    run: Run
    g: float
    dg: Array

    @property
    def p(self) -> Array:
        """The parameter value."""
        return self.run.p


History = tuple[Iteration, ...]
# Gives the full step's end, the paper's F-tilde, and whether the iterate is already the answer.
Rule = Callable[[Iterate], tuple[Array, bool]]


class Iterations:
    """The paper's three algorithms for one search. Each is a `Rule` for `backtrack`.

    Attributes
    ----------
    patience, jammed_halvings, slow_halvings : int
        The iteration is jammed after `patience` steps in a row that were each halved
        `jammed_halvings` times, to below tol; or `slow_halvings` times, at the iteration limit.
    flat : float
        G is flat if its relative change is below this as the parameters change by their size.
    target_rtol, noise : float
        The SQP ends with ``|G - epsilon| <= target_rtol * epsilon + noise * G(nominal)``.
    amplification : float
        The integrator's error moves the boundary by this many rtol, relative to the parameters.
    rtol_ratio, rtol_range : float, tuple of float
        The integrator's tolerance starts at this multiple of tol, and stays within this range.
    decrease : float
        It is then tightened to resolve a G of this fraction of the present one, or epsilon.
    overshoots : tuple of float
        A lost value is looked for at these multiples of G / |DG| beyond the answer.
    """

    patience, jammed_halvings, slow_halvings = 3, 8, 3
    flat, target_rtol, noise = 1e-7, 0.1, 1e-9
    amplification, rtol_ratio, decrease = 300.0, 1e-3, 1e-2
    rtol_range, overshoots = (1e-11, 1e-6), (1.5, 4, 16)

    def __init__(self, oracle: Oracle, method: Paper) -> None:
        self.oracle, self.space, self._method = oracle, oracle.space, method
        self._rtol = self._first_rtol = self._rtol_for(self.rtol_ratio * oracle.tol)
        self.start = self.evaluate(oracle.nominal)
        oracle.stage("following G")
        # G has units, so by default its target is relative, and costs about tol / 2 of the margin.
        self.epsilon = method.epsilon or oracle.tol * self.start.g / 2

    def _rtol_for(self, wanted: float) -> float:
        """Return the integrator's tolerance: the user's, or a power of ten up to `wanted`."""
        return self.oracle.given_rtol or power_of_ten(np.clip(wanted, *self.rtol_range))

    def _tighten(self, here: Iterate) -> None:
        """Make the integrator's error small beside the G that the next iterates will have."""
        expected = max(self.epsilon, self.decrease * here.g)
        if lever := float(np.abs(here.dg) @ np.abs(here.p)):
            self._rtol = min(self._rtol, self._rtol_for(expected / (self.amplification * lever)))

    def _value(self, p: Array) -> GValue:
        # Only the state's error moves the boundary, so only its tolerance has to tighten.
        return self.oracle.g_value(p, self._rtol, round(self._first_rtol / self._rtol))

    def closest_point(self) -> Candidate:
        """Solve problem (8), the closest point with G = epsilon, by the QPs of equation (9)."""

        def sqp(here: Iterate) -> tuple[Array, bool]:
            falling = self.steepest(here)
            if here is self.start and here.g <= self.epsilon:
                return here.p, True
            on_plane = here.p + falling * (self.epsilon - here.g) / (here.dg @ falling)
            target = self.oracle.project(here.dg, on_plane)
            step, distance = self.space.length(target - here.p), self.space.distance(here.p)
            allowed = self.target_rtol * self.epsilon + self.noise * self.start.g
            is_on_target = abs(here.g - self.epsilon) <= allowed
            return target, is_on_target and step <= self.oracle.tol * distance

        end, history = self.backtrack(self.start, sqp)
        return self.with_evidence(end, history, self.steepest(end))

    def on_ray(self, direction: Array) -> tuple[Iterate, History]:
        """Solve G = 0 along a direction by Newton's method, equation (1), down to epsilon."""

        def newton(here: Iterate) -> tuple[Array, bool]:
            slope = float(here.dg @ direction)
            self._require_slope(here, slope)
            return here.p - direction * here.g / slope, here.g <= self.epsilon

        end, history = self.backtrack(self.start, newton)
        if (end.p - self.space.nominal) @ direction < 0:
            cause = "Newton's method walked away, to the boundary behind the nominal value;"
            raise _no_boundary(f"{cause} {_CURE}", end, history)
        return end, history

    def corrector(self, last: Iterate, tangent: Array, step: float) -> Rule:
        """Return equation (4): Newton's rule for G = 0 on the line one `step` along `tangent`."""
        row, across = self.oracle.norm.gradient(tangent), self.oracle.norm.quarter_turn(tangent)

        def correct(here: Iterate) -> tuple[Array, bool]:
            residual = np.array([here.g, (here.p - last.p) @ row - step])
            self._require_slope(here, float(here.dg @ across))
            target = here.p - np.linalg.solve(np.array([here.dg, row]), residual)
            return target, here.g <= self.epsilon

        return correct

    def backtrack(self, here: Iterate, rule: Rule) -> tuple[Iterate, History]:
        """Follow a rule by equation (2): halve each step until it ends in the recovery region."""
        history: list[Iteration] = []
        halvings = stuck = 0
        try:
            while True:
                target, done = self._apply(rule, here, halvings, history)
                if done:
                    return here, tuple(history)
                if len(history) > self.oracle.max_iterations:
                    raise self._out_of_iterations(history)
                self._tighten(here)
                ahead, halvings = self._halve(here, target)
                stuck = stuck + 1 if self._is_negligible(here.p, ahead.p, halvings) else 0
                if stuck >= self.patience:
                    raise self._jammed(here, target)
                here = ahead
        except SensitivityFailure as error:
            failure = Failure(error.status, f"{error}; raise epsilon, or {_CURE}")
        except SearchError as error:
            failure = Failure(error.status, error.message)
        failure.point, failure.history = here.p, tuple(history)
        raise failure

    def _halve(self, here: Iterate, target: Array) -> tuple[Iterate, int]:
        """Return F_m of equation (2), and the least m for which it recovers."""
        # Newton can land so near the boundary that the integrator's error decides the run.
        # Such a value is not known to recover.
        error = self.amplification * self._rtol * float(np.abs(here.dg) @ np.abs(here.p))
        least = min(error, self.epsilon / 3)  # but the target must stay within reach
        for halvings in range(np.finfo(float).nmant if self._method.backtrack else 1):
            p = here.p + (target - here.p) / 2**halvings if halvings else target
            if not self.recovers(p):
                continue
            if self._value(p).g > least:
                return self.evaluate(p), halvings
            # Even a negligible step leaves G below what is resolved, and each try costs a G.
            if self._is_negligible(here.p, p, halvings):
                break
        run = self._value(p).run
        if run is not None and not run.lost and not run.recovered:
            raise no_verdict(run, "next to the last iterate")
        raise self._jammed(here, target)

    def _is_negligible(self, start: Array, end: Array, halvings: int) -> bool:
        moved = self.space.length(end - start) / (self.space.distance(end) or 1)
        return halvings >= self.jammed_halvings and moved < self.oracle.tol

    def _apply(
        self, rule: Rule, here: Iterate, halvings: int, history: list[Iteration]
    ) -> tuple[Array, bool]:
        """Apply a rule, and record the iterate even if it has no step."""
        residual = np.nan
        try:
            target, done = rule(here)
            residual = self.space.length(target - here.p) / (self.space.distance(here.p) or np.nan)
        finally:
            self.oracle.record(history, here.p, G=here.g, halvings=halvings, residual=residual)
        return target, done

    def recovers(self, p: Array) -> bool:
        """Say whether a value is in the recovery region. One outside the bounds is not."""
        return bool(np.isfinite(p).all()) and self._value(p).recovers

    def evaluate(self, p: Array) -> Iterate:
        """Return the iterate at a value that recovers."""
        value = self._value(p)
        assert value.run is not None
        return Iterate(value.run, value.g, value.dg)

    def steepest(self, here: Iterate) -> Array:
        """Return the direction, of length 1, in which G falls fastest."""
        norm = self.oracle.norm
        self._require_slope(here, float(norm.dual(here.dg)))
        return -norm.unwhiten(norm.whiten_normal(here.dg))

    def with_evidence(self, end: Iterate, history: History, onward: Array) -> Candidate:
        """Add to the last iterate a lost value, about G / |DG| beyond it."""
        reach = abs(end.g / (end.dg @ onward))
        for factor in self.overshoots:
            p = self.space.clip(end.p + factor * reach * onward)
            if (run := self.oracle.run(p, self._rtol, checked=True)).lost:
                return Candidate(end.run, run, unit(-end.dg), history)
        raise _no_boundary(
            f"G fell to {end.g:.3g} at distance {self.space.distance(end.p):.6g}, but no value "
            f"just beyond is lost: lower epsilon, or {_CURE}",
            end,
            history,
        )

    def _require_slope(self, here: Iterate, slope: float) -> None:
        """Fail if G is flat, given its slope per unit of distance."""
        size = self.space.length(here.p) + self.space.distance(here.p)
        if slope == 0 or 0 < abs(slope) * size < self.flat * here.g:
            raise Failure(
                Status.NO_STEP,
                f"DG = 0 at distance {self.space.distance(here.p):.6g}, so the paper's iteration "
                f"has no step (G is flat where the sensitivity peaks at t = 0); {_CURE}",
            )

    def _jammed(self, here: Iterate, target: Array) -> Failure:
        is_free = self.space.contains(here.p + (target - here.p) / 2**self.jammed_halvings)
        why = "are halved to nothing" if self._method.backtrack else "may not be halved"
        return Failure(
            Status.JAMMED,
            f"the paper's iteration is jammed against the {'boundary' if is_free else 'bounds'} at "
            f"distance {self.space.distance(here.p):.6g}, with G = {here.g:.3g}: its steps {why}; "
            f"{_CURE}",
        )

    def _out_of_iterations(self, history: list[Iteration]) -> Failure:
        last, recent = history[-1], history[1:][-self.patience :]
        cause = (
            f"the iteration limit ({self.oracle.max_iterations}) was reached at distance "
            f"{last.distance:.6g}, with G = {last.G:.3g}"
        )
        if sum(entry.halvings >= self.slow_halvings for entry in recent) == self.patience:
            message = f"{cause}: the steps are jammed against the boundary; {_CURE}"
            return Failure(Status.JAMMED, message)
        return Failure(Status.ITERATION_LIMIT, f"{cause}: raise max_iterations")


def _no_boundary(message: str, end: Iterate, history: History) -> Failure:
    failure = Failure(Status.NO_BOUNDARY, message, point=end.p)
    failure.history = history
    return failure
