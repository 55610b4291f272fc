"""The safeguarded SQP: from one crossing to a local closest point.

Every iterate is a bracket of the boundary. A step solves the paper's QP on the tangent plane,
with a BFGS estimate of the boundary's curvature, and then finds the boundary again on the ray
through its solution. So no step has to be halved to get back inside.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from margins_casadi._checks import Array
from margins_casadi.results import Iteration, Status
from margins_casadi.search.bracket import Bracket, Crossing, Path, require_loss
from margins_casadi.search.context import Context, Failure
from margins_casadi.search.normal import normal_at
from margins_casadi.search.space import generic, unit


@dataclass(frozen=True)
class Contact:
    """A crossing with its tangent plane.

    `p` is its middle and `width` its relative width. `foot` is the closest point of the plane,
    and `angle` the relative distance to that: zero at a closest point.
    """

    crossing: Crossing
    p: Array
    distance: float
    width: float
    normal: Array
    foot: Array
    angle: float

    @staticmethod
    def at(context: Context, crossing: Crossing, normal: Array | None = None) -> Contact:
        """Linearise the boundary at a crossing."""
        space, inside, outside = context.space, crossing.inside.p, crossing.outside.p
        p = (inside + outside) / 2
        normal = normal_at(context, crossing) if normal is None else normal
        foot, distance = (
            context.closest_on_plane(normal, float(normal @ (p - space.nominal))),
            space.distance(p),
        )
        width, angle = space.length(outside - inside) / distance, space.length(foot - p) / distance
        return Contact(crossing, p, distance, width, normal, foot, angle)


class Descent:
    """One local search. `best` is its current iterate."""

    def __init__(self, context: Context, start: Contact) -> None:
        self.context, self.space, self.best = context, context.space, start
        self.history: list[Iteration] = []
        self._curvature = np.eye(self.space.m)
        self._blocked: Crossing | None = None
        self._finest = context.tol / 3
        # The margin's error is the square of the angle, but the point's is the angle itself.
        self._target = min(5 * context.tol, 0.3 * np.sqrt(context.tol))
        self._record(0)

    def _record(self, halvings: int) -> None:
        best = self.best
        self.context.record(
            self.history, best.crossing.inside.p, halvings=halvings, residual=best.angle
        )

    def run(self, abandon: Callable[[Contact], bool]) -> bool:
        """Iterate to a closest point, or return False once `abandon` says that it is no use."""
        while self._converge(abandon):
            lower = self._poll()
            if lower is None:
                return True
            self.best, self._curvature = lower, np.eye(self.space.m)
            self._record(0)
        return False

    def _poll(self) -> Contact | None:
        """Look to the sides of a stationary point for a nearer one: it may be no minimum.

        The sides are those along which the distance was seen to curve least.
        """
        space, best, context = self.space, self.best, self.context
        free = (space.lower < best.foot) & (best.foot < space.upper)
        radial = unit(space.round(best.p))
        fixed = np.vstack([space.round_normal(best.normal), space.unround[~free]])
        tangents = null_space(fixed)
        if not tangents.size:
            return None
        mix = tangents.T @ generic(space.m, 2)
        _, vectors = np.linalg.eigh(
            tangents.T @ self._curvature @ tangents - 1e-3 * np.outer(mix, mix)
        )
        depth = max(3 * context.tol, 3e-5)
        for side in (0.1, -0.1):
            path = Path.ray(
                space, space.unround @ (radial + side * tangents @ vectors[:, 0]), slide=True
            )
            bracket, s = Bracket(context, path), path.reach(space, best.distance * (1 - depth))
            rtol = context.rtol_for(10 * depth * best.distance, best.p)
            if bracket.probe(s, rtol).lost and bracket.enclose(s, 10 * depth * s, rtol, s):
                crossing = bracket.narrow_relative(depth / 3)
                if crossing.outside.lost:
                    return Contact.at(context, crossing)
        return None

    def _converge(self, abandon: Callable[[Contact], bool]) -> bool:
        radius, refused, idle = 1.0, list[Contact](), 0
        while self.best.angle > self._target or self.best.width > 2 * self._finest:
            best = self.best
            if abandon(best):
                return False
            if len(self.history) > self.context.max_iterations:
                raise self._failure(
                    Status.ITERATION_LIMIT,
                    f"the iteration limit ({self.context.max_iterations}) was reached at distance "
                    f"{best.distance:.6g}: raise max_iterations or tol",
                )
            for halvings in range(12):
                trial, length = self._try(radius)
                if trial is not None:
                    self._learn(best, trial)
                    if self._improves(trial):
                        break
                    refused.append(trial)
                radius = length / 3
                if self._is_corner(refused):
                    return self._settle_corner(refused)
                if halvings >= 2 and self._close_enough():
                    return True
            else:
                raise self._jammed()
            self.best, refused = trial, refused[-2:]
            radius = min(1.0, max(radius, 3 * length))
            self._record(halvings)
            gained = best.distance - trial.distance > self._finest * best.distance
            idle = 0 if gained or trial.angle < 0.7 * best.angle else idle + 1
            if idle >= 4:
                return self._close_enough() or self._settle_corner([best, *refused])
        return True

    def _improves(self, trial: Contact) -> bool:
        best = self.best
        blur = (best.width + trial.width) / 2 * best.distance
        if abs(trial.distance - best.distance) > blur:
            return trial.distance < best.distance
        # The brackets cannot tell which is nearer, but the normals can.
        return trial.angle < 1.5 * best.angle or trial.width < best.width / 2

    def _close_enough(self) -> bool:
        """Say whether the margin is within tol, although noise keeps the angle from its target."""
        return self.best.angle**2 <= self.context.tol and self.best.width <= 2 * self._finest

    def _try(self, radius: float) -> tuple[Contact | None, float]:
        """Take a step of at most that relative length; return where it led, and its length."""
        best, space = self.best, self.space
        offset = float(best.normal @ (best.p - space.nominal))
        step = self.context.closest_on_plane(best.normal, offset, best.p, self._curvature) - best.p
        length = space.length(step) / best.distance
        if length > radius:
            step, length = step * radius / length, radius
        # The gain falls with the square of the step, and the bracket must resolve it.
        gain = length * best.angle / 2
        width = float(np.clip(0.1 * min(gain, best.angle**2), self._finest, 5e-3))
        moved = space.root @ step
        bending = float(moved @ (self._curvature @ moved - moved))
        expected = max(space.distance(best.p + step) ** 2 + bending, 0.0) ** 0.5
        return self._land(best.p + step, expected, max(gain / 3, best.width / 2), width), length

    def _land(self, target: Array, expected: float, spread: float, width: float) -> Contact | None:
        """Find the boundary on the ray through `target`, at about the `expected` distance."""
        space, best = self.space, self.best
        # Parameters on a bound aim beyond it, so that they stay there along the ray.
        active = np.isclose(target, space.lower, 1e-12, 0) | np.isclose(
            target, space.upper, 1e-12, 0
        )
        direction = (target - space.nominal) * np.where(active, 1.5, 1)
        if not direction.any():
            return None
        path = Path.ray(space, direction, slide=True)
        bracket, expected = Bracket(self.context, path), max(expected, 0.3 * best.distance)
        guess = path.reach(space, expected)
        spread = max(
            path.reach(space, expected * (1 + max(spread, 0.9 * width))) - guess, width * guess / 2
        )
        rtol = self.context.rtol_for(max(width, spread / 300) * best.distance, target)
        if not bracket.enclose(guess, spread, rtol, path.reach(space, 1.5 * best.distance)):
            return None
        crossing = bracket.narrow_relative(width)
        if not crossing.outside.lost:
            self._blocked = crossing
            return None
        return Contact.at(self.context, crossing)

    def _learn(self, old: Contact, new: Contact) -> None:
        """Update the Hessian of the Lagrangian by damped BFGS, along the boundary only."""
        space = self.space
        normals = [space.round_normal(contact.normal) for contact in (old, new)]
        step, mean = space.round(new.p) - space.round(old.p), unit(normals[0] + normals[1])
        step -= mean * (mean @ step)
        if (
            np.linalg.norm(step) < 3 * max(old.width, new.width) * new.distance
            or normals[0] @ normals[1] < 0.5
        ):
            return  # only noise, or another face
        # The multiplier comes from the parameters that are not held by a bound.
        free = (space.lower < new.foot) & (new.foot < space.upper)
        row = (space.root.T @ normals[1])[free]
        pull = (space.metric @ (new.foot - space.nominal))[free]
        change = step - (row @ pull) / (row @ row or 1) * (normals[1] - normals[0])
        predicted = self._curvature @ step
        along, expected = step @ change, step @ predicted
        if along < 0.2 * expected:
            blend = 0.8 * expected / (expected - along)
            change = blend * change + (1 - blend) * predicted
        updated = self._curvature + np.outer(change, change) / (step @ change)
        updated -= np.outer(predicted, predicted) / expected
        values, vectors = np.linalg.eigh(updated)
        self._curvature = (vectors * np.clip(values, 1e-3, 1e3)) @ vectors.T

    def _is_corner(self, refused: list[Contact]) -> bool:
        """Say whether the normal jumps: a refused point is very near, yet faces another way."""
        best, space = self.best, self.space
        if len(refused) < 3:
            return False
        turn = np.linalg.norm(
            space.round_normal(refused[-1].normal) - space.round_normal(best.normal)
        )
        return bool(
            turn > 30 * space.length(refused[-1].p - best.p) / best.distance + 30 * best.width
        )

    def _settle_corner(self, others: list[Contact]) -> bool:
        """Converge where the lost set ends in a corner, by intersecting tangent planes."""
        space, contacts = self.space, [*others, self.best]
        while len(self.history) <= self.context.max_iterations and len(contacts) < 60:
            best = self.best
            rows = np.array([space.round_normal(contact.normal) for contact in contacts])
            offsets = np.array(
                [row @ space.round(c.p) for row, c in zip(rows, contacts, strict=True)]
            )
            # Keep the planes that are sharp enough and do not cut off the best point.
            slack = (
                np.array([2 * (contact.width + best.width) for contact in contacts]) * best.distance
            )
            valid = rows @ space.round(best.p) >= offsets - slack
            corner, weights = self._intersection(rows[valid], (offsets - slack / 8)[valid])
            gap = 1 - space.distance(corner) / best.distance
            if gap <= self.context.tol and best.width <= 2 * self._finest:
                used = [c for c, keep in zip(contacts, valid, strict=True) if keep]
                spread = weights @ [space.length(c.p - best.p) for c in used] / (weights.sum() or 1)
                if spread > 0.05 * best.distance:
                    break
                self.best = Contact.at(
                    self.context, best.crossing, unit(space.root.T @ (weights @ rows[valid]))
                )
                return True
            width = float(np.clip(0.02 * gap, self._finest, 5e-3))
            trial = self._land(corner, space.distance(corner), max(gap / 2, width), width)
            if trial is None:
                break
            contacts.append(trial)
            if trial.distance < best.distance * (1 + best.width * (trial.width < best.width / 2)):
                self.best = trial
                self._record(0)
        raise self._jammed()

    def _intersection(self, rows: Array, offsets: Array) -> tuple[Array, Array]:
        """Return the closest point beyond all the planes, and each plane's multiplier."""
        space, size = self.space, self.best.distance
        limits = np.r_[space.lower - space.nominal, space.nominal - space.upper]
        walls = np.vstack([space.unround, -space.unround])[np.isfinite(limits)]
        # Least distance programming, by non-negative least squares (Lawson and Hanson).
        system = np.vstack(
            [np.vstack([rows, walls]).T, np.r_[offsets, limits[np.isfinite(limits)]] / size]
        )
        weights, _ = nnls(system, np.eye(space.m + 1)[-1], maxiter=100 * system.shape[1])
        fit = system @ weights
        y = size * fit[:-1] / max(1 - fit[-1], 1e-12)
        return space.clip(space.nominal + space.unround @ y), weights[: len(rows)]

    def _jammed(self) -> Failure:
        best = self.best
        if self._blocked is not None:
            require_loss(self.context, self._blocked)
        return self._failure(
            Status.JAMMED,
            f"the search is jammed at distance {best.distance:.6g}, {best.angle:.2g} rad off the "
            "normal, where the boundary is not smooth: the margin is at most that; raise tol",
        )

    def _failure(self, status: Status, message: str) -> Failure:
        return Failure(
            status, message, point=self.best.crossing.inside.p, history=tuple(self.history)
        )
