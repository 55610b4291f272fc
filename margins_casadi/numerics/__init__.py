"""Interval arithmetic on CasADi graphs, and what it shows about a function along a path."""
