"""Runs a problem at a parameter value, phase by phase, until its fate is known."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from margins_casadi._checks import Array
from margins_casadi._quiet import cause, quiet
from margins_casadi.attractors.angles import Periods
from margins_casadi.attractors.attractor import Target
from margins_casadi.attractors.operating import OperatingEquilibrium
from margins_casadi.dynamics.branch import BranchEnd
from margins_casadi.dynamics.model import Model
from margins_casadi.dynamics.slack import Slack, StateLimits
from margins_casadi.dynamics.steady_state import OperatingPoint
from margins_casadi.dynamics.system import System
from margins_casadi.flow.features import BLIND_SAMPLES
from margins_casadi.flow.flows import Flow
from margins_casadi.flow.integration import Integration
from margins_casadi.flow.phases import Flows
from margins_casadi.flow.record import PhaseRecord, Stopped
from margins_casadi.flow.scaling import NominalScales
from margins_casadi.flow.stepper import GRID
from margins_casadi.integrator import Integrator, settings_of
from margins_casadi.problem import Problem, require_problem
from margins_casadi.trajectory import Outcome
from margins_casadi.verdicts.audit import Audit, check_start
from margins_casadi.verdicts.loop import RecoveryTest
from margins_casadi.verdicts.run import Run
from margins_casadi.verdicts.verdict import Fold, Instability, Verdict

# Tight enough to tell apart the two sides of a margin at the default tol.
DEFAULT_RTOL = 1e-10

Built = TypeVar("Built")


class Simulator:
    """A problem with its integrators. Each Function is built when first needed, and kept.

    Nothing that is kept depends on any run but the nominal one, so a verdict depends on p alone.

    Attributes
    ----------
    nominal_rtol : float
        The tolerance of the nominal run that sets the scales.
    checked_rtol : float
        The loosest tolerance of a checked run, whose step size is bounded anyway.
    """

    nominal_rtol = 1e-6
    checked_rtol = 1e-7

    def __init__(self, model: Model, settings: Integrator) -> None:
        self.model, self.settings, self.problem = model, settings, model.problem
        self.rtol = settings.rtol or DEFAULT_RTOL
        self.slack = None if model.slack is None else Slack(model.slack, GRID + 1)
        self.periods = Periods(model.after, model.in_events)
        # The system of each phase, and then the one after the disturbance.
        self.systems = [*model.phases, model.after]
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

    @cached_property
    def flows(self) -> Flows:
        """The flow of each of the `systems`."""
        return Flows(self.model, self.settings)

    @cached_property
    def target(self) -> Target:
        """What a run at the nominal value must return to."""
        return OperatingEquilibrium(self.model, self.model.nominal)

    @cached_property
    def _audits(self) -> dict[Flow, Audit]:
        return {
            it: Audit(self.model, it.system, is_hybrid=it.is_hybrid) for it in self.flows.phases
        }

    def notes(self, run: Run) -> list[str]:
        """Return what could not be checked in a run."""
        found = [
            f"the function {name!r} depends on time and its graph cannot be seen, so it was only "
            f"sampled: a pulse shorter than 1/{BLIND_SAMPLES} of a phase or horizon may be missed"
            for name in sorted({name for it in self.flows.phases for name in it.opaque_in_time})
        ]
        if not run.is_enclosed:
            found.append(
                "the enclosures of the equations stayed too wide to exclude every narrow feature "
                "or brief crossing"
            )
        return found

    @cached_property
    def nominal_run(self) -> Run:
        """A loose run at the nominal value."""
        return self.run(self.model.nominal.p, self.nominal_rtol, self.flows.first_scales)

    @cached_property
    def nominal_scales(self) -> NominalScales:
        """The scales of the nominal run, with which every other run starts."""
        run = self.nominal_run
        if not run.has_motion or not (run.recovered or run.lost):
            return self.flows.first_scales
        return self.flows.scales_of(run.phases, run.rtol, recovered=run.recovered)

    def start(
        self, point: OperatingPoint, state: Array, rtol: float, time: float | None = None
    ) -> Integration:
        """Return the motion after the disturbance from any state; see `Flow.start`."""
        return self.flows.start(-1, point, state, rtol, self.nominal_scales, time=time)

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
        records, test = list[PhaseRecord](), None
        rtol = min(rtol, self.checked_rtol) if checked else rtol
        with np.errstate(all="ignore"):
            point: OperatingPoint | BranchEnd = BranchEnd(self.model.nominal.unknowns, p)
            try:
                with quiet():
                    target = self.target.at(p)
                if isinstance(target, BranchEnd):
                    point, verdict = target, _no_target(target)
                else:
                    point = target.operating
                    if (found := _without_motion(target)) is None:
                        test, scales = (
                            self._test(target, brief=brief),
                            scales or self.nominal_scales,
                        )
                        start = partial(
                            self.flows.start,
                            point=point,
                            rtol=rtol,
                            scales=scales,
                            time=0.0,
                            checked=checked,
                            resolves=resolves,
                        )
                        found = self._through_phases(point, start, test, records, least)
                    verdict = found
            except Stopped as stop:
                verdict = Verdict(stop.outcome, stop.reason)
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
        elif records and np.isfinite(verdict.time):
            reason = f"{verdict.reason} of phase {len(records)} of the disturbance"
            verdict = replace(verdict, reason=reason)
        limits = test.limit_monitor if test else None
        is_enclosed = all(it.is_enclosed for it in records) and (not limits or limits.is_enclosed)
        approach = limits.approach if limits else None
        return Run(
            p,
            rtol,
            verdict,
            point,
            t,
            states,
            tuple(records),
            approach,
            brief,
            checked,
            is_enclosed,
        )

    def run_aside(self, p: Array, rtol: float, **how: Any) -> Run:
        """Simulate for a derivative or a diagnosis, on the `account` of any search."""
        with self.account():
            return self.run(p, rtol, **how)

    def _audited(self, point: OperatingPoint, records: list[PhaseRecord]) -> Verdict | None:
        try:
            check_start(self.model, point)
            for flow, record in zip(self.flows.phases, records, strict=False):
                self._audits[flow].check(record, point.q)
        except Stopped as stop:
            return Verdict(stop.outcome, stop.reason)
        return None

    def _through_phases(
        self,
        point: OperatingPoint,
        start: Callable[..., Integration],
        test: RecoveryTest,
        records: list[PhaseRecord],
        least: float,
    ) -> Verdict:
        """Integrate one phase after another, adding to `records`, until the run is decided."""
        state, previous, integration = point.start, None, None
        if self.problem.events and self.model.phases and self.model.nz:
            # An event that reads z may be set off by the start of the disturbance.
            undisturbed = self.model.opening.consistent(state, point.q)
            if undisturbed is not None:
                integration = start(-1, state=undisturbed)
        for phase, system in enumerate(self.systems):
            opening = self.model.opening if phase == len(self.model.phases) else system
            state = self._switch(previous, opening, state, point)
            integration = start(phase, state=state, earlier=integration)
            records.append(integration.record)
            if verdict := test.through(phase, integration, least):
                break
            state, previous = integration.record.end, system
        assert verdict is not None
        return verdict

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
            raise Stopped(Outcome.SOLVER_FAILURE, reason)
        return solved

    def _test(self, target: Target, *, brief: bool = False) -> RecoveryTest:
        limits = StateLimits(self.model, self.slack, target.operating.q)
        return RecoveryTest(self.model, target, limits, self.periods, brief=brief)

    def outcome_from(self, point: OperatingPoint, state: Array, rtol: float) -> Outcome:
        """Return whether the motion after the disturbance recovers from any state."""
        with self.account():
            target = self.target.at(point.p)
            assert not isinstance(target, BranchEnd)
            test, integration = self._test(target, brief=True), self.start(point, state, rtol)
            verdict = test.through(len(self.model.phases), integration)
        return verdict.outcome if verdict else Outcome.UNDECIDED


def _no_target(end: BranchEnd) -> Verdict:
    if end.normal is None:
        return Verdict(Outcome.SOLVER_FAILURE, "the equilibrium could not be followed this far")
    reason = "the equilibrium has vanished in a fold"
    return Verdict(Outcome.LOST, reason, Fold(gradient=end.normal))


def _without_motion(target: Target) -> Verdict | None:
    """Return the verdict of a run that needs no integration, or cannot have any."""
    point = target.operating
    if not np.isfinite(point.start).all() or not np.isfinite(point.times[:-1]).all():
        return Verdict(Outcome.SOLVER_FAILURE, "the initial state or a duration is not finite")
    if not (point.times >= 0).all():
        reason = "a duration or the horizon is negative; keep it positive with bounds="
        return Verdict(Outcome.SOLVER_FAILURE, reason)
    if target.stability == "unstable":
        return Verdict(Outcome.LOST, "the equilibrium is unstable", Instability(target=target))
    if target.stability == "marginal":
        return Verdict(Outcome.UNDECIDED, "the equilibrium is marginally stable")
    return None
