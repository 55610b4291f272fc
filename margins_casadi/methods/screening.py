"""Spares runs where there are many starts, by what the tangent planes so far predict for each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket
from margins_casadi.boundary.space import Space
from margins_casadi.methods.sqp import TangentPlane


@dataclass(frozen=True)
class Screening:
    """Group testing of single parameters, and recognition of rays that meet a known face.

    Attributes
    ----------
    max_members, max_load : int, float
        A group has at most so many steps, which go at most this fraction of the way to any plane.
    tolerance : float
        A plane explains a ray if it predicts the boundary's distance to this relative tolerance.
    """

    _space: Space
    _planes: list[TangentPlane]
    max_members: int = 6
    max_load: float = 0.4
    tolerance: float = 0.07

    def _loads(self, step: Array) -> Array:
        """Return the fraction of the way to each plane that a step from the nominal value goes."""
        origin, planes = self._space.nominal, self._planes
        with np.errstate(all="ignore"):
            return np.array([it.normal @ step / (it.normal @ (it.p - origin)) for it in planes])

    def groups(self, steps: list[Array]) -> list[list[int]]:
        """Return the indices of steps, each in one parameter, whose sum can be tested in one run.

        Two could cancel each other's effect, so no two parameters meet in more than one group,
        whatever their signs.
        """
        loads = [np.abs(self._loads(step)) for step in steps]
        axes = [int(np.argmax(np.abs(step) * self._space.units)) for step in steps]
        met, found = np.eye(self._space.m, dtype=bool), list[list[int]]()
        for i in sorted(range(len(steps)), key=lambda i: loads[i].max(initial=0)):
            for group in found:
                members = [axes[j] for j in group]
                is_light = (sum((loads[j] for j in group), loads[i]) <= self.max_load).all()
                if is_light and len(group) < self.max_members and not met[axes[i], members].any():
                    met[axes[i], members] = met[members, axes[i]] = True
                    group.append(i)
                    break
            else:
                found.append([i])
        return [group for group in found if len(group) > 1]

    def explains(self, ray: Bracket, far: float) -> bool:
        """Say whether a ray meets a known face before `far`, where its plane says, by two runs."""
        loads = self._loads(ray.path.at(far) - self._space.nominal)
        if not loads.max(initial=0) > 1 - self.tolerance:
            return False
        plane, expected = self._planes[int(np.argmax(loads))], far / loads.max()
        if not ray.probe((1 - self.tolerance) * expected).recovered:
            return False
        beyond = ray.probe(min((1 + self.tolerance) * expected, far))
        seen, known = beyond.verdict, plane.crossing.outside_run.verdict
        return beyond.lost and seen.evidence.is_like(known.evidence)
