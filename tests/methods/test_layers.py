"""A method sees the oracle and the norm, and nothing behind them."""

import ast
from pathlib import Path

import pytest
from systems import threshold

import margins_casadi as mc

PACKAGE = Path(mc.__file__).parent
BEHIND = {"runs", "evaluator", "_evaluator", "simulator", "model", "Evaluator", "Simulator"}
LOWER = {"dynamics", "flow", "attractors", "sensitivity"}


def names_in(path):
    """Every attribute that a file reads, and every part of what it imports."""
    found = set()
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Attribute):
            found.add(node.attr)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            for dotted in (getattr(node, "module", None) or "", *(it.name for it in node.names)):
                found.update(dotted.split("."))
    return found


@pytest.mark.parametrize("path", sorted(PACKAGE.glob("methods/*.py")), ids=lambda it: it.stem)
def test_no_method_reaches_behind_the_oracle(path):
    # A call builds the oracle, so it holds the evaluator.
    allowed = BEHIND - {"runs", "model"} if path.stem == "call" else set()
    assert not names_in(path) & (BEHIND | LOWER) - allowed


def test_only_the_norm_reads_the_metric():
    paths = [*PACKAGE.glob("methods/*.py"), *PACKAGE.glob("boundary/*.py")]
    readers = {it.stem for it in paths if names_in(it) & {"metric", "matrix", "_factor"}}
    assert readers == {"norm", "oracle"}  # which hands it to a user's method


@pytest.mark.parametrize("kind", [mc.Safeguarded, mc.Paper])
def test_our_methods_are_run_by_their_search(kind, monkeypatch):
    returned, search = [], kind.search
    monkeypatch.setattr(kind, "search", lambda *a: returned.append(search(*a)) or returned[-1])
    result = mc.safety_margin(threshold(lambda p: p, [0.9]), method=kind(), tol=1e-2)
    assert [it.tolist() for it in returned] == [result.point.tolist()]
    assert result.margin == pytest.approx(0.1, rel=1e-2)


def test_a_value_that_a_subclass_changes_is_checked_anew():
    class Mirrored(mc.Safeguarded):
        def search(self, oracle):
            return -super().search(oracle)

    problem = threshold(lambda p: p**2, [0.1])
    result = mc.safety_margin(problem, method=Mirrored(starts=1), tol=1e-2, error_on_fail=False)
    assert result.status == "not_closest"
    assert result.point == pytest.approx([-1], rel=2e-2)
