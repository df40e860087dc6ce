"""The distribution of a surrogate's own margin, from many importance samples that cost no model call.

    F(t) = E[w(u) 1{s(u) <= t}]

u is a point in standard normal space, s is the predicted margin, and w is the predicted likelihood of any evidence over
its mean. So F(0) is the predicted probability of failure. The "depth" of a margin s is log F(s) - log F(0).

A surrogate is a cheap predictor of the margin, which is <= 0 at failure. The "band" holds the points about its
boundary, whose depth is within BAND of 0. A "cv" is a coefficient of variation, and the "usual" one is USUAL_CV. The
"coarse model" is a cheap approximation that the user may give beside the true one, and then serves as the surrogate.
"""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask, Rng, effective_size, floats, log_sum, normalised
from tailprob.engine.density import InputDensity
from tailprob.engine.estimators.density_fits import tempered
from tailprob.engine.surrogates.interface import Surrogate
from tailprob.engine.tuning import BAND, COARSE_GAPS, MOST_NUMBERS, MOST_WORK, PRECISION, USUAL_CV
from tailprob.proposals.base import Mixture, Proposal
from tailprob.sampling.diagnostics import Tally

# Samples are drawn in chunks of this many. Larger chunks are faster, and overshoot the needed precision further.
_CHUNK = 2000

# Above this log probability the weights are normalised, which lowers the error near 1 and raises it for rare events.
_COMMON = math.log(0.5)

# The integral's error allows for one more weight of this many times the largest. More buys coverage with time.
_UNMET = 1.0

# A sample counts as at least this many numbers of work, since its prediction takes time however few inputs it has.
_LEAST_WORK_PER_SAMPLE = 50

# A target under the usual cv may take this many times MOST_WORK. More costs time, and saves calls.
_WORK_FOR_TIGHT_TARGETS = 8

# A proposal is fitted again to at most this many failures, and judged on as many others. More fit it a little better.
_MOST_REFITTED = 6000

# The first proposal keeps this share beside that fit. More bounds the weights better, and wastes samples.
_KEPT_SHARE = 1 / 3

# The fit is used if it leaves at most this share of the terms' mean square. A smaller gain would not pay for its time.
_REFIT_PAYS = 0.85

# The samples must span this share of the band's depths. Less would accept a margin that jumps near 0.
_LEAST_BAND_SPAN = 0.75

# The band must have over this many effective samples, or the calls would repeat a few heavy points.
_LEAST_BAND_SAMPLES = 30

# A result keeps at least this many samples, since later analysis could do little with fewer.
_LEAST_KEPT = 400


class WeightedPoints(NamedTuple):
    """Importance samples.

    Attributes
    ----------
    u
        The points, with shape (points, dim).
    log_weights
        The log of the inputs' density over the proposal's, at each point.
    """

    u: Array
    log_weights: Array


class MarginDistribution(NamedTuple):
    """The distribution function F of a surrogate's margin, and some of the samples behind it.

    Attributes
    ----------
    values
        The sorted margins of the samples.
    log_levels
        log F at each of those values.
    tally
        The samples' estimate of F(0), with its error.
    near
        The samples at or near failure, from which the model's calls are drawn.
    depths
        The depth of each of the `near` samples.
    first
        The first samples, whether they fail or not, which a result keeps for later analysis.
    """

    values: Array
    log_levels: Array
    tally: Tally
    near: WeightedPoints
    depths: Array
    first: WeightedPoints

    def depth(self, s: Array) -> Array:
        """Return log F(s) - log F(0) for each margin. Past the samples' ends it is that of the last sample."""
        return _depths(s, self.values, self.log_levels)

    def value_at(self, depth: Array) -> Array:
        """Return the margin that has each of these depths."""
        return floats(np.interp(depth + np.interp(0, self.values, self.log_levels), self.log_levels, self.values))

    @property
    def has_band(self) -> bool:
        """Whether the margin passes smoothly through 0, and enough samples lie within the depth BAND of there."""
        in_band = np.abs(self.depths) <= BAND
        if not in_band.any():
            return False
        # A probability near 1 has little room to grow, so its band is narrower on the safe side.
        width = BAND + min(BAND, max(-self.tally.log_mean, 0))
        spans_band = bool(np.ptp(self.depths[in_band]) > _LEAST_BAND_SPAN * width)
        log_weights = self.near.log_weights[in_band]
        return spans_band and effective_size(np.exp(log_weights - log_weights.max())) > _LEAST_BAND_SAMPLES


def margin_distribution(
    rng: Rng, surrogate: Surrogate, density: InputDensity, proposal: Proposal, cv: float, kept_numbers: int
) -> MarginDistribution | None:
    """Sample the surrogate, and return the distribution of its margin.

    The result is None if nothing fails, or if the points at which a coarse model gives no number could matter.

    Parameters
    ----------
    rng
        The random stream.
    surrogate
        The predictor of the margin.
    density
        The inputs' density, given any evidence.
    proposal
        The density to draw the samples from.
    cv
        The target of the estimate that the distribution is for. It is made precise enough for that, as far as the
        surrogate can afford.
    kept_numbers
        About how many numbers of the first samples to keep for the result.
    """
    samples = _sample(rng, surrogate, density, proposal, cv)
    if samples is None:
        return None
    s, log_weights = (np.concatenate(column) for column in zip(*samples.chunks))
    if has_gaps(np.isnan(s), log_weights, log_sum(log_weights[s <= 0]), log_weights[s <= 0].max()):
        return None
    # The weights have a mean of 1, and a probability near 1 is far more exact once their own mean is divided out.
    is_common = samples.tally.log_mean > _COMMON and not density.has_evidence
    log_scale = math.log(len(s)) - log_sum(log_weights) if is_common else 0.0
    near_u, near_log_weights, near_s = (np.concatenate(column) for column in zip(*samples.near))
    first_u, first_log_weights = (np.concatenate(column) for column in zip(*samples.first))
    kept_count = max(kept_numbers // proposal.dim, _LEAST_KEPT)
    values, log_levels = _levels(samples.chunks)
    return MarginDistribution(
        values=values,
        log_levels=log_levels + log_scale,
        tally=samples.tally.scaled(log_scale),
        near=WeightedPoints(near_u, near_log_weights),
        depths=_depths(near_s, *_levels(samples.chunks[: samples.usual_chunks])),
        first=WeightedPoints(first_u[:kept_count], first_log_weights[:kept_count]),
    )


class _SurrogateSamples(NamedTuple):
    """The samples of a surrogate, chunk by chunk.

    Attributes
    ----------
    tally
        Their estimate of F(0).
    chunks
        The margins and the log weights of every chunk.
    usual_chunks
        How many of the chunks the usual cv would have drawn.
    near
        The points, log weights and margins of the samples at or near failure.
    first
        The points and log weights of the first two chunks.
    """

    tally: Tally
    chunks: list[tuple[Array, Array]]
    usual_chunks: int
    near: list[tuple[Array, Array, Array]]
    first: list[tuple[Array, Array]]


def _sample(
    rng: Rng, surrogate: Surrogate, density: InputDensity, proposal: Proposal, cv: float
) -> _SurrogateSamples | None:
    """Draw chunks of samples until F(0) is precise enough for the target `cv`. Return None if the first has no failure.

    Points are kept only from the chunks that the usual cv would draw, so that a tighter target begins with the same
    calls.

    The samples come from `proposal`, and are weighted to follow the inputs' `density`. The chunks beyond the usual ones
    come from a proposal that is fitted to the failures so far. Sampling also ends when its work passes the limit that
    MOST_WORK sets, or when the surrogate can afford no more.
    """
    may_go_on = surrogate.affordability(cv)
    most_work = MOST_WORK * (1 if cv >= USUAL_CV else _WORK_FOR_TIGHT_TARGETS)
    tally = Tally(unmet=_UNMET)
    chunks = list[tuple[Array, Array]]()
    usual_chunks = 0
    near = list[tuple[Array, Array, Array]]()
    first = list[tuple[Array, Array]]()
    largest_near_margin = math.inf
    # The samples' own cv must fall to the share PRECISION of the target.
    while not chunks or (tally.cv > PRECISION * min(cv, USUAL_CV) and may_go_on(tally.count, tally.cv)):
        work = tally.count * max(proposal.dim, _LEAST_WORK_PER_SAMPLE)
        if work > most_work:
            break
        is_usual = usual_chunks == len(chunks) and tally.cv > PRECISION * USUAL_CV and work <= MOST_WORK
        if near and not is_usual and usual_chunks == len(chunks):
            proposal = _refitted(rng, surrogate, density, proposal, near)
        u, log_weights = proposal.draw(rng, _CHUNK)
        s = surrogate.margin(u)
        log_weights = log_weights + density.log_weights(u)
        chunks.append((s, log_weights))
        tally.add(np.where(s <= 0, log_weights, -np.inf))
        if not tally.failures:
            return None
        if not first:
            # A sample is near failure if its depth, as the first chunk estimates it, is at most 3 BAND.
            largest_near_margin = _value_above(s, log_weights, tally.log_mean + 3 * BAND)
        if is_usual:
            usual_chunks += 1
            if len(first) < 2:
                first.append((u, log_weights))
            if sum(points.size for points, _, _ in near) < MOST_NUMBERS:
                is_near = (s <= largest_near_margin) & (log_weights > -np.inf)
                near.append((u[is_near], log_weights[is_near], s[is_near]))
    return _SurrogateSamples(tally, chunks, usual_chunks, near, first)


def _refitted(
    rng: Rng, surrogate: Surrogate, density: InputDensity, proposal: Proposal, near: list[tuple[Array, Array, Array]]
) -> Proposal:
    """Return `proposal` mixed with a fit to the failures among its `near` samples, or as it is if that gains little.

    It was itself fitted to a few hundred points. These are thousands, and can cut the variance to a third. Half of them
    make the fit, and the other half judge it. `near` is as in `_SurrogateSamples`.
    """
    u, log_weights, s = (np.concatenate(column) for column in zip(*near))
    failing = np.flatnonzero(s <= 0)[: 2 * _MOST_REFITTED]
    fitted, judged = failing[::2], failing[1::2]
    if not len(judged):
        return proposal
    weights = tempered(log_weights[fitted])
    fit = density.fitted(rng, u[fitted], weights, effective_size(weights), surrogate.leading_directions(), [])
    mixture = Mixture.of([fit, proposal], [1 - _KEPT_SHARE, _KEPT_SHARE])
    weight_ratios = np.exp(proposal.log_ratio(u[judged]) - mixture.log_ratio(u[judged]))
    mean_square_ratio = normalised(2 * log_weights[judged]) @ weight_ratios
    return mixture if mean_square_ratio <= _REFIT_PAYS else proposal


def _depths(s: Array, values: Array, log_levels: Array) -> Array:
    """Return log F(s) - log F(0), where log F has the `log_levels` at the sorted `values`."""
    return floats(np.interp(s, values, log_levels) - np.interp(0, values, log_levels))


def has_gaps(lacks_number: Mask, log_weights: Array, log_total: float, log_largest: float) -> bool:
    """Return whether the samples without a number could hold over the share COARSE_GAPS of the probability.

    Parameters
    ----------
    lacks_number
        Whether the surrogate gave no number at each sample.
    log_weights
        The log weight of each sample.
    log_total
        The log of the sum of the failing samples' weights.
    log_largest
        The log weight of the heaviest failure. No sample is taken to weigh more.
    """
    return log_sum(np.minimum(log_weights[lacks_number], log_largest)) > log_total + math.log(COARSE_GAPS)


def _levels(chunks: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the sorted margins of the samples that have weight, and log F at each.

    Each chunk is a pair of margins and log weights.
    """
    s, log_weights = (np.concatenate(column) for column in zip(*chunks))
    order = np.argsort(s, kind="stable")
    order = order[np.isfinite(s[order]) & (log_weights[order] > -np.inf)]
    return s[order], np.logaddexp.accumulate(log_weights[order]) - math.log(len(s))


def _value_above(s: Array, log_weights: Array, log_level: float) -> float:
    """Return the least of the margins `s` at which log F reaches `log_level`, or the largest if none does.

    F is estimated from these samples alone, with their `log_weights`.
    """
    values, levels = _levels([(s, log_weights)])
    return float(values[min(int(np.searchsorted(levels, log_level)), len(values) - 1)])
