"""SUNDIALS integrators for one system, in scaled variables.

The integrator sees ``(state - centre) / scale`` over the time [0, 1]. Centre, scale and
duration are its parameters, so one integrator serves every run, whatever the units.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi._quiet import cause, quiet
from margins_casadi.dynamics.system import System
from margins_casadi.flow.jit import CallCounter, compiled
from margins_casadi.flow.scaled import Scaled, quadrature_mix
from margins_casadi.flow.scaling import Frame
from margins_casadi.integrator import Integrator
from margins_casadi.numerics.functions import SQRT_EPSILON, Buffered, power_of_ten
from margins_casadi.numerics.paths import RESOLVED_DEGREE

# The output points of one call, and the oscillations that it should cover.
GRID, OSCILLATIONS = 64, 4
# A tolerance is tight from half of the digits on. Rounding error and high orders then matter.
TIGHT_RTOL = power_of_ten(SQRT_EPSILON)
# The global error of one call, in units of its local tolerance.
GLOBAL_ERROR = 50.0
# Steps between two output points: of a call that may be repeated with a shorter length, and of
# any other. They bound the time that a call without progress takes.
FEW_STEPS, MANY_STEPS = 300, 20_000
# Forward steps between two checkpoints. With one checkpoint nothing is integrated twice; but
# whatever max_num_steps says, the backward pass gets only 500 steps between two.
_FEW_CHECKPOINTS, MANY_CHECKPOINTS = 250, 12
# The first step is fixed, since going back to a checkpoint makes SUNDIALS keep that of the call for
# all later ones. A gradient would then depend on the calls before it.
_ADJOINT_OPTIONS = {"max_step_size": 1 / GRID, "step0": TIGHT_RTOL}

_Equations = tuple[bool, float, bool]


def steps_per_segment(rtol: float) -> float:
    """Return the steps that BDF takes for `OSCILLATIONS`. At order k, h^(k + 1) is about rtol."""
    return float(300 * (TIGHT_RTOL / rtol) ** (1 / (RESOLVED_DEGREE + 1)))


@dataclass(frozen=True)
class Output:
    """The states at the grid points that one call reached, and the effort it took."""

    states: Array
    steps: int = 0
    last_step: float = 0.0
    last_order: int = 0
    failure: str = ""


class Kind(NamedTuple):
    """What tells one integrator of a system from another.

    One for the `adjoint` has a single output, and may go `backward` too, from checkpoints that
    many steps apart. One with few `max_steps` gives up early, so that the caller can shorten its
    segment. CasADi bounds no backward step, so one that is `paced` has a harmonic oscillator as two
    more states, whose adjoint keeps those steps short.
    """

    rtol: float
    adjoint: bool = False
    max_steps: int = MANY_STEPS
    z_follows: bool = False
    damped: bool = False
    smoothed: bool = False
    adams: bool = False
    checked: bool = False
    paced: bool = False
    backward: int = 0

    @property
    def equations(self) -> _Equations:
        """What tells its equations from those of another kind."""
        return self.adjoint, self.width, self.paced

    @property
    def width(self) -> float:
        """The width over which its equations are averaged."""
        return GLOBAL_ERROR * self.rtol * self.smoothed


class Stepper:
    """Integrates a system whose equations already hold their duration (`System.timed`)."""

    def __init__(
        self,
        system: System,
        settings: Integrator,
        *,
        watch_z: bool,
        nonnegative: Any,
        has_clock: bool,
    ) -> None:
        self.system, self.settings, self._watch_z = system, settings, watch_z
        self.scaled = Scaled(system, nonnegative)
        # Where a clock drives the equations, a quiet state is no reason for a long step.
        self.least_steps = GRID if has_clock else 0
        self.plugin = settings.plugin or ("idas" if system.nz else "cvodes")
        if system.nz and self.plugin != "idas":
            raise ValueError("CVODES cannot integrate a DAE: use Integrator(plugin='idas')")
        self._oracles: dict[_Equations, ca.Function] = {}
        self._derived: dict[_Equations, dict[str, ca.Function]] = {}
        self._calls: dict[Kind, Buffered] = {}
        self._counters: defaultdict[_Equations, CallCounter] = defaultdict(CallCounter)

    def _dae(self, has_control: bool, width: float, is_paced: bool) -> dict[str, Any]:
        kind, nx, size = self.system.kind, self.system.nx, self.scaled.size
        x, z = kind.sym("x", nx), kind.sym("z", self.system.nz)
        q, control = kind.sym("q", self.system.nq), kind.sym("control", int(has_control))
        centre, scale = kind.sym("centre", size), kind.sym("scale", size)
        constants = q + control * quadrature_mix(q) if has_control else q
        residual = self.scaled.residual(ca.vertcat(x, z), constants, centre, scale, width)
        pacer, rate = kind.sym("pacer", 2 * is_paced), kind.sym("rate", int(is_paced))
        turning = [rate * pacer[1], -rate * pacer[0]] if is_paced else []
        return {
            "x": ca.vertcat(x, control, pacer),
            "z": z,
            "p": ca.vertcat(q, centre, scale, rate),
            "ode": ca.vertcat(residual[:nx], kind.zeros(control.numel()), *turning),
            "alg": residual[nx:size, 0],
        }

    def build(self, dae: Any, kind: Kind, **extra: Any) -> ca.Function:
        """Return an integrator of some equations with this system's options, and `extra` ones."""
        least_steps = 2 * GRID if kind.checked else self.least_steps
        options = {
            "max_num_steps": kind.max_steps,
            **({"max_step_size": 1 / least_steps} if least_steps else {}),
            "linear_solver": "csparse",
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
            **(_ADJOINT_OPTIONS if kind.adjoint else {}),
            **({"steps_per_checkpoint": kind.backward} if kind.backward else {}),
            **({"suppress_algebraic": True} if self._z_may_follow(kind) else {}),
            **({"max_order": 1} if kind.damped else {}),
            **({"linear_multistep_method": "adams", "max_order": 12} if kind.adams else {}),
            **self.settings.options,
            **self._tolerances(kind.rtol),
            **extra,
        }
        grid = [1.0] if kind.adjoint else np.linspace(0, 1, GRID + 1)[1:].tolist()
        try:
            with quiet():
                return ca.integrator("flow", self.plugin, dae, 0, grid, options)
        except RuntimeError as error:
            raise ValueError(f"{self.plugin} refused its set-up: {cause(error)}") from None

    def _call(self, kind: Kind) -> Buffered:
        if kind not in self._calls:
            # The derivatives are the costly part, and are the same at every tolerance.
            if (key := kind.equations) not in self._derived:
                first = self.build(self._dae(*key), kind, nadj=int(kind.adjoint))
                names = ("daeF", "jacF", "daeB", "quadB") if kind.adjoint else ("daeF", "jacF")
                derived = {name: first.get_function(name) for name in names}
                self._oracles[key] = first.oracle()
                self._derived[key] = compiled(derived) if self.settings.jit else derived
            options = {"cache": self._derived[key], "nadj": int(kind.backward > 0)}
            self._calls[kind] = Buffered(self.build(self._oracles[key], kind, **options))
        return self._calls[kind]

    def _compile_if_it_pays(self, kind: Kind, stats: dict[str, Any]) -> None:
        key = kind.equations
        if self.settings.jit is None and (
            faster := self._counters[key].add(self._derived[key], stats)
        ):
            self._derived[key] |= faster
            self._calls = {it: call for it, call in self._calls.items() if it.equations != key}

    def _tolerances(self, rtol: float) -> dict[str, Any]:
        """Return the plugin's tolerances. Raw ones may only tighten them: verdicts rest on them."""
        raw = self.settings.options
        found: dict[str, Any] = {key: min(raw.get(key, rtol), rtol) for key in ("reltol", "abstol")}
        if "abstolv" in raw:
            found["abstolv"] = np.minimum(raw["abstolv"], rtol).tolist()
        return found

    def _z_may_follow(self, kind: Kind) -> bool:
        """Say whether z needs no error control of its own, which saves a fifth of the steps."""
        is_loose = kind.rtol > TIGHT_RTOL and not self._watch_z
        return self.plugin == "idas" and (kind.z_follows or is_loose)

    def advance(
        self, state: Array, q: Array, frame: Frame, rtol: float, max_steps: int = FEW_STEPS
    ) -> Output:
        """Integrate over the grid, as far as the solver gets."""
        how = frame.z_follows, frame.damped, frame.smoothed, frame.adams, frame.checked
        kind = Kind(rtol, False, max_steps, *how)
        call, failure = self._call(kind), ""
        try:
            with quiet():
                call(*self.scaled.arguments(state, q, frame))
        except RuntimeError as error:
            failure = cause(error)
        rows = np.hstack([part.reshape(GRID, -1) for part in call.outputs[:2]])
        states = self.scaled.states(rows, frame)
        good: Any = np.isfinite(states).all(axis=1)
        if self.system.nz and good[0]:
            # Near an impasse point, IDAS can go over to another root of the algebraic equations.
            sign, last = self.system.orientation(state, q), np.argmin(np.r_[good, False]) - 1
            if sign * self.system.orientation(states[last], q) < 0:
                good &= [sign * self.system.orientation(it, q) >= 0 for it in states]
                failure = "the algebraic variables jump to another solution"
        if failure or not good.all():
            reached = int(np.argmin(np.r_[good, False]))
            return Output(states[:reached], failure=failure or "the solution is not finite")
        stats = call.buffer.stats()
        self._compile_if_it_pays(kind, stats)
        return Output(states, stats["nsteps"], stats["hlast"], stats["qlast"])

    def pull_back(
        self, state: Array, q: Array, frame: Frame, rtol: float, seed: Array
    ) -> tuple[Array, Array]:
        """Return the gradient of ``seed @ x(1)`` with respect to x(0) and to q, by the adjoint."""
        paced = bool(self.least_steps or frame.resolves)
        kind = Kind(rtol, True, z_follows=frame.z_follows, smoothed=frame.smoothed, paced=paced)
        nx, scale = self.system.nx, frame.scale
        x, z, p = self.scaled.arguments(state, q, frame)
        seed = (seed * scale[:nx])[self.scaled.order[:nx]]
        # A seed of size 1 makes the absolute tolerance, rtol, a relative one.
        size = np.abs(seed).max() or 1.0
        x, seed = np.r_[x, 0], np.r_[seed / size, 0]
        if paced:
            rate = 2 * np.pi * OSCILLATIONS * (2 * GRID) / steps_per_segment(rtol)
            x, p, seed = np.r_[x, 0, 0], np.r_[p, rate], np.r_[seed, 1, 1]
        arguments = x, z, p, np.zeros(0), seed
        with quiet():
            # The adjoint's forward pass has no limit on its steps. This one, over the same steps,
            # has, and raises where that would never end.
            self._outputs(kind, *arguments[:3])
            try:
                found = self._outputs(kind._replace(backward=_FEW_CHECKPOINTS), *arguments)
            except RuntimeError:
                found = self._outputs(kind._replace(backward=MANY_CHECKPOINTS), *arguments)
        by_x = found["adj_x0"][self.scaled.unorder[:nx]]
        return size * by_x / scale[:nx], size * found["adj_p"][: q.size]

    def _outputs(self, kind: Kind, *arguments: Array) -> dict[str, Array]:
        call = self._call(kind)
        found = dict(zip(call.function.name_out(), call(*arguments), strict=True))
        self._compile_if_it_pays(kind, call.buffer.stats())
        return found
