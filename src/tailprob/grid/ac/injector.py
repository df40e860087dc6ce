"""Each bus's complex power, from x: the changes in MW of the farms, and then of the Gaussian injections."""

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, Complex, floats
from tailprob.grid.cases import columns as col
from tailprob.grid.scenario import Setting


class Injector:
    """A change is balanced as in the DC model, and the slack takes the losses too.

    Where `loads_vary`, each keeps its power factor. Every other change is of active power alone.
    """

    def __init__(self, setting: Setting, *, loads_vary: bool) -> None:
        network, uncertainty, farms = setting[:3]
        case, self._network, self._setting = network.case, network, setting
        self._buses, size = np.append(farms.buses, uncertainty.buses), len(case.bus)
        reactive = case.bus[:, col.QD] if case.reactive_loads is None else case.reactive_loads
        ratios = np.divide(reactive, case.loads, out=np.zeros(size), where=case.loads != 0)[uncertainty.buses]
        ratios = np.pad(ratios * (1 - uncertainty.generators_part) * loads_vary, (len(farms), 0))
        inputs = np.arange(len(self._buses))
        self._placed = sparse.csr_array((1 + 1j * ratios, (self._buses, inputs)), (size, len(inputs)))
        islands = len(network.is_shared)
        self._totals = sparse.csr_array(
            (np.ones(len(inputs)), (network.islands[self._buses], inputs)), (islands, len(inputs))
        )
        self._shares = sparse.csr_array((network.bus_shares, (np.arange(size), network.islands)), (size, islands))
        self.demand = floats(network.demand * case.base_mva - case.bus[:, col.GS])  # the circuit has the shunts
        self._base = floats(np.bincount(network.generator_buses, network.outputs(), size)) - self.demand

    def powers(self, x: Array, outage: int | None = None) -> Complex:
        """Per unit, without the reactive power that never changes. `outage` is that of a generator."""
        powers = self._base + (self._placed @ x.T - self._shares @ (self._totals @ x.T)).T
        if outage is not None:
            powers += np.outer(self.carried(x, outage), self._replacement(outage))
        return np.asarray(powers / self._network.case.base_mva)

    def slopes(self, by_power: Complex, outage: int | None = None) -> Array:
        """By x, from rows of slopes by each bus's active power, with those by its reactive power as imaginary parts."""
        slopes = (by_power.conj() @ self._placed).real - (by_power.real @ self._shares) @ self._totals
        if outage is not None:
            slopes += np.outer(by_power.real @ self._replacement(outage), self._carried_slopes(outage))
        return floats(slopes / self._network.case.base_mva)

    def carried(self, x: Array, outage: int) -> Array:
        """The MW that this generator would give."""
        assert self._setting.outages is not None
        return floats(self._setting.outages.carried.base[outage] + x @ self._carried_slopes(outage))

    def _unit(self, outage: int) -> int:
        assert self._setting.outages is not None
        return int(self._setting.outages.carried.rows[outage])

    def _carried_slopes(self, outage: int) -> Array:
        network, outages, unit = self._network, self._setting.outages, self._unit(outage)
        assert outages is not None
        own = np.pad(outages.carried.on_injections[[outage]].toarray()[0], (len(self._setting.farms), 0))
        is_near = network.islands[self._buses] == network.islands[network.generator_buses[unit]]
        return floats(own - network.unit_shares[unit] * is_near)

    def _replacement(self, outage: int) -> Array:
        """For each MW that is lost, which the others make up by their shares."""
        network, unit = self._network, self._unit(outage)
        bus = network.generator_buses[unit]
        shares = network.bus_shares * (network.islands == network.islands[bus])
        return floats((shares - (np.arange(len(shares)) == bus)) / (1 - network.unit_shares[unit]))
