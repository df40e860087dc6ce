"""What a result must say of inputs whose law is known only so far."""

import numpy as np

from tailprob.basics.arrays import Array, floats, normalised
from tailprob.details import design_points_in
from tailprob.inputs.copulas import VINE_LIMIT
from tailprob.inputs.descriptions import observed_for
from tailprob.inputs.joint import Inputs
from tailprob.result import Result

_MOST_NAMED = 5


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
