"""What the grid problems share whose limits are no half-spaces of Gaussians."""

from typing import Any

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.grid.base import Grid, gaussian_block
from tailprob.inputs.joint import Inputs
from tailprob.problems.problem import Problem
from tailprob.result import Result
from tailprob.sampling.run import Run


class SampledGrid(Grid, Problem):
    """x holds each farm's wind or MW, and then the MW at each Gaussian bus, with the farms at their means.

    As a limit state, g is the least of all margins, each as a share of its limit or of its spread.
    """

    is_noisy = True

    def _define(self) -> None:
        _, uncertainty, farms, _, outages = self.setting
        parts: dict[str, Any] = {} if farms.inputs is None else {"farms": farms.inputs}
        parts |= {"buses": gaussian_block(self.setting)} if len(uncertainty.buses) else {}
        warnings, parameters = self.warnings, self.parameters
        Problem.__init__(self, self._margin, Inputs(parts))
        self.warnings, self.parameters = warnings, parameters
        self.model.is_written_by_user = self.model.may_mix_points = False
        self.needs_own_method = outages is not None and outages.chances is not None
        own = [f"bus {bus}" for bus in self.random_buses[: len(uncertainty.buses)]]
        self.inputs.relabel([*(farms.inputs.labels if farms.inputs else ()), *own])

    def model_rows(self, u: Array) -> Array:
        """The scale is built into the problem, and is no argument of its model."""
        return self.inputs.to_x(u)

    def estimate_in(self, run: Run, effort: float) -> Result:
        raise NotImplementedError

    def least_margin(self, w: Array, changes: Array) -> Array:
        """From the changes in MW of the farms, and of the Gaussian injections."""
        raise NotImplementedError

    def _margin(self, **inputs: Array) -> Array:
        none = np.zeros((len(next(iter(inputs.values()))), 0))
        mw = inputs.get("buses", none).reshape(len(none), -1)
        w = self.setting.farms.changes_at(inputs.get("farms", none).reshape(len(none), -1))
        return self.least_margin(w, mw - self.base_mw[: mw.shape[1]])
