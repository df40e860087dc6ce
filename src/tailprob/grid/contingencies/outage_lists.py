"""Which outages a user asks for, and their chances."""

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
_KINDS = {"branches": (True, False), "generators": (False, True), "all": (True, True), "both": (True, True)}
_NAME_HEADERS = ("outage", "branch", "element", "name", "contingency", "line", "row")
_END_HEADERS = ("from", "frombus", "fbus"), ("to", "tobus", "tbus"), ("circuit", "ckt")
_RATE_HEADERS = ("rate", "outagerate", "chance", "probability", "unavailability")


def chosen_outages(
    network: Network, outages: OutageList | None, rates: OutageRates | None
) -> tuple[Indices, Array | None]:
    """Elements in service, numbered as `Names` does, and the chance that each is the one out."""
    groups: list[list[int]] = []
    if isinstance(outages, str) and outages.strip().lower() in _KINDS:
        groups = [[number] for number in _all_of(network, *_KINDS[outages.strip().lower()])]
    elif isinstance(outages, str | os.PathLike):
        if not os.path.isfile(outages):
            raise InputError(f"outages is a list, a CSV file or a kind, not {outages!r}. {_hint(outages)}")
        groups = [numbers for numbers, _ in _read(network, outages, with_rates=False)]
    elif outages is not None:
        if not isinstance(outages, Iterable):
            raise InputError(f'outages is a list such as [(1, 2)], a CSV file or "branches", not {outages!r:.60}.')
        groups = [network.names.find(written) for written in outages]
    chances = None if rates is None else _chances(network, groups, rates)
    numbers = sorted(chances or () if outages is None else {number for group in groups for number in group})
    is_in = _in_service(network)
    if idle := [network.names.element(number) for number in numbers if not is_in[number]]:
        network.warnings.append(f"These are out of service already, so they have no outage: {', '.join(idle[:10])}.")
    if not (numbers := [number for number in numbers if is_in[number]]):
        raise InputError('There is no outage to study. List some that are in service, or give outages="branches".')
    if chances is None:
        return np.array(numbers), None
    for number in (number for number in numbers if number not in chances):
        raise InputError(f"outage_rates has no chance for {network.names.element(number)}. Give one, or 0.")
    if (total := sum(chances[number] for number in numbers)) > 1 + 1e-9:
        raise InputError(
            f"The outage rates sum to {total:.3g}, but each is the chance that this element is the one that is out, "
            "so they sum to at most 1. List only the outages of the area that you study."
        )
    return np.array(numbers), floats([chances[number] for number in numbers])


def _hint(word: object) -> str:
    return checks.suggestion(word, ("branches", "generators", "all"))


def _all_of(network: Network, has_branches: bool, has_generators: bool) -> list[int]:
    case = network.case
    may_matter = (case.gen[:, col.PG] != 0) | (network.unit_shares > 0)
    generators = len(case.branch) + np.flatnonzero(network.is_running & may_matter)
    first, windings = len(case.branch) + len(case.gen), [row for rows in case.wholes.values() for row in rows]
    branches = [
        *np.setdiff1d(network.branches, windings).tolist(),
        *(first + np.flatnonzero(_in_service(network)[first:])).tolist(),
    ]
    return [*branches * has_branches, *generators.tolist() * has_generators]


def _in_service(network: Network) -> Mask:
    """For each element."""
    branches = np.isin(np.arange(len(network.case.branch)), network.branches)
    return np.array(
        [*branches, *network.is_running, *(branches[list(rows)].any() for rows in network.case.wholes.values())]
    )


def _chances(network: Network, groups: list[list[int]], rates: OutageRates) -> dict[int, float]:
    listed: list[tuple[list[int], object]]
    if isinstance(rates, Real):
        listed = [(group, rates) for group in groups]
    elif isinstance(rates, str | os.PathLike):
        listed = list(_read(network, rates, with_rates=True))
    elif hasattr(rates, "items"):
        listed = [(network.names.find(written), rate) for written, rate in rates.items()]
    elif len(values := checks.number_array("outage_rates", rates, 1).tolist()) == len(groups):
        listed = list(zip(groups, values))
    else:
        raise InputError(f"outage_rates has {len(values)} chances for {len(groups)} outages. Give one for each.")
    chances: dict[int, float] = {}
    for number, rate in ((number, rate) for numbers, rate in listed for number in numbers):
        name = f"The outage rate of {network.names.element(number)}"
        if not 0 <= (chance := checks.finite_number(name, rate)) <= 1:
            raise InputError(f"{name} is a chance between 0 and 1, not {chance:g}.")
        if chances.setdefault(number, chance) != chance:
            raise InputError(f"{name} is given twice.")
    return chances


def _read(network: Network, path: FilePath, *, with_rates: bool) -> list[tuple[list[int], float]]:
    table = read_table(path, lambda cells: any(header_key(c) in (*_NAME_HEADERS, *_END_HEADERS[0]) for c in cells))
    start, end, circuit = (table.find_column(*headers) for headers in _END_HEADERS)
    columns = [table.find_column(*_NAME_HEADERS)] if start is None or end is None else [start, end, circuit]
    rate = table.find_column(*_RATE_HEADERS)
    if columns[0] is None or (with_rates and rate is None):
        wanted = "the column outage, or the columns from and to" + ", and the column rate" * with_rates
        raise table.error(table.rows[0], f"a header with {wanted} is needed.")
    if rate is not None and with_rates and (unit := table.unit(rate).lower()) not in ("", "-", "%", "pu"):
        raise table.error(table.rows[0], f"a rate is the chance of being out, and not in {unit!r}. Convert it.")
    scale = 0.01 if rate is not None and table.unit(rate) == "%" else 1.0
    return [
        (
            _found(network, table, row, columns),
            scale * table.number(row, rate) if with_rates and rate is not None else 0,
        )
        for row in table.rows[1:]
    ]


def _found(network: Network, table: Table, row: Row, columns: Sequence[int | None]) -> list[int]:
    try:
        return network.names.find("-".join(row.cells[i] for i in columns if i is not None and row.cells[i]))
    except InputError as error:
        raise table.error(row, str(error)) from None
