"""Does the QP back end matter? Both SQPs with each, on ten machines and on 39 buses.

The paper's QPs have the metric as their Hessian, and the safeguarded method's have a dense BFGS
estimate. In the bounded runs a box holds many of the parameters.
"""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import margins_casadi as mc
from margins_casadi.methods.backends import backend
from studies.helpers import common
from studies.ieee39 import TOL

_PLUGINS = ("qpoases", "osqp", "proxqp", "highs", "daqp", "piqp", "qrqp")
BACK_ENDS = ("closed_form", *filter(ca.has_conic, _PLUGINS))
METHODS: dict[str, common.Row] = {"paper": {"method": "paper"}, "safeguarded": {"starts": 1}}
# All but _LEFT_FREE leading parameters are bounded to _ALLOWED of their change, which counts as
# at least _LEAST of the greatest.
_LEFT_FREE, _ALLOWED, _LEAST = 5, 0.5, 1e-3
# The paper's SQP takes minutes on 39 buses, so each back end gets only the QPs of so many
# iterations.
_FIRST_ITERATIONS = 3
# Each QP is timed by the least of so many solves.
_REPEATS = 3


class Recorder:
    """A back end that keeps each QP, with qpOASES' solution."""

    def __init__(self, size: int) -> None:
        self._backend, self.solved = backend("qpoases", None, size), list[tuple[mc.QP, Any]]()

    def solve(self, qp: mc.QP) -> Any:
        """Return the minimiser."""
        self.solved.append((qp, self._backend.solve(qp)))
        return self.solved[-1][1]


def boxed(problem: mc.Problem) -> mc.Problem:
    """Return the problem with bounds that hold back most of its parameters."""
    free = mc.safety_margin(problem, starts=1, tol=TOL)
    assert free.point is not None
    change = np.abs(free.point - problem.nominal)
    half = _ALLOWED * np.maximum(change, _LEAST * change.max())
    half[np.argsort(-change)[:_LEFT_FREE]] = np.inf
    lower, upper = problem.bounds or (-np.inf, np.inf)
    box = np.maximum(problem.nominal - half, lower), np.minimum(problem.nominal + half, upper)
    return problem.replace(bounds=box)


def replayed(name: str, solved: list[tuple[mc.QP, Any]]) -> common.Row:
    """Solve a search's QPs in their order, with a new instance of a back end each time round."""
    seconds, difference = np.full(len(solved), np.inf), 0.0
    for _ in range(_REPEATS):
        solver = backend(name, None, solved[0][0].row.size)
        for k, (qp, expected) in enumerate(solved):
            started = time.perf_counter()
            x = solver.solve(qp)
            seconds[k] = min(seconds[k], time.perf_counter() - started)
            difference = max(difference, np.abs(x - expected).max())
    return {"ms for a QP": 1e3 * seconds.mean(), "QP difference": difference}


def compare(
    problem: mc.Problem, method: str, back_ends: tuple[str, ...], *, in_full: bool
) -> list[common.Row]:
    """Give each back end the QPs of one search, and, if it is to be `in_full`, the search too."""
    search = partial(mc.safety_margin, problem, tol=TOL, error_on_fail=False, **METHODS[method])
    recorder = Recorder(len(problem.names))
    first = search(qp=recorder, max_iterations=100 if in_full else _FIRST_ITERATIONS)
    qp, x = recorder.solved[-1]
    active = int((np.isclose(x, qp.lower) | np.isclose(x, qp.upper)).sum())
    rows = []
    for name in back_ends:
        row: common.Row = {
            "parameters": len(problem.names),
            "method": method,
            "active bounds": active,
        }
        row |= {"back end": name} | replayed(name, recorder.solved)
        row["% of the search"] = (
            0.1 * row["ms for a QP"] * len(recorder.solved) / first.timings.total
        )
        if in_full:
            result = search(qp=name)
            row |= {"status": str(result.status), "margin": result.margin}
            row |= {"iterations": len(result.history) - 1, "simulations": result.counts.simulations}
        rows.append(row)
    return rows


def run(out: common.Output) -> None:
    """Run the study."""
    groups, back_ends = [], ("closed_form", "osqp") if out.quick else BACK_ENDS
    for model in ["ten_machines"] if out.quick else ["ten_machines", "ieee39"]:
        free = mc.load_model(model)
        # The paper's formula has no bounds.
        for problem, names in ((free, back_ends), (boxed(free), back_ends[1:])):
            for method in METHODS:
                in_full = (model, method) != ("ieee39", "paper")
                groups.append(compare(problem, method, names, in_full=in_full))
    out.table("qp_backends", [row for group in groups for row in group], show=False)
    out.table("qp_backends_summary", [_summary(group) for group in groups])

    figure, (left, right) = common.panels(2, height=3.5)
    for k, group in enumerate(groups):
        size, method, active = (group[0][key] for key in ("parameters", "method", "active bounds"))
        places = [BACK_ENDS.index(row["back end"]) + 0.08 * k - 0.28 for row in group]
        look = {"color": common.line(2 * (k // 4) + k % 2)["color"], "marker": "os"[k % 2]}
        look |= {"linestyle": "", "markersize": 4} | (
            {"markerfacecolor": "white"} if active else {}
        )
        label = f"{size} parameters, {method}, {active} bounds"
        left.semilogy(places, [row["ms for a QP"] for row in group], **look, label=label)
        right.semilogy(places, [row["QP difference"] or np.nan for row in group], **look)
    for ax in (left, right):
        ax.set_xticks(range(len(BACK_ENDS)), BACK_ENDS, rotation=40, ha="right")
    left.set(title="(a) Time for a QP", ylabel="ms")
    right.set(title="(b) Against qpOASES", ylabel="greatest difference of solutions")
    figure.legend(loc="outside lower center", ncols=2, fontsize="small")
    out.figure("qp_backends", figure)


def _summary(group: list[common.Row]) -> common.Row:
    done = [row for row in group if row.get("status") == "converged"]

    def span(rows: list[common.Row], key: str, digits: int) -> str:
        if not rows:
            return ""
        low, high = (f"{pick(row[key] for row in rows):.{digits}g}" for pick in (min, max))
        return low if low == high else f"{low} to {high}"

    return {key: group[0][key] for key in ("parameters", "method", "active bounds")} | {
        "converged": f"{len(done)} of {len(group)}" if "status" in group[0] else "",
        "margin": span(done, "margin", 5),
        "iterations": span(done, "iterations", 3),
        "QP difference": f"{max(row['QP difference'] for row in group):.0e}",
        "ms for a QP": span(group, "ms for a QP", 2),
        "% of the search": span(group, "% of the search", 1),
    }


if __name__ == "__main__":
    common.main(run, __doc__)
