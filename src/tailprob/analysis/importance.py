"""Which inputs drive failure.

In standard normal space, every coordinate u_i has mean 0 and variance 1. An input matters as far as failure changes
that, so its importance is proportional to mean^2 + |variance - 1| among the failing samples. With dependent inputs, u
is first turned into *effects*: what each input does to the limit state while the others stay fixed.

A *mode* is one of a system's limit states. The *posterior* is the inputs' distribution given the evidence, which is
what was observed of the structure. A *design point* is the most likely point of one failure region. `Inputs` is the
inputs' joint distribution, and u has `dim` coordinates.
"""

import numpy as np

from tailprob.analysis.samples import departures_from_posterior, fullest_failures, inputs_of, of_mode
from tailprob.basics.arrays import Array, effective_size, floats
from tailprob.details import DesignPointDetails
from tailprob.inputs.joint import Inputs
from tailprob.result import Result

# Arrays of unit vectors are built in chunks of about this many numbers, to bound the memory.
_CHUNK_ENTRIES = 2**22


def input_importance(result: Result, *, mode: str | None = None) -> dict[str, float]:
    """Return how much each input itself drives failure, with the others fixed. The model is not called.

    An input that the model ignores gets no share, however it is correlated. For a half-space the shares are FORM's
    importance factors. Samples also see an input that matters in both directions. A random field's terms count
    together. Given evidence, the shares say how far each input departs at failure from its posterior.

    Parameters
    ----------
    result : Result
        What `estimate` returned, by a method that keeps samples or finds design points.
    mode : str, optional
        The name of one of a system's modes, to have the shares in that mode's failure. By default they are those in
        the system's.

    Returns
    -------
    dict of str to float
        Each input's share, largest first. They sum to 1.

    Raises
    ------
    InputError
        If the result has neither failing samples nor design points, or was loaded without its problem.
    """
    inputs = inputs_of(result)
    result = of_mode(result, mode)
    if result.samples is None and isinstance(result.details, DesignPointDetails):
        importances = floats(sum(point.share * point.importance for point in result.details.design_points))
    else:
        failing = fullest_failures(result)
        if result.posterior_points is None:
            effects, variances = _standardised_effects(inputs, failing.u, failing.weights)
        else:
            effects = departures_from_posterior(result, failing.u)
            variances = np.ones(inputs.dim)
        importances = floats(variances * _departures(effects, failing.weights))
    shares: dict[str, float] = {}
    for label, share in zip(inputs.u_labels, importances / importances.sum()):
        name = label.partition(".mode[")[0]  # The terms of a field f are labelled f.mode[0], f.mode[1] and so on.
        shares[name] = shares.get(name, 0.0) + float(share)
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def _standardised_effects(inputs: Inputs, u: Array, weights: Array) -> tuple[Array, Array]:
    """Return the inputs' effects at the failing points `u`, scaled to unit variance, and the variances before scaling.

    Failure shifts u along the gradient of the limit state. So each point is converted as a gradient would be, into
    slopes along the inputs' normal scores. The conversion is taken at the mean of `u` under the `weights`, which sum
    to 1.

    `u` and the effects have shape (n, dim). The variances have shape (dim,), and are those that the effects would
    have for standard normal u. An independent input's effect is its coordinate of u, with a variance of 1.
    """
    dependent_columns = np.flatnonzero((inputs.partial_effects(u, u) != u).any(axis=0))
    variances = np.ones(inputs.dim)
    if not dependent_columns.size:
        return u, variances
    centre = (weights @ u)[None]
    # The map is linear, so an effect's variance is the sum of its squares over the unit vectors.
    variances[dependent_columns] = 0
    chunk_count = 1 + len(dependent_columns) * inputs.dim // _CHUNK_ENTRIES
    for columns in np.array_split(dependent_columns, chunk_count):
        unit_vectors = floats(columns[:, None] == np.arange(inputs.dim))
        unit_effects = inputs.partial_effects(centre.repeat(len(unit_vectors), axis=0), unit_vectors)
        variances += (unit_effects**2).sum(axis=0)
    effects = inputs.partial_effects(centre.repeat(len(u), axis=0), u)
    return effects / np.sqrt(variances), variances


def _departures(effects: Array, weights: Array) -> Array:
    """Return mean^2 + |variance - 1| for each column of `effects`, without what sampling noise would explain.

    `effects` has shape (n, dim), and the `weights` of its rows sum to 1. Over many inputs that do not matter, the
    noise would outweigh the signal, so each of the two parts counts only if it is significant. If what counts is
    under half of the squared means' sum (less their noise), the plain squared means are returned.
    """
    means = weights @ effects
    variance_changes = np.abs(weights @ (effects - means) ** 2 - 1)
    noise = 1 / effective_size(weights)
    # The largest squared mean that noise alone would give among this many inputs is about so large.
    significant = 2 * np.log(2 * len(means)) * noise
    from_means = np.where(means**2 > significant, means**2 - noise, 0)
    from_variances = np.where(variance_changes**2 > 3 * significant, variance_changes, 0)
    departures = from_means + from_variances
    if departures.sum() > 0.5 * (means**2 - noise).sum() and departures.any():
        return floats(departures)
    return floats(means**2)
