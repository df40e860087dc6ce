"""A baseline for active learning: AK-MCS (Echard, Gayton and Lemaire 2011) on scikit-learn."""

import warnings

import numpy as np
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

MOST_STEPS = 200


def ak_mcs(g, dim, candidates, final_samples, seed):
    """The surrogate's own estimate, and the calls that it took."""
    rng = np.random.default_rng(seed)
    known = stats.norm.ppf(stats.qmc.LatinHypercube(dim, rng=rng).random(max(12, 2 * dim)))
    values, pool = g(known), rng.standard_normal((candidates, dim))
    kernel = kernels.ConstantKernel(1, (1e-3, 1e5)) * kernels.Matern(1, (1e-2, 1e4), nu=2.5)
    surrogate = GaussianProcessRegressor(kernel, n_restarts_optimizer=2, normalize_y=True, random_state=seed)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(MOST_STEPS):
            surrogate.fit(known, values)
            blocks = np.array_split(pool, len(pool) // 2000)  # that fit the cache
            mean, sd = np.hstack([surrogate.predict(block, return_std=True) for block in blocks])
            certainty = np.abs(mean) / np.maximum(sd, 1e-300)
            if certainty.min() >= 2 and (mean <= 0).any():
                break
            point, pool = pool[[certainty.argmin()]], np.delete(pool, certainty.argmin(), axis=0)
            known, values = np.vstack([known, point]), np.append(values, g(point))
    return np.mean(surrogate.predict(rng.standard_normal((final_samples, dim))) <= 0), len(values)
