"""The interface of a proposal, and mixtures of proposals.

A proposal is an importance density q over standard normal space, whose points are called u. A sample of q has the
weight phi(u) / q(u), where phi is the standard normal density. Arrays of points have the shape (n, dim).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailprob.basics.arrays import Array, Rng, draw_indices, floats, log_sum_rows
from tailprob.basics.records import Record

# A component with a smaller share than this would cost time in every evaluation, and almost never be sampled.
_LEAST_COMPONENT_SHARE = 1e-9


class Proposal(Record, ABC):
    """An importance density q over standard normal space that is positive everywhere."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of coordinates of a point."""

    @abstractmethod
    def sample(self, rng: Rng, count: int) -> Array:
        """Draw independent points from the density, with shape (count, dim)."""

    @abstractmethod
    def log_ratio(self, u: Array) -> Array:
        """Return log q(u) - log phi(u) for each row of `u`, which is minus its log weight."""

    def widened(self) -> "Proposal":
        """Return a similar density whose tails are no lighter than the standard normal's.

        By default this is the density itself. A subclass that can be narrower, such as `Gaussian`, overrides it.
        """
        return self

    def landmarks(self) -> Array:
        """Return the centres of the density's components, with shape (components, dim). There may be none.

        By default there are none. A subclass that has centres, such as `Gaussian` or `Mixture`, overrides this.
        """
        return np.zeros((0, self.dim))

    def draw(self, rng: Rng, count: int) -> tuple[Array, Array]:
        """Draw `count` points, and return them with their log weights, log phi(u) - log q(u)."""
        u = self.sample(rng, count)
        return u, -self.log_ratio(u)


@dataclass(frozen=True, eq=False)
class StandardNormal(Proposal, stored_as="StandardNormal"):
    """The standard normal density itself, which gives plain Monte Carlo.

    Attributes
    ----------
    size
        The number of coordinates.
    """

    size: int

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return self.size

    def sample(self, rng: Rng, count: int) -> Array:
        """Draw standard normal points, with shape (count, dim)."""
        return rng.standard_normal((count, self.size))

    def log_ratio(self, u: Array) -> Array:
        """Return 0 for each row of `u`, since every sample has the weight 1."""
        return np.zeros(len(u))


@dataclass(frozen=True, eq=False)
class Mixture(Proposal, stored_as="Mixture"):
    """A weighted sum of proposals.

    Attributes
    ----------
    components
        The proposals, which all have the same dimension.
    weights
        The share of each component. The shares are positive, and add up to 1.
    """

    components: tuple[Proposal, ...]
    weights: Array

    @classmethod
    def of(cls, components: Sequence[Proposal], weights: Sequence[float] | Array) -> "Mixture":
        """Build a mixture from weights on any scale, leaving out the components with a negligible share."""
        shares = floats(weights) / np.sum(weights)
        kept = np.flatnonzero(shares > _LEAST_COMPONENT_SHARE)
        return cls(tuple(components[i] for i in kept.tolist()), shares[kept] / shares[kept].sum())

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return self.components[0].dim

    def sample(self, rng: Rng, count: int) -> Array:
        """Draw points with shape (count, dim), each from a component that is picked by its share."""
        labels = draw_indices(rng, self.weights, count)
        u = np.empty((count, self.dim))
        for label in np.flatnonzero(np.bincount(labels)).tolist():
            rows = np.flatnonzero(labels == label)
            u[rows] = self.components[label].sample(rng, len(rows))
        return u

    def log_ratio(self, u: Array) -> Array:
        """Return log q(u) - log phi(u) of the whole mixture, for each row of `u`."""
        return log_sum_rows(self.log_parts(u))

    def log_parts(self, u: Array) -> Array:
        """Return log(weight_k q_k(u) / phi(u)) for each point and component k, with shape (n, components)."""
        # Each component's column is contiguous, which makes sums over the components many times faster.
        log_ratios = floats([component.log_ratio(u) for component in self.components]).T
        return floats(log_ratios + np.log(self.weights))

    def responsibilities(self, u: Array) -> Array:
        """Return the chance that each point came from each component, with shape (n, components)."""
        log_parts = self.log_parts(u)
        return floats(np.exp(log_parts - log_sum_rows(log_parts)[:, None]))

    def landmarks(self) -> Array:
        """Return the centres of all the components, one a row."""
        return np.vstack([component.landmarks() for component in self.components])

    def widened(self) -> "Mixture":
        """Return the mixture with the same shares, and with every component widened."""
        return Mixture(tuple(component.widened() for component in self.components), self.weights)


def defended(proposal: Proposal, share: float = 0.25) -> Mixture:
    """Return a defensive mixture, which draws a `share` of its samples from a widened copy of `proposal`.

    A variance under 1/2 along an unbounded failure direction makes the weights' variance infinite, while the run looks
    precise. A share of wide samples prevents that and keeps most of the gain.
    """
    return Mixture.of([proposal, proposal.widened()], [1 - share, share])
