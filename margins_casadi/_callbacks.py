"""CasADi Functions whose values come from Python."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

from margins_casadi._checks import Array

# CasADi does not keep a Callback alive, though a solver or another Function may still call it.
_ALIVE: list[ca.Callback] = []


class ColumnCallback(ca.Callback):
    """A function of one column, named `argument`, to an array of some `shape`.

    A subclass gives the `derivative`.
    """

    def __init__(
        self,
        name: str,
        value: Callable[[Array], Any],
        argument: str,
        size: int,
        shape: tuple[int, int],
    ) -> None:
        super().__init__()
        self._value, self._size, self._shape = value, size, shape
        self._argument, self._output = argument, name
        self.construct(name, {})
        _ALIVE.append(self)

    def derivative(self, column: ca.MX) -> Any:
        """Return the Jacobian at a symbolic column."""
        raise NotImplementedError

    def get_name_in(self, *_: Any) -> str:
        return self._argument

    def get_name_out(self, *_: Any) -> str:
        return self._output

    def get_sparsity_in(self, *_: Any) -> ca.Sparsity:
        return ca.Sparsity.dense(self._size, 1)

    def get_sparsity_out(self, *_: Any) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shape)

    def eval(self, arguments: Any) -> Any:
        return [ca.DM(self._value(ca.densify(ca.DM(arguments[0])).full().ravel()))]

    def call(self, arguments: Any, *more: Any) -> Any:
        """Evaluate at numbers directly, so that an exception, or Ctrl-C, stays itself."""
        if isinstance(arguments, list | tuple) and len(arguments) == 1:
            (given,) = arguments
            parts = given if isinstance(given, list | tuple) else [given]
            is_symbolic = any(isinstance(it, ca.SX | ca.MX) for it in parts)
            if not is_symbolic and ca.DM(given).numel() == self._size:
                return self.eval(arguments)
        return super().call(arguments, *more)

    def has_jacobian(self, *_: Any) -> bool:
        return True

    def get_jacobian(self, name: str, inputs: Any, outputs: Any, options: Any) -> ca.Function:
        column = ca.MX.sym(self._argument, self._size)
        out = ca.MX.sym("out", ca.Sparsity(*self._shape))
        return ca.Function(name, [column, out], [self.derivative(column)], inputs, outputs, options)
