"""Safety margins of parameterised nonlinear systems, from trajectory sensitivities."""

from margins_casadi.flow.simulate import simulate
from margins_casadi.integrator import Integrator
from margins_casadi.loading import load_model
from margins_casadi.problem import Phase, Problem
from margins_casadi.recovery import Settles, StaysWithin
from margins_casadi.results import Outcome, Trajectory

__all__ = [
    "Integrator",
    "Outcome",
    "Phase",
    "Problem",
    "Settles",
    "StaysWithin",
    "Trajectory",
    "load_model",
    "simulate",
]
