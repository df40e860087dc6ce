"""The complex power that is injected at each bus, as a linear function of x.

x holds the changes in MW of the wind farms, and then of the Gaussian injections. The generators of each island balance
a change by their shares, as in the DC model, and the slack takes the losses too. An `outage` here is always the number,
in the list of outages, of one that loses a generator.
"""

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, Complex, floats
from tailprob.grid.cases import columns as col
from tailprob.grid.scenario import Setting


class Injector:
    """Turns x into bus powers, and slopes by the bus powers into slopes by x.

    If `loads_vary`, each load keeps its power factor. Every other change is of active power alone.

    `setting` holds the network, the wind farms, the Gaussian injections and the outages.

    Attributes
    ----------
    demand : Array
        The active demand at each bus in MW, without the shunts, which the circuit has.
    """

    def __init__(self, setting: Setting, *, loads_vary: bool) -> None:
        network, uncertainty, farms = setting.network, setting.uncertainty, setting.farms
        case = network.case
        bus_count = len(case.bus)
        island_count = len(network.is_shared)
        self._network = network
        self._setting = setting
        self._input_buses = np.append(farms.buses, uncertainty.buses)
        inputs = np.arange(len(self._input_buses))

        reactive_loads = case.bus[:, col.QD] if case.reactive_loads is None else case.reactive_loads
        load_ratios = np.divide(reactive_loads, case.loads, out=np.zeros(bus_count), where=case.loads != 0)
        gaussian_ratios = load_ratios[uncertainty.buses] * (1 - uncertainty.generators_part) * float(loads_vary)
        mvar_per_mw = np.pad(gaussian_ratios, (len(farms), 0))
        self._inputs_to_buses = sparse.csr_array(
            (1 + 1j * mvar_per_mw, (self._input_buses, inputs)), (bus_count, len(inputs))
        )
        self._inputs_to_islands = sparse.csr_array(
            (np.ones(len(inputs)), (network.islands[self._input_buses], inputs)), (island_count, len(inputs))
        )
        self._balance_shares = sparse.csr_array(
            (network.bus_shares, (np.arange(bus_count), network.islands)), (bus_count, island_count)
        )
        self.demand = floats(network.demand * case.base_mva - case.bus[:, col.GS])
        self._base_mw = floats(np.bincount(network.generator_buses, network.outputs(), bus_count)) - self.demand

    def powers(self, x: Array, outage: int | None = None) -> Complex:
        """Return the bus powers in per unit for each row of x, without the reactive power that never changes.

        The result has the shape (points, buses). With an `outage`, the other generators make up the lost one's output.
        """
        changes = self._inputs_to_buses @ x.T - self._balance_shares @ (self._inputs_to_islands @ x.T)
        powers = self._base_mw + changes.T
        if outage is not None:
            powers += np.outer(self.lost_output(x, outage), self._replacement(outage))
        return np.asarray(powers / self._network.case.base_mva)

    def slopes(self, by_power: Complex, outage: int | None = None) -> Array:
        """Return a row of slopes by x for each row of `by_power`.

        Such a row has a slope by each bus's active power in per unit, with that by its reactive power as the imaginary
        part.
        """
        direct = (by_power.conj() @ self._inputs_to_buses).real
        by_balancing = (by_power.real @ self._balance_shares) @ self._inputs_to_islands
        slopes = direct - by_balancing
        if outage is not None:
            slopes += np.outer(by_power.real @ self._replacement(outage), self._lost_output_slopes(outage))
        return floats(slopes / self._network.case.base_mva)

    def lost_output(self, x: Array, outage: int) -> Array:
        """Return the MW that the lost generator would have given, at each row of x.

        `outage` is the number of the outage that loses it.
        """
        assert self._setting.outages is not None
        # `carried.base` has what each outage's element gives at x = 0.
        return floats(self._setting.outages.carried.base[outage] + x @ self._lost_output_slopes(outage))

    def _lost_unit(self, outage: int) -> int:
        """Return the lost generator's row in the case."""
        assert self._setting.outages is not None
        return int(self._setting.outages.carried.rows[outage])

    def _lost_output_slopes(self, outage: int) -> Array:
        """Return the slopes by x of the lost generator's output, from its random part and its share of the balance."""
        network, outages = self._network, self._setting.outages
        assert outages is not None
        unit = self._lost_unit(outage)
        direct = np.pad(outages.carried.on_injections[[outage]].toarray()[0], (len(self._setting.farms), 0))
        is_on_island = network.islands[self._input_buses] == network.islands[network.generator_buses[unit]]
        return floats(direct - np.where(is_on_island, network.unit_shares[unit], 0.0))

    def _replacement(self, outage: int) -> Array:
        """Return the change at each bus for each MW that is lost, which the other generators make up by shares."""
        network = self._network
        unit = self._lost_unit(outage)
        bus = network.generator_buses[unit]
        shares = network.bus_shares * (network.islands == network.islands[bus])
        is_its_bus = np.arange(len(shares)) == bus
        return floats((shares - is_its_bus) / (1 - network.unit_shares[unit]))
