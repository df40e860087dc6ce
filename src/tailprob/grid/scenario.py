"""From a user's options to the network that they describe.

A `Scenario` holds a case and all the options of `limit_violation`, except for the sizes of the angle and flow limits.
Its `Setting` is what follows from them: the solved base case, the random injections, the limited quantities and the
outages. A "farm" is an injection from the option `injections`, which may have any distribution. The "new injections"
are the farms and the fixed MW of the option `mean`.
"""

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
# True stands for each bus's VMIN and VMAX. A pair is the lowest and the highest voltage in per unit.
Band = bool | tuple[float | None, float | None]
FlowMeasure = Literal["mva", "current"]


class GridOptions(TypedDict, total=False):
    """The keywords that `limit_violation`, `limit_sweep` and `dispatch` share. `limit_violation` describes each."""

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
    """The network and its randomness, which all the problems of one scenario share.

    Attributes
    ----------
    network : Network
        The DC power flow, with every injection at its mean.
    uncertainty : Uncertainty
        The Gaussian injections.
    farms : Farms
        The injections with other distributions.
    limited : Quantities
        The quantities that have limits, as the DC model has them.
    outages : Outages or None
        The outages to study, if any were asked for.
    """

    network: Network
    uncertainty: Uncertainty
    farms: Farms
    limited: Quantities
    outages: Outages | None

    @property
    def has_new_injections(self) -> bool:
        """Whether any farms or fixed MW are added to the case."""
        return bool(self.uncertainty.new_mw or len(self.farms))

    def by_farms(self, responding: Quantities) -> Array:
        """Return the change of each `responding` quantity per MW of each farm, with shape (quantities, farms)."""
        network = self.network
        farm_buses = self.farms.buses
        one_mw_each = np.zeros((len(network.state), len(farm_buses)))
        one_mw_each[farm_buses, np.arange(len(farm_buses))] = 1 / network.case.base_mva
        # What a farm feeds in is no part of the generation at its bus.
        is_generation = np.isin(responding.kinds, ("power", "slack"))
        is_generation_beside_farm = is_generation[:, None] & (responding.rows[:, None] == farm_buses)
        return floats(responding.on_state @ network.respond(one_mw_each) - is_generation_beside_farm)


@dataclass(frozen=True, eq=False)
class Scenario:
    """A case with the user's options, from `random` to `set_aside`, which `limit_violation` describes.

    Attributes
    ----------
    case : Case
        The grid, before any new injections or dispatch.
    scale : float
        The multiple of the new injections.
    risk_limit : RiskLimit or None
        The constraint under which the cheapest dispatch meets `dispatch_risk`, once it has been found.
    replays_records : bool
        Whether an estimate replays records of the injections. The search for a dispatch turns this off, because it
        needs the smooth risk of a fitted distribution.
    """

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
    risk_limit: RiskLimit | None = None
    replays_records: bool = True

    def __post_init__(self) -> None:
        """Raise an InputError if the model is unknown, or if options contradict each other."""
        checks.one_of("model", str(self.model).lower(), ("dc", "ac"))
        if not self.is_ac:
            for name in ("voltage_limits", "reactive_limits", "flow_measure"):
                if getattr(self, name) not in (False, None):
                    raise InputError(f'The DC model has no voltages, so {name} needs model="ac" (--ac).')
        if self.dispatch_risk is not None and self.dispatch is not False:
            raise InputError("A dispatch keeps either a margin or a risk. Give dispatch_risk alone.")
        if self.dispatch_risk is not None and self.set_aside:
            raise InputError("A dispatch to a risk would set aside whatever it overloads. Leave out set_aside.")

    @property
    def is_ac(self) -> bool:
        """Whether the AC power flow was asked for."""
        return self.model.lower() == "ac"

    @property
    def margin(self) -> float | None:
        """The share of each rating that a new dispatch keeps free, or None if `dispatch` was not asked for."""
        if self.dispatch is False:
            return None
        return USUAL_MARGIN if self.dispatch is True else self.dispatch

    @property
    def rating(self) -> str:
        """The letter of the rating that holds after an outage. The user may have written "b" or "RATE_B" for "B"."""
        return str(self.outage_rating or self.case.outage_rating).upper().removeprefix("RATE").lstrip("_")

    def scaled(self, scale: float) -> "Scenario":
        """Return the scenario with its new injections at this multiple. Any dispatch to a risk must be found anew."""
        if checks.finite_number("scale", scale) < 0:
            raise InputError(f"The scale of the new injections cannot be negative, as {scale:g} is.")
        return replace(self, scale=float(scale), risk_limit=None)

    def setting(self, *, has_angles: bool, has_flows: bool) -> Setting:
        """Solve the base case and return its setting. `has_angles` and `has_flows` say which of those have limits."""
        has_outages = self.outages is not None or self.outage_rates is not None
        checks.one_of("outage_rating", self.rating, ("A", "B", "C"))
        if self.outage_rating and self.rating != "A" and not (has_outages and has_flows):
            raise InputError("outage_rating is a limit on flows after an outage, so it needs outages and flow limits.")
        network, uncertainty, farms = self._base_case()
        limited = self._limited_quantities(network, uncertainty, has_angles=has_angles, has_flows=has_flows)
        if not has_outages:
            return Setting(network, uncertainty, farms, limited, outages=None)
        elements, chances = chosen_outages(network, self.outages, self.outage_rates)
        outages = outages_of(network, uncertainty, limited, elements, chances)
        # After the loss of an element of several branches, the DC model has further quantities with their own limits.
        if outages.whole_quantities and not self.is_ac:
            limited = Quantities.joined([limited, *outages.whole_quantities])
        return Setting(network, uncertainty, farms, limited, outages)

    def _limited_quantities(
        self, network: Network, uncertainty: Uncertainty, *, has_angles: bool, has_flows: bool
    ) -> Quantities:
        """Return the quantities of the intact network that have limits.

        `has_angles` and `has_flows` say whether angles and flows are among them, and the options say whether generation
        is. `uncertainty` describes the Gaussian injections.
        """
        groups = []
        if has_angles:
            groups.append(quantities.angles(network, uncertainty))
        if has_flows:
            groups.append(quantities.flows(network, uncertainty, self.rating))
        if self.power_limits:
            groups.append(quantities.bus_power(network, uncertainty))
        if self.slack_limits:
            groups.append(quantities.slack_power(network, uncertainty))
        if not groups:
            # Only voltages are limited, and the DC model has none. This is an empty table of the right width.
            groups.append(quantities.angles(network, uncertainty)[:0])
        limited = Quantities.joined(groups)
        if not len(limited.base) and not self.voltage_limits:
            raise InputError(f"{self.case.name} has no branch in service.")
        return limited

    def _base_case(self) -> tuple[Network, Uncertainty, Farms]:
        """Return the network with every injection at its mean, the Gaussian injections, and the farms.

        The network has any new dispatch, and shares its balance as the option `participation` says.
        """
        network = Network(self.case)
        sd = None if self.sd is None else as_table(self.sd)
        farms = Farms(self.case, self.injections, self.injection_correlation).scaled(self.scale)
        refuse_isolated(network, farms.buses, "take new injections")
        network.warnings += farms.warnings
        fixed_buses, fixed_mw = new_injections(network, self.mean, sd)
        added_buses = np.append(fixed_buses, farms.buses)
        added_mw = np.append(self.scale * fixed_mw, farms.means)

        # A new dispatch balances the new injections by cost. Without one, they are balanced as any change is.
        is_dispatched = self.margin is not None or self.risk_limit is not None
        if is_dispatched:
            network.inject(added_buses, added_mw)
            redispatch(network, self.margin or 0.0, self.risk_limit)
        if self.participation is not None:
            share_balance(network, self.participation)
        if not is_dispatched:
            network.inject(added_buses, added_mw)

        gaussian_options = (self.random, self.relative_sd, sd, self.correlation, self.forecast_errors)
        uncertainty = Uncertainty.none()
        if not len(farms) or any(option is not None for option in gaussian_options):
            uncertainty = uncertainty_of(network, *gaussian_options)
            # The spread of the option `random` is that of the case's own generation and load, which are not scaled.
            uncertainty = uncertainty.scaled(fixed_buses, self.scale, scales_spread=self.random is None)
        bus_numbers = self.case.bus[fixed_buses, col.BUS_I].astype(int).tolist()
        return network, replace(uncertainty, new_mw=dict(zip(bus_numbers, fixed_mw.tolist()))), farms
