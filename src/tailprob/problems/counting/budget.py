"""Counts the model's calls against a budget, and handles the calls that give no number.

A *failed call* crashed or returned NaN, which is not the same as a failure of the structure. A point is *strict* if a
failed call there must stop the run. u is a point in standard normal space, and x is the row that the model is given.

A *run* is one estimate, and a *margin* is a limit state's value. `result` is the evaluator's account of a batch of
calls, with their outputs, their errors and their cost. The problem's `on_error` is "raise", "failure" or "safe", and
says what a failed call counts as.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from tailprob.basics.arrays import Array, Mask
from tailprob.errors import ModelError
from tailprob.models.base import Model
from tailprob.models.calling.evaluator import BudgetExhausted, Evaluation, Evaluator
from tailprob.models.error_kinds import headline
from tailprob.problems.counting.failed_calls import FailureLog, setting_text
from tailprob.problems.problem import Problem

# Outputs are clipped here, so that their squares are finite and infinity marks a failed call alone.
HUGE = 1e140
# A model is taken for broken after this many calls without any number. Fewer would condemn one that only fails often.
_CALLS_TO_GIVE_UP = 30
_GRADIENT_CALLS_TO_GIVE_UP = 5
# An error's message gives the values of at most this many inputs.
_INPUTS_NAMED = 8
# At the very first call, these errors suggest that the function expects its arguments in another form.
_MISUSE_ERRORS = ("it raised TypeError", "it raised ValueError", "it raised IndexError")

# Given u, x and the calls there, this returns the values that are wanted, and a mask of the rows that lack them.
ReadValues = Callable[[Array, Array, Evaluation], tuple[Array, Mask]]


class Budget:
    """The count of one run's calls, which may not pass `max_calls`.

    The `problem` turns points u into the model's rows. The `evaluator` makes the calls, or reads them from a store.

    Attributes
    ----------
    calls, gradient_calls : int
        The calls of the model, and of its gradient, so far. Both count against the budget.
    failed_calls : int
        Those of them that gave no number.
    reserved : int
        The calls that are held back for checks of the model.
    first_failure : str
        Why the first failed call failed, or "".
    failures : FailureLog
        The failed calls of this run.
    all_failures : FailureLog
        The failed calls of all runs of the same question, such as a sweep.
    """

    def __init__(self, problem: Problem, max_calls: int, evaluator: Evaluator) -> None:
        self.problem = problem
        self.max_calls = max_calls
        self.evaluator = evaluator
        self.calls = 0
        self.gradient_calls = 0
        self.failed_calls = 0
        self.reserved = 0
        self.first_failure = ""
        self.failures = FailureLog()
        self.all_failures = FailureLog()
        self._has_worked = False
        self._has_gradient_worked = False

    @property
    def remaining(self) -> int:
        """The number of calls that may still be made."""
        return self.max_calls - self.calls - self.gradient_calls - self.reserved

    def require(self, calls: int) -> None:
        """Raise BudgetExhausted unless this many calls remain."""
        if calls > self.remaining:
            raise BudgetExhausted

    def charge(self, calls: int, counter: str = "calls") -> None:
        """Add calls to the `counter`, which is "calls" or "gradient_calls"; or raise BudgetExhausted."""
        self.require(calls)
        setattr(self, counter, getattr(self, counter) + calls)

    def _call_and_charge(
        self, model: Model, u: Array, extra: Array | None, strict: Mask | None, read: ReadValues
    ) -> Array:
        """Call a model at some points, charge the budget, and return the values that `read` takes from the calls.

        Parameters
        ----------
        model : Model
            The problem's model, its gradient, or another of its models.
        u : ndarray of shape (n, dim)
            The points.
        extra : ndarray of shape (n, k), or None
            Columns, such as a time, that the model gets after the inputs.
        strict : ndarray of shape (n,), or None
            The points at which a failed call raises a ModelError. None means no point.
        read : callable
            `read(u, x, result)` is called once, after the batch. It returns the values that are wanted, and a mask
            of the rows that lack them.

        Returns
        -------
        ndarray with n rows
            The values from `read`, clipped to +-`HUGE`. A failed call that is not strict leaves NaN.
        """
        self.require(len(u))
        counter = "gradient_calls" if model.is_gradient else "calls"
        x = self.problem.model_rows(u)
        if extra is not None:
            u = np.column_stack([u, extra])
            x = np.column_stack([x, extra])
        is_all_strict = strict is not None and bool(strict.all())
        # This tells the evaluator that the batch is a first test of a model that has not worked yet.
        is_trial = strict is not None and bool(strict.any()) and not self._has_worked
        try:
            result = self.evaluator.evaluate(
                model, u, x, strict=is_all_strict, budget=self.remaining, is_trial=is_trial
            )
        except BudgetExhausted as stop:
            self.charge(stop.spent, counter)
            raise
        values, has_failed = read(u, x, result)
        failed_count = int(np.count_nonzero(has_failed))
        if failed_count:
            try:
                self._handle_failed_calls(model, u, x, result, values, has_failed, strict)
            except ModelError:
                self.charge(min(result.cost, self.remaining), counter)
                raise
        elif model.is_gradient:
            self._has_gradient_worked = True
        self.charge(result.cost, counter)
        if failed_count < len(u):
            self._has_worked = True
        return np.minimum(np.maximum(values, -HUGE), HUGE)

    def _handle_failed_calls(
        self, model: Model, u: Array, x: Array, result: Evaluation, values: Array, has_failed: Mask, strict: Mask | None
    ) -> None:
        """Log a batch's failed calls. Raise a ModelError if one of them is strict, or if the model has never worked.

        This updates both logs, `failed_calls` and `first_failure`. Before an error is raised, any store forgets its
        failed calls.

        Parameters
        ----------
        model : Model
            The model that was called.
        u, x : ndarray with n rows
            The batch's points, and the rows that the model was given.
        result : Evaluation
            The calls' outputs, and their errors by row.
        values : ndarray with n rows
            What was read from the `result`.
        has_failed : ndarray of shape (n,)
            Marks the rows without a number, of which there is at least one.
        strict : ndarray of shape (n,), or None
            Marks the points at which a failed call must raise. None marks none.
        """

        def reason_at(row: int) -> str:
            return result.reason(row) or self._reason_for_nan(values[row])

        fatal_rows = [] if strict is None else np.flatnonzero(has_failed & strict).tolist()
        # A batch that was cut short has NaN in the rows that it never came to, so a row with an error goes first.
        named_row = min(set(fatal_rows) & set(result.errors) or fatal_rows or [int(has_failed.argmax())])
        reason = reason_at(named_row)
        is_broken = has_failed.all() and self._has_never_worked(model, len(x))

        was_called = ~np.isnan(result.values).all(axis=1) | np.isin(np.arange(len(x)), list(result.errors))
        rows = np.flatnonzero(has_failed & was_called)
        reasons = [reason_at(row) for row in rows.tolist()]
        for log in (self.failures, self.all_failures):
            log.add(self.problem, u[rows, : self.problem.dim], x[rows, : self.problem.inputs.size], reasons)
        self.first_failure = self.first_failure or headline(reason)
        self.failed_calls += len(rows)

        if fatal_rows or is_broken:
            if self.evaluator.ledger:
                self.evaluator.ledger.store.forget_failed_calls()  # A rerun is to try them again.
            advice = self._advice(model, reason, has_crashed=result.crash is not None, is_strict=bool(fatal_rows))
            raise self._model_error(model, x[named_row], reason, advice) from result.crash

    def _reason_for_nan(self, margins: Array) -> str:
        """Return why one point's `margins` hold NaN although its call reported no error.

        This is a hook, which ignores `margins` here. `CountedModel` overrides it to name the limit state that is NaN.
        """
        return "it returned NaN"

    def _has_never_worked(self, model: Model, count: int) -> bool:
        """Return whether the model has given no number in many calls, including `count` that have just failed.

        A model that fails everywhere is broken, and on_error must not turn that into a probability.
        """
        if model.is_gradient:
            return not self._has_gradient_worked and self.gradient_calls + count >= _GRADIENT_CALLS_TO_GIVE_UP
        return not self._has_worked and self.failed_calls + count >= _CALLS_TO_GIVE_UP

    def _advice(self, model: Model, reason: str, *, has_crashed: bool, is_strict: bool) -> str:
        """Return what to tell the user about a call that failed for this `reason`, and so stops the run.

        `has_crashed` says that the model raised an exception. `is_strict` says that the point was strict, and otherwise
        the run stops because no call has worked.
        """
        if is_strict:
            advice = 'If such calls mean failure or safety, set on_error to "failure" or "safe".'
        else:
            advice = "So has every call so far."
        # The user runs an offline model elsewhere, and tells its results or marks its calls as failed.
        if model.is_offline:
            advice += " A result that is told later takes the place of the mark."
        if has_crashed and not self._has_worked and model.crash_hint:
            # Where the very first call trips over its arguments, on_error would only hide the cause.
            first_line = reason.partition("\n")[0]
            if first_line.startswith(_MISUSE_ERRORS) and "domain" not in first_line:
                return model.crash_hint
            return f"{advice} {model.crash_hint}"
        return advice

    def _model_error(self, model: Model, x: Array, reason: str, advice: str) -> ModelError:
        """Return the error for a failed call at the row x. The `advice` follows the first line of the `reason`."""
        inputs = self.problem.inputs
        where = ", ".join(f"{label} = {value:.10g}" for label, value in zip(inputs.labels[:_INPUTS_NAMED], x))
        if inputs.size > _INPUTS_NAMED:
            where += ", ..."
        point = inputs.point(x[: inputs.size])
        # These are the values of the parameters that a sweep or a design search has set, by name.
        varied = self.problem.varied
        if varied:
            where += f", with {setting_text(varied.items())}"
            if isinstance(point, Mapping):
                point = {**point, **varied}
        first_line, newline, details = reason.partition("\n")
        culprit = "gradient" if model.is_gradient else "model"
        message = f"The {culprit} failed at {where}: {first_line}. {advice}".rstrip()
        return ModelError(message + newline + details, point, self.problem.parameters)


def filled(result: Evaluation, width: int) -> tuple[Array, Mask]:
    """Return a batch's outputs, and a mask of the rows with NaN. If no call has worked, they are `width` NaNs a row."""
    values = np.full((len(result.values), width), np.nan) if result.layout is None else result.values
    return values, np.asarray(np.isnan(values).any(axis=1))


def with_failed_calls_judged(margins: Array, on_error: str) -> Array:
    """Return the margins with NaN replaced by +inf if failed calls count as safe, and otherwise by -inf."""
    if not math.isnan(margins.min(initial=0)):
        return margins
    return np.where(np.isnan(margins), np.inf if on_error == "safe" else -np.inf, margins)


def is_refused(g: Array, on_error: str) -> Mask:
    """Return where the margin g is that of a failed call, unless the user has said that such a call is a failure."""
    return np.isinf(g) & (on_error != "failure")
