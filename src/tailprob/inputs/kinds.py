"""What users may give as a distribution, and what they get as one, for type checkers and editors."""

from collections.abc import Mapping
from typing import Protocol

from numpy.typing import ArrayLike

from tailprob.basics.arrays import Array


class Marginal(Protocol):
    """One input's distribution, with the methods of a frozen SciPy one."""

    def mean(self) -> float:
        """Return the mean."""

    def std(self) -> float:
        """Return the standard deviation."""

    def median(self) -> Array:
        """Return the median."""

    def support(self) -> tuple[float, float]:
        """Return the lowest and the highest possible value."""

    def pdf(self, x: ArrayLike, /) -> Array:
        """Return the density at `x`."""

    def cdf(self, x: ArrayLike, /) -> Array:
        """Return P[X <= x]."""

    def sf(self, x: ArrayLike, /) -> Array:
        """Return P[X > x]."""

    def ppf(self, q: ArrayLike, /) -> Array:
        """Return the value that has the probability `q` below it."""

    def isf(self, q: ArrayLike, /) -> Array:
        """Return the value that has the probability `q` above it."""

    def rvs(self, size: int | tuple[int, ...] = ..., random_state: int | None = ...) -> Array:
        """Return random draws of the shape `size`, from the seed `random_state`."""


class Fitted(Marginal, Protocol):
    """A distribution that `fit` returns.

    Attributes
    ----------
    figures : mapping of str to float
        The parameters of the best fit, by name.
    log_likelihood : float
        The log likelihood of the best fit.
    observed : tuple of (int, float, float)
        The number of values in the data, the smallest and the largest.
    warnings : tuple of str
        What the user should know about the data or the fit.
    """

    figures: Mapping[str, float]
    log_likelihood: float
    observed: tuple[int, float, float]
    warnings: tuple[str, ...]


class HasCdf(Protocol):
    """Any of SciPy's distributions: frozen, multivariate normal, or of its newer classes."""

    def cdf(self, x: ArrayLike, /) -> object:
        """Return P[X <= x]."""


class KernelDensity(Protocol):
    """A `scipy.stats.gaussian_kde`, which has no `cdf` to be recognised by."""

    def integrate_box_1d(self, low: float, high: float, /) -> float:
        """Return the probability between `low` and `high`."""


MarginalLike = HasCdf | KernelDensity
