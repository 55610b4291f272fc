"""Three other methods, written against the oracle as a user's would be."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import minimize

import margins_casadi as mc


class TurnToNormal:
    """The ten-line method: turn the ray to the closest point of its tangent plane."""

    def search(self, oracle: mc.Oracle) -> Any:
        """Start up the last parameter, and turn eight times."""
        direction = np.eye(len(oracle.nominal))[-1]
        for _ in range(8):
            crossing = oracle.crossing(direction)
            foot = oracle.project(oracle.normal(crossing), crossing.point)
            direction = foot - oracle.nominal
        return foot


@dataclass(frozen=True)
class DerivativeFree:
    """Minimise the distance to the boundary over directions, by one of SciPy's methods."""

    method: str = "COBYQA"

    def search(self, oracle: mc.Oracle) -> Any:
        """Start from the best single parameter. Each bracket starts from the best distance."""
        unwhiten = np.linalg.inv(np.linalg.cholesky(oracle.metric).T)
        best = self._best_axis(oracle, unwhiten)

        def distance(direction: Any) -> float:
            nonlocal best
            try:
                found = oracle.crossing(
                    unwhiten @ direction, near=best.distance, tol=oracle.tol / 3
                )
            except mc.MarginError:
                return 4.0  # as far as it looked
            if found.distance < best.distance or not is_sharp:
                best = found
            return float(found.distance / scale)

        step = np.linalg.solve(unwhiten, best.point - oracle.nominal)
        start, scale, is_sharp = step / np.linalg.norm(step), best.distance, False
        distance(start)
        is_sharp = True
        if start.size > 1:
            options = {"initial_tr_radius": 0.2} if self.method == "COBYQA" else {}
            search: Any = minimize
            search(distance, start, method=self.method, tol=0.1 * oracle.tol**0.5, options=options)
        return best.point

    @staticmethod
    def _best_axis(oracle: mc.Oracle, unwhiten: Any) -> Any:
        """Go out along all the axes together, and return the nearest crossing, roughly."""
        best, first = None, (oracle.distance(0 * oracle.nominal) or 1.0) / 16
        for radius in first * 2.0 ** np.arange(20):
            for axis in (*unwhiten.T, *-unwhiten.T):
                reach = radius if best is None else best.distance
                p = np.clip(oracle.nominal + reach * axis, oracle.lower, oracle.upper)
                if oracle.simulate(p).outcome == "lost":
                    with contextlib.suppress(mc.MarginError):
                        best = oracle.crossing(axis, near=reach, tol=0.03)
            if best is not None:
                return best
        return oracle.crossing(unwhiten.sum(axis=1))


@dataclass(frozen=True)
class IpoptOnG:
    """Minimise the distance subject to G(p) = epsilon, with the paper's default epsilon."""

    def search(self, oracle: mc.Oracle) -> Any:
        """Solve in steps from the nominal value, scaled by the margin that DG predicts."""
        units, at_nominal = np.sqrt(np.diag(oracle.metric)), oracle.G(oracle.nominal)
        slope = np.linalg.norm(oracle.DG(oracle.nominal) / units)
        if not 0 < slope < np.inf:
            return oracle.nominal
        steps = min(at_nominal / slope, oracle.distance(0 * oracle.nominal) or 1.0) / units

        def value(y: Any) -> Any:
            return np.clip(oracle.nominal + steps * np.ravel(y), oracle.lower, oracle.upper)

        def constraint(y: Any) -> float:
            # Outside, G's size means nothing. NaN makes IPOPT step back, which does better.
            ratio = oracle.G(value(y)) / at_nominal
            return ratio if ratio > 0 else np.nan

        y, stops = ca.MX.sym("y", steps.size), list[BaseException]()
        gradient = _Callback(
            lambda y: oracle.DG(value(y)) * steps / at_nominal, y, y.numel(), stops
        )
        g = _Callback(constraint, y, 1, stops, gradient)
        weights = ca.DM(oracle.metric / np.outer(units, units))
        settings = {"hessian_approximation": "limited-memory", "print_level": 0, "sb": "yes"}
        settings_of_stop = {"max_iter": oracle.max_iterations, "tol": oracle.tol / 10}
        options: dict[str, Any] = {"ipopt": settings | settings_of_stop, "print_time": False}
        options |= {"show_eval_warnings": False, "calc_lam_p": False}
        solver = ca.nlpsol(
            "closest", "ipopt", {"x": y, "f": y.T @ weights @ y / 2, "g": g(y)}, options
        )
        lower, upper = ((side - oracle.nominal) / steps for side in (oracle.lower, oracle.upper))
        with contextlib.redirect_stderr(io.StringIO()):
            found = solver(x0=0, lbx=lower, ubx=upper, lbg=oracle.tol / 2, ubg=oracle.tol / 2)
        if stops:
            raise stops[0]
        return value(found["x"].full())


class _Callback(ca.Callback):
    """A Python function as a row for CasADi. What must end the search is kept in `stops`."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        y: ca.MX,
        columns: int,
        stops: list[BaseException],
        jacobian: _Callback | None = None,
    ) -> None:
        super().__init__()
        self._function, self._y, self._columns = function, y, columns
        self._stops, self._jacobian = stops, jacobian
        self.construct("oracle", {})

    def get_sparsity_in(self, *_: Any) -> ca.Sparsity:
        return self._y.sparsity()

    def get_sparsity_out(self, *_: Any) -> ca.Sparsity:
        return ca.Sparsity.dense(1, self._columns)

    def eval(self, arguments: Any) -> Any:
        row = np.full(self._columns, np.nan)  # from which IPOPT steps back
        try:
            with contextlib.suppress(mc.MarginError):
                row[:] = np.nan if self._stops else self._function(arguments[0].full())
        except BaseException as stop:  # CasADi would swallow it
            self._stops.append(stop)
        return [row[None]]

    def has_jacobian(self, *_: Any) -> bool:
        return self._jacobian is not None

    def get_jacobian(self, name: str, inputs: Any, outputs: Any, options: Any) -> ca.Function:
        assert self._jacobian is not None
        arguments = [self._y, ca.MX.sym("out", ca.Sparsity(1, 1))]
        return ca.Function(name, arguments, [self._jacobian(self._y)], inputs, outputs, options)
