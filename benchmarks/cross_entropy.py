"""iCEred on the problems of Uribe et al., and how it scales."""

from functools import partial

import numpy as np
from common import publish, score, table
from isolated import measure
from scipy import special

import tailprob as tp


def summary(name, runs):
    ranges = ([s.rmse for s in runs], "{:.3f}"), ([s.covered.mean() for s in runs], "{:.0%}")
    ranges += (([s.calls.mean() for s in runs], "{:,.0f}"), ([s.gradients.mean() for s in runs], "{:,.0f}"))
    return [name, *(f"{form.format(min(values))} to {form.format(max(values))}" for values, form in ranges)]


def accuracy():
    rows = []
    for dim in (2, 358, 1000):
        runs = [
            score(partial(tp.examples.linear, dim, -special.ndtri(p)), p, "icered") for p in 0.1 ** np.arange(1, 11)
        ]
        rows.append(summary(f"linear, d = {dim}, p = 1e-1 to 1e-10", runs))
    for curvature, truth in ((5, 6.621e-6), (10, 4.732e-6)):
        runs = [score(partial(tp.examples.quadratic, dim, curvature), truth, "icered") for dim in (2, 334, 1000)]
        rows.append(summary(f"quadratic, p = {truth:.3g}, d = 2, 334, 1000", runs))
    plain = [score(tp.examples.linear, special.ndtr(-3.5), method, 6) for method in ("ce", "ice")]
    claims = sum(runs.converged.sum() for runs in plain)
    note = f"Plain CE and iCE at d = 1,000: {claims:.0f} of 12 runs claim to have converged."
    publish("icered", table(["100 seeds each", "true RMSE", "coverage", "calls", "gradients"], rows) + f"\n\n{note}")


def _solve(dim):
    for seed in range(3):
        result = tp.estimate(tp.examples.quadratic(dim), "icered", seed=seed)
        assert abs(result.probability - 6.621e-6) < 4 * result.std_error


def scaling():
    costs = {dim: measure(partial(_solve, dim)) for dim in (10_000, 100_000)}
    rows = [
        [f"{dim:,}", f"{time / 3:.1f}", f"{time / costs[10_000][0]:.1f}", f"{memory:,.0f}"]
        for dim, (time, memory) in costs.items()
    ]
    publish("icered-scaling", table(["inputs", "seconds", "time ratio", "peak MB"], rows))


STUDIES = [accuracy, scaling]
