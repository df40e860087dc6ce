"""Paying for calls: the budget, the count, and what a call that fails means."""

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
_NEVER_WORKED = 30

# From u, x and the calls: what is wanted of them, and which failed to give it.
Read = Callable[[Array, Array, Evaluation], tuple[Array, Mask]]


class Budget:
    """`reserved` calls are held back for checks of the model.

    `failures` logs the failed calls of this run, and `all_failures` those of every run of the same question.
    """

    def __init__(self, problem: Problem, max_calls: int, evaluator: Evaluator) -> None:
        self.problem, self.max_calls, self.evaluator = problem, max_calls, evaluator
        self.calls = self.gradient_calls = self.failed_calls = self.reserved = 0
        self.first_failure, self.failures, self.all_failures = "", FailureLog(), FailureLog()
        self._worked = self._gradient_worked = False

    @property
    def remaining(self) -> int:
        return self.max_calls - self.calls - self.gradient_calls - self.reserved

    def require(self, calls: int) -> None:
        if calls > self.remaining:
            raise BudgetExhausted

    def charge(self, calls: int, counter: str = "calls") -> None:
        self.require(calls)
        setattr(self, counter, getattr(self, counter) + calls)

    def _paid(self, model: Model, u: Array, extra: Array | None, strict: Mask | None, read: Read) -> Array:
        self.require(len(u))
        counter, x = "gradient_calls" if model.is_gradient else "calls", self.problem.model_rows(u)
        if extra is not None:
            u, x = np.column_stack([u, extra]), np.column_stack([x, extra])
        try:
            result = self.evaluator.evaluate(
                model,
                u,
                x,
                strict=strict is not None and bool(strict.all()),
                budget=self.remaining,
                is_trial=strict is not None and bool(strict.any()) and not self._worked,
            )
        except BudgetExhausted as stop:
            self.charge(stop.spent, counter)
            raise
        values, lacks = read(u, x, result)
        failures = int(np.count_nonzero(lacks))
        if failures:
            try:
                self._note_failures(model, u, x, result, values, lacks, strict)
            except ModelError:
                self.charge(min(result.cost, self.remaining), counter)
                raise
        elif model.is_gradient:
            self._gradient_worked = True
        self.charge(result.cost, counter)
        self._worked = self._worked or failures < len(u)
        return np.minimum(np.maximum(values, -HUGE), HUGE)

    def _note_failures(
        self, model: Model, u: Array, x: Array, result: Evaluation, values: Array, lacks: Mask, strict: Mask | None
    ) -> None:
        fatal = np.flatnonzero(lacks & (strict is not None and strict))
        # A batch that was cut short has NaN in the rows that it never came to, so one with a reason goes first.
        row = min(set(fatal.tolist()) & set(result.errors) or fatal.tolist() or [int(lacks.argmax())])
        reason = result.reason(row) or self._undefined_limit_state(values[row])
        is_hopeless = lacks.all() and self._never_worked(model, len(x))
        is_called = ~np.isnan(result.values).all(axis=1) | np.isin(np.arange(len(x)), list(result.errors))
        rows = np.flatnonzero(lacks & is_called)
        reasons = [result.reason(own) or self._undefined_limit_state(values[own]) for own in rows.tolist()]
        for log in (self.failures, self.all_failures):
            log.add(self.problem, u[rows, : self.problem.dim], x[rows, : self.problem.inputs.size], reasons)
        self.first_failure, self.failed_calls = self.first_failure or headline(reason), self.failed_calls + len(rows)
        if len(fatal) or is_hopeless:
            if self.evaluator.ledger:
                self.evaluator.ledger.store.forget_failed_calls()  # so that a rerun tries them again
            raise self._error(model, x[row], reason, result.crash is not None, len(fatal) > 0) from result.crash

    def _undefined_limit_state(self, margins: Array) -> str:
        return "it returned NaN"

    def _never_worked(self, model: Model, count: int) -> bool:
        """A model that fails everywhere is broken, and on_error must not turn that into a probability."""
        if model.is_gradient:
            return not self._gradient_worked and self.gradient_calls + count >= 5
        return not self._worked and self.failed_calls + count >= _NEVER_WORKED

    def _error(self, model: Model, x: Array, reason: str, has_crashed: bool, strict: bool) -> ModelError:
        inputs = self.problem.inputs
        pairs = [f"{label} = {value:.10g}" for label, value in zip(inputs.labels[:8], x)]
        reason, newline, rest = reason.partition("\n")
        advice = 'If such calls mean failure or safety, set on_error to "failure" or "safe".'
        if not strict:
            advice = "So has every call so far."
        if model.is_offline:
            advice += " A result that is told later takes the place of the mark."
        if has_crashed and not self._worked and model.crash_hint:
            # Where the very first call trips over its arguments, on_error would only hide the cause.
            is_misuse = reason.startswith(("it raised TypeError", "it raised ValueError", "it raised IndexError"))
            advice = model.crash_hint if is_misuse and "domain" not in reason else f"{advice} {model.crash_hint}"
        where, point = ", ".join(pairs) + (", ..." if inputs.size > 8 else ""), inputs.point(x[: inputs.size])
        if varied := self.problem.varied:
            where += f", with {setting_text(varied.items())}"
            point = {**point, **varied} if isinstance(point, Mapping) else point
        return ModelError(
            f"The {'gradient' if model.is_gradient else 'model'} failed at {where}: {reason}. {advice}".rstrip()
            + newline
            + rest,
            point,
            self.problem.parameters,
        )


def filled(result: Evaluation, width: int) -> tuple[Array, Mask]:
    values = np.full((len(result.values), width), np.nan) if result.layout is None else result.values
    return values, np.asarray(np.isnan(values).any(axis=1))
