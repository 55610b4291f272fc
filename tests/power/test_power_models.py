"""The DYR models against PSS/E, ANDES, their transfer functions and finite differences."""

import csv
import pickle
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from power_cases import QUICK, isolate, one_machine
from power_cases import response as transfer
from scipy.integrate import solve_ivp

import margins_casadi as mc
from margins_casadi import power
from margins_casadi.power.exciters.rectifier import rectified, source_for
from margins_casadi.power.files.layouts import LAYOUTS
from studies import andes_runs
from studies.helpers import traces

THREE_BUSES = """0,100,33


101,'',138,3,1,1,1,1.05
102,'',138,2,1,1,1,1.02
103,'',138,1
0
103,'1',1,1,1,250,30
0
0
101,'1',0,0,999,-999,1.05,0,100,0,1e-5
102,'1',100,0,999,-999,1.02,0,{base},0,0.25
0
101,102,'1',0.01,0.12
101,103,'1',0.01,0.12
102,103,'1',0.01,0.12
Q
"""
ROUND = "8 0.03 0.4 0.05 6.175 0.05 1.8 1.7 0.3 0.55 0.25 0.2"
SALIENT = "5 0.05 0.2 5 0 1 0.75 0.4 0.25 0.1 0.11 0.62"
SATURATED, LINEAR = f"GENROU {ROUND} 0.1 0.8", f"GENROU {ROUND} 0 1"
SEXS = "SEXS 0.4 5 20 1 -50 50"
AC1A = "ESAC1A 0.01 0.1 0 200 0.05 7 -7 1.333 0.02 0.8 0 0 1 {} 10 -10"

# From the PSS/E runs that NREL publishes in PowerSimulationsDynamics.jl: how far a signal has moved
# at these times after line 101-102 opens, and the records of the machine at bus 102.
TIMES = np.array([0.3, 1.0, 2.5, 6.0])
ANGLE = "gen102.angle"
PSSE = {
    "GENROU": (ANGLE, [-1.5667, -0.1167, 0.1746, 1.0931], SATURATED),
    "S10 = 0": (ANGLE, [-1.5403, -0.0142, 0.6189, 2.4634], LINEAR),
    "GENROE": (ANGLE, [-1.5551, -0.0679, 0.3990, 1.7743], f"GENROE {ROUND} 0.04 0.8"),
    "GENSAL": (ANGLE, [-0.9362, -0.1093, 0.1163, 0.2583], f"GENSAL {SALIENT}"),
    "GENSAE": (ANGLE, [-0.8310, -0.0518, 0.2604, 0.5400], f"GENSAE {SALIENT}"),
    "ESAC1A": (
        *("V102", [-0.03561, -0.02001, 0.00047, -0.00216]),
        *(SATURATED, AC1A.format("4 0.4 5 0.5")),
    ),
    "GAST": (
        *(ANGLE, [-1.6326, -8.1362, -13.4743, -10.7101]),
        *(LINEAR, AC1A.format("0 0 0 0"), "GAST 0.05 0.2 0.2 2 1 2.5 1.1 0.01 0"),
    ),
    "HYGOV": (
        *(ANGLE, [-1.5686, -1.0272, -4.0821, -9.5318]),
        *(LINEAR, SEXS, "HYGOV 0.05 0.075 12 0.5 20.5 0.1 1 0 15 1.5 0 0.08"),
    ),
    "IEEEST": (
        *("gen102.exciter.field", [0.07694, 0.2174, 0.34768, 0.33083], SATURATED, SEXS),
        "IEEEST 1 0 1.013 0.013 0 0 1.013 0.113 0 0.02 0 0 1.65 1.65 3 0.1 -0.1 0 0",
    ),
}

DC = "0.02 40 0.05 2 1 6 -6 1 0.5 0.06 1 0 2.3 0.1 3.1 0.33"
STEAM = "0 0 20 0.2 0.1 0.1 0.3 -0.3 1 0 0.3 0.3 0 5 0.4 0 0.5 0.3 0 0 0 0"
CONVERTER = "REGCA1 1 0.02 10 0.9 0.4 1.22 1.2 0.8 0.4 -1.3 0.02 0.7 99 -99 0.7"
SUPPORT = "0.85 1.15 0.02 -0.02 0.02 2 1 -1 0"
LOOPS, ORDER = "0.05 0.6 -0.6 1.2 0.8 0.2 0.5 1 5", "0.02 9 -9 1 0 1.3 0.02"
PLANT = "0.02 1 2 0 0.05 0.7 0 0.02 0.03 0.3 -0.3 0 0 0.5 -0.5 0.5 0.2 0.2 0 0 9 -9 1 0 0.1 20 20"
# A unit for each model, with as many of its parts in use as can be.
UNITS = [
    [f"GENROE {ROUND} 0.1 0.4", "SCRX 0.3 5 40 0.05 -4 5 0 10", "STAB2A 1 3 0.2 2 0.3 1 0.03 0.05"],
    [f"GENSAL {SALIENT}", "IEEET1 0.02 40 0.05 6 0 0 0.5 0.06 1 0 2.3 0.1 3.1 0.33"],
    [f"GENSAE {SALIENT}", "IEEET2 0.02 40 0.05 6 -6 1 0.5 0.06 1 0.5 2.3 0.1 3.1 0.33"],
    [SATURATED, f"EXDC1 {DC}", f"IEEEG1 {STEAM}"],
    [SATURATED, f"EXDC2 {DC}", f"WSIEG1 {STEAM} 0.001 0 0 0.2 0.3 0.6 0.8 1 1 0 0 0 0 0"],
    [SATURATED, f"IEEEX1 {DC}", "IEESGO 0.2 0.1 0.15 0.3 5 0.4 20 0.7 0.4 1 0"],
    [SATURATED, f"ESDC1A {DC}", "HYGOV 0.05 0.5 6 0.05 0.5 0.2 1 0 1.2 1.1 0.5 0.08"],
    [SATURATED, f"ESDC2A {DC}", "GAST 0.05 0.4 0.1 3 1 2 1 0 0.1"],
    [
        SATURATED,
        "DC4B 0 0 0.01 20 8 5 0.05 8 -8 1 0.02 1 0.5 0.02 1 0 3 0.05 4 0.3",
        "IEEEG3 0.2 0.05 0.15 -0.15 1 0 0.04 0.4 5 1 0.5 1 1.5 1",
    ],
    [
        SATURATED,
        "ESAC1A 0.01 1 0.5 100 0.05 14 -14 0.8 0.03 1 0.2 0.38 1 3 0.03 4 0.1 9 -9",
        "TGOV1 0.05 0.5 1 0 2 7 0.1",
    ],
    [
        SATURATED,
        "EXST1 0.02 0.3 -0.3 1 5 50 0.04 6 -5 0.1 0.02 1",
        "IEEEST 4 0 0.02 0.0002 0.01 0 0.01 0.0001 0.1 0.2 0.1 0.2 3 3 0.1 0.1 -0.1 1.2 0.5",
    ],
    [
        SATURATED,
        "ESST1A 1 2 0.02 0.3 -0.3 1 5 1 2 50 0.04 7 -7 6 -5 0.1 0.02 1 2 3",
        "ST2CUT 2 103 3 0 2 -0.1 0.02 0.03 5 5 0.2 0.1 0.2 0.1 0.1 0.2 0.05 -0.05 0.3 -0.3",
    ],
    [
        SATURATED,
        "ESST3A 0.02 0.2 -0.2 8 1 5 60 0.02 10 -10 1 3.7 0.4 6.5 0.1 0.01 4 3 0.4 1 0",
        "STAB1 5 3 2 0.05 2 0.05 0.05",
    ],
    [CONVERTER, f"REECB1 0 0 1 1 0 {SUPPORT} {LOOPS} {ORDER}", f"REPCA1 0 0 0 0 1 1 1 {PLANT}"],
    [CONVERTER, f"REECB1 0 0 0 1 1 {SUPPORT} {LOOPS} {ORDER}", f"REPCA1 103 0 0 0 0 0 0 {PLANT}"],
    [
        CONVERTER,
        f"REECA1 0 1 0 0 0 1 {SUPPORT} 0 0 0 {LOOPS} 0 {ORDER}" + " 0.2 0.8 0.9 1.3 0 0 0 0" * 2,
    ],
    ["CSVGN1 20 0.1 1 0.3 1 0.02 1 1 0 100", "IEELAL 0.4 0 0.6 0.4 0 0.6 2 -1.8 2 1 0 2 1 0"],
]


def names(records):
    return "+".join(record.split()[0] for record in records)


@pytest.fixture
def read(tmp_path):
    def read(records, base=100):
        lines = [
            "101 'GENCLS' 1 0 0",
            *("102 '{}' 1 {}".format(*it.split(" ", 1)) for it in records),
        ]
        (tmp_path / "grid.raw").write_text(THREE_BUSES.format(base=base))
        (tmp_path / "grid.dyr").write_text("".join(f"{line} /\n" for line in lines))
        return power.read_grid(tmp_path / "grid.raw", tmp_path / "grid.dyr")

    return read


@pytest.mark.parametrize("model", PSSE)
def test_trajectories_are_those_of_psse(read, model):
    signal, expected, *records = PSSE[model]
    grid = read(records)
    rest = traces.response(grid, traces.opening(grid, None), TIMES)[signal]
    moved = traces.response(grid, traces.opening(grid, (101, 102)), TIMES)[signal] - rest
    assert moved == pytest.approx(expected, abs=0.004 * np.abs(expected).max())


@pytest.mark.parametrize("model", andes_runs.MODELS)
def test_trajectories_are_those_of_andes(model, tmp_path):
    """The study keeps ANDES' values, since each of its runs takes ten seconds."""
    with (Path(__file__).parents[2] / "docs/studies/andes_samples.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["model"] == model]
    ours = andes_runs.here(tmp_path, andes_runs.MODELS[model], np.array(andes_runs.SAMPLED))
    # Our inverters follow their voltage's angle with a lag, and those of ANDES at once.
    slack = 6 if model.startswith("RE") else 1
    for signal, tolerance in (("V1", 4e-4), ("gen1.speed", 4e-5)):
        expected = [float(row[signal]) for row in rows]
        assert ours[signal] == pytest.approx(expected, abs=slack * tolerance)


def test_every_model_has_a_unit_below():
    used = {record.split()[0] for unit in UNITS for record in unit}
    assert set(LAYOUTS) - used == {"GENCLS", "SEXS", "IEELBL"}


@pytest.mark.parametrize("records", UNITS, ids=names)
def test_a_unit_rests_at_other_constants_and_has_their_sensitivities(read, records):
    grid = pickle.loads(pickle.dumps(read(records, base=140)))
    rng = np.random.default_rng(0)

    def problem_of(reactance, vary):
        fault = power.Fault(103, 0.05, reactance=reactance)
        problem = power.fault_problem(grid, fault, vary, horizon=None)
        return problem.replace(recovery=mc.StaysWithin(ca.sumsqr(problem.z), 0, 99, horizon=0.5))

    problem = problem_of(1e12, ["gen102.*", "load103.*"])
    run = mc.simulate(problem, 1 + 0.003 * rng.uniform(-1, 1, len(problem.names)), integrator=QUICK)
    assert run.recovered and np.ptp(run.x, axis=0).max() < 1e-6

    problem = problem_of(0.1, ["load103.P", *rng.choice(problem.names, 5)])
    tight, step = mc.Integrator(rtol=1e-9), 1e-4 * rng.uniform(-1, 1, len(problem.names))
    found = mc.simulate(problem, sensitivities=True, integrator=tight).sensitivities[-1] @ step
    ahead, behind = (mc.simulate(problem, 1 + it, integrator=tight).x[-1] for it in (step, -step))
    assert found == pytest.approx((ahead - behind) / 2, abs=2e-3 * np.abs(found).max())


def test_a_limit_that_is_never_met_has_a_sensitivity_of_nearly_zero(read):
    fault = power.Fault(103, 0.05, reactance=0.1)
    problem = power.fault_problem(read(UNITS[2], 140), fault, "gen102.exciter.VRMAX", horizon=1.0)
    found = mc.simulate(problem, sensitivities=True, integrator=mc.Integrator(rtol=1e-8))
    ahead, behind = (mc.simulate(problem, [it], integrator=QUICK).x[-1] for it in (1.001, 0.999))
    assert found.sensitivities[-1, :, 0] == pytest.approx((ahead - behind) / 0.002, abs=0.02)


@pytest.mark.parametrize("s", [0.3j, 7j])
def test_models_without_a_peer_have_their_transfer_functions(read, s):
    def unit(k):
        return read(UNITS[k], base=140).generators[1]

    def exciter(model):
        return transfer(lambda blocks, v: model.field(blocks, v, 1.0, 0.0, 1.0), 1.0, s)

    def governor(model):
        return transfer(lambda blocks, speed: model.torque(blocks, speed, 0.55), 1.0, s)

    regulator, feedback = 40 / (1 + 0.05 * s), 0.06 * s / ((1 + s) * (1 + 0.5 * s))
    ieeet2 = -regulator / (1 + regulator * feedback) / ((1 + 0.02 * s) * (1 + 0.5 * s))
    assert exciter(unit(2).exciter) == pytest.approx(ieeet2, rel=1e-5)

    # The regulator's output is 1, and is multiplied by the voltage.
    pid, machine = 20 + 8 / s + 5 * s / (1 + 0.05 * s), 1 / ((1 + 0.02 * s) * (1 + 0.5 * s))
    dc4b = machine * (1 - pid / (1 + 0.01 * s)) / (1 + machine * pid * 0.02 * s / (1 + s))
    assert exciter(unit(8).exciter) == pytest.approx(dc4b, rel=1e-5)

    servo, droop = 1 / (0.2 * s * (1 + 0.05 * s)), 0.04 + 0.4 * 5 * s / (1 + 5 * s)
    ieeeg3 = -servo / (1 + servo * droop) * (1 - s) / (1 + 0.5 * s)
    assert governor(unit(8).governor) == pytest.approx(ieeeg3, rel=1e-5)


def test_a_curved_valve_and_a_dead_band_set_the_steady_power(read):
    governor = read(UNITS[4], base=140).generators[1].governor

    def settled(speed):
        function, start = isolate(lambda blocks, w: governor.torque(blocks, w, 0.55), 1.0)

        def rates(_, x):
            return function(x, speed)[0].full()[:-1, 0]

        end = solve_ivp(rates, (0, 100), start, "LSODA", rtol=1e-8, atol=1e-10).y[:, -1]
        return float(function(end, speed)[0][-1])

    # The valve rests at 0.4, where its curve rises by 1.25 until 0.6, and then by 0.5.
    assert settled(0.9995) == pytest.approx(0.55, abs=1e-5)
    assert settled(0.994) == pytest.approx(0.55 + 1.25 * 20 * 0.005, abs=1e-5)
    assert settled(0.984) == pytest.approx(0.8 + 0.5 * 0.1, abs=1e-5)


def test_a_valves_curve_goes_on_beyond_its_last_point(read):
    governor = read(UNITS[4], base=140).generators[1].governor
    function, start = isolate(lambda blocks, w: governor.torque(blocks, w, 1.05), 1.0, widens=True)
    # The last segment rises by 0.5 to (1, 1).
    assert start[0] == pytest.approx(1.1)
    assert function(start, 1.0)[0].full()[-1, 0] == pytest.approx(1.05)


def test_a_pilot_valve_does_not_wind_up(read):
    governor = read(UNITS[8], base=140).generators[1].governor
    function, start = isolate(lambda blocks, w: governor.torque(blocks, w, 0.55), 1.0)

    def after(x, speed, time):
        def rates(_, x):
            return function(x, speed)[0].full()[:-1, 0]

        return solve_ivp(rates, (0, time), x, "LSODA", rtol=1e-8, atol=1e-10).y[:, -1]

    def gate_speed(x):
        return float(function(x, 1.0)[0][0])

    # The error asks for 1 pu/s, far beyond UO. Once it is gone, the gate slows with TP = 0.05 s.
    opening = after(start, 0.8, 0.1)
    assert gate_speed(opening) == pytest.approx(0.15, abs=1e-3)
    assert gate_speed(after(opening, 1.0, 0.05)) < 0.15 / np.e


def test_the_ieee_load_is_a_polynomial_in_the_voltage_itself():
    zero = dict.fromkeys(["a2", "a5", "a7", "a8", "n2", "n3", "n5", "n6"], 0)
    model = power.IEEL(a1=0.4, n1=2, a3=0.6, a4=0.4, n4=2, a6=0.6, **zero)
    constant = power.VoltageDependentLoad(alpha=0, beta=0)
    whole = [power.Load(2, 1.0, 1.0, admittance=0.4 + 0.4j, model=model)]
    parts = [
        power.Load(2, 0.4, 0.4, admittance=0.4 + 0.4j),
        power.Load(2, 0.6, 0.6, id="2", model=constant),
    ]

    def end(loads):
        grid = replace(one_machine(power.Classical(H=4.0, Xd1=0.3)), loads=loads)
        assert abs(power.power_flow(grid).voltages[2]) < 0.96
        problem = power.fault_problem(grid, power.Fault(2, 0.2, reactance=1.0), horizon=0.3)
        return mc.simulate(problem, integrator=mc.Integrator(rtol=1e-9)).x[-1]

    assert end(whole) == pytest.approx(end(parts), abs=1e-6)


def test_a_rectifier_has_the_three_modes_of_the_standard():
    for loading in np.random.default_rng(0).uniform(0, 0.99, 50):
        middle = np.sqrt(max(0.75 - loading**2, 0))
        share = np.select(
            [loading < 0.433, loading < 0.75], [1 - 0.577 * loading, middle], 1.732 * (1 - loading)
        )
        output = float(rectified(2.0, 2.0 * loading))
        assert output == pytest.approx(2.0 * share, abs=1e-3)
        assert float(source_for(output, 2.0 * loading)) == pytest.approx(2.0)
