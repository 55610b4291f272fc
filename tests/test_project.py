"""The docs' code and links, and the direction of the imports."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import margins_casadi as mc
from margins_casadi.cli.wording import _CURES

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    "numerics",
    "dynamics",
    "flow",
    "attractors",
    "verdicts",
    "sensitivity",
    "boundary",
    "methods",
]
LAYERS = {name: k for k, name in enumerate(LAYERS, 1)}
LAYERS |= {"search": 9, "power": 9, "design": 9, "plot": 10, "batch": 10, "cli": 11, "__main__": 12}
CORE = [
    path
    for path in ROOT.glob("margins_casadi/**/*.py")
    if not {"power", "plot", "cli"} & set(path.relative_to(ROOT).parts)
]


def run_code(page):
    namespace = {"__name__": "__main__"}
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    for block in blocks:
        exec(compile(block, page.name, "exec", dont_inherit=True), namespace)
    return blocks


def test_the_readme_prints_what_it_says(capsys):
    (block,) = run_code(ROOT / "README.md")
    assert capsys.readouterr().out.strip() == block.rsplit("# ", 1)[1].strip()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "getting-started",
        "models",
        "back-ends",
        "files",
        "power",
        "own-method",
        "time-and-events",
        "checks",
    ],
)
def test_the_docs_code_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_code(ROOT / "docs" / f"{name}.md")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["design", "tutorial"])
def test_a_page_prints_what_it_says(name, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "".join(run_code(ROOT / "docs" / f"{name}.md"))
    assert capsys.readouterr().out.splitlines() == re.findall(r"  # (.*)", code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_public_name_and_status_is_documented():
    interface, statuses = ((ROOT / "docs" / n).read_text() for n in ("interface.md", "status.md"))
    assert all(f"`{name}" in interface and getattr(mc, name).__doc__ for name in mc.__all__)
    for module, page in ((mc, "api.md"), (mc.power, "api-power.md")):
        assert set(module.__all__) <= set(
            re.findall(r":: (\w+)", (ROOT / "docs" / page).read_text())
        )
    assert all(f"| `{status}` |" in statuses for status in mc.Status)


def test_every_cure_that_the_command_rewords_is_in_some_message():
    def text(node):
        if isinstance(node, ast.JoinedStr):
            return "".join(map(text, node.values))
        return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else "?"

    trees = [ast.parse(path.read_bytes()) for path in CORE]
    messages = "\n".join(text(node) for tree in trees for node in ast.walk(tree))
    assert [pattern for pattern in _CURES if not re.search(pattern, messages)] == []


def test_imports_point_one_way():
    for path in (ROOT / "margins_casadi").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[1] == "__init__":
            continue
        for node in ast.walk(ast.parse(path.read_bytes())):
            if not isinstance(node, ast.ImportFrom):
                continue
            module = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
            for alias in node.names if module.startswith("margins_casadi") else ():
                used = f"{module}.{alias.name}".split(".")[1]
                assert used == parts[1] or LAYERS.get(used, 0) < LAYERS.get(parts[1], 1), path
                assert parts[1] != "power" or used in ("power", *mc.__all__), path
