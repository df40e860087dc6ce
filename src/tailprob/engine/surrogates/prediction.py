"""Where a surrogate predicts that failure is, or may be. That shapes the calls, and is never the result.

Points are in standard normal space. A point's "safety" is its predicted margin in predictive standard deviations, so
its chance of failure is Phi(-safety). A design point is the likeliest point of a failure region, and is given relative
to the centre of the inputs' density.

A surrogate is a cheap predictor of the margin, which is <= 0 at failure. `density` is that of the inputs given any
evidence, and `steps` are the places where the discrete inputs jump. A "proposal" is a density to draw points from, and
a "setting" is one set of values of the model's parameters.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Rng, draw_indices, effective_size, floats, log_sum, normalised, unit_rows
from tailprob.engine.density import InputDensity
from tailprob.engine.estimators.density_fits import tempered
from tailprob.engine.surrogates.design_points import design_points, tangent_design_points
from tailprob.engine.surrogates.interface import Centred, NoMargin, Surrogate
from tailprob.engine.tuning import CAUTION, POOL
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.clusters import spread_out, squared_distances
from tailprob.proposals.gaussian import ShiftedNormals
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.coverage import index_of, log_masses, undominated
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import LOG_LEAST_REGION_SHARE, SURE

# A proposal that gives this many effective points is not fitted again. More would steady forecasts, and cost fits.
_ENOUGH = POOL / 10

# A proposal is fitted at most this many times for one prediction, which bounds its time.
_MOST_FITS = 3

# One proposal serves two design points within this squared distance. More saves searches, and serves them less well.
_SAME_REGION = 1.0

# A design point is ignored if its log probability lies this far under the largest. Less saves time, and loses regions.
_NEGLIGIBLE = 10

# Neighbours on a Markov chain are alike, so this many particles count as one point. Fewer would let a fit follow noise.
_PARTICLES_PER_POINT = 8

# Among many inputs, a proposal has the tangent planes at this many points. More follow a curved boundary better.
_TANGENT_PLANES = 64

# Landmarks whose unit directions lie within this distance count as one region. Less costs calls in front of each.
_SAME_DIRECTION = 0.7


@dataclass(frozen=True, eq=False)
class Prediction:
    """Weighted points that represent where a surrogate predicts failure.

    Attributes
    ----------
    surrogate
        The surrogate that predicts.
    density
        The inputs' density, given any evidence.
    mixture
        A proposal that covers the points.
    points
        The points that may fail, with shape (points, dim).
    log_weights
        The points' log weights. A weighted sum over them is an integral over the density.
    safety
        Each point's predicted margin, in predictive standard deviations.
    design_points
        The surrogate's design points that matter, relative to the density's centre.
    """

    surrogate: Surrogate
    density: InputDensity
    mixture: Mixture
    points: Array
    log_weights: Array
    safety: Array
    design_points: Array

    @cached_property
    def log_failure_weights(self) -> Array:
        """The logarithm of each point's part in the predicted probability."""
        return self.log_weights + log_chance(self.safety)

    @cached_property
    def log_probability(self) -> float:
        """The logarithm of the predicted probability of failure."""
        return log_sum(self.log_failure_weights)

    @cached_property
    def relative_variance(self) -> float:
        """The variance of one importance sample over the squared probability, if the predicted errors are right."""
        may_fail = self.safety < SURE
        log_normaliser = log_sum(self.log_weights + log_preference(self.safety))
        log_second_moment = log_sum(self.log_failure_weights[may_fail] - log_preference(self.safety[may_fail]))
        of_margin = math.expm1(min(log_second_moment + log_normaliser - 2 * self.log_probability, 20))
        return of_margin + (1 + of_margin) * self.density.weight_variance(self.points, self.log_failure_weights)

    @property
    def landmarks(self) -> Array:
        """A point in each predicted failure region, relative to the density's centre."""
        # The second component of a fitted proposal is its mixture over the regions.
        points = floats(undominated(self.mixture.components[1].landmarks() - self.density.centre))
        return floats(points[spread_out(unit_rows(points), log_masses(points), len(points), _SAME_DIRECTION)])

    @property
    def log_uncertainties(self) -> Array:
        """The logarithm of each point's part in the variance that the surrogate's errors cause."""
        of_margin = log_preference(np.abs(self.safety))
        if not self.density.has_evidence:
            return self.log_weights + of_margin
        # The predicted likelihood may be off anywhere in the failure region, and not only at its boundary.
        variance = self.density.weight_variance(self.points, self.log_failure_weights)
        return self.log_weights + np.logaddexp(of_margin, log_chance(self.safety) + math.log(min(variance, 1) + 1e-9))


def log_chance(safety: Array) -> Array:
    """Return the log chance of failure at points with this safety. From SURE on, the chance is taken as 0."""
    return np.where(safety < SURE, special.log_ndtr(-safety), -np.inf)


def log_preference(safety: Array) -> Array:
    """Return the log factor by which importance sampling should prefer points with this safety.

    The variance is least when a point is drawn by its density times the root of its chance to fail. That chance is
    computed with the errors widened by CAUTION.
    """
    return np.where(safety < SURE, special.log_ndtr(-safety / CAUTION) / 2, -np.inf)


def predict_failure(
    rng: Rng, surrogate: Surrogate, density: InputDensity, steps: Steps, anchors: Array, earlier: Prediction | None
) -> Prediction | None:
    """Search the whole surrogate, and return where it predicts failure, or None if it predicts none.

    Parameters
    ----------
    rng
        The random stream.
    surrogate
        The predictor of the margins.
    density
        The inputs' density, given any evidence.
    steps
        The places where the discrete inputs jump.
    anchors
        The design points of known regions, which are searched whatever the surrogate says.
    earlier
        An earlier prediction, whose proposal is tried too.
    """
    proposals, nearest = _first_proposals(rng, surrogate, density, steps, anchors, earlier)
    if not proposals:
        return None
    prediction = None
    for _ in range(_MOST_FITS):
        proposal = Mixture.of(proposals, np.ones(len(proposals)))
        points, log_weights, safety = _draw_points(rng, surrogate, density, proposal)
        if not len(points):
            break
        weights = tempered(log_weights + log_preference(safety))
        size = effective_size(weights)
        mixture = _fit_proposal(rng, surrogate, density, points, weights, size, nearest)
        prediction = Prediction(surrogate, density, mixture, points, log_weights - math.log(POOL), safety, nearest)
        if size >= _ENOUGH:
            break
        # Two thirds of the next points come from the new fit.
        proposals = [mixture, mixture, proposal]
    return prediction


def _first_proposals(
    rng: Rng, surrogate: Surrogate, density: InputDensity, steps: Steps, anchors: Array, earlier: Prediction | None
) -> tuple[list[Proposal], Array]:
    """Return proposals that may cover the surrogate's failures, and its design points.

    The proposals come from subset simulations on the surrogate, from its design points, from the `anchors` (the design
    points of known regions), and from the `earlier` prediction if there is one. Among few inputs, one more reaches in
    every direction.

    The arguments are those of `predict_failure`. The list may be empty. The design points have shape (points, dim).
    """
    descents = [descent for descent in density.descents(rng, surrogate.lower_bound) if len(descent.failing)]
    log_guess = log_sum(floats([descent.log_probability for descent in descents]))
    nearest = design_points(rng, Centred(surrogate, density.centre), steps, log_guess)
    nearest = nearest[log_masses(nearest) > _log_scale(nearest, log_guess) - _NEGLIGIBLE]
    failing = np.vstack([nearest[:0], *(descent.failing for descent in descents)])
    uncovered = density.uncovered(nearest, failing)
    proposals: list[Proposal] = []
    if surrogate.dim <= FEW_DIMENSIONS:
        proposals.append(density.all_around(index_of(log_guess)))
    if earlier is not None:
        proposals.append(earlier.mixture)
    proposals += [density.beyond(_at_most(rng, points)) for points in (anchors, uncovered) if len(points)]
    if len(nearest):
        proposals.append(density.beyond(_at_most(rng, nearest), is_quick=True))
    for descent in descents:
        count = len(descent.failing)
        weights = np.full(count, 1 / count)
        size = count / _PARTICLES_PER_POINT
        proposals.append(_fit_proposal(rng, surrogate, density, descent.failing, weights, size, nearest))
    return proposals, nearest


def predict_from_neighbour(
    rng: Rng, surrogate: Surrogate, density: InputDensity, steps: Steps, neighbour: Prediction
) -> Prediction | None:
    """Return a quick prediction with the proposal of a nearby setting, or None if that does not serve here.

    It does not if the surrogate has a design point here that may matter and that the `neighbour` lacks, or if the
    proposal gives too few effective points.
    """
    nearest = design_points(rng, Centred(surrogate, density.centre), steps, neighbour.log_probability)
    matters = log_masses(nearest) > _log_scale(nearest, neighbour.log_probability) + LOG_LEAST_REGION_SHARE
    squared_gaps = squared_distances(nearest[matters], neighbour.design_points).min(axis=1, initial=np.inf)
    if (squared_gaps > _SAME_REGION).any():
        return None
    points, log_weights, safety = _draw_points(rng, surrogate, density, neighbour.mixture)
    if not len(points) or effective_size(normalised(log_weights + log_preference(safety))) < _ENOUGH:
        return None
    log_weights = log_weights - math.log(POOL)
    return Prediction(surrogate, density, neighbour.mixture, points, log_weights, safety, neighbour.design_points)


def predict_weight(rng: Rng, density: InputDensity) -> Prediction | None:
    """Return the prediction for an integral without a margin, where the likelihood alone says which points matter.

    It is None if no point has weight.
    """
    surrogate = NoMargin(density.dim)
    proposal = density.plain()
    points, log_weights, safety = _draw_points(rng, surrogate, density, proposal)
    if not len(points):
        return None
    mixture = Mixture.of([proposal.widened(), proposal], [1, 4])
    return Prediction(surrogate, density, mixture, points, log_weights - math.log(POOL), safety, points[:0])


def _log_scale(design_points: Array, log_probability: float) -> float:
    """Return the log probability that a region is held against, to say whether it matters.

    It is that of the likeliest design point, but no more than `log_probability`. The half-space beyond a design point
    can overstate its region by far: a thin one, or one that evidence rules out.
    """
    largest = float(log_masses(design_points).max(initial=-np.inf))
    return min(largest, log_probability) if log_probability > -math.inf else largest


def _draw_points(
    rng: Rng, surrogate: Surrogate, density: InputDensity, proposal: Proposal
) -> tuple[Array, Array, Array]:
    """Draw POOL samples, and return those that may fail and have weight, with their log weights and their safety.

    They are drawn from `proposal`. A point may fail if its safety is under SURE.

    The points have shape (kept, dim). Their weights take the proposal to `density`, and are not yet divided by POOL.
    """
    points, log_weights = proposal.draw(rng, POOL)
    safety = surrogate.safety(points)
    log_weights = log_weights + density.log_weights(points, is_cautious=True)
    kept = (safety < SURE) & (log_weights > -np.inf)
    return points[kept], log_weights[kept], safety[kept]


def _fit_proposal(
    rng: Rng, surrogate: Surrogate, density: InputDensity, u: Array, weights: Array, size: float, nearest: Array
) -> Mixture:
    """Return a proposal that is fitted to weighted points where the surrogate may fail.

    In many dimensions a fit to the points alone is mostly noise. So Gaussians at the design points of some points'
    tangent planes, and at the design points `nearest`, compete with it for a share of the mixture.

    Parameters
    ----------
    rng, surrogate, density
        The random stream, the predictor of the margin, and the inputs' density.
    u, weights
        The points with shape (points, dim), and their weights, which sum to 1.
    size
        The number of independent points that they are worth.
    nearest
        The surrogate's design points, with a row for each, relative to the centre of the density.
    """
    others: list[Proposal] = []
    if u.shape[1] > FEW_DIMENSIONS:
        touching = u[draw_indices(rng, weights, _TANGENT_PLANES)] - density.centre
        tangents = tangent_design_points(Centred(surrogate, density.centre), touching) + density.centre
        others.append(ShiftedNormals(tangents, np.full(len(tangents), 1 / len(tangents))))
        nearest = _at_most(rng, nearest)
        if len(nearest):
            others.append(density.beyond(nearest, normalised(log_masses(nearest)), is_quick=True))
    return density.fitted(rng, u, weights, size, surrogate.leading_directions(), others)


def _at_most(rng: Rng, centres: Array) -> Array:
    """Return at most POOL of these design points, drawn by their probability.

    Where there are thousands, such a draw makes as good a proposal. The surrogate still judges each sample by every
    margin.
    """
    if len(centres) <= POOL:
        return centres
    # Sorting by a log weight plus Gumbel noise draws without replacement.
    order = np.argsort(-log_masses(centres) - rng.gumbel(size=len(centres)))
    return floats(centres[order[:POOL]])
