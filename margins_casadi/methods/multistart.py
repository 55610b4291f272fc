"""The starts of the safeguarded method, in order, less those that cannot win."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import COARSE, Bracket, Path
from margins_casadi.boundary.failure import Failure, open_verdict, too_tangled
from margins_casadi.boundary.oracle import Oracle
from margins_casadi.boundary.ray import LEAD_REACH, Guess, crossing_near, sliding, towards
from margins_casadi.boundary.scan import MOST_RECHECKS, interleaves, scan, scan_answer
from margins_casadi.boundary.space import generic_direction, unit
from margins_casadi.boundary.stability import first_unstable
from margins_casadi.methods import predictions, screening, starts
from margins_casadi.methods.findings import Findings
from margins_casadi.methods.outward import first_plane
from margins_casadi.methods.rehearsal import Rehearsals
from margins_casadi.methods.sqp import RESOLVED, WIDEST, TangentPlane
from margins_casadi.results import Status

# In margins so far: how far out a start is tested, and how far one is followed that is the
# user's or unexplored. A face beyond the first seldom curves in to win.
_TESTED, _FOLLOWED = 2.0, 12.0
# A start with this cosine to one that was tested is the same.
_SAME_START = 0.999
# The first descent waits for the other starts if, after so many trials, it is still this far off.
_FIRST_TRIALS, _FAR_OFF = 2, 0.3
# The search for other faces ends after this many directions, or that many in a row that meet none.
_MOST_UNEXPLORED, _MOST_MISSES = 24, 2
# A rugged boundary is surveyed this share inside the best margin, and must gain half of it.
_SURVEYED = 1e-3

Descent = Callable[["MultiStart", TangentPlane], None]


class MultiStart:
    """Chooses the tangent planes from which to `descend`, which adds each end to `findings`.

    `given` holds the user's directions, of length 1, or how many of ours to use, or None. The
    `leads` say where closest points are expected, and together stand for the first start.
    """

    def __init__(
        self,
        oracle: Oracle,
        given: list[Array] | int | None,
        descend: Descent,
        rehearsals: Rehearsals,
        *,
        scan: bool,
        leads: Sequence[Guess] = (),
    ) -> None:
        self._oracle, self._runs, self._space = oracle, oracle.runs, oracle.space
        self._given, self._scans, self._leads = given, scan, leads
        self._descend, self._rehearsals = descend, rehearsals
        self.findings = Findings(oracle, len(leads))
        self._directions = starts.Directions(self._runs, given if isinstance(given, list) else None)
        self._postponed: list[TangentPlane] = []
        self._may_postpone = False

    def run(self) -> None:
        """Go through all the starts."""
        given, stage = self._given, self._runs.reporter.stage
        stage("looking for the boundary")
        for lead in self._leads:
            self._follow_lead(lead)
        if self.findings.best is None:
            self._may_postpone = not isinstance(given, list) and given != 1
            self._descend(self, first_plane(self._runs, self._directions, self.findings))
            self._may_postpone = False
        if isinstance(given, list):
            self._pursue(self._test(self._directions, _FOLLOWED))
        elif given != 1:
            chosen = list(self._directions)[:given]
            stage("trying other starts")
            self._pursue([*self._test(chosen, _TESTED), *self._postponed])
        if given is None:
            self._predicted_faces()
            self._unexplored_faces()
            self._opposite_faces()
        if given is None and self._scans:
            stage("scanning inside the margin")
            self._check_generic_value()
            self._scan_stability()
            self._scan_interior()
            self._survey()
        stage("scanning the answer's ray")
        try:
            self._recheck()
        except Failure as failure:
            # A higher tol, which these advise, would only accept one of the layers.
            if failure.status in (Status.JAMMED, Status.INACCURATE) and failure.point is not None:
                bracket = self._bracket(Path.through(self._space, failure.point))
                if interleaves(bracket, 1.0):
                    raise too_tangled() from None
            raise

    def should_abandon(self, plane: TangentPlane, trials: int) -> bool:
        """Say whether a descent that has got to this plane should stop."""
        # The first ray may have met a far and rugged part, which another start would spare.
        if self._may_postpone and plane.stationarity > _FAR_OFF and trials >= _FIRST_TRIALS:
            self._postponed.append(plane)
            self.findings.planes.append(plane)
            return True
        return self.findings.is_hopeless(plane)

    def has_postponed(self, plane: TangentPlane) -> bool:
        """Say whether the descent that stopped at a plane is still to go on."""
        return self._may_postpone and any(it is plane for it in self._postponed)

    def _follow_lead(self, lead: Guess) -> None:
        """Descend from the boundary near a lead. One that leads nowhere is passed over."""
        oracle, path = self._oracle, towards(self._space, lead.p)
        # A lead that has hardly moved may be the answer, as one parameter's always is.
        width = RESOLVED * lead.spread**2 if self._space.m > 1 else 0.0
        width = float(np.clip(width, oracle.tol / 3, WIDEST))
        with suppress(Failure):
            furthest = LEAD_REACH * max(lead.distance, lead.scale)
            crossing = crossing_near(self._runs, path, lead, width, furthest=furthest)
            if crossing is not None and crossing.is_lost:
                self.findings.planes.append(plane := TangentPlane.at(oracle, crossing))
                self._descend(self, plane)

    def _pursue(self, planes: list[TangentPlane]) -> None:
        """Descend from each plane that comes near enough, nearest first."""
        planes = sorted(planes, key=lambda it: self._space.distance(it.projection))
        self._rehearsals.map(self._descend_unless_hopeless, planes)

    def _descend_unless_hopeless(self, plane: TangentPlane) -> None:
        if not self.findings.is_hopeless(plane):
            self._descend(self, plane)

    def _start_on(self, bracket: Bracket) -> None:
        if (plane := self.findings.linearise(bracket)) is not None:
            self._descend(self, plane)

    def _bracket(self, path: Path) -> Bracket:
        return Bracket(self._runs, path, self._runs.nominal)

    def _test(self, directions: Iterable[Array], reach: float) -> list[TangentPlane]:
        """Test new directions out to `reach` margins; return the planes of those that are lost."""
        tested, new = self._directions.tested, []
        for direction in directions:
            if not any(direction @ other > _SAME_START for other in tested):
                tested.append(direction)
                new.append(direction)
        each = self._rehearsals.map
        if len(new) < screening.MANY_STARTS or reach != _TESTED:
            found = each(partial(self._follow, reach), new)
        else:
            axes = [it for it in new if starts.is_axis(self._space, it)]
            found = each(self._screen, [it for it in new if not starts.is_axis(self._space, it)])
            found += each(self._screen, self._suspects(axes))
        return [plane for plane in found if plane is not None]

    def _ray(self, direction: Array) -> Bracket:
        distance = _TESTED * self.findings.least_distance
        return self._bracket(self._directions.path(direction, distance))

    def _place(self, bracket: Bracket, margins: float) -> float:
        return bracket.path.reach(self._space, margins * self.findings.least_distance)

    def _follow(self, reach: float, direction: Array) -> TangentPlane | None:
        bracket = self._ray(direction)
        factors = np.geomspace(_TESTED, reach, 1 if reach == _TESTED else 3)
        if all(bracket.explore(self._place(bracket, it)).recovered for it in factors):
            return None
        return self.findings.linearise(bracket, 2 * COARSE)

    def _screen(self, direction: Array) -> TangentPlane | None:
        bracket = self._ray(direction)
        far = self._place(bracket, _TESTED)
        if screening.is_explained(self._space, self.findings.planes, bracket, far):
            return None
        if not bracket.is_closed and bracket.explore(far).recovered:
            return None
        return self.findings.linearise(bracket, 2 * COARSE)

    def _suspects(self, axes: list[Array]) -> list[Array]:
        """Return the starts along single parameters, less those that recover in a group."""
        space, distance = self._space, _TESTED * self.findings.least_distance
        steps = [space.unwhiten(axis) * distance for axis in axes]
        # One that meets a bound goes on along it, which takes a run of its own.
        free = [i for i, step in enumerate(steps) if space.contains(space.nominal + step)]
        groups = screening.groups(space, self.findings.planes, [steps[i] for i in free])
        groups = [[free[i] for i in group] for group in groups]
        values = [space.clip(space.nominal + sum(steps[i] for i in group)) for group in groups]
        recover = self._rehearsals.map(self._recovers, values)
        cleared = {i for group in compress(groups, recover) for i in group}
        return [axis for i, axis in enumerate(axes) if i not in cleared]

    def _recovers(self, p: Array) -> bool:
        return self._runs.run(p, self._runs.loose_rtol(p)).recovered

    def _normals(self) -> list[Array]:
        return [self._space.whiten_normal(plane.normal) for plane in self.findings.planes]

    def _predicted_faces(self) -> None:
        """Go where the linearisation says that a limit or an eigenvalue is near zero."""
        runs, reach = self._runs, _TESTED * self.findings.least_distance
        found = predictions.towards_instability(runs, reach) + predictions.towards_limits(
            runs, reach
        )
        known = self._directions.tested + self._normals()
        for direction in found:
            if max((direction @ other for other in known), default=0) < starts.SAME:
                known.append(direction)
                self._pursue(self._test([direction], _TESTED))

    def _check_generic_value(self) -> None:
        """Make a checked run with every parameter moved, since one at zero can hide a feature."""
        space = self._space
        if space.m > 1 and not self._runs.checks_all and (best := self.findings.best) is not None:
            step = space.unwhiten(generic_direction(space.m, 0)) * best.distance / 2
            # A bound may leave room on one side only.
            step = np.where(space.is_free(space.nominal + step), step, -step)
            p = space.clip(space.nominal + step)
            self._runs.run(p, self._runs.loose_rtol(p), checked=True)

    def _scan_stability(self) -> None:
        """Test the equilibrium inside the ball along each start, for an unstable band."""
        # An eigenvalue's gradient may point at a band that is far sharper than it predicts.
        rising = starts.distinct(predictions.towards_instability(self._runs, np.inf))
        for direction in [*self._directions.tested, *rising[:_MOST_UNEXPLORED]]:
            bracket = self._ray(direction)
            s = first_unstable(bracket, self._place(bracket, 1 - COARSE))
            if s is not None and not bracket.explore(s).recovered:
                self._start_on(bracket)

    def _unexplored_faces(self) -> None:
        """Go parallel to all the faces found so far, where another must be met."""
        misses = 0
        for _ in range(_MOST_UNEXPLORED):
            direction = starts.unexplored(self._normals(), self._space.m)
            if direction is None or misses >= _MOST_MISSES:
                return
            met = self._test([direction, -direction], _FOLLOWED)
            misses = 0 if met else misses + 1
            self._pursue(met)

    def _opposite_faces(self) -> None:
        """Go along each normal, in both senses, if no run has come close to that direction."""
        normals = self._normals()
        for normal in starts.distinct(normals)[: 2 * _MOST_UNEXPLORED]:
            for side in (normal, -normal):
                if max(side @ other for other in self._directions.tested + normals) < starts.SAME:
                    self._pursue(self._test([side], _TESTED))

    def _scan_interior(self) -> None:
        """With few parameters, look inside the ball too: a start's one run can overfly a loss."""
        space = self._space
        for direction in starts.fan(space.m):
            best = self.findings.best
            if space.m == 1 and best and direction @ space.whitened(best.plane.p) > 0:
                continue  # the answer's own ray is scanned more closely
            bracket = self._bracket(sliding(space, space.unwhiten(direction)))
            s = bracket.path.reach(space, (1 - COARSE) * self.findings.least_distance)
            rim = bracket.explore(s)
            if s > 0 and (not rim.recovered or scan(bracket, s, gap=1 / 3)):
                self._start_on(bracket)

    def _survey(self) -> None:
        """On a rugged boundary, look for a longer finger of the lost set beside the answer's."""
        space, tol, best = self._space, self._oracle.tol, self.findings.best
        if best is None or not starts.is_rugged(space, best.plane, self._oracle.normals):
            return
        worthwhile = (1 - _SURVEYED / 2) * best.distance
        for direction in starts.cap(unit(space.whitened(best.plane.p))):
            bracket = self._bracket(sliding(space, space.unwhiten(direction)))
            s = bracket.path.reach(space, (1 - max(10 * tol, _SURVEYED)) * best.distance)
            rtol = self._runs.rtol_for(_SURVEYED * best.distance, bracket.path.at(s))
            if bracket.probe(s, rtol).lost:
                self._start_on(bracket)
                if any(it.distance < worthwhile for it in self.findings.minima):
                    self._survey()
                    return

    def _recheck(self) -> None:
        """Go on from any run, on the answer's own ray or elsewhere, that is lost nearer in."""
        findings, space, scanned = self.findings, self._space, None
        for _ in range(MOST_RECHECKS):
            if (best := findings.best) is None:
                break
            inside, p = best.candidate.inside, self._runs.losses.nearest_unrecovered()
            if p is not None and space.distance(p) < best.distance * (1 - self._oracle.tol):
                bracket = self._bracket(Path.through(space, p))
                run = bracket.probe(1.0, inside.rtol)
                if run.recovered:
                    continue  # a looser run had misjudged it
                if not run.lost:
                    where = (
                        f"the boundary is at {best.distance:.6g}, but at {space.distance(p):.6g}"
                    )
                    raise open_verdict(run.verdict, where)
            elif best is scanned or not self._scans:
                return
            else:
                scanned = best
                if (found := scan_answer(self._runs, inside, best.candidate.outside)) is None:
                    continue
                bracket = found
            self._start_on(bracket)
            if findings.best is best and findings.nearest_failure:
                break
        raise findings.nearest_failure or too_tangled()
