"""The density that an integral is taken against: the inputs' prior, or their posterior given evidence.

All that the engine knows of evidence is behind this interface. Points u are in standard normal space. A design point is
the likeliest point of a failure region. Here it is given relative to the density's `centre`, and represents the
half-space beyond it.

"Evidence" is observed data, whose likelihood weights the inputs. A "proposal" is a density that importance samples are
drawn from.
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

# A margin maps (points, dim) standard normals to one value each, which is <= 0 at failure.
Margin = Callable[[Array], Array]

# A subset simulation on a surrogate has this many particles. More meet smaller regions, and cost time.
_PARTICLES = 320

# Each of its levels keeps this share of the particles. A smaller share takes fewer levels, and loses regions sooner.
_LEVEL_SHARE = 0.2

# It ends once its Markov chains take steps under this size, since they have then stopped moving.
_LEAST_STEP = 1e-3


class SubsetDescent(NamedTuple):
    """The last population of a subset simulation on a cheap margin (Au and Beck 2001).

    Attributes
    ----------
    u
        The particles, with shape (particles, dim).
    g
        The margin of each particle.
    log_mass
        The log probability of the level that the particles sample.
    """

    u: Array
    g: Array
    log_mass: float

    @property
    def failing(self) -> Array:
        """The particles that fail."""
        return self.u[self.g <= 0]

    @property
    def nearest(self) -> Array:
        """The particles that came nearest to failure."""
        return self.u[self.g <= max(float(np.quantile(self.g, _LEVEL_SHARE, method="lower")), 0)]

    @property
    def log_probability(self) -> float:
        """The simulation's estimate of the log probability of failure."""
        return self.log_mass + safe_log(float((self.g <= 0).mean()))


class InputDensity(ABC):
    """The density of the inputs in standard normal space, given any evidence.

    Attributes
    ----------
    centre
        The point that the search for failure regions is laid about.
    probe_frame
        A Gaussian in whose coordinates the search lays its box of probes, or None for those of u.
    log_evidence
        The logarithm of the mean likelihood, as far as it is known without fresh calls.
    evidence_cv
        The coefficient of variation of that mean.
    has_evidence
        Whether the density is a posterior.
    is_exact
        Whether its likelihood rests on no surrogate, so that `log_evidence` is an estimate and not only a guess.

    The methods that are not abstract return what holds without evidence. `PosteriorDensity` overrides them.
    """

    centre: Array
    probe_frame: Gaussian | None = None
    log_evidence = 0.0
    evidence_cv = 0.0
    has_evidence = False
    is_exact = True

    @property
    def dim(self) -> int:
        """The number of standard normals in a point."""
        return len(self.centre)

    @abstractmethod
    def plain(self) -> Proposal:
        """Return a proposal that follows this density, with no regard to failure."""

    @abstractmethod
    def particles(self, rng: Rng, count: int) -> Array:
        """Return `count` equally weighted points that follow this density, as nearly as it is known."""

    @abstractmethod
    def all_around(self, index: float) -> Mixture:
        """Return a proposal that bounds every weight, and reaches the reliability `index` in every direction."""

    @abstractmethod
    def log_masses(self, design_points: Array, log_least: float = -math.inf) -> Array:
        """Return the log probability beyond each design point. Under `log_least`, an upper bound will do."""

    @abstractmethod
    def beyond(self, design_points: Array, shares: Array | None = None, *, is_quick: bool = False) -> Proposal:
        """Return a proposal for the half-spaces beyond these design points.

        They get the given `shares`, or by default shares by their probability. A proposal that `is_quick` is built
        faster, and may fit them less well.
        """

    @abstractmethod
    def descents(self, rng: Rng, margin: Margin, deepest: float = -700.0) -> list[SubsetDescent]:
        """Return a subset simulation towards margin <= 0 from each mode, down to the log probability `deepest`.

        `margin` maps (points, dim) standard normals to one value each. A mode is a peak of this density, and the prior
        has one. Each item holds the last particles of one simulation.
        """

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
        """Return a proposal that is fitted to weighted points.

        Parameters
        ----------
        rng
            The random stream for clustering.
        u
            The points, with shape (points, dim).
        weights
            The points' weights, which sum to 1.
        size
            The effective number of independent points.
        basis
            Orthonormal columns with the directions that are known to matter.
        others
            Further proposals, which get a share if they serve the points well.
        planes
            The tangent planes of the known failure regions, if the points are the true model's failures.
        """

    def log_weights(self, u: Array, *, is_cautious: bool = False) -> Array:
        """Return the log of the predicted likelihood over its mean, at each row of `u`.

        If `is_cautious`, the likelihood is blurred by the errors of that prediction.

        This default is for no evidence, and returns zeros.
        """
        return np.zeros(len(u))

    def uncovered(self, design_points: Array, failing: Array) -> Array:
        """Return those of the `design_points` that need a full proposal of their own. The prior has none.

        They are the ones that may be missed both by `beyond` with `is_quick`, and by a fit to the `failing` points of a
        subset simulation.

        Both arrays have a row for each point. This default returns no rows, and `PosteriorDensity` overrides it.
        """
        return design_points[:0]

    def within_failure(
        self, rng: Rng, margin: Margin, frame: Gaussian, v: Array, log_weights: Array
    ) -> tuple[Proposal, float] | None:
        """Return a proposal for the likely failures of one region given the evidence, and their log probability.

        The failing points `v` with their `log_weights` follow the Gaussian `frame` within that region, and are given
        in its coordinates. The result is None if the evidence rules the region out, and always without evidence.
        """
        return None

    def weight_variance(self, u: Array, log_weights: Array) -> float:
        """Return the relative variance that errors of the predicted likelihood add to one importance sample.

        The points `u` with their `log_weights` represent the integral. The variance is relative to its square.

        This default returns 0, since without evidence there is no likelihood to predict.
        """
        return 0.0

    def weight_shifts(self, u: Array, log_weights: Array, called: Array, outputs: Sequence[Array]) -> Array:
        """Return the log change of an integral that each call's error in the predicted likelihood implies.

        Each change is the one that would follow if that call's error held everywhere. There is one for each row of
        `called`. This default is for no evidence, and returns zeros.

        Parameters
        ----------
        u, log_weights
            The weighted points that represent the integral.
        called
            The points at which the model was called.
        outputs
            The true outputs at the `called` points, with an array for each of the evidence's calls.
        """
        return np.zeros(len(called))


class PriorDensity(InputDensity):
    """The inputs without evidence: `dim` independent standard normals."""

    def __init__(self, dim: int) -> None:
        self.centre = np.zeros(dim)

    def plain(self) -> Proposal:
        """Return the standard normal density itself."""
        return StandardNormal(self.dim)

    def particles(self, rng: Rng, count: int) -> Array:
        """Return `count` independent standard normal points."""
        return rng.standard_normal((count, self.dim))

    def all_around(self, index: float) -> Mixture:
        """Return Gaussians at the origin that reach the reliability `index` in every direction."""
        return all_around(self.dim, index)

    def log_masses(self, design_points: Array, log_least: float = -math.inf) -> Array:
        """Return the exact log probability of the half-space beyond each design point.

        `log_least` is ignored, since the exact value costs no more than a bound.
        """
        return coverage.log_masses(design_points)

    def beyond(self, design_points: Array, shares: Array | None = None, *, is_quick: bool = False) -> Proposal:
        """Return unit Gaussians at the design points, with these `shares` or with shares by their distance.

        `is_quick` makes no difference here.
        """
        return coverage.normals_by_distance(design_points) if shares is None else ShiftedNormals(design_points, shares)

    def descents(self, rng: Rng, margin: Margin, deepest: float = -700.0) -> list[SubsetDescent]:
        """Return one subset simulation towards margin <= 0, down to the log probability `deepest`."""
        for level in levels(margin, rng, self.dim, _PARTICLES, _LEVEL_SHARE):
            if level.log_mass < deepest or level.step < _LEAST_STEP:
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
        """Return a mixture of several families, each fitted to the points `u` with these `weights`.

        `size`, `basis`, `others` and `planes` are as in `InputDensity.fitted`.
        """
        return fit_families(rng, u, weights, size, basis, others, planes)


def all_around(dim: int, index: float) -> Mixture:
    """Return a mixture of the inputs themselves and wider Gaussians, all at the origin.

    The first bounds every weight, and the others reach the reliability `index` in every direction. Among Gaussians at
    the origin, a variance of 1 + index^2 / dim serves a half-space best, so that one gets half of the samples.
    """
    scales = np.sqrt(1 + floats([0, 0.3, 1]) * index**2 / dim)
    return Mixture.of([Gaussian.isotropic(np.zeros(dim), scale) for scale in scales.tolist()], [1, 1, 2])
