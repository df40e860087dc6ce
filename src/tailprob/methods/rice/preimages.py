"""The starts that lead to given crossings, as Bayesian inverse problems."""

from dataclasses import dataclass

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, squared_norms
from tailprob.methods.rice.crossings import Crossings
from tailprob.methods.rice.paths import ObservedPaths
from tailprob.proposals.fitting import fit_gaussian
from tailprob.proposals.gaussian import Gaussian
from tailprob.sampling.dram import dram

_LEVEL_NOISE = 0.3  # in standard deviations of the process


@dataclass(frozen=True, eq=False)
class Inversion:
    """One problem for each crossing: the value and slope at its time are seen, with Gaussian noise."""

    paths: ObservedPaths
    times: Array
    targets: Array
    noise: Array

    @classmethod
    def of(cls, paths: ObservedPaths, crossings: Crossings, pairs: Array) -> "Inversion":
        local = crossings.at(pairs[:, 0])
        # The papers' epsilon: just enough above the level to undo the prior's pull.
        levels = paths.height + _LEVEL_NOISE**2 * local.betas * local.scales
        slope_noise = local.slope_sds + _LEVEL_NOISE * np.abs(local.slope_means)
        noise = np.column_stack([_LEVEL_NOISE * local.scales, slope_noise])
        return cls(paths, local.times, np.column_stack([levels, pairs[:, 1]]), noise)

    def misfits(self, u: Array, which: Indices) -> Array:
        return (self.targets[which] - self.paths.at(u, self.times[which])) / self.noise[which]

    def log_posterior(self, u: Array, which: Indices) -> Array:
        return np.nan_to_num(-(squared_norms(u) + squared_norms(self.misfits(u, which))) / 2, nan=-np.inf)

    def laplace(self, starts: Array) -> list[Gaussian]:
        """Gauss-Newton to each MAP point, and the Gaussian that fits the posterior there."""
        u, active = starts.copy(), np.arange(len(starts))
        jacobians = np.zeros((len(u), 2, u.shape[1]))
        for _ in range(8):
            misfits = self.misfits(u[active], active)
            scaled = self.paths.jacobians(u[active], self.times[active]) / self.noise[active, :, None]
            is_defined = np.isfinite(misfits).all(axis=1) & np.isfinite(scaled).all(axis=(1, 2))
            u[active[~is_defined]] *= 0.7
            rows, misfits, scaled = active[is_defined], misfits[is_defined], scaled[is_defined]
            jacobians[rows] = scaled
            data = misfits[:, :, None] + scaled @ u[rows, :, None]
            steps = (scaled.mT @ (np.linalg.pinv(np.eye(2) + scaled @ scaled.mT) @ data))[:, :, 0] - u[rows]
            lengths = np.sqrt(squared_norms(steps))
            u[rows] += steps * (2 / np.maximum(lengths, 2))[:, None]
            if not len(active := np.setdiff1d(active, rows[lengths < 0.1])):
                break
        _, sizes, axes = np.linalg.svd(jacobians, full_matrices=False)
        return [Gaussian(mean, v.T, np.maximum(1 / np.hypot(1, s), 1e-3)) for mean, s, v in zip(u, sizes, axes)]

    def by_chains(self, guesses: list[Gaussian], steps: int) -> list[Gaussian]:
        """DRAM on each posterior, from its MAP point, along the two directions that its data inform.

        Across them the posterior is the prior, which a short chain would only blur with noise.
        """
        means, axes = floats([guess.mean for guess in guesses]), floats([guess.axes for guess in guesses])
        covariances = floats([np.diag(guess.scales**2) for guess in guesses])

        def log_density(moves: Array, which: Indices) -> Array:
            return self.log_posterior(means[which] + np.einsum("cij,cj->ci", axes[which], moves), which)

        states = dram(self.paths.run.rng, log_density, np.zeros(covariances.shape[:2]), covariances, steps)
        chains = states[steps // 5 :].transpose(1, 0, 2)
        fits = [fit_gaussian(chain, np.ones(len(chain)), len(chain) / 5) for chain in chains]
        return [Gaussian(m + a @ fit.mean, a @ fit.axes, fit.scales) for m, a, fit in zip(means, axes, fits)]
