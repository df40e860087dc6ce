"""From a model's raw outputs to the margins of its failure modes, and to the system's margin g."""

import numpy as np

from tailprob.basics.arrays import Array, Mask, floats
from tailprob.errors import InputError
from tailprob.models.outputs import Layout
from tailprob.problems.counting.budget import HUGE
from tailprob.problems.problem import Problem
from tailprob.problems.systems.limit_states import Margins
from tailprob.problems.systems.system import System


class MarginReader:
    """Applies a problem's limit states to outputs. Failure is g <= `threshold`, and all margins are given less that.

    The first call that works fixes `output_layout`, and with it the `system`. In a history of so many `steps`, each
    mode has an element for each step, and the system is that of one step.
    """

    def __init__(self, problem: Problem, threshold: float = 0.0, steps: int = 0) -> None:
        self.problem, self.threshold, self._steps = problem, threshold, steps
        self.output_layout: Layout | None = None
        self.system: System | None = None
        self._limit_states: Margins | None = None

    def note_layout(self, layout: Layout | None) -> None:
        if self.output_layout is None and layout is not None:
            self.output_layout = layout
            if self.problem.limit_states is not None:
                self._limit_states = Margins(self.problem.limit_states, layout)

    def margins(self, setting: Problem, u: Array, outputs: Array) -> Array:
        """With the shape (points, elements), and NaN where a call gave no number. One column until any has worked."""
        layout = self.output_layout
        if layout is None or outputs.shape[1] != layout.width or not len(u):
            width = 1 if self.system is None else self.system.layout.width * (self._steps or 1)
            return np.full((len(u), width), np.nan)
        margins = outputs
        if self._limit_states is not None:
            margins, layout = self._limit_states(setting.model_rows(u), outputs)
        if self.system is None:
            self.system = System(self._of_one_step(layout), self.problem.gate, self.problem.only_mode)
        return floats(np.clip(margins, -HUGE, HUGE) - self.threshold)

    def modes(self, margins: Array) -> Array:
        """Each mode's margin. A call without a number is +inf if that counts as safe, and otherwise -inf."""
        modes = margins if self.system is None else self.system.modes(margins)
        if np.isnan(modes).any():
            modes = np.where(np.isnan(modes), np.inf if self.problem.on_error == "safe" else -np.inf, modes)
        return modes

    def value(self, margins: Array) -> Array:
        """The system's margin g."""
        if not len(margins):
            return np.zeros(0)
        modes = self.modes(margins)
        return modes[:, 0] if self.system is None else self.system.value(modes)

    def is_refused(self, g: Array) -> Mask:
        """Where the model gave no number, and the user has not said that this is a failure."""
        return np.isinf(g) & (self.problem.on_error != "failure")

    def _of_one_step(self, layout: Layout) -> Layout:
        if not self._steps:
            return layout
        for name, length in zip(layout.names, layout.lengths):
            if max(length, 1) != self._steps:
                raise InputError(
                    f"Without a parameter for the time, each mode is a history with a margin for each of the "
                    f"{self._steps:,} steps, the survived ones too. But {name!r} has {max(length, 1):,}."
                )
        return Layout(layout.names, (0,) * len(layout.names), layout.is_named)
