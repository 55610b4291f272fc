"""CasADi Functions whose values come from Python."""

from __future__ import annotations

import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

import casadi as ca

from margins_casadi._checks import Array

# CasADi does not keep a Callback alive, though a solver or another Function may still call it.
# So each is kept here, until a later one is made and finds it unused.
_ALIVE: list[ca.Callback] = []
_lock = threading.RLock()


@functools.cache
def _spare() -> ca.Callback:
    spare = ca.Callback()
    spare.construct("spare", {})
    return spare


def _release(callback: ca.Callback) -> bool:
    """End a Callback unless a CasADi object uses it, and say whether it was ended.

    CasADi hides its reference count. So the Callback gives up its own reference, by pointing to
    a spare one, and takes it back if another has kept the node alive.
    """
    node = ca.WeakRef(callback)
    try:
        ca.WeakRef(_spare()).shared_if_alive(callback)
    finally:
        is_used = node.shared_if_alive(callback)
    return not is_used


def _free_unused() -> None:
    """Drop the Callbacks that neither Python nor CasADi refers to."""
    # The count of an object that only a list holds depends on Python's version.
    control = [object()]
    only_listed = sys.getrefcount(control[0])
    while True:  # one that goes may have held another
        count = len(_ALIVE)
        for i in reversed(range(count)):
            if sys.getrefcount(_ALIVE[i]) == only_listed and _release(_ALIVE[i]):
                del _ALIVE[i]
        if len(_ALIVE) == count:
            return


class ColumnCallback(ca.Callback):
    """A function of one column, named `argument`, to an array of some `shape`.

    A subclass gives the `derivative`. Nothing that it holds may refer back to it, or it is never
    freed.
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
        with _lock:
            _ALIVE.append(self)
            _free_unused()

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
        with _lock:  # a derivative may call this Callback, which `_release` detaches for a moment
            jacobian = self.derivative(column)
        return ca.Function(name, [column, out], [jacobian], inputs, outputs, options)
