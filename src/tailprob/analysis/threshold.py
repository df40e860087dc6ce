"""The threshold at which P[g <= t] has a given value."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Unpack

import numpy as np

from tailprob.analysis.exceedance import exceedance
from tailprob.analysis.expectation import shortfall
from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.engine.running.forecast import usual_cost
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimates import Expectation
from tailprob.estimation import Options, estimate, method_from
from tailprob.methods.base import Method
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.problem import Problem
from tailprob.questions.quantile import rough_quantile
from tailprob.result import Result, Status
from tailprob.sampling.run import Run
from tailprob.sampling.subsets import levels

_MOST_LEARNT = 500  # inputs


@dataclass(frozen=True, eq=False)
class Threshold:
    """P[g <= value] is the probability asked for. `result` is the last estimate, made at a threshold nearby."""

    value: float
    interval: tuple[float, float]
    probability: float
    result: Result

    @property
    def failed_calls(self) -> int:
        """Those of all its steps that gave no number."""
        return self.result.failed_calls

    @cached_property
    def shortfall(self) -> Expectation:
        """The mean of g where it is under `value`: the expected shortfall, or conditional value at risk."""
        return shortfall(self.result, self.value, self.probability)


def find_threshold(
    problem: Problem, probability: float, method: Method | str = "auto", **options: Unpack[Options]
) -> Threshold:
    """The t at which P[g <= t] is `probability`. The options are those of `estimate`, for all its steps together."""
    inverse = _Inverse(method_from(method), checks.fraction("probability", probability))
    result = estimate(problem, inverse, **options)
    curve = exceedance(result)
    value, low, high = (
        _invert(curve.thresholds, column, probability) for column in (curve.probabilities, curve.high, curve.low)
    )
    if result.status == Status.UNRELIABLE:
        low = -math.inf
    return Threshold(value, (low, high), probability, result)


def _invert(thresholds: Array, probabilities: Array, target: float) -> float:
    """On the curve, or past its ends along its overall slope."""
    logs, goal = np.log(np.maximum.accumulate(probabilities)), math.log(target)
    slope = float(np.ptp(thresholds) / max(np.ptp(logs), 1e-9))
    return float(np.interp(goal, logs, thresholds) + slope * (goal - np.clip(goal, logs[0], logs[-1])))


class _Inverse(Method):
    """Runs a method at better and better thresholds, within one budget."""

    gives_probability = False

    def __init__(self, inner: Method, probability: float) -> None:
        self.name, self.inner, self.probability = inner.name, inner, probability

    def __repr__(self) -> str:
        return repr(self.inner)

    def with_batch_size(self, size_for: Callable[[int], int]) -> Method:
        return _Inverse(self.inner.with_batch_size(size_for), self.probability)

    def _run(self, run: Run) -> Result:
        if self.name in ("form", "sorm", "line", "directional", "aloe", "rice"):
            raise InputError(f'"{self.name}" cannot search for a threshold. Use "auto".')
        run.problem = run.problem.unstructured()
        streams = run.rng.spawn(6)  # one for each run, so that none depends on how many numbers another has drawn
        try:
            effort, guess = self.inner.engine_effort(), None
            if effort is not None and run.dim <= _MOST_LEARNT:
                with run.followed_by(usual_cost(run.dim, effort.batch_size, effort.probes)):
                    guess = rough_quantile(run, min(1.15 * self.probability, 0.999), effort)
            run.threshold = self._first_guess(run) if guess is None else guess
            for stream in streams:
                run.rng = stream
                run.start_over()
                result = self.inner._run(run)
                if result.samples is None or not (result.samples.g <= 0).any():
                    break
                curve = exceedance(result)
                is_near = abs(result.log_probability - math.log(self.probability)) < 0.4
                if curve.probabilities[0] <= self.probability <= curve.probabilities[-1] and (
                    is_near or run.remaining < run.calls / 2
                ):
                    return result
                if len(curve.thresholds) < 3:
                    break
                # A little above the target, since the samples say most about what lies under their threshold.
                run.threshold = _invert(curve.thresholds, curve.probabilities, min(1.25 * self.probability, 0.999))
        except BudgetExhausted:
            pass
        raise ConvergenceError(
            f"No threshold with a probability of {self.probability:g} was found. Does g jump? Or raise max_calls."
        )

    def _first_guess(self, run: Run) -> float:
        """The quantile of a small subset simulation."""
        run.announce("searching for the threshold")
        goal = math.log(min(1.3 * self.probability, 0.999))
        for level in levels(run.explore, run.rng, run.dim, 200, 0.125, stop=-math.inf):
            if run.system is not None and run.system.is_used.sum() > 1:
                raise InputError(
                    "A threshold is in one mode's units, and this system has several modes. "
                    f"Choose one, as in problem.mode({run.system.names[0]!r}), or with --mode."
                )
            if level.log_mass + math.log(0.1) <= goal:
                break
        share = min(math.exp(goal - level.log_mass), 1.0)
        return float(np.nan_to_num(floats(np.quantile(level.population.g, share, method="higher")), posinf=0, neginf=0))
