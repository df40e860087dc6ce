"""A running mean of independent terms, which are drawn until the stopping rule is met.

The mean estimates a failure probability. In importance sampling, a term is a sample's weight if the sample fails, and 0
otherwise. Terms are passed as logarithms, so a safe sample has -inf. The cv is the mean's standard error over the mean.

The stopping rule is met when the cv is at most the run's target, at a count of terms that earlier rounds had forecast
to be enough. A "failed call" is one that gave no number, whereas a "failure" is a sample at which the system fails.
With an offline model, a batch of calls is "open" from when it is handed out until its answers come back.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, Indices
from tailprob.estimates import ErrorBar
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.result import Diagnostics, Result
from tailprob.sampling.diagnostics import Tally
from tailprob.sampling.modes import ModeTally
from tailprob.sampling.run import CostForecast, Run, SampleBatch
from tailprob.sampling.stopping import may_stop, planned_count
from tailprob.sampling.undecided import Undecided

# Each round after the first asks for a multiple of this many terms. Fewer would waste fewer calls, in more rounds.
SMALLEST_BATCH = 32

# A fitted proposal is given up after this many samples without one failure.
PATIENCE = 3000


@dataclass
class Average:
    """The running mean of independent terms, with what its samples say of the failure modes and of failed calls.

    Attributes
    ----------
    run
        The run whose budget and target cv apply.
    min_samples
        The number of terms before the stopping rule is first checked.
    checks_weights
        Whether few effective failures or a heavy tail make the estimate unreliable. It is off where the error is known
        to hold without that check.
    tally
        The sums of the terms.
    modes
        The sums for each failure mode.
    history
        The calls so far, the log mean and the cv, at each check.
    undecided
        The weight of the samples whose calls gave no number, or None where the method cannot tell.
    shows_progress
        Whether the mean is announced as the run's progress. It is off where the mean is only a part of the answer.
    """

    run: Run
    min_samples: int = 200
    checks_weights: bool = True
    tally: Tally = field(default_factory=Tally)
    modes: ModeTally = field(default_factory=ModeTally)
    history: list[tuple[float, float, float]] = field(default_factory=list)
    undecided: Undecided | None = field(default_factory=Undecided)
    shows_progress: bool = True

    def accumulate(
        self, log_terms: Callable[[int], Array], *, limit: int, cost: int = 1, patience: float = PATIENCE
    ) -> None:
        """Add terms in rounds, until the stopping rule is met or the budget ends.

        The terms go into `tally`, and each round adds to `history` once a sample has failed. `conclude` then gives the
        result.

        Parameters
        ----------
        log_terms
            Takes a count, and returns the logarithms of that many new terms, or of fewer.
        limit
            The most terms to ask for at a time.
        cost
            The most model calls that one term takes.
        patience
            The number of terms after which to give up, if all of them are 0.
        """
        run = self.run
        tally = self.tally
        goal = planned = self.min_samples
        while True:
            self._add_up_to(goal, log_terms, limit, cost)
            self._record_progress()
            is_budget_spent = tally.count < goal
            if is_budget_spent:
                return
            if may_stop(tally.cv, run.target_cv, tally.count, planned) and self._complaint() is None:
                return
            if not tally.failures and tally.count >= patience:
                return
            planned = self._samples_needed()
            # A round adds at least a tenth, so that checks are few, and at most doubles, since the plan is noisy.
            more = min(max(planned - tally.count, tally.count // 10), tally.count)
            goal = tally.count + SMALLEST_BATCH * max(1, math.ceil(more / SMALLEST_BATCH))

    def _add_up_to(self, goal: int, log_terms: Callable[[int], Array], limit: int, cost: int) -> None:
        """Add batches of terms until there are `goal` in all, or the budget ends.

        `log_terms`, `limit` and `cost` are as in `accumulate`. The run's `cost_forecast` is set while a batch is made.
        """
        with contextlib.suppress(BudgetExhausted):
            while True:
                count = min(goal - self.tally.count, limit, self.run.remaining // cost)
                if count <= 0:
                    break
                self.run.cost_forecast = functools.partial(self._cost_forecast, count, cost)
                self._add(log_terms(count))
        self.run.cost_forecast = None

    def take(self, log_terms: Array, signs: Array | None = None) -> None:
        """Add one round of terms, for a caller that decides for itself when to ask for more.

        `log_terms` are the logarithms of the terms' sizes. Without `signs`, no term is negative.
        """
        self._add(log_terms, signs)
        self._record_progress()

    def note(self, batch: SampleBatch, families: Indices | None = None) -> None:
        """Record what the samples behind the terms tell of the failure modes, and of calls that gave no number.

        `batch` has the samples' margins and log weights. `families` says which independent term each sample belongs to.
        By default each sample is a term of its own.
        """
        run = self.run
        if batch.modes is not None and batch.modes.shape[1]:
            self.modes.add(run.system, batch.modes, batch.log_weights, families)
        if self.undecided is not None:
            self.undecided = self.undecided.plus(batch.g, batch.modes, batch.log_weights, run.system, run.threshold)

    def scaled(self, log_factor: float) -> "Average":
        """Return a new average, in which every term is multiplied by exp(log_factor)."""
        return replace(
            self,
            tally=self.tally.scaled(log_factor),
            modes=self.modes.scaled(log_factor),
            history=[(calls, log_mean + log_factor, cv) for calls, log_mean, cv in self.history],
            undecided=None if self.undecided is None else self.undecided.scaled(log_factor),
        )

    def conclude(self, *, error_bar: ErrorBar | None = None, **fields: Any) -> Result:
        """Return the run's result, with the mean as its probability.

        `error_bar` replaces the terms' own error, and may bound the probability. The `fields` go into the `Result`.

        If no sample failed, or the weights fail their checks, the reason is added to the run's `unreliable_reasons`.
        """
        run = self.run
        tally = self.tally
        fields |= {"mode_tally": (self.modes, tally.count), "undecided": self.undecided}
        if not tally.failures:
            return run.nothing_found(diagnostics=self.diagnostics(), **fields)
        complaint = self._complaint()
        if complaint:
            run.unreliable_reasons.append(f"{complaint}. Try a larger max_calls or another method.")
        error_bar = error_bar or ErrorBar(tally.cv)
        log_probability = min(max(tally.log_mean, error_bar.log_floor), error_bar.log_ceiling)
        return run.result(log_probability, error_bar, diagnostics=self.diagnostics(), **fields)

    def diagnostics(self) -> Diagnostics:
        """Return the counts, the checks of the weights and the history, as a result reports them."""
        tally = self.tally
        log_undecided_sum = math.nan if self.undecided is None else self.undecided.log_mass
        # This is the probability of the calls that gave no number, over the estimate.
        failed_share = 0.0
        if self.run.failed_calls and log_undecided_sum != -math.inf and tally.count:
            log_share = log_undecided_sum - math.log(tally.count) - tally.log_mean
            failed_share = math.inf if log_share > 700 else math.exp(log_share)
        history = np.array(self.history).reshape(-1, 3)
        return Diagnostics(
            samples=tally.count,
            failures=tally.failures,
            effective_sample_size=tally.effective_size,
            tail_index=tally.tail_index(),
            history=history,
            failed_share=failed_share,
        )

    def _cost_forecast(self, open_count: int, cost: int) -> CostForecast:
        """Forecast what will follow an open batch of `open_count` terms, where a term takes `cost` calls.

        The forecast holds the estimate without that batch, and the calls and rounds that the target needs after it,
        within the budget. All three are None while no sample has failed.
        """
        if not self.tally.failures:
            return CostForecast(result=None)
        count_after_batch = self.tally.count + open_count
        affordable = self.run.remaining // cost - open_count
        more = max(min(self._samples_needed() - count_after_batch, affordable), 0)
        doublings = math.ceil(math.log2(1 + more / count_after_batch))
        return CostForecast(result=self.conclude(), calls=more * cost, rounds=doublings)

    def _add(self, log_terms: Array, signs: Array | None = None) -> None:
        """Add terms to the tally, and on the first batch add up to two early entries to the history.

        `log_terms` and `signs` are as in `take`.
        """
        if not self.tally.count:
            # The first batch is often the only one, so the history also gets its first quarter and its first half.
            calls_before = self.run.calls + self.run.gradient_calls - len(log_terms)
            early = Tally()
            for quarter in np.split(log_terms, [len(log_terms) // 4, len(log_terms) // 2])[:2]:
                early.add(quarter)
                if early.failures > 1:
                    self.history.append((calls_before + early.count, early.log_mean, early.cv))
        self.tally.add(log_terms, signs)

    def _complaint(self) -> str | None:
        """Return why the standard error cannot be trusted, or None if it can."""
        return self.tally.complaint() if self.checks_weights else None

    def _samples_needed(self) -> int:
        """Return the number of terms in all that is forecast to meet the target."""
        tally = self.tally
        effective_size = tally.effective_size if self.checks_weights else math.inf
        return planned_count(tally.cv, self.run.target_cv, tally.count, self.run.max_calls, effective_size)

    def _record_progress(self) -> None:
        """Add the present mean to the history and announce it, if any sample has failed."""
        run = self.run
        tally = self.tally
        if not tally.failures:
            return
        self.history.append((run.calls + run.gradient_calls, tally.log_mean, tally.cv))
        if self.shows_progress:
            run.announce("sampling", math.exp(min(tally.log_mean, 0)), tally.cv)
