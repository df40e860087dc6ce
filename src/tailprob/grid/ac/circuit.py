"""The AC model of a network, intact or with one element out, as MATPOWER defines it (Zimmerman et al. 2011).

Power, voltage and admittance are per unit. Buses are numbered by their rows in the case's table.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, Complex, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.network import Network


class Branches(NamedTuple):
    """The pi models of the branches in service. Every field has a row for each.

    Attributes
    ----------
    ends : Indices
        The first and the second bus, with the shape (branches, 2).
    impedances : Complex
        The series impedance.
    charging : Array
        The total charging susceptance, half of which is at each end.
    ratios : Array
        The tap ratio at the first end, which is 1 for a line.
    degrees : Array
        The phase shift at the first end, in degrees.
    shunts : Complex
        A further shunt admittance at each end, with the shape (branches, 2).
    """

    ends: Indices
    impedances: Complex
    charging: Array
    ratios: Array
    degrees: Array
    shunts: Complex

    @classmethod
    def of(cls, network: Network) -> "Branches":
        """Return the network's branches in service, or raise an InputError if one lacks the data for AC."""
        case = network.case
        table = case.branch[network.branches]
        impedances = table[:, col.BR_R] + 1j * table[:, col.BR_X]
        is_unusable = (impedances == 0) | ~np.isfinite(impedances + table[:, col.BR_B])
        if is_unusable.any():
            first = is_unusable.argmax()
            fault = "no impedance. Give it a small one" if impedances[first] == 0 else "no number for R or B"
            raise InputError(
                f"{case.name} has no AC model: {network.names.branch(network.branches[first])} has {fault}."
            )
        # The columns are the conductance and the susceptance at the first end, and then at the second.
        shunts = np.zeros((len(table), 4)) if case.end_shunts is None else case.end_shunts[network.branches]
        return cls(
            ends=network.ends,
            impedances=impedances,
            charging=table[:, col.BR_B],
            ratios=np.where(table[:, col.TAP] == 0, 1, table[:, col.TAP]),
            degrees=table[:, col.SHIFT],
            shunts=shunts[:, ::2] + 1j * shunts[:, 1::2],
        )

    def among(self, rows: Indices | Mask) -> "Branches":
        """Return the branches in these rows."""
        return Branches._make(field[rows] for field in self)

    def currents(self, bus_count: int) -> sparse.csr_array:
        """Return the matrix from the bus voltages to the currents into all first ends, and then all second ends.

        Its shape is (2 * branches, `bus_count`).
        """
        count = len(self.ends)
        series = 1 / self.impedances
        taps = self.ratios * np.exp(1j * np.radians(self.degrees))
        with_charging = series + 0.5j * self.charging
        at_first_end = np.column_stack([with_charging / self.ratios**2 + self.shunts[:, 0], -series / taps.conj()])
        at_second_end = np.column_stack([-series / taps, with_charging + self.shunts[:, 1]])
        entries = np.vstack([at_first_end, at_second_end]).ravel()
        rows = np.arange(2 * count).repeat(2)
        columns = np.tile(self.ends.ravel(), 2)
        return sparse.csr_array((entries, (rows, columns)), (2 * count, bus_count))


class Circuit:
    """A network with these `branches`, and without the generator in the row `lost_unit` if one is given.

    Attributes
    ----------
    shunts : Complex
        The shunt admittance at each bus.
    admittances : sparse array
        The bus admittance matrix.
    set_points : Array
        The voltage that is held at each bus, or NaN where none is.
    reactive_range : Array
        The least and the most reactive power of the generators and devices at each bus, with the shape (buses, 2).
    slacks : Indices
        The slack bus of each island.
    fixed_reactive : Array
        The reactive injection at each bus that never changes: its generators' where no voltage is held, less its load.
    """

    def __init__(self, network: Network, branches: Branches, lost_unit: int | None = None) -> None:
        case = network.case
        bus_count = len(case.bus)
        self.network = network
        self.branches = branches
        self.shunts: Complex = np.asarray((case.bus[:, col.GS] + 1j * case.bus[:, col.BS]) / case.base_mva, complex)
        end_count = branches.ends.size
        ends_to_buses = sparse.csr_array(
            (np.ones(end_count), (branches.ends.T.ravel(), np.arange(end_count))), (bus_count, end_count)
        )
        self.admittances = (ends_to_buses @ branches.currents(bus_count) + sparse.diags_array(self.shunts)).tocsr()

        self.set_points = np.full(bus_count, np.nan)
        self.reactive_range = np.zeros((bus_count, 2))
        self._hold_by_devices()
        is_running = network.is_running & (np.arange(len(case.gen)) != lost_unit)
        units = case.gen[is_running]
        unit_buses = network.generator_buses[is_running]
        holds_voltage = (units[:, col.VG] > 0) & np.isin(case.bus[unit_buses, col.BUS_TYPE], (col.PV, col.REF))
        self.set_points[unit_buses[holds_voltage]] = units[holds_voltage, col.VG]
        unit_ranges = units[:, [col.QMIN, col.QMAX]]
        unit_ranges = np.where(np.isnan(unit_ranges), [-np.inf, np.inf], unit_ranges)
        np.add.at(self.reactive_range, unit_buses, unit_ranges / case.base_mva)

        _require_one_slack_per_island(network)
        balance_shares = network.unit_shares[is_running][holds_voltage]
        self.slacks = _slacks_without(network, lost_unit, unit_buses[holds_voltage], balance_shares)
        case_or_set = np.where(np.isnan(self.set_points), case.bus[:, col.VM], self.set_points)
        self.set_points[self.slacks] = case_or_set[self.slacks]
        self.reactive_range[self.slacks] = -np.inf, np.inf

        generation = np.bincount(unit_buses, np.nan_to_num(units[:, col.QG]), bus_count) * np.isnan(self.set_points)
        self.fixed_reactive = floats(generation - case.bus[:, col.QD]) / case.base_mva

    def _hold_by_devices(self) -> None:
        """Set the voltages that the ends of DC lines hold, as in MATPOWER, and those that compensators hold."""
        case = self.network.case
        lines = case.dcline[case.dcline[:, col.DC_STATUS] > 0]
        ends = case.rows_of(lines[:, :2]).ravel()
        voltages = lines[:, col.DC_VOLTAGES].ravel()
        ranges = np.column_stack([lines[:, col.DC_QMINS].ravel(), lines[:, col.DC_QMAXS].ravel()]) / case.base_mva
        holds_voltage = voltages > 0
        self.set_points[ends[holds_voltage]] = voltages[holds_voltage]
        np.add.at(self.reactive_range, ends[holds_voltage], ranges[holds_voltage])
        compensated = case.rows_of(floats(list(case.held_voltages)))
        self.set_points[compensated] = list(case.held_voltages.values())
        self.reactive_range[compensated] = -np.inf, np.inf


def _require_one_slack_per_island(network: Network) -> None:
    """Raise an InputError if an island has several slack buses, which the DC model allows and the AC model does not."""
    slack_islands = network.islands[network.slacks]
    crowded = np.flatnonzero(np.bincount(slack_islands) > 1)
    if len(crowded):
        buses = network.slacks[slack_islands == crowded[0]]
        numbers = ", ".join(f"{number:.0f}" for number in network.case.bus[buses, col.BUS_I])
        raise InputError(
            f"In AC an island takes one slack, and one of {network.case.name} has several: buses {numbers}. "
            "Make all but one of them generators with a set power."
        )


def _slacks_without(network: Network, lost_unit: int | None, holding_buses: Indices, shares: Array) -> Indices:
    """Return the slack buses. One whose last generator is lost gives way to the largest sharer of its island's balance.

    `holding_buses` has the bus of each running generator that holds a voltage, and `shares` its share of the balance.

    `lost_unit` is the row of the generator that is out, or None if none is.
    """
    slacks = network.slacks.copy()
    if lost_unit is None:
        return slacks
    bus = network.generator_buses[lost_unit]
    is_on_island = network.islands[holding_buses] == network.islands[bus]
    if bus not in holding_buses and is_on_island.any():
        slacks[slacks == bus] = holding_buses[is_on_island][shares[is_on_island].argmax()]
    return slacks
