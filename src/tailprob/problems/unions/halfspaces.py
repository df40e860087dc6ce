"""The union of half-spaces of a Gaussian vector (Owen, Maximov and Chertkov 2019).

With x = mean + L u for a standard normal u, the half-space a @ x >= b becomes w @ u >= tau. Its unit normal is
w = a L / |a L|, its distance is tau = (b - a @ mean) / |a L|, and its probability is Phi(-tau).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from tailprob.basics import checks, labels
from tailprob.basics.arrays import Array, Indices, floats, log_sum, squared_norms
from tailprob.errors import InputError
from tailprob.inputs.blocks import Block, GaussianVector, Marginals, StandardNormals
from tailprob.inputs.families import STANDARD_NORMAL
from tailprob.inputs.specs import gaussian_vector
from tailprob.problems.problem import Problem
from tailprob.problems.unions.union_bounds import samples_needed

# The least likely half-spaces are left out up to this share of the union bound. More is faster, and less exact.
NEGLIGIBLE_SHARE = 1e-7
# A half-space that nothing random can reach is put at this distance, in standard deviations.
FAR = 1e6
# A standard deviation under this share of its terms' size is only rounding, as across a singular covariance.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Span:
    """The k half-spaces that matter, in an orthonormal basis of the space that their normals span.

    Attributes
    ----------
    index : ndarray of shape (k,)
        Their places among all the half-spaces.
    normals : ndarray of shape (k, min(k, dim))
        Their unit normals in that basis.
    distances : ndarray of shape (k,)
        Their signed distances from the mean, in standard deviations.
    basis : ndarray of shape (dim, k), or None
        The basis in standard normal space. It is None where the normals are left in that space's own coordinates.
    log_omitted : float
        The logarithm of a bound on the probability of all the half-spaces that were left out.
    """

    index: Indices
    normals: Array
    distances: Array
    basis: Array | None
    log_omitted: float


class HalfSpaces(Problem):
    """The event that any `normals[j] @ x >= thresholds[j]`, for a Gaussian vector x.

    As a limit state, g is the distance to the nearest half-space in standard deviations, so every method can run on it.

    Parameters
    ----------
    normals : array_like of shape (J, d)
        A row of coefficients for each half-space. Arguments with labels, such as pandas tables, are aligned by those.
    thresholds : float or array_like of shape (J,)
        The value from which each half-space fails. It may be infinite.
    mean : float or array_like of shape (d,), optional
        The mean of x. The default is 0.
    cov : float or array_like of shape (d,) or (d, d), optional
        The variances of independent components, or a covariance matrix, which may be singular. The default is the
        identity.

    Attributes
    ----------
    unit_normals : ndarray of shape (J, dim)
        The half-spaces' unit normals in standard normal space.
    distances : ndarray of shape (J,)
        Their signed distances from the mean, in standard deviations.

    Raises
    ------
    InputError
        If the shapes do not agree, or `cov` is no covariance.
    """

    def __init__(
        self, normals: ArrayLike, thresholds: ArrayLike, *, mean: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> None:
        thresholds, mean, cov = _aligned_by_labels(normals, thresholds, mean, cov)
        normals = checks.number_array("normals", normals, 2)
        count, size = normals.shape
        thresholds = _vector("thresholds", thresholds, count, "row of normals", allow_infinite=True)
        centre = np.zeros(size) if mean is None else _vector("mean", mean, size, "column of normals")
        block, factor = _gaussian_inputs(centre, cov, is_standard=mean is None and cov is None)
        if factor.ndim == 1:
            whitened = normals * factor
            input_sds = factor
        else:
            whitened = normals @ factor
            input_sds = np.sqrt(squared_norms(factor))
        magnitude = np.abs(normals) @ input_sds
        whitened[np.sqrt(squared_norms(whitened)) <= _ROUNDING * magnitude] = 0
        self._define(block, normals, thresholds, whitened, gaps=thresholds - normals @ centre)

    def _define(self, block: Block, normals: Array, thresholds: Array, whitened: Array, gaps: Array) -> None:
        """Make this the problem that any `normals @ x >= thresholds`, for the Gaussian inputs in `block`.

        This sets `unit_normals`, `distances` and `log_unlisted`, and initialises the base class with the limit state
        and its gradient.

        Parameters
        ----------
        block : Block
            The distribution of the d Gaussian inputs x.
        normals : ndarray of shape (J, d)
            The half-spaces' coefficients, in the inputs' own units.
        thresholds : ndarray of shape (J,)
            The value from which each fails.
        whitened : ndarray of shape (J, dim)
            The normals in standard normal space, not of unit length. A row of zeros means that nothing random reaches
            it.
        gaps : ndarray of shape (J,)
            The thresholds less the values at the mean.
        """
        sd = np.sqrt(squared_norms(whitened))
        scale = np.where(sd > 0, sd, 1.0)
        self.unit_normals = floats(whitened / scale[:, None])
        distances_without_spread = np.where(gaps > 0, FAR, -FAR)
        self.distances = np.clip(np.where(sd > 0, gaps / scale, distances_without_spread), -FAR, FAR)
        self.log_unlisted = -math.inf  # This bounds the log probability of half-spaces that a subclass has left out.
        is_reachable = np.abs(self.distances) < FAR
        offsets = np.where(is_reachable, thresholds / scale, self.distances)
        rows = normals * (is_reachable / scale)[:, None]

        # The bytecode of these two functions, and the names that they read, identify the model in a store.
        def nearest(x: Array) -> Array:
            return floats((offsets - x @ rows.T).min(axis=1))

        def gradient(x: Array) -> Array:
            return floats(-rows[(offsets - x @ rows.T).argmin(axis=1)])

        super().__init__(nearest, block, gradient=gradient)
        for model in filter(None, (self.model, self.gradient_model)):
            model.is_written_by_user = False
            model.may_mix_points = False

    @cached_property
    def log_probabilities(self) -> Array:
        """The log probability of each half-space, with shape (J,)."""
        return floats(np.where(self.distances < FAR, special.log_ndtr(-self.distances), -np.inf))

    @cached_property
    def span(self) -> Span:
        """The half-spaces that are not negligible, in as few coordinates as they need."""
        logs = self.log_probabilities
        rarest_first = np.argsort(logs, kind="stable")
        is_dropped = np.logaddexp.accumulate(logs[rarest_first]) <= log_sum(logs) + math.log(NEGLIGIBLE_SHARE)
        kept = np.sort(rarest_first[~is_dropped])
        log_omitted = float(np.logaddexp(log_sum(logs[rarest_first[is_dropped]]), self.log_unlisted))
        normals = self.unit_normals[kept]
        basis = None
        if 0 < len(kept) < self.dim:
            basis, triangle = linalg.qr(normals.T, mode="economic")
            normals = np.ascontiguousarray(triangle.T)
        return Span(kept, normals, self.distances[kept], basis, log_omitted)

    @property
    def bounds(self) -> tuple[float, float]:
        """The largest single probability and the sum of all, between which the union's probability lies."""
        logs = self.log_probabilities
        return math.exp(logs.max()), math.exp(log_sum(logs)) + math.exp(self.log_unlisted)

    def samples_needed(self, target_cv: float) -> int:
        """Return a number of ALOE samples that is sure to reach an accuracy.

        Parameters
        ----------
        target_cv : float
            The standard error wanted, as a share of the probability.

        Returns
        -------
        int
            The number of samples, from a bound on the variance. Fewer are often enough.
        """
        return samples_needed(self.log_probabilities, target_cv)


def independent_normals(mean: Array, sd: Array) -> Block:
    """Return a block of independent normal inputs with the means `mean` and the standard deviations `sd`."""
    return Marginals(STANDARD_NORMAL.dist(mean, sd), len(mean))


def _aligned_by_labels(normals: Any, thresholds: Any, mean: Any, cov: Any) -> tuple[Any, Any, Any]:
    """Return the thresholds, the mean and the covariance in the order of the normals, where they carry labels."""
    input_order = labels.columns_of(normals) or labels.rows_of(mean) or labels.rows_of(cov)
    row_order = labels.rows_of(normals) if hasattr(normals, "columns") else None
    return (
        labels.ordered("thresholds", thresholds, row_order),
        labels.ordered("mean", mean, input_order),
        labels.ordered("cov", cov, input_order),
    )


def _vector(name: str, values: Any, length: int, each: str, *, allow_infinite: bool = False) -> Array:
    """Return `values`, the user's argument `name`, as a vector of this `length`. A single number is repeated.

    `each` says what one entry is for, in the message on a wrong length. Infinite entries need `allow_infinite`.
    """
    vector = checks.number_array(name, values, 1, allow_infinite=allow_infinite)
    if len(vector) != length and np.ndim(values) != 0:
        raise InputError(f"{name} needs {length} values, one for each {each}, but has {len(vector)}.")
    return np.broadcast_to(vector, length)


def _gaussian_inputs(mean: Array, cov: Any, *, is_standard: bool) -> tuple[Block, Array]:
    """Return the Gaussian inputs, and the factor L of their covariance. A diagonal L is given as a vector.

    `cov` is a matrix, a vector of variances, one variance for all, or None for variances of 1. With `is_standard`, the
    inputs are independent standard normals.
    """
    if is_standard:
        return StandardNormals(len(mean)), np.ones(len(mean))
    if cov is None or np.isscalar(cov) or np.isscalar(cov[0]):
        variances = _vector("cov", 1.0 if cov is None else cov, len(mean), "column of normals")
        if (variances > 0).all():
            return independent_normals(mean, np.sqrt(variances)), np.sqrt(variances)
        cov = np.diag(variances)
    block: GaussianVector = gaussian_vector(mean, cov)
    return block, block.factor
