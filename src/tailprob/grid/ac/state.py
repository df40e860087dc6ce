"""A state of the network, which is intact or has one outage, with its AC power flow.

x holds the changes in MW of the wind farms, and then of the Gaussian injections, so the mean is x = 0. A side is one
limit, upper or lower, of one monitored quantity. Its margin is the room that is left to that limit, and is negative at
a violation. A flow that has no solution is a violation too, called divergence.

A `question` holds the network, its random injections, limits and outages, and the user's options. The `model` is the
`ACModel` that is built from it. If the user sets violations aside, a side that is already violated at the mean gets no
limit. A term is a complex value, such as the power at one end of a branch, that a monitored quantity depends on.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Complex, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.grid.ac.circuit import Branches, Circuit
from tailprob.grid.ac.injector import Injector
from tailprob.grid.ac.monitored import MonitoredQuantities, PowerTerms
from tailprob.grid.ac.solver import MOST_STEPS, PowerFlowSolver
from tailprob.grid.base import GridQuestion
from tailprob.grid.cases import columns as col
from tailprob.grid.dc.pairs import INTACT
from tailprob.grid.dc.screening import is_violated
from tailprob.grid.descriptions import some_names

# This takes the place of a side's number for a divergence.
DIVERGENCE = -1
# A batch of flows holds about this many numbers, which bounds its memory.
_MOST_FLOATS = 2**21


class ACModel:
    """What all states of one grid share.

    Attributes
    ----------
    setting, scenario
        The network with its injections and outages, and the user's options.
    circuit : Circuit
        The intact network.
    injector : Injector
        The map from x to the bus powers.
    monitored : MonitoredQuantities
        The quantities that have limits.
    origin : Array
        The point x = 0, as one row.
    most_rows : int
        The most flows that should be solved in one batch.
    """

    def __init__(self, question: GridQuestion) -> None:
        self.setting = question.setting
        self.scenario = question.scenario
        network = self.setting.network
        lacks_data = ~np.isfinite(network.case.bus[:, [col.QD, col.BS]]).all(axis=1)
        if lacks_data.any():
            number = network.case.bus[lacks_data.argmax(), col.BUS_I]
            raise InputError(f"Bus {number:.0f} has no number for QD or BS, which AC needs.")
        self.circuit = Circuit(network, Branches.of(network))
        # `scenario.random` is the user's choice of existing injections that vary, or None.
        self.injector = Injector(self.setting, loads_vary=self.scenario.random is not None)
        self.monitored = MonitoredQuantities(question, self.circuit, self.injector.demand)
        self.origin = np.zeros((1, len(self.setting.farms) + len(self.setting.uncertainty.buses)))
        self.most_rows = max(_MOST_FLOATS // (4 * self.monitored.count + len(network.case.bus)), 8)

    def x_of(self, w: Array, v: Array) -> Array:
        """Return rows of x from the farms' changes w in MW, and the standard normals v of the Gaussian injections."""
        return np.hstack([w, (self.setting.uncertainty.factor @ v.T).T])


class Flows(NamedTuple):
    """Power flows, with a row for each point. A row that was not solved holds the values of the flow at the mean.

    Attributes
    ----------
    voltages : Complex
        The bus voltages, in per unit.
    values : Complex
        The complex terms of the monitored quantities.
    margins : Array
        The margin of each side, in its quantity's units. It is infinite for a side without a limit.
    is_solved : Mask
        Whether Newton's method found a solution.
    """

    voltages: Complex
    values: Complex
    margins: Array
    is_solved: Mask

    @property
    def fails(self) -> Mask:
        """Whether each flow violates a limit or has no solution."""
        return np.asarray(is_violated(self.margins).any(axis=1) | ~self.is_solved)


class NetworkState:
    """The network under one outage, solved at the mean of the injections.

    Parameters
    ----------
    model : ACModel
        What all states share.
    outage : int
        The outage's number, or INTACT.
    intact : NetworkState, optional
        The intact state, from whose voltages the first flow starts. Without it, up to three starts are tried.

    Attributes
    ----------
    lost_branches : Indices
        The rows of the branches that are out.
    unit_outage : int or None
        The outage's number if it loses a generator, and otherwise None.
    attempts : int
        The number of flows that solving the mean took.
    is_solved : bool
        Whether the mean has a solution.
    start : Complex
        The bus voltages at the mean, from which every other flow starts.
    limits : Array
        The limit of each side. It is infinite for a side that does not apply in this state, or is set aside.
    violated : Indices
        The sides that are violated at the mean, or DIVERGENCE alone.
    base_margins : Array
        The margin of each side at the mean, even of those that are set aside.
    signed_values : Array
        The value of each quantity at the mean. A flow is negative if its active power enters the first bus.
    """

    def __init__(self, model: ACModel, outage: int = INTACT, intact: "NetworkState | None" = None) -> None:
        self.model = model
        self.outage = outage
        self.lost_branches, self._lost_unit = self._lost_elements()
        self.unit_outage = None if self._lost_unit is None else outage
        self.limits = self._applicable_limits()
        self.attempts = 0
        starts = self._starting_voltages() if intact is None else [intact.start]
        for start in starts:
            self.start: Complex = start
            base = self.flows(model.origin)
            self.attempts += 1
            if base.is_solved[0]:
                break
        self.start = base.voltages[0]
        self.is_solved = bool(base.is_solved[0])
        self.base_margins = base.margins[0]
        self.violated: Indices = (
            np.flatnonzero(is_violated(self.base_margins)) if self.is_solved else np.array([DIVERGENCE])
        )
        upper, lower = model.monitored.side_values(base.values).reshape(-1, 2).T
        self.signed_values = np.where(upper >= lower, upper, -lower)
        if model.scenario.set_aside and self.is_solved:
            self.limits[self.violated] = np.inf

    @property
    def margins(self) -> Array:
        """The margin of each side at the mean, which is infinite for those that are set aside."""
        return np.where(np.isfinite(self.limits), self.base_margins, np.inf)

    @cached_property
    def circuit(self) -> Circuit:
        """The network without the lost elements."""
        intact = self.model.circuit
        if self.outage == INTACT:
            return intact
        branches = intact.branches.among(~np.isin(intact.network.branches, self.lost_branches))
        return Circuit(intact.network, branches, self._lost_unit)

    @cached_property
    def power_terms(self) -> PowerTerms:
        """The monitored flows and generation, as functions of this state's voltages."""
        return self.model.monitored.power_terms(self.circuit)

    @cached_property
    def _solver(self) -> PowerFlowSolver:
        """The solver for this state's circuit."""
        usual_powers = self.model.injector.powers(self.model.origin, self.unit_outage)[0]
        return PowerFlowSolver(self.circuit, usual_powers, has_reactive_limits=self.model.scenario.reactive_limits)

    def release(self) -> None:
        """Free what can be built again, since there may be thousands of states."""
        for name in ("circuit", "power_terms", "_solver"):
            self.__dict__.pop(name, None)

    def base_values(self) -> Complex:
        """Return the complex terms of the monitored quantities at the mean."""
        return np.asarray(self.model.monitored.term_values(self.power_terms, self.start[None], self.model.origin)[0])

    def base_side_values(self) -> Array:
        """Return the value that each side's limit is held against, at the mean."""
        return floats(self.model.monitored.side_values(self.base_values()[None])[0])

    def flows(self, x: Array) -> Flows:
        """Solve the power flow at each row of x. No run is charged for it here."""
        monitored = self.model.monitored
        voltages, is_solved = self._solver(self.model.injector.powers(x, self.unit_outage), self.start)
        values = monitored.term_values(self.power_terms, voltages, x * is_solved[:, None])
        return Flows(voltages, values, self.limits - monitored.side_values(values), is_solved)

    def carried(self, voltages: Complex, x: Array) -> Array:
        """Return the active power that the lost element carries in the intact network, at these solved points.

        It is in MW for a generator and in per unit for a branch. Of several lost branches, the first is taken.

        `voltages` are the intact network's bus voltages, with a row for each row of x. The result has an entry for
        each.
        """
        if self.unit_outage is not None:
            return self.model.injector.lost_output(x, self.unit_outage)
        intact = self.model.circuit
        branch = intact.branches.among(np.flatnonzero(np.isin(intact.network.branches, self.lost_branches))[:1])
        first_end_currents = (branch.currents(voltages.shape[1]) @ voltages.T)[0]
        return floats((voltages[:, branch.ends[0, 0]] * first_end_currents.conj()).real)

    def set_point_warnings(self) -> list[str]:
        """Return a warning if some voltages are held outside their bands, and otherwise an empty list."""
        monitored = self.model.monitored
        buses = monitored.voltage_buses
        band = monitored.limits[0].reshape(-1, 2)[monitored.kinds == "voltage"]
        margins = band - self.circuit.set_points[buses, None] * [1, -1]
        is_outside = is_violated(margins).any(axis=1) & self._is_always_held()
        if not is_outside.any():
            return []
        names = some_names([f"{number:.0f}" for number in self.circuit.network.case.bus[buses[is_outside], col.BUS_I]])
        return [f"A voltage that is held is not checked, and these buses are held outside their band: {names}"]

    def _lost_elements(self) -> tuple[Indices, int | None]:
        """Return the rows of the branches that are out, and the row of the generator that is out or None."""
        case = self.model.setting.network.case
        outages = self.model.setting.outages
        no_branches = np.zeros(0, np.intp)
        if outages is None or self.outage == INTACT:
            return no_branches, None
        # Outages of several branches at once are numbered after those of single elements.
        if self.outage >= len(outages):
            return np.array(case.wholes[outages.whole_names[self.outage - len(outages)]]), None
        element = int(outages.elements[self.outage])
        # The elements are numbered with the branches first, and the generators after them.
        if element < len(case.branch):
            return np.array([element]), None
        return no_branches, element - len(case.branch)

    def _is_always_held(self) -> Mask:
        """Return for each bus with a voltage band whether it has a set point that no reactive limit can release."""
        buses = self.model.monitored.voltage_buses
        has_reactive_limit = np.isfinite(self.circuit.reactive_range[buses]).any(axis=1)
        may_be_released = self.model.scenario.reactive_limits & has_reactive_limit
        return np.asarray(~np.isnan(self.circuit.set_points[buses]) & ~may_be_released)

    def _applicable_limits(self) -> Array:
        """Return each side's limit in this state. Lost elements and voltages that are always held have none."""
        monitored = self.model.monitored
        is_exempt = np.isin(monitored.kinds, ("flow", "angle")) & np.isin(monitored.rows, self.lost_branches)
        if self._lost_unit is not None:
            bus = self.model.setting.network.generator_buses[self._lost_unit]
            is_exempt |= np.isin(monitored.kinds, ("power", "slack")) & (monitored.rows == bus)
        is_exempt[monitored.kinds == "voltage"] = self._is_always_held()
        return floats(np.where(is_exempt.repeat(2), np.inf, monitored.limits[int(self.outage != INTACT)]))

    def _starting_voltages(self) -> list[Complex]:
        """Return three starts for Newton's method: the DC model's angles, the case's voltages, and a flat start."""
        network = self.circuit.network
        bus = network.case.bus
        is_free = np.isnan(self.circuit.set_points)
        flat = np.where(is_free, 1, self.circuit.set_points)
        from_dc = flat * np.exp(1j * network.state[: len(bus)])
        case_magnitudes = np.where(is_free & (bus[:, col.VM] > 0), bus[:, col.VM], flat)
        from_case = case_magnitudes * np.exp(1j * np.radians(bus[:, col.VA]))
        return [from_dc, from_case, flat + 0j]


def states_of(model: ACModel) -> list[NetworkState]:
    """Return the state for each outage and, last, the intact one, so that an outage's number or INTACT is its index.

    Raise an InputError if the intact network has no solution at the mean.
    """
    setting = model.setting
    intact = NetworkState(model)
    if not intact.is_solved:
        limits = ", with its generators' reactive limits" if model.scenario.reactive_limits else ""
        adds_injections = len(setting.farms) or setting.uncertainty.new_mw
        advice = ", or try smaller injections" if adds_injections else ""
        raise InputError(
            f"The base case of {setting.network.case.name} has no AC solution{limits}: Newton's method failed in "
            f"{MOST_STEPS} steps from three starts. Check its dispatch and set points{advice}."
        )
    outage_count = 0 if setting.outages is None else len(setting.outages) + len(setting.outages.whole_names)
    states = []
    for outage in range(outage_count):
        state = NetworkState(model, outage, intact)
        state.release()
        states.append(state)
    return [*states, intact]
