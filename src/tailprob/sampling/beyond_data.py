"""The warnings that a result needs where the inputs' distributions are known, or searched, only so far.

An input is "fitted" if its distribution was estimated from data. A design point is a failure region's nearest point to
the origin of standard normal space. The "search" is the one for failure regions.
"""

import numpy as np

from tailprob.basics.arrays import Array, floats, normalised
from tailprob.details import design_points_in
from tailprob.inputs.copulas import VINE_LIMIT
from tailprob.inputs.descriptions import observed_for
from tailprob.inputs.joint import Inputs
from tailprob.inputs.rare_values import hidden_chances
from tailprob.result import Result

# At most this many inputs are named as lying beyond their data, so that the warnings stay readable.
_MOST_NAMED = 5

# Samples meet a value with this chance by themselves, so it needs no search.
_COMMON_CHANCE = 0.01

# A value whose chance is under this share of the failure probability cannot change the answer.
_NEGLIGIBLE_SHARE = 0.02

# A fit to more values a year than this is not one to yearly extremes.
_MOST_VALUES_A_YEAR = 1.5


def beyond_the_data(result: Result, inputs: Inputs) -> list[str]:
    """Return a warning for each fitted input whose median value at failure lies outside its data."""
    data_by_column = []
    for block, columns in inputs.marginal_blocks():
        # This is the count and the range of the data behind a block of inputs, or None if it was not fitted.
        data = observed_for(block.distribution)
        if data:
            data_by_column += [(column, data) for column in range(columns.start, columns.stop)]
    if not data_by_column:
        return []
    u, weights = failing_points(result)
    if not len(u):
        return []

    x = inputs.to_x(u)
    warnings = []
    for column, data in data_by_column:
        label = inputs.u_labels[column]
        value = float(np.quantile(x[:, inputs.labels.index(label)], 0.5, weights=weights, method="inverted_cdf"))
        if data.least <= value <= data.most:
            continue
        side, end = ("above the largest", data.most) if value > data.most else ("below the smallest", data.least)
        warnings.append(
            f"Failures have {label} at about {value:.4g}, beyond the data: {side} of {data.size:,} values, "
            f"{end:.4g}, by {abs(value - end) / (data.most - data.least):.0%} of their range. "
            "The answer rests on the fitted tail."
        )
    return warnings[:_MOST_NAMED]


def not_yearly(inputs: Inputs) -> list[str]:
    """Return a warning for each input that is fitted to many dated values a year, and so not to yearly extremes.

    This is meant for a problem whose probability is stated for a period of time.
    """
    warnings = []
    for block, columns in inputs.marginal_blocks():
        count = getattr(block.distribution, "values_a_year", 0)
        if count > _MOST_VALUES_A_YEAR:
            warnings.append(
                f"{inputs.u_labels[columns.start]} is fitted to about {count:,.0f} values a year, so the probability "
                "is for one reading, and not for the period. Fit tp.maxima or tp.peaks, or in a study give "
                'yearly = "maxima".'
            )
    return warnings


def past_a_vine(result: Result, inputs: Inputs) -> str | None:
    """Return a warning if the inputs have a vine copula and the probability is too small for it, or else None."""
    if result.probability < VINE_LIMIT and any(copula.family == "vine" for copula in inputs.copulas):
        return f"A vine copula holds only down to a probability of {VINE_LIMIT:g}. Use one of tailprob's own families."
    return None


def failing_points(result: Result) -> tuple[Array, Array]:
    """Return a result's failing points in standard normal space, one a row, and their shares of the probability.

    They are its failing samples, or else its design points. Both arrays are empty if it has neither.
    """
    samples = result.fullest_samples
    if samples is not None:
        fails = samples.g <= 0
        if fails.any():
            return samples.u[fails], normalised(samples.log_weights[fails])
    points = design_points_in(result.details)
    return floats([point.u for point in points]), floats([point.share for point in points])


def among_common_values(result: Result, inputs: Inputs) -> str | None:
    """Return why the result is unreliable if a correlated input has a rare value that no search reaches, or None."""
    # A search is marked exhaustive where no failure region can have been missed, so that it needed no probes.
    if result.search is not None and result.search.exhaustive:
        return None
    for block, columns in inputs.marginal_blocks():
        # A block is a group of inputs that are transformed together. These are the chances of its rare discrete values
        # that lie between common ones.
        chances = hidden_chances(block)
        chances = chances[(chances < _COMMON_CHANCE) & (chances > _NEGLIGIBLE_SHARE * result.probability)]
        if len(chances):
            return (
                f"{inputs.u_labels[columns.start]} has a value with a chance of {chances.max():.2g} between common "
                "ones, and is correlated with other inputs, so no search reaches that value. Make it independent, or "
                "estimate the probability at each of its values."
            )
    return None
