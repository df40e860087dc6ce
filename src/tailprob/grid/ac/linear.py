"""The power flow's linearisation about one solution."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tailprob.basics.arrays import Array, Complex, Indices, floats
from tailprob.grid.ac.state import NetworkState
from tailprob.grid.ac.watch import Terms

_LET_GO = 1e-7  # per unit: a bus this far from its set point has reached a reactive limit


class Linearisation:
    """The unknowns are the angles of all buses but the slacks, and the sizes of the voltages that are not held."""

    def __init__(self, state: NetworkState, voltages: Complex) -> None:
        self._state, self._voltages, circuit, size = state, voltages, state.circuit, len(voltages)
        is_live = circuit.network.is_live
        is_free = is_live & ~(np.abs(np.abs(voltages) - circuit.held) < _LET_GO)
        self._unknowns = np.flatnonzero(np.append(is_live & ~np.isin(np.arange(size), circuit.slacks), is_free))
        rows, columns, slopes = _power_slopes(
            Terms(np.arange(size), circuit.admittances, np.ones(size), np.zeros(size, bool)), voltages
        )
        places = np.full(2 * size, -1)
        places[self._unknowns] = np.arange(len(self._unknowns))
        rows, columns = places[np.append(rows, rows + size)], np.tile(places[columns], 2)
        is_kept = (rows >= 0) & (columns >= 0)
        entries = np.append(slopes.real, slopes.imag)[is_kept], (rows[is_kept], columns[is_kept])
        jacobian = sparse.csc_array(entries, (len(self._unknowns),) * 2)
        self._factors = splu(jacobian, "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=1, options={"SymmetricMode": True})

    def slopes(self, terms: Indices, directions: Complex) -> Array:
        """By x, of each term's part in its direction."""
        by_state = (sparse.diags_array(directions.conj()) @ self._by_state(terms)).real[:, self._unknowns]
        return self._by_x(self._factors.solve(by_state.T.toarray(), "T")) + directions.real[:, None] * self._direct(
            terms
        )

    def responses(self, x: Array) -> Complex:
        """Of all terms, to each row of changes."""
        model, outage, watch = self._state.model, self._state.unit_outage, self._state.model.watch
        powers = model.injector.powers(x, outage) - model.injector.powers(model.origin, outage)
        steps = self._factors.solve(np.hstack([powers.real, powers.imag])[:, self._unknowns].T)
        responses = np.asarray((self._by_state(np.arange(watch.count + watch.flows))[:, self._unknowns] @ steps).T)
        responses[:, watch.flows : watch.linear_from] += x @ watch.on_inputs.T
        return responses

    def weakest(self) -> Array:
        """The direction in x, up to its sign, that the voltages answer most. At a collapse it is the edge's normal."""
        left = np.ones(len(self._unknowns))
        for _ in range(4):
            left = self._factors.solve(self._factors.solve(left / np.linalg.norm(left)), "T")
        return floats(self._by_x(left[:, None] / np.linalg.norm(left))[0])

    def _by_x(self, adjoints: Array) -> Array:
        size = len(self._voltages)
        whole = np.zeros((adjoints.shape[1], 2 * size))
        whole[:, self._unknowns] = adjoints.T
        return self._state.model.injector.slopes(whole[:, :size] + 1j * whole[:, size:], self._state.unit_outage)

    def _direct(self, terms: Indices) -> Array:
        watch = self._state.model.watch
        slopes, is_power = (
            np.zeros((len(terms), watch.on_inputs.shape[1])),
            (terms >= watch.flows) & (terms < watch.linear_from),
        )
        slopes[is_power] = watch.on_inputs[terms[is_power] - watch.flows]
        return slopes

    def _by_state(self, terms: Indices) -> sparse.csr_array:
        """By all angles, and then by all sizes."""
        watch, size, angles = self._state.model.watch, len(self._voltages), len(self._state.model.watch.angle_ends)
        places = terms - watch.linear_from
        is_angle, is_voltage = (places >= 0) & (places < angles), (places >= angles) & (terms < watch.count)
        powers = np.flatnonzero(~is_angle & ~is_voltage)
        own = np.where(terms < watch.count, terms, terms - watch.count + watch.linear_from)[powers]
        rows, columns, slopes = _power_slopes(Terms._make(part[own] for part in self._state.terms), self._voltages)
        rows = np.concatenate([powers[rows], np.flatnonzero(is_angle).repeat(2), np.flatnonzero(is_voltage)])
        columns = np.concatenate(
            [columns, watch.angle_ends[places[is_angle]].ravel(), size + watch.buses[places[is_voltage] - angles]]
        )
        slopes = np.concatenate([slopes, np.tile(np.degrees([1, -1]), is_angle.sum()), np.ones(is_voltage.sum())])
        return sparse.csr_array((slopes, (rows, columns)), (len(terms), 2 * size))


def _power_slopes(terms: Terms, voltages: Complex) -> tuple[Indices, Indices, Complex]:
    """The entries of a sparse matrix, by all angles and then by all sizes. Those in one place add up."""
    currents, size, sizes = terms.currents, len(voltages), np.abs(voltages)
    rows, every = np.arange(len(terms.buses)).repeat(np.diff(currents.indptr)), np.arange(len(terms.buses))
    at = terms.scales * voltages[terms.buses] / np.where(terms.is_current, sizes[terms.buses], 1)
    parts, whole = at[rows] * (currents.data * voltages[currents.indices]).conj(), at * (currents @ voltages).conj()
    slopes = [-1j * parts, parts / sizes[currents.indices], 1j * whole, whole / sizes[terms.buses] * ~terms.is_current]
    columns = [currents.indices, size + currents.indices, terms.buses, size + terms.buses]
    return np.concatenate([rows, rows, every, every]), np.concatenate(columns), np.concatenate(slopes)
