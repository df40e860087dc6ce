"""Reading which outages a user asks for, and their chances.

An element is anything that can be lost. Elements are numbered from 0 through the branch table, the generator table, and
then those that are several branches, such as transformers with three windings. One entry of a user's list may mean a
group of elements: "1-2" is every circuit between those two buses.

Throughout, `network` is the solved DC power flow. It knows the elements' names, and which of them are in service.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.files.tables import Row, Table, header_key, read_table
from tailprob.files.text import FilePath
from tailprob.grid.cases import columns as col
from tailprob.grid.cases.names import Element
from tailprob.grid.dc.network import Network

OutageList = FilePath | Sequence[Element]
OutageRates = float | FilePath | Mapping[Element, float] | Sequence[float]

_KINDS = ("branches", "generators", "all", "both")
_NAME_HEADERS = ("outage", "branch", "element", "name", "contingency", "line", "row")
_FROM_HEADERS = ("from", "frombus", "fbus")
_TO_HEADERS = ("to", "tobus", "tbus")
_CIRCUIT_HEADERS = ("circuit", "ckt")
_RATE_HEADERS = ("rate", "outagerate", "chance", "probability", "unavailability")
# The chances may sum to this much, which is 1 with room for rounding.
_LARGEST_TOTAL = 1 + 1e-9
# A warning names at most this many elements.
_MOST_NAMED = 10


def chosen_outages(
    network: Network, outages: OutageList | None, rates: OutageRates | None
) -> tuple[Indices, Array | None]:
    """Return the elements whose outages are studied, in rising order, and the chance that each is the one out.

    `outages` and `rates` are the user's options `outages` and `outage_rates`. Without the first, the elements are those
    that have a rate. Without the second, the chances are None. Elements that are out of service are left out,
    and named in a warning that is added to `network.warnings`.
    """
    groups = _listed_groups(network, outages)
    chances = None if rates is None else _chances(network, groups, rates)
    asked_for = set(chances or ()) if outages is None else {number for group in groups for number in group}
    is_in_service = _in_service(network)
    idle = [network.names.element(number) for number in sorted(asked_for) if not is_in_service[number]]
    if idle:
        network.warnings.append(
            f"These are out of service already, so they have no outage: {', '.join(idle[:_MOST_NAMED])}."
        )
    numbers = [number for number in sorted(asked_for) if is_in_service[number]]
    if not numbers:
        raise InputError('There is no outage to study. List some that are in service, or give outages="branches".')
    if chances is None:
        return np.array(numbers), None

    for number in numbers:
        if number not in chances:
            raise InputError(f"outage_rates has no chance for {network.names.element(number)}. Give one, or 0.")
    total = sum(chances[number] for number in numbers)
    if total > _LARGEST_TOTAL:
        raise InputError(
            f"The outage rates sum to {total:.3g}, but each is the chance that this element is the one that is out, "
            "so they sum to at most 1. List only the outages of the area that you study."
        )
    return np.array(numbers), floats([chances[number] for number in numbers])


def _listed_groups(network: Network, outages: OutageList | None) -> list[list[int]]:
    """Return the elements that each entry of `outages` means, which is a kind, a CSV file or a list."""
    if outages is None:
        return []
    if isinstance(outages, str) and outages.strip().lower() in _KINDS:
        return [[number] for number in _all_of_kind(network, outages.strip().lower())]
    if isinstance(outages, str | os.PathLike):
        if not os.path.isfile(outages):
            hint = checks.suggestion(outages, ("branches", "generators", "all"))
            raise InputError(f"outages is a list, a CSV file or a kind, not {outages!r}. {hint}")
        return [group for group, _ in _read_file(network, outages, with_rates=False)]
    if not isinstance(outages, Iterable):
        raise InputError(f'outages is a list such as [(1, 2)], a CSV file or "branches", not {outages!r:.60}.')
    return [network.names.find(written) for written in outages]


def _all_of_kind(network: Network, kind: str) -> list[int]:
    """Return the elements in service that are "branches" or "generators", or for any other `kind` both.

    An element of several branches is listed in place of those. A generator that neither gives power nor shares the
    balance is left out, since its loss changes nothing.
    """
    case = network.case
    numbers: list[int] = []
    if kind != "generators":
        # `case.wholes` has the rows of the branches that make up each element of several branches.
        windings = [row for rows in case.wholes.values() for row in rows]
        numbers += np.setdiff1d(network.branches, windings).tolist()
        first_whole = len(case.branch) + len(case.gen)
        numbers += (first_whole + np.flatnonzero(_in_service(network)[first_whole:])).tolist()
    if kind != "branches":
        may_matter = (case.gen[:, col.PG] != 0) | (network.unit_shares > 0)
        numbers += (len(case.branch) + np.flatnonzero(network.is_running & may_matter)).tolist()
    return numbers


def _in_service(network: Network) -> Mask:
    """Return whether each element is in service. An element of several branches is, if any of those is."""
    of_branches = np.isin(np.arange(len(network.case.branch)), network.branches)
    of_wholes = [of_branches[list(rows)].any() for rows in network.case.wholes.values()]
    return np.array([*of_branches, *network.is_running, *of_wholes])


def _chances(network: Network, groups: list[list[int]], rates: OutageRates) -> dict[int, float]:
    """Return each element's checked chance of being the one that is out, by its number.

    `rates` is the user's option `outage_rates`. If it is one number or a list, it applies to the `groups`, which hold
    the elements of each entry of the option `outages`.
    """
    chances: dict[int, float] = {}
    for group, rate in _rated_groups(network, groups, rates):
        for number in group:
            name = f"The outage rate of {network.names.element(number)}"
            chance = checks.finite_number(name, rate)
            if not 0 <= chance <= 1:
                raise InputError(f"{name} is a chance between 0 and 1, not {chance:g}.")
            if number not in chances:
                chances[number] = chance
            elif chances[number] != chance:
                raise InputError(f"{name} is given twice.")
    return chances


def _rated_groups(network: Network, groups: list[list[int]], rates: OutageRates) -> Sequence[tuple[list[int], object]]:
    """Return each group of elements with its rate as written, from a number, a CSV file, a dict or a list.

    `rates` is the user's option `outage_rates`, and `groups` has the elements' numbers for each entry of the option
    `outages`. One number goes to every group, and a list gives one to each in turn. A file or a dict names its own
    elements, and `groups` is then not used.
    """
    if isinstance(rates, Real):
        return [(group, rates) for group in groups]
    if isinstance(rates, str | os.PathLike):
        return _read_file(network, rates, with_rates=True)
    if hasattr(rates, "items"):
        return [(network.names.find(written), rate) for written, rate in rates.items()]
    values = checks.number_array("outage_rates", rates, 1).tolist()
    if len(values) != len(groups):
        raise InputError(f"outage_rates has {len(values)} chances for {len(groups)} outages. Give one for each.")
    return list(zip(groups, values))


def _read_file(network: Network, path: FilePath, *, with_rates: bool) -> list[tuple[list[int], float]]:
    """Return the group of elements in each row of a CSV file, with its rate. Without `with_rates`, the rates are 0.

    The file at `path` names them in one column such as "outage", or in the columns from, to and perhaps circuit.
    """
    table = read_table(path, lambda cells: any(header_key(cell) in (*_NAME_HEADERS, *_FROM_HEADERS) for cell in cells))
    header, *body = table.rows
    from_column = table.find_column(*_FROM_HEADERS)
    to_column = table.find_column(*_TO_HEADERS)
    circuit_column = table.find_column(*_CIRCUIT_HEADERS)
    if from_column is None or to_column is None:
        name_columns = [table.find_column(*_NAME_HEADERS)]
    else:
        name_columns = [from_column, to_column, circuit_column]
    rate_column = table.find_column(*_RATE_HEADERS)
    if name_columns[0] is None or (with_rates and rate_column is None):
        wanted = "the column outage, or the columns from and to"
        if with_rates:
            wanted += ", and the column rate"
        raise table.error(header, f"a header with {wanted} is needed.")
    if not with_rates or rate_column is None:
        return [(_elements_in_row(network, table, row, name_columns), 0) for row in body]

    unit = table.unit(rate_column).lower()
    if unit not in ("", "-", "%", "pu"):
        raise table.error(header, f"a rate is the chance of being out, and not in {unit!r}. Convert it.")
    scale = 0.01 if unit == "%" else 1.0
    return [
        (_elements_in_row(network, table, row, name_columns), scale * table.number(row, rate_column)) for row in body
    ]


def _elements_in_row(network: Network, table: Table, row: Row, name_columns: Sequence[int | None]) -> list[int]:
    """Return the elements that a row names, by its cells in the `name_columns` joined with hyphens."""
    name = "-".join(row.cells[column] for column in name_columns if column is not None and row.cells[column])
    try:
        return network.names.find(name)
    except InputError as error:
        raise table.error(row, str(error)) from None
