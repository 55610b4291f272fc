"""The command line, the style and the files of every study."""

from __future__ import annotations

import argparse
import csv
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

import margins_casadi as mc
from margins_casadi.plot.style import BLUE, GREEN, PURPLE, VERMILION, line, text

__all__ = ["BLUE", "GREEN", "PURPLE", "VERMILION", "line", "text"]

Row = dict[str, Any]
_STYLE: Any = {"font.size": 9, "axes.titlesize": 9, "pdf.fonttype": 42, "savefig.dpi": 170}


@dataclass(frozen=True)
class Output:
    """A study's folder. `quick` asks for a small version, as the tests do."""

    folder: Path
    quick: bool = False

    def table(self, name: str, rows: Sequence[Row], *, show: bool = True) -> None:
        """Write rows as NAME.csv and, if they are to `show`, print them."""
        self.folder.mkdir(parents=True, exist_ok=True)
        header = list(dict.fromkeys(key for row in rows for key in row))
        with (self.folder / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerows([header, *([_text(row.get(k), 10) for k in header] for row in rows)])
        if show:
            cells = [header, ["---"] * len(header)]
            cells += [[_text(row.get(key), 4) for key in header] for row in rows]
            page = "".join(f"| {' | '.join(row)} |\n" for row in cells)
            (self.folder / f"{name}.md").write_text(page, encoding="utf-8")
            print(f"\n{name}\n{page}", end="", flush=True)

    def figure(self, name: str, figure: Figure) -> None:
        """Write NAME.png and NAME.pdf."""
        self.folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / f"{name}.png")
        figure.savefig(self.folder / f"{name}.pdf", metadata={"CreationDate": None})


def _text(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{digits}g}"
    return "" if value is None else str(value)


def panels(columns: int, rows: int = 1, height: float = 3.0) -> tuple[Figure, list[Any]]:
    """Return a figure as wide as a page, and its axes."""
    mpl.rcParams.update(_STYLE)
    figure = Figure(figsize=(7.2, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def grade(margin: float, exact: float, tol: float = 1e-4) -> str:
    """Say whether a margin, NaN if the search failed, is right."""
    if math.isnan(margin):
        return "failed openly"
    return "right" if abs(margin / exact - 1) <= tol else "wrong"


def drawn(ax: Any) -> list[Row]:
    """Return the points of every line on some axes, numbered in the order of drawing."""
    lines = enumerate(ax.get_lines())
    return [
        {"line": k, "x": float(x), "y": float(y)} for k, it in lines for x, y in it.get_xydata()
    ]


def history_rows(results: dict[str, mc.Result]) -> list[Row]:
    """Return every iterate of several results."""
    fields = ("distance", "G", "step", "halvings", "simulations")
    return [
        {"search": name, "iteration": i} | {key: entry[key] for key in fields}
        for name, result in results.items()
        for i, entry in enumerate(result.history)
    ]


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return the command line of a study."""
    found = argparse.ArgumentParser(description=description)
    found.add_argument("--out", type=Path, default=Path("out"), metavar="DIR", help="default: out")
    found.add_argument("--quick", action="store_true", help="run a small version")
    return found


def main(run: Callable[[Output], object], description: str | None) -> None:
    """Run a study as a script."""
    arguments = parser(description).parse_args()
    run(Output(arguments.out, arguments.quick))
