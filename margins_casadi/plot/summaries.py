"""Plots of results alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from margins_casadi._checks import count
from margins_casadi.designs import Design
from margins_casadi.plot import style
from margins_casadi.plot.subject import results_of, weakest
from margins_casadi.results import Result, weakest_first


def convergence(
    results: Result | Design | Mapping[Any, Result | Design],
    *,
    reference: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the relative error of each iterate's distance, or of a design's cost or margin.

    Parameters
    ----------
    results : Result, Design, or mapping of labels to them
        A line each. Failed ones are drawn too, and labelled with their status.
    reference : float, optional
        The true value. By default each result is compared with its own last iterate.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    if isinstance(results, Design):
        results = {"design": results}
    elif isinstance(results, Result):
        results = {results.settings.get("method", "search"): results}
    if not any(result.history for result in results.values()):
        raise ValueError("there is nothing to draw: no result has any iterates")
    ax, entries = style.axes(ax), []
    for k, (label, result) in enumerate(results.items()):
        values = np.array([entry[_objective(result)] for entry in result.history])
        last = reference or values[-1:].sum()
        errors = np.abs(values - last) / (abs(last) or 1)
        look = style.line(k) | {"marker": "osD^v"[k % 5], "markersize": 4}
        (drawn,) = ax.semilogy(np.where(errors > 0, errors, np.nan), **look)
        status = "" if result.converged else f" ({result.status})"
        entries.append((drawn, style.text(label) + status))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    measures = " or ".join(dict.fromkeys(map(_objective, results.values())))
    ax.set(xlabel="iteration", ylabel=f"relative error of the {measures}")
    style.legend(ax, entries)
    return ax


def _objective(answer: Result | Design) -> str:
    """Return the field of the history that an answer has optimised."""
    if not isinstance(answer, Design):
        return "distance"
    return "margin" if np.isnan(answer.cost) else "cost"


def _bars(ax: Axes, names: list[str], lengths: list[float], colours: Any, notes: list[str]) -> None:
    bars = ax.barh(range(len(names)), lengths, color=colours)
    ax.bar_label(bars, notes, padding=3, fontsize="small")
    ax.set_yticks(range(len(names)), [style.text(name) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.margins(x=0.25)


def shares(result: Result | Design, *, most: int = 12, ax: Axes | None = None) -> Axes:
    """Draw each parameter's share of the margin, labelled with its change.

    Parameters
    ----------
    result : Result or Design
        A converged result. A design shows its weakest disturbance.
    most : int, default 12
        How many parameters get a bar of their own.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    result = weakest(result)
    change = dict(zip(result.names, style.require_converged(result) - result.nominal, strict=True))
    names, parts = list(result.shares)[: count("most", most)], list(result.shares.values())
    lengths, notes = parts[:most], [f"{change[name]:+.3g}" for name in names]
    colours = [style.BLUE if change[name] > 0 else style.ORANGE for name in names]
    if rest := parts[most:]:
        names, lengths = [*names, f"{len(rest)} others"], [*lengths, sum(rest)]
        colours, notes = [*colours, "grey"], [*notes, ""]
    ax = style.axes(ax)
    _bars(ax, names, lengths, colours, notes)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set_xlabel("share of the squared margin (labels: the change)")
    return ax


def ranking(
    results: Mapping[Any, Result] | Design, *, most: int = 25, ax: Axes | None = None
) -> Axes:
    """Draw the margins of a sweep, weakest first. A case without one shows its status.

    Parameters
    ----------
    results : mapping of names to Result, or Design
        As from `sweep`, or a design's disturbances.
    most : int, default 25
        How many cases to show.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    results = results_of(results) if isinstance(results, Design) else results
    names, ax = weakest_first(results)[: count("most", most)], style.axes(ax)
    shown = [results[name] for name in names]
    notes = [f"{it.margin:.4g}" if it.converged else str(it.status) for it in shown]
    _bars(ax, names, [it.margin if it.converged else 0.0 for it in shown], style.BLUE, notes)
    hidden = f" (the weakest {most} of {len(results)})" if len(results) > most else ""
    ax.set(xlabel=f"margin{hidden}", xlim=(0, None))
    ax.locator_params(axis="x", nbins=5)  # long names leave little room for the numbers
    return ax
