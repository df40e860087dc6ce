"""Newton's power flow in batches, by lightsim2grid. It is given arrays, so that no converter stands in between."""

from typing import Any

import numpy as np

from tailprob.basics.arrays import Complex, Indices, Mask
from tailprob.basics.extras import require
from tailprob.grid.ac.circuit import Circuit

MOST_STEPS, _TOLERANCE = 30, 1e-9  # of Newton's method; per unit
_NO_LIMIT = 1e9


class PowerFlowSolver:
    """Each island is a grid of its own, at 1 MVA and 1 kV. It solves nothing unless it solves the `usual` powers."""

    def __init__(self, circuit: Circuit, usual: Complex, *, has_reactive_limits: bool) -> None:
        network, self._reactive = circuit.network, circuit.reactive
        self._islands = [np.flatnonzero(network.islands == network.islands[slack]) for slack in circuit.slacks]
        self._sweeps = [
            _sweep(circuit, buses, usual[buses], has_reactive_limits) if len(buses) > 1 else None
            for buses in self._islands
        ]

    def __call__(self, powers: Complex, start: Complex) -> tuple[Complex, Mask]:
        """The voltages for each row of powers, and whether they were found. Where not, they are those of the start."""
        voltages, is_solved = np.tile(start, (len(powers), 1)), np.ones(len(powers), bool)
        for buses, sweep in zip(self._islands, self._sweeps):
            if sweep is None or not len(powers):
                continue
            sweep.clear()  # it would insist on the last number of rows
            sweep.modify_load_p(np.ascontiguousarray(-powers[:, buses].real))
            sweep.modify_load_q(np.ascontiguousarray(-powers[:, buses].imag - self._reactive[buses]))
            sweep.compute(np.ascontiguousarray(start[buses]), MOST_STEPS, _TOLERANCE)
            is_solved &= np.asarray(sweep.converged_mask(), bool)
            voltages[:, buses] = sweep.get_voltages()
        voltages[~is_solved] = start
        return voltages, is_solved


def _sweep(circuit: Circuit, buses: Indices, usual: Complex, has_reactive_limits: bool) -> Any:
    library = require("lightsim2grid.lightsim2grid_cpp", "ac", "The AC power flow")
    branches = circuit.branches.among(np.isin(circuit.branches.ends[:, 0], buses))
    ends, every = np.searchsorted(buses, branches.ends).astype(np.int32), np.arange(len(buses), dtype=np.int32)
    shunts, holders = circuit.shunts[buses], every[~np.isnan(circuit.held[buses])]
    np.add.at(shunts, ends, branches.shunts)
    grid, none, count = library.LSGrid(), np.zeros(len(holders)), len(ends)
    grid.set_sn_mva(1.0)
    grid.init_bus(len(buses), 1, np.ones(len(buses)), 0, count)
    series = branches.impedances.real.copy(), branches.impedances.imag.copy(), 1j * branches.charging
    grid.init_trafo(
        *series, branches.ratios, branches.degrees, [True] * count, ends[:, 0].copy(), ends[:, 1].copy(), True
    )
    grid.init_shunt(shunts.real.copy(), -shunts.imag, every)
    grid.init_loads(-usual.real, -usual.imag - circuit.reactive[buses], every)
    least, most = np.clip(circuit.reactive_range[buses[holders]].T.copy(), -_NO_LIMIT, _NO_LIMIT)
    grid.init_generators_full(none, circuit.held[buses[holders]], none, [True] * len(holders), least, most, holders)
    grid.add_gen_slackbus(int(np.isin(buses[holders], circuit.slacks).argmax()), 1.0)
    if has_reactive_limits:
        grid.clear_outer_loops()
        grid.add_outer_loop(library.ReactiveLimits(max_reactive_power_mismatch=1e-7, mismatch_base_mva=1.0))
    sweep = library.InjectionSweepCPP(grid)
    sweep.change_algorithm("NROuter_KLU" if has_reactive_limits else "NRSing_KLU")
    return sweep
