"""The level loop that CE, iCE and iCEred share, and what it records."""

import math
from collections.abc import Iterator

import numpy as np

from tailprob.basics.arrays import Array, effective_size, log_sum
from tailprob.details import CrossEntropyDetails
from tailprob.proposals.base import Proposal, StandardNormal, defended
from tailprob.proposals.fitting import fit_mixture
from tailprob.proposals.gaussian import on_subspace, project
from tailprob.regions.coverage import rescued
from tailprob.regions.overlooked import overlooked_regions
from tailprob.result import Result
from tailprob.sampling.importance import importance_sample
from tailprob.sampling.run import Run, SampleBatch

_SAMPLES_AFTER_A_STALL = 2000


class Levels:
    """Iterating draws a batch from the current proposal; `fit` moves the proposal on."""

    def __init__(self, run: Run, size: int, max_levels: int, components: int | None) -> None:
        self.run, self.size, self._max_levels, self._components = run, size, max_levels, components
        self.proposal: Proposal = StandardNormal(run.dim)
        self.basis: Array | None = None
        self.eigenvalues: Array = np.zeros(0)
        self._fits: list[tuple[float, float, int]] = []
        self._found, self._log_guess = 0, -math.inf

    @property
    def spare_calls(self) -> int:
        """What the levels may still spend. The rest is kept for the estimate."""
        return self.run.remaining - min(self.run.max_calls // 5, 2000)

    def __iter__(self) -> Iterator[SampleBatch]:
        for level in range(self._max_levels):
            if self.size > self.spare_calls:
                self.run.warnings.append("max_calls ran out before the levels reached the failure region.")
                return
            if len(self._fits) >= 2 and all(size < rank for _, size, rank in self._fits[-2:]):
                return
            self.run.announce(f"level {level + 1}")
            batch = self.run.draw(self.proposal, self.size)
            if np.ptp(np.nan_to_num(batch.g / 4)) == 0 and not batch.failed.any():
                return self._stall("g is the same at every sample, so there is no way to go")
            self._log_guess = log_sum(batch.log_terms) - math.log(self.size)
            yield batch
        self._stall(f"The failure region was not reached in {self._max_levels} levels")

    def fit(self, batch: SampleBatch, weights: Array, threshold: float) -> None:
        points = project(batch.u, self.basis)
        self._fits.append((threshold, effective_size(weights), points.shape[1]))
        mixture = fit_mixture(self.run.rng, points, weights, self._components)
        self._found = len(mixture.components)
        self.proposal = on_subspace(defended(mixture), self.basis)

    def finish(self) -> Result:
        """The paper's refinement step, on fresh samples: the last batch chose the proposal it came from."""
        run = self.run
        thresholds, sizes, ranks = map(tuple, zip(*self._fits)) if self._fits else ((), (), ())
        if self._fits and sizes[-1] < ranks[-1]:
            self._stall(f"{sizes[-1]:.0f} effective samples cannot fit a Gaussian in {ranks[-1]} dimensions")
        kl_bound = float(self.eigenvalues[ranks[-1] :].sum() / 2) if ranks else 0.0
        details = CrossEntropyDetails(
            len(ranks), thresholds, sizes, ranks, self._found, self.eigenvalues, kl_bound, self.basis
        )
        if self._fits and not run.unreliable_reasons and self._log_guess > -math.inf:
            with run.capped(run.remaining // 2):
                centres = overlooked_regions(run, self.proposal, self._log_guess)
            self.proposal = rescued(self.proposal, centres, self._log_guess)
        with run.capped(_SAMPLES_AFTER_A_STALL if run.unreliable_reasons else run.remaining):
            return importance_sample(run, self.proposal, details=details)

    def _stall(self, reason: str) -> None:
        self.run.unreliable_reasons.append(f'{reason}. Raise samples_per_level, or try "icered" or "auto".')
