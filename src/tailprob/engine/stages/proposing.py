"""Builds an integral's importance density, and improves it with the true model's failures.

The density has a part that follows the surrogate, and a defensive mixture that ignores the surrogate and so bounds the
weights where that is wrong. Points are in standard normal space. A "region" is a failure region that the search has
found, given by its design point relative to the centre of the inputs' density. A "relative variance" is the variance of
one sample over the squared probability.

`state` is the progress of one integral (one of the probabilities that a run estimates), and `task` has its definition
and its share of the budget in this round. A `query` has the points that an integral asks for in one round, and its
`reply` has the model's values there. A surrogate's `prediction` is a set of weighted points where it predicts failure.
The "coarse model" is a cheap approximation that the user may give beside the true one, and then serves as the
surrogate. "Evidence" is observed data, whose likelihood weights the inputs. A "pilot" is a round of samples that only
improves the density. `search.lost` holds the failures that belong to no region.
"""

import math

import numpy as np

from tailprob.basics.arrays import (
    Array,
    Rng,
    effective_size,
    extended_basis,
    floats,
    normalised,
    squared_norms,
    unit_rows,
)
from tailprob.engine.calls import Query, Reply, Role
from tailprob.engine.estimators.density_fits import best_shares, tempered
from tailprob.engine.estimators.importance_density import ImportanceDensity
from tailprob.engine.state import IntegralState
from tailprob.engine.surrogates.coarse import for_sampling
from tailprob.engine.surrogates.kriging import capacity
from tailprob.engine.task import Task
from tailprob.engine.tuning import DEFENSIVE_SHARE, DENSE_DIMENSIONS, LEAST_FAILURES, LEAST_SAMPLES, USUAL_CV
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.clusters import squared_distances
from tailprob.proposals.denoised import KNOWN_DIRECTION
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.coverage import index_of
from tailprob.regions.tuning import CLOSE, LOG_RESTART_SHARE
from tailprob.sampling.diagnostics import Tally

# In a fit, a failure counts for this share if an earlier step of the life has failed too. With 0, a step whose first
# failures are rare would have nothing to fit.
_SCREENED_SHARE = 0.05

# A surrogate that may have missed something chooses at most this share of the samples, until samples have tested it.
_UNTESTED_SHARE = 0.5

# A rough surrogate is offered no less than this share of the samples. Less would bound the weights better, and waste
# more samples where it is right.
_ROUGH_SHARE = 0.7

# The candidates for each sample are sized for at most this many samples, so that a long run still has enough of them.
_MOST_PLANNED_SAMPLES = 4000

# Fits use at most this many numbers from one round of samples, which bounds their time and memory.
_MOST_FITTED_NUMBERS = 2**22

# This many failures are enough to weigh a region. Until then it gets extra samples, which cost variance.
_WEIGHING_FAILURES = 4 * LEAST_FAILURES

# Fits get the directions of at most this many gradients. More add noise to a fit, and time.
_MOST_GRADIENTS = 64

# Fits get the directions of at most this many regions, which bounds their noise and their time.
_MOST_REGIONS = 16


def sample_variance(state: IntegralState) -> float:
    """Return the relative variance of one sample as last measured, or else as the surrogate forecasts it.

    It is infinite if nothing is measured, and the surrogate is rough or may have missed a region.
    """
    if state.sampling.variances:
        return state.sampling.variances[-1]
    return state.learning.variance if state.learning.is_good and not has_missed(state) else math.inf


def has_missed(state: IntegralState) -> bool:
    """Return whether the search knows of a failure that matters and that the surrogate may not foresee.

    A region matters here if its log share of the probability is over LOG_RESTART_SHARE.
    """
    search = state.search
    surrogate = state.learning.surrogate
    log_least = state.log_probability + LOG_RESTART_SHARE
    matters = state.density.log_masses(search.tangent_planes.design_points, log_least) > log_least
    # Where only the sign of g could place a region, g jumps, and no smooth surrogate has its edge right.
    if surrogate is None or len(search.lost) or search.tangent_planes.is_loose[matters].any():
        return True
    # The surrogate knows a region that the search found from a few calls only. Pilots show how well.
    if search.finds and matters.any() and state.density.dim > DENSE_DIMENSIONS and not state.learning.coarse:
        return True
    design_points = search.tangent_planes.design_points[matters]
    # These points lie CLOSE standard deviations inside each region, so the surrogate should not call them safe.
    just_inside = state.density.centre + design_points + CLOSE * unit_rows(design_points)
    return len(just_inside) > 0 and bool((surrogate.safety(just_inside) > 1).any())


def is_plain_best(state: IntegralState) -> bool:
    """Return whether plain Monte Carlo, with its relative variance of 1 / p - 1, beats importance sampling."""
    if state.is_common:
        return True
    if state.density.has_evidence:
        # The samples would not be plain, since the posterior has no exact sampler.
        return False
    is_measured = state.sampling.failures.size >= LEAST_FAILURES or state.learning.is_good
    variance = min(sample_variance(state), 1e3) if state.sampling.variances else state.learning.variance
    return is_measured and state.log_probability > -math.log1p(variance)


def with_importance_density(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    """Return the state with a new importance density, and an empty tally of its samples.

    It is stored as `state.sampling.density`. It is the inputs' density if plain Monte Carlo is best or nothing is known
    of failure, and the defensive mixture alone if the surrogate is not good enough. Otherwise it has both parts. Before
    the first sample, a coarse model's prediction is also replaced by one with wider errors.
    """
    if state.learning.coarse and state.learning.prediction and not state.sampling.drawn:
        widened = for_sampling(rng, state.learning.prediction)
        state = state._replace(learning=state.learning._replace(prediction=widened))
    prediction = state.learning.prediction
    defensive = None if is_plain_best(state) else defensive_mixture(state)
    if defensive is None:
        density = plain_density(state)
    elif prediction is None or not state.learning.is_good:
        density = ImportanceDensity(defensive=defensive, candidates=defensive)
    else:
        share = _surrogate_share(state)
        variance = min(sample_variance(state), state.learning.variance + 1)
        samples = np.clip(variance / USUAL_CV**2, LEAST_SAMPLES, _MOST_PLANNED_SAMPLES)
        density = ImportanceDensity.from_prediction(
            rng, prediction, task.log_survival_chance(), defensive, share, samples
        )
    return state._replace(sampling=state.sampling._replace(density=density, recent=Tally()))


def _surrogate_share(state: IntegralState) -> float:
    """Return the share of the samples that follow the surrogate, and not the defensive mixture.

    It falls as the relative variance rises. It is at most _UNTESTED_SHARE while samples have yet to test a surrogate
    that may have missed a region, or that fresh calls contradicted. It never exceeds `sampling.surrogate_share`, the
    share that would have served the last judged round best.
    """
    sampling = state.sampling
    is_untested = has_missed(state) and (not sampling.variances or len(_undersampled_regions(state)) > 0)
    if is_untested or (state.is_contradicted and not sampling.variances):
        return min(sampling.surrogate_share, _UNTESTED_SHARE)
    # Stored calls that are still in the table have been borne out by fresh ones.
    largest_share = 1 - (DEFENSIVE_SHARE / 2 if state.has_calls_of(Role.STORED) else DEFENSIVE_SHARE)
    # A defensive mixture costs little beside a rough surrogate.
    share: float = np.clip(1 - sample_variance(state) / 2, _ROUGH_SHARE, largest_share)
    return min(sampling.surrogate_share, share)


def plain_density(state: IntegralState) -> ImportanceDensity:
    """Return the importance density that follows the inputs themselves, with no regard to failure."""
    plain = state.density.plain()
    return ImportanceDensity(defensive=plain, candidates=plain, is_plain=True)


def proposal_for_surrogate(state: IntegralState) -> Proposal:
    """Return a proposal for sampling the surrogate's own integral. It reaches whatever importance samples would."""
    assert state.learning.prediction is not None
    defensive = defensive_mixture(state) or state.density.plain()
    return Mixture.of([state.learning.prediction.mixture, defensive], [1 - 2 * DEFENSIVE_SHARE, 2 * DEFENSIVE_SHARE])


def adapt_proposal(task: Task, state: IntegralState, query: Query, reply: Reply, rng: Rng) -> IntegralState:
    """Return the state with a proposal that is fitted to this round's failures and all before them.

    The round's failures and its measured variance are recorded. The surrogate is judged by these samples, and may be
    dropped. The importance density is cleared, so that the next round builds a new one.
    """
    sampling = state.sampling
    density = sampling.density
    assert density is not None
    # These factors are the integrand's weight: the likelihood times survival of the earlier steps.
    log_factors = reply.log_likelihood + np.log(np.clip(reply.survival(), _SCREENED_SHARE, 1))
    kept = slice(_MOST_FITTED_NUMBERS // task.dim)
    failures = sampling.failures.with_round(density.log_ratio, query.u[kept], reply.g[kept], log_factors[kept])
    measured_variance = sampling.recent.count * sampling.recent.sample_cv**2
    sampling = sampling._replace(failures=failures, density=None, variances=(*sampling.variances, measured_variance))
    state = _with_surrogate_judged(task, state._replace(sampling=sampling), density, query, reply, log_factors)

    sampling = state.sampling
    if failures.size > 1:
        u = failures.u
        log_weights = failures.log_weights
    else:
        # Without failures, the tenth with the lowest margins takes their place, as in the cross-entropy method.
        lowest = np.lexsort([reply.g, log_factors == -np.inf])[: max(2, len(query.u) // 10)]
        u = query.u[lowest]
        log_weights = query.log_weights[lowest] + np.maximum(log_factors[lowest], -1e3)
        sampling = sampling._replace(levels=(*sampling.levels, float(reply.g[lowest[-1]])))
    others: list[Proposal] = [state.learning.prediction.mixture] if state.learning.prediction else []
    if len(state.regions):
        others.append(state.density.beyond(state.regions))
    weights = tempered(log_weights)
    planes = state.search.tangent_planes
    fitted = state.density.fitted(rng, u, weights, effective_size(weights), known_directions(state), others, planes)
    return state._replace(sampling=sampling._replace(fitted=fitted))


def _with_surrogate_judged(
    task: Task, state: IntegralState, density: ImportanceDensity, query: Query, reply: Reply, log_factors: Array
) -> IntegralState:
    """Return the state with the surrogate's share set by this round of samples, and some of them kept to train it.

    The surrogate is dropped if its best share is under twice DEFENSIVE_SHARE, and no samples are then kept.

    Parameters
    ----------
    task, state
        The integral's definition, and its progress.
    density
        The importance density that the samples were drawn from.
    query, reply
        The samples with their log importance weights, and the model's values there.
    log_factors
        For each sample, the log of the likelihood of any evidence times survival of a life's earlier time steps.
    """
    sampling = state.sampling
    learning = state.learning
    calls = state.calls
    log_weights = query.log_weights + log_factors
    failed = np.flatnonzero((reply.g <= 0) & (log_factors > -np.inf))
    first_failures = failed[reply.survival()[failed] > 0]
    if density.prediction is not None and len(first_failures) >= LEAST_FAILURES:
        # The surrogate is judged by the share that would have served these samples best, which it had not seen.
        share = best_shares(density.log_parts(query.u[first_failures]), normalised(log_weights[first_failures]))[0]
        sampling = sampling._replace(surrogate_share=share)
        learning = learning._replace(is_dropped=share < 2 * DEFENSIVE_SHARE)
    if not learning.is_dropped:
        # The heaviest failures show where the surrogate is wrong, and the first rows are a fair sample.
        room = min(capacity(task.dim) // 3, len(query.u))
        heaviest = failed[np.argsort(-log_weights[failed])][: room // 3]
        calls = calls.with_rows(query, reply, task.round, np.union1d(heaviest, np.arange(room - len(heaviest))))
    return state._replace(sampling=sampling, learning=learning, calls=calls, screened=calls.size)


def known_directions(state: IntegralState) -> Array:
    """Return orthonormal columns that span the model's gradients, its regions and the surrogate's main directions.

    Among few inputs there are no columns, since a fit needs no such help.

    The shape is (dim, directions).
    """
    span = state.search.span
    if len(span) <= FEW_DIMENSIONS:
        return span[:, :0]
    basis = extended_basis(span[:, :_MOST_GRADIENTS], unit_rows(state.regions[:_MOST_REGIONS]))
    if state.learning.prediction is None:
        return basis
    leading = state.learning.prediction.surrogate.leading_directions()
    is_new = squared_norms(leading.T @ basis) < KNOWN_DIRECTION
    return extended_basis(basis, floats(leading[:, is_new].T))


def defensive_mixture(state: IntegralState) -> Mixture | None:
    """Return a mixture over all that is known of failure, or None if nothing is.

    Its last component reaches in every direction. It ignores the surrogate's verdict on single points, and so bounds
    the weights where those are wrong.
    """
    components = _components_for_known_failures(state)
    if not components:
        return None
    density = state.density
    # This is the share of the last component, relative to all the others together.
    around_share = DEFENSIVE_SHARE / 3
    if state.learning.is_good and state.sampling.fitted is None:
        around_share = 3 * DEFENSIVE_SHARE if density.dim <= FEW_DIMENSIONS else DEFENSIVE_SHARE
    total_share = sum(share for _, share in components)
    components.append((density.all_around(index_of(state.log_probability)), around_share * total_share))
    return Mixture.of([proposal for proposal, _ in components], [share for _, share in components])


def _components_for_known_failures(state: IntegralState) -> list[tuple[Proposal, float]]:
    """Return a proposal for each source of knowledge about failure, with its share. The shares are relative."""
    sampling = state.sampling
    learning = state.learning
    density = state.density
    regions = state.regions
    components: list[tuple[Proposal, float]] = []
    if sampling.fitted is not None:
        components.append((sampling.fitted, 1.0))
    elif learning.prediction is not None:
        components.append((learning.prediction.mixture.widened(), 1.0))
    if learning.coarse is not None:
        components.append((learning.coarse.defensive, 1.0))

    # Until samples have weighed the regions, each gets many: one that seems small may reach further in.
    if sampling.failures.size > _WEIGHING_FAILURES:
        regions_share = DEFENSIVE_SHARE
    elif learning.is_good:
        regions_share = 1.0
    else:
        regions_share = 3.0
    if len(regions):
        # Regions share by the cube root of their probability, and nearby design points divide one region's share.
        twins = (squared_distances(regions, regions) < 1).sum(axis=1)
        shares = normalised(density.log_masses(regions) / 3 - np.log(twins))
        components.append((density.beyond(regions, shares), regions_share))
    if regions_share < 1:
        undersampled = _undersampled_regions(state)
        if len(undersampled):
            components.append((density.beyond(undersampled), 0.5))
    if sampling.first_proposal is not None and state.search.finds:
        components.append((sampling.first_proposal, min(regions_share, 1) / 2))
    if len(state.search.lost):
        # Failures that belong to no region are met by plain samples alone, so those get three quarters.
        components.append((density.plain(), 3 * sum(share for _, share in components) or 1))
    return components


def _undersampled_regions(state: IntegralState) -> Array:
    """Return the design points of the regions that may matter, and have had too few failing samples to say.

    A fit to the failures alone would starve them.
    """
    regions = state.regions
    regions = regions[state.density.log_masses(regions) > state.log_probability + LOG_RESTART_SHARE]
    projections = (state.sampling.failures.u - state.density.centre) @ regions.T
    is_in_region = projections > squared_norms(regions) - CLOSE * np.sqrt(squared_norms(regions))
    return floats(regions[is_in_region.sum(axis=0) < _WEIGHING_FAILURES])
