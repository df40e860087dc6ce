"""The parts that inputs are made of. Each maps its own standard normals z to its own values x."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, floats, log_normal_density
from tailprob.errors import InputError
from tailprob.inputs import quantiles
from tailprob.inputs.adapters import adapted
from tailprob.inputs.descriptions import described
from tailprob.inputs.kinds import MarginalLike
from tailprob.inputs.quantiles import Distribution


class Block(ABC):
    dim: int  # standard normals taken
    size: int  # values given
    discrete = False

    @abstractmethod
    def to_x(self, z: Array) -> Array: ...

    @abstractmethod
    def to_z(self, x: Array) -> Array: ...

    @abstractmethod
    def pull_back(self, z: Array, x: Array, gradient: Array) -> Array:
        """A gradient in x, carried to z."""

    @abstractmethod
    def log_density(self, x: Array) -> Array: ...

    @abstractmethod
    def describe(self) -> str: ...

    def to_typical_z(self, x: Array) -> Array:
        return self.to_z(x)

    def given(self, earlier: Mapping[str, Array]) -> "Block":
        """This block, once the values of the inputs before it are known."""
        return self


class Marginals(Block):
    """`size` independent values from one distribution, whose parameters may be arrays."""

    def __init__(self, distribution: Distribution, size: int = 1) -> None:
        self.distribution, self.dim, self.size = distribution, size, size
        self.discrete = quantiles.is_discrete(distribution)
        self._quantile = quantiles.Quantiles(distribution)
        self.has_steps = self.discrete or getattr(distribution, "has_atoms", False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Marginals, (self.distribution, self.size)

    @cached_property
    def is_alike(self) -> bool:
        """Whether all its values have the same parameters."""
        return not np.ndim(self.distribution.support()[0])

    def to_x(self, z: Array) -> Array:
        return self._quantile(z)

    def to_z(self, x: Array) -> Array:
        return quantiles.normal_score(self.distribution, x)

    def to_typical_z(self, x: Array) -> Array:
        return quantiles.typical_score(self.distribution, x) if self.discrete else self.to_z(x)

    def pull_back(self, z: Array, x: Array, gradient: Array) -> Array:
        if self.discrete:
            return np.zeros_like(z)
        log_density = self.distribution.logpdf(x)
        # At a bound that rounding has reached, x no longer moves.
        log_slope = np.where(np.isfinite(log_density), log_normal_density(z) - log_density, -np.inf)
        moves = self.to_x(z + 1e-9) != x if self.has_steps else True
        return floats(gradient * np.exp(log_slope) * moves)

    def log_density(self, x: Array) -> Array:
        density = self.distribution.logpmf if self.discrete else self.distribution.logpdf
        return floats(density(x).sum(axis=1))

    def describe(self) -> str:
        return described(self.distribution)


class StandardNormals(Block):
    def __init__(self, count: int) -> None:
        self.dim = self.size = count

    def to_x(self, z: Array) -> Array:
        return z

    def to_z(self, x: Array) -> Array:
        return x

    def pull_back(self, z: Array, x: Array, gradient: Array) -> Array:
        return gradient

    def log_density(self, x: Array) -> Array:
        return floats(log_normal_density(x).sum(axis=1))

    def describe(self) -> str:
        return "standard normal"


class Constant(Block):
    """A value that is passed to the model beside the random ones."""

    dim, size = 0, 1

    def __init__(self, value: float) -> None:
        self.value = value

    def to_x(self, z: Array) -> Array:
        return np.full((len(z), 1), self.value)

    def to_z(self, x: Array) -> Array:
        return x[:, :0]

    def pull_back(self, z: Array, x: Array, gradient: Array) -> Array:
        return z

    def log_density(self, x: Array) -> Array:
        return np.where(x[:, 0] == self.value, 0.0, -np.inf)

    def describe(self) -> str:
        return f"constant {self.value:g}"


class GaussianVector(Block):
    """mean + factor @ z. A singular covariance takes fewer standard normals than it gives values."""

    def __init__(self, mean: Array, factor: Array) -> None:
        self.mean, self.factor = mean, factor
        self.size, self.dim = factor.shape

    def to_x(self, z: Array) -> Array:
        return self.mean + z @ self.factor.T

    def to_z(self, x: Array) -> Array:
        return floats(np.linalg.lstsq(self.factor, (x - self.mean).T)[0].T)

    def pull_back(self, z: Array, x: Array, gradient: Array) -> Array:
        return gradient @ self.factor

    def log_density(self, x: Array) -> Array:
        log_volume = np.linalg.slogdet(self.factor.T @ self.factor)[1] / 2
        return floats(log_normal_density(GaussianVector.to_z(self, x)).sum(axis=1) - log_volume)

    def describe(self) -> str:
        return f"multivariate normal of rank {self.dim}"


class _ByRow(Marginals):
    """One value, whose distribution has parameters for each row."""

    def to_x(self, z: Array) -> Array:
        return super().to_x(z.T).T

    def to_z(self, x: Array) -> Array:
        return super().to_z(x.T).T

    def to_typical_z(self, x: Array) -> Array:
        return super().to_typical_z(x.T).T if self.discrete else self.to_z(x)

    def log_density(self, x: Array) -> Array:
        return floats((self.distribution.logpmf if self.discrete else self.distribution.logpdf)(x[:, 0]))


class Conditional:
    """An input whose distribution depends on earlier ones: a link in a Rosenblatt chain.

    `distribution` takes earlier inputs by name, as arrays, and returns a distribution
    with array parameters, such as `lambda height: stats.lognorm(0.2, scale=2 * height**0.5)`.
    """

    dim = size = 1
    discrete = False

    def __init__(self, distribution: Callable[..., MarginalLike]) -> None:
        if not callable(distribution):
            raise InputError("Conditional takes a function of earlier inputs that returns a distribution.")
        self.distribution = distribution
        self.parents = getattr(distribution, "parents", None) or tuple(inspect.signature(distribution).parameters)
        self.given_as = f"conditional on {', '.join(self.parents)}"

    def given(self, earlier: Mapping[str, Array]) -> Block:
        complaint = (
            f"The distribution conditional on {', '.join(self.parents)} has invalid parameters for some of their values"
        )
        try:
            returned = self.distribution(**{name: earlier[name] for name in self.parents})
        except InputError as error:
            raise InputError(f"{complaint}. {error}") from None
        if (by_row := adapted(returned)) is None:
            raise InputError(f"A Conditional must return a frozen SciPy distribution, not {returned!r}.")
        if np.isnan(by_row.support()[0]).any():
            raise InputError(f"{complaint}. Keep its scale and shapes in range for every value that they can take.")
        return _ByRow(by_row)

    def describe(self) -> str:
        return self.given_as
