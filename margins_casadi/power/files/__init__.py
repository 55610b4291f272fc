"""Readers of grid files."""

from .reader import read_grid

__all__ = ["read_grid"]
