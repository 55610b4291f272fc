"""Small grids and helpers that the power tests share."""

from importlib.util import find_spec
from pathlib import Path

import casadi as ca
import numpy as np

import margins_casadi as mc
from margins_casadi import power
from margins_casadi.power.blocks import Sheet

GRIDS = Path(__file__).parent / "grids"
QUICK = mc.Integrator(rtol=1e-7)

ROUND_ROTOR = power.GENROU(
    **dict(H=4.0, D=1.0, Ra=0.003, Xd=1.8, Xq=1.7, Xd1=0.3, Xq1=0.55, Xd2=0.25, Xl=0.15),
    **dict(Td01=8.0, Td02=0.03, Tq01=0.4, Tq02=0.05, S10=0.1, S12=0.4),
)
TWO_AXIS = power.TwoAxis(
    H=4.0, D=4.0, Ra=0.003, Xd=1.8, Xq=1.7, Xd1=0.3, Xq1=0.55, Td01=8.0, Tq01=0.4
)
DC_CONSTANTS = dict(
    **dict(TR=0.02, KA=20.0, TA=0.05, TB=2.0, TC=1.0, VRMAX=6.0, VRMIN=-5.0, KE=1.0, TE=0.5),
    **dict(KF=0.08, TF=1.2, E1=1.5, SE1=0.02, E2=3.0, SE2=0.3),
)
STATIC = power.StaticExciter(KA=50.0, TA=0.02, TR=0.01, TC=1.0, TB=5.0, EMIN=-4.0, EMAX=4.0)
GOVERNOR = power.TGOV1(R=0.05, T1=0.5, VMAX=1.2, VMIN=0.0, T2=2.0, T3=7.0, Dt=0.1)
STABILISER = power.LeadLagStabiliser(
    K=5.0, TW=2.0, T1=0.3, T2=0.05, T3=0.2, T4=0.1, VMIN=-0.1, VMAX=0.1
)


def case(name):
    """A file of the installed andes package, which is slow to import."""
    return Path(find_spec("andes").origin).parent / "cases" / name


def one_machine(machine, load=None, **devices):
    """A machine at bus 1, a middle bus 2, and two lines on to an infinite bus 3."""
    return power.Grid(
        branches=[
            power.Branch(1, 2, 0.0, 0.1),
            power.Branch(2, 3, 0.0, 0.4),
            power.Branch(2, 3, 0.0, 0.4, circuit="2"),
        ],
        generators=[
            power.Generator(1, 0.8, 1.03, machine=machine, **devices),
            power.Generator(3, machine=power.Classical(H=0.0, Xd1=0.01)),
        ],
        loads=[] if load is None else [power.Load(2, 0.5, 0.2, model=load)],
        slack=3,
    )


def state_matrix(problem):
    """The linearisation at the operating point, with the bus voltages eliminated."""
    unknowns, n = ca.vertcat(problem.x, problem.z), problem.x.numel()
    jacobian = ca.Function(
        "jacobian",
        [problem.x, problem.z, problem.c, problem.p],
        [ca.jacobian(ca.vertcat(problem.ode, problem.alg), unknowns)],
    )(problem.equilibrium, problem.z_guess, problem.c_guess, problem.nominal).full()
    return jacobian[:n, :n] - jacobian[:n, n:] @ np.linalg.solve(jacobian[n:, n:], jacobian[n:, :n])


def assert_critical(problem, time, tolerance):
    """The only parameter, an absolute clearing time, is critical within `tolerance` of `time`."""
    assert mc.simulate(problem, [time - tolerance], integrator=QUICK).outcome == "recovered"
    assert mc.simulate(problem, [time + tolerance], integrator=QUICK).outcome == "lost"


def isolate(run, rest, width=0.01, widens=False):
    """One device as Functions of (states, input): its rates and its output; and its start."""
    numbers = Sheet(width, widens=widens)
    run(power.Blocks(numbers, "device"), rest)
    sheet, u = numbers.for_symbols(), ca.SX.sym("u")
    output = run(power.Blocks(sheet, "device"), u)
    both = ca.vertcat(*(sheet.rates[name] for name in sheet.states), output)
    for name, symbol in sheet.set_points.items():
        both = ca.substitute(both, symbol, sheet.starts[name])
    x = ca.SX(ca.vcat(list(sheet.states.values())))
    derivative = ca.jacobian(both, ca.vertcat(x, u))
    return ca.Function("device", [x, u], [both, derivative]), [
        sheet.starts[n] for n in sheet.states
    ]


def response(run, rest, s):
    function, start = isolate(run, rest, width=1e-4)
    matrix, n = function(start, rest)[1].full(), len(start)
    inner = np.linalg.solve(s * np.eye(n) - matrix[:n, :n], matrix[:n, n])
    return matrix[n, :n] @ inner + matrix[n, n]
