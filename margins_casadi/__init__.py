"""Safety margins of parameterised nonlinear systems, from trajectory sensitivities."""

from margins_casadi.flow.reciprocal import reciprocal_sensitivity
from margins_casadi.flow.simulate import simulate
from margins_casadi.integrator import Integrator
from margins_casadi.loading import load_model
from margins_casadi.problem import Phase, Problem
from margins_casadi.recovery import Settles, StaysWithin
from margins_casadi.results import Curve, MarginError, Result, Status
from margins_casadi.search.api import boundary_point, safety_margin, trace_boundary
from margins_casadi.search.qp import QP, QPBackend
from margins_casadi.trajectory import Outcome, Trajectory

__all__ = [
    "QP",
    "Curve",
    "Integrator",
    "MarginError",
    "Outcome",
    "Phase",
    "Problem",
    "QPBackend",
    "Result",
    "Settles",
    "Status",
    "StaysWithin",
    "Trajectory",
    "boundary_point",
    "load_model",
    "reciprocal_sensitivity",
    "safety_margin",
    "simulate",
    "trace_boundary",
]
