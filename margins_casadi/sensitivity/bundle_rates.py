"""The right-hand sides that SUNDIALS evaluates for a *bundle*: a state and its sensitivities.

CasADi integrates ``nfwd`` directions beside the state with one factorisation for all. Its own
forward mode would evaluate the equations again for each, and its adjoint would factorise the whole.
So the derivatives that it looks for in a Function's cache are supplied here, from one Jacobian.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

from margins_casadi.flow.scaled import Scaled, quadrature_mix

# IDAS starts the adjoint by a line search on the residual's norm, with a Jacobian that omits the
# coupling between directions. Two scalings by this factor make its first step reduce that norm:
# - the algebraic equations are multiplied by it, so that their adjoints, which have no guess, are
#   negligible;
# - it is added to the rate of an unused adjoint, which gives a dominant residual that one step
#   removes. That adjoint grows linearly, and so without integration error.
_DOMINANT = 2.0**20

Named = dict[str, Any]


def _product(pattern: ca.Sparsity, count: int) -> ca.Function:
    """Return ``(matrix, columns) -> matrix @ columns`` for a sparse matrix and dense columns.

    CasADi's own reverse mode forms a dense product, of which it keeps the matrix's entries.
    """
    matrix, columns = ca.MX.sym("matrix", pattern), ca.MX.sym("columns", pattern.size2(), count)
    seed, unused = ca.MX.sym("seed", pattern.size1(), count), ca.MX(pattern.size1(), count)
    by_matrix = ca.MX.zeros(pattern)
    for left, right in zip(ca.horzsplit(seed), ca.horzsplit(columns), strict=True):
        by_matrix = ca.rank1(by_matrix, 1, left, right)
    reverse = ca.Function(
        "adj1_product",
        [matrix, columns, unused, seed],
        [by_matrix, ca.densify(matrix.T @ seed)],
        ["matrix", "columns", "out_product", "adj_product"],
        ["adj_matrix", "adj_columns"],
    )
    options: Named = {"cache": {reverse.name(): reverse}, "never_inline": True}
    names = ["matrix", "columns"], ["product"]
    # Dense times sparse is CasADi's faster kernel, even with the transposes.
    product = ca.densify((columns.T @ matrix.T).T)
    return ca.Function("product", [matrix, columns], [product], *names, options)


def _with_forward(
    function: ca.Function, count: int, derivative: Callable[[Named], list[Any]]
) -> ca.Function:
    """Return a copy of a Function whose forward mode in `count` directions is `derivative`."""
    name, ins, outs = function.name(), function.name_in(), function.name_out()
    given = {it: ca.MX.sym(it, function.sparsity_in(it)) for it in ins}
    given |= {f"out_{it}": ca.MX.sym(it, ca.Sparsity(*function.size_out(it))) for it in outs}
    given |= {f"fwd_{it}": ca.MX.sym(it, function.numel_in(it), count) for it in ins}
    # A name that is both an input's and an output's would be lost from the dictionary.
    assert len(given) == 2 * len(ins) + len(outs)
    outputs = [ca.densify(it) for it in derivative(given)]
    names = list(given), [f"fwd_{it}" for it in outs]
    forward = ca.Function(f"fwd{count}_{name}", list(given.values()), outputs, *names)
    inputs: Any = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    options = {"cache": {forward.name(): forward}}
    return ca.Function(name, inputs, function.call(inputs), ins, outs, options)


def _with_offset(backward: ca.Function) -> ca.Function:
    """Return the backward equations with `_DOMINANT` added to the last adjoint's rate."""
    inputs: Any = backward.sx_in() if backward.is_a("SXFunction") else backward.mx_in()
    by_x, by_z = backward.call(inputs)
    outputs: Any = [by_x + _DOMINANT * ca.DM.eye(by_x.numel())[:, -1], by_z]
    return ca.Function(backward.name(), inputs, outputs, backward.name_in(), backward.name_out())


class BundleRates:
    """One system's scaled equations for `count` parameters, averaged over a `width`.

    Each p is (q, centre, scale). Each x ends with an error-control state, which stays zero. Its
    adjoint is a combination of the gradient's quadratures, which have no error control otherwise.
    """

    def __init__(self, scaled: Scaled, count: int, width: float) -> None:
        system, kind = scaled.system, scaled.system.kind
        self._nx, self._size, self._nq, self._count = system.nx, scaled.size, system.nq, count
        x, z = kind.sym("x", system.nx), kind.sym("z", system.nz)
        error_control = kind.sym("error_control")
        shift, centre, scale = (kind.sym(it, scaled.size) for it in ("dy", "centre", "scale"))
        q, y = kind.sym("q", system.nq), ca.vertcat(x, z)
        residual = ca.densify(scaled.residual(y, q, centre, scale, width, shift))
        residual = residual * ca.DM([1.0] * system.nx + [_DOMINANT] * system.nz)
        slopes = [residual, ca.jacobian(residual, ca.vertcat(shift, q))]
        residual, jacobian = ca.substitute(slopes, [shift], [kind.zeros(scaled.size)])
        p, (ode, alg) = ca.vertcat(q, centre, scale), self._parts(residual)
        self.dae = {"x": ca.vertcat(x, error_control), "z": z, "p": p, "ode": ode, "alg": alg}
        # (y, p) -> the equations, and their Jacobian in (y, q)
        self._linearised = ca.Function("linearised", [y, p], [residual, jacobian], {"cse": True})
        self._product = _product(jacobian.sparsity(), count)

        blocks = []
        for by, rows in zip("xz", (slice(0, self._nx), slice(self._nx, self._size)), strict=True):
            block = jacobian[:, rows]
            block = ca.horzcat(block, kind(self._size, 1)) if by == "x" else block
            blocks += [ca.vertcat(block[: self._nx, :], kind(1, block.size2()))]
            blocks += [block[self._nx : self._size, :]]
        inputs = [kind.sym("t", 0), self.dae["x"], z, p, kind.sym("u", 0)]
        names = list("txzpu"), ["jac_ode_x", "jac_alg_x", "jac_ode_z", "jac_alg_z"]
        self._newton = ca.Function("jacF", inputs, blocks, *names, {"cse": True})

    def _parts(self, columns: Any, error_control: Any = None) -> list[Any]:
        """Split columns over y into those over x, with the error-control row, and those over z."""
        x, z = ca.vertsplit(columns, [0, self._nx, self._size])
        return [
            ca.vertcat(x, ca.DM.zeros(1, x.size2()) if error_control is None else error_control),
            z,
        ]

    def _joined(self, x: Any, z: Any) -> Any:
        return ca.vertcat(x[: self._nx, :], z)

    def _rates(self, y: Any, p: Any, changes: Any) -> tuple[Any, Any]:
        """Return the rates of a state, and of its `changes` in (y, q)."""
        residual, jacobian = self._linearised(y, p)
        return residual, self._product(jacobian, changes)

    def _changes(self, given: Named) -> Any:
        """Return the last `count` directions."""
        both = self._joined(given["fwd_x"], given["fwd_z"])
        return ca.vertcat(both, given["fwd_p"][: self._nq, :])[:, -self._count :]

    def _forward(self, given: Named) -> list[Any]:
        y = self._joined(given["x"], given["z"])
        _, rates = self._rates(y, given["p"], self._changes(given))
        idle = ca.MX(self._size, given["fwd_x"].size2() - self._count)
        return self._parts(ca.horzcat(idle, rates))

    def _backward(self, given: Named) -> tuple[Any, Any]:
        """Return the bundle's rates, times the adjoint, differentiated in y and in q."""
        y, q = ca.MX.sym("y", self._size), ca.MX.sym("q", self._nq)
        changes = ca.MX.sym("changes", self._size + self._nq, self._count)
        frame = given["p"][self._nq :]
        seeds = self._joined(given["fwd_adj_ode"], given["fwd_adj_alg"])
        rates = self._rates(y, ca.vertcat(q, frame), changes)
        (found,) = ca.reverse(list(rates), [y, q, changes], [[seeds[:, 0], seeds[:, 1:]]])
        values = [
            self._joined(given["x"], given["z"]),
            given["p"][: self._nq],
            self._changes(given),
        ]
        by_y, by_q, by_changes = ca.substitute(found, [y, q, changes], values)
        both = ca.horzcat(ca.vertcat(by_y, by_q), by_changes)
        return both[: self._size, :], both[self._size :, :]

    def _adjoint_rates(self, given: Named) -> list[Any]:
        by_y, by_q = self._backward(given)
        return self._parts(by_y, quadrature_mix(given["p"][: self._nq]).T @ by_q)

    def _integrands(self, given: Named) -> list[Any]:
        _, by_q = self._backward(given)
        return [ca.vertcat(by_q, ca.MX(2 * self._size, by_q.size2())), ca.MX(0, by_q.size2())]

    def options(self, plain: ca.Function, *, adjoint: bool) -> Named:
        """Return the options that add the sensitivities to a `plain` integrator of `dae`.

        Going back, the state's adjoint depends on the others', which CasADi allows only for a
        direction. So the `adjoint` has one more direction, first, which is idle going forward.
        """
        count = self._count + adjoint
        derivatives = {"daeF": self._forward}
        if adjoint:
            derivatives |= {"daeB": self._adjoint_rates, "quadB": self._integrands}
        functions = {name: plain.get_function(name) for name in derivatives}
        if adjoint and self._size > self._nx:
            functions["daeB"] = _with_offset(functions["daeB"])
        cache = {
            name: _with_forward(it, count, derivatives[name]) for name, it in functions.items()
        }
        cache["jacF"] = self._newton
        return {
            "nfwd": count,
            "nadj": int(adjoint),
            "second_order_correction": False,
            "cache": cache,
        }
