"""MATPOWER's AC model of a network, intact or with one element out. Power and admittance are per unit."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, Complex, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.network import Network


class Branches(NamedTuple):
    """Those in service. `shunts` are at each end, beside the `charging`."""

    ends: Indices
    impedances: Complex
    charging: Array
    ratios: Array
    degrees: Array
    shunts: Complex

    @classmethod
    def of(cls, network: Network) -> "Branches":
        case, table = network.case, network.case.branch[network.branches]
        impedances = table[:, col.BR_R] + 1j * table[:, col.BR_X]
        for place in np.flatnonzero((impedances == 0) | ~np.isfinite(impedances + table[:, col.BR_B]))[:1]:
            fault = "no impedance. Give it a small one" if impedances[place] == 0 else "no number for R or B"
            raise InputError(
                f"{case.name} has no AC model: {network.names.branch(network.branches[place])} has {fault}."
            )
        shunts = np.zeros((len(table), 4)) if case.end_shunts is None else case.end_shunts[network.branches]
        ratios = np.where(table[:, col.TAP] == 0, 1, table[:, col.TAP])
        return cls(
            network.ends,
            impedances,
            table[:, col.BR_B],
            ratios,
            table[:, col.SHIFT],
            shunts[:, ::2] + 1j * shunts[:, 1::2],
        )

    def among(self, places: Indices | Mask) -> "Branches":
        return Branches._make(part[places] for part in self)

    def currents(self, size: int) -> sparse.csr_array:
        """From the voltages of so many buses: into each branch at its first end, and then at its second."""
        series, taps, count = 1 / self.impedances, self.ratios * np.exp(1j * np.radians(self.degrees)), len(self.ends)
        own = series + 0.5j * self.charging
        first = [own / self.ratios**2 + self.shunts[:, 0], -series / taps.conj()]
        entries = np.vstack([np.column_stack(first), np.column_stack([-series / taps, own + self.shunts[:, 1]])])
        places = np.arange(2 * count).repeat(2), np.tile(self.ends.ravel(), 2)
        return sparse.csr_array((entries.ravel(), places), (2 * count, size))


class Circuit:
    """A bus that holds no voltage has NaN in `held`. The `reactive_range` is of all that hold it there."""

    def __init__(self, network: Network, branches: Branches, lost_unit: int | None = None) -> None:
        case, size = network.case, len(network.case.bus)
        self.network, self.branches = network, branches
        self.shunts: Complex = np.asarray((case.bus[:, col.GS] + 1j * case.bus[:, col.BS]) / case.base_mva, complex)
        at_ends = sparse.csr_array(
            (np.ones(branches.ends.size), (branches.ends.T.ravel(), np.arange(branches.ends.size))),
            (size, branches.ends.size),
        )
        self.admittances = (at_ends @ branches.currents(size) + sparse.diags_array(self.shunts)).tocsr()
        is_running = network.is_running & (np.arange(len(case.gen)) != lost_unit)
        buses, units = network.generator_buses[is_running], case.gen[is_running]
        self.held, self.reactive_range = np.full(size, np.nan), np.zeros((size, 2))
        holds = (units[:, col.VG] > 0) & np.isin(case.bus[buses, col.BUS_TYPE], (col.PV, col.REF))
        self._hold_by_devices()
        self.held[buses[holds]] = units[holds, col.VG]
        ranges = np.where(np.isnan(ends := units[:, [col.QMIN, col.QMAX]]), [-np.inf, np.inf], ends)
        np.add.at(self.reactive_range, buses, ranges / case.base_mva)
        self.slacks = self._slacks(buses[holds], network.unit_shares[is_running][holds], lost_unit)
        self.held[self.slacks] = np.where(np.isnan(self.held), case.bus[:, col.VM], self.held)[self.slacks]
        self.reactive_range[self.slacks] = -np.inf, np.inf
        given = np.bincount(buses, np.nan_to_num(units[:, col.QG]), size) * np.isnan(self.held)
        self.reactive = floats(given - case.bus[:, col.QD]) / case.base_mva

    def _hold_by_devices(self) -> None:
        """The ends of DC lines hold their voltage, as in MATPOWER, and so may a source's compensators."""
        case = self.network.case
        lines = case.dcline[case.dcline[:, col.DC_STATUS] > 0]
        ends, voltages = case.rows_of(lines[:, :2]).ravel(), lines[:, col.DC_VOLTAGES].ravel()
        ranges = np.column_stack([lines[:, col.DC_QMINS].ravel(), lines[:, col.DC_QMAXS].ravel()]) / case.base_mva
        self.held[ends[voltages > 0]] = voltages[voltages > 0]
        np.add.at(self.reactive_range, ends[voltages > 0], ranges[voltages > 0])
        buses = case.rows_of(floats(list(case.held_voltages)))
        self.held[buses], self.reactive_range[buses] = list(case.held_voltages.values()), (-np.inf, np.inf)

    def _slacks(self, holding: Indices, shares: Array, lost_unit: int | None) -> Indices:
        """Where the slack's last generator is out, the one with the largest share of the balance takes the losses."""
        network, slacks = self.network, self.network.slacks.copy()
        for island in np.flatnonzero(np.bincount(network.islands[slacks]) > 1)[:1]:
            numbers = ", ".join(
                f"{number:.0f}" for number in network.case.bus[slacks[network.islands[slacks] == island], col.BUS_I]
            )
            raise InputError(
                f"In AC an island takes one slack, and one of {network.case.name} has several: buses {numbers}. "
                "Make all but one of them generators with a set power."
            )
        if lost_unit is None or (bus := network.generator_buses[lost_unit]) in holding:
            return slacks
        if (is_near := network.islands[holding] == network.islands[bus]).any():
            slacks[slacks == bus] = holding[is_near][shares[is_near].argmax()]
        return slacks
