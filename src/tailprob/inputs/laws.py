"""Distributions of tailprob's own. Each is known by its normal score, which keeps both tails exact."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats, log_normal_density

LARGEST_Z = 37.5  # Phi(-z) is still a normal float here
SCORES = np.linspace(-14, 14, 5601)  # for integrals over a law
MASSES = np.exp(log_normal_density(SCORES)) * (SCORES[1] - SCORES[0])


class Observed(NamedTuple):
    """The data that a law was made from."""

    size: int
    least: float
    most: float


def with_moments(law: Any) -> Any:
    """The law itself; or its best fit, if it is a predictive fit whose tails leave it without a variance."""
    has_none = hasattr(law, "best_fit") and not math.isfinite(law.std())
    return law.best_fit if has_none else law


class Law(ABC):
    """Has the usual methods of a frozen SciPy distribution."""

    is_discrete = has_atoms = False
    observed: Observed | None = None
    parent: Any = None  # the law that this one is made from

    @abstractmethod
    def from_score(self, z: Array) -> Array: ...

    @abstractmethod
    def score(self, x: Any) -> Array:
        """The z at which Phi(z) is the cdf."""

    @abstractmethod
    def logpdf(self, x: Any) -> Array: ...

    @abstractmethod
    def support(self) -> tuple[Any, Any]: ...

    @abstractmethod
    def describe(self) -> str:
        """In the words that it was given in."""

    @cached_property
    def characteristic(self) -> Any:
        """A code's characteristic value stays as it was given, whatever is then made of the law."""
        return getattr(self.parent, "characteristic", None)

    def cdf(self, x: Any) -> Array:
        return floats(special.ndtr(self.score(floats(x))))[()]

    def sf(self, x: Any) -> Array:
        return floats(special.ndtr(-self.score(floats(x))))[()]

    def logcdf(self, x: Any) -> Array:
        return floats(special.log_ndtr(self.score(floats(x))))[()]

    def logsf(self, x: Any) -> Array:
        return floats(special.log_ndtr(-self.score(floats(x))))[()]

    def pdf(self, x: Any) -> Array:
        return np.exp(self.logpdf(floats(x)))

    def pmf(self, x: Any) -> Array:
        upper, lower = self.score(floats(x)), self.score(just_under(floats(x)))
        side = np.where(lower > 0, -1, 1)
        return floats(side * (special.ndtr(side * upper) - special.ndtr(side * lower)))

    def logpmf(self, x: Any) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.pmf(x))

    def ppf(self, q: Any) -> Array:
        return self._at(special.ndtri(q))

    def isf(self, q: Any) -> Array:
        return self._at(-special.ndtri(q))

    def rvs(self, size: int | tuple[int, ...] = (), random_state: Any = None) -> Array:
        return self._at(np.random.default_rng(random_state).standard_normal(size))

    def median(self) -> Array:
        return self._at(0.0)

    def mean(self) -> float:
        return self._moments[0]

    def std(self) -> float:
        return self._moments[1]

    def var(self) -> float:
        return self._moments[1] ** 2

    def __repr__(self) -> str:
        return f"<{self.describe()}>"

    def _at(self, z: Any) -> Array:
        x = self.from_score(np.atleast_1d(floats(z)))
        return floats(x[0] if x.shape == (1,) and not np.ndim(z) else x)[()]

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """Infinite where the far tail still adds to the integral."""

        def integral(values: Array) -> float:
            terms = np.abs(values) * MASSES
            is_finite = terms[np.abs(SCORES) > 12].sum() <= 1e-4 * terms.sum() < math.inf
            return float(values @ MASSES) if is_finite else math.inf

        with np.errstate(all="ignore"):
            mean = integral(x := self.from_score(SCORES))
            return mean, math.sqrt(integral((x - mean) ** 2))


def just_under(x: Array) -> Array:
    return floats(x - 1e-9 * (1 + np.abs(x)))


def score_of(log_below: Array, log_above: Array) -> Array:
    """From whichever tail is smaller."""
    return floats(np.where(log_below < log_above, 1, -1) * special.ndtri_exp(np.minimum(log_below, log_above)))
