"""The blocks that a problem's inputs are made of.

A block maps some standard normals z to some values x in the user's units: for one variable, x = F^-1(Phi(z)). In every
method, z has the shape (n, dim) and x has the shape (n, size), with one row for each point. Dependence between blocks
is applied to z beforehand, by `joint.Inputs`.

F is the variable's cdf and Phi the standard normal one, and z is called the normal score of x. A discrete value is
given by a whole range of z, which is "its interval". To pull back a gradient is to convert it from x to z by the chain
rule.
"""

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
    """A map from `dim` standard normals to `size` values.

    Attributes
    ----------
    dim : int
        The number of standard normals that the block takes.
    size : int
        The number of values that it gives.
    discrete : bool
        Whether those values are discrete.
    """

    dim: int
    size: int
    discrete = False

    @abstractmethod
    def to_x(self, z: Array) -> Array:
        """Return the values, of shape (n, size), for standard normals of shape (n, dim)."""

    @abstractmethod
    def to_z(self, x: Array) -> Array:
        """Return the standard normals that give the values `x`. A discrete value gets the top of its interval."""

    @abstractmethod
    def pull_back(self, z: Array, x: Array, gradient: Array) -> Array:
        """Return the gradient with respect to z, given the `gradient` with respect to x at x = to_x(z)."""

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """Return the joint log density of each row of `x`, with the shape (n,)."""

    @abstractmethod
    def describe(self) -> str:
        """Return the block's distribution in words."""

    def to_typical_z(self, x: Array) -> Array:
        """Return the standard normals that give `x`. A discrete value gets the middle of its interval.

        This default serves continuous blocks, for which it is `to_z`. `Marginals` overrides it for discrete values.
        """
        return self.to_z(x)

    def given(self, earlier: Mapping[str, Array]) -> "Block":
        """Return this block itself, since its distribution does not depend on other inputs.

        `earlier` holds the values of the inputs before it, by name. Only `Conditional.given` uses them.
        """
        return self


class Marginals(Block):
    """A block of `size` independent values from one distribution, whose parameters may be arrays.

    Attributes
    ----------
    distribution : distribution
        A frozen SciPy distribution, or an object with its methods.
    has_steps : bool
        Whether x stays constant over some intervals of z, as for a discrete law or one with point masses.
    """

    def __init__(self, distribution: Distribution, size: int = 1) -> None:
        self.distribution = distribution
        self.dim = self.size = size
        self.discrete = quantiles.is_discrete(distribution)
        self._quantile = quantiles.Quantiles(distribution)
        self.has_steps = self.discrete or getattr(distribution, "has_atoms", False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Marginals, (self.distribution, self.size)

    @cached_property
    def is_alike(self) -> bool:
        """Whether all the block's values have the same parameters."""
        return not np.ndim(self.distribution.support()[0])

    def to_x(self, z: Array) -> Array:
        """Return the quantiles F^-1(Phi(z))."""
        return self._quantile(z)

    def to_z(self, x: Array) -> Array:
        """Return the normal scores Phi^-1(F(x))."""
        return quantiles.normal_score(self.distribution, x)

    def to_typical_z(self, x: Array) -> Array:
        """Return the normal scores, with a discrete value at the middle of its interval."""
        return quantiles.typical_score(self.distribution, x) if self.discrete else self.to_z(x)

    def pull_back(self, z: Array, x: Array, gradient: Array) -> Array:
        """Return `gradient` times dx/dz = phi(z) / f(x), which is 0 on a discrete value or a point mass."""
        if self.discrete:
            return np.zeros_like(z)
        log_density = self.distribution.logpdf(x)
        # At a bound that rounding has reached, x no longer moves.
        log_slope = np.where(np.isfinite(log_density), log_normal_density(z) - log_density, -np.inf)
        # On a point mass, a tiny step in z leaves x as it is.
        moves = self.to_x(z + 1e-9) != x if self.has_steps else True
        return floats(gradient * np.exp(log_slope) * moves)

    def log_density(self, x: Array) -> Array:
        """Return the sum of the log densities, or of the log probabilities, in each row."""
        density = self.distribution.logpmf if self.discrete else self.distribution.logpdf
        return floats(density(x).sum(axis=1))

    def describe(self) -> str:
        """Return the distribution in words, with its mean and standard deviation."""
        return described(self.distribution)


class StandardNormals(Block):
    """A block of `count` independent standard normals, for which x is z."""

    def __init__(self, count: int) -> None:
        self.dim = self.size = count

    def to_x(self, z: Array) -> Array:
        """Return `z` itself."""
        return z

    def to_z(self, x: Array) -> Array:
        """Return `x` itself."""
        return x

    def pull_back(self, z: Array, x: Array, gradient: Array) -> Array:
        """Return `gradient` itself."""
        return gradient

    def log_density(self, x: Array) -> Array:
        """Return the standard normal log density of each row."""
        return floats(log_normal_density(x).sum(axis=1))

    def describe(self) -> str:
        """Return the distribution's name."""
        return "standard normal"


class Constant(Block):
    """A fixed value that is passed to the model beside the random ones. It takes no standard normal."""

    dim = 0
    size = 1

    def __init__(self, value: float) -> None:
        self.value = value

    def to_x(self, z: Array) -> Array:
        """Return the value once for each row of `z`, with the shape (n, 1)."""
        return np.full((len(z), 1), self.value)

    def to_z(self, x: Array) -> Array:
        """Return an empty array of the shape (n, 0)."""
        return x[:, :0]

    def pull_back(self, z: Array, x: Array, gradient: Array) -> Array:
        """Return an empty gradient of the shape (n, 0)."""
        return z

    def log_density(self, x: Array) -> Array:
        """Return 0 for the rows that hold the value, and minus infinity for the others."""
        return np.where(x[:, 0] == self.value, 0.0, -np.inf)

    def describe(self) -> str:
        """Return the value in words."""
        return f"constant {self.value:g}"


class GaussianVector(Block):
    """A multivariate normal, x = mean + factor @ z.

    `mean` has the shape (size,) and `factor` the shape (size, dim), so the covariance is factor @ factor.T. A singular
    covariance takes fewer standard normals than it gives values.
    """

    def __init__(self, mean: Array, factor: Array) -> None:
        self.mean = mean
        self.factor = factor
        self.size, self.dim = factor.shape

    def to_x(self, z: Array) -> Array:
        """Return mean + factor @ z for each row of `z`."""
        return self.mean + z @ self.factor.T

    def to_z(self, x: Array) -> Array:
        """Return the standard normals that come nearest to giving `x`, by least squares."""
        return floats(np.linalg.lstsq(self.factor, (x - self.mean).T)[0].T)

    def pull_back(self, z: Array, x: Array, gradient: Array) -> Array:
        """Return `gradient` @ factor, the gradient with respect to z."""
        return gradient @ self.factor

    def log_density(self, x: Array) -> Array:
        """Return the log density of each row, within the subspace that the factor spans."""
        log_volume = np.linalg.slogdet(self.factor.T @ self.factor)[1] / 2
        return floats(log_normal_density(GaussianVector.to_z(self, x)).sum(axis=1) - log_volume)

    def describe(self) -> str:
        """Return the distribution's name and rank."""
        return f"multivariate normal of rank {self.dim}"


class _ByRow(Marginals):
    """One value whose distribution has other parameters at each of the n points.

    The parameters have the shape (n,), so the (n, 1) arrays are transposed to broadcast against them.
    """

    def to_x(self, z: Array) -> Array:
        """Return the value for each row's normal score, under that row's parameters."""
        return super().to_x(z.T).T

    def to_z(self, x: Array) -> Array:
        """Return the normal score of each row's value, under that row's parameters."""
        return super().to_z(x.T).T

    def to_typical_z(self, x: Array) -> Array:
        """Return each row's normal score, with a discrete value at the middle of its interval."""
        return super().to_typical_z(x.T).T if self.discrete else self.to_z(x)

    def log_density(self, x: Array) -> Array:
        """Return the log density, or the log probability, of each row's value under that row's parameters."""
        density = self.distribution.logpmf if self.discrete else self.distribution.logpdf
        return floats(density(x[:, 0]))


class Conditional:
    """An input whose distribution depends on earlier inputs: a link in a Rosenblatt chain.

    Parameters
    ----------
    distribution : callable
        A function whose arguments are named after inputs that come earlier in the dict of inputs. It gets their
        values as arrays with one entry for each sample, and returns a distribution with array parameters.

    Attributes
    ----------
    parents : tuple of str
        The names of the inputs that this one depends on.
    given_as : str
        The description that reports show.

    Raises
    ------
    InputError
        If `distribution` is not callable.

    Examples
    --------
    >>> import tailprob as tp
    >>> period = tp.Conditional(lambda height: tp.lognormal(mean=4 * height**0.5, cv=0.1))
    >>> sea = tp.Inputs({"height": tp.weibull(mean=2, cv=0.5), "period": period})
    >>> period.parents
    ('height',)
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
        """Return this input's distribution at given values of the inputs before it.

        Parameters
        ----------
        earlier : mapping of str to ndarray
            The values of the earlier inputs by name, with one entry for each sample.

        Returns
        -------
        Block
            The map from a standard normal to this input, with its own parameters for each sample.

        Raises
        ------
        InputError
            If the function returns no distribution, or one with invalid parameters.
        """
        complaint = (
            f"The distribution conditional on {', '.join(self.parents)} has invalid parameters for some of their values"
        )
        try:
            returned = self.distribution(**{name: earlier[name] for name in self.parents})
        except InputError as error:
            raise InputError(f"{complaint}. {error}") from None
        by_row = adapted(returned)
        if by_row is None:
            raise InputError(f"A Conditional must return a frozen SciPy distribution, not {returned!r}.")
        if np.isnan(by_row.support()[0]).any():
            raise InputError(f"{complaint}. Keep its scale and shapes in range for every value that they can take.")
        return _ByRow(by_row)

    def describe(self) -> str:
        """Return the input in words, such as "conditional on height"."""
        return self.given_as
