"""Fits several families of density to the same weighted points, and mixes them in the shares that serve those best.

The points `u` are in standard normal space with shape (points, dim), and their `weights` sum to 1. They are failures of
the true model or of a surrogate, and the mixture is a proposal for importance sampling.
"""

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

# A plane's Gaussian is this much wider than its failures, whose exponential tail it must cover. More wastes samples.
_WIDER = 1.25

# At most this many tangent planes get a fit of their own, since the others have too few failures each.
_MOST_PLANES = 32

# Each input gets a histogram of its own only among at most this many inputs. Among more, those are mostly noise.
_MOST_TILTED = 200

# The shares are updated this many times. More come nearer to the best shares, and cost time.
_SHARE_UPDATES = 15

# Each step of tempering raises the weights to this power. One nearer to 1 flattens them no more than needed, but
# slowly.
_TEMPERING_POWER = 0.8


def fit_families(
    rng: Rng,
    u: Array,
    weights: Array,
    size: float,
    basis: Array,
    others: list[Proposal],
    planes: TangentPlanes | None = None,
) -> Mixture:
    """Return a mixture of densities that are fitted to weighted points.

    Its first component is a widened copy of the fits, which keeps the variance finite. The second is the mixture over
    the failure regions.

    Parameters
    ----------
    rng
        The random stream for clustering.
    u, weights
        The points, and their weights.
    size
        The effective number of independent points.
    basis
        Orthonormal columns with the directions that are known to matter.
    others
        Further proposals, which get a share if they serve the points well.
    planes
        The tangent planes of the known regions. They are given only if the points are the true model's failures.
    """
    families = _fit_each_family(rng, u, weights, size, basis, planes)
    judged_fits = families
    if planes is not None and len(u) >= LEAST_FAILURES:
        # True failures are few, so the shares are judged by fits to one half of them, on the other half.
        judged_fits = _fit_each_family(rng, u[::2], weights[::2] / weights[::2].sum(), max(size / 2, 1), basis, planes)
        u = u[1::2]
        weights = weights[1::2] / weights[1::2].sum()
    shares = best_shares(np.column_stack([family.log_ratio(u) for family in (*judged_fits, *others)]), weights)

    # Only families with a share over DEFENSIVE_SHARE get a widened copy, but the first always has one.
    wide_shares = np.where(shares > DEFENSIVE_SHARE, shares, 0)[: len(families)]
    wide_shares[0] += 2 * DEFENSIVE_SHARE
    wide = Mixture.of([family.widened() for family in families], wide_shares)
    # A component with a tiny share is dropped, but the mixture over the regions always stays.
    least_share = DEFENSIVE_SHARE / 5
    shares[1:] *= shares[1:] > least_share
    share_of_wide = DEFENSIVE_SHARE * (0.5 + 1.5 * shares[: len(families)].sum())
    return Mixture.of([wide, *families, *others], [share_of_wide, max(shares[0], least_share), *shares[1:]])


def _fit_each_family(
    rng: Rng, u: Array, weights: Array, size: float, basis: Array, planes: TangentPlanes | None
) -> list[Proposal]:
    """Return a fit of each family that suits the number of inputs, to the points `u` with these `weights`.

    The arguments are as in `fit_families`. The first fit is always the mixture over the failure regions. As the inputs
    get more, there follow a density of radius and direction (`Shell`) and a fit with its noise taken out. The true
    model's failures may also get a histogram for each input (`Tilted`), and a Gaussian for each tangent plane.
    """
    families: list[Proposal] = [fit_regions(rng, u, weights, size, basis)]
    if u.shape[1] > 2:
        families += [Shell.fit(u, weights, denoised_mean(u, weights, size, basis[:, :0]))]
    if u.shape[1] > FEW_DIMENSIONS:
        families += [fit_denoised(u, weights, size, basis[:, :0])]
    if planes is not None and FEW_DIMENSIONS < u.shape[1] <= _MOST_TILTED:
        families += [Tilted.fit(u, weights, size)]
    if planes is not None and len(planes.design_points):
        families += [_fit_by_plane(u, weights, planes)]
    return families


def _fit_by_plane(u: Array, weights: Array, planes: TangentPlanes) -> Mixture:
    """Return a mixture with a Gaussian for the points of each tangent plane.

    Only the plane's own axes are fitted, so a few points will do.

    `planes` has the design point of each known failure region, and the axes along which its Gaussian is fitted.
    """
    # Each point belongs to the nearest design point.
    labels = (u @ planes.design_points.T - squared_norms(planes.design_points) / 2).argmax(axis=1)
    shares = np.bincount(labels, weights)
    kept = np.argsort(-shares)[: min(np.count_nonzero(shares), _MOST_PLANES)]
    gaussians = list[Proposal]()
    for label in kept.tolist():
        members = u[labels == label]
        axes = planes.axes[label]
        design_point = planes.design_points[label]
        member_weights = tempered(np.log(weights[labels == label] + 1e-300))
        size = effective_size(member_weights)
        along_axes = fit_gaussian(members @ axes, member_weights, size)
        mean = design_point + denoised_mean(members - design_point, member_weights, size, axes)
        gaussians.append(Gaussian(mean, axes @ along_axes.axes, _WIDER * along_axes.scales))
    return Mixture.of(gaussians, with_floor(floats(shares[kept])))


def best_shares(log_ratios: Array, weights: Array) -> Array:
    """Return the shares in which to mix several densities, for about the least variance of importance sampling.

    `log_ratios` has shape (points, densities), with the log of each density over the standard normal. The points sample
    the target with these `weights`. The shares are found by expectation-maximisation.
    """
    log_totals = log_sum_rows(log_ratios)
    relative_densities = np.exp(log_ratios - log_totals[:, None])
    # The variance itself would rest on a few points, so each counts by the root of its part in it, within limits.
    emphases = weights * np.exp(np.clip((weights @ log_totals - log_totals) / 2, -5, 3))
    shares = np.full(log_ratios.shape[1], 1 / log_ratios.shape[1])
    for _ in range(_SHARE_UPDATES):
        shares *= (emphases / (relative_densities @ shares)) @ relative_densities
        shares /= shares.sum()
    return shares


def tempered(log_weights: Array) -> Array:
    """Return weights that sum to 1, flattened just enough that a fit does not collapse onto one or two points.

    `log_weights` need not be normalised. They are scaled down until the effective number of points reaches twice
    LEAST_FAILURES, or a third of the points if that is less.
    """
    least_size = min(2 * LEAST_FAILURES, len(log_weights) / 3)
    weights = normalised(log_weights)
    while effective_size(weights) < least_size:
        log_weights = _TEMPERING_POWER * log_weights
        weights = normalised(log_weights)
    return weights
