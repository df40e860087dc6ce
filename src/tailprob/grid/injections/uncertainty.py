"""The Gaussian part of a grid's injections, from the user's options.

The net injections change by factor @ u, in MW, where u holds independent standard normals. So their covariance is
factor @ factor.T. Buses are named by their rows in the case's bus table, unless a name says "number".

`network` is the solved DC power flow of a case. The functions that take it add any warnings to `network.warnings`. A
slack is a bus that takes up the imbalance of power. The "new injections" are MW that the user adds to the case.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy import linalg, sparse

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.network import Network
from tailprob.grid.injections import bus_tables
from tailprob.inputs import covariance

Random = Literal["generators", "loads", "both"]

# A spread is never scaled by less than this, so that a site with nothing on it stays among the inputs.
_LEAST_SCALE = 1e-9
# Forecast errors are factorised in chunks of about this many rows, or more for many buses. Larger ones take memory.
_CHUNK_ROWS = 4096
# A principal direction of forecast errors is a rounding error if its sd is under this share of the largest.
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The Gaussian injections of a grid, and the fixed MW that are added to it.

    Attributes
    ----------
    buses : ndarray of int
        The buses whose net injection is Gaussian.
    factor : sparse array
        The change of each of those injections in MW, by the standard normals u.
    is_independent : bool
        Whether the injections are independent, so that `factor` is diagonal.
    generators_part : ndarray
        The share of each bus's change that comes from its generators, and not from its load.
    moves_generators : bool
        Whether the changes may be those of generators. It is False if only loads are random, or nothing is.
    new_mw : mapping
        The fixed MW that are added, by bus number, at a scale of 1.
    errors : ndarray or None
        The forecast errors that the Gaussian was fitted to, if any: in MW, with a column for each of the `buses`.
    """

    buses: Indices
    factor: sparse.csr_array
    is_independent: bool
    generators_part: Array
    moves_generators: bool = True
    new_mw: Mapping[int, float] = field(default_factory=dict)
    errors: Array | None = None

    @classmethod
    def none(cls) -> "Uncertainty":
        """Return the uncertainty of a grid that has no Gaussian injections."""
        return cls(
            buses=np.zeros(0, np.intp),
            factor=sparse.csr_array((0, 0)),
            is_independent=True,
            generators_part=np.zeros(0),
            moves_generators=False,
        )

    def scaled(self, sites: Indices, scale: float, *, scales_spread: bool) -> "Uncertainty":
        """Return the uncertainty once the new injections at the buses `sites` are multiplied by `scale`.

        With `scales_spread`, the Gaussian changes at those buses belong to the new injections. Their standard
        deviations and any forecast errors are then multiplied too. `new_mw` is never changed.
        """
        if scale == 1:
            return self
        multiples = np.where(scales_spread & np.isin(self.buses, sites), max(scale, _LEAST_SCALE), 1.0)
        errors = None if self.errors is None else self.errors * multiples
        return replace(self, factor=(sparse.diags_array(multiples) @ self.factor).tocsr(), errors=errors)


def new_injections(network: Network, mean: Any, sd: Any) -> tuple[Indices, Array]:
    """Return the buses at which the options `mean` and `sd` add fixed power, and the MW at each.

    `mean` is a CSV file or a dict of MW by bus number, or None. `sd` adds power only if it is a table, already read
    from its file, that has a column of means.
    """
    mw_by_bus, warnings = bus_tables.read_means(network.case, mean, sd)
    buses = np.array(list(mw_by_bus), int)
    refuse_isolated(network, buses, "take new injections")
    network.warnings += warnings
    return buses, floats(list(mw_by_bus.values()))


def uncertainty_of(
    network: Network, random: str | None, relative_sd: float | None, sd: Any, correlation: Any, forecast_errors: Any
) -> Uncertainty:
    """Return the Gaussian injections that the options of `limit_violation` with these names describe.

    Exactly one of `random`, `sd` and `forecast_errors` is given, and the other two are None.

    Parameters
    ----------
    network : Network
        The solved power flow, which takes any warnings.
    random : str or None
        Whether "generators", "loads" or "both" vary.
    relative_sd : float or None
        Their standard deviation, as a share of their MW. It goes with `random`.
    sd : path, Table, dict or None
        Standard deviations in MW, by bus number.
    correlation : path, (buses, matrix) or None
        The correlations among the buses of `random` or `sd`. With None, they are independent.
    forecast_errors : path, dict or None
        Past errors in MW by bus number, to which the Gaussian is fitted.

    Returns
    -------
    Uncertainty
        The random buses, and the factor of their covariance. Its `new_mw` is left empty.
    """
    is_relative = random is not None or relative_sd is not None
    if [is_relative, sd is not None, forecast_errors is not None].count(True) != 1:
        raise InputError(
            "Say what is random in one way: random with relative_sd, or sd by bus, or forecast_errors. "
            "injections may stand beside it, or alone."
        )
    if forecast_errors is not None:
        if correlation is not None:
            raise InputError("forecast_errors hold their own correlation, so give no other.")
        return _fitted_to_errors(network, *bus_tables.read_errors(network.case, forecast_errors))

    if is_relative:
        buses, sds, generators_part = _relative_spreads(network, random, relative_sd)
    else:
        buses, sds, warnings = bus_tables.read_sd(network.case, sd)
        network.warnings += warnings
        generators_part = np.zeros(len(buses))
    refuse_isolated(network, buses)
    if not sds.any():
        raise InputError(f"Nothing is random: every standard deviation outside the slack of {network.case.name} is 0.")

    factor = sparse.diags_array(sds).tocsr()
    if correlation is not None:
        factor = factor @ _correlation_root(network, buses, correlation)
    is_random = sds > 0
    is_used_normal = abs(factor).sum(axis=0) > 0
    return Uncertainty(
        buses=buses[is_random],
        factor=factor[is_random][:, is_used_normal],
        is_independent=correlation is None,
        generators_part=generators_part[is_random],
        moves_generators=random != "loads",
    )


def _relative_spreads(network: Network, random: str | None, relative_sd: float | None) -> tuple[Indices, Array, Array]:
    """Return the buses that `random` names, their sds in MW, and the generators' share of each variance.

    A bus's generation and its load vary independently, each with an sd of `relative_sd` times its MW. Nothing is random
    at a slack.
    """
    if random is None or relative_sd is None:
        raise InputError("random (generators, loads or both) and relative_sd go together.")
    checks.one_of("value of random", random, ("generators", "loads", "both"))
    nothing = np.zeros(len(network.case.bus))
    generation = nothing if random == "loads" else network.generation(col.PG)
    loads = nothing if random == "generators" else network.case.loads
    sizes = np.hypot(generation, loads) * network.is_live
    for slack in network.slacks:
        # In an island that shares its imbalance among buses, a change at the slack would move flows.
        if network.is_shared[network.islands[slack]] and sizes[slack] > 0:
            network.warnings.append(
                f"The {sizes[slack]:,.0f} MW at the slack, bus {network.case.bus[slack, col.BUS_I]:.0f}, are not "
                "random, though a change there would now be shared. To include them, give sd by bus."
            )
    sizes[network.slacks] = 0
    buses = np.flatnonzero(sizes)
    return buses, checks.positive("relative_sd", relative_sd) * sizes[buses], (generation[buses] / sizes[buses]) ** 2


def _correlation_root(network: Network, buses: Indices, correlation: Any) -> sparse.csr_array:
    """Return a square root of the correlation matrix of the random `buses`, with a row for each.

    The buses that the user's `correlation` does not list are independent of all others.
    """
    listed_buses, matrix = bus_tables.read_correlation(network.case, correlation)
    labels = [f"bus {number:.0f}" for number in network.case.bus[listed_buses, col.BUS_I]]
    position_of_bus = {int(bus): position for position, bus in enumerate(buses)}
    for label, bus in zip(labels, listed_buses):
        if bus not in position_of_bus:
            raise InputError(f"The correlation matrix has {label}, which is not random. Give it a standard deviation.")
    name = "The correlation matrix"
    if isinstance(correlation, str | os.PathLike):
        name += f" in {correlation}"
    listed_root = covariance.square_root(name, covariance.correlation_matrix(name, matrix, labels), labels)

    # The root is built with the listed buses first, and its rows are then put back in the order of `buses`.
    root = sparse.block_diag([listed_root, sparse.eye_array(len(buses) - len(listed_root))], format="csr")
    listed_positions = [position_of_bus[bus] for bus in listed_buses]
    order = np.concatenate([listed_positions, np.setdiff1d(np.arange(len(buses)), listed_positions)])
    return root[np.argsort(order)]


def _fitted_to_errors(network: Network, buses: Indices, errors: Array) -> Uncertainty:
    """Return the Gaussian with the sample covariance of the `errors`, which have a column of MW for each bus."""
    refuse_isolated(network, buses)
    for number, column in zip(network.case.bus[buses, col.BUS_I], errors.T):
        bus_tables.refuse_gap_codes(f"The record of forecast errors at bus {number:.0f}", column)
    varies = np.ptp(errors, axis=0) > 0 if len(errors) else np.zeros(len(buses), bool)
    if not varies.any():
        raise InputError("The forecast errors need at least two rows that differ.")
    factor = _covariance_root(errors, varies)
    if len(errors) <= varies.sum():
        network.warnings.append(
            f"{len(errors)} rows of forecast errors show only {factor.shape[1]} of {varies.sum()} directions; "
            "the rest count as certain."
        )
    # A column that never varies is still a part of each row, unless it is 0.
    is_used = errors.any(axis=0)
    return Uncertainty(
        buses=buses[is_used],
        factor=sparse.csr_array(factor[is_used]),
        is_independent=False,
        generators_part=np.zeros(is_used.sum()),
        errors=errors if is_used.all() else errors[:, is_used],
    )


def _covariance_root(errors: Array, varies: Mask) -> Array:
    """Return a square root of the sample covariance of the columns of `errors`, with shape (columns, rank).

    `varies` marks the columns that are not constant. The others get rows of zeros.
    """
    column_count = errors.shape[1]
    mean = errors.mean(axis=0)
    # A QR factorisation that is updated chunk by chunk needs no centred copy of the whole record.
    triangle = np.zeros((0, varies.sum()))
    chunk_count = 1 + len(errors) // max(_CHUNK_ROWS, 4 * column_count)
    for chunk in np.array_split(errors, chunk_count):
        stacked = np.vstack([triangle, (chunk - mean)[:, varies]])
        triangle = linalg.qr(stacked, mode="r")[0][:column_count]
    _, principal_sds, axes = linalg.svd(triangle / np.sqrt(len(errors) - 1), full_matrices=False)
    rank = int((principal_sds > _RANK_TOLERANCE * principal_sds[0]).sum())
    root = np.zeros((column_count, rank))
    root[varies] = axes[:rank].T * principal_sds[:rank]
    return root


def refuse_isolated(network: Network, buses: Indices, role: str = "be random") -> None:
    """Raise an InputError if any of the `buses` is isolated. `role` says what such a bus cannot do."""
    isolated = buses[~network.is_live[buses]]
    if len(isolated):
        number = network.case.bus[isolated[0], col.BUS_I]
        raise InputError(f"Bus {number:.0f} is isolated in {network.case.name}, so it cannot {role}.")
