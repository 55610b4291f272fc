"""The speed and memory targets, each measured as a ratio within this run.

Times are CPU seconds, from building the problem to the answer; only those of two jobs are by the
clock. A *plain* run is one bare call of CasADi's integrator, as in `studies.helpers.plain`.
"""

from __future__ import annotations

import csv
import multiprocessing
import os
import platform
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import margins_casadi as mc
from margins_casadi import power
from margins_casadi.loading import details
from studies import paper_sqp
from studies.helpers import andes_peer, bisection_search, common, grids, plain
from studies.helpers.plain import cpu
from studies.ieee39 import TOL

Rows = Iterator[common.Row]
Build = Callable[[], mc.Problem]

# Clearing times are found to this many seconds, from a fault that lasts that many.
_WIDTH, _BRIEF = 1e-4, 0.01
# Our bisection tries these tolerances, and ANDES these steps, until the answer is good enough.
_RTOLS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_STEPS_PER_SECOND = (10, 15, 20, 30, 45, 60, 90, 120, 180, 240, 360, 480)
_ANDES_ERROR = 0.01


def row(work: str, measured: float, detail: str, **target: float) -> common.Row:
    """Return one line of the table. The target is `at_most` or `at_least`, if there is one."""
    line = {"work": work, "target": "", "measured": float(f"{measured:.3g}"), "verdict": ""}
    for sense, value in target.items():
        is_met = measured <= value if sense == "at_most" else measured >= value
        line["target"] = f"{sense.replace('_', ' ')} {value:g}"
        line["verdict"] = "met" if is_met else "MISSED"
    return line | {"detail": detail}


def margin(build: Build, **options: Any) -> tuple[float, mc.Result]:
    """Return the CPU seconds that it takes to build a problem and find its margin, and that."""
    return cpu(lambda: mc.safety_margin(build(), **options))


def sensitivities(name: str, build: Build) -> Rows:
    """Evaluate G and DG at the nominal value, each on a new problem."""

    def evaluate(which: int) -> Any:
        problem = build()
        functions = mc.reciprocal_sensitivity(problem, integrator=mc.Integrator(rtol=1e-8))
        return functions[which](problem.nominal)

    unit = plain.forward(build())
    for which, (label, target) in enumerate({"G": 1, "DG": 3}.items()):
        seconds, _ = cpu(partial(evaluate, which))
        detail = f"{seconds:.3g} s against {unit:.3g} s, both at rtol 1e-8"
        yield row(f"{name}, {label}: plain forward runs", seconds / unit, detail, at_most=target)


def papers_sqp(name: str, build: Build, out: common.Output) -> Rows:
    """Report the paper's SQP from the folder's `paper_sqp` table, which is made if need be."""
    table, size = out.folder / "paper_sqp.csv", len(build().names)

    def read() -> list[dict[str, str]]:
        lines = table.read_text(encoding="utf-8").splitlines() if table.exists() else []
        return [it for it in csv.DictReader(lines) if it.get("parameters") == str(size)]

    if len(read()) < sum(map(len, paper_sqp.SEARCHES.values())):
        paper_sqp.run(out)
    for found in read():
        _, is_timed, where = found["search"].partition("paper, qpOASES")
        if is_timed:
            where += " from near the boundary" if found["nominal"] == "near" else ""
            work = f"{name}, the paper's SQP{where}: plain forward runs"
            detail = "{status} after {iterations} iterations, {seconds} s".format_map(found)
            detail += " (from `paper_sqp`)"
            line = row(work, float(found["plain forward runs"]), detail, at_most=100)
            yield line if found["status"] == "converged" else line | {"verdict": "MISSED"}


def paper_against_safeguarded(build: Build) -> Rows:
    """Compare the two methods, each with its defaults."""
    (theirs, paper), (ours, _) = (margin(build, method=it) for it in ("paper", "safeguarded"))
    detail = f"{theirs:.3g} s in {len(paper.history) - 1} iterations, against {ours:.3g} s"
    yield row("ten machines, the paper's SQP: default searches", theirs / ours, detail, at_most=3)


def searches(name: str, build: Build) -> Rows:
    """Measure the safeguarded method in plain simulations, of 60 s at rtol 1e-6."""
    for label, starts, target in (("one start", 1, 80), ("default starts", None, 400)):
        unit = plain.simulation(build())
        seconds, result = margin(build, tol=TOL, starts=starts)
        unit, counts = min(unit, plain.simulation(build())), result.counts
        detail = f"{seconds:.3g} s against {unit:.2g} s; {counts.simulations} runs"
        detail += f" and {counts.sensitivities} sensitivity solves"
        yield row(f"{name}, {label}: plain simulations", seconds / unit, detail, at_most=target)


def against_scipy(build: Build, budget: int) -> Rows:
    """Time SciPy's best search, at its best rtol, until it is within 1e-3 of the known margin."""
    problem, attempts, target = build(), {}, 1.001 * details("ten_machines")["margin"]
    search = partial(bisection_search.derivative_free, problem, np.ones(len(problem.names)))
    for method in ("COBYQA", "COBYLA", "Powell", "Nelder-Mead"):
        for rtol in (1e-5, 1e-6):
            found = search(method, tol=3e-4, rtol=rtol, budget=budget, target=target)
            if found.status == "reached the target":
                attempts[f"{method} at rtol {rtol:g}"], budget = found, found.simulations
    if not attempts:
        yield row("ten machines: SciPy's searches", np.nan, f"none gets there in {budget} runs")
        return
    name, best = min(attempts.items(), key=lambda it: it[1].seconds)
    for label, starts in (("one start", 1), ("default starts", None)):
        seconds, ours = margin(build, tol=TOL, starts=starts)
        detail = f"{ours.counts.simulations} runs in {seconds:.2g} s; "
        detail += f"{name}: {best.simulations} in {best.seconds:.3g} s"
        yield row(f"ten machines, {label}: SciPy's searches", seconds / best.seconds, detail)


def clearing_time(case: str, *, with_andes: bool) -> Rows:
    """Find a clearing time to 0.1 ms from the files, against two bisections of (0, 1) s."""

    def load() -> mc.Problem:
        fault = power.Fault(grids.CASES[case][2], _BRIEF)
        return power.fault_problem(grids.read(case), fault, relative=False)

    def own(rtol: float) -> float:
        simulate = partial(mc.simulate, load(), integrator=mc.Integrator(rtol=rtol))
        return andes_peer.bisect(lambda duration: simulate([duration]).recovered, _WIDTH)

    def andes(step: float) -> float:
        return andes_peer.bisect(andes_peer.Andes(case, step).recovers, _WIDTH)

    exact = own(_RTOLS[-1])
    seconds, result = cpu(lambda: mc.boundary_point(load(), tol=_WIDTH / (exact - _BRIEF)))
    ours = f"{1e3 * result.point[0]:.1f} ms in {seconds:.2g} s"
    for rtol in _RTOLS:
        theirs, found = cpu(partial(own, rtol))
        if abs(found - exact) <= _WIDTH:
            break
    detail = f"{ours}; at rtol {rtol:g}, {1e3 * found:.1f} ms in {theirs:.2g} s"
    yield row(f"{case} clearing time: our own bisections", seconds / theirs, detail, at_most=0.7)
    if not with_andes:
        return
    work = f"{case} clearing time: bisections with ANDES"
    andes_peer.Andes(case, 1.0)  # imports and generated code are no part of it
    for rate in _STEPS_PER_SECOND:
        # Two runs show whether a step is short enough, and spare a bisection that is not.
        peer = andes_peer.Andes(case, 1 / rate)
        if peer.recovers((1 - _ANDES_ERROR) * exact) > peer.recovers((1 + _ANDES_ERROR) * exact):
            theirs, found = cpu(partial(andes, 1 / rate))
            if abs(found / exact - 1) <= _ANDES_ERROR:
                detail = f"{ours}; at a step of 1/{rate} s, {1e3 * found:.1f} ms in {theirs:.3g} s"
                yield row(work, seconds / theirs, detail, at_most=0.1)
                return
    yield row(work, np.nan, f"{ours}; ANDES is not within {_ANDES_ERROR:.0%} at any step")


def _measure(build: Build, tol: float) -> tuple[float, float, float]:
    def megabytes() -> float:
        # Linux's ru_maxrss starts at the parent's size.
        status = Path("/proc/self/status")
        if status.exists():
            return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
        if sys.platform == "win32":  # it has neither, and memory is left unmeasured
            return np.nan
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

    start, (seconds, _) = megabytes(), margin(build, tol=tol, starts=1)
    return seconds, megabytes() - start, megabytes()


def alone(build: Build, tol: float = 1e-5) -> tuple[float, float, float]:
    """Search in a new process: seconds, and peak megabytes above start-up and in all."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, build, tol).result()


def scaling(machines: int) -> Rows:
    """Grow the ring's parameters tenfold, and then its states."""
    sizes = (machines, 10), (machines, 100), (10 * machines, 10)
    base, wide, long = (alone(partial(grids.ring, *size)) for size in sizes)
    states = f"ring, {2 * machines} to {20 * machines} states"
    for work, other, target in (("ring, 10 to 100 parameters", wide, 2), (states, long, 15)):
        detail = f"{base[0]:.2g} s to {other[0]:.2g} s"
        yield row(f"{work}: times the time", other[0] / base[0], detail, at_most=target)
    detail = f"{base[1]:.0f} MB to {long[1]:.0f} MB above start-up"
    yield row(f"{states}: times the memory", long[1] / base[1], detail, at_most=10)


def memory() -> Rows:
    """Measure the peak memory of NPCC's margin."""
    seconds, _, peak = alone(grids.npcc, TOL)
    detail = f"one start, {seconds:.3g} s"
    yield row("NPCC, 86 parameters: peak memory in MB", peak, detail, at_most=1000)


def two_jobs(count: int) -> Rows:
    """Screen WECC's first buses. The workers' start is included."""
    grid = grids.read("WECC")
    faults = {
        bus: power.fault_problem(grid, power.Fault(bus, _BRIEF)) for bus in grid.buses[:count]
    }
    screen = partial(mc.sweep, faults, direction=1, tol=1e-4, progress=False)
    seconds = []
    for jobs in (1, 2):
        started, _ = time.perf_counter(), screen(jobs=jobs)
        seconds.append(time.perf_counter() - started)
    detail = f"{seconds[0]:.0f} s and {seconds[1]:.0f} s by the clock"
    yield row(
        f"{count} WECC faults: two jobs' speed", seconds[0] / seconds[1], detail, at_least=1.6
    )


def run(out: common.Output) -> None:
    """Run the study. The quick one has ten machines in place of 39 buses."""
    ten, name = partial(mc.load_model, "ten_machines"), "ten machines" if out.quick else "39 buses"
    large = ten if out.quick else partial(mc.load_model, "ieee39")
    versions = mc.safety_margin(mc.load_model("smib"), tol=0.1).versions
    machine = {"machine": f"{platform.system()} {platform.machine()}", "cores": os.cpu_count()}
    out.table("benchmark_machine", [machine | dict(versions)])

    parts = [sensitivities(name, large), papers_sqp(name, large, out)]
    parts += [paper_against_safeguarded(ten), searches(name, large)]
    if out.quick:
        parts += [clearing_time("Kundur", with_andes=False), scaling(5)]
    else:
        parts += [clearing_time(case, with_andes=True) for case in grids.CASES]
        parts += [against_scipy(ten, 5000), scaling(100), memory(), two_jobs(32)]
    rows: list[common.Row] = []
    for part in parts:
        for line in part:
            rows.append(line)
            out.table("benchmark", rows, show=False)
    out.table("benchmark", rows)


if __name__ == "__main__":
    common.main(run, __doc__)
