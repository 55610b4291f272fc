"""Which variables of a DAE drive which, from the sparsity of its equations."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph


class Structure:
    """The dependence graph of a Function ``(x, z, q) -> (ode, alg)``, over the stacked (x, z)."""

    def __init__(self, function: ca.Function) -> None:
        self.nx = function.numel_in(0)
        blocks = [[ca.DM(function.jac_sparsity(o, i), 1) for i in (0, 1)] for o in (0, 1)]
        pattern = ca.blockcat(blocks)
        rows, columns = (
            np.array(part, dtype=np.int32) for part in pattern.sparsity().get_triplet()
        )
        self._pattern = sp.csr_array((np.ones(rows.size), (rows, columns)), shape=pattern.shape)

    @cached_property
    def equation_of(self) -> Any:
        """For each variable, the equation that determines it."""
        nx, size = self.nx, self._pattern.shape[0]
        if size == nx:
            return np.arange(nx)
        matched = csgraph.maximum_bipartite_matching(self._pattern[nx:, nx:], perm_type="row")
        return np.r_[np.arange(nx), nx + matched] if (matched >= 0).all() else np.arange(size)

    @cached_property
    def reads(self) -> Any:
        """Which variables (columns) each variable's equation (rows) reads."""
        return self._pattern[self.equation_of]

    def drivers(self, chosen: Any) -> Any:
        """Return a mask of the variables that those in a mask depend on, however indirectly."""
        return closure(self.reads, chosen)

    @cached_property
    def integrators(self) -> Any:
        """A mask of the states that do not act back on their own rate."""
        _, labels = csgraph.connected_components(self.reads, connection="strong")
        alone = np.bincount(labels)[labels] == 1
        return alone & (self.reads.diagonal() == 0) & (np.arange(labels.size) < self.nx)


def closure(reads: Any, chosen: Any) -> Any:
    """Extend a mask by all that its variables read, directly or not."""
    read_by = reads.T
    while True:
        wider = chosen | (read_by @ chosen.astype(float) > 0)
        if wider.sum() == chosen.sum():
            return wider
        chosen = wider
