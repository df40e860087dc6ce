"""The density that samples are drawn from, and how the true model's failures improve it."""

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
from tailprob.regions.tuning import CLOSE, NEWS
from tailprob.sampling.diagnostics import Tally

_SCREENED_SHARE = 0.05  # what a failure counts for in a fit if an earlier step has failed too


def sample_variance(state: IntegralState) -> float:
    """The relative variance of one sample: as last measured, or else as a surrogate that misses nothing forecasts."""
    if state.sampling.variances:
        return state.sampling.variances[-1]
    return state.learning.variance if state.learning.is_good and not has_missed(state) else math.inf


def has_missed(state: IntegralState) -> bool:
    """Whether the search knows of a failure that matters and that the surrogate may not foresee."""
    search, surrogate, log_least = state.search, state.learning.surrogate, state.log_probability + NEWS
    matters = state.density.log_masses(search.tangent_planes.design_points, log_least) > log_least
    # Where only signs could place a region, g jumps, and no smooth surrogate has its edge right.
    if surrogate is None or len(search.lost) or search.tangent_planes.is_loose[matters].any():
        return True
    # A region that it did not find by itself, it knows from a few calls only. Pilots show how well.
    if search.finds and matters.any() and state.density.dim > DENSE_DIMENSIONS and not state.learning.coarse:
        return True
    design_points = search.tangent_planes.design_points[matters]
    inside = state.density.centre + design_points + CLOSE * unit_rows(design_points)
    return len(inside) > 0 and bool((surrogate.safety(inside) > 1).any())


def is_plain_best(state: IntegralState) -> bool:
    """Plain samples have a relative variance of 1 / p - 1, and they need no search."""
    if state.is_common:
        return True
    if state.density.has_evidence:
        return False  # they would not be plain, since the inputs given evidence have no exact sampler
    is_measured = state.sampling.failures.size >= LEAST_FAILURES or state.learning.is_good
    least = min(sample_variance(state), 1e3) if state.sampling.variances else state.learning.variance
    return is_measured and state.log_probability > -math.log1p(least)


def with_importance_density(task: Task, state: IntegralState, rng: Rng) -> IntegralState:
    if state.learning.coarse and state.learning.prediction and not state.sampling.drawn:
        state = state._replace(
            learning=state.learning._replace(prediction=for_sampling(rng, state.learning.prediction))
        )
    sampling, prediction = state.sampling, state.learning.prediction
    defence = None if is_plain_best(state) else defensive_mixture(state)
    if defence is None:
        density = plain_density(state)
    elif prediction is None or not state.learning.is_good:
        density = ImportanceDensity(defence, defence)
    else:
        # Fresh calls have borne out a surrogate of stored ones.
        most = 1 - (DEFENSIVE_SHARE / 2 if state.has_calls_of(Role.STORED) else DEFENSIVE_SHARE)
        is_untried = has_missed(state) and (not sampling.variances or len(_unweighed(state)) > 0)
        is_untried |= state.is_contradicted and not sampling.variances
        # A defence costs little beside a rough surrogate.
        trust = min(sampling.trust, 0.5 if is_untried else np.clip(1 - sample_variance(state) / 2, 0.7, most))
        samples = np.clip(min(sample_variance(state), state.learning.variance + 1) / USUAL_CV**2, LEAST_SAMPLES, 4000)
        density = ImportanceDensity.guided(rng, prediction, task.log_survival_chance(), defence, trust, samples)
    return state._replace(sampling=sampling._replace(density=density, recent=Tally()))


def plain_density(state: IntegralState) -> ImportanceDensity:
    plain = state.density.plain()
    return ImportanceDensity(plain, plain, is_plain=True)


def for_the_surrogate(state: IntegralState) -> Proposal:
    """A proposal for the surrogate's own integral. It reaches whatever importance samples would."""
    assert state.learning.prediction is not None
    defence = defensive_mixture(state) or state.density.plain()
    return Mixture.of([state.learning.prediction.mixture, defence], [1 - 2 * DEFENSIVE_SHARE, 2 * DEFENSIVE_SHARE])


def adapted(task: Task, state: IntegralState, query: Query, reply: Reply, rng: Rng) -> IntegralState:
    """With a proposal that is fitted to this round's failures and all before them."""
    sampling, learning, calls, density = state.sampling, state.learning, state.calls, state.sampling.density
    assert density is not None
    log_factors = reply.log_likelihood + np.log(np.clip(reply.survival(), _SCREENED_SHARE, 1))
    kept, log_weights = slice(2**22 // task.dim), query.log_weights + log_factors
    failures = sampling.failures.with_round(density.log_ratio, query.u[kept], reply.g[kept], log_factors[kept])
    measured = sampling.recent.count * sampling.recent.sample_cv**2
    sampling = sampling._replace(failures=failures, density=None, variances=(*sampling.variances, measured))
    failed = np.flatnonzero((reply.g <= 0) & (log_factors > -np.inf))
    first = failed[reply.survival()[failed] > 0]
    if density.prediction is not None and len(first) >= LEAST_FAILURES:
        # The surrogate is judged by the share that would have served these samples best, which it had not seen.
        trust = best_shares(density.log_parts(query.u[first]), normalised(log_weights[first]))[0]
        sampling, learning = sampling._replace(trust=trust), learning._replace(is_dropped=trust < 2 * DEFENSIVE_SHARE)
    if not learning.is_dropped:
        room = min(capacity(task.dim) // 3, len(query.u))
        heaviest = failed[np.argsort(-log_weights[failed])][: room // 3]
        calls = calls.with_rows(query, reply, task.round, np.union1d(heaviest, np.arange(room - len(heaviest))))
    state = state._replace(sampling=sampling, learning=learning, calls=calls, screened=calls.size)
    if failures.size > 1:
        u, log_weights = failures.u, failures.log_weights
    else:
        # With no failure to go by, the lowest tenth stands in for them, as in the cross-entropy method.
        lowest = np.lexsort([reply.g, log_factors == -np.inf])[: max(2, len(query.u) // 10)]
        u, log_weights = query.u[lowest], query.log_weights[lowest] + np.maximum(log_factors[lowest], -1e3)
        sampling = sampling._replace(levels=(*sampling.levels, float(reply.g[lowest[-1]])))
    others: list[Proposal] = [learning.prediction.mixture] if learning.prediction else []
    if len(state.regions):
        others.append(state.density.beyond(state.regions))
    weights, planes = tempered(log_weights), state.search.tangent_planes
    fitted = state.density.fitted(rng, u, weights, effective_size(weights), known_directions(state), others, planes)
    return state._replace(sampling=sampling._replace(fitted=fitted))


def known_directions(state: IntegralState) -> Array:
    """A basis of the model's gradients, of its regions, and of the other directions that the surrogate follows."""
    span = state.search.span
    if len(span) <= FEW_DIMENSIONS:
        return span[:, :0]
    known = extended_basis(span[:, :64], unit_rows(state.regions[:16]))
    if state.learning.prediction is None:
        return known
    leading = state.learning.prediction.surrogate.leading_directions()
    return extended_basis(known, floats(leading[:, squared_norms(leading.T @ known) < KNOWN_DIRECTION].T))


def defensive_mixture(state: IntegralState) -> Mixture | None:
    """What is known of failure, every region that the search found, and a last part that goes in every direction.

    It ignores the surrogate's verdicts, and so bounds the weights where those are wrong. None if nothing is known.
    """
    sampling, learning, density, regions = state.sampling, state.learning, state.density, state.regions
    parts: list[tuple[Proposal, float]] = []
    if sampling.fitted is not None:
        parts.append((sampling.fitted, 1.0))
    elif learning.prediction is not None:
        parts.append((learning.prediction.mixture.widened(), 1.0))
    if learning.coarse is not None:
        parts.append((learning.coarse.defence, 1.0))
    # Until samples have weighed the regions, each gets many: one that seems small may reach further in.
    share = DEFENSIVE_SHARE if sampling.failures.size > 4 * LEAST_FAILURES else 1.0 if learning.is_good else 3.0
    if len(regions):
        twins = (squared_distances(regions, regions) < 1).sum(axis=1)  # these share one region's part
        parts.append((density.beyond(regions, normalised(density.log_masses(regions) / 3 - np.log(twins))), share))
    if share < 1 and len(unweighed := _unweighed(state)):
        parts.append((density.beyond(unweighed), 0.5))
    if sampling.first is not None and state.search.finds:
        parts.append((sampling.first, min(share, 1) / 2))
    if len(state.search.lost):  # failures that have no region are met by plain samples alone
        parts.append((density.plain(), 3 * sum(share for _, share in parts) or 1))
    if not parts:
        return None
    around = DEFENSIVE_SHARE / 3
    if learning.is_good and sampling.fitted is None:
        around = 3 * DEFENSIVE_SHARE if density.dim <= FEW_DIMENSIONS else DEFENSIVE_SHARE
    parts.append((density.all_around(index_of(state.log_probability)), around * sum(share for _, share in parts)))
    return Mixture.of([proposal for proposal, _ in parts], [share for _, share in parts])


def _unweighed(state: IntegralState) -> Array:
    """The regions that may matter, and have had too few failures to say. A fit to the failures would starve them."""
    regions = state.regions
    regions = regions[state.density.log_masses(regions) > state.log_probability + NEWS]
    heights = (state.sampling.failures.u - state.density.centre) @ regions.T
    counts = (heights > squared_norms(regions) - CLOSE * np.sqrt(squared_norms(regions))).sum(axis=0)
    return floats(regions[counts < 4 * LEAST_FAILURES])
