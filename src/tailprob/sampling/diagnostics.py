"""The running sums of an importance sampling estimate in bounded memory, and the checks on its weights.

A term is a sample's weight if the sample fails, and 0 otherwise, so the mean of the terms is the failure probability.
The cv is the standard error of that mean, divided by the mean.

Terms are passed as `log_terms`, the logarithms of their sizes, with any `signs` (1 or -1) in a separate array.
"""

import copy
import math

import numpy as np

from tailprob.basics.arrays import Array, normalised

# So many of the largest terms are kept, to fit the shape of their tail.
_LARGEST_TERMS_KEPT = 1000

# With fewer effective failures than this, the standard error is itself too uncertain to trust.
MIN_FAILURES = 20

# Above this Pareto shape, the mean of the weights converges too slowly for its standard error to hold.
HEAVY_TAIL = 0.7

# A heavy tail counts only if the largest term holds over this share of the sum, since a smaller one cannot matter.
_NOTABLE_SHARE_OF_SUM = 0.01

# The largest term must also hold over this share of the sum of squares.
_NOTABLE_SHARE_OF_SQUARES = 0.15


class Tally:
    """The mean and the error of independent terms, which are given by the logarithms of their sizes.

    Parameters
    ----------
    unmet
        The error allows for one more term of this many times the largest so far (after Fay and Feuer 1997).

    Attributes
    ----------
    count
        The number of terms.
    failures
        The number of terms that are not 0.
    """

    def __init__(self, unmet: float = 0.0) -> None:
        self._unmet = unmet
        self.count = 0
        self.failures = 0
        # Both sums are in units of the largest term, so that they cannot underflow.
        self._log_unit = -math.inf
        self._sum = 0.0
        self._sum_of_squares = 0.0
        self._largest_logs: Array = np.empty(0)

    def add(self, log_terms: Array, signs: Array | None = None) -> None:
        """Add terms, where a log of -inf is a term of 0. Without `signs`, no term is negative."""
        self.count += len(log_terms)
        is_nonzero = log_terms > -np.inf
        logs = log_terms[is_nonzero]
        if not len(logs):
            return
        self.failures += len(logs)
        log_unit = max(self._log_unit, float(logs.max()))
        rescale = math.exp(self._log_unit - log_unit)
        terms = np.exp(logs - log_unit)
        if signs is not None:
            terms = terms * signs[is_nonzero]
        self._sum = self._sum * rescale + float(terms.sum())
        self._sum_of_squares = self._sum_of_squares * rescale**2 + float(terms @ terms)
        self._log_unit = log_unit
        # Only the tail's shape needs these in order, so they are sorted there.
        largest = np.concatenate([self._largest_logs, logs])
        surplus = len(largest) - _LARGEST_TERMS_KEPT
        self._largest_logs = np.partition(largest, surplus)[surplus:] if surplus > 0 else largest

    def plus(self, log_terms: Array, signs: Array | None = None) -> "Tally":
        """Return a new tally with these terms added, and leave this one as it is."""
        tally = copy.copy(self)
        tally.add(log_terms, signs)
        return tally

    def scaled(self, log_factor: float) -> "Tally":
        """Return a new tally, in which every term is multiplied by exp(log_factor)."""
        tally = copy.copy(self)
        tally._log_unit = self._log_unit + log_factor
        tally._largest_logs = self._largest_logs + log_factor
        return tally

    @property
    def log_mean(self) -> float:
        """The logarithm of the terms' mean, or -inf if that is not positive."""
        return self._log_unit + math.log(self._sum / self.count) if self._sum > 0 else -math.inf

    @property
    def effective_size(self) -> float:
        """The effective number of failures: the squared sum of the terms, over the sum of their squares."""
        return self._sum**2 / self._sum_of_squares if self._sum > 0 else 0.0

    @property
    def sample_cv(self) -> float:
        """The cv of the mean from the terms' own scatter, which is infinite while that is unknown."""
        if self._sum <= 0 or self.count < 2:
            return math.inf
        return cv_of_mean(self.count, self.effective_size)

    @property
    def cv(self) -> float:
        """The cv of the mean, with allowances for terms that have not come up.

        It is never 0, since n equal terms still leave room for another kind with a chance of about 4 / n.
        """
        return math.hypot(self.sample_cv, 2 / max(self.count, 1), self._unmet / max(self._sum, 1))

    def tail_index(self) -> float | None:
        """Return the generalised Pareto shape of the largest terms, or None if they are too few or tied."""
        tail_size = int(min(self.failures / 5, 3 * math.sqrt(self.failures), _LARGEST_TERMS_KEPT - 1))
        if tail_size < 5:
            return None
        largest = np.exp(np.sort(self._largest_logs)[-tail_size - 1 :] - self._log_unit)
        return pareto_shape(largest[1:] - largest[0])

    def complaint(self, least_failures: int = MIN_FAILURES) -> str | None:
        """Return why the standard error cannot be trusted, as a sentence without its full stop, or None if it can.

        It cannot if there are fewer than `least_failures` effective failures, or if the weights have a heavy tail.
        """
        if self.effective_size < least_failures:
            return f"The estimate rests on {self.effective_size:.0f} effective failing samples, which is too few"
        # The largest term is 1 in the units of the sums.
        share_of_sum = 1 / self._sum
        share_of_squares = 1 / self._sum_of_squares
        is_notable = share_of_sum > _NOTABLE_SHARE_OF_SUM and share_of_squares > _NOTABLE_SHARE_OF_SQUARES
        if is_notable and (self.tail_index() or 0) > HEAVY_TAIL:
            return f"The weights have a heavy tail (Pareto shape {self.tail_index():.2f})"
        return None


def cv_of_mean(count: int, effective_size: float) -> float:
    """Return the cv of the mean of `count` terms, whose squared sum over their sum of squares is `effective_size`."""
    return math.sqrt(max(count / effective_size - 1, 0) / max(count - 1, 1))


def pareto_shape(excesses: Array) -> float | None:
    """Estimate the shape of a generalised Pareto distribution, by the method of Zhang and Stephens (2009).

    The `excesses` over a threshold are sorted upwards. The result is None if they take only a few values.
    """
    count = len(excesses)
    quartile = excesses[int(count / 4 + 0.5) - 1]
    if quartile <= 1e-12 * excesses[-1] or excesses[-1] < 1e-9:
        return None
    # The paper's theta is minus the shape over the scale. It is averaged over a grid, by the profile likelihood.
    grid_size = 30 + int(math.sqrt(count))
    thetas = 1 / excesses[-1] + (1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))) / (3 * quartile)
    thetas = thetas[thetas != 0]
    shapes = np.log1p(-np.outer(thetas, excesses)).mean(axis=1)
    log_likelihoods = count * (np.log(-thetas / shapes) - shapes - 1)
    mean_theta = normalised(log_likelihoods) @ thetas
    return float(np.log1p(-mean_theta * excesses).mean())
