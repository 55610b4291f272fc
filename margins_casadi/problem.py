"""The statement of a system, its disturbance and its parameters."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from margins_casadi import _checks as check
from margins_casadi._checks import Expression
from margins_casadi._signatures import applied
from margins_casadi.criteria import Settles, StaysWithin

_SYMBOLS = ("x", "z", "p", "c", "t")
_COMPARISONS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT}


@dataclass(frozen=True, kw_only=True, eq=False)
class Phase:
    """One stretch of the disturbance.

    Parameters
    ----------
    duration : float or expression in p
        How long the phase lasts.
    ode, alg : SX, MX or casadi.Function, optional
        The equations in force. Either one defaults to the problem's own.
    """

    duration: float | Expression
    ode: Expression = None
    alg: Expression = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Event:
    """A jump of the state, such as an impact. It can happen in every phase, and after the last.

    Parameters
    ----------
    when : SX or MX
        A scalar. The event fires when this rises through zero.
    reset : SX or MX
        The new x, in terms of the values just before.
    """

    when: Expression
    reset: Expression


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Problem:
    r"""A parameterised system, a disturbance, and what counts as recovery.

    After the disturbance it moves by

    .. math:: \frac{dx}{dt} = \mathrm{ode}(x, z, p), \qquad 0 = \mathrm{alg}(x, z, p)

    A problem is immutable and picklable. Its expressions are all SX or all MX.

    Parameters
    ----------
    x, p : SX or MX
        The symbols of the states and of the parameters.
    ode : SX, MX or casadi.Function
        The rate of change of `x` after the disturbance. A Function takes (x, p), or inputs that
        are named x, z, p, c and t.
    nominal : array_like or mapping
        The parameter value that margins are measured from, in order or by name.
    equilibrium : array_like
        A guess of the operating point at `nominal`. It is solved for there and followed
        along its branch to every other p. It may be left out when `initial` does not use it
        and `recovery` is `StaysWithin` with a horizon.
    disturbance : sequence of Phase, optional
        The phases, in order. Time 0 is the end of the last.
    initial : expression, optional
        The state before the phases, in terms of p. In it, x stands for the equilibrium before
        the disturbance, which is also the default.
    before : expression or (ode, alg), optional
        The dynamics before the disturbance, where they differ from those after it.
    z, alg, z_guess : optional
        The algebraic variables of a semi-explicit index-1 DAE, their equations ``alg = 0``,
        and a guess of their values at the operating point (default zero).
    c, trim, c_guess : optional
        Set points: symbols that are constant in time, fixed at each p by ``trim = 0`` together
        with the equilibrium before the disturbance, and a guess of them (default zero).
    t : SX or MX, optional
        The symbol of time, which counts from the start of each phase, and from 0 again after the
        last. The operating point before the disturbance is that at t = 0.
    events : sequence of Event, optional
        The jumps of the state. Switches, such as `if_else` and `sign`, need no keyword.
    bounds : (lower, upper), optional
        The parameter space. Nothing is simulated outside it.
    names, state_names : sequence of str, optional
        Names of the parameters and of the states. They default to the symbols' names.
    recovery : Settles or StaysWithin, default Settles()
        What counts as recovery.
    notes : sequence of str, optional
        Caveats about the model, repeated in every result.

    Raises
    ------
    ValueError
        If the statement is malformed.
    """

    x: Expression
    p: Expression
    ode: Expression
    nominal: Any
    equilibrium: Any = None
    disturbance: Sequence[Phase] = ()
    initial: Expression = None
    before: Any = None
    z: Expression = None
    alg: Expression = None
    z_guess: Any = None
    c: Expression = None
    trim: Expression = None
    c_guess: Any = None
    bounds: Any = None
    names: Sequence[str] = ()
    state_names: Sequence[str] = ()
    recovery: Settles | StaysWithin = field(default_factory=Settles)
    notes: Sequence[str] = ()
    t: Expression = None
    events: Sequence[Event] = ()

    def __post_init__(self) -> None:
        values = dict(vars(self))
        for step in (
            _check_symbols,
            _check_dynamics,
            _check_events,
            _check_recovery,
            _check_text,
            _check_numbers,
        ):
            values.update(step(values))
        vars(self).update(values)

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some keywords changed, such as ``nominal=``.

        A mapping as `nominal` may leave out the parameters that keep their values.
        """
        if isinstance(changes.get("nominal"), Mapping) and not {"p", "names"} & set(changes):
            changes["nominal"] = {
                **dict(zip(self.names, self.nominal, strict=True)),
                **changes["nominal"],
            }
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        return (
            f"<Problem: {self.x.numel()} states, {self.z.numel()} algebraic variables, "
            f"{self.p.numel()} parameters, {len(self.disturbance)} phases>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, pack(self)


def _check_symbols(given: dict[str, Any]) -> dict[str, Any]:
    first = given["x"][0] if isinstance(given["x"], list | tuple) and given["x"] else given["x"]
    if not isinstance(first, ca.SX | ca.MX):
        raise ValueError(f"x must be CasADi symbols, as from SX.sym or MX.sym, not {first!r}")
    found = {name: check.symbols(name, given[name], type(first)) for name in _SYMBOLS}
    for name in ("x", "p"):
        if not found[name].numel():
            raise ValueError(f"{name} must hold at least one symbol")
    if found["t"].numel() > 1:
        raise ValueError(f"t must be a single symbol, but has {found['t'].numel()} entries")
    together = ca.vertcat(*found.values())
    if sum(symbol.numel() for symbol in ca.symvar(together)) != together.numel():
        raise ValueError("a symbol appears twice among x, z, p, c and t: give each one role")
    return found


def _expression(
    given: dict[str, Any], name: str, value: Any, size: int | None, uses: Sequence[str] = _SYMBOLS
) -> Expression:
    if isinstance(value, ca.Function):
        value = applied(name, value, {key: given[key] for key in uses})
    expression = check.column(name, [] if value is None else value, type(given["x"]), size)
    check.require_only(name, expression, {key: given[key] for key in uses})
    return expression


def _check_dynamics(given: dict[str, Any]) -> dict[str, Any]:
    n, nz = given["x"].numel(), given["z"].numel()
    for unknowns, equations in (("z", "alg"), ("c", "trim")):
        if given[unknowns].numel() and given[equations] is None:
            raise ValueError(f"{unknowns} needs {equations}: one equation for each entry")
    found = {
        "ode": _expression(given, "ode", given["ode"], n),
        "alg": _expression(given, "alg (one equation for each z)", given["alg"], nz),
        "trim": _expression(
            given, "trim (one for each c)", given["trim"], given["c"].numel(), _SYMBOLS[:-1]
        ),
    }

    def own(name: str, ode: Any, alg: Any) -> tuple[Expression, Expression]:
        return (
            None if ode is None else _expression(given, f"{name} ode", ode, n),
            None if alg is None else _expression(given, f"{name} alg", alg, nz),
        )

    before = given["before"]
    if before is not None:
        # Two scalars are the list of a two-state ODE, not a pair.
        is_pair = isinstance(before, tuple | list) and len(before) == 2
        is_pair = is_pair and (
            isinstance(before[0], ca.Function | None)
            or check.column("before", before[0], type(given["x"])).numel() == n
        )
        found["before"] = own("before:", *(before if is_pair else (before, None)))

    phases = given["disturbance"]
    phases = [phases] if isinstance(phases, Phase) else phases or ()
    if not isinstance(phases, Sequence) or not all(isinstance(phase, Phase) for phase in phases):
        raise ValueError("disturbance must be a list of Phase; give an explicit map as initial=")
    checked = []
    for index, phase in enumerate(phases):
        name = f"disturbance[{index}]"
        duration = _expression(given, f"{name} duration", phase.duration, 1, ("p", "c"))
        if duration.is_constant():
            duration = float(ca.evalf(duration))
            if duration < 0:
                raise ValueError(f"{name} duration must not be negative, but is {duration:g}")
        ode, alg = own(name, phase.ode, phase.alg)
        checked.append(Phase(duration=duration, ode=ode, alg=alg))
    found["disturbance"] = tuple(checked)

    if given["initial"] is not None:
        found["initial"] = _expression(given, "initial", given["initial"], n, ("x", "p", "c"))
    elif not checked and before is None and not given["t"].numel():
        raise ValueError("nothing disturbs the system: give disturbance=, initial=, before= or t=")
    return found


def _check_events(given: dict[str, Any]) -> dict[str, Any]:
    events = [given["events"]] if isinstance(given["events"], Event) else given["events"] or ()
    if not isinstance(events, Sequence) or not all(isinstance(it, Event) for it in events):
        raise ValueError("events must be a list of Event(when=, reset=)")
    checked = []
    for index, event in enumerate(events):
        name = f"events[{index}]"
        when = _expression(given, f"{name} when", event.when, 1)
        if when.op() in _COMPARISONS:
            raise ValueError(
                f"{name} when must rise through zero, but is a comparison: for a > b, give a - b"
            )
        if not ca.depends_on(when, ca.vertcat(given["x"], given["z"], given["t"])):
            raise ValueError(f"{name} when never changes: it must depend on x, z or t")
        reset = _expression(
            given, f"{name} reset (the whole new x)", event.reset, given["x"].numel()
        )
        checked.append(Event(when=when, reset=reset))
    return {"events": tuple(checked)}


def _check_recovery(given: dict[str, Any]) -> dict[str, Any]:
    recovery = given["recovery"]
    if isinstance(recovery, Settles):
        if recovery.of is None:
            return {}
        of = _expression(given, "Settles.of", recovery.of, None, _SYMBOLS[:-1])
        if not ca.depends_on(of, ca.vertcat(given["x"], given["z"])):
            raise ValueError("Settles.of must depend on x or z: give the quantity that must return")
        return {"recovery": dataclasses.replace(recovery, of=of)}
    if not isinstance(recovery, StaysWithin):
        raise ValueError(f"recovery must be Settles() or StaysWithin(...), not {recovery!r}")
    expr = _expression(given, "StaysWithin.expr", recovery.expr, None)
    lower, upper = _interval("StaysWithin", recovery.lower, recovery.upper, expr.numel())
    if np.isinf(lower).all() and np.isinf(upper).all():
        raise ValueError("StaysWithin needs a finite lower or upper limit")
    horizon = recovery.horizon
    if not isinstance(horizon, Real | None):
        horizon = _expression(given, "StaysWithin.horizon", horizon, 1, ("p", "c"))
    return {"recovery": StaysWithin(expr, lower, upper, horizon=horizon, during=recovery.during)}


def _interval(name: str, lower: Any, upper: Any, size: int) -> tuple[check.Array, check.Array]:
    lower = check.vector(f"{name}: lower", lower, size, limit=-np.inf)
    upper = check.vector(f"{name}: upper", upper, size, limit=np.inf)
    if (lower > upper).any():
        raise ValueError(f"{name}: lower exceeds upper in entry {np.argmax(lower > upper)}")
    return lower, upper


def _in_order(given: dict[str, Any]) -> Any:
    nominal, names = given["nominal"], given["names"]
    if not isinstance(nominal, Mapping):
        return nominal
    if unknown := [repr(key) for key in nominal if key not in names]:
        raise ValueError(
            f"nominal has no parameter {', '.join(unknown)}: the names are {', '.join(names)}"
        )
    if missing := [name for name in names if name not in nominal]:
        raise ValueError(f"nominal lacks {', '.join(missing)}: give a value for every parameter")
    return [nominal[name] for name in names]


def _check_numbers(given: dict[str, Any]) -> dict[str, Any]:
    m = given["p"].numel()
    found: dict[str, Any] = {"nominal": check.vector("nominal", _in_order(given), m)}
    for name in ("z", "c"):
        guess, size = given[f"{name}_guess"], given[name].numel()
        guess = np.zeros(size) if guess is None else guess
        found[f"{name}_guess"] = check.vector(f"{name}_guess", guess, size)
    if given["equilibrium"] is not None:
        found["equilibrium"] = check.vector("equilibrium", given["equilibrium"], given["x"].numel())
    elif must_settle(given["recovery"]) or starts_from_equilibrium(given):
        raise ValueError("equilibrium is missing: give a guess of the operating point")
    if given["bounds"] is not None:
        if not isinstance(given["bounds"], tuple | list | np.ndarray) or len(given["bounds"]) != 2:
            raise ValueError("bounds must be a pair (lower, upper)")
        lower, upper = found["bounds"] = _interval("bounds", *given["bounds"], m)  # type: ignore[call-arg]
        outside = (found["nominal"] < lower) | (found["nominal"] > upper)
        if outside.any():
            i = int(np.argmax(outside))
            raise ValueError(
                f"nominal[{i}] = {found['nominal'][i]:g} is outside its bounds "
                f"[{lower[i]:g}, {upper[i]:g}]: move it or widen them"
            )
    return found


def _check_text(given: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for key in ("names", "state_names", "notes"):
        found[key] = _texts(key, given[key])
    for key, letter in (("names", "p"), ("state_names", "x")):
        names = found[key] = found[key] or _symbol_names(given[letter], letter)
        if len(names) != given[letter].numel():
            raise ValueError(f"{key} has {len(names)} entries for {given[letter].numel()} symbols")
        name, times = Counter(names).most_common(1)[0]
        if times > 1:
            raise ValueError(f"{key} must be distinct, but {name!r} appears {times} times")
    return found


def _texts(name: str, given: Any) -> tuple[str, ...]:
    if given is None or isinstance(given, str):
        return () if given is None else (str(given),)
    texts = tuple(given) if np.iterable(given) else None  # a generator can be read only once
    if texts is None or not all(isinstance(text, str) for text in texts):
        raise ValueError(f"{name} must be a list of strings, not {given!r}")
    return tuple(map(str, texts))


def _symbol_names(symbols: Expression, letter: str) -> tuple[str, ...]:
    names = [
        symbol.name() if symbol.numel() == 1 else f"{symbol.name()}_{i}"
        for symbol in ca.symvar(symbols)
        for i in range(symbol.numel())
    ]
    if len(set(names)) < len(names):
        names = [f"{letter}_{i}" for i in range(len(names))]
    return tuple(names)


def require_problem(problem: Any) -> None:
    """Refuse an argument that is not a problem."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, not {problem!r}; see also load_model")


def must_settle(recovery: Settles | StaysWithin) -> bool:
    """Say whether recovery includes a return to the equilibrium."""
    return isinstance(recovery, Settles) or recovery.horizon is None


def starts_from_equilibrium(keywords: dict[str, Any]) -> bool:
    """Say whether a run needs the operating point before the disturbance."""
    initial = keywords["initial"]
    return bool(initial is None or keywords["c"].numel() or ca.depends_on(initial, keywords["x"]))


@dataclass(frozen=True)
class _Output:
    """Stands for an expression in a packed problem."""

    index: int


def _convert(value: Any, leaf: Callable[[Any], Any]) -> Any:
    """Rebuild a keyword's value with `leaf` applied to every expression or placeholder."""
    if isinstance(value, ca.SX | ca.MX | _Output):
        return leaf(value)
    if isinstance(value, tuple):
        return tuple(_convert(item, leaf) for item in value)
    if isinstance(value, Phase | Event | Settles | StaysWithin):
        return type(value)(**{key: _convert(item, leaf) for key, item in vars(value).items()})
    return value


def pack(problem: Problem) -> tuple[ca.Function, dict[str, Any]]:
    """Split a problem into one Function of all its expressions and plain data.

    Loose expressions do not pickle; a Function does, and keeps their common subexpressions.
    """
    outputs: list[Expression] = []

    def store(expression: Expression) -> _Output:
        outputs.append(expression)
        return _Output(len(outputs) - 1)

    rest = {
        item.name: _convert(getattr(problem, item.name), store)
        for item in dataclasses.fields(problem)
        if item.name not in _SYMBOLS
    }
    return ca.Function("problem", [getattr(problem, key) for key in _SYMBOLS], outputs), rest


def symbols_of(function: ca.Function) -> dict[str, Expression]:
    """Return symbols for the inputs of a packed problem, by their keywords."""
    symbols: Any = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    # The first release's problems have no t.
    return dict(zip(_SYMBOLS, symbols, strict=False))


def assemble(
    function: ca.Function, rest: dict[str, Any], symbols: dict[str, Expression], **inputs: Any
) -> Problem:
    """Return a packed problem in these symbols, with `inputs` in the place of some of them."""
    outputs = function.call(list((symbols | inputs).values()), True, False)
    keywords = {key: _convert(value, lambda out: outputs[out.index]) for key, value in rest.items()}
    return Problem(**symbols, **keywords)


def _unpack(function: ca.Function, rest: dict[str, Any]) -> Problem:
    return assemble(function, rest, symbols_of(function))
