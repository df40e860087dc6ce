"""Small helpers for the tables of a pandapower network.

A network holds a pandas table for each kind of element, such as "line" or "sgen". Once pandapower has solved it, it
also holds pandapower's "model", which is tables in MATPOWER's form, and lookups from elements to the rows of those.
"""

from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats

# This is a pandapowerNet. pandapower is optional, so its type is not imported.
Net = Any
# A note names at most this many elements.
_MOST_NAMED = 5


def column(table: Any, key: str, default: float | Array) -> Array:
    """Return the column `key` of a pandas table as floats, with the `default` wherever it is empty or absent."""
    values = floats(table[key].astype(float)) if key in table else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def names_of(kind: str, table: Any, winding: str = "") -> list[str]:
    """Return a name such as "line 3 (North)" for each row of a table of this `kind`. A `winding` follows the index."""
    names = []
    for index, users_name in zip(table.index, table.get("name", [""] * len(table))):
        suffix = f" ({users_name})" if isinstance(users_name, str) and users_name else ""
        names.append(f"{kind} {index}{winding}{suffix}")
    return names


def places_of(net: Net, table: Any, key: str = "bus") -> Indices:
    """Return the rows in the model's bus table of the buses that a table names in its column `key`."""
    return np.asarray(net["_pd2ppc_lookups"]["bus"][table[key].to_numpy(int)], np.intp)


def branch_ranges(net: Net) -> dict[str, tuple[int, int]]:
    """Return, for each kind of branch that the network has, where its rows start and stop in the model's table."""
    ranges: dict[str, tuple[int, int]] = net["_pd2ppc_lookups"]["branch"]
    return ranges


def notes_on(place: str, names_by_reason: dict[str, list[str]]) -> tuple[str, ...]:
    """Return a sentence for each reason that has any names under it. Each begins with the words `place`.

    `names_by_reason` maps a clause, such as "these are left out", to the names of the elements that it applies to.
    """
    notes = []
    for reason, names in names_by_reason.items():
        if names:
            others = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
            notes.append(f"{place}, {reason}: {', '.join(names[:_MOST_NAMED])}{others}.")
    return tuple(notes)
