"""The columns of MATPOWER's case format, counted from 0."""

BUS_I, BUS_TYPE, PD, QD, GS, BS, VM, VA, VMAX, VMIN = 0, 1, 2, 3, 4, 5, 7, 8, 11, 12
PV, REF, ISOLATED = 2, 3, 4
GEN_BUS, PG, QG, QMAX, QMIN, VG, GEN_STATUS, PMAX, PMIN = 0, 1, 2, 3, 4, 5, 7, 8, 9
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, TAP, SHIFT, BR_STATUS = 0, 1, 2, 3, 4, 5, 8, 9, 10
RATES, ANGMIN, ANGMAX = {"A": 5, "B": 6, "C": 7}, 11, 12
DC_STATUS, DC_PF, DC_LOSS0, DC_LOSS1 = 2, 3, 15, 16
DC_VOLTAGES, DC_QMINS, DC_QMAXS = [7, 8], [11, 13], [12, 14]  # at its two ends

LEAST_COLUMNS = {"bus": 9, "gen": 10, "branch": 11, "dcline": 17}
MUST_BE_FINITE = {
    "bus": [BUS_I, BUS_TYPE, PD, GS, VA],
    "gen": [GEN_BUS, PG, GEN_STATUS],
    "branch": [F_BUS, T_BUS, BR_X, TAP, SHIFT, BR_STATUS],
    "dcline": [F_BUS, T_BUS, DC_STATUS, DC_PF, DC_LOSS0, DC_LOSS1],
}


def _numbered(names: str, numbers: list[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What MATPOWER's idx_* functions return, in their order and counted from 1, for statements in case files.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST "
        "ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}
