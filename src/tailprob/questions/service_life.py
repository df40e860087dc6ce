"""A service life as a question: an integral for the first failure in each time step, and the curves that follow.

With i_k the probability of failing first in step k, given the evidence, and F_k = i_1 + ... + i_k:

    per step, given survival until then:    i_k / (1 - F_(k-1))
    cumulative, given `past` steps:         (F_k - F_past) / (1 - F_past)

A value's "sensitivities" are the derivatives of its logarithm by the logarithms of the integrals. Its "allowance" is a
relative error of the rule itself, which no call can reduce.

A "question" tells the default method which integrals to estimate, and how to combine them into values. A margin is <= 0
at failure, and u is a point in standard normal space. `outputs` are the model's, with a row for each point. Steps that
one call serves together are "variants" of one "setting". `estimates` has the estimate of each i_k, and then that of the
evidence's mean likelihood if there is evidence. A cv is a standard error over its estimate.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.engine.question import Combination, IntegralEstimate
from tailprob.problems.problem import Problem
from tailprob.problems.systems.margins import MarginReader
from tailprob.questions.annual import annual_from_steps
from tailprob.questions.family import IntegralFamily
from tailprob.questions.ranges import Range
from tailprob.questions.space import Space
from tailprob.questions.survival import StepSurvival

# A step that was survived starts with this many times the target cv. It is tightened if the answer needs that.
_PAST_SHARE = 4.0

# From this cumulative probability on, the survivors are better integrated than found by subtraction.
_MOSTLY_FAILED = 0.3

# An error of the boundary then moves the survivors too, and so a step's probability by this many times as much.
_SURVIVOR_SENSITIVITY = 1.3


class ServiceLife(IntegralFamily):
    """The question of a service life.

    Its values are the probability in each future step, then the cumulative ones, and then the annual ones.

    The base class makes an integral for each step, and one more for any evidence. It gives `integrals`, `evidence`,
    `reader`, and `result_count`, which here is the number of steps. The attribute `survival` is the weight by which the
    engine counts only first failures.

    Parameters
    ----------
    problem
        The problem, with any evidence.
    time
        The name of the parameter that is the time. If it is None, each mode is a history with an element for each step.
    times
        The end of each step, at which the margin is taken. They are evenly spaced, so the first is also `step`.
    past
        The number of first steps that are known to have been survived.
    renewed
        The columns of standard normal space of each input that is drawn anew at each step.
    is_smooth
        Whether the user has said that the model changes gradually with time.
    """

    survival: StepSurvival
    keeps_samples = False

    def __init__(
        self,
        problem: Problem,
        time: str | None,
        times: Array,
        past: int,
        renewed: Mapping[str, Indices],
        *,
        is_smooth: bool = False,
    ) -> None:
        count = len(times)
        self.past = past
        self.step = float(times[0])
        self.is_smooth = is_smooth
        self.is_renewed = bool(renewed)
        self._is_history = time is None
        reader = MarginReader(problem, steps=count if time is None else 0)
        if time is None:
            # One call gives the whole history, so the steps are variants of one setting.
            super().__init__(reader, [problem] * count, renewed=renewed)
            for k in range(count):
                self.integrals[k] = self.integrals[k]._replace(variant=k)
            self.places = np.pad(times[:, None] / times[-1], [(0, len(self.evidence)), (0, 0)])
            self.can_use_gradient = False
        else:
            points = [(value,) for value in times.tolist()]
            space = Space(problem, {time: Range(points[0][0], points[-1][0])}, is_linear=True)
            super().__init__(reader, [space.at(point) for point in points], space, points, renewed)
        self.integrals[:past] = [integral._replace(target_share=_PAST_SHARE) for integral in self.integrals[:past]]
        renewed_columns = np.concatenate([np.zeros(0, np.intp), *renewed.values()])
        has_one_setting = len({integral.setting for integral in self.integrals[:count]}) == 1
        self.survival = StepSurvival(reader, count, renewed_columns, has_one_setting=has_one_setting)
        self.name = f" life {time} {count} {self.step:.9g} {past} {sorted(renewed)} {is_smooth}"

    def margins(self, index: int, u: Array, outputs: Array) -> Array:
        """Return the margins at the step `index`, with a row for each point, from the `outputs` of calls at `u`.

        The columns are the separate margins that the model has at one step.
        """
        margins = super().margins(index, u, outputs)
        # A history has each failure mode's steps in consecutive columns. `reader.system` is None until a call has
        # worked.
        return margins[:, index :: self.result_count] if self._is_history and self.reader.system else margins

    def margins_of_variants(self, index: int, u: Array, outputs: Array) -> list[Array]:
        """Return the margins at every step that shares its calls with the step `index`.

        The result has an array for each such step, with a row for each of the points `u` and their `outputs`.
        """
        if not self._is_history:
            return super().margins_of_variants(index, u, outputs)
        margins = super().margins(index, u, outputs)
        return [margins[:, step :: self.result_count] for step in range(self.result_count)]

    def combine(self, estimates: Sequence[IntegralEstimate]) -> Combination:
        """Return the per-step, cumulative and annual probabilities, from the estimates of the first failures.

        The result has three blocks of values in that order, each with one for every step after the `past` ones. Each
        value comes as its log, its sensitivities to all the integrals, and its allowance.
        """
        count = self.result_count
        past = self.past
        log_evidence = estimates[count].log_value if self.evidence else 0.0
        log_integrals = floats([estimate.log_value for estimate in estimates[:count]])
        first_failures = np.zeros(count)
        if log_evidence > -math.inf:
            first_failures = np.exp(np.minimum(log_integrals - log_evidence, 0))
        alive, alive_sensitivities = self._survivors(first_failures, estimates)

        per_step = np.minimum(first_failures / alive, 1)[past:]
        step_sensitivities = np.eye(count) - alive_sensitivities
        step_allowances = np.zeros(count)
        for k, estimate in enumerate(estimates[:count]):
            are_survivors_integrated = not alive_sensitivities[k].any() and alive[k] < 1
            if are_survivors_integrated and estimate.log_alive < 0:
                step_sensitivities[k, k] = _SURVIVOR_SENSITIVITY
                step_allowances[k] = estimate.alive_cv
        step_sensitivities = step_sensitivities[past:]
        step_allowances = step_allowances[past:]

        failed_since = np.cumsum(first_failures[past:])
        shares_of_steps = np.tril(first_failures[past:] / np.maximum(failed_since, 1e-300)[:, None])
        cumulative = np.minimum(failed_since / alive[past], 1)
        cumulative_sensitivities = np.pad(shares_of_steps, [(0, 0), (past, 0)]) - alive_sensitivities[past]
        cumulative_allowances = np.full(len(cumulative), step_allowances[0])

        annual = annual_from_steps(per_step, self.step, is_renewed=self.is_renewed)
        annual_sensitivities = step_sensitivities if self.step == 1 else annual.sensitivities @ step_sensitivities
        annual_allowances = np.hypot(np.abs(annual.sensitivities) @ step_allowances, annual.allowances)

        sensitivities = np.vstack([step_sensitivities, cumulative_sensitivities, annual_sensitivities])
        if self.evidence:
            # The evidence's mean likelihood divides every integral.
            sensitivities = np.column_stack([sensitivities, -sensitivities.sum(axis=1)])
        allowances = np.concatenate([step_allowances, cumulative_allowances, annual_allowances])
        with np.errstate(divide="ignore"):
            log_values = np.log(np.concatenate([per_step, cumulative, annual.probabilities]))
        return Combination(log_values, sensitivities, allowances)

    def _survivors(self, first_failures: Array, estimates: Sequence[IntegralEstimate]) -> tuple[Array, Array]:
        """Return the probability of reaching each step, and its sensitivities with shape (steps, steps).

        It is what the earlier steps leave. Once much has failed, that difference would magnify their errors, so the
        surrogates' own integral of the survivors is taken if there is one. That has no sensitivities.

        `first_failures` holds each step's i_k.
        """
        alive = np.maximum(1 - np.cumsum(first_failures) + first_failures, np.maximum(first_failures, 1e-150))
        sensitivities = -np.tril(first_failures / alive[:, None], -1)
        for k, estimate in enumerate(estimates[: len(first_failures)]):
            if -math.inf < estimate.log_alive < math.log1p(-_MOSTLY_FAILED):
                alive[k] = max(math.exp(estimate.log_alive), first_failures[k])
                sensitivities[k] = 0
        return floats(alive), floats(sensitivities)

    def _problem_for_evidence(self, problem: Problem) -> Problem:
        """Return the problem as it was given, whichever step's `problem` is asked about.

        This overrides the base class's hook, since what was found in the past does not move with the time.
        """
        return self.reader.problem
