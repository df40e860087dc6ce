"""The probability and the share of each failure mode, from the weighted samples of the whole system.

A mode's margin is its limit state's value, and is <= 0 where the mode fails. The samples are aimed at the system's
failures, so they may miss much of a mode. That mode is then "unresolved", and gets only a bound.

A "term" is one independent contribution to the estimate: a sample's weight where it fails, or the sum of those over a
family of dependent samples. `log_weights` are the samples' log importance weights. A "plain" sample is drawn from the
inputs' own distribution. A mode's share, or "blame", is its part of the system's failure probability. A `system` holds
the modes' names, and the tree that says which of them must fail together.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, Indices, floats, log_sum, normalised
from tailprob.estimates import ErrorBar, Mode
from tailprob.problems.systems.system import System
from tailprob.sampling.diagnostics import cv_of_mean

# A mode with fewer effective failures than this gets only a bound.
_LEAST_FAILURES = 5

# A mode gets only a bound if the samples may have missed more than this share of its probability.
_MOST_UNSEEN_SHARE = 0.25

# A search for regions may leave out those with a few thousandths of the probability, and the samples then never
# go there. So they never count for more than this many draws from the system's failures.
_MOST_EQUIVALENT_DRAWS = 400

# If n draws all miss a set, its share is under this many over n, at the upper end of a 95% interval.
_UPPER_COUNT_OF_NONE = 3.7


class _ModeCover(NamedTuple):
    """A set that holds all of a mode's failures, and how well the samples cover it.

    Attributes
    ----------
    log_mass
        The set's log probability.
    draws
        The number of plain draws from that set which the samples are worth.
    """

    log_mass: float
    draws: int


class ModeTally:
    """The running sums of the weights of each mode's failing samples.

    Parameters
    ----------
    plain_share
        The share of the terms that are plain samples of the inputs, or start from one.
    """

    def __init__(self, plain_share: float = 0.0) -> None:
        self._plain_share = plain_share
        self._is_monte_carlo = plain_share == 1
        # Each of these gets an entry for every mode with the first failure.
        self._log_sums = floats(-np.inf)
        self._log_squares = floats(-np.inf)
        self._log_blame = floats(-np.inf)

    def forget_plain(self) -> None:
        """Stop counting any sample as plain, for samples that began plain and went on from a proposal."""
        self._plain_share = 0.0
        self._is_monte_carlo = False

    def scaled(self, log_factor: float) -> "ModeTally":
        """Return a new tally, in which every weight is multiplied by exp(log_factor)."""
        tally = copy.copy(self)
        tally._log_sums = self._log_sums + log_factor
        tally._log_squares = self._log_squares + 2 * log_factor
        return tally

    def add(self, system: System | None, modes: Array, log_weights: Array, families: Indices | None = None) -> None:
        """Add weighted samples, where `modes` holds their margins with shape (n, modes).

        Samples with the same number in `families` make one independent term. By default each is a term of its own.

        `log_weights` and `families` have one entry for each sample. With a `system` of None, the sums stay as they are.
        """
        if log_weights.any():
            self._is_monte_carlo = False
        rows = np.flatnonzero((modes <= 0).any(axis=1) & (log_weights > -np.inf))
        if system is None or not len(rows):
            return
        modes = modes[rows]
        log_weights = log_weights[rows]
        log_terms = np.where(modes <= 0, log_weights[:, None], -np.inf)
        log_units = np.nan_to_num(log_terms.max(axis=0), neginf=0)
        terms = np.exp(log_terms - log_units)
        if families is not None:
            membership = sparse.csr_array((np.ones(len(rows)), (families[rows], np.arange(len(rows)))))
            terms = membership @ terms
        with np.errstate(divide="ignore"):
            self._log_sums = np.logaddexp(self._log_sums, log_units + np.log(terms.sum(axis=0)))
            self._log_squares = np.logaddexp(self._log_squares, 2 * log_units + np.log((terms**2).sum(axis=0)))
            system_fails = system.root.value(modes) <= 0
            if system_fails.any():
                shares = system.root.blame(modes[system_fails], normalised(log_weights[system_fails]))
                self._log_blame = np.logaddexp(self._log_blame, log_sum(log_weights[system_fails]) + np.log(shares))

    def modes(self, system: System, count: int, log_system: float, system_bar: ErrorBar) -> dict[str, Mode]:
        """Return each mode's estimate, by its name, from `count` independent terms.

        `log_system` is the system's log probability from the same terms, and `system_bar` is its error bar.
        """
        mode_count = len(system.names)
        if mode_count == 1:
            has_failed = log_system > -math.inf
            return {
                system.names[0]: Mode(
                    log_system, share=float(has_failed), is_resolved=has_failed, _error_bar=system_bar
                )
            }
        log_sums = np.broadcast_to(self._log_sums, mode_count)
        log_squares = np.broadcast_to(self._log_squares, mode_count)
        log_blame = np.broadcast_to(self._log_blame, mode_count)
        shares = normalised(log_blame) if log_blame.max() > -np.inf else np.zeros(mode_count)

        # A mode that fails the system alone lies within the system's failures. Any other may lie anywhere.
        whole_space = _ModeCover(log_mass=0.0, draws=round(self._plain_share * count))
        system_failures = whole_space
        if not self._is_monte_carlo and system_bar.is_trusted and system_bar.cv and math.isfinite(system_bar.cv):
            log_upper = system_bar.log_interval(log_system, 0.95)[1]
            system_failures = _ModeCover(log_upper, draws=min(round(system_bar.cv**-2), _MOST_EQUIVALENT_DRAWS))
        fails_system_alone = system.root.is_failed_by(mode_count)

        estimates = {}
        for k, name in enumerate(system.names):
            cover = system_failures if fails_system_alone[k] else whole_space
            estimates[name] = self._estimate(
                float(log_sums[k]), float(log_squares[k]), float(shares[k]), count, cover, system_bar.is_trusted
            )
        return estimates

    def _estimate(
        self, log_sum: float, log_squares: float, share: float, count: int, cover: _ModeCover, is_trusted: bool
    ) -> Mode:
        """Return one mode's estimate from its `count` terms.

        A mode is resolved if it has enough effective failures, and the samples can have missed little of it. Otherwise
        its interval is widened to a bound.

        Parameters
        ----------
        log_sum, log_squares
            The logs of the sum of the mode's terms, and of the sum of their squares.
        share
            The mode's share of the system's failures.
        count
            The number of terms, including those that are 0.
        cover
            A set that holds the mode, which bounds the probability that the samples may have missed.
        is_trusted
            Whether the system's own estimate is reliable.

        Returns
        -------
        Mode
            The mode's log probability, its share, whether it is resolved, and its error bar.
        """
        if log_sum == -math.inf:
            return Mode(
                log_probability=-math.inf,
                share=share,
                is_resolved=False,
                _error_bar=ErrorBar(cv=math.inf, log_ceiling=cover.log_mass, safe_draws=cover.draws),
            )
        log_probability = min(log_sum - math.log(count), 0.0)
        effective_failures = math.exp(2 * log_sum - log_squares)
        error_bar = ErrorBar(cv=math.hypot(cv_of_mean(count, effective_failures), 2 / count))
        log_unseen = -math.inf if self._is_monte_carlo else cover.log_mass - math.log(max(cover.draws, 1))
        is_mostly_seen = log_unseen < log_probability + math.log(_MOST_UNSEEN_SHARE)
        is_resolved = effective_failures >= _LEAST_FAILURES and is_mostly_seen
        if not is_resolved:
            # Where the samples reach only a corner of a mode, the bound is as wide as if they had missed all the rest.
            log_unseen += math.log(_UPPER_COUNT_OF_NONE)
        error_bar = replace(error_bar, log_omitted=log_unseen, is_trusted=is_trusted or self._is_monte_carlo)
        return Mode(log_probability, share, is_resolved, error_bar)


def advice(modes: Mapping[str, Mode]) -> list[str]:
    """Return one warning about the modes that have only a bound or a prediction, or none if there are no such modes.

    `modes` has each mode's estimate by its name. A prediction comes from a fitted approximation of the model alone.
    """
    unresolved = [name for name, mode in modes.items() if not mode.is_resolved]
    predicted = [name for name, mode in modes.items() if mode.is_predicted]
    if len(modes) < 2 or not (unresolved or predicted):
        return []
    sentences = []
    if unresolved:
        sentences.append(f"The system's samples give only a bound for {some_of(unresolved)}.")
    if predicted:
        sentences.append(f"The probability of {some_of(predicted)} is the surrogate's alone, unchecked by calls.")
    example = (unresolved or predicted)[0]
    sentences.append(f"To estimate a mode alone, use problem.mode({example!r}), or --mode.")
    return [" ".join(sentences)]


def some_of(names: Sequence[str], most: int = 5) -> str:
    """Return the first `most` names as a list in a sentence, with the number of any others."""
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text
