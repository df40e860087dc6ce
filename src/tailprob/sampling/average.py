"""A running mean of independent terms, taken until the stopping rule is met."""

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

SMALLEST_BATCH = 32
PATIENCE = 3000  # samples of a fitted proposal without one failure, before it is given up


@dataclass
class Average:
    """The running mean of independent terms, with what its samples say of the modes and of failed calls."""

    run: Run
    min_samples: int = 200
    checks_weights: bool = True  # off where the error is known to hold without it
    tally: Tally = field(default_factory=Tally)
    modes: ModeTally = field(default_factory=ModeTally)
    history: list[tuple[float, float, float]] = field(default_factory=list)
    undecided: Undecided | None = field(default_factory=Undecided)  # None where the method cannot tell
    shows_progress: bool = True  # off where the mean is only a part of the answer

    def accumulate(
        self, log_terms: Callable[[int], Array], *, limit: int, cost: int = 1, patience: float = PATIENCE
    ) -> None:
        """Ask for up to `limit` terms at a time, each costing at most `cost` calls. Fewer may be given."""
        run, tally = self.run, self.tally
        goal = planned = self.min_samples
        while True:
            with contextlib.suppress(BudgetExhausted):
                while (count := min(goal - tally.count, limit, run.remaining // cost)) > 0:
                    run.cost_forecast = functools.partial(self._cost_forecast, count, cost)
                    self._add(log_terms(count))
            run.cost_forecast = None
            self._check_in()
            if tally.count < goal:
                return
            if may_stop(tally.cv, run.target_cv, tally.count, planned) and self._complaint() is None:
                return
            if not tally.failures and tally.count >= patience:
                return
            planned = self._samples_needed()
            more = min(max(planned - tally.count, tally.count // 10), tally.count)
            goal = tally.count + SMALLEST_BATCH * max(1, math.ceil(more / SMALLEST_BATCH))

    def take(self, log_terms: Array, signs: Array | None = None) -> None:
        """One round of terms, for a caller that decides for itself when to ask for more."""
        self._add(log_terms, signs)
        self._check_in()

    def note(self, batch: SampleBatch, families: Indices | None = None) -> None:
        """What else the samples behind the terms tell: of the modes, and of failed calls."""
        if batch.modes is not None and batch.modes.shape[1]:
            self.modes.add(self.run.system, batch.modes, batch.log_weights, families)
        if (undecided := self.undecided) is not None:
            self.undecided = undecided.plus(
                batch.g, batch.modes, batch.log_weights, self.run.system, self.run.threshold
            )

    def scaled(self, log_factor: float) -> "Average":
        """A new one, with every term multiplied by this factor."""
        return replace(
            self,
            tally=self.tally.scaled(log_factor),
            modes=self.modes.scaled(log_factor),
            history=[(calls, log_mean + log_factor, cv) for calls, log_mean, cv in self.history],
            undecided=None if self.undecided is None else self.undecided.scaled(log_factor),
        )

    def conclude(self, *, error_bar: ErrorBar | None = None, **fields: Any) -> Result:
        run, tally = self.run, self.tally
        fields |= {"mode_tally": (self.modes, tally.count), "undecided": self.undecided}
        if not tally.failures:
            return run.nothing_found(diagnostics=self.diagnostics(), **fields)
        if complaint := self._complaint():
            run.unreliable_reasons.append(f"{complaint}. Try a larger max_calls or another method.")
        error_bar = error_bar or ErrorBar(tally.cv)
        log_probability = min(max(tally.log_mean, error_bar.log_floor), error_bar.log_ceiling)
        return run.result(log_probability, error_bar, diagnostics=self.diagnostics(), **fields)

    def diagnostics(self) -> Diagnostics:
        tally = self.tally
        failed_share, log_mass = 0.0, math.nan if self.undecided is None else self.undecided.log_mass
        if self.run.failed_calls and log_mass != -math.inf and tally.count:
            excess = log_mass - math.log(tally.count) - tally.log_mean
            failed_share = math.inf if excess > 700 else math.exp(excess)
        history = np.array(self.history).reshape(-1, 3)
        return Diagnostics(tally.count, tally.failures, tally.effective_size, tally.tail_index(), history, failed_share)

    def _cost_forecast(self, size: int, cost: int) -> CostForecast:
        if not self.tally.failures:
            return CostForecast(None)
        done = self.tally.count + size
        more = max(min(self._samples_needed() - done, self.run.remaining // cost - size), 0)
        return CostForecast(self.conclude(), more * cost, math.ceil(math.log2(1 + more / done)))

    def _add(self, log_terms: Array, signs: Array | None = None) -> None:
        if not self.tally.count:  # the first batch is often the only one, so the history gets its beginnings too
            early, spent = Tally(), self.run.calls + self.run.gradient_calls
            for part in np.split(log_terms, [len(log_terms) // 4, len(log_terms) // 2])[:2]:
                early.add(part)
                if early.failures > 1:
                    self.history.append((spent - len(log_terms) + early.count, early.log_mean, early.cv))
        self.tally.add(log_terms, signs)

    def _complaint(self) -> str | None:
        return self.tally.complaint() if self.checks_weights else None

    def _samples_needed(self) -> int:
        tally, run = self.tally, self.run
        effective_size = tally.effective_size if self.checks_weights else math.inf
        return planned_count(tally.cv, run.target_cv, tally.count, run.max_calls, effective_size)

    def _check_in(self) -> None:
        run, tally = self.run, self.tally
        if tally.failures:
            self.history.append((run.calls + run.gradient_calls, tally.log_mean, tally.cv))
        if tally.failures and self.shows_progress:
            run.announce("sampling", math.exp(min(tally.log_mean, 0)), tally.cv)
