"""The starts of the safeguarded method, in order, less those that cannot win."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import null_space

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket, Path
from margins_casadi.boundary.failure import Failure, no_verdict, too_tangled
from margins_casadi.boundary.norm import unit
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.ray import Guess
from margins_casadi.boundary.space import generic_direction
from margins_casadi.methods.findings import Findings
from margins_casadi.methods.outward import Outward
from margins_casadi.methods.screening import Screening
from margins_casadi.methods.sqp import TangentPlane
from margins_casadi.methods.starts import Directions, fan
from margins_casadi.numerics.functions import SQRT_EPSILON
from margins_casadi.results import Status


class MultiStart:
    """Chooses the tangent planes from which to `descend`, which adds each end to `findings`.

    `given` holds the user's directions, of length 1, or how many of ours to use, or None. The
    `guesses` are warm starts, which together stand for the first start.

    Attributes
    ----------
    reach : float
        A start is tested at this many margins. A face further off seldom curves in to win.
    far_off : float
        If its angle is still above this after two trials, the first descent waits for the other
        starts. They are then tested further out, where they meet more faces.
    normal_error : float
        The angle by which the normal of a coarse bracket may be wrong.
    survey_curvature, survey_angle, survey_depth : float
        If the boundary curves this many times as fast as the margin's sphere, within this angle of
        the answer, that cap is sampled at this relative depth for a longer protrusion.
    survey_turn : float
        So it is if the unit normal there changes by this much at all.
    """

    reach, far_off, normal_error = 2.0, 0.3, 0.04
    survey_curvature, survey_angle, survey_depth, survey_turn = 6.0, 0.3, 1e-3, 0.8

    def __init__(
        self,
        oracle: Oracle,
        given: list[Array] | int | None,
        descend: Callable[[MultiStart, TangentPlane], None],
        guesses: Sequence[Guess] = (),
    ) -> None:
        self._oracle, self._space, self._norm = oracle, oracle.space, oracle.norm
        self._given, self._guesses, self._descend = given, guesses, descend
        self.findings = Findings(oracle, len(guesses))
        self._starts = Directions(oracle, given if isinstance(given, list) else None)
        self._postponed: list[TangentPlane] = []
        self._may_postpone = False

    def run(self, *, scan: bool) -> None:
        """Go through all the starts."""
        given, oracle, starts = self._given, self._oracle, self._starts
        oracle.stage("looking for the boundary")
        for guess in self._guesses:
            with suppress(Failure):
                self._warm_start(guess)
        if self.findings.best is None:
            self._may_postpone = not isinstance(given, list) and given != 1
            self._descend(self, Outward(oracle, starts, self.findings).first_plane())
            self._may_postpone = False
        if isinstance(given, list):
            self._pursue(self._follow(starts.untested(list(starts))))
        elif given != 1:
            chosen = starts.untested(list(starts)[:given])
            oracle.stage("trying other starts")
            # With few starts, each may be the only one to meet some face.
            are_many = len(chosen) >= 2 * starts.max_count
            self._pursue((self._screen if are_many else self._test)(chosen) + self._postponed)
        if given is None:
            self._predicted_faces()
            self._unexplored_faces()
            self._opposite_faces()
        if given is None and scan:
            oracle.stage("scanning inside the margin")
            self._check_generic_value()
            self._scan_stability()
            self._scan_interior()
            self._survey()
        try:
            self._recheck(scan)
        except Failure as failure:
            # A higher tol, which these advise, would only accept one of the layers.
            p = failure.point if failure.status in (Status.JAMMED, Status.INACCURATE) else None
            if p is not None and oracle.scanner.interleaves(Path.through(self._space, p), 1.0):
                raise too_tangled() from None
            raise

    def should_abandon(self, plane: TangentPlane, trials: int) -> bool:
        """Say whether a descent that has got to this plane should stop."""
        if self._may_postpone and plane.stationarity > self.far_off and trials >= 2:
            self._postponed.append(plane)
            self.findings.planes.append(plane)
            return True
        return self.findings.is_redundant(plane)

    def has_postponed(self, plane: TangentPlane) -> bool:
        """Say whether the descent that stopped at a plane is still to go on."""
        return self._may_postpone and any(it is plane for it in self._postponed)

    @property
    def _radius(self) -> float:
        return self.reach * self.findings.least_distance

    @property
    def _normals(self) -> list[Array]:
        return [self._norm.whiten_normal(plane.normal) for plane in self.findings.planes]

    def _warm_start(self, guess: Guess) -> None:
        # A guess that has hardly moved may be the answer, as one parameter's always is.
        width = TangentPlane.gain_fraction * guess.spread**2 if self._space.m > 1 else 0.0
        width = float(np.clip(width, self._oracle.resolution, Bracket.coarse / 2))
        if (crossing := self._oracle.rays.crossing_near(guess, width)) and crossing.is_lost:
            self.findings.planes.append(plane := TangentPlane.at(self._oracle, crossing))
            self._descend(self, plane)

    def _pursue(self, planes: list[TangentPlane]) -> None:
        """Descend from each plane that comes near enough, nearest first."""
        for plane in sorted(planes, key=lambda it: self._space.distance(it.projection)):
            if not self.findings.is_redundant(plane):
                self._descend(self, plane)

    def _start_on(self, ray: Bracket) -> None:
        if (plane := self.findings.linearise(ray)) is not None:
            self._descend(self, plane)

    def _plane_on(self, ray: Bracket, *margins: float) -> list[TangentPlane]:
        """Test a ray at some multiples of the margin, and return its plane if one is lost."""
        if all(ray.probe(ray.place(it * self.findings.least_distance)).recovered for it in margins):
            return []
        plane = self.findings.linearise(ray, 2 * ray.coarse)
        return [plane] if plane else []

    def _test(self, directions: list[Array]) -> list[TangentPlane]:
        """Make one run along each direction, in a batch; return the planes of those lost."""
        radius, found = self._radius, []
        rays = [self._starts.ray(it, radius) for it in directions]
        Bracket.probe_all([(ray, ray.place(radius)) for ray in rays])
        for ray in rays:
            # If the margin has since fallen by much, the run may have passed over a loss.
            if ray.is_closed or radius > self.findings.allowance * self._radius:
                found += self._plane_on(ray, self.reach)
        return found

    def _follow(self, directions: list[Array]) -> list[TangentPlane]:
        """Go along each direction as far as the horizon; return the planes of those lost."""
        margins = np.geomspace(self.reach, self.findings.horizon, 3)
        rays = (self._starts.ray(it, self._radius) for it in directions)
        return [plane for ray in rays for plane in self._plane_on(ray, *margins)]

    def _screen(self, directions: list[Array]) -> list[TangentPlane]:
        """Do as `_test` does, less the runs that `Screening` spares."""
        space, screening = self._space, Screening(self._space, self.findings.planes)

        def planes(direction: Array) -> list[TangentPlane]:
            ray = self._starts.ray(direction, self._radius)
            if screening.explains(ray, ray.place(self._radius)):
                return []
            if not ray.is_closed:
                return self._plane_on(ray, self.reach)
            plane = self.findings.linearise(ray, 2 * ray.coarse)
            return [plane] if plane else []

        ways = [self._norm.unwhiten(it) for it in directions]
        is_axis = [np.count_nonzero(np.abs(it) * space.units > SQRT_EPSILON) == 1 for it in ways]
        found = [plane for i, it in enumerate(directions) if not is_axis[i] for plane in planes(it)]
        steps = {i: it * self._radius for i, it in enumerate(ways) if is_axis[i]}
        # A step that meets a bound goes on along it, which takes a run of its own.
        free = [i for i, step in steps.items() if space.contains(space.nominal + step)]
        groups = [[free[k] for k in it] for it in screening.groups([steps[i] for i in free])]
        values = [space.clip(space.nominal + sum(steps[i] for i in it)) for it in groups]
        for group, run in zip(groups, self._oracle.run_all(values), strict=True):
            for i in group if run.recovered else ():
                del steps[i]
        return found + [plane for i in steps for plane in planes(directions[i])]

    def _predicted_faces(self) -> None:
        """Go where the linearisation says that a limit or an eigenvalue is near zero."""
        predictor, known = self._oracle.predictor, self._normals
        found = predictor.towards_instability(self._radius) + predictor.towards_limits(self._radius)
        for direction in found:
            if self._starts.is_novel(direction, known):
                self._pursue(self._test(self._starts.untested([direction])))

    def _unexplored_faces(self) -> None:
        """Go parallel to all the faces found so far, until two such directions meet none."""
        misses = 0
        for _ in range(self._starts.max_count if self._normals else 0):
            _, values, basis = np.linalg.svd(np.array(normals := self._normals))
            rest = basis[np.count_nonzero(values > self.normal_error) :]
            if not len(rest) or misses > 1:
                return
            direction = unit(rest.T @ (rest @ generic_direction(self._space.m, len(normals))))
            met = self._follow(self._starts.untested([direction, -direction]))
            misses = 0 if met else misses + 1
            self._pursue(met)

    def _opposite_faces(self) -> None:
        """Go against each normal, if no run has come close to that direction."""
        normals, starts = self._normals, self._starts
        for normal in starts.distinct(normals)[: 2 * starts.max_count]:
            if starts.is_novel(-normal, normals):
                self._pursue(self._test(starts.untested([-normal])))

    def _check_generic_value(self) -> None:
        """Make a checked run with every parameter moved, since one at zero can hide a feature."""
        space = self._space
        if space.m > 1 and (best := self.findings.best) is not None:
            step = self._norm.unwhiten(generic_direction(space.m, 0)) * best.distance / 2
            # A bound may leave room on one side only.
            step = np.where(space.is_free(space.nominal + step), step, -step)
            self._oracle.check_features(space.clip(space.nominal + step))

    def _inside(self, ray: Bracket) -> float:
        return ray.place((1 - ray.coarse) * self.findings.least_distance)

    def _scan_stability(self) -> None:
        """Test the equilibrium inside the margin along each start, for an unstable band."""
        # An eigenvalue's gradient may point at a band that is far sharper than it predicts.
        starts = self._starts
        rising = starts.distinct(self._oracle.predictor.towards_instability(np.inf))
        for direction in [*starts.tested, *rising[: starts.max_count]]:
            ray = starts.ray(direction, self._radius)
            s = self._oracle.first_unstable(ray, self._inside(ray))
            if s is not None and not ray.probe(s).recovered:
                self._start_on(ray)

    def _scan_interior(self) -> None:
        """With few parameters, look inside the margin too: a start's one run can pass a loss."""
        space, oracle = self._space, self._oracle
        for direction in fan(space.m):
            best = self.findings.best
            if space.m == 1 and best and direction @ space.whitened(best.plane.p) > 0:
                continue  # the answer's own ray is scanned more closely
            ray = oracle.ray(Path.ray(space, self._norm.unwhiten(direction)))
            s = self._inside(ray)
            if s > 0 and (not ray.probe(s).recovered or oracle.scanner.scan(ray, s, 1 / 3)):
                self._start_on(ray)

    def _is_rugged(self, plane: TangentPlane) -> bool:
        """Say whether the normals seen near a plane turn as they do on a thin protrusion."""
        for p, normal in self._oracle.normals:
            apart = self._space.length(p - plane.p) / plane.distance
            smooth = min(self.normal_error + self.survey_curvature * apart, self.survey_turn)
            if apart < self.survey_angle and plane.turn(self._space, normal) > smooth:
                return True
        return False

    def _survey(self) -> None:
        """On a rugged boundary, sample rings about the answer for a longer protrusion."""
        space, oracle, best = self._space, self._oracle, self.findings.best
        if best is None or not self._is_rugged(best.plane):
            return
        centre, rng = unit(space.whitened(best.plane.p)), np.random.default_rng(0)
        tangents, depth = null_space(centre[None]), self.survey_depth * best.distance
        for tilt in np.linspace(0, self.survey_angle, self._starts.max_count + 1)[1:]:
            side = tilt * (tangents @ unit(rng.standard_normal(size=(tangents.shape[1],))))
            for direction in (unit(centre + side), unit(centre - side)):
                ray = oracle.ray(Path.ray(space, self._norm.unwhiten(direction)))
                s = ray.place(best.distance - max(10 * oracle.tol * best.distance, depth))
                if ray.probe(s, oracle.rtol_for(depth, ray.path.at(s))).lost:
                    self._start_on(ray)
                    if any(it.distance < best.distance - depth / 2 for it in self.findings.minima):
                        self._survey()
                        return

    def _recheck(self, scan: bool) -> None:
        """Go on from any run, on the answer's own ray or elsewhere, that is lost nearer in."""
        findings, oracle, scanned = self.findings, self._oracle, None
        for _ in range(oracle.scanner.max_restarts):
            if (best := findings.best) is None:
                break
            p, ray = oracle.nearest_unrecovered(), None
            if p is not None and (nearer := oracle.distance(p)) < best.distance * (1 - oracle.tol):
                ray = oracle.ray(Path.through(self._space, p))
                if (run := ray.probe(1.0, best.candidate.inside.rtol)).recovered:
                    continue  # a looser run had misjudged it
                if not run.lost:
                    where = f"the boundary is at {best.distance:.6g}, but at {nearer:.6g}"
                    raise no_verdict(run, where)
            elif best is scanned or not scan:
                return
            elif (ray := oracle.scanner.before((scanned := best).candidate)) is None:
                continue
            self._start_on(ray)
            if findings.best is best and findings.nearest_failure:
                break
        raise findings.nearest_failure or too_tangled()
