"""The gallery's figure of each bundled model, and the tutorial's figures."""

from __future__ import annotations

import contextlib
import io
import re
from pathlib import Path

from matplotlib.figure import Figure

import margins_casadi as mc
from margins_casadi import loading, plot
from studies.helpers import common

_TUTORIAL = Path(__file__).parent.parent / "docs" / "tutorial.md"
# A model with more parameters than this is searched from one start.
_MANY = 30


def drawn(name: str, folder: Path) -> common.Row:
    """Draw a model's margin as suits its number of parameters, and return its row."""
    problem, about = mc.load_model(name), loading.details(name)
    count = about["parameters"]
    result = mc.safety_margin(problem, tol=1e-3, starts=1 if count > _MANY else None)
    figure = Figure(figsize=(4.8, 3.3), layout="constrained")
    ax = figure.subplots()
    if count == 1:
        plot.two_sides(problem, result, ax=ax)
    elif count == 2:
        plot.region(problem, result, ax=ax)
    else:
        plot.shares(result, ax=ax)
    (folder / "gallery").mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "gallery" / f"{name}.png", dpi=100)
    lost_by = result.mechanism.kind if result.mechanism else "unidentified"
    return {
        "figure": f"![{name}](studies/gallery/{name}.png)",
        "model": f"[{name}](../models/{name}.py) ({about['field']}). {about['summary']} "
        f"States: {about['states']}. Parameters: {count}. Margin: {result.margin:.3g}. "
        f"Mechanism: `{lost_by}`.",
    }


def tutorial(folder: Path) -> None:
    """Run the tutorial's code, which saves its figures in the current folder."""
    blocks = re.findall(r"```python\n(.*?)```", _TUTORIAL.read_text(encoding="utf-8"), re.DOTALL)
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        exec("".join(blocks), {})


def run(out: common.Output) -> None:
    """Draw them all."""
    names = ["cubic", "fold", "rate_tipping"] if out.quick else list(loading.bundled())
    out.table("gallery", [drawn(name, out.folder) for name in names])
    if not out.quick:
        tutorial(out.folder)


if __name__ == "__main__":
    common.main(run, __doc__)
