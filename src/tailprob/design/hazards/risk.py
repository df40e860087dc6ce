"""The yearly rate of failure: a fragility curve integrated against a hazard curve.

With P(x) the probability of failure at the level x, and H(x) the yearly rate at which x is exceeded, the rate is the
integral of P(x) |dH(x)|. The fragility is interpolated in its normal score Phi^-1(P), and the hazard in log(H). Both
are taken over log(x) where that suits them, which the argument `is_log` says throughout.

Each curve is known at a few levels only. So the integral is taken for several ways to interpolate and extrapolate
them, and the spread of those goes into the interval beside the sweep's own errors.

A *level* is an intensity of the load. A *sweep* has estimated the probability of failure at the levels x, and `results`
holds its result at each. The hazard's *table* gives H at levels of its own, the `table_levels`. A *cell* is one of the
small intervals of levels over which the integral is summed.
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

# The integral has this many even cells, which trades its accuracy against time.
_CELLS = 3000
# It runs out to this normal score on each side, past which the fragility is 0 or 1.
_SCORE_REACH = 12.0
# The sweep's errors are carried into the rate by this many random draws. More would steady the interval, and be slower.
_DRAWS = 400
# The interval holds this many times the spread among the ways to join the curves, since the truth may be none of them.
_CAUTION = 1.5
# The slope of a hazard past its table is taken to be uncertain by this share, even where the table is straight.
_END_SLOPE_ERROR = 0.1
# A fragility of two values is uncertain below them by this share of what a change to a linear axis makes of it.
_AXIS_ERROR = 0.3
# The slopes at a curve's end are taken to the first levels at these shares of its range, as close ones give noise.
_END_SHARES = (0.1, 0.2)
# An extrapolated curve keeps at least this share of its overall slope, so that it never levels off or turns back.
_LEAST_END_SLOPE = 0.2
# A sampled probability above this says little of its normal score.
_NEARLY_CERTAIN = 0.97
# A normal score of this or more stands for a probability of 1.
_CERTAIN_SCORE = 5
# A sentence mentions a share of the rate from this size on.
_NOTABLE = 0.01
_Z_95 = 1.96
# These keep exponentials, quotients and normal scores finite.
_LARGEST_LOG_RATE = 300
_TINY = 1e-300
_LARGEST_PROBABILITY = 1 - 1e-9


class _RiskFigures(NamedTuple):
    """The three figures that a `Risk` unpacks into, and which it describes."""

    rate: float
    interval: tuple[float, float]
    beyond: float


class Risk(_RiskFigures):
    """The yearly rate of failure under a hazard curve. It unpacks as (rate, interval, beyond).

    Attributes
    ----------
    rate : float
        The expected number of failures in a year.
    interval : tuple of float
        Its 95% interval, for the sweep's errors and for the ways to join the curves.
    beyond : float
        The share of the rate that comes from levels outside the swept range.
    past_table : float
        The share that comes from levels outside the hazard's table.
    notes : tuple of str
        Sentences on how the hazard was read, and on values of the sweep that were not used.
    """

    past_table: float = 0.0
    notes: tuple[str, ...] = ()

    def sentence(self) -> str:
        """Return the rate, its interval and the notes as text."""
        low, high = self.interval
        sentences = [
            f"Under the hazard curve, the rate of failure is {self.rate:.3g} (95% interval {low:.3g} to {high:.3g})."
        ]
        if self.beyond >= _NOTABLE:
            sentences.append(f"{self.beyond:.0%} of it comes from outside the swept range.")
        if self.past_table >= _NOTABLE:
            sentences.append(f"{self.past_table:.0%} of it rests on continuing the hazard past its table.")
        return " ".join([*sentences, *self.notes])

    def to_dict(self) -> dict[str, object]:
        """Return all the attributes by name."""
        return {**self._asdict(), "past_table": self.past_table, "notes": self.notes}


class _FragilityCurve(NamedTuple):
    """The usable points of a fragility curve.

    Attributes
    ----------
    x : ndarray of shape (n,)
        The levels, in rising order.
    scores : ndarray of shape (n,)
        The normal score of the probability of failure at each.
    errors : ndarray of shape (n,)
        The standard errors of those scores.
    """

    x: Array
    scores: Array
    errors: Array


def risk_under(x: Array, results: Sequence[Result], hazard: Hazard) -> Risk:
    """Return the yearly rate of failure under a hazard, given a sweep's `results` at the levels x.

    Parameters
    ----------
    x : ndarray of shape (n,)
        The swept levels, in any order.
    results : sequence of Result
        The sweep's result at each.
    hazard : Hazard
        The yearly `rates` at which its `levels` are exceeded, in the units of x.

    Returns
    -------
    Risk
        The rate with its 95% interval, the shares of it from outside the sweep and the hazard's table, and notes.
    """
    is_log = _suits_logarithms(x, results, hazard)
    curve, unused_levels = _fragility_curve(x, results, is_log)
    is_used = (hazard.levels > 0) | (not is_log)
    table_levels, first = np.unique(hazard.levels[is_used], return_index=True)
    log_rates = np.log(hazard.rates[is_used][first])
    edges = _cell_edges(curve, table_levels, is_log)
    centres = np.append((edges[1:] + edges[:-1]) / 2, edges[-1])  # The last cell holds all the higher levels.

    # In each of these lists, the first variant gives the rate and the others only widen its interval.
    hazards = [
        _rates_in_cells(logs, edges, hazard.ceiling)
        for logs in _hazard_variants(table_levels, log_rates, edges, is_log)
    ]
    scores = _fragility_scores(curve, centres, is_log)
    onsets = _onsets(x, results, curve, centres, scores[0])
    fragility = special.ndtr(scores[0])
    weights = hazards[0] * onsets[0]
    contributions = weights * fragility
    rate = float(contributions.sum())

    by_hazard = [np.log(cell_rates * onsets[0] @ fragility / rate) for cell_rates in hazards]
    by_fragility = [np.log(weights @ special.ndtr(variant) / rate) for variant in scores]
    by_fragility += [np.log(hazards[0] * onset @ fragility / rate) for onset in onsets[1:]]
    by_sampling = _log_sampling_interval(curve, centres, weights, is_log) - np.log(rate)
    log_low = by_sampling[0] + _CAUTION * (min(by_hazard) + min(by_fragility))
    log_high = by_sampling[1] + _CAUTION * (max(by_hazard) + max(by_fragility))
    interval = (rate * float(np.exp(min(log_low, 0))), rate * float(np.exp(max(log_high, 0))))

    def share_outside(low: float, high: float) -> float:
        return float(contributions[(centres < low) | (centres > high)].sum() / rate)

    has_safe_levels = len(onsets) > 1
    risk = Risk(rate, interval, share_outside(x.min() if has_safe_levels else curve.x[0], curve.x[-1]))
    risk.past_table = share_outside(table_levels[0], table_levels[-1])
    risk.notes = tuple(hazard.notes)
    if unused_levels:
        listed = ", ".join(f"{level:g}" for level in unused_levels)
        risk.notes += (f"The sweep has no usable probability at {listed}.",)
    return risk


def _suits_logarithms(x: Array, results: Sequence[Result], hazard: Hazard) -> bool:
    """Return whether to work in log(x): unless a level is negative, or failure at a level of 0 is more than remote."""
    # A probability under 1e-6 counts as remote.
    at_zero = [result.probability for level, result in zip(x, results) if level == 0]
    return bool(
        min(x.min(), hazard.levels[0]) >= 0 and max(at_zero, default=0) < 1e-6 and (hazard.levels > 0).sum() > 1
    )


def _fragility_curve(x: Array, results: Sequence[Result], is_log: bool) -> tuple[_FragilityCurve, list[float]]:
    """Return the usable points of a sweep at the levels x, and the levels that have no usable probability.

    Levels at which failure is impossible, and with `is_log` those of 0 or less, are in neither result. An InputError is
    raised unless the curve rises through two or more reliable probabilities.
    """
    rows = []
    unused_levels = []
    for i in np.unique(x, return_index=True)[1].tolist():
        if (is_log and x[i] <= 0) or _is_ruled_out(results[i]):
            continue
        if results[i].status == Status.UNRELIABLE or not results[i].probability:
            unused_levels.append(float(x[i]))
        else:
            rows.append(i)
    levels = x[rows]
    probabilities = floats([_probability_and_interval(results[i]) for i in rows]).reshape(-1, 3)
    scores, lows, highs = special.ndtri(np.clip(probabilities, _TINY, _LARGEST_PROBABILITY)).T
    is_exact = (lows == highs) & (scores < _CERTAIN_SCORE)
    is_resolved = (scores < special.ndtri(_NEARLY_CERTAIN)) | is_exact
    if is_resolved.sum() < 2 or scores[is_resolved][-1] <= scores[is_resolved][0]:
        raise InputError(
            "A risk needs a fragility curve that rises, with two or more reliable probabilities under "
            f"{_NEARLY_CERTAIN}. Sweep more values, about where the probability is between 0.001 and 0.9."
        )
    errors = np.maximum(scores - lows, np.where(highs < _CERTAIN_SCORE, highs - scores, 0)) / _Z_95
    # Where failure is all but certain, the curve goes on as it was, but no lower than the samples allow.
    continued = np.maximum(lows, _interpolated(levels[is_resolved], scores[is_resolved], levels, is_log))
    curve = _FragilityCurve(levels, np.where(is_resolved, scores, continued), np.where(is_resolved, errors, 0))
    return curve, unused_levels


def _probability_and_interval(result: Result) -> tuple[float, float, float]:
    """Return a probability and the ends of its interval, which are the probability itself without an error bar."""
    low, high = result.interval() if result.cv else (result.probability, result.probability)
    return result.probability, low, high


def _is_ruled_out(result: Result) -> bool:
    """Return whether failure is impossible, as by evidence that this level was survived."""
    return not result.probability and result.status in (Status.CONVERGED, Status.APPROXIMATE)


def _cell_edges(curve: _FragilityCurve, table_levels: Array, is_log: bool) -> Array:
    """Return the edges of the integral's cells, from where the fragility is 0 to where it is 1.

    They are even on the axis in use, with further edges at the levels of the sweep and of the hazard's table.
    """
    swept = np.log(curve.x) if is_log else curve.x
    tabled = np.log(table_levels) if is_log else table_levels
    width_per_score = np.ptp(swept) / (curve.scores[-1] - curve.scores[0])
    low = swept[0] - max(curve.scores[0] + _SCORE_REACH, 1) * width_per_score
    high = swept[-1] + max(_SCORE_REACH - curve.scores[-1], 1) * width_per_score
    edges = np.union1d(np.linspace(low, high, _CELLS), [*tabled[(tabled > low) & (tabled < high)], *swept])
    return floats(np.exp(edges) if is_log else edges)


def _hazard_variants(levels: Array, log_rates: Array, edges: Array, is_log: bool) -> list[Array]:
    """Return four variants of the log rate of exceedance at the `edges`, from a table's `levels` and `log_rates`.

    They are: straight lines; the same with steeper, and with gentler, slopes past the table; and a smooth curve.
    """
    straight = _interpolated(levels, log_rates, edges, is_log)
    change_past_table = straight - _interpolated(levels, log_rates, np.clip(edges, levels[0], levels[-1]), is_log)
    allowance = _END_SLOPE_ERROR * change_past_table
    smooth = _interpolated(levels, log_rates, edges, is_log, is_smooth=True)
    return [straight, straight + allowance, straight - allowance, smooth]


def _rates_in_cells(log_rates: Array, edges: Array, ceiling: float) -> Array:
    """Return the yearly rate of levels within each cell, from the log rates of exceedance at the cells' lower edges.

    `ceiling` is a level that is never exceeded, so the rate of exceedance is 0 at the `edges` from there on.

    `log_rates`, `edges` and the result all have the shape (cells,). The last cell has no upper edge.
    """
    exceedance = np.minimum.accumulate(np.exp(np.minimum(log_rates, _LARGEST_LOG_RATE)))
    return floats(-np.diff(exceedance * (edges < ceiling), append=0))


def _fragility_scores(curve: _FragilityCurve, levels: Array, is_log: bool) -> list[Array]:
    """Return variants of the fragility's normal score at these levels. The first is by straight lines.

    Each variant has the shape of `levels`. With three or more points on the `curve`, the second is a smooth curve. With
    two points and `is_log`, it is straight on a linear axis, and below the sweep goes only the share `_AXIS_ERROR` of
    the way to that. Otherwise there is no second.
    """
    straight = _interpolated(curve.x, curve.scores, levels, is_log)
    # With three values the bend shows how far to trust the axis. With two, only the other axis does.
    if len(curve.x) > 2:
        return [straight, _interpolated(curve.x, curve.scores, levels, is_log, is_smooth=True)]
    if not is_log:
        return [straight]
    on_linear_axis = _interpolated(curve.x, curve.scores, levels, is_log=False)
    below_sweep = straight + _AXIS_ERROR * (on_linear_axis - straight)
    return [straight, np.where(levels < curve.x[0], below_sweep, on_linear_axis)]


def _onsets(x: Array, results: Sequence[Result], curve: _FragilityCurve, levels: Array, scores: Array) -> list[Array]:
    """Return variants of a factor on the fragility, which make it 0 up to the last level that is known to be safe.

    From some start between the safe level and the curve's first one, the fragility is capped by a straight line that
    rises from 0 to its value at that first level.

    Parameters
    ----------
    x : ndarray of shape (n,)
        The swept levels, in any order.
    results : sequence of Result
        The sweep's result at each. A level is safe if its result rules failure out.
    curve : _FragilityCurve
        The sweep's usable points.
    levels : ndarray of shape (cells,)
        The levels at which the factors are wanted.
    scores : ndarray of shape (cells,)
        The fragility's normal score at each of those.

    Returns
    -------
    list of ndarray of shape (cells,)
        Factors from 0 to 1, for three starts: where the line through the curve's first two probabilities reaches 0, but
        not under the safe level; the safe level; and the curve's first level. Without a safe level under the curve,
        there is one array of ones.
    """
    safe_levels = [level for level, result in zip(x.tolist(), results) if _is_ruled_out(result) and level < curve.x[0]]
    if not safe_levels:
        return [np.ones(len(levels))]
    last_safe = max(safe_levels)
    first, second = curve.x[:2]
    at_first, at_second = special.ndtr(curve.scores[:2])
    likeliest_start = max(first - at_first * (second - first) / max(at_second - at_first, _TINY), last_safe)
    fragility = np.maximum(special.ndtr(scores), _TINY)
    factors = []
    for start in (likeliest_start, last_safe, first):
        line = at_first * np.clip((levels - start) / max(first - start, _TINY), 0, 1)
        factors.append(np.where(levels < first, np.minimum(line / fragility, 1), 1))
    return factors


def _interpolated(x: Array, y: Array, at: Array, is_log: bool, *, is_smooth: bool = False) -> Array:
    """Return the curve through the points (x, y) at the levels `at`, continued along straight lines past its ends.

    Between the points it is straight too, or with `is_smooth` a monotone cubic.

    x must rise, and y has a value for each. With `is_log`, the lines are straight over log(x). The result has the shape
    of `at`.
    """
    if is_log:
        x = np.log(x)
        at = np.log(at)
    overall_slope = (y[-1] - y[0]) / (x[-1] - x[0])
    inside = np.clip(at, x[0], x[-1])
    values = interpolate.PchipInterpolator(x, y)(inside) if is_smooth else np.interp(inside, x, y)
    low_slope = _end_slope(x, y, is_smooth)
    high_slope = _end_slope(x[::-1], y[::-1], is_smooth)
    for is_past_end, slope in ((at < x[0], low_slope), (at > x[-1], high_slope)):
        values[is_past_end] += (at - inside)[is_past_end] * overall_slope * max(slope / overall_slope, _LEAST_END_SLOPE)
    return floats(values)


def _end_slope(x: Array, y: Array, is_smooth: bool) -> float:
    """Return the slope with which the curve through the points (x, y) is continued past its first point.

    That is the slope of its first stretch. With `is_smooth`, the change of slope from the second stretch to the first
    is added once more.
    """
    stretch_ends = np.searchsorted(np.abs(x - x[0]), np.ptp(x) * floats(_END_SHARES)).clip(1, len(x) - 1)
    knots = np.unique([0, *stretch_ends])
    if len(knots) <= 2 and knots[-1] < len(x) - 1:
        knots = np.append(knots, knots[-1] + 1)
    slopes = [(y[stop] - y[start]) / (x[stop] - x[start]) for start, stop in itertools.pairwise(knots)]
    return float(2 * slopes[0] - slopes[-1] if is_smooth else slopes[0])


def _log_sampling_interval(curve: _FragilityCurve, levels: Array, weights: Array, is_log: bool) -> Array:
    """Return the logarithms of the rate's 95% interval under the sweep's errors, be those independent or all alike.

    The rate is the sum of the `weights` times the fragility at these `levels`.

    `levels` holds the centre of each cell, and `weights` its yearly rate times any factor from `_onsets`. The result is
    (low, high), with each end from whichever kind of error puts it further out.
    """
    independent = np.random.default_rng(0).standard_normal((_DRAWS, len(curve.x)))
    all_alike = np.outer([-_Z_95, _Z_95], np.ones(len(curve.x)))
    shifts = np.vstack([independent, all_alike]) * curve.errors
    rates = [weights @ special.ndtr(_interpolated(curve.x, curve.scores + shift, levels, is_log)) for shift in shifts]
    log_rates = np.log(rates)
    low, high = np.quantile(log_rates[:_DRAWS], [0.025, 0.975])
    return floats([min(low, log_rates[-2]), max(high, log_rates[-1])])
