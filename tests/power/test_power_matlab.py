"""A MATPOWER file gives the case that MATLAB would return, or is refused."""

from dataclasses import replace

import pytest
from power_cases import GRIDS

from margins_casadi import power

PLAIN = (GRIDS / "smib.m").read_text()
LINE = "2 3 0 0.4 0 0 0 0 0 0 1 -360 360;\n"
STRAY = LINE.replace("0.4", "0.9")
OTHER = f"mpc.branch = [{STRAY}];\n"


def within(text):
    """Return the file with more lines at the end of its branches."""
    return PLAIN.removesuffix("];\n") + f"{text}];\n"


#: GNU Octave returns the plain file's tables for each of these.
SAME = {
    "block": within(f"%{{\n{STRAY}%}}\n"),
    "indented block": within(f"  %{{ \t\n{STRAY}\t%}}  \n"),
    "nested blocks": within(f"%{{\n%{{\n{STRAY}%}}\n{STRAY}%}}\n"),
    "block with text after a mark": within(f"%{{\n%}} not yet\n{STRAY}%}}\n"),
    "block around a statement": f"{PLAIN}%{{\n{OTHER}]; it's\n%}}\n",
    "Octave's block": within(f"#{{\n{STRAY}#}}\n"),
    "no block": PLAIN.replace(LINE * 2, f"{LINE}%{{ text\n{LINE}%}}\n"),
    "marks in comments": within(f"% ]; {STRAY}"),
    "marks in strings": PLAIN.replace("mpc.bus =", "mpc.bus_name = {'a%'; 'it''s ];'}; mpc.bus ="),
    "continued row": PLAIN.replace("0.15 ", "0.15 ... 7 ];\n"),
    "rows without semicolons": PLAIN.replace("360;", "360"),
    "commas, on one line": PLAIN.replace(LINE, LINE.replace(" ", ", ").strip()),
    "numbers": PLAIN.replace("0.15", "+.15E0").replace("0.4", "4d-1").replace("360", "Inf"),
    "table twice": PLAIN.replace("mpc.branch", f"{OTHER}mpc.branch"),
    "value twice": PLAIN.replace("mpc.baseMVA", "mpc.baseMVA = 50, mpc.baseMVA"),
    "part, then all": PLAIN.replace("mpc.branch", f"{OTHER}mpc.branch(1, 4) = 2; mpc.branch"),
    "emptied": f"{PLAIN}mpc.dcline = [1 2 1];\nmpc.dcline = [];\n",
    "return": f"{PLAIN}return;\n{OTHER}",
    "other variable": PLAIN + OTHER.replace("mpc", "old"),
    "other name": PLAIN.replace("mpc", "grid") + OTHER,
    "local function": f"{PLAIN}function mpc = other\n{OTHER}",
    "local function with ends": f"{PLAIN}end\nfunction mpc = other\n{OTHER}end\n",
    "costs": f"{PLAIN}mpc.gencost = [2 0 0 2 1/3 0];\nmpc.gencost(1, 5) = 2;\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "grid.m").write_text(text)
        return power.read_grid(tmp_path / "grid.m", **{"frequency": 50} | options)

    return read


@pytest.mark.parametrize("name", SAME)
def test_what_matlab_reads_alike_gives_the_same_grid(read, name):
    grid = read(SAME[name])
    assert [branch.x for branch in grid.branches] == [0.15, 0.4, 0.4]
    assert grid == read(PLAIN)


def test_octaves_marks_do_not_end_a_block_of_matlabs(read):
    assert read(within(f"%{{\n#}}\n{STRAY}%}}\n")) == read(PLAIN)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.branch(3, :) = [];",
        "mpc.branch(3, 11) = 0;",
        "mpc.gen(:, PG) = 0;",
        "mpc.branch = mpc.branch(1:2, :);",
        "mpc.branch = [mpc.branch; 1 2];",
        "mpc.baseMVA = 50/3;",
        "mpc.baseMVA *= 2;",
        "mpc.baseMVA = base;",
        "mpc.('baseMVA') = 50;",
        "mpc(1).baseMVA = 50;",
        "[mpc.baseMVA, x] = deal(50, 1);",
        "mpc = scale_load(2, mpc);",
        "mpc.note = evalc('mpc.baseMVA = 50');",
        "load other.mat",
        "if false, mpc.baseMVA = 50; end",
        "Inf = 1;",
        "mpc.dcline(1, 3) = 1;",
        "function helper\nend\nmpc.baseMVA = 50;\nend",
        OTHER.replace("];", "]';").replace("\n", ""),
        OTHER.replace("];", "] * 2;").replace("\n", ""),
        OTHER.replace("0.9", "1 - 0.1"),
        OTHER.replace("0.9", "1:2"),
    ],
)
def test_a_statement_that_is_not_evaluated_is_refused(read, statement):
    with pytest.raises(ValueError, match=r"grid\.m, line 18: .*MATLAB code is not run.*savecase"):
        read(f"{PLAIN}{statement}\n", skip_unsupported=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (within("%{\n%{\n%}\n"), "line 17: the block comment is not closed"),
        (within("2 3 0 0.4\n"), "line 17: this row of branch has 4 entries, and the first has 13"),
        (PLAIN.removesuffix("];\n"), "line 13: .*cut short"),
        (PLAIN.replace("0.15", "NaN"), "line 14: branch data: BR_X is NaN"),
        (PLAIN.replace(" 1 -360 360", ""), "line 14: .*ends before BR_STATUS"),
        (PLAIN.replace("mpc.gen", "mpc.gens"), "has no gen;"),
        (PLAIN.replace("= 100", "= [100 50]"), "line 3: baseMVA must be one positive number"),
        (PLAIN.replace("'2'", "'3'"), "not simulated: mpc.version"),
        (f"{PLAIN}mpc.dcline = [1 2 1 10; 1 3 0 10];", r"not simulated: DC line \(1\)"),
        (f"{PLAIN}mpc.switch = [1 2 0 0 1];", "not simulated: mpc.switch"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_faulty_case_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_an_unknown_field_is_noted(read):
    grid = read(f"{PLAIN}mpc.shunts = [2 0 30];")
    assert grid.notes == ("fields that are not read, here or by MATPOWER's power flow: shunts",)
    assert replace(grid, notes=()) == read(PLAIN)


def test_the_last_generator_in_service_sets_a_voltage_as_in_runpf(read):
    more = "1 0 0 9 -9 1.03 100 1 9 0;\n1 0 0 9 -9 0.9 100 0 9 0;\n"
    grid = read(PLAIN.replace("3 0 0 999", f"{more}3 0 0 999"))
    assert abs(power.power_flow(grid).voltages[1]) == pytest.approx(1.03)
    assert grid.notes == ("generators differ in Vg, and the last one's holds, at bus 1",)


def test_a_case_may_state_its_frequency(read):
    grid = read(f"{PLAIN}mpc.freq = 50;", frequency=None)
    assert (grid.frequency, grid.notes) == (50, ())
