"""The accuracy of G and DG on the 39-bus system, against SciPy's."""

from __future__ import annotations

import numpy as np
from joblib import Parallel, delayed

import margins_casadi as mc
from studies.helpers import common, scipy_sensitivity

# SciPy follows this many seconds. DG is checked in so many parameters, by steps of that size: G
# has a kink within ten of them.
_PEAK_WITHIN, _CHECKED, _STEP = 10.0, 3, 1e-5


def accuracy(problem: mc.Problem, rtols: tuple[float, ...]) -> list[common.Row]:
    """Compare G with SciPy's at the nominal value, and DG with differences of SciPy's."""
    p = problem.nominal
    steps = _STEP * np.eye(_CHECKED, p.size)
    exact, time = scipy_sensitivity.peak(problem, p, _PEAK_WITHIN, 1e-11)
    beside = Parallel(2)(
        delayed(scipy_sensitivity.peak)(problem, at, 1.1 * time, 1e-11)
        for at in (*(p + steps), *(p - steps))
    )
    ahead, behind = np.reshape([g for g, _ in beside], (2, -1))
    slope = (ahead - behind) / (2 * _STEP)
    rows: list[common.Row] = [{"by": "SciPy, DOP853", "rtol": 1e-11, "G": f"{exact:.10f}"}]
    for rtol in rtols:
        g, dg = mc.reciprocal_sensitivity(problem, integrator=mc.Integrator(rtol=rtol))
        value, error = float(g(p)), dg(p).full().ravel()[:_CHECKED] - slope
        rows.append(
            {"by": "IDAS", "rtol": rtol, "G": f"{value:.10f}"}
            | {"error of G": f"{abs(value / exact - 1):.0e}"}
            | {"error of DG": f"{np.abs(error).max() / np.abs(slope).max():.0e}"}
        )
    return rows


def run(out: common.Output) -> None:
    """Run the study. The quick one has ten machines instead."""
    problem = mc.load_model("ten_machines" if out.quick else "ieee39")
    rtols = (1e-6,) if out.quick else (1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
    out.table("paper_g", accuracy(problem, rtols))


if __name__ == "__main__":
    common.main(run, __doc__)
