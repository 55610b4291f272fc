"""One grid, written out in each revision of the RAW format."""

import cmath
import math

import numpy as np
import pytest

from margins_casadi import power
from margins_casadi.power.network import admittance

GENERATORS = "1,'1',50,0,99,-99,1.02,0,{0}200,0,0.25\n3,'G',100,0,99,-99,1.01,0,{0}150,0,0.3\n"
LOAD = "2,'1',1,1,1,150,30,0,0,0,0,1\n"
OLD_BUSES = (
    "1,'N',20,3,0,0,1,1,1.02,0,1\n2,'M',230,1,2,10,1,1,0.99,-3,1\n3,'S',20,2,0,0,1,1,1.01,1,1\n"
)
BUSES = "1,'N',20,3,1,1,1,1.02,0\n2,'M',230,1,1,1,1,0.99,-3\n3,'S',20,2,1,1,1,1.01,1\n"
LINES = "1,-2,'1',0.01,0.1,0.02,{0}0,0.03,0,0.04,1{1}\n1,2,'B',0.01,0.2,0,{0}0,0,0,0,0{1}\n"
TAPPED = "3,2,'1',0,0.05,0,0,0,0,1.05,10,0,0,0,0,1\n"
TRANSFORMER = "3,2,0,'1',1,1,1,0,0,2,'T',1\n0,0.05,100\n1.05,0,10\n1,0\n"
RATED = "'name'," + "0," * 12


def file(header, *sections):
    return f"{header}\ntitle\ntitle\n" + "".join(f"{section}0\n" for section in sections) + "Q\n"


def oldest(header, *buses):
    tail = "", "", "", "2,1,1.1,0.9,0,25,2,25\n"
    return file(header, *buses, GENERATORS.format(""), LINES.format("0," * 5, "") + TAPPED, *tail)


def middle(header, shunt):
    head = OLD_BUSES, LOAD, GENERATORS.format(""), LINES.format("0," * 3, ""), TRANSFORMER
    return file(header, *head, "", "", "", shunt)


def newest(flags=",0,1,10", droop="", optional=True):
    droops, ratings = ([droop], ["'SET','text',1,2,3\n"]) if optional else ([], [])
    return file(
        "0,100,36",
        *("GENERAL, THRSHZ=0.0001\n", BUSES, f"{LOAD[:-1]},1,0,0,0,0,'type','name'\n"),
        *("2,'1',1,2,10,'name'\n", *droops, GENERATORS.format("0,"), *ratings),
        *(LINES.format(RATED, flags), "1,2,'@1',0.002,'SET',0,1,1,2,'off'\n", TRANSFORMER),
        *[""] * 10,
        "2,'1',1,0,1,1.1,0.9,0,0,100,'',25,'name',1,2,25\n",
    )


FILES = {
    23: oldest(
        "0 100",
        "1,3,0,0,0,0,1,1.02,0,'N',20,1\n2,1,150,30,2,10,1,0.99,-3,'M',230,1\n"
        "3,2,0,0,0,0,1,1.01,1,'S',20,1\n",
    ),
    26: oldest("0,100", OLD_BUSES, LOAD),
    29: middle("0,100 / PSS/E-29.5", "2,1,1.1,0.9,0,'',25,2,25\n"),
    30: middle("0,100", "2,1,1.1,0.9,0,100,'',25,2,25\n"),
    "30, stated": middle("0,100,30", "2,1,1.1,0.9,0,100,,25,2,25\n"),
    31: file(
        *("0,100,31", BUSES, LOAD, "2,'1',1,2,10\n", GENERATORS.format("")),
        *(LINES.format("0," * 3, ""), TRANSFORMER, *[""] * 10, "2,1,1.1,0.9,0,100,'',25,2,25\n"),
    ),
    36: newest(),
    "36, without a bypass flag": newest(",1,1"),
    "36, without its new sections": newest(optional=False),
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "grid.raw").write_text(text)
        return power.read_grid(tmp_path / "grid.raw", **options)

    return read


@pytest.mark.parametrize("revision", FILES)
def test_every_value_lands_in_its_place(read, revision):
    grid, limits = read(FILES[revision], frequency=60), {"q_limits": (-0.99, 0.99)}
    line, transformer = grid.branches
    assert (line.from_bus, line.to_bus, line.r, line.x, line.tap) == (1, 2, 0.01, 0.1, 1)
    ends = [0.5j * line.b + shunt for shunt in (line.from_shunt, line.to_shunt)]
    assert ends == pytest.approx([0.04j, 0.05j])
    assert transformer == power.Branch(3, 2, 0.0, 0.05, tap=1.05, shift=10)
    assert grid.generators == (
        power.Generator(1, 0.5, 1.02, base_mva=200, **limits),
        power.Generator(3, 1.0, 1.01, base_mva=150, id="G", **limits),
    )
    assert (grid.slack, grid.loads) == (1, (power.Load(2, 1.5, 0.3),))
    assert grid.shunts == pytest.approx({2: 0.02 + 0.35j})
    assert grid.voltages[2] == pytest.approx(cmath.rect(0.99, math.radians(-3)))
    guessed = (f"the header gives no revision; read as revision {revision}",)
    assert grid.notes == (guessed if revision in (23, 26, 29, 30) else ())


def test_an_old_transformers_shunt_is_at_its_bus(read):
    plain, shunted = (read(FILES[23].replace("1.05,10,0,0", f"1.05,10,0,{b}")) for b in (0, 0.2))
    change = admittance(shunted, shunted.branches)[1] - admittance(plain, plain.branches)[1]
    assert change.full() == pytest.approx(np.diag([0, 0, 0.2]))


def test_a_bypassed_branch_has_no_impedance(read):
    grid = read(newest().replace("0.04,1,0,1", "0.04,1,1,1"))
    assert (grid.branches[0].r, grid.branches[0].x) == (0, 1e-5)
    assert "bypassed" in "".join(grid.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (newest(droop="'D',1,2,0,-10,10\n"), r"voltage droop control \(1\)"),
        (
            FILES[26].replace(f"{TAPPED}0\n", f"{TAPPED}0\n3,2,'1',0,1.1,0.9,1.1,0.9,0.01,4\n"),
            r"impedance correction \(1\)",
        ),
        (FILES[23].replace("1.05,10", "1.o5,10"), r"line 13: .*1\.o5"),
        (FILES[30].replace(f"{LOAD}0", f"{LOAD}0 / END OF FIXED SHUNT DATA"), "line 9: .*LOAD"),
    ],
    ids=["droop", "correction", "ratio", "order"],
)
def test_what_cannot_be_read_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
