"""Limits paired with outages, as columns of numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, log_sum

INTACT = -1


@dataclass(frozen=True, eq=False)
class Pairs:
    """`limits` are twice a quantity's number, plus 1 for its lower side. An outage may be INTACT.

    The quantity moves by `factors` times the power that the outage's element carried. `values` and `gaps` are with no
    randomness. `logs` are the pairs' own log probabilities, and `gains` bound the log of what each adds to the answer.
    """

    limits: Indices
    outages: Indices
    factors: Array
    values: Array
    gaps: Array
    sd: Array
    logs: Array
    gains: Array

    def __len__(self) -> int:
        return len(self.limits)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Pairs":
        return Pairs(*(column[rows] for column in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence["Pairs"]) -> "Pairs":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    @property
    def signs(self) -> Array:
        return np.where(self.limits % 2, -1.0, 1.0)

    def leading(self, log_negligible: float, most: int) -> tuple["Pairs", float]:
        """Those that add most, until the rest is negligible together; and a bound on the rest."""
        order = np.argsort(-self.gains, kind="stable")
        left = np.logaddexp.accumulate(self.gains[order][::-1])[::-1]
        count = min(int((left > log_negligible).sum()), most)
        return self[order[:count]], log_sum(self.gains[order[count:]])
