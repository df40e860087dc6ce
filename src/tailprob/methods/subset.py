"""Subset simulation (Au and Beck 2001), with adaptive conditional sampling (Papaioannou et al. 2015).

For thresholds b_1 > b_2 > ... > b_m = 0 of the limit state g,

    P[g <= 0] = P[g <= b_1] * P[g <= b_2 | g <= b_1] * ... * P[g <= b_m | g <= b_(m-1)]

A level is a population of samples given one threshold, which Markov chains carry on to the next. A pass is one descent
through all the levels. A sample's ancestor is the sample of the first level that it descends from.

The `run` calls g within a budget, and holds the random generator and the warnings. u is a sample in standard normal
space. A mass is a probability. The modes are the failure modes of a system, each with its margin.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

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

# By default a level has this many samples, if the budget and the memory allow it.
_USUAL_LEVEL_SIZE = 2000
# By default the samples of a level hold at most this many numbers.
_MOST_NUMBERS = 2**23
# One safe sample in this many is kept for later analysis, so that every level fits in memory.
_THINNING = 8
# With fewer samples a level than this, adapting the thresholds biases a pass noticeably.
_UNBIASED_FROM = 500
# The error cannot be judged from fewer effective ancestors of the failures than this.
_LEAST_ANCESTORS = 4


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation(Method):
    """Subset simulation (Au and Beck 2001): a rare event as a chain of less rare ones.

    A first pass chooses the intermediate thresholds. Further passes on those thresholds run until the target cv is met.
    It needs no gradient and works in any dimension, but takes thousands of calls.

    Parameters
    ----------
    samples_per_level : int, optional
        The number of samples at each level, at least 10. By default it is 2,000, or fewer if `max_calls` is small or
        the inputs are very many.
    level_probability : float, default 0.1
        The share of a level's samples that lie under the next threshold. At most 0.5.
    max_levels : int, default 40
        The number of levels after which the descent is given up.

    Raises
    ------
    InputError
        If a setting is out of its range.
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
        """Choose the thresholds in a first pass, repeat passes on them, and return the mean of their terms."""
        tenth_of_budget = run.remaining // 100 * 10
        size = self.samples_per_level or max(10, min(_USUAL_LEVEL_SIZE, tenth_of_budget, _MOST_NUMBERS // run.dim))
        average = Average(run, size, checks_weights=False, modes=ModeTally(plain_share=1.0))
        passes = _SubsetPasses(run, self.level_probability, self.max_levels, average)
        schedule, first_log_terms = passes.adaptive_pass(size)
        details = SubsetDetails(
            thresholds=tuple(level.threshold for level in schedule),
            probabilities=tuple(math.exp(level.log_mass) for level in schedule[1:]),
            steps=tuple(level.step for level in schedule[1:]),
            passes=1,
        )
        if first_log_terms is None:
            return run.nothing_found(details=details)

        # A small first pass is biased, so it counts only if no other can be afforded.
        calls_per_term = len(schedule)
        if size >= _UNBIASED_FROM or run.remaining < size * calls_per_term:
            average.tally.add(first_log_terms)
        else:
            passes.forget_samples()
        run.announce("sampling")
        average.accumulate(
            lambda count: passes.fixed_pass(schedule, count), limit=size, cost=calls_per_term, patience=math.inf
        )
        if 0 < average.tally.effective_size < _LEAST_ANCESTORS:
            run.unreliable_reasons.append(
                'Nearly all failing samples share one ancestor. Run "subset" with more samples_per_level.'
            )
        details = replace(details, passes=passes.count)
        return average.conclude(details=details, _samples=passes.sample_buffer.samples(run.system))


class _LevelSamples(NamedTuple):
    """Weighted samples of one level, or of several levels joined.

    Attributes
    ----------
    batch : SampleBatch
        The samples, with their values of g, their log weights and their modes' margins.
    ancestors : ndarray of int
        For each sample, the first-level sample that it descends from.
    """

    batch: SampleBatch
    ancestors: np.ndarray

    @classmethod
    def joined(cls, parts: list["_LevelSamples"]) -> "_LevelSamples":
        """Return the samples of all these `parts` as one set."""
        batch = SampleBatch(*map(np.concatenate, zip(*(part.batch for part in parts))))
        return cls(batch, np.concatenate([part.ancestors for part in parts]))


class _SubsetPasses:
    """Runs the passes of one estimate, and collects their samples.

    Each first-level sample gives one independent term: the failing mass that descends from it. The scatter of these
    terms holds all the correlation, within chains and between levels (Chan and Lai 2013).

    `level_probability` and `max_levels` are as in `SubsetSimulation`. `average` is the running mean of the terms, and
    is told what each pass's samples show of the modes and of failed calls. `count` is the number of passes that gave
    terms.
    """

    def __init__(self, run: Run, level_probability: float, max_levels: int, average: Average) -> None:
        self.run = run
        self.level_probability = level_probability
        self.max_levels = max_levels
        self.average = average
        self.sample_buffer = SampleBuffer()
        self.count = 0

    def adaptive_pass(self, size: int) -> tuple[list[Level], Array | None]:
        """Run the first pass, with `size` samples a level, which chooses the thresholds and the chains' steps.

        Return its levels as the schedule for later passes, and its log terms. Those are None if it met no failure.

        There is a log term for each of the `size` first-level samples. If failure was met, the levels come without
        their samples.
        """
        run = self.run
        schedule: list[Level] = []
        try:
            for level in levels(run.assess, run.rng, run.dim, size, self.level_probability):
                schedule.append(_thinned(level))
                run.announce(f"level {len(schedule) + 1}")
                if len(schedule) == self.max_levels and level.threshold > 0:
                    run.warnings.append(f"After max_levels = {self.max_levels}, g is still above 0.")
                    break
        except BudgetExhausted:
            run.warnings.append("max_calls ran out before the levels reached the failure region.")
        if schedule and not (schedule[0].population.g <= 0).any():
            run.safe_draws += size
        if not schedule or not (schedule[-1].population.g <= 0).any():
            return schedule, None
        schedule[-1] = replace(schedule[-1], threshold=0.0)
        log_terms = self._log_terms(schedule, size)
        without_samples = [replace(level, population=level.population.select(np.arange(0))) for level in schedule]
        return without_samples, log_terms

    def fixed_pass(self, schedule: list[Level], size: int) -> Array:
        """Run a pass on the thresholds and steps of `schedule`, which is unbiased, and return its `size` log terms."""
        run = self.run
        new_levels = levels(run.assess, run.rng, run.dim, size, self.level_probability, schedule)
        return self._log_terms(map(_thinned, new_levels), size)

    def forget_samples(self) -> None:
        """Drop the samples of the passes so far, and what they showed of the modes and of failed calls."""
        self.sample_buffer = SampleBuffer()
        self.average.undecided = Undecided()
        self.average.modes = ModeTally(plain_share=1.0)

    def _log_terms(self, thinned_levels: Iterable[Level], size: int) -> Array:
        """Return the log of the failing mass that descends from each first-level sample, and record the samples.

        `thinned_levels` are the levels of one pass as `_thinned` returns them, and `size` is the number of samples at
        its first level. The samples go to `average` and `sample_buffer`, and `count` is raised by 1.
        """
        stored: list[_LevelSamples] = []
        counted: list[_LevelSamples] = []
        log_terms = np.full(size, -np.inf)
        for level in thinned_levels:
            u, g, ancestors, modes = level.population
            log_weight = level.log_mass + math.log(size / len(g))
            # The mass under the next threshold is represented by the next level, and must not count twice.
            ends_here = (g > level.threshold) | (level.threshold <= 0)
            if not self.sample_buffer.is_full:
                rows_with_u = _rows_kept(g)
                rows = rows_with_u[ends_here[rows_with_u]]
                stored_u = u if len(rows) == len(u) else u[ends_here[rows_with_u]]
                log_weights = log_weight + np.where(g[rows] > 0, math.log(_THINNING), 0)
                stored.append(_LevelSamples(SampleBatch(stored_u, g[rows], log_weights, modes[rows]), ancestors[rows]))
            rows = np.flatnonzero(ends_here)
            no_u = modes[rows, :0]
            batch = SampleBatch(no_u, g[rows], np.full(len(rows), log_weight), modes[rows])
            counted.append(_LevelSamples(batch, ancestors[rows]))
            if level.threshold <= 0:
                with np.errstate(divide="ignore"):
                    log_terms = log_weight + np.log(np.bincount(ancestors[g <= 0], minlength=size))
        self.average.note(*_LevelSamples.joined(counted))
        if stored:
            samples = _LevelSamples.joined(stored)
            self.sample_buffer.add(samples.batch, size, samples.ancestors)
        self.count += 1
        return log_terms


def _rows_kept(g: Array) -> Indices:
    """Return the rows of a level whose points u are kept: all failures, and one in `_THINNING` of the others."""
    return np.flatnonzero((g <= 0) | (np.arange(len(g)) % _THINNING == 0))


def _thinned(level: Level) -> Level:
    """Return the level with u at the rows of `_rows_kept` only. Its other arrays keep all their rows."""
    population = level.population
    return replace(level, population=population._replace(u=population.u[_rows_kept(population.g)]))
