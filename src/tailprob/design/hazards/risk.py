"""The rate of failure: a fragility curve against a hazard curve, both continued past their ends.

Each curve is known at a few levels only. So the integral is taken for several ways to join and continue them, and
their spread goes into the interval beside the sweep's own errors.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from tailprob.basics.arrays import Array, floats
from tailprob.design.hazards.hazard import Hazard
from tailprob.errors import InputError
from tailprob.result import Result, Status

_STEPS, _DRAWS = 3000, 400
_NOTABLE = 0.01
_CERTAIN = 0.97  # a sampled probability above this says little of its normal score
_REACH = 12.0  # in normal scores, past which the fragility is 0 or 1
_END_SLOPE = 0.1  # the share by which a continued hazard's slope is in doubt, even where the table is straight
_CAUTION = 1.5  # times the spread among the ways to join the curves


class _RiskFigures(NamedTuple):
    rate: float
    interval: tuple[float, float]
    beyond: float


class Risk(_RiskFigures):
    """Failures a year. The share `beyond` comes from outside the swept range, and `past_table` from past the table.

    `notes` say how the hazard was read, and which values of the sweep were not used.
    """

    past_table: float = 0.0
    notes: tuple[str, ...] = ()

    def sentence(self) -> str:
        outside = f" {self.beyond:.0%} of it comes from outside the swept range." * (self.beyond >= _NOTABLE)
        continued = f" {self.past_table:.0%} of it rests on continuing the hazard past its table."
        interval = "95% interval {:.3g} to {:.3g}".format(*self.interval)
        text = f"Under the hazard curve, the rate of failure is {self.rate:.3g} ({interval}).{outside}"
        return " ".join([text + continued * (self.past_table >= _NOTABLE), *self.notes])

    def to_dict(self) -> dict[str, object]:
        return {**self._asdict(), "past_table": self.past_table, "notes": self.notes}


class _FragilityCurve(NamedTuple):
    """The normal scores of the fragility, and their standard errors."""

    x: Array
    scores: Array
    errors: Array


def risk_under(x: Array, results: Sequence[Result], hazard: Hazard) -> Risk:
    is_log = _suits_logarithms(x, results, hazard)
    curve, unused = _fragility(x, results, is_log)
    is_used = (hazard.levels > 0) | (not is_log)
    levels, first = np.unique(hazard.levels[is_used], return_index=True)
    log_rates = np.log(hazard.rates[is_used][first])
    edges = _edges(curve, levels, is_log)
    places = np.append((edges[1:] + edges[:-1]) / 2, edges[-1])
    axes = [is_log, *[False] * is_log]

    def masses(log_exceeded: Array) -> Array:
        return floats(
            -np.diff(np.minimum.accumulate(np.exp(np.minimum(log_exceeded, 300))) * (edges < hazard.ceiling), append=0)
        )

    straight, outside = _joined(levels, log_rates, edges, is_log), np.clip(edges, levels[0], levels[-1])
    past = straight - _joined(levels, log_rates, outside, is_log)
    hazards = [straight, *(straight + sign * _END_SLOPE * past for sign in (1, -1))]
    hazards += [_joined(levels, log_rates, edges, is_log, is_bent=True)]
    ways = [_joined(curve.x, curve.scores, places, axis, is_bent=is_bent) for axis in axes for is_bent in (False, True)]
    # With three values the bend shows how far to trust the axis; with two, only the other axis does.
    ways = (
        ways[:2]
        if len(curve.x) > 2
        else [ways[0], *(np.where(places < curve.x[0], ways[0] + 0.3 * (w - ways[0]), w) for w in ways[2:3])]
    )
    onset, *other_onsets = _onsets(x, results, curve, places, ways[0])
    usual = masses(straight) * onset
    parts = usual * special.ndtr(ways[0])
    rate = float(parts.sum())
    shifts = [np.log(masses(joined) * onset @ special.ndtr(ways[0]) / rate) for joined in hazards]
    bends = [np.log(usual @ special.ndtr(way) / rate) for way in ways]
    bends += [np.log(masses(straight) * other @ special.ndtr(ways[0]) / rate) for other in other_onsets]
    noise = _noise(curve, places, usual, is_log) - np.log(rate)
    low = noise[0] + _CAUTION * (min(shifts) + min(bends))
    high = noise[1] + _CAUTION * (max(shifts) + max(bends))
    swept = (x.min() if other_onsets else curve.x[0], curve.x[-1])
    beyond, past_table = (
        float(parts[(places < known[0]) | (places > known[-1])].sum() / rate) for known in (swept, levels)
    )
    risk = Risk(rate, (rate * float(np.exp(min(low, 0))), rate * float(np.exp(max(high, 0)))), beyond)
    left_out = f"The sweep has no usable probability at {', '.join(f'{value:g}' for value in unused)}."
    risk.past_table, risk.notes = past_table, (*hazard.notes, *[left_out] * bool(unused))
    return risk


def _suits_logarithms(x: Array, results: Sequence[Result], hazard: Hazard) -> bool:
    """Unless a level is negative, or failure at a level of 0 is more than remote."""
    at_zero = [result.probability for value, result in zip(x, results) if value == 0]
    return bool(
        min(x.min(), hazard.levels[0]) >= 0 and max(at_zero, default=0) < 1e-6 and (hazard.levels > 0).sum() > 1
    )


def _fragility(x: Array, results: Sequence[Result], is_log: bool) -> tuple[_FragilityCurve, list[float]]:
    rows = [i for i in np.unique(x, return_index=True)[1].tolist() if x[i] > 0 or not is_log]
    rows = [i for i in rows if not _is_zero(results[i])]
    unused = [float(x[i]) for i in rows if results[i].status == Status.UNRELIABLE or not results[i].probability]
    rows = [i for i in rows if x[i] not in unused]
    bands = floats(
        [(r.probability, *(r.interval() if r.cv else [r.probability] * 2)) for r in (results[i] for i in rows)]
    )
    scores, lows, highs = special.ndtri(np.clip(bands.reshape(-1, 3), 1e-300, 1 - 1e-9)).T
    is_told = (scores < special.ndtri(_CERTAIN)) | ((lows == highs) & (scores < 5))
    if is_told.sum() < 2 or scores[is_told][-1] <= scores[is_told][0]:
        raise InputError(
            f"A risk needs a fragility curve that rises, with two or more reliable probabilities under {_CERTAIN}. "
            "Sweep more values, about where the probability is between 0.001 and 0.9."
        )
    errors = np.maximum(scores - lows, np.where(highs < 5, highs - scores, 0)) / 1.96
    # Where failure is all but certain, the curve goes on as it was, but no lower than the samples allow.
    scores = np.where(is_told, scores, np.maximum(lows, _joined(x[rows][is_told], scores[is_told], x[rows], is_log)))
    return _FragilityCurve(x[rows], scores, np.where(is_told, errors, 0)), unused


def _is_zero(result: Result) -> bool:
    """Whether failure is ruled out, as by evidence that this level was survived."""
    return not result.probability and result.status in (Status.CONVERGED, Status.APPROXIMATE)


def _onsets(x: Array, results: Sequence[Result], curve: _FragilityCurve, places: Array, scores: Array) -> list[Array]:
    """Factors on the fragility at the `places`, which make it 0 up to the last level that is known to be safe.

    From some level between that one and the next, it rises along a line. The first factor takes that level from the
    slope beyond, and the others take the two ends.
    """
    safe = [value for value, result in zip(x.tolist(), results) if _is_zero(result) and value < curve.x[0]]
    if not safe:
        return [np.ones(len(places))]
    (first, second), (low, high) = curve.x[:2], special.ndtr(curve.scores[:2])
    likeliest = max(first - low * (second - first) / max(high - low, 1e-300), max(safe))
    factors = []
    for start in (likeliest, max(safe), first):
        line = low * np.clip((places - start) / max(first - start, 1e-300), 0, 1)
        factors.append(np.where(places < first, np.minimum(line / np.maximum(special.ndtr(scores), 1e-300), 1), 1))
    return factors


def _edges(curve: _FragilityCurve, levels: Array, is_log: bool) -> Array:
    """From where the fragility is 0 to where it is 1, and closer together over the swept range."""
    own, table = (np.log(curve.x), np.log(levels)) if is_log else (curve.x, levels)
    width = np.ptp(own) / (curve.scores[-1] - curve.scores[0])
    ends = own[0] - max(curve.scores[0] + _REACH, 1) * width, own[-1] + max(_REACH - curve.scores[-1], 1) * width
    edges = np.union1d(np.linspace(*ends, _STEPS), [*table[(table > ends[0]) & (table < ends[1])], *own])
    return floats(np.exp(edges) if is_log else edges)


def _joined(x: Array, y: Array, at: Array, is_log: bool, *, is_bent: bool = False) -> Array:
    """By straight lines; or by a smooth curve, whose slope past each end is the one that the last bend leads to."""
    x, at = (np.log(x), np.log(at)) if is_log else (x, at)
    overall = (y[-1] - y[0]) / (x[-1] - x[0])
    inside = np.clip(at, x[0], x[-1])
    values = interpolate.PchipInterpolator(x, y)(inside) if is_bent else np.interp(inside, x, y)
    for end, order in ((at < x[0], slice(None)), (at > x[-1], slice(None, None, -1))):
        # Close neighbours would give a slope of mere noise.
        own_x, own_y = x[order], y[order]
        steps = np.unique(
            [0, *np.searchsorted(np.abs(own_x - own_x[0]), np.ptp(x) * floats([0.1, 0.2])).clip(1, len(x) - 1)]
        )
        steps = steps if len(steps) > 2 or steps[-1] == len(x) - 1 else np.append(steps, steps[-1] + 1)
        slopes = floats([(own_y[b] - own_y[a]) / (own_x[b] - own_x[a]) for a, b in itertools.pairwise(steps)])
        slope = 2 * slopes[0] - slopes[-1] if is_bent else slopes[0]
        values[end] += (at - inside)[end] * overall * max(slope / overall, 0.2)
    return floats(values)


def _noise(curve: _FragilityCurve, places: Array, masses: Array, is_log: bool) -> Array:
    """The logarithms of a 95% interval, whether the values' errors are each their own or all alike."""
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(curve.x)))
    shifts = np.vstack([draws, np.outer([-1.96, 1.96], np.ones(len(curve.x)))]) * curve.errors
    logs = np.log([masses @ special.ndtr(_joined(curve.x, curve.scores + own, places, is_log)) for own in shifts])
    low, high = np.quantile(logs[:_DRAWS], [0.025, 0.975])
    return floats([min(low, logs[-2]), max(high, logs[-1])])
