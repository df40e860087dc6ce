"""The quantities that have limits in AC.

Each is a complex term, and a flow is two, one at each end. A side is twice a quantity's number, plus 1 for its lower
limit. A flow's upper side limits its size where active power leaves the first bus, and its lower side where it enters.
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

_UNITS = {"mva": "MVA", "current": "MVA at 1 pu"}


class Terms(NamedTuple):
    """The power at these `buses` with these `currents`, times the `scales`, and perhaps over the bus's voltage."""

    buses: Indices
    currents: sparse.csr_array
    scales: Array
    is_current: Mask


class MonitoredQuantities:
    """Flows come first, then generation, angles and voltages. The flows' second ends are the last terms.

    `limits` has each side's, now and after an outage. A lower one has its sign turned, as `sides` has.
    """

    def __init__(self, question: GridQuestion, circuit: Circuit, demand: Array) -> None:
        (network, _, farms, limited, _), scenario = question.setting, question.scenario
        measure = str(scenario.flow_measure or network.case.flow_measure).lower()
        checks.one_of("flow_measure", measure, _UNITS)
        self.flow_unit, self.warnings, self._circuit = _UNITS[measure], list[str](), circuit
        groups = [np.flatnonzero(np.isin(limited.kinds, kinds)) for kinds in (["flow"], ["power", "slack"], ["angle"])]
        flows, powers, angles = (limited[rows] for rows in groups)
        self.own = own = limited[np.concatenate(groups)]
        self.buses, band = self._band(scenario.voltage_limits)
        self.kinds, self.rows = np.append(own.kinds, ["voltage"] * len(self.buses)), np.append(own.rows, self.buses)
        scales = np.select(
            [own.kinds == "angle", own.kinds == "flow"], [question.angle_limit or 0, question.flow_limits], 1
        )
        limits = np.vstack([own.limits * scales[:, None], np.tile(band, 2)]) * [1, -1, 1, -1]
        self.limits: Array = np.stack([limits[:, :2].ravel(), limits[:, 2:].ravel()])
        self.flows, self.count, self.linear_from = len(flows.rows), len(self.kinds), len(flows.rows) + len(powers.rows)
        self._places, self._is_current = np.searchsorted(network.branches, flows.rows), measure == "current"
        shares = network.case.end_shares
        self._end_shares = shares[flows.rows] if shares is not None and self._is_current else np.ones((self.flows, 2))
        self._at_ends, self._powers = circuit.branches.currents(len(network.case.bus)), powers.rows
        self.angle_ends = network.ends[np.searchsorted(network.branches, angles.rows)]
        is_beside = floats(powers.rows[:, None] == farms.buses)
        self.on_inputs, self._demand = np.hstack([-is_beside, powers.on_injections.toarray()]), demand[powers.rows]
        if self.flows and len(unrated := np.setdiff1d(network.branches, flows.rows)):
            names = some_names([network.names.branch(row) for row in unrated[:9]])
            self.warnings.append(
                f"{len(unrated):,} of the branches have no rating, so their flows are not checked: {names}"
            )

    def terms(self, circuit: Circuit) -> Terms:
        """Those that are powers: of the first ends, of generation, and of the second ends."""
        ends, counts = self._circuit.branches.ends[self._places], [self.flows, len(self._powers), self.flows]
        rows = (
            self._at_ends[self._places],
            circuit.admittances[self._powers],
            self._at_ends[len(self._circuit.branches.ends) + self._places],
        )
        scales = np.concatenate([self._end_shares[:, 0], np.ones(len(self._powers)), -self._end_shares[:, 1]])
        is_current = np.repeat([True, False, True], counts) & self._is_current
        return Terms(
            np.concatenate([ends[:, 0], self._powers, ends[:, 1]]),
            sparse.vstack(rows, format="csr"),
            scales * circuit.network.case.base_mva,
            is_current,
        )

    def values(self, terms: Terms, voltages: Complex, x: Array) -> Complex:
        at = voltages[:, terms.buses]
        powers = (
            (at / np.where(terms.is_current, np.abs(at), 1) if self._is_current else at)
            * (terms.currents @ voltages.T).T.conj()
            * terms.scales
        )
        powers[:, self.flows : self.linear_from] += self._demand + x @ self.on_inputs.T
        angles = np.degrees(np.angle(voltages[:, self.angle_ends[:, 0]] * voltages[:, self.angle_ends[:, 1]].conj()))
        return np.hstack(
            [powers[:, : self.linear_from], angles, np.abs(voltages[:, self.buses]), powers[:, self.linear_from :]]
        )

    def sides(self, values: Complex, quantities: Indices | None = None) -> Array:
        """What each side's limit is held against. With sorted `quantities`, the values are of their terms alone."""
        flows = self.flows if quantities is None else int((quantities < self.flows).sum())
        count = values.shape[1] - flows
        sides = values.real[:, :count, None] * [1.0, -1.0]
        first, second = (
            np.square(np.maximum(own.real[..., None] * [1.0, -1.0], 0)) + np.square(own.imag[..., None])
            for own in (values[:, :flows], values[:, count:])
        )
        sides[:, :flows] = np.sqrt(np.maximum(first, second))
        return floats(sides.reshape(len(values), 2 * count))

    def leading(self, values: Complex, sides: Indices) -> tuple[Indices, Complex]:
        """At one point: the term that gives each of these sides its value, and the direction in which it does."""
        quantities, signs = sides // 2, 1.0 - 2 * (sides % 2)
        is_flow = quantities < self.flows
        terms = np.column_stack([quantities, np.where(is_flow, self.count + quantities, quantities)])
        own = np.maximum(values[terms].real * signs[:, None], 1e-12) * signs[:, None] + 1j * values[terms].imag
        rows = np.arange(len(sides)), np.abs(own).argmax(axis=1)
        return terms[rows], np.where(is_flow, own[rows] / np.abs(own[rows]), signs)

    def _band(self, given: Band) -> tuple[Indices, Array]:
        """The buses that have one, with its upper and its lower end."""
        network, case = self._circuit.network, self._circuit.network.case
        if given is False:
            return np.zeros(0, np.intp), np.zeros((0, 2))
        if given is True:
            band = case.bus[:, [col.VMAX, col.VMIN]] if case.bus.shape[1] > col.VMIN else np.zeros((len(case.bus), 2))
            band = np.where(band > 0, band, [np.inf, -np.inf])
        else:
            band = np.tile(_checked(given), (len(case.bus), 1))
        has_band, numbers = np.isfinite(band).any(axis=1), case.bus[:, col.BUS_I].astype(int).astype(str)
        if not (has_band & network.is_live).any():
            raise InputError(f"{case.name} has no VMIN or VMAX. Give one band for all, such as (0.95, 1.05).")
        for row in np.flatnonzero(band[:, 0] < band[:, 1])[:1]:
            raise InputError(f"Bus {numbers[row]} of {case.name} has a VMIN above its VMAX.")
        if len(lacking := numbers[network.is_live & ~has_band & (case.bus[:, col.BUS_I] <= case.last_bus)]):
            self.warnings.append(
                f"{len(lacking):,} buses have no voltage band, and are not checked: {some_names(lacking.tolist())}"
            )
        return (buses := np.flatnonzero(has_band & network.is_live)), floats(band[buses])


def _checked(band: object) -> list[float]:
    if not isinstance(band, tuple | list) or len(band) != 2 or band[0] is band[1] is None:
        raise InputError(f"voltage_limits is True, or a band in per unit such as (0.95, 1.05); not {band!r:.60}.")
    low, high = (
        own if end is None else checks.finite_number("voltage_limits", end) for end, own in zip(band, (-np.inf, np.inf))
    )
    if not low < min(high, 2) or high < 0.5:
        raise InputError(f"voltage_limits is a band in per unit, low end first, such as (0.95, 1.05); not {band!r}.")
    return [high, low]
