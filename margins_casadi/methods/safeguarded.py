"""The safeguarded SQP. The numbers in its comments are those of the steps in docs/method.md.

It solves the paper's QP, but on the boundary itself, so that no step has to be halved to get
back inside and G is never needed.

References
----------
M. J. D. Powell, A fast algorithm for nonlinearly constrained optimization calculations, 1978:
the damped BFGS update, in sqp.py.
C. L. Lawson and R. J. Hanson, Solving Least Squares Problems, 1974: the closest point beyond
several planes, in corner.py.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, Literal

import numpy as np

from margins_casadi import _checks as check
from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Crossing
from margins_casadi.boundary.candidate import Candidate
from margins_casadi.boundary.failure import Failure
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.ray import Guess
from margins_casadi.methods.corner import Corner
from margins_casadi.methods.multistart import MultiStart
from margins_casadi.methods.options import as_starts, directions_in
from margins_casadi.methods.poll import Poll
from margins_casadi.methods.sqp import Curvature, TangentPlane
from margins_casadi.results import Iteration, Status


@dataclass(frozen=True, kw_only=True)
class Safeguarded:
    """The default method, with a switch for each safeguard. Pass it as ``method=``.

    A safeguard that is off costs time or answers. The library still checks each answer as it
    does those of any method. `boundary_point` uses only `normal`, and `trace_boundary`
    uses the fields to find its first point.

    Parameters
    ----------
    curvature : bool, default True
        Give each QP a BFGS estimate of the boundary's curvature. Without it, the QP is the
        paper's.
    normal : {"adjoint", "crossings"}
        The source of the normals: one adjoint solve, or a plane fitted to nearby crossings.
    starts : int or sequence of directions, optional
        As for `safety_margin`.
    scan : bool, default True
        Look inside the margin for a lost value, and go on from any that is found.
    poll : bool, default True
        Look beside a stationary point for a nearer one, and go on from there.
    corners : bool, default True
        Intersect several tangent planes where the boundary is not smooth.
    """

    curvature: bool = True
    normal: Literal["adjoint", "crossings"] = "adjoint"
    starts: Any = None
    scan: bool = True
    poll: bool = True
    corners: bool = True

    def __post_init__(self) -> None:
        for name in ("curvature", "scan", "poll", "corners"):
            object.__setattr__(self, name, check.switch(name, getattr(self, name)))
        if not isinstance(self.normal, str) or self.normal not in ("adjoint", "crossings"):
            raise ValueError(f"normal must be 'adjoint' or 'crossings', not {self.normal!r}")
        object.__setattr__(self, "starts", as_starts(self.starts))

    def search(self, oracle: Oracle) -> Array:
        """Return the nearest closest point, for a method of your own that builds on this one."""
        return oracle.submit(self, closest_points(oracle, self))


def closest_points(
    oracle: Oracle, method: Safeguarded, guesses: Sequence[Guess] = ()
) -> list[Candidate]:
    """Run the SQP from each start that is worth it; return the closest points, nearest first."""

    def descend(starts: MultiStart, plane: TangentPlane) -> None:
        sqp = LocalSQP(oracle, plane, method)
        try:
            if sqp.run(abandon=starts.should_abandon):
                found = sqp.plane.confirmed(oracle, sqp.history)  # (5)
                found = replace(found, is_polled=method.poll, is_scanned=method.scan)
                starts.findings.add_minimum(sqp.plane, found)
            if not starts.has_postponed(sqp.plane):
                starts.findings.add_descent(sqp.full_steps)
        except Failure as failure:
            failure.history = failure.history or tuple(sqp.history)
            starts.findings.add_dead_end(sqp.plane, failure)

    oracle.uses_adjoint = method.normal == "adjoint"
    starts = MultiStart(oracle, directions_in(oracle.space, method.starts), descend, guesses)
    starts.run(scan=method.scan)  # the last of them come from the scan of the answer's ray (6)
    return starts.findings.nearest()


class LocalSQP:
    """A trust-region SQP from one start. Its iterate, `plane`, always brackets the boundary (1).

    Attributes
    ----------
    full_steps : list of TangentPlane
        The iterates whose first trial step was accepted.
    patience : int
        After so many trials that fail in one way, or steps that gain nothing, the strategy changes.
    angle_noise : float
        The factor by which the angle between the normal and the ray may change by noise.
    angle_tolerance : float
        The final angle is at most this multiple of sqrt(tol). Its square is the margin's error.
    reach : float
        The boundary on a trial's ray is expected within this factor of the iterate's distance.
    max_tested_width : float
        The slope between brackets wider than this tells nothing of a normal.
    """

    patience, angle_noise, angle_tolerance, reach, max_tested_width = 3, 1.5, 0.3, 1.5, 1e-3
    plane: TangentPlane
    # The trust radius relative to the distance, and the trials that were no nearer.
    _radius: float
    _refused: list[TangentPlane]

    def __init__(self, oracle: Oracle, start: TangentPlane, method: Safeguarded) -> None:
        self.oracle, self.space, self.method = oracle, oracle.space, method
        self.history, self.full_steps = list[Iteration](), list[TangentPlane]()
        self._trials = 0
        # Rays of recent steps that ended in a run with no verdict.
        self._blocked: list[Crossing] = []
        self._restart(start)
        self._record()

    def run(self, abandon: Callable[[TangentPlane, int], bool]) -> bool:
        """Iterate to a closest point; or return False once ``abandon(plane, trials)`` is true."""
        while True:
            if self._is_stationary:
                if not self._poll():  # (4)
                    return True
            elif abandon(self.plane, self._trials):
                return False
            else:
                self._require_iterations()
                self._step()

    def _step(self) -> None:
        """Go along the tangent plane and back to the boundary, shorter until that gains (3)."""
        oracle, space, plane = self.oracle, self.space, self.plane
        for trials in count(1):
            self._trials += 1
            step = oracle.project(plane.normal, plane.p, self._curvature.hessian) - plane.p
            length = space.length(step) / plane.distance
            if length > self._radius:
                step, length = step * self._radius / length, self._radius
            if (crossing := self._retract(step)) and crossing.is_lost:
                trial = TangentPlane.at(oracle, crossing)  # one adjoint solve (2)
                if self.method.curvature:
                    self._curvature.update(plane, trial)
                if self._improves(trial):
                    self._accept(trial, trials - 1, length)
                    return
                self._refused.append(trial)
            elif crossing:
                self._blocked.append(crossing)
            self._radius = length / 3
            # One refusal is common. A second may be due to a misplaced iterate.
            is_suspect = trials == 2 and plane.width <= self.max_tested_width
            if is_suspect and self._replace_if_misplaced(plane.width):
                return
            if len(self._blocked) > self.patience:
                raise self._jammed()
            if len(self._refused) >= self.patience and Corner.lies(space, plane, self._refused[-1]):
                break
            if trials >= self.patience and self._is_within_tol:
                self._has_ended = True
                return
            if trials >= self.patience and self._radius < oracle.resolution:
                break
        self._settle_corner(self._refused)

    def _retract(self, step: Array) -> Crossing | None:
        """Find the boundary on the ray through a step's end, unless that recovers well past it."""
        space, plane, target = self.space, self.plane, self.plane.p + step
        # The gain falls with the square of the step, and the bracket must resolve it.
        gain = space.length(step) / plane.distance * plane.stationarity / 2
        width = plane.gain_fraction * min(gain, plane.stationarity**2)
        width = float(np.clip(width, self.oracle.resolution, Bracket.coarse / 2))
        moved = space.norm.whiten(step)
        bending = float(moved @ (self._curvature.whitened @ moved - moved))
        squared = max(space.distance(target) ** 2 + bending, (plane.distance / 3) ** 2)
        guess = Guess(target, squared**0.5, plane.distance, max(gain / 3, plane.width / 2))
        return self.oracle.rays.crossing_near(guess, width, self.reach)

    def _improves(self, trial: TangentPlane) -> bool:
        plane = self.plane
        if abs(trial.distance / plane.distance - 1) > (plane.width + trial.width) / 2:
            return trial.distance < plane.distance
        # The brackets cannot tell which is nearer, but the normals can.
        is_as_stationary = trial.stationarity < self.angle_noise * plane.stationarity
        return is_as_stationary or trial.width < plane.width / 2

    def _restart(self, plane: TangentPlane, curvature: Curvature | None = None) -> None:
        """Go on from a plane, and forget what the steps so far have shown."""
        self.plane, self._nearest = plane, plane.distance
        self._curvature = curvature or Curvature(self.space)
        self._radius, self._idle, self._refused = 1.0, 0, []
        self._has_ended = False

    def _accept(self, trial: TangentPlane, halvings: int, length: float) -> None:
        last, self.plane = self.plane, trial
        self.full_steps += [] if halvings else [last]
        self._refused, self._blocked = self._refused[-2:], self._blocked[-1:]
        self._radius = min(1.0, max(self._radius, 3 * length))
        self._record(halvings)
        has_gained = trial.distance < (1 - self.oracle.resolution - trial.width / 4) * self._nearest
        has_turned = self.angle_noise * trial.stationarity < last.stationarity
        self._nearest = min(self._nearest, trial.distance)
        self._idle = 0 if has_gained or has_turned else self._idle + 1
        if self._idle > self.patience and self._is_within_tol:
            self._has_ended = True
        elif self._idle > self.patience:
            self._settle_corner([last, *self._refused])

    @property
    def _is_stationary(self) -> bool:
        """Whether to stop. The point's error is the angle, which exact normals bring near tol."""
        tol = self.oracle.tol
        angle = min(self.angle_tolerance * tol**0.5, 3 * tol if self.oracle.uses_adjoint else 1)
        return self._has_ended or (self.plane.stationarity <= angle and self._is_within_tol)

    @property
    def _is_within_tol(self) -> bool:
        """Whether the margin is within tol, even if noise keeps the angle from its target."""
        error = max(self.plane.stationarity**2, self.plane.width + self.oracle.resolution)
        return error <= self.oracle.tol

    def _poll(self) -> bool:
        """Look beside the iterate; if the boundary is nearer there, say so and go on from it."""
        plane, free = self.plane, self.space.is_free(self.plane.projection)
        if not self.method.poll:
            return False
        nearer = Poll(self.oracle).nearer(plane.p, plane.normal, free, self._curvature.whitened)
        if nearer is None:
            return False
        self._rejects_normal(nearer.point - plane.p)
        self._restart(TangentPlane.at(self.oracle, nearer))
        self._record()
        self._require_iterations()
        return True

    def _rejects_normal(self, towards: Array) -> bool:
        plane = self.plane
        can_test = plane.width <= self.max_tested_width and not plane.corner
        return can_test and self.oracle.rejects_normal(plane.crossing, plane.normal, towards)

    def _replace_if_misplaced(self, width: float) -> bool:
        """Find an iterate again that a loose run put too near, since no step could beat it."""
        plane, outside = self.plane, self.plane.crossing.outside_run
        if not self.oracle.is_false_loss(outside):
            return False
        guess = Guess(plane.p, plane.distance, plane.distance, plane.width)
        crossing = self.oracle.rays.crossing_near(guess, width, self.reach)
        if crossing is None or not crossing.is_lost or crossing.outside_run.rtol >= outside.rtol:
            return False
        self._restart(TangentPlane.at(self.oracle, crossing), self._curvature)
        self._record()
        return True

    def _settle_corner(self, others: list[TangentPlane]) -> None:
        """Go on where the SQP cannot, unless a wrong normal or a loose run has stopped it."""
        if self._replace_if_misplaced(self.oracle.resolution):
            return
        if self.oracle.may_jump and self._rejects_normal(self.plane.projection - self.plane.p):
            self._restart(TangentPlane.at(self.oracle, self.plane.crossing))
            return
        if not self.method.corners:
            raise self._jammed()

        def improved(plane: TangentPlane) -> None:
            self.plane = plane
            self._record()
            self._require_iterations()

        corner = Corner(self.oracle, self.plane, others)
        ending = corner.settle(improved)
        if ending == "vertex":
            self.plane, self._has_ended = corner.best, True
        elif ending == "left":
            self._restart(self.plane)
        elif not self._replace_if_misplaced(self.oracle.resolution):
            self._blocked += [corner.blocked] if corner.blocked else []
            raise self._jammed()

    def _record(self, halvings: int = 0) -> None:
        point, angle = self.plane.crossing.point, self.plane.stationarity
        self.oracle.record(self.history, point, halvings=halvings, residual=angle)

    def _require_iterations(self) -> None:
        if len(self.history) > self.oracle.max_iterations:
            raise Failure(
                Status.ITERATION_LIMIT,
                f"the iteration limit ({self.oracle.max_iterations}) was reached at distance "
                f"{self.plane.distance:.6g}: raise max_iterations or tol",
                point=self.plane.crossing.point,
            )

    def _jammed(self) -> Failure:
        if self._blocked:
            self._blocked[-1].require_loss()
        return Failure(
            Status.JAMMED,
            f"the search is jammed at distance {self.plane.distance:.6g}, "
            f"{self.plane.stationarity:.2g} rad off the normal, where the boundary is not smooth: "
            "the margin is at most that; raise tol",
            point=self.plane.crossing.point,
        )
