"""A table of constraints, each of which pairs one side of a limit with one outage, or with none.

In the DC model, an outage moves a quantity by a fixed factor times the power that the lost element carried.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, log_sum

# This takes the place of an outage's number where no element is out.
INTACT = -1


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of a limit and an outage, as columns with one entry for each pair.

    Attributes
    ----------
    limits : ndarray of int
        Twice the number of the limited quantity, plus 1 for its lower limit.
    outages : ndarray of int
        The number of the outage, or INTACT.
    factors : ndarray
        The change of the quantity for each MW that the lost element carried.
    values : ndarray
        The quantity after the outage with no randomness, in MW or degrees.
    gaps : ndarray
        The room between that value and the limit. It is negative past the limit.
    sd : ndarray
        The standard deviation of the quantity after the outage.
    log_probabilities : ndarray
        The log of the probability that the limit is violated, given the outage.
    log_contributions : ndarray
        The log of a bound on what the pair adds to the probability of any violation. It includes the outage's chance.
    """

    limits: Indices
    outages: Indices
    factors: Array
    values: Array
    gaps: Array
    sd: Array
    log_probabilities: Array
    log_contributions: Array

    def __len__(self) -> int:
        return len(self.limits)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Pairs":
        """Return the table of the pairs in these `rows`."""
        return Pairs(*(column[rows] for column in vars(self).values()))

    @classmethod
    def joined(cls, tables: Sequence["Pairs"]) -> "Pairs":
        """Return the pairs of all these tables, in order."""
        pieces_by_column = zip(*(vars(table).values() for table in tables))
        return cls(*(np.concatenate(pieces) for pieces in pieces_by_column))

    @property
    def quantities(self) -> Indices:
        """The number of each pair's limited quantity."""
        return self.limits // 2

    @property
    def signs(self) -> Array:
        """The direction in which each pair's quantity moves towards its limit: 1 for an upper one, -1 for a lower."""
        return np.where(self.limits % 2, -1.0, 1.0)

    def leading(self, log_negligible: float, most: int) -> tuple["Pairs", float]:
        """Return the pairs that contribute most, in that order, and the log of a bound on all others together.

        Pairs are taken until the others add at most exp(`log_negligible`), or until there are `most` of them.
        """
        order = np.argsort(-self.log_contributions, kind="stable")
        log_from_here_on = np.logaddexp.accumulate(self.log_contributions[order][::-1])[::-1]
        count = min(int((log_from_here_on > log_negligible).sum()), most)
        return self[order[:count]], log_sum(self.log_contributions[order[count:]])
