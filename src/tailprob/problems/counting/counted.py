"""The limit state g(u) as methods see it: in standard normal space, counted, and held to the budget.

Points u have shape (n, dim). The model's outputs give *margins*, which are <= 0 at failure: one for each element of
each failure mode. A mode's margin is the least of its elements, and g is the margin of the system of all modes.
A *failed call* is one that crashed or returned NaN.

A *run* is one estimate, and a *question* is a request of the user's, such as a sweep, that may need many runs. x holds
the inputs in their own units, followed by the parameters. A *layout* names the columns of outputs or of margins.
`strict` marks the points at which a failed call raises a ModelError, and None marks none. A point is *weightless* if
its value cannot change the estimate.
"""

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
from tailprob.problems.counting.budget import Budget, filled, is_refused, with_failed_calls_judged
from tailprob.problems.counting.call_log import CallLog
from tailprob.problems.counting.recent import RecentOutputs
from tailprob.problems.problem import Problem
from tailprob.problems.systems.gates import ANY
from tailprob.problems.systems.limit_states import Margins
from tailprob.problems.systems.system import System

# A batch holds at most this many outputs, which trades memory against the number of batches.
_OUTPUTS_PER_BATCH = 2**21
# A batch has at most this many points while the number of outputs is unknown.
_FIRST_BATCH = 2560


class Assessment(NamedTuple):
    """The margins at n points.

    Attributes
    ----------
    g : ndarray of shape (n,)
        The system's margin, less the threshold.
    modes : ndarray of shape (n, modes)
        Each mode's margin in its own units. There is no column if the model gives one unnamed number.
    """

    g: Array
    modes: Array


class CountedModel(Budget):
    """A problem's limit state and its gradient as functions of u, whose calls count against a budget.

    The budget is `max_calls`. The `evaluator` makes the calls of the `problem`'s model, or reads them from a store.

    The base class `Budget` gives `problem`, `evaluator`, the counts `calls` and `gradient_calls`, and `remaining`. Its
    `require` raises BudgetExhausted if too few calls are left, and its `_call_and_charge` makes and counts every call.

    Attributes
    ----------
    dim : int
        The dimension of u.
    rng : numpy.random.Generator
        The source of all the run's randomness.
    threshold : float
        Methods see the system's margin less this value.
    has_gradient : bool
        Whether the problem's own gradient is used. Otherwise gradients are finite differences.
    system : System or None
        The system of the modes, which is known once a call has worked.
    call_log : CallLog
        The calls that later runs of the same question may learn from.
    """

    def __init__(self, problem: Problem, max_calls: int, rng: Rng, evaluator: Evaluator) -> None:
        super().__init__(problem, max_calls, evaluator)
        self.dim = problem.dim
        self.rng = rng
        self.threshold = 0.0
        self.has_gradient = problem.gradient_model is not None
        self.system: System | None = None
        self.call_log = CallLog()
        self._output_layout: Layout | None = None
        self._compiled_limit_states: Margins | None = None
        self._recent_outputs = RecentOutputs()
        self._noise_level: float | None = None

    @property
    def gradient_cost(self) -> int:
        """The number of calls that the gradient at one point costs."""
        return 1 if self.has_gradient else self.dim

    @property
    def most_rows(self) -> int:
        """The number of points in a batch whose outputs fit in memory with ease."""
        if self.system is None or self._output_layout is None:
            return _FIRST_BATCH
        return _OUTPUTS_PER_BATCH // max(self._output_layout.width, self.system.layout.width)

    def g(self, u: Array, weightless: Mask | None = None) -> Array:
        """Return g at the points u, with shape (n,).

        As the problem's `on_error` says, a failed call raises a ModelError, or is -inf as a failure, or +inf as safe.
        Points that are marked `weightless` never raise.
        """
        return self.assess(u, weightless).g

    def assess(self, u: Array, weightless: Mask | None = None) -> Assessment:
        """Return g and each mode's margin at the points u. Failed calls and `weightless` points are as for `g`."""
        if self.problem.on_error != "raise":
            strict = None
        elif weightless is None:
            strict = np.ones(len(u), bool)
        else:
            strict = ~weightless
        return self.judge(self._mode_margins(u, strict))

    def probe(self, u: Array) -> Array:
        """Return g at points that a search chose, and that may have no weight at all. A failed call gives NaN."""
        modes = self._mode_margins(u, strict=None)
        return np.where(self._lacks_a_mode(modes), np.nan, self.judge(modes).g)

    def explore(self, u: Array) -> Array:
        """Return g at points that shape a proposal. With on_error="raise", a failed call counts as a failure here.

        The proposal then covers that place, and the estimate itself raises if the place has any weight.
        """
        return self.judge(self._mode_margins(u, strict=None)).g

    def is_refused(self, g: Array) -> Mask:
        """Return where the model gave no number, unless the user has said that this is a failure.

        g holds margins as the method `g` returns them, in which a failed call is infinite. The mask has the same shape.
        """
        return is_refused(g, self.problem.on_error)

    def judge(self, modes: Array) -> Assessment:
        """Combine the modes' margins, of shape (n, modes), into g. NaN becomes +inf if it is safe, and else -inf.

        The assessment holds g and the modes' margins, with NaN replaced in both. A failed call is safe if the problem's
        `on_error` says so. No call is made.
        """
        modes = with_failed_calls_judged(modes, self.problem.on_error)
        no_modes = modes[:, :0]
        if self.system is None:
            return Assessment(modes[:, 0], no_modes)
        return Assessment(self.system.value(modes) - self.threshold, modes if self.system.has_modes else no_modes)

    def margins(self, u: Array, strict: Mask | None = None) -> Array:
        """Return every element of every mode at the points u, with shape (n, elements).

        A failed call raises a ModelError at the points marked `strict`, and gives NaN at others. Until a call has
        worked, there is one column.
        """
        if not len(u):
            return np.empty((0, self.system.layout.width if self.system else 1))
        return self._call_and_charge(self.problem.model, u, extra=None, strict=strict, read=self._read_margins)

    def outputs(self, setting: Problem, u: Array, strict: Mask | None = None) -> Evaluation:
        """Return the model's raw outputs at the points u, with the parameters and the inputs of `setting`.

        A failed call raises a ModelError at the points marked `strict`.

        The evaluation has the outputs as its `values`, with a row for each point, and their `layout`.
        """
        evaluations: list[Evaluation] = []

        def read_and_keep(u: Array, x: Array, calls: Evaluation) -> tuple[Array, Mask]:
            evaluations.append(calls)
            return self._read_margins(u, x, calls)

        with self.at(setting):
            self._call_and_charge(setting.model, u, extra=None, strict=strict, read=read_and_keep)
        return evaluations[0]

    @contextlib.contextmanager
    def at(self, setting: Problem) -> Iterator[None]:
        """Call the model with the parameters and the inputs of `setting` within this block."""
        original = self.problem
        self.problem = setting
        try:
            yield
        finally:
            self.problem = original

    @contextlib.contextmanager
    def only(self, mode: str) -> Iterator[None]:
        """Make g the margin of the one mode with this name within this block."""
        whole_system = self.system
        whole_noise_level = self._noise_level
        assert whole_system is not None
        self.system = System(whole_system.layout, gate=ANY, only=mode)
        self._noise_level = None
        try:
            yield
        finally:
            self.system = whole_system
            self._noise_level = whole_noise_level

    def gradient_where_finite(self, u: Array, values: Array) -> Array:
        """Return the gradient of g where its `values` are finite. Other points cost no call, and give NaN."""
        gradients = np.full(u.shape, np.nan)
        is_finite = np.isfinite(values)
        if is_finite.any():
            gradients[is_finite] = self.gradient(u[is_finite], values[is_finite])
        return gradients

    def gradient(self, u: Array, values: Array) -> Array:
        """Return the gradient of g in u, with shape (n, dim), at points where g has these `values`.

        A row is NaN where a call failed.
        """
        if self.problem.gradient_model is None or not self.has_gradient:
            step = differences.gradient_step(self.noise(u[0]))
            self.require(u.size)
            gradients = differences.forward_differences(self.probe, u, values, step)
            gradients[~np.isfinite(gradients).all(axis=1)] = np.nan
            return gradients
        if self._is_output_g:
            return self.evaluate_gradient(self.problem.gradient_model, u)
        margins, jacobians = self.linearise(u)
        if self.system is None:
            return np.full(u.shape, np.nan)
        # At each point, g is one of the margins divided by a scale. These are that margin's column and its scale.
        columns, scales = self.system.deciding(margins)
        return floats(jacobians[np.arange(len(u)), columns] / scales[:, None])

    def linearise(self, u: Array) -> tuple[Array, Array]:
        """Return the margins at u, with shape (n, elements), and their gradients, with shape (n, elements, dim)."""
        gradient_model = self.problem.gradient_model
        if gradient_model is None or not self.has_gradient:
            margins = self.margins(u)
            step = differences.gradient_step(self.noise(u[0]))
            return margins, differences.forward_differences(self.margins, u, margins, step)
        outputs = self._cached_outputs(u)
        if self._output_layout is None:
            return np.full((len(u), 1), np.nan), np.full((len(u), 1, self.dim), np.nan)
        slopes = self.evaluate_gradient(gradient_model, u).reshape(len(u), self._output_layout.width, self.dim)
        limit_states = self._compiled_limit_states
        if limit_states is None:
            return outputs, slopes

        # The limit states cost no call, so the chain rule is applied by differences on the linearised outputs.
        def linearised_about(row: int) -> Callable[[Array], Array]:
            def margins_at(near: Array) -> Array:
                linear_outputs = outputs[row] + (near - u[row]) @ slopes[row].T
                return limit_states(self.problem.model_rows(near), linear_outputs)[0]

            return margins_at

        margins = limit_states(self.problem.model_rows(u), outputs)[0]
        step = differences.gradient_step(noise=0.0)
        jacobians = [
            differences.forward_differences(linearised_about(row), u[[row]], margins[[row]], step)
            for row in range(len(u))
        ]
        return margins, np.concatenate(jacobians)

    def noise(self, near: Array) -> float:
        """Return the size of g's noise divided by its slope, as a distance in u.

        The first use measures it by calls close to the point `near`, of shape (dim,). Later ones return that value.
        """
        if self._noise_level is None:
            self._noise_level = differences.noise_level(self.probe, near, self.rng.standard_normal(self.dim))
        return self._noise_level

    def evaluate(self, model: Model, u: Array, extra: Array) -> Array:
        """Return the outputs of another of the problem's models at u. It gets `extra` columns after the inputs.

        `extra` has a row for each point, such as the times at which a path is wanted. The result has a row of outputs
        for each point, with NaN where a call failed. The calls count against the budget.
        """

        def read(u: Array, x: Array, result: Evaluation) -> tuple[Array, Mask]:
            return filled(result, getattr(model, "width", 1))

        return self._call_and_charge(model, u, extra, strict=None, read=read)

    def evaluate_gradient(self, model: Model, u: Array, extra: Array | None = None) -> Array:
        """Call a gradient model, and return the gradients in u with shape (n * outputs, dim), point after point.

        With `extra` columns after the inputs, such as a time, the gradient is that of one output.
        """
        inputs = self.problem.inputs
        outputs = self._output_layout if extra is None and self._output_layout else Layout.unnamed(1)

        def read(u: Array, x: Array, result: Evaluation) -> tuple[Array, Mask]:
            if result.layout is not None:
                result.values = _in_output_order(result.values, result.layout, outputs)
            values = filled(result, outputs.width * inputs.size)[0]
            lacks_gradient = np.isnan(values.reshape(len(u), outputs.width, inputs.size).sum(axis=2))
            return values, np.asarray(lacks_gradient.all(axis=1))

        if not len(u) or not outputs.width:
            self.charge(len(u), "gradient_calls")
            return np.empty((0, self.dim))
        gradients_in_x = self._call_and_charge(model, u, extra, strict=None, read=read).reshape(-1, inputs.size)
        u_of_each_row = u if outputs.width == 1 else u.repeat(outputs.width, axis=0)
        # The chain rule turns derivatives by x into derivatives by u.
        return inputs.pull_back(u_of_each_row, gradients_in_x)

    @property
    def _is_output_g(self) -> bool:
        """Whether the model's one output is g itself, as far as the calls so far have shown."""
        return self._compiled_limit_states is None and (self.system is None or self.system.is_plain)

    def _mode_margins(self, u: Array, strict: Mask | None) -> Array:
        """Return each mode's margin at u, with shape (n, modes), calling the model in batches that fit in memory."""
        self.require(len(u))
        batches: list[Array] = []
        start = 0
        while start < len(u) or not batches:
            rows = slice(start, start + self.most_rows)
            start = rows.stop
            margins = self.margins(u[rows], None if strict is None else strict[rows])
            batches.append(margins if self.system is None else self.system.modes(margins))
        if len(batches) == 1:
            return batches[0]
        # Batches from before any call worked have one column of NaN.
        width = batches[-1].shape[1]
        return np.vstack([np.broadcast_to(batch, (len(batch), width)) for batch in batches])

    def _read_margins(self, u: Array, x: Array, result: Evaluation) -> tuple[Array, Mask]:
        """Return the margins of calls at u, whose rows were x, and a mask of those that lack one that the system needs.

        `result` holds the calls' outputs. The first call that works fixes their layout and sets `system`. The outputs
        are cached if a gradient will need them.
        """
        # The layout is unknown until some call has worked.
        if result.layout is None:
            return filled(result, width=1)
        problem = self.problem
        if self._output_layout is None:
            if problem.limit_states is not None:
                self._compiled_limit_states = Margins(problem.limit_states, result.layout)
            self._output_layout = result.layout
        margins = result.values
        layout = result.layout
        if self._compiled_limit_states is not None:
            margins, layout = self._compiled_limit_states(x, margins)
        if self.system is None:
            self.system = System(layout, problem.gate, problem.only_mode)
        if layout != self.system.layout:
            raise InputError(f"A limit state changed between calls: {layout.difference(self.system.layout)}.")
        if self.has_gradient and not self._is_output_g:
            self._recent_outputs.add(u, result.values)
        if not math.isnan(margins.min()):
            return margins, np.zeros(len(u), bool)
        return margins, self._lacks_a_mode(self.system.modes(margins))

    def _lacks_a_mode(self, modes: Array) -> Mask:
        """Return which rows of the modes' margins have NaN in a mode that the system uses."""
        used_modes = modes if self.system is None else modes[:, self.system.is_used]
        return np.asarray(np.isnan(used_modes).any(axis=1))

    def _cached_outputs(self, u: Array) -> Array:
        """Return the model's outputs at u, with shape (n, outputs). Only points that are not cached cost a call."""
        if self._output_layout is None:
            self.margins(u)
        else:
            _, is_missing = self._recent_outputs.find(u, self._output_layout.width)
            if is_missing.any():
                self.margins(u[is_missing])
        width = self._output_layout.width if self._output_layout else 0
        return self._recent_outputs.find(u, width)[0]

    def _reason_for_nan(self, margins: Array) -> str:
        """Return a clause that names the first limit state that is NaN among one point's `margins`."""
        assert self.system is not None
        label = self.system.layout.labels[int(np.isnan(margins).argmax())]
        return f"the limit state {label!r} is NaN"


def _in_output_order(gradients: Array, layout: Layout, outputs: Layout) -> Array:
    """Return `gradients`, which have this `layout`, in the order of the model's `outputs`.

    An array without names is taken to be in that order already.

    `gradients` has a row for each point. A layout names the columns, and an InputError is raised if the gradient's do
    not fit the outputs.
    """
    if not layout.is_named and layout.width == outputs.width:
        return gradients
    difference = layout.difference(outputs)
    if difference:
        raise InputError(f"The gradient does not fit the model's outputs: {difference}. It needs a row for each.")
    return layout.arrange(gradients, outputs)
