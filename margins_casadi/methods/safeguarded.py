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
from functools import partial
from typing import Any, Literal

import numpy as np

from margins_casadi import _checks as check
from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Crossing
from margins_casadi.boundary.evaluator import TIGHTER, TIGHTEST_RTOL
from margins_casadi.boundary.failure import Failure
from margins_casadi.boundary.fitted_normal import is_contradicted
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.ray import Guess
from margins_casadi.methods.candidate import Candidate, confirmed
from margins_casadi.methods.corner import Corner, is_corner
from margins_casadi.methods.multistart import MultiStart
from margins_casadi.methods.options import as_starts, directions_in
from margins_casadi.methods.poll import poll
from margins_casadi.methods.rehearsal import rehearsals_for
from margins_casadi.methods.sqp import TangentPlane, bfgs_update, crossing_through, retract
from margins_casadi.results import Iteration, Status

# A refused step is cut to a third, so after this many it is far below any tol.
_MOST_HALVINGS = 12
# One refused step is common. After this many, noise or a misplaced iterate is suspected.
_SUSPECT = 2
# A step is given up after this many rays that end in a run with no verdict.
_MOST_BLOCKED = 3
# The SQP is stuck after this many steps that neither gain nor cut the angle to that share.
_MOST_IDLE, _TURNED = 4, 0.7
# Where the brackets cannot tell which iterate is nearer, a trial may have this many times the
# angle, which is noise; or it wins by having that share of the width.
_NOISY_ANGLE, _SHARPER = 1.5, 0.5
# The slope between brackets wider than this tells nothing of a normal.
_WIDEST_TESTED = 1e-3
# A run tighter than this leaves no room for a check of it, and for a bracket after that.
_TIGHTEST_CHECKED = 10 * TIGHTER * TIGHTEST_RTOL
# The last angle is at most this many tol, where normals are exact, and that many times its root.
_ANGLE_TOLS, _ANGLE_ROOTS = 3, 0.3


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
        return closest_points(oracle, self)[0].inside.p.copy()


def closest_points(
    oracle: Oracle, method: Safeguarded, jobs: int = 1, leads: Sequence[Guess] = ()
) -> list[Candidate]:
    """Run the SQP from each start that is worth it; return the closest points, nearest first."""
    oracle.trusts_sensitivities = method.normal == "adjoint"
    given, descend = directions_in(oracle.space, method.starts), partial(_descend, oracle, method)
    with rehearsals_for(oracle, 1 if given == 1 else jobs) as rehearsals:
        starts = MultiStart(oracle, given, descend, rehearsals, scan=method.scan, leads=leads)
        starts.run()  # the last of them come from the scan of the answer's ray (6)
    return starts.findings.nearest()


def _descend(oracle: Oracle, method: Safeguarded, starts: MultiStart, plane: TangentPlane) -> None:
    sqp = LocalSQP(oracle, plane, method)
    try:
        if sqp.run(abandon=starts.should_abandon):
            found = confirmed(oracle, sqp.plane, sqp.history)  # (5)
            found = replace(found, is_polled=method.poll, is_scanned=method.scan)
            starts.findings.add_minimum(sqp.plane, found)
        if not starts.has_postponed(sqp.plane):
            starts.findings.add_trail(sqp.trail)
    except Failure as failure:
        failure.history = failure.history or tuple(sqp.history)
        starts.findings.add_dead_end(sqp.plane, failure)


class LocalSQP:
    """The SQP from one start. Its iterate, `plane`, is always a bracket of the boundary (1)."""

    plane: TangentPlane
    # The whitened Hessian of the Lagrangian, and the longest step relative to the distance.
    _hessian: Array
    _radius: float
    _refused: list[TangentPlane]

    def __init__(self, oracle: Oracle, start: TangentPlane, method: Safeguarded) -> None:
        self.oracle, self.space, self.method = oracle, oracle.space, method
        self.history: list[Iteration] = []
        # The planes whose first step was taken.
        self.trail: list[TangentPlane] = []
        self._finest, self._trials = oracle.tol / 3, 0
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
        for halvings in range(_MOST_HALVINGS):
            self._trials += 1
            hessian = space.cholesky.T @ self._hessian @ space.cholesky
            step = oracle.project(plane.normal, plane.p, hessian) - plane.p  # the QP
            length = space.length(step) / plane.distance
            if length > self._radius:
                step, length = step * self._radius / length, self._radius
            crossing = retract(oracle, plane, step, self._hessian, self._finest)
            if crossing is not None and crossing.is_lost:
                trial = TangentPlane.at(oracle, crossing)  # one adjoint solve (2)
                if self.method.curvature:
                    self._hessian = bfgs_update(space, self._hessian, plane, trial)
                if _improves(trial, plane):
                    self._accept(trial, halvings, length)
                    return
                self._refused.append(trial)
            elif crossing is not None:
                self._blocked.append(crossing)
            self._radius = length / 3
            is_suspect = halvings + 1 == _SUSPECT and plane.width <= _WIDEST_TESTED
            if is_suspect and self._replace_if_misplaced(plane.width):
                return
            if len(self._blocked) > _MOST_BLOCKED:
                raise self._jammed()
            if is_corner(space, plane, self._refused):
                break
            if halvings >= _SUSPECT and self._is_within_tol:
                self._has_ended = True
                return
        self._settle_corner(self._refused)

    def _restart(self, plane: TangentPlane, hessian: Array | None = None) -> None:
        """Go on from a plane, and forget what the steps so far have shown."""
        self.plane, self._nearest = plane, plane.distance
        self._hessian = np.eye(self.space.m) if hessian is None else hessian
        self._radius, self._idle, self._refused = 1.0, 0, []
        self._has_ended = self._is_at_corner = False

    def _accept(self, trial: TangentPlane, halvings: int, length: float) -> None:
        last, self.plane = self.plane, trial
        self.trail += [] if halvings else [last]
        self._refused, self._blocked = self._refused[-2:], self._blocked[-1:]
        self._radius = min(1.0, max(self._radius, 3 * length))
        self._record(halvings)
        gain_needed = self._finest + trial.width / 4
        has_gained = trial.distance < (1 - gain_needed) * self._nearest
        has_turned = trial.stationarity < _TURNED * last.stationarity
        self._nearest = min(self._nearest, trial.distance)
        self._idle = 0 if has_gained or has_turned else self._idle + 1
        if self._idle >= _MOST_IDLE and self._is_within_tol:
            self._has_ended = True
        elif self._idle >= _MOST_IDLE:
            self._settle_corner([last, *self._refused])

    @property
    def _is_stationary(self) -> bool:
        """Whether to stop. The margin's error is the angle's square, and the point's the angle."""
        tol = self.oracle.tol
        angle = _ANGLE_ROOTS * tol**0.5
        if self.oracle.trusts_sensitivities:
            angle = min(angle, _ANGLE_TOLS * tol)
        return self._has_ended or (self.plane.stationarity <= angle and self._is_narrow)

    @property
    def _is_within_tol(self) -> bool:
        """Whether the margin is within tol, although noise keeps the angle from its target."""
        return self.plane.stationarity**2 <= self.oracle.tol and self._is_narrow

    @property
    def _is_narrow(self) -> bool:
        return self.plane.width + self._finest <= self.oracle.tol

    def _poll(self) -> bool:
        """Look beside the iterate; if the boundary is nearer there, say so and go on from it."""
        plane, free = self.plane, self.space.is_free(self.plane.projection)
        if not self.method.poll:
            return False
        if (nearer := poll(self.oracle, plane.p, plane.normal, free, self._hessian)) is None:
            return False
        self._check_normal(nearer.point - plane.p)
        self._restart(TangentPlane.at(self.oracle, nearer))
        self._record()
        self._require_iterations()
        return True

    def _check_normal(self, towards: Array) -> bool:
        """Test the normal in one direction; if it fails, say so and use crossings from now on."""
        oracle, plane = self.oracle, self.plane
        if not oracle.trusts_sensitivities or plane.width > _WIDEST_TESTED or self._is_at_corner:
            return False
        if not is_contradicted(oracle.runs, plane.crossing, plane.normal, towards):
            return False
        oracle.trusts_sensitivities = False
        oracle.notes.append(
            "the sensitivities gave a wrong normal, as they do across a hidden switch, so normals "
            "were fitted to nearby crossings"
        )
        return True

    def _replace_if_misplaced(self, width: float) -> bool:
        """Find an iterate again that a loose run put too near, since no step could beat it."""
        runs, plane, outside = self.oracle.runs, self.plane, self.plane.crossing.outside_run
        if outside.rtol < _TIGHTEST_CHECKED:
            return False
        if not runs.run(outside.p, outside.rtol / TIGHTER).recovered:
            return False
        runs.amplification *= TIGHTER
        guess = Guess(plane.p, plane.distance, plane.distance, plane.width)
        crossing = crossing_through(self.oracle, guess, width)
        if crossing is None or not crossing.is_lost or crossing.outside_run.rtol >= outside.rtol:
            return False
        self._restart(TangentPlane.at(self.oracle, crossing), self._hessian)
        self._record()
        return True

    def _settle_corner(self, others: list[TangentPlane]) -> None:
        """Go on where the SQP cannot, unless a wrong normal or a loose run has stopped it."""
        if self._replace_if_misplaced(self._finest):
            return
        may_jump = self.oracle.runs.simulator.model.may_jump
        if may_jump and self._check_normal(self.plane.projection - self.plane.p):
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
        if ending == "tip":
            self.plane, self._has_ended, self._is_at_corner = corner.best, True, True
        elif ending == "left":
            self._restart(self.plane)
        elif not self._replace_if_misplaced(self._finest):
            self._blocked += [corner.blocked] if corner.blocked else []
            raise self._jammed()

    def _record(self, halvings: int = 0) -> None:
        point, angle = self.plane.crossing.point, self.plane.stationarity
        self.oracle.runs.record(self.history, point, halvings=halvings, residual=angle)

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


def _improves(trial: TangentPlane, plane: TangentPlane) -> bool:
    blur = (plane.width + trial.width) / 2 * plane.distance
    if abs(trial.distance - plane.distance) > blur:
        return trial.distance < plane.distance
    # The brackets cannot tell which is nearer, but the normals can.
    is_as_stationary = trial.stationarity < _NOISY_ANGLE * plane.stationarity
    return is_as_stationary or trial.width < _SHARPER * plane.width
