"""The quantities that have limits in AC, and how they follow from the bus voltages.

The quantities are numbered in this order: branch flows, generation, angle differences, and voltage magnitudes.

A term is a complex value. Each quantity has one, with the same number. A flow is limited at both ends of its branch, so
it has a second term, and those come after all the others.

A side is one limit of a quantity. Its number is twice the quantity's, plus 1 for the lower limit. Values and limits of
lower sides have their signs turned, so that every margin is the limit less the value. A flow's upper side limits its
apparent power where active power leaves the first bus, and its lower side where active power enters it.

A `question` holds the network, its limits and the user's options. A `circuit` is the AC model of the network in one
state, intact or with one outage. x holds the changes in MW of the wind farms, and then of the Gaussian injections.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Complex, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.grid.ac.circuit import Circuit
from tailprob.grid.base import GridQuestion
from tailprob.grid.cases import columns as col
from tailprob.grid.descriptions import some_names
from tailprob.grid.scenario import Band

_UNITS_BY_MEASURE = {"mva": "MVA", "current": "MVA at 1 pu"}
_SIDE_SIGNS = (1.0, -1.0)


class PowerTerms(NamedTuple):
    """Terms of the form scale * V * conj(I), for a bus voltage V and a current I. Every field has a row for each.

    Attributes
    ----------
    buses : Indices
        The bus of V.
    currents : sparse array
        The matrix from all bus voltages to I.
    scales : Array
        The factor from per unit to the limit's units, with the term's sign.
    is_current : Mask
        Whether the term is also divided by |V|, which makes it a current.
    """

    buses: Indices
    currents: sparse.csr_array
    scales: Array
    is_current: Mask


class MonitoredQuantities:
    """The limited quantities of a question, on its intact `circuit` with this active `demand` in MW at each bus.

    Attributes
    ----------
    count : int
        The number of quantities.
    flow_count : int
        The number of flows, which is also the number of the first quantity of generation.
    first_angle : int
        The number of the first quantity that is no power: an angle, or else a voltage.
    kinds : array of str
        The kind of each quantity: "flow", "power", "slack", "angle" or "voltage".
    rows : Indices
        Each quantity's row in the case's table of branches or of buses.
    limits : Array
        The limit of each side, with the shape (2, sides): in the intact network, and after an outage.
    angle_ends : Indices
        The two buses of each angle difference.
    voltage_buses : Indices
        The buses that have a voltage band.
    generation_slopes : Array
        The slopes of generation by the changes x of the injections, at a fixed net power of its bus.
    flow_unit : str
        The unit of the flows.
    warnings : list of str
        Warnings of what has no limit, and so is not checked.
    """

    def __init__(self, question: GridQuestion, circuit: Circuit, demand: Array) -> None:
        network, _, farms, limited, _ = question.setting
        scenario = question.scenario
        measure = str(scenario.flow_measure or network.case.flow_measure).lower()
        checks.one_of("flow_measure", measure, _UNITS_BY_MEASURE)
        self.flow_unit = _UNITS_BY_MEASURE[measure]
        self.warnings: list[str] = []
        self._circuit = circuit
        self._measures_current = measure == "current"

        # `limited` lists the quantities that have limits. "power" and "slack" are both the generation at a bus.
        groups = [np.flatnonzero(np.isin(limited.kinds, kinds)) for kinds in (["flow"], ["power", "slack"], ["angle"])]
        flows, generation, angles = (limited[rows] for rows in groups)
        ordered = limited[np.concatenate(groups)]
        self.voltage_buses, band = self._voltage_band(scenario.voltage_limits)
        self.kinds = np.append(ordered.kinds, ["voltage"] * len(self.voltage_buses))
        self.rows = np.append(ordered.rows, self.voltage_buses)
        self.count = len(self.kinds)
        self.flow_count = len(flows.rows)
        self.first_angle = len(flows.rows) + len(generation.rows)

        factors = np.select(
            [ordered.kinds == "angle", ordered.kinds == "flow"], [question.angle_limit or 0, question.flow_limits], 1
        )
        # The columns are the upper and the lower limit when intact, and then the same after an outage.
        limits = np.vstack([ordered.limits * factors[:, None], np.tile(band, 2)]) * [1, -1, 1, -1]
        self.limits: Array = np.stack([limits[:, :2].ravel(), limits[:, 2:].ravel()])

        self._flow_branches = np.searchsorted(network.branches, flows.rows)
        self._end_currents = circuit.branches.currents(len(network.case.bus))
        self._end_shares = np.ones((self.flow_count, 2))
        if self._measures_current and network.case.end_shares is not None:
            self._end_shares = network.case.end_shares[flows.rows]
        self.angle_ends = network.ends[np.searchsorted(network.branches, angles.rows)]

        # Generation is its bus's net power, plus the demand there, less what a farm at that bus gives.
        self._generation_buses = generation.rows
        self._demand_at_generation = demand[generation.rows]
        shares_its_bus = floats(generation.rows[:, None] == farms.buses)
        self.generation_slopes = np.hstack([-shares_its_bus, generation.on_injections.toarray()])

        unrated = np.setdiff1d(network.branches, flows.rows)
        if self.flow_count and len(unrated):
            names = some_names([network.names.branch(row) for row in unrated[:9]])
            self.warnings.append(
                f"{len(unrated):,} of the branches have no rating, so their flows are not checked: {names}"
            )

    def power_terms(self, circuit: Circuit) -> PowerTerms:
        """Return the terms that are powers, in this state's `circuit`: first ends, generation, and second ends."""
        intact_branches = self._circuit.branches
        ends = intact_branches.ends[self._flow_branches]
        generation_count = len(self._generation_buses)
        currents = (
            self._end_currents[self._flow_branches],
            circuit.admittances[self._generation_buses],
            self._end_currents[len(intact_branches.ends) + self._flow_branches],
        )
        # A second end has its sign turned, so that both ends count power in the same direction.
        scales = np.concatenate([self._end_shares[:, 0], np.ones(generation_count), -self._end_shares[:, 1]])
        is_flow = np.repeat([True, False, True], [self.flow_count, generation_count, self.flow_count])
        return PowerTerms(
            buses=np.concatenate([ends[:, 0], self._generation_buses, ends[:, 1]]),
            currents=sparse.vstack(currents, format="csr"),
            scales=scales * circuit.network.case.base_mva,
            is_current=is_flow & self._measures_current,
        )

    def term_values(self, power_terms: PowerTerms, voltages: Complex, x: Array) -> Complex:
        """Return all terms for each row of bus `voltages` and of changes x, with the shape (points, terms).

        `power_terms` are those of the state that the voltages were solved in.
        """
        term_voltages = voltages[:, power_terms.buses]
        if self._measures_current:
            term_voltages = term_voltages / np.where(power_terms.is_current, np.abs(term_voltages), 1)
        powers = term_voltages * (power_terms.currents @ voltages.T).T.conj() * power_terms.scales
        powers[:, self.flow_count : self.first_angle] += self._demand_at_generation + x @ self.generation_slopes.T
        angles = np.degrees(np.angle(voltages[:, self.angle_ends[:, 0]] * voltages[:, self.angle_ends[:, 1]].conj()))
        magnitudes = np.abs(voltages[:, self.voltage_buses])
        return np.hstack([powers[:, : self.first_angle], angles, magnitudes, powers[:, self.first_angle :]])

    def side_values(self, term_values: Complex, quantities: Indices | None = None) -> Array:
        """Return the value that each side's limit is held against, with the shape (points, sides).

        If sorted `quantities` are given, `term_values` has only their terms, and the result only their sides.
        """
        flow_count = self.flow_count if quantities is None else int((quantities < self.flow_count).sum())
        count = term_values.shape[1] - flow_count
        values = term_values.real[:, :count, None] * _SIDE_SIGNS
        at_first_ends = _squared_flows_by_side(term_values[:, :flow_count])
        at_second_ends = _squared_flows_by_side(term_values[:, count:])
        values[:, :flow_count] = np.sqrt(np.maximum(at_first_ends, at_second_ends))
        return floats(values.reshape(len(term_values), 2 * count))

    def leading_terms(self, term_values: Complex, sides: Indices) -> tuple[Indices, Complex]:
        """Return the term that gives each of these sides its value at one point, and a unit complex direction for it.

        The side's value is the term's component along that direction. For a flow, the term is the more loaded end.

        `term_values` holds all the terms at that point, as one vector.
        """
        quantities = sides // 2
        signs = 1.0 - 2 * (sides % 2)
        is_flow = quantities < self.flow_count
        candidates = np.column_stack([quantities, np.where(is_flow, self.count + quantities, quantities)])
        active = np.maximum(term_values[candidates].real * signs[:, None], 1e-12) * signs[:, None]
        powers = active + 1j * term_values[candidates].imag
        larger = (np.arange(len(sides)), np.abs(powers).argmax(axis=1))
        return candidates[larger], np.where(is_flow, powers[larger] / np.abs(powers[larger]), signs)

    def _voltage_band(self, voltage_limits: Band) -> tuple[Indices, Array]:
        """Return the live buses that have a band by this option, and a row (upper, lower) in per unit for each.

        `voltage_limits` is False for no band, True for the case's VMIN and VMAX, or one (lower, upper) for all buses.
        Buses that are left without a band are named in `warnings`.
        """
        network = self._circuit.network
        case = network.case
        if voltage_limits is False:
            return np.zeros(0, np.intp), np.zeros((0, 2))
        if voltage_limits is True:
            band = case.bus[:, [col.VMAX, col.VMIN]] if case.bus.shape[1] > col.VMIN else np.zeros((len(case.bus), 2))
            band = np.where(band > 0, band, [np.inf, -np.inf])
        else:
            band = np.tile(_checked_band(voltage_limits), (len(case.bus), 1))
        has_band = np.isfinite(band).any(axis=1)
        numbers = case.bus[:, col.BUS_I].astype(int).astype(str)
        buses = np.flatnonzero(has_band & network.is_live)
        if not len(buses):
            raise InputError(f"{case.name} has no VMIN or VMAX. Give one band for all, such as (0.95, 1.05).")
        is_reversed = band[:, 0] < band[:, 1]
        if is_reversed.any():
            raise InputError(f"Bus {numbers[is_reversed.argmax()]} of {case.name} has a VMIN above its VMAX.")
        unchecked = numbers[network.is_live & ~has_band & (case.bus[:, col.BUS_I] <= case.last_bus)]
        if len(unchecked):
            self.warnings.append(
                f"{len(unchecked):,} buses have no voltage band, and are not checked: {some_names(unchecked.tolist())}"
            )
        return buses, floats(band[buses])


def _squared_flows_by_side(powers: Complex) -> Array:
    """Return the squared apparent powers with a last axis for the two sides. Active power counts only on its side."""
    return np.square(np.maximum(powers.real[..., None] * _SIDE_SIGNS, 0)) + np.square(powers.imag[..., None])


def _checked_band(band: object) -> list[float]:
    """Return [upper, lower] from the user's `band` (lower, upper), where one end may be None, or raise InputError."""
    if not isinstance(band, tuple | list) or len(band) != 2 or (band[0] is None and band[1] is None):
        raise InputError(f"voltage_limits is True, or a band in per unit such as (0.95, 1.05); not {band!r:.60}.")
    low = -np.inf if band[0] is None else checks.finite_number("voltage_limits", band[0])
    high = np.inf if band[1] is None else checks.finite_number("voltage_limits", band[1])
    # A band that lies above 2 or under 0.5 is surely not in per unit.
    if low >= min(high, 2) or high < 0.5:
        raise InputError(f"voltage_limits is a band in per unit, low end first, such as (0.95, 1.05); not {band!r}.")
    return [high, low]
