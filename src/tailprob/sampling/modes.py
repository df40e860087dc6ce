"""Each mode's probability and share, from the samples of the whole system."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, Indices, floats, log_sum, normalised
from tailprob.estimates import ErrorBar, Mode
from tailprob.problems.systems.system import System

_LEAST_FAILURES = 5  # effective ones, for more than a bound
_MOST_UNSEEN = 0.25  # of a mode's probability, for more than a bound
# A search for regions may leave out those with a few thousandths of the probability, and the samples then never
# go there. So they never count for more than this many draws from the system's failures.
_MOST_WORTH = 400


class ModeTally:
    """`plain_share` is the share of the terms that are plain samples of the inputs, or start from one."""

    def __init__(self, plain_share: float = 0.0) -> None:
        self._plain_share, self._is_exact = plain_share, plain_share == 1
        self._log_sums = self._log_squares = self._log_blame = floats(-np.inf)

    def forget_plain(self) -> None:
        """For samples that began plain, and went on from a proposal."""
        self._plain_share, self._is_exact = 0.0, False

    def scaled(self, log_factor: float) -> "ModeTally":
        """A new one, with every weight multiplied by this factor."""
        tally = copy.copy(self)
        tally._log_sums, tally._log_squares = self._log_sums + log_factor, self._log_squares + 2 * log_factor
        return tally

    def add(self, system: System | None, modes: Array, log_weights: Array, families: Indices | None = None) -> None:
        """Rows of one family make one independent term."""
        self._is_exact &= not log_weights.any()
        rows = np.flatnonzero((modes <= 0).any(axis=1) & (log_weights > -np.inf))
        if system is None or not len(rows):
            return
        modes, log_weights = modes[rows], log_weights[rows]
        logs = np.where(modes <= 0, log_weights[:, None], -np.inf)
        units = np.nan_to_num(logs.max(axis=0), neginf=0)
        terms = np.exp(logs - units)
        if families is not None:
            terms = sparse.csr_array((np.ones(len(rows)), (families[rows], np.arange(len(rows))))) @ terms
        with np.errstate(divide="ignore"):
            self._log_sums = np.logaddexp(self._log_sums, units + np.log(terms.sum(axis=0)))
            self._log_squares = np.logaddexp(self._log_squares, 2 * units + np.log((terms**2).sum(axis=0)))
            if (fails := system.root.value(modes) <= 0).any():
                blame = system.root.blame(modes[fails], normalised(log_weights[fails]))
                self._log_blame = np.logaddexp(self._log_blame, log_sum(log_weights[fails]) + np.log(blame))

    def modes(self, system: System, count: int, log_whole: float, whole: ErrorBar) -> dict[str, Mode]:
        """From `count` independent terms, whose estimate of the system has the error bar `whole`."""
        size = len(system.names)
        if size == 1:
            return {system.names[0]: Mode(log_whole, float(log_whole > -math.inf), log_whole > -math.inf, whole)}
        sums, squares, blame = (np.broadcast_to(a, size) for a in (self._log_sums, self._log_squares, self._log_blame))
        shares = normalised(blame) if blame.max() > -np.inf else np.zeros(size)
        # The samples are worth so many plain draws from a set of this mass, which holds the mode.
        everywhere = 0.0, round(self._plain_share * count)
        in_failures = everywhere
        if not self._is_exact and whole.is_trusted and whole.cv and math.isfinite(whole.cv):
            in_failures = whole.log_interval(log_whole, 0.95)[1], min(round(whole.cv**-2), _MOST_WORTH)
        covers = [in_failures if is_enough else everywhere for is_enough in system.root.is_failed_by(size)]
        return {
            name: self._mode(float(total), float(square), float(share), count, *cover, whole.is_trusted)
            for name, total, square, share, cover in zip(system.names, sums, squares, shares, covers)
        }

    def _mode(
        self,
        log_sum: float,
        log_square: float,
        share: float,
        count: int,
        log_cover: float,
        draws: int,
        is_trusted: bool,
    ) -> Mode:
        if log_sum == -math.inf:
            return Mode(-math.inf, share, False, ErrorBar(math.inf, log_ceiling=log_cover, safe_draws=draws))
        log_probability, size = min(log_sum - math.log(count), 0.0), math.exp(2 * log_sum - log_square)
        bar = ErrorBar(math.hypot(math.sqrt(max(count / size - 1, 0) / max(count - 1, 1)), 2 / count))
        log_unseen = -math.inf if self._is_exact else log_cover - math.log(max(draws, 1))
        is_resolved = size >= _LEAST_FAILURES and log_unseen < log_probability + math.log(_MOST_UNSEEN)
        # Where the samples reach only a corner of a mode, the bound is as wide as if they had missed all the rest.
        log_unseen += 0 if is_resolved else math.log(3.7)
        return Mode(
            log_probability,
            share,
            is_resolved,
            replace(bar, log_omitted=log_unseen, is_trusted=is_trusted or self._is_exact),
        )


def advice(modes: Mapping[str, Mode]) -> list[str]:
    """A warning about the modes that have only a bound or a prediction, if any do."""
    names = [name for name, mode in modes.items() if not mode.is_resolved]
    predicted = [name for name, mode in modes.items() if mode.is_predicted]
    if len(modes) < 2 or not (names or predicted):
        return []
    said = [f"The system's samples give only a bound for {some_of(names)}."] * bool(names)
    said += [f"The probability of {some_of(predicted)} is the surrogate's alone, unchecked by calls."] * bool(predicted)
    return [" ".join([*said, f"To estimate a mode alone, use problem.mode({[*names, *predicted][0]!r}), or --mode."])]


def some_of(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
