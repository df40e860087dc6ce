"""When the checks of a user's functions are made. They ride on a run's first calls, and are counted like them."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from tailprob.basics.arrays import Array, Mask, Rng, squared_norms
from tailprob.models.base import Model
from tailprob.models.calling.evaluator import BudgetExhausted, Evaluation, Evaluator
from tailprob.models.storage.store_format import PREDATES_CHECKS
from tailprob.problems.counting import audit
from tailprob.problems.counting.budget import Read, filled
from tailprob.problems.counting.counted import CountedModel
from tailprob.problems.problem import Problem

LEAST_BUDGET = 20  # under this, no calls are held back
_REPEATS = 2


class WrongGradient(Exception):
    """A method whose answer rests on the gradient starts again with differences. Users never see it."""


class AuditedModel(CountedModel):
    def __init__(self, problem: Problem, max_calls: int, rng: Rng, evaluator: Evaluator) -> None:
        super().__init__(problem, max_calls, rng, evaluator)
        self.gradient_complaint: str | None = None
        self.noise_complaint: str | None = None
        self.rests_on_gradient = self.has_skipped_check = False
        self.makes_checks = not (evaluator.ledger and evaluator.ledger.store.about(PREDATES_CHECKS))
        models = (getattr(problem, "model", None), problem.gradient_model) if self.makes_checks else (None, None)
        self._unrepeated = {
            own for own in models if own and (own.may_mix_points or (own.is_written_by_user and not own.is_gradient))
        }
        self._has_unchecked_gradient = models[1] is not None and models[1].is_written_by_user
        self._has_unchecked_margins, self._is_checking, self.is_together = True, False, False
        self._first: tuple[Problem, Array, Array] | None = None  # a batch whose check waits for the next one
        # Noise alone cannot bias a run of one batch, so only the check for mixing holds calls back.
        self._may_mix = models[0] is not None and models[0].may_mix_points
        self.reserved = _REPEATS * (self._may_mix and max_calls >= LEAST_BUDGET)

    @property
    def riders(self) -> int:
        """The calls of a check that are still to go out with a batch."""
        return _REPEATS * (self.problem.model in self._unrepeated)

    def skip_checks(self) -> None:
        """For a run whose answer nothing rests on."""
        self._unrepeated, self._has_unchecked_margins, self.reserved, self.makes_checks = set(), False, 0, False

    def take_over_checks(self, other: "AuditedModel") -> None:
        """So that runs of one model check it once between them."""
        self._unrepeated, self._has_unchecked_gradient = other._unrepeated, other._has_unchecked_gradient
        self._has_unchecked_margins, self.gradient_complaint = other._has_unchecked_margins, other.gradient_complaint
        self.noise_complaint = other.noise_complaint
        self._first, self.has_skipped_check = other._first, other.has_skipped_check
        self.reserved *= self.problem.model in self._unrepeated

    @contextlib.contextmanager
    def together(self, parts: list[tuple[Problem, Array]]) -> Iterator[None]:
        """These points, each part with its own parameters, go out as one batch. Within this block they are then ready.

        The check for mixing and noise rides on such batches, so that it keeps no worker waiting.
        """
        if (first := self._take_waiting_check()) is not None:
            parts = [*parts, (first[0], audit.echoes(*first[1:]))]
        if sum(len(u) for _, u in parts) > self.remaining and first is not None:
            parts, first, self.has_skipped_check = parts[:-1], None, self._may_mix
        with contextlib.ExitStack() as stack:
            stack.callback(self.charge, 0)
            stack.callback(setattr, self, "is_together", False)
            self.is_together = True
            if len(parts := [part for part in parts if len(part[1])]) > 1:
                stack.enter_context(self._ahead(parts))
            yield
            if first is not None:
                self._finish_check(first, is_echoed=True)

    def finish_checks(self) -> None:
        """For a run that had one batch only."""
        if (first := self._take_waiting_check()) is not None:
            self._finish_check(first, is_echoed=False)

    def _take_waiting_check(self) -> tuple[Problem, Array, Array] | None:
        """This frees the calls that were kept for it."""
        first, self._first = self._first, None
        if first is not None:
            self._unrepeated.discard(self.problem.model)
            self.reserved = max(self.reserved - _REPEATS, 0)
        return first

    @contextlib.contextmanager
    def _ahead(self, parts: list[tuple[Problem, Array]]) -> Iterator[None]:
        self.require(sum(len(u) for _, u in parts))
        rows = [(u, problem.model_rows(u)) for problem, u in parts]
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(self.evaluator.ahead(self.problem.model, rows, self.remaining, self.charge))
            except BudgetExhausted as stop:
                self.charge(stop.spent)
                raise
            yield

    def _finish_check(self, first: tuple[Problem, Array, Array], *, is_echoed: bool) -> None:
        (setting, u, outputs), model = first, self.problem.model
        with self.at(setting), self.checking():
            echoes = audit.echoes(u, outputs)
            if len(echoes) and (not is_echoed or audit.differs(u, outputs, self._unchecked(model, echoes))):
                self._repeat(model, u, outputs)

    def evaluate_gradient(self, model: Model, u: Array, extra: Array | None = None) -> Array:
        slopes = super().evaluate_gradient(model, u, extra)
        # At the origin, many a wrong term is 0.
        if self._has_unchecked_gradient and len(slopes) and not self._is_checking and squared_norms(u)[-1] > 1:
            self._has_unchecked_gradient = False
            outputs = functools.partial(self._unchecked, self.problem.model)
            with self.checking():
                self.gradient_complaint = audit.gradient_complaint(
                    outputs, functools.partial(self.evaluate_gradient, model), u[-1], slopes[-len(slopes) // len(u) :]
                )
            if self.gradient_complaint and self.rests_on_gradient:
                raise WrongGradient
        return slopes

    def _paid(self, model: Model, u: Array, extra: Array | None, strict: Mask | None, read: Read) -> Array:
        outputs: list[Array] = []

        def read_and_keep(u: Array, x: Array, result: Evaluation) -> tuple[Array, Mask]:
            outputs.append(result.values)
            return read(u, x, result)

        values = super()._paid(model, u, extra, strict, read_and_keep)
        if len(u) >= audit.LEAST_ROWS and not self._is_checking and outputs[0].size:
            with self.checking():
                self._check_repeats(model, u, outputs[0])
        return values

    def _check_repeats(self, model: Model, u: Array, outputs: Array) -> None:
        if model in self._unrepeated and self.is_together and not model.is_gradient:
            self._first = self._first or (self.problem, u, outputs)
        elif model in self._unrepeated:
            self._unrepeated.remove(model)
            self._first = self._first if model.is_gradient else None
            evaluate = functools.partial(self._unchecked, model)
            if model.is_gradient:
                audit.refuse_mixing(evaluate, u, outputs, "gradient", alone=1)
                return
            self.reserved = max(self.reserved - _REPEATS, 0)
            if model.may_mix_points and audit.spread_of(u) < audit.LEAST_SPREAD:  # as when it takes differences
                u = np.outer([1, -1, 0.3], np.random.default_rng(0).standard_normal(self.dim))
                outputs = evaluate(u)
            self._repeat(model, u, outputs)

    def _repeat(self, model: Model, u: Array, outputs: Array) -> None:
        evaluate = functools.partial(self._unchecked, model)
        if model.may_mix_points:
            self.noise_complaint = audit.refuse_mixing(evaluate, u, outputs, "function")
        elif self.remaining > 0:
            self.noise_complaint = audit.noise_complaint(evaluate, u, outputs)

    def _margins_of(self, u: Array, x: Array, result: Evaluation) -> tuple[Array, Mask]:
        """Limit states and conditional inputs cost nothing, so they are checked at the first batch that can tell."""
        margins, lacks = super()._margins_of(u, x, result)
        if self._has_unchecked_margins and len(u) >= audit.LEAST_ROWS and audit.spread_of(u) > audit.LEAST_SPREAD:
            self._has_unchecked_margins, inputs = False, self.problem.inputs
            if inputs.has_conditional:
                audit.refuse_mixing(inputs.to_x, u, x[:, : inputs.size], "function of a Conditional input")
            if (margins_of := self._margins) is not None:

                def at(numbers: Array) -> Array:
                    rows = np.round(numbers[:, 0] * len(u)).astype(np.intp)
                    return margins_of(x[rows], result.values[rows])[0]

                audit.refuse_mixing(at, np.arange(len(u))[:, None] / len(u), margins, "limit state")
        return margins, lacks

    def _unchecked(self, model: Model, u: Array) -> Array:
        width = self.evaluator.shapes[model][1] if model in self.evaluator.shapes else 1
        return super()._paid(model, u, None, None, lambda u, x, result: filled(result, width))

    @contextlib.contextmanager
    def checking(self) -> Iterator[None]:
        self._is_checking = True
        try:
            yield
        except BudgetExhausted:
            self.has_skipped_check = True
        finally:
            self._is_checking = False
