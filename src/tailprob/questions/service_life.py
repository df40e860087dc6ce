"""A service life as a question: an integral for the first failure in each step, and the curves that follow from them.

With i_k the probability of failing first in step k, given the evidence, and F_k = i_1 + ... + i_k:

    per step, given survival until then:    i_k / (1 - F_(k-1))
    cumulative, given `past` steps:         (F_k - F_past) / (1 - F_past)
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

_PAST_SHARE = 4.0  # of the target, for a step that was survived; it is tightened if the answer turns out to need it
_MOSTLY_FAILED = 0.3  # a cumulative probability from which the survivors are better integrated than subtracted
_SURVIVOR_SENSITIVITY = 1.3  # what an error of the boundary then does to a step's probability, with its survivors


class ServiceLife(IntegralFamily):
    """The margin is taken at the `times`, which are a `step` apart, and the first `past` of them were survived.

    `time` names the parameter that is the time. Without it, each mode is a history with an element for each step.
    `renewed` has the columns of each input that is drawn anew at each step. Its values are the probability in each
    future step, then the cumulative ones, and then the annual ones.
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
        self.past, self.step, self.is_smooth, self._is_history = past, float(times[0]), is_smooth, time is None
        self.is_renewed = bool(renewed)
        points = [(value,) for value in times.tolist()]
        reader = MarginReader(problem, steps=len(times) if time is None else 0)
        if time is None:
            super().__init__(reader, [problem] * len(times), renewed=renewed)
            self.integrals[: len(times)] = [
                integral._replace(variant=k) for k, integral in enumerate(self.integrals[: len(times)])
            ]
            self.places = np.pad(times[:, None] / times[-1], [(0, len(self.evidence)), (0, 0)])
            self.can_use_gradient = False
        else:
            space = Space(problem, {time: Range(points[0][0], points[-1][0])}, is_linear=True)
            super().__init__(reader, [space.at(point) for point in points], space, points, renewed)
        self.integrals[:past] = [integral._replace(target_share=_PAST_SHARE) for integral in self.integrals[:past]]
        columns = np.concatenate([np.zeros(0, np.intp), *renewed.values()])
        one_setting = len({integral.setting for integral in self.integrals[: len(times)]}) == 1
        self.survival = StepSurvival(reader, len(times), columns, one_setting=one_setting)
        self.name = f" life {time} {len(times)} {self.step:.9g} {past} {sorted(renewed)} {is_smooth}"

    def margins(self, index: int, u: Array, outputs: Array) -> Array:
        margins = super().margins(index, u, outputs)
        return margins[:, index :: self.result_count] if self._is_history and self.reader.system else margins

    def margins_of_variants(self, index: int, u: Array, outputs: Array) -> list[Array]:
        if not self._is_history:
            return super().margins_of_variants(index, u, outputs)
        margins = super().margins(index, u, outputs)
        return [margins[:, step :: self.result_count] for step in range(self.result_count)]

    def combine(self, estimates: Sequence[IntegralEstimate]) -> Combination:
        count, past = self.result_count, self.past
        log_evidence = estimates[count].log_value if self.evidence else 0.0
        logs = floats([estimate.log_value for estimate in estimates[:count]])
        first = np.exp(np.minimum(logs - log_evidence, 0)) if log_evidence > -math.inf else np.zeros(count)
        # Row k has the derivatives of a probability's logarithm by the logarithm of each step's first failures.
        alive, of_alive = self._survivors(first, estimates)
        per_step, of_per_step = np.minimum(first / alive, 1), np.eye(count) - of_alive
        allowances = np.zeros(count)
        for k, estimate in enumerate(estimates[:count]):
            if not of_alive[k].any() and alive[k] < 1 and estimate.survival is not None:
                of_per_step[k, k], allowances[k] = _SURVIVOR_SENSITIVITY, estimate.survival.alive_cv
        lost = np.cumsum(first[past:])
        of_lost = np.pad(np.tril(first[past:] / np.maximum(lost, 1e-300)[:, None]), [(0, 0), (past, 0)])
        cumulative, of_cumulative = np.minimum(lost / alive[past], 1), of_lost - of_alive[past]
        annual, by_per_step, of_interpolation = annual_from_steps(
            per_step[past:], self.step, is_renewed=self.is_renewed
        )
        of_annual = of_per_step[past:] if self.step == 1 else by_per_step @ of_per_step[past:]
        sensitivities = np.vstack([of_per_step[past:], of_cumulative, of_annual])
        if self.evidence:
            sensitivities = np.column_stack([sensitivities, -sensitivities.sum(axis=1)])
        of_annual_allowance = np.hypot(np.abs(by_per_step) @ allowances[past:], of_interpolation)
        allowances = np.concatenate([allowances[past:], np.full(len(lost), allowances[past]), of_annual_allowance])
        with np.errstate(divide="ignore"):
            return Combination(np.log(np.concatenate([per_step[past:], cumulative, annual])), sensitivities, allowances)

    def _survivors(self, first: Array, estimates: Sequence[IntegralEstimate]) -> tuple[Array, Array]:
        """The probability of reaching each step, and the derivatives of its logarithm.

        It is what the earlier steps leave. Where that is the smaller part, a difference would magnify their errors, so
        the surrogates' own integral of the survivors is taken if there is one. That has no such derivatives.
        """
        alive = np.maximum(1 - np.cumsum(first) + first, np.maximum(first, 1e-150))
        derivatives = -np.tril(first / alive[:, None], -1)
        for k, estimate in enumerate(estimates[: len(first)]):
            if estimate.survival is not None and -math.inf < estimate.survival.log_alive < math.log1p(-_MOSTLY_FAILED):
                alive[k], derivatives[k] = max(math.exp(estimate.survival.log_alive), first[k]), 0
        return floats(alive), floats(derivatives)

    def _evidence_of(self, problem: Problem) -> Problem:
        """What was found in the past does not move with the time."""
        return self.reader.problem
