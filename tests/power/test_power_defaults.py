"""A RAW field that is empty, or left off the end of its line, has PSS/E's default."""

import pytest

from margins_casadi import power

# A star marks each field that holds its default. The system base is not the usual 100 MVA.
FILE = """\
*0,10,{revision},*0,*0,60
title
title
1,'A',20,3,*1,*1,*1,*1.0,*0.0
2,*'',230,*1,*1,*1,*1,*1.0,*0.0
3,'C',13.8,2,*1,*1,*1,*1.0,*0.0
4,'D',*0.0,*1,*1,*1,*1,*1.0,*0.0
5,'E',115,*1,*1,*1,*1,*1.0,*0.0
0 / END OF BUS DATA
2,*'1',*1,*1,*1,5,*0,*0,*0,*0,*0,*1,*1
4,*'1',*1,*1,*1,*0,2,*0,*0,*0,*0,*1,*1
0 / END OF LOAD DATA
2,*'1',*1,*0,1
4,*'1',*1,1,*0
0 / END OF FIXED SHUNT DATA
1,*'1',*0,*0,*9999,*-9999,*1.0,*0,{nreg}*10,*0,*1.0,*0,*0,*1.0,*1,*100
3,*'1',2,*0,*9999,*-9999,*1.0,*0,{nreg}*10,*0,*1.0,*0,*0,*1.0,*1,*100
0 / END OF GENERATOR DATA
2,4,*'1',*0,0.1,*0,{ratings}*0,*0,*0,*0,*1
0 / END OF BRANCH DATA
{switches}1,2,*0,*'1',*1,*1,*1,*0,*0,*2,*'',*1
*0,0.05,*10
*1.0,*0,*0
*1.0,*0
3,2,*0,*'1',2,2,*1,*0,*0,*2,*'',*1
*0,0.05,*10
*13.8,*0,*0
*230,*0
1,5,*0,*'1',3,3,2,2000,0.01,*2,*'',*1
3000,0.05,*10
*1.0,21,*0
*1.0,*0
3,2,5,*'1',2,2,*1,*0,*0,*2,*'',*1
*0,0.1,*10,*0,0.2,*10,*0,0.25,*10,*1.0,*0
*13.8,*0,*0
*230,*0,*0
*115,*0,*0
0 / END OF TRANSFORMER DATA
0\n0\n0\n0\n0\n0\n0\n0\n0\n0 / END OF FACTS DEVICE DATA
2,{shunt}*1,*0,*1,*1.0,*1.0,*0,{nreg}*100,*'',3
4,{shunt}*1,*0,*1,*1.0,*1.0,*0,{nreg}*100,*'',*0
0 / END OF SWITCHED SHUNT DATA
Q
"""
OLD = {"nreg": "", "ratings": "*0," * 3, "switches": "", "shunt": ""}
NEW = {"ratings": "*''," + "*0," * 12, "switches": "0 / END OF SYSTEM SWITCHING DEVICE DATA\n"}
REVISIONS = {33: OLD, 34: OLD | NEW, 35: NEW | {"nreg": "*0,", "shunt": "*'1',"}}


def spellings(text):
    """Yield the file with each default left empty, and with each tail of defaults left off."""
    lines = text.splitlines()
    for row, line in enumerate(lines):
        fields = line.split(",")
        for k in (k for k, field in enumerate(fields) if field.startswith("*")):
            changed = [",".join([*fields[:k], "", *fields[k + 1 :]]) + ","]
            if k and all(field.startswith("*") for field in fields[k:]):
                changed.append(",".join(fields[:k]))
            for new in changed:
                yield f"line {row + 1}: {new}", "\n".join([*lines[:row], new, *lines[row + 1 :]])


@pytest.mark.parametrize("revision", REVISIONS)
def test_every_default(revision, tmp_path):
    (tmp_path / "grid.dyr").write_text("1 'GENCLS' 1 5 0 /\n3 'GENCLS' 1 4 0 /\n")

    def read(text):
        (tmp_path / "grid.raw").write_text(text.replace("*", ""))
        try:
            return power.read_grid(tmp_path / "grid.raw", tmp_path / "grid.dyr")
        except ValueError as error:
            return str(error)[-90:]

    text = FILE.format(revision=revision, **REVISIONS[revision])
    right = read(text)
    assert [unit.base_mva for unit in right.generators] == [10, 10]
    assert [branch.tap for branch in right.branches] == pytest.approx([1, 1, 1, 1.05, 1, 1, 1])
    assert right.shunts[2] == pytest.approx(0.4j)
    wrong = [(place, found) for place, it in spellings(text) if (found := read(it)) != right]
    assert not wrong
    # A winding's line cannot be left out.
    assert isinstance(read(text.replace("*1.0,*0\n", "", 1)), str)
