"""The random part of a grid's injections."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy import linalg, sparse

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.network import Network
from tailprob.grid.injections import bus_tables
from tailprob.inputs import covariance

Random = Literal["generators", "loads", "both"]
_LEAST_SCALE = 1e-9  # of a spread, so that a site with nothing on it stays among the inputs


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The injections at the rows `buses` change by factor @ u, in MW. The generators there have a part in that.

    Where that Gaussian was fitted to forecast `errors`, those are kept as they were given, a column for each bus.
    """

    buses: Indices
    factor: sparse.csr_array
    is_independent: bool
    generators_part: Array
    moves_generators: bool = True
    new_mw: Mapping[int, float] = field(default_factory=dict)  # by bus number, at a scale of 1
    errors: Array | None = None

    @classmethod
    def none(cls) -> "Uncertainty":
        return cls(np.zeros(0, np.intp), sparse.csr_array((0, 0)), True, np.zeros(0), False)

    def scaled(self, sites: Indices, scale: float, *, is_theirs: bool) -> "Uncertainty":
        """With new injections at these sites. A spread that `is_theirs` grows with them."""
        sizes = np.where(is_theirs & np.isin(self.buses, sites), max(scale, _LEAST_SCALE), 1.0)
        if scale == 1:
            return self
        errors = None if self.errors is None else self.errors * sizes
        return replace(self, factor=(sparse.diags_array(sizes) @ self.factor).tocsr(), errors=errors)


def new_injections(network: Network, mean: Any, sd: Any) -> tuple[Indices, Array]:
    means, unused = bus_tables.read_means(network.case, mean, sd)
    buses = np.array(list(means), int)
    refuse_isolated(network, buses, "take new injections")
    network.warnings += unused
    return buses, floats(list(means.values()))


def uncertainty_of(
    network: Network, random: str | None, relative_sd: float | None, sd: Any, correlation: Any, forecast_errors: Any
) -> Uncertainty:
    is_relative = random is not None or relative_sd is not None
    if is_relative + (sd is not None) + (forecast_errors is not None) != 1:
        raise InputError(
            "Say what is random in one way: random with relative_sd, or sd by bus, or forecast_errors. "
            "injections may stand beside it, or alone."
        )
    if forecast_errors is not None:
        if correlation is not None:
            raise InputError("forecast_errors hold their own correlation, so give no other.")
        return _from_errors(network, *bus_tables.read_errors(network.case, forecast_errors))
    if is_relative:
        buses, sizes, parts = _relative(network, random, relative_sd)
    else:
        buses, sizes, warnings = bus_tables.read_sd(network.case, sd)
        network.warnings, parts = network.warnings + warnings, np.zeros(len(buses))
    refuse_isolated(network, buses)
    if not sizes.any():
        raise InputError(f"Nothing is random: every standard deviation outside the slack of {network.case.name} is 0.")
    factor = sparse.diags_array(sizes).tocsr()
    if correlation is not None:
        factor = factor @ _coupling(network, buses, sizes, correlation)
    factor = factor[sizes > 0][:, abs(factor).sum(axis=0) > 0]
    return Uncertainty(buses[sizes > 0], factor, correlation is None, parts[sizes > 0], random != "loads")


def _relative(network: Network, random: str | None, relative_sd: float | None) -> tuple[Indices, Array, Array]:
    if random is None or relative_sd is None:
        raise InputError("random (generators, loads or both) and relative_sd go together.")
    checks.one_of("value of random", random, ("generators", "loads", "both"))
    generation = network.generation(col.PG) * (random != "loads")
    sizes = np.hypot(generation, network.case.loads * (random != "generators")) * network.is_live
    for slack in network.slacks[network.is_shared[network.islands[network.slacks]] & (sizes[network.slacks] > 0)]:
        network.warnings.append(
            f"The {sizes[slack]:,.0f} MW at the slack, bus {network.case.bus[slack, col.BUS_I]:.0f}, are not random, "
            "though a change there would now be shared. To include them, give sd by bus."
        )
    sizes[network.slacks] = 0
    buses = np.flatnonzero(sizes)
    return buses, checks.positive("relative_sd", relative_sd) * sizes[buses], (generation[buses] / sizes[buses]) ** 2


def _coupling(network: Network, buses: Indices, sizes: Array, correlation: Any) -> sparse.csr_array:
    """A square root of the correlation matrix, which is the identity outside the listed buses."""
    listed, matrix = bus_tables.read_correlation(network.case, correlation)
    labels = [f"bus {number:.0f}" for number in network.case.bus[listed, col.BUS_I]]
    position = {int(bus): i for i, bus in enumerate(buses)}
    for label, bus in zip(labels, listed):
        if bus not in position:
            raise InputError(f"The correlation matrix has {label}, which is not random. Give it a standard deviation.")
    name = f"The correlation matrix{f' in {correlation}' if isinstance(correlation, str | os.PathLike) else ''}"
    root = covariance.square_root(name, covariance.correlation_matrix(name, matrix, labels), labels)
    coupled = [position[bus] for bus in listed]
    order = np.concatenate([coupled, np.setdiff1d(np.arange(len(sizes)), coupled)])
    return sparse.block_diag([root, sparse.eye_array(len(sizes) - len(root))], format="csr")[np.argsort(order)]


def _from_errors(network: Network, buses: Indices, errors: Array) -> Uncertainty:
    refuse_isolated(network, buses)
    for bus, column in zip(network.case.bus[buses, col.BUS_I], errors.T):
        bus_tables.refuse_gap_codes(f"The record of forecast errors at bus {bus:.0f}", column)
    if len(errors) < 2 or not (varies := np.ptp(errors, axis=0) > 0).any():
        raise InputError("The forecast errors need at least two rows that differ.")
    mean, triangle = errors.mean(axis=0), np.zeros((0, varies.sum()))
    for part in np.array_split(errors, 1 + len(errors) // max(4096, 4 * len(mean))):  # no copy of the whole
        triangle = linalg.qr(np.vstack([triangle, (part - mean)[:, varies]]), mode="r")[0][: len(mean)]
    _, sizes, axes = linalg.svd(triangle / np.sqrt(len(errors) - 1), full_matrices=False)
    rank = int((sizes > 1e-10 * sizes[0]).sum())
    if len(errors) <= varies.sum():
        network.warnings.append(
            f"{len(errors)} rows of forecast errors show only {rank} of {varies.sum()} directions; "
            "the rest count as certain."
        )
    # A column that never varies is still a part of each row, unless it is 0.
    is_used, factor = errors.any(axis=0), np.zeros((len(buses), rank))
    factor[varies] = axes[:rank].T * sizes[:rank]
    errors = errors if is_used.all() else errors[:, is_used]
    return Uncertainty(buses[is_used], sparse.csr_array(factor[is_used]), False, np.zeros(is_used.sum()), errors=errors)


def refuse_isolated(network: Network, buses: Indices, role: str = "be random") -> None:
    for bus in buses[~network.is_live[buses]][:1]:
        raise InputError(
            f"Bus {network.case.bus[bus, col.BUS_I]:.0f} is isolated in {network.case.name}, so it cannot {role}."
        )
