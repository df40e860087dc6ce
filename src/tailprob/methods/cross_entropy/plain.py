"""The cross-entropy method (CE) and its improved form (iCE), which fit a density in all dimensions at once.

Both move a Gaussian mixture towards the failure region level by level, and then sample it. CE fits each level's
mixture to the samples with the lowest limit state g. iCE weights all samples by a smooth failure indicator, which
narrows from level to level (Papaioannou, Geyer and Straub 2019; Uribe et al. 2021).

Failure is g <= 0. The `run` calls g within a budget. The proposal is the density that a level's `batch` of weighted
samples is drawn from. Iterating over `levels` draws those batches, `levels.fit` refits the proposal, and
`levels.finish` makes the estimate from the last one.
"""

from dataclasses import dataclass

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, normalised
from tailprob.errors import InputError
from tailprob.methods.base import Method
from tailprob.methods.cross_entropy.levels import Levels
from tailprob.methods.cross_entropy.smoothing import Indicator, IndicatorName
from tailprob.proposals.base import StandardNormal
from tailprob.result import Result
from tailprob.sampling.run import Run, SampleBatch

# A full covariance matrix is too large to fit for more inputs than this.
_MOST_DIMENSIONS = 4000
# If over this share of plain samples fail, no fitted density is needed.
_COMMON_FAILURE = 0.5
# If over this share of the samples are at or under the threshold, g has a plateau there.
_PLATEAU_SHARE = 0.9


@dataclass(frozen=True, kw_only=True)
class _CrossEntropy(Method):
    """The settings that all cross-entropy methods have. `CE` describes them."""

    samples_per_level: int = 1000
    components: int | None = None
    max_levels: int = 50

    def __post_init__(self) -> None:
        checks.counts(self, samples_per_level=10, components=1, max_levels=1)

    def _levels(self, run: Run) -> Levels:
        """Return the loop over levels for this run, before its first level."""
        return Levels(run, self.samples_per_level, self.max_levels, self.components)


@dataclass(frozen=True, kw_only=True)
class CE(_CrossEntropy):
    """The cross-entropy method: importance sampling from a Gaussian mixture that is fitted level by level.

    Each level fits the mixture to its samples with the lowest limit state. A full covariance is fitted, so with many
    inputs use `ICERed`.

    Parameters
    ----------
    samples_per_level : int, default 1000
        The number of samples at each level, at least 10.
    components : int, optional
        The number of Gaussians in the mixture. By default each failure region gets one.
    max_levels : int, default 50
        The number of levels after which the run is given up as unreliable.
    elite_share : float, default 0.1
        The share of each level's samples that the mixture is fitted to, which the literature calls rho.

    Raises
    ------
    InputError
        If a setting is out of its range.
    """

    name = "ce"
    elite_share: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.fraction("elite_share", self.elite_share)

    def _run(self, run: Run) -> Result:
        """Fit the proposal to each level's samples of lowest g until their threshold is 0, and return the estimate."""
        _require_few_dimensions(run)
        levels = self._levels(run)
        for batch in levels:
            if batch.failed.mean() > _COMMON_FAILURE and isinstance(levels.proposal, StandardNormal):
                break
            threshold = self._threshold(batch.g)
            elite_weights = normalised(np.where(batch.g <= threshold, batch.log_weights, -np.inf))
            levels.fit(batch, elite_weights, threshold)
            if threshold == 0:
                break
        return levels.finish()

    def _threshold(self, g: Array) -> float:
        """Return the `elite_share` quantile of g, or on a plateau the next value under it, but never less than 0."""
        threshold = max(float(np.quantile(g, self.elite_share, method="lower")), 0.0)
        lower_values = g[g < threshold]
        if lower_values.size and (g <= threshold).mean() > _PLATEAU_SHARE:
            return max(float(lower_values.max()), 0.0)
        return threshold


@dataclass(frozen=True, kw_only=True)
class ICE(_CrossEntropy):
    """The improved cross-entropy method, in which a smooth failure indicator lets every sample count in the fit.

    Each level narrows the indicator as far as `weight_cv` allows. A full covariance is fitted, so with many inputs use
    `ICERed`.

    Parameters
    ----------
    samples_per_level : int, default 1000
        The number of samples at each level, at least 10.
    components : int, optional
        The number of Gaussians in the mixture. By default each failure region gets one.
    max_levels : int, default 50
        The number of levels after which the run is given up as unreliable.
    weight_cv : float, default 1.5
        The coefficient of variation of each level's weights, which the literature calls delta. A larger one takes
        fewer levels, and fits each to fewer effective samples.
    indicator : {"logistic", "gaussian"}, default "logistic"
        The shape of the smooth indicator.

    Raises
    ------
    InputError
        If a setting is out of its range.
    """

    name = "ice"
    weight_cv: float = 1.5
    indicator: IndicatorName = "logistic"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("weight_cv", self.weight_cv)
        checks.one_of("indicator", self.indicator, ("logistic", "gaussian"))

    def _run(self, run: Run) -> Result:
        """Return the estimate by iCE in the whole space, or raise an InputError if the inputs are too many."""
        _require_few_dimensions(run)
        return self._descend(self._levels(run))

    def _descend(self, levels: Levels) -> Result:
        """Narrow the indicator and refit the proposal at each level, and return the estimate from the last proposal."""
        indicator = Indicator(self.indicator)
        for level, batch in enumerate(levels):
            if indicator.is_sharp_enough(batch, self.weight_cv):
                # At the first level this means that failure is common, and plain samples will do.
                if level > 0:
                    levels.fit(batch, normalised(batch.log_terms), 0.0)
                break
            indicator = indicator.narrowed(batch, self.weight_cv)
            has_subspace = self._choose_subspace(levels, batch, indicator)
            if not has_subspace:
                break
            levels.fit(batch, indicator.weights(batch), indicator.width)
        return levels.finish()

    def _choose_subspace(self, levels: Levels, batch: SampleBatch, indicator: Indicator) -> bool:
        """Return True and change nothing, since iCE fits in the whole space.

        This is a hook, which is called before each fit to the `batch` with the weights of the `indicator`. `ICERed`
        overrides it to set `levels.basis`, and returns False if it finds no subspace, which ends the levels.
        """
        return True


def _require_few_dimensions(run: Run) -> None:
    """Raise an InputError if the problem has too many inputs for a full covariance matrix."""
    if run.dim > _MOST_DIMENSIONS:
        raise InputError(f'{run.method} fits a full covariance, which {run.dim:,} inputs rule out. Use "icered".')
