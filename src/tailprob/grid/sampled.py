"""The base class of the grid problems whose failure event is not a union of half-spaces of Gaussians.

Those are the problems in AC, and those with "farms", which are injections with any distribution. Each has a sampler of
its own. It is also an ordinary `Problem` with a limit state g, so that general methods can run on it.
"""

from typing import Any

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.grid.base import Grid, gaussian_block
from tailprob.grid.contingencies.outages import has_rates
from tailprob.inputs.joint import Inputs
from tailprob.problems.problem import Problem
from tailprob.result import Result
from tailprob.sampling.run import Run


class SampledGrid(Grid, Problem):
    """A grid problem whose limit state g is the least of its constraints' margins.

    A margin is the room that is left to a limit, as a share of that limit or of the quantity's standard deviation. The
    inputs x are each farm's wind speed or MW. After them comes the net MW at each Gaussian bus, in which any farm at
    that bus counts at its mean.

    The base class `Grid` gives `setting` (the network, its injections and its outages), `random_buses`, and `base_mw`,
    their mean injections. `Problem` gives `inputs`, and `model`, which wraps the limit state.
    """

    is_noisy = True

    def _define(self) -> None:
        """Set up the inputs and the limit state. `Grid._describe` must have run, and `warnings` must be set."""
        _, uncertainty, farms, _, outages = self.setting
        input_groups: dict[str, Any] = {}
        if farms.inputs is not None:
            input_groups["farms"] = farms.inputs
        if len(uncertainty.buses):
            input_groups["buses"] = gaussian_block(self.setting)

        # The constructor of Problem resets these two.
        warnings = self.warnings
        parameters = self.parameters
        Problem.__init__(self, self._margin, Inputs(input_groups))
        self.warnings = warnings
        self.parameters = parameters

        # The limit state is the library's own, so a run need not check it for a user's mistakes.
        self.model.is_written_by_user = False
        self.model.may_mix_points = False
        # If outages have chances, g alone does not describe the event, so no general method can estimate it.
        self.needs_own_method = has_rates(outages)
        farm_labels = farms.inputs.labels if farms.inputs else ()
        bus_labels = [f"bus {bus}" for bus in self.random_buses[: len(uncertainty.buses)]]
        self.inputs.relabel([*farm_labels, *bus_labels])

    def model_rows(self, u: Array) -> Array:
        """Return the model's arguments at the points `u` of standard normal space, with a row for each point.

        The parameter "scale" is built into the problem, so it is not among them.
        """
        return self.inputs.to_x(u)

    def estimate_in(self, run: Run, effort: float) -> Result:
        """Estimate the probability with the problem's own sampler. `effort` multiplies its least number of samples.

        `WindProblem` and `ACProblem` implement this. `run` is the estimate in progress, with its random generator and
        its budget.
        """
        raise NotImplementedError

    def least_margin(self, w: Array, changes: Array) -> Array:
        """Return g for each of n points, with shape (n,).

        `w` holds the farms' changes from their means, with shape (n, farms). `changes` holds those of the Gaussian
        injections, with shape (n, buses). Both are in MW. `WindProblem` and `ACProblem` implement this.
        """
        raise NotImplementedError

    def _margin(self, **inputs: Array) -> Array:
        """Return g at the values of the input groups "farms" and "buses". Either group may be absent.

        Each has a row for each point: the farms' wind speeds or MW, and the net MW at the Gaussian buses. The result
        has an entry for each point.
        """
        count = len(next(iter(inputs.values())))
        no_columns = np.zeros((count, 0))
        bus_mw = inputs.get("buses", no_columns).reshape(count, -1)
        farm_changes = self.setting.farms.changes_at(inputs.get("farms", no_columns).reshape(count, -1))
        return self.least_margin(farm_changes, bus_mw - self.base_mw[: bus_mw.shape[1]])
