"""Power systems: a grid and a fault in, an ordinary `Problem` out. See docs/power.md."""

from .angles import rotor_angles, separating_machines
from .blocks import Blocks
from .controls import EXDC2, IEEEX1, SEXS, TGOV1, LeadLagStabiliser, StaticExciter
from .devices import Exciter, Governor, LoadModel, Machine, Stabiliser
from .fault import Fault, fault_problem
from .files import read_grid
from .flow import PowerFlow, power_flow
from .grid import Branch, Generator, Grid, Load
from .loads import ImpedanceLoad, RecoveringLoad, VoltageDependentLoad
from .machines import GENROU, Classical, TwoAxis
from .quantities import parameters

__all__ = [
    "EXDC2",
    "GENROU",
    "IEEEX1",
    "SEXS",
    "TGOV1",
    "Blocks",
    "Branch",
    "Classical",
    "Exciter",
    "Fault",
    "Generator",
    "Governor",
    "Grid",
    "ImpedanceLoad",
    "LeadLagStabiliser",
    "Load",
    "LoadModel",
    "Machine",
    "PowerFlow",
    "RecoveringLoad",
    "Stabiliser",
    "StaticExciter",
    "TwoAxis",
    "VoltageDependentLoad",
    "fault_problem",
    "parameters",
    "power_flow",
    "read_grid",
    "rotor_angles",
    "separating_machines",
]
