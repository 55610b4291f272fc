"""What it means to recover."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from margins_casadi._checks import Expression, positive, switch


@dataclass(frozen=True, kw_only=True)
class Settles:
    """Recovery is a return to the stable equilibrium.

    Parameters
    ----------
    horizon : float, optional
        The longest time to simulate. A run whose fate is still open then is undecided.
        By default a run goes on until its fate is known or a fixed effort is spent.
    tol : float, default 1e-3
        A run is followed until every state is within this fraction of its own largest
        excursion, if that comes soon. The verdict does not rest on it: the run must also be
        in a region that it cannot leave.
    of : SX or MX, optional
        Only this expression in x, z, p and c must return to its value at the operating point.
        The states that it depends on must still come to rest, at any equilibrium that gives it
        that value. The others are free, and need no equilibrium.

    Notes
    -----
    A conserved linear quantity, and a common shift of states such as angles, need no `of`.
    """

    horizon: float | None = None
    tol: float = 1e-3
    of: Expression = None

    def __post_init__(self) -> None:
        if self.horizon is not None:
            positive("Settles.horizon", self.horizon)
        positive("Settles.tol", self.tol, below=0.1)


@dataclass(frozen=True, eq=False)
class StaysWithin:
    """Recovery is ``lower <= expr <= upper`` from the end of the disturbance on.

    Parameters
    ----------
    expr : SX or MX
        The limited quantities: a scalar or a column in x, z, p and c.
    lower, upper : float or array_like, optional
        The limits. None or an infinity leaves that side open.
    horizon : float or expression in p, optional
        How long the limits must hold. With a horizon nothing else is asked, which suits
        undamped models. Without one the run must also settle, as for `Settles`.
    during : bool, default False
        The limits hold during the phases of the disturbance too.
    """

    expr: Expression
    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    horizon: float | Expression | None = None
    during: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.horizon, Real | str):  # expressions are checked by Problem
            positive("StaysWithin.horizon", self.horizon)
        switch("StaysWithin.during", self.during)
