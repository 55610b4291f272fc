"""Interval rules against mpmath, and enclosures of whole graphs against CasADi's own values."""

import casadi as ca
import mpmath as mp
import numpy as np
import pytest

from margins_casadi.numerics.enclosure import Enclosure
from margins_casadi.numerics.intervals import RULES
from margins_casadi.numerics.recording import ENCLOSED_OPERATIONS, OPAQUE_OPERATIONS

OPERATIONS = {name[3:]: getattr(ca, name) for name in dir(ca) if name.startswith("OP_")}


def truncated(a):
    return mp.floor(a) if a >= 0 else mp.ceil(a)


def power(a, b):
    return mp.power(a, b) if abs(b * mp.log(abs(a) or 1)) < 1e4 else mp.nan


def growing(function):
    return lambda a: function(a) if abs(a) < 1e4 else mp.nan


UNARY = {name.upper(): getattr(mp, name) for name in ("sqrt", "log", "log1p", "sign", "floor")}
UNARY |= {name.upper(): getattr(mp, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")}
UNARY |= {name.upper(): getattr(mp, name) for name in ("tanh", "asinh", "acosh", "atanh", "erf")}
UNARY |= {name.upper(): growing(getattr(mp, name)) for name in ("exp", "expm1", "sinh", "cosh")}
UNARY |= {"NEG": lambda a: -a, "TWICE": lambda a: 2 * a, "INV": lambda a: 1 / a, "FABS": abs}
UNARY |= {"SQ": lambda a: a * a, "NOT": lambda a: a == 0, "ASSIGN": lambda a: a, "CEIL": mp.ceil}
UNARY |= {"ERFINV": lambda a: mp.erfinv(a) if abs(a) < 1 else mp.nan}
BINARY = {
    "ADD": lambda a, b: a + b,
    "SUB": lambda a, b: a - b,
    "MUL": lambda a, b: a * b,
    "DIV": lambda a, b: a / b,
    "POW": power,
    "CONSTPOW": power,
    "HYPOT": mp.hypot,
    "ATAN2": mp.atan2,
    "FMIN": min,
    "FMAX": max,
    "COPYSIGN": lambda a, b: abs(a) * mp.sign(b) if b else mp.nan,
    "FMOD": lambda a, b: a - b * truncated(a / b),
    "REMAINDER": lambda a, b: a - b * mp.nint(a / b),
    "LT": lambda a, b: a < b,
    "LE": lambda a, b: a <= b,
    "EQ": lambda a, b: a == b,
    "NE": lambda a, b: a != b,
    "AND": lambda a, b: a != 0 and b != 0,
    "OR": lambda a, b: a != 0 or b != 0,
    "IF_ELSE_ZERO": lambda a, b: b if a else 0,
    "LIFT": lambda a, b: a,
    "PRINTME": lambda a, b: a,
}


def test_every_operation_of_casadi_is_enclosed_or_declared_opaque():
    assert len(OPERATIONS) > 90
    assert not ENCLOSED_OPERATIONS & OPAQUE_OPERATIONS
    known = ENCLOSED_OPERATIONS | OPAQUE_OPERATIONS
    assert [name for name, it in OPERATIONS.items() if it not in known] == []
    assert {name for name, it in OPERATIONS.items() if it in RULES} == {*UNARY, *BINARY}


def boxes(rng, count):
    """Return intervals of many sizes, some of them points, with ends at special values too."""
    ends = rng.standard_normal(count) * 10 ** rng.uniform(-2, 2, count)
    ends = np.where(rng.random(count) < 0.1, ends * 10 ** rng.uniform(-25, 25, count), ends)
    special = rng.choice([0, 1, -1, 2, -3, 0.5, np.pi / 2, -np.pi], count)
    ends = np.where(rng.random(count) < 0.3, special, ends)
    widths = 10 ** rng.uniform(-12, 1, count) * rng.choice([-1, 0, 1], count)
    return np.sort([ends, ends + widths], axis=0)


@pytest.mark.parametrize("name", [*UNARY, *BINARY])
def test_a_rule_holds_the_exact_values(name):
    rng, exact = np.random.default_rng(0), (UNARY | BINARY)[name]
    operands = [boxes(rng, 40 if name == "ERFINV" else 150) for _ in range(1 + (name in BINARY))]
    with np.errstate(all="ignore"):
        found = RULES[OPERATIONS[name]](*operands)
    tested = 0
    for k, (lower, upper) in enumerate(found.T):
        for weights in ((0, 0), (1, 1), (0, 1), (1, 0), rng.random(2))[:: 3 - len(operands)]:
            with mp.workprec(400):
                ends = [map(mp.mpf, it[:, k]) for it in operands]
                point = [a + (b - a) * float(w) for (a, b), w in zip(ends, weights, strict=False)]
                try:
                    value = mp.mpmathify(exact(*point) + 0)
                except ZeroDivisionError:
                    continue
                if not isinstance(value, mp.mpf) or not mp.isfinite(value):
                    continue
                tested += 1
                assert lower <= value <= upper, (point, value)
                # On a point the rule is sharp, or no check could rest on it.
                if all(it[0, k] == it[1, k] for it in operands) and name != "REMAINDER":
                    assert upper - lower <= 1e-13 * abs(value) + 1e-300 or abs(value) > 1e300
    assert tested > 20


GRID, VALUES = [-2, -1, -0.2, 0.1, 0.15, 1, 2.5], [1, 3, -2, 0, 7, 0, 1]
SQUARE = np.outer(VALUES, VALUES[::-1]).ravel() + np.arange(49)
PAIR = ca.SX.sym("pair", 2)
CALLED = ca.Function("called", [PAIR], [ca.sin(PAIR[0]) * PAIR[1]], {"never_inline": True})


def matrix(x):
    return ca.reshape(x, 2, 2) + 6 * ca.DM.eye(2)


GRAPHS = {
    "products": lambda x: matrix(x) @ matrix(x).T @ x[:2] + ca.dot(x, x),
    "bilinear forms": lambda x: (
        ca.rank1(matrix(x), x[0], x[:2], x[2:]) * ca.bilin(matrix(x), x[:2], x[2:])
    ),
    "solves": lambda x: ca.vertcat(
        ca.solve(matrix(x), x[:2], "qr"), ca.solve(matrix(x).T, x[2:], "qr")
    ),
    "norms": lambda x: ca.vertcat(
        ca.norm_1(x), ca.norm_2(x), ca.norm_inf(x), ca.mmin(x), ca.mmax(x)
    ),
    "logsumexp": ca.logsumexp,
    "sparse": lambda x: ca.exp(ca.diag(x)) + ca.repmat(x, 1, 4) * ca.triu(x @ x.T),
    "blocks": lambda x: ca.sum2(ca.diagcat(*ca.vertsplit(x, 2))) + ca.kron(x[:2], x[2:]),
    "map": lambda x: CALLED.map(2)(ca.reshape(x, 2, 2)),
    "map with a sum": lambda x: CALLED.map(2, [False], [True])(ca.reshape(x, 2, 2)),
    "conditional": lambda x: ca.conditional(2 * x[0], [x[1], x[2] ** 2], ca.cos(x[3]), True),
    "index": lambda x: x[ca.floor(ca.fabs(x[0]))] + ca.low(ca.MX(ca.DM(GRID)), x[1]),
    "find": lambda x: ca.find(x > 0.3),
    "pw_lin": lambda x: ca.Function("f", [PAIR], [ca.pw_lin(PAIR[0], GRID, VALUES)])(x[:2]),
    "table": lambda x: ca.interpolant("f", "linear", [GRID], VALUES)(2 * x[0]),
    "inlined table": lambda x: ca.interpolant("f", "linear", [GRID], VALUES, {"inline": True})(
        x[0]
    ),
    "table of two": lambda x: ca.interpolant("f", "linear", [GRID, GRID], SQUARE)(x[:2]),
    "given values": lambda x: ca.interpolant("f", "linear", [GRID], 1)(x[0], x[1] * ca.DM(VALUES)),
    "given grid": lambda x: ca.interpolant("f", "linear", [7], VALUES)(
        x[0], ca.DM(GRID) + x[1] / 100
    ),
    "spline": lambda x: ca.interpolant("f", "bspline", [GRID], VALUES)(2 * x[0]),
    "spline of two": lambda x: ca.interpolant("f", "bspline", [GRID, GRID], SQUARE)(x[:2]),
    "bspline node": lambda x: ca.bspline(
        x[0], x[1] * ca.DM(VALUES[:6]), [[-2, -2, *GRID[:5], 2, 2]], [2], 1, {}
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph_is_enclosed_and_the_enclosure_converges(name):
    x, rng = ca.MX.sym("x", 4), np.random.default_rng(1)
    function = ca.Function("graph", [x], [ca.vec(ca.densify(GRAPHS[name](x)))])
    enclosure, points = Enclosure.of(function), rng.uniform(-1.9, 1.9, (4, 60))
    values = function.map(60)(points).full()
    assert not enclosure.opaque
    for width in (0.3, 1e-3, 1e-9):
        below, above = width * rng.random((2, *points.shape))
        lower, upper = enclosure(np.array([points - below, points + above]))
        assert (lower <= values + 1e-12).all() and (values - 1e-12 <= upper).all()
    assert (upper - lower).max() < 1e-4


def test_what_has_no_graph_is_named_and_unbounded():
    x, y = ca.MX.sym("x"), ca.MX.sym("y")
    root = ca.rootfinder("cubic", "newton", ca.Function("f", [y, x], [y**3 + y - x]))
    enclosure = Enclosure.of(ca.Function("graph", [x], [root(0, x), ca.tanh(root(0, x))]))
    assert enclosure.opaque == ["cubic"]
    assert enclosure(np.array([[[0.0]], [[1.0]]]))[:, :, 0].tolist() == [[-np.inf, -1], [np.inf, 1]]
