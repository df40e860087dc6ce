"""A running mean, and the rule for when to stop."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, Indices
from tailprob.estimates import ErrorBar
from tailprob.models.evaluator import BudgetExhausted
from tailprob.result import Diagnostics, Result, Status
from tailprob.sampling.diagnostics import MIN_FAILURES, Tally
from tailprob.sampling.modes import ModeTally
from tailprob.sampling.run import Batch, Outlook, Run
from tailprob.sampling.undecided import Undecided

SMALLEST_BATCH = 32
PATIENCE = 3000  # samples of a fitted proposal without one failure, before it is given up


@dataclass
class Average:
    """The running mean of independent terms, and the rule for when it is good enough."""

    run: Run
    min_samples: int = 200
    checks_weights: bool = True  # off where the error is known to hold without it
    tally: Tally = field(default_factory=Tally)
    modes: ModeTally = field(default_factory=ModeTally)
    history: list[tuple[float, float, float]] = field(default_factory=list)
    undecided: Undecided | None = field(default_factory=Undecided)  # None where the method cannot tell

    def accumulate(
        self, log_terms: Callable[[int], Array], *, limit: int, cost: int = 1, patience: float = PATIENCE
    ) -> None:
        """Ask for up to `limit` terms at a time, each costing at most `cost` calls. Fewer may be given.

        Stopping at the first dip of the cv would favour runs that have not yet met their large weights.
        So the cv is read at a few checks only, and the samples before the last check must themselves
        have predicted that this many would do.
        """
        run, tally = self.run, self.tally
        goal = planned = self.min_samples
        while True:
            with contextlib.suppress(BudgetExhausted):
                while (count := min(goal - tally.count, limit, run.remaining // cost)) > 0:
                    run.outlook = functools.partial(self._outlook, count, cost)
                    self._add(log_terms(count))
            run.outlook = None
            self._check_in()
            if tally.count < goal:
                return
            if tally.count >= planned and self.is_precise() and self._complaint() is None:
                return
            if not tally.failures and tally.count >= patience:
                return
            planned = self._samples_needed()
            more = min(max(planned - tally.count, tally.count // 10), tally.count)
            goal = tally.count + SMALLEST_BATCH * max(1, math.ceil(more / SMALLEST_BATCH))

    def take(self, log_terms: Array) -> None:
        """One round of terms, for a method that has its own rule for when to stop."""
        self._add(log_terms)
        self._check_in()

    def is_precise(self) -> bool:
        return self.run.target_cv is not None and self.tally.cv <= self.run.target_cv

    def note(self, batch: Batch, families: Indices | None = None) -> None:
        """What else the samples behind the terms tell: of the modes, and of failed calls."""
        if batch.modes is not None and batch.modes.shape[1]:
            self.modes.add(self.run.system, batch.modes, batch.log_weights, families)
        if (undecided := self.undecided) is not None:
            self.undecided = undecided.plus(
                batch.g, batch.modes, batch.log_weights, self.run.system, self.run.threshold
            )

    def conclude(self, *, error_bar: ErrorBar | None = None, **fields: Any) -> Result:
        run, tally = self.run, self.tally
        fields |= {"mode_tally": (self.modes, tally.count), "undecided": self.undecided}
        if not tally.failures:
            return run.nothing_found(diagnostics=self.diagnostics(), **fields)
        if complaint := self._complaint():
            run.doubts.append(f"{complaint}. Try a larger max_calls or another method.")
        error_bar = error_bar or ErrorBar(tally.cv)
        log_probability = min(max(tally.log_mean, error_bar.log_floor), error_bar.log_ceiling)
        status = status_for(run, error_bar.cv or 0.0)
        return run.result(log_probability, error_bar, status, diagnostics=self.diagnostics(), **fields)

    def diagnostics(self) -> Diagnostics:
        tally = self.tally
        failed_share, log_mass = 0.0, math.nan if self.undecided is None else self.undecided.log_mass
        if self.run.failed_calls and log_mass != -math.inf and tally.count:
            excess = log_mass - math.log(tally.count) - tally.log_mean
            failed_share = math.inf if excess > 700 else math.exp(excess)
        history = np.array(self.history).reshape(-1, 3)
        return Diagnostics(tally.count, tally.failures, tally.effective_size, tally.tail_index(), history, failed_share)

    def _outlook(self, size: int, cost: int) -> Outlook:
        if not self.tally.failures:
            return Outlook(None)
        done = self.tally.count + size
        more = max(min(self._samples_needed() - done, self.run.remaining // cost - size), 0)
        return Outlook(self.conclude(), more * cost, math.ceil(math.log2(1 + more / done)))

    def _add(self, log_terms: Array) -> None:
        if not self.tally.count:  # the first batch is often the only one, so the history gets its beginnings too
            early, spent = Tally(), self.run.calls + self.run.gradient_calls
            for part in np.split(log_terms, [len(log_terms) // 4, len(log_terms) // 2])[:2]:
                early.add(part)
                if early.failures > 1:
                    self.history.append((spent - len(log_terms) + early.count, early.log_mean, early.cv))
        self.tally.add(log_terms)

    def _complaint(self) -> str | None:
        return self.tally.complaint() if self.checks_weights else None

    def _samples_needed(self) -> int:
        tally, target = self.tally, self.run.target_cv
        if target is None or not math.isfinite(tally.cv):
            return self.run.max_calls
        shortfall = max(1.03 * (tally.cv / target) ** 2, self.checks_weights * MIN_FAILURES / tally.effective_size)
        return math.ceil(tally.count * shortfall)

    def _check_in(self) -> None:
        run, tally = self.run, self.tally
        if tally.failures:
            self.history.append((run.calls + run.gradient_calls, tally.log_mean, tally.cv))
            run.announce("sampling", math.exp(min(tally.log_mean, 0)), tally.cv)


def status_for(run: Run, cv: float) -> Status:
    if run.is_waiting:
        run.warnings.append("This is the estimate so far. It leaves out the round that is still open.")
        return Status.BUDGET_EXHAUSTED
    if run.target_cv is None or cv <= run.target_cv:
        return Status.CONVERGED
    if run.doubts:
        return Status.UNRELIABLE
    spent = run.calls + run.gradient_calls
    run.warnings.append(
        f"max_calls ran out at a cv of {cv:.2g}. About {float(f'{spent * (cv / run.target_cv) ** 2:.2g}'):,.0f} "
        f"calls would reach {run.target_cv:g}."
    )
    return Status.BUDGET_EXHAUSTED
