"""What a proposal offers, and mixtures of proposals."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailprob.basics.arrays import Array, Rng, draw_indices, floats, log_sum_rows
from tailprob.basics.records import Record


class Proposal(Record, ABC):
    """A density q over the standard normals u that is positive everywhere."""

    @property
    @abstractmethod
    def dim(self) -> int: ...

    @abstractmethod
    def sample(self, rng: Rng, count: int) -> Array: ...

    @abstractmethod
    def log_ratio(self, u: Array) -> Array:
        """log q(u) - log phi(u): minus the log weight."""

    def widened(self) -> "Proposal":
        """A like density whose tails are no lighter than the standard normal's."""
        return self

    def landmarks(self) -> Array:
        """The centres of its components, one a row."""
        return np.zeros((0, self.dim))

    def draw(self, rng: Rng, count: int) -> tuple[Array, Array]:
        """Samples and their log weights."""
        u = self.sample(rng, count)
        return u, -self.log_ratio(u)


@dataclass(frozen=True, eq=False)
class StandardNormal(Proposal, stored_as="StandardNormal"):
    size: int

    @property
    def dim(self) -> int:
        return self.size

    def sample(self, rng: Rng, count: int) -> Array:
        return rng.standard_normal((count, self.size))

    def log_ratio(self, u: Array) -> Array:
        return np.zeros(len(u))


@dataclass(frozen=True, eq=False)
class Mixture(Proposal, stored_as="Mixture"):
    components: tuple[Proposal, ...]
    weights: Array

    @classmethod
    def of(cls, components: Sequence[Proposal], weights: Sequence[float] | Array) -> "Mixture":
        shares = floats(weights) / np.sum(weights)
        kept = np.flatnonzero(shares > 1e-9)
        return cls(tuple(components[i] for i in kept.tolist()), shares[kept] / shares[kept].sum())

    @property
    def dim(self) -> int:
        return self.components[0].dim

    def sample(self, rng: Rng, count: int) -> Array:
        labels = draw_indices(rng, self.weights, count)
        u = np.empty((count, self.dim))
        for label in np.unique(labels):
            chosen = labels == label
            u[chosen] = self.components[label].sample(rng, int(chosen.sum()))
        return u

    def log_ratio(self, u: Array) -> Array:
        return log_sum_rows(self.log_parts(u))

    def log_parts(self, u: Array) -> Array:
        """Each component's weighted term of the ratio, as a column."""
        return floats(np.column_stack([part.log_ratio(u) for part in self.components]) + np.log(self.weights))

    def responsibilities(self, u: Array) -> Array:
        parts = self.log_parts(u)
        return floats(np.exp(parts - log_sum_rows(parts)[:, None]))

    def landmarks(self) -> Array:
        return np.vstack([part.landmarks() for part in self.components])

    def widened(self) -> "Mixture":
        return Mixture(tuple(part.widened() for part in self.components), self.weights)


def defended(proposal: Proposal, share: float = 0.25) -> Mixture:
    """A variance under 1/2 along an unbounded failure direction makes the weights' variance infinite,
    while the run looks precise. A share of wide samples prevents that and keeps most of the gain.
    """
    return Mixture.of([proposal, proposal.widened()], [1 - share, share])
