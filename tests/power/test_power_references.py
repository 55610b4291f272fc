"""Published values, closed forms, and clearing times from ANDES 2.0.0."""

import math
from dataclasses import replace

import numpy as np
import pytest
from power_cases import QUICK, assert_critical, case, state_matrix

import margins_casadi as mc
from margins_casadi import power
from models import ieee39, wscc9

WECC = ("wecc/wecc.raw", "wecc/wecc_gencls.dyr")
KUNDUR = ("kundur/kundur.raw", "kundur/kundur_full.dyr")
NPCC = ("npcc/npcc.raw", "npcc/npcc_full.dyr")
IEEE14 = ("ieee14/ieee14.raw", "ieee14/ieee14.dyr")


def as_andes(files):
    return power.read_grid(*map(case, files), dialect="andes")


def test_nine_bus_internal_voltages_and_modes():
    problem = power.fault_problem(wscc9.grid(), power.Fault(7, 0.1))
    set_points = {str(problem.c[k]): value for k, value in enumerate(problem.c_guess)}
    internal = [set_points[f"gen{k}.field"] for k in (1, 2, 3)]
    assert internal == pytest.approx([1.0566, 1.0502, 1.0170], abs=6e-5)
    hertz = np.sort(np.linalg.eigvals(state_matrix(problem)).imag)[-2:] / (2 * math.pi)
    assert hertz == pytest.approx([1.383, 2.126], abs=6e-4)


@pytest.mark.parametrize(("horizon", "time"), [(2.0, 0.1620), (5.0, 0.1611)])
def test_nine_bus_clearing_time(horizon, time):
    problem = mc.load_model("wscc9", vary="clearing_time", relative=False, horizon=horizon)
    assert_critical(problem, time, 1.5e-4)
    assert mc.boundary_point(problem).point[0] == pytest.approx(time, abs=5e-5)


def test_equal_area_criterion_with_an_infinite_bus():
    # The machine sends 0.8 through 0.3 + 0.2 + 0.05 in all, and nothing during the fault.
    grid = power.Grid(
        branches=[power.Branch(1, 2, 0.0, 0.2)],
        generators=[
            power.Generator(1, 0.8, 1.0, machine=power.Classical(H=5.0, Xd1=0.3)),
            power.Generator(2, machine=power.Classical(H=0.0, Xd1=0.05)),
        ],
        slack=2,
        frequency=50.0,
    )
    terminal = np.exp(1j * math.asin(0.8 * 0.2))
    current = (terminal - 1) / 0.2j
    start = np.angle((terminal + 0.3j * current) / (1 - 0.05j * current))
    critical = math.acos((math.pi - 2 * start) * math.sin(start) - math.cos(start))
    time = math.sqrt(2 * 5.0 * (critical - start) / (math.pi * 50 * 0.8))
    problem = power.fault_problem(grid, power.Fault(1, 0.1, reactance=0.0), relative=False)
    assert_critical(problem, time, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "bus", "trip", "time", "tolerance"),
    [
        (WECC, 4, None, 0.1102, 0.003),
        (KUNDUR, 7, None, 0.4944, 0.01),
        (KUNDUR, 7, (7, 8, 1), 0.4397, 0.01),
        (NPCC, 1, None, 0.2065, 0.01),
        # The middles and half-widths of ANDES' brackets, with a step of 1/960 s.
        (WECC, 30, None, 0.19375, 0.00025 / 0.19375),
        (NPCC, 30, None, 0.2075, 0.0005 / 0.2075),
        # With a step of 1/240 s.
        (IEEE14, 4, None, 0.525, 0.01),
        (IEEE14, 2, None, 0.3441, 0.003),  # at the terminals of an EXST1
        ((WECC[0], "wecc/wecc_full.dyr"), 4, None, 0.0982, 0.015),
    ],
)
def test_clearing_times_agree_with_andes(files, bus, trip, time, tolerance):
    grid = as_andes(files)
    # ANDES simulated 5 s. The largest grid takes long to settle, so it gets just those too.
    until = {"horizon": 5.0} if "wecc_full" in files[1] else {}
    problem = power.fault_problem(grid, power.Fault(bus, 0.05, trip=trip), relative=False, **until)
    assert_critical(problem, time, tolerance * time)


def test_saturation_resistance_and_sexs_agree_with_andes():
    grid, units = as_andes(KUNDUR), []
    for unit in grid.generators:
        exciter = replace(unit.exciter, E1=2, SE1=0.05, E2=3, SE2=0.3)
        if unit.bus <= 2:
            exciter = power.SEXS(TA_TB=0.2, TB=10, K=100, TE=0.1, EMIN=0, EMAX=3.5)
        machine = replace(unit.machine, Ra=0.003, S10=0.1, S12=0.4)
        units.append(replace(unit, machine=machine, exciter=exciter))
    grid = replace(grid, generators=units)
    run = mc.simulate(power.fault_problem(grid, power.Fault(8, 0.15), horizon=2.0))
    final = [angle[-1] for angle in power.rotor_angles(grid, run).values()]
    # From ANDES on the same data, with a step of 1/960 s.
    assert final == pytest.approx([0.0, -0.265667, -0.178748, 0.100052], abs=3e-4)


def test_npcc_has_the_states_that_andes_counts():
    problem = power.fault_problem(as_andes(NPCC), power.Fault(1, 0.1))
    assert problem.x.numel() == 334 - 1  # the reference machine needs no angle
    assert np.linalg.eigvals(state_matrix(problem)).real.max() == pytest.approx(0.011, abs=1e-3)


def test_halving_the_limiter_width_hardly_moves_the_clearing_time():
    grid = as_andes(KUNDUR)
    for width in (0.01, 0.005):
        problem = power.fault_problem(
            grid, power.Fault(7, 0.1), relative=False, limiter_width=width
        )
        assert_critical(problem, 0.4944, 1e-3)


def test_39_bus_power_flow_is_matpowers():
    flow = power.power_flow(ieee39.grid())
    assert flow.generation["gen31"] == pytest.approx(6.77871 + 2.21574j, abs=1e-5)
    assert flow.generation["gen37"] == pytest.approx(5.4 - 0.0136945j, abs=1e-6)
    assert flow.voltages[20] == pytest.approx(0.99101054 * np.exp(np.radians(-6.8211783) * 1j))


def test_39_bus_model_has_86_parameters_and_settles():
    problem = mc.load_model("ieee39")
    assert len(problem.names) == 86
    assert isinstance(problem.recovery, mc.Settles)
    assert mc.simulate(problem, integrator=QUICK).recovered
    assert mc.load_model("ieee39", vary=["gen3[01].H"]).names == ("gen30.H", "gen31.H")


def test_39_bus_stabilisers_damp_the_modes_as_the_benchmark_reports():
    def modes(grid):
        return np.linalg.eigvals(state_matrix(power.fault_problem(grid, power.Fault(16, 0.1))))

    grid = ieee39.grid()
    bare = replace(grid, generators=[replace(unit, stabiliser=None) for unit in grid.generators])
    # The loads and the governors are not the report's, so these are a guide only.
    assert np.abs(modes(grid) - (-0.50 + 3.68j)).min() < 0.2
    assert np.abs(modes(bare) - (0.20 + 5.97j)).min() < 0.2
    assert modes(grid).real.max() < 0 < modes(bare).real.max()


def test_the_machines_near_the_fault_separate():
    grid, problem = wscc9.grid(), wscc9.problem(vary="clearing_time", relative=False)
    assert power.separating_machines(grid, mc.simulate(problem, [0.1])) == ()
    lost = mc.simulate(problem, [0.17])
    assert power.separating_machines(grid, lost) == ("gen2", "gen3")
    angles = power.rotor_angles(grid, lost)
    assert not angles["gen1"].any()
    assert angles["gen2"] == pytest.approx(lost.x[:, problem.state_names.index("gen2.angle")])
