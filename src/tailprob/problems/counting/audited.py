"""Decides when the checks of a user's functions are made. The checks themselves are in `audit`.

They look for a function that mixes the points of a batch, for noise, and for a wrong gradient. Each is made once, on
one of a run's first batches, and its calls are counted like any others. u is a point in standard normal space.

A function *mixes* points if one point's value depends on the others in its batch, as with `np.max` without an axis. A
*repeat* is a second call at nearly the same point, which shows mixing or noise. A *run* is one estimate with its budget
of calls, and a *store* is a database of earlier calls. x holds the inputs in their own units followed by the
parameters, `outputs` are what the model returned, and *margins* are the limit states' values.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask, Rng, squared_norms
from tailprob.models.base import Model
from tailprob.models.calling.evaluator import BudgetExhausted, Evaluation, Evaluator
from tailprob.models.storage.store_format import PREDATES_CHECKS
from tailprob.problems.counting import audit
from tailprob.problems.counting.budget import ReadValues, filled
from tailprob.problems.counting.counted import CountedModel
from tailprob.problems.problem import Problem

# No calls are held back for a check out of a budget under this, of which they would take too large a share.
LEAST_BUDGET = 20
# The check for mixing repeats this many points.
_REPEATS = 2


class WrongGradient(Exception):
    """Tells a method whose answer rests on the user's gradient to start again with differences. Users never see it."""


class _BatchToCheck(NamedTuple):
    """A batch whose check waits to go out with the next batch.

    Attributes
    ----------
    setting : Problem
        The problem at the batch's parameter values.
    u : ndarray of shape (n, dim)
        Its points.
    outputs : ndarray of shape (n, outputs)
        What the model returned there.
    """

    setting: Problem
    u: Array
    outputs: Array


class AuditedModel(CountedModel):
    """A counted model that checks the user's functions as it calls them.

    The base classes give `problem`, `evaluator`, `dim` and the budget: `remaining` counts the calls left, less the
    `reserved` ones that are held back for a check, `require` raises BudgetExhausted if too few are left, and `charge`
    counts calls. They also give `at`, which calls the model at other parameter values within a block.

    Parameters
    ----------
    problem : Problem
        The model, its inputs and its limit states.
    max_calls : int
        The budget of calls, including those of the checks.
    rng : numpy.random.Generator
        The source of the run's randomness.
    evaluator : Evaluator
        Makes the calls, or reads them from a store.

    Attributes
    ----------
    gradient_complaint : str or None
        A sentence on how the gradient disagrees with the function, if it does.
    noise_complaint : str or None
        A sentence on the model's noise, if a repeated call showed any.
    rests_on_gradient : bool
        A method sets this if a wrong gradient would make its answer wrong. One then raises `WrongGradient`.
    has_skipped_check : bool
        Whether a check was left out for want of calls.
    makes_checks : bool
        False if the checks are turned off, as for a store from before they existed, whose runs must replay unchanged.
    is_together : bool
        Whether a `together` block is open.
    """

    def __init__(self, problem: Problem, max_calls: int, rng: Rng, evaluator: Evaluator) -> None:
        super().__init__(problem, max_calls, rng, evaluator)
        self.gradient_complaint: str | None = None
        self.noise_complaint: str | None = None
        self.rests_on_gradient = False
        self.has_skipped_check = False
        self.is_together = False
        self.makes_checks = not (evaluator.ledger and evaluator.ledger.store.about(PREDATES_CHECKS))
        # A union of events has no model.
        model = getattr(problem, "model", None) if self.makes_checks else None
        gradient_model = problem.gradient_model if self.makes_checks else None
        self._models_to_repeat = {each for each in (model, gradient_model) if each and _needs_repeats(each)}
        self._has_unchecked_gradient = gradient_model is not None and gradient_model.is_written_by_user
        self._has_unchecked_margins = True
        self._is_checking = False
        self._waiting_batch: _BatchToCheck | None = None
        # Noise alone cannot bias a run of one batch, so only the check for mixing holds calls back.
        self._may_mix = model is not None and model.may_mix_points
        self.reserved = _REPEATS if self._may_mix and max_calls >= LEAST_BUDGET else 0

    @property
    def pending_check_calls(self) -> int:
        """The number of calls of a check that are still to go out with a batch."""
        return _REPEATS if self.problem.model in self._models_to_repeat else 0

    def skip_checks(self) -> None:
        """Turn off the checks for mixing and noise, for a run on whose answer nothing rests."""
        self._models_to_repeat = set()
        self._has_unchecked_margins = False
        self.reserved = 0
        self.makes_checks = False

    def take_over_checks(self, other: "AuditedModel") -> None:
        """Continue the checks where another run of the same model left them, so that each is made once."""
        self._models_to_repeat = other._models_to_repeat
        self._has_unchecked_gradient = other._has_unchecked_gradient
        self._has_unchecked_margins = other._has_unchecked_margins
        self._waiting_batch = other._waiting_batch
        self.gradient_complaint = other.gradient_complaint
        self.noise_complaint = other.noise_complaint
        self.has_skipped_check = other.has_skipped_check
        if self.problem.model not in self._models_to_repeat:
            self.reserved = 0

    @contextlib.contextmanager
    def together(self, parts: list[tuple[Problem, Array]]) -> Iterator[None]:
        """Send several sets of points out as one batch. Within this block, their calls are then ready.

        Each of the `parts` is the problem at some parameter values, with its points u. The repeats that check an
        earlier batch go out with them, so that they keep no worker waiting.
        """
        waiting = self._take_waiting_batch()
        if waiting is not None:
            repeats = audit.points_to_repeat(waiting.u, waiting.outputs)
            if sum(len(u) for _, u in parts) + len(repeats) > self.remaining:
                waiting = None
                self.has_skipped_check = self._may_mix
            else:
                parts = [*parts, (waiting.setting, repeats)]
        parts = [(setting, u) for setting, u in parts if len(u)]
        with contextlib.ExitStack() as stack:
            # Charging no calls at the end raises BudgetExhausted if the block has overspent.
            stack.callback(self.charge, 0)
            stack.callback(setattr, self, "is_together", False)
            self.is_together = True
            if len(parts) > 1:
                stack.enter_context(self._called_ahead(parts))
            yield
            if waiting is not None:
                self._check_waiting_batch(waiting, were_repeats_sent=True)

    def finish_checks(self) -> None:
        """Make a check that still waits for a next batch, as at the end of a run that had only one."""
        waiting = self._take_waiting_batch()
        if waiting is not None:
            self._check_waiting_batch(waiting, were_repeats_sent=False)

    @contextlib.contextmanager
    def checking(self) -> Iterator[None]:
        """Mark the calls within this block as a check's. If the budget runs out, the check is noted as skipped."""
        self._is_checking = True
        try:
            yield
        except BudgetExhausted:
            self.has_skipped_check = True
        finally:
            self._is_checking = False

    def evaluate_gradient(self, model: Model, u: Array, extra: Array | None = None) -> Array:
        """Return the gradients in u, with shape (points * outputs, dim), and check the first that can be checked.

        `model` computes the gradient, and `extra` holds any columns, such as a time, that it gets after the inputs. The
        check sets `gradient_complaint`, and raises WrongGradient if there is one and `rests_on_gradient` is set.
        """
        slopes = super().evaluate_gradient(model, u, extra)
        # At the origin many a wrong term is 0, so the check waits for a point that is over 1 away from it.
        if self._has_unchecked_gradient and len(slopes) and not self._is_checking and squared_norms(u)[-1] > 1:
            self._has_unchecked_gradient = False
            outputs_at = functools.partial(self._unchecked_outputs, self.problem.model)
            gradients_at = functools.partial(self.evaluate_gradient, model)
            last_slopes = slopes[-len(slopes) // len(u) :]
            with self.checking():
                self.gradient_complaint = audit.gradient_complaint(outputs_at, gradients_at, u[-1], last_slopes)
            if self.gradient_complaint and self.rests_on_gradient:
                raise WrongGradient
        return slopes

    def _take_waiting_batch(self) -> _BatchToCheck | None:
        """Remove and return the batch whose check waits, if any, and free the calls that were held back for it."""
        waiting = self._waiting_batch
        self._waiting_batch = None
        if waiting is not None:
            self._models_to_repeat.discard(self.problem.model)
            self.reserved = max(self.reserved - _REPEATS, 0)
        return waiting

    @contextlib.contextmanager
    def _called_ahead(self, parts: list[tuple[Problem, Array]]) -> Iterator[None]:
        """Call the model at the points of all `parts` at once, and hold the results ready within this block.

        Each part is the problem at some parameter values, with its points u of shape (n, dim).
        """
        self.require(sum(len(u) for _, u in parts))
        rows = [(u, setting.model_rows(u)) for setting, u in parts]
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(self.evaluator.ahead(self.problem.model, rows, self.remaining, self.charge))
            except BudgetExhausted as stop:
                self.charge(stop.spent)
                raise
            yield

    def _check_waiting_batch(self, batch: _BatchToCheck, *, were_repeats_sent: bool) -> None:
        """Check a `batch` for mixing and noise.

        `were_repeats_sent` says that its repeats went out with a later batch. If those agree, no more calls are made.
        """
        model = self.problem.model
        with self.at(batch.setting), self.checking():
            repeats = audit.points_to_repeat(batch.u, batch.outputs)
            if not len(repeats):
                return
            if were_repeats_sent:
                repeated_outputs = self._unchecked_outputs(model, repeats)
                if not audit.repeats_differ(batch.u, batch.outputs, repeated_outputs):
                    return
            self._repeat_alone(model, batch.u, batch.outputs)

    def _call_and_charge(
        self, model: Model, u: Array, extra: Array | None, strict: Mask | None, read: ReadValues
    ) -> Array:
        """Call a model as `Budget` does, and then check the batch if it is large enough and a check is due.

        `extra` holds any columns that the model gets after the inputs, and `strict` marks the points at which a call
        without a number raises. `read` takes the values to return from the calls.
        """
        raw_outputs: list[Array] = []

        def read_and_keep(u: Array, x: Array, result: Evaluation) -> tuple[Array, Mask]:
            raw_outputs.append(result.values)
            return read(u, x, result)

        values = super()._call_and_charge(model, u, extra, strict, read_and_keep)
        if len(u) >= audit.LEAST_ROWS and not self._is_checking and raw_outputs[0].size:
            with self.checking():
                self._check_batch(model, u, raw_outputs[0])
        return values

    def _check_batch(self, model: Model, u: Array, outputs: Array) -> None:
        """Check a model for mixing and noise on the batch of points u and their `outputs`, unless it has been checked.

        The calls that were held back for the check are freed. Within a `together` block, the batch is only kept as
        `_waiting_batch`, so that its repeats can go out with the next one.
        """
        if model not in self._models_to_repeat:
            return
        if self.is_together and not model.is_gradient:
            if self._waiting_batch is None:
                self._waiting_batch = _BatchToCheck(self.problem, u, outputs)
            return
        self._models_to_repeat.remove(model)
        evaluate = functools.partial(self._unchecked_outputs, model)
        if model.is_gradient:
            audit.refuse_mixing(evaluate, u, outputs, "gradient", alone=1)
            return
        self._waiting_batch = None
        self.reserved = max(self.reserved - _REPEATS, 0)
        if model.may_mix_points and audit.spread_of(u) < audit.LEAST_SPREAD:
            # Points as close as those of finite differences cannot show mixing, so three others are called.
            u = np.outer([1, -1, 0.3], np.random.default_rng(0).standard_normal(self.dim))
            outputs = evaluate(u)
        self._repeat_alone(model, u, outputs)

    def _repeat_alone(self, model: Model, u: Array, outputs: Array) -> None:
        """Call points of a batch again, each by itself. Mixing raises, and noise sets `noise_complaint`.

        u holds the batch's points, with shape (n, dim), and `outputs` what the `model` returned there, a row for each.
        """
        evaluate = functools.partial(self._unchecked_outputs, model)
        if model.may_mix_points:
            self.noise_complaint = audit.refuse_mixing(evaluate, u, outputs, "function")
        elif self.remaining > 0:
            self.noise_complaint = audit.noise_complaint(evaluate, u, outputs)

    def _read_margins(self, u: Array, x: Array, result: Evaluation) -> tuple[Array, Mask]:
        """Return a batch's margins and its failed rows, and check the functions that cost no call for mixing.

        Those are the limit states and the conditional inputs. They are checked once, at the first batch with enough
        points that lie far enough apart. `result` holds the calls at u.
        """
        margins, has_failed = super()._read_margins(u, x, result)
        if self._has_unchecked_margins and len(u) >= audit.LEAST_ROWS and audit.spread_of(u) > audit.LEAST_SPREAD:
            self._has_unchecked_margins = False
            inputs = self.problem.inputs
            # A conditional input's distribution is a user's function of other inputs, which could mix points too.
            if inputs.has_conditional:
                audit.refuse_mixing(inputs.to_x, u, x[:, : inputs.size], "function of a Conditional input")
            self._check_limit_states(x, result.values, margins)
        return margins, has_failed

    def _check_limit_states(self, x: Array, outputs: Array, margins: Array) -> None:
        """Raise an InputError if the limit states, which gave these `margins` from x and the `outputs`, mix points."""
        limit_states = self._compiled_limit_states
        if limit_states is None:
            return
        count = len(x)

        # The check takes a function of points, so each row is represented by its position between 0 and 1.
        def margins_at(positions: Array) -> Array:
            rows = np.round(positions[:, 0] * count).astype(np.intp)
            return limit_states(x[rows], outputs[rows])[0]

        audit.refuse_mixing(margins_at, np.arange(count)[:, None] / count, margins, "limit state")

    def _unchecked_outputs(self, model: Model, u: Array) -> Array:
        """Return a model's raw outputs at u, with NaN for failed calls. The calls are charged, and start no check."""
        # Once a model has worked, `shapes` holds the names of its outputs and the number of their columns.
        width = self.evaluator.shapes[model][1] if model in self.evaluator.shapes else 1
        return super()._call_and_charge(
            model, u, extra=None, strict=None, read=lambda u, x, result: filled(result, width)
        )


def _needs_repeats(model: Model) -> bool:
    """Return whether repeated calls could show a fault in a model: mixing, or noise in a user's own function."""
    return model.may_mix_points or (model.is_written_by_user and not model.is_gradient)
