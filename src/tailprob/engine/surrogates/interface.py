"""The interface of a surrogate: a cheap predictor of the margins, with its own predicted errors.

A margin is a limit state's value, which is <= 0 at failure. A model may have many margins, called elements, which a
system combines into one. Points `u` are in standard normal space with shape (points, dim), and a method returns one
value for each point unless it says otherwise.

An integral is one of the probabilities that a run estimates, and `calls` is its table of model calls. "sd" is short for
standard deviation, and "cv" for coefficient of variation.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, squared_norms
from tailprob.engine.calls import Calls
from tailprob.engine.tuning import MOST_WORK
from tailprob.problems.systems.system import System

# Sampling a surrogate stops after this many times MOST_WORK predicted numbers. More costs time, for a smaller error.
_USUAL_WORK = 4

# While its error is over half of the target, it may go on to this many times MOST_WORK, since calls cannot mend that.
_WORK_WHILE_IMPRECISE = 24


def remoteness(u: Array, index: float) -> Array:
    """Return how far each point lies beyond the radius of likely failures at this reliability `index`.

    It is 0 within that radius, and grows beyond it to at most 100.
    """
    dim = u.shape[1]
    # This is the mean of |u|^2 plus two standard deviations, plus the square of a generous index.
    usual_squared_radius = dim + 2 * math.sqrt(2 * dim) + (index + 0.5) ** 2
    return floats(np.clip(squared_norms(u) / usual_squared_radius - 1, 0, 10) ** 2)


class Surrogate(ABC):
    """Predicts one integral's margins, on a scale of its own that keeps their sign.

    Attributes
    ----------
    dim
        The number of standard normals in a point.
    system
        The system that combines the elements, or None for a single margin.
    columns
        The indices of the model's elements that the surrogate covers.
    is_series
        Whether the system's margin is the least of those elements.
    cost
        The cost of one prediction, in calls of the model.
    """

    dim: int
    system: System | None
    columns: Indices
    is_series: bool
    cost = 0.0

    @abstractmethod
    def margin(self, u: Array) -> Array:
        """Return the system's predicted margin, which is at most 0 where failure is predicted."""

    @abstractmethod
    def lower_bound(self, u: Array) -> Array:
        """Return the system's margin with every element one predictive standard deviation lower."""

    @abstractmethod
    def safety(self, u: Array) -> Array:
        """Return the system's margin in predictive standard deviations, so Phi(-safety) is the chance of failure."""

    @abstractmethod
    def planes(self, u: Array, elements: Indices | None = None) -> tuple[Array, Array, Array]:
        """Return the mean, the (points, dim) gradient and the standard deviation of one element at each point.

        That element is the one that decides the system's margin there, unless `elements` gives an index into `columns`
        for each point.
        """

    @abstractmethod
    def standardised(self, margins: Array) -> Array:
        """Return the system's margin on the surrogate's scale, from the model's (points, elements) `margins`."""

    @abstractmethod
    def in_units(self, u: Array, shift: float = 0.0) -> Array:
        """Return the (points, elements) margins in the model's units.

        They are moved so that the boundary of failure lies where the predicted margin is `shift`.
        """

    @abstractmethod
    def foreseen(self, calls: Calls) -> Indices:
        """Return the rows of the calls whose failure the surrogate predicts from the other calls alone."""

    def residuals(self, u: Array, margins: Array) -> Array:
        """Return the model's `margins` less the predicted ones, in predictive standard deviations.

        The result has a row for each point, and a column for each margin that is predicted separately.
        """
        return floats(((self.standardised(margins) - self.margin(u)) / self.deviations(u))[:, None])

    def deviations(self, u: Array) -> Array:
        """Return the predictive standard deviation of the element that decides the system's margin."""
        return self.margin(u) - self.lower_bound(u)

    def leading_directions(self) -> Array:
        """Return the directions in u in which the margins change most, as orthonormal (dim, directions) columns.

        This default knows none, and returns no columns. `KrigingSurrogate` overrides it.
        """
        return np.zeros((self.dim, 0))

    def affordability(self, cv: float) -> Callable[[int, float], bool]:
        """Return a test of whether to draw more samples of the surrogate, for an estimate with the target `cv`.

        The test is called before each further chunk, with the count of samples so far and the cv of their mean, and
        returns True to go on. This default limits the computing time. `CoarseSurrogate` limits its cost instead.
        """

        def may_go_on(count: int, error: float) -> bool:
            """Return whether to go on after `count` samples whose mean has the cv `error`."""
            work_factor = _WORK_WHILE_IMPRECISE if error > cv / 2 else _USUAL_WORK
            return count * len(self.columns) < MOST_WORK * work_factor

        return may_go_on


class NoMargin(Surrogate):
    """The surrogate of an integral that is the mean of a weight alone: every point counts, as if it failed.

    Such an integral is the probability of observed data, and the weight is their likelihood. `dim` is the number of
    standard normals in a point. The methods return constants, so that the engine can treat it as any other integral.
    """

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.system = None
        self.columns = np.zeros(1, np.intp)
        self.is_series = True

    def margin(self, u: Array) -> Array:
        """Return -1 at every point."""
        return np.full(len(u), -1.0)

    def lower_bound(self, u: Array) -> Array:
        """Return -1 at every point, since the margin has no error."""
        return self.margin(u)

    def safety(self, u: Array) -> Array:
        """Return minus infinity at every point, since each is sure to count."""
        return np.full(len(u), -np.inf)

    def planes(self, u: Array, elements: Indices | None = None) -> tuple[Array, Array, Array]:
        """Return the mean -1, a zero gradient and a zero standard deviation at every point."""
        return self.margin(u), np.zeros_like(u), np.zeros(len(u))

    def standardised(self, margins: Array) -> Array:
        """Return -1 for every row of `margins`."""
        return self.margin(margins)

    def in_units(self, u: Array, shift: float = 0.0) -> Array:
        """Return one column of -1, whatever the shift."""
        return self.margin(u)[:, None]

    def foreseen(self, calls: Calls) -> Indices:
        """Return the rows of all the calls."""
        return np.arange(calls.size)


class Centred(NamedTuple):
    """A surrogate as a function of v = u - centre, in which the searches for regions and design points work.

    Attributes
    ----------
    surrogate
        The surrogate as a function of u.
    centre
        The centre of the inputs' density, given any evidence.
    """

    surrogate: Surrogate
    centre: Array

    def margin(self, v: Array) -> Array:
        """Return the system's predicted margin at each row of `v`."""
        return self.surrogate.margin(v + self.centre)

    def lower_bound(self, v: Array) -> Array:
        """Return the system's margin at each row of `v`, with every element one predictive sd lower."""
        return self.surrogate.lower_bound(v + self.centre)

    def planes(self, v: Array, elements: Indices | None = None) -> tuple[Array, Array, Array]:
        """Return the mean, gradient and predictive sd of the deciding element, or of `elements`, at each row of `v`."""
        return self.surrogate.planes(v + self.centre, elements)
