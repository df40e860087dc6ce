"""What a run is given, and each integral's share of it in the present round."""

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

_WITH_FRONTS = 2  # of the settings that share a surrogate, those that get calls in front of its boundary


class EngineSettings(NamedTuple):
    """A run of the engine on one question, with a `budget` of calls, at least `batch_size` of them in a round.

    So many `probes` and `plain_samples` complete a search, and `half_space_probes` are enough for a half-space. If it
    `counts_crashes` as failures or as safe, they may lie anywhere. At most `most_training` calls are made to learn
    from. The `riders` are calls of a check of the model, which go out with the second round. It `fills_rounds` where
    the user has given a batch size.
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
    riders: int
    entropy: int
    has_gradient: bool = False
    has_coarse: bool = False
    fills_rounds: bool = True

    def rng(self, *key: int) -> Rng:
        """Each use has its own stream, so that no step depends on how many numbers another has drawn."""
        return np.random.Generator(np.random.SFC64([self.entropy, len(key), *key]))

    def cost_of_a_point(self, index: int, *, is_for_training: bool = False) -> int:
        """In calls: its own, those of its evidence, and one at an earlier step unless it is for training."""
        question, integral = self.question, self.question.integrals[index]
        settings = (
            [] if integral.evidence is None else [call.setting for call in question.evidence[integral.evidence].calls]
        )
        if integral.has_margin and (integral.setting not in settings or question.survival):
            settings.append(integral.setting)
        has_earlier = question.survival is not None and integral.has_margin and index > 0 and len(question.settings) > 1
        return max(len(settings) + (has_earlier and not is_for_training), 1)


class Task(NamedTuple):
    """What the stages need to know of the integral with this `number`, beside its state.

    It may go on until it has spent its `budget`. Under `log_floor`, an upper bound will do for its probability. If it
    `is_leading`, no other's probes check its surrogate. If it `has_fronts`, its search makes calls in front of the
    predicted boundary. `states` are those of all integrals.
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
        return self.engine.question

    @property
    def integral(self) -> Integral:
        return self.question.integrals[self.number]

    @property
    def dim(self) -> int:
        return self.question.dim

    @property
    def system(self) -> System | None:
        return self.question.reader.system

    @property
    def is_search_only(self) -> bool:
        return math.isinf(self.integral.target_share)

    def steps(self, state: IntegralState) -> Steps:
        """Those of the discrete inputs, about the centre of the search."""
        return self.question.steps(self.number).about(state.density.centre)

    def log_survival_chance(self) -> Callable[[Array], Array] | None:
        survival = self.question.survival
        return survival.log_chance(self.states, self.number) if survival and self.integral.has_margin else None

    def rng(self, *key: int) -> Rng:
        return self.engine.rng(*key) if self.number == 0 else self.engine.rng(self.number, 0, 0, *key)

    def in_batches(self, count: float) -> int:
        return self.batch_size * max(1, round(count / self.batch_size))

    def remaining(self, state: IntegralState) -> int:
        return self.budget - state.spent

    def spare(self, state: IntegralState) -> int:
        """The calls that the estimate leaves for other things. It keeps up to a quarter of the budget."""
        if state.is_estimated or self.is_search_only:
            return self.remaining(state)
        variance = state.learning.variance
        kept = max(min(LEAST_SAMPLES, self.budget * 3 // 10), min(variance / USUAL_CV**2, self.budget // 4))
        if variance < CORRECTABLE and state.refuted_variance == math.inf and not state.has_crashes:
            kept = min(kept, FIRST_RESIDUALS + LEAST_RESIDUALS // 2)
        return int(self.remaining(state) - kept)


class Tasks:
    """The task of each integral in this state. The unfinished integrals share the remaining calls evenly."""

    def __init__(self, engine: EngineSettings, state: EngineState) -> None:
        self.engine, self.state = engine, state
        question = engine.question
        unfinished = [integral for integral in state.integrals if integral.stage is not Stage.DONE]
        self._unfinished = max(len(unfinished), 1)
        self._unfinished_sharing = sum(integral.is_sharing for integral in unfinished)
        self._asking_together = sum(integral.is_sharing and integral.is_asking for integral in unfinished)
        searched = (integral for integral in question.integrals if integral.has_margin and not integral.is_by_product)
        self._shared_searches = max(len({(integral.setting, integral.evidence) for integral in searched}), 1)

    def __call__(self, index: int, calls: float | None = None) -> Task:
        """With so many more `calls` to spend, or else with its even share."""
        engine, integral = self.engine, self.state.integrals[index]
        if calls is None:
            calls = (engine.budget - self.state.spent) / self._unfinished
        batch_size, plain_samples = engine.batch_size, engine.plain_samples
        if integral.is_sharing:
            batch_size = math.ceil(batch_size / max(self._asking_together or self._unfinished_sharing, 1))
            plain_samples = math.ceil(plain_samples / max(len(self.state.sharing), 1)) if plain_samples else 0
        probes = self._probes(index)
        return Task(
            engine,
            index,
            integral.spent + int(calls / engine.cost_of_a_point(index)),
            batch_size,
            probes,
            plain_samples if probes else 0,
            not integral.is_sharing or index in self.spread,
            probes > 0 and (not integral.is_sharing or index in self.spread[:_WITH_FRONTS]),
            float(self.log_floors[index]),
            self.state.round,
            self.state.integrals,
        )

    @property
    def calls_for_sharing(self) -> float:
        """The remaining calls of all the integrals that share a surrogate."""
        return (self.engine.budget - self.state.spent) * self._unfinished_sharing / self._unfinished

    @functools.cached_property
    def log_floors(self) -> Array:
        """An integral that needs no search either has a floor above any probability."""
        survival, states = self.engine.question.survival, self.state.integrals
        if survival is None:
            return np.full(len(states), -math.inf)
        floors = survival.log_floors(floats([integral.log_probability for integral in states]))
        return np.where(survival.is_moot(states), 1.0, floors)

    @functools.cached_property
    def spread(self) -> list[int]:
        """A few of the question's results that lie far apart. With the user's word, their probes stand for all."""
        question = self.engine.question
        results = [
            k for k, integral in enumerate(question.integrals) if integral.has_margin and not integral.is_by_product
        ]
        return [results[row] for row in far_apart(question.places[results], TRAINED_SETTINGS)]

    def _probes(self, index: int) -> int:
        engine, integral = self.engine, self.engine.question.integrals[index]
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
