"""What a question gives the engine: its settings, margins and weights, and the rule that combines its integrals."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from tailprob.basics.arrays import Array, Rng
from tailprob.engine.calls import NO_SETTING, Calls, EarlierSteps, Query
from tailprob.engine.density import InputDensity
from tailprob.engine.estimators.correction import SurvivalFactor
from tailprob.engine.state import IntegralState
from tailprob.engine.surrogates.kriging import Chart, OwnChart
from tailprob.problems.problem import Problem
from tailprob.problems.systems.margins import MarginReader
from tailprob.regions.steps import Steps
from tailprob.surrogates.features import InputFeatures


class Integral(NamedTuple):
    """E[w(u) 1{g(u) <= 0}], where g is the margin of `problem`.

    `setting` numbers the values that the model sees, so one call serves all integrals of a setting. Those differ in
    their `variant`, which is what only the limit states see. Without a setting there is no margin, and the integral is
    the mean of the weight. `evidence` numbers the likelihood in that weight. The integral's target cv is the question's
    times `target_share`; an infinite one asks for the search alone. One that `is_by_product` gets a lighter search.
    """

    problem: Problem
    setting: int
    variant: int = 0
    evidence: int | None = None
    target_share: float = 1.0
    is_by_product: bool = False

    @property
    def has_margin(self) -> bool:
        return self.setting != NO_SETTING


class IntegralEstimate(NamedTuple):
    """An integral's value as a logarithm, with its cv.

    Errors that `are_correlated` add up in a sum, and not in squares.

    An integral that is too small to matter has the value 0, and only an upper bound.
    """

    log_value: float
    cv: float
    is_correlated: bool = False
    log_bound: float | None = None
    survival: SurvivalFactor | None = None


class Combination(NamedTuple):
    """The values that a question reports, as logarithms.

    `sensitivities` is a dense or a sparse matrix of their derivatives by the integrals' logarithms. `allowances` are
    relative errors of the rule itself, which no call can reduce. A value's target is the question's times its share in
    `target_shares`.
    """

    log_values: Array
    sensitivities: Any
    allowances: Array
    target_shares: Array | float = 1.0


class EvidenceCall(Protocol):
    """A call that evidence needs for each point: at this `setting`, and at `points` of that point."""

    @property
    def setting(self) -> int: ...

    def points(self, u: Array) -> Array: ...


class EvidenceWeight(Protocol):
    """The likelihood of all the evidence together."""

    @property
    def calls(self) -> Sequence[EvidenceCall]: ...

    def log_likelihood(self, u: Array, outputs: Sequence[Array]) -> Array:
        """Given the outputs of its `calls` at these points."""

    def density(self, rng: Rng, calls: Calls, earlier: InputDensity | None) -> InputDensity:
        """The inputs given the evidence, as far as these calls show it."""


class Survival(Protocol):
    """The weight of a service life: integral k counts a failure only if the steps 0 to k - 1 were survived."""

    def log_guess(self, index: int) -> float:
        """A low guess at the share of this step's failures that are first failures."""

    def log_floors(self, log_guesses: Array) -> Array:
        """For each integral, the probability under which an upper bound will do, given a guess at all of them."""

    def is_moot(self, states: Sequence[IntegralState]) -> Sequence[bool]:
        """Whether each integral comes after a step that all but surely fails, and so needs no calls at all."""

    def log_chance(self, states: Sequence[IntegralState], index: int) -> Callable[[Array], Array] | None:
        """Where the surrogates say that this step's failures are first failures, to guide the samples."""

    def earlier_steps(
        self, rng: Rng, states: Sequence[IntegralState], index: int, query: Query, g: Array
    ) -> EarlierSteps | None:
        """The calls at earlier steps that these points need, now that their own margins `g` are known."""

    def factors(self, rng: Rng, states: Sequence[IntegralState]) -> dict[int, SurvivalFactor | None]:
        """For each corrected step that lacks its factor. It is None where an earlier step's surrogate is in doubt."""


class Question(ABC):
    """A point has `dim` standard normals: the problem's own, and then any that only evidence uses.

    `name` tells questions on one problem apart in a store. If the question `is_smooth`, the user has said that the
    model changes gradually between its settings. If it `outlives_errors`, a model that fails at one setting leaves the
    other integrals standing.
    """

    name = ""
    reader: MarginReader
    dim: int
    settings: Sequence[Problem]
    integrals: Sequence[Integral]
    evidence: Sequence[EvidenceWeight] = ()
    survival: Survival | None = None
    is_smooth = outlives_errors = False
    can_use_gradient = can_use_coarse = keeps_samples = True

    @abstractmethod
    def combine(self, estimates: Sequence[IntegralEstimate]) -> Combination:
        """The question's values, from an estimate of each integral."""

    def model_points(self, index: int, u: Array) -> Array:
        """The standard normals that the model is called at, for these points of an integral."""
        return u[:, : self.reader.problem.dim]

    def margins(self, index: int, u: Array, outputs: Array) -> Array:
        """An integral's margins, with the shape (points, elements), from the outputs of calls at its setting."""
        return self.reader.margins(self.integrals[index].problem, self.model_points(index, u), outputs)

    def margins_of_variants(self, index: int, u: Array, outputs: Array) -> list[Array]:
        """Likewise, for each variant at this integral's setting."""
        return [self.margins(index, u, outputs)]

    @functools.cached_property
    def places(self) -> Array:
        """A row for each integral. Those that lie close are neighbours, whose surrogates err alike."""
        return np.zeros((len(self.integrals), 1))

    def shared_charts(self, extra: Array) -> Sequence[Chart]:
        """For each setting, its points in the coordinates of one surrogate, followed by that row of `extra`."""
        return [self.chart(setting) for setting in range(len(self.settings))]

    @functools.cached_property
    def chart(self) -> Callable[[int], Chart]:
        """The chart of a surrogate that serves one setting alone."""
        features = functools.cache(InputFeatures)
        return lambda setting: OwnChart(features(self.settings[setting].inputs), self.settings[setting].dim)

    @functools.cached_property
    def steps(self) -> Callable[[int], Steps]:
        """The steps of the discrete inputs at an integral's setting."""
        steps_of = functools.cache(Steps.of)
        return lambda index: steps_of(self.integrals[index].problem.inputs)
