"""Several kinds of density fitted to the same weighted points, with the shares that serve those best."""

import numpy as np

from tailprob.arrays import Array, Rng, log_sum_rows
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.denoised import denoised_mean, fit_denoised
from tailprob.proposals.regions import FEW_DIMENSIONS, fit_regions
from tailprob.proposals.shell import Shell
from tailprob.proposals.tilted import Tilted

_LEAST_SHARE = 0.02
_WIDE_SHARE = 0.2  # keeps the weights' variance finite
_LEAST_WIDENED, _WIDE_REGIONS = 0.1, 0.25  # the share from which a family has a wide copy; what the regions' always has
_LEAST_TO_HOLD_OUT = 8  # points
_MOST_TILTED = 200  # inputs; beyond these, their histograms are mostly noise
_LOG_PULLS = -5, 3  # the least and the most that one point may count
_STEPS = 15


def fit_families(
    rng: Rng, u: Array, weights: Array, size: float, basis: Array, others: list[Proposal], *, holds_out: bool = False
) -> Mixture:
    """`size` is the effective number of independent points. With `holds_out`, the shares are judged on unseen ones.

    The first component is a widened copy, and the second is the mixture over the regions.
    """
    families = judged = _fitted(rng, u, weights, size, basis)
    if holds_out and len(u) >= _LEAST_TO_HOLD_OUT:
        judged = _fitted(rng, u[::2], weights[::2] / weights[::2].sum(), max(size / 2, 1), basis)
        u, weights = u[1::2], weights[1::2] / weights[1::2].sum()
    shares = best_shares(np.column_stack([family.log_ratio(u) for family in (*judged, *others)]), weights)
    wide_shares = np.where(shares > _LEAST_WIDENED, shares, 0)[: len(families)]
    wide_shares[0] += _WIDE_REGIONS
    wide = Mixture.of([family.widened() for family in families], wide_shares)
    shares[1:] *= shares[1:] > _LEAST_SHARE
    return Mixture.of([wide, *families, *others], [_WIDE_SHARE, max(shares[0], _LEAST_SHARE), *shares[1:]])


def _fitted(rng: Rng, u: Array, weights: Array, size: float, basis: Array) -> list[Proposal]:
    families: list[Proposal] = [fit_regions(rng, u, weights, size, basis)]
    if u.shape[1] > 2:
        families += [Shell.fit(u, weights, denoised_mean(u, weights, size, basis[:, :0]))]
    if u.shape[1] > FEW_DIMENSIONS:
        families += [fit_denoised(u, weights, size, basis[:, :0])]
    if FEW_DIMENSIONS < u.shape[1] <= _MOST_TILTED:
        families += [Tilted.fit(u, weights, size)]
    return families


def best_shares(log_ratios: Array, weights: Array) -> Array:
    """Of the densities in the columns, for the least variance on a target that the weighted rows sample."""
    logs = log_ratios - log_sum_rows(log_ratios)[:, None]
    densities, shares = np.exp(logs), np.full(logs.shape[1], 1 / logs.shape[1])
    # The variance itself would rest on a few points, so each counts by the root of its part in it.
    pulls = weights * np.exp(np.clip((weights @ log_sum_rows(log_ratios) - log_sum_rows(log_ratios)) / 2, *_LOG_PULLS))
    for _ in range(_STEPS):
        shares *= (pulls / (densities @ shares)) @ densities
        shares /= shares.sum()
    return shares
