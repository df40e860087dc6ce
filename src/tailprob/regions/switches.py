"""Discrete inputs, such as a load that is seldom on. No slope leads to their steps, but the steps are known."""

from typing import NamedTuple

import numpy as np

from tailprob.arrays import Array, Indices, Mask, floats
from tailprob.inputs.joint import Inputs
from tailprob.inputs.laws import just_under
from tailprob.sampling.run import Run

_JUST_ON = 0.05  # in standard deviations, past a step
_WELL_ON = 1.2  # of the way to a step, for a probe
_RARE = 1.5  # from here on, probes would pass a step too seldom by themselves
_MOST_TRIED = 16  # switches of one point


class Switches(NamedTuple):
    """Each first step away from an input's median: its column, and the u just past it."""

    columns: Indices
    steps: Array

    @classmethod
    def of(cls, inputs: Inputs) -> "Switches":
        columns, steps = [np.zeros(0, np.intp)], [np.zeros(0)]
        for block, own in inputs.marginal_blocks():
            if block.has_steps:
                median = block.to_x(np.zeros((1, block.dim)))
                for side, value in ((1, median), (-1, just_under(median))):
                    columns.append(np.arange(own.start, own.stop))
                    steps.append(block.to_z(value)[0] + side * _JUST_ON)
        is_there = np.isfinite(np.concatenate(steps))
        return cls(np.concatenate(columns)[is_there], floats(np.concatenate(steps)[is_there]))

    def turned_on(self, probes: Array, reach: float) -> Array:
        """Every other probe has one rare switch on, by turns."""
        rare, probes = np.flatnonzero((np.abs(self.steps) > _RARE) & (np.abs(self.steps) < reach)), probes.copy()
        if len(rare):
            rows = np.arange(0, len(probes), 2)
            chosen = np.resize(rare, len(rows))
            probes[rows, self.columns[chosen]] = self.steps[chosen] * _WELL_ON
        return probes

    def settled(self, run: Run, failing: Array) -> tuple[Array, Mask]:
        """The point with each switch off or just on, where it then still fails; and those that must stay on."""
        is_held = np.zeros(len(failing), bool)
        is_on = failing[self.columns] / self.steps > 1 - _JUST_ON / np.abs(self.steps)
        for column, step in zip(self.columns[is_on][:_MOST_TRIED].tolist(), self.steps[is_on].tolist()):
            for value in (0.0, step):
                trial = np.where(np.arange(len(failing)) == column, value, failing)
                if run.explore(trial[None])[0] <= 0:
                    failing, is_held[column] = trial, value != 0
                    break
        return failing, is_held
