"""Reading the participation factors, which say who takes up a change of the injections in place of the slack.

The slack is the bus that by default takes up any imbalance of power. PMAX is a generator's greatest MW. `network` is
the solved DC power flow of a case.
"""

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.network import Network
from tailprob.grid.injections import bus_tables
from tailprob.grid.injections.bus_tables import ByBus

# A PMAX of this many MW or more stands for none. pandapower writes 1e9 for that.
_NO_REAL_LIMIT = 1e8
_HEADERS = ("participation", "participationfactor", "factor", "share", "weight", "alpha", "apf")


def share_balance(network: Network, participation: ByBus) -> None:
    """Make the `network` share each change of its injections as the user's `participation` says.

    That is "pmax" for shares by each generator's PMAX, or weights by bus. A bus's generators split its share by PMAX.
    """
    case = network.case
    sizes = np.where(network.is_running, np.maximum(case.gen[:, col.PMAX], 0), 0.0)
    # These generators are held at their set points, and take no part in the balance.
    sizes[list(case.uncontrolled)] = 0
    lacks_pmax = ~(sizes < _NO_REAL_LIMIT)  # This holds for NaN too.
    if is_by_pmax(participation):
        if lacks_pmax.any():
            raise InputError(
                f"{network.names.generator(int(lacks_pmax.argmax()))} of {case.name} has no PMAX, so it has no share "
                "by PMAX. Give it one, or give participation by bus."
            )
        weights = floats(np.bincount(network.generator_buses, sizes, len(case.bus)))
    else:
        weights = _read_weights(network, participation)
        sizes = np.where(lacks_pmax, _NO_REAL_LIMIT, sizes)
    if not weights.any():
        raise InputError("No bus takes part in the balance: every participation is 0.")
    network.share(weights, sizes)


def is_by_pmax(participation: object) -> bool:
    """Return whether the option `participation` is the word "pmax", and not a table."""
    return isinstance(participation, str) and participation.strip().lower() == "pmax"


def _read_weights(network: Network, source: ByBus) -> Array:
    """Return a weight for every bus, from a CSV file or a dict by bus number. A bus that is not listed has 0.

    `source` is that file or dict. Any columns that are not used are named in `network.warnings`.
    """
    rows, weights, table = bus_tables.read_by_bus(network.case, source, "participation", _HEADERS)
    is_faulty = (weights < 0) | (~network.is_live[rows] & (weights > 0))
    if is_faulty.any():
        row = rows[is_faulty.argmax()]
        fault = "a negative participation" if network.is_live[row] else "a participation, but is isolated"
        raise InputError(f"Bus {network.case.bus[row, col.BUS_I]:.0f} has {fault}.")
    # A file with more rows than buses has a header.
    if table is not None and len(table.rows) > len(rows):
        network.warnings += bus_tables.unused_columns(table, _HEADERS)
    return np.bincount(rows, weights, len(network.case.bus)).astype(float)
