"""Every field and column of a MATPOWER case: used, inert or unsupported.

The columns are those of MATPOWER's ``caseformat``, under the names of its ``idx_`` functions.
"""

from __future__ import annotations

from .schema import inert, used

_LABEL = "a name or a grouping, for reports"
_OPF = "serves only the optimal power flow"
_RESULT = "a result of a power flow, which is solved again"

COLUMNS = {
    "baseMVA": used("baseMVA=?"),
    "freq": used("freq=?"),
    "bus": [
        *used("BUS_I"),
        *used("BUS_TYPE=1|2|3|4", when="the bus has a generator, or is isolated"),
        *used("PD=? QD=? GS=? BS=?"),
        *inert("BUS_AREA", _LABEL),
        *used("VM=? VA=?"),
        *inert("BASE_KV ZONE", _LABEL),
        *inert("VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN", _OPF),
    ],
    "gen": [
        *used("GEN_BUS PG=? QG=? QMAX=* QMIN=*"),
        *used("VG=?", when="the bus is of type 2 or 3"),
        *used("MBASE=?"),
        *used("GEN_STATUS=?", when="it is not positive"),
        *inert("PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX", _OPF),
        *inert("RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN", _OPF),
    ],
    "branch": [
        *used("F_BUS T_BUS BR_R=? BR_X=? BR_B=?"),
        *inert("RATE_A RATE_B RATE_C", _OPF),
        *used("TAP=? SHIFT=? BR_STATUS=1|0"),
        *inert("ANGMIN ANGMAX", _OPF),
        *inert("PF QF PT QT", _RESULT),
        *inert("MU_SF MU_ST MU_ANGMIN MU_ANGMAX", _OPF),
    ],
}

#: The other fields that have no effect, each with the reason.
INERT = {
    "version": "versions 1 and 2 agree in the columns that are used",
    **dict.fromkeys(("bus_name", "gen_name", "branch_name", "gentype", "genfuel"), _LABEL),
    **dict.fromkeys(("gencost", "dclinecost", "areas", "reserves", "if", "softlims"), _OPF),
    **dict.fromkeys(("A", "l", "u", "N", "H", "Cw", "fparm", "z0", "zl", "zu"), _OPF),
    **dict.fromkeys(("success", "iterations", "et", "f"), _RESULT),
    "basekVA": "the base of the three-phase tables, which are refused",
}

#: Tables of MATPOWER and its relatives that are not simulated: what each holds, and which entry
#: of a row, if any, is 0 when that is out of service.
UNSUPPORTED: dict[str, tuple[str, int | None]] = {
    "dcline": ("DC line", 2),
    "storage": ("storage unit", 16),
    "switch": ("table of switches", None),
    **dict.fromkeys(("busdc", "convdc", "branchdc"), ("table of a DC grid", None)),
    **dict.fromkeys(
        ("bus3p", "gen3p", "load3p", "line3p", "xfmr3p", "shunt3p", "buslink", "lc"),
        ("table of three-phase equipment", None),
    ),
}
