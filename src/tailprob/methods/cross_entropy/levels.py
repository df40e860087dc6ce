"""The loop over levels that CE, iCE and iCEred share.

At each level a batch is drawn from the current proposal, a density in standard normal space. A Gaussian mixture is
fitted to the batch, with weights that favour low values of the limit state g, and becomes the next proposal. The last
proposal is used for importance sampling (Uribe et al. 2021).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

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

# A run that is already unreliable spends at most this many calls on its estimate.
_SAMPLES_AFTER_A_STALL = 2000
# The levels leave a fifth of the budget for the estimate, but no more than this many calls.
_MOST_RESERVED_CALLS = 2000


class _LevelFit(NamedTuple):
    """What is recorded of the fit at one level.

    Attributes
    ----------
    threshold : float
        CE's intermediate threshold of g, or the width of iCE's smooth indicator.
    effective_size : float
        The effective number of samples behind the fit.
    rank : int
        The number of dimensions that the mixture was fitted in.
    """

    threshold: float
    effective_size: float
    rank: int

    @property
    def is_underdetermined(self) -> bool:
        """Whether the fit had fewer effective samples than dimensions."""
        return self.effective_size < self.rank


class Levels:
    """The state of a cross-entropy run. Iterating over it draws each level's batch, and `fit` moves the proposal on.

    Parameters
    ----------
    run : Run
        The run, whose model, budget and random numbers are used.
    size : int
        The number of samples at each level.
    max_levels : int
        The number of levels after which the run counts as stalled.
    components : int or None
        The number of Gaussians in the mixture, or None for one in each failure region.

    Attributes
    ----------
    proposal : Proposal
        The density that the next batch is drawn from.
    basis : Array or None
        Orthonormal columns that span the subspace to fit in, or None for the whole space. iCEred sets it.
    eigenvalues : Array
        The eigenvalues that the basis was chosen by, largest first. iCEred sets them.
    """

    def __init__(self, run: Run, size: int, max_levels: int, components: int | None) -> None:
        self.run = run
        self.size = size
        self.proposal: Proposal = StandardNormal(run.dim)
        self.basis: Array | None = None
        self.eigenvalues: Array = np.zeros(0)
        self._max_levels = max_levels
        self._wanted_components = components
        self._fitted_components = 0
        self._fits: list[_LevelFit] = []
        self._log_rough_estimate = -math.inf

    @property
    def spare_calls(self) -> int:
        """The calls that the levels may still spend. The others are kept for the estimate."""
        return self.run.remaining - min(self.run.max_calls // 5, _MOST_RESERVED_CALLS)

    def __iter__(self) -> Iterator[SampleBatch]:
        """Yield a batch from the current proposal per level, until levels or calls run out or the run stalls."""
        for level in range(self._max_levels):
            if self.size > self.spare_calls:
                self.run.warnings.append("max_calls ran out before the levels reached the failure region.")
                return
            if len(self._fits) >= 2 and all(fit.is_underdetermined for fit in self._fits[-2:]):
                return
            self.run.announce(f"level {level + 1}")
            batch = self.run.draw(self.proposal, self.size)
            # Dividing by 4 keeps the range finite when g is near the largest float.
            is_constant = np.ptp(np.nan_to_num(batch.g / 4)) == 0
            if is_constant and not batch.failed.any():
                self._report_stall("g is the same at every sample, so there is no way to go")
                return
            self._log_rough_estimate = log_sum(batch.log_terms) - math.log(self.size)
            yield batch
        self._report_stall(f"The failure region was not reached in {self._max_levels} levels")

    def fit(self, batch: SampleBatch, weights: Array, threshold: float) -> None:
        """Fit the next proposal to the batch with these weights. `threshold` is only recorded for the details.

        `weights` has an entry for each sample, and they add up to 1. The new density replaces `proposal`.
        """
        points = project(batch.u, self.basis)
        self._fits.append(_LevelFit(threshold, effective_size(weights), points.shape[1]))
        mixture = fit_mixture(self.run.rng, points, weights, self._wanted_components)
        self._fitted_components = len(mixture.components)
        # `defended` mixes in a widened copy, which keeps the importance weights' variance finite.
        self.proposal = on_subspace(defended(mixture), self.basis)

    def finish(self) -> Result:
        """Add any failure regions that the proposal overlooks, and return the estimate by importance sampling.

        This is the paper's refinement step. It takes fresh samples, since the last batch decided when to stop.
        """
        run = self.run
        if self._fits and self._fits[-1].is_underdetermined:
            last = self._fits[-1]
            self._report_stall(
                f"{last.effective_size:.0f} effective samples cannot fit a Gaussian in {last.rank} dimensions"
            )
        details = self._details()
        if self._fits and not run.unreliable_reasons and self._log_rough_estimate > -math.inf:
            with run.capped(run.remaining // 2):
                centres = overlooked_regions(run, self.proposal, self._log_rough_estimate)
            # `rescued` adds a unit Gaussian at each centre that the proposal leaves uncovered.
            self.proposal = rescued(self.proposal, centres, self._log_rough_estimate)
        with run.capped(_SAMPLES_AFTER_A_STALL if run.unreliable_reasons else run.remaining):
            return importance_sample(run, self.proposal, details=details)

    def _details(self) -> CrossEntropyDetails:
        """Return the record of the levels, with the bound on the KL divergence that the subspace leaves."""
        fits = self._fits
        kl_bound = float(self.eigenvalues[fits[-1].rank :].sum() / 2) if fits else 0.0
        return CrossEntropyDetails(
            levels=len(fits),
            thresholds=tuple(fit.threshold for fit in fits),
            effective_sample_sizes=tuple(fit.effective_size for fit in fits),
            ranks=tuple(fit.rank for fit in fits),
            components=self._fitted_components,
            eigenvalues=self.eigenvalues,
            kl_bound=kl_bound,
            basis=self.basis,
        )

    def _report_stall(self, reason: str) -> None:
        """Make the result unreliable for this reason, with advice."""
        self.run.unreliable_reasons.append(f'{reason}. Raise samples_per_level, or try "icered" or "auto".')
