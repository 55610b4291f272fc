import csv
import importlib
import io

import pytest
from systems import SMIB_MARGIN

from studies import methods
from studies.__main__ import refresh
from studies.helpers import andes_peer, common


@pytest.fixture
def study(tmp_path):
    def run(name, *figures):
        importlib.import_module(f"studies.{name}").run(common.Output(tmp_path, quick=True))
        for figure in figures:
            assert (tmp_path / f"{figure}.png").stat().st_size > 10_000
            assert (tmp_path / f"{figure}.pdf").read_bytes().startswith(b"%PDF")
        return read

    def read(table):
        with (tmp_path / f"{table}.csv").open(encoding="utf-8") as file:
            return [
                {key: number(text) for key, text in row.items()} for row in csv.DictReader(file)
            ]

    return run


def number(text):
    try:
        return float(text)
    except ValueError:
        return text


@pytest.mark.slow
def test_ieee39(study):
    read = study("ieee39", "ieee39")
    (row,) = read("ieee39")
    assert (row["parameters"], row["two sides"]) == (86, "recovered / lost")
    assert row["iterations"] < 39
    # More parameters can only bring the boundary nearer than the clearing time alone.
    assert row["margin"] < read("ieee39_clearing_time")[0]["clearing time (s)"] / 0.15 - 1


@pytest.mark.slow
def test_dispatch(study):
    (row,) = study("dispatch", "dispatch")("dispatch")
    assert row["SciPy's time (ms)"] == pytest.approx(row["wanted (ms)"], abs=0.2)
    assert row["held by"] == "bus 7, bus 9"
    assert row["cost ($/h)"] < row["best on the grid"]
    assert row["simulations"] < row["COBYQA's"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_gains(study):
    given, designed = study("gains", "gains")("gains")
    assert designed["margin"] > 1.002 * given["margin"]
    assert given["two sides"] == designed["two sides"] == "recovered / lost"


@pytest.mark.slow
def test_paper_figures(study):
    read = study("paper_figures", "figure_1", "figure_2", "figure_3")
    (row,) = read("figure_1")
    assert row["margin"] == pytest.approx(SMIB_MARGIN, rel=2e-5)
    assert row["trace - bisection"] < 3e-4
    grid = {(row["p1"], row["p2"]): row["G"] for row in read("figure_2a")}
    assert grid[1.9, 1.3] == pytest.approx(0.130293514, rel=1e-4)
    assert max(row["x1"] for row in read("figure_3")) == pytest.approx(2.2255, abs=0.02)


@pytest.mark.slow
def test_theorems(study):
    values = {row["quantity"]: row["value"] for row in study("theorems", "theorems")("theorems")}
    assert values["least G inside"] > 0
    assert values["order of G in the distance"] == pytest.approx(1, abs=0.01)
    assert values["Newton, convex G: order in a full step"] == pytest.approx(2, abs=0.1)
    assert values["corrector, one machine: ratio of G in a halved step"] == pytest.approx(0.5, 0.01)
    assert values["order of the trace's error in the step"] == pytest.approx(2, abs=0.1)
    assert values["greatest rate of the closest point"] < 1
    assert values["jump between two faces"] > 0.7
    assert values["order of the margin's error in epsilon"] == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_qp_backends(study):
    rows = study("qp_backends", "qp_backends")("qp_backends")
    assert {row["status"] for row in rows} == {"converged"}
    assert max(row["QP difference"] for row in rows) < 1e-6
    assert rows[-1]["active bounds"] > 2
    assert rows[0]["margin"] == pytest.approx(0.380746, rel=2e-3)
    assert rows[-1]["margin"] > rows[0]["margin"]  # a bound can only push the boundary away


@pytest.mark.slow
def test_references(study):
    rows = study("references")("references")
    assert [row["SciPy"] for row in rows] == pytest.approx([SMIB_MARGIN, 0.49, 0.18], rel=1e-6)


@pytest.mark.slow
def test_methods(study):
    rows = study("methods", "methods", "profiles_methods", "profiles_safeguards")("methods_runs")
    failed = {(row["problem"], row["method"]) for row in rows if row["grade"] != "right"}
    # G is flat at the cubic's nominal value, and concave at the machine's.
    on_g = {("cubic", method) for method in ("paper", "IPOPT on G", "paper, no halving")}
    assert failed == {*on_g, ("smib", "paper, no halving")}


def test_profiles_of_a_table_worked_by_hand():
    costs = {"a": [10, 30, None, None], "$b^": [20, 10, 5, None]}
    rows = [
        {"problem": k, "method": method, "grade": "right" if cost else "wrong"}
        | {"simulations": cost or 1, "seconds": cost or 1}
        for method, spent in costs.items()
        for k, cost in enumerate(spent)
    ]
    figure = methods.profiles(rows)
    first, second = (line.get_xydata().tolist() for line in figure.axes[0].get_lines())
    assert first == [[1, 0.25], [1, 0.25], [3, 0.5], [4.5, 0.5]]
    assert second == [[1, 0.5], [1, 0.5], [1, 0.5], [2, 0.75], [4.5, 0.75]]
    assert methods.summary(rows)[1]["simulations"] == pytest.approx((2 / 3) ** 0.5, abs=5e-3)
    figure.savefig(io.BytesIO())  # "$b^" is not valid mathematics


@pytest.mark.parametrize(
    ("margin", "grade"),
    [(2.0001, "right"), (2.001, "wrong"), (1.999, "wrong"), (float("nan"), "failed openly")],
)
def test_grades(margin, grade):
    assert common.grade(margin, 2.0) == grade


@pytest.mark.slow
def test_reliability(study):
    read = study("reliability", "reliability")
    ours, paper = read("reliability")
    assert (ours["right"], ours["wrong"]) == (4, 0)
    # In a box, G is flat at the nominal value.
    assert read("reliability_draws")[4]["status"] == "no_step"
    assert paper["failed openly"] >= 1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_benchmark(study):
    read = study("benchmark", "paper_sqp")
    rows = read("benchmark")
    (row,) = (row for row in rows if "own bisection" in row["work"])
    ours, bisected = (float(part.split(" ms")[0].split()[-1]) for part in row["detail"].split(";"))
    assert (ours, bisected) == pytest.approx([494.4, 494.4], rel=2e-3)  # from ANDES
    # The benchmark has run the study of the paper's SQP too.
    margins = [row["margin"] / 0.380746 for row in read("paper_sqp")]
    assert margins == pytest.approx([1] * 5 + [0.1] * 3, rel=1e-2)


@pytest.mark.slow
def test_paper_g(study):
    assert study("paper_g")("paper_g")[1]["error of DG"] < 1e-2


@pytest.mark.slow
def test_andes_loaded_once_forgets_its_last_run():
    peer = andes_peer.Andes("WECC", 1 / 30)
    assert [peer.recovers(it) for it in (0.112, 0.108, 0.5, 0.108)] == [False, True, False, True]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_npcc(study):
    (row,) = study("npcc", "npcc")("npcc")
    assert (row["parameters"], row["two sides"]) == (86, "recovered / lost")
    assert row["states"] > 312
    assert row["margin"] < 0.2065 / 0.15 - 1  # ANDES' clearing time alone


@pytest.mark.slow
def test_limiters(study):
    (row,) = study("limiters")("limiters")
    assert row["w = 0.001"] == pytest.approx(494.4, rel=2e-3)  # from ANDES, whose limits are sharp


@pytest.mark.parametrize(
    ("module", "name"), [("library", "LIBRARY"), ("grids", "ring"), ("hard_inputs", "HARD")]
)
def test_documented_helpers_keep_their_names(module, name):
    old, new = (importlib.import_module(f"{it}.{module}") for it in ("studies", "studies.helpers"))
    assert getattr(old, name) is getattr(new, name)


def test_tables_in_the_docs_are_refreshed(tmp_path):
    common.Output(tmp_path / "studies").table("t", [{"a": 0.5}])
    (tmp_path / "page.md").write_text("<!-- table: t -->\n| old |\n\nkept\n")
    refresh(tmp_path / "studies")
    assert (
        tmp_path / "page.md"
    ).read_text() == "<!-- table: t -->\n| a |\n| --- |\n| 0.5 |\n\nkept\n"


@pytest.mark.slow
def test_switches(study):
    smooth, by_fmax, by_if_else, switch, _ = (it["margin"] for it in study("switches")("switches"))
    assert by_fmax == pytest.approx(by_if_else, rel=1e-5)
    assert min(by_fmax, switch) > smooth  # a brake helps
