"""The threshold t at which P[g <= t] has a given value: a quantile of the limit state g, far in its lower tail.

A first guess comes from a surrogate or from a small subset simulation. The probability is then estimated at that guess.
The samples of that estimate give the *exceedance curve* P[g <= t] for t nearby, and the curve gives a better guess.
This repeats until the curve spans the probability that was asked for.

The *target* is that probability. A *surrogate* is a cheap fit to the model. A `Run` is an estimate in progress: it
calls the model, counts the calls against the budget, and holds the random stream and the `threshold` under which g
counts as failure. A *mode* is one of a system's limit states.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Unpack

import numpy as np

from tailprob.analysis.exceedance import exceedance
from tailprob.analysis.expectation import shortfall
from tailprob.analysis.samples import samples_of, threshold_of
from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats, log_sum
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

# The search gives up after this many estimates. More would seldom help, and each costs a whole run.
_MOST_ESTIMATES = 6
# With more inputs than this, a surrogate is too costly for the first guess, and subset simulation makes it.
_MOST_SURROGATE_INPUTS = 500
# An estimate ends the search if its log probability is this near the target's. A smaller gap costs more estimates.
_NEAR_ENOUGH = 0.4
# Samples say most about what lies under their threshold, so each guess aims at this multiple of the target.
_SURROGATE_AIM = 1.15
_SUBSET_AIM = 1.3
_CURVE_AIM = 1.25
# The probability jumps at a value of g that this many samples share, if they hold this share of it.
_LEAST_TIES = 10
_LEAST_JUMP = 0.05

# No guess aims at a higher probability than this.
_HIGHEST_AIM = 0.999
# The subset simulation has this many samples in a level, and this share of them seeds the next. It need only be rough.
_SUBSET_SIZE = 200
_SUBSET_SHARE = 0.125


@dataclass(frozen=True, eq=False)
class Threshold:
    """The value t at which P[g <= t] is a given probability, as `find_threshold` returns it.

    Attributes
    ----------
    value : float
        The threshold t, in the unit of g.
    interval : tuple of float
        The 95% confidence interval of `value`. It has no lower end if the `result` is unreliable.
    probability : float
        The probability that was asked for.
    result : Result
        The last estimate, which was made at the nearby threshold ``result.settings["threshold"]``. Its `status` says
        how far `value` can be trusted.
    """

    value: float
    interval: tuple[float, float]
    probability: float
    result: Result

    @property
    def failed_calls(self) -> int:
        """The number of model calls that gave no number, in all the steps of the search."""
        return self.result.failed_calls

    @cached_property
    def shortfall(self) -> Expectation:
        """The mean of g where it is under `value`: the expected shortfall, or conditional value at risk."""
        return shortfall(self.result, self.value, self.probability)


def find_threshold(
    problem: Problem, probability: float, method: Method | str = "auto", **options: Unpack[Options]
) -> Threshold:
    """Find the threshold t at which P[g <= t] has a given probability.

    Parameters
    ----------
    problem : Problem
        The limit state g with its inputs. Of a system, choose one mode, as in ``problem.mode("bending")``.
    probability : float
        The target, between 0 and 1.
    method : str or method object, default "auto"
        The method of each estimate, as for `estimate`. It cannot be "form", "sorm", "line", "directional", "aloe" or
        "rice".
    **options
        The keywords of `estimate`, such as `seed` and `target_cv`. `max_calls` bounds all the steps together.

    Returns
    -------
    Threshold
        The threshold's `value` with its 95% `interval`, the last `result`, and the `shortfall` beyond it.

    Raises
    ------
    InputError
        If an argument is wrong, the method cannot search for a threshold, or the problem has several modes.
    ConvergenceError
        If no threshold was found, because g jumps across it or the calls ran out.

    Examples
    --------
    The margin R - S is normal with mean 20 and sd 5, so one time in a million it is under 20 - 4.753 * 5 = -3.77.

    >>> import tailprob as tp
    >>> inputs = {"R": tp.normal(mean=40, sd=4), "S": tp.normal(mean=20, sd=3)}
    >>> threshold = tp.find_threshold(tp.Problem(lambda R, S: R - S, inputs), 1e-6, seed=1)
    >>> abs(threshold.value + 3.77) < 0.2
    True
    >>> threshold.shortfall.value < threshold.value
    True
    """
    search = _ThresholdSearch(method_from(method), checks.fraction("probability", probability))
    result = estimate(problem, search, **options)
    curve = exceedance(result)
    value = _threshold_at(probability, curve.thresholds, curve.probabilities)
    # The band's upper edge reaches the probability first, so it gives the lower end of the interval.
    low = _threshold_at(probability, curve.thresholds, curve.high)
    high = _threshold_at(probability, curve.thresholds, curve.low)
    value, low, high = (_at_any_jump(result, threshold) for threshold in (value, low, high))
    if result.status == Status.UNRELIABLE:
        low = -math.inf
    return Threshold(value, (low, high), probability, result)


def _at_any_jump(result: Result, threshold: float) -> float:
    """Return the next value of g from `threshold` up if many samples have just that value, and else the threshold.

    The probability jumps there, as with a count, so nothing lies on the line that joins its two sides.
    """
    samples = samples_of(result)
    g = samples.g + threshold_of(result)
    next_value = g[g >= threshold].min(initial=math.inf)
    is_tied = g == next_value
    if is_tied.sum() < _LEAST_TIES:
        return threshold
    log_share = log_sum(samples.log_weights[is_tied]) - log_sum(samples.log_weights[g <= next_value])
    return float(next_value) if log_share > math.log(_LEAST_JUMP) else threshold


def _threshold_at(target: float, thresholds: Array, probabilities: Array) -> float:
    """Return the threshold at which the curve of `probabilities` over rising `thresholds` has the `target` probability.

    It is interpolated in the log probability. Past either end, the curve is continued along its overall slope.
    """
    log_probabilities = np.log(np.maximum.accumulate(probabilities))
    log_target = math.log(target)
    slope = float(np.ptp(thresholds) / max(np.ptp(log_probabilities), 1e-9))
    past_the_end = log_target - np.clip(log_target, log_probabilities[0], log_probabilities[-1])
    return float(np.interp(log_target, log_probabilities, thresholds) + slope * past_the_end)


class _ThresholdSearch(Method):
    """A method that runs the `inner` method at better and better thresholds, within one budget.

    Its result is the last estimate, whose exceedance curve spans the target `probability`. The base class `Method` lets
    `estimate` set up a run and call `_run`. `gives_probability` is False to say that the estimates along the way are
    steps of a search, and are not to be shown as answers.
    """

    gives_probability = False

    def __init__(self, inner: Method, probability: float) -> None:
        self.name = inner.name
        self.inner = inner
        self.probability = probability

    def __repr__(self) -> str:
        return repr(self.inner)

    def with_batch_size(self, size_for: Callable[[int], int]) -> Method:
        """Return the same search, with the inner method's number n of calls in a round changed to `size_for(n)`."""
        return _ThresholdSearch(self.inner.with_batch_size(size_for), self.probability)

    def _run(self, run: Run) -> Result:
        """Return an estimate whose curve spans the target, or raise ConvergenceError.

        The `run` is changed: its problem becomes a plain `Problem`, each estimate sets its `threshold` and its
        random stream anew, and all the calls are charged to it. An estimate is accepted once its curve spans the
        target, and either its probability is near the target or fewer calls are left than half of those spent.
        """
        if self.name in ("form", "sorm", "line", "directional", "aloe", "rice"):
            raise InputError(f'"{self.name}" cannot search for a threshold. Use "auto".')
        run.problem = run.problem.unstructured()
        # Each estimate has a random stream, so that none depends on how many numbers another has drawn.
        streams = run.rng.spawn(_MOST_ESTIMATES)
        with contextlib.suppress(BudgetExhausted):
            guess = self._surrogate_guess(run)
            run.threshold = self._subset_guess(run) if guess is None else guess
            for stream in streams:
                run.rng = stream
                # This drops the warnings and the search record of the previous estimate. Its calls stay counted.
                run.start_over()
                result = self.inner._run(run)
                if result.samples is None or not (result.samples.g <= 0).any():
                    break
                curve = exceedance(result)
                spans_target = curve.probabilities[0] <= self.probability <= curve.probabilities[-1]
                is_near = abs(result.log_probability - math.log(self.probability)) < _NEAR_ENOUGH
                is_short_of_calls = run.remaining < run.calls / 2
                if spans_target and (is_near or is_short_of_calls):
                    return result
                if len(curve.thresholds) < 3:
                    break
                run.threshold = _threshold_at(self._aim(_CURVE_AIM), curve.thresholds, curve.probabilities)
        raise ConvergenceError(
            f"No threshold with a probability of {self.probability:g} was found. Does g jump? Or raise max_calls."
        )

    def _aim(self, multiple: float) -> float:
        """Return the probability that a guess aims at: this multiple of the target, but under 1."""
        return min(multiple * self.probability, _HIGHEST_AIM)

    def _surrogate_guess(self, run: Run) -> float | None:
        """Return a first threshold, as the quantile of a surrogate of g. Its training calls are charged to the `run`.

        The answer is None if the method uses no surrogate, the inputs are too many, or the quantile does not settle.
        """
        effort = self.inner.engine_effort()  # These are the method's settings for its surrogate, if it has one.
        if effort is None or run.dim > _MOST_SURROGATE_INPUTS:
            return None
        # A user who makes the calls elsewhere gets a forecast of their number, which must include the estimate to come.
        with run.followed_by(usual_cost(run.dim, effort.batch_size, effort.probes)):
            return rough_quantile(run, self._aim(_SURROGATE_AIM), effort)

    def _subset_guess(self, run: Run) -> float:
        """Return the quantile of g that a small subset simulation gives, or 0 if that is not finite.

        Its calls are charged to the `run`. A system with several modes raises InputError.
        """
        run.announce("searching for the threshold")
        log_aim = math.log(self._aim(_SUBSET_AIM))
        # `run.explore` gives g at points in standard normal space. Each level holds samples under a lower value of g.
        for level in levels(run.explore, run.rng, run.dim, size=_SUBSET_SIZE, share=_SUBSET_SHARE, stop=-math.inf):
            # `run.system` describes the modes, and `is_used` marks those that take part in failure.
            if run.system is not None and run.system.is_used.sum() > 1:
                raise InputError(
                    "A threshold is in one mode's units, and this system has several modes. "
                    f"Choose one, as in problem.mode({run.system.names[0]!r}), or with --mode."
                )
            # A level's samples come from an event of probability exp(log_mass). They show the quantile once at least
            # a tenth of them lie under it.
            if level.log_mass + math.log(0.1) <= log_aim:
                break
        share = min(math.exp(log_aim - level.log_mass), 1.0)
        quantile = floats(np.quantile(level.population.g, share, method="higher"))
        return float(np.nan_to_num(quantile, posinf=0, neginf=0))
