"""The one loop that every sampling estimate ends in."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tailprob.arrays import Array, log_sum
from tailprob.models.evaluator import BudgetExhausted
from tailprob.proposals.base import Proposal, StandardNormal
from tailprob.result import Diagnostics, ErrorBar, Result, Status
from tailprob.sampling.diagnostics import MIN_FAILURES, Tally
from tailprob.sampling.keeper import Keeper
from tailprob.sampling.run import Batch, Run
from tailprob.sampling.streams import Draw, PlainStream, Stream

_SMALLEST_BATCH = 32
_WEIGHTLESS = 9.0  # in log weight, under the probability
_PATIENCE = 3000  # samples of a fitted proposal without one failure, before it is given up


def batch_limit(width: int) -> int:
    """Rows in one batch: enough to fill a cluster, few enough for the cache and for memory."""
    return max(32, min(max(2**19 // width, 4096), 2**23 // width))


@dataclass
class Average:
    """The running mean of independent terms, and the rule for when it is good enough."""

    run: Run
    min_samples: int = 200
    checks_weights: bool = True  # off where the error is known to hold without it
    tally: Tally = field(default_factory=Tally)
    history: list[tuple[float, float, float]] = field(default_factory=list)
    log_failed_mass: float = -math.inf  # NaN where the method cannot tell

    def accumulate(
        self, log_terms: Callable[[int], Array], *, limit: int, cost: int = 1, patience: float = _PATIENCE
    ) -> None:
        """Ask for up to `limit` terms at a time, each costing at most `cost` calls.

        Stopping at the first dip of the cv would favour runs that have not yet met their large weights.
        So the cv is read at a few checks only, and the samples before the last check must themselves
        have predicted that this many would do.
        """
        run, tally = self.run, self.tally
        goal = planned = self.min_samples
        while True:
            with contextlib.suppress(BudgetExhausted):
                while (count := min(goal - tally.count, limit, run.remaining // cost)) > 0:
                    self._add(log_terms(count))
            self._check_in()
            if tally.count < goal:
                return
            if (tally.count >= planned and self.is_precise() and self._complaint() is None) or (
                not tally.failures and tally.count >= patience
            ):
                return
            planned = self._samples_needed()
            step = min(max(planned - tally.count, tally.count // 10), tally.count)
            goal = tally.count + _SMALLEST_BATCH * max(1, math.ceil(step / _SMALLEST_BATCH))

    def is_precise(self) -> bool:
        return self.run.target_cv is not None and self.tally.cv <= self.run.target_cv

    def note_failed_calls(self, batch: Batch) -> None:
        if self.run.failed_calls:
            mass = log_sum(batch.log_weights[np.isinf(batch.g)])
            self.log_failed_mass = float(np.logaddexp(self.log_failed_mass, mass))

    def conclude(self, *, error_bar: ErrorBar | None = None, **fields: Any) -> Result:
        run, tally = self.run, self.tally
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
        failed_share = 0.0
        if self.run.failed_calls and self.log_failed_mass != -math.inf and tally.count:
            failed_share = math.exp(min(self.log_failed_mass - math.log(tally.count) - tally.log_mean, 700))
        history = np.array(self.history).reshape(-1, 3)
        return Diagnostics(tally.count, tally.failures, tally.effective_size, tally.tail_index(), history, failed_share)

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


def importance_sample(
    run: Run,
    proposal: Proposal,
    *,
    draw: Draw | None = None,
    min_samples: int = 256,
    log_at_least: float = -math.inf,
    **fields: Any,
) -> Result:
    """Estimate from fresh samples of `proposal`, or from `draw` if that refines it.

    An estimate under `log_at_least` contradicts what the search before it saw.
    """
    is_plain = isinstance(proposal, StandardNormal)
    chunk = 32 if draw else max(8, min(512, 2**18 // run.dim))
    stream = PlainStream(run.rng, run.dim) if is_plain else Stream(draw or proposal.draw, run.rng, chunk)
    average, keeper = Average(run, min_samples), Keeper()

    def log_terms(count: int) -> Array:
        u, log_weights = stream.take(count)
        # A defensive tail reaches places that cannot matter, where the model may well be undefined.
        scale = average.tally.log_mean if average.tally.failures else float(log_weights.mean())
        batch = Batch(u, run.g(u, log_weights < scale - _WEIGHTLESS), log_weights)
        keeper.add(batch)
        average.note_failed_calls(batch)
        return batch.log_terms

    run.announce("sampling")
    patience = math.inf if is_plain else _PATIENCE
    with contextlib.closing(stream):
        average.accumulate(log_terms, limit=batch_limit(run.dim), patience=patience)
    if is_plain:
        run.safe_draws = 0 if average.tally.failures else run.safe_draws + average.tally.count
    elif not average.tally.failures:
        bound_by_plain_samples(run)
    if -math.inf < average.tally.log_mean < log_at_least:
        run.doubts.append("The search saw a much larger probability, so a region may be missing. Raise effort.")
    return average.conclude(proposal=proposal, _samples=keeper.samples(), **fields)


def bound_by_plain_samples(run: Run) -> None:
    """That a proposal met no failure says nothing of the probability; that the inputs met none does."""
    count = min(run.remaining, max(0, 1000 - run.safe_draws), batch_limit(run.dim))
    if count and run.draw(StandardNormal(run.dim), count).failed.any():
        run.safe_draws = 0
        run.warnings.append("Plain samples of the inputs do fail, where this method's first ones did not.")
