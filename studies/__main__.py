"""Run every study. With ``--out docs/studies`` this regenerates the docs' figures and tables."""

from __future__ import annotations

import importlib
import re
from pathlib import Path

from studies.helpers import common

STUDIES = (
    *("paper_figures", "theorems", "qp_backends", "references", "methods", "reliability"),
    *("ieee39", "paper_g", "paper_sqp", "npcc", "switches", "dispatch", "gains", "benchmark"),
    *("andes_runs", "andes_times", "limiters", "hard", "gallery"),
)


def refresh(folder: Path) -> None:
    """Replace each table marked ``<!-- table: NAME -->`` in the pages beside the folder."""

    def current(match: re.Match[str]) -> str:
        table = folder / f"{match[2]}.md"
        return match[1] + table.read_text(encoding="utf-8") if table.exists() else match[0]

    for page in folder.parent.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        changed = re.sub(r"(<!-- table: (\w+) -->\n)(?:\|.*\n)*", current, text)
        if changed != text:
            page.write_text(changed, encoding="utf-8")


def main() -> None:
    """Run the studies that the command line names."""
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES, metavar="NAME")
    arguments = parser.parse_args()
    for name in arguments.only:
        importlib.import_module(f"studies.{name}").run(
            common.Output(arguments.out, arguments.quick)
        )
    if not arguments.quick:
        refresh(arguments.out.resolve())


if __name__ == "__main__":
    main()
