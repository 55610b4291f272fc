"""Runs a problem at a parameter value, phase by phase, until its fate is known."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi._quiet import cause, quiet
from margins_casadi.criteria import StaysWithin
from margins_casadi.dynamics.branch import BranchEnd
from margins_casadi.dynamics.hybrid_system import HybridState, Mode, Regime
from margins_casadi.dynamics.model import Model, OperatingPoint
from margins_casadi.dynamics.system import System
from margins_casadi.flow.clocked import ClockedStepper
from margins_casadi.flow.cursor import Hybrid
from margins_casadi.flow.features import BLIND_SAMPLES
from margins_casadi.flow.hybrid import HybridSegments
from margins_casadi.flow.record import PhaseRecord, Stopped, Verdict
from margins_casadi.flow.scaling import TIME_CONSTANTS, NominalScales, Scaling, noise_at
from margins_casadi.flow.segments import Segments
from margins_casadi.flow.signs import Signs
from margins_casadi.flow.stepper import Stepper, steps_per_segment
from margins_casadi.integrator import Integrator, settings_of
from margins_casadi.numerics.functions import EPSILON
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.numerics.paths import RESOLVED_DEGREE, Observable
from margins_casadi.problem import Problem, require_problem
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.audit import Audit, check_start
from margins_casadi.verdicts.limits import Slack
from margins_casadi.verdicts.monitors import Monitors
from margins_casadi.verdicts.pole_slip import Periods
from margins_casadi.verdicts.run import Run

# Tight enough to tell apart the two sides of a margin at the default tol.
DEFAULT_RTOL = 1e-10
# The nominal run only sets scales, so it can be loose.
_NOMINAL_RTOL = 1e-6
# Its first segment length is taken from this many segments' worth of steps, before it has calmed.
_EARLY_SEGMENTS = 3
# A checked run takes two steps for each row, and so gains nothing from a looser tolerance.
_LOOSEST_CHECKED = 1e-7

Built = TypeVar("Built")


class Simulator:
    """A problem with its integrators. Each Function is built when first needed, and kept.

    Nothing that is kept depends on any run but the nominal one, so a verdict depends on p alone.
    """

    def __init__(self, model: Model, settings: Integrator) -> None:
        self.model, self.settings, self.problem = model, settings, model.problem
        self.rtol = settings.rtol or DEFAULT_RTOL
        self.slack = None if model.slack is None else Slack(model.slack)
        self.periods = Periods(model.after, model.in_events)
        # The system of each phase, and then the one after the disturbance.
        self.systems = [*model.phases, model.after]
        self._steppers: dict[System, Stepper] = {}
        self._kept: dict[Callable[[Simulator], Any], Any] = {}
        # Surrounds each run that a derivative or a diagnosis makes, so that a search can count it.
        self.account: Callable[[], AbstractContextManager[None]] = nullcontext

    @staticmethod
    def of(problem: Problem, settings: Integrator | None) -> Simulator:
        """Return the simulator of a problem, which keeps it for the next call."""
        require_problem(problem)
        settings = settings_of(settings)
        # The evaluation buffers must not be shared between threads.
        kept = vars(problem).setdefault("_simulators", threading.local())
        if not hasattr(kept, "model"):
            kept.model, kept.simulators = Model(problem), {}
        if repr(settings) not in kept.simulators:
            kept.simulators[repr(settings)] = Simulator(kept.model, settings)
        simulator: Simulator = kept.simulators[repr(settings)]
        return simulator

    @staticmethod
    def forget(problem: Problem) -> None:
        """Drop the Functions that a problem keeps."""
        vars(problem).pop("_simulators", None)
        vars(problem).pop("_slice", None)

    def kept(self, build: Callable[[Simulator], Built]) -> Built:
        """Return what a higher layer builds on this simulator, building it only once."""
        if build not in self._kept:
            self._kept[build] = build(self)
        built: Built = self._kept[build]
        return built

    def stepper(self, system: System, timed: System | None = None) -> Stepper:
        """Return the integrators of a system, or of a `timed` one that begins with its states."""
        timed = timed or system.timed
        if timed not in self._steppers:
            self._steppers[timed] = Stepper(
                timed,
                self.settings,
                watch_z=self._watches_z,
                nonnegative=self._probed[system][0].nonnegative,
                has_clock=bool(self._probed[system][1].size),
            )
        return self._steppers[timed]

    def _clocked(self, system: System, regime: Regime) -> Stepper:
        """Return the integrators of one regime of a system's motion."""
        if regime.clocked not in self._steppers:
            signs, clocks = self._probed[system]
            self._steppers[regime.clocked] = ClockedStepper(
                regime.clocked,
                self.settings,
                watch_z=self._watches_z or bool(self.model.hybrid_system(system).switches.count),
                nonnegative=np.insert(signs.nonnegative, system.nx, False),
                has_clock=bool(clocks.size) or self.model.hybrid_system(system).is_timed,
            )
        return self._steppers[regime.clocked]

    @cached_property
    def _watches_z(self) -> bool:
        recovery = self.problem.recovery
        return isinstance(recovery, StaysWithin) and ca.depends_on(recovery.expr, self.problem.z)

    @cached_property
    def _probed(self) -> dict[System, tuple[Signs, Any]]:
        """Each system's signs and clocks, as its equations show them near the operating point."""
        point = self.model.nominal
        # A probe moves each state in proportion, so a zero with rounding error would stay put.
        noise = noise_at(self._at_rest, point.equilibrium, self._guessed_scales)
        near = np.where(np.abs(point.start) > noise, point.start, 0.0)
        near = np.where(np.abs(point.equilibrium) > noise, point.equilibrium, near)
        found, model = {}, self.model
        for system in self.systems:
            # The equations of a run that rests on a switch do not hold beside it.
            probed = (
                model.hybrid_system(system).at(model.last_time)
                if system in model.sliding_systems
                else system
            )
            with np.errstate(all="ignore"):
                found[system] = Signs.of(probed, near, point.q), probed.clocks(near, point.q)
        return found

    @cached_property
    def hybrids(self) -> dict[System, Hybrid]:
        """The systems that have time, switches, events, or a pulse that a clock drives."""
        found = {}
        for system, (_, clocks) in self._probed.items():
            if self.model.is_smooth_autonomous and not clocks.size:
                continue
            motion = self.model.hybrid_system(system)
            can_pulse = clocks.size and Observable(system.on_path, clocks, RESOLVED_DEGREE)
            if motion.is_timed or motion.switches.count or can_pulse:
                steppers = partial(self._clocked, system)
                found[system] = Hybrid(motion, clocks, steppers, self.model.last_time)
        return found

    @cached_property
    def _audits(self) -> dict[System, Audit]:
        return {it: Audit(self.model, it, is_hybrid=it in self.hybrids) for it in self.systems}

    @cached_property
    def _opaque_in_time(self) -> list[str]:
        """The functions that time or a clock drives, and whose graphs cannot be seen."""
        observables = []
        for system, hybrid in self.hybrids.items():
            if hybrid.motion.is_timed:
                observables.append(hybrid.motion.forcing.observable)
            if hybrid.clocks.size:
                observables.append(Observable(system.on_path, hybrid.clocks, RESOLVED_DEGREE))
        return sorted({name for it in observables if it for name in it.enclosure.opaque})

    def notes(self, run: Run) -> list[str]:
        """Return what could not be checked in a run."""
        found = [
            f"the function {name!r} depends on time and its graph cannot be seen, so it was only "
            f"sampled: a pulse shorter than 1/{BLIND_SAMPLES} of a phase or horizon may be missed"
            for name in self._opaque_in_time
        ]
        if not all(record.is_enclosed for record in run.phases):
            found.append(
                "the enclosures of the equations stayed too wide to exclude every narrow feature "
                "or brief crossing"
            )
        return found

    @cached_property
    def _at_rest(self) -> Linearisation:
        point = self.model.nominal
        return Linearisation(self.model.after.jacobian(point.equilibrium, point.q), self.model.nx)

    @cached_property
    def _guessed_scales(self) -> NominalScales:
        point, rate = self.model.nominal, self._at_rest.fastest_rate
        finite = point.times[np.isfinite(point.times) & (point.times > 0)]
        length = min(
            TIME_CONSTANTS / rate if rate else np.inf, 10 * finite.max(initial=0) or np.inf
        )
        return NominalScales(length if length < np.inf else 1.0, np.zeros(point.equilibrium.size))

    @cached_property
    def nominal_run(self) -> Run:
        """A loose run at the nominal value."""
        return self.run(self.model.nominal.p, _NOMINAL_RTOL, self._guessed_scales)

    @cached_property
    def nominal_scales(self) -> NominalScales:
        """The scales of the nominal run, with which every other run starts."""
        point, run, guess = self.model.nominal, self.nominal_run, self._guessed_scales
        if not run.has_motion or not (run.recovered or run.lost):
            return guess
        segments = run.phases[-1].segments
        # Restarts inflate the count of steps, so take the longest early segment.
        early = np.cumsum([it.steps for it in segments]) <= _EARLY_SEGMENTS * steps_per_segment(
            _NOMINAL_RTOL
        )
        length = max(it.length for it in segments[: max(int(early.sum()), 1)]) or guess.length
        if self.model.after in self.hybrids:
            # Surfaces cut its segments short, and a quiet start lets them grow long.
            length = guess.length
        if not run.recovered:
            return NominalScales(length, guess.excursion)
        moved = [np.abs(np.vstack(it.states) - point.equilibrium).max(axis=0) for it in run.phases]
        return NominalScales(length, np.max(moved, axis=0))

    def _persists(self, point: OperatingPoint) -> Any:
        """Return a mask of the variables that rest away from zero, by more than Newton's error.

        That error is tiny beside the other variables, and unlike a small equilibrium it moves.
        """
        sizes = np.abs(point.equilibrium)
        is_tiny = (sizes > 0) & (sizes < EPSILON * sizes.max())
        if is_tiny.any():
            rates = np.abs(self.model.after.residual(point.equilibrium, point.q))
            is_tiny &= rates * self._guessed_scales.length > EPSILON**0.5 * sizes
        return (sizes > 0) & ~is_tiny

    def segments(
        self,
        system: System,
        point: OperatingPoint,
        start: Array,
        rtol: float,
        scales: NominalScales | None = None,
        *,
        time: float | None = None,
        earlier: Segments | None = None,
        checked: bool = False,
        resolves: bool = False,
    ) -> Segments:
        """Return the integration of one of the systems from a state, not yet begun.

        It starts at `time`, or by default has the equations that a run ends with.
        """
        scales, signs = scales or self.nominal_scales, self._probed[system][0]
        # One that is to die out need not be followed down, unless it may grow again first.
        may_return = self._persists(point) | (signs.coupled & (not self.model.settles))
        populations = signs.populations & may_return
        scaling = Scaling(
            system, point.q, start, point.equilibrium, self._at_rest, scales, populations
        )
        scaling.checked, scaling.resolves = checked, resolves
        if (hybrid := self.hybrids.get(system)) is None:
            return Segments(
                system, self.stepper(system), scaling, point.q, start, rtol, scales.length
            )
        mode = Mode(np.zeros(0), frozen_time=self.model.last_time if time is None else None)
        place = HybridState(start, time or 0.0, mode)
        return HybridSegments(hybrid, scaling, point.q, place, (rtol, scales.length), earlier)

    def run(
        self,
        p: Array,
        rtol: float,
        scales: NominalScales | None = None,
        *,
        brief: bool = False,
        least: float = 0.0,
        checked: bool = False,
        resolves: bool = False,
    ) -> Run:
        """Simulate at `p`. A `brief` run is wanted for its verdict, and ends once that is known.

        One that settles goes on for at `least` some time. One that is `checked` steps over no
        narrow feature of the state's equations, and is compared with the user's own expressions.
        If it also `resolves` every such feature, its sensitivities step over none either.
        """
        records, monitors = list[PhaseRecord](), None
        rtol = min(rtol, _LOOSEST_CHECKED) if checked else rtol
        point: OperatingPoint | BranchEnd = BranchEnd(self.model.nominal.unknowns, p)
        with np.errstate(all="ignore"):
            try:
                with quiet():
                    if isinstance(point := self.model.at(p), BranchEnd):
                        raise Stopped(_no_equilibrium(point))
                self._check(point)
                monitors = self._monitors(point)
                begin = partial(
                    self.segments,
                    rtol=rtol,
                    scales=scales,
                    time=0.0,
                    checked=checked,
                    resolves=resolves,
                )
                after = self._disturb(point, begin, monitors, records)
                verdict = monitors.decide(after, brief=brief, least=least)
            except Stopped as stop:
                verdict = stop.verdict
            except np.linalg.LinAlgError as error:
                verdict = Verdict(Outcome.SOLVER_FAILURE, f"the Jacobian is unusable: {error}")
            except RuntimeError as error:
                if type(error) is not RuntimeError:
                    raise
                reason = f"a function of the model could not be evaluated: {cause(error)}"
                verdict = Verdict(Outcome.SOLVER_FAILURE, reason)
            if checked and isinstance(point, OperatingPoint) and records:
                verdict = self._audited(point, records) or verdict
        t, states = np.zeros(0), np.zeros((0, self.model.nx + self.model.nz))
        if len(records) == len(self.systems):
            last = records[-1]
            t, states = np.concatenate(last.times), np.vstack(last.states)
            ends = np.cumsum([len(part) for part in last.states])
            last.states = np.split(states, ends[:-1])  # views, so that a run is kept once
        elif records:
            reason = f"{verdict.reason} of phase {len(records)} of the disturbance"
            verdict = replace(verdict, reason=reason) if verdict.phase >= 0 else verdict
        approach = monitors.limits.approach if monitors else None
        return Run(p, rtol, verdict, point, t, states, tuple(records), approach, brief, checked)

    def run_aside(self, p: Array, rtol: float, **how: Any) -> Run:
        """Simulate for a derivative or a diagnosis, on the `account` of any search."""
        with self.account():
            return self.run(p, rtol, **how)

    def _audited(self, point: OperatingPoint, records: list[PhaseRecord]) -> Verdict | None:
        try:
            check_start(self.model, point)
            for system, record in zip(self.systems, records, strict=False):
                self._audits[system].check(record, point.q)
        except Stopped as stop:
            return stop.verdict
        return None

    def _check(self, point: OperatingPoint) -> None:
        if not np.isfinite(point.start).all() or not np.isfinite(point.times[:-1]).all():
            reason = "the initial state or a duration is not finite"
            raise Stopped(Verdict(Outcome.SOLVER_FAILURE, reason))
        if not (point.times >= 0).all():
            reason = "a duration or the horizon is negative; keep it positive with bounds="
            raise Stopped(Verdict(Outcome.SOLVER_FAILURE, reason))
        stability = self.model.stability(point) if self.model.settles else "stable"
        if stability == "unstable":
            raise Stopped(Verdict(Outcome.LOST, "the equilibrium is unstable", "unstable"))
        if stability == "marginal":
            raise Stopped(Verdict(Outcome.UNDECIDED, "the equilibrium is marginally stable"))

    def _disturb(
        self,
        point: OperatingPoint,
        begin: Callable[..., Segments],
        monitors: Monitors,
        records: list[PhaseRecord],
    ) -> Segments:
        """Go through the phases, adding to `records`, and return what follows, not yet begun."""
        state, previous, segments = point.start, None, None
        if self.problem.events and self.model.phases and self.model.nz:
            # An event that reads z may be set off by the start of the disturbance.
            calm = self.model.opening.consistent(state, point.q)
            if calm is not None:
                segments = begin(self.model.after, point, calm)
        for phase, system in enumerate(self.systems):
            is_after = phase == len(self.model.phases)
            opening = self.model.opening if is_after else system
            state = self._switch(previous, opening, state, point)
            segments = begin(system, point, state, earlier=segments)
            records.append(segments.record)
            if not is_after:
                monitors.go_through(phase, segments)
            state, previous = segments.record.end, system
        assert segments is not None
        return segments

    def _switch(
        self, old: System | None, new: System, state: Array, point: OperatingPoint
    ) -> Array:
        """Keep x, and solve for z under the new equations."""
        at_rest = np.r_[state[: self.model.nx], point.equilibrium[self.model.nx :]]
        guesses = [state, at_rest]
        # Once a fault is cleared, the z of the fault leads to the wrong root, if to any.
        if old and new is self.model.opening and not self.model.same_constraints(old, new):
            guesses.reverse()
        solved = new.consistent(guesses[0], point.q, guesses[1])
        if solved is None and not self.model.is_smooth_autonomous:
            solved = self.model.hybrid_system(new).consistent(guesses[0], point.q)
        if solved is None:
            reason = "the algebraic equations could not be solved at a switch"
            raise Stopped(Verdict(Outcome.SOLVER_FAILURE, reason))
        return solved

    def _monitors(self, point: OperatingPoint) -> Monitors:
        return Monitors(self.model, point, self.slack, self.periods)

    def fate(self, point: OperatingPoint, state: Array, rtol: float) -> Verdict:
        """Return whether the motion after the disturbance recovers from any state."""
        with self.account():
            return self._monitors(point).decide(self.segments(self.model.after, point, state, rtol))


def _no_equilibrium(end: BranchEnd) -> Verdict:
    if end.folded:
        return Verdict(Outcome.LOST, "the equilibrium has vanished in a fold", "fold")
    return Verdict(Outcome.SOLVER_FAILURE, "the equilibrium could not be followed this far")
