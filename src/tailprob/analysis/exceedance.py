"""P[g <= t] as a function of t, and its inverse."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from tailprob import checks
from tailprob.analysis.samples import samples_of
from tailprob.arrays import Array, floats
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimation import estimate, method_from
from tailprob.methods.base import Method
from tailprob.models.evaluator import BudgetExhausted
from tailprob.problems.problem import Problem
from tailprob.result import Result, Status
from tailprob.sampling.run import Run
from tailprob.sampling.subsets import levels

_POINTS = 200
_WORST_CV = 0.2


@dataclass(frozen=True, eq=False)
class Exceedance:
    """P[g <= threshold], with a pointwise band."""

    thresholds: Array
    probabilities: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Threshold:
    """P[g <= value] is the probability asked for. `result` is the last estimate, made at a threshold nearby."""

    value: float
    interval: tuple[float, float]
    probability: float
    result: Result


def exceedance(result: Result, level: float = 0.95) -> Exceedance:
    """The curve around the result's own threshold, as far as the samples keep its cv under 0.2."""
    samples = samples_of(result)
    order = np.argsort(samples.g, kind="stable")
    g, unit = samples.g[order], samples.log_weights[samples.g <= 0].max()
    weights = np.exp(np.minimum(samples.log_weights[order] - unit, 300))
    families = np.unique(samples.families[order], return_inverse=True)[1]
    finite = g[np.isfinite(g)]
    ranks = np.unique(
        np.r_[np.geomspace(1, max(len(finite), 1), _POINTS // 2), np.linspace(1, len(finite), _POINTS // 2)].astype(int)
    )
    thresholds = np.union1d(finite[ranks - 1] if len(finite) else [], [0.0])
    sums, cvs = np.zeros((2, len(thresholds)))
    for i, count in enumerate(np.searchsorted(g, thresholds, side="right")):
        terms = np.bincount(families[:count], weights[:count])
        sums[i] = max(terms.sum(), 1e-150)
        cvs[i] = (
            math.sqrt(max(terms @ terms / sums[i] ** 2 - 1 / samples.count, 0) + 4 / samples.count**2)
            if terms.any()
            else 1
        )
    centre = int(np.searchsorted(thresholds, 0.0))
    is_poor = cvs > max(_WORST_CV, 1.25 * cvs[centre])
    if np.ptp(samples.log_weights) > 0 and len(np.unique(families)) == len(families):
        # Above its own threshold a proposal thins out, and the sum falls short before its scatter shows it.
        is_poor[centre:] |= cvs[centre:] > max(2 * cvs[centre], 0.05)
        is_poor[centre:] |= (len(g) - np.searchsorted(g, thresholds[centre:], side="right")) < 0.1 * samples.count * (
            samples.reach == np.inf
        )
    is_poor[centre] = False
    kept = np.cumsum(is_poor) == np.cumsum(is_poor)[centre]
    kept &= ~is_poor
    probabilities = np.minimum(np.exp(np.log(sums[kept]) + unit - math.log(samples.count)), 1)
    spread = np.exp(special.ndtri((1 + checks.fraction("level", level)) / 2) * cvs[kept])
    offset = result.settings.get("threshold", 0.0)
    return Exceedance(
        thresholds[kept] + offset, probabilities, probabilities / spread, np.minimum(probabilities * spread, 1)
    )


def find_threshold(problem: Problem, probability: float, method: Method | str = "auto", **options: Any) -> Threshold:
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


@dataclass(frozen=True)
class _Inverse(Method):
    """Runs a method at better and better thresholds, within one budget."""

    inner: Method
    probability: float
    name: str = field(init=False, repr=False)  # type: ignore[misc]

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.inner.name)

    def __repr__(self) -> str:
        return repr(self.inner)

    def _run(self, run: Run) -> Result:
        if self.name in ("form", "sorm", "line", "directional", "aloe", "rice"):
            raise InputError(f'"{self.name}" cannot search for a threshold. Use "auto".')
        run.problem = run.problem._unstructured()
        try:
            run.threshold = self._first_guess(run)
            for _ in range(6):
                run.start_over()
                result = self.inner._run(run)
                if result._samples is None or not (result._samples.g <= 0).any():
                    break
                curve = exceedance(result)
                is_near = abs(result.log_probability - math.log(self.probability)) < 0.7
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
            if level.log_mass + math.log(0.1) <= goal:
                break
        share = min(math.exp(goal - level.log_mass), 1.0)
        return float(np.nan_to_num(floats(np.quantile(level.population.g, share, method="higher")), posinf=0, neginf=0))
