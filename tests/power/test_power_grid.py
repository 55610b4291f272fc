"""The power flow, the choice of parameters, and what a grid and a fault must be."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from power_cases import GRIDS, QUICK, STABILISER, STATIC, TWO_AXIS, one_machine

import margins_casadi as mc
from margins_casadi import power
from models import wscc9

GRID, FAULT = wscc9.grid(), power.Fault(7, 0.1)


@pytest.mark.parametrize("seed", range(5))
def test_random_power_flows_meet_the_schedule_and_kirchhoffs_law(seed):
    uniform = np.random.default_rng(seed).uniform
    branches = [
        power.Branch(
            *(k, (k + 1) % 6, uniform(0, 0.02), uniform(0.05, 0.1), uniform(0, 0.1)),
            tap=uniform(0.97, 1.03),
            shift=uniform(-5, 5),
        )
        for k in range(6)
    ]
    generators = [
        power.Generator(0, 0.1, 1.02),
        power.Generator(0, 0.2, 1.02, id="2", base_mva=300.0),
        power.Generator(2, 0.5, 1.01, regulated_bus=3),
        power.Generator(4, 0.3, None, q=0.1),
    ]
    loads = [power.Load(k, uniform(0, 1), 0.2, current=0.1, admittance=0.1j) for k in (1, 3, 5)]
    flow = power.power_flow(
        power.Grid(branches=branches, generators=generators, loads=loads, shunts={5: 0.2j}, slack=0)
    )
    v, made = flow.voltages, flow.generation

    leaving = np.zeros(6, complex)
    leaving[5] = -0.2j * abs(v[5]) ** 2
    for b in branches:
        inner = v[b.from_bus] / (b.tap * np.exp(1j * np.radians(b.shift)))
        series = (inner - v[b.to_bus]) / complex(b.r, b.x)
        leaving[b.from_bus] += inner * np.conj(series + 0.5j * b.b * inner)
        leaving[b.to_bus] += v[b.to_bus] * np.conj(0.5j * b.b * v[b.to_bus] - series)
    for load in loads:
        size = abs(v[load.bus])
        leaving[load.bus] += load.p - 0.1 + 0.1j + 0.1 * size + 0.1j * size**2
    for unit in generators:
        leaving[unit.bus] -= made[unit.name]
    assert np.abs(leaving).max() < 1e-8
    assert (v[0], abs(v[3]), made["gen2"].real) == pytest.approx((1.02, 1.01, 0.5))
    assert made["gen4"] == pytest.approx(0.3 + 0.1j)
    assert made["gen0_2"] - 0.2 == pytest.approx(3 * (made["gen0"] - 0.1))


def test_an_overloaded_grid_has_no_power_flow():
    with pytest.raises(ValueError, match="power flow has no solution"):
        power.power_flow(replace(GRID, loads=[power.Load(5, 125.0, 50.0)]))


def test_a_collapsed_power_flow_is_refused():
    with pytest.raises(ValueError, match=r"collapsed solution, with .* at bus 5"):
        power.power_flow(replace(GRID, voltages={4: 0.6, 5: 0.05 - 0.1j, 7: 0.8}))


def test_splitting_a_machine_or_changing_its_base_changes_nothing():
    first, second, third = GRID.generators
    half = replace(second, p=second.p / 2, base_mva=200.0)
    half = replace(half, machine=power.Classical(H=6.40 / 4, Xd1=0.1198 * 4))
    split = replace(GRID, generators=[first, half, replace(half, id="B"), third])
    whole, halves = (
        power.rotor_angles(grid, mc.simulate(power.fault_problem(grid, FAULT, horizon=1.0)))
        for grid in (GRID, split)
    )
    for name in ("gen2", "gen2_B"):
        assert halves[name][-1] == pytest.approx(whole["gen2"][-1], abs=1e-6)


def test_a_second_infinite_bus_keeps_its_dispatch():
    first, second, third = GRID.generators
    stiff = [replace(unit, machine=power.Classical(H=0.0, Xd1=0.05)) for unit in (first, third)]
    problem = power.fault_problem(replace(GRID, generators=[*stiff, second]), FAULT)
    assert problem.state_names == ("gen2.angle", "gen2.speed")
    assert mc.simulate(problem, integrator=QUICK).recovered


def test_parameters_are_chosen_by_pattern_once_each_and_in_order():
    problem = power.fault_problem(GRID, FAULT, ["gen3.H", "gen*.H", "load[56].P", "clearing_time"])
    assert problem.names == ("gen3.H", "gen1.H", "gen2.H", "load5.P", "load6.P", "clearing_time")
    assert list(problem.nominal) == [1] * 6
    assert list(problem.bounds[0]) == [0.05, 0.05, 0.05, 0, 0, 0]
    assert 0.1 * problem.bounds[1][-1] < 5
    names = power.parameters(GRID)
    assert (names["gen2.H"], names["load5.Q"], names["gen1.V"]) == (6.4, 0.5, 1.04)
    assert "gen1.P" not in names


def test_relative_and_absolute_parameters_give_the_same_run():
    vary = ["gen2.H", "load5.P"]
    relative = power.fault_problem(GRID, FAULT, vary, horizon=1.0)
    absolute = power.fault_problem(
        GRID, FAULT, vary, horizon=1.0, relative=False, bounds={"*.H": (1.0, 9.0)}
    )
    assert list(absolute.nominal) == [6.4, 1.25]
    assert (absolute.bounds[0][0], absolute.bounds[1][0]) == (1.0, 9.0)
    expected = mc.simulate(relative, [0.5, 0.8]).x[-1]
    assert mc.simulate(absolute, [3.2, 1.0]).x[-1] == pytest.approx(expected, abs=1e-6)


def test_zeros_that_a_pattern_matches_are_reported():
    grid = one_machine(TWO_AXIS)
    problem = power.fault_problem(grid, power.Fault(2, 0.1), "gen*.D")
    assert problem.names == ("gen1.D",)
    assert problem.notes == ("not varied, being nominally zero: gen3.D",)


def test_an_operating_point_far_from_the_saved_one_is_reported():
    solved = replace(GRID, voltages=power.power_flow(GRID).voltages)
    assert power.fault_problem(solved, FAULT).notes == ()
    heavier = replace(solved, loads=[power.Load(5, 2.0, 1.2), *GRID.loads[1:]])
    assert "at bus 5" in power.fault_problem(heavier, FAULT).notes[0]


@pytest.mark.parametrize(
    ("fault", "options", "message"),
    [
        (power.Fault(70, 0.1), {}, "no bus 70"),
        (power.Fault(7, 0.1, trip=(7, 9)), {}, "no branch in service joins buses 7 and 9"),
        (power.Fault(7, 0.1, trip=(7, 5, 2)), {}, "joined by circuits 1;"),
        (power.Fault(7, 0.1, trip=(2, 7)), {}, "cuts off bus 2,"),
        (power.Fault(7, 0.1, trip=[(5, 7), (7, 8)]), {}, "cuts off bus 2, 7,"),
        (FAULT, {"vary": "gen2.h"}, "names look like gen2.H"),
        (FAULT, {"vary": "gen2.D"}, "nominally zero"),
        (FAULT, {"vary": []}, "vary is empty"),
        (FAULT, {"bounds": {"gen2.H": (0, 1)}}, "matches none"),
        (FAULT, {"horizon": 0.05}, "longer than the clearing time"),
        (FAULT, {"limiter_width": 0}, "limiter_width"),
        (FAULT, {"max_spread": -1}, "max_spread"),
    ],
)
def test_a_fault_that_does_not_fit_is_refused(fault, options, message):
    with pytest.raises(ValueError, match=message):
        power.fault_problem(GRID, fault, **options)


def test_parallel_branches_need_a_circuit():
    with pytest.raises(ValueError, match="circuits 1, 2; name one"):
        power.fault_problem(one_machine(TWO_AXIS), power.Fault(2, 0.1, trip=(2, 3)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: power.Fault(7, 0.0), "positive number of seconds"),
        (lambda: power.Fault(7, 0.1, reactance=-1), "reactance"),
        (lambda: power.Fault(7, 0.1, trip="5-7"), r"write \(bus, bus\)"),
        (lambda: power.Branch(1, 2, 0, 0), "no impedance"),
        (lambda: power.Branch(1, 2, 0, 0.1, tap=0), "tap"),
        (lambda: power.Load(1, float("nan")), "finite"),
        (lambda: power.Generator(1, machine=STATIC), "instance of Machine"),
        (lambda: power.Generator(1, machine=TWO_AXIS, stabiliser=STABILISER), "no exciter"),
        (lambda: replace(GRID.generators[0], exciter=STATIC), "no field"),
        (lambda: replace(GRID, slack=5), "has no generator"),
        (lambda: replace(GRID, loads=[power.Load(12, 1.0)]), "join bus 12"),
        (lambda: replace(GRID, loads=GRID.loads * 2), "own id"),
    ],
)
def test_malformed_parts_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_no_other_package_for_grids_is_needed():
    script = """
import sys
sys.modules["powerio"] = sys.modules["andes"] = None
import margins_casadi as mc
from margins_casadi import power
print(mc.load_model("wscc9").x.numel(), mc.load_model("ieee39").p.numel())
print(*(len(power.read_grid(name).buses) for name in sys.argv[1:]))
"""
    files = [GRIDS / "smib.raw", GRIDS / "smib.m"]
    done = subprocess.run([sys.executable, "-c", script, *files], capture_output=True, text=True)
    assert done.stdout == "5 86\n3 3\n"
