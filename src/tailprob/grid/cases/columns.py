"""The columns of MATPOWER's case format, counted from 0 and under MATPOWER's own names.

The format is that of Zimmerman, Murillo-Sánchez and Thomas (2011).
"""

# These are columns of the bus table.
BUS_I = 0  # the bus's number
BUS_TYPE = 1  # 1 for a load bus, or one of the types below
PD = 2  # the demand, in MW
QD = 3  # the demand, in MVAr
GS = 4  # the MW that the shunt draws at a voltage of 1 per unit
BS = 5  # the MVAr that the shunt gives at a voltage of 1 per unit
VM = 7  # the voltage, in per unit
VA = 8  # the voltage's angle, in degrees
VMAX = 11  # the highest allowed voltage, in per unit
VMIN = 12  # the lowest allowed voltage, in per unit

# These are values of BUS_TYPE.
PV = 2  # a bus whose generators hold its voltage
REF = 3  # a slack
ISOLATED = 4  # a bus that is out of service

# These are columns of the generator table.
GEN_BUS = 0  # the number of the generator's bus
PG = 1  # the output, in MW
QG = 2  # the output, in MVAr
QMAX = 3  # the greatest output, in MVAr
QMIN = 4  # the least output, in MVAr
VG = 5  # the voltage that it holds, in per unit
GEN_STATUS = 7  # positive if it is in service
PMAX = 8  # the greatest output, in MW
PMIN = 9  # the least output, in MW

# These are columns of the branch table. The first two are those of the table of DC lines too.
F_BUS = 0  # the number of the "from" bus
T_BUS = 1  # the number of the "to" bus
BR_R = 2  # the resistance, in per unit
BR_X = 3  # the reactance, in per unit
BR_B = 4  # the charging susceptance, in per unit
RATE_A = 5  # the long-term rating in MVA, or 0 for none
RATES = {"A": 5, "B": 6, "C": 7}  # the long-term, short-term and emergency ratings
TAP = 8  # a transformer's tap ratio, or 0 for a line
SHIFT = 9  # the phase shift, in degrees
BR_STATUS = 10  # positive if it is in service
ANGMIN = 11  # the least allowed angle across it, in degrees
ANGMAX = 12  # the greatest allowed angle across it, in degrees

# These are columns of the table of DC lines.
DC_STATUS = 2  # positive if it is in service
DC_PF = 3  # the MW that it takes from its "from" bus
DC_VOLTAGES = [7, 8]  # the voltages that its two ends hold, in per unit
DC_QMINS = [11, 13]  # the least MVAr of its two ends
DC_QMAXS = [12, 14]  # the greatest MVAr of its two ends
DC_LOSS0 = 15  # the fixed loss, in MW
DC_LOSS1 = 16  # the further loss, as a share of DC_PF

# Each table needs at least this many columns.
LEAST_COLUMNS = {"bus": 9, "gen": 10, "branch": 11, "dcline": 17}
# The DC power flow needs a finite number in each of these columns.
MUST_BE_FINITE = {
    "bus": [BUS_I, BUS_TYPE, PD, GS, VA],
    "gen": [GEN_BUS, PG, GEN_STATUS],
    "branch": [F_BUS, T_BUS, BR_X, TAP, SHIFT, BR_STATUS],
    "dcline": [F_BUS, T_BUS, DC_STATUS, DC_PF, DC_LOSS0, DC_LOSS1],
}


def _numbered(names: str, numbers: list[int]) -> dict[str, int]:
    """Return a dict from each of the words in `names` to its number."""
    return dict(zip(names.split(), numbers, strict=True))


# Statements in case files may call MATPOWER's idx_* functions. This is what they return, in order and counted from 1.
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
