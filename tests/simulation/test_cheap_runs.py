"""What makes a search's runs cheap must change no verdict."""

import numpy as np
import pytest
from systems import planar, smib, smib_recovers

import margins_casadi as mc
from margins_casadi.model.linearisation import Linearisation
from margins_casadi.recovery.simulator import Simulator
from margins_casadi.simulation import jit
from studies import grids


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
    twins, twin = [], jit._twin
    monkeypatch.setattr(jit, "_BREAK_EVEN", 300)
    monkeypatch.setattr(jit, "_twin", lambda it: twins.append(twin(it)) or twins[-1])
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", compiler)
    never = mc.simulate(grids.ring(40, 3), integrator=mc.Integrator(jit=False))
    assert not twins
    assert np.array_equal(mc.simulate(grids.ring(40, 3)).x, never.x)
    assert any(it is not None for it in twins) == (compiler == "cc")
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")
