"""One machine and an infinite bus, in files that each show one way of writing or misreading them.

The times are those of the last release on a corrected file, with torque not divided by speed.
Equal areas give 135.4 ms for the plain files.
"""

import json
import math
from dataclasses import replace

import pytest
from power_cases import GRIDS, assert_critical

from margins_casadi import power
from margins_casadi.cli import main

PLAIN = "smib_classical.dyr"


def read(network="smib.raw", dynamics=PLAIN, **options):
    return power.read_grid(GRIDS / network, GRIDS / dynamics, **options)


def problem_of(grid):
    return power.fault_problem(grid, power.Fault(2, 0.05, trip=(2, 3, 1)), relative=False)


@pytest.mark.parametrize(
    ("network", "dynamics", "time"),
    [
        ("smib.raw", PLAIN, 135.5),
        ("q_limit_solved.raw", "two_genrou.dyr", 89.4),
        ("q_limit_solved.m", "two_genrou.dyr", 89.4),
        ("q_limit_unsolved.raw", PLAIN, 128.0),
        ("mbase_default_10.raw", PLAIN, 135.5),
        ("smib.raw", "exdc2_bus_fed.dyr", 102.5),
        ("smib.raw", "s10_zero.dyr", 92.5),
    ],
)
def test_clearing_times(network, dynamics, time):
    grid = replace(read(network, dynamics), torque_from_power=False)
    assert_critical(problem_of(grid), 1e-3 * time, 1.5e-4)


def test_the_andes_dialect_has_constant_limits_and_no_reactive_ones():
    assert_critical(problem_of(read(dynamics="exdc2_bus_fed.dyr", dialect="andes")), 0.1086, 1.5e-4)
    grid = read("q_limit_unsolved.raw", dialect="andes")
    assert_critical(problem_of(grid), 0.1642, 1.5e-4)
    assert grid.notes == ("beyond a reactive limit, which the andes dialect ignores: gen1",)


@pytest.mark.parametrize(
    ("network", "note"),
    [
        ("negative_to_bus.raw", ""),
        ("quoted_zero.raw", ""),
        ("ic1_whole_case.raw", "IC = 1"),
        ("one_title_line.raw", "a title line is missing"),
    ],
)
def test_other_spellings_give_the_same_grid(network, note):
    grid = read(network)
    assert replace(grid, notes=()) == read()
    assert note in "".join(grid.notes) and bool(note) == bool(grid.notes)


def test_distributed_generation_is_netted():
    (load,) = read("load_dgen.raw").loads
    assert (load.p, load.q) == pytest.approx((0.3, 0.05))


def test_a_ceiling_of_zero_comes_from_the_saturation():
    exciter = read(dynamics="vrmax_zero.dyr").generators[0].exciter
    assert pytest.approx((1.2, -1.2)) == (exciter.VRMAX, exciter.VRMIN)


@pytest.mark.parametrize(
    ("network", "dynamics", "note"),
    [
        ("stale_solution.raw", PLAIN, "the slack at bus 3 moves from -90.0 to -40.0 MW"),
        ("smib.raw", "governor_over_limit.dyr", "gen1.governor.valve from 0.85 to 0.9"),
        ("infinite_bus_zx0.raw", PLAIN, "an infinite bus has no reactance"),
        ("smib.m", "smib_genrou.dyr", "an infinite bus has no reactance"),
        ("smib.raw", "negative_damping.dyr", "grow: +0.174 +- 8.12j (1.29 Hz"),
        (
            "smib.raw",
            PLAIN,
            "barely damped modes: +0.000 +- 8.02j (1.28 Hz, damping 0.0 %) in gen1",
        ),
    ],
)
def test_the_start_is_noted(network, dynamics, note):
    grid = replace(read(network, dynamics), torque_from_power=False)
    assert note in "\n".join(problem_of(grid).notes)


def test_a_machine_that_swings_needs_its_reactance(tmp_path):
    (tmp_path / "two.dyr").write_text("1 'GENCLS' 1 4 0 /\n3 'GENCLS' 1 4 0 /")
    with pytest.raises(
        ValueError, match=r"line 2: .* ZX in the generator's RAW record, which is 0"
    ):
        read("infinite_bus_zx0.raw", tmp_path / "two.dyr")


@pytest.mark.parametrize(
    ("dynamics", "options", "status", "said"),
    [
        ("monitor_only.dyr", "", 2, ["model VTGTPAT (1)", "--skip MODEL"]),
        ("monitor_only.dyr", "--skip VTGTPAT --tol 0.01", 0, ["skipped: model VTGTPAT (1)"]),
        ("gensal_only.dyr", "--skip GENSAL", 2, ["no generator", "model GENSAL (2)"]),
        ("skipped_exciter.dyr", "--skip EXST1 --reactance 2", 1, ["above 4.95 s", "model EXST1"]),
        ("gensal_only.dyr", "--trip 2-3-1", 1, ["fault at bus 2 is cleared after 0.0001 s"]),
        ("negative_damping.dyr", "--settle", 1, ["Modes that grow", "`margins check`"]),
        (PLAIN, "--max-simulations 2", 1, ["raise --max-simulations", "Note: read smib.raw"]),
    ],
)
def test_the_command_speaks_of_seconds_options_and_notes(capsys, dynamics, options, status, said):
    files = [str(GRIDS / name) for name in ("smib.raw", dynamics)]
    assert main(["cct", *files, "--bus", "2", *options.split()]) == status
    printed = "".join(capsys.readouterr())
    assert all(words in printed for words in said) and "distance" not in printed


@pytest.mark.parametrize(
    ("network", "dynamics", "time"),
    [
        ("block_comment.m", "smib_genrou.dyr", 110.1),
        ("table_twice.m", "smib_genrou.dyr", 110.1),
        ("wmod_3.raw", PLAIN, 169.3),
        ("ireg_swing.raw", PLAIN, 191.2),
    ],
)
def test_a_file_has_the_time_of_a_plain_one_with_its_meaning(network, dynamics, time):
    problem = power.fault_problem(read(network, dynamics), power.Fault(2, 0.05), relative=False)
    assert_critical(problem, 1e-3 * time, 1.5e-4)


def test_an_open_breaker_is_refused(capsys):
    files = [str(GRIDS / f"breaker_open.{kind}") for kind in ("raw", "dyr")]
    assert main(["cct", *files, "--bus", "2"]) == 2
    assert "open substation breaker" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("network", "given", "frequency", "note"),
    [
        ("smib.m", None, 60, "no frequency, so 60 Hz is assumed; set it with frequency="),
        ("smib.m", 50, 50, ""),
        ("smib.raw", None, 60, ""),
        ("smib.raw", 60, 60, ""),
        ("smib.raw", 50, 50, "50 Hz as asked, although the file states 60 Hz"),
    ],
)
def test_a_frequency_is_stated_or_noted(network, given, frequency, note):
    grid = power.read_grid(GRIDS / network, frequency=given)
    assert grid.frequency == frequency
    assert note in "".join(grid.notes) and bool(note) == bool(grid.notes)


@pytest.mark.parametrize("frequency", [0, -50, math.nan, math.inf, "50", True])
def test_a_frequency_must_be_a_positive_number(frequency):
    with pytest.raises(ValueError, match="give a positive number of Hz"):
        read(frequency=frequency)


def test_an_undamped_swing_takes_time_as_the_inverse_root_of_the_frequency(capsys):
    words = ["cct", str(GRIDS / "smib.raw"), str(GRIDS / PLAIN), "--bus", "2", "--trip", "2-3-1"]
    assert main([*words, "--frequency", "50", "--tol", "1e-3", "--json"]) == 0
    time = json.loads(capsys.readouterr().out)["cct"]
    assert time == pytest.approx(0.1354 * math.sqrt(60 / 50), abs=3e-4)


@pytest.mark.parametrize(
    ("old", "new", "violation"),
    [
        ("", "", "Xl exceeds Xd2"),
        ("0.22 0.25", "0.35 0.25", "Xd2 exceeds Xd1"),
        ("1.8 1.7 0.3 0.5 0.22 0.25", "1.8 0.4 0.3 0.5 0.22 0.2", "Xq1 exceeds Xq"),
        ("0.25 0.1 0.4", "-0.1 0.1 0.4", "Xl is negative"),
        ("0.25 0.1 0.4", "0.2 0.1 0.09", "S10 exceeds S12"),
    ],
)
def test_constants_that_cannot_be_physical_are_noted(tmp_path, old, new, violation):
    text = (GRIDS / "leakage_too_large.dyr").read_text()
    (tmp_path / "grid.dyr").write_text(text.replace(old, new))
    (note,) = read(dynamics=tmp_path / "grid.dyr").notes
    assert "cannot be physical" in note and note.endswith(f"{violation} in gen1")
    assert read(dynamics="smib_genrou.dyr").notes == ()
