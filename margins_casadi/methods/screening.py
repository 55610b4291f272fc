"""Spares runs where there are many starts, by what the tangent planes so far predict for each."""

from __future__ import annotations

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.bracket import Bracket
from margins_casadi.boundary.space import Space
from margins_casadi.methods.sqp import TangentPlane
from margins_casadi.verdicts.run import Run

# With fewer starts than this, each may be the only one to meet some face, and none is screened.
MANY_STARTS = 48
# A group has at most so many starts, which together go at most this share of the way to any plane.
_MOST_MEMBERS, _MOST_LOAD = 6, 0.4
# A plane explains a ray if the boundary is between these multiples of where it says.
_BEFORE, _BEYOND = 0.95, 1.08


def _loads(space: Space, planes: list[TangentPlane], step: Array) -> Array:
    """Return the share of the way to each plane that a step from the nominal value goes."""
    with np.errstate(all="ignore"):
        return np.array([it.normal @ step / (it.normal @ (it.p - space.nominal)) for it in planes])


def groups(space: Space, planes: list[TangentPlane], steps: list[Array]) -> list[list[int]]:
    """Return the indices of steps that can be tested in one run, as their sum.

    Each step is to change one parameter. Two could hide each other's harm, so no two parameters
    meet in more than one group, whatever their signs.
    """
    loads = [np.abs(_loads(space, planes, step)) for step in steps]
    axes = [int(np.argmax(np.abs(space.whiten(step)))) for step in steps]
    met = np.eye(space.m, dtype=bool)
    found: list[list[int]] = []
    for i in sorted(range(len(steps)), key=lambda i: loads[i].max(initial=0)):
        for group in found:
            members = [axes[j] for j in group]
            is_light = (sum((loads[j] for j in group), loads[i]) <= _MOST_LOAD).all()
            if is_light and len(group) < _MOST_MEMBERS and not met[axes[i], members].any():
                met[axes[i], members] = met[members, axes[i]] = True
                group.append(i)
                break
        else:
            found.append([i])
    return [group for group in found if len(group) > 1]


def is_explained(space: Space, planes: list[TangentPlane], bracket: Bracket, far: float) -> bool:
    """Say whether a ray meets a known face before `far`, where its plane says. Two runs tell."""
    loads = _loads(space, planes, bracket.path.at(far) - space.nominal)
    if not loads.max(initial=0) > _BEFORE:
        return False
    plane, expected = planes[int(np.argmax(loads))], far / loads.max()
    if not bracket.explore(_BEFORE * expected).recovered:
        return False
    beyond = bracket.explore(min(_BEYOND * expected, far))
    return beyond.lost and _how(beyond) == _how(plane.crossing.outside_run)


def _how(run: Run) -> tuple[str, int]:
    return run.verdict.cause, run.verdict.index
