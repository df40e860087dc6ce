"""Subset simulation (Au and Beck 2001) with adaptive conditional sampling."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices
from tailprob.details import SubsetDetails
from tailprob.errors import InputError
from tailprob.methods.base import Method
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.result import Result
from tailprob.sampling.average import Average
from tailprob.sampling.modes import ModeTally
from tailprob.sampling.run import Run, SampleBatch
from tailprob.sampling.sample_buffer import SampleBuffer
from tailprob.sampling.subsets import Level, levels
from tailprob.sampling.undecided import Undecided

_THINNING = 8
_UNBIASED_FROM = 500  # below this many samples a level, adapting the levels biases a pass noticeably


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation(Method):
    """A first pass chooses the levels; further passes on those levels run until the target is met.

    By default a level has 2,000 samples, or fewer if `max_calls` is small.
    """

    name = "subset"
    samples_per_level: int | None = None
    level_probability: float = 0.1
    max_levels: int = 40

    def __post_init__(self) -> None:
        checks.counts(self, samples_per_level=10, max_levels=1)
        if checks.fraction("level_probability", self.level_probability) > 0.5:
            raise InputError(f"level_probability must be at most 0.5, not {self.level_probability}.")

    def _run(self, run: Run) -> Result:
        size = self.samples_per_level or max(10, min(2000, run.remaining // 100 * 10, 2**23 // run.dim))
        passes = _Passes(
            run, self.level_probability, self.max_levels, Average(run, size, checks_weights=False, modes=ModeTally(1.0))
        )
        plan, first_terms = passes.first(size)
        details = SubsetDetails(
            tuple(level.threshold for level in plan),
            tuple(math.exp(level.log_mass) for level in plan[1:]),
            tuple(level.step for level in plan[1:]),
            passes=1,
        )
        if first_terms is None:
            return run.nothing_found(details=details)
        cost = len(plan)
        if size >= _UNBIASED_FROM or run.remaining < size * cost:
            passes.average.tally.add(first_terms)
        else:
            passes.sample_buffer, passes.average.undecided, passes.average.modes = (
                SampleBuffer(),
                Undecided(),
                ModeTally(1.0),
            )
        run.announce("sampling")
        passes.average.accumulate(lambda count: passes.again(plan, count), limit=size, cost=cost, patience=math.inf)
        tally = passes.average.tally
        if 0 < tally.effective_size < 4:
            run.unreliable_reasons.append(
                'Nearly all failing samples share one ancestor. Run "subset" with more samples_per_level.'
            )
        details = replace(details, passes=passes.count)
        return passes.average.conclude(details=details, _samples=passes.sample_buffer.samples(run.system))


class _Passes:
    """Each first-level sample is one independent term: the failing mass that descends from it.

    Their scatter holds all the correlation, within chains and between levels (Chan and Lai 2013).
    """

    def __init__(self, run: Run, share: float, max_levels: int, average: Average) -> None:
        self.run, self.share, self.max_levels, self.average = run, share, max_levels, average
        self.sample_buffer, self.count = SampleBuffer(), 0

    def first(self, size: int) -> tuple[list[Level], Array | None]:
        run, plan = self.run, list[Level]()
        try:
            for level in levels(run.assess, run.rng, run.dim, size, self.share):
                plan.append(_thinned(level))
                run.announce(f"level {len(plan) + 1}")
                if len(plan) == self.max_levels and level.threshold > 0:
                    run.warnings.append(f"After max_levels = {self.max_levels}, g is still above 0.")
                    break
        except BudgetExhausted:
            run.warnings.append("max_calls ran out before the levels reached the failure region.")
        if plan and not (plan[0].population.g <= 0).any():
            run.safe_draws += size
        if not plan or not (plan[-1].population.g <= 0).any():
            return plan, None
        plan[-1] = replace(plan[-1], threshold=0.0)
        terms = self._log_terms(plan, size)
        return [replace(level, population=level.population.select(np.arange(0))) for level in plan], terms

    def again(self, plan: list[Level], size: int) -> Array:
        return self._log_terms(
            map(_thinned, levels(self.run.assess, self.run.rng, self.run.dim, size, self.share, plan)), size
        )

    def _log_terms(self, passed: Iterable[Level], size: int) -> Array:
        kept_parts, all_parts, log_terms = [], [], np.full(size, -np.inf)
        for level in passed:
            u, g, ancestors, modes = level.population
            log_weight = level.log_mass + math.log(size / len(g))
            stays = (g > level.threshold) | (level.threshold <= 0)
            if not self.sample_buffer.is_full:
                kept = (rows := _rows_kept(g))[stays[rows]]
                log_weights = log_weight + np.where(g[kept] > 0, math.log(_THINNING), 0)
                kept_parts.append(
                    (u if len(kept) == len(u) else u[stays[rows]], g[kept], log_weights, modes[kept], ancestors[kept])
                )
            rows = np.flatnonzero(stays)
            all_parts.append((modes[rows, :0], g[rows], np.full(len(rows), log_weight), modes[rows], ancestors[rows]))
            if level.threshold <= 0:
                with np.errstate(divide="ignore"):
                    log_terms = log_weight + np.log(np.bincount(ancestors[g <= 0], minlength=size))
        *columns, families = map(np.concatenate, zip(*all_parts))
        self.average.note(SampleBatch(*columns), families)
        if kept_parts:
            *columns, families = map(np.concatenate, zip(*kept_parts))
            self.sample_buffer.add(SampleBatch(*columns), size, families)
        self.count += 1
        return log_terms


def _rows_kept(g: Array) -> Indices:
    """The failures, and one safe sample in several, so that every level fits in memory."""
    return np.flatnonzero((g <= 0) | (np.arange(len(g)) % _THINNING == 0))


def _thinned(level: Level) -> Level:
    """With u at the rows that are kept only."""
    return replace(level, population=level.population._replace(u=level.population.u[_rows_kept(level.population.g)]))
