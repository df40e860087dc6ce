"""Which inputs drive failure."""

import numpy as np

from tailprob.analysis.samples import failures, inputs_of, of_mode
from tailprob.arrays import Array, effective_size, floats
from tailprob.methods.design_points.form import DesignPointDetails
from tailprob.result import Result


def input_importance(result: Result, *, mode: str | None = None) -> dict[str, float]:
    """Shares that sum to 1, largest first: how far failure moves each input's normal score.

    A score counts mean^2 + |variance - 1|. For a half-space that gives FORM's importance factors, and it
    also sees an input that matters in both directions. A random field's terms count together.
    """
    inputs, result = inputs_of(result), of_mode(result, mode)
    if result._samples is None and isinstance(result.details, DesignPointDetails):
        sizes = floats(sum(point.share * point.importance for point in result.details.design_points))
    else:
        failing = failures(result)
        sizes = _departures(inputs.correlated(failing.u), failing.weights)
    shares: dict[str, float] = {}
    for label, size in zip(inputs.u_labels, sizes / sizes.sum()):
        name = label.partition(".mode[")[0]
        shares[name] = shares.get(name, 0.0) + float(size)
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def _departures(scores: Array, weights: Array) -> Array:
    """Less the sampling noise, which over many idle inputs would add up to more than the signal."""
    mean, noise = weights @ scores, 1 / effective_size(weights)
    spread = np.abs(weights @ (scores - mean) ** 2 - 1)
    bar = 2 * np.log(2 * len(mean)) * noise
    sizes = np.where(mean**2 > bar, mean**2 - noise, 0) + np.where(spread**2 > 3 * bar, spread, 0)
    return floats(sizes if sizes.sum() > 0.5 * (mean**2 - noise).sum() and sizes.any() else mean**2)
