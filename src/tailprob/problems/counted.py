"""g(u) as methods see it: in standard space, counted, and held to the budget."""

import numpy as np

from tailprob.arrays import Array, Mask, Rng
from tailprob.errors import ModelError
from tailprob.models.base import Model
from tailprob.models.evaluator import BudgetExhausted, Evaluation, Evaluator
from tailprob.problems import differences
from tailprob.problems.problem import Problem

# Outputs are clipped here, so that their squares are finite and infinity marks a failed call alone.
HUGE = 1e140
_NEVER_WORKED = 30


class CountedModel:
    def __init__(self, problem: Problem, max_calls: int, rng: Rng, evaluator: Evaluator) -> None:
        self.problem, self.dim, self.max_calls, self.rng = problem, problem.dim, max_calls, rng
        self.calls = self.gradient_calls = self.failed_calls = 0
        self.first_failure = ""
        self.threshold = 0.0  # methods see g - threshold
        self.has_gradient = problem._gradient_model is not None
        self._evaluator = evaluator
        self._noise: float | None = None
        self._worked = self._gradient_worked = False

    @property
    def remaining(self) -> int:
        return self.max_calls - self.calls - self.gradient_calls

    @property
    def gradient_cost(self) -> int:
        return 1 if self.has_gradient else self.dim

    def g(self, u: Array, weightless: Mask | None = None) -> Array:
        """A failed call raises, or is -inf as a failure or +inf as safe. `weightless` rows never raise."""
        strict = np.full(len(u), self.problem.on_error == "raise")
        if weightless is not None:
            strict &= ~weightless
        return self._decided(self._paid(self.problem._model, u, None, "calls", strict)[:, 0] - self.threshold)

    def probe(self, u: Array) -> Array:
        """g at points that a search chose and that may have no weight at all. A failed call is NaN."""
        return self.evaluate(self.problem._model, u)[:, 0] - self.threshold

    def explore(self, u: Array) -> Array:
        """Like `g`, but with on_error="raise" a failed call counts as a failure for now.

        The proposal then covers it, and the estimate itself raises if the place has any weight.
        """
        return self._decided(self.probe(u))

    def _decided(self, values: Array) -> Array:
        values[np.isnan(values)] = np.inf if self.problem.on_error == "safe" else -np.inf
        return values

    def gradient(self, u: Array, values: Array) -> Array:
        """The gradient in u at points where g is `values`. It is NaN where it could not be had."""
        if self.problem._gradient_model is not None:
            return self.evaluate_gradient(self.problem._gradient_model, u)
        step = differences.gradient_step(self.noise(u[0]))
        self.require(u.size)
        gradients = differences.forward_differences(self.probe, u, values, step)
        gradients[~np.isfinite(gradients).all(axis=1)] = np.nan
        return gradients

    def noise(self, near: Array) -> float:
        if self._noise is None:
            self._noise = differences.noise_level(self.probe, near, self.rng.standard_normal(self.dim))
        return self._noise

    def evaluate(self, model: Model, u: Array, extra: Array | None = None) -> Array:
        """Any of the problem's models at u, with `extra` columns, such as a time, after the inputs."""
        return self._paid(model, u, extra, "calls")

    def evaluate_gradient(self, model: Model, u: Array, extra: Array | None = None) -> Array:
        return self.problem.inputs.pull_back(u, self._paid(model, u, extra, "gradient_calls"))

    def require(self, calls: int) -> None:
        if calls > self.remaining:
            raise BudgetExhausted

    def charge(self, calls: int, counter: str = "calls") -> None:
        self.require(calls)
        setattr(self, counter, getattr(self, counter) + calls)

    def _paid(self, model: Model, u: Array, extra: Array | None, counter: str, strict: Mask | None = None) -> Array:
        self.require(len(u))
        if not len(u):
            return np.empty((0, model.width))
        with np.errstate(over="ignore"):
            x = self.problem.inputs.to_x(u)
        if extra is not None:
            u, x = np.column_stack([u, extra]), np.column_stack([x, extra])
        try:
            result = self._evaluator.evaluate(
                model, u, x, strict=strict is not None and bool(strict.all()), budget=self.remaining
            )
        except BudgetExhausted as stop:
            self.charge(stop.spent, counter)
            raise
        nothing_works = len(result.errors) == len(u) and self._never_worked(counter, len(u))
        fatal = [row for row in result.errors if strict is not None and strict[row]]
        if fatal or nothing_works:
            if self._evaluator.store:
                self._evaluator.store.forget_failed_calls()  # so that a rerun tries them again
            raise self._error(model, x, result, min(fatal or result.errors), bool(fatal)) from result.crash
        self.charge(result.cost, counter)
        if result.errors:
            self.first_failure = self.first_failure or result.errors[min(result.errors)]
            self.failed_calls += len(result.errors)
        elif counter == "gradient_calls":
            self._gradient_worked = True
        self._worked = self._worked or len(result.errors) < len(u)
        return np.clip(result.values, -HUGE, HUGE, out=result.values)

    def _never_worked(self, counter: str, count: int) -> bool:
        """A model that fails everywhere is broken, and on_error must not turn that into a probability."""
        if counter == "gradient_calls":
            return not self._gradient_worked and self.gradient_calls + count >= 5
        return not self._worked and self.failed_calls + count >= _NEVER_WORKED

    def _error(self, model: Model, x: Array, result: Evaluation, row: int, strict: bool) -> ModelError:
        inputs = self.problem.inputs
        pairs = [f"{label} = {value:.10g}" for label, value in zip(inputs.labels[:8], x[row])]
        reason, newline, rest = result.errors[row].partition("\n")
        advice = 'If such calls mean failure or safety, set on_error to "failure" or "safe".'
        if not strict:
            advice = "So has every call so far."
        if result.crash is not None and not self._worked:
            advice += f" {model.crash_hint}"
        what = "gradient" if "gradient" in model.name else "model"
        where = ", ".join(pairs) + (", ..." if inputs.size > 8 else "")
        return ModelError(
            f"The {what} failed at {where}: {reason}. {advice}".rstrip() + newline + rest,
            inputs.point(x[row, : inputs.size]),
        )
