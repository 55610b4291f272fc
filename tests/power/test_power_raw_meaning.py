"""What a RAW file's generators, substations and transformers mean, by the format's description."""

import cmath
import math
from dataclasses import replace

import pytest
from power_cases import GRIDS

from margins_casadi import power
from margins_casadi.power.network import admittance

SMIB = (GRIDS / "smib.raw").read_text()
UNIT = "1,'1',90.0,0.0,999.0,-999.0,1.0,0,100.0,0.0,0.3,0.0,0.0,1.0,1,100.0,999.0,0.0\n"
STATION = (GRIDS / "breaker_open.raw").read_text()
CLOSED = STATION.replace("'CB',2,0", "'CB',2,1")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "grid.raw").write_text(text)
        return power.read_grid(tmp_path / "grid.raw", **options)

    return read


def unit(bus=1, name=1, p=90, voltage=1.0, remote=0, percent=100, mode=0, factor=1.0):
    return (
        f"{bus},'{name}',{p},0,999,-999,{voltage},{remote},100,0,0.3,0,0,1,1,{percent},999,0,"
        f"1,1,0,1,0,1,0,1,{mode},{factor}\n"
    )


@pytest.mark.parametrize(
    ("p", "voltage", "mode", "factor", "q"),
    [
        (40, 1.0, 3, 0.8, 0.3),
        (40, 1.0, 3, -0.8, -0.3),
        (-40, 1.0, 3, 0.8, -0.3),
        (40, 1.2, 2, 0.8, 0.3),
        (40, 1.2, 2, -0.8, 0.3),
        (40, 0.7, 2, 0.8, -0.3),
    ],
)
def test_a_power_factor_gives_the_reactive_power_or_its_limits(read, p, voltage, mode, factor, q):
    grid = read(SMIB.replace(UNIT, unit(p=p, voltage=voltage, mode=mode, factor=factor)))
    assert power.power_flow(grid).generation["gen1"] == pytest.approx(complex(p / 100, q))


@pytest.mark.parametrize(
    ("mode", "factor", "dialect"), [(1, 1, "psse"), (2, 0.8, "psse"), (3, 1, "andes")]
)
def test_a_unit_within_its_limits_holds_its_voltage(read, mode, factor, dialect):
    grid = read(SMIB.replace(UNIT, unit(voltage=1.02, mode=mode, factor=factor)), dialect=dialect)
    assert abs(power.power_flow(grid).voltages[1]) == pytest.approx(1.02)


@pytest.mark.parametrize(
    ("remote", "held", "note"),
    [(0, 1, ""), (1, 1, ""), (2, 2, ""), (3, 1, ""), (4, 1, ""), (9, 1, "an unknown bus")],
)
def test_only_a_bus_of_type_1_or_2_is_regulated_remotely(read, remote, held, note):
    text = SMIB.replace("0 / END OF BUS", "4,'OFF',20,4\n0 / END OF BUS")
    grid = read(text.replace(UNIT, unit(voltage=1.02, remote=remote)))
    assert abs(power.power_flow(grid).voltages[held]) == pytest.approx(1.02)
    assert note in "".join(grid.notes) and bool(note) == bool(grid.notes)


def test_a_swing_bus_holds_its_own_voltage(read):
    grid = read(SMIB.replace("1.0,0,100.0,0.0,0.01", "1.03,2,100.0,0.0,0.01"))
    assert abs(power.power_flow(grid).voltages[3]) == pytest.approx(1.03)
    assert grid.notes == ("IREG at the swing bus 3 is not 0; it holds its own voltage",)


def test_plants_that_hold_one_voltage_share_by_their_percentages(read):
    text = SMIB.replace("0 / END OF BUS", "4,'G',230,2\n0 / END OF BUS")
    text = text.replace("0 / END OF BRANCH", "4,2,'1',0,0.1\n0 / END OF BRANCH")
    common = {"p": 20, "voltage": 1.04, "remote": 2}
    units = [unit(1, k, percent=25, **common) for k in (1, 2)] + [unit(4, percent=75, **common)]
    flow = power.power_flow(read(text.replace(UNIT, "".join(units))))
    q = [flow.generation[name].imag for name in ("gen1", "gen1_2", "gen4")]
    assert abs(flow.voltages[2]) == pytest.approx(1.04)
    assert [it / sum(q) for it in q] == pytest.approx([0.125, 0.125, 0.75])


@pytest.mark.parametrize(
    ("units", "message"),
    [
        (unit(mode=3, factor=0), "line 10: GENERATOR data: WPF is 0"),
        (unit(mode=2, factor=1.1), "line 10: GENERATOR data: WPF is 1.1"),
        (unit(mode=4), "not simulated: WMOD = 4"),
        (unit(mode=5), "WMOD is 5; it must be one of 0, 1, 2, 3, 4"),
        (unit() + unit(name=2, remote=2), "IREG: units at bus 1 that regulate different buses"),
        (unit() * 2, "line 11: .*second generator at 1 with the id 1; give each its own"),
    ],
    ids=lambda value: value[-12:],
)
def test_generators_that_cannot_be_read_are_named(read, units, message):
    with pytest.raises(ValueError, match=message):
        read(SMIB.replace(UNIT, units))


def test_parallel_lines_with_one_id_are_both_kept(read):
    grid = read(SMIB.replace("2,3,'2'", "3,2,'1'"))
    assert [branch.x for branch in grid.branches] == [0.4, 0.4, 0.15]
    assert grid.notes == (
        "a repeated id is read as further equipment: branch at 3-2 with the id 1",
    )


END_OF_BREAKERS = "0 / END OF SUBSTATION SWITCHING"


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        (CLOSED, 2),
        (STATION.replace("'CB',2,0", "'CB',2,2"), 2),
        (
            STATION.replace(END_OF_BREAKERS, f"2,1,'2 ','BYPASS',3,1,1,0,0,0,0\n{END_OF_BREAKERS}"),
            2,
        ),
        (STATION.replace("2,2,'B'", "2,1,'B'"), 2),
        (STATION.replace("1,1,0\n0 /\n0 /\n0 /\n0 /", "0,1,0\n0 /\n0 /\n0 /\n0 /"), 1),
    ],
    ids=["closed", "stuck closed", "bypassed", "spare bay", "line out of service"],
)
def test_breakers_that_agree_with_the_buses_and_branches_are_read(read, text, lines):
    grid = read(text)
    assert (len(grid.branches), grid.notes) == (lines, ())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STATION, "open substation breaker or node that splits bus 2"),
        (STATION.replace(",35,", ",34,").replace(",1,0,0,100,", ",1,0,100,"), "splits bus 2"),
        (STATION.replace("2,1,'M'", "2,2,'M'").replace("2,2,'B'", "2,1,'B'"), "splits bus 2"),
        (STATION.replace("2,2,'B',1,'2 '\n", ""), "splits bus 2"),
        (CLOSED.replace("'LINE2',2,1", "'LINE2',2,0"), "splits bus 2"),
        (CLOSED.replace("'LINE2',2", "'LINE2',1"), "closed substation breaker from bus 2 to bus 1"),
        (CLOSED.replace("2,2,'B'", "2,7,'B'"), "NI is 7, which is no node of this substation"),
        (CLOSED.partition(END_OF_BREAKERS)[0], "end its nodes, switching devices and terminals"),
    ],
    ids=["line", "34", "unit", "no terminal", "node", "two buses", "no node", "cut short"],
)
def test_breakers_that_disagree_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_skipped_breaker_is_noted(read):
    grid = read(STATION, skip_unsupported=True)
    assert replace(grid, notes=()) == read(CLOSED)
    assert grid.notes == ("skipped: STATUS: open substation breaker or node that splits bus 2 (1)",)


@pytest.mark.parametrize("third", [0, 3])
def test_the_magnetising_admittance_is_at_the_first_bus(read, third):
    def matrix(magnetising):
        record = f"1,2,{third},'T',1,1,1,{magnetising}\n"
        record += "0,0.1,100,0,0.2,100,0,0.25\n1.1\n1\n1\n" if third else "0,0.1\n1.1\n1\n"
        grid = read(SMIB.replace("0 / END OF TRANSFORMER", f"{record}0 / END OF TRANSFORMER"))
        g, b = admittance(grid, grid.branches)
        return g.full() + 1j * b.full()

    change = matrix("0.01,-0.02") - matrix("0,0")
    assert change[0, 0] == pytest.approx(0.01 - 0.02j)
    assert abs(change).sum() == pytest.approx(abs(change[0, 0]))


def test_a_transformer_in_watts_and_kilovolts(read):
    record = "1,2,0,'1',2,3,2,3e4,0.005\n2e5,0.1,50\n21,25,30\n220\n"
    old = SMIB[SMIB.index("1,2,0,'1'") : SMIB.index("0 / END OF TRANSFORMER")]
    branch = read(SMIB.replace(old, record)).branches[-1]
    # Losses of 200 and 30 kW are 0.004 and 0.0006 pu of 50 MVA. The latter is at 25 kV, not 20.
    z = cmath.rect(0.1, math.acos(0.004 / 0.1)) * 2 * (220 / 230) ** 2
    y = cmath.rect(0.005, -math.acos(0.0006 / 0.005)) / 2 * (20 / 25) ** 2
    assert (branch.tap, branch.shift) == pytest.approx((21 / 20 * 230 / 220, 30))
    assert (complex(branch.r, branch.x), branch.from_shunt / branch.tap**2) == pytest.approx((z, y))
    with pytest.raises(ValueError, match=r"CW = 2 needs the base voltage of bus 1, .* its BASKV"):
        read(SMIB.replace(old, record).replace("'GEN', 20.0", "'GEN', 0"))
