"""Where a surrogate predicts that failure is, or may be. That shapes the calls, and is never the result."""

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
from tailprob.regions.tuning import MATTERS, SURE

_ENOUGH = POOL / 10  # effective points, from which a proposal need not be fitted again
_SAME_REGION = 1.0  # the squared distance within which one proposal serves two design points


@dataclass(frozen=True, eq=False)
class Prediction:
    """The `points` that may fail, with their `safety`, and `log_weights` that integrate over the `density`.

    `mixture` is a proposal that covers them. `design_points` are those that matter, relative to the density's centre.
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
        """Each point's part in the predicted probability."""
        return self.log_weights + log_chance(self.safety)

    @cached_property
    def log_probability(self) -> float:
        return log_sum(self.log_failure_weights)

    @cached_property
    def relative_variance(self) -> float:
        """Of one sample of the importance density, if the surrogate's errors are what it predicts."""
        may_fail = self.safety < SURE
        log_mass = log_sum(self.log_weights + log_preference(self.safety))
        second_moment = log_sum(self.log_failure_weights[may_fail] - log_preference(self.safety[may_fail]))
        of_margin = math.expm1(min(second_moment + log_mass - 2 * self.log_probability, 20))
        return of_margin + (1 + of_margin) * self.density.weight_variance(self.points, self.log_failure_weights)

    @property
    def landmarks(self) -> Array:
        """A point in each region, relative to the density's centre."""
        points = floats(undominated(self.mixture.components[1].landmarks() - self.density.centre))
        return floats(points[spread_out(unit_rows(points), log_masses(points), len(points), 0.7)])

    @property
    def log_uncertainties(self) -> Array:
        """Each point's part in the variance that the surrogate's errors cause."""
        of_margin = log_preference(np.abs(self.safety))
        if not self.density.has_evidence:
            return self.log_weights + of_margin
        # The predicted likelihood may be off anywhere in the failure region, and not only at its boundary.
        variance = self.density.weight_variance(self.points, self.log_failure_weights)
        return self.log_weights + np.logaddexp(of_margin, log_chance(self.safety) + math.log(min(variance, 1) + 1e-9))


def log_chance(safety: Array) -> Array:
    """The chance of failure at points with this safety."""
    return np.where(safety < SURE, special.log_ndtr(-safety), -np.inf)


def log_preference(safety: Array) -> Array:
    """The variance is least when a point is drawn by its density times the root of its chance to fail."""
    return np.where(safety < SURE, special.log_ndtr(-safety / CAUTION) / 2, -np.inf)


def predict_failure(
    rng: Rng, surrogate: Surrogate, density: InputDensity, steps: Steps, anchors: Array, earlier: Prediction | None
) -> Prediction | None:
    """Searches the whole surrogate, and also beyond the design points in `anchors`. None if it sees no failure."""
    descents = [descent for descent in density.descents(rng, surrogate.lower_bound) if len(descent.failing)]
    log_guess = log_sum(floats([descent.log_probability for descent in descents]))
    nearest = design_points(rng, Centred(surrogate, density.centre), steps, log_guess)
    nearest = nearest[log_masses(nearest) > _log_scale(nearest, log_guess) - 10]
    uncovered = density.uncovered(nearest, np.vstack([nearest[:0], *(descent.failing for descent in descents)]))
    guesses: list[Proposal] = []
    if surrogate.dim <= FEW_DIMENSIONS:
        guesses.append(density.all_around(index_of(log_guess)))
    if earlier is not None:
        guesses.append(earlier.mixture)
    guesses += [density.beyond(_at_most(rng, points)) for points in (anchors, uncovered) if len(points)]
    if len(nearest):
        guesses.append(density.beyond(_at_most(rng, nearest), is_quick=True))
    for descent in descents:
        # Neighbours on a chain are alike, so the particles are worth far fewer independent points.
        count = len(descent.failing)
        guesses.append(_fitted(rng, surrogate, density, descent.failing, np.full(count, 1 / count), count / 8, nearest))
    prediction = None
    for _ in range(3 if guesses else 0):
        proposal = Mixture.of(guesses, np.ones(len(guesses)))
        points, log_weights, safety = _pool(rng, surrogate, density, proposal)
        if not len(points):
            break
        weights = tempered(log_weights + log_preference(safety))
        size = effective_size(weights)
        mixture = _fitted(rng, surrogate, density, points, weights, size, nearest)
        prediction = Prediction(surrogate, density, mixture, points, log_weights - math.log(POOL), safety, nearest)
        if size >= _ENOUGH:
            break
        guesses = [mixture, mixture, proposal]
    return prediction


def predict_from_neighbour(
    rng: Rng, surrogate: Surrogate, density: InputDensity, steps: Steps, neighbour: Prediction
) -> Prediction | None:
    """A quick prediction with the proposal of a nearby setting, or None if that does not serve here.

    It does not if the surrogate has a design point here that may matter, and that the neighbour lacks.
    """
    nearest = design_points(rng, Centred(surrogate, density.centre), steps, neighbour.log_probability)
    matters = log_masses(nearest) > _log_scale(nearest, neighbour.log_probability) + MATTERS
    if (squared_distances(nearest[matters], neighbour.design_points).min(axis=1, initial=np.inf) > _SAME_REGION).any():
        return None
    points, log_weights, safety = _pool(rng, surrogate, density, neighbour.mixture)
    if not len(points) or effective_size(normalised(log_weights + log_preference(safety))) < _ENOUGH:
        return None
    log_weights = log_weights - math.log(POOL)
    return Prediction(surrogate, density, neighbour.mixture, points, log_weights, safety, neighbour.design_points)


def predict_weight(rng: Rng, density: InputDensity) -> Prediction | None:
    """For an integral without a margin, where the weight alone says which points matter."""
    surrogate, proposal = NoMargin(density.dim), density.plain()
    points, log_weights, safety = _pool(rng, surrogate, density, proposal)
    if not len(points):
        return None
    mixture = Mixture.of([proposal.widened(), proposal], [1, 4])
    return Prediction(surrogate, density, mixture, points, log_weights - math.log(POOL), safety, points[:0])


def _log_scale(design_points: Array, log_probability: float) -> float:
    """What a region's mass is held against, to say whether it matters.

    The half-space beyond a design point can overstate its region by far: a thin one, or one that evidence rules out.
    """
    largest = float(log_masses(design_points).max(initial=-np.inf))
    return min(largest, log_probability) if log_probability > -math.inf else largest


def _pool(rng: Rng, surrogate: Surrogate, density: InputDensity, proposal: Proposal) -> tuple[Array, Array, Array]:
    """Those of POOL samples that may fail and have weight, with their log weights and their safety."""
    points, log_weights = proposal.draw(rng, POOL)
    safety, log_weights = surrogate.safety(points), log_weights + density.log_weights(points, is_cautious=True)
    kept = (safety < SURE) & (log_weights > -np.inf)
    return points[kept], log_weights[kept], safety[kept]


def _fitted(
    rng: Rng, surrogate: Surrogate, density: InputDensity, u: Array, weights: Array, size: float, nearest: Array
) -> Mixture:
    """In many dimensions a fit to the points alone is mostly noise, and tangent planes do better."""
    others: list[Proposal] = []
    if u.shape[1] > FEW_DIMENSIONS:
        touching = u[draw_indices(rng, weights, 64)] - density.centre
        tangents = tangent_design_points(Centred(surrogate, density.centre), touching) + density.centre
        others.append(ShiftedNormals(tangents, np.full(len(tangents), 1 / len(tangents))))
        if len(nearest := _at_most(rng, nearest)):
            others.append(density.beyond(nearest, normalised(log_masses(nearest)), is_quick=True))
    return density.fitted(rng, u, weights, size, surrogate.leading_directions(), others)


def _at_most(rng: Rng, centres: Array) -> Array:
    """Where there are thousands, a draw by mass makes as good candidates. The picks still heed every margin."""
    if len(centres) <= POOL:
        return centres
    return floats(centres[np.argsort(-log_masses(centres) - rng.gumbel(size=len(centres)))[:POOL]])
