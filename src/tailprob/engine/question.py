"""The interface between the engine and a question, such as an estimate, a sweep or a service life.

A question is a family of integrals E[w(u) 1{g(u) <= 0}] and a rule that combines them into the values to report. u is a
point in standard normal space. g is a margin: a limit state's value, which is <= 0 at failure. The weight w is the
likelihood of evidence, or survival of the earlier steps of a life, or 1. A "setting" is one set of values of the
parameters that the model sees.

"Evidence" is observed data, whose likelihood weights the inputs. A "cv" is a coefficient of variation. A "correction"
estimates the probability from the surrogate's errors at a few fresh calls on its boundary. "Elements" are the separate
margins of a model that has several.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from tailprob.basics.arrays import Array, Indices, Rng
from tailprob.engine.calls import NO_SETTING, Calls, EarlierSteps, Query
from tailprob.engine.density import InputDensity
from tailprob.engine.estimators.correction import SurvivalFactor
from tailprob.engine.state import IntegralState
from tailprob.engine.surrogates.kriging import Chart, InputChart
from tailprob.problems.problem import Problem
from tailprob.problems.systems.margins import MarginReader
from tailprob.regions.steps import Steps
from tailprob.surrogates.features import InputFeatures


class Integral(NamedTuple):
    """One integral, E[w(u) 1{g(u) <= 0}].

    Attributes
    ----------
    problem
        The problem whose margin is g.
    setting
        The index into the question's settings. One model call serves all integrals of a setting. With `NO_SETTING`
        there is no margin, and the integral is the mean of the weight.
    variant
        Tells apart the integrals of one setting, which differ in values that only the limit states see.
    evidence
        The index of the evidence whose likelihood is in the weight, or None.
    target_share
        The integral's target cv over the question's. Infinity asks for the search for failure regions alone.
    is_by_product
        Whether the integral is not itself a result, and so gets a lighter search.
    """

    problem: Problem
    setting: int
    variant: int = 0
    evidence: int | None = None
    target_share: float = 1.0
    is_by_product: bool = False

    @property
    def has_margin(self) -> bool:
        """Whether the integrand has a failure indicator, and is not the weight alone."""
        return self.setting != NO_SETTING


class IntegralEstimate(NamedTuple):
    """The estimate of one integral.

    Attributes
    ----------
    log_value
        The logarithm of the estimate.
    cv
        The estimate's coefficient of variation.
    is_correlated
        Whether the error moves with that of the other correlated integrals. Such errors add up directly in a sum, and
        not in squares.
    log_bound
        For an integral that is too small to matter, the logarithm of an upper bound. Its value is then 0.
    log_alive, alive_cv
        In a service life, the log probability of reaching this step and its cv, if that was integrated by itself.
    """

    log_value: float
    cv: float
    is_correlated: bool = False
    log_bound: float | None = None
    log_alive: float = 0.0
    alive_cv: float = 0.0


class Combination(NamedTuple):
    """The values that a question reports, as functions of its integrals.

    Attributes
    ----------
    log_values
        The logarithm of each value.
    sensitivities
        A (values, integrals) matrix: the derivatives of the log values by the log integrals.
    allowances
        Each value's relative error from the rule itself, which no call can reduce.
    target_shares
        Each value's target cv over the question's.
    """

    log_values: Array
    sensitivities: Array
    allowances: Array
    target_shares: Array | float = 1.0


class EvidenceCall(Protocol):
    """A model call that is needed at each point to compute the likelihood of the evidence."""

    @property
    def setting(self) -> int:
        """The index of the setting at which the model is called."""

    def points(self, u: Array) -> Array:
        """Return the standard normals to call the model at, one row for each row of `u`."""


class EvidenceWeight(Protocol):
    """The likelihood of all the evidence together."""

    @property
    def calls(self) -> Sequence[EvidenceCall]:
        """The model calls that the likelihood needs at each point. Evidence on the inputs alone needs none."""

    def log_likelihood(self, u: Array, outputs: Sequence[Array]) -> Array:
        """Return the log likelihood at each row of `u`, given a (points, outputs) array for each of `calls`."""

    def density(self, rng: Rng, calls: Calls, earlier: InputDensity | None) -> InputDensity:
        """Return the posterior of the inputs as far as `calls` show it, starting from an `earlier` one if given."""


class Survival(Protocol):
    """The weight of a service life: integral k counts a failure only if the steps 0 to k - 1 were survived.

    The "first failures" of a step are those with no failure at an earlier one. `states` has the progress of each step's
    integral.

    Attributes
    ----------
    renewed
        The columns of u that are drawn anew at each step.
    """

    renewed: Indices

    def log_guess(self, index: int) -> float:
        """Return a low guess at the log share of step `index`'s failures that are first failures."""

    def log_floors(self, log_guesses: Array) -> Array:
        """Return for each integral the log probability under which an upper bound will do.

        `log_guesses` has the present guess at each integral's log probability.
        """

    def is_moot(self, states: Sequence[IntegralState]) -> Sequence[bool]:
        """Return whether each integral comes after a step that all but surely fails, and so needs no calls."""

    def log_chance(self, states: Sequence[IntegralState], index: int) -> Callable[[Array], Array] | None:
        """Return a function of u: the predicted log chance of surviving the steps before `index`.

        It shapes the importance density. The result is None if there is no such prediction.
        """

    def earlier_steps(
        self, rng: Rng, states: Sequence[IntegralState], index: int, query: Query, g: Array
    ) -> EarlierSteps | None:
        """Return the calls at earlier steps that the query's points need, given their margins `g` at step `index`."""

    def factors(self, rng: Rng, states: Sequence[IntegralState]) -> dict[int, SurvivalFactor | None]:
        """Return the survival factor of each step that has a residual correction and still lacks one.

        A factor is None where an earlier step has no surrogate that can be relied on.
        """


def redraw_renewed(rng: Rng, u: Array, renewed: Indices) -> None:
    """Write fresh standard normals over the `renewed` columns of the points `u`."""
    u[:, renewed] = rng.standard_normal((len(u), len(renewed)))


class Question(ABC):
    """What the engine is asked: a family of integrals, and the rule that combines them.

    Attributes
    ----------
    name
        Tells questions on one problem apart in a store.
    reader
        Computes margins from the model's outputs.
    dim
        The standard normals of a point: the problem's, and then any that only the evidence uses.
    settings
        The problem at each set of parameter values that the model sees.
    integrals
        The integrals to estimate.
    evidence
        The likelihoods that the integrals refer to by index.
    survival
        The weight of a service life, or None.
    is_smooth
        Whether the user has said that the model changes gradually between its settings.
    outlives_errors
        Whether a model error at one setting leaves the other integrals standing.
    can_use_gradient, can_use_coarse
        Whether the engine may use the model's gradient, and a coarse model.
    keeps_samples
        Whether the samples are kept for the results.
    """

    name = ""
    reader: MarginReader
    dim: int
    settings: Sequence[Problem]
    integrals: Sequence[Integral]
    evidence: Sequence[EvidenceWeight] = ()
    survival: Survival | None = None
    is_smooth = False
    outlives_errors = False
    can_use_gradient = True
    can_use_coarse = True
    keeps_samples = True

    @abstractmethod
    def combine(self, estimates: Sequence[IntegralEstimate]) -> Combination:
        """Return the question's values, from an estimate of each integral."""

    def model_points(self, index: int, u: Array) -> Array:
        """Return the standard normals that the model is called at, for the points `u` of integral `index`.

        `u` has shape (points, dim). This default drops the columns that only the evidence uses, whatever the `index`. A
        subclass overrides it where an integral calls the model elsewhere than at u.
        """
        dim = self.reader.problem.dim
        return u if u.shape[1] == dim else u[:, :dim]

    def margins(self, index: int, u: Array, outputs: Array) -> Array:
        """Return the (points, elements) margins of integral `index`, from the model's `outputs` at `u`."""
        return self.reader.margins(self.integrals[index].problem, self.model_points(index, u), outputs)

    def margins_of_variants(self, index: int, u: Array, outputs: Array) -> list[Array]:
        """Return a (points, elements) array of margins for each variant at the setting of integral `index`.

        A variant is one set of the values that only the limit states see, so the same `outputs` at `u` serve all. This
        default is for a single variant. A question with several overrides it.
        """
        return [self.margins(index, u, outputs)]

    @functools.cached_property
    def places(self) -> Array:
        """Coordinates with a row for each integral. Those that lie close are neighbours, whose surrogates err alike.

        This default puts all at 0. A question over several settings overrides it.
        """
        return np.zeros((len(self.integrals), 1))

    def shared_charts(self, extra: Array) -> Sequence[Chart]:
        """Return for each setting the map from u to the coordinates of a surrogate that all settings share.

        `extra` has a row for each setting, with further coordinates to append. This default ignores it, and gives each
        setting's plain `chart`. A question over several settings overrides it.
        """
        return [self.chart(setting) for setting in range(len(self.settings))]

    @functools.cached_property
    def chart(self) -> Callable[[int], Chart]:
        """A function from a setting's index to the coordinates of a surrogate that serves that setting alone."""
        features = functools.cache(InputFeatures)
        return lambda setting: InputChart(features(self.settings[setting].inputs), self.settings[setting].dim)

    @functools.cached_property
    def steps(self) -> Callable[[int], Steps]:
        """A function from an integral's index to the places in u where its discrete inputs jump."""
        steps_of = functools.cache(Steps.of)
        return lambda index: steps_of(self.integrals[index].problem.inputs)
