"""iCE on the failure-informed subspace."""

import math
from dataclasses import dataclass

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Rng, effective_size
from tailprob.methods.cross_entropy.levels import Levels
from tailprob.methods.cross_entropy.plain import ICE
from tailprob.methods.cross_entropy.smoothing import Indicator
from tailprob.problems.counting.differences import NOISE_CALLS
from tailprob.result import Result
from tailprob.sampling.run import Run, SampleBatch


@dataclass(frozen=True, kw_only=True)
class ICERed(ICE):
    """Improved cross-entropy on the failure-informed subspace (Uribe et al. 2020).

    The rank is the least that bounds the KL divergence by `kl_tolerance` (epsilon). `gradient_samples`
    is the number of gradients a level; by default it follows the rank, as in the paper's remark 4.1.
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
        return self._descend(self._levels(run))

    def _reduce(self, levels: Levels, batch: SampleBatch, indicator: Indicator) -> bool:
        run, weights = levels.run, indicator.weights(batch)
        rank = 2 if levels.basis is None else levels.basis.shape[1]
        wanted = self.gradient_samples or min(max(32, round(3 * rank * math.log(run.dim))), 64)
        affordable = (levels.spare_calls - 3 * NOISE_CALLS) // (run.gradient_cost * (1 if run.has_gradient else 4))
        slopes = indicator.log_slope(batch.g) * indicator.width  # in units that keep their squares finite
        rows, shares = _subsample(run.rng, weights * slopes**2 * np.isfinite(batch.g), min(wanted, affordable))
        gradients = np.nan_to_num(run.gradient(batch.u[rows], batch.g[rows])) if len(rows) else batch.u[:0]
        if not (gradients / indicator.width).any():
            if levels.basis is None:
                reason = "g has no gradient at the samples" if affordable > 0 else "max_calls allows no gradient"
                run.unreliable_reasons.append(f'{reason}, so no subspace can be found. Try "auto" or "subset".')
            return levels.basis is not None
        levels.eigenvalues, vectors = _eigenpairs(gradients / indicator.width * np.sqrt(shares)[:, None])
        left_out = np.cumsum(levels.eigenvalues[::-1])[::-1] / 2
        certified = max(1, int((left_out > self.kl_tolerance).sum()))
        levels.basis = vectors[:, : min(certified, max(2, int(effective_size(weights) / 5)))].copy()
        return True


def _subsample(rng: Rng, masses: Array, count: int) -> tuple[np.ndarray, Array]:
    """At most `count` rows, with masses that keep a weighted sum unbiased."""
    if count <= 0 or not masses.any():
        return np.zeros(0, int), np.zeros(0)
    if count >= len(masses):
        return np.flatnonzero(masses), masses[masses > 0]
    edges = np.cumsum(masses)
    picks = np.searchsorted(edges, (rng.random() + np.arange(count)) / count * edges[-1])
    rows, repeats = np.unique(picks, return_counts=True)
    return rows, repeats * edges[-1] / count


def _eigenpairs(rows: Array) -> tuple[Array, Array]:
    """Those of rows.T @ rows that are not zero, through the small Gram matrix."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(values > 1e-10 * values[-1])[::-1]
    return values[kept], np.linalg.qr(rows.T @ vectors[:, kept])[0]
