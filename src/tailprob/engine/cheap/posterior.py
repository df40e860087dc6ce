"""The importance density of a cheap model given evidence.

A search for failure regions looks at the margin alone, in the coordinates v of a `frame`: a Gaussian that resembles the
posterior. Its `cover` then knows where the model fails, but not where the likelihood is large. So here it is mixed with
densities that follow the posterior, and pilots fit the mixture to the failures that the evidence allows.

Points u lie in standard normal space, and fail if their `margin` is <= 0. `density` is the posterior. A "relative
variance" is that of one importance sample over the squared probability.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, effective_size, floats, normalised, unit_rows
from tailprob.engine.cheap.cover import Cover
from tailprob.engine.cheap.pilot import Forecast, Pilot
from tailprob.engine.density import InputDensity, Margin, SubsetDescent
from tailprob.engine.estimators.density_fits import tempered
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.framed import Framed, fitted_density, fitted_frame, unwhitened, whitened
from tailprob.proposals.gaussian import Gaussian
from tailprob.regions.coverage import index_of

# The density is fitted again at most this many times.
_MOST_FITS = 2

# The first mixture keeps this share of the samples, since a fit knows only the failures that pilots have met.
_DEFENSIVE_SHARE = 0.4

# The posterior is followed into this many of each cover's regions, the likeliest ones. Each takes a population.
_MOST_REGIONS = 8

# That population starts from the failures among this many samples about the region's centre.
_REGION_SAMPLES = 1500

# Only this share of those samples count, which leaves out the ones that lie nearest to the origin.
_NEAREST_KEPT = 0.95

# Beside a share of 1 for the regions, these go to a cover, to the half-spaces beyond its centres, and to all around.
_COVER_SHARE = 0.1
_HALF_SPACE_SHARE = 0.2
_ALL_AROUND_SHARE = 0.05

# The particles of a subset simulation are worth this share of as many independent points.
_INDEPENDENCE = 0.25

# A fit has at least this many points.
_LEAST_POINTS = 10

# Under this relative variance, a further fit would take longer than the samples that it saves.
_GOOD_VARIANCE = 25


class FramedCover(NamedTuple):
    """What one search has found.

    Attributes
    ----------
    frame
        The Gaussian in whose coordinates it has searched.
    cover
        Its importance density in those coordinates, which has at least one centre.
    margin
        The margin that it has searched, as a function of those coordinates.
    """

    frame: Gaussian
    cover: Cover
    margin: Margin


def proposal_given_evidence(
    rng: Rng, margin: Margin, density: InputDensity, covers: Sequence[FramedCover]
) -> tuple[Proposal, Pilot, Forecast]:
    """Return the importance density, with its last pilot and what that has shown."""
    first = proposal = _first_mixture(rng, margin, density, covers)
    pilot = Pilot.of(rng, proposal, density.log_weights)
    forecast = pilot.forecast(margin)
    for _ in range(_MOST_FITS):
        if forecast.variance < _GOOD_VARIANCE or len(forecast.weights) < _LEAST_POINTS:
            break
        weights = tempered(np.log(forecast.weights + 1e-300))
        frame = fitted_frame(forecast.failures, effective_size(weights), weights)
        fit = fitted_density(rng, frame, forecast.failures, weights)
        proposal = Mixture.of([fit, first], [1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE])
        pilot = Pilot.of(rng, proposal, density.log_weights)
        forecast = pilot.forecast(margin)
    return proposal, pilot, forecast


def _first_mixture(rng: Rng, margin: Margin, density: InputDensity, covers: Sequence[FramedCover]) -> Mixture:
    """Return a mixture with a part for the posterior within each region, beside parts that bound the weights.

    The regions are those of the covers, and those that subset simulations from the posterior's modes lead to.
    """
    found = [_from_descent(rng, descent) for descent in density.descents(rng, margin)]
    parts = list[Proposal]()
    shares = list[float]()
    for framed in covers:
        frame, cover, _ = framed
        design_points = _design_points(frame, cover.centres, density.centre)
        log_bounds = density.log_masses(design_points, log_least=math.inf)
        likeliest = np.argsort(-log_bounds - np.log(cover.sampled_shares[: len(log_bounds)]))[:_MOST_REGIONS]
        found += [_within_region(rng, margin, density, framed, centre) for centre in cover.centres[likeliest]]
        parts += [Framed(cover.proposal, frame), density.beyond(design_points, is_quick=True)]
        shares += [_COVER_SHARE, _HALF_SPACE_SHARE]
    regions = [region for region in found if region is not None]
    log_masses = floats([log_mass for _, log_mass in regions])
    parts.append(density.all_around(index_of(log_masses.max(initial=-math.inf))))
    shares.append(_ALL_AROUND_SHARE)
    if regions:
        parts += [proposal for proposal, _ in regions]
        # The masses are rough, so half of the samples go by their fourth roots.
        shares += ((normalised(log_masses) + normalised(log_masses / 4)) / 2).tolist()
    return Mixture.of(parts, shares)


def _within_region(
    rng: Rng, margin: Margin, density: InputDensity, framed: FramedCover, centre: Array
) -> tuple[Proposal, float] | None:
    """Return a proposal for the posterior within the region about a `centre`, and its log probability; or None."""
    v, log_weights = Gaussian.isotropic(centre).draw(rng, _REGION_SAMPLES)
    # Failures far in front of the centre belong to other regions, and would outweigh this one's.
    is_inside = (framed.margin(v) <= 0) & (log_weights < np.quantile(log_weights, _NEAREST_KEPT))
    if is_inside.sum() < _LEAST_POINTS:
        return None
    return density.within_failure(rng, margin, framed.frame, v[is_inside], log_weights[is_inside] - math.log(len(v)))


def _from_descent(rng: Rng, descent: SubsetDescent) -> tuple[Proposal, float] | None:
    """Return a fit to the failures of a subset simulation, and their log probability; or None if it has too few."""
    u = descent.failing
    if len(u) < _LEAST_POINTS:
        return None
    frame = fitted_frame(u, size=_INDEPENDENCE * len(u))
    return fitted_density(rng, frame, u, np.ones(len(u)), _INDEPENDENCE), descent.log_probability


def _design_points(frame: Gaussian, centres: Array, origin: Array) -> Array:
    """Return the half-spaces beyond these `centres` in the frame's coordinates, as design points about `origin`."""
    # The frame's linear map is symmetric, so its inverse takes a plane's normal from v to u.
    normals = unit_rows(whitened(frame, frame.mean + centres))
    distances = np.einsum("ij,ij->i", normals, unwhitened(frame, centres) - origin)
    return floats(distances[:, None] * normals)
