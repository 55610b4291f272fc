"""The public `optimize_design`: it checks its arguments, runs the SQP, and builds the answer."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from margins_casadi import _checks as check
from margins_casadi import _storage
from margins_casadi._interrupts import interruptible
from margins_casadi.boundary.budget import Limits
from margins_casadi.boundary.failure import SearchError
from margins_casadi.boundary.progress import Reporter
from margins_casadi.design.disturbance import Disturbance
from margins_casadi.design.margins import Evaluation, Margins, is_lost
from margins_casadi.design.model import Settings
from margins_casadi.design.qp import Solver
from margins_casadi.design.sqp import DesignSQP
from margins_casadi.design.statement import Statement
from margins_casadi.designs import Design, DesignIteration, named
from margins_casadi.methods import backends
from margins_casadi.methods.searches import complete_options, search_for
from margins_casadi.problem import Problem
from margins_casadi.results import MarginError, Status


def optimize_design(
    problems: Problem | Mapping[Any, Problem],
    variables: str | Sequence[str],
    *,
    bounds: Any = None,
    cost: Callable[[Any], Any] | None = None,
    at_least: float | None = None,
    constraints: Callable[[Any], Any] | None = None,
    jobs: int = 1,
    progress: bool | Callable[[DesignIteration], object] | None = None,
    error_on_fail: bool = True,
    **search_options: Any,
) -> Design:
    r"""Choose nominal values that maximise the least margin, or that are cheapest for a margin.

    With the variables :math:`v`, and the margin :math:`m_k` of each disturbance, it solves one of

    .. math::

        \max_v \min_k m_k(v)
        \qquad \text{or} \qquad
        \min_v \mathrm{cost}(v) \quad \text{with every} \quad m_k(v) \ge m_\text{least}

    Each local closest point of each disturbance is a constraint of its own, so a design where
    several tie converges. Every accepted iterate recovers from every disturbance. The answer is
    checked by a search from the default starts, and the design goes on if that finds a nearer
    boundary. It is a local optimum.

    Parameters
    ----------
    problems : Problem or mapping of names to Problem
        One system under each of its disturbances. The first one's nominal value is the start.
    variables : str or sequence of str
        The parameters whose nominal values are chosen, as names or shell patterns. They need not
        be among those that ``vary`` lets move.
    bounds : (lower, upper) or mapping of names to (lower, upper), optional
        Limits of the variables, besides the problems' own. They do not limit the margins.
    cost : callable, optional
        Takes the variables as one CasADi vector, and returns what is to be minimised.
    at_least : float, optional
        The margin that every disturbance must keep. It goes with `cost`, and without the two the
        least margin is maximised. The start need not have it.
    constraints : callable, optional
        Takes the same vector, and returns expressions that must be at most 0. The start need not
        meet them.
    jobs : int, default 1
        The number of worker processes, or -1 for one a core. They divide the disturbances.
    progress : bool or callable, optional
        True shows a bar. A function is called with each entry of the design's ``history``.
    error_on_fail : bool, default True
        Raise if the design does not converge, instead of returning it.
    **search_options
        The keywords of `safety_margin`, or, if ``direction`` is one, of `boundary_point`.
        ``max_simulations`` and ``time_limit`` hold for the whole design. ``tol``,
        ``max_iterations`` and a plugin in ``qp`` serve it as well as its searches, and ``starts``
        are those of the first search alone.

    Returns
    -------
    Design

    Raises
    ------
    MarginError
        If the start does not recover, `at_least` or the constraints cannot be met, or the design
        does not converge for another reason. Its ``result`` is the `Design` so far.
    ValueError
        If an argument is malformed, or a name is unknown.
    """
    statement = Statement(problems, variables, bounds, cost, at_least, constraints)
    search = search_for(search_options)
    # A search along a ray solves no QP, but the design does.
    own = ("qp", "qp_options") if "direction" in search_options else ()
    chosen = {name: search_options.pop(name, None) for name in own}
    options = complete_options(search, search_options)
    design = _Designer(statement, options, chosen or options, check.jobs(jobs), progress).design()
    if error_on_fail and not design.converged:
        raise MarginError(design)
    return design


class _Designer:
    """One call of `optimize_design`. `chosen` holds its ``qp`` and ``qp_options``."""

    def __init__(
        self,
        statement: Statement,
        options: Mapping[str, Any],
        chosen: Mapping[str, Any],
        jobs: int,
        progress: Any,
    ) -> None:
        self._statement, self._reporter = statement, Reporter(progress)
        self._tell = progress if callable(progress) else None
        self._limits = limits = Limits(*(options[item.name] for item in fields(Limits)))
        self._notes, self._history = list(statement.notes), list[DesignIteration]()
        disturbances = {
            key: Disturbance(problem, statement.names, options)
            for key, problem in statement.problems.items()
        }
        self._margins = Margins(disturbances, limits, jobs, self._reporter)
        plugin = self._plugin(chosen["qp"], chosen["qp_options"])
        solver = Solver(plugin, chosen["qp_options"] or {}, self._margins.add)
        self._sqp_settings = Settings(statement=statement, solver=solver, tol=limits.tol)
        self._settings = next(iter(disturbances.values())).settings | {
            "qp": plugin,
            "qp_options": chosen["qp_options"],
            "bounds": [statement.lower, statement.upper],
            "at_least": statement.at_least,
            "problems": _storage.plain(list(disturbances), str),
        }

    def _plugin(self, qp: Any, options: Any) -> str:
        """Return the plugin for the design's QPs. With many rows, they suit no other back end."""
        backends.backend(qp, options, 1, bounded=True)
        if isinstance(qp, str) and qp != backends.ClosedForm.name:
            return qp
        if qp is not None:
            self._notes.append("qpOASES solved the design's own QPs, which have several rows")
        return backends.ColdQpoases.name

    def design(self) -> Design:
        """Run the SQP, and turn each way in which it can end into a design."""
        start = sqp = None
        status, message, ending = Status.CONVERGED, "", "stopped"
        try:
            try:
                with interruptible():
                    self._reporter.stage("searching at the start")
                    start = self._margins.at(self._statement.start, "asked")
                    self._require_start(start)
                    self._record(start)
                    sqp = DesignSQP(self._sqp_settings, self._margins, start, self._record)
                    sqp.run(self._limits.max_iterations)
            except SearchError as error:
                status, message = error.status, error.message
            ending = status
        finally:
            self._reporter.close(str(ending))
        self._notes += sqp.notes if sqp else []
        return self._answer(status, message, sqp.here if sqp else start)

    @staticmethod
    def _require_start(start: Evaluation) -> None:
        if (failure := start.failure) is None:
            return
        if any(map(is_lost, start.results.values())):
            context = "a design must start where every disturbance is survived, but"
        else:
            context = "the search at the design's start failed:"
        raise SearchError(failure.status, f"{context} {failure.message}")

    def _record(self, iterate: Evaluation) -> None:
        """Add an iterate to the history, in place of an earlier search of the same values."""
        entry = DesignIteration(
            values=named(iterate.values, self._statement.names),
            margin=iterate.margin,
            cost=self._statement.cost_at(iterate.values),
            simulations=self._margins.counts.simulations,
        )
        if self._history and np.array_equal(self._history[-1].values, entry.values):
            self._history.pop()
        self._history.append(entry)
        self._reporter.stage(f"design {len(self._history)}, margin {entry.margin:.6g}")
        if self._tell is not None:
            self._tell(entry)

    def _answer(self, status: Status, message: str, last: Evaluation | None) -> Design:
        # Local searches are not shown, since their margins may be too large.
        is_shown = last is not None and (last.is_full or last.failure is not None)
        results: dict[Hashable, Any] = last.results if last and is_shown else {}
        notes = [*self._notes, *(note for result in results.values() for note in result.notes)]
        if rescued := self._sqp_settings.solver.rescued:
            plugin = self._settings["qp"]
            notes.append(f"qpOASES solved {rescued} of the design's QPs, which {plugin} got wrong")
        values = self._history[-1].values if self._history else None
        return Design(
            status=status,
            message=message,
            nominal=self._statement.start,
            names=self._statement.names,
            values=values,
            margin=last.margin if last and status is Status.CONVERGED else np.nan,
            cost=self._history[-1].cost if self._history else np.nan,
            results=results,
            history=tuple(self._history),
            counts=self._margins.counts,
            timings=self._margins.timings,
            notes=tuple(dict.fromkeys(notes)),
            settings=_storage.plain(self._settings),
            versions=dict(_storage.versions()),
        )
