"""The probability of failure at each of several values of a problem's parameters, given its evidence.

    P_k = E[L_k(u) 1{g_k(u) <= 0}] / E[L_k(u)]

A plain estimate is the case of one value and no evidence. Values at which the evidence is the same share its
denominator, and those that the model cannot tell apart share their calls.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.engine.calls import NO_SETTING, Calls
from tailprob.engine.density import InputDensity
from tailprob.engine.question import Combination, Integral, IntegralEstimate, Question
from tailprob.engine.reporting.outcome import EngineOutcome
from tailprob.engine.running.driver import Effort, SoFar, answer
from tailprob.engine.running.earlier_calls import earlier_calls
from tailprob.engine.running.forecast import usual_cost
from tailprob.engine.surrogates.kriging import Chart
from tailprob.engine.weighting import first_densities
from tailprob.models.calling.blas import one_thread
from tailprob.problems.problem import Problem
from tailprob.problems.systems.margins import MarginReader
from tailprob.questions.evidence import WeightOfEvidence
from tailprob.questions.evidence_search import search_evidence
from tailprob.questions.likelihood import occasions_of
from tailprob.questions.space import Point, Space
from tailprob.sampling.run import Run

# The numerator and the denominator add their errors in squares, and the denominator's is the cheaper to bring down.
_NUMERATOR_SHARE, _DENOMINATOR_SHARE = 0.85, 0.5


class IntegralFamily(Question):
    """An integral for each of the `problems`, in their order, and then one for each distinct evidence.

    The problems are those of a `space` at its `points`, if there is more than one. The evidence has further columns for
    the `renewed` inputs.
    """

    evidence: list[WeightOfEvidence]
    integrals: list[Integral]

    def __init__(
        self,
        reader: MarginReader,
        problems: Sequence[Problem],
        space: Space | None = None,
        points: Sequence[Point] = (),
        renewed: Mapping[str, Indices] | None = None,
    ) -> None:
        self.reader, self.dim, self._space = reader, reader.problem.dim, space
        self.settings: list[Problem] = []
        self._setting_numbers: dict[tuple[float, ...], int] = {}
        settings = [self._setting_of(problem) for problem in problems]
        self._points = dict(zip(settings, points))
        self.evidence, self.integrals = [], []
        variants, evidence_numbers = dict[tuple[float, ...], int](), dict[tuple[float, ...], int]()
        for problem, setting in zip(problems, settings):
            variant, number = variants.setdefault(self._variant_values(problem), len(variants)), None
            if (given := self._evidence_of(problem)).evidence:
                number = evidence_numbers.setdefault(self._evidence_values(given), len(evidence_numbers))
                if number == len(self.evidence):
                    occasions, self.dim = occasions_of(given, self._setting_of, renewed or {})
                    self.evidence.append(WeightOfEvidence(occasions, self.dim, reader))
            share = _NUMERATOR_SHARE if number is not None and self.evidence[number].calls else 1.0
            self.integrals.append(Integral(problem, setting, variant, number, share))
        self._variants = {(integral.setting, integral.variant): k for k, integral in enumerate(self.integrals)}
        self._variant_count, self.result_count = len(variants), len(problems)
        self.integrals += [
            Integral(reader.problem, NO_SETTING, 0, number, _DENOMINATOR_SHARE) for number in range(len(self.evidence))
        ]
        if space is not None:
            shares = floats([space.shares(point) for point in points])
            self.places = np.pad(shares, [(0, len(self.evidence)), (0, 0)])

    def answered(self, run: Run, effort: Effort, so_far: SoFar | None = None) -> EngineOutcome:
        self.search_evidence(run, effort)
        return answer(run, self, effort, so_far)

    def search_evidence(self, run: Run, effort: Effort) -> None:
        """The evidence's explanations are searched for first, since the other searches are laid about them."""
        with run.followed_by(usual_cost(run.dim, effort.batch_size, effort.probes, self.result_count)):
            for evidence in self.evidence:
                search_evidence(run, evidence, effort)

    def densities(self, run: Run) -> list[InputDensity]:
        """Of each integral, for an outer search that has no use for the integrals themselves."""
        calls = Calls.none(self.dim)
        if any(evidence.calls for evidence in self.evidence):
            earlier = earlier_calls(run, self, f"densities {run.seed}")
            calls = Calls.joined([*earlier.by_integral, earlier.for_evidence])
        with one_thread():
            return first_densities(self, calls, lambda number: np.random.default_rng([run.seed, number]))

    def evidence_warnings(self, run: Run, outcome: EngineOutcome, index: int) -> list[str]:
        number = self.integrals[index].evidence
        if number is None:
            return []
        if number not in self._warnings:
            self._warnings[number] = self.evidence[number].warnings(
                outcome.state.integrals[self.result_count + number].density
            )
        has_crashes = self.evidence[number].calls and run.all_failures.account(self.reader.problem) is not None
        crashes = ["A call that gave no number for the evidence was taken to contradict it."] if has_crashes else []
        return self._warnings[number] + crashes

    def combine(self, estimates: Sequence[IntegralEstimate]) -> Combination:
        count, logs = self.result_count, floats([estimate.log_value for estimate in estimates])
        log_values, sensitivities = logs[:count].copy(), sparse.lil_array(sparse.eye_array(count, len(logs)))
        for index, integral in enumerate(self.integrals[:count]):
            if integral.evidence is not None:
                log_evidence = logs[count + integral.evidence]
                log_values[index] = log_values[index] - log_evidence if log_evidence > -np.inf else -np.inf
                sensitivities[index, count + integral.evidence] = -1
        shares = floats([max(integral.target_share, 1) for integral in self.integrals[:count]])
        return Combination(log_values, sensitivities, np.zeros(count), shares)

    def margins_of_variants(self, index: int, u: Array, outputs: Array) -> list[Array]:
        setting = self.integrals[index].setting
        return [self.margins(self._variants[setting, variant], u, outputs) for variant in range(self._variant_count)]

    def shared_charts(self, extra: Array) -> Sequence[Chart]:
        if self._space is None or len(self._points) < 2:
            return super().shared_charts(extra)
        return [self._space.chart(self._points[setting], extra[setting]) for setting in range(len(self._points))]

    @functools.cached_property
    def _warnings(self) -> dict[int, list[str]]:
        return {}

    def _evidence_of(self, problem: Problem) -> Problem:
        """The problem at whose parameters the evidence is taken."""
        return problem

    def _setting_of(self, problem: Problem) -> int:
        """Problems whose calls are the same have one setting."""
        key = tuple(value for name, value in problem.settable.items() if _reaches_model(problem, name))
        if key not in self._setting_numbers:
            self._setting_numbers[key] = len(self.settings)
            self.settings.append(problem)
        return self._setting_numbers[key]

    def _variant_values(self, problem: Problem) -> tuple[float, ...]:
        """Of the parameters that only the limit states see."""
        in_limits = problem.limit_states.names_used() if problem.limit_states and problem.varied else set()
        return tuple(
            value for name, value in problem.varied.items() if name in in_limits and not _reaches_model(problem, name)
        )

    def _evidence_values(self, problem: Problem) -> tuple[float, ...]:
        """Of the varied parameters that the evidence moves with."""
        return tuple(problem.varied[name] for name in self._moving_evidence if name in problem.varied)

    @functools.cached_property
    def _moving_evidence(self) -> list[str]:
        return [] if self._space is None else self._space.moving_evidence


def _reaches_model(problem: Problem, name: str) -> bool:
    """Whether the model sees this parameter, or the inputs' distributions depend on it."""
    return problem.model.sees is None or name in problem.model.sees or name in problem.inputs.sources
