"""The names under which release 0.1.0 pickled two classes."""

from margins_casadi.criteria import Settles, StaysWithin

__all__ = ["Settles", "StaysWithin"]
