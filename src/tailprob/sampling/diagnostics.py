"""Running sums of log weights in bounded memory, and the checks on them."""

import copy
import math

import numpy as np

from tailprob.basics.arrays import Array, normalised

_TAIL_KEPT = 1000
MIN_FAILURES = 20
HEAVY_TAIL = 0.7


class Tally:
    """The mean of terms that are given by the logarithms of their sizes.

    Its error allows for one more term, `unmet` times the largest so far (after Fay and Feuer 1997).
    """

    def __init__(self, unmet: float = 0.0) -> None:
        self._unmet = unmet
        self.count = self.failures = 0
        self._log_unit = -math.inf  # the sums are in units of the largest term
        self._sum = self._squares = 0.0
        self._largest: Array = np.empty(0)

    def add(self, log_terms: Array, signs: Array | None = None) -> None:
        """Without `signs`, no term is negative."""
        self.count += len(log_terms)
        logs = log_terms[log_terms > -np.inf]
        if not len(logs):
            return
        self.failures += len(logs)
        unit = max(self._log_unit, float(logs.max()))
        rescale, terms = math.exp(self._log_unit - unit), np.exp(logs - unit)
        if signs is not None:
            terms = terms * signs[log_terms > -np.inf]
        self._sum = self._sum * rescale + float(terms.sum())
        self._squares = self._squares * rescale**2 + float(terms @ terms)
        self._log_unit = unit
        self._largest = np.sort(np.concatenate([self._largest, logs]))[-_TAIL_KEPT:]

    def plus(self, log_terms: Array, signs: Array | None = None) -> "Tally":
        """A new one, with these terms too."""
        tally = copy.copy(self)
        tally.add(log_terms, signs)
        return tally

    def scaled(self, log_factor: float) -> "Tally":
        """A new one, with every term multiplied by this factor."""
        tally = copy.copy(self)
        tally._log_unit, tally._largest = self._log_unit + log_factor, self._largest + log_factor
        return tally

    @property
    def log_mean(self) -> float:
        return self._log_unit + math.log(self._sum / self.count) if self._sum > 0 else -math.inf

    @property
    def effective_size(self) -> float:
        return self._sum**2 / self._squares if self._sum > 0 else 0.0

    @property
    def sample_cv(self) -> float:
        if self._sum <= 0 or self.count < 2:
            return math.inf
        return math.sqrt(max(self.count / self.effective_size - 1, 0) / (self.count - 1))

    @property
    def cv(self) -> float:
        """Never 0: n equal terms still leave room for another kind with a chance of about 4 / n."""
        return math.hypot(self.sample_cv, 2 / max(self.count, 1), self._unmet / max(self._sum, 1))

    def tail_index(self) -> float | None:
        size = int(min(self.failures / 5, 3 * math.sqrt(self.failures), _TAIL_KEPT - 1))
        if size < 5:
            return None
        top = np.exp(self._largest[-size - 1 :] - self._log_unit)
        return pareto_shape(top[1:] - top[0])

    def complaint(self, least_failures: int = MIN_FAILURES) -> str | None:
        """Why the standard error cannot be trusted, if it cannot."""
        if self.effective_size < least_failures:
            return f"The estimate rests on {self.effective_size:.0f} effective failing samples, which is too few"
        # A fitted shape alone also flags tails that are far too small to matter.
        top_share, top_square_share = 1 / self._sum, 1 / self._squares
        if top_share > 0.01 and top_square_share > 0.15 and (self.tail_index() or 0) > HEAVY_TAIL:
            return f"The weights have a heavy tail (Pareto shape {self.tail_index():.2f})"
        return None


def pareto_shape(excesses: Array) -> float | None:
    """Zhang and Stephens's estimate (2009) of a generalised Pareto shape, from sorted excesses."""
    count = len(excesses)
    quartile = excesses[int(count / 4 + 0.5) - 1]
    if quartile <= 1e-12 * excesses[-1] or excesses[-1] < 1e-9:
        return None  # ties: the weights take a few values only
    knots = 30 + int(math.sqrt(count))
    theta = 1 / excesses[-1] + (1 - np.sqrt(knots / (np.arange(knots) + 0.5))) / (3 * quartile)
    theta = theta[theta != 0]
    shapes = np.log1p(-np.outer(theta, excesses)).mean(axis=1)
    best = normalised(count * (np.log(-theta / shapes) - shapes - 1)) @ theta
    return float(np.log1p(-best * excesses).mean())
