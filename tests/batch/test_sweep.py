import json
import os
import shutil
import signal
import sys
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import joblib
import numpy as np
import pytest
from systems import threshold

import margins_casadi as mc
from margins_casadi.batch import store, worker


def line(start, slope=1.0, size=1):
    """Its margin is (1 - slope * start) / slope / sqrt(size)."""
    return threshold(lambda p: slope * ca.sum1(p), [start] + [0.0] * (size - 1))


OPTIONS = {"tol": 1e-3, "starts": 1}


class Killer:
    """Kills its process on a problem with three parameters, and raises on one with four."""

    def solve(self, qp):
        if qp.row.size == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        if qp.row.size == 4:
            raise KeyError("no such pivot")
        return qp.row * qp.value


def troubled():
    return {
        "first": line(0.2),
        "kills": line(0.2, size=3),
        "raises": line(0.2, size=4),
        "lost": line(1.5),
        "no problem": "text",
        ("last", 1): line(0.6),
    }


def assert_the_rest_went_on(results):
    assert list(results) == list(troubled())
    statuses = [result.status for result in results.values()]
    assert statuses == ["converged", "error", "error", "nominal_lost", "error", "converged"]
    assert "killed its worker" in results["kills"].message
    assert "no such pivot" in results["raises"].message
    assert results["last", 1].margin == mc.safety_margin(line(0.6), qp=Killer(), **OPTIONS).margin


@pytest.mark.slow
def test_parallel_numbers_are_the_serial_ones(capfd):
    problems = {start: line(start, size=2) for start in (0.1, 0.3, 0.5, 0.7)}
    serial, parallel = (mc.sweep(problems, jobs=jobs, **OPTIONS) for jobs in (1, 2))
    for start, result in parallel.items():
        assert result.margin == serial[start].margin
        assert result.margin == pytest.approx((1 - start) / np.sqrt(2), rel=1e-3)
    assert capfd.readouterr() == ("", "")
    assert mc.sweep({}, jobs=2) == {}
    assert mc.sweep(problems, jobs=1, direction=[1, 0], progress=True)[0.3].margin == pytest.approx(
        0.7, 1e-4
    )
    assert "4/4" in capfd.readouterr().err


@pytest.mark.slow
def test_a_case_that_kills_its_worker_spoils_no_other():
    assert_the_rest_went_on(mc.sweep(troubled(), jobs=2, qp=Killer(), **OPTIONS))


@pytest.mark.slow
def test_a_dask_cluster(tmp_path):
    from distributed import Client, LocalCluster

    where = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster:
        results = mc.sweep(troubled(), scheduler=cluster.scheduler_address, qp=Killer(), **OPTIONS)
        assert_the_rest_went_on(results)
        with Client(cluster) as client:
            done = client.run(lambda dask_worker: dask_worker.state.executed_count)
            assert len(done) == 2
            assert all(done.values())
            with joblib.parallel_config(backend="dask"):
                assert mc.sweep({"one": line(0.2)}, **OPTIONS)["one"].converged
            again = client.run(lambda dask_worker: dask_worker.state.executed_count)
            assert sum(again.values()) > sum(done.values())


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [None, 1])
def test_a_cluster_with_one_thread_runs_the_cases(tmp_path, jobs):
    from distributed import Client, LocalCluster

    where = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **where) as cluster,
        Client(cluster) as client,
    ):
        assert mc.sweep({"one": line(0.2)}, scheduler=client, jobs=jobs, **OPTIONS)["one"].converged
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@dataclass
class KillsItsWorker:
    """On a problem with three parameters, kills the worker that started its process."""

    caller: int

    def solve(self, qp):
        if qp.row.size == 3 and self.caller not in (os.getpid(), os.getppid()):
            os.kill(os.getppid(), signal.SIGKILL)
        return qp.row * qp.value


@pytest.mark.slow
def test_a_dask_worker_that_dies_spoils_only_its_case(tmp_path):
    from distributed import Client, LocalCluster

    where = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    where["scheduler_kwargs"] = {"allowed_failures": 0}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **where) as cluster,
        Client(cluster) as client,
    ):
        # The second waits on the same worker, and so is lost with the first.
        cases = {"kills": line(0.2, size=3), "waits": line(0.2)}
        results = mc.sweep(cases, scheduler=client, qp=KillsItsWorker(os.getpid()), **OPTIONS)
    assert [it.status for it in results.values()] == ["error", "converged"]
    assert "KilledWorker" in results["kills"].message


def test_a_cluster_that_goes_away_leaves_the_results_so_far(tmp_path):
    from distributed import Client, LocalCluster

    class Closing(dict):
        def __getitem__(self, name):
            if name == "late":
                client.close()
            return super().__getitem__(name)

    cases, options = Closing(early=line(0.2), late=line(0.3)), OPTIONS | {"store": tmp_path}
    mc.sweep({"early": cases["early"]}, jobs=1, **options)
    where = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=0, **where) as cluster, Client(cluster) as client:
        results = mc.sweep(cases, scheduler=client, **options)
    assert [it.status for it in results.values()] == ["converged", "error"]


def test_a_pool_that_breaks_again_spoils_only_that_case(monkeypatch):
    def breaking(key, case, *_):
        if key == 1:
            raise BrokenProcessPool("no memory")
        return solve(key, case, None, False)

    solve = worker.solve_packed
    monkeypatch.setattr(worker, "solve_packed", breaking)
    with joblib.parallel_config(backend="sequential"):
        results = mc.sweep({it: line(it) for it in (1.5, 1.6, 1.7)}, **OPTIONS)
    assert [it.status for it in results.values()] == ["nominal_lost", "error", "nominal_lost"]
    assert "no memory" in results[1.6].message


class Exits:
    def search(self, oracle):
        if oracle.names == ("p",):
            sys.exit("enough")
        return oracle.crossing(np.ones(len(oracle.names)))


@pytest.mark.slow
def test_the_multiprocessing_back_end_and_a_case_that_exits():
    cases = {"exits": line(0.2), "goes on": line(0.2, size=2)}
    with joblib.parallel_config(backend="multiprocessing"):
        results = mc.sweep(cases, jobs=2, method=Exits(), tol=1e-3)
    assert results["exits"].message == "SystemExit: enough"
    assert results["goes on"].margin == pytest.approx(0.8 / np.sqrt(2), rel=1e-3)


def test_a_back_end_that_returns_all_at_once_is_refused():
    class AllAtOnce(joblib.parallel.ThreadingBackend):
        supports_return_generator = False

    with joblib.parallel_config(AllAtOnce()), pytest.raises(ValueError, match="outside parallel"):
        mc.sweep({"a": line(0.2)})


@dataclass
class Formula:
    gain: float = 1.0

    def solve(self, qp):
        return qp.row * qp.value * self.gain


@dataclass
class Broken:
    gain: float = 1.0

    def solve(self, qp):
        return qp.row * 0


def test_the_store_tells_back_ends_with_the_same_fields_apart(tmp_path):
    def status(backend):
        return mc.sweep({"a": line(0.2)}, jobs=1, store=tmp_path, qp=backend, **OPTIONS)["a"].status

    assert [status(kind()) for kind in (Formula, Broken, Formula)] == [
        "converged",
        "qp_failure",
        "converged",
    ]
    assert len(list(tmp_path.iterdir())) == 2


def test_the_store_serves_nothing_from_before_a_correction(tmp_path, monkeypatch):
    """The old file is what release 0.1.0 stored for this very case."""
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "store_v1", tmp_path / "store")
    (old,) = folder.iterdir()
    text = old.read_text()
    for count in (2, 2):
        result = mc.sweep({"a": line(0.2)}, jobs=1, store=folder, **OPTIONS)["a"]
        assert len(list(folder.iterdir())) == count
    assert old.read_text() == text
    assert mc.Result.load(old).margin == pytest.approx(result.margin, rel=1e-3)
    monkeypatch.setattr(store, "REVISION", store.REVISION + 1)
    mc.sweep({"a": line(0.2)}, jobs=1, store=folder, **OPTIONS)
    assert len(list(folder.iterdir())) == 3


def test_the_store_is_reused_only_for_the_same_case(tmp_path):
    def computed(problem, **options):
        before = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
        result = mc.sweep({"../a b": problem}, jobs=1, store=tmp_path, **OPTIONS | options)[
            "../a b"
        ]
        assert all(path.stat().st_mtime_ns == time for path, time in before.items())
        return result if len(list(tmp_path.iterdir())) > len(before) else None

    assert computed(line(0.2)).margin == pytest.approx(0.8, rel=1e-3)
    assert not computed(line(0.2))
    assert not computed(line(0.2), method="safeguarded")
    assert computed(line(0.2, slope=1 + 1e-12))
    assert computed(line(0.2 + 1e-12))
    assert computed(line(0.2), tol=2e-3)
    assert computed(line(0.2), metric=[4]).margin == pytest.approx(1.6, rel=1e-3)
    assert computed(line(0.2), metric=ca.DM([9])).margin == pytest.approx(2.4, rel=1e-3)
    assert computed(line(0.2), metric=ca.DM([25])).margin == pytest.approx(4, rel=1e-3)
    assert computed(line(0.2), qp=Killer())
    assert not computed(line(0.2), qp=Killer())
    assert computed(line(0.2), integrator=mc.Integrator(rtol=1e-9))
    assert computed(line(0.2).replace(bounds=(0, np.inf)))
    assert computed(line(0.2).replace(recovery=mc.Settles(tol=1e-4)))
    assert not computed(line(0.2))


def test_a_damaged_file_is_set_aside_and_a_newer_one_is_left(tmp_path):
    def run():
        return mc.sweep({"a": line(0.2)}, jobs=1, store=tmp_path, **OPTIONS)["a"]

    margin, (path,) = run().margin, tmp_path.iterdir()
    path.write_text("{")
    assert run().margin == margin
    assert path.with_suffix(".damaged").read_text() == "{"
    path.write_text(path.read_text().replace('"format_version": 2', '"format_version": 9'))
    with pytest.raises(ValueError, match="newer"):
        run()


def test_whatever_is_not_the_cases_result_is_set_aside_and_kept(tmp_path):
    def run():
        return mc.sweep({"a": line(0.2)}, jobs=1, store=tmp_path, **OPTIONS)["a"]

    margin, (path,) = run().margin, tmp_path.iterdir()
    stored = json.loads(path.read_text())
    texts = [json.dumps(stored | it) for it in ({"margin": 5}, {"nominal": [0], "point": [margin]})]
    for text in texts:
        path.write_text(text)
        assert run().point == stored["point"]
        assert mc.Result.load(path).margin == margin
    path.unlink()
    path.mkdir()
    (path / "notes").write_text("mine")
    assert run().margin == margin
    kept = [it.read_text() for it in tmp_path.rglob("*") if it.is_file() and it != path]
    assert sorted(kept) == sorted([*texts, "mine"])


@pytest.mark.parametrize(
    ("problems", "options", "cause"),
    [
        ([line(0.2)], {}, "map names"),
        ({}, {"jobs": 0}, "jobs"),
        ({}, {"tolerance": 1}, "unknown search option 'tolerance'"),
        ({}, {"method": "fast"}, "unknown method"),
        ({}, {"qp": "magic"}, "unknown QP back end"),
        ({}, {"error_on_fail": True}, "returns its failures"),
        ({}, {"store": __file__}, "must be a folder"),
    ],
)
def test_bad_arguments_stop_it_at_once(problems, options, cause):
    with pytest.raises(ValueError, match=cause):
        mc.sweep(problems, **options)


@dataclass
class Along:
    sign: float = 1.0

    def search(self, oracle):
        return oracle.crossing(self.sign * np.ones(len(oracle.names)))


class Backwards(Along):
    def search(self, oracle):
        return oracle.crossing(-self.sign * np.ones(len(oracle.names)))


def test_a_methods_class_and_fields_enter_the_key(tmp_path):
    def margin(method):
        cases = {"a": mc.load_model("cubic")}
        return mc.sweep(cases, jobs=1, store=tmp_path, method=method, tol=1e-3)["a"].margin

    own = [Along(), Along(-1.0), Backwards(), Along()]
    assert list(map(margin, own)) == pytest.approx([0.8, 1.2, 1.2, 0.8], rel=1e-3)
    assert len(list(tmp_path.iterdir())) == 3
    for method in ("safeguarded", mc.Safeguarded(), mc.Safeguarded(scan=False)):
        margin(method)
    assert len(list(tmp_path.iterdir())) == 5


def test_a_method_of_ones_own_reaches_the_workers():
    results = mc.sweep({"a": mc.load_model("cubic")}, jobs=2, method=Along(-1.0), tol=1e-3)
    assert results["a"].margin == pytest.approx(1.2, rel=1e-3)
    assert results["a"].settings["method_options"] == {"sign": -1.0}
