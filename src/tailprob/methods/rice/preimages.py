"""The preimages of given crossings, which are the starts that lead to them, as Bayesian inverse problems.

The prior of u is the standard normal. The data of a crossing are the observed value and its slope at its time, with
Gaussian noise. Each posterior is approximated by a Gaussian: at its maximum (MAP), or from a Markov chain (Rao and
Anitescu 2020).

u is a trajectory's random start and parameters, in standard normal space. A crossing is a time and a slope with which
its observed value passes the level. A `Crossings` table gives, over time, the sd of that value, how many sds the level
lies above its mean (beta), and the mean and the sd of its slope at the level.
"""

from dataclasses import dataclass

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, squared_norms
from tailprob.methods.rice.crossings import Crossings
from tailprob.methods.rice.paths import ObservedPaths
from tailprob.proposals.fitting import fit_gaussian
from tailprob.proposals.gaussian import Gaussian
from tailprob.sampling.dram import dram

# The noise on the value is this many standard deviations of the process. Less would make the Gaussians too thin.
_LEVEL_NOISE = 0.3
# The search for a MAP point takes at most this many Gauss-Newton steps.
_MOST_STEPS = 8
# A step is at most this long, in standard deviations, since the linearisation holds only nearby.
_LONGEST_STEP = 2
# The search ends with a step that is shorter than this.
_TOLERANCE = 0.1
# A point where the model gives no number is multiplied by this, which draws it towards the median.
_RETREAT = 0.7


@dataclass(frozen=True, eq=False)
class Inversion:
    """One inverse problem for each crossing.

    Attributes
    ----------
    paths : ObservedPaths
        The trajectories, which are the forward model.
    times : Array
        The time of each crossing.
    targets : Array
        The value and the slope that are taken as observed, with the shape (crossings, 2).
    noise_sds : Array
        The standard deviations of their noise, in the same shape.
    """

    paths: ObservedPaths
    times: Array
    targets: Array
    noise_sds: Array

    @classmethod
    def of(cls, paths: ObservedPaths, crossings: Crossings, pairs: Array) -> "Inversion":
        """Return the problems for the rows (time, slope) of `pairs`, with noise on the scale that `crossings` gives."""
        local = crossings.at(pairs[:, 0])
        # This is the papers' epsilon: just enough above the level to undo the prior's pull.
        values = paths.height + _LEVEL_NOISE**2 * local.betas * local.value_sds
        slope_noise = local.slope_sds + _LEVEL_NOISE * np.abs(local.slope_means)
        noise_sds = np.column_stack([_LEVEL_NOISE * local.value_sds, slope_noise])
        return cls(paths, local.times, np.column_stack([values, pairs[:, 1]]), noise_sds)

    def misfits(self, u: Array, problems: Indices) -> Array:
        """Return the targets less the model's outputs, in noise sds. Row i of u is for the problem `problems[i]`."""
        return (self.targets[problems] - self.paths.at(u, self.times[problems])) / self.noise_sds[problems]

    def log_posterior(self, u: Array, problems: Indices) -> Array:
        """Return the log posterior density, up to a constant. Row i of u is for the problem `problems[i]`."""
        return np.nan_to_num(-(squared_norms(u) + squared_norms(self.misfits(u, problems))) / 2, nan=-np.inf)

    def laplace(self, starts: Array) -> list[Gaussian]:
        """Find each MAP point by Gauss-Newton from its row of `starts`, and return the Laplace approximations there."""
        u = starts.copy()
        active = np.arange(len(starts))
        last_jacobians = np.zeros((len(u), 2, u.shape[1]))
        for _ in range(_MOST_STEPS):
            misfits = self.misfits(u[active], active)
            jacobians = self.paths.jacobians(u[active], self.times[active]) / self.noise_sds[active, :, None]
            is_defined = np.isfinite(misfits).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
            u[active[~is_defined]] *= _RETREAT
            rows = active[is_defined]
            jacobians = jacobians[is_defined]
            last_jacobians[rows] = jacobians
            # With the linearised data d = J u + noise, the posterior mean is J^T (I + J J^T)^-1 d.
            data = misfits[is_defined][:, :, None] + jacobians @ u[rows, :, None]
            means = jacobians.mT @ (np.linalg.pinv(np.eye(2) + jacobians @ jacobians.mT) @ data)
            steps = means[:, :, 0] - u[rows]
            lengths = np.sqrt(squared_norms(steps))
            u[rows] += steps * (_LONGEST_STEP / np.maximum(lengths, _LONGEST_STEP))[:, None]
            active = np.setdiff1d(active, rows[lengths < _TOLERANCE])
            if not len(active):
                break
        _, singular_values, informed_axes = np.linalg.svd(last_jacobians, full_matrices=False)
        return [
            Gaussian(mean=mean, axes=axes.T, scales=np.maximum(1 / np.hypot(1, values), 1e-3))
            for mean, values, axes in zip(u, singular_values, informed_axes)
        ]

    def by_chains(self, approximations: list[Gaussian], steps: int) -> list[Gaussian]:
        """Return a Gaussian fitted to a DRAM chain of so many `steps` on each posterior (Haario et al. 2006).

        A chain starts at the mean of its Laplace approximation, and keeps to the two directions that its data inform.
        Across them the posterior is the prior, which a short chain would only blur with noise.
        """
        means = floats([gaussian.mean for gaussian in approximations])
        axes = floats([gaussian.axes for gaussian in approximations])
        covariances = floats([np.diag(gaussian.scales**2) for gaussian in approximations])

        def log_density(coordinates: Array, problems: Indices) -> Array:
            return self.log_posterior(means[problems] + np.einsum("cij,cj->ci", axes[problems], coordinates), problems)

        states = dram(
            self.paths.run.rng,
            log_density,
            starts=np.zeros(covariances.shape[:2]),
            covariances=covariances,
            steps=steps,
        )
        # The first fifth of each chain is burn-in, and five steps count as one independent sample.
        chains = states[steps // 5 :].transpose(1, 0, 2)
        fits = [fit_gaussian(chain, weights=np.ones(len(chain)), size=len(chain) / 5) for chain in chains]
        return [
            Gaussian(mean=mean + basis @ fit.mean, axes=basis @ fit.axes, scales=fit.scales)
            for mean, basis, fit in zip(means, axes, fits)
        ]
