"""Conversion of users' arguments, with errors that name the argument."""

from __future__ import annotations

import numbers
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
# An SX or MX expression. Which of the two is known only at run time.
Expression: TypeAlias = Any
# Stands in for zero in a divisor.
SMALLEST = 1e-300


def frozen(values: Any) -> Array:
    """Return a read-only copy as floats."""
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def numbers_in(name: str, values: Any) -> Array:
    """Return `values` as an array of floats of any shape."""
    try:
        if isinstance(values, ca.SX | ca.MX):
            values = ca.evalf(values)
        if isinstance(values, ca.DM):
            values = values.full()
        if values is None or isinstance(values, str) or np.iscomplexobj(values):
            raise TypeError
        return np.array(values, dtype=float)
    except Exception:  # CasADi raises a bare Exception for symbols inside a list
        raise ValueError(f"{name} must hold real numbers, not {values!r}") from None


def vector(name: str, values: Any, size: int, *, limit: float | None = None) -> Array:
    """Return a read-only vector of `size` finite numbers.

    With `limit`, the values are bounds: one number serves every entry, infinities are
    allowed, and None stands for `limit`.
    """
    if limit is not None:
        if isinstance(values, list | tuple):
            values = [limit if value is None else value for value in values]
        values = limit if values is None else values
    array = numbers_in(name, values)
    if limit is not None and array.ndim == 0:
        array = np.full(size, array)
    if array.size != size or np.squeeze(array).ndim > 1:
        raise ValueError(f"{name} must be a vector of length {size}, but has shape {array.shape}")
    if np.isnan(array).any() or (limit is None and np.isinf(array).any()):
        raise ValueError(f"{name} must be finite (no NaN or infinity), but is {array.ravel()}")
    return frozen(array.ravel())


def positive(name: str, value: Any, *, below: float = np.inf) -> float:
    """Return `value`, a number strictly between 0 and `below`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < below
    ):
        wanted = "a positive, finite number" if below == np.inf else f"between 0 and {below:g}"
        raise ValueError(f"{name} must be {wanted}, not {value!r}")
    return float(value)


def count(name: str, value: Any) -> int:
    """Return `value`, a whole number of at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def jobs(value: Any) -> int:
    """Return a number of processes, for which -1 is one for each core."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not (int(value) >= 1 or value == -1)
    ):
        raise ValueError(f"jobs must be at least 1, or -1 for all cores, not {value!r}")
    if value != -1:
        return int(value)
    import joblib  # here, to keep `import margins_casadi` quick

    return int(joblib.cpu_count())


def switch(name: str, value: Any) -> bool:
    """Return `value`, which is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def nonzero(name: str, values: Array) -> Array:
    """Return a vector that has a direction."""
    if not values.any():
        raise ValueError(f"{name} must not be zero")
    return values


def definite(name: str, values: Any, size: int) -> Array:
    """Return a symmetric, positive definite matrix, from such a matrix or from its diagonal."""
    matrix = numbers_in(name, values)
    if matrix.shape != (size, size):
        if matrix.size != size or np.squeeze(matrix).ndim > 1:
            raise ValueError(
                f"{name} must be a {size} by {size} matrix or a vector of length {size}, but has "
                f"shape {matrix.shape}"
            )
        matrix = np.diag(matrix.ravel())
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite (no NaN or infinity)")
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    # A computed matrix, such as an inverse covariance, may be symmetric to only half the digits.
    if (np.abs(matrix - matrix.T) > np.sqrt(np.finfo(float).eps) * np.outer(sizes, sizes)).any():
        raise ValueError(f"{name} must be symmetric and positive definite, but is not symmetric")
    matrix = (matrix + matrix.T) / 2
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} is not positive definite: its least eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}; to hold a parameter fixed, use vary="
        ) from None
    return frozen(matrix)


def column(name: str, value: Any, kind: Any, size: int | None = None) -> Expression:
    """Return `value` as a dense column of the symbolic type `kind`."""
    parts = list(value) if isinstance(value, list | tuple) else [value]
    other = ca.MX if kind is ca.SX else ca.SX
    if any(isinstance(part, other) for part in parts):
        raise ValueError(
            f"{name} is {other.__name__} but x is {kind.__name__}: use one of the two throughout"
        )
    try:
        expression = ca.densify(kind(ca.vertcat(*parts)))
    except (NotImplementedError, TypeError, RuntimeError):
        raise ValueError(f"{name} must be a CasADi expression or numbers, not {value!r}") from None
    if expression.numel() == 0:
        expression = kind(0, 1)
    if not expression.is_column() or size not in (None, expression.numel()):
        wanted = "a column" if size is None else f"a column of length {size}"
        raise ValueError(f"{name} must be {wanted}, but has shape {expression.shape}")
    return expression


def symbols(name: str, value: Any, kind: Any) -> Expression:
    """Return `value` as a column of plain symbols."""
    expression = column(name, [] if value is None else value, kind)
    if expression.numel() and not expression.is_valid_input():
        raise ValueError(f"{name} must hold plain symbols, as from {kind.__name__}.sym")
    return expression


def require_only(name: str, expression: Expression, allowed: dict[str, Expression]) -> None:
    """Refuse an expression that holds NaN, or symbols other than the `allowed` ones."""
    function = ca.Function("check", list(allowed.values()), [expression], {"allow_free": True})
    if function.has_free():
        known = ", ".join(key for key, value in allowed.items() if value.numel())
        raise ValueError(
            f"{name} has free symbols ({', '.join(function.get_free())}): it may depend only on "
            f"{known}. Add them to p, or replace them by numbers"
        )
    if expression.is_constant() and not ca.evalf(expression).is_regular():
        raise ValueError(
            f"{name} holds NaN or infinity. Functions of Python's math module give NaN for "
            "symbols: use CasADi's, such as ca.sin"
        )
