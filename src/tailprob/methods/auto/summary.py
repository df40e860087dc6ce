"""What the automatic method says about its answer."""

from dataclasses import dataclass, field, replace

import numpy as np

from tailprob.arrays import Array, Rng, effective_size, normalised
from tailprob.proposals.regions import label_regions
from tailprob.records import Record
from tailprob.result import Result


@dataclass(frozen=True, eq=False)
class AutoDetails(Record):
    """`path` is "plain", "surrogate", "mixture" or "subset". `region_shares` sum to 1, largest first.

    `basis` spans the gradients that were taken, and `search_calls` were spent before the final samples.
    """

    path: str
    region_shares: tuple[float, ...]
    search_calls: int
    basis: Array = field(repr=False)


def summarised(result: Result, rng: Rng, path: str, reason: str, basis: Array, search_calls: int) -> Result:
    shares = _region_shares(result, rng, basis)
    if len(shares) == 1:
        reason += " One failure region was found."
    elif shares:
        listed = ", ".join(f"{share:.0%}" for share in shares[:6]) + (", ..." if len(shares) > 6 else "")
        reason += f" {len(shares)} failure regions were found, with shares of {listed}."
    return replace(result, explanation=reason, details=AutoDetails(path, shares, search_calls, basis))


def _region_shares(result: Result, rng: Rng, basis: Array) -> tuple[float, ...]:
    samples = result._samples
    if samples is None or not len(rows := np.flatnonzero(samples.g <= 0)[:2000]):
        return ()
    weights = normalised(samples.log_weights[rows])
    labels = label_regions(rng, samples.u[rows], weights, effective_size(weights), basis)[0]
    shares = np.sort(np.bincount(labels, weights))[::-1]
    shares = shares[shares >= 0.002]
    return tuple((shares / shares.sum()).tolist())
