"""The linearisation of the AC power flow about one solution.

x holds the changes in MW of the wind farms, and then of the Gaussian injections. A term is one complex value that a
limit depends on, as `MonitoredQuantities` numbers them. With J the Jacobian of the bus powers by the unknown angles and
voltage magnitudes,

    d term / dx = (d term / d unknowns) J^-1 (d powers / dx) + (the term's direct slope by x)

A `state` is the network, intact or with one outage, with its circuit and its monitored quantities. A voltage is held if
a generator or another device keeps its magnitude at a set point.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tailprob.basics.arrays import Array, Complex, Indices, floats
from tailprob.grid.ac.monitored import PowerTerms
from tailprob.grid.ac.state import NetworkState

# A bus whose voltage is this far from its set point, in per unit, has reached a reactive limit and holds it no longer.
_SET_POINT_TOLERANCE = 1e-7
# The weakest direction is found by this many inverse iterations. Near a collapse they converge fast.
_INVERSE_ITERATIONS = 4


class Linearisation:
    """The power flow of one network state, linearised about these bus `voltages`.

    The unknowns are the angles of all live buses but the slacks, and the magnitudes of the voltages that are not held.
    Their equations are those buses' active and reactive powers.
    """

    def __init__(self, state: NetworkState, voltages: Complex) -> None:
        self._state = state
        self._voltages = voltages
        circuit = state.circuit
        bus_count = len(voltages)
        buses = np.arange(bus_count)
        is_live = circuit.network.is_live
        is_held = np.abs(np.abs(voltages) - circuit.set_points) < _SET_POINT_TOLERANCE
        # These are places in the list of all angles followed by all magnitudes.
        self._unknowns = np.flatnonzero(np.append(is_live & ~np.isin(buses, circuit.slacks), is_live & ~is_held))
        count = len(self._unknowns)

        bus_powers = PowerTerms(
            buses=buses, currents=circuit.admittances, scales=np.ones(bus_count), is_current=np.zeros(bus_count, bool)
        )
        bus_rows, variables, slopes = _power_slopes(bus_powers, voltages)
        unknown_numbers = np.full(2 * bus_count, -1)
        unknown_numbers[self._unknowns] = np.arange(count)
        # Each complex slope gives one entry for the active power, and one for the reactive.
        rows = unknown_numbers[np.append(bus_rows, bus_rows + bus_count)]
        columns = np.tile(unknown_numbers[variables], 2)
        entries = np.append(slopes.real, slopes.imag)
        is_kept = (rows >= 0) & (columns >= 0)
        jacobian = sparse.csc_array((entries[is_kept], (rows[is_kept], columns[is_kept])), (count, count))
        self._factors = splu(jacobian, "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=1, options={"SymmetricMode": True})

    def slopes(self, terms: Indices, directions: Complex) -> Array:
        """Return the gradient by x of each term's component along its unit complex direction, as rows.

        `terms` has the terms' numbers, and `directions` an entry for each. The result has a column for each entry of x.
        """
        by_unknowns = (sparse.diags_array(directions.conj()) @ self._slopes_by_voltages(terms)).real[:, self._unknowns]
        adjoints = self._factors.solve(by_unknowns.T.toarray(), "T")
        return self._slopes_by_x(adjoints) + directions.real[:, None] * self._direct_slopes(terms)

    def responses(self, x: Array) -> Complex:
        """Return the linear change of every term for each row of x, with the shape (points, terms)."""
        model = self._state.model
        monitored = model.monitored
        outage = self._state.unit_outage
        power_changes = model.injector.powers(x, outage) - model.injector.powers(model.origin, outage)
        unknown_changes = self._factors.solve(np.hstack([power_changes.real, power_changes.imag])[:, self._unknowns].T)
        by_unknowns = self._slopes_by_voltages(np.arange(monitored.count + monitored.flow_count))[:, self._unknowns]
        responses = np.asarray((by_unknowns @ unknown_changes).T)
        responses[:, monitored.flow_count : monitored.first_angle] += x @ monitored.generation_slopes.T
        return responses

    def weakest_direction(self) -> Array:
        """Return the direction in x, up to its sign, to which the voltages respond most.

        It comes from the Jacobian's smallest singular vector. At a voltage collapse, it is the normal of the boundary
        of the injections that have a solution.
        """
        left = np.ones(len(self._unknowns))
        for _ in range(_INVERSE_ITERATIONS):
            left = self._factors.solve(self._factors.solve(left / np.linalg.norm(left)), "T")
        return floats(self._slopes_by_x(left[:, None] / np.linalg.norm(left))[0])

    def _slopes_by_x(self, adjoints: Array) -> Array:
        """Return a row of slopes by x for each column of `adjoints`, which holds slopes by the equations' powers."""
        bus_count = len(self._voltages)
        by_power = np.zeros((adjoints.shape[1], 2 * bus_count))
        by_power[:, self._unknowns] = adjoints.T
        by_complex_power = by_power[:, :bus_count] + 1j * by_power[:, bus_count:]
        return self._state.model.injector.slopes(by_complex_power, self._state.unit_outage)

    def _direct_slopes(self, terms: Indices) -> Array:
        """Return the terms' slopes by x at fixed voltages, as rows. Only generation has any."""
        monitored = self._state.model.monitored
        slopes = np.zeros((len(terms), monitored.generation_slopes.shape[1]))
        is_generation = (terms >= monitored.flow_count) & (terms < monitored.first_angle)
        slopes[is_generation] = monitored.generation_slopes[terms[is_generation] - monitored.flow_count]
        return slopes

    def _slopes_by_voltages(self, terms: Indices) -> sparse.csr_array:
        """Return the terms' slopes by all bus angles and then all magnitudes, with the shape (terms, 2 * buses)."""
        monitored = self._state.model.monitored
        bus_count = len(self._voltages)
        angle_count = len(monitored.angle_ends)
        past_powers = terms - monitored.first_angle
        is_angle = (past_powers >= 0) & (past_powers < angle_count)
        is_voltage = (past_powers >= angle_count) & (terms < monitored.count)

        powers = np.flatnonzero(~is_angle & ~is_voltage)
        # Among the power terms, the flows' second ends follow generation directly.
        power_numbers = np.where(terms < monitored.count, terms, terms - monitored.count + monitored.first_angle)
        power_terms = PowerTerms._make(field[power_numbers[powers]] for field in self._state.power_terms)
        power_rows, power_columns, power_slopes = _power_slopes(power_terms, self._voltages)

        angle_columns = monitored.angle_ends[past_powers[is_angle]].ravel()
        angle_slopes = np.tile(np.degrees([1, -1]), is_angle.sum())
        voltage_columns = bus_count + monitored.voltage_buses[past_powers[is_voltage] - angle_count]

        rows = np.concatenate([powers[power_rows], np.flatnonzero(is_angle).repeat(2), np.flatnonzero(is_voltage)])
        columns = np.concatenate([power_columns, angle_columns, voltage_columns])
        slopes = np.concatenate([power_slopes, angle_slopes, np.ones(is_voltage.sum())])
        return sparse.csr_array((slopes, (rows, columns)), (len(terms), 2 * bus_count))


def _power_slopes(terms: PowerTerms, voltages: Complex) -> tuple[Indices, Indices, Complex]:
    """Return the rows, the columns and the entries of the terms' slopes by all bus angles and then all magnitudes.

    A term is V conj(I). It has entries through the current I, for each bus that this depends on, and through the
    voltage V of its bus. Entries in one place add up.
    """
    currents = terms.currents
    bus_count = len(voltages)
    magnitudes = np.abs(voltages)
    term_rows = np.arange(len(terms.buses))
    entry_rows = term_rows.repeat(np.diff(currents.indptr))
    scaled_voltages = terms.scales * voltages[terms.buses] / np.where(terms.is_current, magnitudes[terms.buses], 1)
    contributions = scaled_voltages[entry_rows] * (currents.data * voltages[currents.indices]).conj()
    values = scaled_voltages * (currents @ voltages).conj()

    rows = [entry_rows, entry_rows, term_rows, term_rows]
    columns = [currents.indices, bus_count + currents.indices, terms.buses, bus_count + terms.buses]
    slopes = [
        -1j * contributions,
        contributions / magnitudes[currents.indices],
        1j * values,
        values / magnitudes[terms.buses] * ~terms.is_current,
    ]
    return np.concatenate(rows), np.concatenate(columns), np.concatenate(slopes)
