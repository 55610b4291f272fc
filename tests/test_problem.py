import dataclasses
import math
import pickle

import casadi as ca
import numpy as np
import pytest
from systems import smib, smib_as_dae, symbols

import margins_casadi as mc

X, P = symbols(2, 2)
GOOD = {"x": X, "p": P, "ode": -X, "initial": P, "equilibrium": [0, 0], "nominal": [1, 2]}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"x": [1.0, 2.0]}, "x must be CasADi symbols"),
        ({"x": 2 * X}, "plain symbols"),
        ({"p": X}, "appears twice"),
        ({"p": ca.MX.sym("p", 2)}, "one of the two"),
        ({"ode": X[0]}, "length 2"),
        ({"ode": -X.T}, "column"),
        ({"ode": -X * ca.SX.sym("stray")}, r"free symbols \(stray\)"),
        ({"ode": "minus x"}, "CasADi expression"),
        ({"initial": [math.nan, 0]}, "NaN"),
        ({"initial": None}, "nothing disturbs"),
        ({"nominal": [1]}, "length 2"),
        ({"nominal": [1, math.nan]}, "finite"),
        ({"nominal": P}, "real numbers"),
        ({"equilibrium": None}, "equilibrium is missing"),
        ({"equilibrium": [0, math.inf]}, "finite"),
        ({"bounds": ([0, 0], [3, 1])}, r"nominal\[1\] = 2 is outside"),
        ({"bounds": (3, 0)}, "lower exceeds upper"),
        ({"bounds": (0, 1, 2)}, "a pair"),
        ({"names": ["a"]}, "1 entries for 2"),
        ({"names": ["a", "a"]}, "distinct"),
        ({"names": [1, 2]}, "strings"),
        ({"disturbance": [(-X, 1)]}, "list of Phase"),
        ({"disturbance": [mc.Phase(ode=X, duration=-1)]}, "negative"),
        ({"disturbance": [mc.Phase(ode=X, duration=X[0])]}, "may depend only on p"),
        ({"z": ca.SX.sym("z")}, "z needs alg"),
        ({"alg": X[0]}, "one equation for each z"),
        ({"recovery": "settles"}, "recovery must be"),
        ({"recovery": mc.StaysWithin(X[0])}, "finite lower or upper"),
        ({"recovery": mc.StaysWithin(X, [0, 0, 0], 1)}, "length 2"),
    ],
)
def test_malformed_problems_name_the_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        mc.Problem(**GOOD | changes)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: mc.Settles(horizon=0), "positive"),
        (lambda: mc.StaysWithin(X[0], 0, 1, horizon=-1), "positive"),
        (lambda: mc.Integrator(plugin="euler"), "unknown integrator"),
        (lambda: mc.Integrator(rtol=1), "between"),
        (lambda: mc.Integrator(jit="off"), "True, False or None"),
        (lambda: mc.simulate(smib(), integrator="cvodes"), "must be an Integrator"),
        (lambda: mc.simulate(smib(), integrator=mc.Integrator(options={"nope": 1})), "nope"),
        (lambda: mc.simulate(smib_as_dae(), integrator=mc.Integrator(plugin="cvodes")), "DAE"),
        (lambda: mc.simulate(smib(), [1, math.nan]), "finite"),
        (lambda: mc.simulate(mc.load_model("smib"), [9, 1]), "p1 = 9 is outside"),
        (lambda: mc.simulate("smib"), "load_model"),
        (lambda: mc.simulate(mc.Problem(**GOOD | {"ode": -X * math.nan})), "NaN"),
        (lambda: mc.load_model("nothing"), "neither a file nor one of"),
        (lambda: mc.load_model("smib", colour=1), "its options are: nominal, duration"),
    ],
)
def test_malformed_arguments_name_the_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_a_problem_is_immutable_and_keeps_its_own_copies():
    nominal = np.array([1.0, 2.0])
    problem = mc.Problem(**GOOD | {"nominal": nominal})
    nominal[0] = 5
    assert list(problem.nominal) == [1, 2]
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.nominal = nominal
    with pytest.raises(ValueError, match="read-only"):
        problem.nominal[0] = 5
    assert list(problem.replace(nominal=[3, 4]).nominal) == [3, 4]


@pytest.mark.parametrize(
    "build",
    [
        smib,
        lambda: smib(kind=ca.MX),
        smib_as_dae,
        lambda: smib_as_dae(kind=ca.MX),
        lambda: mc.load_model("textbook_machine", after=1.5),
    ],
)
def test_a_used_problem_pickles(build):
    problem = build()
    before = mc.simulate(problem)
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.names == problem.names
    assert mc.simulate(copy).x == pytest.approx(before.x, abs=1e-9)


def test_names_default_to_the_symbols():
    a, b = ca.SX.sym("gain"), ca.SX.sym("load")
    assert mc.Problem(**GOOD | {"p": [b, a], "initial": [a, b]}).names == ("load", "gain")


def test_a_model_file_loads_by_path_and_sees_edits(tmp_path):
    path = tmp_path / "my model.py"
    for value in (0.1, 0.3):
        path.write_text(
            "import margins_casadi as mc\n"
            f"def problem(scale=1):\n    return mc.load_model('cubic', nominal=[scale * {value}])\n"
        )
        assert mc.load_model(path, scale=2).nominal[0] == 2 * value
    path.write_text("def problem():\n    return 3\n")
    with pytest.raises(ValueError, match="must return a Problem"):
        mc.load_model(path)


def test_each_model_file_gets_its_own_neighbours(tmp_path):
    for folder, value in (("a", 0.1), ("b", 0.7)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "settings.py").write_text(f"START = {value}\n")
        (tmp_path / folder / "later.py").write_text(f"START = {-value}\n")
        (tmp_path / folder / "model.py").write_text(
            "import margins_casadi as mc, settings\n"
            "def problem():\n    import later\n"
            "    return mc.load_model('cubic', nominal=[settings.START, later.START])\n"
        )
        assert list(mc.load_model(tmp_path / folder / "model.py").nominal) == [value, -value]


def test_numbers_may_be_dm_and_before_a_list():
    problem = smib_as_dae()
    listed = problem.replace(before=[problem.ode[0], problem.ode[1]], nominal=ca.DM([1.9, 1.3]))
    assert mc.simulate(listed).recovered


def test_names_and_notes_may_come_from_a_generator():
    texts = {"names": ("gain", "load"), "notes": ("rough data",)}
    problem = mc.Problem(**GOOD | {key: iter(value) for key, value in texts.items()})
    assert (problem.names, problem.notes) == tuple(texts.values())
