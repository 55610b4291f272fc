"""Works out which of a problem's symbols a user's Function takes."""

from __future__ import annotations

import casadi as ca

from margins_casadi._checks import Expression

# The usual orders of the inputs, where neither their names nor their symbols tell.
_ORDERS = ("x", "xp", "xzp", "xpt", "txp", "xzpt", "txzp")


def applied(name: str, function: ca.Function, symbols: dict[str, Expression]) -> Expression:
    """Return a Function's output at the symbols that it takes. `name` says what it stands for."""
    present = {key: symbol for key, symbol in symbols.items() if symbol.numel()}
    stated = [it for it in _stated_orders(function, present) if _fits(function, it, present)]
    orders = stated[:1] or [it for it in _ORDERS if _fits(function, it, present)]
    if len(orders) != 1:
        sizes = ", ".join(f"{key} ({symbol.numel()})" for key, symbol in present.items())
        raise ValueError(
            f"{name} is the Function {function}, and it is not clear what it takes: name its "
            f"inputs after {sizes}, or give the expression"
        )
    wanted = [i for i, output in enumerate(function.name_out()) if output in name.split()]
    if function.n_out() != 1 and len(wanted) != 1:
        raise ValueError(f"{name} is a Function with {function.n_out()} outputs: give it only one")
    try:
        outputs = function.call([present[key] for key in orders[0]])
    except RuntimeError:
        raise ValueError(
            f"{name} is a Function that SX symbols cannot go through: use MX"
        ) from None
    return outputs[wanted[0] if wanted else 0]


def _stated_orders(function: ca.Function, present: dict[str, Expression]) -> list[str]:
    """Return the orders that the inputs' names, and the symbols it was built on, spell."""
    found = ["".join(it if it in present else "?" for it in function.name_in())]
    if function.is_a("SXFunction") or function.is_a("MXFunction"):
        own = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
        keys = {str(symbol): key for key, symbol in present.items()}
        found.append("".join(keys.get(str(it), "?") for it in own))
    return found


def _fits(function: ca.Function, order: str, present: dict[str, Expression]) -> bool:
    sizes = [function.size_in(i) for i in range(function.n_in())]
    return set(order) <= set(present) and [present[key].shape for key in order] == sizes
