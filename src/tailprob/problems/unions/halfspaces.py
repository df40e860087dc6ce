"""The union of half-spaces of a Gaussian vector."""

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

NEGLIGIBLE_SHARE = 1e-7
FAR = 1e6  # the distance, in standard deviations, of a half-space that nothing random can reach


@dataclass(frozen=True, eq=False)
class Span:
    """The half-spaces that matter, with their normals in an orthonormal basis of their own span."""

    index: Indices
    normals: Array
    distances: Array
    basis: Array | None  # None where they span every dimension
    log_omitted: float


class HalfSpaces(Problem):
    """Fails if any `normals[j] @ x >= thresholds[j]`, for x ~ N(mean, cov).

    `cov` may be singular, or a vector of variances. As a limit state, g is the distance to the
    nearest half-space in standard deviations.
    """

    def __init__(
        self, normals: ArrayLike, thresholds: ArrayLike, *, mean: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> None:
        normals, thresholds, mean, cov = _in_one_order(normals, thresholds, mean, cov)
        normals = checks.number_array("normals", normals, 2)
        count, size = normals.shape
        thresholds = _vector("thresholds", thresholds, count, "row of normals", allow_infinite=True)
        centre = np.zeros(size) if mean is None else _vector("mean", mean, size, "column of normals")
        block, factor = _gaussian(centre, cov, is_standard=mean is None and cov is None)
        whitened = normals * factor if factor.ndim == 1 else normals @ factor
        magnitude = np.abs(normals) @ (factor if factor.ndim == 1 else np.sqrt(squared_norms(factor)))
        whitened[np.sqrt(squared_norms(whitened)) <= 1e-13 * magnitude] = 0  # rounding, across a singular cov
        self._define(block, normals, thresholds, whitened, thresholds - normals @ centre)

    def _define(self, block: Block, normals: Array, thresholds: Array, whitened: Array, gaps: Array) -> None:
        sd = np.sqrt(squared_norms(whitened))
        scale = np.where(sd > 0, sd, 1.0)
        # In standard space: unit normals, and signed distances from the mean.
        self.unit_normals = floats(whitened / scale[:, None])
        self.distances = np.clip(np.where(sd > 0, gaps / scale, np.where(gaps > 0, FAR, -FAR)), -FAR, FAR)
        self.log_unlisted = -math.inf  # a bound on half-spaces that a subclass has left out
        offsets = np.where(np.abs(self.distances) < FAR, thresholds / scale, self.distances)
        rows = normals * ((np.abs(self.distances) < FAR) / scale)[:, None]

        def nearest(x: Array) -> Array:
            return floats((offsets - x @ rows.T).min(axis=1))

        def gradient(x: Array) -> Array:
            return floats(-rows[(offsets - x @ rows.T).argmin(axis=1)])

        super().__init__(nearest, block, gradient=gradient)
        for model in filter(None, (self.model, self.gradient_model)):
            model.is_written_by_user = model.may_mix_points = False

    @cached_property
    def log_probabilities(self) -> Array:
        return floats(np.where(self.distances < FAR, special.log_ndtr(-self.distances), -np.inf))

    @cached_property
    def span(self) -> Span:
        logs = self.log_probabilities
        order = np.argsort(logs, kind="stable")
        dropped = np.logaddexp.accumulate(logs[order]) <= log_sum(logs) + math.log(NEGLIGIBLE_SHARE)
        kept = np.sort(order[~dropped])
        omitted = float(np.logaddexp(log_sum(logs[order[dropped]]), self.log_unlisted))
        normals, basis = self.unit_normals[kept], None
        if 0 < len(kept) < self.dim:
            basis, triangle = linalg.qr(normals.T, mode="economic")
            normals = np.ascontiguousarray(triangle.T)
        return Span(kept, normals, self.distances[kept], basis, omitted)

    @property
    def bounds(self) -> tuple[float, float]:
        """The largest single probability and the union bound, between which the answer lies."""
        logs = self.log_probabilities
        return math.exp(logs.max()), math.exp(log_sum(logs)) + math.exp(self.log_unlisted)

    def samples_needed(self, target_cv: float) -> int:
        """A number of ALOE samples that is sure to reach `target_cv`."""
        return samples_needed(self.log_probabilities, target_cv)


def _in_one_order(normals: Any, thresholds: Any, mean: Any, cov: Any) -> tuple[Any, Any, Any, Any]:
    order = labels.columns_of(normals) or labels.rows_of(mean) or labels.rows_of(cov)
    thresholds = labels.ordered(
        "thresholds", thresholds, labels.rows_of(normals) if hasattr(normals, "columns") else None
    )
    return normals, thresholds, labels.ordered("mean", mean, order), labels.ordered("cov", cov, order)


def _vector(name: str, values: Any, length: int, each: str, *, allow_infinite: bool = False) -> Array:
    vector = checks.number_array(name, values, 1, allow_infinite=allow_infinite)
    if len(vector) != length and np.ndim(values) != 0:
        raise InputError(f"{name} needs {length} values, one for each {each}, but has {len(vector)}.")
    return np.broadcast_to(vector, length)


def independent_normals(mean: Array, sd: Array) -> Block:
    return Marginals(STANDARD_NORMAL.dist(mean, sd), len(mean))


def _gaussian(mean: Array, cov: Any, *, is_standard: bool) -> tuple[Block, Array]:
    """The inputs and their factor, which is a vector where it is diagonal."""
    if is_standard:
        return StandardNormals(len(mean)), np.ones(len(mean))
    if cov is None or np.isscalar(cov) or np.isscalar(cov[0]):
        variances = _vector("cov", 1.0 if cov is None else cov, len(mean), "column of normals")
        if (variances > 0).all():
            return independent_normals(mean, np.sqrt(variances)), np.sqrt(variances)
        cov = np.diag(variances)
    block: GaussianVector = gaussian_vector(mean, cov)
    return block, block.factor
