"""All that a user says about a grid but the sizes of its limits, and the network that follows from it."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.files.text import FilePath
from tailprob.grid.cases import columns as col
from tailprob.grid.cases.case import Case
from tailprob.grid.contingencies.outage_lists import OutageList, OutageRates, chosen_outages
from tailprob.grid.contingencies.outages import Outages, outages_of
from tailprob.grid.dc import quantities
from tailprob.grid.dc.network import Network
from tailprob.grid.dc.quantities import Quantities
from tailprob.grid.injections.balance import share_balance
from tailprob.grid.injections.bus_tables import ByBus, ErrorsByBus, as_table
from tailprob.grid.injections.uncertainty import Random, Uncertainty, new_injections, refuse_isolated, uncertainty_of
from tailprob.grid.redispatch.dispatching import USUAL_MARGIN, RiskLimit, redispatch
from tailprob.grid.wind.farms import Farms
from tailprob.grid.wind.tables import Injections
from tailprob.inputs.copulas import Copula

Correlation = FilePath | tuple[ArrayLike, ArrayLike] | ArrayLike
Rating = Literal["A", "B", "C"]
Band = bool | tuple[float | None, float | None]
FlowMeasure = Literal["mva", "current"]


class GridOptions(TypedDict, total=False):
    """The keywords that `limit_violation` and `limit_sweep` share."""

    random: Random | None
    relative_sd: float | None
    sd: ByBus | None
    correlation: Correlation | None
    forecast_errors: ErrorsByBus | None
    injections: Injections | None
    injection_correlation: float | Correlation | Copula | None
    power_limits: bool
    slack_limits: bool
    model: Literal["dc", "ac"]
    voltage_limits: Band
    reactive_limits: bool
    flow_measure: FlowMeasure | None
    mean: ByBus | None
    participation: ByBus | None
    outages: OutageList | None
    outage_rates: OutageRates | None
    outage_rating: Rating | None
    dispatch: bool | float
    dispatch_risk: float | None
    set_aside: bool


class Setting(NamedTuple):
    """The `network` is at the mean of all injections. `limited` are the quantities as the DC model has them."""

    network: Network
    uncertainty: Uncertainty
    farms: Farms
    limited: Quantities
    outages: Outages | None

    def by_farms(self, own: Quantities) -> Array:
        """How these quantities change with each farm, per MW."""
        network, buses = self.network, self.farms.buses
        loads = np.zeros((len(network.state), len(buses)))
        loads[buses, np.arange(len(buses))] = 1 / network.case.base_mva
        # What a farm feeds in is no part of the generation at its bus.
        is_beside = np.isin(own.kinds, ("power", "slack"))[:, None] & (own.rows[:, None] == buses)
        return floats(own.on_state @ network.respond(loads) - is_beside)


@dataclass(frozen=True, eq=False)
class Scenario:
    case: Case
    random: Random | None = None
    relative_sd: float | None = None
    sd: ByBus | None = None
    correlation: Correlation | None = None
    forecast_errors: ErrorsByBus | None = None
    injections: Injections | None = None
    injection_correlation: float | Correlation | Copula | None = None
    power_limits: bool = False
    slack_limits: bool = False
    model: str = "dc"
    voltage_limits: Band = False
    reactive_limits: bool = False
    flow_measure: str | None = None
    mean: ByBus | None = None
    participation: ByBus | None = None
    outages: OutageList | None = None
    outage_rates: OutageRates | None = None
    outage_rating: Rating | None = None
    dispatch: bool | float = False
    dispatch_risk: float | None = None
    set_aside: bool = False
    scale: float = 1.0
    risk_limit: RiskLimit | None = None  # that meets the dispatch_risk, once it has been found
    replays_records: bool = True  # the search for a dispatch needs the smooth risk of a fitted law

    def __post_init__(self) -> None:
        checks.one_of("model", str(self.model).lower(), ("dc", "ac"))
        for name in ("voltage_limits", "reactive_limits", "flow_measure") * (not self.is_ac):
            if getattr(self, name) not in (False, None):
                raise InputError(f'The DC model has no voltages, so {name} needs model="ac" (--ac).')
        if self.dispatch_risk is not None and self.dispatch is not False:
            raise InputError("A dispatch keeps either a margin or a risk. Give dispatch_risk alone.")
        if self.dispatch_risk is not None and self.set_aside:
            raise InputError("A dispatch to a risk would set aside whatever it overloads. Leave out set_aside.")

    @property
    def is_ac(self) -> bool:
        return self.model.lower() == "ac"

    @property
    def margin(self) -> float | None:
        """Of a new dispatch, if there is one."""
        return None if self.dispatch is False else USUAL_MARGIN if self.dispatch is True else self.dispatch

    @property
    def rating(self) -> str:
        return str(self.outage_rating or self.case.outage_rating).upper().removeprefix("RATE").lstrip("_")

    def scaled(self, scale: float) -> "Scenario":
        if checks.finite_number("scale", scale) < 0:
            raise InputError(f"The scale of the new injections cannot be negative, as {scale:g} is.")
        return replace(self, scale=float(scale), risk_limit=None)

    def setting(self, *, has_angles: bool, has_flows: bool) -> Setting:
        has_outages = self.outages is not None or self.outage_rates is not None
        checks.one_of("outage_rating", self.rating, ("A", "B", "C"))
        if self.outage_rating and self.rating != "A" and not (has_outages and has_flows):
            raise InputError("outage_rating is a limit on flows after an outage, so it needs outages and flow limits.")
        network, uncertainty, farms = self._at_the_mean()
        parts = [quantities.angles(network, uncertainty)] if has_angles else []
        parts += [quantities.flows(network, uncertainty, self.rating)] if has_flows else []
        parts += [quantities.bus_power(network, uncertainty)] if self.power_limits else []
        parts += [quantities.slack_power(network, uncertainty)] if self.slack_limits else []
        limited = Quantities.joined(parts or [quantities.angles(network, uncertainty)[:0]])
        if not len(limited.base) and not self.voltage_limits:
            raise InputError(f"{self.case.name} has no branch in service.")
        chosen = chosen_outages(network, self.outages, self.outage_rates) if has_outages else None
        outages = chosen and outages_of(network, uncertainty, limited, *chosen)
        if outages is not None and outages.further and not self.is_ac:
            limited = Quantities.joined([limited, *outages.further])
        return Setting(network, uncertainty, farms, limited, outages)

    def _at_the_mean(self) -> tuple[Network, Uncertainty, Farms]:
        network, sd = Network(self.case), None if self.sd is None else as_table(self.sd)
        farms = Farms(self.case, self.injections, self.injection_correlation).scaled(self.scale)
        refuse_isolated(network, farms.buses, "take new injections")
        network.warnings += farms.warnings
        buses, means = new_injections(network, self.mean, sd)
        added = np.append(buses, farms.buses), np.append(self.scale * means, farms.means)
        if is_dispatched := self.margin is not None or self.risk_limit is not None:
            network.inject(*added)
            redispatch(network, self.margin or 0.0, self.risk_limit)
        if self.participation is not None:
            share_balance(network, self.participation)
        if not is_dispatched:
            network.inject(*added)
        given = self.random, self.relative_sd, sd, self.correlation, self.forecast_errors
        uncertainty = Uncertainty.none()
        if not len(farms) or any(own is not None for own in given):
            uncertainty = uncertainty_of(network, *given).scaled(buses, self.scale, is_theirs=self.random is None)
        numbers = self.case.bus[buses, col.BUS_I].astype(int).tolist()
        return network, replace(uncertainty, new_mw=dict(zip(numbers, means.tolist()))), farms
