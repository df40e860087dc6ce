"""Power grids in DC or AC: case files in, ranked constraints out."""

from tailprob.grid.cases.case import Case
from tailprob.grid.cases.sources import read_case
from tailprob.grid.dc.network import bus_angles
from tailprob.grid.findings import instanton, overload, rank_constraints, write_constraints, write_instanton
from tailprob.grid.violation import dispatch, limit_sweep, limit_violation
from tailprob.grid.wind.turbines import wind_farm

__all__ = [
    "Case",
    "bus_angles",
    "dispatch",
    "instanton",
    "limit_sweep",
    "limit_violation",
    "overload",
    "rank_constraints",
    "read_case",
    "wind_farm",
    "write_constraints",
    "write_instanton",
]
