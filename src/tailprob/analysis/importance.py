"""Which inputs drive failure."""

import numpy as np

from tailprob.analysis.samples import departures_from_posterior, fullest_failures, inputs_of, of_mode
from tailprob.basics.arrays import Array, effective_size, floats
from tailprob.details import DesignPointDetails
from tailprob.inputs.joint import Inputs
from tailprob.result import Result


def input_importance(result: Result, *, mode: str | None = None) -> dict[str, float]:
    """Shares that sum to 1, largest first: how much each input itself drives failure, with the others held.

    An input that the model ignores gets none, however it is correlated. For a half-space these are FORM's
    importance factors. Samples also see an input that matters in both directions. A field's terms count together.
    Given evidence, they say how far each input departs at failure from what the evidence leaves of it.
    """
    inputs, result = inputs_of(result), of_mode(result, mode)
    if result.samples is None and isinstance(result.details, DesignPointDetails):
        sizes = floats(sum(point.share * point.importance for point in result.details.design_points))
    else:
        failing = fullest_failures(result)
        if result.posterior_points is None:
            sizes = _departures(*_effects(inputs, failing.u, failing.weights), failing.weights)
        else:
            sizes = _departures(departures_from_posterior(result, failing.u), np.ones(inputs.dim), failing.weights)
    shares: dict[str, float] = {}
    for label, size in zip(inputs.u_labels, sizes / sizes.sum()):
        name = label.partition(".mode[")[0]
        shares[name] = shares.get(name, 0.0) + float(size)
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def _effects(inputs: Inputs, u: Array, weights: Array) -> tuple[Array, Array]:
    """Failure shifts u along the gradient, so the shift is carried to the inputs as a gradient would be.

    Returns each effect over its standard deviation among plain samples, and those variances.
    """
    effects = inputs.own_effects(u, u)
    if not (moved := np.flatnonzero((effects != u).any(axis=0))).size:
        return u, np.ones(inputs.dim)
    centre, variances = (weights @ u)[None], np.ones(inputs.dim)
    variances[moved] = 0
    for columns in np.array_split(moved, 1 + len(moved) * inputs.dim // 2**22):
        axes = floats(columns[:, None] == np.arange(inputs.dim))
        variances += (inputs.own_effects(centre.repeat(len(axes), axis=0), axes) ** 2).sum(axis=0)
    return inputs.own_effects(centre.repeat(len(u), axis=0), u) / np.sqrt(variances), variances


def _departures(scores: Array, variances: Array, weights: Array) -> Array:
    """Each counts mean^2 + |variance - 1|, less the noise, which over many idle inputs would outweigh the signal."""
    mean, noise = weights @ scores, 1 / effective_size(weights)
    spread = np.abs(weights @ (scores - mean) ** 2 - 1)
    bar = 2 * np.log(2 * len(mean)) * noise
    sizes = np.where(mean**2 > bar, mean**2 - noise, 0) + np.where(spread**2 > 3 * bar, spread, 0)
    return floats(variances * (sizes if sizes.sum() > 0.5 * (mean**2 - noise).sum() and sizes.any() else mean**2))
