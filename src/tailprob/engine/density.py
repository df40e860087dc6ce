"""The density that an integral is taken against: the inputs' own, or that of the inputs given evidence.

All that the engine knows of evidence is behind this interface. A design point is given relative to the `centre`, and
stands for the half-space beyond it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats, safe_log
from tailprob.engine.estimators.density_fits import fit_families
from tailprob.proposals.base import Mixture, Proposal, StandardNormal
from tailprob.proposals.gaussian import Gaussian, ShiftedNormals
from tailprob.regions import coverage
from tailprob.regions.known import TangentPlanes
from tailprob.sampling.subsets import levels

Margin = Callable[[Array], Array]
_PARTICLES, _LEVEL_SHARE = 320, 0.2


class SubsetDescent(NamedTuple):
    """The last population `u` of a subset simulation on a cheap margin `g`.

    It stands for the probability `log_mass`.
    """

    u: Array
    g: Array
    log_mass: float

    @property
    def failing(self) -> Array:
        return self.u[self.g <= 0]

    @property
    def nearest(self) -> Array:
        """The particles that came nearest to failure."""
        return self.u[self.g <= max(float(np.quantile(self.g, _LEVEL_SHARE, method="lower")), 0)]

    @property
    def log_probability(self) -> float:
        return self.log_mass + safe_log(float((self.g <= 0).mean()))


class InputDensity(ABC):
    """`log_evidence` is the mean likelihood as far as it is known without fresh calls, with the error `evidence_cv`.

    The search is laid about the `centre`, and its box in the `probe_frame` if there is one.
    """

    centre: Array
    probe_frame: Gaussian | None = None
    log_evidence = evidence_cv = 0.0
    has_evidence = False

    @property
    def dim(self) -> int:
        return len(self.centre)

    @abstractmethod
    def plain(self) -> Proposal:
        """A proposal that follows this density, with no regard to failure."""

    @abstractmethod
    def particles(self, rng: Rng, count: int) -> Array:
        """Equally weighted points that follow this density, as nearly as it is known."""

    @abstractmethod
    def all_around(self, index: float) -> Mixture:
        """A proposal that bounds every weight, and reaches this reliability index in every direction."""

    @abstractmethod
    def log_masses(self, design_points: Array, log_least: float = -math.inf) -> Array:
        """The probability beyond each design point. Under `log_least`, an upper bound will do."""

    @abstractmethod
    def beyond(self, design_points: Array, shares: Array | None = None, *, is_quick: bool = False) -> Proposal:
        """A proposal for the half-spaces beyond these points, with these shares or with shares by their mass.

        A quick one may fit them less well.
        """

    @abstractmethod
    def descents(self, rng: Rng, margin: Margin, deepest: float = -700.0) -> list[SubsetDescent]:
        """Subset simulations towards margin <= 0, down to this log probability: one from each mode of the density."""

    @abstractmethod
    def fitted(
        self,
        rng: Rng,
        u: Array,
        weights: Array,
        size: float,
        basis: Array,
        others: list[Proposal],
        planes: TangentPlanes | None = None,
    ) -> Mixture:
        """A proposal that is fitted to weighted points. The arguments are those of `fit_families`."""

    def log_weights(self, u: Array, *, is_cautious: bool = False) -> Array:
        """The predicted likelihood over its mean. A cautious one is blurred by the errors of that prediction."""
        return np.zeros(len(u))

    def uncovered(self, design_points: Array, failing: Array) -> Array:
        """Those of the design points that neither a quick proposal nor one fitted to these particles may cover."""
        return design_points[:0]

    def weight_variance(self, u: Array, log_weights: Array) -> float:
        """The relative variance that errors of the predicted likelihood add to one sample of these weighted points."""
        return 0.0

    def weight_shifts(self, u: Array, log_weights: Array, called: Array, outputs: Sequence[Array]) -> Array:
        """For each of the `called` points: the log change of the weight of `u`, if its error held everywhere.

        `outputs` are the true ones of the evidence's calls at the called points.
        """
        return np.zeros(len(called))


class PriorDensity(InputDensity):
    """Independent standard normals."""

    def __init__(self, dim: int) -> None:
        self.centre = np.zeros(dim)

    def plain(self) -> Proposal:
        return StandardNormal(self.dim)

    def particles(self, rng: Rng, count: int) -> Array:
        return rng.standard_normal((count, self.dim))

    def all_around(self, index: float) -> Mixture:
        return all_around(self.dim, index)

    def log_masses(self, design_points: Array, log_least: float = -math.inf) -> Array:
        return coverage.log_masses(design_points)

    def beyond(self, design_points: Array, shares: Array | None = None, *, is_quick: bool = False) -> Proposal:
        return coverage.normals_by_distance(design_points) if shares is None else ShiftedNormals(design_points, shares)

    def descents(self, rng: Rng, margin: Margin, deepest: float = -700.0) -> list[SubsetDescent]:
        for level in levels(margin, rng, self.dim, _PARTICLES, _LEVEL_SHARE):
            if level.log_mass < deepest or level.step < 1e-3:
                break
        return [SubsetDescent(level.population.u, level.population.g, level.log_mass)]

    def fitted(
        self,
        rng: Rng,
        u: Array,
        weights: Array,
        size: float,
        basis: Array,
        others: list[Proposal],
        planes: TangentPlanes | None = None,
    ) -> Mixture:
        return fit_families(rng, u, weights, size, basis, others, planes)


def all_around(dim: int, index: float) -> Mixture:
    """The inputs themselves, which bound every weight, and wider Gaussians that reach the index in every direction.

    Among those at the origin, a variance of 1 + index^2 / dim serves a half-space best.
    """
    scales = np.sqrt(1 + floats([0, 0.3, 1]) * index**2 / dim)
    return Mixture.of([Gaussian.isotropic(np.zeros(dim), scale) for scale in scales.tolist()], [1, 1, 2])
