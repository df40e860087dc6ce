"""g(u) as methods see it: in standard space, counted, and held to the budget."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask, Rng, floats
from tailprob.errors import InputError
from tailprob.models.base import Model
from tailprob.models.calling.evaluator import Evaluation, Evaluator
from tailprob.models.outputs import Layout
from tailprob.problems.counting import differences
from tailprob.problems.counting.budget import Budget, filled
from tailprob.problems.counting.call_log import CallLog
from tailprob.problems.counting.recent import Recent
from tailprob.problems.problem import Problem
from tailprob.problems.systems.gates import ANY
from tailprob.problems.systems.limit_states import Margins
from tailprob.problems.systems.system import System

_OUTPUTS_PER_BATCH = 2**21
_FIRST_BATCH = 2560  # rows, while the number of outputs is unknown


class Assessment(NamedTuple):
    """`modes` has each mode's margin in its own units, and no column if the model gives one unnamed number."""

    g: Array
    modes: Array


class CountedModel(Budget):
    def __init__(self, problem: Problem, max_calls: int, rng: Rng, evaluator: Evaluator) -> None:
        super().__init__(problem, max_calls, evaluator)
        self.dim, self.rng = problem.dim, rng
        self.threshold = 0.0  # methods see g - threshold
        self.has_gradient = problem.gradient_model is not None
        self.system: System | None = None  # known once a call has worked
        self.call_log = CallLog()  # what later runs of the same question may learn from
        self._outputs: Layout | None = None
        self._margins: Margins | None = None
        self._recent = Recent()
        self._noise: float | None = None

    @property
    def gradient_cost(self) -> int:
        return 1 if self.has_gradient else self.dim

    @property
    def most_rows(self) -> int:
        """The rows of a batch whose outputs fit in memory with ease."""
        if self.system is None or self._outputs is None:
            return _FIRST_BATCH
        return _OUTPUTS_PER_BATCH // max(self._outputs.width, self.system.layout.width)

    def g(self, u: Array, weightless: Mask | None = None) -> Array:
        """A failed call raises, or is -inf as a failure or +inf as safe. `weightless` rows never raise."""
        return self.assess(u, weightless).g

    def assess(self, u: Array, weightless: Mask | None = None) -> Assessment:
        """`g`, with the modes."""
        if self.problem.on_error != "raise":
            return self.judge(self._modes(u, None))
        return self.judge(self._modes(u, np.ones(len(u), bool) if weightless is None else ~weightless))

    def probe(self, u: Array) -> Array:
        """g at points that a search chose and that may have no weight at all. A failed call is NaN."""
        modes = self._modes(u, None)
        return np.where(self._lacks_a_mode(modes), np.nan, self.judge(modes).g)

    def explore(self, u: Array) -> Array:
        """Like `g`, but with on_error="raise" a failed call counts as a failure for now.

        The proposal then covers it, and the estimate itself raises if the place has any weight.
        """
        return self.judge(self._modes(u, None)).g

    def is_refused(self, g: Array) -> Mask:
        """Where the model gave no number, and the user has not said that this is a failure."""
        return np.isinf(g) & (self.problem.on_error != "failure")

    def judge(self, modes: Array) -> Assessment:
        if math.isnan(modes.min(initial=0)):
            modes = np.where(np.isnan(modes), np.inf if self.problem.on_error == "safe" else -np.inf, modes)
        if self.system is None:
            return Assessment(modes[:, 0], modes[:, :0])
        return Assessment(self.system.value(modes) - self.threshold, modes if self.system.has_modes else modes[:, :0])

    def margins(self, u: Array, strict: Mask | None = None) -> Array:
        """Every element of every mode, with NaN where a call gave none. One column of NaN before any has worked."""
        if not len(u):
            return np.empty((0, self.system.layout.width if self.system else 1))
        return self._paid(self.problem.model, u, None, strict, self._margins_of)

    def outputs(self, setting: Problem, u: Array, strict: Mask | None = None) -> Evaluation:
        """The model's raw outputs at these points, with the parameters and the inputs of `setting`."""
        evaluations: list[Evaluation] = []

        def read(u: Array, x: Array, calls: Evaluation) -> tuple[Array, Mask]:
            evaluations.append(calls)
            return self._margins_of(u, x, calls)

        with self.at(setting):
            self._paid(setting.model, u, None, strict, read)
        return evaluations[0]

    @contextlib.contextmanager
    def at(self, setting: Problem) -> Iterator[None]:
        """Within this block, the model is called with the parameters and the inputs of `setting`."""
        problem, self.problem = self.problem, setting
        try:
            yield
        finally:
            self.problem = problem

    @contextlib.contextmanager
    def only(self, mode: str) -> Iterator[None]:
        """Within this block, g is one mode's margin."""
        whole, noise = self.system, self._noise
        assert whole is not None
        self.system, self._noise = System(whole.layout, ANY, mode), None
        try:
            yield
        finally:
            self.system, self._noise = whole, noise

    def gradient_where_finite(self, u: Array, values: Array) -> Array:
        """Like `gradient`, but a point without a value costs no call."""
        gradients = np.full(u.shape, np.nan)
        if (is_finite := np.isfinite(values)).any():
            gradients[is_finite] = self.gradient(u[is_finite], values[is_finite])
        return gradients

    def gradient(self, u: Array, values: Array) -> Array:
        """The gradient in u at points where g is `values`. It is NaN where it could not be had."""
        if self.problem.gradient_model is None or not self.has_gradient:
            step = differences.gradient_step(self.noise(u[0]))
            self.require(u.size)
            gradients = differences.forward_differences(self.probe, u, values, step)
            gradients[~np.isfinite(gradients).all(axis=1)] = np.nan
            return gradients
        if self._is_plain:
            return self.evaluate_gradient(self.problem.gradient_model, u)
        margins, jacobians = self.linearise(u)
        if self.system is None:
            return np.full(u.shape, np.nan)
        columns, scales = self.system.deciding(margins)
        return floats(jacobians[np.arange(len(u)), columns] / scales[:, None])

    def linearise(self, u: Array) -> tuple[Array, Array]:
        """The margins, and their gradients with the shape (points, margins, dim)."""
        if (model := self.problem.gradient_model) is None or not self.has_gradient:
            margins, step = self.margins(u), differences.gradient_step(self.noise(u[0]))
            return margins, differences.forward_differences(self.margins, u, margins, step)
        outputs = self._outputs_at(u)
        if self._outputs is None:
            return np.full((len(u), 1), np.nan), np.full((len(u), 1, self.dim), np.nan)
        slopes = self.evaluate_gradient(model, u).reshape(len(u), self._outputs.width, self.dim)
        if (margins_of := self._margins) is None:
            return outputs, slopes

        def linear(row: int) -> Callable[[Array], Array]:
            return lambda near: margins_of(
                self.problem.model_rows(near), outputs[row] + (near - u[row]) @ slopes[row].T
            )[0]

        margins, step = margins_of(self.problem.model_rows(u), outputs)[0], differences.gradient_step(0.0)
        parts = [differences.forward_differences(linear(i), u[[i]], margins[[i]], step) for i in range(len(u))]
        return margins, np.concatenate(parts)

    def noise(self, near: Array) -> float:
        if self._noise is None:
            self._noise = differences.noise_level(self.probe, near, self.rng.standard_normal(self.dim))
        return self._noise

    def evaluate(self, model: Model, u: Array, extra: Array) -> Array:
        """Another of the problem's models at u, with `extra` columns, such as a time, after the inputs."""
        return self._paid(model, u, extra, None, lambda u, x, result: filled(result, getattr(model, "width", 1)))

    def evaluate_gradient(self, model: Model, u: Array, extra: Array | None = None) -> Array:
        """A row for each output of each point."""
        inputs, outputs = self.problem.inputs, (extra is None and self._outputs) or Layout.unnamed(1)

        def arranged(u: Array, x: Array, result: Evaluation) -> tuple[Array, Mask]:
            if result.layout is not None:
                result.values = _arranged(result.values, result.layout, outputs)
            values = filled(result, outputs.width * inputs.size)[0]
            lacks = np.isnan(values.reshape(len(u), outputs.width, inputs.size).sum(axis=2))
            return values, np.asarray(lacks.all(axis=1))

        if not len(u) or not outputs.width:
            self.charge(len(u), "gradient_calls")
            return np.empty((0, self.dim))
        gradients = self._paid(model, u, extra, None, arranged).reshape(-1, inputs.size)
        return inputs.pull_back(u if outputs.width == 1 else u.repeat(outputs.width, axis=0), gradients)

    @property
    def _is_plain(self) -> bool:
        return self._margins is None and (self.system is None or self.system.is_plain)

    def _modes(self, u: Array, strict: Mask | None) -> Array:
        self.require(len(u))
        parts, start = list[Array](), 0
        while start < len(u) or not parts:
            rows = slice(start, start := start + self.most_rows)
            margins = self.margins(u[rows], None if strict is None else strict[rows])
            parts.append(margins if self.system is None else self.system.modes(margins))
        width = parts[-1].shape[1]
        return parts[0] if len(parts) == 1 else np.vstack([np.broadcast_to(p, (len(p), width)) for p in parts])

    def _margins_of(self, u: Array, x: Array, result: Evaluation) -> tuple[Array, Mask]:
        """The margins, and the rows that lack one that the system needs."""
        if result.layout is None:
            return filled(result, 1)
        problem, margins, layout = self.problem, result.values, result.layout
        if self._outputs is None:
            self._margins = None if problem.limit_states is None else Margins(problem.limit_states, layout)
            self._outputs = layout
        if self._margins is not None:
            margins, layout = self._margins(x, margins)
        self.system = self.system or System(layout, problem.gate, problem.only_mode)
        if layout != self.system.layout:
            raise InputError(f"A limit state changed between calls: {layout.difference(self.system.layout)}.")
        if self.has_gradient and not self._is_plain:
            self._recent.add(u, result.values)
        if not math.isnan(margins.min()):
            return margins, np.zeros(len(u), bool)
        return margins, self._lacks_a_mode(self.system.modes(margins))

    def _lacks_a_mode(self, modes: Array) -> Mask:
        return np.asarray(np.isnan(modes if self.system is None else modes[:, self.system.is_used]).any(axis=1))

    def _outputs_at(self, u: Array) -> Array:
        if self._outputs is not None and (missing := self._recent.find(u, self._outputs.width)[1]).any():
            self.margins(u[missing])
        elif self._outputs is None:
            self.margins(u)
        return self._recent.find(u, self._outputs.width if self._outputs else 0)[0]

    def _undefined_limit_state(self, margins: Array) -> str:
        assert self.system is not None
        return f"the limit state {self.system.layout.labels[int(np.isnan(margins).argmax())]!r} is NaN"


def _arranged(gradients: Array, layout: Layout, outputs: Layout) -> Array:
    """A gradient's rows in the order of the model's outputs. An array without names is in that order already."""
    if not layout.is_named and layout.width == outputs.width:
        return gradients
    if difference := layout.difference(outputs):
        raise InputError(f"The gradient does not fit the model's outputs: {difference}. It needs a row for each.")
    return layout.arrange(gradients, outputs)
