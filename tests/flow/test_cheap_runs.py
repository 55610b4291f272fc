"""What makes a search's runs cheap must change no verdict."""

import tracemalloc

import casadi as ca
import numpy as np
import pytest
from systems import planar, smib, smib_recovers

import margins_casadi as mc
from margins_casadi.dynamics.system import System
from margins_casadi.flow import jit
from margins_casadi.flow.signs import Signs
from margins_casadi.numerics.linearisation import Linearisation
from margins_casadi.verdicts.simulator import Simulator
from studies.helpers import grids


def test_a_brief_run_ends_sooner_with_scipys_verdict():
    simulator, saved = Simulator.of(smib([1.9, 1.3]), None), []
    for p in np.random.default_rng(0).uniform([1.7, 1.0], [2.2, 1.6], (12, 2)):
        brief, full = (simulator.run(p, 1e-8, brief=it) for it in (True, False))
        assert brief.recovered == full.recovered == smib_recovers(p)
        saved.append(full.t[-1] - brief.t[-1])
    assert min(saved) == 0 < max(saved)


@pytest.mark.parametrize("radius", [0.03, 0.005])
def test_a_small_stable_cycle_about_the_rest_is_no_recovery(radius):
    # r' = -r (r^2 / radius^2 - 1)(4 r^2 / radius^2 - 1) / (1 + r^4 / radius^4) / 20
    def ode(x, p):
        square = (x[0] ** 2 + x[1] ** 2) / radius**2
        growth = -(square - 1) * (4 * square - 1) / (1 + square**2) / 20
        return growth * x + x[[1, 0]] * [1, -1]

    simulator = Simulator.of(planar(ode, [radius / 4, 0]), None)
    assert simulator.run(np.array([1.0, 0]), 1e-6, brief=True).lost


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("rate", "expected"), [(-1e-3, "stable"), (1e-3, "unstable")])
def test_the_stability_of_a_middling_system(seed, rate, expected):
    rng, size = np.random.default_rng(seed), 150
    blocks = np.diag(-np.geomspace(0.1, 100, size))
    blocks[:2, :2] = [[rate, 7], [-7, rate]]
    basis = np.geomspace(1e-2, 1e2, size)[:, None] * np.linalg.qr(rng.normal(size=(size, size)))[0]
    assert Linearisation(basis @ blocks @ np.linalg.inv(basis), size).stability == expected


@pytest.mark.parametrize("compiler", ["cc", "no-such-compiler", "false"])
def test_compiling_when_it_pays_changes_no_bit_and_leaves_no_file(
    compiler, tmp_path, monkeypatch, capfd
):
    twins, twin = [], jit._compiled_copy
    monkeypatch.setattr(jit.CallCounter, "break_even", 300)
    monkeypatch.setattr(jit, "_compiled_copy", lambda it: twins.append(twin(it)) or twins[-1])
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", compiler)
    never = mc.simulate(grids.ring(40, 3), integrator=mc.Integrator(jit=False))
    assert not twins
    assert np.array_equal(mc.simulate(grids.ring(40, 3)).x, never.x)
    assert any(it is not None for it in twins) == (compiler == "cc")
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_cached_library_that_is_cut_short_is_rebuilt(kept, tmp_path, monkeypatch):
    def doubled(cache):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / cache))
        return float(jit.compiled({"twice": ca.Function("twice", [x], [2 * x])})["twice"](3))

    x = ca.SX.sym("x")
    assert doubled("whole") == 6
    # The damage is to a copy, since this process has the first one loaded.
    (whole,) = (tmp_path / "whole").glob("*/*")
    cut = tmp_path / "cut" / "margins_casadi" / whole.name
    cut.parent.mkdir(parents=True)
    cut.write_bytes(whole.read_bytes()[: int(kept * whole.stat().st_size)])
    assert doubled("cut") == 6
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="XDG_CACHE_HOME"):
        doubled("file")


def signs_of(x, ode):
    none = ca.SX(0, 1)
    return Signs.of(
        System(ca.Function("f", [x, none, none], [ode, none])), np.ones(x.numel()), np.zeros(0)
    )


def test_states_that_are_probed_together_keep_their_own_signs():
    x = ca.SX.sym("x", 6)
    ode = [x[0] * (x[1] - 3), 2 - x[1], ca.sqrt(x[3]) - x[2], -x[3], ca.sqrt(x[4]) - 2, x[2]]
    signs = signs_of(x, ca.vertcat(*ode))
    found = [list(np.flatnonzero(mask)) for mask in vars(signs).values()]
    assert found == [[0, 3], [0, 2, 5], [3, 4]]


@pytest.mark.parametrize(
    "coupling", ["neighbours", pytest.param("one sum", marks=pytest.mark.slow)]
)
def test_probing_the_signs_takes_memory_in_proportion_to_the_states(coupling):
    size = 1500
    x = ca.SX.sym("x", size)
    others = ca.vertcat(x[1:], x[0] if coupling == "neighbours" else ca.sum1(x))
    tracemalloc.start()
    try:
        signs = signs_of(x, x * (others - 3))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert signs.populations.all()
    assert peak < size**2  # an eighth of one dense matrix
