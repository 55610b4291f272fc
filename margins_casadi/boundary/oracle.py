"""The oracle: all that a method may ask about a problem, counted and within the budget."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from margins_casadi import _checks as check
from margins_casadi._checks import Array
from margins_casadi.boundary import ray
from margins_casadi.boundary.bracket import COARSE, Crossing
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.failure import SensitivityFailure, no_boundary
from margins_casadi.boundary.fitted_normal import normal_from_crossings, normal_from_sensitivities
from margins_casadi.boundary.g_value import GValue
from margins_casadi.boundary.qp import QP, QPBackend, solve_checked
from margins_casadi.boundary.space import unit
from margins_casadi.numerics.qp import ON_BOUND
from margins_casadi.results import Iteration
from margins_casadi.sensitivity.derivatives import DerivativeError
from margins_casadi.sensitivity.peak import default_rtol
from margins_casadi.sensitivity.simulate import require_within_bounds, trajectory_of
from margins_casadi.trajectory import Trajectory

# A crossing that is said to be near some distance is looked for out to this multiple of it.
_NEAR = 4.0
# G and DG are kept for this many values, which covers a line search.
_KEPT = 8


class Oracle:
    """What the library hands to a method's ``search``. It is not made by hand.

    Every call is counted in the result, and ends the search once its budget is spent. A call that
    has no answer raises `MarginError`: catch it to go on, or let it end the search with its
    status. Members that are not listed here are private.

    Attributes
    ----------
    nominal, lower, upper : ndarray
        The nominal value, which recovers, and the bounds, infinite where there are none.
    metric : ndarray
        The matrix P of the distance.
    names : tuple of str
        The parameters' names.
    tol, max_iterations : float, int
        The search's arguments. It is up to the method to stop by them.
    """

    def __init__(self, runs: Evaluator, backend: QPBackend) -> None:
        self.runs, self.space, self.backend = runs, runs.space, backend
        self.nominal, self.names, self.metric = (
            self.space.nominal,
            self.space.names,
            self.space.metric,
        )
        self.lower, self.upper = check.frozen(self.space.lower), check.frozen(self.space.upper)
        self.tol, self.max_iterations = runs.budget.limits.tol, runs.budget.limits.max_iterations
        self.notes = list(runs.simulator.problem.notes)
        # The crossings that were asked for, which are the iterates of a user's method.
        self.history: list[Iteration] = []
        # Each point at which a normal was found, with that normal.
        self.normals: list[tuple[Array, Array]] = []
        self.trusts_sensitivities = True
        self._g_values = lru_cache(_KEPT)(
            lambda key, *rest: GValue(runs, np.frombuffer(key), *rest)
        )

    def distance(self, p: Any) -> float:
        """Return the distance of `p` from the nominal value, in the metric."""
        return self.space.distance(check.vector("p", p, self.space.m))

    def simulate(self, p: Any) -> Trajectory:
        """Simulate at `p`, accurately enough to place the boundary within ``tol``.

        Parameters
        ----------
        p : array_like
            A value within the bounds.

        Returns
        -------
        Trajectory
        """
        runs, p = self.runs, check.vector("p", p, self.space.m)
        require_within_bounds(runs.simulator.problem, p)
        run = runs.run(
            p, runs.rtol_for(self.tol * self.space.distance(p), p), brief=False, checked=True
        )
        return trajectory_of(runs.simulator, run)

    def crossing(
        self, direction: Any, *, near: float | None = None, tol: float | None = None
    ) -> Crossing:
        """Find the boundary on a ray from the nominal value. The ray slides along the bounds.

        Parameters
        ----------
        direction : array_like or str
            A vector of any length, or a parameter's name such as ``"-p1"``.
        near : float, optional
            The distance at which to look, out to four times as far. That is much cheaper than
            the default, which is the first crossing of a ray that is scanned for gaps.
        tol : float, optional
            The bracket's width, relative to its distance. The default is the search's.

        Returns
        -------
        Crossing
            Its ``point`` recovers, its ``outside`` is lost, and ``distance`` is that of ``point``.

        Raises
        ------
        MarginError
            If the ray recovers, or if a run without a verdict ends the region on it.
        """
        runs, way = self.runs, self.space.direction("direction", direction)
        width = self.tol if tol is None else check.positive("tol", tol, below=1)
        if near is None:
            bracket = ray.go_out(runs, way, slide=True)
            ray.first_crossing(bracket)
            found = bracket.narrow_relative(width)
        else:
            found = self._crossing_near(way, check.positive("near", near), width)
        found.require_loss()
        runs.record(self.history, found.point)
        return found

    def _crossing_near(self, direction: Array, near: float, width: float) -> Crossing:
        path, aim = ray.sliding(self.space, direction), self.nominal + near * direction
        found = ray.crossing_near(
            self.runs, path, ray.Guess(aim, near, near, COARSE), width, furthest=_NEAR * near
        )
        if found is None:
            end = path.reach(self.space, _NEAR * near)
            raise no_boundary(self.distance(path.at(end)), "along the direction", end == path.end)
        return found

    def normal(self, crossing: Crossing) -> Array:
        """Return the boundary's outward normal at a crossing, of unit Euclidean length.

        It takes one adjoint solve, and is about as accurate as the crossing is narrow. Where the
        sensitivities give none, a plane is fitted to nearby crossings.
        """
        if not isinstance(crossing, Crossing):
            raise ValueError(f"normal takes what oracle.crossing returns, not {crossing!r:.60}")
        if self.space.m == 1:
            return np.asarray(np.sign(crossing.outside - crossing.point))
        normal = (
            normal_from_sensitivities(self.runs, crossing) if self.trusts_sensitivities else None
        )
        try:
            return normal_from_crossings(self.runs, crossing) if normal is None else normal
        except DerivativeError as error:
            raise SensitivityFailure(
                f"the boundary at distance {crossing.distance:.6g} has no normal, because {error}: "
                "the margin is at most that"
            ) from None

    def project(self, normal: Any, point: Any, hessian: Any = None) -> Array:
        """Return the closest value, within the bounds, on a plane. This is the SQP's QP.

        With d the step from `point`, it minimises
        ``(point - nominal) @ metric @ d + d @ hessian @ d / 2`` such that ``normal @ d == 0``.

        Parameters
        ----------
        normal, point : array_like
            The plane's normal, of any length, and one of its points.
        hessian : array_like, optional
            A positive definite Hessian of the Lagrangian. The default is the metric.

        Returns
        -------
        ndarray

        Raises
        ------
        MarginError
            If the plane lies outside the bounds, or the back end's answer is wrong.
        """
        space, units = self.space, self.space.units
        row = check.nonzero("normal", check.vector("normal", normal, space.m)) / units
        step = check.vector("point", point, space.m) - space.nominal
        hessian = space.metric if hessian is None else check.definite("hessian", hessian, space.m)
        # Plugins misjudge badly scaled data, so the row has length 1, and x is of order 1: it is
        # the step from the nominal value, in units of the distance to the plane.
        row = unit(row)
        offset = float(row @ (step * units))
        size = abs(offset) or 1.0
        qp = QP(
            hessian=hessian / np.outer(units, units),
            gradient=(space.metric - hessian) @ step / units / size,
            row=row,
            value=offset / size,
            lower=(space.lower - space.nominal) * units / size,
            upper=(space.upper - space.nominal) * units / size,
        )
        with self.runs.budget.spend("qp"):
            x = solve_checked(self.backend, qp)
        p = space.clip(space.nominal + x * size / units)
        # Rounding must not leave an active bound just inactive.
        p = np.where(x >= qp.upper - ON_BOUND, space.upper, p)
        return np.where(x <= qp.lower + ON_BOUND, space.lower, p)

    def G(self, p: Any) -> float:
        """Return the paper's G, for one simulation with all its sensitivities.

        It is positive where `p` recovers and negative where it is lost. It is NaN outside the
        bounds, where the equilibrium is gone or unstable, and where the run has no verdict.
        """
        return self.g_value(p).g

    def DG(self, p: Any) -> Array:
        """Return the gradient of `G`. At one value, the two share their simulation and count."""
        return self.g_value(p).dg.copy()

    def g_value(self, p: Any, rtol: float | None = None, looser: float = 1) -> GValue:
        """Return the run behind G and DG at `p`, which are worked out when asked for."""
        key = check.vector("p", p, self.space.m).tobytes()
        return self._g_values(key, rtol or default_rtol(self.runs.simulator), looser)
