"""A stand-in's own distribution, F(t) = P[s <= t], from many samples that cost no call of the model."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from tailprob.basics.arrays import Array, Indices, Rng, floats, log_sum, normalised
from tailprob.methods.auto.corrected import has_gaps
from tailprob.methods.auto.tuning import BAND, MOST_NUMBERS, MOST_WORK, PRECISION
from tailprob.proposals.base import Proposal
from tailprob.sampling.diagnostics import Tally

_CHUNK = 2000  # samples
_KEPT_NUMBERS = 2**18  # of the samples that a result keeps, beyond the first few hundred
_UNMET = 1.0  # the integral's error allows for one more weight as large as the largest


class StandIn(Protocol):
    """Its `margin` is at most 0 where it predicts failure."""

    def margin(self, u: Array) -> Array: ...


class Curve(NamedTuple):
    """F is exp(`log_levels`) at the sorted `values` of s. `tally` holds the samples' estimate of F(0).

    The `points` are samples at or near failure, for calls to be drawn from. `first` are the first samples, whole.
    """

    values: Array
    log_levels: Array
    tally: Tally
    points: Array
    log_weights: Array
    depths: Array
    first: tuple[Array, Array]

    def depth(self, s: Array) -> Array:
        """log F(s) - log F(0). Past the samples' ends it is that of the last one."""
        return floats(np.interp(s, self.values, self.log_levels) - np.interp(0, self.values, self.log_levels))

    def value_at(self, depth: Array) -> Array:
        return floats(np.interp(depth + np.interp(0, self.values, self.log_levels), self.log_levels, self.values))


def curve_of(
    rng: Rng, stand_in: StandIn, proposal: Proposal, usual_cv: float, cv: float, may_go_on: Callable[[int, float], bool]
) -> Curve | None:
    """Precise enough for an estimate with this `cv`, as far as `may_go_on` allows at each count and error.

    The points are those of the `usual_cv`, so that a tighter target begins with the same calls. None if nothing fails.
    """
    dim, tally, parts, near = proposal.dim, Tally(_UNMET), list[tuple[Array, Array]](), list[tuple[Array, ...]]()
    first, edge, usual = list[tuple[Array, Array]](), math.inf, 0
    while not parts or (tally.cv > PRECISION * min(cv, usual_cv) and may_go_on(tally.count, tally.cv)):
        is_usual = usual == len(parts) and tally.cv > PRECISION * usual_cv
        if tally.count * max(dim, 50) > MOST_WORK * (1 if cv >= usual_cv else 8):
            break
        is_usual = is_usual and tally.count * max(dim, 50) <= MOST_WORK
        u, log_weights = proposal.draw(rng, _CHUNK)
        parts.append((s := stand_in.margin(u), log_weights))
        tally.add(np.where(s <= 0, log_weights, -np.inf))
        if not tally.failures:
            return None
        edge, usual = edge if first else _value_above(s, log_weights, tally.log_mean + 3 * BAND), usual + is_usual
        first += [(u, log_weights)] * (is_usual and len(first) < 2)
        if is_usual and sum(part[0].size for part in near) < MOST_NUMBERS:
            near.append((u[s <= edge], log_weights[s <= edge], s[s <= edge]))
    s, log_weights = (np.concatenate(column) for column in zip(*parts))
    if has_gaps(np.isnan(s), log_weights, log_sum(log_weights[s <= 0]), log_weights[s <= 0].max()):
        return None
    points, log_weights, s = (np.concatenate(column) for column in zip(*near))
    values, levels = _levels(parts[:usual])
    depths = np.interp(s, values, levels) - np.interp(0, values, levels)
    kept = tuple(np.concatenate(column)[: max(_KEPT_NUMBERS // dim, 400)] for column in zip(*first))
    return Curve(*_levels(parts), tally, points, log_weights, depths, (kept[0], kept[1]))


def _levels(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    s, log_weights = (np.concatenate(column) for column in zip(*parts))
    order = np.argsort(s, kind="stable")
    order = order[np.isfinite(s[order])]
    return s[order], np.logaddexp.accumulate(log_weights[order]) - math.log(len(s))


def _value_above(s: Array, log_weights: Array, log_level: float) -> float:
    values, levels = _levels([(s, log_weights)])
    return float(values[min(int(np.searchsorted(levels, log_level)), len(values) - 1)])


def systematic(rng: Rng, points: Array, log_weights: Array, count: int) -> tuple[Indices, Array]:
    """Rows drawn by their weights at even steps around the points' main plane, so that each region gets its share.

    With the chance that each had in one draw.
    """
    chances, head = normalised(log_weights), points[:300]
    centre = head.mean(axis=0)
    axes = np.linalg.svd(head - centre, full_matrices=False)[2][:2]
    places = (points - centre) @ axes.T
    order = np.argsort(np.arctan2(places[:, -1], places[:, 0]), kind="stable")
    steps = (np.arange(count) + rng.random()) / count
    rows = order[np.minimum(np.searchsorted(np.cumsum(chances[order]), steps), len(order) - 1)]
    return rows, chances[rows]
