"""The density that samples are drawn from, and how the true model's failures improve it."""

import math

import numpy as np

from tailprob.basics.arrays import Array, Rng, effective_size, floats, normalised, squared_norms, unit_rows
from tailprob.methods.auto.calls import Answer, Batch
from tailprob.methods.auto.corrected import for_signs
from tailprob.methods.auto.families import best_shares, fit_families, tempered
from tailprob.methods.auto.guide import Guide
from tailprob.methods.auto.learning import regions
from tailprob.methods.auto.prediction import all_around
from tailprob.methods.auto.state import Settings, State
from tailprob.methods.auto.surrogate import capacity
from tailprob.methods.auto.tuning import DEFENCE, DENSE_DIMENSIONS, LEAST_FAILURES, LEAST_SAMPLES, USUAL_CV
from tailprob.proposals.base import Mixture, Proposal, StandardNormal
from tailprob.proposals.clusters import squared_distances
from tailprob.proposals.denoised import KNOWN_DIRECTION
from tailprob.proposals.gaussian import ShiftedNormals
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.coverage import index_of, log_masses, normals_by_distance
from tailprob.regions.stencils import extended
from tailprob.regions.tuning import CLOSE, NEWS
from tailprob.sampling.diagnostics import Tally


def variance(state: State) -> float:
    """The relative variance of one sample: as last measured, or else as a surrogate that misses nothing forecasts."""
    if state.sampling.variances:
        return state.sampling.variances[-1]
    return state.learning.variance if state.learning.is_good and not has_missed(state) else math.inf


def has_missed(state: State) -> bool:
    """Whether the search knows of a failure that matters and that the surrogate may not foresee."""
    fences, surrogate = state.hunt.fences, state.learning.surrogate
    matters = log_masses(fences.feet) > state.log_probability + NEWS
    # Where only signs could place a region, g jumps, and no smooth surrogate has its edge right.
    if surrogate is None or len(state.hunt.lost) or fences.is_loose[matters].any():
        return True
    # A region that it did not find by itself, it knows from a few calls only. Pilots show how well.
    if state.hunt.finds and matters.any() and len(state.hunt.span) > DENSE_DIMENSIONS and not state.learning.coarse:
        return True
    feet = fences.feet[matters]
    return bool(len(feet)) and bool((surrogate.safety(feet + CLOSE * unit_rows(feet)) > 1).any())


def is_plain_best(state: State) -> bool:
    """Plain samples have a relative variance of 1 / p - 1, and they need no search."""
    if state.is_common:
        return True
    is_measured = state.sampling.failures.size >= LEAST_FAILURES or state.learning.is_good
    least = min(variance(state), 1e3) if state.sampling.variances else state.learning.variance
    return is_measured and state.log_probability > -math.log1p(least)


def with_guide(settings: Settings, state: State, rng: Rng) -> State:
    if state.learning.coarse and state.learning.prediction and not state.sampling.drawn:
        state = state._replace(learning=state.learning._replace(prediction=for_signs(rng, state.learning.prediction)))
    sampling, prediction = state.sampling, state.learning.prediction
    defence = StandardNormal(settings.dim) if is_plain_best(state) else _defence(settings, state)
    guide = Guide(defence, defence)
    if prediction is not None and state.learning.is_good and not isinstance(defence, StandardNormal):
        most = 1 - DEFENCE / (1 + state.is_borne_out)
        is_untried = has_missed(state) and (not sampling.variances or len(_unweighed(state, regions(state))) > 0)
        # A defence costs little beside a rough surrogate.
        trust = min(sampling.trust, 0.5 if is_untried else np.clip(1 - variance(state) / 2, 0.7, most))
        samples = np.clip(min(variance(state), state.learning.variance + 1) / USUAL_CV**2, LEAST_SAMPLES, 4000)
        guide = Guide.following(rng, prediction, defence, trust, samples)
    return state._replace(sampling=sampling._replace(guide=guide, recent=Tally()))


def candidates(settings: Settings, state: State) -> Proposal:
    """For the surrogate's own probability. It reaches whatever the samples of an estimate by signs would."""
    assert state.learning.prediction is not None
    return Mixture.of([state.learning.prediction.mixture, _defence(settings, state)], [1 - 2 * DEFENCE, 2 * DEFENCE])


def adapted(settings: Settings, state: State, batch: Batch, answer: Answer, rng: Rng) -> State:
    """With a proposal that is fitted to this round's failures and all before them."""
    sampling, learning, calls, guide = state.sampling, state.learning, state.calls, state.sampling.guide
    assert guide is not None
    kept = slice(2**22 // settings.dim)
    failures = sampling.failures.with_round(guide.log_ratio, batch.u[kept], answer.g[kept])
    measured = sampling.recent.count * sampling.recent.sample_cv**2
    sampling = sampling._replace(failures=failures, guide=None, variances=(*sampling.variances, measured))
    failed = np.flatnonzero(answer.g <= 0)
    if guide.surrogate is not None and len(failed) >= LEAST_FAILURES:
        # The surrogate is judged by the share that would have served these samples best, which it had not seen.
        trust = best_shares(guide.log_parts(batch.u[failed]), normalised(batch.log_weights[failed]))[0]
        sampling, learning = sampling._replace(trust=trust), learning._replace(is_dropped=trust < 2 * DEFENCE)
    if not learning.is_dropped:
        room = min(capacity(settings.dim) // 3, len(batch.u))
        heaviest = failed[np.argsort(-batch.log_weights[failed])][: room // 3]
        calls = calls.with_rows(batch, answer, np.union1d(heaviest, np.arange(room - len(heaviest))))
    state = state._replace(sampling=sampling, learning=learning, calls=calls, screened=calls.size)
    if failures.size > 1:
        u, log_weights = failures.u, -failures.log_densities
    else:
        # With no failure to go by, the lowest tenth stands in for them, as in the cross-entropy method.
        lowest = np.argsort(answer.g)[: max(2, len(batch.u) // 10)]
        u, log_weights = batch.u[lowest], batch.log_weights[lowest]
        sampling = sampling._replace(levels=(*sampling.levels, float(answer.g[lowest[-1]])))
    others: list[Proposal] = [learning.prediction.mixture] if learning.prediction else []
    others += [normals_by_distance(centres)] if len(centres := regions(state)) else []
    weights = tempered(log_weights)
    fitted = fit_families(rng, u, weights, effective_size(weights), basis(state), others, state.hunt.fences)
    return state._replace(sampling=sampling._replace(fitted=fitted))


def basis(state: State) -> Array:
    """The directions that the model's gradients and its regions span, and the others that the surrogate follows."""
    if len(state.hunt.span) <= FEW_DIMENSIONS:
        return state.hunt.span[:, :0]
    known = extended(state.hunt.span[:, :64], unit_rows(regions(state)[:16]))
    if state.learning.prediction is None:
        return known
    leading = state.learning.prediction.surrogate.leading()
    return extended(known, floats(leading[:, squared_norms(leading.T @ known) < KNOWN_DIRECTION].T))


def _unweighed(state: State, centres: Array) -> Array:
    """The regions that may matter, and have had too few failures to say. A fit to the failures would starve them."""
    centres = centres[log_masses(centres) > state.log_probability + NEWS]
    failures = state.sampling.failures.u
    counts = (failures @ centres.T > squared_norms(centres) - CLOSE * np.sqrt(squared_norms(centres))).sum(axis=0)
    return floats(centres[counts < 4 * LEAST_FAILURES])


def _defence(settings: Settings, state: State) -> Proposal:
    """What is known of failure, every region that the search found, and a share in every direction."""
    sampling, prediction, centres = state.sampling, state.learning.prediction, regions(state)
    parts: list[tuple[Proposal, float]] = []
    if sampling.fitted is not None:
        parts += [(sampling.fitted, 1.0)]
    elif prediction is not None:
        parts += [(prediction.mixture.widened(), 1.0)]
    if state.learning.coarse is not None:
        parts += [(state.learning.coarse.defence, 1.0)]
    # Until samples have weighed the regions, each gets many: one that seems small may reach further in.
    share = DEFENCE if sampling.failures.size > 4 * LEAST_FAILURES else 1.0 if state.learning.is_good else 3.0
    if len(centres):
        twins = (squared_distances(centres, centres) < 1).sum(axis=1)  # these share one region's part
        parts += [(ShiftedNormals(centres, normalised(log_masses(centres) / 3 - np.log(twins))), share)]
    if share < 1 and len(unweighed := _unweighed(state, centres)):
        parts += [(normals_by_distance(unweighed), 0.5)]
    if sampling.first is not None and state.hunt.finds:
        parts += [(sampling.first, min(share, 1) / 2)]
    if len(state.hunt.lost):  # failures that have no region are met by plain samples alone
        parts += [(StandardNormal(settings.dim), 3 * sum(share for _, share in parts) or 1)]
    if not parts:
        return StandardNormal(settings.dim)
    total = sum(share for _, share in parts)
    around = (DEFENCE + 2 * DEFENCE * (settings.dim <= FEW_DIMENSIONS)) if sampling.fitted is None else DEFENCE / 3
    around = around if state.learning.is_good else DEFENCE / 3
    parts += [(all_around(settings.dim, index_of(state.log_probability)), around * total)]
    return Mixture.of([part for part, _ in parts], [share for _, share in parts])
