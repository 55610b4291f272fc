"""The operating point, followed from the nominal parameter value along its branch."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi.numerics.continuation import End, Homotopy, follow
from margins_casadi.numerics.functions import (
    TINY,
    ZERO_RTOL,
    Buffered,
    Jacobian,
    Matrix,
    generic,
    perturbed,
    symbols_like,
)
from margins_casadi.numerics.graph import has_roots
from margins_casadi.numerics.linear import LU, dense, is_singular, row_norms
from margins_casadi.numerics.newton import gauss_newton, newton

# Rounded data may leave a residual of this relative size in equations that have no exact solution.
IMBALANCE = 1e-7
# Away from the nominal value it may grow to this before the equilibrium counts as gone.
_MAX_IMBALANCE = 10 * IMBALANCE


class NoEquilibriumError(ValueError):
    """The nominal parameter value has no stable equilibrium near the guess."""


@dataclass(frozen=True)
class BranchEnd:
    """The last solution found on the way to a parameter value that has none.

    `normal` is that of the fold, if the branch folds there.
    """

    unknowns: Array
    p: Array
    normal: Array | None = None

    @property
    def folded(self) -> bool:
        """Whether the solution is known to vanish here."""
        return self.normal is not None


class Branch:
    """The solutions u(p) of ``equations(u, p) = 0`` that connect to `origin`.

    The first `size` unknowns are the caller's; any others are slacks of `bordered`.
    """

    def __init__(self, equations: ca.Function, origin: Array, nominal: Array, size: int) -> None:
        self.equations, self.origin, self.nominal, self.size = equations, origin, nominal, size
        self._values = Buffered(equations)
        self._has_roots = has_roots(equations)
        u, p, value = self._symbolic()
        self._by_unknowns = Jacobian([u, p], value, u)

    @staticmethod
    def isolated(equations: ca.Function, guess: Array, nominal: Array) -> Branch | None:
        """Return the branch through the solution near `guess`, if that is found and isolated."""
        branch = Branch(equations, guess, nominal, guess.size)
        if not np.isfinite(branch._residual(guess, nominal)).all():
            raise ValueError(
                "the equations give NaN or infinity at the equilibrium guess and the nominal "
                "value: check the model's constants, and the guesses"
            )
        root = branch._solve_nominal()
        if root is None or is_singular(branch._jacobian(root, nominal)):
            return None
        branch.origin = root
        return branch

    @staticmethod
    def bordered(equations: ca.Function, guess: Array, nominal: Array) -> Branch | None:
        """Return a branch of solutions that are not isolated, if least squares finds one.

        With V and W the right and left null spaces of the Jacobian at that solution u0, it is the
        branch of the bordered system ``equations(u, p) + W slack = 0, V' (u - u0) = 0``.
        """
        plain = Branch(equations, guess, nominal, guess.size)
        residual, jacobian = (partial(it, p=nominal) for it in (plain._residual, plain._jacobian))
        root, has_converged = gauss_newton(residual, jacobian, guess)
        if not has_converged or not np.isfinite(matrix := dense(jacobian(root))).all():
            return None
        rows, size = row_norms(matrix), np.abs([root, guess]).max()
        if not np.abs(residual(root) / rows).max() <= IMBALANCE * size:
            return None
        left, values, right = np.linalg.svd(matrix / rows[:, None])
        is_null = values <= ZERO_RTOL * values[0]
        return plain._with_border(root, right[is_null].T, rows[:, None] * left[:, is_null])

    def _with_border(self, root: Array, right: Array, left: Array) -> Branch:
        u, p, equations = self._symbolic()
        slack = type(u).sym("slack", right.shape[1])
        bordered = ca.vertcat(equations + ca.DM(left) @ slack, ca.DM(right.T) @ (u - root))
        function = ca.Function("rest", [ca.vertcat(u, slack), p], [bordered])
        branch = Branch(function, np.r_[root, np.zeros(right.shape[1])], self.nominal, self.size)
        if (polished := branch._solve_nominal()) is not None:
            branch.origin = polished
        return branch

    def _symbolic(self) -> tuple[Any, Any, Any]:
        kind = symbols_like(self.equations)
        u, p = kind.sym("u", self.equations.numel_in(0)), kind.sym("p", self.nominal.size)
        return u, p, self.equations(u, p)

    def _residual(self, u: Array, p: Array) -> Array:
        return self._values(u, p)[0]

    def _jacobian(self, u: Array, p: Array) -> Matrix:
        return self._by_unknowns(perturbed(u) if self._has_roots else u, p)

    @cached_property
    def _by_parameters(self) -> Jacobian:
        u, p, value = self._symbolic()
        return Jacobian([u, p], value, p)

    def _solve_nominal(self) -> Array | None:
        p = self.nominal
        return newton(lambda u: self._residual(u, p), lambda u: self._jacobian(u, p), self.origin)

    def follow(self, p: Array) -> Array | BranchEnd:
        """Return the solution at `p`, reached along the straight line from the nominal value."""
        direction = p - self.nominal

        @cache
        def at(s: float) -> Array:
            return p if s == 1 else self.nominal + s * direction

        at_nominal = self._residual(self.origin, self.nominal)
        # The equations may not depend on this direction. A point between the ends is tested too,
        # since at p the same root could be that of another branch.
        places = 1, float(generic(1)[0])
        if all(np.array_equal(self._residual(self.origin, at(s)), at_nominal) for s in places):
            return self.origin
        homotopy = Homotopy(
            residual=lambda u, s: self._residual(u, at(s)),
            jacobian=lambda u, s: self._jacobian(u, at(s)),
            slope=lambda u, s: self._by_parameters(u, at(s)) @ direction,
        )
        end = follow(homotopy, self.origin)
        if isinstance(end, End):
            return BranchEnd(end.u, at(end.s), self._fold_normal(end, at(end.s), direction))
        slack = np.abs(end[self.size :]).max(initial=0)
        return BranchEnd(end, p) if slack > _MAX_IMBALANCE * np.abs(end).max() else end

    def _fold_normal(self, end: End, p: Array, direction: Array) -> Array | None:
        """Return the direction in which p moves u without bound, or across the kink."""
        if end.steepest is not None:
            return self.pull_back(end.u, p, 1.0 * (np.arange(end.u.size) == end.steepest))
        if end.past is None:
            return None
        du, dp = end.past[0], end.past[1] * direction
        # Past the kink, the residual F_u du/dp + F_p of the tangent from before it is of rank one,
        # with the kink's normal in each row. The largest row for its terms is the most accurate.
        try:
            slopes = self.derivative(end.u - du, p - dp)
        except np.linalg.LinAlgError:
            # That step is within the root's error of the kink, where one side has no derivative.
            slopes = self.derivative(end.u, p)
        matrix, direct = self._jacobian(end.u + du, p + dp), self._by_parameters(end.u + du, p + dp)
        mismatch = matrix @ slopes + dense(direct)
        terms = abs(matrix) @ np.abs(slopes @ direction) + abs(direct) @ np.abs(direction)
        return np.asarray(mismatch[np.argmax(np.abs(mismatch @ direction) / (terms + TINY))])

    def pull_back(self, u: Array, p: Array, seed: Array) -> Array:
        """Return the gradient of ``seed @ u(p)``."""
        seed = np.r_[seed, np.zeros(u.size - seed.size)]
        if not seed.any():
            return np.zeros(p.size)
        weights = LU(self._jacobian(u, p)).solve(seed, transposed=True)
        return np.asarray(-(self._by_parameters(u, p).T @ weights))

    def derivative(self, u: Array, p: Array) -> Array:
        """Return du/dp."""
        return -LU(self._jacobian(u, p)).solve(dense(self._by_parameters(u, p)))
