"""iCEred: the improved cross-entropy method on the failure-informed subspace (Uribe et al. 2021).

With f the smooth failure indicator and u a point in standard normal space, the subspace is spanned by the leading
eigenvectors of

    H = E[grad log f(u) grad log f(u)^T]

The mean is over the density in proportion to f(u) phi(u). Half the sum of the eigenvalues that are left out bounds the
Kullback-Leibler (KL) divergence that is lost by fitting in the subspace alone.

Failure is g <= 0, for the limit state g. A level is one round, which draws a `batch` of weighted samples and fits a
density to it. `levels` is the loop over them, and holds the subspace and the run, which calls g within a budget.
"""

import math
from dataclasses import dataclass

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, Rng, effective_size
from tailprob.methods.cross_entropy.levels import Levels
from tailprob.methods.cross_entropy.plain import ICE
from tailprob.methods.cross_entropy.smoothing import Indicator
from tailprob.problems.counting.differences import NOISE_CALLS
from tailprob.result import Result
from tailprob.sampling.run import Run, SampleBatch

# By default a level takes at least this many gradients, since fewer would show the subspace too roughly.
_LEAST_GRADIENTS = 32
# By default a level takes at most this many gradients, since each may cost a call for every input.
_MOST_GRADIENTS = 64
# Each dimension of the subspace needs this many effective samples to be fitted.
_SAMPLES_PER_DIMENSION = 5


@dataclass(frozen=True, kw_only=True)
class ICERed(ICE):
    """Improved cross-entropy on the failure-informed subspace (Uribe et al. 2021), for very many inputs.

    Gradients of the limit state show the few directions that matter for failure, and the Gaussian mixture is fitted in
    those alone. If the model gives no gradient, each one costs a call for every input.

    Parameters
    ----------
    samples_per_level : int, default 250
        The number of samples at each level, at least 10.
    components : int, optional
        The number of Gaussians in the mixture. By default each failure region gets one.
    max_levels : int, default 50
        The number of levels after which the run is given up as unreliable.
    weight_cv : float, default 1.5
        The coefficient of variation of each level's weights, which the paper calls delta.
    indicator : {"logistic", "gaussian"}, default "logistic"
        The shape of the smooth failure indicator.
    kl_tolerance : float, default 0.01
        The paper's epsilon. The subspace has the least rank that bounds the Kullback-Leibler divergence by this, or
        a lower one if the samples cannot fit so many dimensions.
    gradient_samples : int, optional
        The number of gradients at each level. By default it is 32 to 64, by the rank, as in the paper's remark 4.1.

    Raises
    ------
    InputError
        If a setting is out of its range.
    """

    name = "icered"
    samples_per_level: int = 250
    kl_tolerance: float = 0.01
    gradient_samples: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("kl_tolerance", self.kl_tolerance)
        checks.counts(self, gradient_samples=1)

    def _run(self, run: Run) -> Result:
        """Return the estimate by the levels of `ICE`, which call `_choose_subspace` before each smoothed fit."""
        return self._descend(self._levels(run))

    def _choose_subspace(self, levels: Levels, batch: SampleBatch, indicator: Indicator) -> bool:
        """Set `levels.basis` from gradients at some of the samples, and return whether there is a subspace.

        If no gradient can be had, the subspace of the level before is kept.

        `levels.eigenvalues` is set too. If there is no subspace at all, the run is marked unreliable.
        """
        run = levels.run
        weights = indicator.weights(batch)
        affordable = _affordable_gradients(levels)
        # Multiplying by the width keeps the squares finite. The gradients are divided by it in turn.
        slopes = indicator.log_slope(batch.g) * indicator.width
        masses = weights * slopes**2 * np.isfinite(batch.g)
        rows, row_masses = _subsample(run.rng, masses, min(self._wanted_gradients(levels), affordable))
        gradients = np.nan_to_num(run.gradient(batch.u[rows], batch.g[rows])) if len(rows) else batch.u[:0]
        scaled_gradients = gradients / indicator.width
        if not scaled_gradients.any():
            if levels.basis is None:
                reason = "g has no gradient at the samples" if affordable > 0 else "max_calls allows no gradient"
                run.unreliable_reasons.append(f'{reason}, so no subspace can be found. Try "auto" or "subset".')
            return levels.basis is not None

        levels.eigenvalues, eigenvectors = _eigenpairs(scaled_gradients * np.sqrt(row_masses)[:, None])
        kl_bound_by_rank = np.cumsum(levels.eigenvalues[::-1])[::-1] / 2
        certified_rank = max(1, int((kl_bound_by_rank > self.kl_tolerance).sum()))
        fittable_rank = max(2, int(effective_size(weights) / _SAMPLES_PER_DIMENSION))
        levels.basis = eigenvectors[:, : min(certified_rank, fittable_rank)].copy()
        return True

    def _wanted_gradients(self, levels: Levels) -> int:
        """Return the number of gradients for the next level, which by default follows the rank of the last one."""
        rank = 2 if levels.basis is None else levels.basis.shape[1]
        by_rank = round(3 * rank * math.log(levels.run.dim))
        return self.gradient_samples or min(max(_LEAST_GRADIENTS, by_rank), _MOST_GRADIENTS)


def _affordable_gradients(levels: Levels) -> int:
    """Return how many gradients a level can pay for. Finite differences may take a quarter of the spare calls."""
    run = levels.run
    reserve_factor = 1 if run.has_gradient else 4
    # Some calls are kept back for estimates of the model's noise, each of which takes NOISE_CALLS.
    return (levels.spare_calls - 3 * NOISE_CALLS) // (run.gradient_cost * reserve_factor)


def _subsample(rng: Rng, masses: Array, count: int) -> tuple[Indices, Array]:
    """Return at most `count` rows by systematic resampling, with new masses that keep a weighted sum unbiased.

    `masses` has a weight for each row. The results are the numbers of the distinct rows picked, and a new mass for
    each.
    """
    if count <= 0 or not masses.any():
        return np.zeros(0, int), np.zeros(0)
    if count >= len(masses):
        return np.flatnonzero(masses), masses[masses > 0]
    cumulative = np.cumsum(masses)
    total = cumulative[-1]
    picks = np.searchsorted(cumulative, (rng.random() + np.arange(count)) / count * total)
    rows, repeats = np.unique(picks, return_counts=True)
    return rows, repeats * total / count


def _eigenpairs(rows: Array) -> tuple[Array, Array]:
    """Return the non-zero eigenvalues of rows.T @ rows, largest first, and their eigenvectors as columns.

    They come from the Gram matrix rows @ rows.T, which is small however many columns there are.
    """
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(values > 1e-10 * values[-1])[::-1]
    return values[kept], np.linalg.qr(rows.T @ vectors[:, kept])[0]
