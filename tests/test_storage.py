import csv
import dataclasses
import json
import os
import pickle
import stat
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from systems import SMIB_MARGIN, failure, no_boundary, smib

import margins_casadi as mc
from margins_casadi import _csv

DATA = Path(__file__).parent / "data"


def assert_same(one, other):
    assert type(one) is type(other) or isinstance(one, float)
    if dataclasses.is_dataclass(one):
        assert_same(vars(one), vars(other))
    elif isinstance(one, dict):
        assert list(one) == list(other)
        assert_same(list(one.values()), list(other.values()))
    elif isinstance(one, tuple | list):
        for a, b in zip(one, other, strict=True):
            assert_same(a, b)
    else:
        np.testing.assert_equal(one, other)


@pytest.mark.parametrize(
    "search",
    [
        lambda: mc.safety_margin(
            mc.load_model("cubic", nominal=[0.1, 0]), metric=[[2, 1], [1, 2]], tol=1e-2
        ),
        lambda: mc.boundary_point(
            smib().replace(names=["\u03b4 $", "=p"]), "=p", method="paper", epsilon=1e-3
        ),
        lambda: failure(mc.safety_margin, no_boundary()),
        lambda: mc.trace_boundary(smib(), max_points=1),
        lambda: mc.trace_boundary(smib(), max_points=1, method="paper", epsilon=1e-3),
        lambda: failure(mc.trace_boundary, smib([1.9, 1.7])),
    ],
)
def test_answers_come_back_whole(search, tmp_path):
    answer, path = search(), tmp_path / "new" / "answer.json"
    answer.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    for again in (type(answer).load(path), pickle.loads(pickle.dumps(answer))):
        assert_same(answer, again)
        assert str(again) == str(answer)
    assert [file.name for file in path.parent.iterdir()] == ["answer.json"]


@pytest.mark.skipif(
    tuple(map(int, ca.__version__.split(".")[:3])) < (3, 8, 2),
    reason="CasADi cannot read what a later CasADi has pickled",
)
def test_problems_pickled_by_the_first_release_still_load():
    settles, stays = pickle.loads((DATA / "problems_v1.pickle").read_bytes())
    assert (settles.recovery.tol, settles.recovery.of, stays.recovery.during) == (1e-4, None, False)
    assert mc.safety_margin(settles, starts=1).margin == pytest.approx(SMIB_MARGIN, rel=2e-5)
    assert mc.boundary_point(stays, 1).point[0] == pytest.approx(0.259956166, rel=1e-5)


def test_files_of_version_1_still_open():
    result, curve = mc.Result.load(DATA / "result_v1.json"), mc.Curve.load(DATA / "curve_v1.json")
    assert result.margin == pytest.approx(SMIB_MARGIN, rel=1e-4)
    assert (result.mechanism.kind, result.settings["qp"]) == ("saddle", "qpoases")
    assert curve.points.shape == curve.outside.shape == (5, 2)
    for answer, name in ((result, "result_v1.json"), (curve, "curve_v1.json")):
        stored = json.loads((DATA / name).read_text())
        assert (stored | {"format_version": 2}).items() <= answer.to_dict().items()
    assert result.gradient is None
    assert "to gain margin" not in str(result)


def test_a_result_is_frozen():
    result = mc.Result.load(DATA / "result_v1.json")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.margin = 1
    with pytest.raises(ValueError, match="read-only"):
        result.point[0] = 1
    error = pickle.loads(pickle.dumps(mc.MarginError(result)))
    assert error.result.margin == result.margin


def changed(**fields):
    return json.dumps(json.loads((DATA / "result_v1.json").read_text()) | fields).encode()


def nested(depth):
    before, after = changed(alternatives=["inner"]).split(b'"inner"')
    return depth * before + changed() + depth * after


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (changed()[:200], "damaged"),
        (b"", "damaged"),
        (pickle.dumps([1]), "damaged"),
        (b"[1]", "not a file of margins_casadi"),
        (changed(format_version=3), "newer .* upgrade"),
        (changed(format_version="1"), "damaged"),
        (changed(margin="wide"), "margin holds 'wide'"),
        (changed(margin=float("nan")), "not strict JSON"),
        (changed(margin=None), "damaged"),
        (changed(status="happy"), "damaged"),
        (changed(point=[1, "a"]), "damaged"),
        (changed(point=[1]), "damaged"),
        (changed(point=[None, None]), "point must be finite"),
        (changed(outside=[1.9, "inf"]), "outside must be finite"),
        (changed(normal=[True, False]), "normal holds True"),
        (changed(nominal=["1.9", "1.5"]), "nominal holds '1.9'"),
        (changed(margin="inf"), "damaged"),
        (changed(shares={"other": 1.0}), "shares must be"),
        (changed(margin=0.0061), "margin is 0.0061, but its point is at distance 0.00601"),
        (changed(point=[1.9, 1.6]), "its point is at distance 0.1"),
        (changed(point=[1e300, 1e300]), "its point is at distance inf"),
        (changed(settings={"metric": [4, 4]}), "its point is at distance 0.012"),
        (changed(settings={"metric": [1], "vary": ["p2"]}), "not varied"),
        (changed(status="budget"), "has a margin, though"),
        (changed(alternatives=[json.loads(changed(margin=1.0))]), "its margin is 1,"),
        (nested(300), "nested too deeply"),
        (changed(counts={}), "counts lacks simulations"),
        ((DATA / "curve_v1.json").read_bytes(), "use Curve.load"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_get_a_clear_error(content, cause, tmp_path):
    path = tmp_path / "bad.json"
    path.write_bytes(content)
    with pytest.raises(ValueError, match=cause) as caught:
        mc.Result.load(path)
    assert "bad.json" in str(caught.value)


@pytest.mark.parametrize("fields", [{"points": [[None, 1.5]] * 5}, {"outside": [[1.9, 1.5]]}])
def test_a_curve_with_holes_is_damaged(fields, tmp_path):
    path = tmp_path / "bad.json"
    path.write_text(json.dumps(json.loads((DATA / "curve_v1.json").read_text()) | fields))
    with pytest.raises(ValueError, match="damaged"):
        mc.Curve.load(path)


def test_a_margin_is_checked_in_the_metric_of_the_varied_parameters(tmp_path):
    path, settings = tmp_path / "a.json", {"metric": [[2, 1], [1, 5]], "vary": ["p2", "p1"]}
    path.write_bytes(changed(point=[2.9, 3.5], margin=17**0.5, settings=settings))
    assert mc.Result.load(path).margin == 17**0.5


def test_a_design_whose_margin_is_not_its_results_is_damaged(tmp_path):
    result, path = mc.Result.load(DATA / "result_v1.json"), tmp_path / "design.json"
    design = mc.Design(
        status=result.status,
        nominal=result.nominal,
        names=result.names,
        values=result.nominal,
        margin=result.margin,
        results={"a": result},
    )
    design.save(path)
    assert mc.Design.load(path).margin == result.margin
    for fields in (
        {"margin": 1.0},
        {"status": mc.Status.BUDGET},
        {"margin": 1.0, "results": {"a": dataclasses.replace(result, margin=1.0)}},
    ):
        dataclasses.replace(design, **fields).save(path)
        with pytest.raises(ValueError, match=r"damaged.* margin"):
            mc.Design.load(path)


def test_alternatives_keep_the_settings_and_the_notes():
    problem = mc.load_model("cubic", nominal=[0.1, 0]).replace(notes=["a caveat"])
    result = mc.safety_margin(problem, metric=[1, 4], tol=1e-2)
    other = result.alternatives[0]
    assert (other.settings["metric"], other.notes) == ([1, 4], ("a caveat",))


def test_answers_pickled_by_the_first_release_still_load():
    result, curve, error, integrator = pickle.loads((DATA / "answers_v1.pickle").read_bytes())
    assert result.margin == pytest.approx(1.531722943, rel=1e-3)
    assert result.alternatives[0].history[0].p.shape == curve.points[0].shape == (2,)
    assert "Safety margin" in str(result)
    assert (error.result.status, integrator.rtol) == ("no_boundary", 1e-8)


def test_what_the_second_release_stored_still_loads():
    stored = pickle.loads((DATA / "release_2.pickle").read_bytes())
    smooth, kicked, run, result, (g, dg), margin = stored
    assert [mc.simulate(smooth, [it]).outcome for it in (0.99, 1.01)] == ["recovered", "lost"]
    assert [*mc.simulate(kicked).x[-1], *run.x[-1]] == pytest.approx([0.2 / np.e] * 2)
    assert (run.notes, run.events[0].kind) == ((), "event")
    assert result.margin == mc.Result.load(DATA / "result_v2.json").margin
    assert [float(g(0.5)), float(dg(0.5))] == pytest.approx([1, 0], abs=1e-6)
    assert float(margin(2)) == pytest.approx(1.8, rel=1e-3)


def test_a_qp_pickled_by_the_first_release_still_loads():
    qp = pickle.loads((DATA / "qp_v1.pickle").read_bytes())
    assert isinstance(qp, mc.QP)
    assert (qp.value, list(qp.row)) == (1.0, [0.6, 0.8])


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "kept.json"
    path.write_text("old")

    def full(_):
        raise OSError("disk full")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="disk full"):
        mc.Result.load(DATA / "result_v1.json").save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(mode, tmp_path):
    path = tmp_path / "kept"
    path.touch()
    path.chmod(mode)
    for save in (mc.Result.load(DATA / "result_v1.json").save, lambda it: _csv.write(it, [])):
        save(path)
        assert stat.S_IMODE(path.stat().st_mode) == mode


def test_a_line_break_in_a_csv_starts_no_row(tmp_path):
    texts, path = ["a\r=1+1", "a\n=1+1", "a\r\n", "\r=1", Path("=1"), "\udcff"], tmp_path / "t.csv"
    _csv.write(path, [{"b\r=2": text} for text in texts])
    with path.open(newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [[it] for it in ("b\r=2", *texts[:3], "'\r=1", "'=1", "\\udcff")]


def test_text_in_a_csv_is_never_a_formula(tmp_path):
    texts = ["=1+1", "+x", "-x", "@x", "\t=x", 'a,"b"\nc']
    _csv.write(tmp_path / "t.csv", [{"text": text, "value": -0.5} for text in texts])
    with (tmp_path / "t.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["text"] for row in rows] == [*(f"'{text}" for text in texts[:-1]), texts[-1]]
    assert {row["value"] for row in rows} == {"-0.5"}
