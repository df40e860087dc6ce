"""The one interface of a surrogate: what a cheap predictor of the margins says of the system."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, squared_norms
from tailprob.engine.calls import Calls
from tailprob.engine.tuning import MOST_WORK
from tailprob.problems.systems.system import System


def remoteness(u: Array, index: float) -> Array:
    """0 within the radius of likely failures at this reliability index, and growing beyond it, up to a limit."""
    dim = u.shape[1]
    usual = dim + 2 * math.sqrt(2 * dim) + (index + 0.5) ** 2
    return floats(np.clip(squared_norms(u) / usual - 1, 0, 10) ** 2)


class Surrogate(ABC):
    """Predicts one integral's margins at points in `dim` standard normals, on a scale of its own that keeps the sign.

    It covers the elements of the margins in `columns`, which make up the `system`. One prediction costs as much as
    `cost` calls of the model.
    """

    dim: int
    system: System | None
    columns: Indices
    is_series: bool
    cost = 0.0

    @abstractmethod
    def margin(self, u: Array) -> Array:
        """The system's predicted margin, which is at most 0 where it predicts failure."""

    @abstractmethod
    def lower_bound(self, u: Array) -> Array:
        """The system's margin with every element one predictive standard deviation lower."""

    @abstractmethod
    def safety(self, u: Array) -> Array:
        """The system's margin in predictive standard deviations, so Phi(-safety) is the chance of failure."""

    @abstractmethod
    def planes(self, u: Array, elements: Indices | None = None) -> tuple[Array, Array, Array]:
        """The mean, gradient and standard deviation of the margin that decides at each point, or of these elements."""

    @abstractmethod
    def standardised(self, margins: Array) -> Array:
        """The model's own margins as one, on the scale of `margin`."""

    @abstractmethod
    def in_units(self, u: Array, shift: float = 0.0) -> Array:
        """All margins as the model would give them, if its boundary lay where the predicted margin is `shift`."""

    @abstractmethod
    def foreseen(self, calls: Calls) -> Indices:
        """The rows of the calls whose failure it predicts from the other calls alone."""

    def residuals(self, u: Array, margins: Array) -> Array:
        """The model's margins less the predicted ones, in predictive standard deviations, with a column for each."""
        return floats(((self.standardised(margins) - self.margin(u)) / self.deviations(u))[:, None])

    def deviations(self, u: Array) -> Array:
        """The predictive standard deviation of the margin that decides."""
        return self.margin(u) - self.lower_bound(u)

    def leading_directions(self) -> Array:
        """An orthonormal basis of the directions in which the margins change most."""
        return np.zeros((self.dim, 0))

    def affordability(self, cv: float) -> Callable[[int, float], bool]:
        """A test of whether to draw more samples of it, after so many that have this error."""
        return lambda count, error: count * len(self.columns) < MOST_WORK * (24 if error > cv / 2 else 4)


class NoMargin(Surrogate):
    """For an integral that is the mean of a weight: every point counts, as if it failed."""

    def __init__(self, dim: int) -> None:
        self.dim, self.system, self.columns, self.is_series = dim, None, np.zeros(1, np.intp), True

    def margin(self, u: Array) -> Array:
        return np.full(len(u), -1.0)

    def lower_bound(self, u: Array) -> Array:
        return self.margin(u)

    def safety(self, u: Array) -> Array:
        return np.full(len(u), -np.inf)

    def planes(self, u: Array, elements: Indices | None = None) -> tuple[Array, Array, Array]:
        return self.margin(u), np.zeros_like(u), np.zeros(len(u))

    def standardised(self, margins: Array) -> Array:
        return self.margin(margins)

    def in_units(self, u: Array, shift: float = 0.0) -> Array:
        return self.margin(u)[:, None]

    def foreseen(self, calls: Calls) -> Indices:
        return np.arange(calls.size)


class Centred(NamedTuple):
    """A surrogate as a function of u - `centre`, in which the search for regions and for design points works."""

    surrogate: Surrogate
    centre: Array

    def margin(self, v: Array) -> Array:
        return self.surrogate.margin(v + self.centre)

    def lower_bound(self, v: Array) -> Array:
        return self.surrogate.lower_bound(v + self.centre)

    def planes(self, v: Array, elements: Indices | None = None) -> tuple[Array, Array, Array]:
        return self.surrogate.planes(v + self.centre, elements)
