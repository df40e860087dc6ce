"""The warning that an unbounded distribution makes a plant give less than 0 MW, or more than its PMAX.

A Gaussian is often used for an output that is really bounded. If the likeliest violation lies outside those bounds, the
computed risk says little about the real one. A "farm" is an injection with a distribution of the user's own.

PG and PMAX are a generator's scheduled and greatest MW. A `scenario` holds the user's options, and a `setting` the
solved network with its random injections. A "new plant" is a Gaussian injection to which the user added a positive
mean.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array
from tailprob.grid.cases import columns as col
from tailprob.grid.scenario import Scenario, Setting

# A new plant that is negative more often than this is named. A lower value would warn of harmless tails.
_MOST_NEGATIVE_CHANCE = 0.05
# An output that passes its range by fewer MW than this does so only by rounding.
_ROUNDING_MW = 1e-6


class _OutputFault(NamedTuple):
    """A kind of impossible output.

    Attributes
    ----------
    text : str
        A clause that describes one plant with this fault.
    plant_count : int
        The number of plants that have it.
    """

    text: str
    plant_count: int


def impossible_output_warnings(
    scenario: Scenario, setting: Setting, changes: Array, farm_changes: Array | None
) -> tuple[str, ...]:
    """Return one warning on the first kind of impossible output that is found, or an empty tuple.

    `changes` and `farm_changes` are the changes in MW of the Gaussian injections and of the farms, at the likeliest
    violation. `scenario` and `setting` are those of the problem.
    """
    fault = _negative_farm(setting, farm_changes) or _gaussian_fault(scenario, setting, changes)
    if fault is None:
        return ()
    others = f", and the like at {fault.plant_count - 1:,} more" if fault.plant_count > 1 else ""
    return (
        f"Gaussian injections imply impossible output: {fault.text}{others}. "
        "So the risk may be far off. Give bounded distributions as injections, such as tp.grid.wind_farm.",
    )


def _negative_farm(setting: Setting, farm_changes: Array | None) -> _OutputFault | None:
    """Return the fault that a farm with a positive mean and no lower bound gives under 0 MW, if one does.

    `farm_changes` has each farm's MW less its mean at the likeliest violation. If it is None, nothing is checked.
    """
    if farm_changes is None:
        return None
    farms = setting.farms
    is_unbounded = np.array([law.support()[0] == -np.inf for law in farms.laws], bool) & (farms.means > 0)
    outputs = farms.means + farm_changes
    is_negative = is_unbounded & (outputs < 0)
    if not is_negative.any():
        return None
    first = int(is_negative.argmax())
    text = f"the likeliest violation has {outputs[first]:.0f} MW from the plant at bus {farms.numbers[first]}"
    return _OutputFault(text, int(is_negative.sum()))


def _gaussian_fault(scenario: Scenario, setting: Setting, changes: Array) -> _OutputFault | None:
    """Return the fault that a Gaussian plant is out of its range after `changes`, or is often negative, if one is.

    `changes` has the change in MW of each Gaussian injection of the `setting`, at the likeliest violation.
    """
    network = setting.network
    uncertainty = setting.uncertainty
    bus_numbers = network.case.bus[uncertainty.buses, col.BUS_I].astype(int).tolist()
    added_mw = scenario.scale * np.array([uncertainty.new_mw.get(bus, 0) for bus in bus_numbers])
    scheduled = network.generation(col.PG)[uncertainty.buses]
    pmax = network.generation(col.PMAX)[uncertainty.buses]
    is_new_plant = (added_mw > 0) & (scenario.random is None)
    # With power limits, an output outside its range is the very event that was asked about.
    is_generator = (uncertainty.generators_part > 0) & (scheduled > 0) & (not scenario.power_limits)

    outputs = np.where(is_new_plant, added_mw + changes, scheduled + uncertainty.generators_part * changes)
    under_zero = -outputs * (is_new_plant | is_generator)
    over_pmax = np.where(is_generator & (pmax > scheduled), outputs - pmax, 0)
    excess = np.maximum(under_zero, over_pmax)
    is_out_of_range = excess > _ROUNDING_MW
    if is_out_of_range.any():
        worst = int(excess.argmax())
        text = f"the likeliest violation has {outputs[worst]:.0f} MW from the plant at bus {bus_numbers[worst]}"
        if outputs[worst] > 0:
            text += f", past its PMAX of {pmax[worst]:.0f}"
        return _OutputFault(text, int(is_out_of_range.sum()))

    sds = np.sqrt(uncertainty.factor.power(2).sum(axis=1))
    sds_above_zero = np.divide(added_mw, sds, out=np.full(len(sds), np.inf), where=is_new_plant & (sds > 0))
    negative_chances = special.ndtr(-sds_above_zero)
    is_often_negative = negative_chances > _MOST_NEGATIVE_CHANCE
    if is_often_negative.any():
        worst = int(negative_chances.argmax())
        text = f"the plant at bus {bus_numbers[worst]} gives under 0 MW {negative_chances[worst]:.0%} of the time"
        return _OutputFault(text, int(is_often_negative.sum()))
    return None
