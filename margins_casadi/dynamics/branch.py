"""The operating point, followed from the nominal parameter value along its branch."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy.linalg

from margins_casadi._checks import Array
from margins_casadi.numerics.continuation import End, Homotopy, follow
from margins_casadi.numerics.functions import Buffered, Jacobian, Matrix, perturbed, symbols_like
from margins_casadi.numerics.graph import has_roots
from margins_casadi.numerics.linear import LU, dense, is_singular
from margins_casadi.numerics.newton import TINY, newton

# Rounded data may leave an imbalance this small, which no state can take up.
IMBALANCE = 1e-7
# A step this small, relative to the root, leaves only rounding error after it.
_CONVERGED = 1e-10
# Away from the nominal value the imbalance may grow to this before the equilibrium is gone.
_MOST_IMBALANCE = 10 * IMBALANCE
# Least squares takes at most so many steps, and counts singular values below this share as zero.
_MOST_STEPS, _RANK = 40, 1e-9
# A share of the way that no symmetry singles out.
_GOLDEN = 0.618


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

        It is the one along which the free directions keep their nominal values.
        """
        plain = Branch(equations, guess, nominal, guess.size)
        root, step = guess.copy(), np.full(guess.size, np.inf)
        for _ in range(_MOST_STEPS):
            jacobian, value = dense(plain._jacobian(root, nominal)), plain._residual(root, nominal)
            if not np.isfinite(jacobian).all() or not np.isfinite(value).all():
                break
            rows = np.abs(jacobian).max(axis=1, keepdims=True)
            rows[rows == 0] = 1
            jacobian, value = jacobian / rows, value / rows[:, 0]
            size = max(np.abs(root).max(), np.abs(guess).max())
            if np.abs(step).max() <= _CONVERGED * size:
                if np.abs(value).max() > IMBALANCE * size:
                    break
                free = scipy.linalg.null_space(jacobian, _RANK)
                return plain._with_border(
                    root, free, rows * scipy.linalg.null_space(jacobian.T, _RANK)
                )
            step = -np.linalg.lstsq(jacobian, value, rcond=_RANK)[0]
            root = root + step
        return None

    def _with_border(self, root: Array, free: Array, unmet: Array) -> Branch:
        u, p, equations = self._symbolic()
        slack = type(u).sym("slack", free.shape[1])
        bordered = ca.vertcat(equations + ca.DM(unmet) @ slack, ca.DM(free.T) @ (u - root))
        function = ca.Function("rest", [ca.vertcat(u, slack), p], [bordered])
        branch = Branch(function, np.r_[root, np.zeros(free.shape[1])], self.nominal, self.size)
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
        way = p - self.nominal

        def at(s: float) -> Array:
            return p if s == 1 else self.nominal + s * way

        unmoved = self._residual(self.origin, self.nominal)
        # At p alone, the same root may be that of another branch.
        if all(np.array_equal(self._residual(self.origin, at(s)), unmoved) for s in (1, _GOLDEN)):
            return self.origin
        homotopy = Homotopy(
            residual=lambda u, s: self._residual(u, at(s)),
            jacobian=lambda u, s: self._jacobian(u, at(s)),
            slope=lambda u, s: self._by_parameters(u, at(s)) @ way,
        )
        end = follow(homotopy, self.origin)
        if isinstance(end, End):
            return BranchEnd(end.u, at(end.s), self._fold_normal(end, at(end.s), way))
        slack = np.abs(end[self.size :]).max(initial=0)
        return BranchEnd(end, p) if slack > _MOST_IMBALANCE * np.abs(end).max() else end

    def _fold_normal(self, end: End, p: Array, way: Array) -> Array | None:
        """Return the direction in which p moves u without bound, or across the kink."""
        if end.steepest is not None:
            return self.pull_back(end.u, p, 1.0 * (np.arange(end.u.size) == end.steepest))
        if end.past is None:
            return None
        du, dp = end.past[0], end.past[1] * way
        # Along the branch's own derivative the equations fail past the kink, as fast as it is
        # crossed. The one that fails most, for the size of its terms, shows that best.
        try:
            slopes = self.derivative(end.u - du, p - dp)
        except np.linalg.LinAlgError:
            # That step is within the root's error of the kink, where one side has no derivative.
            slopes = self.derivative(end.u, p)
        matrix, direct = self._jacobian(end.u + du, p + dp), self._by_parameters(end.u + du, p + dp)
        failing = matrix @ slopes + dense(direct)
        terms = abs(matrix) @ np.abs(slopes @ way) + abs(direct) @ np.abs(way)
        return np.asarray(failing[np.argmax(np.abs(failing @ way) / (terms + TINY))])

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
