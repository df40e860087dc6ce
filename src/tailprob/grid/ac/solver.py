"""Newton's AC power flow in batches, by the library lightsim2grid.

The library is given plain arrays, so that no converter of case files stands in between. All quantities are per unit.
"""

from typing import Any

import numpy as np

from tailprob.basics.arrays import Complex, Indices, Mask
from tailprob.basics.extras import require
from tailprob.grid.ac.circuit import Circuit

# A flow that has not converged after this many steps of Newton's method counts as having no solution.
MOST_STEPS = 30
# A flow has converged when its largest mismatch of power is under this.
_TOLERANCE = 1e-9
# The library takes this in place of an infinite reactive limit.
_NO_LIMIT = 1e9


class PowerFlowSolver:
    """Solves one circuit for many sets of bus powers. Each island is a separate grid, at 1 MVA and 1 kV.

    Parameters
    ----------
    circuit : Circuit
        The network.
    usual_powers : Complex
        The power at each bus in the base case. The library solves nothing unless it can solve these.
    has_reactive_limits : bool
        Whether a generator at its reactive limit stops holding its voltage.
    """

    def __init__(self, circuit: Circuit, usual_powers: Complex, *, has_reactive_limits: bool) -> None:
        islands = circuit.network.islands
        self._fixed_reactive = circuit.fixed_reactive
        self._island_buses = [np.flatnonzero(islands == islands[slack]) for slack in circuit.slacks]
        self._island_solvers = [
            _island_solver(circuit, buses, usual_powers[buses], has_reactive_limits) if len(buses) > 1 else None
            for buses in self._island_buses
        ]

    def __call__(self, powers: Complex, start: Complex) -> tuple[Complex, Mask]:
        """Return the bus voltages for each row of injected `powers`, and whether each row was solved.

        The powers leave out the circuit's fixed reactive power. A row that is not solved keeps the `start` voltages.

        `powers` and the voltages have the shape (points, buses). `start` has the voltage at each bus from which
        Newton's method begins.
        """
        voltages = np.tile(start, (len(powers), 1))
        is_solved = np.ones(len(powers), bool)
        for buses, solver in zip(self._island_buses, self._island_solvers):
            if solver is None or not len(powers):
                continue
            # Without this, the library would insist on the number of rows of the last batch.
            solver.clear()
            solver.modify_load_p(np.ascontiguousarray(-powers[:, buses].real))
            solver.modify_load_q(np.ascontiguousarray(-powers[:, buses].imag - self._fixed_reactive[buses]))
            solver.compute(np.ascontiguousarray(start[buses]), MOST_STEPS, _TOLERANCE)
            is_solved &= np.asarray(solver.converged_mask(), bool)
            voltages[:, buses] = solver.get_voltages()
        voltages[~is_solved] = start
        return voltages, is_solved


def _island_solver(circuit: Circuit, buses: Indices, usual_powers: Complex, has_reactive_limits: bool) -> Any:
    """Return the library's batch solver for the island with these buses.

    Every branch is entered as a transformer, and every injection as a negative load. The generators give no active
    power, and only hold voltages.

    `usual_powers` has an entry for each of the `buses`. It and `has_reactive_limits` are as in `PowerFlowSolver`.
    """
    library = require("lightsim2grid.lightsim2grid_cpp", "ac", "The AC power flow")
    branches = circuit.branches.among(np.isin(circuit.branches.ends[:, 0], buses))
    # Within the island, the buses are numbered from 0.
    local_buses = np.arange(len(buses), dtype=np.int32)
    ends = np.searchsorted(buses, branches.ends).astype(np.int32)
    shunts = circuit.shunts[buses]
    np.add.at(shunts, ends, branches.shunts)

    grid = library.LSGrid()
    grid.set_sn_mva(1.0)
    grid.init_bus(len(buses), 1, np.ones(len(buses)), 0, len(ends))
    taps_at_first_end = [True] * len(ends)
    grid.init_trafo(
        branches.impedances.real.copy(),
        branches.impedances.imag.copy(),
        1j * branches.charging,
        branches.ratios,
        branches.degrees,
        taps_at_first_end,
        ends[:, 0].copy(),
        ends[:, 1].copy(),
        True,
    )
    grid.init_shunt(shunts.real.copy(), -shunts.imag, local_buses)
    grid.init_loads(-usual_powers.real, -usual_powers.imag - circuit.fixed_reactive[buses], local_buses)

    holders = local_buses[~np.isnan(circuit.set_points[buses])]
    set_points = circuit.set_points[buses[holders]]
    least_reactive, most_reactive = np.clip(circuit.reactive_range[buses[holders]].T.copy(), -_NO_LIMIT, _NO_LIMIT)
    no_power = np.zeros(len(holders))
    all_regulate = [True] * len(holders)
    grid.init_generators_full(no_power, set_points, no_power, all_regulate, least_reactive, most_reactive, holders)
    grid.add_gen_slackbus(int(np.isin(buses[holders], circuit.slacks).argmax()), 1.0)
    if has_reactive_limits:
        grid.clear_outer_loops()
        grid.add_outer_loop(library.ReactiveLimits(max_reactive_power_mismatch=1e-7, mismatch_base_mva=1.0))
    solver = library.InjectionSweepCPP(grid)
    solver.change_algorithm("NROuter_KLU" if has_reactive_limits else "NRSing_KLU")
    return solver
