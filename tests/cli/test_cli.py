import csv
import json
import os
import pty
import signal
import subprocess
import sys
import time

import pytest
from PIL import Image
from systems import SMIB_MARGIN

import margins_casadi as mc
from margins_casadi.cli import main
from studies.helpers.grids import case_files

COMMAND = [sys.executable, "-m", "margins_casadi"]
KUNDUR = [*map(str, case_files("Kundur")), "--dialect", "andes"]


@pytest.fixture
def margins(capfd):
    def run(*words):
        try:
            status = main(list(map(str, words)))
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return run


def test_the_report_is_all_that_is_printed():
    done = subprocess.run(
        [*COMMAND, "margin", "smib", "--qp", "qpoases"], capture_output=True, text=True
    )
    lines = done.stdout.splitlines()
    assert (done.returncode, done.stderr) == (0, "")
    assert lines[0] == "Safety margin: 0.0060125"
    assert lines[3].split()[:3] == ["p2", "1.5", "1.505104"]
    assert "not a proof" in lines[-1]


def test_json_set_and_out(margins, tmp_path):
    words = ["--set", "p2=1.3", "--metric", "1,4", "--start", "-p1", "--out", tmp_path / "r.json"]
    status, out, err = margins("margin", "smib", "--json", *words)
    assert (status, err) == (0, "")
    assert json.loads(out)["margin"] == pytest.approx(0.256048979, rel=2e-5)
    assert mc.Result.load(tmp_path / "r.json").to_dict() == json.loads(out)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["point", "smib"], 0.007082137),
        (["point", "smib", "--direction", "-p1"], 0.011368278),
        (["point", "smib", "--direction", "-2,0"], 0.011368278),
        (["point", "cubic", "--set", "nominal=[0.5]", "--direction", "-1"], 1.5),
        (["margin", "smib", "--method", "paper", "--qp", "osqp"], SMIB_MARGIN),
    ],
)
def test_searches(margins, words, expected):
    assert json.loads(margins(*words, "--json")[1])["margin"] == pytest.approx(expected, rel=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["margin", "smib"],
        ["margin", "cubic", "--set", "nominal=[0.1,0.2,0.5,0]", "--starts", "1"],
        ["point", "textbook_machine"],
        ["trace", "smib", "--step", "0.5"],
        ["cct", *KUNDUR, "--bus", "7"],
    ],
)
def test_each_command_saves_a_figure(margins, words, tmp_path):
    assert margins(*words, "--tol", "1e-3", "--plot", tmp_path / "f.png")[::2] == (0, "")
    assert len(Image.open(tmp_path / "f.png").getcolors(10**6)) > 100


def test_models_and_version(margins):
    assert {"smib", "ieee39", "van_der_pol"} <= json.loads(margins("models", "--json")[1]).keys()
    assert "the paper's example" in margins("models")[1]
    assert margins("--version")[1] == f"margins {mc.__version__}\n"
    for command in ("margin", "point", "trace", "cct", "screen"):
        assert "--json" in margins(command, "--help")[1]


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["margin", "smib", "--set", "p2=1.7"], 1, "does not recover"),
        (["margin", "cubic", "--method", "paper"], 1, "DG = 0"),
        (["margin", "nothing"], 2, "unknown model"),
        (["point", "smib", "--qp", "magic"], 2, "unknown QP back end"),
        (["margin", "smib", "--set", "q=1"], 2, "no such option or parameter"),
        (["margin", "smib", "--set", "p2"], 2, "NAME=VALUE"),
        (["margin", "smib", "--set", "p2=high"], 2, "must be a number"),
        (["margin", "smib", "--metric", "1,-1"], 2, "positive definite"),
        (["margin", "smib", "--plot", "figure.docx"], 2, ".png"),
        (["margin", "smib", "--method", "fast"], 2, "invalid choice"),
        (["trace", "cubic"], 2, "exactly 2"),
        (["screen", *KUNDUR, "--bus", "99"], 2, "no bus 99"),
        (["screen", *KUNDUR, "--vary", "gen*.H"], 2, "both"),
        ([], 2, "COMMAND"),
    ],
)
def test_a_failure_is_one_line(margins, words, status, cause):
    found, out, err = margins(*words)
    assert (found, out, err.count("\n")) == (status, "", 1)
    assert cause in err


def test_a_fault_in_a_model_file_names_its_line(margins, tmp_path):
    (tmp_path / "m.py").write_text("def problem():\n    return 1 / 0\n")
    assert margins("margin", tmp_path / "m.py")[2].endswith("by zero (m.py, line 2)\n")


def test_a_model_that_prints_does_not_spoil_the_json(margins, tmp_path):
    source = "import margins_casadi as mc\nprint('hi')\nproblem = lambda: mc.load_model('smib')\n"
    (tmp_path / "m.py").write_text(source)
    _, out, err = margins("point", tmp_path / "m.py", "--json")
    assert (json.loads(out)["converged"], err) == (True, "hi\n")


def test_progress_shows_on_a_terminal_and_ctrl_c_stops_it():
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, "margin", "ten_machines"],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=os.environ | {"TQDM_NCOLS": "100", "TQDM_NROWS": "20"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(theirs)
        shown = b""
        while b"distance" not in shown:
            shown += os.read(ours, 1000)
        process.send_signal(signal.SIGINT)
        assert (process.wait(30), process.stdout.read()) == (130, b"")
    os.close(ours)


@pytest.mark.slow
def test_a_screen_that_is_killed_resumes_to_the_same_ranking(margins, tmp_path):
    words, store = (
        ["screen", *KUNDUR, "--bus", "1,5", "6", "7", "8", "--tol", "1e-2"],
        tmp_path / "store",
    )
    with subprocess.Popen(
        [*COMMAND, *words, "--jobs", "2", "--store", store],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as run:
        while len(list(store.glob("*.json"))) < 2 and run.poll() is None:
            time.sleep(0.01)
        run.kill()
        run.communicate(timeout=30)  # returns once the workers, which share the pipe, are gone
    kept = {path: path.stat().st_mtime_ns for path in store.glob("*.json")}
    assert 2 <= len(kept) < 5

    files = ["--csv", tmp_path / "r.csv", "--plot", tmp_path / "r.pdf"]
    resumed = margins(*words, "--jobs", "1", "--store", store, "--json", *files)
    assert resumed == margins(*words, "--jobs", "1", "--json")
    assert all(path.stat().st_mtime_ns == written for path, written in kept.items())
    with (tmp_path / "r.csv").open() as file:
        times = {row["bus"]: float(row["cct"]) for row in csv.DictReader(file)}
    assert list(times.values()) == sorted(times.values())
    assert times["7"] == pytest.approx(0.4944, rel=2e-2)  # from ANDES
    assert (tmp_path / "r.pdf").read_bytes().startswith(b"%PDF")


def test_a_screen_by_margin_puts_a_lost_fault_first(margins):
    options = [
        "--clearing-time",
        "0.4",
        "--vary",
        "clearing_time",
        "--starts",
        "1",
        "--tol",
        "1e-2",
    ]
    status, out, _ = margins("screen", *KUNDUR, "--bus", "7", "1", "--jobs", "1", *options)
    first, second = (line.split() for line in out.splitlines()[1:3])
    assert (status, first) == (0, ["1", "1", "nominal_lost"])
    assert float(second[2]) == pytest.approx(0.4944 / 0.4 - 1, rel=3e-2)


def test_models_show_their_field_and_size(margins):
    row = next(line for line in margins("models")[1].splitlines() if line.startswith("tumour"))
    assert row.split()[:5] == ["tumour_immune", "oncology", "2", "6", "0.28198"]
    grid = json.loads(margins("models", "--json", "--long")[1])["ieee39"]
    assert (grid["field"], grid["states"], grid["parameters"]) == ("power systems", 160, 86)


@pytest.fixture
def greek(tmp_path):
    path = tmp_path / "greek.py"
    source = "import margins_casadi as mc\nproblem = lambda: mc.load_model('cubic')"
    path.write_text(source + ".replace(names=['\\u03b4'])\n")
    return path


def test_a_name_that_the_terminal_lacks_loses_nothing(greek, tmp_path):
    done = subprocess.run(
        [*COMMAND, "margin", greek, "--out", tmp_path / "out.json"],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert (done.returncode, b"\\u03b4" in done.stdout) == (0, True)
    assert mc.Result.load(tmp_path / "out.json").names == ("\u03b4",)


def test_files_are_saved_although_nobody_reads_the_output(greek, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    outputs = ["--out", tmp_path / "out.json", "--plot", tmp_path / "out.png"]
    subprocess.run([sys.executable, "-u", *COMMAND[1:], "margin", greek, *outputs], stdout=writer)
    os.close(writer)
    assert mc.Result.load(tmp_path / "out.json").converged
    assert Image.open(tmp_path / "out.png").width > 100


def test_the_answer_is_printed_although_it_cannot_be_saved(margins, monkeypatch, tmp_path):
    def full(_):
        raise OSError("disk full")

    monkeypatch.setattr("os.fsync", full)
    status, out, err = margins("margin", "cubic", "--out", tmp_path / "out.json")
    assert (status, out[:18], err) == (2, "Safety margin: 0.8", "margins: disk full\n")
