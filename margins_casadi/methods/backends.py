"""The QP back ends: the paper's closed form, and CasADi's conic plugins."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from margins_casadi._checks import Array
from margins_casadi.boundary.qp import QP, Named, QPBackend, general_form
from margins_casadi.numerics.qp import ON_BOUND, Conic
from margins_casadi.numerics.qp import installed as installed


class Plugin(Named):
    """A CasADi conic plugin."""

    def __init__(self, name: str, options: Mapping[str, Any], size: int) -> None:
        self.name, self._arguments = name, (name, options, size)
        self._solver = Conic(name, options, size, 1)

    def __reduce__(self) -> tuple[Any, ...]:
        # A plugin that CasADi unpickles is no longer silent, and some cannot be unpickled.
        return Plugin, self._arguments

    def solve(self, qp: QP) -> Array:
        """Return the plugin's answer, unchecked."""
        return self._solver.answer(general_form(qp))


class ColdQpoases(Named):
    """qpOASES without its hot start, which makes the last bits depend on the QPs before."""

    name = "qpoases"

    def solve(self, qp: QP) -> Array:
        """Return the answer of a new solver."""
        return Plugin(self.name, {}, qp.row.size).solve(qp)


class ClosedForm(Named):
    """The paper's formula. It knows no bounds, so qpOASES gets the QPs where one is active."""

    name = "closed_form"

    def __init__(self) -> None:
        self.fallback: ColdQpoases | None = None

    def solve(self, qp: QP) -> Array:
        """Return the minimiser."""
        free, along = np.linalg.solve(qp.hessian, np.c_[-qp.gradient, qp.row]).T
        x = free + along * (qp.value - qp.row @ free) / (qp.row @ along)
        if ((qp.lower - ON_BOUND <= x) & (x <= qp.upper + ON_BOUND)).all():
            return np.asarray(x)
        self.fallback = ColdQpoases()
        return self.fallback.solve(qp)


def backend(qp: Any, options: Any, size: int, *, bounded: bool = False) -> QPBackend:
    """Return the back end that the arguments ``qp`` and ``qp_options`` ask for."""
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f"qp_options must be a mapping, not {options!r}")
    if qp is None:
        if bounded and not options:
            return ColdQpoases()
        qp = ColdQpoases.name if bounded else ClosedForm.name
    if isinstance(qp, str) and qp != ClosedForm.name:
        return Plugin(qp, options or {}, size)
    if options:
        raise ValueError("qp_options go to a CasADi plugin: name one with qp=")
    if isinstance(qp, str):
        return ClosedForm()
    if isinstance(qp, type) or not isinstance(qp, QPBackend):
        raise ValueError(f"qp must be a back end's name or an instance with solve(qp), not {qp!r}")
    return qp
