"""The library of test problems: each bundled model that has a reference margin, and variants."""

from __future__ import annotations

import importlib
import pkgutil
from dataclasses import dataclass, field
from typing import Any

import margins_casadi as mc
import models


@dataclass(frozen=True)
class Case:
    """A bundled model with its options, the metric's diagonal, and its reference margin."""

    model: str
    margin: float
    options: dict[str, Any] = field(default_factory=dict)
    metric: Any = None

    def problem(self) -> mc.Problem:
        """Return the problem, built anew so that each method pays for its own set-up."""
        return mc.load_model(self.model, **self.options)


def _bundled() -> dict[str, Case]:
    names = [module.name for module in pkgutil.iter_modules(models.__path__)]
    files = {name: vars(importlib.import_module(f"models.{name}")) for name in names}
    return {name: Case(name, file["MARGIN"]) for name, file in files.items() if "MARGIN" in file}


LIBRARY = _bundled() | {
    "smib, far": Case("smib", 1.172028256, {"nominal": [2.5, 0.5]}),
    "box": Case("cubic", 0.18, {"nominal": [0.6, 0, -0.1]}, metric=[1, 1, 0.04]),
    # The ray along p1 meets the boundary at a right angle, but beside it the boundary is nearer.
    "parabola, inward": Case("parabola", 0.3375**0.5, {"nominal": [0.2, 0], "bend": -2}),
    "ten_machines, bus 4": Case("ten_machines", 0.863207, {"bus": 4, "t0": 0.1}),
}
