"""A system and its sensitivities to all parameters, in one call of the integrator.

A *bundle* is a matrix: its first column is a state (x, z), and each other column is the derivative
in one parameter. The constants q come as a bundle too. The integrator sees the state as a `Stepper`
does, and each derivative divided by the state's scale and by a *weight* of its own.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from margins_casadi._checks import Array
from margins_casadi._quiet import quiet
from margins_casadi.flow.clocked import ClockedStepper, inserted, with_clock
from margins_casadi.flow.scaling import Frame
from margins_casadi.flow.stepper import GRID, MANY_CHECKPOINTS, Kind, Stepper
from margins_casadi.numerics.functions import Buffered
from margins_casadi.sensitivity.bundle_rates import BundleRates


class Variational:
    """The variational equations of one stepper's system, for `count` parameters.

    Attributes
    ----------
    large_bundle, large_interval : int
        A checkpoint of the adjoint holds a bundle for each order of the method. To save memory,
        those of bundles with more entries than `large_bundle` are `large_interval` steps apart.
    """

    large_bundle: int = 5000
    large_interval: int = 48

    def __init__(self, stepper: Stepper, count: int) -> None:
        self._stepper, self._count = stepper, count
        self._nx, self._size = stepper.system.nx, stepper.scaled.size
        self._rates: dict[float, BundleRates] = {}
        self._setups: dict[tuple[float, bool], tuple[ca.Function, dict[str, Any]]] = {}
        self._flows: dict[tuple[Kind, bool], ca.Function] = {}

    def flow(self, kind: Kind, *, reversible: bool = False) -> ca.Function:
        """Return ``(bundle, constants, centre, scale, weights) ->`` the bundles on the grid.

        They stand side by side. The `adjoint` kind gives only the last, and may be `reversible`:
        it then has a reverse mode in the first two inputs, and no forward mode.
        """
        if (kind, reversible) not in self._flows:
            self._flows[kind, reversible] = self._flow(kind, reversible)
        return self._flows[kind, reversible]

    def advance(
        self, kind: Kind, bundle: Array, constants: Array, frame: Frame, weights: Array
    ) -> Array:
        """Return the bundles on the grid, along a first axis. Raises RuntimeError if it fails."""
        call, clock = Buffered(self.flow(kind)), self._nx - 1
        if has_clock := isinstance(self._stepper, ClockedStepper):
            bundle, frame = inserted(bundle, clock), with_clock(frame, clock)
        with quiet():
            (found,) = call(bundle.T, constants.T, frame.centre, frame.scale, weights)
        bundles = found.reshape(GRID, -1, self._size).transpose(0, 2, 1)
        return np.delete(bundles, clock, axis=1) if has_clock else bundles

    def _integrator(self, kind: Kind, *, backward: bool) -> ca.Function:
        if kind.width not in self._rates:
            self._rates[kind.width] = BundleRates(self._stepper.scaled, self._count, kind.width)
        if (key := (kind.width, backward)) not in self._setups:
            rates = self._rates[kind.width]
            plain = self._stepper.build(rates.dae, kind, nadj=int(backward))
            self._setups[key] = plain.oracle(), rates.options(plain, adjoint=backward)
        oracle, options = self._setups[key]
        if backward:
            is_large = self._size * self._count > self.large_bundle
            kind = kind._replace(backward=self.large_interval if is_large else MANY_CHECKPOINTS)
        return self._stepper.build(oracle, kind, **options)

    def _arguments(self, y: Any, q: Any, frame: Any) -> dict[str, Any]:
        x, z = ca.vertsplit(y, [0, self._nx, self._size])
        frames = ca.horzcat(frame, ca.DM.zeros(frame.numel(), y.size2() - 1))
        return {"x0": ca.vertcat(x, ca.DM.zeros(1, y.size2())), "z0": z, "p": ca.vertcat(q, frames)}

    def _scaled_flow(self, kind: Kind, reversible: bool) -> ca.Function:
        """Return `flow` in the integrator's own variables."""
        nx, size, nq, columns = self._nx, self._size, self._stepper.system.nq, 1 + self._count
        y, q = ca.MX.sym("y", size, columns), ca.MX.sym("q", nq, columns)
        frame = ca.MX.sym("frame", 2 * size)
        ends = self._integrator(kind, backward=False)(**self._arguments(y, q, frame))
        options: dict[str, Any] = {"never_inline": True, "enable_forward": False}
        if reversible:
            seed, unused = ca.MX.sym("seed", size, columns), ca.MX(size, columns)
            y_idle, q_idle = (ca.horzcat(it[:, 0], 0 * it[:, 0], it[:, 1:]) for it in (y, q))
            # Nothing depends on z at the end, which is only the next guess.
            seeds = ca.diagcat(ca.MX(0, 1), seed[:nx, :], ca.MX(1, 0))
            back = self._integrator(kind, backward=True)(
                **self._arguments(y_idle, q_idle, frame), adj_xf=ca.densify(seeds)
            )
            by_y = ca.vertcat(back["adj_x0"][:nx, 1:], ca.MX(size - nx, columns))
            reverse = ca.Function(
                "adj1_scaled",
                [y, q, frame, unused, seed],
                [by_y, back["adj_p"][:nq, 1:], ca.MX(2 * size, 1)],
                ["y", "q", "frame", "out_end", "adj_end"],
                ["adj_y", "adj_q", "adj_frame"],
            )
            options["cache"] = {reverse.name(): reverse}
        end = ca.vertcat(ends["xf"][:nx, :], ends["zf"])
        return ca.Function("scaled", [y, q, frame], [end], ["y", "q", "frame"], ["end"], options)

    def _flow(self, kind: Kind, reversible: bool) -> ca.Function:
        size, count, scaled = self._size, self._count, self._stepper.scaled
        bundle = ca.MX.sym("bundle", size, 1 + count)
        constants = ca.MX.sym("constants", self._stepper.system.nq, 1 + count)
        centre, scale = ca.MX.sym("centre", size), ca.MX.sym("scale", size)
        weights, order = ca.MX.sym("weights", count), scaled.order.tolist()
        divisors = ca.vertcat(1, weights).T
        offsets, units = ca.horzcat(centre, ca.DM.zeros(size, count)), scale @ divisors
        found = self._scaled_flow(kind, reversible)(
            ((bundle - offsets) / units)[order, :],
            constants / ca.repmat(divisors, constants.size1()),
            ca.vertcat(centre[order], scale[order]),
        )
        unorder = scaled.unorder.tolist()
        bundles = [offsets + units * it[unorder, :] for it in ca.horzsplit(found, 1 + count)]
        inputs = [bundle, constants, centre, scale, weights]
        # Inlined, so that a reverse mode does not integrate forward once more.
        return ca.Function("bundles", inputs, [ca.horzcat(*bundles)], {"always_inline": reversible})
