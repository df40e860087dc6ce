"""Who takes up a change of the injections."""

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.network import Network
from tailprob.grid.injections import bus_tables
from tailprob.grid.injections.bus_tables import ByBus

_NO_REAL_LIMIT = 1e8  # MW; pandapower writes 1e9 for none
_HEADERS = ("participation", "participationfactor", "factor", "share", "weight", "alpha", "apf")


def share_balance(network: Network, participation: ByBus) -> None:
    """By each generator's PMAX, or by weights by bus, which its generators split by PMAX."""
    case, buses = network.case, network.generator_buses
    sizes = np.where(network.is_running, np.maximum(case.gen[:, col.PMAX], 0), 0.0)
    sizes[list(case.uncontrolled)] = 0
    is_unknown = ~(sizes < _NO_REAL_LIMIT)
    if is_by_pmax(participation):
        for row in np.flatnonzero(is_unknown)[:1]:
            raise InputError(
                f"{network.names.generator(row)} of {case.name} has no PMAX, so it has no share by PMAX. "
                "Give it one, or give participation by bus."
            )
        weights = floats(np.bincount(buses, sizes, len(case.bus)))
    else:
        weights, sizes = _by_bus(network, participation), np.where(is_unknown, _NO_REAL_LIMIT, sizes)
    if not weights.any():
        raise InputError("No bus takes part in the balance: every participation is 0.")
    network.share(weights, sizes)


def is_by_pmax(participation: object) -> bool:
    return isinstance(participation, str) and participation.strip().lower() == "pmax"


def _by_bus(network: Network, source: ByBus) -> Array:
    rows, weights, table = bus_tables.read_by_bus(network.case, source, "participation", _HEADERS)
    for row in rows[(weights < 0) | (~network.is_live[rows] & (weights > 0))][:1]:
        fault = "a negative participation" if network.is_live[row] else "a participation, but is isolated"
        raise InputError(f"Bus {network.case.bus[row, col.BUS_I]:.0f} has {fault}.")
    if table is not None and len(table.rows) > len(rows):
        network.warnings += bus_tables.unused_columns(table, _HEADERS)
    return np.bincount(rows, weights, len(network.case.bus)).astype(float)
