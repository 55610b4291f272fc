"""What a report says of a result, a curve or a design."""

from __future__ import annotations

import math
from typing import Any

from margins_casadi._layout import Block, Table
from margins_casadi.slicing import varied_in

# A table longer than this is cut, to fit a screen.
_MOST_ROWS = 12
# With up to this many parameters, those that do not move are listed too.
_FEW = 4
# This many changes are advised, of those that gain at least that fraction of the best gain.
_MOST_ADVISED, _WORTHWHILE = 5, 1e-3


def _footer(answer: Any) -> list[Block]:
    counts, settings = answer.counts, answer.settings
    how = [f"method {settings['method']}"] if "method" in settings else []
    how += [f"QP {settings['qp']}"] if "qp" in settings else []
    work = f"{counts.simulations} simulations, {counts.sensitivities} sensitivity solves"
    line = f"Work: {', '.join([*how, work])}, {answer.timings.total:.2f} s"
    return [line, *(f"Note: {note}" for note in answer.notes)]


def of_result(result: Any) -> list[Block]:
    """Describe a `Result`."""
    if not result.converged:
        return [f"No margin ({result.status}): {result.message}", *_footer(result)]
    on_ray = "direction" in result.settings
    title = "Distance to the boundary" if on_ray else "Safety margin"
    tol = result.settings.get("tol", 1e-5)
    digits = max(3, round(-math.log10(tol)))
    rows = [["parameter", "nominal", "boundary", "change", "share"]]
    moved = [item for item in result.shares.items() if item[1] or len(result.shares) <= _FEW]
    for name, share in moved[:_MOST_ROWS]:
        i = result.names.index(name)
        start, end = result.nominal[i], result.point[i]
        rows.append([name, f"{start:.7g}", f"{end:.7g}", f"{end - start:+.4g}", f"{share:.1%}"])
    lines: list[Block] = [f"{title}: {result.margin:.{digits}g}", "", Table(rows)]
    if rest := [share for _, share in moved[_MOST_ROWS:]]:
        lines.append(f"  and {len(rest)} more, with {sum(rest):.1%} together")
    lines += ["", *_advice(result)]
    if result.mechanism is not None:
        lines.append(f"Recovery is lost: {result.mechanism}")
    if result.alternatives:
        margins = ", ".join(f"{other.margin:.{digits}g}" for other in result.alternatives)
        lines.append(f"Other local closest points: at {margins}")
    lines += _footer(result)
    nearer = "a narrow gap could have been missed" if on_ray else "a nearer boundary may exist"
    return [*lines, f"This is a search, not a proof: {nearer}."]


def _advice(result: Any) -> list[Block]:
    """List the nominal values that gain most margin for a change of 1 %, or of 0.01 from zero."""
    if result.gradient is None:
        return []
    steps = [0.01 * (abs(value) or 1) for value in result.nominal]
    gains = abs(result.gradient) * steps
    rows = [["to gain margin", "by", "gains", "gradient"]]
    for i in sorted(range(len(gains)), key=lambda i: -gains[i])[:_MOST_ADVISED]:
        if gains[i] > _WORTHWHILE * gains.max():
            slope, step = result.gradient[i], "1 %" if result.nominal[i] else "0.01"
            change = f"{'raise' if slope > 0 else 'lower'} {result.names[i]}"
            rows.append([change, step, f"{gains[i]:.3g}", f"{slope:+.4g}"])
    return [Table(rows), ""] if rows[1:] else []


def of_curve(curve: Any) -> list[Block]:
    """Describe a `Curve`."""
    lines: list[Block] = []
    if not curve.converged:
        lines.append(f"Incomplete trace ({curve.status}): {curve.message}")
    if count := len(curve.points):
        lines += [f"Recovery boundary: {count} points; ends: {', '.join(curve.ends)}", ""]
        shown = sorted({round(i * (count - 1) / (_MOST_ROWS - 1)) for i in range(_MOST_ROWS)})
        varied = varied_in(curve)
        rows = [["point", *(curve.names[j] for j in varied)]]
        rows += [[str(i + 1), *(f"{it:.7g}" for it in curve.points[i, varied])] for i in shown]
        lines += [Table(rows, ()), ""]
    return lines + _footer(curve)


def of_design(design: Any) -> list[Block]:
    """Describe a `Design`."""
    digits = max(3, round(-math.log10(design.settings.get("tol", 1e-5))))
    if design.converged:
        cost = "" if math.isnan(design.cost) else f"cost {design.cost:.{digits + 2}g}, "
        lines: list[Block] = [f"Design: {cost}margin {design.margin:.{digits}g}", ""]
    else:
        lines = [f"No design ({design.status}): {design.message}", ""]
    if design.values is not None:
        rows = [["variable", "start", "design" if design.converged else "last", "change"]]
        for name, start, end in zip(design.names, design.nominal, design.values, strict=True):
            rows.append([name, f"{start:.7g}", f"{end:.7g}", f"{end - start:+.4g}"])
        lines += [Table(rows), ""]
    if design.results:
        rows = [["disturbance", "margin", "lost by"]]
        for name, result in design.results.items():
            margin = f"{result.margin:.{digits}g}" if result.converged else str(result.status)
            rows.append([str(name), margin, result.mechanism.kind if result.mechanism else ""])
        lines += [Table(rows, (0, 2)), ""]
    lines += _footer(design)
    if design.converged:
        lines.append(
            "This is a search, not a proof: a better design or a nearer boundary may exist."
        )
    return lines
