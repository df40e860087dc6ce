"""The network intact or after one outage, with its power flow at the mean of the injections."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Complex, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.grid.ac.circuit import Branches, Circuit
from tailprob.grid.ac.injector import Injector
from tailprob.grid.ac.solver import MOST_STEPS, PowerFlowSolver
from tailprob.grid.ac.watch import MonitoredQuantities, Terms
from tailprob.grid.base import GridQuestion
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.pairs import INTACT
from tailprob.grid.dc.screening import is_violated
from tailprob.grid.descriptions import some_names

DIVERGENCE = -1  # in place of a side
_MOST_FLOATS = 2**21  # in a batch of flows


class ACModel:
    """What all states share."""

    def __init__(self, question: GridQuestion) -> None:
        self.setting, self.scenario = question.setting, question.scenario
        network = self.setting.network
        for row in np.flatnonzero(~np.isfinite(network.case.bus[:, [col.QD, col.BS]]).all(axis=1))[:1]:
            raise InputError(f"Bus {network.case.bus[row, col.BUS_I]:.0f} has no number for QD or BS, which AC needs.")
        self.circuit = Circuit(network, Branches.of(network))
        self.injector = Injector(self.setting, loads_vary=self.scenario.random is not None)
        self.watch = MonitoredQuantities(question, self.circuit, self.injector.demand)
        self.origin = np.zeros((1, len(self.setting.farms) + len(self.setting.uncertainty.buses)))
        self.most_rows = max(_MOST_FLOATS // (4 * self.watch.count + len(network.case.bus)), 8)

    def x_of(self, w: Array, v: Array) -> Array:
        return np.hstack([w, (self.setting.uncertainty.factor @ v.T).T])


class Flows(NamedTuple):
    """A row for each point. Where a flow was not solved, the rest of its row is that of the base case."""

    voltages: Complex
    values: Complex
    margins: Array
    is_solved: Mask

    @property
    def fails(self) -> Mask:
        return np.asarray(is_violated(self.margins).any(axis=1) | ~self.is_solved)


class NetworkState:
    """`outage` may be INTACT. At the mean it has these `margins` and `violated` sides, which took `attempts` flows.

    Sides that are set aside have no `limits` and no `margins`, but keep their `own_margins`.
    """

    def __init__(self, model: ACModel, outage: int = INTACT, intact: "NetworkState | None" = None) -> None:
        self.model, self.outage, self.attempts = model, outage, 0
        self.lost_branches, self._lost_unit = self._lost()
        self.unit_outage = None if self._lost_unit is None else outage
        self.limits = self._limits()
        for start in self._starts() if intact is None else [intact.start]:
            self.start: Complex = start
            base, self.attempts = self.flows(model.origin), self.attempts + 1
            if base.is_solved[0]:
                break
        self.start, self.is_solved = base.voltages[0], bool(base.is_solved[0])
        self.violated: Indices = (
            np.flatnonzero(is_violated(base.margins[0])) if self.is_solved else np.array([DIVERGENCE])
        )
        sides = model.watch.sides(base.values).reshape(-1, 2)
        self.own_margins, self.signed_values = (
            base.margins[0],
            np.where(sides[:, 0] >= sides[:, 1], sides[:, 0], -sides[:, 1]),
        )
        if model.scenario.set_aside and self.is_solved:
            self.limits[self.violated] = np.inf

    @property
    def margins(self) -> Array:
        return np.where(np.isfinite(self.limits), self.own_margins, np.inf)

    @cached_property
    def circuit(self) -> Circuit:
        whole = self.model.circuit
        if self.outage == INTACT:
            return whole
        return Circuit(
            whole.network, whole.branches.among(~np.isin(whole.network.branches, self.lost_branches)), self._lost_unit
        )

    @cached_property
    def terms(self) -> Terms:
        return self.model.watch.terms(self.circuit)

    @cached_property
    def _solver(self) -> PowerFlowSolver:
        usual = self.model.injector.powers(self.model.origin, self.unit_outage)[0]
        return PowerFlowSolver(self.circuit, usual, has_reactive_limits=self.model.scenario.reactive_limits)

    def release(self) -> None:
        """Free what can be built again, since there may be thousands of states."""
        for name in ("circuit", "terms", "_solver"):
            self.__dict__.pop(name, None)

    def base_values(self) -> Complex:
        return np.asarray(self.model.watch.values(self.terms, self.start[None], self.model.origin)[0])

    def flows(self, x: Array) -> Flows:
        voltages, is_solved = self._solver(self.model.injector.powers(x, self.unit_outage), self.start)
        values = self.model.watch.values(self.terms, voltages, x * is_solved[:, None])
        return Flows(voltages, values, self.limits - self.model.watch.sides(values), is_solved)

    def carried(self, voltages: Complex, x: Array) -> Array:
        """The active power of its lost element at these points of the intact network, in any unit."""
        if self.unit_outage is not None:
            return self.model.injector.carried(x, self.unit_outage)
        whole = self.model.circuit
        branch = whole.branches.among(np.flatnonzero(np.isin(whole.network.branches, self.lost_branches))[:1])
        return floats(
            (voltages[:, branch.ends[0, 0]] * (branch.currents(voltages.shape[1]) @ voltages.T)[0].conj()).real
        )

    def held_outside(self) -> list[str]:
        """A warning, if generators hold a voltage outside its band."""
        watch = self.model.watch
        band = watch.limits[0].reshape(-1, 2)[watch.kinds == "voltage"]
        is_outside = is_violated(band - self.circuit.held[watch.buses, None] * [1, -1]).any(axis=1) & self._is_fixed()
        numbers = [f"{number:.0f}" for number in self.circuit.network.case.bus[watch.buses[is_outside], col.BUS_I]]
        text = (
            f"A voltage that is held is not checked, and these buses are held outside their band: {some_names(numbers)}"
        )
        return [text] * bool(numbers)

    def _lost(self) -> tuple[Indices, int | None]:
        """Rows of the branch table, and a row of the generators."""
        case, outages = self.model.setting.network.case, self.model.setting.outages
        if outages is None or self.outage == INTACT:
            return np.zeros(0, np.intp), None
        if self.outage >= len(outages):
            return np.array(case.wholes[outages.whole_names[self.outage - len(outages)]]), None
        element = int(outages.elements[self.outage])
        return (
            (np.array([element]), None)
            if element < len(case.branch)
            else (np.zeros(0, np.intp), element - len(case.branch))
        )

    def _is_fixed(self) -> Mask:
        """For each bus with a band."""
        buses, circuit = self.model.watch.buses, self.circuit
        may_let_go = self.model.scenario.reactive_limits & np.isfinite(circuit.reactive_range[buses]).any(axis=1)
        return np.asarray(~np.isnan(circuit.held[buses]) & ~may_let_go)

    def _limits(self) -> Array:
        watch, network = self.model.watch, self.model.setting.network
        is_off = np.isin(watch.kinds, ("flow", "angle")) & np.isin(watch.rows, self.lost_branches)
        if self._lost_unit is not None:
            is_off |= np.isin(watch.kinds, ("power", "slack")) & (
                watch.rows == network.generator_buses[self._lost_unit]
            )
        is_off[watch.kinds == "voltage"] = self._is_fixed()
        return floats(np.where(is_off.repeat(2), np.inf, watch.limits[int(self.outage != INTACT)]))

    def _starts(self) -> list[Complex]:
        """The case's own voltages, those of the DC model, and flat ones."""
        network, held = self.circuit.network, self.circuit.held
        bus, level = network.case.bus, np.where(np.isnan(held), 1, held)
        own = np.where(np.isnan(held) & (bus[:, col.VM] > 0), bus[:, col.VM], level) * np.exp(
            1j * np.radians(bus[:, col.VA])
        )
        return [level * np.exp(1j * network.state[: len(bus)]), own, level + 0j]


def states_of(model: ACModel) -> list[NetworkState]:
    """The intact one is the last, so that an outage's number, or INTACT, is its state's place."""
    intact, outages = NetworkState(model), model.setting.outages
    if not intact.is_solved:
        case, is_new = model.setting.network.case, len(model.setting.farms) or model.setting.uncertainty.new_mw
        limits = ", with its generators' reactive limits" * model.scenario.reactive_limits
        raise InputError(
            f"The base case of {case.name} has no AC solution{limits}: Newton's method failed in {MOST_STEPS} "
            f"steps from three starts. Check its dispatch and set points{', or try smaller injections' * bool(is_new)}."
        )
    states = []
    for outage in range(0 if outages is None else len(outages) + len(outages.whole_names)):
        states.append(NetworkState(model, outage, intact))
        states[-1].release()
    return [*states, intact]
