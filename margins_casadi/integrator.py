"""Settings of the time integration."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from margins_casadi._checks import positive


@dataclass(frozen=True, kw_only=True)
class Integrator:
    """How to integrate. Every call that simulates takes one as ``integrator=``.

    Parameters
    ----------
    plugin : {"cvodes", "idas"}, optional
        The CasADi integrator. The default is CVODES for an ODE and IDAS for a DAE.
    rtol : float, optional
        The error allowed in a step, as a fraction of each state's excursion. The default is
        1e-10, except in searches, where it follows from their ``tol``.
    options : mapping, optional
        Raw options of the plugin. It sees scaled states, and time scaled to [0, 1]. Raw
        ``reltol`` and ``abstol`` can only tighten what `rtol` or the search asks for.
    jit : bool, optional
        Whether to compile the equations, with the C compiler ``$CC`` or ``cc``. By default large
        equations are compiled once that pays, if there is a compiler; no number changes, and no
        file is left. True compiles at once, and keeps the libraries in
        ``$XDG_CACHE_HOME/margins_casadi``, by default under ``~/.cache``.
    """

    plugin: str | None = None
    rtol: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    jit: bool | None = None

    def __post_init__(self) -> None:
        if self.plugin not in (None, "cvodes", "idas"):
            raise ValueError(
                f"unknown integrator {self.plugin!r}: use 'cvodes' or 'idas', the two whose "
                "error control covers sensitivities"
            )
        if self.rtol is not None:
            positive("Integrator.rtol", self.rtol, below=1e-2)
        if not isinstance(self.options, Mapping):
            raise ValueError(f"Integrator.options must be a mapping, not {self.options!r}")
        for key in {"reltol", "abstol"} & set(self.options):
            if not isinstance(self.options[key], Real):
                raise ValueError(f"Integrator.options[{key!r}] must be a number")
        if self.jit not in (None, True, False):
            raise ValueError(f"Integrator.jit must be True, False or None, not {self.jit!r}")
        object.__setattr__(self, "options", dict(self.options))


def settings_of(integrator: Integrator | None) -> Integrator:
    """Return the settings that an ``integrator=`` argument stands for."""
    if not isinstance(integrator, Integrator | None):
        raise ValueError(f"integrator must be an Integrator(...), not {integrator!r}")
    return integrator or Integrator()
