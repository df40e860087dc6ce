"""The annual and the cumulative probability at each future step."""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask

_MOST_UNRESOLVED = 0.05  # the share of a cumulative probability that may come from steps with a bound only


class Curves(NamedTuple):
    """Each has a row for the annual probability, and one for the cumulative.

    One that is not resolved has a bound only. What such steps may add to a cumulative one is `omitted` from it.
    """

    probabilities: Array
    cvs: Array
    is_resolved: Mask
    bounds: Array
    omitted: Array

    @classmethod
    def of(cls, probabilities: Array, cvs: Array, resolved: Indices, ceilings: Array) -> "Curves":
        """The annual probabilities of the other steps lie under these `ceilings`, or near their estimates."""
        is_annual = np.isin(np.arange(len(ceilings)), resolved) & (probabilities[0] > 0)
        bounds = np.minimum(np.where(is_annual, 0, np.maximum(ceilings, 4 * probabilities[0])), 1)
        is_sum = np.cumsum(probabilities[0] * ~is_annual) <= _MOST_UNRESOLVED * np.cumsum(probabilities[0])
        is_sum &= np.cumsum(is_annual) > 0
        summed = np.minimum(2 * probabilities[1] + np.cumsum(bounds), 1)
        return cls(
            probabilities,
            cvs,
            np.stack([is_annual, is_sum]),
            np.stack([bounds, summed]),
            np.stack([0 * bounds, np.cumsum(bounds)]),
        )
