"""The distribution of a surrogate's own margin s, F(t) = E[w 1{s <= t}], from many samples that cost no call."""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask, Rng, effective_size, floats, log_sum
from tailprob.engine.density import InputDensity
from tailprob.engine.surrogates.interface import Surrogate
from tailprob.engine.tuning import BAND, COARSE_GAPS, MOST_NUMBERS, MOST_WORK, PRECISION, USUAL_CV
from tailprob.proposals.base import Proposal
from tailprob.sampling.diagnostics import Tally

_CHUNK = 2000  # samples
_COMMON = math.log(0.5)
_UNMET = 1.0  # the integral's error allows for one more weight as large as the largest


class WeightedPoints(NamedTuple):
    u: Array
    log_weights: Array


class MarginDistribution(NamedTuple):
    """F is exp(`log_levels`) at the sorted `values` of s. `tally` holds the samples' estimate of F(0).

    `near` are samples at or near failure, for calls to be drawn from, at these `depths`. `first` are the first samples,
    whether they fail or not, which a result keeps for later analysis.
    """

    values: Array
    log_levels: Array
    tally: Tally
    near: WeightedPoints
    depths: Array
    first: WeightedPoints

    def depth(self, s: Array) -> Array:
        """log F(s) - log F(0). Past the samples' ends it is that of the last one."""
        return floats(np.interp(s, self.values, self.log_levels) - np.interp(0, self.values, self.log_levels))

    def value_at(self, depth: Array) -> Array:
        """The inverse of `depth`."""
        return floats(np.interp(depth + np.interp(0, self.values, self.log_levels), self.log_levels, self.values))

    @property
    def has_band(self) -> bool:
        """Whether the margin passes smoothly through 0, and enough samples lie there."""
        in_band = np.abs(self.depths) <= BAND
        if not in_band.any():
            return False
        # A probability near 1 has little room to grow, so its band is narrower on the safe side.
        width = BAND + min(BAND, max(-self.tally.log_mean, 0))
        log_weights = self.near.log_weights[in_band]
        return (
            bool(np.ptp(self.depths[in_band]) > 0.75 * width)
            and effective_size(np.exp(log_weights - log_weights.max())) > 30
        )


def margin_distribution(
    rng: Rng, surrogate: Surrogate, density: InputDensity, proposal: Proposal, cv: float, kept_numbers: int
) -> MarginDistribution | None:
    """Precise enough for an estimate with this `cv`, as far as the surrogate can afford. None if nothing fails.

    The near points are those that the usual cv would give, so that a tighter target begins with the same calls.
    """
    dim, may_go_on = proposal.dim, surrogate.affordability(cv)
    tally, chunks = Tally(_UNMET), list[tuple[Array, Array]]()
    near, first = list[tuple[Array, Array, Array]](), list[tuple[Array, Array]]()
    edge, usual_chunks = math.inf, 0
    while not chunks or (tally.cv > PRECISION * min(cv, USUAL_CV) and may_go_on(tally.count, tally.cv)):
        work = tally.count * max(dim, 50)
        if work > MOST_WORK * (1 if cv >= USUAL_CV else 8):
            break
        is_usual = usual_chunks == len(chunks) and tally.cv > PRECISION * USUAL_CV and work <= MOST_WORK
        u, log_weights = proposal.draw(rng, _CHUNK)
        s, log_weights = surrogate.margin(u), log_weights + density.log_weights(u)
        chunks.append((s, log_weights))
        tally.add(np.where(s <= 0, log_weights, -np.inf))
        if not tally.failures:
            return None
        if not first:
            edge = _value_above(s, log_weights, tally.log_mean + 3 * BAND)
        if is_usual:
            usual_chunks += 1
            if len(first) < 2:
                first.append((u, log_weights))
            if sum(part[0].size for part in near) < MOST_NUMBERS:
                is_near = (s <= edge) & (log_weights > -np.inf)
                near.append((u[is_near], log_weights[is_near], s[is_near]))
    s, log_weights = (np.concatenate(column) for column in zip(*chunks))
    if has_gaps(np.isnan(s), log_weights, log_sum(log_weights[s <= 0]), log_weights[s <= 0].max()):
        return None
    # The weights have a mean of 1, and a probability near 1 is far more exact once their own mean is divided out.
    is_common = tally.log_mean > _COMMON and not density.has_evidence
    log_scale = math.log(len(s)) - log_sum(log_weights) if is_common else 0.0
    points, log_weights, s = (np.concatenate(column) for column in zip(*near))
    values, levels = _levels(chunks[:usual_chunks])
    depths = np.interp(s, values, levels) - np.interp(0, values, levels)
    kept = WeightedPoints(*(np.concatenate(column)[: max(kept_numbers // dim, 400)] for column in zip(*first)))
    values, levels = _levels(chunks)
    near_points = WeightedPoints(points, log_weights)
    return MarginDistribution(values, levels + log_scale, tally.scaled(log_scale), near_points, depths, kept)


def has_gaps(lacks: Mask, log_weights: Array, log_total: float, log_largest: float) -> bool:
    """Whether the points without a number could matter, if each weighed no more than the heaviest failure."""
    return log_sum(np.minimum(log_weights[lacks], log_largest)) > log_total + math.log(COARSE_GAPS)


def _levels(chunks: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The sorted margins of the samples that have weight, and log F at each."""
    s, log_weights = (np.concatenate(column) for column in zip(*chunks))
    order = np.argsort(s, kind="stable")
    order = order[np.isfinite(s[order]) & (log_weights[order] > -np.inf)]
    return s[order], np.logaddexp.accumulate(log_weights[order]) - math.log(len(s))


def _value_above(s: Array, log_weights: Array, log_level: float) -> float:
    values, levels = _levels([(s, log_weights)])
    return float(values[min(int(np.searchsorted(levels, log_level)), len(values) - 1)])
