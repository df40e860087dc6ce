"""CE and iCE, which fit in all dimensions at once."""

from dataclasses import dataclass

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import normalised
from tailprob.errors import InputError
from tailprob.methods.base import Method
from tailprob.methods.cross_entropy.levels import Levels
from tailprob.methods.cross_entropy.smoothing import Indicator, IndicatorName
from tailprob.proposals.base import StandardNormal
from tailprob.result import Result
from tailprob.sampling.run import Run, SampleBatch

_MOST_DIMENSIONS = 4000


@dataclass(frozen=True, kw_only=True)
class _CrossEntropy(Method):
    samples_per_level: int = 1000
    components: int | None = None
    max_levels: int = 50

    def __post_init__(self) -> None:
        checks.counts(self, samples_per_level=10, components=1, max_levels=1)

    def _levels(self, run: Run) -> Levels:
        return Levels(run, self.samples_per_level, self.max_levels, self.components)


@dataclass(frozen=True, kw_only=True)
class CE(_CrossEntropy):
    """The cross-entropy method, fitting to the best `elite_share` (rho) of each level.

    `components` fixes the size of the Gaussian mixture; by default each failure region gets one.
    """

    name = "ce"
    elite_share: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.fraction("elite_share", self.elite_share)

    def _run(self, run: Run) -> Result:
        levels = self._levels(_in_few_dimensions(run))
        for batch in levels:
            if batch.failed.mean() > 0.5 and isinstance(levels.proposal, StandardNormal):
                break
            threshold = max(float(np.quantile(batch.g, self.elite_share, method="lower")), 0.0)
            if (lower := batch.g[batch.g < threshold]).size and (batch.g <= threshold).mean() > 0.9:
                threshold = max(float(lower.max()), 0.0)  # a plateau
            levels.fit(batch, normalised(np.where(batch.g <= threshold, batch.log_weights, -np.inf)), threshold)
            if threshold == 0:
                break
        return levels.finish()


@dataclass(frozen=True, kw_only=True)
class ICE(_CrossEntropy):
    """Improved cross-entropy: a smooth `indicator` lets every sample count.

    Each level narrows it until the weights' cv is `weight_cv` (delta).
    """

    name = "ice"
    weight_cv: float = 1.5
    indicator: IndicatorName = "logistic"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("weight_cv", self.weight_cv)
        checks.one_of("indicator", self.indicator, ("logistic", "gaussian"))

    def _run(self, run: Run) -> Result:
        return self._descend(self._levels(_in_few_dimensions(run)))

    def _descend(self, levels: Levels) -> Result:
        indicator = Indicator(self.indicator)
        for level, batch in enumerate(levels):
            if indicator.is_sharp_enough(batch, self.weight_cv):
                if level > 0:  # else failure is common, and plain samples will do
                    levels.fit(batch, normalised(batch.log_terms), 0.0)
                break
            indicator = indicator.narrowed(batch, self.weight_cv)
            if not self._reduce(levels, batch, indicator):
                break
            levels.fit(batch, indicator.weights(batch), indicator.width)
        return levels.finish()

    def _reduce(self, levels: Levels, batch: SampleBatch, indicator: Indicator) -> bool:
        """Choose the subspace to fit in, and say whether there is one."""
        return True


def _in_few_dimensions(run: Run) -> Run:
    if run.dim > _MOST_DIMENSIONS:
        raise InputError(f'{run.method} fits a full covariance, which {run.dim:,} inputs rule out. Use "icered".')
    return run
