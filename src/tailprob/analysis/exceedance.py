"""P[g <= t] as a function of t, and its inverse."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from tailprob import checks
from tailprob.analysis.samples import samples_of
from tailprob.arrays import Array, Mask, floats
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimation import estimate, method_from
from tailprob.methods.base import Method
from tailprob.models.evaluator import BudgetExhausted
from tailprob.problems.problem import Problem
from tailprob.result import Result, Samples, Status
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
    thresholds = _thresholds(samples.g)
    probabilities, cvs = _cumulative(samples, thresholds)
    kept = _supported(samples, thresholds, cvs)
    spread = np.exp(special.ndtri((1 + checks.fraction("level", level)) / 2) * cvs[kept])
    thresholds, probabilities = thresholds[kept] + result.settings.get("threshold", 0.0), probabilities[kept]
    return Exceedance(thresholds, probabilities, probabilities / spread, np.minimum(probabilities * spread, 1))


def _thresholds(g: Array) -> Array:
    """0, and sampled values of g, closer together in the lower tail."""
    if not len(values := np.sort(g[np.isfinite(g)])):
        return np.zeros(1)
    ranks = np.concatenate([space(1, len(values), _POINTS // 2) for space in (np.geomspace, np.linspace)])
    return floats(np.union1d(values[ranks.astype(int) - 1], [0.0]))


def _cumulative(samples: Samples, thresholds: Array) -> tuple[Array, Array]:
    order, unit = np.argsort(samples.g, kind="stable"), samples.log_weights[samples.g <= 0].max()
    weights = np.exp(np.clip(samples.log_weights[order] - unit, -300, 300))
    families = np.unique(samples.families[order], return_inverse=True)[1]
    counts = np.searchsorted(samples.g[order], thresholds, side="right")
    totals = (np.bincount(families[:count], weights[:count]) for count in counts)
    sums, squares = floats([(terms.sum(), terms @ terms) for terms in totals]).T
    cvs = np.sqrt(np.maximum(squares / sums**2 - 1 / samples.count, 0) + 4 / samples.count**2)
    return np.minimum(np.exp(np.log(sums / samples.count) + unit), 1), cvs


def _supported(samples: Samples, thresholds: Array, cvs: Array) -> Mask:
    centre = int(np.searchsorted(thresholds, 0.0))
    is_poor = cvs > max(_WORST_CV, 1.25 * cvs[centre])
    is_from_a_proposal = np.ptp(samples.log_weights) > 0 and len(np.unique(samples.families)) == len(samples.g)
    if is_from_a_proposal:
        # Above its own threshold a proposal thins out, and the sum falls short before its scatter shows it.
        beyond = samples.count - np.searchsorted(np.sort(samples.g), thresholds, side="right")
        is_poor |= (thresholds > 0) & ((cvs > max(2 * cvs[centre], 0.05)) | (beyond < 0.1 * samples.count))
    is_poor[centre] = False
    stretch = np.cumsum(is_poor)
    return np.asarray((stretch == stretch[centre]) & ~is_poor)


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
