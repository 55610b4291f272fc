"""The oracle: all that a method may ask about a problem, counted and within the budget."""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any

import numpy as np

from margins_casadi import _checks as check
from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Crossing, Path
from margins_casadi.boundary.candidate import Candidate
from margins_casadi.boundary.evaluator import Evaluator
from margins_casadi.boundary.failure import SensitivityFailure, no_boundary
from margins_casadi.boundary.fitted_normal import PlaneFit, normal_from_sensitivities
from margins_casadi.boundary.g_value import GValue
from margins_casadi.boundary.predictions import Predictor
from margins_casadi.boundary.qp import QP, QPBackend, solve_checked
from margins_casadi.boundary.ray import Guess, RaySearch
from margins_casadi.boundary.scan import Scanner
from margins_casadi.boundary.stability import StabilityScan
from margins_casadi.results import Iteration
from margins_casadi.sensitivity.derivatives import DerivativeError
from margins_casadi.sensitivity.peak import default_rtol
from margins_casadi.sensitivity.simulate import require_within_bounds, trajectory_of
from margins_casadi.trajectory import Trajectory
from margins_casadi.verdicts.run import Run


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

    def __init__(self, evaluator: Evaluator, backend: QPBackend) -> None:
        self._evaluator, self._backend, space = evaluator, backend, evaluator.space
        self.nominal, self.names, self.metric = space.nominal, space.names, space.norm.matrix
        self.lower, self.upper = check.frozen(space.lower), check.frozen(space.upper)
        self.tol, self.max_iterations = evaluator.limits.tol, evaluator.limits.max_iterations

        # The rest is private: what the library's own methods may ask besides.
        self.space, self.norm = space, space.norm
        self.run, self.run_all, self.rtol_for = evaluator.run, evaluator.run_all, evaluator.rtol_for
        self.verified, self.is_false_loss = evaluator.verified, evaluator.is_false_loss
        self.check_features, self.given_rtol = evaluator.check_features, evaluator.given_rtol
        self.stage, self.record = evaluator.stage, evaluator.record
        self.nearest_unrecovered = evaluator.nearest_unrecovered
        self.bracket, self.scanner = partial(Bracket, evaluator), Scanner(evaluator)
        self.rays, self.predictor = RaySearch(evaluator, self.scanner), Predictor(evaluator)
        self.first_unstable = StabilityScan(evaluator).first_unstable
        # The relative width of the narrowest brackets, which `Bracket.confirm` widens to tol.
        self.resolution = self.tol / 3
        self.notes, self.uses_adjoint = list(evaluator.simulator.problem.notes), True
        # The crossings that were asked for, which are the iterates of a user's method.
        self.history: list[Iteration] = []
        # Each point at which a normal was found, with that normal.
        self.normals: list[tuple[Array, Array]] = []
        # The last method to `submit` candidates, with those.
        self.submitted: tuple[object, list[Candidate]] = None, []
        self._g_values = lru_cache(evaluator.cache_size)(
            lambda key, *rest: GValue(evaluator, np.frombuffer(key), *rest)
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
        simulator, p = self._evaluator.simulator, check.vector("p", p, self.space.m)
        require_within_bounds(simulator.problem, p)
        rtol = self.rtol_for(self.tol * self.space.distance(p), p)
        return trajectory_of(simulator, self.run(p, rtol, brief=False, checked=True))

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
        way = self.space.direction("direction", direction)
        width = self.tol if tol is None else check.positive("tol", tol, below=1)
        if near is None:
            ray = self.rays.go_out(way, slide=True)
            self.rays.first_crossing(ray)
            found: Crossing | None = ray.narrow_relative(width)
        else:
            ray, near = self.bracket(Path.ray(self.space, way)), check.positive("near", near)
            guess = Guess(self.nominal + near * way, near, near, ray.coarse)
            found = self.rays.crossing_near(guess, width, ray=ray)
        if found is None:
            path, end = ray.path, max(ray.probes, default=0.0)
            raise no_boundary(self.distance(path.at(end)), "along the direction", end == path.end)
        self.record(self.history, found.require_loss().point)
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
        evaluator = self._evaluator
        normal = normal_from_sensitivities(evaluator, crossing) if self.uses_adjoint else None
        try:
            return PlaneFit(evaluator).normal(crossing) if normal is None else normal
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
        space, origin = self.space, self.nominal
        normal = check.nonzero("normal", check.vector("normal", normal, space.m))
        step = check.vector("point", point, space.m) - origin
        hessian = None if hessian is None else check.definite("hessian", hessian, space.m)
        bounds = space.lower - origin, space.upper - origin
        return space.clip(origin + self.norm.project(self._solve, normal, step, bounds, hessian))

    def _solve(self, qp: QP) -> Array:
        with self._evaluator.spend("qp"):
            return solve_checked(self._backend, qp)

    def G(self, p: Any) -> float:
        """Return the paper's G, for one simulation with all its sensitivities.

        It is positive where `p` recovers and negative where it is lost. It is NaN outside the
        bounds, where the equilibrium is gone or unstable, and where the run has no verdict.
        """
        return self.g_value(p).g

    def DG(self, p: Any) -> Array:
        """Return the gradient of `G`. At one value, the two take one simulation together."""
        return self.g_value(p).dg.copy()

    def g_value(self, p: Any, rtol: float | None = None, looser: float = 1) -> GValue:
        """Return the run behind G and DG at `p`, which are worked out when asked for."""
        key = check.vector("p", p, self.space.m).tobytes()
        return self._g_values(key, rtol or default_rtol(self._evaluator.simulator), looser)

    @property
    def may_jump(self) -> bool:
        """Whether the equations may be discontinuous, so that an adjoint's normal may be wrong."""
        return self._evaluator.simulator.model.may_jump

    def require_nominal(self) -> Run:
        """Return the run at the nominal value, or fail if that does not recover."""
        return self._evaluator.nominal

    def ray(self, path: Path) -> Bracket:
        """Return a bracket on a path from the nominal value, which holds the nominal run."""
        return self.bracket(path, {0.0: self.require_nominal()})

    def rejects_normal(self, crossing: Crossing, normal: Array, towards: Array) -> bool:
        """Test an adjoint's normal in one direction. If it fails, later normals are fitted."""
        fit = PlaneFit(self._evaluator)
        if is_wrong := self.uses_adjoint and fit.contradicts(crossing, normal, towards):
            self.uses_adjoint = False
            self.notes.append(
                "the sensitivities gave a wrong normal, as they do across a hidden switch, so "
                "normals were fitted to nearby crossings"
            )
        return is_wrong

    def submit(self, method: object, candidates: list[Candidate]) -> Array:
        """Keep a method's candidates, nearest first, and return the value for it to return."""
        self.submitted = method, candidates
        return candidates[0].inside.p.copy()
