"""Turns a model's raw outputs into the margins of its failure modes, and those into the system's margin g.

A margin is a limit state's value, and is <= 0 at failure. A mode may have several elements, and fails where any does.
u is a point in standard normal space.

The problem's *gate* says which modes must fail for the system to fail. A *layout* holds the names and lengths of the
outputs or of the modes, and so says which columns belong to each.
"""

import numpy as np

from tailprob.basics.arrays import Array, Mask, floats
from tailprob.errors import InputError
from tailprob.models.outputs import Layout
from tailprob.problems.counting.budget import HUGE, is_refused, with_failed_calls_judged
from tailprob.problems.problem import Problem
from tailprob.problems.systems.limit_states import Margins
from tailprob.problems.systems.system import System


class MarginReader:
    """Applies a problem's limit states to outputs that the model has returned. It makes no calls itself.

    Parameters
    ----------
    problem : Problem
        The problem whose limit states and gate apply.
    threshold : float
        Failure is g <= threshold. All margins are given less this value.
    steps : int
        If not 0, each mode is a history with an element for each of this many steps, and `system` is that of one step.

    Attributes
    ----------
    output_layout : Layout or None
        The names of the outputs' columns, which the first call that works fixes.
    system : System or None
        The system of the modes, which is known once margins have been computed.
    """

    def __init__(self, problem: Problem, threshold: float = 0.0, steps: int = 0) -> None:
        self.problem = problem
        self.threshold = threshold
        self._steps = steps
        self.output_layout: Layout | None = None
        self.system: System | None = None
        self._limit_states: Margins | None = None

    def note_layout(self, layout: Layout | None) -> None:
        """Take note of the outputs' layout the first time that one is known, and compile the limit states for it."""
        if self.output_layout is None and layout is not None:
            self.output_layout = layout
            if self.problem.limit_states is not None:
                self._limit_states = Margins(self.problem.limit_states, layout)

    def margins(self, setting: Problem, u: Array, outputs: Array) -> Array:
        """Return the margins at the points u, with shape (points, elements), given the model's `outputs` there.

        `setting` is the problem at the parameter values of those calls. A margin is NaN where a call gave no number.
        Until any call has worked, there is one column. The first margins that are computed set `system`.
        """
        layout = self.output_layout
        if layout is None or outputs.shape[1] != layout.width or not len(u):
            width = 1 if self.system is None else self.system.layout.width * (self._steps or 1)
            return np.full((len(u), width), np.nan)
        margins = outputs
        if self._limit_states is not None:
            margins, layout = self._limit_states(setting.model_rows(u), outputs)
        if self.system is None:
            self.system = System(self._layout_of_one_step(layout), self.problem.gate, self.problem.only_mode)
        return floats(np.clip(margins, -HUGE, HUGE) - self.threshold)

    def modes(self, margins: Array) -> Array:
        """Return each mode's least margin, with shape (points, modes).

        A call without a number gives +inf if such calls count as safe, and otherwise -inf.
        """
        modes = margins if self.system is None else self.system.modes(margins)
        return with_failed_calls_judged(modes, self.problem.on_error)

    def value(self, margins: Array) -> Array:
        """Return the system's margin g, with shape (points,), given the margins of all elements."""
        if not len(margins):
            return np.zeros(0)
        modes = self.modes(margins)
        return modes[:, 0] if self.system is None else self.system.value(modes)

    def is_refused(self, g: Array) -> Mask:
        """Return where the model gave no number, unless the user has said that this is a failure."""
        return is_refused(g, self.problem.on_error)

    def _layout_of_one_step(self, layout: Layout) -> Layout:
        """Return the layout of one step's margins, and refuse a history of the wrong length.

        `layout` names the modes' whole histories, and in the result each mode is a scalar, which has the length 0.
        Without `steps`, the layout is returned as it is.
        """
        if not self._steps:
            return layout
        for name, length in zip(layout.names, layout.lengths):
            if max(length, 1) != self._steps:
                raise InputError(
                    f"Without a parameter for the time, each mode is a history with a margin for each of the "
                    f"{self._steps:,} steps, the survived ones too. But {name!r} has {max(length, 1):,}."
                )
        return Layout(layout.names, lengths=(0,) * len(layout.names), is_named=layout.is_named)
