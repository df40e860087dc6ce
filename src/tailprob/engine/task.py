"""The options of a run, and each integral's share of its budget in the present round.

A question is a family of integrals, which are estimated in rounds of model calls. A "probe" is a call far out in the
inputs' range that looks for unknown failure regions. A "plain" sample is drawn from the inputs' own distribution.

A "setting" is one set of values of the model's parameters. Integrals at different settings may share a surrogate, which
is a cheap predictor of the model. An integral's `state` is its progress so far. A "correction" estimates the
probability from the surrogate's errors at a few fresh calls on its boundary.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats
from tailprob.engine.question import Integral, Question
from tailprob.engine.state import EngineState, IntegralState, Stage
from tailprob.engine.tuning import (
    CORRECTABLE,
    FIRST_RESIDUALS,
    LEAST_RESIDUALS,
    LEAST_SAMPLES,
    SHARED_PROBES,
    TRAINED_SETTINGS,
    USUAL_CV,
)
from tailprob.problems.systems.system import System
from tailprob.proposals.clusters import far_apart
from tailprob.regions.steps import Steps

# Of the settings that share a surrogate, so many get calls just in front of its boundary. Those calls find thin layers
# of failure, and more settings would multiply their cost.
_SETTINGS_WITH_FRONTS = 2


class EngineSettings(NamedTuple):
    """All that is fixed during one run of the engine.

    Attributes
    ----------
    question
        The integrals, and the rule that combines them.
    target_cv
        The coefficient of variation to stop at, or None to spend the whole budget.
    budget
        The most model calls.
    batch_size
        The least calls in a round.
    probes
        The number of safe probes that completes a search for failure regions.
    half_space_probes
        The smaller number of probes that is enough to find a half-space.
    plain_samples
        The number of plain samples that look for scattered crashes.
    counts_crashes
        Whether a call that gives no number counts as failed or as safe, and so may lie anywhere.
    most_training
        The most calls that are made to train a surrogate.
    check_calls
        The calls of a check of the model, which go out with the second round.
    entropy
        The seed of all the run's random streams.
    has_gradient, has_coarse
        Whether the run has the model's own gradient, and a coarse model.
    is_cheap
        Whether the model is so cheap that it serves as its own surrogate.
    fills_rounds
        Whether short rounds are filled up to the batch size, as they are if the user has given one.
    """

    question: Question
    target_cv: float | None
    budget: int
    batch_size: int
    probes: int
    half_space_probes: int
    plain_samples: int
    counts_crashes: bool
    most_training: int
    check_calls: int
    entropy: int
    has_gradient: bool = False
    has_coarse: bool = False
    is_cheap: bool = False
    fills_rounds: bool = True

    def rng(self, *key: int) -> Rng:
        """Return the random stream named by `key`, so that no step depends on how many numbers another has drawn."""
        return np.random.Generator(np.random.SFC64([self.entropy, len(key), *key]))

    def cost_of_a_point(self, index: int, *, is_for_training: bool = False) -> int:
        """Return the model calls that one point of integral `index` takes.

        These are the call for its margin, those for its evidence, and in a service life one at an earlier step. A point
        that `is_for_training` needs none at an earlier step.
        """
        question = self.question
        integral = question.integrals[index]
        settings = []
        if integral.evidence is not None:
            settings = [call.setting for call in question.evidence[integral.evidence].calls]
        if integral.has_margin and (integral.setting not in settings or question.survival):
            settings.append(integral.setting)
        cost = len(settings)
        has_earlier = question.survival is not None and integral.has_margin and index > 0 and len(question.settings) > 1
        if has_earlier and not is_for_training:
            cost += 1
        return max(cost, 1)


class Task(NamedTuple):
    """What the stages need to know of one integral in this round, beside its state.

    Attributes
    ----------
    engine
        The fixed options of the whole run.
    number
        The integral's index in the question.
    budget
        The calls that the integral may spend in all, including those that it has spent.
    batch_size, probes, plain_samples
        The integral's share of these three options of the run.
    is_leading
        Whether its probes must check the surrogate's boundary, since no other integral's probes do.
    has_fronts
        Whether its search also makes calls just in front of the predicted boundary.
    log_floor
        The log probability under which an upper bound will do.
    round
        The number of the run's present round, from 0.
    states
        The states of all the integrals.
    """

    engine: EngineSettings
    number: int
    budget: int
    batch_size: int
    probes: int
    plain_samples: int
    is_leading: bool
    has_fronts: bool
    log_floor: float
    round: int
    states: Sequence[IntegralState]

    @property
    def question(self) -> Question:
        """The question that the integral belongs to."""
        return self.engine.question

    @property
    def integral(self) -> Integral:
        """The definition of the integral."""
        return self.question.integrals[self.number]

    @property
    def dim(self) -> int:
        """The number of standard normals in a point."""
        return self.question.dim

    @property
    def system(self) -> System | None:
        """The system that combines the failure modes, or None for a single margin."""
        return self.question.reader.system

    @property
    def is_search_only(self) -> bool:
        """Whether the integral needs only a search for failure regions, and no estimate."""
        return math.isinf(self.integral.target_share)

    def steps(self, state: IntegralState) -> Steps:
        """Return the places where the discrete inputs jump, relative to the centre of the search."""
        return self.question.steps(self.number).about(state.density.centre)

    def log_survival_chance(self) -> Callable[[Array], Array] | None:
        """Return a function that predicts the log chance of surviving a service life's earlier time steps.

        It maps (points, dim) standard normals to one value each. The result is None outside a service life, for an
        integral without a margin, and where no such prediction exists.
        """
        survival = self.question.survival
        return survival.log_chance(self.states, self.number) if survival and self.integral.has_margin else None

    def rng(self, *key: int) -> Rng:
        """Return this integral's random stream named by `key`."""
        return self.engine.rng(*key) if self.number == 0 else self.engine.rng(self.number, 0, 0, *key)

    def in_batches(self, count: float) -> int:
        """Return `count` rounded to a whole number of batches, and at least one batch."""
        return self.batch_size * max(1, round(count / self.batch_size))

    def remaining(self, state: IntegralState) -> int:
        """Return the calls that the integral has left."""
        return self.budget - state.spent

    def spare(self, state: IntegralState) -> int:
        """Return the calls that are free for training and searching, after a reserve for the estimate."""
        if state.is_estimated or self.is_search_only:
            return self.remaining(state)
        # The reserve is the forecast number of samples, within limits that leave a small budget room to learn.
        variance = state.learning.variance
        least_reserve = min(LEAST_SAMPLES, self.budget * 3 // 10)
        forecast_samples = min(variance / USUAL_CV**2, self.budget // 4)
        reserve = max(least_reserve, forecast_samples)
        # A correction needs far fewer calls than sampling, and is expected under the forecast variance CORRECTABLE.
        expects_correction = variance < CORRECTABLE and state.refuted_variance == math.inf and not state.has_crashes
        if expects_correction:
            reserve = min(reserve, FIRST_RESIDUALS + LEAST_RESIDUALS // 2)
        return int(self.remaining(state) - reserve)


class Tasks:
    """The task of each integral in this state. The unfinished integrals share the remaining calls evenly.

    `engine` has the fixed options of the run, and `state` is the progress of the whole run. Calling the object with an
    integral's index gives its `Task`.
    """

    def __init__(self, engine: EngineSettings, state: EngineState) -> None:
        self.engine = engine
        self.state = state
        question = engine.question
        unfinished = [integral for integral in state.integrals if integral.stage is not Stage.DONE]
        self._unfinished = max(len(unfinished), 1)
        self._unfinished_sharing = sum(integral.is_sharing for integral in unfinished)
        self._asking_together = sum(integral.is_sharing and integral.is_asking for integral in unfinished)
        # A by-product is an integral that is not itself reported. Those with one setting and evidence share a search.
        searched = (integral for integral in question.integrals if integral.has_margin and not integral.is_by_product)
        self._shared_searches = max(len({(integral.setting, integral.evidence) for integral in searched}), 1)

    def __call__(self, index: int, calls: float | None = None) -> Task:
        """Return the task of integral `index`, with `calls` more to spend, or by default its even share."""
        engine = self.engine
        integral = self.state.integrals[index]
        if calls is None:
            calls = (engine.budget - self.state.spent) / self._unfinished
        batch_size = engine.batch_size
        plain_samples = engine.plain_samples
        if integral.is_sharing:
            batch_size = math.ceil(batch_size / max(self._asking_together or self._unfinished_sharing, 1))
            plain_samples = math.ceil(plain_samples / max(len(self.state.sharing), 1)) if plain_samples else 0
        probes = self._probes(index)
        return Task(
            engine=engine,
            number=index,
            budget=integral.spent + int(calls / engine.cost_of_a_point(index)),
            batch_size=batch_size,
            probes=probes,
            plain_samples=plain_samples if probes else 0,
            is_leading=not integral.is_sharing or index in self.spread,
            has_fronts=probes > 0 and (not integral.is_sharing or index in self.spread[:_SETTINGS_WITH_FRONTS]),
            log_floor=float(self.log_floors[index]),
            round=self.state.round,
            states=self.state.integrals,
        )

    @property
    def calls_for_sharing(self) -> float:
        """The remaining calls of all the integrals that share a surrogate."""
        return (self.engine.budget - self.state.spent) * self._unfinished_sharing / self._unfinished

    @functools.cached_property
    def log_floors(self) -> Array:
        """For each integral, the log probability under which an upper bound will do.

        An integral that needs no search either has the floor 1, which lies above any log probability.
        """
        survival = self.engine.question.survival
        states = self.state.integrals
        if survival is None:
            return np.full(len(states), -math.inf)
        floors = survival.log_floors(floats([integral.log_probability for integral in states]))
        return np.where(survival.is_moot(states), 1.0, floors)

    @functools.cached_property
    def spread(self) -> list[int]:
        """The indices of a few reported integrals whose settings lie far apart.

        If the user has said that the model is smooth, their probes serve all the integrals.
        """
        question = self.engine.question
        results = [
            k for k, integral in enumerate(question.integrals) if integral.has_margin and not integral.is_by_product
        ]
        return [results[row] for row in far_apart(question.places[results], TRAINED_SETTINGS)]

    def _probes(self, index: int) -> int:
        """Return the number of safe probes that completes the search of integral `index`.

        It is 0 for an integral without a margin, or one that needs no calls. One that is not itself reported gets only
        enough probes to find a half-space, and one with a surrogate to itself gets the full number. Those that share a
        surrogate divide the probes: among the `spread` alone if the model is declared smooth, or else among all.
        """
        engine = self.engine
        integral = engine.question.integrals[index]
        if not integral.has_margin or self.log_floors[index] >= 0:
            return 0
        least = min(engine.half_space_probes, engine.probes)
        if integral.is_by_product:
            return least
        if not self.state.integrals[index].is_sharing:
            return engine.probes
        if engine.question.is_smooth:
            return math.ceil(engine.probes / len(self.spread)) if index in self.spread else 0
        return max(least, min(engine.probes, math.ceil(SHARED_PROBES * engine.probes / self._shared_searches)))
