"""A margin over 86 parameters of the 48-machine NPCC system, which has 333 differential states.

This is not the paper's own system, whose data is not published. The grid's files come with andes.
"""

from __future__ import annotations

import margins_casadi as mc
from studies.helpers import common, grids
from studies.ieee39 import TOL, report, summary


def run(out: common.Output) -> None:
    """Run the study."""
    problem = grids.npcc()
    results = {"one start": mc.safety_margin(problem, tol=TOL, starts=1)}
    if not out.quick:
        results["default starts"] = mc.safety_margin(problem, tol=TOL, error_on_fail=False)
    states = {"states": len(problem.state_names)}
    out.table("npcc", [states | summary(problem, *item) for item in results.items()])
    report(out, "npcc", results, {f"{label}, 86": it for label, it in results.items()})


if __name__ == "__main__":
    common.main(run, __doc__)
