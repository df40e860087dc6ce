"""Several kinds of density fitted to the same weighted points, with the shares that serve those best."""

import numpy as np

from tailprob.basics.arrays import Array, Rng, effective_size, floats, log_sum_rows, normalised, squared_norms
from tailprob.engine.tuning import DEFENSIVE_SHARE, LEAST_FAILURES
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.denoised import denoised_mean, fit_denoised
from tailprob.proposals.fitting import fit_gaussian, with_floor
from tailprob.proposals.gaussian import Gaussian
from tailprob.proposals.regions import FEW_DIMENSIONS, fit_regions
from tailprob.proposals.shell import Shell
from tailprob.proposals.tilted import Tilted
from tailprob.regions.known import TangentPlanes

_WIDER = 1.25  # the failures' tail is exponential, and a Gaussian must be wider than they are to cover it
_MOST_PLANES = 32  # that get a fit of their own; the others have too few failures each
_MOST_TILTED = 200  # inputs; beyond these, their histograms are mostly noise


def fit_families(
    rng: Rng,
    u: Array,
    weights: Array,
    size: float,
    basis: Array,
    others: list[Proposal],
    planes: TangentPlanes | None = None,
) -> Mixture:
    """`size` is the effective number of independent points. With `planes`, the points are the true model's.

    Those are few, so the shares are judged on points that the fits have not seen. The first component is a widened
    copy, which keeps the variance finite. The second is the mixture over the regions.
    """
    families = judged = _fitted(rng, u, weights, size, basis, planes)
    if planes is not None and len(u) >= LEAST_FAILURES:
        judged = _fitted(rng, u[::2], weights[::2] / weights[::2].sum(), max(size / 2, 1), basis, planes)
        u, weights = u[1::2], weights[1::2] / weights[1::2].sum()
    shares = best_shares(np.column_stack([family.log_ratio(u) for family in (*judged, *others)]), weights)
    wide_shares = np.where(shares > DEFENSIVE_SHARE, shares, 0)[: len(families)]
    wide_shares[0] += 2 * DEFENSIVE_SHARE
    wide = Mixture.of([family.widened() for family in families], wide_shares)
    least = DEFENSIVE_SHARE / 5
    shares[1:] *= shares[1:] > least
    return Mixture.of(
        [wide, *families, *others],
        [DEFENSIVE_SHARE * (0.5 + 1.5 * shares[: len(families)].sum()), max(shares[0], least), *shares[1:]],
    )


def _fitted(
    rng: Rng, u: Array, weights: Array, size: float, basis: Array, planes: TangentPlanes | None
) -> list[Proposal]:
    families: list[Proposal] = [fit_regions(rng, u, weights, size, basis)]
    if u.shape[1] > 2:
        families += [Shell.fit(u, weights, denoised_mean(u, weights, size, basis[:, :0]))]
    if u.shape[1] > FEW_DIMENSIONS:
        families += [fit_denoised(u, weights, size, basis[:, :0])]
    if planes is not None and FEW_DIMENSIONS < u.shape[1] <= _MOST_TILTED:
        families += [Tilted.fit(u, weights, size)]
    if planes is not None and len(planes.design_points):
        families += [_by_plane(u, weights, planes)]
    return families


def _by_plane(u: Array, weights: Array, planes: TangentPlanes) -> Mixture:
    """A Gaussian for the points of each tangent plane. Only its own axes are fitted, so a few points will do."""
    labels = (u @ planes.design_points.T - squared_norms(planes.design_points) / 2).argmax(axis=1)
    shares, parts = np.bincount(labels, weights), list[Proposal]()
    kept = np.argsort(-shares)[: min(np.count_nonzero(shares), _MOST_PLANES)]
    for label in kept.tolist():
        members, axes, design_point = u[labels == label], planes.axes[label], planes.design_points[label]
        member_weights = tempered(np.log(weights[labels == label] + 1e-300))
        size = effective_size(member_weights)
        along = fit_gaussian(members @ axes, member_weights, size)
        mean = design_point + denoised_mean(members - design_point, member_weights, size, axes)
        parts.append(Gaussian(mean, axes @ along.axes, _WIDER * along.scales))
    return Mixture.of(parts, with_floor(floats(shares[kept])))


def best_shares(log_ratios: Array, weights: Array) -> Array:
    """Of the densities in the columns, for the least variance on a target that the weighted rows sample."""
    logs = log_ratios - log_sum_rows(log_ratios)[:, None]
    densities, shares = np.exp(logs), np.full(logs.shape[1], 1 / logs.shape[1])
    # The variance itself would rest on a few points, so each counts by the root of its part in it, within limits.
    pulls = weights * np.exp(np.clip((weights @ log_sum_rows(log_ratios) - log_sum_rows(log_ratios)) / 2, -5, 3))
    for _ in range(15):
        shares *= (pulls / (densities @ shares)) @ densities
        shares /= shares.sum()
    return shares


def tempered(log_weights: Array) -> Array:
    """Weights flattened just enough that a fit does not collapse onto one or two points."""
    while effective_size(weights := normalised(log_weights)) < min(2 * LEAST_FAILURES, len(log_weights) / 3):
        log_weights = 0.8 * log_weights
    return weights
