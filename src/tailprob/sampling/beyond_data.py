"""What a result must say of inputs whose law is known only so far."""

import numpy as np

from tailprob.basics.arrays import Array, floats, normalised
from tailprob.details import design_points_in
from tailprob.inputs.copulas import VINE_LIMIT
from tailprob.inputs.descriptions import observed_for
from tailprob.inputs.joint import Inputs
from tailprob.inputs.rare_values import hidden_chances
from tailprob.result import Result

_MOST_NAMED = 5
# Samples meet a value with this chance by themselves, and one under this share of the answer cannot matter.
_MET, _MATTERS = 0.01, 0.02


def beyond_the_data(result: Result, inputs: Inputs) -> list[str]:
    """A sentence for each fitted input whose typical failing value lies outside its data."""
    fitted = [(own, seen) for block, own in inputs.marginal_blocks() if (seen := observed_for(block.distribution))]
    u, weights = failing_points(result) if fitted else (np.zeros(0), np.zeros(0))
    if not len(u):
        return []
    x, sentences = inputs.to_x(u), []
    for label, seen in ((inputs.u_labels[i], seen) for own, seen in fitted for i in range(own.start, own.stop)):
        value = float(np.quantile(x[:, inputs.labels.index(label)], 0.5, weights=weights, method="inverted_cdf"))
        side, end = ("above the largest", seen.most) if value > seen.most else ("below the smallest", seen.least)
        if not seen.least <= value <= seen.most:
            sentences.append(
                f"Failures have {label} at about {value:.4g}, beyond the data: {side} of {seen.size:,} values, "
                f"{end:.4g}, by {abs(value - end) / (seen.most - seen.least):.0%} of their range. "
                "The answer rests on the fitted tail."
            )
    return sentences[:_MOST_NAMED]


def not_yearly(inputs: Inputs) -> list[str]:
    """For a problem with a period, a sentence for each input that is fitted to many dated values a year."""
    return [
        f"{inputs.u_labels[own.start]} is fitted to about {count:,.0f} values a year, so the probability is for one "
        'reading, and not for the period. Fit tp.maxima or tp.peaks, or in a study give yearly = "maxima".'
        for block, own in inputs.marginal_blocks()
        if (count := getattr(block.distribution, "values_a_year", 0)) > 1.5
    ]


def past_a_vine(result: Result, inputs: Inputs) -> str | None:
    if result.probability < VINE_LIMIT and any(copula.family == "vine" for copula in inputs.copulas):
        return f"A vine copula holds only down to a probability of {VINE_LIMIT:g}. Use one of tailprob's own families."
    return None


def failing_points(result: Result) -> tuple[Array, Array]:
    if (samples := result.fullest_samples) is not None and (failed := samples.g <= 0).any():
        return samples.u[failed], normalised(samples.log_weights[failed])
    points = design_points_in(result.details)
    return floats([point.u for point in points]), floats([point.share for point in points])


def among_common_values(result: Result, inputs: Inputs) -> str | None:
    """Why the result is unreliable, if a correlated input has a rare value that the search cannot have tried."""
    if result.search is not None and result.search.exhaustive:
        return None
    for block, columns in inputs.marginal_blocks():
        chances = hidden_chances(block)
        if len(chances := chances[(chances < _MET) & (chances > _MATTERS * result.probability)]):
            return (
                f"{inputs.u_labels[columns.start]} has a value with a chance of {chances.max():.2g} between common "
                "ones, and is correlated with other inputs, so no search reaches that value. Make it independent, or "
                "estimate the probability at each of its values."
            )
    return None
