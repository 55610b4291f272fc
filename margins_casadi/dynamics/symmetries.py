"""Why a system's equilibria are not isolated, and the coordinates in which they are.

There are four reasons: variables that the test of recovery does not read; a shift that changes
no equation, as of all angles together; a conserved linear quantity; and, if only an expression
must return, any other family of equilibria.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.linalg

from margins_casadi._checks import Array, Mask
from margins_casadi.dynamics.branch import IMBALANCE
from margins_casadi.dynamics.chart import Chart
from margins_casadi.dynamics.system import PARAMETER_PROBE, System
from margins_casadi.numerics.functions import ABOVE_ROUNDING, TINY, ZERO_RTOL, generic, units_of
from margins_casadi.numerics.linear import LU, dense, is_singular, row_norms

# A shift is tested at all these distances, or a dead zone could pass for a symmetry.
_SHIFT_DISTANCES = np.outer([-1, 1], 10.0 ** np.arange(-2, 6)).ravel()

# The Jacobian, in the state, of all that the test of recovery reads.
Observed = Callable[[Array, Array], Array]


def _none() -> Any:
    return np.zeros(0, dtype=int)


@dataclass(frozen=True)
class Symmetries:
    """The directions in which a system's equilibria are not isolated.

    They are removed in the order of the fields, and each field's indices refer to the coordinates
    that those before it leave.

    Attributes
    ----------
    watched : ndarray of bool
        The variables that must come to rest.
    shifts, anchors : ndarray
        Translations (columns) that change no equation, and for each the state at which it is 1.
    conserved, pivots : ndarray
        Linear first integrals (rows), and for each the state that it determines.
    curved : bool
        Whether `conserved` holds only to first order, along a curved family of equilibria.
    """

    system: System
    watched: Any
    shifts: Array = field(default_factory=_none)
    anchors: Any = field(default_factory=_none)
    conserved: Array = field(default_factory=_none)
    pivots: Any = field(default_factory=_none)
    curved: bool = False

    @property
    def is_free(self) -> bool:
        """Whether the chart leaves out anything."""
        return bool(self.anchors.size or self.pivots.size or not self.watched.all())

    def _watched_chart(self, state: Array, q: Array) -> Chart:
        chart, kept = Chart.whole(self.system, q, state), np.flatnonzero(self.watched)
        if self.watched.all():
            return chart
        return chart.only(kept, self.system.structure.equation_of[kept])

    def quotient(self, state: Array, q: Array) -> Chart:
        """Return the chart without the unwatched variables and the shifts."""
        chart = self._watched_chart(state, q)
        return chart.modulo(self.shifts, self.anchors) if self.anchors.size else chart

    def chart(self, equilibrium: Array, q: Array) -> Chart:
        """Return the chart in which an equilibrium is isolated."""
        chart = self.quotient(equilibrium, q)
        if not self.pivots.size:
            return chart
        return chart.level_set(self._conserved_at(chart, equilibrium), self.pivots)

    def _conserved_at(self, quotient: Chart, equilibrium: Array) -> Array:
        """Return `conserved`, whose weights may depend on the parameters, as left null vectors."""
        nominal = quotient.level_set(self.conserved, self.pivots)
        others = np.searchsorted(quotient.kept, nominal.kept)
        jacobian = dense(quotient.jacobian(quotient.project(equilibrium)))
        within = jacobian[:, others] - jacobian[:, self.pivots] @ self.conserved[:, others]
        conserved = self.conserved.copy()
        try:
            conserved[:, others] = (
                -LU(within[others]).solve(within[self.pivots].T, transposed=True).T
            )
        except np.linalg.LinAlgError:
            return self.conserved
        conserved[:, quotient.nx :] = 0
        return conserved

    def pinning(self, guess: Array, q: Array, fixed: Any) -> tuple[Array, Array]:
        """Return A and B such that ``A @ residual + B @ (state - guess) = 0`` has isolated roots.

        The anchors, the conserved quantities and the `fixed` states keep their values at the guess.
        """
        quotient, identity = self.quotient(guess, q), np.eye(guess.size)
        on_equations, on_state = identity.copy(), np.zeros_like(identity)
        differential = quotient.kept[: quotient.nx]
        on_equations[differential] = quotient.pull(np.eye(quotient.kept.size)[: quotient.nx])
        rows = np.r_[np.flatnonzero(fixed), np.flatnonzero(self.watched)[self.anchors]]
        on_equations[rows], on_state[rows] = 0, identity[rows]
        if self.pivots.size:
            rows = quotient.kept[self.pivots]
            on_equations[rows], on_state[rows] = 0, quotient.pull(self.conserved)
        return on_equations, on_state

    def is_balanced(self, state: Array, q: Array, motion: Array | float = 0.0) -> bool:
        """Say whether a root of the `pinning` meets the equations that this replaced.

        States that shift together may drift, as angles do off the nominal frequency. One alone
        may not: it could be a tank that overflows. A root has an error in proportion to the
        `motion` that led to it.
        """
        charts = self._watched_chart(state, q), self.quotient(state, q)
        alone = np.count_nonzero(self.shifts[: charts[0].nx], axis=0) == 1
        anchors = self.anchors[alone] if self.anchors.size else _none()
        for chart, rows in zip(charts, (anchors, self.pivots), strict=True):
            if rows.size:
                point = chart.project(state)
                sizes = (np.abs(state) + motion)[chart.kept]
                allowed = IMBALANCE * (chart.terms(point) @ sizes) + TINY**0.5
                allowed += ABOVE_ROUNDING * chart.rounding_error(point, np.abs(point))
                if not (np.abs(chart.residual(point)) <= allowed)[rows].all():
                    return False
        return True

    def with_symmetries(
        self, guess: Array, q: Array, observed: Observed | None, flags: Mask
    ) -> Symmetries:
        """Add the conserved quantities and, given what is `observed`, the shifts.

        Only events change the `flags`. What is conserved while those keep their guessed values,
        such as a timer that one of them starts, counts too.
        """
        states = self.system.samples(guess, q)
        if flags.any():
            solved = (self.system.consistent(np.where(flags, guess, it), q) for it in states)
            states = [it for it in solved if it is not None]
        chart = self._watched_chart(guess, q)
        if not states or not is_singular(chart.jacobian(chart.project(states[0]))):
            return self
        found = self if observed is None else self._with_shifts(states, q, observed)
        charts = [found.quotient(state, q) for state in states]
        try:
            parts = [_reduced(chart, with_rates=True) for chart in charts]
        except np.linalg.LinAlgError:
            return found
        for chart, (matrix, terms) in zip(charts, parts, strict=True):
            columns = np.flatnonzero(flags[chart.kept[: chart.nx]])
            matrix[:, columns] = terms[:, columns] = 0
        return found._with_conserved(
            charts[0], *(np.hstack(part) for part in zip(*parts, strict=True))
        )

    def with_family(self, equilibrium: Array, q: Array) -> Symmetries:
        """Add whatever else makes the Jacobian singular at an equilibrium."""
        chart = self.chart(equilibrium, q)
        if not is_singular(chart.jacobian(chart.project(equilibrium))):
            return self
        quotient = self.quotient(equilibrium, q)
        found = self._with_conserved(quotient, *_reduced(quotient, with_rates=False))
        return replace(found, curved=True) if found.pivots.size > self.pivots.size else self

    def _with_conserved(self, quotient: Chart, matrix: Array, terms: Array) -> Symmetries:
        conserved, pivots = _null_space(matrix.T, terms.T, quotient.nx)
        padded = np.pad(conserved.T, ((0, 0), (0, quotient.kept.size - quotient.nx)))
        return replace(self, conserved=padded, pivots=pivots) if pivots.size < quotient.nx else self

    def _with_shifts(self, states: list[Array], q: Array, observed: Observed) -> Symmetries:
        # At other constants too: a coupling that is nominally zero must not pass for none.
        other = q + PARAMETER_PROBE * generic(q.size) * units_of(q)
        blocks = []
        for state in states:
            for constants in (q, other):
                chart = self._watched_chart(state, constants)
                blocks += [dense(chart.jacobian(chart.project(state)))]
                blocks += [observed(state, constants)[:, chart.kept]]
        matrix = np.nan_to_num(np.vstack(blocks), posinf=0, neginf=0)
        # A variable that is read, yet has no effect here, has one elsewhere: a clock, say.
        reads = self.system.structure.reads[chart.kept][:, chart.kept]
        inactive = (reads.sum(axis=0) > 0) & (np.abs(matrix).max(axis=0) < TINY)
        matrix = np.vstack([matrix, np.eye(inactive.size)[inactive]])
        shifts, anchors = _null_space(matrix, np.abs(matrix), chart.nx)
        chart = self._watched_chart(states[0], q)
        exact = np.array([_is_global_symmetry(chart, shift) for shift in shifts.T], dtype=bool)
        if not 0 < exact.sum() < chart.nx:
            return self
        return replace(self, shifts=shifts[:, exact], anchors=anchors[exact])


def _is_global_symmetry(chart: Chart, shift: Array) -> bool:
    point = chart.project(chart.origin)
    moved = point + np.outer(_SHIFT_DISTANCES, shift)
    allowed = ZERO_RTOL * np.abs(moved) @ chart.terms(point).T
    allowed += ABOVE_ROUNDING * chart.rounding_error(point, np.abs(point))
    return bool((np.abs(chart.residuals(moved) - chart.residual(point)) <= allowed).all())


def _reduced(chart: Chart, *, with_rates: bool) -> tuple[Array, Array]:
    """Return the Jacobian of the rates with z eliminated, and the size of each entry's terms.

    The rates themselves may follow as a last column.
    """
    point, nx = chart.project(chart.origin), chart.nx
    jacobian, terms = dense(chart.jacobian(point)), dense(chart.terms(point))
    matrix, sizes = jacobian[:nx, :nx], terms[:nx, :nx]
    if point.size > nx:
        following = LU(jacobian[nx:, nx:]).solve(jacobian[nx:, :nx])
        matrix = matrix - jacobian[:nx, nx:] @ following
        sizes = sizes + terms[:nx, nx:] @ np.abs(following)
    if not with_rates:
        return matrix, sizes
    rates = chart.residual(point)[:nx]
    return np.c_[matrix, rates], np.c_[sizes, np.abs(rates) + terms[:nx] @ np.abs(point)]


def _null_space(matrix: Array, terms: Array, candidates: int) -> tuple[Array, Any]:
    """Return null vectors (columns) and their pivots, among the first `candidates` entries.

    Each vector is 1 at its own pivot and 0 at the others. Rows and columns are scaled by the
    size of their `terms` first (Ruiz, 2001), so that units do not decide the rank.
    """
    rows, columns = np.ones(len(terms)), np.ones(terms.shape[1])
    # Each round halves the logarithms of the norms, so it takes one for each bit of the exponent.
    for _ in range(np.finfo(float).nexp + 1):
        scaled = terms * np.outer(rows, columns)
        rows, columns = rows / np.sqrt(row_norms(scaled)), columns / np.sqrt(row_norms(scaled.T))
    _, values, right = np.linalg.svd(matrix * np.outer(rows, columns), full_matrices=False)
    basis = right[values <= ZERO_RTOL].T
    if not 0 < basis.shape[1] <= candidates:
        return np.zeros((columns.size, 0)), _none()
    pivots = scipy.linalg.qr(basis[:candidates].T, mode="r", pivoting=True)[1][: basis.shape[1]]
    basis = basis @ np.linalg.pinv(basis[pivots])
    basis[np.abs(basis) < ZERO_RTOL**0.75] = 0
    basis[pivots] = np.eye(pivots.size)
    return columns[:, None] * basis / columns[pivots], pivots
