"""The default search on problems that defeat sampling, rewrites and loose runs."""

from __future__ import annotations

import time

import numpy as np

import margins_casadi as mc
from studies.helpers import common
from studies.helpers.hard_inputs import HARD


def run(out: common.Output) -> None:
    """Run the study. The error of a search that fails is that of its upper bound, `outside`."""
    rows = []
    for name in list(HARD)[: 1 if out.quick else None]:
        case, start = HARD[name](), time.process_time()
        result = mc.safety_margin(case.problem, **case.keywords, error_on_fail=False)
        found = result.margin
        if not result.converged and result.outside is not None:
            found = float(np.linalg.norm(result.outside - result.nominal))
        rows.append(
            {"problem": name, "status": str(result.status), "reference": case.margin}
            | {"relative error": f"{found / case.margin - 1:.0e}"}
            | {"simulations": result.counts.simulations}
            | {"seconds": round(time.process_time() - start, 1)}
        )
    out.table("hard", rows)


if __name__ == "__main__":
    common.main(run, __doc__)
